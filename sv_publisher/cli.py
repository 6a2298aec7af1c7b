"""The `sv-publisher` command."""

import contextlib
import json
import math
import time
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path
from typing import Annotated, Any

import tomli_w
import typer
from starlette.routing import BaseRoute

from processbus.errors import InputError
from processbus.ethernet import GOOSE
from processbus.inputs import kind_of
from processbus.links import open_link
from processbus.links.capture import PcapWriter, RecordingLink
from processbus.support import console, documents, options, realtime, web
from processbus.support.console import note, say
from processbus.support.files import write_whole
from sv_publisher import control, export, live, playback
from sv_publisher.scenario import FOLDER, Scenario, load_scenario
from sv_publisher.testset.relay import ControlBlock
from sv_publisher.testset.signals import Publisher

app = typer.Typer(
    help="A merging-unit simulator and test set.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
ScenarioName = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A TOML file, or a name from `sv-publisher list`.")
]
PlanName = Annotated[str, typer.Argument(metavar="PLAN", help="A TOML file, or the bundled reference_bay.")]
Pcap = Annotated[Path | None, typer.Option(help="Write a capture file instead.")]
_CAPTURE_S = 60.0


def _restreamed(scenario: Scenario, name: str, **changes: int | None) -> Scenario:
    data = scenario.model_dump()
    data["streams"] = [stream | {key: value for key, value in changes.items() if value} for stream in data["streams"]]
    return documents.validate(Scenario, data, name) if any(changes.values()) else scenario


def _check_duration(duration: float | None, is_live: bool) -> None:
    if duration and not math.isfinite(duration) and (not is_live or math.isnan(duration)):
        raise InputError(f"--duration {duration}: give a number of seconds")


def _chosen_trip(gocb_ref: str | None, trip: str | None, scl: str | None) -> Publisher:
    if not (gocb_ref and trip):
        raise InputError("to say which signal is the trip, give both --gocb-ref and --trip")
    block = {"gocb_ref": gocb_ref, "scl": scl, "signals": {"trip": int(trip) if trip.isdecimal() else trip}}
    return Publisher(documents.validate(ControlBlock, block, "--trip"))


def _serve(purpose: str, routes: list[BaseRoute], address: tuple[str, int], given: str) -> None:
    token = console.new_token()
    try:
        say(f"{purpose} at {web.serve(routes, *address, token)}#token={token}")
    except OSError as error:
        raise InputError(f"--web {given}: {error.strerror}; choose another address") from None


@app.command()
def run(
    name: ScenarioName,
    interface: Annotated[list[str] | None, typer.Option(help="Publish here: eth1 or unix:PATH. Twice for PRP.")] = None,
    pcap: Pcap = None,
    comtrade: Annotated[Path | None, typer.Option(help="Write a COMTRADE record instead.")] = None,
    duration: Annotated[float | None, typer.Option(min=0.01, help="Seconds, or inf. Default: the scenario's.")] = None,
    sample_rate: Annotated[int | None, typer.Option(help="For every stream.")] = None,
    asdus: Annotated[int | None, typer.Option(help="ASDUs per frame, for every stream.")] = None,
    web_address: Annotated[
        str, typer.Option("--web", help="Serve the page that fires scenarios on [HOST:]PORT.")
    ] = "off",
    wait_for_relay: Annotated[bool, typer.Option(help="Start once a GOOSE is heard.")] = False,
    gocb_ref: Annotated[str | None, typer.Option(help="Obey only this control block's trip.")] = None,
    capture: Annotated[Path | None, typer.Option(help="Also keep the first minute of SV and GOOSE here.")] = None,
    check: Annotated[bool, typer.Option(help="Exit with 1 unless the relay did what the scenario expects.")] = False,
    priority: options.Priority = None,
    cpu: Annotated[int | None, typer.Option(min=0, max=4095, help="Pin to this CPU.")] = None,
    trip: Annotated[
        str | None, typer.Option(help="The trip's entry in that block's data set, from 1; or its name, with --scl.")
    ] = None,
    scl: Annotated[str | None, typer.Option(help="The relay's SCL file.")] = None,
) -> None:
    """Simulate a scenario. Live, a GOOSE trip opens the breakers."""
    scenario = _restreamed(load_scenario(name), name, sample_rate=sample_rate, asdus_per_frame=asdus)
    if bool(interface) == bool(pcap or comtrade) or len(interface or ()) > 2:
        raise InputError("say where the samples go: --interface (once, or twice for PRP), or else --pcap or --comtrade")
    _check_duration(duration, is_live=bool(interface))
    if pcap:
        export.write_capture(pcap, export.scenario_frames(scenario, duration))
    if comtrade:
        export.write_record(comtrade, scenario, duration)
    if not interface:
        return
    address = console.parse_address(web_address, "--web")
    chosen = _chosen_trip(gocb_ref, trip, scl) if trip or scl else None
    with contextlib.ExitStack() as stack:
        links = [open_link(one, ether_types=[GOOSE]) for one in interface]
        if capture:
            links[0] = RecordingLink(links[0], stack.enter_context(write_whole(capture)), _CAPTURE_S)
        test_set = live.TestSet(name, scenario, [stack.enter_context(link) for link in links], say, gocb_ref, chosen)
        stop = console.stop_on_signals()
        if address:
            _serve("fire scenarios", control.routes(test_set), address, web_address)
        if wait_for_relay:
            test_set.wait_for_relay(stop)
        realtime.prepare_thread(priority, cpu)
        test_set.run(stop, duration or (math.inf if address else None))
        if unsent := sum(link.send_errors for link in links):
            note(f"warning: {unsent} frames could not be sent; check that the interface is up")
    if check and (test_set.failed or not test_set.listener.heard):
        raise typer.Exit(1)


