"""What many tests need: tools, shared data, drawn waveforms, and the two commands."""

import json
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from ied.relay import engine
from ied.relay.measure import orthogonal
from ied.replay import replay
from ied.settings import Settings, load_settings
from ied.study import type_test
from processbus.support import documents
from processbus.support.trip_signals import FUNCTIONS
from sv_publisher.export import scenario_frames
from sv_publisher.scenario import Scenario
from sv_publisher.testset.plan import Plan
from sv_publisher.testset.runner import Run, chosen, run_plan

ROOT = Path(__file__).resolve().parent.parent
DATA = ROOT.parent / "shared" / "data"
IED, PUBLISHER = [sys.executable, "-m", "ied.cli"], [sys.executable, "-m", "sv_publisher.cli"]
PEERS, ON_PATH = [sys.executable, "-m", "tests.peers"], {"PYTHONPATH": str(ROOT)}
OMICRON, ABB = "sv/seapath_Df_Tri_Z1_2024-05.pcap", "sv/digitalit_E_pcap.pcapng"


def lacking(reason):
    (pytest.fail if os.environ.get("IED_TESTS_NEED_EVERYTHING") else pytest.skip)(reason)


def tool(name):
    return shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin") or lacking(f"install {name} to run this test")


def need_root():
    if not hasattr(os, "geteuid") or os.geteuid():
        lacking("needs root, to make a network namespace")


def shared(name):
    if not (DATA / name).exists():
        pytest.skip(f"the public test data is not in {DATA}")
    return DATA / name


def run(*arguments, status=0, **options):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == status, f"status {done.returncode}: {done.stdout}{done.stderr}"
    assert "Traceback" not in done.stderr
    return done


def json_lines(done):
    return [json.loads(line) for line in done.stdout.splitlines()]


def one_error(done):
    (line,) = [line for line in done.stderr.splitlines() if not line.startswith("compiling")]
    assert line.startswith("error: ")
    return line


def tshark(path, *fields, where="frame"):
    options = ["-o", "sv.decode_data_as_phsmeas:TRUE", "-Y", where, "-T", "fields"]
    output = run(tool("tshark"), "-r", path, *options, *(f"-e{field}" for field in fields)).stdout
    return [line.split("\t") for line in output.splitlines()]


def assert_tshark_is_content(path):
    assert not tshark(path, "frame.number", where="_ws.expert || _ws.malformed")


def wait_for(condition, seconds=60, every_s=0.05):
    """Poll until it gives something true. The limit only ends a hang; it measures nothing."""
    ends = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < ends, "gave up waiting"
        time.sleep(every_s)
    return result


def merged(data, changes):
    return data | {k: merged(data[k], v) if isinstance(v, dict) and data.get(k) else v for k, v in changes.items()}


def settings(base="ied", **changes):
    return documents.validate(Settings, merged(load_settings(base).model_dump(exclude_unset=True), changes), "test")


def fault(place="hv_terminal", phases="AG", at_s=0.5, **more):
    return {"kind": "fault", "at_s": at_s, "place": place, "phases": phases, **more}


def relay(scenario, given=None):
    """Through frames, as JSON."""
    scenario = scenario if isinstance(scenario, Scenario) else Scenario.model_validate(scenario)
    return replay(given or load_settings(scenario.settings), scenario_frames(scenario)).as_json()


def first_trips(result):
    return {trip["function"]: trip["time_s"] for trip in reversed(result["trips"])}


def kinds(result):
    return {alarm["kind"] for alarm in result["alarms"]}


def balanced(rms, degrees=0.0, seconds=0.3, hz=50.0, rate=4000, sequence=1):
    angles = 2 * np.pi * (hz * np.arange(round(seconds * rate))[:, None] / rate - sequence * np.arange(3) / 3)
    return np.sqrt(2) * np.reshape(rms, (-1, 1)) * np.cos(angles + np.radians(degrees))


def inject(given, *currents_pu, voltages_pu=None, neutral_pu=None, rate=4000):
    """Like a test set: drawn currents for each side, and voltages for the first."""
    inputs = np.full((len(currents_pu[0]), len(currents_pu), 7), np.nan)
    for side, currents in enumerate(currents_pu):
        inputs[:, side, :3] = currents * given.rated_a(side)
    if voltages_pu is not None:
        inputs[:, 0, 4:] = voltages_pu * given.sides.hv.rated_kv * 1000 / np.sqrt(3)
    if neutral_pu is not None:
        inputs[:, 0, 3] = neutral_pu * given.rated_a(0)
    return engine.run(given, inputs, rate)


def operated(samples, rate=4000):
    trips = samples["decision"]["trips"] > 0
    return {FUNCTIONS[f]: trips[:, f].argmax() / rate for f in np.flatnonzero(trips.any(axis=0))}


def former_response(wave, rate, nominal_hz):
    """The adaptive former's phasor once a millisecond, and the sample at which each was formed."""
    former, evidence = orthogonal.Former.new(), orthogonal.Evidence.new()
    orthogonal.configure(former, rate / nominal_hz)
    ends = np.arange(former.length - 1, len(wave), max(1, rate // 1000))
    return ends, np.array([orthogonal.form(former, evidence, wave[end + 1 - former.length : end + 1]) for end in ends])


def on_test_set(given, plan=None, only=()):
    """The relay with these settings on the test set, by a plan's tables or the plan derived from them."""
    plan = plan or type_test.plan_for(given)
    plan = plan if isinstance(plan, Plan) else documents.validate(Plan, plan, "test")
    return run_plan(Run(plan, "test"), chosen(plan, only), type_test.EnginePort(given), threading.Event())


def fed_by(sv_id, **changes):
    """The reference bay with one 9-2LE stream on its HV side."""
    side = {"stream": sv_id}
    return settings(**merged({"streams": [{"sv_id": sv_id}], "sides": {"hv": side, "lv": side}}, changes))
