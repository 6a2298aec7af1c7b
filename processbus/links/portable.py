"""A link through Scapy, for Windows (with Npcap) and macOS."""

import time

from scapy.all import conf, get_if_hwaddr, get_if_list
from scapy.error import Scapy_Exception

from processbus.errors import LinkError
from processbus.ethernet import MAX_FRAME, Batch, parse_mac
from processbus.links.base import Link


class ScapyLink(Link):
    def __init__(self, interface: str) -> None:
        try:
            self._socket = conf.L2socket(iface=interface, promisc=True)
            self.address = parse_mac(get_if_hwaddr(interface)) or self.address
        except PermissionError:
            raise LinkError(f"interface {interface}: not allowed to capture; run as administrator or root") from None
        except (OSError, ValueError, RuntimeError, Scapy_Exception) as error:
            raise LinkError(f"interface {interface}: {error}; choose one of: {', '.join(get_if_list())}") from None

    def receive(self, batch: Batch, timeout_s: float) -> int:
        batch.count = 0
        try:
            while not batch.full and self._socket.select([self._socket], 0 if batch.count else timeout_s):
                frame = self._socket.recv_raw()[1]
                if frame:
                    batch.append(time.monotonic_ns(), frame[:MAX_FRAME])
        except OSError:
            time.sleep(timeout_s)  # the interface is down, and may come back
        return batch.count

    def send(self, frame: bytes) -> None:
        try:
            self._socket.send(frame)
        except OSError:
            self.send_errors += 1

    def close(self) -> None:
        self._socket.close()
