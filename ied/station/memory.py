"""The memory that the protecting process shares with the station. The protecting process never waits on it."""

import mmap
import os
import pickle
import tempfile
import threading
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ied.relay.bay import lay_out, live_ring, memory_size, order_memory
from ied.settings import Settings
from ied.settings.limits import MAX_INPUTS
from processbus.errors import InputError
from processbus.support.kernel import Array, Struct, array

MAX_BAYS = 64
LAST_REPORT_S = 60  # on stopping; a first report on a busy host must compile and find its fonts
DELAY_BUCKETS_S = (25e-6, 50e-6, 100e-6, 250e-6, 500e-6, 1e-3, 3e-3, 10e-3, 100e-3)


@dataclass(frozen=True)
class Options:
    bays: list[Settings]
    interfaces: list[str]
    folder: Path
    quota_bytes: int
    web: tuple[str, int] | None
    mms: tuple[str, int] | None
    token: str
    sources: list[str]  # each bay's settings file


CONTROLS = ("reset", "mode", "simulation", "group")
MODES, ORIGINS = ("on", "test", "test_blocked"), ("MMS", "the page")
_NOTICES, _NOTICE_BYTES, _TEXT_BYTES = 128, 48 << 10, 2000


class Request(Struct):
    count: int
    value: int
    origin: int


class _Notice(Struct):
    index: int  # of the first sample after it
    refused: bool
    text_length: int
    length: int
    octets: Array = array(np.uint8, _NOTICE_BYTES)


@dataclass(frozen=True)
class Notice:
    """A change of settings, or a refusal of one."""

    index: int
    refused: bool
    text: str  # who changed them, or why not
    settings: Settings  # in force from then on


def pack(settings: Settings) -> bytes:
    if len(packed := zlib.compress(pickle.dumps(settings), 1)) > _NOTICE_BYTES - _TEXT_BYTES:
        raise InputError(f"{settings.name}: its settings are too large to change while it runs; shorten the logic")
    return packed


class Health(Struct):
    # Written by the protecting process.
    started_ns: int  # wall clock; it names this run
    heartbeat_ns: int
    stopping: bool
    kernel_drops: int
    send_errors: int
    station_down: bool
    station_restarts: int
    lans_heard_ns: Array = array(int, 2)
    delay_total_ns: int
    delays: Array = array(int, len(DELAY_BUCKETS_S) + 1)
    lans_down: Array = array(np.uint8, 2)
    input_doubts: Array = array(np.uint8, MAX_BAYS, MAX_INPUTS)
    input_counts: Array = array(np.uint32, MAX_BAYS, MAX_INPUTS, 2)  # the last stNum and confRev heard
    simulated_inputs: Array = array(np.uint8, MAX_BAYS, MAX_INPUTS)
    notices_posted: Array = array(int, MAX_BAYS)
    # Written by the station.
    station_heartbeat_ns: int
    station_in_trouble: bool
    request_count: int
    requests: Array = array(Request, MAX_BAYS, len(CONTROLS))
    time_qualities: Array = array(np.uint8, MAX_BAYS)
    notices_read: Array = array(int, MAX_BAYS)
    read_until: Array = array(int, MAX_BAYS)
    recorded_until: Array = array(int, MAX_BAYS)


class Memory:
    """Health, then the bays, their notices, the options, then their length."""

    def __init__(self, descriptor: int) -> None:
        self._map = mmap.mmap(descriptor, 0)
        view = memoryview(self._map)
        self.options: Options = pickle.loads(view[-8 - int.from_bytes(view[-8:]) : -8])
        self.health: Health = Health.over(view[: Health.dtype.itemsize])[0]
        self.bay_memory = view[Health.dtype.itemsize :]
        count = len(self.options.bays)
        self.shared, self.bays, self.rings = lay_out(self.bay_memory, count, live_ring(count))
        notices = self.bay_memory[memory_size(count, live_ring(count)) :][: count * _NOTICES * _Notice.dtype.itemsize]
        self._notices, self._asking = _Notice.over(notices).reshape(count, _NOTICES), threading.Lock()

    def post(self, bay: int, refused: bool, text: str, packed: bytes) -> None:
        """By the protecting process."""
        notice, words = self._notices[bay, self.health.notices_posted[bay] % _NOTICES], text.encode()[:_TEXT_BYTES]
        notice.index, notice.refused = self.bays[bay].aligner.released, refused
        notice.text_length, notice.length = len(words), len(words + packed)
        notice.octets[: notice.length] = np.frombuffer(words + packed, np.uint8)
        order_memory()
        self.health.notices_posted[bay] += 1

    def notices(self, bay: int, first: int) -> dict[int, Notice]:
        """By their numbers, from `first` on, as far as they are kept."""
        found, posted = {}, int(self.health.notices_posted[bay])
        order_memory()
        for number in range(max(first, posted - _NOTICES // 2), posted):
            notice = self._notices[bay, number % _NOTICES]
            octets = notice.octets[: notice.length].tobytes()
            text, packed = octets[: notice.text_length].decode(errors="replace"), octets[notice.text_length :]
            found[number] = Notice(int(notice.index), bool(notice.refused), text, pickle.loads(zlib.decompress(packed)))
        return found

    def ask(self, bay: int, control: str, value: int, origin: str) -> None:
        """By the station."""
        with self._asking:
            request = self.health.requests[bay, CONTROLS.index(control)]
            request.value, request.origin = value, ORIGINS.index(origin)
            order_memory()
            request.count += 1
            order_memory()
            self.health.request_count += 1


def create(options: Options) -> BinaryIO:
    """A file with no name, which only these two processes can reach. On Linux it needs no disk."""
    file = os.fdopen(os.memfd_create("ied"), "w+b") if hasattr(os, "memfd_create") else tempfile.TemporaryFile()  # noqa: SIM115
    tail = pickle.dumps(options)
    count = len(options.bays)
    file.seek(Health.dtype.itemsize + memory_size(count, live_ring(count)) + count * _NOTICES * _Notice.dtype.itemsize)
    file.write(tail + len(tail).to_bytes(8))
    file.flush()
    return file
