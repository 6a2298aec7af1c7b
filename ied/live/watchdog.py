"""Tells systemd that the relay protects, and that its loop still turns. Without systemd it does nothing."""

import contextlib
import os
import socket

from processbus.ethernet import NS


class Watchdog:
    def __init__(self) -> None:
        # Taken out of the environment, so that the station can never answer for the relay.
        address, period_us = os.environ.pop("NOTIFY_SOCKET", ""), os.environ.pop("WATCHDOG_USEC", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._interval_ns = min(int(period_us) * 1000 // 4, NS) if period_us.isdecimal() else None
        self._next_ns = 0

    def tell(self, text: str) -> None:
        if self._address:
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
                manager.sendto(text.encode(), socket.MSG_DONTWAIT, self._address)

    def feed(self, now_ns: int) -> None:
        if self._interval_ns and now_ns >= self._next_ns:
            self._next_ns = now_ns + self._interval_ns
            self.tell("WATCHDOG=1")
