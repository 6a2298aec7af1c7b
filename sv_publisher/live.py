"""Publishes in real time, and closes the loop: a trip opens the simulated breakers."""

import contextlib
import math
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from processbus.ethernet import NS, Batch
from processbus.links import Link
from processbus.support.kernel import Array
from sv_publisher.bench import Bench
from sv_publisher.plant.events import Event
from sv_publisher.referee import Outcome, TripListener
from sv_publisher.scenario import Scenario
from sv_publisher.testset.signals import Publisher

BLOCK_S = 0.01  # simulated ahead of the wire; shorter than any breaker's opening time
_PATIENCE_S = 2.0  # past the scenario's end, so that a trip which a busy host held up counts as late, not as missing


def next_second_ns() -> int:
    """The monotonic time of the wall clock's next whole second. Later steps of the wall clock change nothing."""
    margin = NS // 20
    return time.monotonic_ns() + margin + -(time.time_ns() + margin) % NS


def send(links: Sequence[Link], batch: Batch, lans: Array, origin_ns: int) -> None:
    """Each frame when it is due, counted from one origin, so that errors never add up."""
    if len(links) == 1:
        links[0].send_paced(batch, 0, batch.count, origin_ns)
        return
    edges = [0, *np.flatnonzero(np.diff(lans)) + 1, batch.count]
    for first, last in zip(edges, edges[1:] if batch.count else [], strict=False):
        links[lans[first]].send_paced(batch, int(first), int(last), origin_ns)


def _describe(event: Event) -> str:
    fields = event.model_dump(exclude={"kind", "at_s"}, exclude_unset=True)
    return f"{event.kind.replace('_', ' ')}: " + ", ".join(f"{key} {value}" for key, value in fields.items())


class TestSet:
    __test__ = False

    def __init__(
        self,
        name: str,
        scenario: Scenario,
        links: Sequence[Link],
        say: Callable[[str], None],
        gocb_ref: str | None = None,
        trip: Publisher | None = None,
    ) -> None:
        self._links, self._say = links, say
        self.bench = Bench(scenario, links[0].address)
        self.listener = TripListener(gocb_ref, any(stream.simulated for stream in scenario.streams), trip)
        self.requests: queue.Queue[tuple[str, Scenario]] = queue.Queue(1)
        self.results: deque[dict[str, object]] = deque(maxlen=50)
        self.failed = False
        self.finished = 0
        self._heard = Batch()
        self._begin(name, scenario)
        for link in links:  # so that all is compiled before the first frame is due
            link.send_paced(self._heard, 0, 0, 0)
            link.receive(self._heard, 0)
        self.listener.hear(bytes(60), 0)

    def _begin(self, name: str, scenario: Scenario) -> None:
        self.name, self.outcome, self.running = name, Outcome(scenario), True
        self._untold = sorted(scenario.events, key=lambda event: event.at_s)
        self._say(f"scenario {name}" + f": {scenario.description}" * bool(scenario.description))

    def _tell(self, time_s: float, text: str) -> None:
        self._say(f"{time_s:8.4f} s  {text}")

    def _listen(self, origin_ns: int) -> None:
        for link in self._links:
            link.receive(self._heard, 0)
            for time_ns, frame in self._heard:
                signals, bench_s = self.listener.hear(frame, time_ns), (time_ns - origin_ns) / NS
                if not signals or bench_s < self.bench.started_s:  # the last scenario's pulse may outlast it
                    continue
                if self.outcome.trip_s is None:
                    self._tell(bench_s - self.bench.started_s, f"GOOSE trip: {', '.join(signals)}")
                    self.bench.open_breakers(min(bench_s, self.bench.now_s) + self.outcome.scenario.breaker_time_s)
                self.outcome.note_trip(signals, bench_s - self.bench.started_s)

    def _follow(self, until_s: float) -> None:
        outcome, now_s = self.outcome, self.bench.now_s - self.bench.started_s
        while self._untold and self._untold[0].at_s < now_s:
            self._tell(self._untold[0].at_s, _describe(self._untold.pop(0)))
        network = self.bench.plant.network
        if outcome.trip_s is not None and outcome.open_s is None and all(map(network.has_cleared, network.sides)):
            outcome.open_s = now_s
            self._tell(now_s, "breakers open: the current has stopped")
        opening = outcome.trip_s is not None and now_s < outcome.trip_s + outcome.scenario.breaker_time_s + 0.1
        awaited = outcome.scenario.expect.trip and outcome.trip_s is None and self.listener.heard
        ends_s = outcome.scenario.duration_s + _PATIENCE_S * (awaited and self.bench.now_s < until_s - 1e-9)
        if self.running and now_s >= ends_s - 1e-9 and not opening:
            self.running, self.finished = False, self.finished + 1
            silent = "" if self.listener.heard else " (no GOOSE was heard: is a relay on this bus?)"
            self.failed |= bool(outcome.problem) and self.listener.heard
            self.results.appendleft(
                {"scenario": self.name, "passed": not outcome.problem, "verdict": outcome.verdict + silent}
            )
            self._say(outcome.verdict + silent)

    def wait_for_relay(self, stop: threading.Event) -> None:
        while not self.listener.heard and not stop.is_set():
            for link in self._links:
                link.receive(self._heard, 0.05)
                for time_ns, frame in self._heard:
                    self.listener.hear(frame, time_ns)

    def run(self, stop: threading.Event, duration_s: float | None = None) -> None:
        """Until the scenario ends, or for `duration_s`, which may be infinite."""
        origin_ns = next_second_ns()
        while not stop.is_set() and (self.running if duration_s is None else self.bench.now_s < duration_s - 1e-9):
            if not self.running:
                with contextlib.suppress(queue.Empty):
                    name, scenario = self.requests.get_nowait()
                    self.bench.change_to(scenario)
                    self._begin(name, scenario)
            batch, lans = self.bench.advance(min(self.bench.now_s + BLOCK_S, duration_s or math.inf))
            send(self._links, batch, lans, origin_ns)
            if not batch.count:
                time.sleep(max(0, self.bench.now_s - (time.monotonic_ns() - origin_ns) / NS))
            self._follow(duration_s or math.inf)
            self._listen(origin_ns)
