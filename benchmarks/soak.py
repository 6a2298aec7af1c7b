"""Endurance: python -m benchmarks.soak live [MINUTES], or python -m benchmarks.soak replay [HOURS]"""

import json
import os
import random
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator

import numpy as np
import tomli_w

from benchmarks import rig
from ied.replay import Replay, replay
from ied.settings import load_settings
from ied.study.cases import draw_case
from ied.study.reference_cases import CLASSES
from processbus.ethernet import NS, Batch
from processbus.support.kernel import Array
from sv_publisher.merging_unit.sampling import simulate
from sv_publisher.scenario import Scenario

_UPSETS = ["outage", "invalid", "test", "simulated", "sync_loss", "conf_rev", "second_publisher", "delay"]


def _impaired_case(chance: random.Random, seed: int) -> tuple[str, bytes]:
    """Light loss and reordering throughout, and one stream upset that ends before the case's own event."""
    promised = [name for name, kind in CLASSES.items() if kind.within_s or not kind.faulty]
    name = chance.choice([name for name in promised if not name.startswith(("severe", "spreading"))])
    data = draw_case(load_settings("ied"), name, seed).model_dump(exclude_unset=True, exclude_none=True)
    upset = {
        "kind": chance.choice(_UPSETS),
        "stream": f"T1_{chance.choice('HL')}V_MU01",
        "at_s": 0.1,
        "duration_s": 0.15,
    }
    data["impairments"] = [{"kind": "loss", "share": 0.005}, {"kind": "reorder"}, {"kind": "duplicate"}, upset]
    data["duration_s"] += 0.3  # so that a stall of the host does not pass for a missed trip
    return name, tomli_w.dumps(data).encode()


def live(minutes: float = 20) -> None:
    if not rig.enter_private_network():
        sys.exit("the live soak needs root on Linux, for a network namespace")
    os.environ["IED_TOKEN"], chance, verdicts, memory, lateness = "soak", random.Random(1), Counter[str](), [], []
    with (
        tempfile.TemporaryDirectory() as folder,
        rig.running(
            [
                *rig.IED,
                "run",
                "--config",
                "ied",
                "--interface",
                "a1",
                "--data",
                folder,
                "--quota-mb",
                50,
                "--priority",
                50,
            ],
            "live page",
        ) as relay,
        rig.running(
            [*rig.PUBLISHER, "run", "load", "--interface", "a0", "--web", 8062, "--priority", 40], "no trip"
        ) as source,
    ):
        ends, seed = time.monotonic() + 60 * minutes, 7_000_000
        while time.monotonic() < ends:
            tap, seed = rig.Tap("a1", rig.accepting(14, 0x4000) + rig.REJECT), seed + 1
            name, body = _impaired_case(chance, seed)
            before = json.loads(rig.fetch(8062, f"api/fire/{name}", body))["finished"]
            while (state := json.loads(rig.fetch(8062, "api/state")))["finished"] == before:
                time.sleep(0.25)
            verdict = state["results"][0]["verdict"]
            if ": trip" in verdict:
                outcome = "tripped" if CLASSES[name].faulty and "no sooner" not in verdict else "false"
            else:
                outcome = "missed" if CLASSES[name].faulty else "held"
            verdicts[outcome] += 1
            if outcome in ("missed", "false"):
                print(f"{name}:{seed}: {verdict}", flush=True)
            memory.append((rig.resident_mb(relay.pid), rig.resident_mb(source.pid)))
            lateness.append(np.median(rig.lateness_us(tap)))
    tenth = len(memory) // 10
    print(f"{minutes:g} minutes: {dict(verdicts)}")
    print(
        f"MB of relay and simulator, after a tenth and at the end: {np.round([memory[tenth], memory[-1]], 1).tolist()}"
    )
    print(
        f"median lateness in µs, first and last tenth: {np.median(lateness[:tenth]):.0f}, "
        f"{np.median(lateness[-tenth:]):.0f}"
    )


def long_replay(hours: float = 24) -> None:
    """One second of load again and again, then a fault of two turns. Nothing may differ from the start."""
    fault = {"kind": "turn_fault", "at_s": 0.5, "turns": 2}
    load, faulted = (
        Batch.of(rig.one_second(simulate(Scenario.model_validate({"events": events})))) for events in ([], [fault])
    )
    seconds, measured = round(hours * 3600), {}

    def frames() -> Iterator[Batch]:
        for _ in range(seconds):
            yield load
            load.frames["time_ns"] += NS
        faulted.frames["time_ns"] += seconds * NS
        yield faulted

    def watch(_: Replay, samples: Array) -> None:
        for index in (4000 * 10, 4000 * (seconds - 1)):
            if samples["index"][0] <= index <= samples["index"][-1]:
                measured[index] = samples["decision"][index - samples["index"][0]].copy()

    result, (first, last) = replay(load_settings("ied"), frames(), watch=watch).as_json(), measured.values()
    print(f"{hours:g} hours, alarms {result['alarms']}")
    print("trips:", [(trip["function"], round(trip["time_s"] - seconds - 0.5, 4)) for trip in result["trips"]])
    print(
        "drift:",
        {
            key: float(np.abs(last[key] - first[key]).max())
            for key in ("differential", "restraint", "turn_fault_pu", "frequency_hz")
        },
    )


if __name__ == "__main__":
    (live if sys.argv[1] == "live" else long_replay)(*map(float, sys.argv[2:]))
