"""The relay against its own settings, and the test set against a relay that is set wrongly on purpose."""

import tomllib
from xml.etree import ElementTree

import pytest

from ied.settings import load_settings
from ied.study import type_test
from processbus.support import documents
from sv_publisher.testset.plan import load_plan
from tests.support import IED, json_lines, on_test_set, one_error, run, settings


def at_nominal(given):
    return type_test.plan_for(given).model_copy(update={"frequencies_hz": None})


@pytest.mark.slow
@pytest.mark.parametrize("name", documents.bundled_names(documents.BUNDLED))
def test_every_bundled_file_passes_at_nominal_frequency_and_two_hertz_off(name):
    given = load_settings(name)
    done = on_test_set(given)
    assert done.passed, [f"{one.name}: {one.summary}" for one in done.failures]
    assert {result.frequency_hz - given.frequency_hz for result in done.results} == {-2, 0, 2}
    backups = {name for name in ("overcurrent", "distance", "overflux", "restricted_earth") if getattr(given, name)}
    assert backups <= {result.function for result in done.results}


MHO = [{"shape": "mho", "reactance_ohm": 16}, {"shape": "mho", "reactance_ohm": 5, "direction": "reverse"}]
DELTA_CTS = {"hv": {"ct_connection": "delta_ab"}, "lv": {"ct_connection": "delta_ac", "polarity": "out_of"}}
NEAR_OVERLOAD = {"restraint": "half_sum", "corners_pu": [1.5, 2.3], "slopes": [0.25, 0.5]}
ONE_STAGE = [{"pickup_pu": 2, "delay_s": 0.1}]


@pytest.mark.parametrize(
    ("base", "changes", "only"),
    [
        ("ied", {"differential": {"restraint": "half_sum", "fifth_harmonic_percent": 35}}, ["differential"]),
        ("ied", {"phase_rotation": "ACB", "goose": {"latch": True}, "mode": "test_blocked"}, ["stability"]),
        ("autotransformer", {"sides": DELTA_CTS, "overcurrent": ONE_STAGE}, ["stability", "overcurrent"]),
        ("three_windings", {"sides": {"lv": {"in_service": False}}}, ["stability", "high_set", "breaker_failure"]),
        ("distribution", {"overflux": {"time_multiplier": 0, "delay_s": 0.3}}, ["restricted_earth", "overflux"]),
        ("line", {"distance": {"zones": MHO}}, ["distance"]),
        ("ied", {"differential": NEAR_OVERLOAD}, ["differential"]),
        ("ied", {"distance": {"zones": MHO[1:]}}, ["distance"]),  # between phases, the voltages to earth stay high
        ("ied", {"distance": {"r0_ohm": 10, "zones": [{"reactance_ohm": 10, "resistance_ohm": 20}]}}, ["distance"]),
        (
            "line",
            {"overcurrent": [{"pickup_pu": 5, "curve": "iec_very", "time_multiplier": 0.1, "phasor": "fast"}]},
            ["overcurrent"],
        ),
    ],
)
def test_other_settings_pass(base, changes, only):
    given = settings(base, **changes)
    done = on_test_set(given, at_nominal(given), only)
    assert done.passed, [f"{one.name}: {one.summary}" for one in done.failures]


# At twice the pickup with a multiplier of 1, as the standards' tables give them.
@pytest.mark.parametrize(
    ("curve", "time_s"),
    [("iec_standard", 10.03), ("iec_very", 13.5), ("iec_extremely", 26.67), ("iec_long", 120),
     ("ieee_moderately", 3.803), ("ieee_very", 7.028), ("ieee_extremely", 9.522)],
)  # fmt: skip
def test_curves(curve, time_s):
    given = settings("line", overcurrent=[{"pickup_pu": 1, "curve": curve, "time_multiplier": 0.02}], distance=None)
    done = on_test_set(given, at_nominal(given), ["overcurrent"])
    (twice,) = [result.finding for result in done.results if "at 2 times" in result.name]
    assert done.passed and twice.expected.value == pytest.approx(0.02 * time_s, rel=1e-3)


