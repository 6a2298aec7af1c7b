"""What `sv-publisher test` and `ied type-test` share: the link, the progress bar, the outputs and the exit status."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import typer

from processbus.errors import InputError
from processbus.ethernet import GOOSE
from processbus.links import open_link
from processbus.support import console, realtime
from processbus.support.console import note, say
from processbus.support.files import save
from sv_publisher.testset import report
from sv_publisher.testset.plan import Plan
from sv_publisher.testset.ports import LivePort
from sv_publisher.testset.rig import Port
from sv_publisher.testset.runner import Run, chosen, run_plan, title_of


@dataclass(frozen=True)
class Outputs:
    as_json: bool
    report: Path | None
    junit: Path | None

    def check(self) -> None:
        """Before a long run, not after it."""
        for path in filter(None, (self.report, self.junit)):
            if path.is_dir() or not path.parent.is_dir():
                raise InputError(f"{path}: cannot be written; name a file in a folder that exists")

    def write(self, run: Run) -> None:
        if self.as_json:
            print(json.dumps(run.as_json()), flush=True)
        else:
            for result in run.results:
                say(f"{'pass' if result.finding.passed else 'FAIL'}  {result.name}: {result.summary}")
            say(run.verdict)
        if self.junit:
            save(self.junit, report.junit(run))
        if self.report:
            save(self.report, report.page(run))


@contextlib.contextmanager
def live_port(interfaces: Sequence[str], priority: int | None) -> Iterator[LivePort]:
    if not 1 <= len(interfaces) <= 2:
        raise InputError("say where the relay is: --interface, once, or twice for PRP")
    with contextlib.ExitStack() as stack:
        links = [stack.enter_context(open_link(name, ether_types=[GOOSE])) for name in interfaces]
        realtime.prepare_thread(priority, None)
        yield LivePort(links)
        if unsent := sum(link.send_errors for link in links):
            note(f"warning: {unsent} frames could not be sent; check that the interface is up")


def _remind(plan: Plan, numbers: set[int]) -> None:
    wanted = {"every test": plan.switch_off} | {title_of(plan.tests[at]): plan.tests[at].switch_off for at in numbers}
    for test, functions in wanted.items():
        if functions:
            note(f"warning: for {test}, switch these off in the relay yourself: {', '.join(functions)}")


def test(plan: Plan, source: str, port: Port, only: Sequence[str], outputs: Outputs) -> None:
    """Exits with 1 if a result is not as expected, and with 2 if the run could not be finished."""
    turns = chosen(plan, only)
    outputs.check()
    if isinstance(port, LivePort):
        _remind(plan, {number for number, _ in turns})
    with console.progress("tests", len(turns)) as progress:
        run = run_plan(Run(plan, source), turns, port, console.stop_on_signals(), progress)
    if run.results or not run.error:
        outputs.write(run)
    if run.error:
        raise run.error
    if not run.passed:
        raise typer.Exit(1)
