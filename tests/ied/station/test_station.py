"""The demo, the pages, records, the event log and MMS, on a UNIX-socket bus."""

import csv
import io
import json
import os
import re
import signal
import socket
import sys
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import pytest
import tomli_w

from ied.history.recorder import Recorder
from ied.history.report import Reporter
from ied.relay.bay import join_samples
from ied.replay import replay
from ied.station import eventlog
from ied.station.archive import Archive
from processbus.support.documents import BUNDLED
from sv_publisher.export import scenario_frames
from sv_publisher.scenario import Scenario, load_scenario
from tests.support import (
    IED,
    PUBLISHER,
    ROOT,
    assert_tshark_is_content,
    need_root,
    run,
    settings,
    tool,
    tshark,
    wait_for,
)

NASTY = "=1+<img src=x onerror=alert(1)>"
TOKEN = {"IED_TOKEN": "secret"}


def get(url, **options):
    return httpx.request(options.pop("method", "GET"), url, trust_env=False, timeout=30, **options)


def address(program, text):
    return re.search(r"http://\S+/", program.says(text))[0]


class Lab:
    """A relay and a simulator under steady load."""

    def __init__(self, start, *relay_options, config="ied", scenario="load"):
        bus = ["--interface", "unix:bus"]
        self.relay = start(*IED, "run", "--config", config, *bus, "--web", 0, *relay_options, **TOKEN)
        self.relay.says("protecting")
        self.source = start(*PUBLISHER, "run", scenario, *bus, "--web", 0, **TOKEN)
        self.url, self.control = address(self.relay, "live page"), address(self.source, "fire scenarios")
        self.source.says("no trip")

    def fire(self, name):
        return run(*PUBLISHER, "fire", name, "--url", self.control, "--token", "secret").stdout

    def state(self):
        return get(self.url + "api/state").json()


def kill_station(relay):
    (pid,) = " ".join(path.read_text() for path in Path(f"/proc/{relay.process.pid}/task").glob("*/children")).split()
    os.kill(int(pid), signal.SIGKILL)


@pytest.mark.parametrize("scenario", ["distribution_turn_fault", "three_windings_fault"])
@pytest.mark.slow
def test_demo_closes_the_loop_on_other_transformers(scenario, tmp_path, ahead_of_other_tests):
    output = run(*IED, "demo", scenario, cwd=tmp_path).stdout
    assert re.search(r"GOOSE trip.*breakers open", output, re.S)
    assert re.search("trip by (differential|turn_fault)", output)


def test_demo(tmp_path, ahead_of_other_tests):
    output = run(*IED, "demo", cwd=tmp_path).stdout
    assert re.search(
        r"fault: .*GOOSE trip.*breakers open.*trip by differential.* in [\d.]+ ms.*demo\.pcap", output, re.S
    )
    assert_tshark_is_content(tmp_path / "ied-demo/demo.pcap")
    assert tshark(tmp_path / "ied-demo/demo.pcap", "goose.stNum", where="goose.boolean == 1")


@pytest.mark.slow
def test_in_a_browser_fire_a_turn_fault_see_the_trip_and_open_its_report(start, page, tmp_path):
    demo = start(*IED, "demo", "load", "--stay", "--web", 0, "--simulator-web", 0, "--mms", 0)
    control, pictures = page.context.new_page(), Path(os.environ.get("IED_SCREENSHOTS", tmp_path))
    control.goto(demo.says("fire scenarios").split()[-1])
    page.goto(demo.says("live page").split()[-1])
    page.get_by_text("T1: protecting").wait_for()
    control.locator("button[name=turn_fault]").click()
    page.get_by_text("Last trip: turn fault, B").wait_for()
    control.get_by_text("trip by turn_fault").wait_for()
    control.locator("button[name=load]").click()
    report = page.locator("#records tr", has_text="T1-trip").get_by_text("report")
    report.wait_for()
    control.locator("#results li").nth(2).wait_for()
    page.screenshot(path=pictures / "live.png")
    control.screenshot(path=pictures / "simulator.png")
    report.click()
    page.wait_for_url("**/records/*.html")  # until it has loaded: its headline shows before its last figure
    assert re.fullmatch(
        r"Turn fault, phase B, tripped in 1[5-7] ms; the differential stayed below pickup\.",
        page.locator("h1").inner_text(),
    )
    assert page.locator("svg").count() == 5
    page.screenshot(path=pictures / "report.png", full_page=True)
    assert demo.stop() == 0


