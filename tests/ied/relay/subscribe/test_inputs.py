"""Subscribed GOOSE."""

from dataclasses import replace

import numpy as np
import pytest

from ied.replay import replay
from processbus import goose
from processbus.ethernet import NS, Batch, Header
from processbus.goose import Bits, Goose
from sv_publisher.export import scenario_frames
from sv_publisher.scenario import Scenario
from tests.support import fault, first_trips, kinds, settings


def with_goose(scenario, kind, values_at, given=None, watch=None, **entry):
    """Replay with one GOOSE input, whose data set at each time `values_at` gives; None is silence."""
    message, frames, last = (
        Goose(Header(0x010CCD010002, 2, 2), "CB/LLN0$GO$g", "set", (), time_allowed_to_live_ms=100),
        [],
        None,
    )
    for step in range(round(scenario.duration_s * 50)):
        if values := values_at(step / 50):
            message, last = replace(message, values=values, st_num=message.st_num + (values != last)), values
            frames.append((step * NS // 50, goose.encode(message)))
    frames += [frame for batch in scenario_frames(scenario) for frame in batch]
    inputs = [{"kind": kind, "gocb_ref": message.gocb_ref, "destination": "01-0C-CD-01-00-02", **entry}]
    return replay(settings(inputs=inputs, **given or {}), [Batch.of(sorted(frames))], watch=watch).as_json()


def test_external_block_and_its_loss():
    scenario = Scenario(events=[fault("lv_terminal", "AB")], duration_s=0.7)
    blocked = with_goose(scenario, "block", lambda _: (True, Bits.quality()))
    assert (blocked["trips"], kinds(blocked)) == ([], {"external_block"})
    some = first_trips(with_goose(scenario, "block", lambda _: (True,), functions=["model"]))
    assert "differential" in some and "model" not in some
    for values_at in (
        lambda _: (True, Bits.quality(invalid=True)),
        lambda _: (True, Bits.quality(test=True)),
        lambda t: t < 0.2 and (True,),
    ):
        assert with_goose(scenario, "block", values_at)["trips"]
    assert "goose_input_lost" in kinds(with_goose(Scenario(duration_s=3.2), "block", lambda _: None))


def test_tap_position_removes_the_standing_differential():
    blocks, scenario = [], Scenario(transformer={"ratio_error_percent": 4 * 1.78}, load_pu=1)
    result = with_goose(
        scenario,
        "tap",
        lambda t: (4 * (t > 0.5),),
        watch=lambda _, samples: blocks.append(samples["decision"]["differential"]),
    )
    differential = np.concatenate(blocks)
    assert differential[1900].min() > 0.05 > 0.01 > differential[-1].max()
    assert not result["trips"]


def test_latch_and_reset():
    events = [{"kind": "turn_fault", "at_s": 0.5, "percent": 0.5}, {"kind": "open", "at_s": 0.56}]
    scenario, blocks = Scenario(events=events, duration_s=1.5), []
    options = {"goose": {"latch": True}, "breaker_failure": None}
    with_goose(
        scenario, "reset", lambda t: (t > 1.2,), options, lambda _, samples: blocks.append(samples["outputs"] & 1)
    )
    assert np.flatnonzero(np.diff(np.concatenate(blocks))) / 4000 == pytest.approx([0.516, 1.22], abs=0.005)


def test_a_breaker_that_reports_closed_has_failed_even_with_no_current():
    opening = [{"kind": "open", "at_s": 0.56, "breaker": side} for side in ("hv", "lv")]
    scenario = Scenario(events=[fault(), *opening], duration_s=1.1)
    for octet, failed in ((b"\x80", True), (b"\x40", False)):
        assert (
            "breaker_failure" in first_trips(with_goose(scenario, "breaker", lambda _, o=octet: (Bits(o, 6),)))
        ) == failed
