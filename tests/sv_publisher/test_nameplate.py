"""Scenarios that name the relay's settings, and say no more of the plant."""

import numpy as np
import pytest
import tomli_w

from ied.settings import load_settings
from processbus.errors import InputError
from sv_publisher.scenario import load_scenario
from tests.support import IED, PUBLISHER, fault, first_trips, relay, run, settings


def scenario_of(folder, given, **data):
    (folder / "bay.toml").write_text(tomli_w.dumps(given.model_dump(exclude_unset=True, exclude_none=True)))
    (folder / "case.toml").write_text(tomli_w.dumps({"settings": "bay.toml", "plant": "settings"} | data))
    return folder / "case.toml"


@pytest.mark.parametrize("name", ["ied", "autotransformer", "neutral_ct", "distribution", "three_windings"])
def test_the_transformer_of_any_bundled_settings_agrees_with_them(name, tmp_path):
    path = scenario_of(tmp_path, load_settings(name), events=[fault("lv_terminal", "BC")])
    result = relay(load_scenario(path))
    assert 0.5 < first_trips(result)["differential"] < 0.52
    assert not [alarm for alarm in result["alarms"] if alarm["time_s"] < 0.5]


def test_the_streams_are_laid_out_as_the_settings_say(tmp_path):
    lv = {"stream": "T1_HV_MU01", "currents": [11, 10, 9], "voltages": [], "polarity": "out_of"}
    path = scenario_of(tmp_path, settings(sides={"lv": lv}))
    run(*PUBLISHER, "run", path, "--pcap", tmp_path / "load.pcap")
    assert "agrees" in run(*IED, "check", "--config", tmp_path / "bay.toml", tmp_path / "load.pcap").stdout


def test_what_a_scenario_gives_replaces_the_typical_value(tmp_path):
    path = scenario_of(tmp_path, load_settings("distribution"), transformer={"core": "single_phase"})
    scenario = load_scenario(path)
    assert (scenario.transformer.core, scenario.transformer.knee_pu, scenario.nominal_hz) == ("single_phase", 1.2, 60)
    assert scenario.hv.source.x1_ohm == pytest.approx(0.4 * 0.09 * 138**2 / 25)
    assert scenario.lv.ct.primary_a == pytest.approx(1.5 * 25e3 / np.sqrt(3) / 13.8)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"settings": "nowhere.toml"}, "nowhere.toml"),
        ({"settings": "line"}, "transformer"),
        ({"events": [fault("tv_bus")]}, "third winding"),
        ({"transformer": {"vector_group": "YNyn0d11"}}, "tv_kv"),
        ({"events": [{"kind": "surge", "at_s": 0.5, "side": "lv"}]}, "overvoltage = false"),
    ],
)
def test_a_plant_that_cannot_be_built_is_refused(data, words, tmp_path):
    with pytest.raises(InputError, match=words):
        load_scenario(scenario_of(tmp_path, settings(), **data))
