"""A bare plant to measure on: 100 MVA, 100/20 kV, an almost stiff source, and values in pu of rated peak."""

import numpy as np

from sv_publisher.plant.network import Network
from sv_publisher.scenario import Scenario
from sv_publisher.typical import merged
from tests.support import run, tool

RATE, CYCLE = 16_000, 320
BARE = {
    "load_pu": 0,
    "noise_percent": 0,
    "transformer": {
        "rated_mva": 100,
        "hv_kv": 100,
        "lv_kv": 20,
        "vector_group": "YNyn0",
        "impedance_percent": 10,
        "resistance_percent": 0.3,
        "hv_share": 0.6,
        "no_load_current_percent": 0.01,
        "knee_pu": 3,
    },
    "hv": {"source": {"kv": 100, "r1_ohm": 0, "x1_ohm": 0.001}},
}
HV_I, HV_V, LV_I, LV_G, LV_V = slice(0, 3), slice(4, 7), slice(7, 10), 10, slice(11, 14)


def bare(**changes):
    return Scenario.model_validate(merged(BARE, changes))


def peaks(scenario):
    sides = zip(scenario.rated_a, scenario.rated_kv, strict=True)
    return np.sqrt(2) * np.concatenate([[amperes] * 4 + [kv * 1000 / np.sqrt(3)] * 3 for amperes, kv in sides])


def primary(seconds=0.1, **changes):
    scenario = bare(**changes)
    return Network(scenario, RATE, 0).run(round(seconds * RATE)) / peaks(scenario)


def phasor(waves, order=1, end_s=None, cycle=CYCLE):
    """Of the cycle that ends then, or else of the last."""
    end = len(waves) if end_s is None else round(end_s * 50 * cycle)
    return np.exp(-2j * np.pi * order * np.arange(end - cycle, end) / cycle) @ waves[end - cycle : end] * 2j / cycle


def ngspice(folder, lines, probe, seconds):
    control = [".options method=gear", ".control", f"tran 5u {seconds} 0 5u uic", f"wrdata out.txt {probe}", "quit"]
    (folder / "test.cir").write_text("\n".join(["* test", *lines, *control, ".endc", ".end"]))
    run(tool("ngspice"), "-b", "test.cir", cwd=folder)
    return np.interp(np.arange(round(seconds * RATE)) / RATE, *np.loadtxt(folder / "out.txt").T)


def rms(wave):
    return np.sqrt(np.mean(wave**2))
