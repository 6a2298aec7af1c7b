"""Inrushes and CT errors drawn from formulas, so that what is a fault is known without any simulator."""

import numpy as np
import pytest

from tests.support import balanced, inject, operated, settings

BAY = settings("autotransformer")
TIME_S = np.arange(4000)[:, None] / 4000


def one_core(amplitude, core, degrees=0.0):
    return amplitude * np.cos(2 * np.pi * 50 * TIME_S + np.radians(degrees)) * (np.arange(3) == core)


def pulses(peak, core, width_deg=140, degrees=0.0):
    knee = np.cos(np.radians(width_deg / 2))
    return peak * (one_core(1, core, degrees) - knee).clip(0) / (1 - knee) * (np.arange(3) == core)


def on_closing(current):
    return operated(inject(BAY, current * (TIME_S >= 0.21), 0 * current))


@pytest.mark.parametrize(("follows_the_tail", "first"), [(False, "turn_fault"), (True, None)])
def test_a_current_in_the_gaps_is_a_fault_unless_it_follows_the_cts_tail(follows_the_tail, first):
    """Even the least tail could cause that much."""
    tail = np.interp(TIME_S, [0.2, 0.45], [0.25, 0.75])
    in_gaps = one_core(0.21 * (tail / 0.25 if follows_the_tail else 1), 1, 60)
    trips = on_closing(pulses(4, 0) - tail * [1, 0, 0] + in_gaps)
    assert min(trips, key=trips.get, default=None) == first


@pytest.mark.parametrize(("drawn_pu", "is_prompt"), [(0.4, False), (1.0, True)])
def test_only_a_large_current_between_pulses_needs_no_second_gap(drawn_pu, is_prompt):
    trips = on_closing(pulses(5, 0, 180) + one_core(drawn_pu, 1))
    assert (min(trips.values()) < 0.21 + 0.045) == is_prompt


@pytest.mark.parametrize("width_deg", [200, 230, 250])
@pytest.mark.parametrize("time_constant_s", [0.004, 0.01, 0.03])
def test_two_cores_wide_pulses_through_one_saturated_ct_hold(width_deg, time_constant_s):
    """On a delta side one line carries both, and is left with a gap of 300° less their width."""
    one, other = pulses(4, 0, width_deg)[:, 0], pulses(4, 0, width_deg, -60)[:, 0]
    lines = np.stack([one, other, -one - other], axis=1) * (TIME_S >= 0.21)
    lost = 0.0
    for row in lines:
        lost += (row[2] - lost) / (time_constant_s * 4000)
        row[2] -= lost
    assert not operated(inject(settings(), 0 * lines, lines / np.sqrt(2)))


def closing_on_a_tie(load_pu, pulse_pu, time_constant_s, drawn=0.0):
    """The side that takes the load feeds half of the inrush, and its CT of phase A starts at its knee."""
    load, fed = balanced(load_pu, -20, 1), pulses(pulse_pu, 0, 90, -90) / 2
    feeding, loaded = (load + fed + drawn) * (TIME_S > 0.21), (fed - load) * (TIME_S > 0.21)
    beyond_the_knee = 0.0
    for row in loaded:
        row[0] -= max(beyond_the_knee, 0) / time_constant_s
        beyond_the_knee += row[0] / 4000
    return operated(inject(BAY, feeding, loaded))


@pytest.mark.parametrize("load_pu", [0.4, 0.8])
@pytest.mark.parametrize("pulse_pu", [1.2, 2, 3])
@pytest.mark.parametrize("time_constant_s", [0.008, 0.012, 0.025])
def test_a_ct_that_the_load_takes_past_its_knee_in_each_gap_holds(load_pu, pulse_pu, time_constant_s):
    assert not closing_on_a_tie(load_pu, pulse_pu, time_constant_s)


@pytest.mark.parametrize(("core", "drawn_pu"), [(0, 0.2), (1, 0.5), (2, 0.2)])
def test_turns_show_beside_such_a_ct(core, drawn_pu):
    """In one of the cores, they and the CT's error add up to a nearly balanced current, which hides more."""
    assert "turn_fault" in closing_on_a_tie(0.4, 1.2, 0.012, one_core(drawn_pu, core, -120 * core - 30))


