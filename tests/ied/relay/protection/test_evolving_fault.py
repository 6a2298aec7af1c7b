"""Telling a fault in the zone from the error of saturated CTs."""

import numpy as np
import pytest

from ied.study import campaign
from tests.support import balanced, inject, operated, settings

STAR_STAR = {"vector_group": "YNyn0"}
TIMES_S = np.arange(2000) / 4000
FAULT_S = TIMES_S - 0.2
PAIR = np.array([1, -1, 0])

# With weak CTs, each once tripped wrongly, late or never. They stand for their kinds.
HARD_CASES = {
    "evolving_fault": (10152, 10316, 11840, 15732, 17607, 23732),  # both sides saturated; a mild fault before
    "spreading_external_fault": (30091, 30285, 30591, 30933, 31232, 33896),  # trapped current blinds a CT
    "severe_external_fault": (30176, 31171, 33437, 33602, 36960, 41063),  # a CT saturates at once, or on the recovery
    "severe_inrush": (30015, 30055, 30102, 30206, 31844, 32040),  # a CT collapses in the first pulse
    "inrush": (5_000_380,),  # three cores' pulses leave pauses of only a tenth of a cycle
    "energise_onto_terminal": (10080, 10692, 10815),
    "energise_onto_turns": (10435,),
}


@pytest.mark.parametrize(("name", "seed"), [(name, seed) for name, seeds in HARD_CASES.items() for seed in seeds])
def test_hard_cases(name, seed):
    given = settings()
    scenario = campaign.Conditions("weak").scenario(given, name, seed)
    times_s = campaign.trip_times(scenario, campaign.run_scenario(given, scenario))
    assert campaign.CaseResult(name, seed, times_s).verdict == "correct"


def through_fault():
    """Load, and from 0.2 s a fault of 7 pu between two phases."""
    return balanced(0.7, seconds=0.5) + np.outer(7 * np.sqrt(2) * np.sin(100 * np.pi * FAULT_S) * (FAULT_S > 0), PAIR)


def pulses(height_pu, after_s, width_s):
    """One a cycle from 0.24 s on, centred that long after the fault current falls through zero."""
    from_centre_s = (FAULT_S - after_s) % 0.02 - 0.01
    shape = np.cos(np.pi * from_centre_s / width_s) * (np.abs(from_centre_s) < width_s / 2)
    return np.outer(height_pu * np.sqrt(2) * shape * (TIMES_S > 0.24), PAIR)


def test_a_fault_that_shares_the_current_trips_through_a_saturating_ct():
    current = through_fault()
    leaving = current * np.where(TIMES_S > 0.24, 0.5, 1.0)[:, None]
    samples = inject(settings(transformer=STAR_STAR), current, pulses(3, -0.003, 0.005) - leaving)
    assert 0.24 < operated(samples)["differential"] <= 0.28


def test_cts_that_saturate_on_both_sides_err_both_ways_and_do_not_trip():
    current = through_fault()
    samples = inject(
        settings(transformer=STAR_STAR), current - pulses(4, 0.002, 0.012), pulses(7, -0.003, 0.008) - current
    )
    assert samples["decision"]["differential"].max() > 2.5
    assert not operated(samples)


def offset_fault(phases):
    """Load, and from 0.2 s a fully offset fault of 9 pu with an X/R of 40."""
    since_s = FAULT_S.clip(0)
    fault = 9 * np.sqrt(2) * (np.exp(-since_s * 100 * np.pi / 40) - np.cos(100 * np.pi * since_s))
    return balanced(0.5, -20, 0.5) + np.outer(fault, phases)


def through_two_slope_cts(currents, limit_pu, saturated_s):
    """They saturate at `limit_pu` of symmetrical current. `saturated_s` is their inductance then, over the burden."""
    knee, flux, delivered = limit_pu * np.sqrt(2) / (100 * np.pi), np.zeros(3), []
    for current in currents:
        for _ in range(4):
            given = current - (flux - flux.clip(-knee, knee)) / saturated_s
            flux = flux + given / 16_000
        delivered.append(given)
    return np.array(delivered)


@pytest.mark.parametrize("phases", [(1, 0, 0), (1, -1, 0)])
@pytest.mark.parametrize("limits_pu", [(12, 15), (18, 14), (25, 22)])
@pytest.mark.parametrize("saturated_s", [(0.001, 0.003), (0.003, 0.002), (0.002, 0.004), (0.005, 0.003)])
def test_two_cts_that_an_offset_keeps_saturated_do_not_trip(phases, limits_pu, saturated_s):
    one, other = map(through_two_slope_cts, [offset_fault(phases)] * 2, limits_pu, saturated_s)
    assert not operated(inject(settings("autotransformer"), one, -other, voltages_pu=balanced(0.8, seconds=0.5)))


@pytest.mark.parametrize("saturated_s", [0.0005, 0.003])
def test_a_fault_inside_trips_through_such_cts(saturated_s):
    current = offset_fault(PAIR)
    leaving = current * np.where(TIMES_S > 0.24, 0.3, 1.0)[:, None]
    one, other = through_two_slope_cts(current, 18, saturated_s), through_two_slope_cts(leaving, 14, saturated_s)
    trips = operated(inject(settings("autotransformer"), one, -other, voltages_pu=balanced(0.8, seconds=0.5)))
    assert 0.24 < min(trips.values()) < 0.24 + 0.1


def test_a_fault_that_both_sides_feed_once_the_one_outside_is_cleared_trips():
    """Both currents have then fallen far below their crests, and still exceed any load."""
    cleared, fed = (TIMES_S > 0.3)[:, None], balanced(2.5, -60, 0.5) * PAIR
    currents = np.where(cleared, fed, offset_fault(PAIR)), np.where(cleared, fed, -offset_fault(PAIR))
    assert 0.3 < min(operated(inject(settings("autotransformer"), *currents)).values()) < 0.3 + 0.04


def test_turns_trip_while_motors_run_up_after_a_fault_outside():
    """Their current is no CT's remnant of the fault's crest."""
    through = np.where((TIMES_S > 0.3)[:, None], balanced(2.2, -70, 0.5), offset_fault(PAIR))
    drawn = balanced(3, -30, 0.5) * [1, 0, 0] * (TIMES_S > 0.43)[:, None]
    samples = inject(settings("autotransformer"), through + drawn, -through, voltages_pu=balanced(0.9, seconds=0.5))
    assert 0.43 < min(operated(samples).values()) < 0.43 + 0.04


def test_cts_that_pass_none_of_the_load_after_the_fault_do_not_trip():
    current = np.where((TIMES_S < 0.3)[:, None], through_fault(), balanced(0.7, seconds=0.5))
    blind = ((TIMES_S > 0.3) & (TIMES_S < 0.38))[:, None]
    samples = inject(
        settings(transformer=STAR_STAR), current * ~blind, -current, voltages_pu=balanced(1.0, seconds=0.5)
    )
    assert not operated(samples)


@pytest.mark.parametrize(("corrects", "is_prompt"), [(True, True), (False, False)])
def test_the_corrector_lets_a_fault_show_through_a_saturated_ct(corrects, is_prompt):
    seeds = 6_000_049, 6_000_071, 6_000_190  # the first two leave a stretch in which the CTs are true
    given = settings(sides={side: {"corrector": {"enabled": corrects}} for side in ("hv", "lv")})
    found = [campaign.run_case(given, campaign.Conditions("weak"), "turns_in_external_fault", seed) for seed in seeds]
    assert [result.trip_s < 0.04 for result in found] == [True, True, is_prompt]
