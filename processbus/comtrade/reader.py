"""Finds a record's parts, and reads its samples and their times."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from processbus.comtrade.config import BadRecord, Config, parse_config
from processbus.comtrade.data import Rows, as_utf8, read_rows
from processbus.errors import InputError
from processbus.support.files import read_limited
from processbus.support.kernel import Array

MAX_CONFIG_BYTES, MAX_DATA_BYTES = 4 << 20, 256 << 20
MAX_RESAMPLED = 4_000_000
_SECTION = re.compile(
    rb"(?:^|(?<=[\r\n]))(?:\xef\xbb\xbf)?-+ {0,9}file type[: ]+(CFG|INF|HDR|DAT)([^\r\n]{0,99})(?:\r*\n|\r)", re.I
)
_LOOK_ALIKES = str.maketrans("АВСЕНКМОРТХ", "ABCEHKMOPTX")
_FURTHEST_EXTRAPOLATED_S = 0.001  # at either end of a skewed channel
_OVERSAMPLED = 3
_FEWEST_PER_SECOND = 400  # slower stretches hold RMS values, not waveforms


def plain_name(name: str) -> str:
    return " ".join(name.upper().translate(_LOOK_ALIKES).split())


@dataclass(frozen=True)
class Record:
    path: Path
    config: Config
    times_s: Array
    analog: Array  # a row per sample, each channel in its own unit; NaN where a value is missing
    digital: Array

    @property
    def rate(self) -> float:
        """Of the fastest stretch; 0 for a single sample."""
        steps = np.diff(self.times_s)
        steps = steps[steps > 0]
        return float(1 / steps[steps < 1.5 * np.percentile(steps, 2)].mean()) if len(steps) else 0.0

    @property
    def nominal_hz(self) -> int:
        """As the file says; or else whichever of 50 and 60 Hz its channels hold more of, in stretches of 0.1 s."""
        if self.config.frequency_hz:
            return 60 if self.config.frequency_hz > 55 else 50
        times_s, values = self.times_s[:100_000], np.nan_to_num(self.analog[:100_000, :24])
        values = values / (np.abs(values).max(axis=0, initial=0) + 1e-12) * np.diff(times_s, prepend=0)[:, None]
        starts = np.unique(times_s // 0.1, return_index=True)[1]

        def content(hz: int) -> float:
            return np.abs(np.add.reduceat(np.exp(2j * np.pi * hz * times_s)[:, None] * values, starts)).sum()

        return max((50, 60), key=content)

    def find(self, channel: str | int) -> int:
        """An analog channel's column, by its name or its number from 1. Cyrillic letters match their Latin twins."""
        names = [analog.name for analog in self.config.analog]
        for simplify in (str, plain_name):
            matches = [column for column, name in enumerate(names) if simplify(name) == simplify(str(channel))]
            if len(matches) > 1:
                numbers = " and ".join(str(column + 1) for column in matches[:4])
                raise InputError(f"{self.path}: channels {numbers} are all named {channel!r}; give the number")
            if matches and isinstance(channel, str):
                return matches[0]
        if str(channel).isdecimal() and 1 <= int(channel) <= len(names):
            return int(channel) - 1
        raise InputError(f"{self.path}: no channel {channel!r}; `ied inspect` lists them, and `ied init` maps them")

    def resample(self, channels: list[int], rate: int) -> Array:
        """At an even rate, without skew. NaN across gaps, missing values and stretches too slow for a waveform."""
        from scipy.interpolate import CubicSpline  # slow to import, and the protecting process never needs it

        count = int(self.times_s[-1] * rate + 1.01)
        if count > MAX_RESAMPLED:
            raise InputError(f"{self.path}: spans more than {MAX_RESAMPLED // rate} s; cut it, or correct its rates")
        grid, values = np.arange(count) / rate, self.analog[:, channels]
        skews_s = [self.config.analog[channel].skew_s for channel in channels]
        on_grid = count == len(values) and np.allclose(grid, self.times_s, rtol=0, atol=0.01 / rate)
        if on_grid and np.allclose(skews_s, 0, atol=0.01 / rate):
            return values
        out = np.full((count, len(channels)), np.nan)
        rising = self.times_s > np.maximum.accumulate(np.r_[-1.0, self.times_s[:-1]])
        for column, skew_s in enumerate(skews_s):
            known = rising & np.isfinite(values[:, column])
            times, wave = self.times_s[known] + skew_s, values[known, column]
            reach_s = min(abs(skew_s), _FURTHEST_EXTRAPOLATED_S) + 1e-9
            edges = np.r_[0, np.flatnonzero(np.diff(times) > 1 / _FEWEST_PER_SECOND) + 1, len(times)]
            for first, last in np.column_stack([edges[:-1], edges[1:]])[np.diff(edges) >= 4]:
                inside = slice(*np.searchsorted(grid, [times[first] - reach_s, times[last - 1] + reach_s]))
                curve = CubicSpline(times[first:last], wave[first:last])
                out[inside, column] = curve(grid[inside])
                if last - first > _OVERSAMPLED * rate * (times[last - 1] - times[first]):
                    # Each sample is the mean of its own interval, or noise and ringing would fold down.
                    start, end = (
                        np.clip(grid[inside] + way / 2 / rate, times[first], times[last - 1]) for way in (-1, 1)
                    )
                    area, whole = curve.antiderivative(), end - start > 0.99 / rate
                    out[inside, column] = np.where(whole, (area(end) - area(start)) * rate, out[inside, column])
        return out


