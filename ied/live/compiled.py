"""The loop on raw sockets: receive, protect and send, with no Python between frames."""

from ied.live.rehearsal import Rehearsal, rehearse
from ied.relay.bay import Bay, Shared, process, publish_all
from ied.relay.publish import publisher
from ied.relay.publish.publisher import Outbox
from ied.relay.subscribe import aligner
from ied.station.memory import DELAY_BUCKETS_S, Health
from processbus.ethernet import NS, PRP
from processbus.links import syscalls
from processbus.links.syscalls import Sockets
from processbus.support.kernel import Array, Struct, kernel

ROUND_NS, _TEND_NS, _SPIN_NS = 20_000_000, 1_000_000, 700_000
_LONGEST_DELAY_NS = 40_000_000  # of a round's end, while a trip may be near: Python's chores would hold that up


class Round(Struct):
    """Where the compiled loop stands in its batch."""

    at: int
    count: int
    read_until_ns: int  # no frame that came earlier is still unread
    next_tending_ns: int
    next_repeat_ns: int
    prp_sequence: int
    rehearsal: Rehearsal


@kernel
def tend(state: Round, shared: Shared, bays: Array, outbox: Outbox, read_until_ns: int) -> bool:
    """What must happen even when no sample comes. Returns whether some bay now has samples due."""
    due, state.next_tending_ns, state.next_repeat_ns = False, shared.now_ns + _TEND_NS, shared.now_ns + ROUND_NS
    for bay in bays:
        due |= aligner.notice_silence(bay.aligner, read_until_ns)
        publish_all(bay, bay.publishers[0].simulated, shared.now_ns, outbox)
        for number in range(bay.publisher_count):
            state.next_repeat_ns = min(state.next_repeat_ns, bay.publishers[number].next_ns)
    return due


@kernel
def note_delay(health: Health, delay_ns: int) -> None:
    bucket = 0
    while bucket < len(DELAY_BUCKETS_S) and delay_ns > DELAY_BUCKETS_S[bucket] * NS:
        bucket += 1
    health.delays[bucket] += 1
    health.delay_total_ns += delay_ns


@kernel
def end_on_lan(state: Round, outbox: Outbox, number: int, lan: int, lans: int) -> int:
    """Where that frame of the outbox ends. On two LANs it gets a PRP trailer, so ask for LAN 0 first."""
    frame = outbox.frames[number]
    if lans < 2:
        return frame.end
    state.prp_sequence = state.prp_sequence + (lan == 0) & 0xFFFF
    end = frame.end + 6
    size = end - frame.start - (18 if outbox.buffer[frame.start + 12] == 0x81 else 14)
    publisher.put(outbox.buffer, end, state.prp_sequence << 32 | 0xA + lan << 28 | size << 16 | PRP, 6)
    return end


@kernel
def _send(state: Round, sockets: Sockets, outbox: Outbox) -> None:
    for number in range(outbox.count):
        for lan in range(sockets.count):
            end = end_on_lan(state, outbox, number, lan, sockets.count)
            syscalls.send(sockets, lan, outbox.buffer, outbox.frames[number].start, end)
    outbox.count = 0


@kernel
def _receive(state: Round, sockets: Sockets, shared: Shared, bay: Bay, buffer: Array, frames: Array) -> int:
    """Waking up takes longer than deciding, so while a trip may be near the loop does not sleep."""
    if shared.now_ns < shared.alert_until_ns:
        count = syscalls.receive(sockets, buffer, frames, 0)
        if not count and not aligner.awaits_rest(bay.aligner):
            rehearse(state.rehearsal, bay, shared.now_ns)
            syscalls.send_nothing(sockets, buffer)
        while not count and syscalls.monotonic_ns(sockets) - shared.now_ns < _SPIN_NS:
            count = syscalls.receive_first(sockets, buffer, frames)
        if count:
            return count
        shared.alert_until_ns = 0  # the sender may need this very CPU
    until_repeat_ms = max(1, (state.next_repeat_ns - shared.now_ns) // 1_000_000 + 1)
    return syscalls.receive(sockets, buffer, frames, syscalls.EXPECTED if state.count else until_repeat_ms)


@kernel
def _next_batch(state: Round, sockets: Sockets, shared: Shared, bay: Bay, buffer: Array, frames: Array) -> None:
    waiting_ns = shared.now_ns
    state.at, state.count = 0, _receive(state, sockets, shared, bay, buffer, frames)
    if state.count:
        shared.now_ns = max(sockets.last_heard_ns[0], sockets.last_heard_ns[1])
        state.read_until_ns = frames[state.count - 1].time_ns
    else:
        shared.now_ns, state.read_until_ns = syscalls.monotonic_ns(sockets), waiting_ns


@kernel
def serve(
    state: Round, sockets: Sockets, health: Health, shared: Shared, bays: Array, rings: Array, routes: Array,
    outbox: Outbox, buffer: Array, frames: Array,
) -> bool:  # fmt: skip
    """Receive, protect and send for one round. True if it stopped at a GOOSE frame that Python must read."""
    shared.now_ns = syscalls.monotonic_ns(sockets)
    ends_ns = shared.now_ns + ROUND_NS
    while shared.now_ns < min(max(ends_ns, shared.alert_until_ns), ends_ns + _LONGEST_DELAY_NS):
        if state.at == state.count:
            _next_batch(state, sockets, shared, bays[0], buffer, frames)
        while state.at < state.count:
            stopped = process(shared, bays, rings, routes, outbox, buffer, frames[: state.count], state.at)
            _send(state, sockets, outbox)
            if stopped == state.at:
                return True
            state.at = stopped
        if state.count:
            note_delay(health, syscalls.monotonic_ns(sockets) - frames[0].time_ns)
        if shared.now_ns >= state.next_tending_ns + _TEND_NS * aligner.awaits_rest(bays[0].aligner):
            if tend(state, shared, bays, outbox, state.read_until_ns):
                process(shared, bays, rings, routes, outbox, buffer, frames[:0], 0)
            _send(state, sockets, outbox)
    return False
