"""Keeps each bay's settings while it runs: the file, its groups, and the mode that an operator has chosen.

All that is slow happens in a thread of its own, which makes every group ready. The protecting thread only swaps them.
"""

import queue
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from ied.relay.relay import Relay
from ied.relay.variants import Variant
from ied.settings import Settings, load_settings
from ied.settings.differences import check_reloadable
from ied.station.memory import CONTROLS, MODES, ORIGINS, Memory, pack
from processbus.errors import describe

Book = list[tuple[Variant, bytes]]  # each group, and the same as the station reads it


@dataclass
class _Bay:
    file: Settings
    chosen: dict[str, Any]  # by an operator, over what the file says
    book: Book
    group: int = 1


class Keeper:
    def __init__(self, relay: Relay, memory: Memory) -> None:
        self._relay, self._memory, self._health = relay, memory, memory.health
        self._bays = [_Bay(given, {}, []) for given in memory.options.bays]
        for number, bay in enumerate(self._bays):
            bay.book = self._book(number, bay.file) if bay.file.groups else []
        self._jobs: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._finished: deque[Callable[[], None]] = deque()
        self._requests_seen, self._counts = 0, self._health.requests["count"].copy()
        self._reload_waits = False
        relay.on_group = partial(self.choose_group, by="a GOOSE input")
        threading.Thread(target=self._work, daemon=True).start()

    def _work(self) -> None:
        while True:
            self._jobs.get()()

    def _book(self, number: int, settings: Settings) -> Book:
        groups = [settings.in_group(group) for group in range(1, settings.group_count + 1)]
        return [(self._relay.variants[number].prepare(group), pack(group)) for group in groups]

    def _prepare(self, number: int, by: str, chosen: dict[str, Any] | None) -> None:
        """With nothing newly chosen, the file is read again."""
        bay, source = self._bays[number], self._memory.options.sources[number]
        try:
            file = bay.file
            if chosen is None:
                file = load_settings(source)
                check_reloadable(bay.file, file, source)
                chosen = {
                    key: value for key, value in bay.chosen.items() if getattr(file, key) == getattr(bay.file, key)
                }
            else:
                chosen = bay.chosen | chosen
            signals = self._memory.options.bays[number].signal_count
            book = self._book(number, file.model_copy(update=chosen).with_signal_count(signals))
        except Exception as error:  # whatever is wrong with them, protection goes on
            packed = pack(self._relay.variants[number].in_force.settings)
            self._finished.append(partial(self._memory.post, number, True, describe(error), packed))
            return
        bay.file, bay.chosen = file, chosen
        self._finished.append(partial(self._open, number, book, by))

    def _reload_all(self) -> None:
        self._reload_waits = False
        for number in range(len(self._bays)):
            self._prepare(number, "SIGHUP", None)

    def _open(self, number: int, book: Book, by: str) -> None:
        bay = self._bays[number]
        bay.book = book
        self._put_in_force(number, bay.group if bay.group <= len(book) else 1, by)

    def _put_in_force(self, number: int, group: int, by: str) -> None:
        bay = self._bays[number]
        (variant, packed), bay.group = bay.book[group - 1], group
        self._relay.change(number, variant)
        self._memory.post(number, False, by, packed)

    def reload(self) -> None:
        """A signal handler may call it."""
        if not self._reload_waits:
            self._reload_waits = True
            self._jobs.put(self._reload_all)

    def choose_group(self, number: int, group: int, by: str) -> None:
        if group != self._bays[number].group and 1 <= group <= len(self._bays[number].book):
            self._put_in_force(number, group, by)

    def _obey(self, number: int, control: str, value: int, by: str) -> None:
        if control == "reset":
            self._relay.reset(number)
        elif control == "group":
            self.choose_group(number, value, by)
        else:
            chosen = {control: MODES[value] if control == "mode" else bool(value)}
            self._jobs.put(partial(self._prepare, number, by, chosen))

    def tend(self) -> None:
        """In the protecting thread, between two samples."""
        while self._finished:
            self._finished.popleft()()
        if (count := self._health.request_count) != self._requests_seen:
            self._requests_seen, requests = count, self._health.requests
            for number, kind in zip(*(requests["count"] != self._counts).nonzero(), strict=True):
                request = requests[number, kind]
                self._counts[number, kind] = request.count
                self._obey(int(number), CONTROLS[kind], int(request.value), ORIGINS[request.origin])
