"""The adaptive measures, their training, and the campaign."""

import csv
import json
import math
import sys

import numpy as np
import pytest

from ied.relay.protection.adaptive import locate
from ied.settings import load_settings
from ied.study import campaign
from ied.study.reference_cases import CLASSES
from processbus.support.documents import BUNDLED
from sv_publisher.merging_unit.sampling import simulate
from sv_publisher.scenario import Scenario, load_scenario
from tests.support import (
    IED,
    PUBLISHER,
    fault,
    first_trips,
    json_lines,
    one_error,
    operated,
    relay,
    run,
    settings,
    wait_for,
)


def point(q, p, cycle=80.0):
    points = np.zeros((3, 2))
    locate(np.ascontiguousarray(q), np.ascontiguousarray(p), cycle, points)
    return points


def test_measures_match_their_closed_forms():
    angles, lag = math.tau * np.arange(128) / 80, math.radians(10)
    assert point(1.2 * np.sin(angles), np.sin(angles)) == pytest.approx(
        np.array([[0.2 / 2.2, 0], [1.2, 0], [1.2, 0]]), abs=1e-6
    )
    _, scaling, transformation = point(np.sin(angles - lag), np.sin(angles))
    assert scaling == pytest.approx([math.cos(lag), math.sin(lag)])
    assert transformation == pytest.approx(np.sin(np.radians([8, 10])) / math.sin(math.radians(18)))


def test_the_thesis_localisation_figure_reproduces():
    signals = simulate(
        Scenario(load_pu=1, noise_percent=0, events=[fault("lv_bus", "ABC", 0.1, resistance_ohm=5)], duration_s=0.2)
    )
    hv, lv = signals[400:528:2, :3] / 330.7, signals[400:528:2, 7:10] / 1039.2
    localisation = point(hv @ [1, -2, 1] / 3, 1.1 * lv @ [-1, 1, 0] / math.sqrt(3), 40.0)[0]
    assert abs(localisation[0]) == pytest.approx(0.0475, abs=0.001)
    assert localisation[1] < 0.02


@pytest.mark.parametrize("measure", ["localisation", "scaling", "transformation"])
def test_only_the_adaptive_elements_see_the_autotransformers_fault(measure):
    scenario = load_scenario("auto_turn_fault")
    given = settings("autotransformer", turn_fault={"incremental": False, "measures": [measure]})
    samples = campaign.run_scenario(given, scenario)
    assert set(operated(samples)) <= {"turn_fault", "breaker_failure"}
    assert not (samples["decision"]["pickups"] & 0b101).any()  # neither the slope nor negative sequence
    assert 0.5 < operated(samples)["turn_fault"] < 0.55
    assert not operated(campaign.run_scenario(given, scenario.model_copy(update={"events": []})))


def test_a_fault_that_was_there_before_the_relay_started_is_found():
    assert "turn_fault" in first_trips(
        relay({"events": [{"kind": "turn_fault", "at_s": 0, "percent": 1.8}], "duration_s": 0.3})
    )


@pytest.mark.parametrize("name", CLASSES)
def test_a_fixed_slice_of_the_campaign(name):
    given = settings()
    for seed in range(500_000, 500_016):
        scenario = campaign.Conditions().scenario(given, name, seed)
        result = campaign.CaseResult(name, seed, campaign.trip_times(scenario, campaign.run_scenario(given, scenario)))
        assert result.verdict == "correct", result


# Each once tripped wrongly or late. They stand for their kinds.
HARD_CASES = {
    "inrush": (1, 5, 49, 80, 251, 801, 2530),  # CT tails, a shared polarity, and CTs saturating late
    "sympathetic_inrush": (338, 845),  # an offset saturates a CT at load
    "recovery_inrush": (14, 43, 115, 982),  # phantom restorations, and a symmetrical third phase
    "external_fault": (83, 96),
    "evolving_fault": (29, 214, 409),
    "energise_onto_turns": (73, 99, 229, 294, 430, 1272, 2174),
}


@pytest.mark.parametrize(("name", "seed"), [(name, seed) for name, seeds in HARD_CASES.items() for seed in seeds])
def test_hard_cases(name, seed):
    given = settings()
    scenario = campaign.Conditions().scenario(given, name, seed)
    for voltages in (True, False)[: 1 if CLASSES[name].faulty else 2]:
        times_s = campaign.trip_times(scenario, campaign.run_scenario(given, scenario, voltages))
        assert campaign.CaseResult(name, seed, times_s).verdict == "correct"


