"""Does this checkout decide as another revision does? python -m benchmarks.compare REVISION [INPUT...]

Both relays replay the same files, through the public API. Every trip and alarm must fall on the same sample.
"""

import argparse
import functools
import io
import itertools
import json
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ied.replay import replay
from ied.settings import load_settings
from ied.study.campaign import Conditions, executor, export_case
from ied.study.cases import GROUPS
from sv_publisher.export import scenario_frames, write_capture
from sv_publisher.scenario import load_scenario

ROOT = Path(__file__).resolve().parent.parent
_FIRST_SEED = 7_000_000
_THEIR_RELAY = """
import json, sys
from ied.replay import replay
from ied.settings import load_settings
for line in sys.stdin:
    settings, path = json.loads(line)
    print(json.dumps(replay(load_settings(settings), path).as_json()), flush=True)
"""


def check_out(revision: str, folder: Path) -> Path:
    """A folder is taken as it is, and keeps its compiled kernels from run to run."""
    if Path(revision, "pyproject.toml").is_file():
        return Path(revision)
    archive = subprocess.run(["git", "archive", revision], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


@functools.cache
def _their_relay(tree: Path) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, "-c", _THEIR_RELAY], cwd=tree, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def decisions(result: dict[str, Any]) -> set[tuple[float, str, str]]:
    trips = {(trip["time_s"], trip["function"], trip["phases"]) for trip in result["trips"]}
    return trips | {(alarm["time_s"], alarm["kind"], "") for alarm in result["alarms"]}


def _compare(tree: Path, label: str, settings: Path, path: Path) -> tuple[int, str]:
    """How many decisions there were, and what differs."""
    relay = _their_relay(tree)
    assert relay.stdin and relay.stdout
    print(json.dumps([str(settings.resolve()), str(path.resolve())]), file=relay.stdin, flush=True)
    ours = decisions(replay(load_settings(settings), path).as_json())
    theirs = decisions(json.loads(relay.stdout.readline()))
    differs = f"{label}: only here {sorted(ours - theirs)}, only there {sorted(theirs - ours)}"
    return len(theirs), "" if ours == theirs else differs


def _compare_case(tree: Path, case: tuple[str, int]) -> tuple[int, str]:
    """Site classes run on the fleet, and the others on the reference bay with all its backups."""
    name, seed = case
    given = None if name in GROUPS["site"] else load_settings("ied")
    with tempfile.TemporaryDirectory() as folder:
        scenario, settings = export_case(Path(folder), given, Conditions(voltages=seed % 4 != 0), name, seed)
        write_capture(capture := Path(folder, "case.pcap"), scenario_frames(load_scenario(scenario)))
        return _compare(tree, f"{name}:{seed}", settings, capture)


def _compare_input(tree: Path, given: str) -> tuple[int, str]:
    settings, _, path = given.rpartition("=")
    with tempfile.TemporaryDirectory() as folder:
        if not settings:
            settings = f"{folder}/drafted.toml"
            subprocess.run([sys.executable, "-m", "ied.cli", "init", path, "-o", settings], check=True)
        return _compare(tree, given, Path(settings), Path(path))


def compare(tree: Path, cases: int, inputs: list[str]) -> Iterator[tuple[int, str]]:
    classes = GROUPS["reference"] + GROUPS["site"]
    wanted = list(itertools.islice(((name, seed) for seed in itertools.count(_FIRST_SEED) for name in classes), cases))
    yield from (_compare_case(tree, case) for case in wanted[:1])  # so that the workers find both relays compiled
    yield from (_compare_input(tree, given) for given in inputs)
    with executor() as pool:
        yield from pool.map(functools.partial(_compare_case, tree), wanted[1:], chunksize=20)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", help="a git revision, or a folder that holds one")
    parser.add_argument("inputs", nargs="*", metavar="[SETTINGS=]FILE", help="`ied init` drafts missing settings")
    parser.add_argument("--cases", type=int, default=3000)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        found = list(compare(check_out(given.revision, Path(folder)), given.cases, given.inputs))
    differing = [text for _, text in found if text]
    total = sum(count for count, _ in found)
    print(*differing, f"{len(differing)} of {len(found)} inputs differ; they hold {total} trips and alarms", sep="\n")
    sys.exit(bool(differing))


if __name__ == "__main__":
    main()
