"""Cases, the fleet, the textbook relay, and what a campaign writes."""

import csv
import json
import math

import numpy as np
import pytest

from ied.settings import load_settings
from ied.study import campaign, fleet, textbook
from ied.study.cases import GROUPS, draw_case
from ied.study.coverage import not_covered
from sv_publisher.merging_unit.sampling import simulate
from sv_publisher.scenario import load_scenario
from tests.support import IED, balanced, first_trips, one_error, relay, run, settings


@pytest.mark.parametrize("name", GROUPS["site"])
def test_a_case_follows_from_its_class_and_seed_and_survives_export(name, tmp_path):
    given = fleet.draw_settings(name, 7)
    drawn = simulate(draw_case(given, name, 7))
    scenario, beside = campaign.export_case(tmp_path, None, campaign.Conditions(), name, 7)
    assert load_settings(beside) == given
    assert np.array_equal(simulate(load_scenario(scenario)), drawn)
    assert draw_case(given, name, 8) != draw_case(given, name, 7)


def test_the_fleet_has_every_kind_and_others_between():
    drawn = [fleet.draw_settings("energising", seed) for seed in range(200)]
    nameplates = {given.nameplate for given in drawn}
    assert {fleet.nameplate_settings(kind).nameplate for kind in fleet.KINDS.values()} < nameplates
    assert len(nameplates) > 80
    assert 30 < sum(not given.sides.hv.voltages for given in drawn) < 70


@pytest.mark.parametrize("kind", fleet.KINDS)
def test_a_site_starts_steady_at_the_load_that_was_drawn(kind):
    given = fleet.nameplate_settings(fleet.KINDS[kind])
    for seed in range(6):
        before = campaign.run_scenario(given, draw_case(given, "clock_step", seed))["decision"][400:1900]
        assert 0.14 < before["restraint"].min() <= before["restraint"].max() < 1.3
        assert (before["differential"] < 0.1 * before["restraint"] + 0.02).all()
        assert np.ptp(before["differential"], axis=0).max() < 0.005


def test_power_flows_up_through_a_generator_transformer():
    given = fleet.nameplate_settings(fleet.KINDS["generator"])
    signals = simulate(draw_case(given, "clock_step", 1))[:1600]
    assert -1.1 < np.mean(np.sum(signals[:, :3] * signals[:, 4:7], axis=1)) / 500e6 < -0.15


def textbook_trip_s(hv_pu, lv_pu):
    given = settings(transformer={"vector_group": "YNyn0"})
    currents = np.stack([hv_pu * given.rated_a(0), lv_pu * given.rated_a(1)], axis=1)
    sample = textbook.first_trip(given, currents, 4000)
    return sample and sample / 4000


@pytest.mark.parametrize(("restraint", "limit"), [(0.5, 0.3), (2, 0.8), (10, 6.3)])
def test_the_textbook_relay_has_two_slopes(restraint, limit):
    assert textbook_trip_s(balanced(restraint), -balanced(restraint - 1.01 * limit)) == pytest.approx(0.022)
    assert textbook_trip_s(balanced(restraint), -balanced(restraint - 0.99 * limit)) is None


@pytest.mark.parametrize(("shares", "trips"), [((0.16, 0.16), False), ((0.14, 0.14), True)])
def test_the_textbook_relay_blocks_on_second_harmonic(shares, trips):
    current = (balanced(2)[:, :1] + balanced(2, hz=100)[:, :1] * [*shares, 0]) * [1, -1, 0]
    assert bool(textbook_trip_s(current, 0 * current)) == trips


def test_the_textbook_relay_blocks_each_phase_alone():
    harmonic = balanced(1, hz=100)[:, :1] * [1, -1, 0]
    assert textbook_trip_s(balanced(2) + harmonic, 0 * harmonic)


@pytest.mark.slow
def test_fleet_command(tmp_path):
    output = run(*IED, "campaign", "--fleet", "--cases", 1, "-o", tmp_path).stdout
    rows = list(csv.DictReader((tmp_path / "cases.csv").read_text().splitlines()))
    assert [row["class"] for row in rows] == GROUPS["site"]
    assert len({row["vector_group"] for row in rows}) > 5
    summary = json.loads((tmp_path / "summary.json").read_text())["classes"]
    assert summary["bolted_terminal_fault"]["median_ms"] < summary["bolted_terminal_fault"]["textbook"]["median_ms"]
    assert (summary["faint_turns"]["textbook"]["missed"], output.count("textbook relay")) == (1, len(rows))
    assert "either" in one_error(run(*IED, "campaign", "--fleet", "--config", "ied", status=2))


@pytest.mark.slow
def test_a_campaign_on_ones_own_settings_says_what_they_leave_out(tmp_path):
    classes = ("--class", "sudden_turns", "--class", "terminal_fault")
    output = run(*IED, "campaign", "--config", "three_windings", *classes, "--cases", 2, "-o", tmp_path).stdout
    assert "The lv winding has no [[restricted_earth]]" in output
    assert "The tv winding is not earthed" in output
    refused = run(*IED, "campaign", "--config", "autotransformer", "--class", "earthing_transformer", status=2)
    assert "cannot happen on a YNa0" in one_error(refused)


def test_what_a_campaign_got_wrong_is_put_in_words():
    given, conditions = settings(turn_fault={"enabled": False}, overflux=None), campaign.Conditions(voltages=False)
    results = [campaign.run_case(given, conditions, name, 1) for name in ("arcing_turns", "faint_turns", "bus_fault")]
    text = "\n".join(not_covered(given, conditions, results))
    for words in ("turn_fault is switched off", "no [overflux]", "no voltages", f"{results[1].turns_pu:.4f} pu"):
        assert words in text
    assert "Arcing turns: of 1 case, the relay misses the fault in 1 (for example arcing_turns:1)." in text
    assert "Bus fault" not in text


def test_an_exported_case_replays_as_it_ran(tmp_path):
    scenario, _ = campaign.export_case(tmp_path, None, campaign.Conditions(), "sudden_turns", 3)
    tripped_s = min(first_trips(relay(load_scenario(scenario))).values())
    assert math.isclose(tripped_s - 0.5, campaign.run_case(None, campaign.Conditions(), "sudden_turns", 3).trip_s)
