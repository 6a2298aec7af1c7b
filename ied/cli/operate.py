"""Commands that run live, and the one that reads their log."""

import io
import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from ied.cli.options import Seconds, compile_when_needed
from ied.settings import load_settings
from processbus.support import console, options
from processbus.support.console import parse_address, say
from processbus.support.files import save, write_whole

Data = Annotated[Path, typer.Option(help="The folder of the event log and the records.")]


def run(
    config: Annotated[list[str], typer.Option(help="A settings file, or a bundled name. Repeat it for more bays.")],
    interface: Annotated[list[str], typer.Option(help="The process bus: eth1 or unix:PATH. Twice for PRP.")],
    data: Data = Path("ied-data"),
    quota_mb: Annotated[float, typer.Option(min=0, max=1e9, help="The most that records may take.")] = 500,
    web: Annotated[
        str, typer.Option(help="Serve the live page, /healthz and /metrics on [HOST:]PORT, or off.")
    ] = "8061",
    mms: Annotated[str, typer.Option(help="Serve MMS on [HOST:]PORT; each further bay takes the next port.")] = "off",
    priority: options.Priority = None,
    cpu: Annotated[int | None, typer.Option(min=0, max=4095, help="Pin protection to this CPU.")] = None,
    lock_memory: Annotated[bool, typer.Option(help="Keep the relay's memory from being paged out.")] = False,
) -> None:
    """Protect: subscribe Sampled Values, and trip by GOOSE. SIGHUP loads the settings again."""
    from ied.live import start
    from ied.station.memory import Options

    bays, servers = [load_settings(name) for name in config], (parse_address(web, "--web"), parse_address(mms, "--mms"))
    compile_when_needed(*bays)
    start.run(
        Options(bays, interface, data, int(quota_mb * 1e6), *servers, console.new_token(), config),
        priority,
        cpu,
        lock_memory,
    )


def demo(
    scenario: Annotated[
        str, typer.Argument(help="A TOML file, or a name from `sv-publisher list`.")
    ] = "internal_fault",
    config: Annotated[str | None, typer.Option(help="Default: the settings that the scenario names.")] = None,
    data: Data = Path("ied-demo"),
    stay: Annotated[bool, typer.Option(help="Keep running, with both web pages and MMS, until Ctrl-C.")] = False,
    web: Annotated[str, typer.Option(help="The relay's page.")] = "8061",
    simulator_web: Annotated[str, typer.Option(help="The simulator's page.")] = "8062",
    mms: Annotated[str, typer.Option(help="The MMS server.")] = "10102",
) -> None:
    """Show a fault, the trip and the breakers opening. It needs no root and no Docker."""
    from ied.study import demo

    demo.demo(scenario, config, data, stay, (web, simulator_web, mms))


def events(
    data: Data = Path("ied-data"),
    last: Annotated[int | None, typer.Option(min=1, max=10**9, help="Only so many of the newest.")] = None,
    csv: Annotated[Path | None, typer.Option(help="Export to this file, or - for standard output.")] = None,
) -> None:
    """List the event log."""
    from ied.station import eventlog

    entries = eventlog.read(data, last)
    if csv is None:
        for entry in entries:
            say(entry.line + f"  settings {entry.settings_hash}" * (entry.category == "trip"))
    elif str(csv) == "-":
        eventlog.write_csv(entries, sys.stdout)
    else:
        eventlog.write_csv(entries, text := io.StringIO())
        save(csv, text.getvalue())


def capture(
    output: Annotated[Path, typer.Argument(help="The pcap file to write.")],
    interface: Annotated[str, typer.Option(help="eth1 or unix:PATH.")],
    seconds: Seconds = 60,
) -> None:
    """Write the SV and GOOSE on an interface to a pcap file."""
    from processbus.ethernet import Batch
    from processbus.links import open_link
    from processbus.links.capture import RecordingLink

    with open_link(interface) as link, write_whole(output) as file:
        batch, recording, stop, count = Batch(), RecordingLink(link, file, seconds), console.stop_on_signals(), 0
        link.receive(Batch(), 0)
        say(f"capturing on {interface} for {seconds:g} s")
        ends = time.monotonic() + seconds
        while time.monotonic() < ends and not stop.is_set():
            time.sleep(0.002 * (batch.count < 32))
            count += recording.receive(batch, 0.05)
        say(f"{output}: {count} frames, {link.drops()} dropped")
