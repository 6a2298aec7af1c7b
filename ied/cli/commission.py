"""Commands for getting a relay into service."""

import sys
from ipaddress import IPv4Interface
from pathlib import Path
from typing import Annotated

import typer

from ied.cli.options import Config, Interface, Seconds, settings_for_running
from ied.settings import Settings, load_settings
from processbus.errors import InputError
from processbus.support import documents
from processbus.support.console import note, say
from processbus.support.files import save

Input = Annotated[
    Path | None, typer.Argument(metavar="[INPUT]", help="A capture or a COMTRADE record; for init, an SCL file too.")
]
Output = Annotated[Path | None, typer.Option("--output", "-o", help="Write here instead of to standard output.")]


def _write(text: str, output: Path | None) -> None:
    if output:
        save(output, text)
        note(f"wrote {output}")
    else:
        sys.stdout.buffer.write(text.encode())


def init(
    source: Input = None,
    interface: Interface = None,
    seconds: Seconds = 2,
    output: Output = None,
    mva: Annotated[float | None, typer.Option(help="Rated power.")] = None,
    kv: Annotated[list[float] | None, typer.Option(help="Rated voltage; once per side, highest first.")] = None,
    vector_group: Annotated[str | None, typer.Option(help="Like YNd11.")] = None,
    frequency: Annotated[int | None, typer.Option(help="50 or 60.")] = None,
) -> None:
    """Draft a commented settings file from what is on the bus or in a file."""
    from ied.commission import draft, inspection
    from processbus.inputs import kind_of, read_samples
    from processbus.links.capture import read_capture

    if bool(source) == bool(interface):
        raise InputError("say what to draft from: either a file or --interface")
    if output and output.exists():
        raise InputError(f"{output}: it exists already; remove it, or choose another name")
    kind = kind_of(source) if source else "capture"
    if source and kind == "scl":
        sides, found_hz = draft.from_scl(source, frequency or 50), 50
    elif source and kind in ("comtrade", "csv"):
        sides, found_hz = draft.from_record(read_samples(source))
    else:
        batches = read_capture(source) if source else inspection.listen(interface or "", seconds)
        sides, found_hz = draft.from_traffic(inspection.survey(batches).streams())
    text = draft.settings_text(str(source or interface), sides, frequency or found_hz, mva, kv or [], vector_group)
    documents.parse(Settings, text.encode(), f"the settings drafted from {source or interface}")
    _write(text, output)


def check(config: Config, source: Input = None, interface: Interface = None, seconds: Seconds = 2) -> None:
    """Validate settings. With load current, also show it, and check each CT, the phase order and the vector group."""
    from ied.settings.advice import advice
    from ied.settings.relay import enabled_functions

    settings = settings_for_running(config)
    say(f"{config}: valid. {settings.name}, {settings.nameplate}, hash {settings.digest}")
    say(f"functions: {', '.join(enabled_functions(settings)) or 'none'}")
    for line in advice(settings):
        note(f"warning: {line}")
    if not (source or interface):
        return
    from ied.commission import inspection, load, wiring
    from ied.replay import replay

    steadiest = load.SteadiestLoad(settings)
    traffic = source or inspection.listen(interface or "", seconds)
    result = replay(settings, traffic, watch=lambda run, samples: steadiest.feed(run.rate, samples))
    problems = [f"{alarm.name}: {alarm.detail}" for alarm in result.of("alarm") if alarm.name != "out_of_step"][:20]
    for line in load.readings(settings, steadiest.load) if steadiest.load else ():
        say(line)
    problems += (
        wiring.findings(settings, steadiest.load)
        if steadiest.load
        else ["no steady load current was found, so the wiring is not checked"]
    )
    for line in problems or [
        "the load current agrees with the settings: polarity, phase order, ratio and vector group"
    ]:
        say(line)
    if problems:
        raise typer.Exit(1)


def export_icd(
    config: Config,
    output: Output = None,
    ip: Annotated[str, typer.Option(help="Where clients reach its MMS server, like 192.0.2.10/24.")] = "127.0.0.1/8",
    port: Annotated[int, typer.Option(min=1, max=0xFFFF, help="The MMS port.")] = 102,
) -> None:
    """Write the relay's SCL description, for other engineering tools."""
    from ied.station.icd import icd

    try:
        address = IPv4Interface(ip if "/" in ip else f"{ip}/24")
    except ValueError:
        raise InputError(f"--ip {ip}: not an IPv4 address; write it like 192.0.2.10/24") from None
    _write(icd(load_settings(config), address, port), output)
