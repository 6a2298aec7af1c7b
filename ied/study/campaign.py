"""Runs seeded cases through the engine, on every core or on a Dask cluster."""

import contextlib
import math
import multiprocessing
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import tomli_w

from ied.relay import engine
from ied.relay.sample import COLUMNS, SUPERVISION_HOLDS, VOLTAGE_COLUMN
from ied.settings import Settings
from ied.study import fleet, textbook
from ied.study.cases import CLASSES, GROUPS, draw_case, has_voltages
from ied.study.draw import START_S
from processbus.errors import InputError
from processbus.support.console import cores
from processbus.support.files import save
from processbus.support.kernel import Array
from processbus.support.trip_signals import FUNCTIONS
from sv_publisher.merging_unit.sampling import simulate
from sv_publisher.scenario import Scenario

_CHUNK = 20


@dataclass(frozen=True)
class Conditions:
    cts: Literal["mixed", "good", "weak"] = "mixed"
    voltages: bool = True
    run_on_s: int = 0  # beyond each case's own end

    def scenario(self, settings: Settings, name: str, seed: int) -> Scenario:
        drawn = draw_case(settings, name, seed, {"mixed": None, "good": False, "weak": True}[self.cts], self.voltages)
        return drawn.model_copy(update={"duration_s": round(drawn.duration_s + self.run_on_s, 5)})


@dataclass(frozen=True)
class CaseResult:
    """Times count from the fault."""

    name: str
    seed: int
    times_s: dict[str, float]  # of each function's first operation
    within_s: float | None = None  # when left out, the class's
    textbook_s: float | None = None
    alarms: tuple[str, ...] = ()  # of supervision
    turns_pu: float | None = None  # what a turn fault draws
    nameplate: str = ""
    vector_group: str = ""
    voltages: bool = True

    @property
    def trip_s(self) -> float | None:
        return min(self.times_s.values(), default=None)

    def judge(self, trip_s: float | None) -> str:
        kind = CLASSES[self.name]
        if trip_s is None:
            return "missed" if kind.faulty else "correct"
        if not kind.faulty or trip_s < 0:
            return "false_trip"
        return "slow" if trip_s > (self.within_s or kind.within_s or math.inf) else "correct"

    @property
    def verdict(self) -> str:
        return self.judge(self.trip_s)

    @property
    def textbook_verdict(self) -> str:
        return self.judge(self.textbook_s)

    @property
    def false_alarm(self) -> bool:
        return bool(self.alarms) and not (CLASSES[self.name].faulty or CLASSES[self.name].alarms)


def relay_inputs(settings: Settings, scenario: Scenario, voltages: bool = True) -> Array:
    """The plant's samples, less the voltages that the relay is not given."""
    inputs = simulate(scenario).reshape(-1, len(scenario.sides), COLUMNS)
    for index, side in enumerate(settings.all_sides):
        if not (voltages and side.voltages):
            inputs[:, index, VOLTAGE_COLUMN:] = np.nan
    return inputs


def run_scenario(settings: Settings, scenario: Scenario, voltages: bool = True) -> Array:
    """The engine's completed samples, fed straight from the plant."""
    return engine.run(settings, relay_inputs(settings, scenario, voltages), scenario.streams[0].sample_rate)


def _after_fault_s(scenario: Scenario, sample: int) -> float:
    return round(sample / scenario.streams[0].sample_rate - max(scenario.fault_s, START_S), 5)


def trip_times(scenario: Scenario, samples: Array) -> dict[str, float]:
    trips = samples["decision"]["trips"] > 0
    return {
        FUNCTIONS[f]: _after_fault_s(scenario, int(trips[:, f].argmax())) for f in np.flatnonzero(trips.any(axis=0))
    }


def run_case(settings: Settings | None, conditions: Conditions, name: str, seed: int) -> CaseResult:
    """With no settings, the case draws its own transformer from the fleet."""
    settings = settings or fleet.draw_settings(name, seed)
    scenario = conditions.scenario(settings, name, seed)
    return judge_case(settings, conditions, name, seed, scenario, relay_inputs(settings, scenario, conditions.voltages))


