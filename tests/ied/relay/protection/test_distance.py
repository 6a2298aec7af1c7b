"""Distance, against published errors and the simulated line."""

import numpy as np
import pytest

from ied.relay import engine
from sv_publisher.merging_unit.sampling import simulate
from sv_publisher.scenario import Scenario, load_scenario
from tests.support import fault, first_trips, operated, relay, settings

ESTIMATORS = ["line_model", "fourier", "two_samples", "three_samples"]


def line_fault(phases="ABC", position=0.5, given=None, duration_s=0.6, **bay):
    event = fault("line", phases, position=position, resistance_ohm=0.001)
    scenario = Scenario.model_validate({"line": {}, "load_pu": 0, "duration_s": duration_s, "events": [event]} | bay)
    return engine.run(given or settings("line"), simulate(scenario).reshape(-1, 2, 7)[:, :1], 4000)


def impedance_errors(estimator, hz, correction, phasor="fourier"):
    """The worst in R and in X, over the reach, in a lasting fault at the reach."""
    given = settings("line", distance={"estimator": estimator, "frequency_correction": correction, "phasor": phasor})
    decision = line_fault(position=0.8, given=given, frequency_hz=hz, duration_s=0.7)["decision"][-200:]
    return np.abs(decision["resistance_ohm"] - 4.8).max() / 16, np.abs(decision["reactance_ohm"] - 16).max() / 16


@pytest.mark.parametrize(
    ("estimator", "correction", "published"),
    [
        ("line_model", 0, 0.05),
        ("three_samples", 0, 0.02),
        ("fourier", 1, 0.03),
        ("two_samples", 1, 0.03),
        ("line_model", 1, 0.01),
    ],
)
@pytest.mark.parametrize("hz", [45, 50, 55])
def test_estimators_meet_their_published_errors(estimator, correction, published, hz):
    assert max(impedance_errors(estimator, hz, correction)) < published


@pytest.mark.parametrize("estimator", ["fourier", "two_samples"])
def test_half_the_frequency_correction_missing_errs_as_published(estimator):
    assert 0.05 < max(impedance_errors(estimator, hz, 0.5)[1] for hz in (45, 55)) < 0.12


def test_distance_on_adaptive_phasors():
    assert max(impedance_errors("fourier", 46, 1, "adaptive")) < 0.02


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("shape", ["quadrilateral", "mho"])
def test_zone_1_reaches_within_5_percent_under_any_offset(estimator, shape):
    line = {"r1_ohm_per_km": 0.02, "r0_ohm_per_km": 0.06}  # a time constant of 60 ms
    element = {"estimator": estimator, "r1_ohm": 1, "r0_ohm": 3, "zones": [{"reactance_ohm": 16, "shape": shape}]}
    given = settings("line", distance=element, overcurrent=[])
    for angle_deg in range(0, 180, 30):
        for phases in ("AG", "BC"):
            bay = {"line": line, "angle_deg": angle_deg, "hv": {"source": {"r1_ohm": 0.1}}, "duration_s": 0.65}
            assert not operated(line_fault(phases, 0.8 * 1.05, given, **bay))
            assert "distance" in operated(line_fault(phases, 0.8 * 0.95, given, **bay))


@pytest.mark.parametrize("phases", ["AG", "BG", "CG", "AB", "BC", "CA", "ABG", "BCG", "CAG", "ABC"])
def test_every_loop_names_its_phases_and_locates_an_arcing_fault(phases):
    result = relay(
        {"settings": "line", "line": {}, "load_pu": 0.5, "events": [fault("line", phases, position=0.6, arc_kv=1.5)]}
    )
    assert set(result["trips"][0]["phases"]) == set(phases) - {"G"}
    assert result["trips"][0]["zone"] == 1
    assert result["locations"][0]["distance_km"] == pytest.approx(30, rel=0.04)


@pytest.mark.parametrize("hz", [47, 50])
def test_memory_gives_a_fault_with_no_voltage_its_direction(hz):
    bay = {"settings": "line", "line": {}, "lv": {"source": {}}, "duration_s": 1.7, "frequency_hz": hz}
    given = settings("line", overcurrent=[], breaker_failure=None)
    for place, zone, delay_s in (("hv_terminal", 1, 0), ("hv_bus", 3, 1)):
        trip = relay(bay | {"events": [fault(place, "ABCG", resistance_ohm=0.001)]}, given)["trips"][0]
        assert trip["zone"] == zone
        assert trip["time_s"] - 0.5 == pytest.approx(delay_s, abs=0.01 if delay_s else 0.04)


def test_distance_is_blocked_by_vt_failure_and_by_inrush():
    instant = settings(distance={"zones": [{"reactance_ohm": 80, "resistance_ohm": 80}]})
    assert not relay(load_scenario("vt_failure"), instant)["trips"]
    assert not relay(load_scenario("inrush"), instant)["trips"]
    unblocked = settings(distance={"inrush_blocking": False, "zones": [{"reactance_ohm": 80, "resistance_ohm": 80}]})
    assert "distance" in first_trips(relay(load_scenario("inrush"), unblocked))
