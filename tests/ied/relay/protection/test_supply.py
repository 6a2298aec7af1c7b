"""Voltage, frequency and directional stages: on the test set, and in the plant."""

import numpy as np
import pytest

from sv_publisher.scenario import load_scenario
from tests.support import balanced, fault, first_trips, inject, on_test_set, operated, relay, settings

ALONE = {"overcurrent": [], "distance": None, "overflux": None, "breaker_failure": None}
FREQUENCY = {
    "overfrequency": [{"pickup_hz": 50.2, "delay_s": 0.1}],
    "underfrequency": [{"pickup_hz": 49.8, "delay_s": 0.1}],
    "rocof": [{"direction": way, "pickup_hz_per_s": 0.5, "delay_s": 0.2} for way in ("falling", "rising")],
}
QUICK = {"pickup_pu": 0.5, "delay_s": 0.1}


def on_voltages(given, voltages):
    return operated(inject(given, 0 * voltages, 0 * voltages, voltages_pu=voltages))


@pytest.mark.parametrize(
    "stages",
    [
        FREQUENCY,
        {"overvoltage": [{"pickup_pu": 1.1, "delay_s": 0.05, "quantity": "phase_to_earth", "phases": "all"}]},
        {"undervoltage": [{"pickup_pu": 0.9, "delay_s": 0.1, "side": "lv"}], "residual_voltage": [QUICK]},
        {"directional_overcurrent": [QUICK | {"quantity": "negative_sequence", "direction": "reverse", "side": "lv"}]},
        {"overcurrent": [{"pickup_pu": 1, "delay_s": 0.4, "reset": "definite", "reset_s": 0.5}]},
        {"overcurrent": [{"pickup_pu": 1, "curve": "ieee_moderately", "time_multiplier": 0.1, "reset": "curve"}]},
    ],
    ids=lambda stages: "+".join(stages),
)
def test_the_quickest_settings_pass_their_type_test(stages):
    run = on_test_set(settings(**ALONE | stages), only=list(stages))
    assert run.passed, [(result.name, result.summary) for result in run.failures]


@pytest.mark.parametrize("degrees", [-170, -20, 3, 60])
def test_a_jump_of_phase_is_no_change_of_frequency(degrees):
    voltages = np.vstack([balanced(1, 0, 0.5), balanced(1, degrees, 0.5)])
    assert not on_voltages(settings(**ALONE | FREQUENCY), voltages)


def test_a_ramp_trips_when_the_closed_form_says():
    supply = {"kind": "supply", "at_s": 0.5, "frequency_hz": 49, "hz_per_s": 1}
    trips = first_trips(relay({"duration_s": 1.0, "events": [supply]}, settings(**ALONE | FREQUENCY)))
    assert trips == pytest.approx({"underfrequency": 0.5 + 0.2 + 0.1, "rocof": 0.5 + 0.2}, abs=0.01)


@pytest.mark.parametrize("name", ["inrush", "external_fault", "recovery_inrush", "vt_failure", "sympathetic_inrush"])
def test_the_complete_settings_hold(name):
    assert not relay(load_scenario(name), settings("complete", **FREQUENCY))["trips"]


def test_a_dead_side_is_no_undervoltage_and_one_low_phase_is():
    given = settings(**ALONE, undervoltage=[{"pickup_pu": 0.8, "delay_s": 0.1, "quantity": "phase_to_earth"}])
    assert not on_voltages(given, np.vstack([balanced(1), balanced(0)]))
    assert on_voltages(given, np.vstack([balanced(1), balanced(1) * [1, 0.7, 1]])) == pytest.approx(
        {"undervoltage": 0.4}, abs=0.01
    )


def test_an_earth_fault_on_the_unearthed_side_shows_its_whole_voltage():
    given = settings(**ALONE, residual_voltage=[QUICK | {"side": "lv"}])
    scenario = {"load_pu": 0.1, "lv": {"bushing_nf": 10}, "events": [fault("lv_bus", "BG")]}
    (trip,) = relay(scenario, given)["trips"]
    assert (trip["phases"], trip["time_s"], trip["value"]) == (
        "B",
        pytest.approx(0.6, abs=0.01),
        pytest.approx(1.04, 0.03),
    )


@pytest.mark.parametrize(
    ("quantity", "phases"), [("phase", "ABC"), ("phase", "BC"), ("earth", "AG"), ("negative_sequence", "CA")]
)
@pytest.mark.parametrize(("place", "direction"), [("hv_terminal", "forward"), ("hv_bus", "reverse")])
def test_each_direction_sees_its_own_faults_even_with_no_voltage_left(quantity, phases, place, direction):
    scenario = {"duration_s": 0.8, "lv": {"source": {"kv": 36, "x1_ohm": 1, "angle_deg": -5, "earthed": False}}}
    scenario["events"] = [fault(place, phases, resistance_ohm=0.01)]
    for way in ("forward", "reverse"):
        stage = {"quantity": quantity, "direction": way, "pickup_pu": 1.5, "delay_s": 0.1}
        trips = first_trips(relay(scenario, settings(**ALONE, directional_overcurrent=[stage])))
        assert trips.get("directional_overcurrent") == (pytest.approx(0.6, abs=0.015) if way == direction else None)
