"""What libiec61850's client gets over MMS, and what the ICD promises."""

import json
import os
import threading
import time
from importlib import metadata

import pytest
from lxml import etree

from ied.replay import replay
from ied.station import eventlog, memory
from ied.station.archive import Archive
from ied.station.icd import icd
from ied.station.mms import Mms
from ied.station.signals import KEPT, Change, Changes
from ied.station.watcher import Watcher
from sv_publisher.export import scenario_frames
from sv_publisher.scenario import Scenario
from tests.support import IED, ON_PATH, PEERS, PUBLISHER, one_error, run, settings, tshark, wait_for

BUS = ["--interface", "unix:bus"]
BACKUP_ALONE = """
duration_s = 1.3
impairments = [{kind = "outage", stream = "T1_LV_MU01"}]
events = [{kind = "fault", at_s = 0.5, place = "hv_terminal", phases = "AG"}]
"""


def serving(start):
    relay = start(*IED, "run", "--config", "ied", *BUS, "--web", "off", "--mms", 0)
    relay.says("protecting")
    return relay, int(relay.says("MMS for").rpartition(":")[2])


def visit(port, entry_id="", *readings):
    return json.loads(run(*PEERS, "mms_visit", port, entry_id, *readings, env=os.environ | ON_PATH).stdout)


def trips(seen):
    """Of each report of the general trip: its id, time and value, once however often its quality changed."""
    shown = [report for report in seen["reports"] if report[2]]
    return [
        now
        for last, now in zip([[0, 0, ""], *shown], shown, strict=False)
        if "{true" in now[2] and "{true" not in last[2]
    ]


@pytest.mark.slow
def test_buffered_reports_lose_no_trip_even_across_a_restart(start, tmp_path):
    def fire(count):
        run(*PUBLISHER, "run", "turn_fault", *BUS, cwd=tmp_path)
        relay.says("TRIP  turn_fault", count)
        time.sleep(0.5)

    relay, port = serving(start)
    fire(1)
    before_any_client = visit(port)
    (first,) = trips(before_any_client)
    fire(2)
    while_away = visit(port, before_any_client["reports"][-1][0])
    (second,) = trips(while_away)
    assert not while_away["refused"] and second[1] > first[1]
    assert trips(visit(port)) == [first, second]
    assert visit(port, f"{int(first[0], 16) + 1:016x}")["refused"] and visit(port, "0000000000000007")["refused"]

    relay.process.kill()
    relay, port = serving(start)
    resumed = visit(port, before_any_client["reports"][-1][0])
    assert (resumed["refused"], trips(resumed)) == (False, [second])
    assert trips(visit(port, "00" * 8)) == [first, second]


def test_a_backups_trip_is_valid_and_the_model_tells_the_truth(start, tmp_path):
    (tmp_path / "backup.toml").write_text(BACKUP_ALONE)
    (_, port), today = serving(start), time.gmtime()
    run(*PUBLISHER, "run", "backup.toml", *BUS, cwd=tmp_path)
    readings = ["LLN0.gcbTrip.DstAddress[GO]", "LLN0.NamPlt.swRev[DC]", "LLN0.Mod.t[ST]", "PDIF6.Op.t[ST]"]
    (trip,) = wait_for(lambda: trips(visit(port)), 10)
    assert trip[2].startswith("{true,true,false,false,0000000000000,")
    seen = visit(port, "", *readings)
    assert [seen[key] for key in ("GoEna", "MinTime", "MaxTime")] == [True, 2, 1000]
    assert [seen[key] for key in readings[:2]] == ["{010ccd010001,0,0,1}", metadata.version("transformer-ied")]
    for stamp, quality in (seen[key] for key in readings[2:]):
        assert int(stamp[:4]) >= today.tm_year - 1 and quality & 0x20


def test_new_settings_are_shown_without_locking_out_a_client_that_writes_a_report_block(tmp_path, monkeypatch):
    """Such a client holds the reports' lock and then asks for the model's. The other order would hang both."""
    monkeypatch.setattr(Mms, "_run", lambda _: None)
    with memory.create(memory.Options([settings()], [], tmp_path, 0, None, None, "", [])) as file:
        watcher = Watcher(memory.Memory(file.fileno()), 0)
    mms = Mms(watcher.settings, watcher, Changes([]), Archive(tmp_path, 0))
    model, watcher.settings = mms._model, settings(mode="test")
    showing = threading.Thread(target=mms._show_settings, daemon=True)
    with mms._reports._lock:
        showing.start()
        wait_for(lambda: is_free_and_shows_test_mode(model), 20)
    showing.join()
    mms._reports.stop()


def is_free_and_shows_test_mode(model):
    if not model.lock.acquire(timeout=0.1):
        return False
    try:
        return model.get("T1PROT/LLN0.Mod.stVal[ST]").value == 3
    finally:
        model.lock.release()


def test_the_log_keeps_the_newest_changes_and_their_ids_rise_though_the_clock_falls(tmp_path):
    changes = Changes([])
    added = [changes.add(Change("T1", 1, n, (5000 - n) * 10**9, n % 2, 0, False)) for n in range(KEPT + 5)]
    eventlog.append(tmp_path, [], added)
    logged = eventlog.read_changes(tmp_path, "T1")
    assert logged == added[5:] == sorted(logged, key=lambda change: change.entry_id)
    assert Changes(logged).add(Change("T1", 1, 7, 0, 1, 0, False)) is None
    assert eventlog.read_changes(tmp_path, "T2") == eventlog.read_changes(tmp_path / "absent", "T1") == []


@pytest.mark.parametrize("given", [{}, {"vlan_id": 0}, {"vlan_id": 10, "vlan_priority": 6}])
def test_the_icd_promises_the_tag_that_is_sent(given, tmp_path):
    bay = settings(goose=given)
    replay(bay, scenario_frames(Scenario(duration_s=0.05)), goose=tmp_path / "out.pcap")
    promised = {one.get("type"): one.text for one in etree.fromstring(icd(bay).encode()).iterfind(".//{*}P")}
    vlan_id = str(int(promised["VLAN-ID"], 16)) if "VLAN-ID" in promised else ""
    assert tshark(tmp_path / "out.pcap", "vlan.id", "vlan.priority")[0] == [vlan_id, promised.get("VLAN-PRIORITY", "")]


def test_the_icd_has_an_address_and_report_settings():
    text = run(*IED, "export-icd", "--config", "ied", "--ip", "192.0.2.10/25", "--port", 10102).stdout
    for part in ('"IP">192.0.2.10<', '"IP-SUBNET">255.255.255.128<', '"MMS-Port">10102<', "<ReportSettings"):
        assert part in text
    assert "192.0.2.10/24" in one_error(run(*IED, "export-icd", "--config", "ied", "--ip", "relay", status=2))
