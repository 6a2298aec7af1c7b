"""Waveforms as CSV: read as simulators, oscilloscopes and spreadsheets save them, and written plainly."""

import contextlib
import csv
import io
import itertools
import math
import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from processbus.comtrade.config import MAX_CHANNELS, Analog, Config, decode_text
from processbus.comtrade.reader import Record
from processbus.errors import InputError
from processbus.support.files import read_limited, spreadsheet_text, write_whole
from processbus.support.kernel import Array

MAX_BYTES, MAX_TITLE_ROWS, MAX_LINE = 128 << 20, 1000, 1 << 18
_SEPARATORS = ("\t", ";", "|", " ", ",")  # the comma is last, since it may be a decimal sign
_SAMPLED_ROWS, _FOOTER_ROWS = 50, 20
_MISSING = {"", "nan", "n/a", "#n/a", "na", "null", "-", "--", "inf", "+inf", "-inf", "∞", "-∞"}
_NUMBER = re.compile(r"[-+]?(\d{1,3}([.,' ]\d{3}){1,6}|\d{0,40})([.,]\d{0,40})?([ed][-+]?\d{1,4})?", re.I)
_CLOCK = re.compile(r"(?:[\d./-]{8,10}[ T])?(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)Z?")
_TIME_NAME = re.compile(r"(t|x|x-axis|tout|domain|zeit|temps|tiempo|время|.*time.*)", re.I)
_SECONDS = {"s": 1.0, "sec": 1.0, "second": 1.0, "seconds": 1.0, "с": 1.0, "ms": 1e-3, "msec": 1e-3, "мс": 1e-3}
_SECONDS |= {"us": 1e-6, "µs": 1e-6, "μs": 1e-6, "мкс": 1e-6, "ns": 1e-9}
_SPELT_OUT = {"volt": "V", "volts": "V", "amp": "A", "amps": "A", "ampere": "A", "amperes": "A"}
_NO_UNIT = ("-", "--", "–", "—")
_PLAIN = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\ufeff": None, "\x1a": None, "\0": None})


def _cells(line: str, separator: str) -> list[str]:
    if '"' in line:
        spaced = separator == " "
        cells = next(csv.reader([line.strip() if spaced else line], delimiter=separator, skipinitialspace=True), [])
    else:
        cells = line.split(None if separator == " " else separator)
    return [cell.strip() for cell in cells]


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) and re.match(r"[-+.,]*\d", cell) or _CLOCK.fullmatch(cell))


def _is_data(cells: Sequence[str]) -> bool:
    numbers = sum(map(_is_number, cells))
    return numbers > 1 and numbers + sum(cell.lower() in _MISSING for cell in cells) == len(cells)


def _without(cells: list[str], places: frozenset[int]) -> list[str]:
    return [cell for at, cell in enumerate(cells) if at not in places] if places else cells


def _text_columns(rows: Sequence[list[str]]) -> frozenset[int]:
    cells = [(at, cell) for row in rows if sum(map(_is_number, row)) > 1 for at, cell in enumerate(row)]
    numeric = {at for at, cell in cells if re.match(r"[-+(.,]*\d", cell)}
    return frozenset(at for at, cell in cells if at not in numeric and cell.lower() not in _MISSING)


@dataclass(frozen=True)
class _Dialect:
    separator: str
    decimal: str
    columns: range  # an oscilloscope may keep its own notes in the first few
    texts: frozenset[int]  # columns of remarks, which `columns` does not count

    def row(self, line: str) -> list[str]:
        return _without(_cells(line, self.separator), self.texts)[self.columns.start :]

    def number(self, cell: str) -> float:
        """Raises ValueError."""
        if cell.lower() in _MISSING:
            return math.nan
        if clock := _CLOCK.fullmatch(cell):
            return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
        grouping = "." if self.decimal == "," else ","
        plain = re.sub(rf"(?<=\d)[{grouping}' ](?=\d{{3}}(?!\d))", "", cell).replace(self.decimal, ".")
        return float(plain.lower().replace("d", "e").replace("_", "?"))


