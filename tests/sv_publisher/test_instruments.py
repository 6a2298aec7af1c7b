"""CTs, VTs and merging units, against closed forms and ngspice."""

import numpy as np
import pytest

from sv_publisher.merging_unit.sampling import simulate
from sv_publisher.plant.ct import CtSet
from sv_publisher.plant.equipment import CurrentTransformer
from sv_publisher.plant.instruments import Plant
from tests.support import fault
from tests.sv_publisher.bench import CYCLE, RATE, bare, ngspice, peaks, phasor, rms

KNEE_WB = 0.2


def hysteretic(remanence=0.0):
    data = CurrentTransformer(core="hysteretic", primary_a=5, knee_wb=KNEE_WB, remanence=(remanence, 0, 0))
    return CtSet(data, 5, 50, 1 / RATE)


def flux_to_saturate(ct):
    """A direct current through 1 Ω: what the secondary has passed by the time that it has lost a fifth."""
    secondary = ct.measure(np.ones((RATE // 10, 1)) * [60, 0, 0])[:, 0]
    return secondary[: np.argmax(secondary < 48)].sum() / RATE / KNEE_WB


@pytest.mark.parametrize("remanence", [-0.8, 0, 0.4, 0.8])
def test_a_hysteretic_ct_holds_its_remanence_at_rest(remanence):
    ct = hysteretic(remanence)
    ct.measure(np.zeros((RATE, 3)))
    assert flux_to_saturate(ct) == pytest.approx(1 - remanence, abs=0.02)


def test_a_hysteretic_ct_keeps_the_flux_that_a_fault_leaves():
    ct = hysteretic()
    flux_to_saturate(ct)
    ct.measure(np.zeros((5 * RATE, 3)))
    assert flux_to_saturate(ct) == pytest.approx(1 - 0.7, abs=0.1)


def measured(seconds=0.1, **changes):
    scenario = bare(duration_s=seconds, **changes)
    return simulate(scenario) / peaks(scenario)


def test_a_cvt_rings_after_a_fault_as_ngspice_says(tmp_path):
    omega, burden = 100 * np.pi, 0.3
    lines = ["B1 s 0 V=sin(100*pi*time)*(time<0.5)", f"C1 s t {1 / omega / burden}", f"L1 t u {burden / omega}"]
    theirs = ngspice(tmp_path, [*lines, "R1 u 0 1", f"L2 u 0 {1 / 0.4 / omega}"], "v(u)", 0.56)[-3 * CYCLE :]
    side = {"vt": "capacitive", "cvt_burden": burden, "source": {"x1_ohm": 10}}
    scenario = bare(hv=side, anti_alias_hz=7000, events=[fault("hv_terminal", "AG", 0.02, resistance_ohm=0)])
    ours = Plant(scenario).run(4 * CYCLE)[:, 4] / peaks(scenario)[4]
    assert phasor(ours, end_s=0.02) == pytest.approx(1, abs=0.01)
    assert np.abs(theirs).max() > 0.15
    assert rms(ours[CYCLE:] - theirs) < 0.03 * rms(theirs)


@pytest.mark.parametrize(("position", "before", "after"), [("bus", 1, 1), ("terminal", 0, 1), ("none", 0, 0)])
def test_a_vt_on_either_side_of_the_breaker(position, before, after):
    wave = measured(hv={"closed": False, "vt_position": position}, events=[{"kind": "close", "at_s": 0.045}])[:, 4]
    assert [abs(phasor(wave, 1, end_s, 80)) for end_s in (0.04, 0.1)] == pytest.approx([before, after], abs=0.002)


@pytest.mark.parametrize(("order", "cutoff_hz"), [(1, 1000), (2, 1000), (4, 1200)])
def test_each_merging_unit_has_its_own_butterworth_filter(order, cutoff_hz):
    unit = {"anti_alias_hz": cutoff_hz, "anti_alias_order": order}
    waves = measured(
        anti_alias_hz=7000, hv={"merging_unit": unit, "source": {"harmonics": [{"order": 25, "percent": 5}]}}
    )
    hv, lv = np.abs(phasor(waves[:, [4, 11]], 25, cycle=80)) / 0.05
    assert (hv, lv) == pytest.approx((1 / np.sqrt(1 + (1250 / cutoff_hz) ** (2 * order)), 1), rel=0.02)


def test_quantisation_clipping_and_offset():
    short = [fault("hv_terminal", "AG", 0.05, resistance_ohm=1)]
    counts = measured(hv={"merging_unit": {"bits": 12, "current_range": 32}}, events=short)[:, 0] / (32 / 2048)
    assert counts == pytest.approx(counts.round(), abs=1e-6)
    assert np.abs(counts).max() == pytest.approx(2048)
    offsets = np.abs(measured(lv={"merging_unit": {"offset_percent": 0.1}})[:, 7:].mean(axis=0)) * np.sqrt(2)
    assert 0.0005 < offsets.max() <= 0.001


def test_a_clock_error_and_a_clock_step_turn_one_side():
    step = {"kind": "clock_step", "at_s": 0.05, "side": "lv", "step_s": -100e-6}
    waves = measured(lv={"merging_unit": {"clock_error_s": 4e-6}}, events=[step])
    turns = [np.angle(np.divide(*phasor(waves[:, [11, 4]], 1, end_s, 80))) for end_s in (0.04, 0.1)]
    assert np.array(turns) / (100 * np.pi) == pytest.approx([4e-6, -96e-6], abs=2e-7)
