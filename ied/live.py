"""The protecting process. On raw sockets, Python runs only between rounds of compiled code, and never per frame."""

import contextlib
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import BinaryIO

from ied.bay import Relay, Shared, process
from ied.publish import publisher, trip_logic
from ied.publish.publisher import Outbox
from ied.settings import Settings
from ied.station import memory
from ied.station.memory import DELAY_BUCKETS_S, Health, Memory, Options
from ied.subscribe import aligner
from processbus import goose, realtime
from processbus.console import note, say, stop_on_signals
from processbus.errors import InputError
from processbus.ethernet import GOOSE, NS, PRP, SV, Batch, MalformedFrame, parse_mac
from processbus.kernel import Array, Struct, compile_for, kernel
from processbus.links import Link, open_link, syscalls
from processbus.links.raw import RawLink
from processbus.links.syscalls import Sockets

_ROUND_NS, _TEND_NS, _SPIN_NS = 20_000_000, 1_000_000, 700_000
_STATION_SILENT_NS = 30 * NS


class Round(Struct):
    """Where the compiled loop stands in its batch."""

    at: int
    count: int
    next_tending_ns: int
    next_repeat_ns: int
    prp_sequence: int


@kernel
def _tend(state: Round, shared: Shared, bays: Array, outbox: Outbox, read_until_ns: int) -> bool:
    """What must happen even when no sample comes. Returns whether some bay now has samples due."""
    due, state.next_tending_ns, state.next_repeat_ns = False, shared.now_ns + _TEND_NS, shared.now_ns + _ROUND_NS
    for bay in bays:
        due |= aligner.notice_silence(bay.aligner, read_until_ns)
        publisher.publish(
            bay.publisher, bay.logic.states, bay.logic.invalid, bay.publisher.simulated, shared.now_ns, outbox
        )
        state.next_repeat_ns = min(state.next_repeat_ns, bay.publisher.next_ns)
    return due


@kernel
def _note_delay(health: Health, delay_ns: int) -> None:
    bucket = 0
    while bucket < len(DELAY_BUCKETS_S) and delay_ns > DELAY_BUCKETS_S[bucket] * NS:
        bucket += 1
    health.delays[bucket] += 1
    health.delay_total_ns += delay_ns


@kernel
def _send(state: Round, sockets: Sockets, outbox: Outbox) -> None:
    for frame in outbox.frames[: outbox.count]:
        state.prp_sequence = state.prp_sequence + 1 & 0xFFFF
        for lan in range(sockets.count):
            end = frame.end
            if sockets.count == 2:
                size = end + 6 - frame.start - (18 if outbox.buffer[frame.start + 12] == 0x81 else 14)
                end += 6
                publisher.put(outbox.buffer, end, state.prp_sequence << 32 | 0xA + lan << 28 | size << 16 | PRP, 6)
            syscalls.send(sockets, lan, outbox.buffer, frame.start, end)
    outbox.count = 0


