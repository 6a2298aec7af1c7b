"""The .dat part of a record. Where it disagrees with the .cfg, its own sample numbers decide."""

import io
import re
from dataclasses import dataclass

import numpy as np

from processbus.comtrade.config import BadRecord, Config
from processbus.support.files import unicode_encoding
from processbus.support.kernel import Array

_BINARY = {"BINARY": ("<i2", -(1 << 15)), "BINARY32": ("<i4", -(1 << 31)), "FLOAT32": ("<f4", None)}
_NO_STAMP = 0xFFFFFFFF
_HEADER_BYTES, _WIDEST_ROW = 8, 1 << 16


@dataclass(frozen=True)
class Rows:
    numbers: Array
    stamps: Array
    analog: Array
    digital: Array

    def pick(self, which: Array, numbers: Array) -> "Rows":
        return Rows(numbers, self.stamps[which], self.analog[which], self.digital[which])


def as_utf8(data: bytes) -> bytes:
    encoding = unicode_encoding(data)
    return data.decode(encoding, errors="replace").encode() if encoding else data


def _declared(config: Config) -> int:
    return max(0, config.rates[-1][1]) if config.rates else 0


def _check_end(whole_samples: int, config: Config) -> None:
    """The data ends in the middle of a sample. After the declared ones that is only padding."""
    if whole_samples < max(1, _declared(config)):
        raise BadRecord(
            f"the data is cut off in sample {whole_samples + 1}, or belongs to another .cfg; copy both again"
        )


def _read_ascii(data: bytes, config: Config, problems: list[str]) -> Rows:
    analogs, columns = len(config.analog), 2 + len(config.analog) + len(config.digital)
    text = re.sub(rb"[\r\n]+", b"\n", as_utf8(data).translate(None, b" \t\x1a\0")).strip()
    last_line = text.rpartition(b"\n")[2]
    if last_line.count(b",") < columns - 1:
        _check_end(text.count(b"\n"), config)
        text = text[: len(text) - len(last_line)].strip()
    if (present := text.partition(b"\n")[0].rstrip(b",").count(b",") + 1) > columns:
        problems.append(f"the data has {present} numbers a line, and the .cfg describes only the first {columns}")
    text = re.sub(rb",(?=,|\n|$)", b",nan", text)
    try:
        table = np.loadtxt(
            io.BytesIO(text), delimiter=",", usecols=range(columns), ndmin=2, comments=None, encoding="latin-1"
        )
    except ValueError as error:
        raise BadRecord(f"the data does not hold {columns} numbers a line ({str(error)[:90]}); correct it") from None
    values = table[:, 2 : 2 + analogs]
    values[values == (999999 if config.revision == "1991" else 99999)] = np.nan
    return Rows(np.nan_to_num(table[:, 0]).clip(0, _NO_STAMP), table[:, 1], values, table[:, 2 + analogs :] > 0)


def _check_width(data: bytes, width: int) -> None:
    def counts_up(step: int) -> bool:
        return all(int.from_bytes(data[n * step :][:4], "little") == first + n for n in range(1, 4))

    data, first = data[: 4 * _WIDEST_ROW], int.from_bytes(data[:4], "little")
    if first <= 1 and not counts_up(width):
        for step in filter(counts_up, range(_HEADER_BYTES, len(data) // 3, 2)):
            if step % width:
                raise BadRecord(f"its samples take {step} bytes and the .cfg describes {width}; copy both again")
            return


def _without_padding(data: bytes, width: int, declared: int) -> bytes:
    """A serial transfer fills its last block with one byte. If the data was cut first, so is its last sample."""
    kept = len(data.rstrip(data[-1:]))
    whole = -(-kept // width) * width
    if whole >= len(data):
        return data
    return data[: whole - width if kept < whole < declared * width and data[-1] else whole]


def _read_binary(data: bytes, config: Config) -> Rows:
    kind, missing = _BINARY[config.data_type]
    status_bytes = (len(config.digital) + 15) // 16 * 2
    layout = np.dtype(
        [("n", "<u4"), ("stamp", "<u4"), ("analog", kind, (len(config.analog),)), ("status", "u1", (status_bytes,))]
    )
    _check_width(data, layout.itemsize)
    data = _without_padding(data, layout.itemsize, _declared(config))
    rows = np.frombuffer(data, layout, len(data) // layout.itemsize)
    if data[rows.nbytes :].strip(b"\x1a\r\n") or not len(rows):
        _check_end(len(rows), config)
    values = rows["analog"].astype(float)
    values[(rows["analog"] == missing) | (np.abs(values) > 1e30)] = np.nan
    status = np.unpackbits(rows["status"], axis=1, bitorder="little")[:, : len(config.digital)]
    stamps = np.where(rows["stamp"] == _NO_STAMP, np.nan, rows["stamp"])
    return Rows(rows["n"].astype(float), stamps, values, status.astype(bool))


def _in_sequence(numbers: Array, declared: int) -> tuple[Array, Array]:
    """Which rows are samples, in order, and each one's place from 1."""
    steps = np.diff(numbers)
    rises_to, rises_from = np.r_[False, steps > 0], np.r_[steps > 0, False]
    rows = np.flatnonzero(np.r_[False, steps == 1] | np.r_[steps == 1, False] | rises_to & rises_from)
    steps = np.diff(numbers[rows])
    restarts = (steps < 0) & (numbers[rows][1:] <= 1)  # a counter that wraps, or counts each rate's samples anew
    places = np.r_[1, 1 + np.cumsum(np.where(restarts, 1, steps))]
    places, first = np.unique(places, return_index=True)
    rows = rows[first]
    # Past the declared end, only those count that simply go on.
    breaks = np.flatnonzero(np.diff(numbers[rows]) != 1) + 1
    end = min(breaks[breaks >= (declared or len(rows))], default=len(rows))
    return rows[:end], places[:end] - places[0] + 1


def read_rows(data: bytes, config: Config) -> tuple[Rows, list[str]]:
    """The samples, numbered from 1, and each disagreement that was resolved."""
    problems: list[str] = []
    rows = _read_ascii(data, config, problems) if config.data_type == "ASCII" else _read_binary(data, config)
    declared, present, steps = _declared(config), len(rows.numbers), np.diff(rows.numbers)
    if 2 * np.count_nonzero(steps[: declared or None] == 1) > len(steps[: declared or None]):
        rows = rows.pick(*_in_sequence(rows.numbers, declared))
    else:
        kept = np.arange(min(present, declared or present))
        rows = rows.pick(kept, kept + 1.0)
        problems += ["its samples are not numbered in order; they are read as they come"] * (len(set(steps)) > 1)
    count = len(rows.numbers)
    if count < present:
        problems.append(f"{present - count} rows repeat a sample or lie outside the sequence; they are left out")
    if missing := int(rows.numbers[-1]) - count:
        problems.append(f"{missing} sample numbers are missing; the rest keep their times")
    if declared and count == declared + 1:  # as several makers write it
        rows = rows.pick(np.arange(declared), rows.numbers[:declared])
    elif declared not in (0, count, count + missing):
        problems.append(f"{count} samples where {declared} are declared; those present are read")
    return rows, problems
