"""The thermal model against IEC 60076-7's worked examples, and the through-fault counter against I²t."""

import numpy as np
import pytest

from ied.relay import engine
from ied.relay.measure.signals import Measurements, Wear
from ied.relay.protection import thermal
from ied.station import saved_state
from ied.study.campaign import relay_inputs
from sv_publisher.scenario import Scenario, load_scenario
from tests.support import balanced, fault, first_trips, kinds, relay, settings


def model(**given):
    state = thermal.State.new()
    thermal.configure(state, settings(thermal=given), Measurements.new())
    return state, Wear.new()


def running(given, inputs, before=lambda wear: None):
    whole = engine.Engine.new()
    engine.configure(whole, given, 4000)
    before(whole.bay.wear)
    engine.step_all(whole, engine.blank_samples(inputs))
    return whole.bay.wear


def loaded(given, load_pu, seconds=0.3):
    inputs = np.full((round(4000 * seconds), 2, 7), np.nan)
    inputs[:, 0, :3] = balanced(load_pu * given.rated_a(0), 0, seconds)
    inputs[:, 1, :3] = balanced(load_pu * given.rated_a(1), 210, seconds)
    return inputs


def test_the_standards_example_of_six_load_steps():
    """Its table is from the exponential form, which starts afresh at each step, and so differs by a kelvin."""
    state, wear = model(ambient_c=25.6, top_oil_rise_k=38.3, hot_spot_rise_k=1.4 * 14.5, loss_ratio=1000)
    wear.oil_rise, minute = 12.7, 0
    for until, load, top_oil_c, hot_spot_c in (
        (190, 1.0, 61.9, 83.8), (365, 0.6, 44.4, 54.0), (500, 1.5, 89.2, 127.0),
        (705, 0.3, 35.0, 37.5), (730, 2.1, 67.9, 138.6), (745, 0.0, 60.3, 75.3),
    ):  # fmt: skip
        for _ in range(until - minute):
            thermal.heat(state, wear, load, 60.0)
        minute = until
        assert (wear.top_oil_c, wear.hot_spot_c) == pytest.approx((top_oil_c, hot_spot_c), abs=1.5)


@pytest.mark.parametrize(
    ("paper", "hot_spot_c", "rate"),
    [("kraft", 80, 0.125), ("kraft", 98, 1), ("kraft", 140, 128), ("upgraded", 98, 0.282), ("upgraded", 140, 17.2)],
)
def test_the_standards_ageing_rates(paper, hot_spot_c, rate):
    state, wear = model(paper=paper)
    wear.hot_spot_c = hot_spot_c
    thermal.age(state, wear, 7200.0)
    assert (wear.ageing_rate, wear.aged_h) == pytest.approx((rate, 2 * rate), rel=0.005)


@pytest.mark.parametrize("cooling", thermal.COOLINGS)
def test_rated_load_at_20_degrees_ages_the_paper_normally(cooling):
    given = settings(thermal={"cooling": cooling})
    wear = running(given, loaded(given, 1.0))
    assert (wear.hot_spot_c, wear.ageing_rate) == pytest.approx((98, 1), rel=0.002)


def test_an_overload_warns_and_then_trips_and_a_fault_at_the_start_does_neither():
    given = settings(thermal={"oil_minutes": 1, "winding_minutes": 0.1})
    result = relay({"duration_s": 25, "load_pu": 1.8}, given)
    (warning,) = result["alarms"]
    assert warning["kind"] == "overheating" and warning["time_s"] < first_trips(result)["thermal"]
    assert (result["trips"][0]["criterion"], result["trips"][0]["limit"]) == ("hot_spot", 140)
    assert running(settings(thermal={}), loaded(given, 8.0)).hot_spot_c < 99


def test_the_counter_has_each_through_faults_i2t_and_no_inrush():
    given = settings(through_fault={"side": "lv"})
    events = [fault("lv_bus", "ABC", at_s, cleared_after_s=0.2) for at_s in (0.3, 0.8)]
    inputs = relay_inputs(given, Scenario.model_validate({"duration_s": 1.3, "load_pu": 0.1, "events": events}))
    wear = running(given, inputs)
    assert wear.through_faults == 2
    assert wear.i2t == pytest.approx(((inputs[:, 1, :3] / given.rated_a(1)) ** 2).sum(axis=0) / 4000, rel=0.01)
    assert running(settings(through_fault={}), relay_inputs(given, load_scenario("inrush"))).through_faults == 0


def test_a_full_counter_warns_and_trips_nothing():
    result = relay({"events": [fault("lv_bus", "ABC", cleared_after_s=0.2)]}, settings(through_fault={"limit_pu2s": 2}))
    assert (result["trips"], kinds(result)) == ([], {"through_fault"})


def test_heat_and_counts_outlast_a_restart_and_a_long_one_cools(tmp_path, monkeypatch):
    given, hot = settings("complete").in_group(2), Wear.new()
    hot.oil_rise, hot.winding_rise, hot.flow_rise, hot.aged_h, hot.through_faults, hot.i2t[:] = 90, 80, 40, 7, 3, 5
    saved_state.store(tmp_path, given, hot)
    groups = []
    wear = running(given, loaded(given, 0.0), lambda wear: groups.append(saved_state.restore(tmp_path, given, wear)))
    assert (groups, wear.through_faults, wear.i2t.tolist()) == ([2], 3, [5] * 3)
    assert (wear.hot_spot_c, wear.aged_h) == pytest.approx((130, 7), rel=0.02)
    a_week_on = saved_state.time.time() + 7 * 86_400
    monkeypatch.setattr(saved_state.time, "time", lambda: a_week_on)
    wear = running(given, loaded(given, 0.0), lambda wear: saved_state.restore(tmp_path, given, wear))
    assert wear.hot_spot_c == pytest.approx(52 / 7**0.8, rel=0.01)


@pytest.mark.parametrize("text", ["", "format = 2", "\0\0\0\0", "measured_at = nan"])
def test_a_state_that_cannot_be_read_is_kept_aside(text, tmp_path):
    (tmp_path / "T1.state.toml").write_text(text)
    with pytest.warns(UserWarning, match="T1.state.toml.*start from 0"):
        assert saved_state.restore(tmp_path, settings(), Wear.new()) == 1
    assert [path.read_text() for path in tmp_path.glob("*.unread")] == [text]
