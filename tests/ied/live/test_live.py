"""Both programs as processes, across veth pairs in a network namespace. Outcomes are judged; delays never are."""

import json
import re
import signal
import sys
import time

import pytest
import tomli_w

from ied.station import eventlog
from processbus.support.documents import BUNDLED
from sv_publisher.scenario import Scenario
from tests.support import (
    IED,
    ON_PATH,
    PEERS,
    PUBLISHER,
    assert_tshark_is_content,
    json_lines,
    one_error,
    run,
    tool,
    tshark,
    wait_for,
)

FETCH = """
import http.client, sys
connection = http.client.HTTPConnection("127.0.0.1", 8061)
connection.request("GET", sys.argv[1])
print(connection.getresponse().read().decode())
"""
FLOOD = """
import os, socket, time
link = socket.socket(socket.AF_PACKET, socket.SOCK_RAW); link.bind(("a0", 0))
frames = [bytes.fromhex("010ccd040001 020000000077" + kind) + os.urandom(120) for kind in ("88ba", "88b8", "0800") * 99]
ends = time.monotonic() + 1.5
while time.monotonic() < ends:
    for frame in frames: link.send(frame)
"""


def relay_on(start, namespace, *more, config="ied"):
    relay = start(*namespace, *IED, "run", "--config", config, "--interface", "a1", *more)
    relay.says("protecting")
    return relay


def bays(namespace):
    return json.loads(run(*namespace, sys.executable, "-c", FETCH, "/api/state").stdout)["bays"]


def test_fault_goose_and_breaker_across_a_veth_pair(start, namespace, tmp_path):
    capture = start(*namespace, *IED, "capture", "bus.pcap", "--interface", "a0")
    peer = start(*namespace, *PEERS, "listen", "a0", **ON_PATH)
    relay = relay_on(start, namespace, "--priority", 10, "--cpu", 0, "--lock-memory")
    capture.says("capturing"), peer.says("listening")
    output = run(*namespace, *PUBLISHER, "run", "internal_fault", "--interface", "a0").stdout
    assert re.search(r"fault: .*GOOSE trip: trip, trip_a.*breakers open.*trip by differential", output, re.S)
    heard = json.loads(peer.says("trip ").removeprefix("trip "))
    assert (heard["gocb_ref"], sorted(heard["streams"])) == ("T1PROT/LLN0$GO$gcbTrip", ["T1_HV_MU01", "T1_LV_MU01"])
    assert (relay.stop(), capture.stop()) == (0, 0)

    assert_tshark_is_content(tmp_path / "bus.pcap")
    rows = tshark(tmp_path / "bus.pcap", "frame.time_epoch", "sv.smpCnt", "sv.meas_value", where="sv.appid == 0x4000")
    assert [int(row[1]) for row in rows] == list(range(len(rows)))
    assert float(rows[0][0]) % 1 < 0.3  # smpCnt 0 is on the second
    assert abs(int(rows[-1][2].split(",")[0])) < 3000 < 10_000_000 < max(abs(int(row[2].split(",")[0])) for row in rows)


def test_an_outside_merging_unit_is_found_drafted_and_subscribed(start, namespace, tmp_path):
    start(*namespace, *PEERS, "publish", "a0", **ON_PATH).says("publishing")
    ((stream,),) = [
        found["streams"]
        for found in json_lines(run(*namespace, *IED, "inspect", "--interface", "a1", "--seconds", 3, "--json"))
    ]
    assert [stream[key] for key in ("sv_id", "sample_rate", "asdus_per_frame", "channels")] == ["PEER", 4800, 2, 9]
    assert stream["rms"][0] == pytest.approx(300, rel=0.01)
    assert (stream["angles_deg"][0] - stream["angles_deg"][1]) % 360 == pytest.approx(120, abs=0.5)
    run(*namespace, *IED, "init", "--interface", "a1", "--mva", 20, "--kv", 110, "-o", tmp_path / "bay.toml")
    relay_on(start, namespace, config="bay.toml").says("TRIP  overcurrent  ABC")  # 300 A is 2.9 pu


def test_a_missing_capability_gets_one_line(namespace):
    without = [*namespace, tool("setpriv"), "--bounding-set=-net_raw"]
    assert "CAP_NET_RAW" in one_error(run(*without, *IED, "run", "--config", "ied", "--interface", "a1", status=2))


