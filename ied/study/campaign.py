"""Runs seeded cases through the engine, on every core or on a Dask cluster."""

import contextlib
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from ied.relay import engine
from ied.relay.sample import VOLTAGE_COLUMN
from ied.settings import Settings
from ied.study.cases import CLASSES, draw_case
from processbus.errors import InputError
from processbus.support.kernel import Array
from processbus.support.trip_signals import FUNCTIONS
from sv_publisher.merging_unit.sampling import simulate
from sv_publisher.scenario import Scenario

_CHUNK = 20


@dataclass(frozen=True)
class Conditions:
    cts: Literal["mixed", "good", "weak"] = "mixed"
    voltages: bool = True

    def scenario(self, settings: Settings, name: str, seed: int) -> Scenario:
        return draw_case(settings, name, seed, {"mixed": None, "good": False, "weak": True}[self.cts])


@dataclass(frozen=True)
class CaseResult:
    name: str
    seed: int
    times_s: dict[str, float]  # of each function's first operation, from the fault

    @property
    def trip_s(self) -> float | None:
        return min(self.times_s.values(), default=None)

    @property
    def verdict(self) -> str:
        kind, trip_s = CLASSES[self.name], self.trip_s
        if trip_s is None:
            return "missed" if kind.faulty else "correct"
        if not kind.faulty or trip_s < 0:
            return "false_trip"
        return "slow" if kind.within_s and trip_s > kind.within_s else "correct"


def run_scenario(settings: Settings, scenario: Scenario, voltages: bool = True) -> Array:
    """The engine's completed samples, fed straight from the plant."""
    inputs = simulate(scenario).reshape(-1, 2, 7)
    for index, side in enumerate(settings.all_sides):
        if not (voltages and side.voltages):
            inputs[:, index, VOLTAGE_COLUMN:] = np.nan
    return engine.run(settings, inputs, scenario.streams[0].sample_rate)


def trip_times(scenario: Scenario, samples: Array) -> dict[str, float]:
    trips, rate = samples["decision"]["trips"] > 0, scenario.streams[0].sample_rate
    return {
        FUNCTIONS[f]: round(int(trips[:, f].argmax()) / rate - scenario.fault_s, 5)
        for f in np.flatnonzero(trips.any(axis=0))
    }


def _run_chunk(settings: Settings, conditions: Conditions, cases: Sequence[tuple[str, int]]) -> list[CaseResult]:
    scenarios = [conditions.scenario(settings, *case) for case in cases]
    return [
        CaseResult(*case, trip_times(scenario, run_scenario(settings, scenario, conditions.voltages)))
        for case, scenario in zip(cases, scenarios, strict=True)
    ]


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
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    pool = ProcessPoolExecutor(
        workers or cores, multiprocessing.get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN)
    )
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def run_campaign(
    settings: Settings,
    cases: Sequence[tuple[str, int]],
    conditions: Conditions,
    pool: Executor,
    progress: Callable[[int], None] = lambda _: None,
) -> list[CaseResult]:
    """`cases` are class names with seeds."""
    work = partial(_run_chunk, settings, conditions)
    results = work(cases[:1])  # here first, so that the workers find the kernels compiled
    for chunk in pool.map(work, [cases[at : at + _CHUNK] for at in range(1, len(cases), _CHUNK)]):
        results += chunk
        progress(len(results))
    return results
