"""A running relay: reloads, setting groups, control, saved state and the watchdog."""

import hashlib
import json
import os
import signal
import socket
import time
import urllib.error
import urllib.request

import pytest

from ied.replay import replay
from ied.settings import load_settings
from ied.station import eventlog
from processbus import goose
from processbus.ethernet import Header, parse_mac
from processbus.links import open_link
from processbus.support.documents import BUNDLED
from tests.support import IED, ON_PATH, PEERS, PUBLISHER, ROOT, run, tool, wait_for

BUS = ["--interface", "unix:bus"]
COMPLETE = (BUNDLED / "complete.toml").read_text()


class Bay:
    def __init__(self, start, folder, text=COMPLETE, **environment):
        self.file, self.data, self._folder = folder / "bay.toml", folder / "ied-data", folder
        self.file.write_text(text)
        self.relay = start(
            *IED, "run", "--config", self.file, *BUS, "--web", 0, "--mms", 0, IED_TOKEN="t", **environment
        )
        self.relay.says("protecting")
        self.page = self.relay.says("live page").split()[-1].partition("#")[0]
        self.port = int(self.relay.says("MMS for").rpartition(":")[2])

    def web(self, route, method="GET"):
        request = urllib.request.Request(self.page + route, method=method, headers={"Authorization": "Bearer t"})
        try:
            return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).read().decode()
        except urllib.error.HTTPError as error:
            return error.code

    @property
    def state(self):
        return json.loads(self.web("api/state"))["bays"][0]

    def reload(self, text):
        self.file.with_suffix(".new").write_text(text)
        self.file.with_suffix(".new").replace(self.file)
        self.relay.process.send_signal(signal.SIGHUP)

    def mms(self, *orders):
        return json.loads(
            run(*PEERS, "mms_orders", self.port, *map(json.dumps, orders), env=os.environ | ON_PATH).stdout
        )

    def contacts(self, st_num, buchholz=False, winter=False):
        header, quality = Header(parse_mac("01:0C:CD:01:00:10"), 0x020000000010, 0x10), goose.Bits.quality()
        values = buchholz, quality, winter, quality
        message = goose.Goose(header, "T1IOCTRL/LLN0$GO$gcbContacts", "set", values, "", 60_000, st_num=st_num)
        with open_link(f"unix:{self._folder}/bus") as link:
            link.send(goose.encode(message))


@pytest.mark.slow
def test_a_hundred_changes_under_load_lose_nothing_and_a_fault_among_them_trips_as_it_would(start, tmp_path):
    bay = Bay(start, tmp_path)
    (tmp_path / "late.toml").write_text("duration_s = 14\nevents = [{kind = 'turn_fault', at_s = 12, percent = 1}]")
    source, count = start(*PUBLISHER, "run", "late.toml", *BUS, "--capture", "bus.pcap"), 0
    wait_for(lambda: bay.state["protecting"])
    while source.process.poll() is None:
        count += 1
        if count % 2:
            bay.reload(COMPLETE.replace("alarm_c = 120", f"alarm_c = {120 + count / 100}"))
        else:
            bay.web(f"api/group/T1/{1 + count // 2 % 2}", "POST")
        time.sleep(0.03)
    offline = replay(load_settings("complete"), tmp_path / "bus.pcap")
    wait_for(lambda: bay.state["streams"][0]["state"] == "missing")  # the page lags the bus
    (sv_id, *_), events = bay.state["streams"], eventlog.read(bay.data)
    bay.relay.stop()
    changes, (trip,) = ([event for event in events if event.category == kind] for kind in ("settings", "trip"))
    assert len([change for change in changes if change.sample < trip.sample]) >= 100
    assert any(abs(change.sample - trip.sample) < 800 for change in changes)
    assert (sv_id["received"], sv_id["late"], trip.name) == (offline.samples, 0, "turn_fault")
    assert {change.detail.split()[1] for change in changes} == {"SIGHUP:", "the"}
    assert any(change.detail.startswith("by SIGHUP: thermal.alarm_c 120.0 to 120.") for change in changes)
    (unchanged,) = offline.of("trip")
    assert json.loads(trip.measured)["value"] == unchanged.evidence.as_json()["value"]
    (record,) = bay.data.glob("records/*-trip.cfg")
    assert f"settings {trip.settings_hash} group" in record.read_text().splitlines()[0]
    assert load_settings(bay.data / "settings" / f"{trip.settings_hash}.toml").digest == trip.settings_hash


def test_a_bad_file_is_refused_and_goose_chooses_the_group_and_trips_with_no_streams(start, tmp_path):
    bay = Bay(start, tmp_path)
    before = bay.state["settings_hash"]
    for count, (old, new) in enumerate(
        [("trip_c = 140", "trip_c = 999"), ("rated_mva = 63", "rated_mva = 6"), ("[", "")]
    ):
        bay.reload(COMPLETE.replace(old, new))
        assert ("thermal.trip_c", "rated_mva cannot", "TOML")[count] in bay.relay.says("settings_refused", count + 1)
    assert bay.state["settings_hash"] == before
    bay.contacts(1, winter=True)
    assert "group 1 to 2; thermal.ambient_c 20.0 to 0.0" in bay.relay.says("by a GOOSE input")
    bay.contacts(2, buchholz=True, winter=True)
    assert "gas_trip: tripping hv, lv" in bay.relay.says("TRIP  logic")
    supervision = ["read", "LGOS1.St.stVal", "ST"], ["read", "LGOS2.LastStNum.stVal", "ST"]
    assert wait_for(lambda: bay.mms(*supervision)[0] == "true")  # the model lags the bus


