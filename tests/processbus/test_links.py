"""One contract for every link. The raw and Scapy links run it inside a network namespace."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest

from processbus.errors import LinkError
from processbus.ethernet import SV, Batch, Header
from processbus.links import open_link, syscalls
from processbus.links.capture import CaptureLink, RecordingLink, read_capture
from tests.support import ROOT, run

FRAMES = [
    Header(0x010CCD040001, 0x020000000002, n, vlan_id).wrap(SV, bytes([n]) * 60)
    for n in range(50)
    for vlan_id in (None, 7)
]


def drain(link, count):
    batch, heard, ends = Batch(), [], time.monotonic() + 20
    while len(heard) < count and time.monotonic() < ends:
        link.receive(batch, 0.05)
        heard += [frame for _, frame in batch if frame[6:12] == FRAMES[0][6:12]]
    return heard


def check_contract(sender, open_receiver):
    sender.receive(Batch(), 0.05)
    for frame in FRAMES[:10]:
        sender.send(frame)
    sender.send_paced(
        Batch.of((n * 100_000, frame) for n, frame in enumerate(FRAMES)), 10, len(FRAMES), time.monotonic_ns()
    )
    with sender, open_receiver() as receiver:
        assert drain(receiver, len(FRAMES)) == FRAMES
        assert not sender.receive(Batch(), 0.05)
        assert (sender.send_errors, receiver.drops()) == (0, 0)


def check_pair(one, other):
    sender, receiver = open_link(one), open_link(other)
    check_contract(sender, lambda: receiver)


def test_unix_link(tmp_path):
    check_pair(*[f"unix:{tmp_path}/bus"] * 2)


def test_capture_link(tmp_path):
    check_contract(CaptureLink(sink=tmp_path / "bus.pcap"), lambda: CaptureLink(tmp_path / "bus.pcap"))


@pytest.mark.parametrize("prefix", ["", "scapy:"])
def test_links_on_a_veth_pair(namespace, prefix):
    run(
        *namespace,
        sys.executable,
        "-c",
        f"from tests.processbus.test_links import *; check_pair('{prefix}a0', '{prefix}a1')",
        cwd=ROOT,
    )


def frames_offered(interface):
    """By the kernel's own count: those sent, and those that it or the driver dropped."""
    counts = next(line for line in Path("/proc/net/dev").read_text().splitlines() if f" {interface}:" in line).split()
    return int(counts[10]) + int(counts[12])


def check_sending_nothing():
    with open_link("a0") as link:
        before, buffer = frames_offered("a0"), Batch().buffer
        for _ in range(1000):
            syscalls.send_nothing(link.sockets, buffer)
        for frame in FRAMES:
            link.send(frame)
        assert 0 <= frames_offered("a0") - before - len(FRAMES) < 20  # a new interface announces itself
        assert not link.sockets.send_errors.any()


def test_warming_the_send_path_puts_nothing_on_the_wire(namespace):
    run(
        *namespace, sys.executable, "-c", "from tests.processbus.test_links import *; check_sending_nothing()", cwd=ROOT
    )


def test_a_unix_link_never_replaces_a_file(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(LinkError, match="not a socket"):
        open_link(f"unix:{tmp_path}/notes")
    assert (tmp_path / "notes").read_text() == "mine"


def test_a_recording_counts_its_time_from_the_first_frame(tmp_path):
    with (tmp_path / "out.pcap").open("wb") as file, RecordingLink(CaptureLink(), file, 5) as link:
        link.send_paced(Batch(), 0, 0, 0)
        with mock.patch("time.monotonic_ns", return_value=time.monotonic_ns() + 120 * 10**9):  # the relay compiles
            link.send_paced(Batch.of([(0, bytes(60))]), 0, 1, 0)
    assert [batch.count for batch in read_capture(tmp_path / "out.pcap")] == [1]


def test_a_member_that_leaves_first_hands_over_what_a_slow_one_has_not_read(tmp_path):
    sender, receiver = (open_link(f"unix:{tmp_path}/bus") for _ in range(2))
    frames = FRAMES * 100  # several times what the kernel holds
    for frame in frames:
        sender.send(frame)
    with receiver, ThreadPoolExecutor(1) as pool:
        pool.submit(sender.close)
        assert drain(receiver, len(frames)) == frames


def test_what_a_stopped_member_never_reads_is_counted(tmp_path):
    sender, stopped = (open_link(f"unix:{tmp_path}/bus") for _ in range(2))
    with stopped, sender:
        for frame in FRAMES * 100:
            sender.send(frame)
        assert sender.send_errors == 0
    assert sender.send_errors == 1
