"""Plays steps as Sampled Values, and notes each change of the relay's signals."""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from processbus.errors import InputError
from processbus.ethernet import NS, Batch
from processbus.support.kernel import Array
from processbus.support.sides import SIDES
from sv_publisher.merging_unit.frames import MergingUnit, Wire
from sv_publisher.merging_unit.sampling import channel_matrix
from sv_publisher.scenario import Impairment
from sv_publisher.testset.relay import Relay
from sv_publisher.testset.signals import Edge, Signals
from sv_publisher.testset.waves import Generator, Step, Waves, to_primary

PROMPT_S = 0.01
_FIRST_GOOSE_S = 10.0


class Port(Protocol):
    """The way to a relay. Time 0 is the top of a second."""

    address: int
    block_s: float  # the most to send at once; less while a signal is awaited
    shots: int  # of which a time is the median

    def exchange(self, batch: Batch, lans: Array, until_s: float) -> list[tuple[float, bytes]]:
        """Deliver the frames due before `until_s`, and return the GOOSE heard, each with its time."""

    def restart(self, switch_off: Sequence[str]) -> bool:
        """Start the relay afresh, less these functions. False if that is not in the port's power."""


class Stopped(Exception):
    """By the user."""


@dataclass
class Trace:
    starts_s: list[float] = field(default_factory=list)  # of each step, and the last one's end
    edges: list[Edge] = field(default_factory=list)

    def first(self, signal: str, value: bool = True, since_s: float = -math.inf) -> float | None:
        times_s = (edge.time_s for edge in self.edges if (edge.signal, edge.value) == (signal, value))
        return next((time_s for time_s in times_s if time_s >= since_s), None)

    def between(self, start_s: float, end_s: float) -> "Trace":
        return Trace([start_s, end_s], [edge for edge in self.edges if start_s <= edge.time_s <= end_s])

    @property
    def risen(self) -> list[str]:
        """The signals, in the order in which they first rose."""
        return list(dict.fromkeys(edge.signal for edge in self.edges if edge.value))


class Rig:
    def __init__(self, relay: Relay, port: Port, stop: threading.Event) -> None:
        self.relay, self.port, self._stop = relay, port, stop
        self.signals = Signals(relay.goose)
        self.needs_relay = False  # once true, its silence is an error
        self._units = [MergingUnit(stream, port.address, sharing=relay.streams) for stream in relay.streams]
        matrices = [to_primary(relay) @ channel_matrix(one.channels, SIDES) for one in relay.streams]
        used = np.flatnonzero(np.hstack(matrices).any(axis=1))
        self._matrices = [matrix[used] for matrix in matrices]
        self._generator, self._wire, self._now_ns = Generator(Waves(relay.nominal_hz, {}), used), Wire(), 0

    @property
    def now_s(self) -> float:
        return self._now_ns / NS

    def _injected(self, stream: int, numbers: Array) -> Array:
        values = self._generator.values(numbers / self.relay.streams[stream].sample_rate)
        return np.einsum("ij,jk->ik", values, self._matrices[stream])  # `@` would start threads, which costs more

    def _advance(self, until_ns: int, channels: Callable[[int, Array], Array]) -> list[Edge]:
        """`channels` gives a stream's samples by their numbers."""
        if self._stop.is_set():
            raise Stopped
        fresh = []
        for index, unit in enumerate(self._units):
            first, last = (-(-time_ns * unit.stream.sample_rate // NS) for time_ns in (self._now_ns, until_ns))
            fresh += unit.frames(channels(index, np.arange(first, last)))
        self._now_ns = until_ns
        heard = self.port.exchange(*self._wire.due(fresh, until_ns), self.now_s)
        edges = [edge for time_s, frame in heard for edge in self.signals.hear(time_s, frame)]
        if self.needs_relay and (problem := self.signals.silence(self.now_s)):
            raise InputError(problem)
        return edges

    def _block_s(self, step: Step, elapsed_s: float) -> float:
        if step.prompt:
            return min(self.port.block_s, PROMPT_S)
        return min(self.port.block_s, 10 * PROMPT_S + elapsed_s / 2) if step.until else self.port.block_s

    def carry_on(self, duration_s: float) -> list[Edge]:
        """With the last step."""
        return self._advance(self._now_ns + round(duration_s * NS), self._injected)

    def play(self, steps: Sequence[Step], trace: Trace | None = None) -> Trace:
        """Goes on with `trace`, if one is given."""
        trace = trace or Trace([self.now_s])
        for step in steps:
            start_s, end_ns = self.now_s, self._now_ns + round(step.duration_s * NS)
            self._generator.begin(step, start_s)
            while self._now_ns < end_ns and self.signals.values.get(step.until or "") != step.becomes:
                edges = self.carry_on(min(self._block_s(step, self.now_s - start_s), (end_ns - self._now_ns) / NS))
                trace.edges += edges
                if any((edge.signal, edge.value) == (step.until, step.becomes) for edge in edges):
                    break
            trace.starts_s.append(self.now_s)
        return trace

    def play_recording(self, channels: Sequence[Array], impairments: Sequence[Impairment] = ()) -> Trace:
        """Each stream's samples. NaN goes out as invalid."""
        trace, rates = Trace([self.now_s]), [stream.sample_rate for stream in self.relay.streams]
        firsts = [-(-self._now_ns * rate // NS) for rate in rates]
        end_ns = self._now_ns + min(len(values) * NS // rate for values, rate in zip(channels, rates, strict=True))

        def recorded(stream: int, numbers: Array) -> Array:
            return channels[stream][np.minimum(numbers - firsts[stream], len(channels[stream]) - 1)]

        for unit in self._units:
            own = (one for one in impairments if one.stream in (None, unit.stream.sv_id))
            unit.impairments = [one.model_copy(update={"at_s": one.at_s + self.now_s}) for one in own]
        while self._now_ns < end_ns:
            trace.edges += self._advance(min(end_ns, self._now_ns + round(self.port.block_s * NS)), recorded)
        for unit in self._units:
            unit.impairments = []
        trace.starts_s.append(self.now_s)
        return trace

    def restart(self, switch_off: Sequence[str], waves: Waves) -> None:
        """Start the relay afresh if the port can, and inject these until it is heard."""
        if self.port.restart(switch_off):
            self.signals.forget()
            self.needs_relay = False
        ends_s = self.now_s + _FIRST_GOOSE_S
        while not self.needs_relay:
            self.play([Step(waves, 10 * PROMPT_S)])
            self.needs_relay = not self.signals.silence(self.now_s) or self.now_s > ends_s
