"""Sampled Values, modelled on IEC 61850-9-2: a compiled decoder that checks every length, and an encoder."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from processbus import ber
from processbus.ber import read_header
from processbus.ethernet import NO_VLAN, SIMULATION_BIT, SV, Header, big_endian, find_payload
from processbus.support.kernel import Array, Struct, array, inlined, kernel

MAX_ASDUS = 32
MAX_SV_ID = 129
_MAC_BITS = (1 << 48) - 1
STANDARD_RATES = (4000, 4800, 5760, 12800, 14400, 15360)
AMPERES_PER_COUNT, VOLTS_PER_COUNT = 0.001, 0.01

# Quality bits. Both 1 and 2 mean invalid, and 3 questionable.
VALIDITY, INVALID, QUESTIONABLE, OVERFLOW, FAILURE, TEST, DERIVED = 0x3, 0x1, 0x3, 0x4, 0x40, 0x800, 0x2000
UNUSABLE = VALIDITY | OVERFLOW | FAILURE

# smpSynch. Edition 1 has a boolean there, whose TRUE may be either of the last two, and says no more than local.
NO_CLOCK, GLOBAL_CLOCK, LOCAL_CLOCK, EDITION_1_TRUE = 0, 2, 1, 0xFF

# What `decode` returns in place of a count.
NOT_SV, MALFORMED, OLD_9_1 = 0, -1, -2


class Asdu(Struct):
    """One sample of one stream. The svID and the values stay in the frame's buffer."""

    id_start: int
    id_end: int
    id_hash: int
    smp_cnt: int
    conf_rev: int
    smp_synch: int
    grandmaster: int  # gmIdentity, or 0
    smp_rate: int
    data_start: int
    channels: int


class Message(Struct):
    """One decoded frame."""

    destination: int
    source: int
    vlan_id: int
    app_id: int
    simulated: bool
    asdus: Sequence[Asdu] = array(Asdu, MAX_ASDUS)


@inlined
def hash_id(buffer: Array, start: int, end: int) -> int:
    value = end - start
    for at in range(start, end - 3, 4):
        value = value * 1_000_003 + big_endian(buffer, at, 4)
    return value * 1_000_003 + big_endian(buffer, end - (end - start) % 4, (end - start) % 4)


@inlined
def _decode_asdu(buffer: Array, at: int, end: int, asdu: Asdu) -> bool:
    asdu.id_start = asdu.smp_cnt = asdu.conf_rev = asdu.data_start = -1
    asdu.smp_synch = asdu.smp_rate = asdu.grandmaster = 0
    while at < end:
        tag, start, at = read_header(buffer, at, end)
        length = at - start
        if tag == 0x80 and length <= MAX_SV_ID:
            asdu.id_start, asdu.id_end, asdu.id_hash = start, at, hash_id(buffer, start, at)
        elif tag == 0x82 and 1 <= length <= 4:
            asdu.smp_cnt = big_endian(buffer, start, 2) if length == 2 else big_endian(buffer, start, length)
        elif tag == 0x83 and 1 <= length <= 5:
            asdu.conf_rev = big_endian(buffer, start, 4) if length == 4 else big_endian(buffer, start, length)
        elif tag == 0x85 and 1 <= length <= 4:
            asdu.smp_synch = big_endian(buffer, start, 1) if length == 1 else big_endian(buffer, start, length)
        elif tag == 0x86 and 1 <= length <= 4:
            asdu.smp_rate = big_endian(buffer, start, length)
        elif tag == 0x87 and length % 8 == 0:
            asdu.data_start, asdu.channels = start, length // 8
        elif tag == 0x89 and length == 8:
            asdu.grandmaster = big_endian(buffer, start, 8)
        elif tag < 0:
            return False
    return min(asdu.id_start, asdu.smp_cnt, asdu.conf_rev, asdu.data_start) >= 0


