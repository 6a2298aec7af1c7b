"""Supplies, loads, faults and what else stands around the transformer, against closed forms and ngspice."""

import numpy as np
import pytest

from tests.support import fault
from tests.sv_publisher.bench import CYCLE, HV_I, HV_V, LV_I, RATE, ngspice, phasor, primary, rms

LEAD = np.exp(2j * np.pi / 3)
STIFF = {"impedance_percent": 1, "resistance_percent": 0.01}


def test_supply_harmonics_and_unbalance():
    harmonics = [{"order": 5, "percent": 2.5}, {"order": 7, "percent": 1.5}]
    voltages = primary(hv={"source": {"harmonics": harmonics, "unbalance_percent": 1}})[:, HV_V]
    positive, negative = LEAD ** np.arange(3) / 3, LEAD ** -np.arange(3) / 3
    found = [phasor(voltages, order) @ sequence for order in (1, 5, 7) for sequence in (positive, negative)]
    assert np.abs(found) == pytest.approx([1, 0.01, 0, 0.025, 0.015, 0], abs=1e-4)


def test_frequency_ramp():
    ramp, times = {"kind": "supply", "at_s": 0, "frequency_hz": 48, "hz_per_s": 2}, np.arange(RATE) / RATE
    assert primary(1, events=[ramp])[:, 4] == pytest.approx(np.sin(2 * np.pi * (50 * times - times**2)), abs=0.002)


def test_power_flows_between_two_sources_by_their_angle():
    source = {"kv": 20, "angle_deg": 3, "r1_ohm": 0, "x1_ohm": 0.2}
    expected = (1 - np.exp(1j * np.radians(3))) / (0.003 + 0.15j)
    assert phasor(primary(lv={"source": source})[:, 0]) == pytest.approx(expected, rel=0.003)


def test_cable_and_bushings_draw_their_charging_current():
    current = phasor(primary(hv={"cable_km": 2, "bushing_nf": 50})[:, 0])
    assert current == pytest.approx(100j * np.pi * 0.55e-6 * 100 - 1e-4j, rel=0.003)


def test_an_earthing_transformer_feeds_an_earth_fault_on_a_delta():
    events = [fault("lv_bus", "AG", 0.02, resistance_ohm=0)]
    waves = primary(0.3, transformer={"vector_group": "YNd11"}, lv={"earthing_transformer_ohm": 12}, events=events)
    loop = 3 * np.exp(1j * np.arctan(5)) + 2 * (0.003 + 0.1j)
    assert np.abs(phasor(waves[:, LV_I])) == pytest.approx([3 / abs(loop), 0, 0], abs=0.003)


def test_a_station_service_load_is_inside_the_zone():
    load = {"current_pu": 0.003, "place": "terminal", "phases": "AG", "power_factor": 1}
    waves = primary(lv={"loads": [load]})
    assert phasor(waves[:, HV_I]).real[0] == pytest.approx(0.003, rel=0.01)
    assert np.abs(waves[:, LV_I]).max() < 1e-6


@pytest.mark.parametrize("current_a", [200, 1000])
def test_an_arrester_discharges_a_surge_and_limits_the_voltage(current_a):
    surge = {"kind": "surge", "at_s": 0.024, "current_a": current_a}
    waves = primary(hv={"arrester_pu": 2.3, "source": {"x1_ohm": 4}}, events=[surge])
    assert waves[:, 0].max() * 816.5 == pytest.approx(current_a, rel=0.02)
    assert waves[:, 4].max() == pytest.approx(2.3 * (1 + 0.05 * current_a / 1000), rel=0.003)
    assert 0 < np.sum(waves[:, 0] > 0.01) / RATE <= 0.002


def test_a_surge_given_as_a_current_is_half_a_sine():
    current = primary(events=[{"kind": "surge", "at_s": 0.024, "overvoltage": False}])[:, 0] * 816.5
    assert (current.max(), current.sum() / RATE) == pytest.approx((1000, 1000 * 0.002 * 2 / np.pi), rel=0.01)


def connected(load, seconds=0.2, **fields):
    return primary(seconds, transformer=STIFF, events=[{"kind": "connect", "at_s": 0.02, "load": load} | fields])


