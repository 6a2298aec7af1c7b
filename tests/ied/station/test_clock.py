"""The host's clock, and what time stamps say of it. Nothing here sets a clock."""

import math
import re
import sqlite3

import pytest

from ied.relay.relay import Relay
from ied.relay.subscribe.stream import Stream, watch_transit
from ied.settings import load_settings
from ied.settings.operation import Clock
from ied.station import clock, eventlog
from processbus.comtrade import Analog, RecordWriter
from sv_publisher.export import scenario_frames
from sv_publisher.scenario import Scenario
from tests.support import run, tool, wait_for


@pytest.fixture
def good_kernel(monkeypatch):
    monkeypatch.setattr(clock, "kernel_error_s", lambda: 0.003)


def test_the_kernels_state_is_what_adjtimex_prints():
    printed = run(tool("busybox"), "adjtimex").stdout
    unsynchronised = int(re.search(r"status: +(\d+)", printed)[1]) & 0x40
    error_s = math.inf if unsynchronised else int(re.search(r"maxerror: +(\d+)", printed)[1]) / 1e6
    assert clock.kernel_error_s() == pytest.approx(error_s, abs=0.05)


@pytest.mark.parametrize(("text", "quality"), [("2\n", 0x88), ("1\n", 0x20), ("0\n", 0x20), ("", 0x20), (None, 0x20)])
def test_seapaths_file(text, quality, tmp_path, good_kernel):
    if text is not None:
        (tmp_path / "state").write_text(text)
    state = clock.read_clock(Clock(ptp="seapath", status_file=str(tmp_path / "state")))
    assert (state.quality, state.ptp_failed) == (quality, quality == 0x20)


def test_ptp_alone_does_not_make_the_kernels_clock_right(tmp_path, monkeypatch):
    monkeypatch.setattr(clock, "kernel_error_s", lambda: math.inf)
    (tmp_path / "state").write_text("2")
    assert "run phc2sys" in clock.read_clock(Clock(ptp="auto", status_file=str(tmp_path / "state"))).words


def test_ptp4l_is_asked_and_only_a_traceable_grandmaster_counts(start, namespace, tmp_path, good_kernel):
    def ptp4l(interface, *options):
        powerless = [tool("setpriv"), "--bounding-set=-sys_time", "--inh-caps=-sys_time"]
        quick = ["--free_running=1", "--logAnnounceInterval=-2", "--logSyncInterval=-3", "--domainNumber=3"]
        return start(
            *namespace,
            *powerless,
            tool("ptp4l"),
            "-2Sqi",
            interface,
            f"--uds_address={tmp_path / interface}",
            *quick,
            *options,
        )

    given = Clock(ptp="linuxptp", socket=str(tmp_path / "a1"), domain=3)
    assert "does not answer" in clock.read_clock(given).words
    ptp4l("a1", "--slaveOnly=1")
    wait_for(lambda: "clockClass is 255" in clock.read_clock(given).words)
    ptp4l("a0", "--clockClass=6")
    wait_for(lambda: "clockClass" not in clock.read_clock(given).words)
    wait_for(lambda: clock.read_clock(given.model_copy(update={"socket": str(tmp_path / "a0")})).synchronised)


def test_goose_and_records_carry_the_quality(tmp_path):
    relay = Relay([load_settings("complete")], 1)
    relay.bays[0].publishers["time_quality"] = 0x8A
    relay.advance(next(scenario_frames(Scenario(duration_s=0.05))), 0)
    frames = [frame for _, frame in relay.take_goose()]
    assert len(frames) > 2 and {frame[frame.index(b"\x84\x08") + 9] for frame in frames} == {0x8A}
    for error_s, code in ((0.001, "7"), (0.003, "8"), (math.inf, "F")):  # IEEE C37.111-2013, tmq_code
        with RecordWriter(tmp_path / "r.cfg", "", 50, 4000, [Analog("i", "A")]) as writer:
            writer.clock_error_s = error_s
        assert (tmp_path / "r.cfg").read_text().split()[-1] == f"{code},0"


def test_a_released_log_opens_and_gets_the_column(tmp_path):
    with sqlite3.connect(tmp_path / "events.sqlite") as old:
        columns = "time, bay, category, name, phases, detail, measured, settings_hash, run, sample"
        old.executescript(f"CREATE TABLE events (id INTEGER PRIMARY KEY, {columns}); PRAGMA user_version = 1")
        old.execute("INSERT INTO events VALUES (1, '2025', 'T1', 'trip', 'model', 'A', '', '{}', 'ab', 1, 2)")
    (first,) = eventlog.read(tmp_path)
    second = eventlog.Entry("2026", "T1", "trip", "model", "B", "", "{}", "ab", 2, 2, "within 1 ms")
    eventlog.append(tmp_path, [second])
    assert eventlog.read(tmp_path) == [first, second] and first.clock == "not checked"


def test_delay_and_jitter_across_the_top_of_a_second():
    stream = Stream.new()
    stream.rate, stream.frame_samples = 4000, 1
    for count in range(3000, 9000):
        watch_transit(stream, count % 4000, count * 250_000 + 1_500_000 + (-1) ** count * 40_000)
        stream.received += 1
    assert (stream.transit_ns % 1e9, stream.jitter_ns) == pytest.approx((1_500_000, 40_000), rel=0.01)