@kernel
def _receive(state: Round, sockets: Sockets, shared: Shared, buffer: Array, frames: Array) -> int:
    """Waking up takes longer than deciding, so while a trip may be near the loop does not sleep."""
    while shared.now_ns < shared.alert_until_ns:
        count = syscalls.receive(sockets, buffer, frames, 0)
        if count:
            return count
        if syscalls.monotonic_ns(sockets) - shared.now_ns > _SPIN_NS:
            shared.alert_until_ns = 0  # the sender may need this very CPU
    until_repeat_ms = max(1, (state.next_repeat_ns - shared.now_ns) // 1_000_000 + 1)
    return syscalls.receive(sockets, buffer, frames, syscalls.EXPECTED if state.count else until_repeat_ms)


@kernel
def _serve(
    state: Round, sockets: Sockets, health: Health, shared: Shared, bays: Array, rings: Array, routes: Array,
    outbox: Outbox, buffer: Array, frames: Array,
) -> bool:  # fmt: skip
    """Receive, protect and send for one round. True if it stopped at a GOOSE frame that Python must read."""
    shared.now_ns = syscalls.monotonic_ns(sockets)
    ends_ns, due = shared.now_ns + _ROUND_NS, False
    while shared.now_ns < ends_ns or state.at < state.count or due:
        if state.at == state.count and not due:
            waiting_ns = shared.now_ns
            state.at, state.count = 0, _receive(state, sockets, shared, buffer, frames)
            shared.now_ns = (
                max(sockets.last_heard_ns[0], sockets.last_heard_ns[1])
                if state.count
                else syscalls.monotonic_ns(sockets)
            )
            read_until_ns = frames[state.count - 1].time_ns if state.count else waiting_ns
        else:
            read_until_ns = 0
        if state.at < state.count or due:
            first = 0 if due else state.at
            stopped = process(shared, bays, rings, routes, outbox, buffer, frames[: 0 if due else state.count], first)
            _send(state, sockets, outbox)
            if not due:
                if stopped == first:
                    return True
                state.at = stopped
                if stopped == state.count:
                    _note_delay(health, syscalls.monotonic_ns(sockets) - frames[0].time_ns)
        due = False
        if read_until_ns and state.at == state.count and shared.now_ns >= state.next_tending_ns:
            due = _tend(state, shared, bays, outbox, read_until_ns)
            _send(state, sockets, outbox)
    return False


class _Loop:
    def __init__(self, relay: Relay, links: Sequence[Link], health: Health) -> None:
        self._relay, self._links, self._health = relay, links, health
        self._state, self._batch, self._nothing, self._sockets = Round.new(), Batch(), Batch(1), Sockets.new()
        raw = [link for link in links if isinstance(link, RawLink)]
        if len(raw) == len(links):
            self._sockets.count, self._sockets.descriptors[: len(raw)] = (
                len(raw),
                [link.sockets.descriptors[0] for link in raw],
            )
        self._resets = [0] * len(relay.bays)
        self._logics = [bay.logic for bay in relay.bays]
        self._alarms, self._wall_ahead_ns = [False] * len(relay.bays), 0
        self.station_down = False

    def _arguments(self) -> tuple[Round, Sockets, Health, Shared, Array, Array, Array, Outbox, Array, Array]:
        relay, batch = self._relay, self._batch
        return (
            self._state,
            self._sockets,
            self._health,
            relay.shared,
            relay.bays,
            relay.rings,
            relay.routes,
            relay.outbox,
            batch.buffer,
            batch.frames,
        )

    def compile(self, raw: bool | None = None) -> None:
        """Before anything is sent. `raw` chooses the loop; by default, the one that the links need."""
        relay = self._relay
        if self._sockets.count if raw is None else raw:
            compile_for(_serve, *self._arguments())
            compile_for(syscalls.receive, self._sockets, self._batch.buffer, self._batch.frames, 0)
        else:
            relay.advance(self._nothing, 0)
            compile_for(_tend, self._state, relay.shared, relay.bays, relay.outbox, 0)
            compile_for(_note_delay, self._health, 0)
        with contextlib.suppress(MalformedFrame):
            goose.decode(bytes(60))

    def _send(self) -> None:
        for _, frame in self._relay.take_goose():
            for link in self._links:
                link.send(frame)

    def _portable_round(self) -> None:
        relay, batch, ends_ns = self._relay, self._batch, time.monotonic_ns() + _ROUND_NS
        while (read_until_ns := time.monotonic_ns()) < ends_ns:
            for lan, link in enumerate(self._links):
                link.receive(batch, 0.002 / len(self._links))
                relay.shared.now_ns, at = time.monotonic_ns(), 0
                while at < batch.count:
                    at = relay.advance(batch, at)
                    self._send()
                if batch.count:
                    self._health.lans_heard_ns[lan] = read_until_ns = int(batch.frames["time_ns"][batch.count - 1])
                    _note_delay(self._health, time.monotonic_ns() - read_until_ns)
            if _tend(self._state, relay.shared, relay.bays, relay.outbox, read_until_ns):
                relay.advance(self._nothing, 0)
            self._send()

    def _keep_house(self) -> None:
        health, relay, now_ns = self._health, self._relay, time.monotonic_ns()
        health.heartbeat_ns, health.kernel_drops = now_ns, sum(link.drops() for link in self._links)
        health.send_errors = sum(link.send_errors for link in self._links) + int(self._sockets.send_errors.sum())
        if self._sockets.count:
            health.lans_heard_ns[:] = self._sockets.last_heard_ns
        if abs((wall_ahead_ns := time.time_ns() - now_ns) - self._wall_ahead_ns) > 200_000:
            relay.bays["publisher"]["wall_ahead_ns"] = self._wall_ahead_ns = wall_ahead_ns
        relay.apply_inputs(now_ns)
        for number, inputs in relay.inputs.items():
            health.doubtful_inputs[number] = inputs.doubtful
        in_trouble = self.station_down or bool(health.station_in_trouble)
        for number, resets in enumerate(health.resets[: len(self._logics)].tolist()):
            if resets != self._resets[number]:
                trip_logic.reset(self._logics[number])
            alarm = in_trouble or number in relay.inputs and relay.inputs[number].doubtful != 0
            if alarm != self._alarms[number]:
                self._logics[number].other_alarm = alarm
            self._resets[number], self._alarms[number] = resets, alarm

    def run(self, stop: threading.Event) -> None:
        arguments, compiled = self._arguments(), bool(self._sockets.count)
        while not stop.is_set():
            self._keep_house()
            if not compiled:
                self._portable_round()
            elif _serve(*arguments):
                time_ns, frame = self._batch[self._state.at]
                self._relay.hear_goose(frame, time_ns)
                self._state.at += 1


@contextlib.contextmanager
def _station(file: BinaryIO, health: Health, loop: _Loop) -> Iterator[None]:
    """Keep a station process running, from a thread that sleeps while all is well."""

    def supervise() -> None:
        while not health.stopping:
            health.station_heartbeat_ns = started_ns = time.monotonic_ns()
            with (
                contextlib.suppress(OSError),
                subprocess.Popen([sys.executable, "-P", "-m", "ied.station.service"], stdin=file) as child,
            ):
                while (
                    child.poll() is None
                    and not health.stopping
                    and time.monotonic_ns() - health.station_heartbeat_ns < _STATION_SILENT_NS
                ):
                    loop.station_down &= health.station_heartbeat_ns == started_ns
                    wake.wait(0.1)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    child.wait(65 if health.stopping else 0)
                child.kill()
            if not health.stopping:
                loop.station_down, health.station_restarts = True, health.station_restarts + 1
                note("alarm: the station process stopped; protection goes on, and the station is starting again")
                wake.wait(max(0, 3 - (time.monotonic_ns() - started_ns) / NS))

    wake, thread = threading.Event(), threading.Thread(target=supervise)
    thread.start()
    try:
        yield
    finally:
        health.stopping = True
        wake.set()
        thread.join()


def compile_all(settings: Settings) -> None:
    loop = _Loop(Relay([settings], Link.address), [], Health.new())
    loop.compile(raw=False)
    if sys.platform == "linux":
        loop.compile(raw=True)
        compile_for(syscalls.send_paced, Sockets.new(), Batch().buffer, Batch().frames, 0, 0, 0)


def _check(options: Options) -> None:
    names = [bay.name for bay in options.bays]
    if len(names) > memory.MAX_BAYS or len(options.interfaces) > 2:
        raise InputError(
            f"the limits are {memory.MAX_BAYS} bays and two interfaces in one process; start another for the rest"
        )
    for bay in options.bays:
        if names.count(bay.name) > 1:
            raise InputError(f"two bays are named {bay.name}, so their GOOSE would be confused; give each its own name")
        if not bay.streams:
            raise InputError(f"bay {bay.name}: its settings name no [[streams]]; `ied init --interface` writes them")


def run(options: Options, priority: int | None, cpu: int | None, lock_memory: bool) -> None:
    _check(options)
    addresses = [stream.destination for bay in options.bays for stream in bay.used_streams]
    addresses += [entry.destination for bay in options.bays for entry in bay.inputs]
    groups = [parse_mac(address) for address in addresses if address]
    streams = sum(len(bay.used_streams) for bay in options.bays)
    ether_types = [SV, GOOSE] if any(bay.inputs for bay in options.bays) else [SV]
    with contextlib.ExitStack() as stack:
        links = [stack.enter_context(open_link(name, groups, ether_types, streams)) for name in options.interfaces]
        if short := [link for link in links if isinstance(link, RawLink) and link.granted_buffer < link.wanted_buffer]:
            warnings.warn(
                f"the receive buffer is {short[0].granted_buffer >> 10} KiB, so a stall of the host may lose samples; "
                f"on the host, run sysctl net.core.rmem_max={short[0].wanted_buffer}",
                stacklevel=1,
            )
        file = stack.enter_context(memory.create(options))
        shared = Memory(file.fileno())
        shared.health.started_ns = time.time_ns()
        loop = _Loop(Relay(options.bays, links[0].address, shared.bay_memory), links, shared.health)
        loop.compile()
        for link in links:  # what piled up while we compiled is too old to act on
            for _ in range(10_000):
                if link.receive(Batch(), 0) < 32:
                    break
        stop = stop_on_signals()
        stack.enter_context(_station(file, shared.health, loop))
        realtime.prepare_thread(priority, cpu, lock_memory)
        say(f"protecting {', '.join(bay.name for bay in options.bays)} on {' and '.join(options.interfaces)}")
        loop.run(stop)
