"""A link through Scapy, for Windows (with Npcap) and macOS."""

import contextlib
import time

from scapy.all import conf, get_if_hwaddr, get_if_list
from scapy.error import Scapy_Exception

from processbus.errors import LinkError
from processbus.ethernet import MAX_FRAME, Batch, parse_mac
from processbus.links.base import Link

_FAILURES = (OSError, ValueError, RuntimeError, Scapy_Exception)
_REOPEN_EVERY_S = 0.5


class ScapyLink(Link):
    def __init__(self, interface: str) -> None:
        self._interface, self._broken, self._next_look = interface, False, 0.0
        try:
            self._socket = conf.L2socket(iface=interface, promisc=True)
            self.address = parse_mac(get_if_hwaddr(interface)) or self.address
        except PermissionError:
            raise LinkError(f"interface {interface}: not allowed to capture; run as administrator or root") from None
        except _FAILURES as error:
            raise LinkError(f"interface {interface}: {error}; choose one of: {', '.join(get_if_list())}") from None

    def is_up(self) -> bool:
        """Scapy tells only of errors, so after one the interface is opened again."""
        if self._broken and time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + _REOPEN_EVERY_S
            with contextlib.suppress(*_FAILURES):
                conf.ifaces.reload()
                fresh = conf.L2socket(iface=self._interface, promisc=True)
                old, self._socket, self._broken = self._socket, fresh, False
                old.close()
        return not self._broken

    def receive(self, batch: Batch, timeout_s: float) -> int:
        batch.count = 0
        self.is_up()
        try:
            while not batch.full and self._socket.select([self._socket], 0 if batch.count else timeout_s):
                frame = self._socket.recv_raw()[1]
                if frame:
                    batch.append(time.monotonic_ns(), frame[:MAX_FRAME])
        except OSError:
            self._broken = True
            time.sleep(timeout_s)  # the interface is down, and may come back
        return batch.count

    def send(self, frame: bytes) -> None:
        try:
            self._socket.send(frame)
        except OSError:
            self.send_errors, self._broken = self.send_errors + 1, True

    def close(self) -> None:
        self._socket.close()
