"""Buffered reports, served from the event log's changes."""

import threading
from datetime import UTC, datetime
from typing import Any

from open61850.data import OctetStringData
from open61850.server import MmsServer
from open61850.server.model import ACCESS_OBJECT_ACCESS_DENIED, ACCESS_OBJECT_VALUE_INVALID
from open61850.server.reporting import ReportControl, ReportEngine

from ied.station.signals import Change
from processbus.ethernet import NS


def moment(time_ns: int) -> datetime:
    return datetime.fromtimestamp(time_ns / NS, UTC)


class Reports(ReportEngine):
    """Buffers from the start, gives each entry its change's lasting id, and resumes only from an id that it has."""

    def __init__(self, server: MmsServer) -> None:
        self._resume_after: dict[ReportControl, int] = {}
        self._change: Change | None = None
        super().__init__(server)
        for block in self.controls.values():
            block.ever_enabled = True

    def _on_write(self, connection: object, name: Any, value: Any) -> int | bool | None:
        block_name, _, attribute = name.item.rpartition("$")
        if not (block := self.controls.get((name.domain, block_name))):
            return ACCESS_OBJECT_ACCESS_DENIED
        if attribute in ("DatSet", "ConfRev") and value != block.attr(attribute):
            return ACCESS_OBJECT_ACCESS_DENIED
        if attribute != "EntryID" or not isinstance(value, OctetStringData):
            return super()._on_write(connection, name, value)
        with self._lock:
            wanted = int.from_bytes(value.value)
            if wanted and wanted not in (entry.entry_id for entry in block.buffer):
                return ACCESS_OBJECT_VALUE_INVALID
            if (outcome := super()._on_write(connection, name, value)) is True:
                self._resume_after[block] = wanted
            return outcome

    def _enabled(self, rcb: ReportControl) -> None:
        """A client that names no entry gets all that is buffered."""
        resume_after = self._resume_after.pop(rcb, 0)
        for entry in [entry for entry in rcb.buffer if entry.entry_id > resume_after]:
            self._send(rcb, entry)
        self._schedule_integrity(rcb)

    def _on_close(self, connection: object) -> None:
        with self._lock:
            for block in self.controls.values():
                if block.owner in (None, connection):
                    self._resume_after.pop(block, None)
            super()._on_close(connection)

    def _add(self, rcb: ReportControl, reasons: Any) -> None:
        """One entry for each change, at once: gathering them would change their ids."""
        entry = self._new_entry(rcb, reasons)
        if self._change:
            entry.entry_id, entry.time = self._change.entry_id, moment(self._change.time_ns)
            rcb.next_entry = entry.entry_id + 1
        self._deliver(rcb, entry)

    def showing(self, change: Change) -> threading.RLock:
        """Hold what this returns while the change is written into the model."""
        self._change = change
        return self._lock
