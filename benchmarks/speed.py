"""Speed, as ratios to peers measured in the same run: python -m benchmarks.speed [PART...]"""

import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import open61850.sv

from benchmarks import rig
from benchmarks.latency import latency
from benchmarks.release import first_demo, replay_times_s
from benchmarks.rig import PUBLISHER, Rows, Tap, accepting, one_second, running
from ied.replay import replay
from ied.settings import load_settings
from processbus import sv
from processbus.ethernet import NS, Batch
from processbus.links.capture import read_capture
from processbus.support.kernel import Array, kernel
from sv_publisher.export import scenario_frames, write_capture
from sv_publisher.merging_unit.sampling import simulate
from sv_publisher.scenario import Scenario
from tests.peers import libiec61850_path


def _timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _open61850_decode_us(frames: list[bytes]) -> float:
    def decode() -> None:
        for frame in frames:
            open61850.sv.decode_int32_samples(open61850.sv.decode_sv_frame(frame)[1].asdus[0].sample)

    return _timed(decode) / len(frames) * 1e6


def replay_speed(folder: Path) -> Rows:
    settings, path = load_settings("ied"), folder / "minute.pcap"
    fault = {"kind": "fault", "at_s": 30, "place": "lv_bus", "phases": "ABC", "cleared_after_s": 0.1}
    write_capture(
        path, scenario_frames(Scenario.model_validate({"duration_s": 60, "frequency_hz": 49.9, "events": [fault]}))
    )
    frames = [frame for _, frame in next(read_capture(path))]
    runs = [(_timed(lambda: replay(settings, path)), _open61850_decode_us(frames) * 0.48) for _ in range(8)]
    ours, theirs = 60 / np.median(runs[1:], axis=0)
    yield (
        "Replay of a pcap, with the reference settings",
        f"{ours:.0f} × real time",
        f"open61850's decoding alone: {theirs:.0f} ×",
        f"{ours / theirs:.0f} × as fast",
    )
    ours, theirs = (60 / seconds for seconds in replay_times_s(folder, path))
    yield "The same", f"{ours:.0f} × real time", f"the release: {theirs:.0f} ×", f"{ours / theirs:.2f} × as fast"


@kernel
def _decode_all(buffer: Array, frames: Array, message: sv.Message, rounds: int) -> int:
    total = 0
    for _ in range(rounds):
        for frame in frames:
            for asdu in message.asdus[: sv.decode(buffer, frame.start, frame.end, message)]:
                for channel in range(asdu.channels):
                    value, quality = sv.read_channel(buffer, asdu, channel)
                    total += value + quality + asdu.smp_cnt
    return total


def decode(folder: Path) -> Rows:
    frames = one_second(simulate(Scenario()))[:200:2]
    batch, message, runs = Batch.of(frames), sv.Message.new(), []
    for _ in range(8):
        ours = _timed(lambda: _decode_all(batch.buffer, batch.frames, message, 10_000)) * 1000
        in_c = float(subprocess.check_output([folder / "peer", "decode", libiec61850_path()], input=frames[0][1]))
        runs.append((ours, in_c, _open61850_decode_us([frame for _, frame in frames] * 50) * 1000))
    ours, *peers = np.median(runs[1:], axis=0)
    for name, theirs in zip(("libiec61850", "open61850"), peers, strict=True):
        yield (
            "Decoding one SV frame and its 8 channels",
            f"{ours:.0f} ns",
            f"{name}: {theirs:.0f} ns",
            f"{theirs / ours:.1f} × as fast",
        )


def capacity(folder: Path) -> Rows:
    signals = simulate(Scenario())
    for bays, seconds in ((1, 5), (8, 5), (16, 5), (32, 60)):
        second, loads, memory = (
            Batch.of(one_second(signals, bays, rig.with_faults(signals, 1) if bays == 32 else None)),
            [],
            [],
        )
        with (
            running(rig.relay(folder, bays), "live page") as relay,
            running(rig.responder(folder), "responding") as responder,
        ):
            for process, interface, span in ((responder, "b0", 2), (relay, "a0", seconds), (responder, "b0", 2)):
                sender = rig.play(interface, second, time.monotonic_ns() + NS // 2, span + 1)
                time.sleep(1.2)
                before, began = rig.cpu_s(process.pid), time.monotonic()
                for _ in range(2):
                    time.sleep(span / 2)
                    memory += [rig.resident_mb(relay.pid)] * (process is relay)
                loads.append((rig.cpu_s(process.pid) - before) / (time.monotonic() - began))
                sender.join()
            metrics = rig.fetch(8061, "metrics")
        received = re.findall(r"^ied_samples_received_total\S+ (\S+)", metrics, re.M)
        trips = sum(map(float, re.findall(r'^ied_trips_total\S+"high_set"\S+ (\S+)', metrics, re.M)))
        lost, ours, theirs = (
            2 * bays * 4000 * (seconds + 1) - sum(map(float, received)),
            loads[1],
            (loads[0] + loads[2]) / 2,
        )
        yield (
            f"{bays} bay{'s' * (bays > 1)} on one core for {seconds} s",
            f"{ours:.0%} of it, {lost:.0f} samples lost" + f", {trips:.0f} trips" * (bays == 32),
            f"C responder: {theirs:.0%}",
            f"{ours / theirs:.2f}",
        )
        if bays in (1, 32):
            yield "Its memory, half way and at the end", f"{memory[0]:.0f} and {memory[1]:.0f} MB", "", ""


def pacing(folder: Path) -> Rows:
    waves = open61850.sv.three_phase(i_peak=1, v_peak=1)
    runs: list[list[Array]] = [[], []]
    for _ in range(2):  # in turn, since both want the same instants
        taps = [Tap(name, accepting(14, 0x4000) + rig.REJECT) for name in ("a1", "b1")]
        subprocess.run(
            [*PUBLISHER, "run", "load", "--interface", "a0", "--duration", "4", "--priority", "50"],
            check=True,
            capture_output=True,
        )
        peer = open61850.sv.Publisher("b0", rate=4000, asdus_per_frame=1, rt_priority=50, engine="native")
        peer.add(open61850.sv.SvStream("PEER", 0x4000, "01:0c:cd:04:00:01", "02:00:00:00:00:09", waves=waves))
        peer.start()
        time.sleep(5)
        peer.stop()
        for results, tap in zip(runs, taps, strict=True):
            results.append(np.abs(rig.lateness_us(tap)))
    ours, theirs = (np.median(np.concatenate(results)) for results in runs)
    yield (
        "Simulator's pacing error, median",
        f"{ours:.1f} µs",
        f"open61850's real-time engine: {theirs:.1f} µs",
        f"{ours / theirs:.2f}",
    )


def start_up(folder: Path) -> Rows:
    times = []
    for _ in range(5):
        start = time.monotonic()
        with running(rig.relay(folder), "protecting"):
            times.append(time.monotonic() - start)
    yield "Start to protecting, cache warm", f"{np.median(times):.1f} s", "", ""


def main() -> None:
    parts = [first_demo, latency, replay_speed, decode, capacity, pacing, start_up]
    if not rig.enter_private_network():
        print("Only the demo, replay and decoding are measured: the rest needs root on Linux, for a network namespace.")
        parts = [first_demo, replay_speed, decode]
    print("| Figure | Ours | Peer | Ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        rig.build_peer(folder := Path(name))
        for part in [part for part in parts if part.__name__ in sys.argv[1:] or len(sys.argv) == 1]:
            for row in part(folder):
                print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