@kernel
def decode(buffer: Array, start: int, end: int, message: Message) -> int:
    """Decode one frame into `message`. Returns the number of ASDUs, or NOT_SV, MALFORMED or OLD_9_1."""
    ether_type, at, vlan = find_payload(buffer, start, end)
    if ether_type != SV:
        return NOT_SV
    # Tools get the header's Length wrong, so only the BER lengths count.
    tag, body, body_end = read_header(buffer, at + 8, end)
    if tag != 0x60:
        return OLD_9_1 if tag == 0x80 else MALFORMED
    message.destination, message.source = (
        big_endian(buffer, start, 8) >> 16 & _MAC_BITS,
        big_endian(buffer, start + 4, 8) & _MAC_BITS,
    )
    message.vlan_id = NO_VLAN if vlan == NO_VLAN else vlan & 0xFFF
    message.app_id = big_endian(buffer, at, 2)
    message.simulated = big_endian(buffer, at + 4, 2) & SIMULATION_BIT != 0
    declared, count = -1, 0
    while body < body_end:
        tag, at, body = read_header(buffer, body, body_end)
        if tag < 0:
            return MALFORMED
        if tag == 0x80 and body - at <= 4:
            declared = big_endian(buffer, at, body - at)
        while tag == 0xA2 and at < body:
            inner, first, at = read_header(buffer, at, body)
            if inner != 0x30 or count == MAX_ASDUS or not _decode_asdu(buffer, first, at, message.asdus[count]):
                return MALFORMED
            count += 1
    return count if count == declared and count > 0 else MALFORMED


@kernel
def read_channel(buffer: Array, asdu: Asdu, channel: int) -> tuple[int, int]:
    """The signed value and the quality of a channel, which must be below `asdu.channels`."""
    pair = big_endian(buffer, asdu.data_start + 8 * channel, 8)
    return pair >> 32, pair & 0xFFFFFFFF


def format_clock(grandmaster: int) -> str:
    return int(grandmaster).to_bytes(8, signed=True).hex("-").upper()


@dataclass(frozen=True)
class Encoder:
    """Builds one stream's frames, many at a time."""

    header: Header
    sv_id: str
    conf_rev: int = 1
    asdus_per_frame: int = 1
    gm_identity: bytes = b""

    def encode(self, smp_cnt: Array, values: Array, quality: Array | int = 0, smp_synch: Array | int = 2) -> Array:
        """One row of bytes per frame, from one row of `values` (in counts) per sample."""
        samples, channels = values.shape
        fields = (
            ber.element(0x80, self.sv_id.encode())
            + ber.element(0x82, bytes(2))
            + ber.element(0x83, self.conf_rev.to_bytes(4))
            + ber.element(0x85, bytes(1))
        )
        data = ber.element(0x87, bytes(8 * channels))
        tail = ber.element(0x89, self.gm_identity) if self.gm_identity else b""
        asdu = ber.element(0x30, fields + data + tail)
        sequence = ber.element(0xA2, asdu * self.asdus_per_frame)
        frame = self.header.wrap(SV, ber.element(0x60, ber.integer(0x80, self.asdus_per_frame) + sequence))

        asdus = np.tile(np.frombuffer(asdu, np.uint8), (samples, 1))
        data_end = len(asdu) - len(tail)
        synch_at = data_end - len(data) - 1
        asdus[:, synch_at - 10 : synch_at - 8] = np.asarray(smp_cnt).astype(">u2").view(np.uint8).reshape(-1, 2)
        asdus[:, synch_at] = smp_synch
        pairs = np.empty((samples, channels, 2), ">i4")
        pairs[..., 0], pairs[..., 1] = values, quality
        asdus[:, data_end - 8 * channels : data_end] = pairs.view(np.uint8).reshape(samples, 8 * channels)
        bodies = asdus.reshape(-1, len(asdu) * self.asdus_per_frame)
        head = np.frombuffer(frame[: -bodies.shape[1]], np.uint8)
        return np.hstack([np.tile(head, (len(bodies), 1)), bodies])
