"""The memory that the protecting process shares with the station. The protecting process never waits on it."""

import mmap
import os
import pickle
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ied.relay.bay import LIVE_RING, lay_out, memory_size
from ied.settings import Settings
from ied.settings.limits import MAX_INPUTS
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
    # Written by the station.
    station_heartbeat_ns: int
    station_in_trouble: bool
    resets: Array = array(int, MAX_BAYS)
    read_until: Array = array(int, MAX_BAYS)
    recorded_until: Array = array(int, MAX_BAYS)


class Memory:
    """Health, then the bays, then the options, then their length."""

    def __init__(self, descriptor: int) -> None:
        self._map = mmap.mmap(descriptor, 0)
        view = memoryview(self._map)
        self.options: Options = pickle.loads(view[-8 - int.from_bytes(view[-8:]) : -8])
        self.health: Health = Health.over(view[: Health.dtype.itemsize])[0]
        self.bay_memory = view[Health.dtype.itemsize :]
        self.shared, self.bays, self.rings = lay_out(self.bay_memory, len(self.options.bays), LIVE_RING)


def create(options: Options) -> BinaryIO:
    """A file with no name, which only these two processes can reach. On Linux it needs no disk."""
    file = os.fdopen(os.memfd_create("ied"), "w+b") if hasattr(os, "memfd_create") else tempfile.TemporaryFile()  # noqa: SIM115
    tail = pickle.dumps(options)
    file.seek(Health.dtype.itemsize + memory_size(len(options.bays), LIVE_RING))
    file.write(tail + len(tail).to_bytes(8))
    file.flush()
    return file
