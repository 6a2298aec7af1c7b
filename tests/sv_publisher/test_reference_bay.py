"""The simulator against ngspice, closed forms and published figures."""

import numpy as np
import pytest

from ied.study.ct_check import Duty, composite_errors, waveforms
from sv_publisher.bench import Bench
from sv_publisher.merging_unit.sampling import simulate
from sv_publisher.plant.ct import CtSet
from sv_publisher.plant.equipment import CurrentTransformer
from sv_publisher.plant.network import Network
from sv_publisher.scenario import Scenario, load_scenario
from tests.support import fault, inject, operated, run, settings, tool

RATIO, RATE = 110 / 35 / np.sqrt(3), 16_000


def phasors(signals, cycle=80):
    return np.exp(-2j * np.pi * np.arange(cycle) / cycle) @ signals[-cycle:] * np.sqrt(2) / cycle


def spice(folder, flux, load, fault_ohm, turn_share):
    """The reference bay from its published data, in another form: flux as a node, and controlled sources.

    It is switched on at time 0. Fault and turn fault begin at 0.2 s.
    """
    lines = ["* reference bay", "Vclose close 0 PWL(0 0 0.2 0 0.200001 1)", ".model gate SW(vt=0.5 ron=1e-6 roff=1e9)"]
    for k, p in enumerate("abc"):
        lines += [
            f"Vs{p} s{p} 0 SIN(0 {115e3 * np.sqrt(2 / 3)} 50 0 0 {-120 * k})",
            f"Rs{p} s{p} t{p} {0.6 + 0.408}",
            f"Ls{p} t{p} e{p} {3.3 / 100 / np.pi + 0.035}",
            f"Gflux{p} 0 f{p} e{p} 0 1",
            f"Cflux{p} f{p} 0 1 ic={flux[k]}",
            f"Bcore{p} e{p} 0 I=v(f{p})/133.7+(max(v(f{p})-298.88,0)+min(v(f{p})+298.88,0))/0.04023",
            f"Rcore{p} e{p} 0 1e7",
            f"Ed{p} l{p} x{p} e{p} 0 {1 / RATIO}",
            f"Vd{p} y{p} x{p} 0",
            f"Fd{p} e{p} 0 Vd{p} {1 / RATIO}",
            f"Rd{p} y{p} z{p} 0.137",
            f"Ld{p} z{p} l{'cab'[k]} 0.012",
            f"Rleak{p} l{p} 0 1e7",
        ]
        if load:
            lines += [
                f"Rl{p} l{p} m{p} {35**2 / 63 * 0.85}",
                f"Ll{p} m{p} star {35**2 / 63 * np.sqrt(1 - 0.85**2) / 100 / np.pi}",
            ]
        if fault_ohm:
            lines += [f"Sf{p} l{p} g{p} close 0 gate", f"Rf{p} g{p} meet {fault_ohm}"]
    if turn_share:
        lines += [
            "St eb u close 0 gate",
            f"Rt u w {(0.1 + turn_share * 0.408) / turn_share**2}",
            f"Lt w 0 {0.25 * 0.035}",
        ]
    lines += [
        ".options method=gear",
        ".control",
        "tran 10u 0.26 0 10u uic",
        "wrdata out.txt i(Vsa) i(Vsb) i(Vsc)",
        "quit",
        ".endc",
        ".end",
    ]
    (folder / "bay.cir").write_text("\n".join(lines))
    run(tool("ngspice"), "-b", "bay.cir", cwd=folder)
    table = np.loadtxt(folder / "out.txt")
    return np.column_stack(
        [-np.interp(np.arange(round(0.26 * RATE)) / RATE, table[:, 0], table[:, k]) for k in (1, 3, 5)]
    )


STEADY_FLUX = -115e3 * np.sqrt(2 / 3) / 100 / np.pi * np.cos(-2 * np.pi / 3 * np.arange(3))
AGAINST_SPICE = {
    "inrush": (
        {
            "load_pu": 0,
            "hv": {"closed": False},
            "events": [{"kind": "close", "at_s": 0, "residual_flux_pu": (0.6, -0.3, -0.3)}],
        },
        (np.array([0.6, -0.3, -0.3]) * 285.9, False, 0, 0),
        0.0,
    ),
    "through fault": ({"load_pu": 1, "events": [fault("lv_bus", "ABC", 0.2)]}, (STEADY_FLUX, True, 0.1, 0), 0.2),
    "turn fault": (
        {"load_pu": 1, "events": [{"kind": "turn_fault", "at_s": 0.2, "percent": 5}]},
        (STEADY_FLUX, True, 0, 0.05),
        0.2,
    ),
}


@pytest.mark.parametrize("name", AGAINST_SPICE)
def test_plant_agrees_with_ngspice(name, tmp_path):
    scenario, circuit, from_s = AGAINST_SPICE[name]
    theirs = spice(tmp_path, *circuit)[round(from_s * RATE) :]
    ours = Network(Scenario.model_validate(scenario), RATE, 0).run(round(0.26 * RATE))[round(from_s * RATE) :, :3]
    errors = np.sqrt(np.mean((ours - theirs) ** 2, axis=0) / np.mean(theirs**2, axis=0))
    print(name, errors)
    assert errors.max() < 0.02


def turn_fault(winding, resistance_ohm=0.15, leakage=0.25, **size):
    event = {
        "kind": "turn_fault",
        "at_s": 0.1,
        "winding": winding,
        "resistance_ohm": resistance_ohm,
        "leakage": leakage,
    }
    return simulate(Scenario(load_pu=1, noise_percent=0, duration_s=0.3, events=[event | size]))


