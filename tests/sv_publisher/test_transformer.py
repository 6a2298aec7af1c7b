"""Factory tests on the simulated transformer give its nameplate back."""

import itertools

import numpy as np
import pytest

from processbus.support import vector_group
from sv_publisher.plant.circuit import Circuit
from sv_publisher.plant.windings import Windings
from tests.sv_publisher.bench import CYCLE, HV_I, HV_V, LV_G, LV_V, RATE, bare, phasor, primary

TWO_WINDINGS = [
    f"{hv}{lv}{clock}"
    for hv, lv, clock in itertools.product(("YN", "Y", "D", "ZN", "Z"), ("yn", "y", "d", "zn", "z"), range(12))
    if ((hv[0] == "Y") != (lv[0] == "y")) == clock % 2
] + ["YNa0", "Ya0"]
THREE_WINDINGS = ["YNyn0d11", "YNyn0d1", "YNd11d11", "YNa0d1", "Dyn1yn1", "YNyn6d5", "Dd0y1", "YNzn11d5"]
CORES = ("single_phase", "three_limb", "five_limb")
# The second has a negative leg in its star equivalent, as many real nameplates do.
IMPEDANCES = [(10, 24, 12), (10.5, 17.5, 6.5)]
Z = 0.1 * (0.03 + 1j)


def transformer(group, **changes):
    third = {"tv_kv": 10} if len(vector_group.parse(group)) == 3 else {}
    return bare(transformer={"vector_group": group} | third | changes).transformer


def measure(data, fed=0, shorted=None, sequence=1, volts=1.0):
    """Each side's phase A voltage, and the impedance that the supply sees, in pu."""
    circuit, kv = Circuit(RATE, 50, 50, 0.0, 0, 1e-6, 0), np.array(data.rated_kv)
    terminals, peaks = [circuit.three_nodes() for _ in kv], kv * 1000 * np.sqrt(2 / 3)
    Windings(circuit, data, terminals)
    emfs = volts * peaks[fed] * np.exp(-2j * np.pi / 3 * sequence * np.arange(3))
    supply = [circuit.branch({node: -1.0}, emfs={1: emf}) for node, emf in zip(terminals[fed], emfs, strict=True)]
    for node in terminals[shorted] if shorted is not None else ():
        circuit.branch({node: 1.0})
    circuit.start([supply[0], *(-nodes[0] for nodes in terminals)])
    current, *voltages = phasor(circuit.run(2 * CYCLE))
    return np.array(voltages) / peaks, voltages[fed] / current / (kv[fed] ** 2 / data.rated_mva)


@pytest.mark.parametrize("core", CORES)
def test_open_circuit(core):
    for group in TWO_WINDINGS + THREE_WINDINGS:
        voltages, impedance = measure(transformer(group, core=core, no_load_current_percent=0.4, core_loss_percent=0.1))
        clocks = np.array([winding.clock for winding in vector_group.parse(group)])
        assert voltages == pytest.approx(np.exp(-1j * np.pi / 6 * clocks), abs=0.002), group
        assert 1 / impedance == pytest.approx(0.001 - 0.004j, rel=0.005), group


@pytest.mark.parametrize("core", CORES)
def test_short_circuit(core):
    for group, (fed, shorted) in itertools.product(TWO_WINDINGS, [(0, 1), (1, 0)]):
        assert measure(transformer(group, core=core), fed, shorted, volts=0.1)[1] == pytest.approx(Z, rel=0.002), group


@pytest.mark.parametrize("percents", IMPEDANCES)
@pytest.mark.parametrize("group", THREE_WINDINGS)
def test_short_circuit_between_each_pair_of_three_windings(group, percents):
    keys = ("impedance_percent", "hv_tv_impedance_percent", "lv_tv_impedance_percent")
    data = transformer(group, **dict(zip(keys, percents, strict=True)))
    for pair, percent in zip([(0, 1), (0, 2), (1, 2)], percents, strict=True):
        assert measure(data, *pair, volts=0.1)[1].imag == pytest.approx(percent / 100, rel=0.003)


def parallel(*impedances):
    return 1 / sum(1 / impedance for impedance in impedances)


@pytest.mark.parametrize(("core", "magnetising"), [("single_phase", 1e4j), ("three_limb", 0.8j), ("five_limb", 5e3j)])
def test_zero_sequence(core, magnetising):
    """The T equivalent: a delta shorts the core's branch, a zigzag cancels its own ampere-turns, the rest is open."""
    for group, fed in itertools.product(TWO_WINDINGS[:-2], (0, 1)):
        own, other = vector_group.parse(group)[:: 1 - 2 * fed]
        own_z, other_z = (0.6 * Z, 0.4 * Z)[:: 1 - 2 * fed]
        data = transformer(group, core=core, zero_sequence_magnetising_pu=0.8)
        measured = measure(data, fed, sequence=0, volts=0.05)[1]
        if not own.earthed:
            assert abs(measured) > 1e4, group
        elif own.connection == "z":
            assert measured == pytest.approx(own_z, rel=0.003), group
        else:
            behind = parallel(magnetising, other_z) if other.connection == "d" else magnetising
            assert measured == pytest.approx(own_z + behind, rel=0.06 if abs(behind) > 100 else 0.003), group


@pytest.mark.parametrize(
    ("group", "changes", "expected"),
    [
        ("YNyn0", {"buried_delta_percent": 20}, 0.6 * Z + parallel(2 * Z, 0.8j)),
        ("YNyn0d11", {}, 0.6 * Z + parallel(Z, 0.8j)),
        ("YNa0", {}, 0.6 * Z + 0.4 * Z * (0.2 / 0.8) ** 2 + 0.8j),
    ],
)
def test_zero_sequence_with_a_buried_delta_a_tertiary_or_an_auto_connection(group, changes, expected):
    data = transformer(group, core="three_limb", zero_sequence_magnetising_pu=0.8, **changes)
    assert measure(data, sequence=0, volts=0.05)[1] == pytest.approx(expected, rel=0.003)