def test_a_motor_starts_at_a_low_power_factor_and_runs_on_a_sixth():
    current = connected("motor", 0.7, current_pu=1.8, run_up_s=0.5)[:, 0]
    assert phasor(current, end_s=0.3) == pytest.approx(1 / (np.exp(1j * np.arccos(0.2)) / 1.8 + 0.01j), rel=0.005)
    assert phasor(current) == pytest.approx(1 / (np.exp(1j * np.arccos(0.85)) / 0.3 + 0.01j), rel=0.005)


def test_a_capacitor_bank_rings_at_its_resonance_and_then_leads():
    current = connected("capacitor", 0.5, current_pu=0.3)[:, 1]
    assert abs(phasor(current)) == pytest.approx(1 / (0.998 / 0.3 - 0.01), rel=0.003)
    assert np.angle(phasor(current), deg=True) == pytest.approx(-120 + 90, abs=1)
    ringing = np.abs(np.fft.rfft(np.diff(current[CYCLE : 2 * CYCLE + 1]), 10 * CYCLE))
    assert ringing.argmax() / 10 == pytest.approx(np.sqrt(1 / 0.3 / (0.01 + 0.002 / 0.3)), rel=0.05)


def test_an_unbalanced_load():
    currents = phasor(connected("impedance", current_pu=0.5, unbalance_percent=3, earthed=True)[:, HV_I])
    assert abs(currents @ LEAD ** -np.arange(3) / (currents @ LEAD ** np.arange(3))) == pytest.approx(0.03, rel=0.02)


def test_a_rectifier_agrees_with_ngspice(tmp_path):
    ohms, omega, lines = 4 / 0.25, 100 * np.pi, [".model diode D(rs=1m n=0.5 cjo=1n)"]
    for k, p in enumerate("abc"):
        lines += [f"V{p} s{p} 0 SIN(0 {20e3 * np.sqrt(2 / 3)} 50 0 0 {-120 * k})", f"R{p} s{p} t{p} {0.004 * ohms}"]
        lines += [f"L{p} t{p} u{p} {(0.08 * ohms + 0.04) / omega}", f"Rdamp{p} t{p} u{p} 5k"]
        lines += [f"Dp{p} u{p} plus diode", f"Dm{p} minus u{p} diode"]
    dc_ohms = ohms * 18 / np.pi**2
    lines += [f"Rdc plus mid {dc_ohms}", f"Ldc mid minus {2 * dc_ohms / omega}", "Rleak minus 0 1Meg"]
    theirs = -ngspice(tmp_path, lines, "i(Va)", 0.1)[-CYCLE:] / 4082.5
    ours = connected("rectifier", 0.1, current_pu=0.25)[-CYCLE:, 0]
    assert rms(ours - theirs) < 0.02 * rms(theirs)


def test_an_arcing_fault_agrees_with_ngspice(tmp_path):
    lines = [f"V1 s 0 SIN(0 {100e3 * np.sqrt(2 / 3)} 50)", "R1 s t 3", f"L1 t u {10 / 100 / np.pi}", "V2 u v 0"]
    theirs = ngspice(tmp_path, [*lines, "B1 v 0 V=12000*tanh(i(V2)/5)"], "i(V2)", 0.06) / 816.5
    arc = fault("hv_terminal", "AG", 0, resistance_ohm=3, arc_kv=12)
    ours = primary(0.06, hv={"source": {"x1_ohm": 10}}, events=[arc])[:, 0]
    assert rms(ours - theirs) < 0.01 * rms(theirs)


def test_a_furnace_draws_about_its_current_and_never_the_same_twice():
    current = connected("furnace", 1.0, current_pu=0.5)[:, 0]
    sizes = np.abs([phasor(current, end_s=at_s) for at_s in np.arange(0.1, 1, 0.02)])
    # Arcs of 0.45 pu have a fundamental of 4/π times that, in phase with the current, behind 0.55 pu of reactor.
    arc, resistance, reactance = 0.45 * 4 / np.pi, 0.55 * 0.15 / 0.5, 0.55 / 0.5 + 0.01
    expected = max(np.roots([resistance**2 + reactance**2, 2 * arc * resistance, arc**2 - 1]))
    assert sizes.mean() == pytest.approx(expected, rel=0.15)
    assert sizes.std() > 0.03 * sizes.mean()
