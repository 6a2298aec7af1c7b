"""Faults outside that meet saturated cores, whose current then has no gap. And faults inside at such times."""

import pytest

from ied.settings import load_settings
from ied.study import campaign
from ied.study.draw import PHASE_FAULTS, START_S
from ied.study.site_cases import _outside


def bus_fault(site, side):
    _outside(site, side, START_S + site.uniform(0.02, 0.35))


def energise(site):
    site.energise(0.4)
    return site.events[-1]["breaker"]


def fault_in_inrush(site):
    feeding = energise(site)
    bus_fault(site, site.choice(*[side for side in site.kv if side == feeding or site.data[side]["closed"]]))


def connect_load(site, side):
    site.data[side].pop("source", None)
    site.data[side]["closed"] = True


def fault_in_loaded_inrush(site):
    for side in set(site.kv) - {energise(site)}:
        connect_load(site, side)
    bus_fault(site, site.any_side())


def closing_onto_bus_fault(site):
    feeding = energise(site)
    side = site.choice(*[side for side in site.kv if side != feeding])
    connect_load(site, side)
    site.fault(side, "bus", 0, 0.0, cleared_after_s=START_S + site.uniform(0.06, 0.2))


def terminal_in_inrush(site):
    energise(site)
    side, at_s = site.any_side(), START_S + site.uniform(0.02, 0.35)
    site.fault(
        side, "terminal", 0.1, at_s, **{} if site.windings[side].earthed else {"phases": site.choice(*PHASE_FAULTS)}
    )


@pytest.mark.parametrize("seed", [20, 163, 282, 313, 430, 449, 642, 948, 1097, 1493])
def test_a_fault_on_the_feeding_bus_traps_an_inrushs_flux(trip_s, seed):
    assert trip_s(fault_in_inrush, 175_000_000 + seed) is None


@pytest.mark.parametrize(
    ("kind", "seeds"),
    [
        ("a core stays saturated", [299, 603, 838, 977, 3435]),
        ("a CT loses the zero sequence", [37, 641, 759, 2425, 2562]),
        ("the neutral drives that CT backwards", [1294, 1345, 3432]),
        ("the harmonics dip", [1587, 1688, 3987]),
    ],
)
def test_a_fault_on_the_feeding_bus_holds_without_voltages_too(trip_s, kind, seeds):
    for seed in seeds:
        assert trip_s(fault_in_inrush, 184_000_000 + seed, voltages=False) is None, (kind, seed)


def test_a_standing_unbalance_is_no_turn_fault_while_flux_is_trapped(trip_s):
    assert trip_s(fault_in_inrush, 191_001_041) is None


@pytest.mark.parametrize("seed", [204, 206, 789, 1001, 1147, 1257])
def test_a_through_fault_is_known_for_one_during_an_inrush(trip_s, seed):
    assert trip_s(fault_in_loaded_inrush, 175_000_000 + seed) is None


@pytest.mark.parametrize("seed", [108, 802, 1111])
def test_closing_onto_a_fault_beyond_the_transformer_holds(trip_s, seed):
    assert trip_s(closing_onto_bus_fault, 175_000_000 + seed) is None


@pytest.mark.parametrize("seed", range(12))
def test_a_terminal_fault_takes_the_voltage_too_but_trips(trip_s, seed):
    assert 0 < trip_s(terminal_in_inrush, 175_000_000 + seed, faulty=True) <= 0.04


def test_reclosing_onto_a_fault_outside_during_the_recovery_inrush_holds():
    assert campaign.run_case(None, campaign.Conditions(), "reclosing", 171_000_371).trip_s is None


def test_a_supply_that_collapses_counts_before_the_current_is_seen_to_fall():
    given, weak = load_settings("ied"), campaign.Conditions("weak")
    assert campaign.run_case(given, weak, "spreading_external_fault", 170_002_169).trip_s is None
