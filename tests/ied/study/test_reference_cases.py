"""The relay on fixed slices of the reference classes."""

import pytest

from ied.study import campaign
from ied.study.reference_cases import CLASSES
from tests.support import (
    operated,
    settings,
)


@pytest.mark.parametrize("name", CLASSES)
def test_a_fixed_slice_of_the_campaign(name):
    given = settings()
    for seed in range(500_000, 500_016):
        scenario = campaign.Conditions().scenario(given, name, seed)
        result = campaign.CaseResult(name, seed, campaign.trip_times(scenario, campaign.run_scenario(given, scenario)))
        assert result.verdict == "correct", result


# Each once tripped wrongly or late. They stand for their kinds.
HARD_CASES = {
    "inrush": (1, 5, 49, 80, 251, 801, 2530),  # CT tails, a shared polarity, and CTs saturating late
    "sympathetic_inrush": (338, 845),  # an offset saturates a CT at load
    "recovery_inrush": (14, 43, 115, 982),  # phantom restorations, and a symmetrical third phase
    "external_fault": (83, 96),
    "evolving_fault": (29, 214, 409),
    "energise_onto_turns": (73, 99, 229, 294, 430, 1272, 2174),
}


@pytest.mark.parametrize(("name", "seed"), [(name, seed) for name, seeds in HARD_CASES.items() for seed in seeds])
def test_hard_cases(name, seed):
    given = settings()
    scenario = campaign.Conditions().scenario(given, name, seed)
    for voltages in (True, False)[: 1 if CLASSES[name].faulty else 2]:
        times_s = campaign.trip_times(scenario, campaign.run_scenario(given, scenario, voltages))
        assert campaign.CaseResult(name, seed, times_s).verdict == "correct"


@pytest.mark.parametrize(
    "bay",
    [
        {
            "rated_mva": 2,
            "transformer": {"vector_group": "Dyn11", "impedance_percent": 6},
            "sides": {"hv": {"rated_kv": 20}, "lv": {"rated_kv": 0.4}},
        },
        {"rated_mva": 200, "frequency_hz": 60, "transformer": {"vector_group": "YNd1", "ratio_range_percent": 20}},
        {
            "rated_mva": 500,
            "transformer": {"vector_group": "YNa0"},
            "sides": {"hv": {"rated_kv": 500}, "lv": {"rated_kv": 230}},
        },
    ],
)
def test_other_nameplates_are_safe_untrained(bay):
    given = settings(distance=None, **bay)
    for name in ("load_step", "tap_step", "inrush", "external_fault", "overflux", "terminal_fault"):
        for seed in range(4):
            tripped = operated(campaign.run_scenario(given, campaign.Conditions().scenario(given, name, seed)))
            assert bool(tripped) == CLASSES[name].faulty, (name, seed)
