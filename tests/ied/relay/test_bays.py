"""Several breakers on a winding, streams of several rates, and standby merging units."""

import numpy as np
import pytest

from ied.relay import engine
from ied.replay import replay
from ied.settings import load_settings
from ied.study import campaign
from processbus.errors import InputError
from sv_publisher.export import scenario_frames
from sv_publisher.nameplate import RelayBay
from sv_publisher.scenario import Scenario, load_scenario
from tests.support import fault, first_trips, kinds, on_test_set, relay, settings

HV, LV, STANDBY = "T1_HV_MU01", "T1_LV_MU01", "T1_HV_MU02"
TURNS = {"kind": "turn_fault", "at_s": 0.5, "percent": 2}


def on_its_streams(given, **scenario):
    streams = RelayBay.model_validate(given.model_dump(exclude_none=True)).published_streams()
    return Scenario.model_validate({"duration_s": 0.7, "streams": streams} | scenario)


def with_standby(rate=4000):
    return settings(streams=[{"sv_id": HV}, {"sv_id": LV}, {"sv_id": STANDBY, "standby_for": HV, "sample_rate": rate}])


def test_a_fault_through_two_breakers_holds_where_their_sum_would_trip():
    given, scenario = load_settings("breaker_and_a_half"), load_scenario("between_breakers")
    result = relay(scenario)
    assert not result["trips"] and not result["alarms"]
    inputs = campaign.relay_inputs(given, scenario)
    inputs[:, 0, :3] += inputs[:, 2, :3]
    paralleled = given.model_copy(update={"sides": given.sides.model_copy(update={"hv2": None})})
    assert engine.run(paralleled, inputs[:, :2], 4000)["decision"]["trips"].any()


@pytest.mark.parametrize(("seed", "again_s"), [(99_800_552, 1.161575), (99_800_715, 1.112637)])
def test_reclosing_onto_a_fault_between_two_breakers_holds_while_a_ct_is_still_saturated(seed, again_s):
    given = load_settings("breaker_and_a_half")
    data = campaign.Conditions().scenario(given, "between_breakers", seed).model_dump(exclude_unset=True)
    events = [*data["events"], data["events"][-1] | {"at_s": again_s}]
    scenario = Scenario.model_validate(data | {"events": events, "duration_s": again_s + 0.4})
    assert not campaign.trip_times(scenario, campaign.run_scenario(given, scenario))


@pytest.mark.parametrize("name", ["between_breakers", "energising", "switching_off", "bolted_terminal_fault"])
def test_the_campaign_runs_on_a_diameter(name):
    given = load_settings("breaker_and_a_half")
    results = [campaign.run_case(given, campaign.Conditions(), name, seed) for seed in range(4)]
    assert {(result.verdict, result.false_alarm) for result in results} == {("correct", False)}


def test_six_sides_are_stable_and_each_picks_up():
    names = ["hv", "lv", "tv", "hv2", "lv2", "tv2"]
    given = settings("three_windings", streams=[{"sv_id": n} for n in names], sides={n: {"stream": n} for n in names})
    run = on_test_set(given, only=["stability"])
    assert run.passed and {f"stability: stable for BC beyond {n.upper()}, 50 Hz" for n in names} <= {
        r.name for r in run.results
    }
    with pytest.raises(InputError, match="the limit is 6"):
        settings("three_windings", sides={n: {"stream": "T3_HV_MU01"} for n in [*names, "hv3"]})


def test_a_backup_measures_the_sum_of_its_windings_breakers(tmp_path):
    given = settings("breaker_and_a_half", overcurrent=[{"pickup_pu": 2, "delay_s": 0.05}])
    scenario = load_scenario("between_breakers")
    between = scenario.events[0].model_copy(update={"phases": "ABC"})
    assert not relay(scenario.model_copy(update={"hv2": scenario.hv, "events": [between]}), given)["trips"]
    beyond = scenario.model_copy(
        update={"events": [scenario.events[0].model_copy(update={"place": "lv_bus", "phases": "ABC"})]}
    )
    first = replay(given, scenario_frames(beyond), record=tmp_path / "r.cfg").as_json()
    assert set(first_trips(first)) == {"overcurrent", "breaker_failure"}  # no breaker opens in a replay
    assert replay(given, tmp_path / "r.cfg").as_json()["trips"] == first["trips"]


