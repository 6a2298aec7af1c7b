"""User logic, the trip matrix and the further data sets."""

import itertools

import numpy as np
import pytest

from ied.relay import engine
from ied.replay import replay
from ied.settings import load_settings
from ied.station.icd import icd
from processbus import scl
from processbus.errors import InputError
from sv_publisher.export import scenario_frames
from sv_publisher.scenario import Scenario, load_scenario
from tests.support import assert_tshark_is_content, fault, first_trips, kinds, relay, settings, tshark

INPUTS = [
    {"kind": "signal", "name": name, "gocb_ref": "IO/LLN0$GO$g", "destination": "01:0C:CD:01:00:10"} for name in "abc"
]


def answers(when, *inputs, resets=0):
    """Each input is given once a millisecond, as 0, 1 or None; so is the result."""
    given = settings(inputs=INPUTS, logic=[{"name": "x", "when": when}])
    samples = engine.blank_samples(np.full((4 * len(inputs[0]), 2, 7), np.nan))
    for bit, values in enumerate(inputs):
        samples["commands"]["true_inputs"] |= np.repeat([bool(v) << bit for v in values], 4).astype(np.uint16)
        samples["commands"]["known_inputs"] |= np.repeat([(v is not None) << bit for v in values], 4).astype(np.uint16)
    samples["commands"]["resets"] = np.repeat(resets, 4) if resets else 0
    engine.configure(whole := engine.Engine.new(), given, 4000)
    engine.step_all(whole, samples)
    return [int(one["results"]) if one["known_results"] else None for one in samples["decision"][::4]]


@pytest.mark.parametrize(
    ("when", "truth"),
    [
        ("a or b and not c", lambda a, b, c: a or (b and not c)),
        ("NOT (a OR b) AND\n c", lambda a, b, c: not (a or b) and c),
        ("a and b and c or not a", lambda a, b, c: (a and b and c) or not a),
    ],
)
def test_a_result_is_known_only_if_what_is_unknown_cannot_change_it(when, truth):
    rows = list(itertools.product([0, 1, None], repeat=3))
    for row, answer in zip(rows, answers(when, *zip(*rows, strict=True)), strict=True):
        possible = {int(truth(*case)) for case in itertools.product(*([0, 1] if v is None else [v] for v in row))}
        assert possible == {answer} or answer is None and None in row


def test_timers_and_latches():
    assert answers("after(a, 0.002)", [1, 1, 0, 1, 1, 1, 1, None, 1]) == [0, 0, 0, 0, 0, 1, 1, None, 0]
    assert answers("hold(a, 0.002)", [0, 1, 0, 0, 0, 1, None, 0, None]) == [0, 1, 1, 1, 0, 1, 1, 1, None]
    assert answers("latch(a, b)", [0, 1, 0, None, 0, 1, 0], [0, 0, 0, None, 1, 1, 1]) == [0, 1, 1, 1, 0, 1, 0]
    assert answers("latch(a)", [1, 0, 0, 0], resets=[0, 0, 1, 1]) == [1, 1, 0, 0]
    assert answers("not a.valid or not differential", [None, 0]) == [1, None]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        *(
            ({"logic": [{"name": "x", "when": when}]}, f"logic.1..when: {words}")
            for when, words in [
                ("__import__('os').system('true')", ".* is not allowed"),
                ("differential.__class__", "nothing is named"),
                ("diferential", "nothing is named diferential; did you mean differential"),
                ("differential & model", "'&' is not allowed"),
                ("(differential", "it cannot be read"),
                ("(" * 240 + "model" + ")" * 240, "it cannot be read"),
                ("not " * 100 + "model", "it is nested more than 16"),
                ("after(model, 0)", "after takes more than 0"),
                ("after(model)", "part of it is not logic"),
                ("[model for model in model]", "part of it is not logic"),
                ("1if model else 2", ".* is not allowed"),
            ]
        ),
        ({"logic": [{"name": "trip", "when": "model"}]}, "the name trip is taken"),
        ({"trip_matrix": {"overcurent": ["hv"]}}, "did you mean overcurrent"),
        ({"trip_matrix": {"model": ["tv"]}}, "nothing is named sides.tv"),
        ({"groups": [{"rated_mva": 5}]}, "group 2: it cannot change 'rated_mva'"),
        ({"groups": [{"differential": {"pickup_pu": 9}}]}, "group 2: differential.pickup_pu: should be less"),
        ({"underfrequency": [{"pickup_hz": 51}]}, "set pickup_hz below 50"),
    ],
)
def test_mistakes_are_named(changes, words):
    with pytest.raises(InputError, match=words):
        settings(**changes)


def test_a_stage_trips_its_own_breaker_and_only_that_one_can_fail():
    scenario = {"duration_s": 1.3, "hv": {"loads": [{"current_pu": 0.5, "place": "terminal"}]}}
    scenario["events"] = [fault("lv_bus", "ABC", 0.3), {"kind": "open", "at_s": 0.5, "breaker": "lv"}]
    stages = [{"pickup_pu": 2, "delay_s": 1}, {"pickup_pu": 2, "delay_s": 0.15, "side": "lv"}]
    given = {"overcurrent": stages, "differential": {"pickup_pu": 1}, "distance": None}
    (trip,) = relay(scenario, settings(**given, trip_matrix={"overcurrent[2]": ["lv"]}))["trips"]
    assert (trip["function"], trip["detail"]) == ("overcurrent", "tripping lv")
    assert "breaker_failure" in first_trips(relay(scenario, settings(**given)))
    only_signals = relay(scenario, settings(**given, trip_matrix={"overcurrent": []}))
    assert (only_signals["trips"], kinds(only_signals)) == ([], {"overcurrent"})


def test_further_data_sets_carry_the_breakers_and_the_main_one_keeps_its_order(tmp_path):
    given, rows = load_settings("complete"), {}
    for name in ("ied", "complete"):
        replay(load_settings(name), scenario_frames(load_scenario("turn_fault")), goose=tmp_path / "out.pcap")
        assert_tshark_is_content(tmp_path / "out.pcap")
        rows[name] = dict(tshark(tmp_path / "out.pcap", "goose.gocbRef", "goose.boolean"))
    released, longer = (rows[name]["T1PROT/LLN0$GO$gcbTrip"].split(",") for name in rows)
    assert len(released) == 15 and longer[:15] == released and released[0] == "1" and len(longer) == 25
    assert rows["complete"]["T1PROT/LLN0$GO$gcbBreakers"] == "1,1,1,0"
    (tmp_path / "T1.icd").write_text(icd(given))
    assert scl.find(scl.read_goose_control(tmp_path / "T1.icd", "T1PROT/LLN0$GO$gcbBreakers"), "GAPC1.Ind2.stVal")


def test_logic_can_supervise_a_function():
    logic = [{"name": "sure", "when": "after(turn_fault, 0.01) and not external_fault"}]
    given = settings(logic=logic, trip_matrix={"turn_fault": [], "sure": ["hv", "lv"]})
    scenario = Scenario.model_validate({"events": [{"kind": "turn_fault", "at_s": 0.5, "turns": 4}], "duration_s": 0.6})
    (trip,) = relay(scenario, given)["trips"]
    assert (trip["function"], trip["detail"]) == ("logic", "sure: tripping hv, lv")
    assert trip["time_s"] == pytest.approx(first_trips(relay(scenario))["turn_fault"] + 0.01)
