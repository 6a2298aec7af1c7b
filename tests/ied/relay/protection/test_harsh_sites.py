"""Healthy cases of the fleet, made harsher than a campaign draws them."""

import pytest

from ied.settings import load_settings
from ied.study import campaign, fleet
from sv_publisher.scenario import Scenario
from sv_publisher.typical import merged


def run(name, seed, *further_events, bay=None, drawn_cts="mixed", last_event=None, **changes):
    given, conditions = load_settings(bay) if bay else fleet.draw_settings(name, seed), campaign.Conditions(drawn_cts)
    data = merged(conditions.scenario(given, name, seed).model_dump(exclude_unset=True), changes)
    *earlier, last = data["events"]
    scenario = Scenario.model_validate(data | {"events": [*earlier, last | (last_event or {}), *further_events]})
    result = campaign.judge_case(given, conditions, name, seed, scenario, campaign.relay_inputs(given, scenario))
    return result.times_s, result.alarms


def cts(*remanence, **fields):
    return {"ct": {"remanence": remanence, **fields}}


HOLDS = {}, ()


# The last three have two cores' pulses of opposite sign, so the current truly swings both ways.
@pytest.mark.parametrize("seed", [96_100_000 + n for n in (161, 507, 561, 4119, 6470, 6730, 6959)])
def test_a_long_cable_that_rings_slowly_leaves_an_inrush_its_gaps(seed):
    assert run("energising_with_cable", seed, hv={"cable_km": 1.5 + seed % 7 / 2}) == HOLDS


@pytest.mark.parametrize("load_pu", [0, 0.03, 0.06, 0.12])
@pytest.mark.parametrize("seed", [98_000_000 + n for n in (27, 77, 98, 314)])
def test_a_fault_outside_that_takes_a_cables_current_away_is_no_turn_fault(seed, load_pu):
    loads = [{"current_pu": load_pu}] if load_pu else []
    assert run("bus_fault", seed, hv={"cable_km": 1.9}, lv={"loads": loads}) == HOLDS


def test_a_cable_at_light_load_hides_no_turns():
    times_s, _ = run("sudden_turns", 0, hv={"cable_km": 2}, lv={"loads": [{"current_pu": 0.1}]})
    assert 0 < min(times_s.values()) < 0.04


@pytest.mark.parametrize(
    ("seed", "hv", "lv"),
    [
        (
            97_000_376,
            cts(0.638, -0.669, 0.766, primary_a=71, limit_factor=17),
            cts(-0.619, 0.536, -0.798, primary_a=3422, limit_factor=10.1),
        ),
        (97_001_647, cts(0.566, -0.537, -0.649), cts(0.515, 0.777, -0.743)),
    ],
)
def test_a_furnace_that_drives_a_magnetised_ct_into_its_knee_is_no_turn_fault(seed, hv, lv):
    assert run("arc_furnace", seed, hv=hv, lv=lv) == HOLDS


def test_a_cts_error_that_fades_beside_a_steady_tail_is_no_turn_fault():
    hv = cts(0.647, -0.512, -0.546, primary_a=995.3, limit_factor=11.35)
    lv = cts(-0.628, -0.653, -0.647, primary_a=19667, limit_factor=11.36)
    assert run("reclosing", 97_000_104, hv=hv, lv=lv) == HOLDS


def test_load_that_a_ct_loses_is_known_though_both_sides_feed_the_inrush():
    assert run("reclosing", 97_001_216, transformer={"knee_pu": 1.1438, "saturated_reactance_percent": 11.148}) == HOLDS


def test_a_saturated_cts_loss_may_lead_its_load_in_a_short_gap():
    bus = {"kind": "fault", "at_s": 0.5726, "place": "hv_bus", "phases": "CAG", "resistance_ohm": 0.09695}
    assert run("clock_step", 99_000_122, bus | {"cleared_after_s": 0.12432}, duration_s=1.2) == HOLDS


def test_the_first_pulse_after_the_supply_returns_is_no_turn_fault():
    bus = {"kind": "fault", "at_s": 1.0704, "place": "hv_bus", "phases": "ABC", "resistance_ohm": 1.8409}
    assert run("reclosing", 99_000_084, bus | {"cleared_after_s": 0.19723}, duration_s=1.6) == HOLDS


@pytest.mark.parametrize("seed", [98_100_113, 98_100_122, 98_100_223])
def test_a_pole_that_stays_open_is_no_failed_vt(seed):
    assert run("open_phase", seed, duration_s=6) == HOLDS


@pytest.mark.parametrize(
    ("name", "seed", "hv", "lv"),
    [
        (
            "downstream_energising",
            99_500_119,
            cts(-0.4, 0.624, -0.8, limit_factor=10.01),
            cts(0.573, 0.556, -0.78, limit_factor=18.23),
        ),
        (
            "parallel_energising",
            99_500_199,
            cts(0.691, -0.511, 0.539, limit_factor=24.53),
            cts(-0.445, 0.794, -0.327, limit_factor=10.18),
        ),
    ],
)
def test_a_magnetised_cts_growing_offset_is_not_that_of_an_inductive_turn_fault(name, seed, hv, lv):
    assert run(name, seed, drawn_cts="weak", hv=hv, lv=lv) == HOLDS


