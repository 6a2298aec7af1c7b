"""CT saturation: the corrector, the external-fault detector, the fast element and `ied ct-check`."""

import math

import numpy as np
import pytest

from ied.relay import engine
from ied.study import campaign, ct_check
from ied.study.ct_check import Duty, composite_errors, fault_current, waveforms
from sv_publisher.merging_unit.sampling import simulate
from sv_publisher.plant.equipment import CurrentTransformer
from sv_publisher.scenario import Scenario, load_scenario
from tests.support import IED, balanced, fault, inject, json_lines, operated, run, settings

TWO_SLOPE = CurrentTransformer(core="two_slope", primary_a=5, burden_mh=2, knee_wb=0.08)
PUBLISHED = Duty(50 / math.sqrt(2), 0.08)
STEEL = CurrentTransformer(core="steel", primary_a=3000, winding_ohm=0.98, burden_ohm=1.2)


def errors(ct, duty, inception=0.0, **corrector):
    true, secondary, restored = waveforms(ct, duty, inception, **corrector)
    return composite_errors(secondary, true, 80), composite_errors(restored, true, 80)


def test_the_published_two_slope_ct_is_restored_in_every_cycle():
    assert errors(TWO_SLOPE, PUBLISHED)[1].max() <= 0.1


def test_three_milliseconds_of_true_current_are_enough():
    true, secondary, restored = waveforms(TWO_SLOPE, Duty(66 / math.sqrt(2), 0.08))
    assert np.argmax(true - secondary > 0.1) / 4 <= 3.25
    assert composite_errors(restored, true, 80).max() <= 0.1


@pytest.mark.parametrize("ct", [STEEL, STEEL.model_copy(update={"core": "two_slope"})])
def test_eighty_percent_remanence(ct):
    raw, restored = errors(ct, Duty(20 * 3000, 0.08, remanence=0.8))
    assert raw[0] > 0.7
    assert np.median(restored[raw > 0.3]) <= 0.1


@pytest.mark.parametrize("segmenter", ["offset_filter", "line", "cosine"])
@pytest.mark.parametrize("restorer", ["extrapolation", "adaptive", "non_adaptive"])
def test_every_method_helps_a_saturated_ct_and_leaves_a_good_one_alone(segmenter, restorer):
    method = {"segmenter": segmenter, "restorer": restorer}
    raw, restored = errors(TWO_SLOPE.model_copy(update={"knee_wb": 0.2}), PUBLISHED, **method)
    assert restored.mean() < 0.6 * raw.mean()
    for inception in np.radians(range(0, 180, 30)):
        _, secondary, restored = waveforms(CurrentTransformer(primary_a=5), PUBLISHED, inception, **method)
        assert np.allclose(restored, secondary, rtol=1e-6)


@pytest.mark.parametrize("time_constant_s", [0.002, 0.004, 0.011, 0.1])
def test_the_offsets_decay_is_found(time_constant_s):
    duty = Duty(100 / math.sqrt(2), time_constant_s)
    raw, restored = errors(TWO_SLOPE.model_copy(update={"knee_wb": 0.25}), duty)
    assert raw[1:].min() > 0.3
    assert restored[1:].max() < 0.03


@pytest.mark.parametrize("seed", [10104, 10323, 10505, 10555, 11013, 11095, 11780])
def test_neither_a_cores_pulse_nor_a_cts_tail_is_restored(seed):
    given = settings()
    scenario = campaign.Conditions("weak").scenario(given, "external_fault", seed)
    samples, fault_rows = campaign.run_scenario(given, scenario), slice(2000, 2240)
    gains = [1 + np.array(side.ct.error_percent) / 100 for side in scenario.sides]
    true = simulate(scenario, ideal=True).reshape(-1, 2, 7)[fault_rows, :, :3] * gains
    raw, restored = (composite_errors(samples[kind][fault_rows, :2, :3], true, 80) for kind in ("inputs", "restored"))
    assert (restored < raw + 0.01).all()


