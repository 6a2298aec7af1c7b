"""The docs' tables and plots that `ied campaign` does not give: python -m benchmarks.figures [PART...]"""

import itertools
import math
import sys
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ied import engine
from ied.station.plots import figure, save_figure
from ied.study.campaign import Conditions, executor, run_campaign, run_scenario, trip_times
from ied.study.cases import CLASSES, draw_case
from ied.study.ct_check import Duty, composite_errors, fault_current, waveforms
from processbus.kernel import Array
from sv_publisher.plant.equipment import CurrentTransformer
from sv_publisher.sampling import simulate
from tests.support import former_response, inject, operated, settings

PICTURES = Path(__file__).resolve().parent.parent / "docs" / "img"
SEED, CASES = 3_000_000, 500
TWO_SLOPE, PUBLISHED = (
    CurrentTransformer(core="two_slope", primary_a=5, burden_mh=2, knee_wb=0.08),
    Duty(50 / math.sqrt(2), 0.08),
)
METHODS = list(
    itertools.product(("offset_filter", "line", "cosine", "lag"), ("extrapolation", "adaptive", "non_adaptive"))
)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("\n| " + " | ".join(headings) + " |\n" + "|---" * len(headings) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def _correctors(**corrector: object) -> dict[str, Any]:
    return {side: {"corrector": corrector} for side in ("hv", "lv")}


def _cycle_errors(seed: int) -> Array:
    """Of each CT in each cycle of a fault: raw, then restored by each method, then the default's change."""
    given = settings()
    scenario = draw_case(given, ("external_fault", "terminal_fault")[seed % 2], seed, weak_cts=True)
    end = 2000 + 80 * int(50 * (getattr(scenario.events[0], "cleared_after_s", None) or 0.1))
    scenario = scenario.model_copy(update={"duration_s": end / 4000})
    inputs = simulate(scenario).reshape(-1, 2, 7)[1600:]
    true = simulate(scenario, ideal=True).reshape(-1, 2, 7)[2000:, :, :3] * [
        1 + np.array(s.ct.error_percent) / 100 for s in scenario.sides
    ]
    waves = [inputs[400:, :, :3]]
    for segmenter, restorer in METHODS:
        sides = {
            name: {
                "corrector": {"segmenter": segmenter, "restorer": restorer}
                | side.ct.model_dump(include={"burden_mh", "saturated_mh"})
            }
            for name, side in zip(("hv", "lv"), scenario.sides, strict=True)
        }
        waves.append(engine.run(settings(sides=sides), inputs, 4000)["restored"][400:, :2])
    errors = [composite_errors(wave, true, 80) for wave in waves] + [composite_errors(waves[1], waves[0], 80)]
    large = np.sqrt(np.mean(true.reshape(-1, 80, 2, 3) ** 2, axis=1)) > np.array(scenario.rated_a)[:, None]
    return np.array([error[large] for error in errors]).T


def corrector(pool: Executor) -> None:
    errors = np.vstack(list(pool.map(_cycle_errors, range(SEED, SEED + 2 * CASES), chunksize=20)))
    bad, good = errors[errors[:, 0] > 0.3], errors[errors[:, 0] < 0.01]
    whole, axes = figure(12, 9, 4, 3, sharex=True, sharey=True)
    rows = [
        (
            "none",
            "none",
            *(f"{100 * q:.0f}" for q in np.percentile(bad[:, 0], [50, 90])),
            f"{100 * composite_errors(*waveforms(TWO_SLOPE, PUBLISHED)[1::-1], 80).max():.0f}",
        )
    ]
    for column, ((segmenter, restorer), plot) in enumerate(zip(METHODS, axes, strict=True), 1):
        true, secondary, restored = waveforms(TWO_SLOPE, PUBLISHED, segmenter=segmenter, restorer=restorer)
        worst = f"{100 * composite_errors(restored, true, 80).max():.0f}" if segmenter != "lag" else "needs two sides"
        rows.append(
            (
                f"`{segmenter}`",
                f"`{restorer}`",
                *(f"{100 * q:.1f}" for q in np.percentile(bad[:, column], [50, 90])),
                worst,
            )
        )
        if segmenter == "lag":
            true, secondary, restored = _through_fault(restorer)
        for wave, label, style in zip(
            (true, secondary, restored), ("primary", "before", "after"), ("k", "C3", "C0--"), strict=True
        ):
            plot.plot(np.arange(len(wave)) / 4, wave, style, linewidth=1.1, label=label)
        plot.set(
            title=f"{segmenter}, {restorer}",
            xlabel="ms" * (segmenter == "lag"),
            ylabel="A" * (restorer == "extrapolation"),
        )
    axes[0].legend(ncols=3, fontsize=8)
    save_figure(whole, PICTURES / "corrector.png")
    table(["Segmenter", "Restorer", "Median, %", "90th percentile, %", "Two-slope CT's worst cycle, %"], rows)
    print(
        f"{len(bad)} cycles over 30 %; of {len(good)} under 1 %, the default changed "
        f"{(good[:, -1] > 0.01).sum()} by over 1 %"
    )


def _through_fault(restorer: str) -> tuple[Array, Array, Array]:
    """The two-slope CT with a good one on the other side, which the lag detector needs."""
    true, secondary, _ = waveforms(TWO_SLOPE, PUBLISHED)
    given = settings(transformer={"vector_group": "YNyn0"}, sides=_correctors(segmenter="lag", restorer=restorer))
    hv, lv = (np.vstack([np.zeros((400, 3)), np.outer(wave / 5, [1, -1, 0])]) for wave in (secondary, -true))
    return true, secondary, inject(given, hv, lv)["restored"][400:, 0, 0] * 5 / given.rated_a(0)


def weak_cts(pool: Executor) -> None:
    off = {"sides": _correctors(enabled=False)}
    alone = {name: {"enabled": False} for name in ("negative_sequence", "turn_fault", "model")}
    plain = dict.fromkeys(
        ("external_fault_detector", "waveform_release", "cross_blocking", "gap_blocking", "angle_blocking"), False
    )
    variants = [
        ("As shipped", {}, True, ("external_fault", "inrush", "terminal_fault", "evolving_fault")),
        ("Corrector off", off, True, ("external_fault", "terminal_fault", "evolving_fault")),
        ("No voltages", {}, False, ("terminal_fault",)),
        ("No voltages, corrector off", off, False, ("terminal_fault",)),
        (
            "Textbook: slope and harmonics only",
            off | alone | {"differential": plain},
            True,
            ("external_fault", "terminal_fault"),
        ),
    ]
    rows = []
    for label, changes, voltages, names in variants:
        for name in names:
            results = run_campaign(
                settings(**changes), [(name, SEED + n) for n in range(CASES)], Conditions("weak", voltages), pool
            )
            times_ms = [
                1000 * result.trip_s for result in results if result.trip_s is not None and CLASSES[name].faulty
            ]
            spread = f"{np.median(times_ms):.0f}, {max(times_ms):.0f}" if times_ms else ""
            rows.append(
                (
                    label,
                    f"`{name}`",
                    *(sum(r.verdict == v for r in results) for v in ("false_trip", "slow", "missed")),
                    spread,
                )
            )
    table(["Relay", "Class", "False", "Slow", "Missed", "Median and longest, ms"], rows)


_OFF = {"enabled": False}
_ELEMENTS = {
    "Restrained differential alone": ("differential", {"model": _OFF, "negative_sequence": _OFF}),
    "Negative sequence": ("negative_sequence", {}),
    **{
        f"Model, `{form}`": ("model", {"model": {"form": form}}) for form in ("inductance", "linear_core", "prediction")
    },
    **{
        f"Adaptive, {measure}": ("turn_fault", {"turn_fault": {"incremental": False, "measures": [measure]}})
        for measure in ("localisation", "scaling", "transformation")
    },
    "Incremental, no voltages": (
        "turn_fault",
        {"turn_fault": {"measures": []}, "sides": {s: {"voltages": []} for s in ("hv", "lv")}},
    ),
    "Incremental": ("turn_fault", {"turn_fault": {"measures": []}}),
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


def fast_element(_: Executor) -> None:
    def pickup_ms(phasor: str, level: float, wave: Array) -> float:
        stage = {"pickup_pu": level, "phasor": phasor, "inrush_blocking": False}
        given = settings("line", overcurrent=[stage], distance=None, sides={"hv": {"corrector": _OFF}})
        return (
            1000 * operated(inject(given, np.outer(np.r_[np.zeros(160), wave], [1, 0, 0]))).get("overcurrent", math.inf)
            - 40
        )

    secondary, phasors = waveforms(TWO_SLOPE, PUBLISHED)[1] / PUBLISHED.fault_a, ("fast", "fast_predecessor", "fourier")
    rows = [
        (share, *(f"{pickup_ms(phasor, share, secondary):.0f}" for phasor in phasors))
        for share in (0.3, 0.4, 0.45, 0.5, 0.6)
    ]
    table(["Pickup over the fault current", *(f"`{phasor}`, ms" for phasor in phasors)], rows)
    for label, inception, time_constant_s in (("no offset", math.pi / 2, 1e9), ("full offset", 0.0, 0.1)):
        wave = fault_current(Duty(1, time_constant_s), np.arange(400) / 4000, inception)
        for phasor in phasors:
            low, high = 0.9, 5.0
            while high - low > 0.005:
                low, high = (
                    ((low + high) / 2, high)
                    if pickup_ms(phasor, (low + high) / 2, wave) < math.inf
                    else (low, (low + high) / 2)
                )
            print(f"overshoot of {phasor}, {label}: {high:.2f}")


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
        for part in (former, fast_element, weak_cts, sensitivity, corrector):
            if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                part(pool)


if __name__ == "__main__":
    main()
