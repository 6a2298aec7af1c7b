"""Simulations as arrays: one scenario, or a campaign's cases with a rival algorithm, or as a data set."""

import csv
import io
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ied.research.relay import SettingsLike, as_settings
from ied.research.waveforms import Waveforms
from ied.settings import Settings
from ied.study import campaign as campaigns
from ied.study import fleet, summary
from ied.study.campaign import CaseResult, Conditions
from ied.study.cases import CLASSES
from ied.study.draw import START_S
from processbus.errors import InputError
from processbus.support import documents
from processbus.support.console import cores
from processbus.support.files import save, write_whole
from processbus.support.kernel import Array
from sv_publisher.merging_unit import sampling
from sv_publisher.plant.network import signals_of
from sv_publisher.scenario import Scenario, load_scenario

Rival = Callable[[Waveforms, Settings], float | None]
OURS, TEXTBOOK = "ours", "textbook"
_LONGEST_S = 600.0


def _waveforms(scenario: Scenario, values: Array) -> Waveforms:
    signals = dict(zip(signals_of(scenario.side_names), values.reshape(len(values), -1).T, strict=True))
    return Waveforms.of(signals, scenario.streams[0].sample_rate)


def simulate(scenario: Path | str | Mapping[str, Any]) -> Waveforms:
    """A scenario's file or bundled name, or its tables as a dictionary. No breaker opens, since no relay is there."""
    is_data = isinstance(scenario, Mapping)
    given = documents.validate(Scenario, dict(scenario), "scenario", Path()) if is_data else load_scenario(scenario)  # type: ignore[arg-type]
    if given.duration_s > _LONGEST_S:
        raise InputError(f"scenario: duration_s is over {_LONGEST_S:g}, the most that is kept as arrays; shorten it")
    return _waveforms(given, sampling.simulate(given))


@dataclass(frozen=True)
class Case:
    """`trips_s` and `verdicts` are by algorithm, with times from the fault. A verdict is as in `cases.csv`."""

    name: str
    seed: int
    faulty: bool
    event_s: float  # from the first sample to the fault, or to whatever else happens
    trips_s: dict[str, float | None]
    verdicts: dict[str, str]


@dataclass(frozen=True)
class Comparison:
    cases: list[Case] = field(repr=False)

    def summary(self) -> dict[str, dict[str, dict[str, Any]]]:
        """By class and algorithm: the false trips, the misses, the slow trips, and percentiles of the time."""
        by_class = {name: list(own) for name, own in itertools.groupby(self.cases, lambda case: case.name)}
        return {
            name: {one: summary.outcomes([(c.verdicts[one], c.trips_s[one]) for c in own]) for one in own[0].verdicts}
            for name, own in by_class.items()
        }

    def __str__(self) -> str:
        lines = [f"{'class':30}{'algorithm':16}{'false':>7}{'missed':>7}{'slow':>7}{'median ms':>11}"]
        for name, rows in self.summary().items():
            for algorithm, row in rows.items():
                counts = "".join(f"{row[key]:7}" for key in ("false_trip", "missed", "slow"))
                lines.append(f"{name:30}{algorithm:16}{counts}{row['median_ms'] or '':>11}")
        return "\n".join(lines)


@dataclass(frozen=True)
class _Played:
    settings: Settings
    waveforms: Waveforms
    event_s: float
    result: CaseResult


def _play(settings: Settings | None, conditions: Conditions, name: str, seed: int) -> _Played:
    given = settings or fleet.draw_settings(name, seed)
    scenario = conditions.scenario(given, name, seed)
    inputs = campaigns.relay_inputs(given, scenario, conditions.voltages)
    result = campaigns.judge_case(given, conditions, name, seed, scenario, inputs)
    return _Played(given, _waveforms(scenario, inputs), max(scenario.fault_s, START_S), result)