@pytest.mark.parametrize("seed", [52, 58])
def test_an_earth_fault_inside_is_not_taken_for_what_stressed_cts_hide(seed):
    earth = {"kind": "winding_fault", "at_s": 0.7, "winding": "hv", "phase": "A", "percent": 8, "resistance_ohm": 0.1}
    times_s, _ = run("downstream_energising", seed, earth)
    assert 0 < min(times_s.values()) < 0.03


def test_a_cts_pulse_just_before_the_earlier_half_cycle_counts_as_background():
    hv, lv = cts(-0.798, -0.301, -0.409, limit_factor=18.81), cts(0.308, 0.792, 0.612, limit_factor=19.67)
    assert run("arc_furnace", 99_600_648, drawn_cts="weak", hv=hv, lv=lv) == HOLDS


def test_a_ct_that_was_learnt_near_its_knee_may_err_otherwise_after_a_fault_outside():
    hv, lv = cts(0.564, -0.776, -0.793, limit_factor=13.2), cts(0.657, -0.576, -0.489, limit_factor=23.69)
    assert run("bus_fault", 99_601_074, drawn_cts="weak", hv=hv, lv=lv, duration_s=1.3) == HOLDS


def test_a_cts_error_that_still_grows_after_a_furnace_is_switched_on_is_no_turn_fault():
    sides = {
        "hv": cts(-0.319, -0.445, 0.626, limit_factor=15.73),
        "hv2": cts(0.396, -0.453, -0.792, limit_factor=18.32),
        "lv": cts(0.77, -0.337, -0.596, limit_factor=15.12),
    }
    assert run("arc_furnace", 99_700_042, bay="breaker_and_a_half", drawn_cts="weak", **sides) == HOLDS


@pytest.mark.parametrize("seed", [100_000_187, 100_000_335])
def test_a_noisy_background_leaves_one_turn_in_sight(seed):
    times_s, _ = run("one_turn", seed, bay="ied")
    assert 0 < min(times_s.values()) < 0.04


@pytest.mark.parametrize(("seed", "cable_km"), [(110_000_162, 1.9), (110_002_146, 1.8)])
def test_a_cable_behind_a_late_pole_holds_with_no_healthy_voltage(seed, cable_km):
    assert run("energising_pole_by_pole", seed, hv={"cable_km": cable_km}) == HOLDS


@pytest.mark.parametrize(
    ("seed", "at_s", "phases", "resistance_ohm"),
    [
        (110_000_083, 0.76684, "AG", 0.71098),
        (110_000_509, 0.57161, "CAG", 7.9044),
        (110_001_202, 0.67095, "BCG", 15.597),
        (110_002_239, 0.77642, "BG", 1.2002),
        (110_002_559, 0.53488, "AG", 1.7032),
    ],
)
def test_an_earth_fault_outside_holds_through_cts_that_an_inrush_has_saturated(seed, at_s, phases, resistance_ohm):
    bus = {"kind": "fault", "at_s": at_s, "place": "hv_bus", "phases": phases, "resistance_ohm": resistance_ohm}
    assert run("energising", seed, bus | {"cleared_after_s": 0.17}, duration_s=1.2) == HOLDS


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {
            "angle_deg": 26.7,
            "hv": cts(-0.61, 0.68, -0.77, limit_factor=37.3, burden_mh=1.66, saturated_mh=0.87),
            "lv": cts(0.79, -0.77, 0.62, limit_factor=59.6, burden_mh=1.34, saturated_mh=0.14),
        },
        {
            "angle_deg": 4.8,
            "hv": cts(0.76, 0.69, 0.74, limit_factor=38.4, burden_mh=0.86, saturated_mh=1.12),
            "lv": cts(-0.71, -0.76, -0.75, limit_factor=56.2, burden_mh=1.37, saturated_mh=0.12),
        },
    ],
)
def test_two_sides_cts_that_saturate_together_in_a_fault_outside_are_no_turn_fault(changes):
    assert run("bus_fault_high_remanence", 121_000_354, **changes) == HOLDS


@pytest.mark.parametrize("remanence", [(-0.8, 0.63, -0.73), (0.8, -0.4, 0.4), (0.4, 0.8, -0.8)])
def test_a_steel_ct_that_sits_at_its_knee_when_the_relay_starts_is_learnt(remanence):
    assert run("bus_fault_high_remanence", 121_000_502, hv=cts(*remanence), duration_s=4) == HOLDS