def test_records_log_metrics_mms_and_guards(start, tmp_path):
    (tmp_path / "latched.toml").write_text((BUNDLED / "ied.toml").read_text() + "latch = true\n")
    lab = Lab(start, "--mms", 0, config="latched.toml")
    port = int(lab.relay.says("MMS for").rpartition(":")[2])
    wait_for(lambda: get(lab.url + "healthz").status_code == 200)
    stalled = [socket.create_connection(("127.0.0.1", number)) for number in (port, urlsplit(lab.url).port)]
    stalled[1].sendall(b"GET /api/state HTTP/1.1\r\nHost: localhost\r\n\r\n" * 300 + b"GET /")
    client = start(sys.executable, "-m", "tests.peers", "mms_client", port, PYTHONPATH=str(ROOT))
    found = json.loads(client.says("found ").removeprefix("found "))
    assert {"LLN0", "PTRC1", "PDIF1", "MMXU2"} <= set(found["nodes"])
    assert found["amperes"] == pytest.approx(0.3 * 330.7, rel=0.06)
    assert found["write_error"] and not found["enable_error"]

    assert "trip by turn_fault" in lab.fire("turn_fault")
    assert client.says("reported") == "reported [True, False, True, False]"
    metrics = get(lab.url + "metrics").text
    for line in (
        'ied_trips_total{bay="T1",function="turn_fault"} 1.0',
        "ied_kernel_drops_total",
        "ied_samples_lost_total{",
        "ied_processing_delay_seconds_bucket{",
    ):
        assert line in metrics

    bearer = {"Authorization": "Bearer secret"}
    for url in (lab.url + "api/reset/T1", lab.control + "api/fire/inrush"):
        attempts = [
            {},
            {"Authorization": "Bearer wrong"},
            bearer | {"Origin": "http://example.org"},
            bearer | {"Host": "example.org"},
        ]
        assert [get(url, method="POST", headers=headers).status_code for headers in attempts] == [401, 401, 403, 421]
        assert get(url, headers=bearer).status_code == 405
    assert get(lab.url + "records/..%2Fevents.sqlite").status_code == 404
    assert lab.state()["bays"][0]["tripped"]
    assert get(lab.url + "api/reset/T1", method="POST", headers=bearer).status_code == 204
    wait_for(lambda: not lab.state()["bays"][0]["tripped"])

    (record,) = wait_for(lambda: [one for one in lab.state()["records"] if one["name"].endswith("trip")])
    for kind in ("cfg", "dat"):
        (tmp_path / f"copy.{kind}").write_bytes(get(f"{lab.url}records/{record['name']}.{kind}").content)
    kill_station(lab.relay)
    lab.relay.process.kill()
    (trip,) = [entry for entry in eventlog.read(tmp_path / "ied-data") if entry.category == "trip"]
    again = replay(settings(goose={"latch": True}), tmp_path / "copy.cfg")
    (replayed,) = again.of("trip")
    assert (trip.name, trip.phases, json.loads(trip.measured)) == (
        replayed.name,
        replayed.phases,
        pytest.approx(replayed.values | {"value": replayed.evidence.value, "limit": replayed.evidence.limit}, abs=2e-3),
    )
    assert trip.detail.startswith(f"{replayed.evidence.criterion.name}: the change of the differential current was")
    assert f"settings {settings(goose={'latch': True}).digest}" in run(*IED, "events", cwd=tmp_path).stdout
    for connection in stalled:
        connection.close()


@pytest.mark.slow
def test_the_relay_trips_on_the_same_sample_with_the_station_dead_and_the_disk_full(start, tmp_path):
    need_root()
    (tmp_path / "ied-data").mkdir()
    small_disk = [tool("unshare"), "--mount", "sh", "-c", 'mount -t tmpfs -o size=6m disk ied-data && exec "$@"', "sh"]
    relay = start(*small_disk, *IED, "run", "--config", "ied", "--interface", "unix:bus", "--web", "off")
    relay.says("protecting")
    data = Path(f"/proc/{relay.process.pid}/root{tmp_path}/ied-data")

    def trip(times, upset=lambda: None):
        source = start(*PUBLISHER, "run", "two_turns", "--interface", "unix:bus")
        source.says("scenario two_turns")
        upset()
        source.says("trip by turn_fault")
        return re.search("change_pu .*", relay.says("TRIP", times))[0]

    undisturbed = trip(1)
    wait_for(lambda: list(data.glob("records/*trip.html")))
    assert trip(2, lambda: kill_station(relay)) == undisturbed
    relay.says("station_restarted")
    wait_for(lambda: len(list(data.glob("records/*trip.html"))) == 2)
    with pytest.raises(OSError, match="No space"), (data / "filler").open("wb", buffering=0) as filler:
        while filler.write(bytes(4096)):
            pass
    assert trip(3) == undisturbed
    relay.says("ALARM  event_log_failed"), relay.says("ALARM  recorder_failed")
    assert len(list(data.glob("records/*trip.cfg"))) == 2
    (data / "filler").unlink()
    relay.says("CLEARED  recorder_failed"), relay.says("CLEARED  event_log_failed")
    assert len(list(data.glob("records/*trip.cfg"))) == 3
    (tmp_path / "events.sqlite").write_bytes((data / "events.sqlite").read_bytes())
    assert sum(entry.category == "trip" for entry in eventlog.read(tmp_path)) == 3


