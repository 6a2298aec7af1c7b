"""The changes of a bay's output signals, numbered for good. Buffered reports are served from them."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace

from processbus.goose import CLOCK_NOT_SYNCHRONISED

KEPT = 1000  # for each bay
_BETWEEN_CHANGES = 1 << 20  # entry ids left free for the reports that a client asks for


@dataclass(frozen=True)
class Change:
    bay: str
    run: int
    sample: int
    time_ns: int
    outputs: int  # a bit per signal of the GOOSE data set
    valid: int
    test: bool
    entry_id: int = 0
    time_quality: int = CLOCK_NOT_SYNCHRONISED


class Changes:
    """One thread adds, and another reads."""

    def __init__(self, logged: Iterable[Change]) -> None:
        self._kept = deque(logged, KEPT)

    def add(self, change: Change) -> Change | None:
        """Numbers it by its time, so that no id comes twice even if the log is lost. None if it is nothing new."""
        entry_id = change.time_ns // 1_000_000 * _BETWEEN_CHANGES
        if self._kept:
            last = self._kept[-1]
            seen_before = change.run == last.run and change.sample <= last.sample  # by a station that then died
            if seen_before or (change.outputs, change.valid, change.test) == (last.outputs, last.valid, last.test):
                return None
            entry_id = max(entry_id, last.entry_id + _BETWEEN_CHANGES)
        self._kept.append(replace(change, entry_id=entry_id))
        return self._kept[-1]

    def after(self, entry_id: int) -> list[Change]:
        if not self._kept or self._kept[-1].entry_id <= entry_id:
            return []
        return [change for change in list(self._kept) if change.entry_id > entry_id]