def test_what_is_not_granted_is_a_warning(start, namespace):
    limited = [
        *namespace,
        tool("setpriv"),
        "--bounding-set=-sys_nice,-ipc_lock",
        tool("prlimit"),
        "--memlock=0",
        "--rtprio=0",
    ]
    output = relay_on(start, limited, "--priority", 10, "--cpu", 999, "--lock-memory").output
    assert output.count("was not granted") == 3


@pytest.mark.slow
def test_upsets_cause_no_trip_and_protection_returns_unaided(start, namespace, tmp_path):
    other = (BUNDLED / "ied.toml").read_text().replace('"T1"', '"T2"').replace("T1_LV_MU01", "T2_LV_MU01")
    (tmp_path / "starved.toml").write_text(other)
    relay = relay_on(start, namespace, "--config", "starved.toml")

    def simulator():
        return start(*namespace, *PUBLISHER, "run", "load", "--interface", "a0", "--duration", "inf")

    def recovers():
        time.sleep(0.3)
        wait_for(lambda: [bay["protecting"] for bay in bays(namespace)] == [True, False])

    source = simulator()
    relay.says("stream_lost  T2_LV_MU01"), relay.says("live page")
    recovers()
    for process in (relay.process, source.process):
        process.send_signal(signal.SIGSTOP)
        time.sleep(0.5)
        process.send_signal(signal.SIGCONT)
        recovers()
    for state in ("down", "up"):
        run(*namespace, "ip", "link", "set", "a1", state)
        time.sleep(0.4)
    recovers()
    run(*namespace, sys.executable, "-c", FLOOD)
    recovers()
    assert source.stop() == 0
    source = simulator()
    recovers()
    source.stop()
    assert "TRIP" not in relay.output
    assert "trip by turn_fault" in run(*namespace, *PUBLISHER, "run", "two_turns", "--interface", "a0").stdout
    relay.stop()
    assert {entry.bay for entry in eventlog.read(tmp_path / "ied-data") if entry.category == "trip"} == {"T1"}


STEPPING_CLOCK = """
#define _GNU_SOURCE
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>
static long step(void) {
    struct timespec now;
    syscall(SYS_clock_gettime, CLOCK_MONOTONIC, &now);
    return (long[]){0, 3600, 1, -3600, -1}[now.tv_sec % 5];
}
int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = syscall(SYS_clock_gettime, clock, time);
    time->tv_sec += clock == CLOCK_REALTIME ? step() : 0;
    return result;
}
int recvmmsg(int socket, struct mmsghdr *messages, unsigned count, int flags, struct timespec *timeout) {
    int received = syscall(SYS_recvmmsg, socket, messages, count, flags, timeout);
    for (int n = 0; n < received; n++)
        for (struct cmsghdr *c = CMSG_FIRSTHDR(&messages[n].msg_hdr); c; c = CMSG_NXTHDR(&messages[n].msg_hdr, c))
            if (c->cmsg_type == SO_TIMESTAMPNS) ((struct timespec *)CMSG_DATA(c))->tv_sec += step();
    return received;
}
"""


def test_steps_of_the_wall_clock_change_nothing(start, namespace, tmp_path):
    """The host's clock is not ours to set, so the relay alone sees one that jumps every second."""
    (tmp_path / "clock.c").write_text(STEPPING_CLOCK)
    run(tool("gcc"), "-shared", "-fPIC", "-o", "clock.so", "clock.c", cwd=tmp_path)
    relay = start(
        *namespace, *IED, "run", "--config", "ied", "--interface", "a1", LD_PRELOAD=str(tmp_path / "clock.so")
    )
    relay.says("protecting")
    scenario = {"duration_s": 2.8, "events": [{"kind": "turn_fault", "at_s": 2.5, "turns": 2}]}
    (tmp_path / "late.toml").write_text(tomli_w.dumps(scenario))
    output = run(*namespace, *PUBLISHER, "run", tmp_path / "late.toml", "--interface", "a0").stdout
    assert float(re.search(r"([\d.]+) s  GOOSE trip: trip, trip_b, turn_fault", output)[1]) > 2.5


@pytest.mark.slow
def test_prp_on_two_interfaces_survives_the_loss_of_one(start, namespace, tmp_path):
    streams = [
        stream.model_dump(exclude_none=True) | {"redundancy": "prp", "vlan_id": 5} for stream in Scenario().streams
    ]
    scenario = {
        "duration_s": 3.5,
        "streams": streams,
        "events": [{"kind": "load", "at_s": 0.3, "load_pu": 0.7}, {"kind": "turn_fault", "at_s": 3.2, "turns": 2}],
    }
    (tmp_path / "prp.toml").write_text(tomli_w.dumps(scenario))
    relay = relay_on(start, namespace, "--interface", "b1")
    source = start(
        *namespace, *PUBLISHER, "run", "prp.toml", "--interface", "b0", "--interface", "a0", "--capture", "b.pcap"
    )
    source.says("load: ")
    run(*namespace, "ip", "link", "set", "a1", "down")
    source.says("trip by turn_fault")
    assert "a1" in relay.says("redundancy_lost")
    assert source.process.wait(60) == 0
    assert_tshark_is_content(tmp_path / "b.pcap")