@pytest.mark.parametrize("at_s", np.arange(0.5405, 0.55, 0.001))
def test_a_current_that_drops_with_a_step_in_the_voltage_is_left_alone(at_s):
    """A second fault takes half the current from the LV CTs at once, as their saturating would."""
    events = [fault("lv_bus", "AB", resistance_ohm=0.5), fault("lv_terminal", "AB", at_s, resistance_ohm=0.5)]
    samples = campaign.run_scenario(settings(), Scenario(duration_s=0.6, events=events))
    assert np.array_equal(samples["restored"][:, :2], samples["inputs"][:, :2, :3])


def test_harmonics_in_the_voltages_do_not_stop_the_corrector():
    weak = {"ct": {"core": "two_slope", "limit_factor": 14, "burden_mh": 1}}
    inputs = simulate(Scenario(duration_s=0.6, lv=weak, events=[fault("lv_bus", "AB")])).reshape(-1, 2, 7)
    plain = engine.run(settings(), inputs, 4000)["restored"]
    inputs[:, 0, 4:] += balanced(0.05 * 63_500, seconds=0.6, hz=250, sequence=-1)[: len(inputs)]
    assert np.abs(plain[:, 1] - inputs[:, 1, :3]).max() > 5000
    assert np.allclose(engine.run(settings(), inputs, 4000)["restored"][:, :2], plain[:, :2], atol=100)


def test_the_corrector_rescues_an_overcurrent_stage():
    weak = {"ct": {"core": "two_slope", "limit_factor": 40, "remanence": (0.6, 0, 0)}}
    scenario = Scenario(duration_s=0.6, angle_deg=0, hv=weak, events=[fault("hv_terminal", "AG", resistance_ohm=0.1)])
    stage = {"side": "hv", "pickup_pu": 35, "inrush_blocking": False}
    restored_s, raw_s = (
        operated(campaign.run_scenario(settings(overcurrent=[stage], sides={"hv": {"corrector": on}}), scenario))
        for on in ({"enabled": True}, {"enabled": False})
    )
    assert restored_s["overcurrent"] < 0.52
    assert raw_s.get("overcurrent", math.inf) > restored_s["overcurrent"] + 0.01


def test_the_lag_detector_alone_restores_a_through_fault():
    sides = {side: {"corrector": {"segmenter": "lag"}} for side in ("hv", "lv")}
    off = {side: {"corrector": {"enabled": False}} for side in ("hv", "lv")}
    weak = {"ct": {"core": "two_slope", "limit_factor": 14, "burden_mh": 1}}
    scenario = Scenario(lv=weak, events=[fault("lv_bus", "ABC")])
    lag, raw = (
        campaign.run_scenario(settings(sides=s), scenario)["decision"]["differential"][2000:2400] for s in (sides, off)
    )
    assert lag.mean() < 0.7 * raw.mean()


def test_the_corrector_is_chosen_per_ct():
    samples = campaign.run_scenario(
        settings(sides={"lv": {"corrector": {"phases": "C"}}}), load_scenario("external_fault")
    )
    assert (samples["restored"][:, 1] != samples["inputs"][:, 1, :3]).any(axis=0).tolist() == [False, False, True]


@pytest.mark.parametrize("name", ["inrush", "sympathetic_inrush", "overflux", "load_step"])
def test_inrush_is_left_alone(name):
    given = settings()
    for seed in range(25):
        samples = campaign.run_scenario(given, campaign.Conditions("good").scenario(given, name, seed))
        assert np.array_equal(samples["restored"][:, :2], samples["inputs"][:, :2, :3]), seed


@pytest.mark.parametrize("cleared_after_s", np.arange(0.06, 0.08, 0.004))
def test_a_fault_being_cleared_is_left_alone(cleared_after_s):
    scenario = Scenario(duration_s=0.7, events=[fault("lv_bus", "ABC", cleared_after_s=cleared_after_s)])
    samples = campaign.run_scenario(settings(), scenario)
    assert np.array_equal(samples["restored"][:, :2], samples["inputs"][:, :2, :3])


