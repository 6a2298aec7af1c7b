"""A private network with two veth pairs, and the means to drive and time processes on it."""

import contextlib
import ctypes
import os
import socket
import struct
import subprocess
import sys
import threading
import urllib.request
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from processbus import sv
from processbus.ethernet import NS, Batch, Header, parse_mac
from processbus.links import open_link
from processbus.support.documents import BUNDLED
from processbus.support.kernel import Array
from processbus.support.realtime import prepare_thread
from sv_publisher.merging_unit.sampling import channel_matrix
from sv_publisher.scenario import Scenario

IED, PUBLISHER = [sys.executable, "-m", "ied.cli"], [sys.executable, "-m", "sv_publisher.cli"]
Rows = Iterator[tuple[str, str, str, str]]  # figure, ours, peer, ratio
FAULT_STARTS = range(100, 4000, 500)
REJECT = [(0x06, 0, 0, 0)]
_CLONE_NEWNET, _SO_TIMESTAMPNS, _SO_ATTACH_FILTER, _SO_RCVBUFFORCE = 0x40000000, 35, 26, 33


def enter_private_network() -> bool:
    """Frames sent on a0 or b0 arrive on a1 or b1. False without root."""
    if sys.platform != "linux" or ctypes.CDLL(None).unshare(_CLONE_NEWNET):
        return False
    for pair in "ab":
        subprocess.run(["ip", "link", "add", f"{pair}0", "type", "veth", "peer", "name", f"{pair}1"], check=True)
    for interface in ("lo", "a0", "a1", "b0", "b1"):
        subprocess.run(["ip", "link", "set", interface, "up"], check=True)
    return True


def build_peer(folder: Path) -> None:
    subprocess.run(["gcc", "-O2", "-rdynamic", "-o", folder / "peer", Path(__file__).with_name("peer.c")], check=True)


def relay(folder: Path, bays: int = 1) -> list[object]:
    """The reference bay, with a trip pulse short enough for eight trips a second."""
    text = (
        (BUNDLED / "ied.toml")
        .read_text()
        .replace("[breaker_failure]\ndelay_s = 0.4", "[breaker_failure]\ndelay_s = 0.4\ncurrent_pu = 2")
    )
    arguments: list[object] = [
        *IED,
        "run",
        "--interface",
        "a1",
        "--data",
        folder,
        "--quota-mb",
        0,
        "--priority",
        50,
        "--cpu",
        1,
    ]
    for number in range(1, bays + 1):
        (folder / f"T{number}.toml").write_text(text.replace("T1", f"T{number}") + "trip_pulse_s = 0.02\n")
        arguments += ["--config", folder / f"T{number}.toml"]
    return arguments


def responder(folder: Path) -> list[object]:
    return ["chrt", "--fifo", 50, "taskset", "--cpu-list", 1, folder / "peer", "respond", "b1"]


@contextlib.contextmanager
def running(arguments: Sequence[object], ready: str) -> Iterator[subprocess.Popen[str]]:
    """From the line that holds `ready` on."""
    with subprocess.Popen(list(map(str, arguments)), stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        reader = threading.Thread(target=process.stdout.read, daemon=True)
        try:
            if not any(ready in line for line in process.stdout):
                raise RuntimeError(f"{arguments} ended before it was ready")
            reader.start()
            yield process
        finally:
            process.terminate()
            process.wait()


def fetch(port: int, route: str, body: bytes | None = None) -> str:
    headers = {"Authorization": f"Bearer {os.environ.get('IED_TOKEN')}"}
    request = urllib.request.Request(f"http://127.0.0.1:{port}/{route}", body, headers)
    return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).read().decode()


def cpu_s(pid: int) -> float:
    return sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) / NS


def resident_mb(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def with_faults(signals: Array, count: int = len(FAULT_STARTS)) -> Array:
    """Each is half a cycle of heavy current in one HV phase."""
    signals = signals.copy()
    for start in FAULT_STARTS[:count]:
        signals[start : start + 40, 0] += 40_000 * np.sin(np.pi * np.arange(40) / 40)
    return signals


def one_second(signals: Array, bays: int = 1, first_bays: Array | None = None) -> list[tuple[int, bytes]]:
    """The reference streams, for bays T1, T2 and so on."""
    frames = []
    for bay in range(bays):
        for stream in Scenario().streams:
            header = Header(parse_mac(stream.destination), 0x020000000002, stream.app_id)
            own = signals if bay or first_bays is None else first_bays
            counts = own @ channel_matrix(stream.channels) * ([1000] * 4 + [100] * 4)
            rows = sv.Encoder(header, stream.sv_id.replace("T1", f"T{bay + 1}")).encode(np.arange(4000), counts)
            frames += [(count * 250_000, row.tobytes()) for count, row in enumerate(rows)]
    return sorted(frames, key=lambda frame: frame[0])


def play(interface: str, second: Batch, origin_ns: int, seconds: int) -> threading.Thread:
    """Send one second of frames again and again, in real time, from CPU 0."""

    def send() -> None:
        with open_link(interface, [], [0xFFFF]) as link:
            prepare_thread(60, 0)
            for count in range(seconds):
                link.send_paced(second, 0, second.count, origin_ns + count * NS)

    thread = threading.Thread(target=send)
    thread.start()
    return thread


class Tap:
    """Kernel time stamps of frames in both directions, kept by the kernel until they are asked for."""

    def __init__(self, interface: str, program: Sequence[tuple[int, int, int, int]]) -> None:
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
        code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
        self._socket.setsockopt(
            socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(program), ctypes.addressof(code))
        )
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 29)
        self._socket.bind((interface, 3))

    def frames(self) -> Iterator[tuple[int, bytes]]:
        with self._socket, contextlib.suppress(BlockingIOError):
            while True:
                frame, control, _, _ = self._socket.recvmsg(2048, 64)
                seconds, nanoseconds = struct.unpack("qq", control[0][2])
                yield seconds * NS + nanoseconds, frame


def accepting(offset: int, value: int) -> list[tuple[int, int, int, int]]:
    """Classic BPF: pass a frame with this 16-bit value here, else go on to what follows."""
    return [(0x28, 0, 0, offset), (0x15, 0, 1, value), (0x06, 0, 0, 0xFFFF)]


def lateness_us(tap: Tap) -> Array:
    """Of each 4000-a-second frame, against the instant in the wall clock's second that its smpCnt names."""
    pairs = [
        (time_ns % NS, int.from_bytes(frame[frame.index(b"\x82\x02", 26) + 2 :][:2])) for time_ns, frame in tap.frames()
    ]
    arrivals_ns, counts = np.array(pairs).T
    return ((arrivals_ns - counts * 250_000 + NS // 2) % NS - NS // 2) / 1000
