"""The part of ASN.1 BER that SV and GOOSE use: one-byte tags and definite lengths."""

from collections.abc import Iterator

from processbus.ethernet import MalformedFrame, big_endian
from processbus.support.kernel import Array, inlined


def element(tag: int, value: bytes) -> bytes:
    length = len(value)
    if length < 0x80:
        return bytes([tag, length]) + value
    width = (length.bit_length() + 7) // 8
    return bytes([tag, 0x80 | width]) + length.to_bytes(width) + value


def integer(tag: int, value: int) -> bytes:
    """The shortest two's-complement form, so 128 is `00 80`."""
    return element(tag, value.to_bytes((value + (value < 0)).bit_length() // 8 + 1, signed=True))


def elements(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at < len(data):
        if at + 2 > len(data):
            raise MalformedFrame("a BER header is cut off")
        tag, length, at = data[at], data[at + 1], at + 2
        if length & 0x80:
            width = length & 0x7F
            if not 1 <= width <= 4:
                raise MalformedFrame("a BER length has an unsupported form")
            length, at = int.from_bytes(data[at : at + width]), at + width
        if at + length > len(data):
            raise MalformedFrame("a BER length runs past the end of the frame")
        yield tag, data[at : at + length]
        at += length


@inlined
def read_header(buffer: Array, at: int, end: int) -> tuple[int, int, int]:
    """The tag, start and end of the element at `at`. The tag is -1 if the element does not fit before `end`."""
    if at + 2 > end:
        return -1, end, end
    tag, length = big_endian(buffer, at, 1), big_endian(buffer, at + 1, 1)
    at += 2
    if length & 0x80:
        width = length & 0x7F
        if width < 1 or width > 4 or at + width > end:
            return -1, end, end
        length = big_endian(buffer, at, width)
        at += width
    if at + length > end:
        return -1, end, end
    return tag, at, at + length