@app.command()
def play(
    path: Annotated[Path, typer.Argument(metavar="INPUT", help="A capture or a COMTRADE record.")],
    interface: Annotated[str | None, typer.Option(help="Publish here: eth1 or unix:PATH.")] = None,
    pcap: Pcap = None,
    mapping: Annotated[
        list[str] | None, typer.Option("--map", help="A record's channel, like hv.ia=IL1 or hv.ia=3.")
    ] = None,
    streams: Annotated[str, typer.Option(help="The scenario whose streams carry a record.")] = "load",
) -> None:
    """Play a recording as Sampled Values."""
    if bool(interface) == bool(pcap):
        raise InputError("say where the samples go: either --interface or --pcap")
    if kind_of(path) == "comtrade":
        pairs = dict(entry.partition("=")[::2] for entry in mapping or ())
        batches = playback.record_frames(path, load_scenario(streams).streams, pairs)
    else:
        batches = playback.capture_frames(path)
    if pcap:
        export.write_capture(pcap, batches)
        return
    with open_link(interface or "", [], [GOOSE]) as link:
        stop, origin_ns = console.stop_on_signals(), None
        for batch in batches:
            if origin_ns is None:
                link.send_paced(batch, 0, 0, 0)  # compiles the sender before the clock starts
                origin_ns = live.next_second_ns()
            if stop.is_set():
                break
            link.send_paced(batch, 0, batch.count, origin_ns)


@app.command()
def test(
    plan: PlanName,
    interface: options.Interfaces = None,
    only: options.Only = None,
    as_json: options.Json = False,
    report: options.Report = None,
    junit: options.Junit = None,
    priority: options.Priority = None,
) -> None:
    """Test any relay by a plan. Exits with 1 unless every result is as expected."""
    from sv_publisher.testset import command
    from sv_publisher.testset.plan import load_plan

    loaded = load_plan(plan)
    with command.live_port(interface or [], priority) as port:
        source = f"{plan}, live on {' and '.join(interface or [])}"
        command.test(loaded, source, port, only or [], command.Outputs(as_json, report, junit))


@app.command()
def inject(
    plan: PlanName = "reference_bay",
    interface: options.Interfaces = None,
    pcap: Pcap = None,
    duration: Annotated[
        float | None, typer.Option(min=0.01, help="Seconds. Default: until Ctrl-C, or 1 into a capture.")
    ] = None,
    web_address: Annotated[str, typer.Option("--web", help="Serve the page on [HOST:]PORT, or off.")] = "8062",
    priority: options.Priority = None,
) -> None:
    """Inject a plan's manual values, and change them from a page that draws the phasors."""
    from sv_publisher.testset import command, ports
    from sv_publisher.testset.manual import Manual
    from sv_publisher.testset.plan import load_plan
    from sv_publisher.testset.rig import Port, Rig

    loaded, address = load_plan(plan), console.parse_address(web_address, "--web")
    if bool(interface) == bool(pcap):
        raise InputError("say where the samples go: either --interface or --pcap")
    _check_duration(duration, is_live=bool(interface))
    with contextlib.ExitStack() as stack:
        port: Port
        if pcap:
            port = ports.FilePort(PcapWriter(stack.enter_context(write_whole(pcap))))
        else:
            port = stack.enter_context(command.live_port(interface or [], priority))
        manual = Manual(Rig(loaded.relay, port, console.stop_on_signals()), loaded.manual)
        if address and interface:
            _serve("change the values", manual.routes(), address, web_address)
        manual.run(duration or (1.0 if pcap else math.inf))


@app.command("list")
def list_scenarios() -> None:
    """List the bundled scenarios."""
    for name in documents.bundled_names(FOLDER):
        say(f"{name:26}{load_scenario(FOLDER / f'{name}.toml').description}")


@app.command()
def fire(
    name: ScenarioName,
    token: Annotated[str, typer.Option(envvar="IED_TOKEN", help="As the simulator printed it.")],
    url: Annotated[str, typer.Option(help="The simulator's page.")] = "http://127.0.0.1:8062",
) -> None:
    """Fire a scenario at a running simulator, and print its verdict."""
    # In full, since the simulator may not have the settings file that it takes its plant from.
    text = tomli_w.dumps(load_scenario(name).model_dump(exclude_unset=True, exclude_none=True))
    path = documents.locate(name, FOLDER)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(route: str, body: bytes | None = None) -> Any:
        try:
            request = urllib.request.Request(
                urllib.parse.urljoin(url, route), body, {"Authorization": f"Bearer {token}"}
            )
            with opener.open(request, timeout=10) as reply:
                return json.load(reply)
        except urllib.error.HTTPError as error:
            raise InputError(f"{url}: {error.read(500).decode(errors='replace')}") from None
        except (OSError, ValueError) as error:
            raise InputError(f"{url}: no simulator answers ({error}); start one with --web") from None

    before = ask(f"/api/fire/{urllib.parse.quote(path.stem)}", text.encode())["finished"]
    while (state := ask("/api/state"))["finished"] == before:
        time.sleep(0.2)
    say(state["results"][0]["verdict"])


def main() -> None:
    console.run(app)


if __name__ == "__main__":
    main()
