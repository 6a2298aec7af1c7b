"""The GOOSE control block: numbers the states, schedules the repeats, and builds each frame without Python."""

from collections.abc import Sequence

import numpy as np

from ied.relay.publish.trip_logic import BREAKER_BITS, GENERAL_TRIP, TRIP_BITS, bit_of, proved_by
from ied.settings import Settings
from ied.settings.connections import ControlBlock, FurtherOutput
from ied.settings.limits import MAX_OUTPUT_SIGNALS
from processbus import ber
from processbus.ethernet import GOOSE, NS, SIMULATION_BIT, Frame, Header, parse_mac
from processbus.goose import CLOCK_NOT_SYNCHRONISED, COUNTER_LIMIT, QUALITY_INVALID, QUALITY_TEST
from processbus.support.kernel import Array, Struct, array, kernel
from processbus.support.trip_signals import CONTROL_BLOCK, DATA_SET, LOGICAL_DEVICE, SIGNALS, control_block_of

OUTBOX_FRAMES, _FRAME_BYTES, _TRAILER_BYTES = 4096, 640, 6
_STARTS_PULSE = 1 << GENERAL_TRIP | BREAKER_BITS


class Outbox(Struct):
    count: int
    frames: Sequence[Frame] = array(Frame, OUTBOX_FRAMES)
    buffer: Array = array(np.uint8, OUTBOX_FRAMES * _FRAME_BYTES)


class Piece(Struct):
    """Bytes that never change."""

    length: int
    octets: Array = array(np.uint8, 136)


class Publisher(Struct):
    test: bool
    conf_rev: int
    first_gap_ns: int
    heartbeat_ns: int
    pulse_ns: int
    wall_ahead_ns: int  # of the clock that schedules, for the time stamp
    time_quality: int
    changed_quality: int
    signal_count: int
    carried: int  # the outputs that are in its data set
    bits: Array = array(np.uint8, max(MAX_OUTPUT_SIGNALS, len(SIGNALS)))  # each entry's place among the outputs
    st_num: int
    sq_num: int
    states: int
    invalid: int
    simulated: bool
    marked_test: bool
    changed_ns: int
    tripped_ns: int
    next_ns: int
    gap_ns: int
    header: Piece
    reference: Piece
    names: Piece


def configure(publisher: Publisher, settings: Settings, given: ControlBlock, source: int) -> None:
    name, block, signals = DATA_SET, CONTROL_BLOCK, list(SIGNALS[: settings.signal_count])
    if isinstance(given, FurtherOutput):
        name, block, signals = given.name, f"gcb{given.name}", given.signals
    bits = [bit_of(settings, signal) for signal in signals]
    publisher.signal_count, publisher.bits[: len(bits)] = len(bits), bits
    publisher.carried, publisher.time_quality = sum(1 << bit for bit in set(bits)), CLOCK_NOT_SYNCHRONISED
    publisher.test, publisher.conf_rev = settings.mode != "on", given.conf_rev
    publisher.first_gap_ns, publisher.heartbeat_ns = round(given.first_repeat_s * NS), round(given.heartbeat_s * NS)
    publisher.pulse_ns = round(settings.goose.trip_pulse_s * NS)
    header = Header(parse_mac(given.destination), source, given.app_id, given.vlan_id, given.vlan_priority)
    data_set = f"{settings.name}{LOGICAL_DEVICE}/LLN0${name}"
    for piece, octets in (
        (publisher.header, header.wrap(GOOSE, b"")),
        (publisher.reference, ber.element(0x80, control_block_of(settings.name, block).encode())),
        (
            publisher.names,
            ber.element(0x82, data_set.encode()) + ber.element(0x83, f"{settings.name}_{name.upper()}".encode()),
        ),
    ):
        piece.length, piece.octets[: len(octets)] = len(octets), list(octets)


# A frame is built from its end, so that every length is known when it is needed. Each returns the new start.


@kernel
def put(buffer: Array, at: int, value: int, width: int) -> int:
    for index in range(width):
        buffer[at - 1 - index] = value >> 8 * index & 0xFF
    return at - width


@kernel
def _put_piece(buffer: Array, at: int, piece: Piece) -> int:
    place = buffer[at - piece.length : at]
    for index in range(len(place)):
        place[index] = piece.octets[index]
    return at - piece.length


