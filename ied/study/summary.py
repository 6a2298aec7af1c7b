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

from ied.settings import Settings
from ied.study.campaign import CaseResult, Conditions
from ied.study.cases import CLASSES
from ied.study.coverage import not_covered
from processbus.support.figures import figure, save_figure
from processbus.support.files import save
from processbus.support.trip_signals import FUNCTIONS

_PERCENTILES = {"median_ms": 50, "p90_ms": 90, "p99_ms": 99, "max_ms": 100}
_VERDICTS = ("false_trip", "missed", "slow")
_CASE_COLUMNS = ("vector_group", "nameplate", "voltages", "turns_pu", "within_s", "textbook_verdict", "textbook_s")


def _percentiles(times_s: Sequence[float]) -> dict[str, float | None]:
    return {
        key: round(float(np.percentile(times_s, q)) * 1000, 2) if times_s else None for key, q in _PERCENTILES.items()
    }


def outcomes(cases: Sequence[tuple[str, float | None]]) -> dict[str, Any]:
    """From each case's verdict and trip time."""
    verdicts = Counter(verdict for verdict, _ in cases)
    times_s = [trip_s for _, trip_s in cases if trip_s is not None]
    return {verdict: verdicts[verdict] for verdict in _VERDICTS} | _percentiles(times_s)


def _by_class(results: Sequence[CaseResult]) -> dict[str, list[CaseResult]]:
    grouped = defaultdict(list)
    for result in results:
        grouped[result.name].append(result)
    return grouped


def summarise(results: Sequence[CaseResult]) -> dict[str, dict[str, Any]]:
    summary = {}
    for name, cases in _by_class(results).items():
        functions = {}
        for function in FUNCTIONS:
            if times_s := [case.times_s[function] for case in cases if function in case.times_s]:
                wrong = sum(not CLASSES[name].faulty or time_s < 0 for time_s in times_s)
                functions[function] = {"operated": len(times_s), "false_trip": wrong} | _percentiles(times_s)
        summary[name] = {
            "cases": len(cases),
            **outcomes([(case.verdict, case.trip_s) for case in cases]),
            "false_alarm": sum(case.false_alarm for case in cases),
            "functions": functions,
            "textbook": outcomes([(case.textbook_verdict, case.textbook_s) for case in cases]),
        }
    return summary


def table(summary: dict[str, dict[str, Any]]) -> Table:
    columns = ("cases", "false_trip", "false_alarm", "missed", "slow", *_PERCENTILES)
    headings = ("cases", "false", "alarms", "missed", "slow", "median", "p90", "p99", "max ms")
    shown = Table("class / function", *headings, box=None)

    def add(label: str, row: dict[str, Any], style: str = "") -> None:
        shown.add_row(label, *("" if row.get(key) is None else f"{row[key]:g}" for key in columns), style=style)

    for name, row in summary.items():
        add(name, row, "bold")
        for function, own in row["functions"].items():
            add(f"  {function}", own | {"cases": own["operated"]})
        add("  (textbook relay)", row["textbook"], "dim")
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
        curves = {function: [case.times_s.get(function) for case in cases] for function in summary[name]["functions"]}
        for label, times_s in (curves | {"textbook relay": [case.textbook_s for case in cases]}).items():
            times_ms = np.sort([time_s * 1000 for time_s in times_s if time_s is not None])
            style = {"color": f"C{FUNCTIONS.index(label)}"} if label in curves else {"color": "k", "linestyle": ":"}
            share = np.arange(len(times_ms) + 1) * 100 / len(cases)
            (lines[label],) = plot.step(np.r_[0, times_ms], share, where="post", **style)
        longest_ms = max(60, *(1200 * (case.within_s or 0) for case in cases))
        plot.set(title=name, xlabel="ms", ylabel="% operated", ylim=(0, 102), xlim=(0, longest_ms))
    whole.legend(lines.values(), lines, loc="outside upper center", ncols=6)
    save_figure(whole, folder / "trip_times.png")


def write_results(
    folder: Path, settings: Settings | None, conditions: Conditions, results: Sequence[CaseResult]
) -> dict[str, dict[str, Any]]:
    """With no settings, the cases ran on the fleet."""
    summary, text = summarise(results), io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["class", "seed", "verdict", "trip_s", *FUNCTIONS, *_CASE_COLUMNS, "alarms"])
    for case in results:
        times_s, more = map(case.times_s.get, FUNCTIONS), (getattr(case, column) for column in _CASE_COLUMNS)
        writer.writerow([case.name, case.seed, case.verdict, case.trip_s, *times_s, *more, " ".join(case.alarms)])
    save(folder / "cases.csv", text.getvalue())
    wrong = [f"{case.name}:{case.seed}" for case in results if case.verdict != "correct"]
    document = {
        "format": 1,
        "settings_hash": settings.digest if settings else "fleet",
        "conditions": asdict(conditions),
        "classes": summary,
        "not_correct": wrong,
        "false_alarms": [f"{case.name}:{case.seed}" for case in results if case.false_alarm],
        "not_covered": list(not_covered(settings, conditions, results)) if settings else [],
    }
    save(folder / "summary.json", json.dumps(document, indent=1) + "\n")
    _plot(folder, results, summary)
    return summary
