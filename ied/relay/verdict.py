"""What a function answers, with its evidence.

A function asks its criteria through `above` and `below`, which note what was measured and its limit. Then it says how
it stands. So the evidence is always the criterion that was asked last: the one that decided.
"""

import enum
import zlib
from typing import ClassVar, Self

import numpy as np

from processbus.support.kernel import Struct, kernel, narrow


class Criterion(int):
    """A number to the compiled code, and a name, a unit and words to people."""

    FLAG = "flag"  # the unit of one that is only true or false
    known: ClassVar[dict[int, "Criterion"]] = {}
    name: str
    unit: str
    words: str  # what is measured

    def __new__(cls, name: str, unit: str, words: str) -> Self:
        # The number follows from the name alone, so that cached code stays right whatever is imported first.
        criterion = super().__new__(cls, zlib.crc32(name.encode()) % 0xFFFF + 1)
        criterion.name, criterion.unit, criterion.words = name, unit, words
        if vars(earlier := cls.known.setdefault(criterion, criterion)) != vars(criterion):
            raise ValueError(f"the criterion {name} has the number of {earlier.name}; give it another name")
        return criterion

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return int, (int(self),)


class Status(enum.IntEnum):
    NO_DATA = 0  # or switched off
    REST = 1
    HELD = 2  # it sees something, which a criterion says is no fault
    BLOCKED = 3  # it has picked up, and a criterion blocks it
    TIMING = 4
    TRIP = 5


class Verdict(Struct):
    status: int = narrow(np.uint8)
    phases: int = narrow(np.uint8)
    criterion: int = narrow(np.uint16)
    value: float = narrow(np.float32)
    limit: float = narrow(np.float32)


DELAY = Criterion("delay", "s", "the time for which its criteria have held")
EXTERNAL_BLOCK = Criterion("external_block", Criterion.FLAG, "the blocking input")


@kernel
def note(verdict: Verdict, criterion: int, value: float, limit: float) -> None:
    verdict.criterion, verdict.value, verdict.limit = criterion, value, limit


@kernel
def above(verdict: Verdict, criterion: int, value: float, limit: float) -> bool:
    note(verdict, criterion, value, limit)
    return value > limit


@kernel
def below(verdict: Verdict, criterion: int, value: float, limit: float) -> bool:
    note(verdict, criterion, value, limit)
    return value < limit


@kernel
def flagged(verdict: Verdict, criterion: int, flag: bool) -> bool:
    """For a criterion that is only true or false. It leaves the evidence alone unless it is true."""
    if flag:
        note(verdict, criterion, 1.0, 0.0)
    return flag


@kernel
def lack_data(verdict: Verdict) -> None:
    verdict.status, verdict.phases = Status.NO_DATA.value, 0


@kernel
def rest(verdict: Verdict) -> None:
    verdict.status, verdict.phases = Status.REST.value, 0


@kernel
def hold(verdict: Verdict, phases: int) -> None:
    verdict.status, verdict.phases = Status.HELD.value, phases


@kernel
def block(verdict: Verdict, phases: int) -> None:
    verdict.status, verdict.phases = Status.BLOCKED.value, phases


@kernel
def wait(verdict: Verdict, phases: int, elapsed_s: float, needed_s: float) -> None:
    note(verdict, DELAY, elapsed_s, needed_s)
    verdict.status, verdict.phases = Status.TIMING.value, phases


@kernel
def trip(verdict: Verdict, phases: int) -> None:
    verdict.status, verdict.phases = Status.TRIP.value, phases


@kernel
def tripped_phases(verdict: Verdict) -> int:
    return verdict.phases if verdict.status == Status.TRIP.value else 0


@kernel
def has_picked_up(verdict: Verdict) -> bool:
    return verdict.status >= Status.BLOCKED.value


@kernel
def take(verdict: Verdict, other: Verdict) -> None:
    verdict.status, verdict.phases = other.status, other.phases
    note(verdict, other.criterion, other.value, other.limit)


@kernel
def take_if_nearer(verdict: Verdict, other: Verdict) -> None:
    """To a trip."""
    if other.status > verdict.status:
        take(verdict, other)


@kernel
def merge(verdict: Verdict, element: Verdict) -> None:
    """A function of several elements answers as the one that is nearest to a trip."""
    if element.status > verdict.status or not verdict.criterion:
        take(verdict, element)
    elif element.status == verdict.status:
        verdict.phases |= element.phases
