"""The unit functions, on drawn waveforms and on the bundled scenarios."""

import numpy as np
import pytest

from ied.relay import engine
from ied.relay.sample import Hold
from ied.study.campaign import run_scenario
from processbus.support import documents
from processbus.support.trip_signals import FUNCTIONS
from sv_publisher.merging_unit.sampling import simulate
from sv_publisher.referee import Outcome
from sv_publisher.scenario import FOLDER, Scenario, load_scenario
from tests.support import balanced, fault, first_trips, inject, kinds, operated, relay, settings

ALONE = {name: {"enabled": False} for name in ("negative_sequence", "turn_fault", "model")}
STAR_STAR = {"vector_group": "YNyn0"}


@pytest.mark.parametrize("name", documents.bundled_names(FOLDER))
def test_bundled_scenario_gives_what_it_expects(name):
    scenario = load_scenario(name)
    result, outcome = relay(scenario), Outcome(scenario)
    for trip in result["trips"]:
        outcome.note_trip([trip["function"]], trip["time_s"])
    assert outcome.problem is None, result
    assert kinds(result) == {"open_ct", "vt_failure"} & {name} or name == "bad_network"


# Through current and the differential at the characteristic, from the published corners and slopes.
@pytest.mark.parametrize(
    ("restraint", "level", "limit"),
    [
        ("largest", 0.8, 0.3),
        ("largest", 1.9, 0.75),
        ("largest", 4, 2.1),
        ("half_sum", 1.6, 0.522),
        ("half_sum", 4, 1.74),
    ],
)
@pytest.mark.parametrize("margin", [0.97, 1.03])
def test_characteristic(restraint, level, limit, margin):
    given = settings(
        transformer=STAR_STAR, differential={"restraint": restraint, "external_fault_detector": False}, **ALONE
    )
    differential = limit * margin
    larger = level if restraint == "largest" else level + differential / 2
    samples = inject(given, balanced(larger, seconds=0.4), balanced(differential - larger, seconds=0.4))
    assert ("differential" in operated(samples)) == (margin > 1)


@pytest.mark.parametrize("hz", [45, 47.5, 50, 55])
@pytest.mark.parametrize("phasor", ["fourier", "adaptive"])
def test_frequency_is_tracked_from_currents_alone(hz, phasor):
    given, step = settings(differential={"phasor": phasor}), np.arange(2400) >= 2000
    samples = inject(given, balanced(0.8 + 2 * step, 0, 0.6, hz), balanced(-0.8, 30, 0.6, hz))
    assert samples["decision"]["frequency_hz"][1999] == pytest.approx(hz, abs=0.01)
    assert samples["decision"]["differential"][-1] == pytest.approx([2] * 3, rel=0.01)
    assert 0.5 < min(operated(samples).values()) < 0.52


def test_three_windings():
    sides = {"lv": {"rated_kv": 35}, "tv": {"rated_kv": 10, "stream": "T1_LV_MU01"}}
    given = settings(transformer={"vector_group": "YNyn0d5"}, sides=sides)
    assert not operated(inject(given, balanced(1.0), balanced(-0.4), balanced(-0.6, -150)))
    assert "differential" in operated(inject(given, balanced(1.0), balanced(-0.4), balanced(0.0)))


def test_polarity_and_a_side_out_of_service():
    assert "differential" in first_trips(relay({}, settings(sides={"lv": {"polarity": "out_of"}})))
    assert not relay({}, settings(sides={side: {"polarity": "out_of"} for side in ("hv", "lv")}))["trips"]
    hv_only = {"streams": Scenario().streams[:1], "load_pu": 0, "events": [fault()]}
    result = relay(hv_only, settings(sides={"lv": {"in_service": False}}))
    assert 0.5 < first_trips(result)["differential"] < 0.53
    assert not result["alarms"]


BLOCKS_OFF = {"second_harmonic_percent": 0, "fifth_harmonic_percent": 0, "angle_blocking": False, "gap_blocking": False}
ANGLES = 2 * np.pi * np.arange(1600)[:, None] / 80


@pytest.mark.parametrize(
    ("wave", "block", "hold"),
    [
        (np.cos(ANGLES) + 0.17 * np.sin(2 * ANGLES), {"second_harmonic_percent": 15}, Hold.SECOND_HARMONIC),
        (np.cos(ANGLES) + 0.2 * np.cos(5 * ANGLES), {"fifth_harmonic_percent": 15}, Hold.FIFTH_HARMONIC),
        (np.cos(ANGLES) + 0.077 * np.cos(2 * ANGLES), {"angle_blocking": True}, Hold.HARMONIC_ANGLE),
        (np.maximum(np.cos(ANGLES) + 0.6, 0), {"gap_blocking": True}, Hold.CURRENT_GAP),
    ],
)
def test_each_block_alone_holds_its_own_kind_of_wave(wave, block, hold):
    currents = 3 * wave * [1, -0.5, -0.5], balanced(0.0, seconds=0.4)
    assert "differential" in operated(inject(settings(differential=BLOCKS_OFF, **ALONE), *currents))
    samples = inject(settings(differential=BLOCKS_OFF | block, **ALONE), *currents)
    assert not operated(samples)
    assert samples["decision"]["holds"][-1] & hold


