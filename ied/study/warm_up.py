"""Compiles kernels into the cache, on every core. `python -m ied.study.warm_up` does them all, as an image is built."""

import contextlib
import gc
import importlib
import os
import queue
import signal
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from subprocess import DEVNULL, PIPE
from typing import Any, NamedTuple

import numpy as np

from ied.relay import engine
from processbus.support import console
from processbus.support.kernel import address_of, compile_for, is_cached
from processbus.support.trip_signals import FUNCTIONS

_MOST_WORKERS = 8  # each translates the shared measurements again, so more gain nothing
# Workers take from both ends, so that neighbours, which share kernels, go to the same one. The short ones come last.
_FROM_ONE_END = ("differential", "turn_fault", "negative_sequence", "engine", "distance", "model", "supervision")
_FROM_THE_OTHER = ("frames", "loop", "sockets", "corrector", "simulator", "history")


class Job(NamedTuple):
    telling: str  # the kernel that it compiles last, as module:name
    work: Callable[[], object] | None = None  # unless that is called by its address

    @property
    def kernel(self) -> Any:
        module, name = self.telling.split(":")
        return getattr(importlib.import_module(module), name)


def _frames() -> None:
    from ied.relay import bay
    from ied.relay.publish.publisher import Outbox
    from ied.relay.sample import Sample
    from ied.relay.subscribe.routing import Identity
    from processbus.ethernet import Batch

    (batch, shared, outbox), bays, samples = (
        (Batch(1), bay.Shared.new(), Outbox.new()),
        bay.Bay.zeros(1),
        Sample.zeros(1),
    )
    compile_for(bay.complete_all, bays, shared, samples, outbox)
    compile_for(bay.process, shared, bays, samples[None], Identity.zeros(1), outbox, batch.buffer, batch.frames, 0)


def _simulator() -> None:
    from sv_publisher.export import scenario_frames
    from sv_publisher.scenario import load_scenario

    list(scenario_frames(load_scenario("internal_fault_weak_cts")))


def _history() -> None:
    """And what configuring and reporting call from Python."""
    from ied.history import holds
    from ied.relay.corrector import currents
    from ied.relay.measure import intake
    from ied.relay.measure.signals import Measurements
    from ied.relay.protection import adaptive, differential
    from ied.relay.subscribe.routing import make_routes
    from ied.settings import load_settings
    from processbus.links import capture

    settings, bay = load_settings("ied"), Measurements.new()
    intake.configure(bay, settings, settings.sample_rate)
    currents.configure(currents.State.new(), settings, bay)
    make_routes([settings])
    differential.outline(settings, 1.0)
    compile_for(adaptive.locate, np.zeros(1), np.zeros(1), 1.0, np.zeros((1, 1)))
    capture.compile_reader()
    holds.compile_finder()


def _inspection() -> None:
    from ied.commission.inspection import survey
    from processbus.ethernet import Batch

    survey([Batch(1)])


def _loop(raw: bool) -> None:
    from ied.live import loop

    loop.compile_loop(raw)


def _jobs(functions: Iterable[str], everything: bool) -> dict[str, Job]:
    jobs = {name: Job(f"ied.relay.protection.{name}:evaluate") for name in functions}
    jobs |= {name: Job(f"{module}:run") for name, module in engine.MEASURING.items()}
    jobs |= {
        "engine": Job("ied.relay.engine:step"),
        "frames": Job("ied.relay.bay:process", _frames),
        "simulator": Job("sv_publisher.plant.solver:run", _simulator),
        "history": Job("ied.history.holds:find", _history),
        "loop": Job("ied.live.compiled:end_on_lan", partial(_loop, False)),
    }
    if everything:
        jobs["inspection"] = Job("ied.relay.subscribe.survey:take_frames", _inspection)
        jobs |= {"sockets": Job("ied.live.compiled:serve", partial(_loop, True))} if sys.platform == "linux" else {}
    return jobs


def _work() -> None:
    """As a worker: a job's name comes on each line, and an empty line answers it."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    gc.disable()  # it ends soon
    jobs = _jobs(FUNCTIONS, True)
    for line in sys.stdin:
        job = jobs[line.strip()]
        if job.work:
            job.work()
        else:
            address_of(job.kernel)
        print(flush=True)
    os._exit(0)  # freeing all that the compiler made would take a second


def _in_workers(names: list[str], count: int) -> Iterator[None]:
    """Yields as each is done. What a worker fails at is compiled later, where it is needed, and says why there."""
    waiting, done = deque(names), queue.SimpleQueue[bool]()

    def feed(worker: subprocess.Popen[str], take: Callable[[], str]) -> None:
        assert worker.stdin and worker.stdout
        with contextlib.suppress(OSError, IndexError), worker.stdin:
            while True:
                print(take(), file=worker.stdin, flush=True)
                if not worker.stdout.readline():
                    break
                done.put(True)
        done.put(False)

    command = [sys.executable, "-P", "-m", "ied.study.warm_up", "--work"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with contextlib.ExitStack() as stack:
        pool = stack.enter_context(ThreadPoolExecutor(count))
        for number in range(count):
            worker = subprocess.Popen(command, stdin=PIPE, stdout=PIPE, stderr=DEVNULL, text=True, env=environment)
            stack.callback(worker.wait)
            stack.callback(worker.kill)
            pool.submit(feed, worker, waiting.pop if number % 2 else waiting.popleft)
        for _ in range(count):
            yield from (None for _ in iter(done.get, False))


def warm_up(functions: Iterable[str] = FUNCTIONS, everything: bool = True) -> None:
    """Without `everything`: what a replay, a check and the demo need, with these functions."""
    stale = [name for name, job in _jobs(functions, everything).items() if not is_cached(job.kernel)]
    between = [name for name in stale if name not in _FROM_THE_OTHER]
    stale.sort(key=[*_FROM_ONE_END, *between, *reversed(_FROM_THE_OTHER)].index)
    workers = min(len(stale), console.cores(), _MOST_WORKERS)
    once = "compiling the relay and the simulator; this happens once"
    if stale:
        console.note(once if "engine" in stale else console.COMPILING)
    if workers > 1 or stale and (everything or "engine" in stale):
        with console.progress("compiling", len(stale)) if sys.stderr.isatty() else contextlib.nullcontext() as bar:
            for count, _ in enumerate(_in_workers(stale, workers), 1):
                if bar:
                    bar(count)
                else:
                    console.note(f"compiling: {count} of {len(stale)} parts are ready")


def _compile_the_rest() -> None:
    """The little that only shows by running."""
    from ied.history.report import Reporter
    from ied.replay import replay
    from ied.settings import load_settings
    from sv_publisher.export import scenario_frames
    from sv_publisher.scenario import load_scenario

    settings, frames = load_settings("complete"), scenario_frames(load_scenario("internal_fault"))
    reporter = Reporter(settings)
    reporter.page(replay(settings, frames, watch=lambda run, samples: reporter.watch(run.rate, samples)))


if __name__ == "__main__":
    if sys.argv[1:] == ["--work"]:
        _work()
    warm_up()
    _compile_the_rest()
