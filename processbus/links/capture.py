"""Capture files: pcap and pcapng, plain or gzipped, Ethernet or Linux cooked. They are read in constant memory."""

import gzip
import struct
import time
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, cast

import numpy as np

from processbus.errors import InputError
from processbus.ethernet import NS, Batch, big_endian
from processbus.links.base import Link
from processbus.support.kernel import Array, Struct, array, compile_for, inlined, kernel

MAX_RECORD = 1 << 19
MAX_INTERFACES = 64
MAX_EXPANSION = 1000  # traffic compresses by less; only padding made to exhaust a reader exceeds it
_ETHERNET, _COOKED, _COOKED_V2 = 1, 113, 276
_PCAP_MAGICS = {0xA1B2C3D4: 1_000_000, 0xA1B23C4D: NS}
_SECTION, _INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 0x0A0D0D0A, 1, 2, 3, 6
_LATEST_SECOND = 1 << 32


class _Reader(Struct):
    is_pcapng: bool
    little_endian: bool
    corrupt: bool
    at: int
    filled: int
    records: int
    unsupported_link: int
    last_time_ns: int
    interfaces: int
    link_types: Array = array(int, MAX_INTERFACES)
    ticks_per_second: Array = array(int, MAX_INTERFACES)
    tick_ns: Array = array(float, MAX_INTERFACES)


@inlined
def _number(reader: _Reader, buffer: Array, at: int, width: int) -> int:
    if not reader.little_endian:
        return big_endian(buffer, at, width)
    value = 0
    for index in range(width):
        value |= big_endian(buffer, at + index, 1) << 8 * index
    return value


@kernel
def _add_interface(reader: _Reader, buffer: Array, at: int, end: int) -> None:
    if reader.interfaces == MAX_INTERFACES or at + 8 > end:
        reader.corrupt = True
        return
    reader.link_types[reader.interfaces], ticks = _number(reader, buffer, at, 2), 1_000_000
    at += 8
    while at + 5 <= end:
        if _number(reader, buffer, at, 2) == 9:  # if_tsresol
            code = big_endian(buffer, at + 4, 1)
            ticks = 1 << min(code & 0x7F, 60) if code & 0x80 else 10 ** min(code, 18)
        at += 4 + (_number(reader, buffer, at + 2, 2) + 3) // 4 * 4
    reader.ticks_per_second[reader.interfaces], reader.tick_ns[reader.interfaces] = ticks, NS / ticks
    reader.interfaces += 1


@kernel
def _as_ethernet(buffer: Array, start: int, end: int, link_type: int) -> int:
    """Rewrite a cooked header in place. It has no destination, which becomes zero. Returns the new start, or -1."""
    if link_type == _ETHERNET:
        return start
    header, source_at, type_at = (16, 6, 14) if link_type == _COOKED else (20, 12, 0)
    if link_type not in (_COOKED, _COOKED_V2) or start + header > end:
        return -1
    fields = big_endian(buffer, start + source_at, 6), big_endian(buffer, start + type_at, 2)
    start += header - 14
    for index in range(6):
        buffer[start + index], buffer[start + 6 + index] = 0, fields[0] >> 40 - 8 * index & 0xFF
    buffer[start + 12], buffer[start + 13] = fields[1] >> 8, fields[1] & 0xFF
    return start


