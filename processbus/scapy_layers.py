"""Scapy layers for Sampled Values and GOOSE. Importing this module binds them to Ether and Dot1Q.

They are for scripts and for cross-checking the compiled decoder, and are far too slow for protection.
"""

from typing import Any, ClassVar

from scapy.asn1.asn1 import ASN1_Codecs
from scapy.asn1fields import (
    ASN1F_BOOLEAN,
    ASN1F_INTEGER,
    ASN1F_SEQUENCE,
    ASN1F_SEQUENCE_OF,
    ASN1F_STRING,
    ASN1F_optional,
)
from scapy.asn1packet import ASN1_Packet
from scapy.fields import BitField, ShortField, XShortField
from scapy.layers.l2 import Dot1Q, Ether
from scapy.packet import Packet, bind_layers

from processbus import ethernet, goose

__all__ = ["GOOSE", "SV", "GoosePdu", "SavAsdu", "SavPdu"]


class _FixedWidth(ASN1F_STRING):
    """SV sends its counters as octet strings of fixed width; scripts see integers."""

    def __init__(self, name: str, default: int | None, width: int, tag: int) -> None:
        super().__init__(name, None, implicit_tag=tag)
        self.default, self.width = default, width

    def m2i(self, packet: Any, data: bytes) -> tuple[int, bytes]:
        value, rest = super().m2i(packet, data)
        return int.from_bytes(value.val), rest

    def i2m(self, packet: Any, value: int | None) -> bytes:
        return b"" if value is None else super().i2m(packet, value.to_bytes(self.width))


def _optional_string(name: str, tag: int) -> Any:
    return ASN1F_optional(ASN1F_STRING(name, None, implicit_tag=tag))


def _octets(field: Any) -> bytes:
    return bytes(getattr(field, "val", field))


class SavAsdu(ASN1_Packet):
    ASN1_codec = ASN1_Codecs.BER
    ASN1_root = ASN1F_SEQUENCE(
        ASN1F_STRING("svID", "", implicit_tag=0x80),
        _optional_string("datSet", 0x81),
        _FixedWidth("smpCnt", 0, 2, 0x82),
        _FixedWidth("confRev", 1, 4, 0x83),
        _optional_string("refrTm", 0x84),
        ASN1F_optional(_FixedWidth("smpSynch", 2, 1, 0x85)),
        ASN1F_optional(_FixedWidth("smpRate", None, 2, 0x86)),
        ASN1F_STRING("seqData", b"", implicit_tag=0x87),
        ASN1F_optional(_FixedWidth("smpMod", None, 2, 0x88)),
        _optional_string("gmIdentity", 0x89),
    )

    def channels(self) -> list[tuple[int, int]]:
        """The value in counts and the quality of each channel."""
        data = _octets(self.seqData)
        return [
            (int.from_bytes(data[at : at + 4], signed=True), int.from_bytes(data[at + 4 : at + 8]))
            for at in range(0, len(data), 8)
        ]

    @staticmethod
    def pack(values: list[int], quality: int = 0) -> bytes:
        """`seqData` for these values."""
        return b"".join(value.to_bytes(4, signed=True) + quality.to_bytes(4) for value in values)


class SavPdu(ASN1_Packet):
    ASN1_codec = ASN1_Codecs.BER
    ASN1_root = ASN1F_SEQUENCE(
        ASN1F_INTEGER("noASDU", 1, implicit_tag=0x80),
        ASN1F_SEQUENCE_OF("seqASDU", [], SavAsdu, implicit_tag=0xA2),
        implicit_tag=0x60,
    )


class GoosePdu(ASN1_Packet):
    ASN1_codec = ASN1_Codecs.BER
    ASN1_root = ASN1F_SEQUENCE(
        ASN1F_STRING("gocbRef", "", implicit_tag=0x80),
        ASN1F_INTEGER("timeAllowedtoLive", 2000, implicit_tag=0x81),
        ASN1F_STRING("datSet", "", implicit_tag=0x82),
        _optional_string("goID", 0x83),
        ASN1F_STRING("t", bytes(8), implicit_tag=0x84),
        ASN1F_INTEGER("stNum", 1, implicit_tag=0x85),
        ASN1F_INTEGER("sqNum", 0, implicit_tag=0x86),
        ASN1F_optional(ASN1F_BOOLEAN("simulation", False, implicit_tag=0x87)),
        ASN1F_INTEGER("confRev", 1, implicit_tag=0x88),
        ASN1F_optional(ASN1F_BOOLEAN("ndsCom", False, implicit_tag=0x89)),
        ASN1F_INTEGER("numDatSetEntries", 0, implicit_tag=0x8A),
        ASN1F_STRING("allData", b"", implicit_tag=0xAB),
        implicit_tag=0x61,
    )

    def values(self) -> tuple[goose.Value, ...]:
        return goose.decode_values(_octets(self.allData))

    @staticmethod
    def pack(values: list[goose.Value]) -> bytes:
        """`allData` for these values."""
        return b"".join(map(goose.encode_value, values))


class _Header(Packet):
    fields_desc: ClassVar = [
        XShortField("appid", 0),
        ShortField("length", None),
        BitField("simulated", 0, 1),
        BitField("reserved1", 0, 15),
        XShortField("reserved2", 0),
    ]

    def post_build(self, header: bytes, payload: bytes) -> bytes:
        if self.length is None:
            header = header[:2] + (8 + len(payload)).to_bytes(2) + header[4:]
        return header + payload


class SV(_Header):
    name = "IEC 61850 Sampled Values"


class GOOSE(_Header):
    name = "IEC 61850 GOOSE"


for _lower in (Ether, Dot1Q):
    bind_layers(_lower, SV, type=ethernet.SV)
    bind_layers(_lower, GOOSE, type=ethernet.GOOSE)
bind_layers(SV, SavPdu)
bind_layers(GOOSE, GoosePdu)
