"""The standing criterion, and what is learnt for it. The waves are formulas, so what is a fault is known."""

import numpy as np
import pytest

from tests.support import balanced, inject, operated, settings

SECONDS = 9
TIME_S = np.arange(SECONDS * 4000)[:, None] / 4000
ONLY_STANDING = {"turn_fault": {"incremental": False, "measures": []}, "overcurrent": []}
PLAIN = settings("autotransformer", **ONLY_STANDING)
DIAMETER = settings("breaker_and_a_half", transformer={"vector_group": "YNyn0"}, **ONLY_STANDING)


def steady(current_pu, degrees=0.0):
    return balanced(current_pu, degrees, SECONDS)


def from_s(start_s, rise_s=0.02):
    return np.clip((TIME_S - start_s) / rise_s, 0, 1)


def through_the_diameter(load, tie, drawn=0.0):
    """One of the tie breaker's CTs reads 5 % high, which makes 1.7 % of negative sequence."""
    return operated(inject(DIAMETER, load - tie + drawn, -load, tie * [1.05, 1, 1]))


def test_load_between_two_breakers_is_learnt_and_then_hides_no_turns():
    """Its errors alone might be half as much again as this fault's negative sequence."""
    trips = through_the_diameter(steady(0.3), steady(1.0), steady(0.05) * [0, 1, 0] * from_s(3))
    assert 3 < trips["turn_fault"] < 3.1


@pytest.mark.parametrize("rise_s", [0.02, 2.0])
@pytest.mark.parametrize(("before_pu", "after_pu"), [(1, 0), (0, 1), (1, -1), (0.15, 1.2)])
def test_load_between_two_breakers_may_come_go_or_reverse(before_pu, after_pu, rise_s):
    assert not through_the_diameter(steady(0.3), steady(1.0) * (before_pu + (after_pu - before_pu) * from_s(3, rise_s)))


def test_all_the_load_may_move_to_one_breaker():
    assert not through_the_diameter(steady(1.0), steady(1.0) * from_s(3))


@pytest.mark.parametrize(("before_pu", "after_pu"), [(0.1, 1.0), (1.0, 0.1), (0.5, 0.0)])
def test_the_transformers_load_may_change_while_that_between_its_breakers_stays(before_pu, after_pu):
    assert not through_the_diameter(steady(1.0) * (before_pu + (after_pu - before_pu) * from_s(3)), steady(1.0))


def test_turns_that_an_inrush_hides_for_seconds_are_not_learnt_meanwhile():
    """Its second harmonic falls below the fault's current only long after learning could have begun."""
    lingering = 0.035 * balanced(1, 0, SECONDS, hz=100) * [1, 0, 0] * from_s(1) * (1 - from_s(6, 1.0))
    drawn = steady(0.07) * [1, 0, 0] * from_s(1)
    assert 6 < operated(inject(PLAIN, steady(0.8) + lingering + drawn, -steady(0.8)))["turn_fault"] < 7.1
    assert not operated(inject(PLAIN, steady(0.8) + lingering, -steady(0.8)))


@pytest.mark.parametrize(("second_pu", "trips"), [(0.0, True), (0.08, False)])
def test_a_clean_unbalance_holds_while_the_cts_pass_the_harmonics_of_one_sided_current(second_pu, trips):
    """CTs that are deep in saturation pass no offset, and only lose a share of their current."""
    through = steady(0.6) + balanced(second_pu, 0, SECONDS, hz=100) * [1, -1, 0] * from_s(1)
    error = steady(0.055, 60) * [1, 0, 0] * from_s(1.2, 0.2)
    assert bool(operated(inject(PLAIN, through + error, -through))) == trips


def test_an_error_is_learnt_in_the_end_though_the_load_always_has_a_second_harmonic():
    """Or the CTs would stay in doubt after a fault outside, and the fastest criteria with them."""
    time_s = np.arange(70 * 4000)[:, None] / 4000
    load = balanced(np.where((time_s > 1) & (time_s < 1.1), 4, 0.8), 0, 70)
    through = load + balanced(0.03, 0, 70, hz=100, sequence=-1)
    error = load * [0.05, 0, 0] * (time_s > 1)
    fault = balanced(0.8, -40, 70) * [0, 1, -1] * (time_s > 69.9)
    trips = operated(inject(PLAIN, through + error + fault, -through))
    assert 69.9 < min(trips.values()) < 69.9 + 0.015
