"""Adaptive phasors, distance and the other backups, against tables and closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest

from ied.relay import engine
from ied.relay.measure import orthogonal
from ied.replay import replay
from processbus import goose
from processbus.ethernet import NS, Batch, Header
from processbus.goose import Bits, Goose
from sv_publisher.export import scenario_frames
from sv_publisher.merging_unit.sampling import simulate
from sv_publisher.scenario import Scenario, load_scenario
from tests.support import balanced, fault, first_trips, former_response, inject, kinds, operated, relay, settings

ESTIMATORS = ["line_model", "fourier", "two_samples", "three_samples"]


@pytest.mark.parametrize(
    ("taps", "step_ms", "a", "b"),
    [
        (14, 1.75, [0.0754, 0.1513, 0.0913, -0.0182], [0.0883, 0.0838, -0.1030, -0.1147]),
        (16, 1.6, [0.0492, 0.1299, 0.1189, -0.0235], [0.0407, 0.0675, -0.0261, -0.0594]),
        (18, 1.35, [0.0471, 0.1200, 0.1111, -0.0187], [0.0588, 0.1002, -0.0074, -0.0729]),
    ],
)
def test_former_coefficients_match_the_published_table(taps, step_ms, a, b):
    ours = orthogonal.filters(taps, math.tau * step_ms / 20)
    assert np.array(ours)[:, [0, 1, 2, -1]] == pytest.approx(np.array([a, b]), abs=1e-4)


@pytest.mark.parametrize(
    ("rate", "nominal"),
    [(1200, 60), (2400, 50), (4000, 50), (4000, 60), (4800, 50), (5760, 60), (14400, 50), (15360, 60)],
)
def test_former_keeps_amplitude_and_quadrature_off_nominal(rate, nominal):
    for hz in nominal * np.linspace(0.9, 1.1, 9):
        angles = math.tau * hz * np.arange(rate // 4) / rate
        ends, phasors = former_response(np.cos(angles) + 0.5, rate, nominal)
        settled = (phasors * np.exp(-1j * angles[ends]))[ends > 0.1 * rate]
        assert np.abs(settled) == pytest.approx(1, abs=0.01)
        assert np.ptp(np.angle(settled, deg=True)) < 0.1  # any error in the 90° would make the angle swing


def test_former_never_gives_nan_or_a_spike():
    random = np.random.default_rng(1)
    for _ in range(60):
        wave = np.cos(math.tau * random.uniform(45, 55) * np.arange(1200) / 4000 + random.uniform(0, 7))
        wave *= np.repeat(random.choice([0, 1e-9, 0.1, 1], 6), 200)
        assert (
            np.abs(former_response(wave + random.choice([0, 1e-3]) * random.standard_normal(1200), 4000, 50)[1]).max()
            < 1.35
        )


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
        assert delay_s < trip["time_s"] - 0.5 < delay_s + 0.04


def test_distance_is_blocked_by_vt_failure_and_by_inrush():
    instant = settings(distance={"zones": [{"reactance_ohm": 80, "resistance_ohm": 80}]})
    assert not relay(load_scenario("vt_failure"), instant)["trips"]
    assert not relay(load_scenario("inrush"), instant)["trips"]
    unblocked = settings(distance={"inrush_blocking": False, "zones": [{"reactance_ohm": 80, "resistance_ohm": 80}]})
    assert "distance" in first_trips(relay(load_scenario("inrush"), unblocked))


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


def test_an_open_ct_alarms_and_a_heavy_fault_still_trips():
    result = relay(
        {
            "load_pu": 1,
            "events": [{"kind": "open_ct", "at_s": 0.5, "side": "hv", "phases": "C"}, fault(at_s=3.0)],
            "duration_s": 3.1,
        }
    )
    assert result["alarms"][0]["detail"].startswith("hv phase C")
    assert 3.0 < result["trips"][0]["time_s"] < 3.03


def with_goose(scenario, kind, values_at, given=None, watch=None, **entry):
    """Replay with one GOOSE input, whose data set at each time `values_at` gives; None is silence."""
    message, frames, last = (
        Goose(Header(0x010CCD010002, 2, 2), "CB/LLN0$GO$g", "set", (), time_allowed_to_live_ms=100),
        [],
        None,
    )
    for step in range(round(scenario.duration_s * 50)):
        if values := values_at(step / 50):
            message, last = replace(message, values=values, st_num=message.st_num + (values != last)), values
            frames.append((step * NS // 50, goose.encode(message)))
    frames += [frame for batch in scenario_frames(scenario) for frame in batch]
    inputs = [{"kind": kind, "gocb_ref": message.gocb_ref, "destination": "01-0C-CD-01-00-02", **entry}]
    return replay(settings(inputs=inputs, **given or {}), [Batch.of(sorted(frames))], watch=watch).as_json()


def test_external_block_and_its_loss():
    scenario = Scenario(events=[fault("lv_terminal", "AB")], duration_s=0.7)
    blocked = with_goose(scenario, "block", lambda _: (True, Bits.quality()))
    assert (blocked["trips"], kinds(blocked)) == ([], {"external_block"})
    some = first_trips(with_goose(scenario, "block", lambda _: (True,), functions=["model"]))
    assert "differential" in some and "model" not in some
    for values_at in (
        lambda _: (True, Bits.quality(invalid=True)),
        lambda _: (True, Bits.quality(test=True)),
        lambda t: t < 0.2 and (True,),
    ):
        assert with_goose(scenario, "block", values_at)["trips"]
    assert "goose_input_lost" in kinds(with_goose(Scenario(duration_s=3.2), "block", lambda _: None))


def test_tap_position_removes_the_standing_differential():
    blocks, scenario = [], Scenario(transformer={"ratio_error_percent": 4 * 1.78}, load_pu=1)
    result = with_goose(
        scenario,
        "tap",
        lambda t: (4 * (t > 0.5),),
        watch=lambda _, samples: blocks.append(samples["decision"]["differential"]),
    )
    differential = np.concatenate(blocks)
    assert differential[1900].min() > 0.05 > 0.01 > differential[-1].max()
    assert not result["trips"]


def test_latch_and_reset():
    scenario, blocks = Scenario(events=[{"kind": "turn_fault", "at_s": 0.5, "percent": 0.5}], duration_s=1.5), []
    options = {"goose": {"latch": True}, "breaker_failure": None}
    with_goose(
        scenario, "reset", lambda t: (t > 1.2,), options, lambda _, samples: blocks.append(samples["outputs"] & 1)
    )
    assert np.flatnonzero(np.diff(np.concatenate(blocks))) / 4000 == pytest.approx([0.516, 1.22], abs=0.005)


def test_a_breaker_that_reports_closed_has_failed_even_with_no_current():
    opening = [{"kind": "open", "at_s": 0.56, "breaker": side} for side in ("hv", "lv")]
    scenario = Scenario(events=[fault(), *opening], duration_s=1.1)
    for octet, failed in ((b"\x80", True), (b"\x40", False)):
        assert (
            "breaker_failure" in first_trips(with_goose(scenario, "breaker", lambda _, o=octet: (Bits(o, 6),)))
        ) == failed


def test_an_open_ct_that_makes_contact_again_slowly_does_not_trip():
    contact = np.interp(np.arange(6000), [0, 1999, 2000, 3000, 4200], [1, 1, 0, 0, 1])
    hv = balanced(0.6, seconds=1.5)
    hv[:, 2] *= contact
    samples = inject(settings(), hv, balanced(-0.6, 30, 1.5))
    assert not operated(samples)
    assert samples["decision"]["open_cts"][[1900, 2100, 4000, -1], 0].tolist() == [0, 4, 4, 0]


def test_a_bay_that_was_long_dead_has_no_failed_vt_when_it_is_energised():
    events = [
        {"kind": "turn_fault", "at_s": 0, "percent": 5},
        {"kind": "close", "at_s": 6, "residual_flux_pu": (0.6, 0, -0.6)},
    ]
    result = relay({"hv": {"closed": False}, "events": events, "duration_s": 6.1})
    assert not result["alarms"]
    assert 6 < first_trips(result)["model"] < 6.04
    assert kinds(relay({"hv": {"vt_position": "none"}, "duration_s": 5.2})) == {"vt_failure"}