def play_all(
    settings: Settings | None, conditions: Conditions, classes: Sequence[str], cases: int, seed: int
) -> Iterator[_Played]:
    """On threads, so that it works from a notebook, and from a script with no `__main__` guard."""
    if cases < 1 or seed < 0:
        raise InputError("cases and seed: give at least one case, and a seed of 0 or more")
    names = campaigns.class_names(settings, [classes] if isinstance(classes, str) else classes)
    wanted = itertools.product(names, range(seed, seed + cases))
    with ThreadPoolExecutor(cores()) as pool:
        while batch := list(itertools.islice(wanted, 4 * cores())):
            yield from pool.map(lambda case: _play(settings, conditions, *case), batch)


def _after_event_s(name: str, answer: object, played: _Played) -> float | None:
    if answer is None:
        return None
    if (
        isinstance(answer, bool | np.bool_)
        or not isinstance(answer, int | float | np.number)
        or not math.isfinite(answer)
    ):  # type: ignore[arg-type]
        raise InputError(f"{name} returned {answer!r}; return the time of its trip in seconds, or None")
    return round(float(answer) - played.event_s, 6)  # type: ignore[arg-type]


def campaign(
    settings: SettingsLike | None = "ied",
    classes: Sequence[str] = (),
    cases: int = 20,
    seed: int = 1_000_000,
    rivals: Mapping[str, Rival] | None = None,
) -> Comparison:
    """The cases of `ied campaign`; with no settings, on the fleet.

    A rival takes a case's waveforms and settings, and returns when it trips, counted from the first sample, or None.
    """
    if {OURS, TEXTBOOK} & set(rivals or {}):
        raise InputError(f"rivals: {OURS} and {TEXTBOOK} are taken; choose other names")
    found = []
    for played in play_all(as_settings(settings) if settings else None, Conditions(), classes, cases, seed):
        result = played.result
        played.waveforms.values.flags.writeable = False  # so that one rival cannot change what the next sees
        trips_s = {OURS: result.trip_s, TEXTBOOK: result.textbook_s}
        for name, rival in (rivals or {}).items():
            trips_s[name] = _after_event_s(name, rival(played.waveforms, played.settings), played)
        verdicts = {name: result.judge(trip_s) for name, trip_s in trips_s.items()}
        found.append(Case(result.name, result.seed, CLASSES[result.name].faulty, played.event_s, trips_s, verdicts))
    return Comparison(found)


def write_dataset(
    folder: Path, plays: Iterator[_Played], progress: Callable[[int], None] = lambda _: None
) -> list[CaseResult]:
    """An `.npz` for each case, and `labels.csv` last."""
    folder.mkdir(parents=True, exist_ok=True)
    rows, results = [], []
    for played in plays:
        result, waveforms, settings = played.result, played.waveforms, played.settings
        file_name = f"{result.name}-{result.seed}.npz"
        with write_whole(folder / file_name) as file:
            arrays = {"values": waveforms.values.astype(np.float32), "names": waveforms.names, "units": waveforms.units}
            np.savez(file, format=1, rate=waveforms.rate, **arrays)  # type: ignore[arg-type]
        rows.append(
            {"file": file_name, "class": result.name, "seed": result.seed, "faulty": int(CLASSES[result.name].faulty)}
            | {"event_s": played.event_s, "turns_pu": result.turns_pu, "vector_group": result.vector_group}
            | {"rated_mva": settings.rated_mva, "rated_kv": "/".join(f"{one.rated_kv:g}" for one in settings.windings)}
            | {"frequency_hz": settings.frequency_hz, "trip_s": result.trip_s, "textbook_s": result.textbook_s}
        )
        results.append(result)
        progress(len(results))
    writer = csv.DictWriter(text := io.StringIO(), rows[0])
    writer.writeheader()
    writer.writerows(rows)
    save(folder / "labels.csv", text.getvalue())
    return results


def export_dataset(
    folder: Path | str,
    settings: SettingsLike | None = "ied",
    classes: Sequence[str] = (),
    cases: int = 20,
    seed: int = 1_000_000,
) -> Path:
    """Write the cases of `campaign` with their labels, and return the path of `labels.csv`."""
    write_dataset(
        Path(folder), play_all(as_settings(settings) if settings else None, Conditions(), classes, cases, seed)
    )
    return Path(folder, "labels.csv")
