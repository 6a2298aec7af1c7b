"""What shows only after seconds: an inrush that dies away, a furnace at work, and an overload."""

import pytest

from ied.study import campaign
from ied.study.draw import START_S

SEED = 183_000_000


def long_inrush_with_cable(site):
    site.data[site.any_side()]["cable_km"] = site.uniform(0.7, 3)
    site.energise(4.5)


def add_furnace(site):
    site.lighten_load()
    site.data["lv"]["loads"].append({"load": "furnace", "current_pu": site.uniform(0.6, 0.8)})


def furnace_at_work(site):
    add_furnace(site)
    site.high_remanence()
    site.data["duration_s"] = 12.0


def furnace_starts_on_steel_cts(site):
    site.high_remanence()
    for side in site.kv:
        site.data[side]["ct"] |= {"core": "steel", "limit_factor": site.uniform(10, 20)}
    site.lighten_load()
    site.add("connect", 0.6, load="furnace", current_pu=site.uniform(0.5, 0.8))


def turns_grow_under_a_furnace(site):
    add_furnace(site)
    site.turn_fault(0.1, 2.0, 10.0, growth_s=0.3)


def overload(site):
    for side in site.load_sides:
        site.data[side].pop("source", None)
        site.data[side]["loads"] = [{"current_pu": 0.5}] if side == "lv" else []
    site.add("connect", 3.0, load="impedance", current_pu=1.35)


def overload_of_magnetised_cts(site):
    site.high_remanence()
    overload(site)


def turns_grow_in_an_overload(site):
    overload(site)
    site.turn_fault(0.25, 1.2, START_S + 1, growth_s=1.0)


def test_a_cables_ripple_is_no_turn_fault_as_an_inrush_dies_away():
    result = campaign.run_case(None, campaign.Conditions(run_on_s=4), "energising_with_cable", SEED + 247)
    assert result.times_s == {}


@pytest.mark.parametrize("seed", [SEED + 243, SEED + 366, SEED + 876, 203_000_137])
def test_nor_is_that_of_a_longer_cable(trip_s, seed):
    assert trip_s(long_inrush_with_cable, seed) is None


@pytest.mark.parametrize("seed", [66, 157, 446])
def test_a_furnace_may_walk_magnetised_cts_to_their_knee_and_back(trip_s, seed):
    assert trip_s(furnace_at_work, SEED + seed) is None


@pytest.mark.parametrize("seed", [639, 665, 718, 929, 940, 1099])
def test_that_may_begin_as_soon_as_the_furnace_starts(trip_s, seed):
    assert trip_s(furnace_starts_on_steel_cts, SEED + seed) is None


@pytest.mark.parametrize("seed", range(6))
def test_an_overload_of_magnetised_cts_holds(trip_s, seed):
    assert trip_s(overload_of_magnetised_cts, SEED + seed) is None


@pytest.mark.parametrize("seed", [4, 11, 17, 23, 24])
def test_a_furnace_hides_no_growing_turns(trip_s, seed):
    assert 0 < trip_s(turns_grow_under_a_furnace, SEED + seed, faulty=True) < 1


def test_turns_are_found_though_the_cts_follow_a_furnaces_offsets():
    result = campaign.run_case(None, campaign.Conditions(run_on_s=3), "turns_under_furnace", 181_000_786)
    assert set(result.times_s) == {"turn_fault"}
    assert result.trip_s > 0


@pytest.mark.parametrize("seed", [9, 11, 12, 15, 18])
def test_an_overload_hides_no_growing_turns(trip_s, seed):
    assert 0 < trip_s(turns_grow_in_an_overload, SEED + seed, faulty=True) < 1
