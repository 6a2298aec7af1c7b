"""The simulator and the relay as two processes on a UNIX-socket bus."""

import contextlib
import os
import queue
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from ied.settings import load_settings
from ied.settings.relay import enabled_functions
from ied.station.memory import LAST_REPORT_S
from ied.study.warm_up import warm_up
from processbus.errors import InputError
from processbus.support.console import new_token, say, stop_on_signals
from sv_publisher.scenario import load_scenario


@contextlib.contextmanager
def _program(
    label: str, arguments: list[str], lines: queue.Queue[tuple[str, str | None]], token: str
) -> Iterator[subprocess.Popen[str]]:
    def relay_output() -> None:
        for line in process.stdout or ():
            lines.put((label, line.rstrip()))
        lines.put((label, None))

    environment = os.environ | {"IED_TOKEN": token, "PYTHONIOENCODING": "utf-8"}
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        env=environment,
    )
    reader = threading.Thread(target=relay_output, daemon=True)
    reader.start()
    try:
        yield process
    finally:
        process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(LAST_REPORT_S + 10)
        process.kill()
        process.wait()
        reader.join(2)


def demo(name: str, config: str | None, folder: Path, stay: bool, ports: tuple[str, str, str]) -> None:
    """`ports` are those of the relay's page, the simulator's page and MMS, which are served if `stay`."""
    scenario, token = load_scenario(name), new_token()
    warm_up(enabled_functions(load_settings(config or scenario.settings)), everything=False)
    stop = stop_on_signals()
    folder.mkdir(parents=True, exist_ok=True)
    capture, (page, control, mms) = folder / "demo.pcap", ports if stay else ("off",) * 3
    lines: queue.Queue[tuple[str, str | None]] = queue.Queue()
    reports = set(folder.glob("records/*.html"))
    with tempfile.TemporaryDirectory(prefix="ied-") as bus_folder, contextlib.ExitStack() as programs:
        bus = ["--interface", f"unix:{bus_folder}/bus"]
        simulator = [
            "run",
            name,
            *bus,
            "--wait-for-relay",
            "--duration",
            "inf",
            "--capture",
            str(capture),
            "--web",
            control,
        ]
        relay = [
            "run",
            "--config",
            config or scenario.settings,
            *bus,
            "--data",
            str(folder),
            "--web",
            page,
            "--mms",
            mms,
        ]
        source = programs.enter_context(_program("simulator", ["sv_publisher.cli", *simulator], lines, token))
        programs.enter_context(_program("relay", ["ied.cli", *relay], lines, token))
        programs.callback(source.terminate)  # together with the relay, whose last report takes a moment
        line = ""
        while not stop.is_set() and (stay or not line.startswith(("PASS", "FAIL"))):
            with contextlib.suppress(queue.Empty):
                label, heard = lines.get(timeout=0.1)
                if heard is None:
                    raise InputError(f"the {label} stopped early; the lines above say why")
                say(f"{label:>9} | {(line := heard)}")
    while not lines.empty():
        label, heard = lines.get()
        if heard:
            say(f"{label:>9} | {heard}")
    say(f"Open the traffic with: wireshark -o sv.decode_data_as_phsmeas:TRUE {capture}")
    for report in sorted(set(folder.glob("records/*.html")) - reports)[-3:]:
        say(f"The relay's report: {report}")
    if not stay:
        say("`ied demo --stay` keeps both running, with a live page and more scenarios to fire.")
