"""Starts the station process, and starts it again when it dies or hangs."""

import contextlib
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from typing import BinaryIO

from ied.station.memory import LAST_REPORT_S, Health
from processbus.ethernet import NS
from processbus.support.console import note

_SILENT_NS = 30 * NS


@contextlib.contextmanager
def keep_running(file: BinaryIO, health: Health) -> Iterator[None]:
    """Keep a station process running, from a thread that sleeps while all is well."""

    def supervise() -> None:
        while not health.stopping:
            health.station_heartbeat_ns = started_ns = time.monotonic_ns()
            with (
                contextlib.suppress(OSError),
                subprocess.Popen([sys.executable, "-P", "-m", "ied.station.service"], stdin=file) as child,
            ):
                while (
                    child.poll() is None
                    and not health.stopping
                    and time.monotonic_ns() - health.station_heartbeat_ns < _SILENT_NS
                ):
                    health.station_down &= health.station_heartbeat_ns == started_ns
                    wake.wait(0.1)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    child.wait(LAST_REPORT_S + 5 if health.stopping else 0)
                child.kill()
            if not health.stopping:
                health.station_down, health.station_restarts = True, health.station_restarts + 1
                note("alarm: the station process stopped; protection goes on, and the station is starting again")
                wake.wait(max(0, 3 - (time.monotonic_ns() - started_ns) / NS))

    wake, thread = threading.Event(), threading.Thread(target=supervise)
    thread.start()
    try:
        yield
    finally:
        health.stopping = True
        wake.set()
        thread.join()
