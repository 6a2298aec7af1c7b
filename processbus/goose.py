"""GOOSE, modelled on IEC 61850-8-1: the message, its codec and a subscriber's rules."""

import struct
from dataclasses import dataclass

from processbus import ber
from processbus.ethernet import GOOSE, NS, Header, MalformedFrame, unwrap

MAX_NESTING = 8
COUNTER_LIMIT = 0xFFFFFFFF
CLOCK_NOT_SYNCHRONISED = 0x20
QUALITY_INVALID, QUALITY_VALIDITY, QUALITY_TEST = 0x4000, 0xC000, 0x0010


@dataclass(frozen=True)
class Bits:
    """A bit string, first bit leftmost."""

    octets: bytes
    unused: int = 0

    @classmethod
    def quality(cls, invalid: bool = False, test: bool = False) -> "Bits":
        return cls((QUALITY_INVALID * invalid | QUALITY_TEST * test).to_bytes(2), 3)

    @property
    def is_quality(self) -> bool:
        return len(self.octets) == 2 and self.unused in (2, 3)

    @property
    def invalid(self) -> bool:
        return bool(int.from_bytes(self.octets) & QUALITY_VALIDITY)

    @property
    def test(self) -> bool:
        return bool(int.from_bytes(self.octets) & QUALITY_TEST)


@dataclass(frozen=True)
class Opaque:
    """A value kept as it came: a time stamp, a string or an unknown type."""

    tag: int
    octets: bytes


class Unsigned(int):
    """Its type tells a control number from a status."""


Value = bool | int | float | Bits | Opaque | tuple["Value", ...]


@dataclass(frozen=True)
class Goose:
    header: Header
    gocb_ref: str
    dat_set: str
    values: tuple[Value, ...]
    go_id: str = ""
    time_allowed_to_live_ms: int = 2000
    time_ns: int = 0
    st_num: int = 1
    sq_num: int = 0
    conf_rev: int = 1
    simulation: bool = False
    nds_com: bool = False


def encode_value(value: Value) -> bytes:
    if isinstance(value, bool):
        return ber.element(0x83, bytes([value]))
    if isinstance(value, int):
        return ber.integer(0x86 if isinstance(value, Unsigned) else 0x85, value)
    if isinstance(value, float):
        return ber.element(0x87, struct.pack(">Bf", 8, value))
    if isinstance(value, Bits):
        return ber.element(0x84, bytes([value.unused]) + value.octets)
    if isinstance(value, Opaque):
        return ber.element(value.tag, value.octets)
    return ber.element(0xA2, b"".join(map(encode_value, value)))


def decode_values(data: bytes, depth: int = 0) -> tuple[Value, ...]:
    if depth > MAX_NESTING:
        raise MalformedFrame(f"the data is nested more than {MAX_NESTING} deep")
    values: list[Value] = []
    for tag, octets in ber.elements(data):
        if tag == 0x83 and len(octets) == 1:
            values.append(octets != b"\0")
        elif tag == 0x84 and octets:
            values.append(Bits(octets[1:], octets[0]))
        elif tag in (0x85, 0x86) and 1 <= len(octets) <= 9:
            values.append(int.from_bytes(octets, signed=True) if tag == 0x85 else Unsigned.from_bytes(octets))
        elif tag == 0x87 and len(octets) == 5:
            values.append(struct.unpack(">f", octets[1:])[0])
        elif tag in (0xA1, 0xA2):
            values.append(decode_values(octets, depth + 1))
        else:
            values.append(Opaque(tag, octets))
    return tuple(values)


def encode(message: Goose) -> bytes:
    seconds, fraction = divmod(message.time_ns, NS)
    stamp = seconds.to_bytes(4) + ((fraction << 24) // NS).to_bytes(3) + bytes([CLOCK_NOT_SYNCHRONISED])
    fields = [
        ber.element(0x80, message.gocb_ref.encode()),
        ber.integer(0x81, message.time_allowed_to_live_ms),
        ber.element(0x82, message.dat_set.encode()),
        ber.element(0x83, message.go_id.encode()) if message.go_id else b"",
        ber.element(0x84, stamp),
        ber.integer(0x85, message.st_num),
        ber.integer(0x86, message.sq_num),
        ber.element(0x87, bytes([message.simulation])),
        ber.integer(0x88, message.conf_rev),
        ber.element(0x89, bytes([message.nds_com])),
        ber.integer(0x8A, len(message.values)),
        ber.element(0xAB, b"".join(map(encode_value, message.values))),
    ]
    return message.header.wrap(GOOSE, ber.element(0x61, b"".join(fields)))


def decode(frame: bytes) -> Goose:
    """Raises MalformedFrame for anything but a whole GOOSE frame."""
    header, apdu = unwrap(frame, GOOSE)
    tag, body = next(ber.elements(apdu), (0, b""))
    fields = dict(ber.elements(body)) if tag == 0x61 else {}
    if not {0x80, 0x81, 0x82, 0x84, 0x85, 0x86, 0x88, 0x8A, 0xAB} <= fields.keys() or len(fields[0x84]) != 8:
        raise MalformedFrame("a mandatory GOOSE field is missing")
    if any(len(fields[tag]) > 5 for tag in (0x81, 0x85, 0x86, 0x88, 0x8A)):
        raise MalformedFrame("a GOOSE counter is longer than 32 bits")
    values = decode_values(fields[0xAB])
    if len(values) != int.from_bytes(fields[0x8A]):
        raise MalformedFrame("numDatSetEntries disagrees with allData")
    stamp = fields[0x84]
    return Goose(
        header,
        gocb_ref=fields[0x80].decode(errors="replace"),
        dat_set=fields[0x82].decode(errors="replace"),
        values=values,
        go_id=fields.get(0x83, b"").decode(errors="replace"),
        time_allowed_to_live_ms=int.from_bytes(fields[0x81]),
        time_ns=int.from_bytes(stamp[:4]) * NS + (int.from_bytes(stamp[4:7]) * NS >> 24),
        st_num=int.from_bytes(fields[0x85]),
        sq_num=int.from_bytes(fields[0x86]),
        conf_rev=int.from_bytes(fields[0x88]),
        simulation=header.simulated or any(fields.get(0x87, b"")),
        nds_com=any(fields.get(0x89, b"")),
    )


class Subscription:
    """Follows one control block: takes new states and repeats, ignores older ones, and notices silence."""

    def __init__(self) -> None:
        self.latest: Goose | None = None
        self._expires_ns = 0

    def alive(self, now_ns: int) -> bool:
        return self.latest is not None and now_ns <= self._expires_ns

    def accept(self, message: Goose, now_ns: int) -> bool:
        """Take a message unless it is stale. After a timeout any stNum is good: the publisher has restarted."""
        if self.latest and self.alive(now_ns):
            ahead = (message.st_num - self.latest.st_num) % COUNTER_LIMIT
            if ahead > COUNTER_LIMIT // 2:
                return False
        self.latest, self._expires_ns = message, now_ns + message.time_allowed_to_live_ms * 1_000_000
        return True