def test_hostile_names_stay_text(start, page, tmp_path):
    streams = [stream.model_dump(exclude_none=True) for stream in Scenario().streams]
    streams[0]["sv_id"], streams[1]["sv_id"] = NASTY, "\x1b[2J<script>alert(2)</script>"
    (tmp_path / "nasty.toml").write_text(tomli_w.dumps({"streams": streams, "duration_s": 0.3}))
    (tmp_path / "bay.toml").write_text(
        (BUNDLED / "ied.toml").read_text().replace("T1_LV_MU01", "@" + NASTY).replace("T1_HV_MU01", NASTY)
    )
    lab = Lab(start, config="bay.toml", scenario="nasty.toml")
    page.goto(lab.url)
    # Once the scenario has ended, the alarm of the other stream names it too.
    page.locator("#alarms").get_by_text("<script>alert(2)</script>").first.wait_for()
    assert NASTY in page.locator("#streams").inner_text()
    assert page.locator("img").count() == 0
    assert f'sv_id="{NASTY}"' in get(lab.url + "metrics").text
    lab.relay.stop()
    assert "\x1b" not in lab.relay.output
    details = [
        row["detail"] for row in csv.DictReader(io.StringIO(run(*IED, "events", "--csv", "-", cwd=tmp_path).stdout))
    ]
    assert details and all(detail.startswith("'") for detail in details if NASTY in detail[:40])

    capture = tmp_path / f"{NASTY}.pcap"
    run(*PUBLISHER, "run", "nasty.toml", "--pcap", capture, cwd=tmp_path)
    assert "\x1b" not in run(*IED, "inspect", capture).stdout
    run(*IED, "replay", "--config", "bay.toml", capture, "--report", "report.html", cwd=tmp_path)
    page.goto((tmp_path / "report.html").as_uri())
    assert f"{NASTY}.pcap" in page.inner_text("body")
    assert page.locator("img, script").count() == 0


@pytest.mark.parametrize(
    ("name", "sentence"),
    [
        ("two_turns", r"Turn fault, phase A, tripped in 2[0-4] ms; the differential stayed below pickup"),
        ("internal_fault", r"Internal fault, phase A, tripped in 3 ms; differential, .* operated"),
        ("lv_bus_fault", r"Fault in distance zone 2, phases A, B and C, tripped in 60\d ms"),
        ("inrush", r"No trip: differential.* picked up, but the second harmonic \(inrush\)"),
        ("external_fault", r"No trip: .* but the external-fault detector"),
        ("tap_change", r"No trip: nothing picked up; the differential reached 0.0[12] pu"),
    ],
)
def test_the_report_opens_with_why(name, sentence):
    reporter = Reporter(settings())
    page = reporter.page(
        replay(
            settings(),
            scenario_frames(load_scenario(name)),
            watch=lambda run, samples: reporter.watch(run.rate, samples),
        )
    )
    assert re.search(f"<h1>{sentence}", page), re.search("<h1>.*", page)[0]
    assert not re.search(r'(src|href)="(http|//)', page)


def test_a_slow_trips_record_replays_alike_and_the_quota_holds(tmp_path):
    given, recorder, blocks = settings(), Recorder(4000), []
    scenario = load_scenario("high_resistance_fault").model_copy(update={"duration_s": 3})
    result = replay(given, scenario_frames(scenario), watch=lambda _, samples: blocks.append(samples))
    (disturbance,) = recorder.feed(join_samples(blocks))
    archive = Archive(tmp_path, 6_000_000)
    archive.folder.mkdir()
    (archive.folder / "mine.cfg").write_text("not the relay's")
    for second in range(4):
        archive.store(given, 4000, disturbance, result.events, datetime(2024, 1, 1, 0, 0, second, tzinfo=UTC))
    assert sum(path.stat().st_size for path in archive.folder.iterdir()) <= 6_000_000
    assert [record["name"][13:15] for record in archive.listing()] == ["03", "02"]
    assert (archive.folder / "mine.cfg").exists()
    again = replay(given, archive.folder / f"{archive.listing()[0]['name']}.cfg")
    first = int(disturbance.samples["index"][0])
    assert [(trip.name, trip.index + first) for trip in again.of("trip")] == [
        (trip.name, trip.index) for trip in result.of("trip")
    ]
