"""The figures of a report."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from ied.history.records import digital_channels
from ied.relay.measure.zone import side_matrices
from ied.relay.protection import adaptive, differential
from ied.relay.sample import VOLTAGE_COLUMN
from ied.settings import Settings
from ied.settings.functions import Distance
from ied.settings.regions import Regions
from processbus.support.figures import figure
from processbus.support.kernel import Array

PHASE_COLOURS = ("#c98500", "#1a7f37", "#cf222e")
_PLANE_AXES = (("λ", "σ*"), ("a", "σ"), ("a0", "ar"))


def waveforms(settings: Settings, samples: Array, times_ms: Array, marks_ms: list[float]) -> Figure:
    panels = [(f"{settings.side_names[side].upper()} current, A", side, 0) for side in settings.live_sides]
    measured = [side for side in settings.live_sides if np.isfinite(samples["inputs"][:, side, VOLTAGE_COLUMN]).any()]
    panels += [(f"{settings.side_names[side].upper()} voltage, kV", side, VOLTAGE_COLUMN) for side in measured[:1]]
    count = len(panels) + bool(settings.transformer)
    whole, axes = figure(11, 1.55 * count + 0.4, count, sharex=True)
    for plot, (label, side, first) in zip(axes, panels, strict=False):
        plot.set_ylabel(label)
        for phase, colour in enumerate(PHASE_COLOURS):
            raw, restored = samples["inputs"][:, side, first + phase], samples["restored"][:, side, phase]
            plot.plot(times_ms, raw / (1000 if first else 1), color=colour, linewidth=1, label="ABC"[phase])
            if not first and (np.abs(restored - raw) > 0).any():
                plot.plot(times_ms, restored, color=colour, linewidth=1, linestyle="--")
    for phase, colour in enumerate(PHASE_COLOURS if settings.transformer else ()):
        axes[-1].plot(times_ms, samples["decision"]["differential"][:, phase], color=colour, linewidth=1)
        axes[-1].set_ylabel("Differential, pu")
    for plot in axes:
        for mark in marks_ms:
            plot.axvline(mark, color="#1c2733", linewidth=0.8, linestyle=":")
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, fontsize=8, frameon=False)
    axes[-1].set(xlabel="ms", xlim=(times_ms[0], times_ms[-1] + 1e-6))
    return whole


def timeline(settings: Settings, samples: Array, times_ms: Array) -> Figure:
    signals = [
        (name, states > 0) for name, states in digital_channels(settings, samples) if name == "trip" or states.any()
    ]
    whole, (plot,) = figure(11, 0.7 + 0.25 * len(signals))
    for row, (name, states) in enumerate(signals):
        edges = np.r_[times_ms, times_ms[-1]][np.flatnonzero(np.diff(np.r_[False, states, False]))].reshape(-1, 2)
        colour = "#cf222e" if "trip" in name else "#d4a72c" if "pickup" in name else "#57789e"
        plot.broken_barh([(start, end - start) for start, end in edges], (row - 0.3, 0.6), color=colour)
    plot.set_yticks(range(len(signals)), [name for name, _ in signals])
    plot.set(xlabel="ms", xlim=(times_ms[0], times_ms[-1] + 1e-6), ylim=(len(signals) - 0.4, -0.6))
    return whole


def characteristic(settings: Settings, samples: Array) -> Figure:
    decision = samples["decision"]
    restraints, limits = np.transpose(
        differential.outline(settings, max(3.0, 1.1 * float(decision["restraint"].max())))
    )
    top = max(limits[-1], 1.1 * decision["differential"].max())
    whole, (plot,) = figure(5.4, 3.8)
    plot.fill_between(restraints, limits, top, color="#fdecec")
    plot.plot(restraints, limits, color="#1c2733", linewidth=1)
    for phase, colour in enumerate(PHASE_COLOURS):
        path = decision["restraint"][::2, phase], decision["differential"][::2, phase]
        plot.plot(*path, color=colour, linewidth=1.2, marker="o", markevery=[-1], markersize=4)
    plot.set(xlabel="Restraint, pu", ylabel="Differential, pu", xlim=(0, restraints[-1]), ylim=(0, top))
    return whole


def plane_points(settings: Settings, rate: int, samples: Array, every: int) -> Iterator[tuple[int, Array]]:
    """Each phase's point on the three planes, wherever the measures are defined."""
    scale = np.array([settings.channel_peak_a(side) for side in range(len(settings.all_sides))])
    currents = np.nan_to_num(samples["restored"][:, : len(scale)]) / scale[:, None]
    referred = np.einsum("spq,nsq->spn", side_matrices(settings)[0][: len(scale)], currents)
    is_hv = np.array([name.startswith("hv") for name in settings.side_names])
    q, p, decision = (
        np.ascontiguousarray(referred[is_hv].sum(axis=0)),
        np.ascontiguousarray(-referred[~is_hv].sum(axis=0)),
        samples["decision"],
    )
    longest, frequencies = round(1.2 * adaptive.SPAN_CYCLES * rate / settings.frequency_hz), decision["frequency_hz"]
    for end in range(longest, len(samples), every):
        cycle = rate / float(frequencies[end])
        span = slice(end - round(adaptive.SPAN_CYCLES * cycle), end)
        for phase in range(3):
            levels = [math.sqrt(2 * np.mean(wave[phase, span] ** 2)) for wave in (q, p)]
            if adaptive.THROUGH_PU[0] < min(levels) < adaptive.THROUGH_PU[1] and decision["ready"][end] & 1:
                points = np.zeros((3, 2))
                adaptive.locate(q[phase, span], p[phase, span], cycle, points)
                yield end, np.r_[phase, points.ravel()]


