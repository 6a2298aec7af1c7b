"""The station process. `ied run` starts it with the shared memory as its standard input, and again if it dies."""

import contextlib
import importlib
import json
import math
import os
import queue
import signal
import sqlite3
import threading
import time
from collections import deque
from datetime import datetime
from functools import cache, partial

from ied.history.events import Event
from ied.history.recorder import Disturbance
from ied.station import eventlog, saved_state
from ied.station.archive import Archive
from ied.station.clock import ClockState, read_clock
from ied.station.eventlog import Entry
from ied.station.memory import LAST_REPORT_S, Memory
from ied.station.signals import Change, Changes
from ied.station.watcher import Watcher
from processbus.errors import InputError, describe
from processbus.ethernet import NS
from processbus.support.console import accept_any_encoding, say

_POLL_S, _RETRY_S, _CLOCK_S, _SAVE_S = 0.05, 1.0, 1.0, 30.0


class Station:
    def __init__(self, memory: Memory) -> None:
        self._memory, self._health, self._options = memory, memory.health, memory.options
        self._watchers = [Watcher(memory, number) for number in range(len(memory.options.bays))]
        self._archive = Archive(memory.options.folder, memory.options.quota_bytes)
        self._entries: deque[Entry] = deque(maxlen=300)
        self._unlogged: deque[Entry] = deque(maxlen=10_000)
        self._changes = {
            watcher: Changes(eventlog.read_changes(memory.options.folder, watcher.settings.name))
            for watcher in self._watchers
        }
        self._unlogged_changes: deque[Change] = deque(maxlen=10_000)
        self._unrecorded: queue.Queue[tuple[Watcher, Disturbance, list[Event], datetime]] = queue.Queue(
            2 * len(self._watchers) + 4
        )
        self._unsaid: queue.Queue[str] = queue.Queue(1000)
        self._troubles: dict[str, str] = {}  # the alarms that stand, with their causes
        self._counted = {"kernel_drops": int(memory.health.kernel_drops), "send_errors": int(memory.health.send_errors)}
        self._retry_at = 0.0
        self._saved: dict[Watcher, tuple[object, float]] = {}
        with contextlib.suppress(InputError, OSError):
            self._entries += eventlog.read(memory.options.folder, self._entries.maxlen)

    def _say(self, line: str) -> None:
        with contextlib.suppress(queue.Full):  # nobody reads our output, which must not stop the log
            self._unsaid.put_nowait(line)

    def _print(self) -> None:
        while True:
            with contextlib.suppress(OSError):
                say(self._unsaid.get())
            self._unsaid.task_done()

    def _start_servers(self) -> None:
        """An address that is taken may come free, so each is tried until it works."""
        from ied.station import mms, pages
        from processbus.support import web

        def start_web(host: str, port: int) -> None:
            routes = pages.routes(self._memory, self._watchers, self._archive, self._entries)
            self._say(f"live page at {web.serve(routes, host, port, self._options.token)}#token={self._options.token}")

        @cache
        def mms_server(watcher: Watcher) -> mms.Mms:
            return mms.Mms(watcher.settings, watcher, self._changes[watcher], self._archive)

        def start_mms(watcher: Watcher, host: str, port: int) -> None:
            self._say(f"MMS for {watcher.settings.name} at {host}:{mms_server(watcher).listen(host, port)}")

        waiting = [("web", self._options.web, start_web)] if self._options.web else []
        for number, watcher in enumerate(self._watchers):
            if address := self._options.mms:
                waiting.append(("mms", (address[0], address[1] and address[1] + number), partial(start_mms, watcher)))
        while waiting:
            name, (host, port), start = server = waiting.pop(0)
            try:
                start(host, port)
                self._troubles.pop(f"{name}_unavailable", None)
            except (OSError, OverflowError) as error:
                self._troubles[f"{name}_unavailable"] = (
                    f"cannot listen on {host}:{port}: {error}; give another --{name}"
                )
                waiting.append(server)
                time.sleep(_RETRY_S)

    def _record(self) -> None:
        importlib.import_module("ied.history.report")  # now, rather than when the first one is wanted
        while True:
            watcher, disturbance, events, triggered = self._unrecorded.get()
            while True:
                try:
                    deciding = next((event.index for event in events if event.category == "trip"), disturbance.trigger)
                    self._archive.keep_settings(settings := watcher.settings_at(deciding)[0])
                    self._archive.store(settings, watcher.rate, disturbance, events, triggered, watcher.clock.error_s)
                    self._troubles.pop("recorder_failed", None)
                except Exception as error:  # whatever went wrong with this record, the next must be written
                    self._troubles["recorder_failed"] = describe(error)
                    if isinstance(error, OSError) and not self._health.stopping:  # room may be made
                        time.sleep(_RETRY_S)
                        continue
                break
            watcher.note_recorded(disturbance)
            self._unrecorded.task_done()

    def _watch_clocks(self) -> None:
        while True:
            states = {given: read_clock(given) for given in {watcher.settings.clock for watcher in self._watchers}}
            for number, watcher in enumerate(self._watchers):
                watcher.clock = states.get(watcher.settings.clock, ClockState())
                self._health.time_qualities[number] = watcher.clock.quality
            time.sleep(_CLOCK_S)

    def _save_states(self, last: bool) -> None:
        """Now and then, and at once after a through fault or a change of settings."""
        for watcher in self._watchers:
            settings, now = watcher.settings, time.monotonic()
            marks = watcher.digest, settings.group, round(float(watcher.wear.i2t.max()))
            saved_marks, saved_at = self._saved.get(watcher, (None, -math.inf))
            if last or now - saved_at > (_SAVE_S if marks == saved_marks else _RETRY_S):
                self._saved[watcher] = marks, now
                try:
                    self._archive.keep_settings(settings)
                    if (settings.thermal or settings.through_fault or settings.groups) and not settings.is_under_test:
                        saved_state.store(self._options.folder, settings, watcher.wear)
                    self._troubles.pop("state_not_saved", None)
                except OSError as error:
                    if settings.thermal or settings.through_fault or settings.groups:
                        self._troubles["state_not_saved"] = describe(error)

    def _log(self, watcher: Watcher, events: list[Event]) -> None:
        for event in events:
            when = watcher.time_of(event.index).isoformat(timespec="milliseconds").replace("+00:00", "Z")
            evidence = event.evidence.as_json() if event.evidence else {}
            measured = event.values | {key: value for key, value in evidence.items() if isinstance(value, float)}
            facts = event.category, event.name, event.phases, event.explanation, json.dumps(measured)
            place = watcher.settings_at(event.index)[1], int(self._health.started_ns), int(event.index)
            entry = Entry(when, watcher.settings.name, *facts, *place, watcher.clock.label)
            if not any(
                (old.run, old.bay, old.sample, old.category, old.name, old.detail)
                == (entry.run, entry.bay, entry.sample, *facts[:2], entry.detail)
                for old in self._entries
            ):
                self._entries.append(entry)
                self._unlogged.append(entry)
                if event.category != "hold":  # they come with every switching, and would bury the rest
                    self._say(entry.line)

    def _flush_log(self) -> None:
        if (self._unlogged or self._unlogged_changes) and (time.monotonic() > self._retry_at or self._health.stopping):
            try:
                eventlog.append(self._options.folder, self._unlogged, self._unlogged_changes)
                self._unlogged.clear()
                self._unlogged_changes.clear()
                self._troubles.pop("event_log_failed", None)
            except (OSError, sqlite3.Error) as error:
                self._retry_at = time.monotonic() + _RETRY_S
                self._troubles["event_log_failed"] = (
                    f"{self._options.folder}: {error}; events wait in memory until it can be written"
                )

    def _link_troubles(self) -> dict[str, str]:
        health, found = self._health, {}
        for key, name, detail in (
            (
                "kernel_drops",
                "frames_dropped",
                "the kernel dropped frames before they were read; lessen the load, or raise net.core.rmem_max",
            ),
            ("send_errors", "goose_not_sent", "GOOSE frames could not be sent; check that the interface is up"),
        ):
            if getattr(health, key) > self._counted[key]:
                self._counted[key], found[name] = int(getattr(health, key)), detail
        if down := [name for name, is_down in zip(self._options.interfaces, health.lans_down, strict=False) if is_down]:
            found["interface_lost"] = (
                f"{' and '.join(down)}: down, unplugged or deleted; the relay takes it up again when it returns"
            )
        heard = health.lans_heard_ns
        if len(self._options.interfaces) == 2 and abs(heard[0] - heard[1]) > NS:
            found["redundancy_lost"] = (
                f"nothing arrives on {self._options.interfaces[int(heard.argmin())]}; check that LAN"
            )
        return found

    def _poll(self, last: bool, extra: dict[str, str]) -> None:
        troubles = dict(self._troubles) | self._link_troubles() | extra
        for watcher in self._watchers:
            events, disturbances, changes = watcher.poll(last)
            self._unlogged_changes += filter(None, map(self._changes[watcher].add, changes))
            if watcher.clock.ptp_failed:
                events += watcher.raise_alarm("clock_unsynchronised", watcher.clock.words)
            for disturbance in disturbances:
                first, end = disturbance.samples["index"][[0, -1]]
                within = sorted(
                    (event for event in watcher.recent if first <= event.index <= end), key=lambda event: event.index
                )
                try:
                    self._unrecorded.put_nowait((watcher, disturbance, within, watcher.time_of(disturbance.trigger)))
                except queue.Full:
                    events += watcher.raise_alarm(
                        "record_skipped", "disturbances came faster than they could be written"
                    )
            self._log(
                watcher,
                events + [event for name, detail in troubles.items() for event in watcher.raise_alarm(name, detail)],
            )
        self._flush_log()
        self._save_states(last)
        self._health.station_heartbeat_ns, self._health.station_in_trouble = time.monotonic_ns(), bool(troubles)

    def run(self) -> None:
        parent, restarted = os.getppid(), "the station process had stopped, and was started again; protection went on"
        for job in (self._print, self._record, self._start_servers, self._watch_clocks):
            threading.Thread(target=job, daemon=True).start()
        self._poll(False, {"station_restarted": restarted} if self._health.station_restarts else {})
        while not self._health.stopping and os.getppid() == parent:
            time.sleep(_POLL_S)
            self._poll(False, {})
        self._health.stopping = True
        self._poll(True, {})
        deadline = time.monotonic() + LAST_REPORT_S
        while self._unrecorded.unfinished_tasks + self._unsaid.unfinished_tasks and time.monotonic() < deadline:
            time.sleep(0.02)


if __name__ == "__main__":
    for number in (
        signal.SIGINT,
        signal.SIGTERM,
        getattr(signal, "SIGHUP", signal.SIGINT),
    ):  # the relay says when to stop, after its last sample
        signal.signal(number, signal.SIG_IGN)
    if hasattr(os, "nice"):
        os.nice(5)
    accept_any_encoding()
    Station(Memory(0)).run()
    os._exit(0)  # without waiting on the servers' threads
