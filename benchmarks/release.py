"""This relay against the last release, on the same machine in the same run."""

import functools
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.compare import ROOT, check_out
from benchmarks.rig import IED, Rows

RELEASE = "c282fd4"
_TIMED_REPLAYS = """
import sys, time, pathlib
from ied.replay import replay
from ied.settings import load_settings
for line in sys.stdin:
    start = time.perf_counter()
    replay(load_settings("ied"), pathlib.Path(line.strip()))
    print(time.perf_counter() - start, flush=True)
"""


@functools.cache
def trees(folder: Path) -> dict[str, Path]:
    return {"ours": ROOT, "the release": check_out(RELEASE, folder / "release")}


def python_in(tree: Path) -> list[object]:
    return ["env", "--chdir", tree, f"PYTHONPATH={tree}", sys.executable]


def _seconds_to_first_trip(tree: Path, output: Path, environment: dict[str, str]) -> float:
    start, command = time.monotonic(), [*python_in(tree), *IED[1:], "demo", "--data", output]
    with subprocess.Popen(
        list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, env=environment
    ) as demo:
        return [time.monotonic() - start for line in demo.stdout or () if "GOOSE trip" in line][0]


def first_demo(folder: Path) -> Rows:
    empty_cache = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    ours = _seconds_to_first_trip(ROOT, folder / "demo", empty_cache)
    theirs = _seconds_to_first_trip(trees(folder)["the release"], folder / "demo", dict(os.environ))
    yield (
        "First demo, from nothing compiled to its trip",
        f"{ours:.0f} s",
        f"the release: {theirs:.0f} s",
        f"{ours / theirs:.2f}",
    )


def replay_times_s(folder: Path, capture: Path) -> list[float]:
    """Ours and the release's, taken in turn."""
    commands = [list(map(str, [*python_in(tree), "-c", _TIMED_REPLAYS])) for tree in trees(folder).values()]
    workers = [subprocess.Popen(one, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) for one in commands]

    def timed(worker: subprocess.Popen[str]) -> float:
        assert worker.stdin and worker.stdout
        print(capture, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    runs = [list(map(timed, workers)) for _ in range(31)]
    for worker in workers:
        worker.communicate()
    return np.median(runs[1:], axis=0).tolist()
