"""Settings that change between two samples."""

import numpy as np
import pytest

from ied.relay import engine
from ied.relay.relay import Relay
from ied.settings import load_settings
from ied.settings.differences import check_reloadable, describe_change
from ied.study.campaign import relay_inputs
from processbus.errors import InputError
from sv_publisher.scenario import load_scenario
from tests.support import operated, settings

ELSEWHERE = {
    "thermal": False,
    "overvoltage": [],
    "overfrequency": [{"pickup_hz": 52}, {"pickup_hz": 51}],
    "overflux": {"phasor": "adaptive"},
    "trip_matrix": {"rocof": []},
    "open_ct": {"raised_pickup_pu": 1.2},
}


def changing(first, others, inputs, every):
    relay, samples = Relay([first], 1), engine.blank_samples(inputs)
    variants = [relay.variants[0].prepare(one) for one in others]
    for count, at in enumerate(range(0, len(samples), every)):
        relay.change(0, variants[count % len(variants)])
        engine.step_all(relay.bays[0].engine, samples[at : at + every])
    return samples


@pytest.mark.parametrize("name", ["two_turns", "internal_fault", "evolving_fault", "lv_bus_fault", "inrush", "load"])
def test_a_fault_among_a_hundred_changes_trips_on_the_same_sample(name):
    given = settings("complete", groups=[ELSEWHERE])
    inputs = relay_inputs(given, load_scenario(name))
    changed = changing(given, [given.in_group(2), given], inputs, len(inputs) // 100 - 1)
    assert operated(changed) == operated(engine.run(given, inputs, 4000))
    assert bool(operated(changed)) == (name not in ("inrush", "load"))


def test_changed_settings_decide_as_if_the_relay_had_started_with_them():
    first, second = (
        load_settings("ied"),
        settings(thermal={}, distance=None, overcurrent=[{"pickup_pu": 3}], model={"enabled": False}),
    )
    inputs = relay_inputs(first, load_scenario("lv_bus_fault"))
    for start, then in ((first, second), (second, first)):
        changed, fresh = changing(start, [then], inputs, len(inputs)), engine.run(then, inputs, 4000)
        assert np.array_equal(changed["decision"]["verdicts"], fresh["decision"]["verdicts"])


def test_a_difference_is_told_and_rewiring_is_refused():
    given = settings("complete")
    assert describe_change(given, given.in_group(2), "MMS") == "by MMS: group 1 to 2; thermal.ambient_c 20.0 to 0.0"
    check_reloadable(given, settings("complete", overcurrent=[], mode="test", goose={"latch": True}), "bay.toml")
    with pytest.raises(InputError, match="bay.toml: rated_mva, sides.lv.polarity cannot change .* restart it"):
        check_reloadable(given, settings("complete", rated_mva=40, sides={"lv": {"polarity": "out_of"}}), "bay.toml")