@kernel
def _put_header(buffer: Array, at: int, end: int, tag: int) -> int:
    length = end - at
    if length < 0x80:
        return put(buffer, at, tag << 8 | length, 2)
    width = 1 + (length > 0xFF)
    return put(buffer, put(buffer, at, length, width), tag << 8 | 0x80 | width, 2)


@kernel
def _put_integer(buffer: Array, end: int, tag: int, value: int) -> int:
    width = 1
    while value >> 8 * width - 1:
        width += 1
    return _put_header(buffer, put(buffer, end, value, width), end, tag)


@kernel
def _post(publisher: Publisher, outbox: Outbox, now_ns: int) -> None:
    publisher.next_ns = now_ns + publisher.gap_ns
    if outbox.count == OUTBOX_FRAMES:
        return
    buffer, end = outbox.buffer, (outbox.count + 1) * _FRAME_BYTES - _TRAILER_BYTES
    at, test = end, QUALITY_TEST * (publisher.test or publisher.simulated)
    for entry in range(publisher.signal_count - 1, -1, -1):
        signal = int(publisher.bits[entry])
        at = put(buffer, at, 0x8403030000 | QUALITY_INVALID * (publisher.invalid >> signal & 1) | test, 5)
        at = put(buffer, at, 0x830100 | publisher.states >> signal & 1, 3)
    at = _put_integer(buffer, _put_header(buffer, at, end, 0xAB), 0x8A, 2 * publisher.signal_count)
    at = _put_integer(buffer, put(buffer, at, 0x890100, 3), 0x88, publisher.conf_rev)
    at = _put_integer(buffer, put(buffer, at, 0x870100 | publisher.simulated, 3), 0x86, publisher.sq_num)
    at = _put_integer(buffer, at, 0x85, publisher.st_num)
    at = put(buffer, at, (publisher.changed_ns % NS << 24) // NS << 8 | publisher.changed_quality, 4)
    at = _put_piece(buffer, put(buffer, put(buffer, at, publisher.changed_ns // NS, 4), 0x8408, 2), publisher.names)
    at = _put_integer(buffer, at, 0x81, 3 * publisher.gap_ns // 1_000_000)
    apdu = _put_header(buffer, _put_piece(buffer, at, publisher.reference), end, 0x61)
    start = _put_piece(buffer, apdu, publisher.header)
    put(buffer, apdu - 2, 8 + end - apdu << 16 | SIMULATION_BIT * publisher.simulated, 4)
    frame = outbox.frames[outbox.count]
    frame.start, frame.end, frame.time_ns = start, end, now_ns
    outbox.count += 1


@kernel
def publish(publisher: Publisher, states: int, invalid: int, simulated: bool, now_ns: int, outbox: Outbox) -> None:
    """Send a new state at once, or else a repeat that is due."""
    states, invalid = states & publisher.carried, invalid & publisher.carried
    # Catching up after a stall passes samples faster than time; the pulse must still last on the wire.
    if now_ns - publisher.tripped_ns < publisher.pulse_ns:
        states |= publisher.states & TRIP_BITS
        held = proved_by(publisher.states & TRIP_BITS)
        invalid = invalid & ~held | publisher.invalid & held
    has_changed = states != publisher.states or invalid != publisher.invalid or simulated != publisher.simulated
    if has_changed or not publisher.st_num or publisher.test != publisher.marked_test:
        if states & ~publisher.states & _STARTS_PULSE:
            publisher.tripped_ns = now_ns
        publisher.states, publisher.invalid, publisher.simulated = states, invalid, simulated
        publisher.changed_quality, publisher.marked_test = publisher.time_quality, publisher.test
        publisher.st_num, publisher.sq_num = publisher.st_num % COUNTER_LIMIT + 1, 0
        publisher.changed_ns, publisher.gap_ns = now_ns + publisher.wall_ahead_ns, publisher.first_gap_ns
        _post(publisher, outbox, now_ns)
    elif now_ns >= publisher.next_ns:
        publisher.sq_num = publisher.sq_num % COUNTER_LIMIT + 1
        publisher.gap_ns = min(2 * publisher.gap_ns, publisher.heartbeat_ns)
        _post(publisher, outbox, now_ns)
