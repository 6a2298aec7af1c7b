"""The figures on CT saturation."""

import itertools
import math
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from benchmarks.common import CASES, OFF, PICTURES, SEED, table
from ied.relay import engine
from ied.study.campaign import Conditions, run_campaign, run_scenario
from ied.study.cases import CLASSES, draw_case
from ied.study.ct_check import Duty, composite_errors, fault_current, waveforms
from processbus.support.figures import figure, save_figure
from processbus.support.kernel import Array
from sv_publisher.merging_unit.sampling import simulate
from sv_publisher.plant.equipment import CurrentTransformer
from tests.support import inject, operated, settings

TWO_SLOPE, PUBLISHED = (
    CurrentTransformer(core="two_slope", primary_a=5, burden_mh=2, knee_wb=0.08),
    Duty(50 / math.sqrt(2), 0.08),
)
METHODS = list(
    itertools.product(("offset_filter", "line", "cosine", "lag"), ("extrapolation", "adaptive", "non_adaptive"))
)


def _correctors(**corrector: object) -> dict[str, Any]:
    return {side: {"corrector": corrector} for side in ("hv", "lv")}


def _cycle_errors(seed: int) -> Array:
    """Of each CT in each cycle of a fault: raw, restored by each method, and by the default; its change; if steel."""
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
                "corrector": {"segmenter": segmenter, "restorer": restorer, "gradual": False}
                | side.ct.model_dump(include={"burden_mh", "saturated_mh"})
            }
            for name, side in zip(("hv", "lv"), scenario.sides, strict=True)
        }
        waves.append(engine.run(settings(sides=sides), inputs, 4000)["restored"][400:, :2])
    waves.append(engine.run(given, inputs, 4000)["restored"][400:, :2])
    errors = [composite_errors(wave, true, 80) for wave in waves] + [composite_errors(waves[-1], waves[0], 80)]
    errors.append(np.zeros_like(errors[0]) + [[side.ct.core == "steel"] for side in scenario.sides])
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
        true, secondary, restored = waveforms(
            TWO_SLOPE, PUBLISHED, segmenter=segmenter, restorer=restorer, gradual=False
        )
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
    cores = {"sharp": bad[bad[:, -1] == 0], "steel": bad[bad[:, -1] == 1]}
    table(
        ["Core", "Cycles", "Before", "Default", "With `gradual = false`"],
        [
            (
                name,
                len(own),
                *("{:.1f}, {:.0f}".format(*100 * np.percentile(own[:, at], [50, 90])) for at in (0, -3, 1)),
            )
            for name, own in cores.items()
        ],
    )
    table(["Segmenter", "Restorer", "Median, %", "90th percentile, %", "Two-slope CT's worst cycle, %"], rows)
    print(
        f"{len(bad)} cycles over 30 %; of {len(good)} under 1 %, the default changed "
        f"{(good[:, -2] > 0.01).sum()} by over 1 %"
    )


def _through_fault(restorer: str) -> tuple[Array, Array, Array]:
    """The two-slope CT with a good one on the other side, which the lag detector needs."""
    true, secondary, _ = waveforms(TWO_SLOPE, PUBLISHED)
    given = settings(
        transformer={"vector_group": "YNyn0"}, sides=_correctors(segmenter="lag", restorer=restorer, gradual=False)
    )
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
        ("No voltages", {}, False, ("external_fault", "terminal_fault", "evolving_fault")),
        (
            "Textbook: slope and harmonics only",
            off | alone | {"differential": plain},
            True,
            ("external_fault", "severe_external_fault", "terminal_fault"),
        ),
        (
            "Textbook with the corrector",
            alone | {"differential": plain},
            True,
            ("external_fault", "severe_external_fault", "terminal_fault"),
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


def _pickups_ms(name: str, stage: dict[str, Any], seed: int) -> list[float]:
    """With ideal CTs, then weak ones with the corrector and without."""
    scenario = draw_case(settings(), name, seed, weak_cts=True)
    scenario = scenario.model_copy(update={"duration_s": scenario.events[0].at_s + 0.1})
    found = []
    for ideal, enabled in ((True, False), (False, True), (False, False)):
        given = settings(overcurrent=[stage | {"inrush_blocking": False}], sides=_correctors(enabled=enabled))
        samples = engine.run(given, simulate(scenario, ideal=ideal).reshape(-1, 2, 7), 4000)
        found.append(1000 * operated(samples).get("overcurrent", math.inf))
    return found


def overcurrent(pool: Executor) -> None:
    rows = []
    for name, side, pickup_pu in (("terminal_fault", "hv", 25), ("external_fault", "lv", 4.5)):
        work = partial(_pickups_ms, name, {"side": side, "pickup_pu": pickup_pu})
        times_ms = np.array(list(pool.map(work, range(SEED, SEED + 2 * CASES), chunksize=20)))
        due = times_ms[np.isfinite(times_ms[:, 0])]
        late = (due[:, 1:] - due[:, :1] > 10).sum(axis=0)
        rows.append((f"{side.upper()}, {pickup_pu} pu", f"`{name}`", len(due), *late))
    table(["Stage", "Class", "Cases that it should trip", "Late with the corrector", "Late without"], rows)


def _is_touched(name: str, voltages: bool, seed: int) -> bool:
    given = settings()
    samples = run_scenario(given, draw_case(given, name, seed, weak_cts=False), voltages)
    return not np.array_equal(samples["restored"][:, :2], samples["inputs"][:, :2, :3])


def left_alone(pool: Executor) -> None:
    def touched(name: str, voltages: bool) -> int:
        return sum(pool.map(partial(_is_touched, name, voltages), range(SEED, SEED + CASES), chunksize=20))

    names = ("inrush", "recovery_inrush", "external_fault", "terminal_fault", "evolving_fault")
    table(["Class", "Touched", "Without voltages"], [(f"`{n}`", touched(n, True), touched(n, False)) for n in names])


def fast_element(_: Executor) -> None:
    def pickup_ms(phasor: str, level: float, wave: Array) -> float:
        stage = {"pickup_pu": level, "phasor": phasor, "inrush_blocking": False}
        given = settings("line", overcurrent=[stage], distance=None, sides={"hv": {"corrector": OFF}})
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