@pytest.mark.parametrize(
    "bay",
    [
        {
            "rated_mva": 2,
            "transformer": {"vector_group": "Dyn11", "impedance_percent": 6},
            "sides": {"hv": {"rated_kv": 20}, "lv": {"rated_kv": 0.4}},
        },
        {"rated_mva": 200, "frequency_hz": 60, "transformer": {"vector_group": "YNd1", "ratio_range_percent": 20}},
        {
            "rated_mva": 500,
            "transformer": {"vector_group": "YNa0"},
            "sides": {"hv": {"rated_kv": 500}, "lv": {"rated_kv": 230}},
        },
    ],
)
def test_other_nameplates_are_safe_untrained(bay):
    given = settings(distance=None, **bay)
    for name in ("load_step", "tap_step", "inrush", "external_fault", "overflux", "terminal_fault"):
        for seed in range(4):
            tripped = operated(campaign.run_scenario(given, campaign.Conditions().scenario(given, name, seed)))
            assert bool(tripped) == CLASSES[name].faulty, (name, seed)


def test_training(tmp_path):
    text = (
        (BUNDLED / "ied.toml")
        .read_text()
        .replace("[turn_fault]", '[turn_fault]\nincremental = false\nregions = "r.toml"')
    )
    (tmp_path / "bay.toml").write_text(text)
    (tmp_path / "other.toml").write_text(text.replace("rated_mva = 63", "rated_mva = 40"))
    assert "ied train" in one_error(run(*IED, "check", "--config", "bay.toml", status=2, cwd=tmp_path))
    run(*PUBLISHER, "run", "load", "--pcap", "own.pcap", cwd=tmp_path)
    run(*IED, "train", "--config", "bay.toml", "--cases", 45, "-o", "r.toml", "own.pcap", cwd=tmp_path)
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")
    trained = load_settings(tmp_path / "bay.toml")
    assert not relay(load_scenario("tap_change"), trained)["trips"]
    assert "turn_fault" in first_trips(
        relay({"load_pu": 0.5, "events": [{"kind": "turn_fault", "at_s": 0.5, "percent": 1}]}, trained)
    )
    assert "another transformer" in one_error(run(*IED, "check", "--config", "other.toml", status=2, cwd=tmp_path))


def test_campaign_on_all_cores_and_on_dask_and_one_case_again(tmp_path, start):
    arguments = [*IED, "campaign", "--cases", 15, "--class", "two_turns", "--class", "tap_step", "--seed", 7]
    assert "two_turns" in run(*arguments, "-o", "local", cwd=tmp_path).stdout
    assert (
        json.loads((tmp_path / "local/summary.json").read_text())["classes"]["two_turns"]["functions"]["turn_fault"][
            "operated"
        ]
        == 15
    )
    assert (tmp_path / "local/trip_times.png").exists()

    dask, contact = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", contact]
    scheduler = start(*dask, "scheduler", "--port", 0, *local)
    workers = [start(*dask, "worker", "--nthreads", 1, "--no-nanny", *local) for _ in range(2)]
    scheduler.says("Register worker", times=2)
    run(*arguments, "-o", "dask", "--scheduler", json.loads(wait_for(contact.read_text))["address"], cwd=tmp_path)
    assert (tmp_path / "dask/cases.csv").read_text() == (tmp_path / "local/cases.csv").read_text()
    for worker in workers:
        worker.stop()

    run(*IED, "campaign", "--export", "two_turns:9", "-o", ".", cwd=tmp_path)
    run(*PUBLISHER, "run", "two_turns-9.toml", "--pcap", "case.pcap", cwd=tmp_path)
    (result,) = json_lines(run(*IED, "replay", "--config", "ied", "--json", "case.pcap", cwd=tmp_path))
    row = next(
        row for row in csv.DictReader((tmp_path / "local/cases.csv").read_text().splitlines()) if row["seed"] == "9"
    )
    assert result["trips"][0]["time_s"] == pytest.approx(0.5 + float(row["trip_s"]))
