"""A cable in the zone rings between an inrush's pulses. That may neither hide shorted turns nor pass for them."""

import pytest

from ied.settings import load_settings
from ied.study import campaign
from ied.study.cases import CLASSES
from ied.study.draw import CaseClass
from ied.study.site_cases import _outside
from tests.ied.relay.protection.test_allowances import make_harsh, one_event_on_a_harsh_site

SEED = 184_000_000
EVENTS = (
    *("energising", "energising", "energising_high_remanence", "energising_high_remanence"),
    *("energising_pole_by_pole", "energising_pole_by_pole", "parallel_energising", "downstream_energising"),
    *("bus_fault", "reclosing", "overvoltage"),
)


def with_a_cable(name):
    def build(site):
        site.data[site.any_side()]["cable_km"] = site.uniform(0.1, 2)
        CLASSES[name].build(site)

    return CaseClass(build, CLASSES[name].faulty)


def cable_on_a_harsh_site(site):
    make_harsh(site)
    site.data[site.any_side()]["cable_km"] = site.uniform(0.1, 2.5)
    CLASSES[site.choice(*EVENTS)].build(site)
    site.data["duration_s"] += 0.5


@pytest.mark.parametrize(
    ("name", "seeds"),
    [
        ("closing_onto_turns", [20, 94, 145, 151, 156]),
        ("turns_from_energising", [14, 26, 32, 33, 39]),
        ("turns_after_through_fault", [26, 74, 89, 111, 117]),
    ],
)
def test_shorted_turns_are_found_in_time_through_the_ringing(monkeypatch, name, seeds):
    monkeypatch.setitem(CLASSES, f"c_{name}", with_a_cable(name))
    for seed in seeds:
        assert campaign.run_case(None, campaign.Conditions(), f"c_{name}", SEED + seed).verdict == "correct", seed


@pytest.mark.parametrize(
    ("seed", "cts"), [(251, "weak"), (407, "weak"), (2158, "weak"), (516, "mixed"), (2344, "mixed"), (2722, "mixed")]
)
def test_what_smoothing_leaves_of_it_is_no_fault(monkeypatch, seed, cts):
    monkeypatch.setitem(CLASSES, "hcable", CaseClass(cable_on_a_harsh_site))
    assert campaign.run_case(None, campaign.Conditions(cts), "hcable", SEED + seed).times_s == {}


def test_nor_is_a_saturated_cts_pulse_whose_pause_it_hides(monkeypatch):
    monkeypatch.setitem(CLASSES, "hone", CaseClass(one_event_on_a_harsh_site))
    bay = load_settings("breaker_and_a_half")
    assert campaign.run_case(bay, campaign.Conditions("weak"), "hone", SEED + 2346).times_s == {}


def test_the_current_that_one_early_pole_passes_rules_out_no_inrush(monkeypatch):
    monkeypatch.setitem(CLASSES, "hcable", CaseClass(cable_on_a_harsh_site))
    assert campaign.run_case(None, campaign.Conditions("weak"), "hcable", SEED + 3348).times_s == {}


def idle_cable(site):
    site.data[site.any_side()]["cable_km"] = site.uniform(0.5, 2)
    if site.choice(0, 1, 2):
        _outside(site, cleared_after_s=site.uniform(0.06, 0.6), phases=site.choice("AG", "BG", "BC"))
    else:
        site.add("open", 0.6, breaker="hv", phases=site.choice(*"ABC"))
    for side in site.load_sides:
        site.data[side].pop("source", None)
        site.data[side]["loads"] = []


@pytest.mark.parametrize("seed", [16, 43, 110])
def test_its_charging_current_may_lose_a_phase_at_no_load(trip_s, seed):
    assert trip_s(idle_cable, 185_000_000 + seed) is None