@kernel
def _index(reader: _Reader, buffer: Array, frames: Array) -> int:
    """List the whole records from `reader.at` on."""
    count = 0
    while count < len(frames) and reader.at + (12 if reader.is_pcapng else 16) <= reader.filled:
        at, kind = reader.at, _PACKET
        if reader.is_pcapng:
            kind = _number(reader, buffer, at, 4)
            if kind == _SECTION:
                reader.little_endian, reader.interfaces = buffer[at + 8] == 0x4D, 0
            length = _number(reader, buffer, at + 4, 4)
            reader.corrupt |= length < 12 or length % 4 != 0
        else:
            length = 16 + _number(reader, buffer, at + 8, 4)
            reader.corrupt |= length == 16 and _number(reader, buffer, at + 12, 4) == 0
        reader.corrupt |= length > MAX_RECORD
        if reader.corrupt or at + length > reader.filled:
            break
        reader.at += length
        interface, start, end, ticks = 0, at + 16, at + length, -1
        if not reader.is_pcapng:
            ticks = _number(reader, buffer, at, 4) * reader.ticks_per_second[0] + _number(reader, buffer, at + 4, 4)
        elif kind in (_PACKET, _OLD_PACKET) and length >= 32:
            interface = _number(reader, buffer, at + 8, 4 if kind == _PACKET else 2)
            ticks = _number(reader, buffer, at + 12, 4) << 32 | _number(reader, buffer, at + 16, 4)
            start, end = at + 28, at + 28 + _number(reader, buffer, at + 20, 4)
        elif kind == _SIMPLE_PACKET and length >= 16:
            start, end = at + 12, min(at + 12 + _number(reader, buffer, at + 8, 4), end - 4)
        else:
            if kind == _INTERFACE:
                _add_interface(reader, buffer, at + 8, end - 4)
            continue
        if interface >= reader.interfaces or end > at + length:
            reader.corrupt = True
            break
        reader.records += 1
        per_second = reader.ticks_per_second[interface]
        if 0 <= ticks // per_second < _LATEST_SECOND:
            reader.last_time_ns = ticks // per_second * NS + int(ticks % per_second * reader.tick_ns[interface])
        start = _as_ethernet(buffer, start, end, reader.link_types[interface])
        if start < 0:
            reader.unsupported_link = reader.link_types[interface]
            continue
        frames[count].start, frames[count].end, frames[count].time_ns = start, end, reader.last_time_ns
        count += 1
    return count


def compile_reader() -> None:
    compile_for(_index, _Reader.new(), (batch := Batch(1)).buffer, batch.frames)


def is_capture(head: bytes) -> bool:
    magics = {int.from_bytes(head[:4]), int.from_bytes(head[:4], "little")}
    return head[:2] == b"\x1f\x8b" or bool(magics & {_SECTION, *_PCAP_MAGICS})


def read_capture(path: Path) -> Iterator[Batch]:
    """Yield the same batch again and again, refilled. Damage raises InputError after the frames before it."""
    with path.open("rb") as raw:
        zipped = raw.peek(2)[:2] == b"\x1f\x8b"
        limit = MAX_EXPANSION * path.stat().st_size if zipped and path.is_file() else None
        try:
            yield from _batches(cast(BinaryIO, gzip.GzipFile(fileobj=raw)) if zipped else raw, path, limit)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(f"{path}: the gzip data is cut off or damaged; copy the file again") from None


def _batches(file: BinaryIO, path: Path, limit: int | None) -> Iterator[Batch]:
    batch, reader = Batch(8192, 2 * MAX_RECORD), _Reader.new()
    head = file.read(24)
    if len(head) < 24 or not is_capture(head) or head[:2] == b"\x1f\x8b":
        raise InputError(f"{path}: not a pcap or pcapng capture, or cut off in its header; save it from Wireshark")
    reader.is_pcapng = int.from_bytes(head[:4]) == _SECTION
    if reader.is_pcapng:
        batch.buffer[:24], reader.filled = np.frombuffer(head, np.uint8), 24
    else:
        reader.little_endian = int.from_bytes(head[:4]) not in _PCAP_MAGICS
        magic, link_type = struct.unpack("<I16xI" if reader.little_endian else ">I16xI", head)
        reader.interfaces, reader.link_types[0], reader.ticks_per_second[0] = 1, link_type & 0xFFFF, _PCAP_MAGICS[magic]
        reader.tick_ns[0] = NS / _PCAP_MAGICS[magic]
    usable, total, fresh = 0, 0, -1
    while fresh:
        left = reader.filled - reader.at
        batch.buffer[:left] = batch.buffer[reader.at : reader.filled]
        fresh = file.readinto(batch.buffer[left:].data)  # type: ignore[attr-defined]
        reader.at, reader.filled, total = 0, left + fresh, total + fresh
        if limit and total > limit:
            raise InputError(f"{path}: expands more than {MAX_EXPANSION} times; unpack it yourself if you trust it")
        while count := _index(reader, batch.buffer, batch.frames):
            batch.count, usable = count, usable + count
            yield batch
        if reader.corrupt:
            raise InputError(f"{path}: damaged after frame {reader.records}; keep the good part with editcap")
    if reader.at < reader.filled:
        raise InputError(
            f"{path}: cut off in the middle of frame {reader.records + 1}; copy it again, or keep the whole frames "
            "with `editcap IN OUT`"
        )
    if reader.records and not usable:
        raise InputError(f"{path}: link type {reader.unsupported_link} is not supported; capture on Ethernet")


