"""Runs a plan's tests, and keeps what was measured even if the run is cut short."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from processbus.errors import InputError
from sv_publisher.testset.checks.base import Check
from sv_publisher.testset.plan import Plan
from sv_publisher.testset.results import Result
from sv_publisher.testset.rig import Port, Rig, Stopped
from sv_publisher.testset.tester import Tester


@dataclass
class Run:
    plan: Plan
    source: str  # what was tested, and how
    results: list[Result] = field(default_factory=list)
    injected_s: float = 0.0
    error: InputError | None = None
    stopped: bool = False

    @property
    def failures(self) -> list[Result]:
        return [result for result in self.results if not result.finding.passed]

    @property
    def unfinished(self) -> str | None:
        return str(self.error) if self.error else "stopped by the user" if self.stopped else None

    @property
    def passed(self) -> bool:
        return bool(self.results) and not (self.failures or self.unfinished)

    @property
    def verdict(self) -> str:
        counts = f"{len(self.results) - len(self.failures)} of {len(self.results)} results are as expected"
        if not (self.results or self.unfinished):
            return "FAIL: nothing was measured; give a state `expect`, `expect_s` or `within_s`"
        return f"{'PASS' if self.passed else 'FAIL'}: {counts}" + f"; {self.unfinished}" * bool(self.unfinished)

    def as_json(self) -> dict[str, Any]:
        tests = [result.as_json() for result in self.results]
        return {
            "format": 1,
            "source": self.source,
            "passed": self.passed,
            "unfinished": self.unfinished,
            "tests": tests,
        }


def title_of(check: Check) -> str:
    return check.name or check.kind.replace("_", " ")


def chosen(plan: Plan, only: Sequence[str]) -> list[tuple[int, float]]:
    """Each test's place in the plan, once for each of its frequencies."""
    labels = [{check.kind, check.function, title_of(check)} for check in plan.tests]
    if not labels:
        raise InputError("the plan has nothing to test; add a [[tests]] table, or switch a function on")
    for label in only:
        if not any(label in own for own in labels):
            raise InputError(f"--only {label}: no such test; choose from: {', '.join(sorted(set().union(*labels)))}")
    numbers = [number for number, own in enumerate(labels) if not only or own & set(only)]
    return [(number, hz) for number in numbers for hz in plan.frequencies_of(plan.tests[number])]


def run_plan(
    run: Run,
    turns: Sequence[tuple[int, float]],
    port: Port,
    stop: threading.Event,
    progress: Callable[[int], None] = lambda _: None,
) -> Run:
    plan, rig = run.plan, Rig(run.plan.relay, port, stop)
    try:
        for done, (number, hz) in enumerate(turns):
            check, tester = plan.tests[number], Tester(rig, hz, plan.tolerance, plan.rest_s)
            progress(done)
            tester.start([*plan.switch_off, *check.switch_off])
            for finding in check.run(tester):
                name = f"{title_of(check)}: {finding.name}" + f", {hz:g} Hz" * (len(plan.frequencies_of(check)) > 1)
                run.results.append(Result(number, check.function, name, hz, finding))
        progress(len(turns))
    except Stopped:
        run.stopped = True
    except InputError as error:
        run.error = error
    run.injected_s = rig.now_s
    return run
