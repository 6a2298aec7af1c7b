"""Sequences, ramps, folders and signals by name, with our relay in the engine as the one under test."""

import shutil
import threading
from ipaddress import IPv4Interface

import pytest

from ied.settings import load_settings
from ied.station.icd import icd
from ied.study.type_test import EnginePort
from processbus.errors import InputError
from sv_publisher import export
from sv_publisher.scenario import FOLDER, load_scenario
from sv_publisher.testset import report
from sv_publisher.testset.plan import Plan, load_plan
from sv_publisher.testset.runner import Run, chosen, run_plan
from tests.support import on_test_set, settings

OURS, GOCB = {"settings": "ied"}, "T1PROT/LLN0$GO$gcbTrip"
VOLTAGE = {"on": "hv.v1", "magnitude": 1}
HIGH_SET = {"kind": "high_set", "pickup_pu": 120 / 12.2}


def measured(test, given=None, relay=OURS):
    done = on_test_set(given or load_settings("ied"), {"relay": relay, "tests": [test]})
    assert not done.error
    return [result.finding.measured.value for result in done.results]


def test_the_bundled_plan_passes():
    done = on_test_set(load_settings("ied"), load_plan("reference_bay"))
    assert done.passed and len(done.results) == 5, [one.summary for one in done.failures]


def test_states_end_on_a_signal_or_a_time_and_say_who_answered():
    fault = [VOLTAGE, {"on": "hv.i1", "magnitude": 3}]
    states = [
        {"duration_s": 5, "inject": fault, "until": "overcurrent", "expect_s": 1.0},
        {"duration_s": 5, "inject": [VOLTAGE], "until": "overcurrent", "becomes": False, "within_s": 0.2},
        {"duration_s": 0.5, "inject": fault, "until": "overcurrent", "expect": "operate"},
    ]
    plan = {"relay": OURS, "tests": [{"kind": "sequence", "states": states}]}
    first, second, third = (result.finding for result in on_test_set(load_settings("ied"), plan).results)
    assert first.passed and first.measured.answered == ("differential", "breaker_failure", "overcurrent")
    assert second.measured.value == pytest.approx(0.15, abs=0.011)  # the trip pulse, less a late end of the state
    assert (third.passed, third.measured.value) == (False, False)
    alone = on_test_set(load_settings("ied"), plan | {"switch_off": ["differential"]})
    assert alone.results[0].finding.measured.answered == ("overcurrent",)


QUICK = settings(overcurrent=[{"pickup_pu": 2, "delay_s": 0.05}], overflux={"time_multiplier": 0, "delay_s": 0})
THROUGH = [{"on": "lv.i1", "magnitude": 0.8}, {"on": "hv.i1", "magnitude": 0.8}, VOLTAGE]
CURRENT = {"signal": "overcurrent", "inject": [{"on": "hv.i1"}], "step": 0.01}


@pytest.mark.parametrize(
    ("ramp", "expected", "margin"),
    [
        (CURRENT | {"start": 1.905, "stop": 2.2, "pause_s": 0.05}, 2.005, 1e-6),
        (CURRENT | {"start": 2.105, "stop": 1.5, "becomes": False}, 1.915, 1e-6),
        # Two equal currents that far apart leave 2 × 0.8 × sin(half the angle) = 0.3 pu.
        ({"signal": "differential", "quantity": "angle", "inject": THROUGH, "start": 210, "stop": 260,
          "step": 1}, 232, 1e-6),
        ({"signal": "overflux", "quantity": "frequency", "inject": [VOLTAGE], "start": 47, "stop": 43, "step": 0.1,
          "step_s": 0.2}, 50 / 1.12, 0.1),
    ],
)  # fmt: skip
def test_ramps_of_magnitude_angle_and_frequency(ramp, expected, margin):
    (found,) = measured({"kind": "ramp", "step_s": 0.1, "expected": expected} | ramp, QUICK)
    assert found == pytest.approx(expected, abs=margin)


def test_a_folder_of_scenarios_and_records(tmp_path):
    for name in ("inrush", "two_turns", "bad_network"):
        shutil.copy(FOLDER / f"{name}.toml", tmp_path)
    export.write_record(tmp_path / "site.cfg", load_scenario("internal_fault"))
    plan = {"relay": OURS, "tests": [{"kind": "folder", "path": str(tmp_path)}]}
    with pytest.raises(InputError, match="write site.expect.toml"):
        on_test_set(load_settings("ied"), plan)
    (tmp_path / "site.expect.toml").write_text("fault_s = 0.5\n[expect]\ntrip = true\nwithin_s = 0.01")
    done = on_test_set(load_settings("ied"), plan)
    assert done.passed and sum("in time" in result.name for result in done.results) == 3
    blind = on_test_set(load_settings("ied"), plan | {"switch_off": ["turn_fault"]})
    assert [result.name for result in blind.failures] == ["folder: two_turns.toml"]
    shutil.copy(FOLDER / "distribution_turn_fault.toml", tmp_path)
    with pytest.raises(InputError, match="its bay is not the plan's"):
        on_test_set(load_settings("ied"), plan)


@pytest.fixture
def by_name(tmp_path):
    (tmp_path / "T1.icd").write_text(icd(load_settings("ied"), IPv4Interface("127.0.0.1/8"), 102))
    return lambda place: (
        OURS | {"goose": [{"gocb_ref": GOCB, "scl": str(tmp_path / "T1.icd"), "signals": {"trip": place}}]}
    )


@pytest.mark.parametrize("place", ["PDIF2.Op", "PROT/PDIF2.Op.general", 11])
def test_a_signal_is_picked_from_the_scl_file(by_name, place):
    assert measured(HIGH_SET, relay=by_name(place))[0] == pytest.approx(9.836, rel=0.002)


def test_a_name_that_is_not_there_lists_the_nearest(by_name):
    with pytest.raises(InputError, match="PDIF2.Str names 0 statuses.*PROT/PDIF2.Op.general"):
        measured(HIGH_SET, relay=by_name("PDIF2.Str"))


@pytest.mark.parametrize(
    ("block", "cure"),
    [
        ({"gocb_ref": "other", "signals": {"trip": 1}}, f"not heard, these are: {GOCB}"),
        ({"gocb_ref": GOCB, "signals": {"trip": 2}}, "neither a boolean nor a double point"),
        ({"gocb_ref": GOCB, "signals": {"trip": 99}}, "hold no status at 99"),
    ],
)
def test_a_relay_that_is_described_wrongly_is_an_error_and_no_pass(block, cure):
    done = on_test_set(load_settings("ied"), {"relay": OURS | {"goose": [block]}, "tests": [HIGH_SET]})
    assert cure in str(done.error) and not done.passed


def test_results_are_kept_when_the_relay_falls_silent():
    class Unplugged(EnginePort):
        def exchange(self, batch, lans, until_s):
            return super().exchange(batch, lans, until_s) if until_s < 5 else []

    plan = Plan.model_validate({"relay": OURS, "tests": [{"kind": "stability"}] * 3})
    done = run_plan(Run(plan, "test"), chosen(plan, []), Unplugged(load_settings("ied")), threading.Event())
    assert done.results and not done.passed and "is not heard" in done.verdict
    assert 'errors="1"' in report.junit(done) and "is not heard" in report.page(done)
