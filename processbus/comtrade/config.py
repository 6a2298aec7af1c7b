"""The .cfg part of a record, in any revision and encoding."""

import contextlib
import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from processbus.support.files import unicode_encoding

MAX_CHANNELS, MAX_RATES = 10_000, 1000
_PREFIXES = {"k": 1e3, "K": 1e3, "к": 1e3, "К": 1e3, "m": 1e-3, "м": 1e-3, "M": 1e6}
_QUANTITIES = dict.fromkeys("AaАа", "A") | dict.fromkeys("VvВB", "V")
_LEGACY_LETTERS = {"cp1251": "[А-яЁё]", "cp866": "[А-яЁё]", "gbk": "[\u4e00-\u9fff]"}


class BadRecord(ValueError):
    """The reason, to which the reader adds the file's name."""


@dataclass(frozen=True)
class Analog:
    name: str
    unit: str
    phase: str = ""
    multiplier: float = 1.0
    offset: float = 0.0
    ratio: float = 1.0  # primary over secondary
    is_secondary: bool = False
    skew_s: float = 0.0  # by which it is sampled after each sample's time

    @property
    def quantity(self) -> str:
        """`A`, `V` or empty."""
        return _QUANTITIES.get(self.unit[-1:], "") if len(self.unit) == 1 or self.unit[:-1] in _PREFIXES else ""

    def to_primary(self, ratio: float | None = None) -> float:
        """What turns a value into primary amperes or volts."""
        prefix = _PREFIXES.get(self.unit[:-1], 1.0) if self.quantity else 1.0
        return prefix * (ratio or (self.ratio if self.is_secondary else 1.0))


@dataclass(frozen=True)
class Config:
    station: str
    revision: str
    analog: list[Analog]
    digital: list[str]
    frequency_hz: float
    rates: list[tuple[float, int]]  # samples a second, and the number of the last sample at that rate
    start: datetime  # UTC
    data_type: str
    stamp_s: float  # what one unit of a time stamp is


def _plausibility(data: bytes, encoding: str) -> float:
    """Every code page decodes to something. Prefer the one that gives words of its own script."""
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        return -1.0
    foreign = [c for c in text if not c.isascii()]
    letters = re.findall(_LEGACY_LETTERS[encoding], text)
    if encoding == "gbk":  # the common characters come first in the table; Cyrillic pairs fall beyond them
        common = sum(0xB0 <= c.encode("gbk")[0] <= 0xD7 and c.encode("gbk")[1] >= 0xA1 for c in letters)
        return common / len(foreign) + 0.05
    # An accented Latin letter sits inside a Latin word; Russian puts two capitals in one word's middle rarely.
    odd = len(re.findall(r"[a-z][^\x00-\x7f]|[^\x00-\x7f][a-z]|[а-я][А-Я]", text))
    return (len(letters) - 2 * odd) / len(foreign)


def decode_text(data: bytes) -> str:
    with contextlib.suppress(UnicodeDecodeError):
        return data.decode(unicode_encoding(data) or "utf-8")
    scores = {encoding: _plausibility(data, encoding) for encoding in _LEGACY_LETTERS} if not data.isascii() else {}
    scores["latin-1"] = 0.5
    return data.decode(max(scores, key=lambda encoding: scores[encoding]))


class _Lines:
    def __init__(self, text: str) -> None:
        numbered = enumerate(re.split(r"\r*\n|\r", text.replace("\x1a", "").replace("\0", "")), 1)
        self._lines = ((number, line) for number, line in numbered if line.strip())
        self.number = 0

    def take(self, what: str, fields: int = 1, optional: bool = False) -> list[str]:
        self.number, line = next(self._lines, (self.number + 1, ""))
        values = [value.strip() for value in line.split(",")]
        if not optional and (not line or len(values) < fields):
            raise BadRecord(
                f"line {self.number} should hold {what}; the .cfg is cut off, or its channel counts are wrong"
            )
        return values + [""] * 13

    def figure(self, text: str, what: str, default: float | None = None) -> float:
        if not text and default is not None:
            return default
        with contextlib.suppress(ValueError):
            if math.isfinite(value := float(text)) and abs(value) < 1e30:
                return value
        raise BadRecord(f"line {self.number}: {what} should be a number, not {text[:40]!r}; correct it")


