"""One core's sinusoid among pulses. The waves are formulas, so what is a fault is known without any simulator."""

import numpy as np
import pytest

from tests.ied.relay.protection.test_drawn_inrush import BAY, TIME_S, on_closing, one_core, pulses
from tests.support import balanced, inject, operated, settings

THROUGH = np.where(TIME_S < 0.6, balanced(0.8, -20, 1), balanced(6, -85, 1))
JOINS_S = 0.64


def in_through_fault(drawn, given=BAY):
    """The trips while 6 pu flow through. One CT of phase A saturates in each cycle of it."""
    saturation = -pulses(3, 0, 100, -175) * (TIME_S > 0.62)
    return operated(inject(given, (THROUGH + saturation + drawn * (TIME_S > JOINS_S))[:3000], -THROUGH[:3000]))


@pytest.mark.parametrize("core", [0, 1, 2])
@pytest.mark.parametrize("lead_deg", [-10, 20, 60])
def test_turns_that_draw_a_tenth_of_a_through_fault_trip_between_a_cts_pulses(core, lead_deg):
    drawn = balanced(0.6, lead_deg - 85, 1) * (np.arange(3) == core)
    assert JOINS_S < in_through_fault(drawn)["turn_fault"] < JOINS_S + 0.04


def test_a_load_that_is_declared_inside_the_zone_holds_in_a_through_fault():
    given = settings("autotransformer", rated_mva=63, turn_fault={"station_service_kva": 0.6 * 21_000})
    assert "turn_fault" not in in_through_fault(balanced(0.6, -65, 1) * [1, 0, 0], given)


@pytest.mark.parametrize("burden_deg", [0, 20, 40])
@pytest.mark.parametrize("sign", [-1, 1])
def test_the_same_current_holds_where_a_cts_flux_could_drive_it(burden_deg, sign):
    """A CT's magnetising current lags its own by 90°, less the burden's angle. Either side's may lose it."""
    assert not in_through_fault(sign * balanced(0.6, burden_deg - 175, 1) * [1, 0, 0])


@pytest.mark.parametrize("lead_deg", [90, 110])
def test_but_no_ct_that_recovers_loses_a_third_of_its_current_as_a_sinusoid(lead_deg):
    assert JOINS_S < in_through_fault(balanced(2.4, lead_deg - 85, 1) * [1, 0, 0])["turn_fault"] < JOINS_S + 0.04


@pytest.mark.parametrize("lag_deg", [10, 30, 55])
@pytest.mark.parametrize(("drawn_pu", "trips"), [(0.0, False), (3.0, True)])
def test_turns_show_in_the_core_that_a_fault_outside_leaves_out(lag_deg, drawn_pu, trips):
    """A CT of a faulted phase saturates for nearly half of each cycle."""
    through = balanced(0.5, -20, 1) + balanced(12, -175, 1)[:, :1] * [0, 1, -1] * (TIME_S > 0.6)
    saturation = -pulses(8, 1, 160, -265) * (TIME_S > 0.62)
    drawn = one_core(drawn_pu, 0, -lag_deg) * (TIME_S > JOINS_S)
    trip_s = operated(inject(BAY, (through + saturation + drawn)[:3000], -through[:3000])).get("turn_fault", 1)
    assert (JOINS_S < trip_s < JOINS_S + 0.04) == trips


@pytest.mark.parametrize("lag_deg", [10, 40, 70])
@pytest.mark.parametrize("core", [0, 1, 2])
def test_turns_show_in_the_gap_that_two_cores_pulses_leave(core, lag_deg):
    inrush = pulses(6, 0, 190, -90) - pulses(4, 1, 160, -30)
    trips = on_closing(inrush + one_core(2, core, -120 * core - lag_deg))
    assert 0.21 < trips["differential"] < 0.21 + 0.04
    assert not on_closing(inrush)


@pytest.mark.parametrize("lag_deg", [55, 70])
@pytest.mark.parametrize("core", [0, 1, 2])
def test_turns_show_in_the_first_gap_though_it_is_under_a_quarter_cycle(core, lag_deg):
    inrush = pulses(7, 0, 220, 28) - pulses(6, 1, 220, -28)
    assert 0.21 < on_closing(inrush + one_core(1.2, core, 120 * (core + 1) - lag_deg))["differential"] < 0.21 + 0.03
    assert not on_closing(inrush)


def test_one_cores_half_wave_is_no_sinusoid_even_if_other_pulses_fill_its_gap():
    assert not on_closing(pulses(3, 0, 180) + pulses(1, 1, 110, -135) + pulses(1, 2, 110, 135))


@pytest.mark.parametrize("drawn_pu", [0.28, 1.0])
def test_a_ratio_error_in_all_three_cores_is_no_turn_fault(drawn_pu):
    entering = THROUGH + balanced(drawn_pu, -65, 1) * (TIME_S > 0.6)
    assert "turn_fault" not in operated(inject(BAY, entering[:3000], -THROUGH[:3000]))
