"""The whole trip path, frame to GOOSE, for one or more bays. Live operation and replay both run `process`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ied.relay import engine
from ied.relay.engine import Engine, complete
from ied.relay.phases import has
from ied.relay.publish import publisher, trip_logic
from ied.relay.publish.publisher import OUTBOX_FRAMES, Outbox, Publisher
from ied.relay.publish.trip_logic import GENERAL_TRIP, TRIP_BITS, TripLogic
from ied.relay.sample import Commands, Sample, is_uneventful
from ied.relay.subscribe import aligner, routing
from ied.relay.subscribe.aligner import Aligner
from ied.relay.subscribe.routing import Bus
from ied.relay.subscribe.stream import watch_transit
from ied.settings import Settings
from ied.settings.limits import MAX_OUTPUTS
from processbus import sv
from processbus.ethernet import GOOSE, NS, find_payload
from processbus.support.kernel import (
    Array,
    Struct,
    acquire_fence,
    array,
    copy,
    inlined,
    kernel,
    prefetch,
    release_fence,
)

# Samples kept for the reader, as powers of two. A replay must also hold the longest gap.
REPLAY_RING, _SHORTEST_RING, _LONGEST_RING, _ALL_RINGS = 1 << 15, 1 << 14, 1 << 16, 1 << 18
_KEPT_TRIPS = 64
_REPLAY_BLOCK = 4096
_CACHE_LINE, _AHEAD = 128, 8
_SAMPLE_BYTES, _SUBSCRIBED_BYTES = Sample.dtype.itemsize, 192
_ALERT_NS = 40_000_000


class Bay(Struct):
    written: int  # samples completed
    commands: Commands
    apart: Array = array(np.uint8, _CACHE_LINE)  # in a replay, another thread writes what follows
    is_silent: bool  # the input has ended
    pickups: int
    trip_has_risen: bool  # at the last sample
    trips_kept: int
    logic: TripLogic
    publisher_count: int
    publishers: Sequence[Publisher] = array(Publisher, 1 + MAX_OUTPUTS)  # the main one first
    engine: Engine
    aligner: Aligner
    kept_trips: Sequence[Sample] = array(Sample, _KEPT_TRIPS)  # for a reader that was away longer than the ring lasts
    kept_numbers: Array = array(int, _KEPT_TRIPS)


class Shared(Struct):
    """What all bays of a process share."""

    live: bool
    wants_goose: bool
    only_aligns: bool  # a replay completes the samples in another thread
    now_ns: int  # live: the clock. Replay: the time of the first sample.
    alert_until_ns: int  # a function has just picked up, so a trip may be near
    apart: Array = array(np.uint8, _CACHE_LINE)
    bus: Bus


def configure(bay: Bay, settings: Settings, source: int, rate: int, live: bool) -> None:
    """`bay` must be zeroed."""
    engine.configure(bay.engine, settings, rate)
    # Live, the functions run on the same smpCnt values whenever the relay was started.
    aligner.configure(bay.aligner, settings, bay.engine.bay.pass_samples if live else 1)
    trip_logic.configure(bay.logic, settings, rate)
    bay.publisher_count = len(settings.control_blocks)
    for block, given in zip(bay.publishers, settings.control_blocks, strict=False):
        publisher.configure(block, settings, given, source)


@inlined
def publish_all(bay: Bay, simulated: bool, now_ns: int, outbox: Outbox) -> None:
    for number in range(bay.publisher_count):
        publisher.publish(bay.publishers[number], bay.logic.states, bay.logic.invalid, simulated, now_ns, outbox)


@kernel
def announce(bay: Bay, shared: Shared, sample: Sample, outbox: Outbox) -> None:
    before = bay.logic.states
    trip_logic.update(bay.logic, sample)
    if has(bay.logic.states & ~before, GENERAL_TRIP):
        shared.alert_until_ns = 0
    elif sample.decision.pickups & ~bay.pickups and not has(before, GENERAL_TRIP):
        shared.alert_until_ns = shared.now_ns + _ALERT_NS
    bay.pickups, bay.trip_has_risen = sample.decision.pickups, bay.logic.states & ~before & TRIP_BITS != 0
    now_ns = shared.now_ns if shared.live else shared.now_ns + int(sample.index * (NS / bay.engine.bay.rate))
    if not bay.is_silent:
        publish_all(bay, sample.simulated, now_ns, outbox)


@inlined
def _fetch(sample: Sample) -> None:
    """The ring is far larger than the cache, so the next samples' places are asked for in good time."""
    for offset in range(0, _SAMPLE_BYTES, 64):
        prefetch(sample, offset)


@kernel
def complete_all(bays: Array, shared: Shared, samples: Array, outbox: Outbox) -> bool:
    """For the first bay, which Python passes far faster in its array. Returns whether all were uneventful."""
    bay, uneventful = bays[0], True
    for at, sample in enumerate(samples):
        _fetch(samples[min(at + _AHEAD, len(samples) - 1)])
        complete(bay.engine, sample)
        announce(bay, shared, sample, outbox)
        uneventful &= is_uneventful(sample)
    return uneventful