def judge_case(
    settings: Settings, conditions: Conditions, name: str, seed: int, scenario: Scenario, inputs: Array
) -> CaseResult:
    assert settings.transformer
    samples, sides = engine.run(settings, inputs, scenario.streams[0].sample_rate), len(scenario.sides)
    rival = textbook.first_trip(settings, samples["inputs"][:, :sides, :3], scenario.streams[0].sample_rate)
    holds = int(np.bitwise_or.reduce(samples["decision"]["holds"]))
    return CaseResult(
        name,
        seed,
        trip_times(scenario, samples),
        scenario.expect.within_s,
        None if rival is None else _after_fault_s(scenario, rival),
        tuple(hold.name.lower() for hold in SUPERVISION_HOLDS if holds & hold),
        next((event.current_pu for event in scenario.events if event.kind == "turn_fault"), None),
        settings.nameplate,
        settings.transformer.vector_group,
        conditions.voltages and has_voltages(settings),
    )


def class_names(settings: Settings | None, asked: Sequence[str]) -> list[str]:
    """Groups are expanded to the classes that suit: on the fleet, those of a site."""
    suitable = [name for name, kind in CLASSES.items() if kind.applies(settings)] if settings else GROUPS["site"]
    groups = {group: [name for name in names if name in suitable] or names for group, names in GROUPS.items()}
    names = list(dict.fromkeys(name for given in asked or suitable for name in groups.get(given, [given])))
    for name in names:  # refuse before the first case runs
        Conditions().scenario(settings or fleet.draw_settings(name, 0), name, 0)
    return names


def export_case(folder: Path, settings: Settings | None, conditions: Conditions, name: str, seed: int) -> list[Path]:
    """A scenario file, and the settings that it ran with."""
    settings, path = settings or fleet.draw_settings(name, seed), folder / f"{name}-{seed}.toml"
    scenario, beside = conditions.scenario(settings, name, seed), path.with_suffix(".settings.toml")
    scenario_data, settings_data = (
        one.model_dump(exclude_unset=True, exclude_none=True) for one in (scenario, settings)
    )
    for side in () if conditions.voltages else settings_data["sides"].values():
        side["voltages"] = []
    files = {path: scenario_data | {"settings": beside.name}, beside: settings_data}
    if settings.regions:
        regions = path.with_suffix(".regions.toml")
        settings_data["turn_fault"]["regions"], files[regions] = regions.name, settings.regions.model_dump()
    for where, data in files.items():
        save(where, tomli_w.dumps({"format": 1} | data))
    return list(files)


def _run_chunk(settings: Settings | None, conditions: Conditions, cases: Sequence[tuple[str, int]]) -> list[CaseResult]:
    return [run_case(settings, conditions, *case) for case in cases]


@contextlib.contextmanager
def executor(scheduler: str | None = None, workers: int | None = None) -> Iterator[Executor]:
    if scheduler:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask; install it with `pip install 'dask[distributed]'`") from None
        try:
            client = Client(scheduler, timeout=10)
        except (OSError, ValueError) as error:
            raise InputError(
                f"--scheduler {scheduler}: {error}; give the address that `dask scheduler` prints"
            ) from None
        with client:
            yield client.get_executor(pure=False)
        return
    pool = ProcessPoolExecutor(
        workers or cores(), multiprocessing.get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN)
    )
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def run_campaign(
    settings: Settings | None,
    cases: Sequence[tuple[str, int]],
    conditions: Conditions,
    pool: Executor,
    progress: Callable[[int], None] = lambda _: None,
) -> list[CaseResult]:
    """`cases` are class names with seeds. With no settings, they run on the fleet."""
    work = partial(_run_chunk, settings, conditions)
    results = work(cases[:1])  # here first, so that the workers find the kernels compiled
    for chunk in pool.map(work, [cases[at : at + _CHUNK] for at in range(1, len(cases), _CHUNK)]):
        results += chunk
        progress(len(results))
    return results
