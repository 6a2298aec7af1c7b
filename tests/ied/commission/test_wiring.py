"""`ied check` on load current, and bays that rotate A-C-B or have CTs in delta."""

import os
import re

import numpy as np
import pytest

from ied.commission import wiring
from ied.commission.load import SteadiestLoad, readings
from ied.replay import replay
from ied.study import campaign, fleet
from ied.study.cases import draw_case
from processbus.errors import InputError
from sv_publisher.export import scenario_frames
from sv_publisher.scenario import Scenario
from tests.support import IED, PUBLISHER, fault, first_trips, kinds, relay, run, settings

WITHOUT_VTS = {"hv": {"voltages": []}, "lv": {"voltages": []}}


def load_in(given, **scenario):
    steadiest, scenario = SteadiestLoad(given), Scenario(**{"duration_s": 0.4, "load_pu": 0.4} | scenario)
    replay(given, scenario_frames(scenario), watch=lambda run, samples: steadiest.feed(run.rate, samples))
    return steadiest.load


def findings(given, **scenario):
    return wiring.findings(given, load_in(given, **scenario))


@pytest.mark.parametrize("group", ["YNd11", "Dyn5", "YNyn0"])
@pytest.mark.parametrize(("side", "phase", "percent"), [("hv", 0, 25), ("hv", 1, -5), ("lv", 2, 5), ("lv", 0, -33)])
def test_a_ct_on_a_wrong_tap_is_named(group, side, phase, percent):
    given = settings(transformer={"vector_group": group})
    load = load_in(given, plant="typical", transformer={"vector_group": group, "ratio_error_percent": 6})
    assert not wiring.findings(given, load)
    load.currents[["hv", "lv"].index(side), phase] *= 1 + percent / 100
    (finding,) = wiring.findings(given, load)
    way = "high" if percent > 0 else "low"
    found = re.match(rf"sides.{side}.currents: the CT of phase {'ABC'[phase]} reads (\d+)% {way}", finding)
    assert found and int(found[1]) == pytest.approx(abs(percent), abs=1.5), finding


def test_healthy_sites_get_no_finding():
    for seed in range(40):
        given = fleet.draw_settings("bus_fault", seed)
        steadiest, samples = SteadiestLoad(given), campaign.run_scenario(given, draw_case(given, "bus_fault", seed))
        steadiest.feed(given.sample_rate, samples)
        assert not wiring.findings(given, steadiest.load), seed


@pytest.mark.parametrize("at_s", [0.06, 0.3])
@pytest.mark.parametrize(
    "event", [fault(resistance_ohm=200), fault("lv_bus", "AB"), {"kind": "turn_fault", "turns": 9}]
)
def test_the_load_before_a_fault_is_judged(event, at_s):
    assert not findings(settings(), events=[event | {"at_s": at_s}], duration_s=1.5)


@pytest.mark.parametrize("pu", [0.02, 0.03, 0.04])
def test_turns_too_few_to_disturb_the_load_are_not_blamed_on_a_ct(pu):
    turns = {"kind": "turn_fault", "at_s": 0.5, "current_pu": pu}
    assert not findings(settings(), load_pu=0.6, events=[turns], duration_s=2)


def test_a_fault_is_never_taken_for_load():
    assert not load_in(settings(), load_pu=0, events=[fault(at_s=0.1, resistance_ohm=200)])


def test_the_readings_are_the_relays():
    lines = list(readings(settings(), load_in(settings(), transformer={"ratio_error_percent": 5})))
    table = {line[:16].strip(): np.array(re.findall(r"-?[\d.]+", line[16:]), float) for line in lines[1:]}
    assert table["hv voltage"] == pytest.approx([66, 0, 66, -120, 66, 120], abs=1)
    assert table["lv current"][::2] == pytest.approx(table["restraint"] * 63e3 / 35 / np.sqrt(3), rel=0.01)
    assert table["differential"] == pytest.approx(table["restraint"] * 0.05 / 1.05, abs=0.003)