def differential(signals):
    given = settings()
    samples = inject(given, signals[:, :3] / given.rated_a(0), signals[:, 7:10] / given.rated_a(1))
    return samples[-1].decision


@pytest.mark.parametrize(("winding", "low", "high"), [("hv", 2.5, 2.6), ("lv", 3.9, 4.5)])
def test_characteristic_first_picks_up_where_published(winding, low, high):
    assert not differential(turn_fault(winding, percent=0.9 * low)).pickups & 1
    assert differential(turn_fault(winding, percent=1.1 * high)).pickups & 1


@pytest.mark.parametrize(("winding", "low", "high"), [("hv", 10, 10.7), ("lv", 5, 6.3)])
def test_current_with_15_percent_shorted(winding, low, high):
    assert 0.95 * low < abs(phasors(turn_fault(winding, leakage=0.1, percent=15))[1]) / 330.7 < 1.05 * high


@pytest.mark.parametrize(
    ("size", "published"),
    [({"percent": 1}, 0.12), ({"percent": 0.5}, 0.031), ({"turns": 2}, 0.011), ({"turns": 1}, 0.0027)],
)
def test_added_differential_current(size, published):
    signals = turn_fault("hv", 0.1, **size)
    change = phasors(signals) - phasors(signals[:400])
    added = (change[1] - change[:3].mean()) / 330.7 + (change[8] - change[7]) / np.sqrt(3) / 1039.2
    assert abs(added) == pytest.approx(published, rel=0.12)


GROUPS = [
    f"{pair}{clock}" for clock in range(12) for pair in (("YNd", "Dyn", "Yzn") if clock % 2 else ("YNyn", "Dd", "Dz"))
]


@pytest.mark.parametrize("group", [*GROUPS, "YNa0"])
def test_every_vector_group_turns_as_named_and_balances_in_the_relay(group):
    transformer, clock = {"vector_group": group}, int(group.lstrip("YNDdynza"))
    idle = phasors(simulate(Scenario(transformer=transformer, load_pu=0, duration_s=0.04)))
    assert idle[4] / idle[11] == pytest.approx(110 / 35 * np.exp(1j * np.pi / 6 * clock), rel=0.01)
    signals, given = (
        simulate(
            Scenario(
                transformer=transformer | {"knee_pu": 3},
                duration_s=0.3,
                events=[fault("lv_bus", "BG" if "n" in group or "a" in group else "BC", 0.1)],
            )
        ),
        settings(transformer=transformer),
    )
    samples = inject(given, signals[:, :3] / given.rated_a(0), signals[:, 7:10] / given.rated_a(1))
    assert samples["decision"]["restraint"][-1].max() > 3
    assert samples["decision"]["differential"][-1].max() < 0.05
    assert not operated(samples)


def test_breakers_open_at_a_current_zero_and_the_fault_current_stops():
    bench = Bench(load_scenario("internal_fault"))
    bench.open_breakers(0.55)
    current = bench.plant.network.run(round(0.6 * RATE))[:, 0]
    last = np.flatnonzero(current)[-1]
    assert 0.55 < last / RATE < 0.565
    assert abs(current[last]) < 0.03 * np.abs(current).max()


TWO_SLOPE = CurrentTransformer(core="two_slope", primary_a=5, burden_mh=2, knee_wb=0.08)


def test_two_slope_ct_errs_as_published():
    true, secondary, _ = waveforms(TWO_SLOPE, Duty(50 / np.sqrt(2), 0.08))
    assert 100 * composite_errors(secondary, true, 80) == pytest.approx([94, 96, 89, 81, 71], abs=1.5)
    assert np.argmax(true - secondary > 0.1) / 4 == pytest.approx(3.5, abs=0.3)


def measured(ct, primary):
    return CtSet(CurrentTransformer(primary_a=5, **ct), 5, 50, 1 / RATE).measure(primary)


def test_steel_ct_holds_its_class_at_the_limit_factor():
    wave = np.cos(2 * np.pi * 50 * np.arange(RATE)[:, None] / RATE) * [1, 0, 0] * 5 * np.sqrt(2)
    errors = [
        composite_errors(
            measured({"core": "steel", "winding_ohm": 0.98, "burden_ohm": 1.2}, k * wave)[:, 0], k * wave[:, 0], 320
        )[-1]
        for k in (20, 40, 60)
    ]
    assert errors[0] < 0.005 < errors[1] < 0.1 < errors[2]


@pytest.mark.parametrize(("time_constant_s", "low", "high"), [(0.4, 0, 0.05), (0.004, 0.4, 1)])
def test_linear_sensor_on_three_half_cycles(time_constant_s, low, high):
    times_s = np.arange(800)[:, None] / RATE
    wave = np.sin(2 * np.pi * 50 * times_s) * (times_s < 0.03) * [1e4, 0, 0]
    assert (
        low < np.abs(measured({"core": "linear", "time_constant_s": time_constant_s}, wave) - wave).max() / 1e4 < high
    )


def test_a_gap_removes_remanence_and_a_shared_neutral_couples_phases():
    times_s = np.arange(640)[:, None] / RATE
    wave = np.sin(2 * np.pi * 50 * times_s) * [100, 0, 0]

    def error(phase=0, **ct):
        return np.abs(measured({"core": "two_slope", "limit_factor": 40, **ct}, wave) - wave)[:, phase].max()

    assert error(remanence=(0.8, 0, 0)) > 20 > 10 > error(remanence=(0.8, 0, 0), protection_class="TPY")
    assert error(1, remanence=(0, 0.8, 0)) == 0
    assert error(1, remanence=(0, -0.8, 0), neutral_ohm=1) > 5
