"""Finds a status value and its quality in a GOOSE data set, by the structure of IEC 61850-7-3's common data classes.

The classes that carry a status are laid out as `[origin] [ctlNum] value... q t`. The value is `stVal` (SPS, DPS, SPC,
DPC, INS, INC), `valWTr` (BSC, ISC), or `general` followed by its phases (ACT, ACD).
"""

from dataclasses import dataclass
from itertools import takewhile

from processbus.goose import Bits, Opaque, Unsigned, Value

Place = tuple[int, ...]  # the entry, then the member at each level, all from 0
_OCTET_STRING = 0x89


class Unreadable(ValueError):
    """The entry is absent, or nothing in it is plainly the value."""


@dataclass(frozen=True)
class Layout:
    """Where the two lie, in a data set of this revision and length."""

    value: Place
    quality: Place | None
    conf_rev: int | None = None
    entries: int | None = None


def _is_quality(value: Value) -> bool:
    return isinstance(value, Bits) and value.is_quality


def _is_origin(value: Value) -> bool:
    identity = value[1] if isinstance(value, tuple) and len(value) == 2 else None
    return isinstance(identity, Opaque) and identity.tag == _OCTET_STRING


def _is_phase_or_direction(value: Value) -> bool:
    return isinstance(value, int) and not isinstance(value, Unsigned)


def _value_in(members: tuple[Value, ...]) -> Place:
    places = list(takewhile(lambda at: not _is_quality(members[at]), range(len(members))))
    places = [at for at in places if not _is_origin(members[at])]
    if len(places) > 1:
        places = [at for at in places if not isinstance(members[at], Unsigned)]  # ctlNum
    if not places or sum(map(_is_quality, members)) > 1:
        raise Unreadable
    first, *others = (members[at] for at in places)
    is_general = isinstance(first, bool) and all(map(_is_phase_or_direction, others))
    is_pos_val = type(first) is int and [type(other) for other in others] == [bool]  # and transInd
    if others and not (is_general or is_pos_val):
        raise Unreadable
    return (places[0], *_value_in(first)) if isinstance(first, tuple) else (places[0],)


def _quality_beside(values: tuple[Value, ...], entry: int) -> Place | None:
    """Some makers put each quality before its value, and one quality may serve several attributes."""
    for at in range(entry - 1, -1, -1) if _is_quality(values[0]) else range(entry + 1, len(values)):
        if _is_quality(values[at]):
            return (at,)
        if isinstance(values[at], tuple):
            break
    return None


def _quality_in(value: Value, place: Place) -> Place | None:
    """The one nearest to the value at `place`."""
    if not isinstance(value, tuple):
        return None
    if inner := _quality_in(value[place[0]], place[1:]):
        return (place[0], *inner)
    return next(((at,) for at, member in enumerate(value) if _is_quality(member)), None)


def layout_by_structure(values: tuple[Value, ...], entry: int) -> Layout:
    if entry >= len(values):
        raise Unreadable
    whole = values[entry]
    inner = _value_in(whole) if isinstance(whole, tuple) else ()
    quality = _quality_in(whole, inner)
    return Layout((entry, *inner), (entry, *quality) if quality else _quality_beside(values, entry))


def _at(values: Value, place: Place) -> Value:
    for index in place:
        if not isinstance(values, tuple) or index >= len(values):
            raise Unreadable
        values = values[index]
    return values


def read_status(values: tuple[Value, ...], layout: Layout) -> tuple[Value, Bits]:
    """The value and its quality, which is good if the data set has none."""
    quality = _at(values, layout.quality) if layout.quality else Bits.quality()
    if layout.entries not in (None, len(values)) or not (isinstance(quality, Bits) and quality.is_quality):
        raise Unreadable
    return _at(values, layout.value), quality