@pytest.mark.parametrize("sides", [{}, WITHOUT_VTS])
def test_the_rotation_is_recognised(sides):
    (finding,) = findings(settings(sides=sides), phase_rotation="ACB")
    assert 'set phase_rotation = "ACB"' in finding
    assert not findings(settings(sides=sides, phase_rotation="ACB"), phase_rotation="ACB")
    mistaken = settings(sides=sides, phase_rotation="ACB", transformer={"vector_group": "YNd1"})
    assert "clock number 11, not 1" in findings(mistaken, phase_rotation="ACB")[0]


def test_a_draft_has_the_rotation_and_the_true_clock_number(tmp_path):
    (tmp_path / "acb.toml").write_text('phase_rotation = "ACB"\nduration_s = 0.3')
    run(*PUBLISHER, "run", "acb.toml", "--pcap", "acb.pcap", cwd=tmp_path)
    draft = run(*IED, "init", "acb.pcap", cwd=tmp_path).stdout
    assert 'phase_rotation = "ACB"' in draft and '"YNd11"' in draft


@pytest.mark.parametrize("phase", "ABC")
def test_a_network_that_rotates_acb_is_protected_and_its_phases_keep_their_names(phase):
    given, acb = settings(phase_rotation="ACB"), {"phase_rotation": "ACB", "duration_s": 0.7}
    for event in ({"kind": "turn_fault", "at_s": 0.5, "turns": 2, "phase": phase}, fault(phases=f"{phase}G")):
        first = relay(acb | {"events": [event]}, given)["trips"][0]
        assert first["phases"] == phase and 0.5 < first["time_s"] < 0.525
    opened = relay(acb | {"events": [{"kind": "open_ct", "at_s": 0.5, "side": "lv", "phases": phase}]}, given)
    assert not opened["trips"] and f"lv phase {phase}" in opened["alarms"][0]["detail"]


def test_the_backups_see_the_same_in_either_rotation():
    stage = [{"quantity": "negative_sequence", "pickup_pu": 0.2, "delay_s": 0.7}]
    results = [
        relay(
            {"phase_rotation": rotation, "events": [fault("lv_bus", "BC")], "duration_s": 1.4},
            settings(phase_rotation=rotation, overcurrent=stage, breaker_failure=None),
        )
        for rotation in ("ABC", "ACB")
    ]
    assert first_trips(results[1]) == pytest.approx(first_trips(results[0]), abs=0.01)
    assert first_trips(results[1])["overcurrent"] == pytest.approx(1.2, abs=0.01)


def in_delta(side, connection, **more):
    sides = {name: more.get("sides", {}).get(name, {}) for name in ("hv", "lv")}
    sides[side] = sides[side] | {"ct_connection": connection}
    return settings(sides=sides, distance=None, overcurrent=[])


@pytest.mark.parametrize("sides", [{}, WITHOUT_VTS])
@pytest.mark.parametrize("side", ["hv", "lv"])
@pytest.mark.parametrize("connection", ["delta_ab", "delta_ac"])
def test_delta_cts_are_recognised(connection, side, sides):
    wired = {side: {"ct_connection": connection}}
    (finding,) = findings(settings(sides=sides), **wired)
    assert finding.startswith(f"sides.{side}.ct_connection") and f'"{connection}"' in finding
    assert not findings(in_delta(side, connection, sides=sides), **wired)


@pytest.mark.parametrize("connection", ["delta_ab", "delta_ac"])
def test_a_bay_with_delta_cts_is_protected(connection):
    given, bay = in_delta("hv", connection), {"hv": {"ct_connection": connection}, "duration_s": 0.8}
    for event in (fault("hv_bus", "AG", cleared_after_s=0.1), fault("lv_bus", "BC", cleared_after_s=0.1)):
        result = relay(bay | {"events": [event]}, given)
        assert (result["trips"], kinds(result)) == ([], set())
    (trip,) = relay(bay | {"events": [{"kind": "turn_fault", "at_s": 0.5, "turns": 2, "phase": "C"}]}, given)["trips"]
    assert (trip["phases"], trip["time_s"]) == ("C", pytest.approx(0.52, abs=0.006))
    with pytest.raises(InputError, match="earth current"):
        settings(sides={"hv": {"ct_connection": connection}})


def test_check_in_ascii_prints_its_readings(fault_capture):
    done = run(*IED, "check", "--config", "ied", fault_capture, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert re.search(r"kV \+/-10 %.*hv current.* deg.*differential.*restraint.*agrees", done.stdout, re.S)