def test_the_outer_limbs_of_five_saturate():
    data = transformer("YNyn0", core="five_limb", knee_pu=1.2)
    assert abs(measure(data, sequence=0, volts=0.4)[1]) > 1000 > 20 > abs(measure(data, sequence=0, volts=0.7)[1])


@pytest.mark.parametrize(("residual", "knee", "saturated"), [(0.0, 1.2, 12), (0.75, 1.15, 8), (-0.5, 1.3, 16)])
@pytest.mark.parametrize("softness", [0, 0.02])
def test_first_inrush_peak(residual, knee, saturated, softness):
    """Closed at a voltage zero: (2 + residual − knee) over the reactance of source, winding and saturated core."""
    core = {"knee_pu": knee, "knee_softness_pu": softness, "saturated_reactance_percent": saturated}
    waves = primary(
        0.02,
        transformer=core | {"resistance_percent": 0.01},
        hv={"closed": False, "source": {"x1_ohm": 3}},
        events=[{"kind": "close", "at_s": 0, "residual_flux_pu": (residual, 0, 0)}],
    )
    assert waves[:, 0].max() == pytest.approx((2 + residual - knee) / (0.03 + 0.06 + saturated / 100), rel=0.01)


@pytest.mark.parametrize("volts", [1.12, 1.16, 1.2, 1.3])
def test_smooth_knee(volts):
    core = {"knee_pu": 1.2, "knee_softness_pu": 0.02, "saturated_reactance_percent": 200, "impedance_percent": 1}
    ramp = {"kind": "supply", "at_s": 0, "voltage_pu": volts, "ramp_s": 0.2}
    current = primary(0.3, transformer=core | {"resistance_percent": 0.01}, events=[ramp])[-CYCLE:, 0]
    expected = volts / 1e4 + 0.02 * np.log1p(np.exp((volts - 1.2) / 0.02)) / 2
    assert np.ptp(current) / 2 == pytest.approx(expected, rel=0.1)


def test_each_pole_closes_in_its_own_time():
    closing = {"kind": "close", "at_s": 0.01, "pole_delays_s": (0.004, 0.0, 0.05)}
    voltages = primary(hv={"closed": False}, events=[closing])[:, HV_V]
    assert np.argmax(np.abs(voltages) > 0.01, axis=0) / RATE == pytest.approx([0.014, 0.01, 0.06], abs=2 / RATE)


def test_a_tap_changer_passes_through_its_resistors_pole_by_pole():
    step = {"kind": "tap", "at_s": 0.04, "percent": 1.5, "transition_s": 0.04, "pole_delays_s": (0, 0.2, 0.2)}
    waves = primary(0.42, events=[step])

    def ratios(end_s):
        return np.abs(phasor(waves[:, HV_V], end_s=end_s) / phasor(waves[:, LV_V], end_s=end_s))

    assert ratios(0.12) == pytest.approx([1.0075, 1, 1], abs=2e-4)
    assert ratios(0.22) == pytest.approx([1.015, 1, 1], abs=2e-4)
    assert ratios(0.42) == pytest.approx([1.015] * 3, abs=2e-4)
    # Half the rated current circulates through both resistors, and they burn the step's voltage times that.
    drawn = [phasor(waves[:, 0], end_s=end_s).real for end_s in (0.08, 0.12, 0.16)]
    assert drawn == pytest.approx([0, 0.015 / 2, 0], abs=2e-4)


def turns(seconds=0.2, **fields):
    return primary(seconds, events=[{"kind": "turn_fault", "at_s": 0.02, "phase": "A", "current_pu": 0.1} | fields])


@pytest.mark.parametrize("angle", [5, 70])
def test_a_turn_fault_draws_the_current_that_it_is_given(angle):
    expected = 1 / (10 * np.exp(1j * np.radians(angle)) + 0.6 * Z)
    assert phasor(turns(angle_deg=angle)[:, HV_I]) == pytest.approx([expected, 0, 0], abs=5e-4)


def test_a_turn_fault_grows_in_a_straight_line():
    waves = turns(1.1, growth_s=1.0, angle_deg=5)[:, 0]
    assert [abs(phasor(waves, end_s=at_s)) for at_s in (0.28, 0.53, 1.1)] == pytest.approx([0.025, 0.05, 0.1], rel=0.01)


def test_arcing_turns_conduct_only_beyond_the_arc_voltage_and_keep_their_fundamental():
    waves = turns(arc_share=0.5, angle_deg=0)[-CYCLE:]
    assert abs(phasor(waves[:, 0])) == pytest.approx(0.1, rel=0.01)
    assert np.mean(np.abs(waves[:, 0]) < 0.002) == pytest.approx(np.arcsin(0.5) / (np.pi / 2), abs=0.02)


@pytest.mark.parametrize("percent", [5, 30, 80])
def test_a_winding_fault_in_a_resistance_earthed_star(percent):
    """The textbook's: the earth current goes with the share of the winding, and the HV current with its square."""
    fault = {"kind": "winding_fault", "at_s": 0.02, "winding": "lv", "percent": percent, "resistance_ohm": 0}
    waves = primary(transformer={"vector_group": "Dyn1"}, lv={"neutral_ohm": 8}, events=[fault])
    assert abs(phasor(waves[:, LV_G])) == pytest.approx(percent / 100 / 2, rel=0.01)
    assert np.abs(phasor(waves[:, HV_I])).max() == pytest.approx((percent / 100) ** 2 / 2 / np.sqrt(3), abs=5e-4)