@pytest.mark.parametrize("prefix", ["", "scapy:"])
@pytest.mark.slow
def test_goose_has_a_prp_trailer_on_each_lan(start, namespace, tmp_path, prefix):
    lans = ["--interface", f"{prefix}a1", "--interface", f"{prefix}b1"]
    start(*namespace, *IED, "run", "--config", "ied", *lans, "--web", "off").says("protecting")
    for lan, name in ((0xA, "a0"), (0xB, "b0")):
        run(*namespace, *IED, "capture", tmp_path / "lan.pcap", "--interface", name, "--seconds", 2.5)
        fields = ["--enable-protocol", "prp", "-Y", "goose", "-T", "fields", "-e", "prp.trailer.prp_lan"]
        assert set(run(tool("tshark"), "-r", tmp_path / "lan.pcap", *fields).stdout.split()) == {str(lan)}


def test_goose_inputs_reach_the_live_relay(start, namespace, tmp_path):
    """A second relay's trip blocks the first."""
    block = '\n[[inputs]]\nkind = "block"\ngocb_ref = "L1PROT/LLN0$GO$gcbTrip"\ndestination = "01:0C:CD:01:00:01"\n'
    (tmp_path / "blocked.toml").write_text((BUNDLED / "ied.toml").read_text() + block)
    relay = relay_on(start, namespace, config="blocked.toml")
    start(*namespace, *IED, "run", "--config", "line", "--interface", "a0", "--web", "off", "--data", "other").says(
        "protecting"
    )
    run(
        *namespace,
        *PUBLISHER,
        "run",
        "line_fault",
        "--interface",
        "a0",
        "--wait-for-relay",
        "--gocb-ref",
        "L1PROT/LLN0$GO$gcbTrip",
    )
    relay.says("external_block")


@pytest.mark.parametrize("name", ["a1", "scapy:a1", "subnet:198.18.7.0/24"])
@pytest.mark.slow
def test_an_interface_that_is_deleted_and_made_again_is_taken_up(start, namespace, name):
    address = [*namespace, "ip", "address", "add", "198.18.7.1/24", "dev", "a1"]
    run(*address)
    relay = start(*namespace, *IED, "run", "--config", "ied", "--interface", name)
    relay.says("protecting"), relay.says("live page")
    source = start(*namespace, *PUBLISHER, "run", "load", "--interface", "a0", "--duration", "inf")
    wait_for(lambda: bays(namespace)[0]["protecting"])
    run(*namespace, "ip", "link", "delete", "a0")
    assert name in relay.says("ALARM  interface_lost")
    relay.says("T1_HV_MU01: no samples, since the relay's own interface")
    run(*namespace, "ip", "link", "add", "a0", "type", "veth", "peer", "name", "a1")
    for interface in ("a0", "a1"):
        run(*namespace, "ip", "link", "set", interface, "up")
    run(*address)
    relay.says("CLEARED  interface_lost")
    wait_for(lambda: bays(namespace)[0]["protecting"])
    source.stop()
    assert "trip by turn_fault" in run(*namespace, *PUBLISHER, "run", "two_turns", "--interface", "a0").stdout


def test_a_publisher_that_is_paused_and_catches_up_still_trips_the_relay(start, namespace, tmp_path):
    events = [{"kind": "load", "at_s": 1.1, "load_pu": 0.7}, {"kind": "turn_fault", "at_s": 4.0, "turns": 2}]
    (tmp_path / "late.toml").write_text(tomli_w.dumps({"duration_s": 5, "events": events}))
    relay = relay_on(start, namespace)
    source = start(*namespace, *PUBLISHER, "run", "late.toml", "--interface", "a0")
    source.says("load: ")
    for paused_s in (0.5, *[0.02] * 25):  # then starved, so that it catches up at all sorts of speeds
        source.process.send_signal(signal.SIGSTOP)
        time.sleep(paused_s)
        source.process.send_signal(signal.SIGCONT)
        time.sleep(0.004)
    relay.says("TRIP  turn_fault")
    assert "wrong_sample_rate" not in relay.output
