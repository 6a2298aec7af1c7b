"""Linux socket calls made from compiled code, so that no Python runs per frame. The layouts are 64-bit Linux's."""

from collections.abc import Sequence

import numpy as np

from processbus.ethernet import MAX_FRAME, NS, VLAN
from processbus.support.kernel import Array, Struct, array, external, kernel

MAX_MESSAGES = 64
SOL_PACKET, PACKET_AUXDATA, SO_TIMESTAMPNS = 263, 8, 35
_REALTIME, _MONOTONIC, _TIMER_ABSTIME = 0, 1, 1
_MSG_DONTWAIT, _MSG_WAITFORONE, _POLLIN, _VLAN_VALID = 0x40, 0x10000, 1, 0x10
EXPECTED = -1  # as a timeout: a frame is about to come, so wait in the cheapest way, for a few milliseconds at most
_CONTROL_WORDS, _TAG_BYTES = 12, 4

_recvmmsg = external("recvmmsg", "int32 int32 uintp int32 int32 int64")
_send = external("send", "int64 int32 int64 int64 int32")
_poll = external("poll", "int32 uintp int64 int32")
_clock_gettime = external("clock_gettime", "int32 int32 uintp")
_clock_nanosleep = external("clock_nanosleep", "int32 int32 int32 uintp int64")


class _MessageHeader(Struct):
    """struct mmsghdr"""

    name: int
    name_length: int
    vector: int
    vector_length: int
    control: int
    control_length: int
    message_flags: int
    length: int


class Sockets(Struct):
    """Up to two sockets (a PRP pair) and the scratch space of their calls."""

    count: int
    descriptors: Array = array(np.int32, 2)
    send_errors: Array = array(int, 2)
    last_heard_ns: Array = array(int, 2)
    polls: Array = array(np.int32, 2, 2)
    clock: Array = array(int, 2)
    headers: Sequence[_MessageHeader] = array(_MessageHeader, MAX_MESSAGES)
    vectors: Array = array(int, MAX_MESSAGES, 2)
    controls: Array = array(int, MAX_MESSAGES, _CONTROL_WORDS)
    prepared_for: int


@kernel
def monotonic_ns(sockets: Sockets) -> int:
    _clock_gettime(_MONOTONIC, sockets.clock.ctypes.data)
    return int(sockets.clock[0] * NS + sockets.clock[1])


@kernel
def wall_ns(sockets: Sockets) -> int:
    _clock_gettime(_REALTIME, sockets.clock.ctypes.data)
    return int(sockets.clock[0] * NS + sockets.clock[1])


@kernel
def _prepare(sockets: Sockets, buffer: Array) -> None:
    for slot in range(MAX_MESSAGES):
        # Leave room in front to put back the VLAN tag that the kernel strips.
        sockets.vectors[slot, 0] = np.int64(buffer.ctypes.data) + slot * MAX_FRAME + _TAG_BYTES
        sockets.vectors[slot, 1] = MAX_FRAME - _TAG_BYTES
        header = sockets.headers[slot]
        header.vector, header.vector_length = sockets.vectors[slot].ctypes.data, 1
        header.control, header.control_length = sockets.controls[slot].ctypes.data, 8 * _CONTROL_WORDS
    sockets.prepared_for = buffer.ctypes.data


@kernel
def _read(sockets: Sockets, which: int, buffer: Array, frames: Array, first: int, room: int, flags: int) -> int:
    headers = sockets.headers[first:].ctypes.data  # type: ignore[attr-defined]
    count = _recvmmsg(sockets.descriptors[which], headers, room, flags, 0)
    if count <= 0:
        return 0
    now = monotonic_ns(sockets)
    wall_ahead = wall_ns(sockets) - now
    sockets.last_heard_ns[which] = now
    for slot in range(first, first + count):
        header, control, frame = sockets.headers[slot], sockets.controls[slot], frames[slot]
        frame.start = slot * MAX_FRAME + _TAG_BYTES
        frame.end, frame.time_ns = frame.start + (header.length & 0xFFFFFFFF), now
        at = 0
        while 8 * (at + 4) <= header.control_length:
            kind = control[at + 1] >> 32
            if kind == SO_TIMESTAMPNS:
                stamp = control[at + 2] * NS + control[at + 3] - wall_ahead
                if now - 10 * NS < stamp < now:  # anything else is a step of the wall clock
                    frame.time_ns = stamp
            elif kind == PACKET_AUXDATA and control[at + 2] & _VLAN_VALID:
                frame.start -= _TAG_BYTES
                for index in range(frame.start, frame.start + 12):
                    buffer[index] = buffer[index + _TAG_BYTES]
                tag = VLAN << 16 | control[at + 4] & 0xFFFF
                for index in range(_TAG_BYTES):
                    buffer[frame.start + 12 + index] = tag >> 24 - 8 * index & 0xFF
            at += max(2, (control[at] + 7) // 8)
        header.control_length = 8 * _CONTROL_WORDS
    return int(count)


@kernel
def receive(sockets: Sockets, buffer: Array, frames: Array, timeout_ms: int) -> int:
    """Fill `frames` with what has arrived, waiting up to `timeout_ms`. The batch must hold MAX_MESSAGES frames."""
    if sockets.prepared_for != buffer.ctypes.data:
        _prepare(sockets, buffer)
    if sockets.count == 1 and timeout_ms <= 0:
        return _read(sockets, 0, buffer, frames, 0, MAX_MESSAGES, _MSG_WAITFORONE if timeout_ms else _MSG_DONTWAIT)
    for which in range(sockets.count):
        sockets.polls[which, 0], sockets.polls[which, 1] = sockets.descriptors[which], _POLLIN
    if _poll(sockets.polls.ctypes.data, sockets.count, abs(timeout_ms)) <= 0:
        return 0
    count = 0
    for which in range(sockets.count):
        if sockets.polls[which, 1] >> 16:
            count += _read(sockets, which, buffer, frames, count, MAX_MESSAGES // sockets.count, _MSG_DONTWAIT)
    return count


@kernel
def receive_first(sockets: Sockets, buffer: Array, frames: Array) -> int:
    """After `receive` has found nothing. Asking for one frame spares the kernel a look for the next."""
    if sockets.count > 1:
        return receive(sockets, buffer, frames, 0)
    return _read(sockets, 0, buffer, frames, 0, 1, _MSG_DONTWAIT)


@kernel
def send(sockets: Sockets, which: int, buffer: Array, start: int, end: int) -> None:
    if _send(sockets.descriptors[which], np.int64(buffer.ctypes.data) + start, end - start, _MSG_DONTWAIT) < 0:
        sockets.send_errors[which] += 1


@kernel
def send_nothing(sockets: Sockets, buffer: Array) -> None:
    """The kernel refuses an empty frame only once it has built it, which leaves that code and memory in the cache."""
    _send(sockets.descriptors[0], np.int64(buffer.ctypes.data), 0, _MSG_DONTWAIT)


@kernel
def send_paced(sockets: Sockets, buffer: Array, frames: Array, first: int, last: int, origin_ns: int) -> None:
    """Send each frame when the monotonic clock reaches `origin_ns` plus its time stamp."""
    for index in range(first, last):
        due = origin_ns + frames[index].time_ns
        while monotonic_ns(sockets) < due:
            sockets.clock[0], sockets.clock[1] = due // NS, due % NS
            _clock_nanosleep(_MONOTONIC, _TIMER_ABSTIME, sockets.clock.ctypes.data, 0)
        send(sockets, 0, buffer, frames[index].start, frames[index].end)
