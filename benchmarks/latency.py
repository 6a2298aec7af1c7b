"""From the deciding frame to the GOOSE trip, beside a C program that only answers."""

import contextlib
import json
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks import rig
from benchmarks.release import python_in, trees
from benchmarks.rig import IED, Rows, Tap, accepting, running
from processbus import goose
from processbus.ethernet import GOOSE, NS, Batch
from processbus.support.kernel import Array
from sv_publisher.export import write_capture
from sv_publisher.merging_unit.sampling import simulate
from sv_publisher.scenario import Scenario

_MARK = 21  # the last byte of Reserved2, which the relay ignores and the C responder reads
_ANSWER, _PICKUP = 1, 2
_ROUNDS, _SECONDS = 4, 12  # the host's speed drifts, so the races take turns


def _marked_second(folder: Path, tree: Path, peer_polls: bool) -> Batch:
    frames = rig.one_second(rig.with_faults(simulate(Scenario())))
    twice = [Batch.of((time_ns + second * NS, frame) for time_ns, frame in frames) for second in range(2)]
    write_capture(folder / "faults.pcap", twice)
    command = [*python_in(tree), *IED[1:], "replay", "--json", "--config", folder / "T1.toml", folder / "faults.pcap"]
    trips = json.loads(subprocess.check_output(list(map(str, command)), stderr=subprocess.DEVNULL))["trips"]
    tripping = [round(trip["time_s"] * 4000) - 4000 for trip in trips]
    for start in rig.FAULT_STARTS:
        deciding = min(at for at in tripping if start <= at < start + 100)
        for at, mark in ((2 * start + 1, _PICKUP * peer_polls), (2 * deciding + 1, _ANSWER)):
            frames[at] = frames[at][0], frames[at][1][:_MARK] + bytes([mark]) + frames[at][1][_MARK + 1 :]
    return Batch.of(frames)


def _delays_us(tap: Tap, is_answer: Callable[[bytes], bool]) -> Array:
    marks, answers = [], []
    for time_ns, frame in tap.frames():
        if frame[12:14] != GOOSE.to_bytes(2):
            marks.append(time_ns)
        elif is_answer(frame):
            answers.append(time_ns)
    # From each mark to the next answer. The first two seconds are the relay's start.
    following = np.minimum(np.searchsorted(answers, marks), len(answers) - 1)
    return (np.array(answers)[following] - marks)[16:] / 1000


def _race(folder: Path, tree: Path, peer_polls: bool, busy: bool) -> tuple[Array, Array]:
    """Eight faults a second reach each responder, in turn. Both share one CPU, and the sender has the other."""
    relay = [*python_in(tree), *rig.relay(folder)[1:]]
    second, states = _marked_second(folder, tree, peer_polls), [False]
    taps = [Tap(name, accepting(12, GOOSE) + accepting(_MARK - 1, _ANSWER) + rig.REJECT) for name in ("a0", "b0")]
    load = ["taskset", "--cpu-list", 0, "sh", "-c", "echo busy; exec sha256sum /dev/zero"]
    with (
        running(relay, "live page"),
        running(rig.responder(folder), "responding"),
        running(load, "busy") if busy else contextlib.nullcontext(),
    ):
        origin_ns = time.monotonic_ns() + NS
        for thread in [
            rig.play("a0", second, origin_ns, _SECONDS),
            rig.play("b0", second, origin_ns + 62_625_000, _SECONDS),
        ]:
            thread.join()

    def is_new_trip(frame: bytes) -> bool:
        states.append(bool(goose.decode(frame).values[0]))
        return states[-1] and not states[-2]

    return _delays_us(taps[0], is_new_trip), _delays_us(taps[1], lambda _: True)


def latency(folder: Path) -> Rows:
    races = [(name, True, busy) for busy in (False, True) for name in trees(folder)] + [("ours", False, False)]
    rounds = [[_race(folder, trees(folder)[name], *how) for name, *how in races] for _ in range(_ROUNDS)]
    excess = {}
    for (name, peer_polls, busy), results in zip(races, zip(*rounds, strict=True), strict=True):
        ours, theirs = (np.percentile(np.concatenate(one), [50, 99]) for one in zip(*results, strict=True))
        excess[name, peer_polls, busy] = ours[0] - theirs[0]
        yield (
            f"Deciding frame to GOOSE{', the other core busy' * busy}{', in the release' * (name != 'ours')}",
            f"{ours[0]:.1f} µs; 99 % in {ours[1]:.0f}",
            f"C responder, {'polling' if peer_polls else 'asleep'}: {theirs[0]:.1f} µs; 99 % in {theirs[1]:.0f}",
            f"{ours[0] / theirs[0]:.2f}",
        )
    for busy in (False, True):
        ours, theirs = excess["ours", True, busy], excess["the release", True, busy]
        yield (
            f"Its excess over the C responder's{', the other core busy' * busy}",
            f"{ours:.1f} µs",
            f"the release: {theirs:.1f} µs",
            f"{ours / theirs:.2f}",
        )
