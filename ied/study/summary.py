"""A campaign's results as a table, plots, CSV and JSON."""

import csv
import io
import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from rich.table import Table

from ied.history.plots import figure, save_figure
from ied.settings import Settings
from ied.study.campaign import CaseResult, Conditions
from ied.study.cases import CLASSES
from processbus.support.files import save
from processbus.support.trip_signals import FUNCTIONS

_PERCENTILES = {"median_ms": 50, "p90_ms": 90, "p99_ms": 99, "max_ms": 100}
_VERDICTS = ("false_trip", "missed", "slow")


def _percentiles(times_s: Sequence[float]) -> dict[str, float | None]:
    return {
        key: round(float(np.percentile(times_s, q)) * 1000, 2) if times_s else None for key, q in _PERCENTILES.items()
    }


def _by_class(results: Sequence[CaseResult]) -> dict[str, list[CaseResult]]:
    grouped = defaultdict(list)
    for result in results:
        grouped[result.name].append(result)
    return grouped


def summarise(results: Sequence[CaseResult]) -> dict[str, dict[str, Any]]:
    summary = {}
    for name, cases in _by_class(results).items():
        verdicts, functions = Counter(case.verdict for case in cases), {}
        for function in FUNCTIONS:
            if times_s := [case.times_s[function] for case in cases if function in case.times_s]:
                wrong = sum(not CLASSES[name].faulty or time_s < 0 for time_s in times_s)
                functions[function] = {"operated": len(times_s), "false_trip": wrong} | _percentiles(times_s)
        counts = {"cases": len(cases)} | {verdict: verdicts[verdict] for verdict in _VERDICTS}
        summary[name] = (
            counts | _percentiles([case.trip_s for case in cases if case.trip_s is not None]) | {"functions": functions}
        )
    return summary


def table(summary: dict[str, dict[str, Any]]) -> Table:
    shown = Table("class / function", "cases", "false", "missed", "slow", "median", "p90", "p99", "max ms", box=None)
    for name, row in summary.items():
        shown.add_row(
            name,
            *("" if row[key] is None else f"{row[key]:g}" for key in ("cases", *_VERDICTS, *_PERCENTILES)),
            style="bold",
        )
        for function, own in row["functions"].items():
            shown.add_row(
                f"  {function}",
                f"{own['operated']}",
                f"{own['false_trip']}",
                "",
                "",
                *(f"{own[key]:g}" for key in _PERCENTILES),
            )
    return shown


def _plot(folder: Path, results: Sequence[CaseResult], summary: dict[str, dict[str, Any]]) -> None:
    whole, (plot,) = figure(8, 1.2 + 0.3 * len(summary))
    left = np.zeros(len(summary))
    for verdict, colour in zip(("correct", *_VERDICTS), ("#b7dfc2", "#cf222e", "#57789e", "#d4a72c"), strict=True):
        counts = [row.get(verdict, row["cases"] - sum(row[key] for key in _VERDICTS)) for row in summary.values()]
        plot.barh(list(summary), counts, left=left, color=colour, label=verdict.replace("_", " "))
        left += counts
    plot.set(xlabel="cases", ylim=(len(summary), -1))
    whole.legend(loc="outside upper center", ncols=4)
    save_figure(whole, folder / "verdicts.png")
    faulty = {name: cases for name, cases in _by_class(results).items() if CLASSES[name].faulty}
    if not faulty:
        return
    whole, axes = figure(12, 2.7 * -(-len(faulty) // 3) + 0.5, -(-len(faulty) // 3), 3)
    lines = {}
    for plot, (name, cases) in zip(axes, faulty.items(), strict=False):
        for function in summary[name]["functions"]:
            times_ms = np.sort([case.times_s[function] * 1000 for case in cases if function in case.times_s])
            share = np.arange(len(times_ms) + 1) * 100 / len(cases)
            (lines[function],) = plot.step(
                np.r_[times_ms[0], times_ms], share, where="post", color=f"C{FUNCTIONS.index(function)}"
            )
        plot.set(title=name, xlabel="ms", ylabel="% operated", ylim=(0, 102), xlim=(0, 60))
    whole.legend(lines.values(), lines, loc="outside upper center", ncols=6)
    save_figure(whole, folder / "trip_times.png")


def write_results(
    folder: Path, settings: Settings, conditions: Conditions, results: Sequence[CaseResult]
) -> dict[str, dict[str, Any]]:
    summary, text = summarise(results), io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["class", "seed", "verdict", "trip_s", *FUNCTIONS])
    writer.writerows(
        [case.name, case.seed, case.verdict, case.trip_s, *map(case.times_s.get, FUNCTIONS)] for case in results
    )
    save(folder / "cases.csv", text.getvalue())
    wrong = [f"{case.name}:{case.seed}" for case in results if case.verdict != "correct"]
    document = {
        "format": 1,
        "settings_hash": settings.digest,
        "conditions": asdict(conditions),
        "classes": summary,
        "not_correct": wrong,
    }
    save(folder / "summary.json", json.dumps(document, indent=1) + "\n")
    _plot(folder, results, summary)
    return summary
