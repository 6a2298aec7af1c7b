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
