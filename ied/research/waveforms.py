"""Named signals on one time axis."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from processbus.comtrade import Analog, Record
from processbus.comtrade.config import Config
from processbus.errors import InputError
from processbus.support.kernel import Array

STATUS = "status"  # the unit of a signal that is 0 or 1


def unit_by_name(name: str) -> str:
    """Of a name like `hv.ia`."""
    return {"i": "A", "v": "V"}.get(name.partition(".")[2][:1], "")


@dataclass(frozen=True, eq=False)
class Waveforms:
    """`values` has a row per sample and a column per name, in primary amperes and volts. NaN marks what is missing."""

    times_s: Array = field(repr=False)
    values: Array = field(repr=False)
    names: tuple[str, ...]
    units: tuple[str, ...] = field(repr=False)
    source: str = "the arrays"
    start: datetime = field(default=datetime.fromtimestamp(0, UTC), repr=False)

    @classmethod
    def of(cls, signals: Mapping[str, ArrayLike], rate: float) -> Self:
        """From your own arrays, named like `hv.ia` and `lv.vc`, with `rate` samples a second."""
        try:
            columns = [np.asarray(signal, float) for signal in signals.values()]
        except (TypeError, ValueError) as error:
            raise InputError(f"signals: {error}; give arrays of numbers") from None
        if not columns or any(
            column.ndim != 1 or len(column) != len(columns[0]) or len(column) < 2 for column in columns
        ):
            raise InputError("signals: give each name one row of samples, and all the same number of them")
        if not 0 < rate < math.inf:
            raise InputError(f"rate: {rate} is no number of samples a second; give one like 4000")
        names = tuple(signals)
        return cls(np.arange(len(columns[0])) / rate, np.column_stack(columns), names, tuple(map(unit_by_name, names)))

    @classmethod
    def from_record(cls, record: Record) -> Self:
        analog, digital = record.config.analog, record.config.digital
        values = record.analog * [channel.to_primary() for channel in analog]
        if any(channel.skew_s for channel in analog):
            columns = zip(values.T, analog, strict=True)
            values = np.column_stack([_unskewed(record.times_s, wave, one.skew_s) for wave, one in columns])
        names = (*(channel.name for channel in analog), *digital)
        units = (*(channel.quantity or channel.unit for channel in analog), *[STATUS] * len(digital))
        whole = np.hstack([values, record.digital])
        return cls(record.times_s, whole, names, units, str(record.path), record.config.start)

    def __getitem__(self, name: str) -> Array:
        if name not in self.names:
            raise KeyError(f"{name!r} is not one of: {', '.join(self.names[:60])}")
        return self.values[:, self.names.index(name)]

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def __len__(self) -> int:
        return len(self.times_s)

    @property
    def rate(self) -> float:
        """Samples a second; where they are uneven, in the fastest stretch."""
        return round(self.as_record().rate, 6)

    def as_record(self) -> Record:
        is_status = np.array([unit == STATUS for unit in self.units], bool)
        analog = [Analog(name, unit) for name, unit in zip(self.names, self.units, strict=True) if unit != STATUS]
        digital = [name for name, unit in zip(self.names, self.units, strict=True) if unit == STATUS]
        config = Config(Path(self.source).stem, "2013", analog, digital, 0.0, [], self.start, "FLOAT32", 1.0)
        times_s = self.times_s - self.times_s[:1]
        return Record(Path(self.source), config, times_s, self.values[:, ~is_status], self.values[:, is_status] > 0)


def _unskewed(times_s: Array, wave: Array, skew_s: float) -> Array:
    from scipy.interpolate import CubicSpline

    known = np.isfinite(wave) & (np.diff(times_s, prepend=-math.inf) > 0)
    if not skew_s or known.sum() < 4:
        return wave
    return np.where(known, CubicSpline(times_s[known] + skew_s, wave[known])(times_s), np.nan)