def _sibling(path: Path, suffix: str) -> Path:
    wanted = (path.stem + suffix).lower()
    matches = sorted(
        (other for other in path.parent.iterdir() if other.name.lower() == wanted), key=lambda p: p.stem != path.stem
    )
    if not matches:
        raise InputError(f"{path}: its {suffix} file is missing; put {path.stem}{suffix} beside it")
    return matches[0]


def _split_combined(data: bytes) -> tuple[bytes, bytes]:
    config = b""
    while found := _SECTION.search(data):
        if found[1].upper() == b"DAT":
            size = re.search(rb": *(\d{1,12}) *-", found[2]) if b"ASCII" not in found[2].upper() else None
            return config, data[found.end() :][: int(size[1]) if size else None]
        following = _SECTION.search(data, found.end())
        if found[1].upper() == b"CFG" and following:
            config = data[found.end() : following.start()][:MAX_CONFIG_BYTES]
        data = memoryview(data)[following.start() :] if following else b""  # type: ignore[assignment]
    raise BadRecord("it has no DAT section; copy the file again")


def _times(rows: Rows, config: Config) -> Array:
    stamped = (rows.stamps - rows.stamps[0]) * config.stamp_s
    usable = np.isfinite(stamped).all() and (len(stamped) == 1 or stamped[-1] > 0 and np.diff(stamped).min() >= 0)
    if not config.rates or min(rate for rate, _ in config.rates) < 1e-6:
        if not usable:
            raise BadRecord("it has no sample rate, and its time stamps do not rise; put the rate in the .cfg")
        return stamped
    rates, ends = np.array(config.rates).T
    stretch = np.minimum(np.searchsorted(np.maximum.accumulate(ends), rows.numbers[1:]), len(rates) - 1)
    steps = np.diff(rows.numbers) / rates[stretch]
    # Stamps that follow the rates but for some jumps show gaps in the recording.
    if (
        usable
        and len(steps)
        and np.median(np.abs(np.diff(stamped) / steps - 1)) < 0.1
        and stamped[-1] > 1.1 * steps.sum()
    ):
        return stamped
    return np.r_[0.0, np.cumsum(steps)]


def parse_record(path: Path, config_data: bytes, data: bytes) -> Record:
    config = parse_config(config_data)
    with np.errstate(all="ignore"):
        rows, problems = read_rows(data, config)
        for problem in problems:
            warnings.warn(f"{path}: {problem}", stacklevel=2)
        values = rows.analog * [one.multiplier for one in config.analog] + [one.offset for one in config.analog]
        values[~(np.abs(values) < 1e30)] = np.nan
        return Record(path, config, _times(rows, config), values, rows.digital)


def read_record(path: Path) -> Record:
    """`path` is the .cfg, the .dat or a .cff."""
    with path.open("rb") as file:
        head = file.read(4096)
    try:
        if _SECTION.search(as_utf8(head)):
            data = read_limited(path, MAX_DATA_BYTES, "a COMTRADE record")
            config, data = _split_combined(as_utf8(data) if head[:2] in (b"\xff\xfe", b"\xfe\xff") else data)
            return parse_record(path, bytes(config), bytes(data))
        config_path = _sibling(path, ".cfg") if path.suffix.lower() == ".dat" else path
        config = read_limited(config_path, MAX_CONFIG_BYTES, "a COMTRADE .cfg")
        parse_config(config)  # so that a file of another kind is not blamed for lacking a .dat
        return parse_record(path, config, read_limited(_sibling(config_path, ".dat"), MAX_DATA_BYTES, "COMTRADE data"))
    except BadRecord as error:
        raise InputError(f"{path}: not a usable COMTRADE record: {error}") from None
