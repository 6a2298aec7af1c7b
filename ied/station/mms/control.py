"""What a client may do, if the settings allow it: reset, and choose the mode, simulation and the setting group."""

import time
from collections.abc import Callable
from typing import Any

from open61850.data import IntData, UIntData
from open61850.server import MmsServer
from open61850.server import control as causes
from open61850.server.control import Command, ControlEngine
from open61850.server.model import (
    ACCESS_OBJECT_ACCESS_DENIED,
    ACCESS_OBJECT_VALUE_INVALID,
    ACCESS_TEMPORARILY_UNAVAILABLE,
)

from ied.settings import Settings
from ied.station.memory import MODES
from ied.station.watcher import Watcher

MODE_NUMBERS = {"on": 1, "test": 3, "test_blocked": 4}
_PATIENCE_S = 4.0


class Controls:
    def __init__(self, server: MmsServer, device: str, watcher: Watcher, refresh: Callable[[], None]) -> None:
        """`refresh` writes the settings in force into the model."""
        self._watcher, self._refresh = watcher, refresh
        server.controls = engine = ControlEngine(server)
        for place, control, handler in (
            ("LLN0.LEDRs", "reset", self._reset),
            ("LLN0.Mod", "mode", self._set_mode),
            ("LPHD1.Sim", "simulation", self._set_simulation),
        ):
            engine.set_handler(f"{device}/{place}", handler)
            engine.set_check(f"{device}/{place}", self._check_of(control))
        server.write_hooks.insert(0, self._on_write)

    def _check_of(self, control: str) -> Callable[[Command], int | None]:
        def check(command: Command) -> int | None:
            if control not in self._watcher.settings.control.mms:
                return causes.ADD_CAUSE_NO_ACCESS_AUTHORITY
            return causes.ADD_CAUSE_BLOCKED_BY_MODE if command.test else None  # it would be accepted, and do nothing

        return check

    def _bring_about(self, control: str, value: int, is_done: Callable[[Settings], bool]) -> bool:
        """The client is answered once it is in force."""
        ends = time.monotonic() + _PATIENCE_S
        if not is_done(self._watcher.settings) and self._watcher.ask(control, value, "MMS"):
            while not is_done(self._watcher.settings) and time.monotonic() < ends:
                time.sleep(0.01)
        self._refresh()
        return is_done(self._watcher.settings)

    def _reset(self, command: Command) -> None:
        if command.ctl_val.value:  # type: ignore[union-attr]
            self._watcher.ask("reset", 0, "MMS")

    def _set_mode(self, command: Command) -> int | None:
        mode = next((name for name, number in MODE_NUMBERS.items() if command.ctl_val == IntData(number)), None)
        if not mode:
            return causes.ADD_CAUSE_NOT_SUPPORTED
        done = self._bring_about("mode", MODES.index(mode), lambda settings: settings.mode == mode)
        return None if done else causes.ADD_CAUSE_TIME_LIMIT_OVER

    def _set_simulation(self, command: Command) -> int | None:
        wanted = bool(command.ctl_val.value)  # type: ignore[union-attr]
        done = self._bring_about("simulation", wanted, lambda settings: settings.simulation == wanted)
        return None if done else causes.ADD_CAUSE_TIME_LIMIT_OVER

    def _on_write(self, _: object, name: Any, value: Any) -> int | bool | None:
        if name.item != "LLN0$SP$SGCB$ActSG":
            return None
        if "group" not in self._watcher.settings.control.mms:
            return ACCESS_OBJECT_ACCESS_DENIED
        if not isinstance(value, UIntData | IntData) or not 1 <= value.value <= self._watcher.settings.group_count:
            return ACCESS_OBJECT_VALUE_INVALID
        done = self._bring_about("group", value.value, lambda settings: settings.group == value.value)
        return done or ACCESS_TEMPORARILY_UNAVAILABLE
