"""Every verdict says which criterion decided, with the measured value and its limit."""

import numpy as np
import pytest

from ied.history.holds import Holds
from ied.history.report import Reporter
from ied.relay.engine import criteria_of
from ied.relay.verdict import Criterion, Status
from ied.replay import replay
from ied.settings import load_settings
from ied.settings.relay import enabled_functions
from ied.study import campaign
from processbus.comtrade import read_record
from processbus.support.documents import bundled_names
from processbus.support.trip_signals import FUNCTIONS
from sv_publisher.export import scenario_frames
from sv_publisher.scenario import FOLDER, load_scenario
from tests.support import balanced, inject, relay, settings


def verdict(samples, function, row=-1):
    found = samples["decision"]["verdicts"][row, FUNCTIONS.index(function)]
    return Status(found["status"]), Criterion.known[found["criterion"]].name, found["value"], found["limit"]


def near(value):
    return pytest.approx(value, rel=0.01)


STAR_STAR = {"transformer": {"vector_group": "YNyn0"}}


@pytest.mark.parametrize(
    ("differential", "harmonic", "expected"),
    [
        (0.7, 0, (Status.REST, "above_characteristic", near(0.7), near(0.8))),
        (0.9, 0, (Status.TRIP, "above_characteristic", near(0.9), near(0.8))),
        (0.9, 0.27, (Status.BLOCKED, "second_harmonic", near(0.3), near(0.15))),
    ],
)
def test_the_differential_shows_its_operating_point_or_its_block(differential, harmonic, expected):
    given = settings(**STAR_STAR, differential={"external_fault_detector": False})
    samples = inject(given, balanced(2), balanced(differential - 2) + balanced(harmonic, hz=100))
    assert verdict(samples, "differential") == expected


def test_a_timed_stage_shows_its_timer_and_then_its_current():
    given = settings(**STAR_STAR, overcurrent=[{"pickup_pu": 9}, {"pickup_pu": 1.5, "curve": "iec_very"}])
    through = balanced(15 / 2, seconds=4)
    samples = inject(given, through, -through)
    assert verdict(samples, "overcurrent", 4080) == (Status.TIMING, "delay", near(1), near(13.5 / 4))
    assert verdict(samples, "overcurrent")[:3] == (Status.TRIP, "current", near(7.5))


def test_a_stage_that_drops_out_before_its_time_is_listed_as_held():
    given = settings(**STAR_STAR, overcurrent=[{"pickup_pu": 1.5, "delay_s": 1, "inrush_blocking": False}])
    through = balanced(np.repeat([3, 0.5], 1200), seconds=0.6)
    (held,) = [event for event in Holds(4000).feed(inject(given, through, -through)) if event.name == "overcurrent"]
    assert held.evidence.as_json() == {"criterion": "delay", "value": pytest.approx(0.29, abs=0.01), "limit": 1}


def test_a_function_without_its_inputs_says_so():
    samples = inject(settings(**STAR_STAR), balanced(0.5), -balanced(0.5))
    assert verdict(samples, "model") == (Status.NO_DATA, "usable_data", 0, near(0.02))


@pytest.mark.parametrize("name", bundled_names(FOLDER))
def test_every_function_has_an_answer_at_every_sample(name):
    scenario = load_scenario(name)
    given = load_settings(scenario.settings)
    inputs = campaign.simulate(scenario).reshape(-1, len(scenario.sides), 7)[:, : len(given.all_sides)]
    verdicts = campaign.engine.run(given, inputs, scenario.streams[0].sample_rate)["decision"]["verdicts"]
    for function in enabled_functions(given):
        assert set(np.unique(verdicts["criterion"][:, FUNCTIONS.index(function)])) <= set(criteria_of(function))


def test_json_lists_trips_and_holds_with_their_evidence():
    assert relay({"duration_s": 2})["holds"] == []
    inrush, fault = relay(load_scenario("inrush")), relay(load_scenario("internal_fault"))
    held = next(hold for hold in inrush["holds"] if hold["function"] == "differential")
    assert (held["criterion"], held["limit"], inrush["trips"]) == ("second_harmonic", 0.15, [])
    assert held["value"] > 0.15
    assert set(held) == {"function", "phases", "time_s", "criterion", "value", "limit"}
    assert len(fault["trips"]) > 2
    assert all(trip["criterion"] and trip["value"] > trip["limit"] for trip in fault["trips"][:3])


def test_the_record_and_the_report_show_what_held_an_inrush_back(tmp_path):
    given, frames = settings(), scenario_frames(load_scenario("inrush"))
    reporter = Reporter(given)
    result = replay(given, frames, record=tmp_path / "a.cfg", watch=lambda run, rows: reporter.watch(run.rate, rows))
    record = read_record(tmp_path / "a.cfg")
    status = dict(zip(record.config.digital, record.digital[2400], strict=True))
    named = [name for name, state in status.items() if state and name.startswith("differential.")]
    assert named == ["differential.pickup", "differential.held", "differential.by.second_harmonic"]
    value, limit = (record.analog[2400, record.find(f"differential.{key}")] for key in ("value", "limit"))
    assert value > limit == near(0.15)
    assert "the second harmonic over the fundamental was" in reporter.page(result)
