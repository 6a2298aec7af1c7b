"""Plays a folder of scenarios and COMTRADE records, open loop, each against its expected outcome."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from processbus.errors import InputError
from processbus.support import documents
from processbus.support.documents import FormatVersion, RelativePath, Table
from processbus.support.kernel import Array
from processbus.support.sides import FURTHER, WINDINGS
from sv_publisher.merging_unit.sampling import Sampler, channel_matrix
from sv_publisher.plant.events import Seconds
from sv_publisher.plant.instruments import Plant
from sv_publisher.playback import record_channels
from sv_publisher.scenario import Expectation, Impairment, Scenario, load_scenario
from sv_publisher.testset.checks.base import Check
from sv_publisher.testset.relay import Relay
from sv_publisher.testset.results import Expected, Finding, Measured
from sv_publisher.testset.tester import Tester, answered

SIDECAR = ".expect.toml"
MAX_FILES, LONGEST_S = 10_000, 120.0
_GAP_S = 0.5  # of invalid samples either side, so that the jump into the recording is no event


class RecordOutcome(Table):
    """`NAME.expect.toml`, beside the record `NAME.cfg` or `NAME.cff`."""

    format: FormatVersion = 1
    fault_s: Seconds = 0.0
    """From the record's first sample. Trip times count from here."""
    map: dict[str, str] = {}
    """The record's channel for each of ours that is not named so there, like `"hv.ia" = "IL1"`."""
    expect: Expectation


@dataclass(frozen=True)
class _Case:
    channels: list[Array]
    fault_s: float
    expect: Expectation
    impairments: Sequence[Impairment] = ()


def _sidecar(record: Path) -> RecordOutcome:
    path = record.with_suffix(SIDECAR)
    if not path.exists():
        raise InputError(f"{record}: nothing says what it should do; write {path.name}, with [expect] and trip = true")
    return documents.load(RecordOutcome, path)


def _scenario(path: Path, relay: Relay) -> Scenario:
    scenario, kv = load_scenario(path), [relay.sides[side].rated_kv for side in WINDINGS if side in relay.sides]
    same_bay = scenario.rated_kv[: len(kv)] == kv and scenario.nominal_hz == relay.nominal_hz
    same_bay &= set(relay.sides) & set(FURTHER) <= set(scenario.side_names)
    if not same_bay or (None if scenario.line else scenario.transformer.vector_group) != relay.vector_group:
        raise InputError(
            f"{path}: its bay is not the plan's; move it out of the folder, or give it the plan's nameplate"
        )
    if scenario.duration_s > LONGEST_S:
        raise InputError(f"{path}: duration_s is over the limit of {LONGEST_S:g} for a test; shorten it")
    return scenario


def _load(path: Path, relay: Relay) -> _Case:
    if path.suffix.lower() != ".toml":
        outcome = _sidecar(path)
        return _Case(record_channels(path, relay.streams, outcome.map, "[map]"), outcome.fault_s, outcome.expect)
    scenario = _scenario(path, relay)
    plant, channels = Plant(scenario), []
    steps = plant.run(round(scenario.duration_s * plant.rate))
    for stream in relay.streams:
        channels.append(
            Sampler(scenario, plant.rate, stream.sample_rate).take(steps)
            @ channel_matrix(stream.channels, scenario.side_names)
        )
    return _Case(channels, scenario.fault_s, scenario.expect, scenario.impairments)


class Folder(Check):
    """Each scenario in a folder, against its `[expect]`; and each record, against the file beside it. They run once."""

    kind: Literal["folder"]
    path: RelativePath
    """Relative to the plan."""

    @property
    def function(self) -> str:
        return self.signal

    def _files(self) -> list[Path]:
        files = (path for path in Path(self.path).iterdir() if path.suffix.lower() in (".toml", ".cfg", ".cff"))
        beside = (SIDECAR, ".settings.toml", ".regions.toml")  # as `ied campaign --export` writes the last two
        return sorted(path for path in files if not (path.name.endswith(beside) or path.name.startswith(".")))

    def verify(self, relay: Relay, frequency_hz: float) -> None:
        super().verify(relay, frequency_hz)
        if not Path(self.path).is_dir() or not 0 < len(self._files()) <= MAX_FILES:
            raise ValueError(f"path: {self.path} must be a folder with 1 to {MAX_FILES} scenarios or records; give one")
        for path in self._files():
            _scenario(path, relay) if path.suffix.lower() == ".toml" else _sidecar(path)

    def _play(self, tester: Tester, name: str, case: _Case) -> Iterator[Finding]:
        rig, expect = tester.rig, case.expect
        gap = [np.full((round(_GAP_S * one.sample_rate), len(one.channels)), np.nan) for one in rig.relay.streams]
        rig.restart(tester.switched_off, tester.waves())
        rig.play_recording(gap)
        trace = rig.play_recording(case.channels, case.impairments)
        trace.edges += rig.play_recording(gap).edges
        tester.rest(self.signal)
        tripped_s, who = trace.first(self.signal), answered(trace)
        yield Finding(name, Expected(expect.trip), Measured(tripped_s is not None, who))
        if expect.trip and tripped_s is not None:
            taken = Measured(tripped_s - trace.starts_s[0] - case.fault_s, who)
            yield Finding(f"{name}: not too soon", Expected(expect.not_before_s, "s", "at least"), taken)
            if expect.within_s:
                yield Finding(f"{name}: in time", Expected(expect.within_s, "s", "at most"), taken)
            if named := [function for function in expect.functions if function in rig.relay.signal_names]:
                found = Measured(any(function in who for function in named), who)
                yield Finding(f"{name}: by {' or '.join(named)}", Expected(True), found)

    def run(self, tester: Tester) -> Iterator[Finding]:
        for path in self._files():
            yield from self._play(tester, path.name, _load(path, tester.relay))
