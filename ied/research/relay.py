"""The relay, and its CT corrector alone, on arrays."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ied.history import records
from ied.history.events import Event
from ied.history.result import Result
from ied.relay.sample import INPUT_NAMES
from ied.replay import Replay
from ied.research.waveforms import STATUS, Waveforms, unit_by_name
from ied.settings import Settings, load_settings
from ied.settings.connections import HIGHEST_RATE, LOWEST_RATE
from processbus.comtrade import Record
from processbus.comtrade.reader import MAX_RESAMPLED
from processbus.errors import InputError
from processbus.support import documents
from processbus.support.kernel import Array

SettingsLike = Settings | Path | str
Channels = Iterable[tuple[str, str, Array]]  # name, unit and values


def as_settings(settings: SettingsLike) -> Settings:
    return settings if isinstance(settings, Settings) else load_settings(settings)


@dataclass(frozen=True)
class Finding:
    """A trip or a hold: which function, when, and the criterion that decided."""

    function: str
    time_s: float
    phases: str
    criterion: str
    value: float
    limit: float


@dataclass(frozen=True)
class Alarm:
    kind: str
    time_s: float
    detail: str


@dataclass(frozen=True)
class Outcome:
    """Times count from the first sample. `signals` are those of a disturbance record."""

    trips: list[Finding]
    holds: list[Finding]
    alarms: list[Alarm]
    signals: Waveforms = field(repr=False)


def _finding(event: Event, rate: int) -> Finding:
    evidence = event.evidence
    decided = (evidence.criterion.name, evidence.value, evidence.limit) if evidence else ("", math.nan, math.nan)
    return Finding(event.name, event.index / rate, event.phases, *decided)


def _trace(
    settings: Settings, source: Path | Record, channels: Callable[[Array], Channels]
) -> tuple[Result, Waveforms]:
    replay, blocks, labels = Replay(settings, source), [], []
    with np.errstate(all="ignore"):
        for samples in replay.blocks():
            if replay.result.samples > MAX_RESAMPLED:
                raise InputError(f"{replay.result.input}: it has more than {MAX_RESAMPLED} samples; cut it")
            *labels, columns = zip(*channels(samples), strict=True)
            blocks.append(np.column_stack(columns).astype(np.float32))
    if not blocks:
        raise InputError(f"{replay.result.input}: it holds none of the settings' streams; `ied inspect` lists its own")
    values = np.vstack(blocks)
    times_s = np.arange(len(values)) / replay.rate
    return replay.result, Waveforms(times_s, values, labels[0], labels[1], replay.result.input, replay.start)


def relay_inputs(settings: Settings, path: Path) -> Waveforms:
    def inputs(samples: Array) -> Channels:
        analog = records.analog_channels(settings, samples)
        return [
            (one.name, unit_by_name(one.name), values)
            for one, values in analog
            if one.name.partition(".")[2] in INPUT_NAMES
        ]

    return _trace(settings, path, inputs)[1]


def run(settings: SettingsLike, waveforms: Waveforms | Path | str) -> Outcome:
    """Pass waveforms, or a file of them, through a fresh relay."""
    given = as_settings(settings)

    def everything(samples: Array) -> Channels:
        analog, digital = records.channels(given, samples)
        return [*((one.name, one.unit, values) for one, values in analog), *((n, STATUS, v > 0) for n, v in digital)]

    if not isinstance(waveforms, Waveforms | Path | str):
        raise InputError("waveforms: give a file's name, or wrap your arrays with Waveforms.of(arrays, rate)")
    result, signals = _trace(
        given, waveforms.as_record() if isinstance(waveforms, Waveforms) else Path(waveforms), everything
    )
    trips, holds = ([_finding(event, result.rate) for event in result.of(kind)] for kind in ("trip", "hold"))
    alarms = [Alarm(event.name, event.index / result.rate, event.detail) for event in result.of("alarm")]
    return Outcome(trips, holds, alarms, signals)


def correct_ct(current: ArrayLike, rate: int, rated_a: float, frequency_hz: int = 50, **corrector: Any) -> Array:
    """One CT's current in primary amperes, with what saturation took restored.

    `rated_a` is the RMS load current, and further keywords are those of `[sides.hv.corrector]`.
    """
    if not (LOWEST_RATE <= rate <= HIGHEST_RATE and rate == round(rate)):
        raise InputError(f"rate: {rate} is not a whole number from {LOWEST_RATE} to {HIGHEST_RATE}; resample it")
    if not 0.1 <= rated_a <= 25_000:
        raise InputError(f"rated_a: {rated_a} is not from 0.1 to 25,000 A; give the load current that the CT is for")
    side = {"rated_kv": 100, "voltages": [], "corrector": corrector}
    data = {"frequency_hz": frequency_hz, "rated_mva": rated_a * math.sqrt(3) / 10, "sides": {"hv": side}}
    measured = Waveforms.of({"hv.ia": current}, rate)["hv.ia"]
    waveforms = Waveforms.of({"hv.ia": measured, "hv.ib": 0 * measured, "hv.ic": 0 * measured}, rate)
    signals = run(documents.validate(Settings, data, "correct_ct"), waveforms).signals
    return np.where(signals["hv.ia.restored"] == signals["hv.ia"], measured, signals["hv.ia.restored"])