@pytest.mark.parametrize("rates", [(4000, 4800), (12_800, 4000), (4800, 14_400)])
def test_streams_of_two_rates_find_two_turns_and_hold_through_a_fault(rates):
    given = settings(streams=[{"sv_id": name, "sample_rate": rate} for name, rate in zip((HV, LV), rates, strict=True)])
    result = relay(on_its_streams(given, events=[{"kind": "turn_fault", "at_s": 0.5, "turns": 2}]), given)
    assert 0.5 < first_trips(result)["turn_fault"] < 0.53 and not result["alarms"]
    assert not relay(on_its_streams(given, events=[fault("lv_bus", "BC", cleared_after_s=0.1)]), given)["trips"]


@pytest.mark.parametrize("rate", [4000, 4800])
@pytest.mark.parametrize("kind", ["outage", "invalid", "sync_loss", "conf_rev", "restart"])
def test_a_standby_takes_over_without_a_gap(kind, rate):
    given, blocks = with_standby(rate), []
    failure = {"kind": kind, "stream": HV, "at_s": 0.499, "duration_s": 0.15}
    scenario = on_its_streams(given, events=[fault()], impairments=[failure])
    result = replay(given, scenario_frames(scenario), watch=lambda _, samples: blocks.append(samples)).as_json()
    assert result["trips"][0]["time_s"] == relay(on_its_streams(given, events=[fault()]), given)["trips"][0]["time_s"]
    assert "standby_in_use" in kinds(result)
    assert (np.concatenate(blocks)["decision"]["ready"][400:-8] & 1).all()


def test_a_failed_standby_only_alarms_and_the_main_stream_is_taken_up_again():
    given = with_standby()
    result = relay(
        on_its_streams(given, events=[TURNS], impairments=[{"kind": "outage", "stream": STANDBY, "at_s": 0.4}]), given
    )
    assert kinds(result) == {"stream_lost"} and first_trips(result)["turn_fault"] < 0.52
    outage, blocks = {"kind": "outage", "stream": HV, "at_s": 0.3, "duration_s": 0.2}, []
    replay(
        given,
        scenario_frames(on_its_streams(given, duration_s=2.7, impairments=[outage])),
        watch=lambda _, s: blocks.append(s),
    )
    assert np.flatnonzero(np.concatenate(blocks)["switched"]) / 4000 == pytest.approx([0.3, 2.5], abs=0.002)


@pytest.mark.parametrize("errors", [(0.02, 0, 0), (-0.02, 0.02, 0.01), (0, -0.02, 0)])
def test_a_standbys_other_errors_are_no_turn_fault(errors):
    given = load_settings("ied")
    inputs = campaign.relay_inputs(given, Scenario(duration_s=4, load_pu=1))
    inputs[4000:, 0, :3] *= 1 + np.array(errors)
    samples = engine.blank_samples(inputs)
    samples["switched"][4000] = True
    engine.configure(whole := engine.Engine.new(), given, 4000)
    engine.step_all(whole, samples)
    assert not samples["decision"]["trips"].any()


def test_an_open_ct_is_recognised_when_the_load_passes_the_transformer_by():
    given = load_settings("breaker_and_a_half")
    inputs = campaign.relay_inputs(given, campaign.Conditions().scenario(given, "open_ct", 7027))
    hv, lv = np.abs(inputs[:1000, :2, 0]).max(axis=0) / [given.channel_peak_a(side) for side in range(2)]
    decision = engine.run(given, inputs, 4000)["decision"]
    assert hv > 5 * lv and decision["open_cts"].any() and not decision["trips"].any()
