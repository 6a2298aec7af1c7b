"""The MMS server. Only this module uses open61850's, which runs in threads of its own."""

import socket
import struct
import tempfile
import threading
import time
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from open61850.data import OctetStringData, TimestampData
from open61850.server import IedModel, MmsServer
from open61850.server.model import ACCESS_OBJECT_ACCESS_DENIED, ACCESS_OBJECT_VALUE_INVALID
from open61850.server.reporting import ReportControl, ReportEngine

from ied.settings import Settings
from ied.station.icd import FUNCTION_PLACES, SIGNAL_PLACES, icd, software_revision
from ied.station.signals import Change, Changes
from ied.station.watcher import Watcher
from processbus.ethernet import NS, parse_mac
from processbus.goose import CLOCK_NOT_SYNCHRONISED
from processbus.support.trip_signals import CONTROL_BLOCK, LOGICAL_DEVICE

_INVALID, _TEST = 0x800, 0x2  # bits of a 13-bit quality
_MAX_CLIENTS, _STALLED_S = 16, 2
_POLL_S, _MEASURE_S = 0.02, 0.25
_BUFFER_BYTES = 2 << 20  # so that only the count of entries limits a buffer


class _Reports(ReportEngine):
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
            entry.entry_id, entry.time = self._change.entry_id, _moment(self._change.time_ns)
            rcb.next_entry = entry.entry_id + 1
        self._deliver(rcb, entry)

    def showing(self, change: Change) -> threading.RLock:
        """Hold what this returns while the change is written into the model."""
        self._change = change
        return self._lock


class _Server(MmsServer):
    def _serve(self, client: socket.socket, peer: Any) -> None:
        if len(self.connections) >= _MAX_CLIENTS:
            client.close()
            return
        # A client that stops reading must not hold up the others' reports.
        client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, struct.pack("ll", _STALLED_S, 0))
        super()._serve(client, peer)


def _moment(time_ns: int) -> datetime:
    return datetime.fromtimestamp(time_ns / NS, UTC)


def _stamp(time_ns: int) -> TimestampData:
    return TimestampData(_moment(time_ns), CLOCK_NOT_SYNCHRONISED)  # nothing has checked the host's clock


class Mms:
    """Read-only, apart from report control."""

    def __init__(self, settings: Settings, watcher: Watcher, changes: Changes) -> None:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "relay.icd").write_text(icd(settings), encoding="utf-8")
            self._model = IedModel.from_scl(Path(folder, "relay.icd"))
        self._device, self._watcher, self._changes = settings.name + LOGICAL_DEVICE, watcher, changes
        self._shown: Change | None = None
        self._describe(settings)
        self._server = _Server(
            self._model,
            vendor="transformer-ied",
            model_name=settings.name,
            revision=software_revision(),
            controls=False,
            setting_groups=False,
            report_buffer_bytes=_BUFFER_BYTES,
        )
        self._server.reports = self._reports = _Reports(self._server)
        self._show_changes()
        threading.Thread(target=self._run, daemon=True).start()

    def listen(self, host: str, port: int) -> int:
        """Returns the port. Raises OSError if it cannot."""
        self._server.host, self._server.port = host, port
        self._server.start()
        return self._server.port

    def _describe(self, settings: Settings) -> None:
        for node in self._model.logical_devices[self._device].values():
            for leaf in node.leaves():
                if leaf.name == "t":
                    leaf.assign(_stamp(self._watcher.started_ns))
                elif leaf.name == "q" and not leaf.item.startswith(("LLN0", "LPHD")) and "$Beh$" not in leaf.item:
                    self._model.set(f"{self._device}/{leaf.item}", _INVALID)  # until the relay has said
        goose = settings.goose
        for attribute, value in {
            "GoEna": True,
            "DstAddress.Addr": parse_mac(goose.destination).to_bytes(6),
            "DstAddress.PRIORITY": 0 if goose.vlan_id is None else goose.vlan_priority,
            "DstAddress.VID": goose.vlan_id or 0,
            "DstAddress.APPID": goose.app_id,
            "MinTime": round(goose.first_repeat_s * 1000),
            "MaxTime": round(goose.heartbeat_s * 1000),
        }.items():
            self._model.set(f"{self._device}/LLN0.{CONTROL_BLOCK}.{attribute}[GO]", value)

    def _set(self, path: str, attribute: str, fc: str, value: Any, valid: bool, time_ns: int) -> None:
        names = [f"{self._device}/{path}.{name}[{fc}]" for name in (attribute, "q", "t")]
        before = [self._model.get(name) for name in names[:2]]
        self._model.set(names[0], value)
        self._model.set(names[1], _INVALID * (not valid) | _TEST * bool(self._shown and self._shown.test))
        if before != [self._model.get(name) for name in names[:2]]:
            self._model.set(names[2], _stamp(time_ns))

    def _show_changes(self) -> None:
        for change in self._changes.after(self._shown.entry_id if self._shown else 0):
            last, self._shown = self._shown, change
            same_mode = last and last.test == change.test
            differing = last.outputs ^ change.outputs | last.valid ^ change.valid if last and same_mode else -1
            with self._reports.showing(change), self._model.lock, self._model.batch():
                for bit, (ln_class, instance, data_object, attribute) in enumerate(SIGNAL_PLACES):
                    if differing >> bit & 1:
                        value, valid = change.outputs >> bit & 1, bool(change.valid >> bit & 1)
                        self._set(f"{ln_class}{instance}.{data_object}", attribute, "ST", value, valid, change.time_ns)

    def _show_pickups(self) -> None:
        while self._watcher.pickups:
            time_ns, pickups, ready = self._watcher.pickups.popleft()
            for bit, (ln_class, instance, _, _) in enumerate(FUNCTION_PLACES.values()):
                valid = bool((ready | pickups) >> bit & 1)
                self._set(f"{ln_class}{instance}.Str", "general", "ST", pickups >> bit & 1, valid, time_ns)

    def _show_measurements(self) -> None:
        state, now_ns = self._watcher.state(), time.time_ns()
        health = 3 if not state["protecting"] else 2 if state["alarms"] else 1
        self._set("LLN0.Health", "stVal", "ST", health, True, now_ns)
        for number, side in enumerate(state["sides"], 1):
            self._set(f"MMXU{number}.Hz", "mag.f", "MX", state["frequency_hz"], side["currents_valid"], now_ns)
            for data_object, key in (("A", "currents"), ("PhV", "voltages")):
                for phase, (size, degrees) in zip("ABC", side[key], strict=True):
                    path = f"MMXU{number}.{data_object}.phs{phase}"
                    self._set(path, "cVal.mag.f", "MX", size, side[f"{key}_valid"], now_ns)
                    self._set(path, "cVal.ang.f", "MX", degrees, side[f"{key}_valid"], now_ns)

    def _run(self) -> None:
        while True:
            with self._model.batch():
                self._show_measurements()
            for _ in range(round(_MEASURE_S / _POLL_S)):
                self._show_changes()
                with self._model.batch():
                    self._show_pickups()
                time.sleep(_POLL_S)
