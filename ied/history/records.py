"""A bay's samples as a COMTRADE record, and a record as a bay's samples."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ied.relay.engine import blank_samples, criteria_of
from ied.relay.phases import PHASES
from ied.relay.sample import COLUMNS, INPUT_NAMES, NEUTRAL_COLUMN, VOLTAGE_COLUMN, Flaw, Hold
from ied.relay.verdict import Status
from ied.settings import Settings
from ied.settings.limits import MAX_SIDES
from ied.settings.relay import enabled_functions
from processbus.comtrade import Analog, Record, RecordWriter
from processbus.errors import InputError
from processbus.support.kernel import Array
from processbus.support.trip_signals import FUNCTIONS, GENERAL_SIGNALS

_RATES = range(1000, 15_361)


def analog_channels(settings: Settings, samples: Array) -> Iterator[tuple[Analog, Array]]:
    decision = samples["decision"]
    for index, side in settings.live_sides.items():
        inputs, mapped = samples["inputs"][:, index], side.record
        for column, name in enumerate(INPUT_NAMES):
            label, phase = f"{settings.side_names[index]}.{name}", name[1].upper().replace("G", "N")
            if column < NEUTRAL_COLUMN:
                yield Analog(label, "A", phase), inputs[:, column]
                yield Analog(f"{label}.restored", "A", phase), samples["restored"][:, index, column]
            elif column == NEUTRAL_COLUMN and (side.neutral or mapped and mapped.neutral):
                yield Analog(label, "A", phase), inputs[:, column]
            elif column >= VOLTAGE_COLUMN and side.voltages:
                yield Analog(label, "V", phase), inputs[:, column]
    if settings.transformer:
        for name in ("differential", "restraint"):
            for column, phase in enumerate("ABC"):
                yield Analog(f"{name}.{phase.lower()}", "pu", phase), decision[name][:, column]
        yield Analog("turn_fault.change", "pu"), decision["turn_fault_pu"]
    if any(entry.kind == "tap" for entry in settings.inputs):
        yield Analog("tap_change", "pu"), samples["commands"]["tap_change"]
    yield Analog("frequency", "Hz"), decision["frequency_hz"]


def evidence_channels(settings: Settings, samples: Array) -> tuple[list[tuple[Analog, Array]], list[tuple[str, Array]]]:
    """For every function and sample: the criterion that decided, its value and its limit, and whether it held back."""
    analog, digital = [], []
    for name in enabled_functions(settings):
        verdicts = samples["decision"]["verdicts"][:, FUNCTIONS.index(name)]
        analog += [(Analog(f"{name}.{key}", ""), verdicts[key]) for key in ("value", "limit")]
        digital += [(f"{name}.held", np.isin(verdicts["status"], [Status.HELD, Status.BLOCKED]))]
        digital += [(f"{name}.by.{one.name}", verdicts["criterion"] == int(one)) for one in criteria_of(name)]
    return analog, digital


def _subscribed(settings: Settings) -> Iterator[tuple[str, str, int]]:
    """What came by GOOSE: each channel's name, its field of `Commands`, and its bit there."""
    for bit, side in enumerate(settings.side_names):
        if any(entry.kind == "breaker" and entry.side == side for entry in settings.inputs):
            yield from ((f"{side}.breaker_{state}", f"breakers_{state}", bit) for state in ("closed", "open"))
    for bit, entry in enumerate(settings.inputs):
        if entry.name:
            yield from ((f"input.{entry.name}", "true_inputs", bit), (f"input.{entry.name}.valid", "known_inputs", bit))


def digital_channels(settings: Settings, samples: Array) -> Iterator[tuple[str, Array]]:
    decision, commands = samples["decision"], samples["commands"]
    for bit, name in enumerate(GENERAL_SIGNALS):
        yield name, samples["outputs"] >> bit & 1
    for name in enabled_functions(settings):
        function = FUNCTIONS.index(name)
        yield f"{name}.pickup", decision["pickups"] >> function & 1
        yield f"{name}.trip", decision["verdicts"]["status"][:, function] == Status.TRIP
        yield f"{name}.no_data", ~decision["ready"] >> function & 1
        if any(entry.kind == "block" for entry in settings.inputs):
            yield f"{name}.blocked", commands["blocked"] >> function & 1
    for hold in Hold:
        yield f"block.{hold.name.lower()}", decision["holds"] & hold.value > 0
    yield "unsynchronised", ~samples["synchronised"]
    if any(stream.standby_for for stream in settings.streams):
        yield "switched_unit", samples["switched"]
    for bit, name in enumerate(settings.side_names if settings.trip_matrix else ()):
        yield f"{name}.trip", decision["breakers"] >> bit & 1
    for bit, result in enumerate(settings.logic):
        yield f"result.{result.name}", decision["results"] >> bit & 1
    for name, key, bit in _subscribed(settings):
        yield name, commands[key] >> bit & 1


def channels(settings: Settings, samples: Array) -> tuple[list[tuple[Any, Array]], list[tuple[Any, Array]]]:
    """All of a record's: the analog ones, and the digital ones."""
    analog, digital = evidence_channels(settings, samples)
    return [*analog_channels(settings, samples), *analog], [*digital_channels(settings, samples), *digital]