def test_one_pole_that_fed_a_load_proves_no_flux_however_briefly_it_was_steady():
    for closed in range(1080, 1100):
        first, others = np.arange(4000)[:, None] >= 810, np.arange(4000)[:, None] >= closed
        load = one_core(0.3, 1, -20) * first
        inrush = 3 * np.sin(np.pi * ((np.arange(4000)[:, None] - closed) / 40).clip(0, 1)) * [-1, 0, 1] * others
        assert "model" not in operated(inject(BAY, load + inrush, -load, voltages_pu=balanced(1, seconds=1))), closed


@pytest.mark.parametrize(("load_pu", "drawn_pu", "trips"), [(0.12, 0.0, False), (1.0, 0.0, False), (1.0, 1.2, True)])
def test_losses_that_were_learnt_at_light_load_are_no_ratio_error(load_pu, drawn_pu, trips):
    """1 % of losses are 8 % of that load, and nothing beside a through fault."""
    through = np.where(TIME_S < 0.6, balanced(load_pu, -20, 1), balanced(10, -85, 1))
    drawn = balanced(0.01, -20, 1) + balanced(drawn_pu, -40, 1) * [1, 0, 0] * (TIME_S > 0.62)
    given = settings("autotransformer", transformer={"ratio_range_percent": 12})
    assert (operated(inject(given, 1.04 * through + drawn, -through)).get("differential", 1) < 0.66) == trips


@pytest.mark.parametrize(("error_pu", "drawn_pu", "trips"), [(0.03, 0.0, False), (0.0, 0.0, False), (0.0, 0.9, True)])
def test_a_magnetised_cts_error_at_load_is_no_ratio_error(error_pu, drawn_pu, trips):
    """Its second harmonic gives it away. The fault's current then takes the remanence out."""
    fault = balanced(6, -85, 1)[:, :1] * [1, -0.5, -0.5] if error_pu else balanced(6, -85, 1)
    through = np.where(TIME_S < 0.6, balanced(0.4, -20, 1), fault)
    error = (balanced(error_pu, -20, 1) + balanced(error_pu / 8, 0, 1, hz=100)) * (TIME_S < 0.6)
    drawn = balanced(drawn_pu, -50, 1) * [1, 0, 0] * (TIME_S > 0.62)
    assert bool(operated(inject(BAY, through - error + drawn, -through))) == trips


@pytest.mark.parametrize("load_pu", [0.0, 0.2])
@pytest.mark.parametrize(("for_s", "trips"), [(0.1, False), (0.7, True)])
def test_a_cable_behind_one_pole_draws_like_turns_but_only_until_the_others_close(load_pu, for_s, trips):
    closed = (TIME_S >= 0.21) * np.array([1, 0, 0]) | (0.21 + for_s <= TIME_S)
    load = balanced(load_pu, -20, 1) * closed
    samples = inject(BAY, load + balanced(0.06, 90, 1) * closed, -load, voltages_pu=balanced(1, seconds=1))
    assert bool(operated(samples)) == trips


@pytest.mark.parametrize(("drawn_pu", "trips"), [(0.0, False), (0.08, True)])
def test_turns_that_a_dying_inrush_cancels_are_not_learnt_as_it_dies(drawn_pu, trips):
    """A saturated CT leaves the inrush a fundamental and a second harmonic, and no gap."""
    time_s = np.arange(48_000)[:, None] / 4000
    inrush = balanced(-0.08, -60, 12) + balanced(0.04, 0, 12, hz=100)
    drawn = (inrush * np.exp(-time_s / 6) + balanced(drawn_pu, -60, 12)) * [1, 0, 0] * np.clip(time_s * 2 - 1, 0, 1)
    load = balanced(0.8, -20, 12)
    assert bool(operated(inject(BAY, load + drawn, -load))) == trips


def test_a_surge_lends_a_balanced_differential_no_unbalance():
    """A far tap and a late clock leave only the lack of negative sequence to hold the adaptive measures."""
    for start in range(3200, 3280, 3):
        surge = np.isin(np.arange(4000)[:, None], (start, start + 1)) * [0, 0, 4]
        assert not operated(inject(BAY, balanced(0.88, 6, 1) + surge, -balanced(0.8, seconds=1))), start


