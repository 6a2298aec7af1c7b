"""Finds a record's parts, and reads its samples and their times."""

import io
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from processbus.comtrade.config import BadRecord, Config, parse_config
from processbus.errors import InputError
from processbus.support.files import read_limited, unicode_encoding
from processbus.support.kernel import Array

MAX_CONFIG_BYTES, MAX_DATA_BYTES = 4 << 20, 256 << 20
MAX_RESAMPLED = 4_000_000
_SECTION = re.compile(
    rb"(?:^|(?<=[\r\n]))(?:\xef\xbb\xbf)?-+ {0,9}file type[: ]+(CFG|INF|HDR|DAT)([^\r\n]{0,99})(?:\r*\n|\r)", re.I
)
_BINARY = {"BINARY": ("<i2", -(1 << 15)), "BINARY32": ("<i4", -(1 << 31)), "FLOAT32": ("<f4", None)}
_LOOK_ALIKES = str.maketrans("АВСЕНКМОРТХ", "ABCEHKMOPTX")
_NO_STAMP = 0xFFFFFFFF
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
        """At an even rate. NaN across gaps, missing values and stretches too slow to hold a waveform."""
        from scipy.interpolate import CubicSpline  # slow to import, and the protecting process never needs it

        count = int(self.times_s[-1] * rate + 1.01)
        if count > MAX_RESAMPLED:
            raise InputError(f"{self.path}: spans more than {MAX_RESAMPLED // rate} s; cut it, or correct its rates")
        grid, values = np.arange(count) / rate, self.analog[:, channels]
        if count == len(values) and np.allclose(grid, self.times_s, rtol=0, atol=0.01 / rate):
            return values
        out = np.full((count, len(channels)), np.nan)
        rising = self.times_s > np.maximum.accumulate(np.r_[-1.0, self.times_s[:-1]])
        for column in range(len(channels)):
            known = rising & np.isfinite(values[:, column])
            times, wave = self.times_s[known], values[known, column]
            edges = np.r_[0, np.flatnonzero(np.diff(times) > 1 / _FEWEST_PER_SECOND) + 1, len(times)]
            for first, last in np.column_stack([edges[:-1], edges[1:]])[np.diff(edges) >= 4]:
                inside = slice(*np.searchsorted(grid, [times[first] - 1e-9, times[last - 1] + 1e-9]))
                out[inside, column] = CubicSpline(times[first:last], wave[first:last])(grid[inside])
        return out


def _as_utf8(data: bytes) -> bytes:
    encoding = unicode_encoding(data)
    return data.decode(encoding, errors="replace").encode() if encoding else data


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


def _check_end(whole_samples: int, config: Config) -> None:
    """The data ends in the middle of a sample. After the declared ones that is only padding."""
    if config.rates and whole_samples < config.rates[-1][1] or not whole_samples:
        raise BadRecord(
            f"the data is cut off in sample {whole_samples + 1}, or belongs to another .cfg; copy both again"
        )


def _read_ascii(data: bytes, config: Config) -> tuple[Array, Array, Array]:
    analogs, columns = len(config.analog), 2 + len(config.analog) + len(config.digital)
    text = re.sub(rb"[\r\n]+", b"\n", _as_utf8(data).translate(None, b" \t\x1a\0")).strip()
    last_line = text.rpartition(b"\n")[2]
    if last_line.count(b",") < columns - 1:
        _check_end(text.count(b"\n"), config)
        text = text[: len(text) - len(last_line)].strip()
    text = re.sub(rb",(?=,|\n|$)", b",nan", text)
    try:
        table = np.loadtxt(
            io.BytesIO(text), delimiter=",", usecols=range(columns), ndmin=2, comments=None, encoding="latin-1"
        )
    except ValueError as error:
        raise BadRecord(f"the data does not hold {columns} numbers a line ({str(error)[:90]}); correct it") from None
    values = table[:, 2 : 2 + analogs]
    values[values == (999999 if config.revision == "1991" else 99999)] = np.nan
    return table[:, 1], values, table[:, 2 + analogs :] > 0


def _read_binary(data: bytes, config: Config) -> tuple[Array, Array, Array]:
    kind, missing = _BINARY[config.data_type]
    status_bytes = (len(config.digital) + 15) // 16 * 2
    layout = np.dtype(
        [("n", "<u4"), ("stamp", "<u4"), ("analog", kind, (len(config.analog),)), ("status", "u1", (status_bytes,))]
    )
    rows = np.frombuffer(data, layout, len(data) // layout.itemsize)
    if data[rows.nbytes :].strip(b"\x1a\r\n") or not len(rows):
        _check_end(len(rows), config)
    values = rows["analog"].astype(float)
    values[(rows["analog"] == missing) | (np.abs(values) > 1e30)] = np.nan
    status = np.unpackbits(rows["status"], axis=1, bitorder="little")[:, : len(config.digital)]
    return np.where(rows["stamp"] == _NO_STAMP, np.nan, rows["stamp"]), values, status.astype(bool)


def _times(stamps: Array, config: Config) -> Array:
    stamped = (stamps - stamps[0]) * config.stamp_s
    usable = np.isfinite(stamped).all() and (len(stamps) == 1 or stamped[-1] > 0 and np.diff(stamped).min() >= 0)
    if not config.rates or min(rate for rate, _ in config.rates) < 1e-6:
        if not usable:
            raise BadRecord("it has no sample rate, and its time stamps do not rise; put the rate in the .cfg")
        return stamped
    rates, ends = np.array(config.rates).T
    stretch = np.minimum(np.searchsorted(np.maximum.accumulate(ends), np.arange(2, len(stamps) + 1)), len(rates) - 1)
    steps = 1 / rates[stretch]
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
        stamps, values, digital = (_read_ascii if config.data_type == "ASCII" else _read_binary)(data, config)
        declared = config.rates[-1][1] if config.rates else 0
        if declared > 0 and not declared <= len(stamps) <= declared + 1:
            warnings.warn(
                f"{path}: {len(stamps)} samples where {declared} are declared; those present are read", stacklevel=2
            )
        elif declared > 0:
            stamps, values, digital = stamps[:declared], values[:declared], digital[:declared]
        values = values * [channel.multiplier for channel in config.analog] + [
            channel.offset for channel in config.analog
        ]
        values[~(np.abs(values) < 1e30)] = np.nan
        return Record(path, config, _times(stamps, config), values, digital)


def read_record(path: Path) -> Record:
    """`path` is the .cfg, the .dat or a .cff."""
    with path.open("rb") as file:
        head = file.read(4096)
    try:
        if _SECTION.search(_as_utf8(head)):
            data = read_limited(path, MAX_DATA_BYTES, "a COMTRADE record")
            config, data = _split_combined(_as_utf8(data) if head[:2] in (b"\xff\xfe", b"\xfe\xff") else data)
            return parse_record(path, bytes(config), bytes(data))
        config_path = _sibling(path, ".cfg") if path.suffix.lower() == ".dat" else path
        config = read_limited(config_path, MAX_CONFIG_BYTES, "a COMTRADE .cfg")
        parse_config(config)  # so that a file of another kind is not blamed for lacking a .dat
        return parse_record(path, config, read_limited(_sibling(config_path, ".dat"), MAX_DATA_BYTES, "COMTRADE data"))
    except BadRecord as error:
        raise InputError(f"{path}: not a usable COMTRADE record: {error}") from None