def _known_as(settings: Settings, record: Record, index: int) -> list[int | None]:
    """A side's channels by their numbers from 1: those named like `hv.ia` or `HV_Ia`, or else those of its streams."""
    names, side = [channel.name for channel in record.config.analog], settings.all_sides[index]
    plain = [re.sub(r"[\W_]", "", name.lower()) for name in names]
    wanted = [f"{settings.side_names[index]}.{name}" for name in INPUT_NAMES]
    if wanted[0] in names:
        return [record.find(name) + 1 if name in names else None for name in wanted]
    if plain.count(wanted[0].replace(".", "")) == 1:
        return [plain.index(key) + 1 if (key := name.replace(".", "")) in plain else None for name in wanted]
    places = [(side.stream, number) for number in side.currents] + [(side.neutral_stream, side.neutral)]
    places += [(side.voltage_stream, number) for number in side.voltages or [0] * PHASES]
    found: list[int | None] = []
    for stream, number in places:
        own = [at + 1 for at, name in enumerate(names) if name.rpartition(".")[0] == (stream or side.stream)]
        found.append(own[number - 1] if number and number <= len(own) else None)
    return found


class SampleWriter(RecordWriter):
    def __init__(self, path: Path, settings: Settings, rate: int) -> None:
        self._settings = settings
        analog, digital = (
            [name for name, _ in part] for part in channels(self._settings, blank_samples(np.zeros((0, 1, COLUMNS))))
        )
        super().__init__(path, settings.name, settings.frequency_hz, rate, analog, digital)
        self.device = f"transformer-ied settings {settings.digest} group {settings.group}"

    def write_samples(self, samples: Array) -> None:
        analog, digital = (
            np.column_stack([values for _, values in part]) for part in channels(self._settings, samples)
        )
        self.write(analog, digital > 0)


def _mapping(settings: Settings, record: Record) -> Iterator[tuple[int, int, float]]:
    """The place in `Sample.inputs`, the record's channel, and the factor between them."""
    names = [channel.name for channel in record.config.analog]
    ours = "frequency" in names and "unsynchronised" in record.config.digital  # its polarity is already applied
    for index, side in settings.live_sides.items():
        given = None if ours else side.record
        wanted: Sequence[str | int | None]
        if given:
            wanted = [*given.currents, given.neutral, *(given.voltages or [None] * 3)]
        elif not all((wanted := _known_as(settings, record, index))[:PHASES]):
            name = settings.side_names[index]
            raise InputError(
                f"{record.path}: no channel is named {name}.{INPUT_NAMES[wanted.index(None)]}; map them in "
                f"[sides.{name}.record], which `ied init` writes from the record"
            )
        for column, known in enumerate(wanted):
            unused = column == NEUTRAL_COLUMN and not side.neutral or column >= VOLTAGE_COLUMN and not side.voltages
            if known is not None and (given or not unused):
                channel = record.find(known) if given else int(known) - 1
                ratio = given and (given.vt_ratio if column >= VOLTAGE_COLUMN else given.ct_ratio)
                way = (
                    side.polarity
                    if column < NEUTRAL_COLUMN
                    else side.neutral_polarity
                    if column == NEUTRAL_COLUMN
                    else "into"
                )
                sign = 1 if way == "into" or ours else -1
                yield index * COLUMNS + column, channel, sign * record.config.analog[channel].to_primary(ratio or None)


def record_rate(settings: Settings, record: Record) -> int:
    """Its own where the engine can run at that."""
    rate = round(record.rate)
    return rate if rate in _RATES else 80 * settings.frequency_hz


def record_samples(settings: Settings, record: Record, block: int = 4096) -> Iterator[Array]:
    if record.config.frequency_hz in (50, 60) and record.config.frequency_hz != settings.frequency_hz:
        raise InputError(f"{record.path}: recorded at {record.config.frequency_hz:g} Hz; set frequency_hz to match")
    slots, channels, factors = map(list, zip(*_mapping(settings, record), strict=True))
    values = record.resample(channels, record_rate(settings, record)) * factors
    same_rate = len(values) == len(record.times_s)
    status = dict(zip(record.config.digital, record.digital.T, strict=True)) if same_rate else {}
    names = [channel.name for channel in record.config.analog]
    for first in range(0, len(values), block):
        rows = slice(first, first + block)
        inputs = np.full((len(values[rows]), MAX_SIDES * COLUMNS), np.nan)
        inputs[:, slots] = values[rows]
        samples = blank_samples(inputs.reshape(-1, MAX_SIDES, COLUMNS), first)
        samples["flaws"][:, 0] = np.isnan(values[rows]).any(axis=1) * Flaw.INVALID.value
        # Our own records also hold what came by GOOSE, so that replaying one gives the same decisions.
        if "unsynchronised" in status:
            samples["synchronised"] = ~status["unsynchronised"][rows]
            samples["flaws"][~samples["synchronised"], 0] |= Flaw.UNSYNCHRONISED.value
            if "tap_change" in names:
                samples["commands"]["tap_change"] = np.nan_to_num(record.analog[rows, names.index("tap_change")])
            samples["switched"] = status["switched_unit"][rows] if "switched_unit" in status else False
            commands = [(f"{name}.blocked", "blocked", bit) for bit, name in enumerate(FUNCTIONS)]
            commands += [
                (f"{name}.breaker_closed", "breakers_closed", bit) for bit, name in enumerate(settings.side_names)
            ]
            for name, key, bit in [*commands, *_subscribed(settings)]:
                if name in status:
                    samples["commands"][key][status[name][rows]] |= 1 << bit
        yield samples