@pytest.mark.parametrize("load_pu", [0.0, 0.08, 0.2])
@pytest.mark.parametrize("charging_pu", [0.06, 0.1, 0.25])
@pytest.mark.parametrize(("for_s", "trips"), [(0.1, False), (0.7, True)])
def test_without_voltages_one_poles_cable_is_told_from_turns_by_time_alone(load_pu, charging_pu, for_s, trips):
    closed = (TIME_S >= 0.21) * np.array([1, 0, 0]) | (0.21 + for_s <= TIME_S)
    load = balanced(load_pu, -20, 1) * closed
    assert bool(operated(inject(BAY, load + balanced(charging_pu, 90, 1) * closed, -load))) == trips


@pytest.mark.parametrize("degrees", [0, 60, 120, 180, 240, 300])
@pytest.mark.parametrize("zero_pu", [0.3, 0.45])
@pytest.mark.parametrize(("flows_in", "trips"), [([1, 0, 1], False), ([1, -0.4, 1], False), ([0, 1, 0], True)])
def test_an_earth_fault_outside_that_one_ct_loses_in_an_inrush_is_no_turn_fault(degrees, zero_pu, flows_in, trips):
    """The differentials are alike. Only the zero sequence differs, also if the neutral drives that CT backwards."""
    current = one_core(zero_pu, 0, degrees)[:, :1] * flows_in * (TIME_S > 0.1)
    assert bool(on_closing(pulses(3, 0, 120) + current)) == trips


@pytest.mark.parametrize("degrees", range(0, 360, 30))
@pytest.mark.parametrize(("flows_in", "trips"), [([1, 0, 1], False), ([0, 1, 0], True)])
def test_a_heavy_earth_fault_that_begins_in_an_inrush_trips_only_if_it_is_inside(degrees, flows_in, trips):
    during = (TIME_S >= 0.35) & (TIME_S < 0.45)
    assert bool(on_closing(pulses(1, 1, 120) + one_core(2.5, 0, degrees)[:, :1] * flows_in * during)) == trips


@pytest.mark.parametrize("amplitude", [0.7, 1.2])
@pytest.mark.parametrize(("offset_pu", "trips"), [(2.5, False), (0.0, True)])
def test_a_core_that_a_dip_leaves_saturated_is_known_by_its_current_alone(amplitude, offset_pu, trips):
    """What voltage is left drives a sinusoid through its air-core reactance, on top of the current that was trapped."""
    trapped = offset_pu * np.exp(-(TIME_S - 0.3) / 0.08) * [1, 0, 0] + one_core(amplitude, 0)
    assert bool(on_closing(np.where((TIME_S >= 0.3) & (TIME_S < 0.44), trapped, pulses(3, 0)))) == trips


def through_a_sharp_ct(current, room):
    """It delivers nothing once its flux has risen by `room`, in pu radians, until the current reverses."""
    delivered, flux, step = current * (TIME_S[:, 0] >= 0.21), 0.0, 2 * np.pi * 50 / 4000
    for at, value in enumerate(delivered):
        delivered[at] = min(value, (room - flux) / step)
        flux += delivered[at] * step
    return delivered[:, None] * [1, 0, 0]


@pytest.mark.parametrize("room", [4, 8])
@pytest.mark.parametrize("amplitude", [5, 7])
def test_an_offset_fault_trips_in_its_second_cycle_though_a_ct_leaves_gaps(amplitude, room):
    since = (TIME_S[:, 0] - 0.21).clip(0)
    fault = amplitude * (np.exp(-since / 0.03) - np.cos(2 * np.pi * 50 * since))
    assert 0.21 < on_closing(through_a_sharp_ct(fault, room))["differential"] < 0.21 + 0.03


@pytest.mark.parametrize("width_deg", [180, 240])
@pytest.mark.parametrize("time_constant_s", [0.001, 0.003, 0.01])
def test_a_ct_that_swings_back_as_far_as_the_pulse_is_no_overswing(width_deg, time_constant_s):
    delivered, lost = pulses(8, 0, width_deg) * (TIME_S >= 0.21), 0.0
    for row in delivered:
        lost += (row[0] - lost) / (time_constant_s * 4000)
        row[0] -= lost
    assert not on_closing(delivered)
