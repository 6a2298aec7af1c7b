"""Overcurrent, restricted earth fault, overflux and breaker failure."""

import numpy as np
import pytest

from sv_publisher.scenario import load_scenario
from tests.support import balanced, fault, first_trips, inject, kinds, operated, relay, settings


@pytest.mark.parametrize("hz", [45, 50, 55])
@pytest.mark.parametrize("ohm", [0.1, 5])
def test_an_uncleared_lv_bus_fault_trips_the_backups_alone(hz, ohm):
    bay = {"frequency_hz": hz, "hv": {"source": {"kv": 115 * min(1, hz / 50)}}, "duration_s": 3.5}
    trips = first_trips(relay(bay | {"events": [fault("lv_bus", "ABC", resistance_ohm=ohm)]}))
    assert trips.keys() == {"distance", "overcurrent", "breaker_failure"}
    assert all(0.9 <= time_s <= 3.5 for time_s in trips.values())


CURVES = {
    "iec_standard": lambda m: 0.14 / (m**0.02 - 1),
    "iec_very": lambda m: 13.5 / (m - 1),
    "iec_extremely": lambda m: 80 / (m**2 - 1),
    "iec_long": lambda m: 120 / (m - 1),
    "ieee_moderately": lambda m: 0.0515 / (m**0.02 - 1) + 0.114,
    "ieee_very": lambda m: 19.61 / (m**2 - 1) + 0.491,
    "ieee_extremely": lambda m: 28.2 / (m**2 - 1) + 0.1217,
}


@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize("multiple", [2, 5, 20])
def test_inverse_times(curve, multiple):
    expected = 0.1 * CURVES[curve](multiple)
    given = settings("line", distance=None, overcurrent=[{"pickup_pu": 1, "curve": curve, "time_multiplier": 0.1}])
    count = round((0.3 + 1.1 * expected) * 4000)
    taken = (
        operated(inject(given, balanced(multiple * (np.arange(count) >= 400), seconds=count / 4000)))["overcurrent"]
        - 0.1
    )
    assert taken == pytest.approx(expected, rel=0.02, abs=0.0201)


@pytest.mark.parametrize(
    ("quantity", "level"), [("phase", 3), ("earth", 3), ("negative_sequence", 1), ("positive_sequence", 1)]
)
@pytest.mark.parametrize("phasor", ["fourier", "adaptive"])
def test_overcurrent_quantities(quantity, level, phasor):
    for margin in (0.97, 1.03):
        stage = {"quantity": quantity, "pickup_pu": level * margin, "delay_s": 0.1, "phasor": phasor}
        assert bool(operated(inject(settings("line", overcurrent=[stage]), balanced(3.0) * [1, 0, 0]))) == (margin < 1)


def test_overcurrent_inrush_blocking():
    for blocking in (True, False):
        given = settings(overcurrent=[{"pickup_pu": 1.5, "delay_s": 0.05, "inrush_blocking": blocking}])
        assert bool(relay(load_scenario("inrush"), given)["trips"]) != blocking


def test_restricted_earth_fault():
    given, load, zero = settings("neutral_ct"), balanced(0.8), balanced(0.3)[:, 0]
    lv = balanced(-0.8, 30)
    assert "restricted_earth" in operated(inject(given, load, lv, neutral_pu=zero))  # near the star point
    assert not operated(inject(given, load - zero[:, None] / 3, lv, neutral_pu=zero))
    inside = load_scenario("restricted_earth_fault")
    for name in ("inrush", "recovery_inrush"):
        assert not relay(load_scenario(name).model_copy(update={"streams": inside.streams}), given)["trips"]
    weak = {"ct": {"core": "two_slope", "limit_factor": 10, "remanence": (0.6, -0.6, 0.6)}}
    for phases in ("AG", "BCG"):
        assert not relay(
            {"streams": inside.streams, "hv": weak, "events": [fault("hv_bus", phases, cleared_after_s=0.15)]}, given
        )["trips"]


def test_restricted_earth_fault_refuses_a_derived_neutral():
    result = relay({"events": [fault("hv_bus", "AG", cleared_after_s=0.1)]}, settings("neutral_ct"))
    assert (result["trips"], kinds(result)) == ([], {"derived_neutral"})


@pytest.mark.parametrize(
    ("volts", "hz", "expected_s"), [(1.1, 50, None), (1.2, 50, 4.5), (1.08, 45, 4.5), (1.4, 50, 2.0), (1.2, 55, None)]
)
def test_overflux_follows_volts_per_hertz(volts, hz, expected_s):
    idle = balanced(0.0, seconds=5)
    taken = operated(inject(settings(), idle, idle, voltages_pu=balanced(volts, 0, 5, hz))).get("overflux")
    assert taken == (expected_s and pytest.approx(expected_s, rel=0.03))


def test_breaker_failure_only_while_current_flows():
    opening = [{"kind": "open", "at_s": 0.56, "breaker": side} for side in ("hv", "lv")]
    assert "breaker_failure" not in first_trips(relay({"events": [fault(), *opening], "duration_s": 1.2}))
    trips = first_trips(relay({"events": [fault()], "duration_s": 1.2}))
    assert trips["breaker_failure"] - trips["differential"] == pytest.approx(0.4, abs=0.003)