def planes(regions: Regions, points: Array) -> Figure:
    """`points` has rows as `plane_points` gives them."""
    whole, axes = figure(11, 3.3, 1, 3)
    for plane, (plot, name) in enumerate(zip(axes, adaptive.MEASURES, strict=True)):
        corners = np.array(getattr(regions, name))
        about = corners - corners.mean(axis=0)
        plot.fill(
            *corners[np.argsort(np.arctan2(about[:, 1], about[:, 0]))].T, color="#dbe7f5", label="blocking region"
        )
        for phase, colour in enumerate(PHASE_COLOURS):
            plot.plot(*points[points[:, 0] == phase, 1 + 2 * plane : 3 + 2 * plane].T, ".", color=colour, markersize=3)
        plot.set(title=name.capitalize(), xlabel=_PLANE_AXES[plane][0], ylabel=_PLANE_AXES[plane][1])
    axes[0].legend(loc="upper right", fontsize=8)
    return whole


def impedance_plane(element: Distance, samples: Array) -> Figure:
    whole, (plot,) = figure(5.4, 3.8)
    slope, corners = element.r1_ohm / element.x1_ohm, []
    for number, zone in enumerate(element.zones, 1):
        reach, width = zone.reactance_ohm, zone.resistance_ohm or zone.reactance_ohm
        top, bottom = complex(slope, 1) * reach, complex(slope, 1) * -0.3 * reach
        outline = np.array([top - width, top + width, bottom + width, bottom - width, top - width])
        outline = top / 2 * (1 + np.exp(1j * np.linspace(0, math.tau, 80))) if zone.shape == "mho" else outline
        outline = outline * (1 if zone.direction == "forward" else -1)
        plot.plot(outline.real, outline.imag, linewidth=1, label=f"zone {number}")
        corners += list(outline)
    plot.plot(
        samples["decision"]["resistance_ohm"][::2],
        samples["decision"]["reactance_ohm"][::2],
        ".-",
        color="#1c2733",
        linewidth=0.6,
        markersize=2,
    )
    r, x = np.real(corners), np.imag(corners)
    plot.set(
        xlabel="R, Ω",
        ylabel="X, Ω",
        xlim=(1.4 * r.min(), 1.4 * r.max()),
        ylim=(x.min() - 0.2 * np.ptp(x), x.max() + 0.3 * np.ptp(x)),
    )
    plot.legend(loc="upper left", ncols=3, fontsize=8)
    return whole
