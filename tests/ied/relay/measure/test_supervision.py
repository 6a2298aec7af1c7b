"""Open CTs and failed VTs."""

import numpy as np
import pytest

from tests.support import balanced, fault, first_trips, inject, kinds, operated, relay, settings


def test_an_open_ct_alarms_and_a_heavy_fault_still_trips():
    result = relay(
        {
            "load_pu": 1,
            "events": [{"kind": "open_ct", "at_s": 0.5, "side": "hv", "phases": "C"}, fault(at_s=3.0)],
            "duration_s": 3.1,
        }
    )
    assert result["alarms"][0]["detail"].startswith("hv phase C")
    assert 3.0 < result["trips"][0]["time_s"] < 3.03


def test_an_open_ct_that_makes_contact_again_slowly_does_not_trip():
    contact = np.interp(np.arange(6000), [0, 1999, 2000, 3000, 4200], [1, 1, 0, 0, 1])
    hv = balanced(0.6, seconds=1.5)
    hv[:, 2] *= contact
    samples = inject(settings(), hv, balanced(-0.6, 30, 1.5))
    assert not operated(samples)
    assert samples["decision"]["open_cts"][[1900, 2100, 4000, -1], 0].tolist() == [0, 4, 4, 0]


def test_a_dead_bays_dying_tails_do_not_show_that_current_still_flows():
    tails = np.sqrt(2) * np.full((4000, 3), [0.012, -0.012, 0])
    last = balanced(0.02, seconds=1) * [0, 0, 1] * (np.arange(4000) < 2000)[:, None]
    assert not inject(settings("autotransformer"), tails, last - tails)["decision"]["open_cts"].any()


def test_a_bay_that_was_long_dead_has_no_failed_vt_when_it_is_energised():
    events = [
        {"kind": "turn_fault", "at_s": 0, "percent": 5},
        {"kind": "close", "at_s": 6, "residual_flux_pu": (0.6, 0, -0.6)},
    ]
    result = relay({"hv": {"closed": False}, "events": events, "duration_s": 6.1})
    assert not result["alarms"]
    assert 6 < first_trips(result)["differential"] < 6.04
    assert kinds(relay({"hv": {"vt_position": "none"}, "duration_s": 5.2})) == {"vt_failure"}


@pytest.mark.parametrize(("leaving", "alarms"), [(0.0, False), (1.0, True)])
def test_a_cables_charge_is_no_load_that_proves_a_vt_failed(leaving, alarms):
    current, voltages = balanced(0.1, 90, 1), balanced(1, seconds=1) * (np.arange(4000) < 2000)[:, None]
    samples = inject(settings("autotransformer"), current, -leaving * current, voltages_pu=voltages)
    assert samples["decision"]["failed_vts"].any() == alarms