@inlined
def _drain(bay: Bay, ring: Array, shared: Shared, outbox: Outbox) -> int:
    """Pass every sample that is due through the relay. Returns how many."""
    first, mask = bay.written, len(ring) - 1
    while aligner.is_due(bay.aligner):
        at = bay.written & mask
        if shared.only_aligns:
            for offset in range(0, _SUBSCRIBED_BYTES, 64):
                prefetch(ring[at + _AHEAD & mask], offset)
        aligner.release(bay.aligner, ring[at])
        copy(ring[at].commands, bay.commands)
        if not shared.only_aligns:
            if bay.trip_has_risen and shared.live:  # a sample late, so that the trip leaves first
                copy(bay.kept_trips[bay.trips_kept % _KEPT_TRIPS], ring[at - 1 & mask])
                bay.kept_numbers[bay.trips_kept % _KEPT_TRIPS] = bay.written - 1
                bay.trips_kept += 1
            complete(bay.engine, ring[at])
            announce(bay, shared, ring[at], outbox)
            if not outbox.count:
                _fetch(ring[at + 1 & mask])
        release_fence()
        bay.written += 1
        release_fence()  # before the next sample overwrites the oldest
    return bay.written - first


@kernel
def process(
    shared: Shared, bays: Array, rings: Array, routes: Array, outbox: Outbox, buffer: Array, frames: Array, first: int
) -> int:
    """Handle frames from `first` on, and return where it stopped.

    It stops early at a GOOSE frame that Python must read, live as soon as there is something to send, and in
    replay before the rings overflow. With no frames it only passes on the samples that are due.
    """
    bus, message, samples = shared.bus, shared.bus.message, 0
    for index in range(first, max(len(frames), 1)):
        count = 0
        if len(frames):
            frame = frames[index]
            count = sv.decode(buffer, frame.start, frame.end, message)
            if count == sv.NOT_SV and shared.wants_goose and find_payload(buffer, frame.start, frame.end)[0] == GOOSE:
                return index
            bus.frames += 1
            bus.malformed += count == sv.MALFORMED
            bus.old_9_1 += count == sv.OLD_9_1
        for number in range(count if len(frames) else 1):
            asdu, wanted = message.asdus[number], False
            for route in routes:
                if not count or route.id_hash == asdu.id_hash and routing.matches(route, buffer, message, asdu):
                    bay, wanted = bays[route.bay], True
                    if count:
                        if not shared.live and not bay.aligner.anchored:
                            shared.now_ns = frames[index].time_ns
                        stream = bay.aligner.streams[route.stream]
                        stream.frame_samples = count
                        if shared.live and number == count - 1:
                            watch_transit(stream, asdu.smp_cnt, frames[index].time_ns)
                        aligner.accept(bay.aligner, route.stream, buffer, message, asdu, frames[index].time_ns)
                    samples += _drain(bay, rings[route.bay], shared, outbox)
            if count and not wanted:
                routing.note_stranger(bus, buffer, asdu)
        if outbox.count > (0 if shared.live else OUTBOX_FRAMES // 2) or samples > _REPLAY_BLOCK:
            return index + 1
    return len(frames)


def live_ring(bays: int) -> int:
    """Long enough for a station to start again on a busy host, as far as memory allows."""
    return max(_SHORTEST_RING, min(_LONGEST_RING, _ALL_RINGS >> (bays - 1).bit_length()))


def memory_size(count: int, ring: int) -> int:
    return Shared.dtype.itemsize + count * (Bay.dtype.itemsize + ring * Sample.dtype.itemsize)


def lay_out(memory: Any, count: int, ring: int) -> tuple[Shared, Array, Array]:
    """The shared state, the bays, and each one's ring of samples."""
    view, bays_at = memoryview(memory), Shared.dtype.itemsize
    rings_at = bays_at + count * Bay.dtype.itemsize
    rings = Sample.over(view[rings_at : memory_size(count, ring)]).reshape(count, ring)
    return Shared.over(view[:bays_at])[0], Bay.over(view[bays_at:rings_at]), rings


def read_ring(ring: Array, first: int, last: int) -> Array:
    """A copy of the samples numbered from `first` up to `last`."""
    at = first % len(ring)
    return join_samples([ring[at : at + last - first], ring[: max(0, at + last - first - len(ring))]])


@kernel
def samples_written(bay: Bay) -> int:
    acquire_fence()
    written = bay.written
    acquire_fence()
    return written


@kernel
def order_memory() -> None:
    """For Python, between writing something and its count, or reading the count and then the thing."""
    release_fence()
    acquire_fence()


def read_live_ring(bay: Bay, ring: Array, first: int) -> tuple[int, Array]:
    """From another process: the samples from `first` on that were not overwritten, and the number of their first."""
    last = samples_written(bay)
    first = max(first, last - len(ring) + 1)
    samples = read_ring(ring, first, last)
    spoilt = min(max(0, samples_written(bay) - len(ring) + 1 - first), len(samples))
    return first + spoilt, samples[spoilt:]


def read_kept_trips(bay: Bay, first: int, last: int) -> Array:
    """Of the samples numbered from `first` up to `last`, those at which a trip signal rose."""
    numbers, kept = bay.kept_numbers[: bay.trips_kept].tolist(), Sample.over(np.asarray(bay.kept_trips).tobytes())
    return kept[[numbers.index(number) for number in sorted(numbers) if first <= number < last]]


def join_samples(blocks: Sequence[Array]) -> Array:
    """As bytes, because NumPy copies structures field by field."""
    return Sample.over(np.concatenate([block.view(np.uint8) for block in blocks]))