class PcapWriter:
    """Classic pcap with nanosecond stamps."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        file.write(struct.pack("<IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 65535, _ETHERNET))

    def write(self, time_ns: int, frame: bytes) -> None:
        seconds, fraction = divmod(max(0, time_ns), NS)
        self._file.write(struct.pack("<4I", seconds % _LATEST_SECOND, fraction, len(frame), len(frame)) + frame)


class CaptureLink(Link):
    """Receives from one capture file and sends into another. Time stamps are the file's own."""

    def __init__(self, source: Path | None = None, sink: Path | None = None) -> None:
        self._source = source
        self._frames: Iterator[tuple[int, bytes]] | None = None
        self._sink = sink.open("wb", buffering=0) if sink else None
        self._writer = PcapWriter(self._sink) if self._sink else None

    def receive(self, batch: Batch, timeout_s: float) -> int:
        if self._frames is None:
            self._frames = (frame for read in (read_capture(self._source) if self._source else ()) for frame in read)
        batch.count = 0
        while not batch.full and (frame := next(self._frames, None)):
            batch.append(frame[0], frame[1][: len(batch.buffer) // len(batch.frames)])
        return batch.count

    def send(self, frame: bytes) -> None:
        if self._writer:
            self._writer.write(time.time_ns(), frame)

    def close(self) -> None:
        if self._sink:
            self._sink.close()


class RecordingLink(Link):
    """Passes everything through to another link, and writes the first `seconds` of both directions to a capture."""

    def __init__(self, link: Link, file: BinaryIO, seconds: float) -> None:
        self._link, self._writer, self.address = link, PcapWriter(file), link.address
        self._wall_ahead_ns, self._span_ns = time.time_ns() - time.monotonic_ns(), seconds * NS
        self._waiting: list[tuple[int, bytes]] = []
        self._first_sent_ns: int | None = None

    def _record(self, frames: Iterable[tuple[int, bytes]], flush: bool) -> None:
        """A block is sent before the answers to it are read, so frames wait to be put in time order."""
        if self._first_sent_ns is None or time.monotonic_ns() - self._first_sent_ns < self._span_ns:
            self._waiting += frames
        if flush:
            for time_ns, frame in sorted(self._waiting, key=lambda pair: pair[0]):
                self._writer.write(time_ns + self._wall_ahead_ns, frame)
            self._waiting.clear()

    def receive(self, batch: Batch, timeout_s: float) -> int:
        count = self._link.receive(batch, timeout_s)
        self._record(batch, flush=True)
        return count

    def send(self, frame: bytes) -> None:
        self._link.send(frame)
        self._record([(time.monotonic_ns(), frame)], flush=False)

    def send_paced(self, batch: Batch, first: int, last: int, origin_ns: int) -> None:
        if last > first:  # an empty call only compiles the sender, perhaps minutes before the first frame
            self._first_sent_ns = self._first_sent_ns or time.monotonic_ns()
        self._link.send_paced(batch, first, last, origin_ns)
        self._record(((origin_ns + batch[at][0], batch[at][1]) for at in range(first, last)), flush=False)

    def close(self) -> None:
        self._record((), flush=True)
        self._link.close()