def _dialect(lines: Sequence[str]) -> _Dialect | None:
    body = [line for line in lines[-_SAMPLED_ROWS - _FOOTER_ROWS :] if len(line) < MAX_LINE]
    for has_remarks, separator in itertools.product((False, True), _SEPARATORS):
        with contextlib.suppress(csv.Error):
            rows = [_cells(line, separator) for line in body]
            texts = _text_columns(rows) if has_remarks else frozenset()
            rows = [cells for row in rows if _is_data(cells := _without(row, texts))]
            if len(rows) > 1 and len(rows) >= min(len(body) // 4, _SAMPLED_ROWS // 2):
                signs = [found[1] for row in rows for cell in row if (found := re.search(r"([.,])[^.,]*$", cell))]
                filled = [at for row in rows for at, cell in enumerate(row) if cell]
                decimal = "," if signs.count(",") > signs.count(".") else "."
                return _Dialect(separator, decimal, range(min(filled), max(filled) + 1), texts)
    return None


def _lines(text: str) -> list[str]:
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFKC", text).translate(_PLAIN)
    return re.split(r"\r*\n|\r", text)


def is_table(head: bytes) -> bool:
    return bool(_dialect([line for line in _lines(decode_text(head[: len(head) // 2 * 2]))[:-1] if line.strip()]))


def _unit(text: str) -> str | None:
    bare = text.strip("()[] ").replace(" ", "")
    if bare in _NO_UNIT:
        return ""
    known = bare.lower() in _SECONDS or Analog("", bare).quantity or bare.lower() in ("pu", "p.u.", "hz", "sequence")
    return _SPELT_OUT.get(bare.lower(), bare if known else None)


def _name_and_unit(heading: str) -> tuple[str, str]:
    heading = heading.removeprefix("'")
    if found := re.fullmatch(r"(.*?\S) *(?:\[([^\[\]]{0,16})\]|\(([^()]{1,16})\))", heading):
        unit = found[2] if found[2] is not None else _unit(found[3])  # I(R1) is a name
        return (heading, "") if unit is None else (found[1], _unit(unit) or unit)
    found = re.fullmatch(r"(.*?\S)(?: */ *|, *| in |_(?=[kmµu]?s$|k[AV]$))(\S{1,8})", heading)
    return (found[1], unit) if found and (unit := _unit(found[2])) else (heading, "")


def _headings(titles: Sequence[str], dialect: _Dialect) -> tuple[list[tuple[str, str]], dict[str, str]]:
    """Each column's name and unit; and what else stands under a heading, such as an oscilloscope's time step."""
    width = len(dialect.columns)
    if dialect.separator == " ":
        titles = [re.sub(r"(?<=\S) (?=[\[(])", "", line) for line in titles]
    rows = [dialect.row(line.lstrip("#%! ")) for line in titles]
    rows = [row for row in rows if len(row) >= width and sum(map(bool, row[:width])) >= max(width - 1, 1)]
    if dialect.columns.start or not rows:
        return [("", "")] * width, {}
    units = [_unit(cell) for cell in rows[-1][:width]]
    if len(rows) > 1 and sum(unit is not None for unit in units) > width / 2:
        named = [_name_and_unit(cell) for cell in rows[-2][:width]]
        notes = dict(zip(map(str.lower, rows[-2][width:]), rows[-1][width:], strict=False))
        return [(name, unit or own or "") for (name, own), unit in zip(named, units, strict=True)], notes
    return [_name_and_unit(cell) for cell in rows[-1][:width]], {}


def _values(path: Path, lines: Sequence[tuple[int, str]], dialect: _Dialect) -> Array:
    text, width = "\n".join(line for _, line in lines), len(dialect.columns)
    if not dialect.texts and '"' not in text and (dialect.decimal == "." or "." not in text):
        with contextlib.suppress(ValueError):  # the quick way, for a file with no oddities
            plain = io.StringIO(text.replace(",", ".") if dialect.decimal == "," else text)
            values = np.loadtxt(plain, delimiter=dialect.separator.strip(" ") or None, comments=None, ndmin=2)
            if values.shape[1] == width:
                return values
    values = np.full((len(lines), width), np.nan)
    for row, (number, line) in zip(values, lines, strict=True):
        try:
            cells = dialect.row(line)
            if len(cells) < width or any(cells[width:]):
                raise InputError(f"{path}: line {number} has {len(cells)} values, not {width}; correct or remove it")
            row[:] = [dialect.number(cell) for cell in cells[:width]]
        except (ValueError, csv.Error):
            raise InputError(f"{path}: line {number} holds something that is not a number; correct it") from None
    return values


def _evened(times_s: Array) -> Array:
    """Times that were only rounded as they were printed get their even step back."""
    even, step = np.linspace(times_s[0], times_s[-1], len(times_s)), np.ptp(times_s) / (len(times_s) - 1)
    last_digit = next((10.0**-n for n in range(3, 10) if np.allclose(times_s, times_s.round(n), 0, 1e-11)), 0.0)
    rounding = max(last_digit, 1e-5 * np.abs(times_s).max())
    return even if np.abs(times_s - even).max() <= rounding < step else times_s


def _split(path: Path, text: str) -> tuple[_Dialect, list[str], list[tuple[int, str]]]:
    lines = [(number, line) for number, line in enumerate(_lines(text), 1) if line.strip(' \t,;|"')]
    if long := next((number for number, line in lines if len(line) >= MAX_LINE), None):
        raise InputError(f"{path}: line {long} is longer than {MAX_LINE >> 10} KiB; put each channel in a column")
    dialect = _dialect([line for _, line in lines[-_SAMPLED_ROWS - _FOOTER_ROWS :]])
    if not dialect or len(dialect.columns) > MAX_CHANNELS:
        raise InputError(
            f"{path}: no rows of plain numbers like -1.5e3 are found; give a column of times and up to {MAX_CHANNELS} "
            "of values, with the units in the headings"
        )
    if dialect.texts:
        warnings.warn(f"{path}: column {min(dialect.texts) + 1} holds text, and is left out", stacklevel=2)

    def is_row(at: int) -> bool:
        cells = dialect.row(lines[at][1])
        return len(cells) >= len(dialect.columns) and _is_number(cells[0]) and _is_data([*cells, "0"])

    def is_damaged_row(at: int) -> bool:
        """It must not pass for the headings, although those may number the channels."""
        cells = dialect.row(lines[at][1])
        is_heading = not cells or _TIME_NAME.fullmatch(_name_and_unit(cells[0])[0])
        return not is_heading and len(cells) == len(dialect.columns) < 2 * sum(map(_is_number, cells))

    first = next((at for at in range(min(len(lines), MAX_TITLE_ROWS)) if is_row(at)), None)
    if first is None:
        raise InputError(f"{path}: no values in its first {MAX_TITLE_ROWS} lines; remove the title rows")
    while first and is_damaged_row(first - 1):
        first -= 1
    last = next(at for at in reversed(range(len(lines))) if is_row(at))
    if last + 1 < len(lines):
        warnings.warn(
            f"{path}: from line {lines[last + 1][0]} on it holds no whole row; that is left out", stacklevel=2
        )
    return dialect, [line for _, line in lines[:first]], lines[first : last + 1]


def read_table(path: Path) -> Record:
    try:
        dialect, titles, lines = _split(path, decode_text(read_limited(path, MAX_BYTES, "a CSV file")))
        headings, notes = _headings(titles, dialect)
    except csv.Error as error:
        raise InputError(f"{path}: it cannot be read as CSV: {error}; save it again") from None
    values = _values(path, lines, dialect)
    values[~(np.abs(values) < 1e30)] = np.nan
    timed = (at for at, (name, unit) in enumerate(headings) if _TIME_NAME.fullmatch(name) or unit.lower() in _SECONDS)
    column = next(timed, 0)
    step = notes.get("increment", "")
    times_s = values[:, column] * (dialect.number(step) if _is_number(step) else 1.0)
    times_s = times_s * _SECONDS.get(headings[column][1].lower(), 1.0)
    falling = np.flatnonzero(~(np.diff(times_s, prepend=times_s[0]) >= 0))
    if len(falling) or len(times_s) < 2 or times_s[-1] <= times_s[0]:
        line = lines[min(falling[0] if len(falling) else 1, len(lines) - 1)][0]
        raise InputError(
            f"{path}: line {line}: the time in column {column + 1} is missing or does not rise; head the times `time`"
        )
    others = [at for at in range(len(headings)) if at != column]
    analog = [Analog(headings[at][0] or f"column {at + 1}", headings[at][1]) for at in others]
    config = Config(path.stem, "CSV", analog, [], 0.0, [], datetime.fromtimestamp(0, UTC), "ASCII", 1.0)
    times_s = _evened(times_s)
    return Record(path, config, times_s - times_s[0], values[:, others], np.zeros((len(values), 0), bool))


def write_table(path: Path, times_s: Array, names: Sequence[str], units: Sequence[str], values: Array) -> None:
    """A missing value is `nan`."""
    headings = [f"{name} [{unit}]" if unit else name for name, unit in zip(names, units, strict=True)]
    csv.writer(head := io.StringIO()).writerow(
        ["time [s]", *(spreadsheet_text(" ".join(one.split())) for one in headings)]
    )
    with write_whole(path) as file:
        file.write(head.getvalue().encode())
        np.savetxt(file, np.column_stack([times_s, values]), ["%.9f", *["%.9g"] * len(names)], ",", "\r\n")