def test_a_stage_that_another_hides_is_tested_with_that_one_off():
    given = settings("line", overcurrent=[{"pickup_pu": 1, "delay_s": 0.3}, {"pickup_pu": 1.1, "delay_s": 0.1}])
    plan = at_nominal(given)
    assert plan.tests[0].switch_off == ["overcurrent[2]"] and on_test_set(given, plan, ["overcurrent[1]"]).passed
    left_on = plan.model_copy(update={"tests": [plan.tests[0].model_copy(update={"switch_off": []})]})
    assert not on_test_set(given, left_on).passed


CURVE = {"pickup_pu": 1, "curve": "iec_very", "time_multiplier": 0.05}


@pytest.mark.parametrize(
    ("wrong", "only", "failing", "value"),
    [
        ({"differential": {"slopes": [0.5, 0.75]}}, "differential", "characteristic at 3.75 pu", 1.05 + 0.75 * 1.25),
        ({"differential": {"second_harmonic_percent": 20}}, "differential", "blocking by harmonic 2", 20),
        ({"transformer": {"vector_group": "YNd1"}}, "stability", "stable for ABC beyond HV", True),
        ({"sides": {"lv": {"polarity": "out_of"}}}, "stability", "stable for ABC beyond HV", True),
        ({"overcurrent": [CURVE | {"curve": "iec_extremely"}]}, "overcurrent", "time at 2 times", 0.05 * 80 / 3),
        ({"distance": {"zones": [{"reactance_ohm": 17}]}}, "distance", "zone 1: reach for AG at 88°", 17.01),
        ({"breaker_failure": {"delay_s": 0.43}}, "breaker_failure", "time after the trip", 0.43),
    ],
)
def test_a_wrong_setting_fails_its_own_test_and_is_measured(wrong, only, failing, value):
    right = {"overcurrent": [CURVE], "distance": {"zones": [{"reactance_ohm": 16}]}}
    done = on_test_set(settings(**right | wrong), at_nominal(settings(**right)), [only, "high_set"])
    assert {result.function for result in done.failures} == {only.replace("stability", "differential")}
    (found,) = [result.finding.measured.value for result in done.failures if failing in result.name]
    assert found == pytest.approx(value, rel=0.01)


def test_settings_for_records_alone_are_tested_too():
    given = settings(streams=[], sides={side: {"stream": None} for side in ("hv", "lv")})
    assert on_test_set(given, at_nominal(given), ["high_set"]).passed


@pytest.mark.slow
def test_the_command_writes_its_plan_reports_and_status(tmp_path):
    ied = [*IED, "type-test", "--config", "ied"]
    run(*ied, "--write-plan", "plan.toml", cwd=tmp_path)
    assert load_plan(tmp_path / "plan.toml") == type_test.plan_for(load_settings("ied"))
    text = (tmp_path / "plan.toml").read_text()
    assert tomllib.loads(text)["frequencies_hz"] == [50, 48, 52]
    hostile = 'kind = "breaker_failure"\nname = "<script>\\u0001&"'
    text = text.replace("current_pu = 0.05", "current_pu = 0.06").replace('kind = "breaker_failure"', hostile)
    (tmp_path / "plan.toml").write_text(text)
    more = ["--only", "breaker_failure", "--only", "overcurrent[2]", "--json", "--report", "r.html", "--junit", "r.xml"]
    (result,) = json_lines(run(*ied, "--plan", "plan.toml", *more, cwd=tmp_path, status=1))
    failed = [test for test in result["tests"] if not test["passed"]]
    assert [(test["function"], test["expected"], round(test["measured"], 3)) for test in failed] == [
        ("breaker_failure", 0.06, 0.05)
    ] * 3
    assert failed[0]["answered"] == ["differential", "breaker_failure"]
    suite = ElementTree.parse(tmp_path / "r.xml").find("testsuite")
    assert (len(suite), len(suite.findall("testcase/failure"))) == (len(result["tests"]), 3)
    page = (tmp_path / "r.html").read_text()
    assert "<svg" in page and "&lt;script&gt;" in page and "<script" not in page and "not certified" in page
    assert "choose from" in one_error(run(*ied, "--only", "nothing", status=2))
    assert "folder that exists" in one_error(run(*ied, "--report", tmp_path / "no/r.html", status=2))
