"""The adaptive measures, their training, and the campaign."""

import math

import numpy as np
import pytest

from ied.relay.protection.adaptive import locate
from ied.study import campaign
from sv_publisher.merging_unit.sampling import simulate
from sv_publisher.scenario import Scenario, load_scenario
from tests.support import (
    fault,
    first_trips,
    operated,
    relay,
    settings,
)


def point(q, p, cycle=80.0):
    points = np.zeros((3, 2))
    locate(np.ascontiguousarray(q), np.ascontiguousarray(p), cycle, points)
    return points


def test_measures_match_their_closed_forms():
    angles, lag = math.tau * np.arange(128) / 80, math.radians(10)
    assert point(1.2 * np.sin(angles), np.sin(angles)) == pytest.approx(
        np.array([[0.2 / 2.2, 0], [1.2, 0], [1.2, 0]]), abs=1e-6
    )
    _, scaling, transformation = point(np.sin(angles - lag), np.sin(angles))
    assert scaling == pytest.approx([math.cos(lag), math.sin(lag)])
    assert transformation == pytest.approx(np.sin(np.radians([8, 10])) / math.sin(math.radians(18)))


def test_the_thesis_localisation_figure_reproduces():
    signals = simulate(
        Scenario(load_pu=1, noise_percent=0, events=[fault("lv_bus", "ABC", 0.1, resistance_ohm=5)], duration_s=0.2)
    )
    hv, lv = signals[400:528:2, :3] / 330.7, signals[400:528:2, 7:10] / 1039.2
    localisation = point(hv @ [1, -2, 1] / 3, 1.1 * lv @ [-1, 1, 0] / math.sqrt(3), 40.0)[0]
    assert abs(localisation[0]) == pytest.approx(0.0475, abs=0.001)
    assert localisation[1] < 0.02


@pytest.mark.parametrize("measure", ["localisation", "scaling", "transformation"])
def test_only_the_adaptive_elements_see_the_autotransformers_fault(measure):
    scenario = load_scenario("auto_turn_fault")
    given = settings("autotransformer", turn_fault={"incremental": False, "measures": [measure]})
    samples = campaign.run_scenario(given, scenario)
    assert set(operated(samples)) <= {"turn_fault", "breaker_failure"}
    assert not (samples["decision"]["pickups"] & 0b101).any()  # neither the slope nor negative sequence
    assert 0.5 < operated(samples)["turn_fault"] < 0.55
    assert not operated(campaign.run_scenario(given, scenario.model_copy(update={"events": []})))


def test_a_fault_that_was_there_before_the_relay_started_is_found():
    assert "turn_fault" in first_trips(
        relay({"events": [{"kind": "turn_fault", "at_s": 0, "percent": 1.8}], "duration_s": 0.3})
    )
