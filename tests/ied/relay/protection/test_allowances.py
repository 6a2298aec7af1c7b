"""Healthy cases in which one allowance alone holds the relay: each trips if that is taken out."""

import pytest

from ied.settings import load_settings
from ied.study import campaign, site_cases
from ied.study.cases import CLASSES
from ied.study.draw import START_S, CaseClass
from tests.ied.relay.protection.test_lasting_conditions import furnace_starts_on_steel_cts

UNPAIRED = "earthing_transformer", "switching_off", "station_service"
EVENTS = [name for name, kind in site_cases.CLASSES.items() if not kind.faulty and name not in UNPAIRED]
STRAINING_EVENTS = (
    *("energising_high_remanence", "energising_pole_by_pole", "parallel_energising", "parallel_energising"),
    *("downstream_energising", "bus_fault", "bus_fault", "remote_fault", "reclosing"),
)


def two_events(site):
    first, second = site.choice(*EVENTS), site.choice(*[name for name in EVENTS if not name.startswith("energising")])
    CLASSES[first].build(site)
    count, first_ends_s = len(site.events), site.data.get("duration_s", 1)
    CLASSES[second].build(site)
    delay_s = site.uniform(0, 0.4)
    for event in site.events[count:]:
        event["at_s"] = round(event["at_s"] + delay_s, 5)
    site.data["duration_s"] = round(max(first_ends_s, site.data.get("duration_s", 1) + delay_s), 4)


def make_harsh(site):
    if site.chance(0.6):
        site.high_remanence()
    if site.chance(0.4):
        for side in site.kv:
            site.data[side]["ct"] |= {"saturated_mh": site.log_uniform(0.3, 20)}
    if site.chance(0.25):
        site.data[site.any_side()]["cable_km"] = site.uniform(0.1, 1.5)


def two_events_on_a_harsh_site(site):
    make_harsh(site)
    two_events(site)


def one_event_on_a_harsh_site(site):
    make_harsh(site)
    CLASSES[site.choice(*STRAINING_EVENTS)].build(site)
    site.data["duration_s"] += 0.4


def bus_fault_on_softly_saturating_cts(site):
    if site.chance(0.7):
        site.high_remanence()
    for side in site.kv:
        site.data[side]["ct"] |= {"saturated_mh": site.log_uniform(0.3, 10)}
    CLASSES["bus_fault"].build(site)


def fault_in_a_harsh_loaded_inrush(site):
    make_harsh(site)
    site.energise(1.0, flux_pu=site.uniform(0.5, 0.85))
    for side in set(site.load_sides) - {site.events[-1]["breaker"]}:
        site.data[side].pop("source", None)
        site.data[side]["closed"] = True
    site_cases._outside(site, site.any_side(), START_S + site.uniform(0.02, 0.35))


# A class's name is part of its seed.
DRAWN = {
    "pair": two_events,
    "hpair": two_events_on_a_harsh_site,
    "hone": one_event_on_a_harsh_site,
    "soft_bus_fault": bus_fault_on_softly_saturating_cts,
    "hfault_in_inrush": fault_in_a_harsh_loaded_inrush,
    "furnace_starts_on_steel_cts": furnace_starts_on_steel_cts,
}

# The class, its seed and its CTs; and the bay, unless it is one of the fleet.
HELD_BY = {
    "steady sinusoid: the load that CTs may lose": ("pair", 183_000_271, "mixed"),
    "steady sinusoid: a learnt angle": ("hpair", 184_008_625, "weak"),
    "any ratio: a cable's share of the load": ("hpair", 184_000_653, "mixed", "breaker_and_a_half"),
    "reversal: a lost zero sequence": ("spreading_external_fault", 184_000_788, "weak", "ied"),
    "no gap: the load between two breakers": ("arrester_surge", 183_000_056, "mixed", "breaker_and_a_half"),
    "negative sequence: stressed CTs": ("hone", 184_006_106, "weak"),
    "between pulses: a lost load": ("parallel_energising", 183_000_100, "mixed", "breaker_and_a_half"),
    "between pulses: the hump of a sharp knee": ("bus_fault_high_remanence", 186_002_913, "weak"),
    "between pulses: the hump of a steel core": ("bus_fault_high_remanence", 186_005_843, "weak"),
    "between pulses: a hump in a short gap": ("soft_bus_fault", 186_000_811, "weak"),
    "between pulses: a hump as its tail changes sign": ("soft_bus_fault", 186_003_005, "weak"),
    "between pulses: a balanced current": ("hpair", 184_006_123, "weak"),
    "between pulses: the limit for the load": ("energising_pole_by_pole", 183_000_746, "weak"),
    "steadiness: the limit for the load": ("energising_pole_by_pole", 183_000_087, "mixed", "breaker_and_a_half"),
    "steadiness: an error at its turn": ("reclosing", 183_000_866, "weak"),
    "steadiness: half of the tail": ("reclosing", 183_000_689, "weak"),
    "incremental: a bent offset": ("furnace_starts_on_steel_cts", 183_000_144, "mixed"),
    "incremental: the most that noise excuses": ("furnace_starts_on_steel_cts", 183_000_467, "mixed"),
    "incremental: a change in through current": ("bus_fault", 183_000_206, "weak"),
    "incremental: no load": ("energising_pole_by_pole", 183_000_448, "weak"),
    "incremental: noise on a station-service load": ("station_service", 183_000_116, "mixed"),
    "incremental: an offset that flows through": ("pair", 183_003_662, "mixed"),
    "incremental: a clock's step with a pole open": ("pair", 183_001_347, "mixed"),
    "incremental: a clock's step in a fault outside": ("hpair", 184_007_148, "weak"),
    "standing: the fifth harmonic": ("hpair", 184_001_432, "weak"),
    "standing: a delta's sum, on reclosing": ("hone", 186_006_898, "weak"),
    "standing: a delta's sum, in an inrush that passes through": ("downstream_energising", 186_001_457, "weak"),
    "standing: no tap is unknown once it is learnt": ("hpair", 184_007_891, "weak"),
    "learning: the CTs' own unbalance": ("hpair", 184_000_282, "weak"),
    "working current: the load, beside an earth fault": ("bus_fault_high_remanence", 211_000_559, "mixed"),
    "working current: two saturated CTs": ("pair", 183_001_412, "mixed"),
    "working current: two CTs that saturate by turns": ("bus_fault_high_remanence", 212_000_716, "mixed"),
    "working current: no short stretch without a pulse": ("hone", 184_007_704, "weak"),
    "working current: a steel core's loss": ("hone", 184_008_884, "weak"),
    "detector: a sudden rise": ("bus_fault_high_remanence", 183_000_494, "weak"),
    "detector: a fault that goes on": ("hfault_in_inrush", 184_000_037, "mixed"),
}


def trip_times(name, seed, cts, bay=None):
    conditions = campaign.Conditions(cts, voltages=not bay or seed % 4 > 0)  # as on the fleet, a quarter have no VTs
    return campaign.run_case(bay and load_settings(bay), conditions, name, seed).times_s


@pytest.mark.parametrize("allowance", HELD_BY)
def test_it_holds(monkeypatch, allowance):
    for name, build in DRAWN.items():
        monkeypatch.setitem(CLASSES, name, CaseClass(build))
    assert trip_times(*HELD_BY[allowance]) == {}
