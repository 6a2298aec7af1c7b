"""Commands that go through input files one by one."""

import contextlib
import json
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Annotated, Any

import typer

from ied.cli.options import Config, Group, Interface, Json, Seconds, settings_for_running
from processbus.errors import InputError, describe
from processbus.support.console import BAD_INPUT, cores, note, say
from processbus.support.files import save

Handler = Callable[[str], dict[str, Any]]
_handlers: list[Handler] = []  # by which forked workers find it


def _attempt(name: str) -> dict[str, Any] | str:
    try:
        return _handlers[-1](name) | {"input": name}
    except (InputError, OSError) as error:
        return describe(error)


@contextlib.contextmanager
def _mapping(workers: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """A forked worker has the relay loaded already. Where forking is not safe, threads do nearly as well."""
    if workers < 2:
        yield map
        return
    pool: Executor = ThreadPoolExecutor(workers)
    if sys.platform == "linux":
        pool = ProcessPoolExecutor(workers, get_context("fork"), signal.signal, (signal.SIGINT, signal.SIG_DFL))
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)


def _each(
    inputs: Sequence[str], handle: Handler, as_lines: Callable[[dict[str, Any]], Iterator[str]] | None, workers: int = 1
) -> None:
    """In their order. A bad input gets one line, and the others still run."""
    failed = False
    _handlers.append(handle)
    with _mapping(workers) as mapped:
        for found in mapped(_attempt, inputs):
            if isinstance(found, str):
                note(f"error: {found}")
                failed = True
            elif as_lines:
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
    inputs: Annotated[list[str], typer.Argument(metavar="INPUT...", help="Captures, COMTRADE records or CSV files.")],
    config: Config,
    as_json: Json = False,
    goose: Annotated[Path | None, typer.Option(help="Write the GOOSE that would be sent to this pcap.")] = None,
    record: Annotated[Path | None, typer.Option(help="Write all samples and signals to this COMTRADE .cfg.")] = None,
    report: Annotated[Path | None, typer.Option(help="Write an HTML page on what happened, and why.")] = None,
    group: Group = 1,
) -> None:
    """Pass recordings through a fresh relay."""
    from ied.replay import load_kernels, replay

    settings, outputs = (
        settings_for_running(config, group),
        [path for path in (goose, record, record and record.with_suffix(".dat"), report) if path],
    )
    if outputs and len(inputs) > 1:
        raise InputError("--goose, --record and --report each write one file; give one input at a time")
    for path in outputs:
        if path.resolve() in (Path(inputs[0]).resolve(), Path(inputs[0]).with_suffix(".dat").resolve()):
            raise InputError(f"{path}: that would overwrite the input; choose another name")

    workers = min(len(inputs), cores())
    if workers > 1:
        load_kernels(settings)

    def handle(name: str) -> dict[str, Any]:
        if not report:
            return replay(settings, name, goose=goose, record=record, one_core=workers > 1).as_json()
        from ied.history.report import Reporter

        reporter = Reporter(settings)
        result = replay(
            settings, name, goose=goose, record=record, watch=lambda run, samples: reporter.watch(run.rate, samples)
        )
        save(report, reporter.page(result))
        return result.as_json()

    _each(inputs, handle, None if as_json else _replay_lines, workers)


def inspect(
    inputs: Annotated[
        list[str] | None, typer.Argument(metavar="INPUT...", help="Captures, records, CSV or SCL files.")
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


def convert(
    source: Annotated[Path, typer.Argument(metavar="INPUT", help="A capture, a COMTRADE record or a CSV file.")],
    output: Annotated[Path, typer.Argument(metavar="OUT", help="Its ending chooses the form: .pcap, .cfg or .csv.")],
    config: Annotated[
        str | None, typer.Option(help="Settings, to keep just the relay's inputs, or to lay a capture's streams out.")
    ] = None,
) -> None:
    """Turn a capture, a COMTRADE record or a CSV file into another of them."""
    from ied.research import files

    files.check_suffix(output)
    written = [output, output.with_suffix(".dat")] if output.suffix.lower() == ".cfg" else [output]
    if source.resolve() in (path.resolve() for path in written):
        raise InputError(f"{output}: that would overwrite the input; choose another name")
    settings = settings_for_running(config) if config else None
    files.write(output, waveforms := files.read(source, settings), settings)
    say(f"{output}: {len(waveforms.names)} channels, {waveforms.times_s[-1]:.4g} s")