@pytest.mark.slow
def test_libiec61850_does_each_operation_and_the_state_outlasts_a_restart(start, tmp_path):
    bay = Bay(start, tmp_path, COMPLETE + "latch = true\n")
    run(*PUBLISHER, "run", "external_fault", *BUS, cwd=tmp_path)
    source = start(*PUBLISHER, "run", "internal_fault", *BUS, "--duration", "inf")
    wait_for(lambda: list(bay.data.glob("records/*-trip.cfg")))
    status = [["read", f"{path}", "ST"] for path in ("PTRC1.Tr.general", "GAPC1.Ind2.stVal", "LSVS2.St.stVal")]
    assert bay.mms(*status, ["operate", "LLN0.LEDRs", True]) == ["true"] * 3 + [True]
    wait_for(lambda: bay.mms(*status) == ["false", "false", "true"])
    for order, path, fc, value in (
        (["operate", "LLN0.Mod", 3], "PDIF1.Beh.stVal", "ST", "3"),
        (["operate", "LPHD1.Sim", True], "LPHD1.Sim.stVal", "ST", "true"),
        (["operate", "LPHD1.Sim", False], "LPHD1.Sim.stVal", "ST", "false"),
        (["operate", "LLN0.Mod", 1], "LLN0.Mod.stVal", "ST", "1"),
        (["group", 2], "LLN0.SGCB.ActSG", "SP", "2"),
    ):
        assert bay.mms(order, ["read", path, fc]) == [True, value]
    assert bay.mms(["group", 3], ["operate", "LLN0.Mod", 5]) == [False, False]
    assert 'by MMS: mode "on" to "test"' in bay.relay.output
    assert bay.state["streams"][0]["jitter_s"] > 0 and "ied_stream_delay_seconds{" in bay.web("metrics")
    source.stop()
    wait_for(lambda: bay.mms(status[2]) == ["false"])

    name = next(name for name in bay.mms(["files", "/COMTRADE/"])[0] if name.endswith("trip.dat"))
    whole = hashlib.sha256((bay.data / "records" / name.split("/")[1]).read_bytes()).hexdigest()
    outside = ["fetch", "COMTRADE/../events.sqlite"]
    assert bay.mms(["fetch", name], outside, ["delete", name], ["fetch", name]) == [whole, None, False, whole]

    wear = bay.state["wear"]
    bay.relay.stop()
    again = Bay(start, tmp_path).state
    assert (again["group"], again["wear"]["through_faults"], again["wear"]["i2t_pu2s"]) == (2, 1, wear["i2t_pu2s"])


def test_control_is_refused_unless_the_settings_allow_it(start, tmp_path):
    bay = Bay(start, tmp_path, COMPLETE.replace("mms = [", "# ").replace("page = [", "# "))
    before = bay.state["settings_hash"]
    orders = [["operate", "LLN0.LEDRs", True], ["operate", "LLN0.Mod", 3], ["operate", "LPHD1.Sim", True], ["group", 2]]
    assert bay.mms(*orders) == [False] * 4 and bay.web("api/group/T1/2", "POST") == 403
    assert bay.state["settings_hash"] == before


def test_the_page_switches_the_group(start, tmp_path, page):
    bay = Bay(start, tmp_path)
    start(*PUBLISHER, "run", "load", *BUS, "--duration", "inf")
    page.goto(f"{bay.page}#token=t")
    page.get_by_role("button", name="Group 2").click()
    page.get_by_text("mode on · group 2").wait_for()
    page.get_by_text("Hot spot, top oil").wait_for()
    assert bay.state["group"] == 2


def test_systemd_hears_the_loop_and_nothing_once_it_hangs(start, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "notify"))
        manager.settimeout(30)
        bay = Bay(start, tmp_path, NOTIFY_SOCKET=str(tmp_path / "notify"), WATCHDOG_USEC="400000")
        assert [manager.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        bay.relay.process.send_signal(signal.SIGSTOP)
        manager.settimeout(1)
        with pytest.raises(TimeoutError):
            for _ in range(1000):
                manager.recv(99)
        bay.relay.process.send_signal(signal.SIGCONT)


def test_systemd_accepts_the_unit(tmp_path):
    unit = (ROOT / "deploy/transformer-ied.service").read_text().replace("/opt/transformer-ied/bin/ied", "/bin/true")
    (tmp_path / "transformer-ied.service").write_text(unit)
    assert not run(tool("systemd-analyze"), "verify", tmp_path / "transformer-ied.service").stderr
