"""Commands that go through input files one by one."""

import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from ied.cli.options import Config, Group, Interface, Json, Seconds
from ied.settings import load_settings
from processbus.errors import InputError, describe
from processbus.support.console import BAD_INPUT, note, say
from processbus.support.files import save


def _each(
    inputs: Sequence[str],
    handle: Callable[[str], dict[str, Any]],
    as_lines: Callable[[dict[str, Any]], Iterator[str]] | None,
) -> None:
    """A bad input gets one line, and the others still run."""
    failed = False
    for name in inputs:
        try:
            found = handle(name) | {"input": name}
        except (InputError, OSError) as error:
            note(f"error: {describe(error)}")
            failed = True
            continue
        if as_lines:
            for line in as_lines(found):
                say(line)
        else:
            print(json.dumps(found), flush=True)
    if failed:
        raise typer.Exit(BAD_INPUT)


def _replay_lines(result: dict[str, Any]) -> Iterator[str]:
    malformed = f", {result['malformed_frames']} malformed frames" * bool(result["malformed_frames"])
    yield f"{result['input']}: {result['samples']} samples, {'tripped' if result['trips'] else 'no trip'}{malformed}"
    events = [
        (entry, label)
        for key, label in (
            ("trips", "TRIP"),
            ("holds", "HOLD"),
            ("alarms", "ALARM"),
            ("locations", "IMPEDANCE"),
            ("changes", "SETTINGS"),
        )
        for entry in result[key]
    ]
    for entry, label in sorted(events, key=lambda pair: pair[0]["time_s"]):
        facts = [
            value if isinstance(value, str) else f"{key} {value:g}"
            for key, value in entry.items()
            if key != "time_s" and value is not None
        ]
        yield f"  {entry['time_s']:9.4f} s  {label}  {'  '.join(facts)}"


def replay(
    inputs: Annotated[list[str], typer.Argument(metavar="INPUT...", help="Captures or COMTRADE records.")],
    config: Config,
    as_json: Json = False,
    goose: Annotated[Path | None, typer.Option(help="Write the GOOSE that would be sent to this pcap.")] = None,
    record: Annotated[Path | None, typer.Option(help="Write all samples and signals to this COMTRADE .cfg.")] = None,
    report: Annotated[Path | None, typer.Option(help="Write an HTML page on what happened, and why.")] = None,
    group: Group = 1,
) -> None:
    """Pass recordings through a fresh relay."""
    from ied.replay import replay

    settings, outputs = (
        load_settings(config).in_group(group),
        [path for path in (goose, record, record and record.with_suffix(".dat"), report) if path],
    )
    if outputs and len(inputs) > 1:
        raise InputError("--goose, --record and --report each write one file; give one input at a time")
    for path in outputs:
        if path.resolve() in (Path(inputs[0]).resolve(), Path(inputs[0]).with_suffix(".dat").resolve()):
            raise InputError(f"{path}: that would overwrite the input; choose another name")

    def handle(name: str) -> dict[str, Any]:
        if not report:
            return replay(settings, name, goose=goose, record=record).as_json()
        from ied.history.report import Reporter

        reporter = Reporter(settings)
        result = replay(
            settings, name, goose=goose, record=record, watch=lambda run, samples: reporter.watch(run.rate, samples)
        )
        save(report, reporter.page(result))
        return result.as_json()

    _each(inputs, handle, None if as_json else _replay_lines)


def inspect(
    inputs: Annotated[
        list[str] | None, typer.Argument(metavar="INPUT...", help="Captures, COMTRADE records or SCL files.")
    ] = None,
    interface: Interface = None,
    seconds: Seconds = 2,
    as_json: Json = False,
) -> None:
    """List the streams or channels in files, or on a live interface."""
    from ied.commission import inspection

    if bool(inputs) == bool(interface):
        raise InputError("say what to look at: either files or --interface")

    def handle(name: str) -> dict[str, Any]:
        return (
            inspection.inspect_traffic(name, inspection.listen(name, seconds))
            if interface
            else inspection.inspect(name)
        )

    _each(inputs or [interface or ""], handle, None if as_json else inspection.as_lines)
