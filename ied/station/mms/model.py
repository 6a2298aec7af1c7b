"""Keeps the MMS server's data model as the bay is."""

import tempfile
import threading
import time
from pathlib import Path
from typing import Any

from open61850.data import TimestampData
from open61850.server import IedModel

from ied.relay.publish.trip_logic import bit_of
from ied.settings import Settings
from ied.settings.connections import FurtherOutput
from ied.station.archive import Archive
from ied.station.icd import FUNCTION_PLACES, WEAR_PLACES, icd, output_places, software_revision
from ied.station.mms.control import MODE_NUMBERS, Controls
from ied.station.mms.reports import Reports, moment
from ied.station.mms.server import Server
from ied.station.signals import Change, Changes
from ied.station.watcher import Watcher
from processbus.ethernet import parse_mac
from processbus.goose import CLOCK_NOT_SYNCHRONISED
from processbus.support.trip_signals import CONTROL_BLOCK, LOGICAL_DEVICE

_INVALID, _TEST = 0x800, 0x2  # bits of a 13-bit quality
_LARGEST_FLOAT = 3e38
# A subscription's states, as the live page words them.
_MISMATCHED = {"conf rev", "layout", "rate", "revision", "ambiguous", "wrong type"}
_NOT_RECEIVED = _MISMATCHED | {"never heard", "missing", "late", "misaligned", "two publishers", "silent"}
_POLL_S, _MEASURE_S = 0.02, 0.25
_BUFFER_BYTES = 2 << 20  # so that only the count of entries limits a buffer