def test_a_ct_at_its_knee_may_lose_all_of_a_light_fault_outside():
    sides = {"hv": cts(-0.62, 0.73, -0.78), "lv": cts(0.63, -0.67, -0.79)}
    assert run("earthing_transformer", 140_000_397, drawn_cts="weak", **sides) == HOLDS


def test_tails_that_come_to_be_alike_in_a_sides_cts_still_count():
    sides = {"hv": cts(-0.78, 0.78, 0.71), "lv": cts(0.73, 0.61, -0.69)}
    assert run("reclosing", 140_000_300, drawn_cts="weak", **sides) == HOLDS


def test_a_tail_that_is_still_settling_in_a_short_gap_is_no_turn_fault():
    assert run("severe_inrush", 140_000_539, bay="ied") == HOLDS


def test_the_step_that_late_poles_leave_in_a_gap_is_no_flattened_crest():
    assert run("energising_pole_by_pole", 140_001_395, drawn_cts="weak") == HOLDS


def deep_inrush(name, seed, knee_pu, flux_pu, **sides):
    changes = {"last_event": {"residual_flux_pu": flux_pu}, "transformer": {"knee_pu": knee_pu}}
    return run(name, 140_000_000 + seed, drawn_cts="weak", **changes, **sides)


@pytest.mark.parametrize(
    ("seed", "flux_pu", "remanence"),
    [
        (204, (-0.85, 0.22, 0.63), (0.62, 0.75, 0.73)),
        (1578, (-0.38, 0.85, -0.47), (0.67, 0.74, -0.79)),
        (3564, (0.36, -0.85, 0.49), (-0.66, -0.63, -0.66)),
    ],
)
def test_late_poles_may_fill_the_gap_after_a_pulse_that_a_ct_has_made_a_sinusoid(seed, flux_pu, remanence):
    assert deep_inrush("energising_pole_by_pole", seed, 1.123, flux_pu, hv=cts(*remanence)) == HOLDS


def test_the_flank_of_a_pulse_is_no_gap():
    assert deep_inrush("energising_with_cable", 770, 1.108, (0.74, -0.85, 0.11), hv=cts(0.65, -0.75, -0.72)) == HOLDS


@pytest.mark.parametrize(
    ("seed", "knee_pu", "flux_pu"), [(97, 1.105, (-0.24, -0.61, 0.85)), (119, 1.137, (0.85, 0, -0.85))]
)
def test_cts_that_hide_a_neighbours_inrush_lose_more_than_the_load(seed, knee_pu, flux_pu):
    assert deep_inrush("parallel_energising", seed, knee_pu, flux_pu) == HOLDS


@pytest.mark.parametrize("angle_deg", range(250, 310, 4))
def test_a_tap_changers_last_pole_adds_to_what_the_others_have_left(angle_deg):
    step = {"percent": -1.8, "pole_delays_s": (0.0626, 0.0283, 0.0291)}
    assert run("tap_change", 140_000_278, last_event=step, hv={"cable_km": 1}, angle_deg=angle_deg) == HOLDS


@pytest.mark.parametrize("gapped", ["TPY", "TPZ"])
@pytest.mark.parametrize("name", ["energising_high_remanence", "reclosing", "bus_fault", "arc_furnace"])
def test_gapped_cts_that_lose_the_offset_cause_no_trip(name, gapped):
    side = cts(0, 0, 0, protection_class=gapped)
    for seed in range(3):
        assert run(name, seed, hv=side, lv=side) == HOLDS


def test_a_cts_error_that_fades_is_not_excused_by_two_tails_that_cancel():
    assert run("bus_fault", 170_000_503, drawn_cts="weak") == HOLDS


def test_a_magnetised_ct_may_lose_all_of_its_load_in_the_first_gap():
    assert run("severe_inrush", 170_001_406, bay="ied", drawn_cts="weak") == HOLDS


def test_a_cables_ringing_is_no_sinusoid_in_a_gap():
    assert run("energising_with_cable", 170_001_163, drawn_cts="weak") == HOLDS


def test_two_cts_tails_that_leave_one_pair_of_cores_no_gap_are_no_fault():
    assert run("energising_high_remanence", 172_002_157, drawn_cts="weak") == HOLDS


@pytest.mark.parametrize(("name", "seed"), [("reclosing", 171_000_429), ("bus_fault_high_remanence", 171_000_431)])
def test_cts_that_pulses_have_saturated_may_lose_a_change_of_through_current(name, seed):
    assert run(name, seed) == HOLDS


@pytest.mark.parametrize("later_s", [-0.0003, 0.0, 0.0003])
def test_a_ct_that_the_first_fault_left_magnetised_does_no_work_on_reclosing(later_s):
    again = {"at_s": 1.19978 + later_s}
    assert run("reclosing", 201_000_075, bay="breaker_and_a_half", last_event=again) == HOLDS


def test_nor_does_one_whose_pulses_fade_in_a_long_fault():
    assert run("earthing_transformer", 202_000_053, bay="breaker_and_a_half") == HOLDS
