"""Writes COMTRADE 2013 with FLOAT32 data, block by block, so that a record of any length takes constant memory."""

import contextlib
import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, Self

import numpy as np

from processbus.comtrade.config import Analog
from processbus.errors import InputError
from processbus.support.files import save, spreadsheet_text, write_whole
from processbus.support.kernel import Array


def _field(text: str) -> str:
    return spreadsheet_text(re.sub(r"[,\x00-\x1f]", " ", text)[:64])


class RecordWriter:
    """A context manager. The .cfg appears last, so a record that has one is whole."""

    def __init__(
        self,
        path: Path,
        station: str,
        frequency_hz: float,
        rate: int,
        analog: Sequence[Analog],
        digital: Sequence[str] = (),
    ) -> None:
        if path.suffix.lower() == ".dat":
            raise InputError(f"{path}: give the name of the .cfg file; the .dat is written beside it")
        self._path, self._rate, self._analog, self._digital = path, rate, analog, digital
        self._station, self._frequency_hz = station, frequency_hz
        status_bytes = (len(digital) + 15) // 16 * 2
        self._layout = np.dtype(
            [("n", "<u4"), ("stamp", "<u4"), ("analog", "<f4", (len(analog),)), ("status", "u1", (status_bytes,))]
        )
        self._lowest, self._highest = np.zeros((2, len(analog)))
        self._files = contextlib.ExitStack()
        self.samples = 0
        self.start = datetime.fromtimestamp(0, UTC)
        self.trigger_s = 0.0
        self.device = "transformer-ied"
        self.clock_error_s = math.inf

    def __enter__(self) -> Self:
        self._data = self._files.enter_context(
            write_whole(self._path.with_suffix(".DAT" if self._path.suffix == ".CFG" else ".dat"))
        )
        return self

    def size_of(self, samples: int) -> int:
        """In bytes, for both files."""
        return samples * self._layout.itemsize + 2 * len(self._config())

    def write(self, analog: Array, digital: Array | None = None) -> None:
        """A row per sample, in primary units. NaN marks a missing value."""
        rows, numbers = np.zeros(len(analog), self._layout), self.samples + np.arange(len(analog))
        rows["n"], rows["stamp"], rows["analog"] = (
            numbers + 1,
            np.minimum(numbers * 1_000_000 // self._rate, 0xFFFFFFFF),
            analog,
        )
        if digital is not None:
            packed = np.packbits(digital, axis=1, bitorder="little")
            rows["status"][:, : packed.shape[1]] = packed
        self._lowest = np.fmin(self._lowest, np.fmin.reduce(analog, axis=0, initial=0))
        self._highest = np.fmax(self._highest, np.fmax.reduce(analog, axis=0, initial=0))
        self._data.write(rows.tobytes())
        self.samples += len(analog)

    def _config(self) -> str:
        lines = [f"{_field(self._station)},{_field(self.device)},2013"]
        lines.append(f"{len(self._analog) + len(self._digital)},{len(self._analog)}A,{len(self._digital)}D")
        for number, channel in enumerate(self._analog):
            limits = f"{self._lowest[number] - 1:.6g},{self._highest[number] + 1:.6g}"
            lines.append(f"{number + 1},{_field(channel.name)},{channel.phase},,{channel.unit},1,0,0,{limits},1,1,P")
        lines += [f"{number},{_field(name)},,,0" for number, name in enumerate(self._digital, 1)]
        lines += [f"{self._frequency_hz:g}", "1", f"{self._rate},{self.samples}"]
        lines += [f"{self.start + timedelta(seconds=after):%d/%m/%Y,%H:%M:%S.%f}" for after in (0, self.trigger_s)]
        # The time quality: 1 is within a nanosecond, each further code ten times as much, and F is not to be trusted.
        quality = max(1, math.ceil(math.log10(self.clock_error_s) - 1e-9) + 10) if self.clock_error_s <= 10 else 0xF
        return "\r\n".join([*lines, "FLOAT32", "1", "0,0", f"{quality:X},0", ""])

    def __exit__(self, *error: Any) -> None:
        self._files.__exit__(*error)
        if error[0] is None:
            save(self._path, self._config())
