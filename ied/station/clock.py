"""How far the host's clock can be trusted, by the kernel and by PTP. Both are only ever asked."""

import contextlib
import ctypes
import math
import os
import secrets
import socket
import struct
import sys
from dataclasses import dataclass

from ied.settings.operation import Clock
from processbus.goose import CLOCK_NOT_SYNCHRONISED

_LEAP_SECONDS_KNOWN, _FINEST_S = 0x80, 2.0**-10  # a stamp follows from a frame's arrival, so it claims no more
_TIME_ERROR, _MOST_ERROR_S = 5, 0.5
_PORT_DATA_SET, _PARENT_DATA_SET, _TIME_STATUS = 0x2004, 0x2002, 0xC000
_MANAGEMENT, _DATA_AT, _FOLLOWING = 0x0D, 54, 9
_TRACEABLE_CLASSES = (6, 7)  # locked to a primary reference, or in holdover within its limits
_MOST_OFFSET_NS, _ANSWER_S = 100_000, 0.3


@dataclass(frozen=True)
class ClockState:
    error_s: float = math.inf  # infinite unless it is synchronised
    words: str = "the clock has not been checked yet"
    ptp_failed: bool = False

    @property
    def synchronised(self) -> bool:
        return math.isfinite(self.error_s)

    @property
    def quality(self) -> int:
        """IEC 61850's TimeQuality."""
        return _LEAP_SECONDS_KNOWN | int(-math.log2(self.error_s)) if self.synchronised else CLOCK_NOT_SYNCHRONISED

    @property
    def label(self) -> str:
        return f"within {self.error_s * 1000:.0f} ms" if self.synchronised else "not synchronised"


def kernel_error_s() -> float:
    """The most that the kernel thinks its clock is out by."""
    if sys.platform != "linux":
        return math.inf
    timex = ctypes.create_string_buffer(256)  # its modes are 0, so nothing is set
    if ctypes.CDLL(None).adjtimex(timex) in (-1, _TIME_ERROR):
        return math.inf
    return struct.unpack_from("Illl", timex)[-1] / 1e6


def _exchange(request: bytes, server: str, address: str) -> list[bytes]:
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as client:
        client.bind(address)
        try:
            client.settimeout(_ANSWER_S)
            client.sendto(request, server)
            answers = [client.recv(1500)]
            client.settimeout(_ANSWER_S / 30)
            with contextlib.suppress(TimeoutError):
                while len(answers) < 64:
                    answers.append(client.recv(1500))
            return answers
        finally:
            if address:
                os.unlink(address)


def _ask_ptp4l(given: Clock, management_id: int) -> list[bytes]:
    """The data of each answer to an IEEE 1588 management GET. Each port answers for itself."""
    header = struct.pack(">BBHBxH12x8sHHBB", _MANAGEMENT, 2, _DATA_AT, given.domain, 0, bytes(8), 1, 0, 4, 0x7F)
    request = header + b"\xff" * 10 + struct.pack(">4xHHH", 1, 2, management_id)
    # A socket beside ptp4l's own is answered from any network namespace. One with no file needs no right to write.
    folder = os.path.dirname(os.path.abspath(given.socket))
    address = os.path.join(folder, f"ied.{secrets.token_hex(3)}") if os.access(folder, os.W_OK) else ""
    answers = _exchange(request, given.socket, address)
    return [answer[_DATA_AT:] for answer in answers if answer[_DATA_AT - 2 : _DATA_AT] == management_id.to_bytes(2)]


def _linuxptp(given: Clock) -> str | None:
    """What is wrong."""
    try:
        states = [data[10] for data in _ask_ptp4l(given, _PORT_DATA_SET)]
        clock_class = _ask_ptp4l(given, _PARENT_DATA_SET)[0][19]
        (offset_ns,) = struct.unpack_from(">q", _ask_ptp4l(given, _TIME_STATUS)[0])
    except (OSError, IndexError, struct.error):
        return f"ptp4l does not answer at {given.socket}; check that it runs, and clock.socket and clock.domain"
    if clock_class not in _TRACEABLE_CLASSES:
        return f"the grandmaster's clockClass is {clock_class}, not 6 or 7; check the grandmaster and its antenna"
    if abs(offset_ns) > _MOST_OFFSET_NS:
        return f"ptp4l is {abs(offset_ns) / 1000:.0f} µs from its master; wait for it to settle"
    return (
        None if _FOLLOWING in states or offset_ns == 0 else "ptp4l is not locked to its master; wait for it to settle"
    )


def _seapath(given: Clock) -> str | None:
    try:
        with open(os.open(given.status_file, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
            state = (file.read(16) or b"").strip()
    except OSError as error:
        return f"{given.status_file}: {error.strerror}; check clock.status_file"
    if state == b"2":
        return None
    found = {b"0": "no PTP clock", b"1": "only a local PTP clock"}.get(state, "something other than 0, 1 or 2")
    return f"{given.status_file} says {found}; check the grandmaster"


def read_clock(given: Clock) -> ClockState:
    source: str = given.ptp
    if source == "auto":
        places = {"seapath": given.status_file, "linuxptp": given.socket}
        source = next((name for name, place in places.items() if os.path.exists(place)), "off")
    if source != "off" and (problem := (_linuxptp if source == "linuxptp" else _seapath)(given)):
        return ClockState(words=problem, ptp_failed=True)
    if (error_s := kernel_error_s()) > _MOST_ERROR_S:
        words = "the kernel's clock is not synchronised; run phc2sys or an NTP client"
        return ClockState(words=words, ptp_failed=source != "off")
    return ClockState(max(error_s, _FINEST_S), "synchronised, by the kernel" + " and PTP" * (source != "off"))