@pytest.mark.parametrize("second", [0.2, 0.5])
def test_a_large_test_current_with_a_second_harmonic_holds_from_its_first_cycle(second):
    for start, lead in np.radians([(start, lead) for start in range(0, 360, 45) for lead in range(0, 360, 30)]):
        wave = np.cos(ANGLES + start) + second * np.cos(2 * (ANGLES + start) + lead)
        wave[:800] = 0
        assert not operated(inject(settings(**ALONE), 2.5 * wave * [1, -1, 0], 0 * wave * [1, 1, 1])), (start, lead)


def test_cross_blocking():
    currents = balanced(2.0, seconds=0.4) + np.sin(2 * ANGLES) * [1, -1, 0], balanced(0.0, seconds=0.4)
    currents[0][:200] = 0
    for cross_blocking in (True, False):
        given = settings(differential={"cross_blocking": cross_blocking, "waveform_release": False}, **ALONE)
        assert bool(operated(inject(given, *currents))) != cross_blocking


def test_high_set_ignores_harmonics_and_a_single_wild_sample():
    distorted = 16 * (np.cos(ANGLES) + 0.5 * np.cos(2 * ANGLES)) * [1, -1, 0]
    assert operated(inject(settings(), distorted, 0 * distorted))["high_set"] < 0.025
    for size in (3, 30, 3000):
        spiked = balanced(0.8, seconds=0.6)
        spiked[1500, 0] += size
        assert not operated(inject(settings(), spiked, balanced(-0.8, 30, 0.6), voltages_pu=balanced(1.0, 30, 0.6)))


def test_one_sample_at_a_time_decides_as_all_at_once():
    given, inputs = settings(), simulate(load_scenario("evolving_fault")).reshape(-1, 2, 7)
    state, singly = engine.Engine.new(), engine.blank_samples(inputs)
    engine.configure(state, given, 4000)
    for at in range(len(singly)):
        engine.step_all(state, singly[at : at + 1])
    assert singly["decision"]["trips"].any()
    assert singly.tobytes() == engine.run(given, inputs, 4000).tobytes()


@pytest.mark.parametrize("phases", ["A", "B", "C"])
def test_the_faulted_phase_is_named(phases):
    for event in (fault(phases=f"{phases}G"), {"kind": "turn_fault", "at_s": 0.5, "phase": phases, "percent": 1}):
        assert relay({"events": [event]})["trips"][0]["phases"] == phases


@pytest.mark.parametrize("form", ["inductance", "linear_core", "prediction"])
def test_each_model_form_finds_faults_fast_and_ignores_magnetising_current(form):
    given = settings(model={"form": form})
    for angle_deg in range(0, 180, 30):
        bay = {
            "angle_deg": angle_deg,
            "duration_s": 0.6,
            "transformer": {"ratio_error_percent": 5, "impedance_percent": 12.8},
        }
        for event in (fault("lv_terminal", "AB", resistance_ohm=5), {"kind": "turn_fault", "at_s": 0.5, "percent": 8}):
            assert 0.5 < operated(run_scenario(given, Scenario(**bay, events=[event])))["model"] <= 0.51
        assert not operated(
            run_scenario(given, Scenario(**bay, events=[{"kind": "supply", "at_s": 0.5, "voltage_pu": 1.25}]))
        )


@pytest.mark.parametrize("side", ["hv", "lv"])
@pytest.mark.parametrize("step_s", [-0.001, -0.0007, 0.0007, 0.001])
def test_the_model_takes_no_slip_of_a_clock_for_a_small_fault(side, step_s):
    for angle_deg in (0, 20, 40):
        slip = {"kind": "clock_step", "at_s": 0.5, "side": side, "step_s": step_s}
        scenario = Scenario(load_pu=1.0, angle_deg=angle_deg, duration_s=0.56, events=[slip])
        assert "model" not in operated(run_scenario(settings(), scenario))


@pytest.mark.parametrize("phases", ["A", "ABC"])
def test_with_a_failed_vt_the_model_stands_down_and_the_rest_go_on(phases):
    failure = {"kind": "vt_failure", "at_s": 0.3, "phases": phases}
    assert not relay({"events": [failure, {"kind": "supply", "at_s": 0.5, "voltage_pu": 1.25}]})["trips"]
    samples = run_scenario(settings(), Scenario(events=[failure, fault("lv_terminal", "BC")], duration_s=0.6))
    assert not samples["decision"]["ready"][1999] >> FUNCTIONS.index("model") & 1
    assert "model" not in operated(samples)
    assert operated(samples)["differential"] < 0.52


def test_negative_sequence_needs_two_sides_and_their_agreement():
    given = settings(transformer=STAR_STAR)

    def trips(hv, lv):
        step = np.arange(1600) > 800
        unbalance = [balanced(size * step, seconds=0.4, sequence=-1) for size in (hv, lv)]
        return "negative_sequence" in operated(
            inject(given, balanced(0.8, 0, 0.4) + unbalance[0], balanced(-0.8, 0, 0.4) + unbalance[1])
        )

    assert [trips(0.05, 0.05), trips(0.5, -0.5), trips(0.1, 0.03)] == [True, False, False]