def test_a_textbook_relay_trips_on_what_ours_rides_through():
    off = {side: {"corrector": {"enabled": False}} for side in ("hv", "lv")}
    blocks = {"external_fault_detector": False, "cross_blocking": False, "gap_blocking": False, "angle_blocking": False}
    ours, textbook = settings(), settings(sides=off, differential=blocks)
    scenario = load_scenario("external_fault")
    assert "differential" in operated(campaign.run_scenario(textbook, scenario))
    assert not operated(campaign.run_scenario(ours, scenario))


def fast_stage(phasor, pickup_pu, wave, **more):
    stage = {"pickup_pu": pickup_pu, "phasor": phasor, "inrush_blocking": False, **more}
    given = settings("line", overcurrent=[stage], distance=None, sides={"hv": {"corrector": {"enabled": False}}})
    currents = wave if wave.ndim == 2 else np.outer(wave, [1, 0, 0])
    return operated(inject(given, np.vstack([np.zeros((160, 3)), currents]))).get("overcurrent", math.inf) - 0.04


def test_the_fast_element_beats_its_predecessor_in_deep_saturation():
    _, secondary, _ = waveforms(TWO_SLOPE, PUBLISHED)
    pickup_pu = 0.45 * PUBLISHED.fault_a / 5
    assert fast_stage("fast", pickup_pu, secondary / 5) <= 0.006
    assert fast_stage("fast_predecessor", pickup_pu, secondary / 5) > 0.04


@pytest.mark.parametrize(("inception", "time_constant_s", "overshoot"), [(np.pi / 2, 1e9, 1.39), (0, 0.1, 3.57)])
def test_the_fast_elements_overshoot_is_as_computed(inception, time_constant_s, overshoot):
    wave = fault_current(Duty(10, time_constant_s), np.arange(800) / 4000, inception)
    assert fast_stage("fast", 10 * overshoot * 0.9, wave) < 0.1
    assert fast_stage("fast", 10 * overshoot * 1.03, wave) == math.inf


def test_the_fast_element_works_on_sequence_currents():
    assert fast_stage("fast", 4, balanced(5.0, sequence=-1), quantity="negative_sequence") < 0.012
    assert fast_stage("fast", 4, balanced(5.0), quantity="negative_sequence", delay_s=0.02) == math.inf


def test_ct_check_follows_the_sizing_formulas():
    found = ct_check.assess(STEEL.model_copy(update={"time_constant_s": 1e6}), Duty(30_000, 0.1, remanence=0.6))
    assert found.needed_never_to_saturate == pytest.approx(10 * (1 + 100 * math.pi * 0.1) / 0.4, rel=0.001)
    # The published flux for 4 ms is 0.75 and for 5 ms 1.2, against the 40 / 25 that this CT has.
    assert 5 < found.time_to_saturation_ms < 6.5
    assert found.safe
    short = ct_check.assess(STEEL, Duty(3000 * 40 / 0.75, 0.1))
    assert short.time_to_saturation_ms == pytest.approx(4, abs=0.15)
    assert short.lower_band_edge_hz == pytest.approx(1 / (2 * math.pi * 10), abs=1e-4)


@pytest.mark.parametrize(
    ("protection_class", "remanence", "cautioned"), [("P", 0.6, False), ("P", 0.8, True), ("PR", 0.8, False)]
)
def test_ct_check_cautions_against_high_remanence(protection_class, remanence, cautioned):
    ct = STEEL.model_copy(update={"protection_class": protection_class})
    found = ct_check.assess(ct, Duty(24_000, 0.1, remanence=remanence))
    assert found.safe
    assert ("remanence" in found.verdict) == cautioned


def test_ct_check_command(tmp_path):
    arguments = [*IED, "ct-check", "--primary-a", 1000, "--fault-a", 30_000, "--limit-factor", 10]
    (found,) = json_lines(run(*arguments, "--json", cwd=tmp_path))
    assert not found["safe"]
    assert found["verdict"].startswith("NOT SAFE")
    assert (tmp_path / "ct-check.png").stat().st_size > 10_000
