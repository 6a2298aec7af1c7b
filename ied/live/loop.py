"""Rounds of protection, compiled on raw sockets and in Python on other links, and the housekeeping between them."""

import contextlib
import threading
import time
from collections.abc import Sequence

from ied.live.compiled import ROUND_NS, Round, end_on_lan, note_delay, serve, tend
from ied.live.keeper import Keeper
from ied.live.watchdog import Watchdog
from ied.relay.bay import Bay, Shared, order_memory, samples_written
from ied.relay.publish import trip_logic
from ied.relay.publish.publisher import Outbox
from ied.relay.relay import Relay
from ied.relay.sample import Sample
from ied.relay.subscribe.routing import Identity
from ied.station.memory import Health
from processbus import goose
from processbus.ethernet import NS, Batch, MalformedFrame
from processbus.goose import CLOCK_NOT_SYNCHRONISED
from processbus.links import Link, syscalls
from processbus.links.raw import RawLink
from processbus.links.syscalls import Sockets
from processbus.support.kernel import Array, compile_for

_STALE_NS = 3 * NS


class Loop:
    def __init__(self, relay: Relay, links: Sequence[Link], health: Health) -> None:
        self._relay, self._links, self._health = relay, links, health
        self._state, self._batch, self._nothing, self._sockets = Round.new(), Batch(), Batch(1), Sockets.new()
        raw = [link for link in links if isinstance(link, RawLink)]
        if len(raw) == len(links):
            self._sockets.count, self._sockets.descriptors[: len(raw)] = (
                len(raw),
                [link.sockets.descriptors[0] for link in raw],
            )
        self._down = [False] * len(links)
        self._qualities = [CLOCK_NOT_SYNCHRONISED] * len(relay.bays)
        self._logics = [bay.logic for bay in relay.bays]
        self._alarms, self._wall_ahead_ns = [False] * len(relay.bays), 0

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

    def compile(self) -> None:
        """Before anything is sent."""
        if self._sockets.count:
            compile_for(syscalls.receive, self._sockets, self._batch.buffer, self._batch.frames, 0)
            compile_for(serve, *self._arguments())
        else:
            self._relay.advance(self._nothing, 0)
        compile_loop(raw=False, with_tending=not self._sockets.count)

    def _send(self) -> None:
        outbox = self._relay.outbox
        for number in range(outbox.count):
            for lan, link in enumerate(self._links):
                end = end_on_lan(self._state, outbox, number, lan, len(self._links))
                link.send(outbox.buffer[outbox.frames[number].start : end].tobytes())
        outbox.count = 0

    def _portable_round(self) -> None:
        relay, batch, ends_ns = self._relay, self._batch, time.monotonic_ns() + ROUND_NS
        while (read_until_ns := time.monotonic_ns()) < ends_ns:
            for lan, link in enumerate(self._links):
                link.receive(batch, 0.002 / len(self._links))
                relay.shared.now_ns, at = time.monotonic_ns(), 0
                while at < batch.count:
                    at = relay.advance(batch, at)
                    self._send()
                if batch.count:
                    self._health.lans_heard_ns[lan] = read_until_ns = int(batch.frames["time_ns"][batch.count - 1])
                    note_delay(self._health, time.monotonic_ns() - read_until_ns)
            if tend(self._state, relay.shared, relay.bays, relay.outbox, read_until_ns):
                relay.advance(self._nothing, 0)
            self._send()

    def _keep_house(self) -> None:
        health, relay, now_ns = self._health, self._relay, time.monotonic_ns()
        health.heartbeat_ns, health.kernel_drops = now_ns, sum(link.drops() for link in self._links)
        health.send_errors = sum(link.send_errors for link in self._links) + int(self._sockets.send_errors.sum())
        if self._sockets.count:
            health.lans_heard_ns[:] = self._sockets.last_heard_ns
        if abs((wall_ahead_ns := time.time_ns() - now_ns) - self._wall_ahead_ns) > 200_000:
            relay.bays["publishers"]["wall_ahead_ns"] = self._wall_ahead_ns = wall_ahead_ns
        if (down := [not link.is_up() for link in self._links]) != self._down:
            health.lans_down[: len(down)], relay.shared.bus.cut_off, self._down = down, all(down), down
        relay.apply_inputs(now_ns)
        for number, inputs in relay.inputs.items():
            health.input_doubts[number, : len(inputs.doubts)] = inputs.doubts
            for place, message in enumerate(inputs.latest):
                if message:
                    health.input_counts[number, place] = message.st_num & 0xFFFFFFFF, message.conf_rev & 0xFFFFFFFF
                    health.simulated_inputs[number, place] = message.simulation
        in_trouble = bool(health.station_down or health.station_in_trouble)
        clock_is_watched = now_ns - health.station_heartbeat_ns < _STALE_NS and not health.station_down
        for number, known in enumerate(health.time_qualities[: len(self._logics)].tolist()):
            quality = known if known and clock_is_watched else CLOCK_NOT_SYNCHRONISED
            if quality != self._qualities[number]:
                relay.bays[number].publishers["time_quality"] = self._qualities[number] = quality
            alarm = in_trouble or number in relay.inputs and any(relay.inputs[number].doubts)
            if alarm != self._alarms[number]:
                self._logics[number].other_alarm = self._alarms[number] = alarm

    def run(self, stop: threading.Event, keeper: Keeper, watchdog: Watchdog) -> None:
        arguments, compiled = self._arguments(), bool(self._sockets.count)
        while not stop.is_set():
            self._keep_house()
            keeper.tend()
            watchdog.feed(self._health.heartbeat_ns)
            if not compiled:
                self._portable_round()
            elif serve(*arguments):
                time_ns, frame = self._batch[self._state.at]
                self._relay.hear_goose(frame, time_ns)
                self._state.at += 1


def compile_loop(raw: bool, with_tending: bool = True) -> None:
    """What a running relay and its station call, besides the trip path; or else the whole loop on raw sockets."""
    state, health, shared, outbox, bays = Round.new(), Health.new(), Shared.new(), Outbox.new(), Bay.zeros(1)
    if raw:
        sockets, batch, rings = Sockets.new(), Batch(1), Sample.zeros(1)[None]
        compile_for(syscalls.send_paced, sockets, batch.buffer, batch.frames, 0, 0, 0)
        compile_for(syscalls.receive, sockets, batch.buffer, batch.frames, 0)
        compile_for(
            serve, state, sockets, health, shared, bays, rings, Identity.zeros(1), outbox, batch.buffer, batch.frames
        )
        return
    order_memory()
    with contextlib.suppress(MalformedFrame):
        goose.decode(bytes(60))
    if with_tending:
        compile_for(samples_written, bays[0])
        compile_for(trip_logic.doubtful_signals, bays[0].logic, 0, 0, 0)
        compile_for(tend, state, shared, bays, outbox, 0)
        compile_for(note_delay, health, 0)
        compile_for(end_on_lan, state, outbox, 0, 0, 0)
