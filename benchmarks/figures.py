"""The docs' tables and plots that `ied campaign` does not give: python -m benchmarks.figures [PART...]"""

import itertools
import math
import sys
from concurrent.futures import Executor
from functools import partial

import numpy as np

from benchmarks.common import OFF, PICTURES, SEED, table
from benchmarks.saturation import corrector, fast_element, left_alone, overcurrent, weak_cts
from ied.study.campaign import executor, run_scenario, trip_times
from ied.study.cases import draw_case
from processbus.support.figures import figure, save_figure
from processbus.support.kernel import Array
from tests.support import former_response, settings

_NONE = {"incremental": False, "standing": False, "measures": []}
_ELEMENTS = {
    "Restrained differential alone": ("differential", {"model": OFF, "negative_sequence": OFF}),
    "Negative sequence": ("negative_sequence", {}),
    **{
        f"Model, `{form}`": ("model", {"model": {"form": form}}) for form in ("inductance", "linear_core", "prediction")
    },
    **{
        f"Adaptive, {measure}": ("turn_fault", {"turn_fault": _NONE | {"measures": [measure]}})
        for measure in ("localisation", "scaling", "transformation")
    },
    "Standing": ("turn_fault", {"turn_fault": _NONE | {"standing": True}}),
    "Incremental, no voltages": (
        "turn_fault",
        {"turn_fault": _NONE | {"incremental": True}, "sides": {s: {"voltages": []} for s in ("hv", "lv")}},
    ),
    "Incremental": ("turn_fault", {"turn_fault": _NONE | {"incremental": True}}),
}


def _smallest(label: str, winding: str = "hv", loaded: bool = True, cases: int = 30) -> str:
    """By bisection: the fewest turns that are found in every case within 100 ms."""
    function, changes = _ELEMENTS[label]
    given, found = settings(**changes), []

    def time_s(seed: int, turns: int) -> float | None:
        scenario = draw_case(given, "two_turns", seed)
        event = scenario.events[0].model_copy(update={"turns": turns, "winding": winding})
        scenario = scenario.model_copy(update={"events": [event], "load_pu": scenario.load_pu * loaded})
        return trip_times(scenario, run_scenario(given, scenario)).get(function)

    low, high = 0, 128 if function in ("differential", "negative_sequence", "model") else 16
    while high - low > 1:
        middle = (low + high) // 2
        times_s = list(itertools.takewhile(bool, (time_s(seed, middle) for seed in range(SEED, SEED + cases))))
        low, high, found = (low, middle, times_s) if len(times_s) == cases else (middle, high, found)
    share = 100 * high / (680 if winding == "hv" else 375)
    return f"{high} ({share:.2g} %), {1000 * max(found or [0]):.0f} ms" if found else "none"


def sensitivity(pool: Executor) -> None:
    columns = [
        pool.map(partial(_smallest, winding=w, loaded=loaded), _ELEMENTS)
        for w, loaded in (("hv", True), ("lv", True), ("hv", False))
    ]
    table(["Element", "HV winding", "LV winding", "HV winding, no load"], zip(_ELEMENTS, *columns, strict=True))


def former(_: Executor) -> None:
    def fourier(wave: Array) -> Array:
        return np.convolve(wave, np.exp(2j * np.pi * np.arange(80) / 80) / 40)[: len(wave)]

    whole, (near, wide, step) = figure(12, 3.4, 1, 3)
    for plot, frequencies in ((near, np.linspace(45, 55, 41)), (wide, np.linspace(0, 400, 201))):
        waves = [np.cos(math.tau * hz * np.arange(1200) / 4000) for hz in frequencies]
        for label, gains in (
            ("Fourier", [fourier(wave)[600:] for wave in waves]),
            ("adaptive", [former_response(wave, 4000, 50)[1][120:] for wave in waves]),
        ):
            plot.fill_between(
                frequencies,
                np.abs(gains).min(axis=1) - 0.0005,
                np.abs(gains).max(axis=1) + 0.0005,
                alpha=0.6,
                label=label,
            )
        plot.set(xlabel="Hz", ylabel="amplitude, least to most")
    wave = np.sin(math.tau * 47 * np.arange(-200, 280) / 4000) * (np.arange(480) >= 200)
    ends, phasors = former_response(wave, 4000, 50)
    step.plot(np.arange(-200, 280) / 4, np.abs(fourier(wave)), (ends - 200) / 4, np.abs(phasors))
    step.set(xlabel="ms", ylabel="amplitude", title="Step at 47 Hz", xlim=(-5, 70))
    near.set(title="Near nominal"), wide.set(title="Harmonics"), near.legend()
    save_figure(whole, PICTURES / "former.png")


def main() -> None:
    PICTURES.mkdir(exist_ok=True)
    with executor() as pool:
        for part in (former, fast_element, weak_cts, overcurrent, left_alone, sensitivity, corrector):
            if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                part(pool)


if __name__ == "__main__":
    main()
