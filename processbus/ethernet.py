"""Ethernet framing as the process bus uses it, and the batch in which frames travel."""

import re
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from processbus.support.kernel import Array, Struct, inlined

SV, GOOSE, VLAN, STACKED_VLAN, HSR, PRP = 0x88BA, 0x88B8, 0x8100, 0x88A8, 0x892F, 0x88FB
SIMULATION_BIT = 0x8000
NO_VLAN = -1
MAX_FRAME = 2048
NS = 1_000_000_000


class MalformedFrame(ValueError):
    """The bytes are not a frame of the expected kind."""


def parse_mac(text: str) -> int:
    if not re.fullmatch(r"[0-9A-Fa-f]{2}([:-][0-9A-Fa-f]{2}){5}", text.strip()):
        raise ValueError(f"{text!r} is not a MAC address; write six pairs, like 01:0C:CD:04:00:01")
    return int(re.sub("[:-]", "", text), 16)


def format_mac(address: int) -> str:
    return int(address).to_bytes(6).hex(":").upper()


@dataclass(frozen=True)
class Header:
    """Everything in front of an SV or GOOSE APDU."""

    destination: int
    source: int
    app_id: int
    vlan_id: int | None = None
    vlan_priority: int = 4
    simulated: bool = False

    def wrap(self, ether_type: int, apdu: bytes) -> bytes:
        tag = b"" if self.vlan_id is None else struct.pack(">HH", VLAN, self.vlan_priority << 13 | self.vlan_id)
        fields = struct.pack(">5H", ether_type, self.app_id, 8 + len(apdu), SIMULATION_BIT * self.simulated, 0)
        return self.destination.to_bytes(6) + self.source.to_bytes(6) + tag + fields + apdu


def unwrap(frame: bytes, ether_type: int) -> tuple[Header, bytes]:
    """Split a frame into its header and APDU. The APDU may still carry padding or a trailer."""
    found, at, tag = find_payload(np.frombuffer(frame, np.uint8).copy(), 0, len(frame))
    if found != ether_type or at + 8 > len(frame):
        raise MalformedFrame(f"not a frame of EtherType {ether_type:04X}")
    app_id, _, reserved = struct.unpack_from(">3H", frame, at)
    vlan_id, priority = (None, 4) if tag == NO_VLAN else (tag & 0xFFF, tag >> 13)
    addresses = int.from_bytes(frame[:6]), int.from_bytes(frame[6:12])
    return Header(*addresses, app_id, vlan_id, priority, bool(reserved & SIMULATION_BIT)), frame[at + 8 :]


@inlined
def big_endian(buffer: Array, at: int, length: int) -> int:
    value = 0
    for index in range(length):
        value = value << 8 | np.int64(buffer[at + index])  # type: ignore[assignment]
    return value


@inlined
def find_payload(buffer: Array, start: int, end: int) -> tuple[int, int, int]:
    """Skip VLAN and HSR tags. Returns the EtherType (0 if cut off), the payload's offset and the VLAN tag."""
    at, tag = start + 12, NO_VLAN
    while at + 2 <= end:
        ether_type = big_endian(buffer, at, 2)
        if ether_type == HSR:
            at += 6
        elif ether_type in (VLAN, STACKED_VLAN):
            if at + 4 <= end:
                tag = big_endian(buffer, at + 2, 2)
            at += 4
        else:
            return ether_type, at + 2, tag
    return 0, end, tag


class Frame(Struct):
    """Where one frame lies in a batch's buffer."""

    start: int
    end: int
    time_ns: int


class Batch:
    """Frames in one buffer, so that a kernel handles many per call."""

    def __init__(self, capacity: int = 256, buffer_bytes: int | None = None) -> None:
        self.buffer = np.zeros(buffer_bytes or capacity * MAX_FRAME, np.uint8)
        self.frames = Frame.zeros(capacity)
        self.count = 0

    @classmethod
    def of(cls, frames: Iterable[tuple[int, bytes]]) -> "Batch":
        listed = list(frames)
        batch = cls(max(1, len(listed)), max(1, sum(len(frame) for _, frame in listed)))
        for time_ns, frame in listed:
            batch.append(time_ns, frame)
        return batch

    @property
    def full(self) -> bool:
        return self.count == len(self.frames)

    def append(self, time_ns: int, frame: bytes) -> None:
        start = int(self.frames["end"][self.count - 1]) if self.count else 0
        self.buffer[start : start + len(frame)] = np.frombuffer(frame, np.uint8)
        self.frames[self.count] = (start, start + len(frame), time_ns)
        self.count += 1

    def __getitem__(self, index: int) -> tuple[int, bytes]:
        start, end, time_ns = self.frames[index].item()
        return time_ns, self.buffer[start:end].tobytes()

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        return (self[index] for index in range(self.count))