class Mms:
    def __init__(self, settings: Settings, watcher: Watcher, changes: Changes, archive: Archive) -> None:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "relay.icd").write_text(icd(settings), encoding="utf-8")
            self._model = IedModel.from_scl(Path(folder, "relay.icd"))
        self._device, self._watcher, self._changes = settings.name + LOGICAL_DEVICE, watcher, changes
        self._shown: Change | None = None
        self._in_force: Settings | None = None
        self._behaving = [name for name in self._model.logical_devices[self._device] if not name.startswith("LPHD")]
        self._describe(settings)
        self._server = Server(
            archive,
            self._model,
            vendor="transformer-ied",
            model_name=settings.name,
            revision=software_revision(),
            controls=False,
            setting_groups=False,
            report_buffer_bytes=_BUFFER_BYTES,
        )
        self._server.reports = self._reports = Reports(self._server)
        Controls(self._server, self._device, watcher, self._show_settings)
        self._show_settings()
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
                    leaf.assign(TimestampData(moment(self._watcher.started_ns), CLOCK_NOT_SYNCHRONISED))
                elif leaf.name == "q" and not leaf.item.startswith(("LLN0", "LPHD")) and "$Beh$" not in leaf.item:
                    self._model.set(f"{self._device}/{leaf.item}", _INVALID)  # until the relay has said
        for goose in settings.control_blocks:
            block = f"gcb{goose.name}" if isinstance(goose, FurtherOutput) else CONTROL_BLOCK
            for attribute, value in {
                "GoEna": True,
                "DstAddress.Addr": parse_mac(goose.destination).to_bytes(6),
                "DstAddress.PRIORITY": 0 if goose.vlan_id is None else goose.vlan_priority,
                "DstAddress.VID": goose.vlan_id or 0,
                "DstAddress.APPID": goose.app_id,
                "MinTime": round(goose.first_repeat_s * 1000),
                "MaxTime": round(goose.heartbeat_s * 1000),
            }.items():
                self._model.set(f"{self._device}/LLN0.{block}.{attribute}[GO]", value)

    def _stamp(self, time_ns: int | None = None) -> TimestampData:
        return TimestampData(moment(time_ns or time.time_ns()), self._watcher.clock.quality)

    def _set(self, path: str, attribute: str, fc: str, value: Any, valid: bool, stamp: TimestampData) -> None:
        names = [f"{self._device}/{path}.{name}[{fc}]" for name in (attribute, "q", "t")]
        before = [self._model.get(name) for name in names[:2]]
        is_test = bool(self._shown and self._shown.test) and not path.endswith((".Mod", ".Beh"))
        self._model.set(names[0], value)
        self._model.set(names[1], _INVALID * (not valid) | _TEST * is_test)
        if before != [self._model.get(name) for name in names[:2]]:
            self._model.set(names[2], stamp)

    def _show_settings(self) -> None:
        with self._model.batch(), self._model.lock:  # reports hear of it after the lock: clients take theirs first
            settings, now, block = self._watcher.settings, self._stamp(), f"{self._device}/LLN0$SP$SGCB"
            if self._in_force is settings:
                return
            for path in ("LLN0.Mod", *(f"{node}.Beh" for node in self._behaving)):
                self._set(path, "stVal", "ST", MODE_NUMBERS[settings.mode], True, now)
            self._set("LPHD1.Sim", "stVal", "ST", settings.simulation, True, now)
            self._model.set(f"{self._device}/LLN0.NamPlt.configRev[DC]", self._watcher.digest)
            self._model.set(f"{block}$NumOfSG", settings.group_count)
            self._model.set(f"{block}$ActSG", settings.group)
            if not self._in_force or self._in_force.group != settings.group:
                self._model.set(f"{block}$LActTm", now)
            self._in_force = settings

    def _show_changes(self) -> None:
        for change in self._changes.after(self._shown.entry_id if self._shown else 0):
            last, self._shown, settings = self._shown, change, self._watcher.settings
            same_mode = last and last.test == change.test
            differing = last.outputs ^ change.outputs | last.valid ^ change.valid if last and same_mode else -1
            stamp = TimestampData(moment(change.time_ns), change.time_quality)
            with self._reports.showing(change), self._model.lock, self._model.batch():
                for signal, (ln_class, instance, data_object, attribute) in output_places(settings).items():
                    if differing >> (bit := bit_of(settings, signal)) & 1:
                        value, valid = change.outputs >> bit & 1, bool(change.valid >> bit & 1)
                        self._set(f"{ln_class}{instance}.{data_object}", attribute, "ST", value, valid, stamp)

    def _show_subscriptions(self, state: dict[str, Any], now: TimestampData) -> None:
        for ln_class, key in (("LSVS", "streams"), ("LGOS", "inputs")):
            for number, one in enumerate(state[key], 1):
                words = set(one["state"].split(", "))
                values = {
                    "St": not words & _NOT_RECEIVED,
                    "SimSt": one["simulated"],
                    "NdsCom": bool(words & _MISMATCHED),
                }
                values |= {"RxConfRevNum": max(one["conf_rev"], 0) & 0x7FFFFFFF}
                values |= {"LastStNum": one["st_num"] & 0x7FFFFFFF} if "st_num" in one else {}
                for name, value in values.items():
                    self._set(f"{ln_class}{number}.{name}", "stVal", "ST", value, True, now)

    def _show_wear(self, state: dict[str, Any], now: TimestampData) -> None:
        wear, overheating = state["wear"], any(alarm["kind"] == "overheating" for alarm in state["alarms"])
        for key, path in WEAR_PLACES.items():
            self._set(path, "mag.f", "MX", min(wear.get(key, 0.0), _LARGEST_FLOAT), key in wear, now)
        self._set("GGIO1.IntIn1", "stVal", "ST", wear.get("through_faults", 0), "through_faults" in wear, now)
        self._set("PTTR1.AlmThm", "stVal", "ST", overheating, "hot_spot_c" in wear, now)

    def _show_pickups(self) -> None:
        while self._watcher.pickups:
            time_ns, pickups, ready = self._watcher.pickups.popleft()
            for bit, (ln_class, instance, _, _) in enumerate(FUNCTION_PLACES.values()):
                valid = bool((ready | pickups) >> bit & 1)
                self._set(f"{ln_class}{instance}.Str", "general", "ST", pickups >> bit & 1, valid, self._stamp(time_ns))

    def _show_measurements(self) -> None:
        state, now = self._watcher.state(), self._stamp()
        self._show_subscriptions(state, now)
        self._show_wear(state, now)
        health = 3 if not state["protecting"] else 2 if state["alarms"] else 1
        self._set("LLN0.Health", "stVal", "ST", health, True, now)
        for number, side in enumerate(state["sides"], 1):
            self._set(f"MMXU{number}.Hz", "mag.f", "MX", state["frequency_hz"], side["currents_valid"], now)
            for data_object, key in (("A", "currents"), ("PhV", "voltages")):
                for phase, (size, degrees) in zip("ABC", side[key], strict=True):
                    path = f"MMXU{number}.{data_object}.phs{phase}"
                    self._set(path, "cVal.mag.f", "MX", size, side[f"{key}_valid"], now)
                    self._set(path, "cVal.ang.f", "MX", degrees, side[f"{key}_valid"], now)

    def _run(self) -> None:
        while True:
            with self._model.batch():
                self._show_measurements()
            for _ in range(round(_MEASURE_S / _POLL_S)):
                self._show_settings()
                self._show_changes()
                with self._model.batch():
                    self._show_pickups()
                time.sleep(_POLL_S)
