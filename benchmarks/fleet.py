"""The manual's tables of the fleet: python -m benchmarks.fleet CAMPAIGN_FOLDER..., or with none the sensitivity."""

import csv
import itertools
import sys
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.common import SEED, table
from ied.settings import Settings
from ied.study import fleet, textbook
from ied.study.campaign import Conditions, executor, run_scenario, trip_times
from ied.study.cases import CLASSES

Row = dict[str, str]
_LADDER_PU = (
    0.002,
    0.003,
    0.004,
    0.006,
    0.008,
    0.01,
    0.012,
    0.015,
    0.02,
    0.03,
    0.05,
    0.1,
    0.2,
    0.3,
    0.4,
    0.5,
    0.6,
    0.8,
    1,
)
_CASES = 20


def _times(rows: Sequence[Row], column: str = "trip_s") -> str:
    """A miss counts as the longest time of all."""
    times_ms = [1000 * float(row[column] or "inf") for row in rows]
    found = np.percentile(times_ms, [50, 90, 99], method="higher") if rows else []
    return ", ".join(f"{time_ms:.0f}" if np.isfinite(time_ms) else "–" for time_ms in found)


def _count(rows: Sequence[Row], verdict: str, column: str = "verdict") -> int:
    return sum(row[column] == verdict for row in rows)


def campaign_tables(folder: Path) -> None:
    classes = defaultdict(list)
    with (folder / "cases.csv").open(newline="") as file:
        for row in csv.DictReader(file):
            classes[row["class"]].append(row)
    healthy, faulty = [], []
    for name, rows in classes.items():
        with_vts, without = ([row for row in rows if row["voltages"] == given] for given in ("True", "False"))
        if CLASSES[name].faulty:
            ours = _times(with_vts), _times(without), _count(rows, "slow"), _count(rows, "missed")
            faulty.append((f"`{name}`", *ours, _times(rows, "textbook_s"), _count(rows, "missed", "textbook_verdict")))
        else:
            alarms = sum(bool(row["alarms"]) for row in rows) * (not CLASSES[name].alarms)
            false = _count(with_vts, "false_trip"), _count(without, "false_trip")
            healthy.append((f"`{name}`", len(rows), *false, alarms, _count(rows, "false_trip", "textbook_verdict")))
    table(["Class", "Cases", "False, with VTs", "Without", "False alarms", "Textbook, false"], healthy)
    table(["Class", "With VTs, ms", "Without", "Late", "Missed", "Textbook, ms", "Textbook, missed"], faulty)


def _finds(given: Settings, relay: str, current_pu: float, seed: int) -> bool:
    scenario = Conditions().scenario(given, "sudden_turns", seed)
    *before, turns = scenario.events
    scenario = scenario.model_copy(update={"events": [*before, turns.model_copy(update={"current_pu": current_pu})]})
    samples = run_scenario(given, scenario, relay != "no VTs")
    if relay == "textbook":
        return bool(textbook.first_trip(given, samples["inputs"][:, : len(scenario.sides), :3], given.sample_rate))
    return bool(trip_times(scenario, samples))


def _least_pu(kind: str, relay: str) -> str:
    """By bisection: the least current that is found in every case."""
    given = fleet.nameplate_settings(fleet.KINDS[kind])
    if relay == "no service":
        given = given.model_copy(update={"turn_fault": given.turn_fault.model_copy(update={"station_service_kva": 0})})
    low, high = -1, len(_LADDER_PU)
    while high - low > 1:
        middle = (low + high) // 2
        found = all(_finds(given, relay, _LADDER_PU[middle], seed) for seed in range(SEED, SEED + _CASES))
        low, high = (low, middle) if found else (middle, high)
    return f"{_LADDER_PU[high]:g}" if high < len(_LADDER_PU) else "over 1"


def sensitivity() -> None:
    relays = ("default", "no VTs", "no service", "textbook")
    with executor() as pool:
        columns = [pool.map(_least_pu, fleet.KINDS, itertools.repeat(relay)) for relay in relays]
        headings = ["Kind", "Default", "Without VTs", "`station_service_kva = 0`", "Textbook"]
        table(headings, zip(fleet.KINDS, *columns, strict=True))


if __name__ == "__main__":
    for name in sys.argv[1:]:
        campaign_tables(Path(name))
    if len(sys.argv) == 1:
        sensitivity()
