"""The MMS server. Only this module uses open61850's, which runs in threads of its own."""

import contextlib
import queue
import socket
import struct
import tempfile
import threading
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from open61850.server import IedModel, MmsServer

from ied.relay.publish.publisher import LOGICAL_DEVICE
from ied.settings import Settings
from ied.station.icd import FUNCTION_PLACES, SIGNAL_PLACES, icd
from ied.station.watcher import Watcher

_ACCESS_DENIED, _INVALID, _TEST = 3, 0x800, 0x2  # a DataAccessError; bits of a 13-bit quality
_MAX_CLIENTS, _STALLED_S = 16, 2


class _Server(MmsServer):
    def _serve(self, client: socket.socket, peer: Any) -> None:
        if len(self.connections) >= _MAX_CLIENTS:
            client.close()
            return
        # A client that stops reading must not hold up the others' reports.
        client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, struct.pack("ll", _STALLED_S, 0))
        super()._serve(client, peer)


class Mms:
    """Read-only, apart from report control. Raises OSError if it cannot listen."""

    def __init__(self, settings: Settings, watcher: Watcher, host: str, port: int) -> None:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "relay.icd").write_text(icd(settings), encoding="utf-8")
            self._model = IedModel.from_scl(Path(folder, "relay.icd"))
        self._device, self._watcher = settings.name + LOGICAL_DEVICE, watcher
        self._test = _TEST * (settings.mode != "on" or settings.simulation)
        self._changes: queue.Queue[tuple[datetime, int, int, int]] = queue.Queue(10_000)
        self._show_signals(datetime.now(UTC), 0, 0, 0)
        self._server = _Server(
            self._model,
            host,
            port,
            vendor="transformer-ied",
            model_name=settings.name,
            controls=False,
            setting_groups=False,
        )
        self._server.write_hooks.append(lambda _, name, __: None if "$BR$" in name.item else _ACCESS_DENIED)
        self._server.start()
        self.port = self._server.port
        watcher.on_signals = self._note
        threading.Thread(target=self._run, daemon=True).start()

    def _note(self, time: datetime, outputs: int, pickups: int, ready: int) -> None:
        with contextlib.suppress(queue.Full):
            self._changes.put_nowait((time, outputs, pickups, ready))

    def _set(self, path: str, attribute: str, fc: str, value: Any, valid: bool, time: datetime) -> None:
        names = [f"{self._device}/{path}.{name}[{fc}]" for name in (attribute, "q", "t")]
        before = [self._model.get(name) for name in names[:2]]
        self._model.set(names[0], value)
        self._model.set(names[1], _INVALID * (not valid) | self._test)
        if before != [self._model.get(name) for name in names[:2]]:
            self._model.set(names[2], time)

    def _show_signals(self, time: datetime, outputs: int, pickups: int, ready: int) -> None:
        valid = self._watcher.valid_signals(outputs, ready)
        with self._model.batch():
            for bit, (ln_class, instance, data_object, attribute) in enumerate(SIGNAL_PLACES):
                self._set(
                    f"{ln_class}{instance}.{data_object}",
                    attribute,
                    "ST",
                    outputs >> bit & 1,
                    bool(valid >> bit & 1),
                    time,
                )
            for bit, (ln_class, instance, _, _) in enumerate(FUNCTION_PLACES.values()):
                self._set(
                    f"{ln_class}{instance}.Str", "general", "ST", pickups >> bit & 1, bool(ready >> bit & 1), time
                )

    def _show_measurements(self) -> None:
        state, now = self._watcher.state(), datetime.now(UTC)
        with self._model.batch():
            self._set(
                "LLN0.Health", "stVal", "ST", 3 if not state["protecting"] else 2 if state["alarms"] else 1, True, now
            )
            for number, side in enumerate(state["sides"], 1):
                self._set(f"MMXU{number}.Hz", "mag.f", "MX", state["frequency_hz"], side["currents_valid"], now)
                for data_object, key in (("A", "currents"), ("PhV", "voltages")):
                    for phase, (size, degrees) in zip("ABC", side[key], strict=True):
                        for part, value in (("mag", size), ("ang", degrees)):
                            self._set(
                                f"MMXU{number}.{data_object}.phs{phase}",
                                f"cVal.{part}.f",
                                "MX",
                                value,
                                side[f"{key}_valid"],
                                now,
                            )

    def _run(self) -> None:
        while True:
            with contextlib.suppress(queue.Empty):
                self._show_signals(*self._changes.get(timeout=0.25))
            if self._changes.empty():
                self._show_measurements()