def _analog(lines: _Lines) -> Analog:
    fields = lines.take("an analog channel", 7)
    primary, secondary = (lines.figure(text, "the ratio", 1.0) for text in fields[10:12])
    return Analog(
        name=fields[1],
        unit=fields[4],
        phase=fields[2],
        multiplier=lines.figure(fields[5], "the multiplier", 1.0),
        offset=lines.figure(fields[6], "the offset", 0.0),
        ratio=primary / secondary if primary > 0 and secondary > 1e-9 else 1.0,
        is_secondary=fields[12].upper() == "S",
        skew_s=lines.figure(fields[7], "the skew", 0.0) * 1e-6,
    )


def _moment(date: str, time: str, time_code: str, month_first: bool) -> datetime:
    """A record with a broken date is still worth reading, so that gives 1970."""
    with contextlib.suppress(ValueError, OverflowError):
        day, month, year = map(int, re.split("[/.-]", date))
        if month_first and day <= 12 or month > 12:
            day, month = month, day
        hours, minutes, seconds = map(float, time.split(":"))
        year += 0 if year >= 100 else 1900 if year >= 70 else 2000
        since_midnight = timedelta(hours=hours, minutes=minutes, seconds=seconds)
        return datetime(year, month, day, tzinfo=UTC) + since_midnight - _ahead_of_utc(time_code)
    return datetime.fromtimestamp(0, UTC)


def _ahead_of_utc(time_code: str) -> timedelta:
    """From the likes of `-5h30` or `+9`. A record that does not say is taken to be in UTC."""
    found = re.fullmatch(r"([+-]?)(\d{1,2})(?:[hH:](\d\d)?)?", time_code)
    ahead = timedelta(hours=int(found[2]), minutes=int(found[3] or 0)) if found else timedelta()
    return -ahead if found and found[1] == "-" else ahead


def parse_config(data: bytes) -> Config:
    lines = _Lines(decode_text(data))
    station, _, revision, *_ = lines.take("the station's name")
    counts = lines.take("the channel counts, like 8,6A,2D", 3)
    analogs, digitals = (int(lines.figure(text.rstrip("AaDd "), "a channel count", 0)) for text in counts[1:3])
    if not (0 <= analogs <= MAX_CHANNELS and 0 <= digitals <= MAX_CHANNELS):
        raise BadRecord(f"line {lines.number}: the limit is {MAX_CHANNELS} channels of each kind; export fewer")
    analog = [_analog(lines) for _ in range(analogs)]
    digital = [lines.take("a status channel", 2)[1] for _ in range(digitals)]
    frequency_hz = lines.figure(lines.take("the line frequency")[0], "the line frequency", 0.0)
    rate_count = int(lines.figure(lines.take("the number of rates")[0], "the number of rates"))
    if not 0 <= rate_count <= MAX_RATES:
        raise BadRecord(f"line {lines.number}: the limit is {MAX_RATES} sample rates; correct the count")
    rates: list[tuple[float, int]] = []
    fields = lines.take("a sample rate and its last sample", 2)
    while len(rates) < max(1, rate_count) and ":" not in fields[1]:
        rates.append((lines.figure(fields[0], "the sample rate", 0.0), int(lines.figure(fields[1], "the last sample"))))
        fields = lines.take("a sample rate, or the start time", 2)
    lines.take("the trigger time")
    data_type = lines.take("the data type")[0].upper()
    if data_type not in ("ASCII", "BINARY", "BINARY32", "FLOAT32"):
        raise BadRecord(f"line {lines.number}: the data type should be ASCII, BINARY, BINARY32 or FLOAT32; correct it")
    multiplier = lines.figure(lines.take("", optional=True)[0], "the time multiplier", 1.0)
    nanoseconds = revision == "2013" and len(fields[1].partition(".")[2]) > 6
    stamp_s = (multiplier if multiplier > 0 else 1.0) * (1e-9 if nanoseconds else 1e-6)
    start = _moment(fields[0], fields[1], lines.take("", optional=True)[0], month_first=revision in ("", "1991"))
    return Config(station, revision or "1991", analog, digital, frequency_hz, rates, start, data_type, stamp_s)
