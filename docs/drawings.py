"""Draws each function's characteristic or logic, from the default settings: python -m docs.drawings"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle, Wedge

from ied.relay.protection.differential import outline
from ied.relay.protection.overcurrent import CURVES
from ied.relay.protection.thermal import COOLINGS
from ied.settings import functions, load_settings

TRIP, LINE = "#f6d5d0", "#b03a2e"


def gate(axes: Axes, inputs: Sequence[str], kind: str, timer: str, result: str) -> None:
    middle, box = (len(inputs) - 1) / 2, {"boxstyle": "round,pad=0.5", "fc": "white"}
    for row, text in enumerate(reversed(inputs)):
        axes.text(5.2, row, text, ha="right", va="center")
        axes.plot([5.3, 5.8], [row, row], "k", lw=1)
    axes.add_patch(Rectangle((5.8, -0.4), 0.7, len(inputs) - 0.2, fill=False))
    axes.text(6.15, middle, kind, ha="center", va="center", weight="bold")
    axes.plot([6.5, 9], [middle, middle], "k", lw=1)
    if timer:
        axes.text(7.7, middle, timer, ha="center", va="center", bbox=box)
    axes.text(9, middle, result, va="center", bbox=box | {"fc": TRIP})
    axes.set(xlim=(0, 10.3), ylim=(-0.5, len(inputs) - 0.5))
    axes.set_axis_off()
    axes.figure.set_size_inches(8, 0.3 + 0.4 * len(inputs))


def sector(axes: Axes, lag_deg: float, half_deg: float, reference: str, words: str) -> None:
    axes.add_patch(Wedge((0, 0), 1, -lag_deg - half_deg, -lag_deg + half_deg, fc=TRIP, ec=LINE))
    axes.add_patch(Circle((0, 0), 0.12, fc="white", ec=LINE))
    axes.annotate(reference, (0, 0), (1.15, 0), va="center", arrowprops={"arrowstyle": "<-"})
    axes.text(0.35, -0.4, "trip")
    axes.text(-0.2, 0.05, "under the\npickup", ha="right")
    axes.set(xlim=(-0.9, 2.2), ylim=(-1.05, 1.05), aspect=1, title=words)
    axes.set_axis_off()


def differential(axes: Axes) -> None:
    restraint, limit = zip(*outline(load_settings("ied"), 12), strict=True)
    high_set = 1.2 / 0.122
    axes.fill_between(restraint, limit, 11, fc=TRIP, ec=LINE)
    axes.axhline(high_set, color=LINE, ls="--")
    for x, y, text in (
        (0.3, 10.1, "high set, for 12.2 % of impedance"),
        (2, 5, "trip, unless blocked"),
        (8, 2, "hold"),
    ):
        axes.text(x, y, text)
    axes.set(xlabel="restraint: the largest side's current, pu", ylabel="differential, pu", xlim=(0, 12), ylim=(0, 11))


def overcurrent(axes: Axes) -> None:
    multiple = np.geomspace(1.2, 20, 60)
    for name, (k, exponent, added_s) in CURVES.items():
        axes.loglog(multiple, k / (multiple**exponent - 1) + added_s, "--" if "ieee" in name else "-", label=name)
    axes.set(xlabel="current over the pickup", ylabel="time, s")
    axes.set_xticks([2, 3, 5, 10, 20], ["2", "3", "5", "10", "20"], minor=False)
    axes.set_xticks([], minor=True)
    axes.legend(fontsize=8, ncols=2)


def distance(axes: Axes) -> None:
    axes.fill([-0.57, 0.57, 0.8, -0.4], [0.16, -0.16, 1, 1], fc=TRIP, ec=LINE, label="quadrilateral (a sketch)")
    axes.add_patch(Circle((0.1, 0.5), np.hypot(0.1, 0.5), fill=False, ls="--", label="mho"))
    axes.plot([0, 0.25], [0, 1.25], "k", label="the protected object")
    axes.set(xlabel="R over the reach", ylabel="X over the reach", aspect=1, xlim=(-0.8, 2.3))
    axes.legend(fontsize=8)


def overflux(axes: Axes) -> None:
    given = functions.Overflux()
    flux = np.linspace(given.pickup_pu, 1.5, 80)
    axes.fill_between(flux, np.maximum(given.delay_s, 0.18 / (flux - 1) ** 2), 15, fc=TRIP, ec=LINE)
    axes.text(1.3, 9, "trip")
    axes.set(xlabel="volts per hertz, over rated", ylabel="time, s", xlim=(1, 1.5), ylim=(0, 15))


def thermal(axes: Axes) -> None:
    given, minutes, loads = functions.Thermal(), np.geomspace(1, 600, 600)[:, None], np.linspace(1.35, 2.5, 100)
    x, y, k11, k21, k22, oil, winding, oil_k, hot_spot_k = COOLINGS[given.cooling]
    oil_share = 1 - np.exp(-minutes / (k11 * oil))
    hot_share = k21 * (1 - np.exp(-minutes / (k22 * winding))) - (k21 - 1) * (1 - np.exp(-minutes * k22 / oil))

    def rises(load: np.ndarray) -> np.ndarray:
        losses = (1 + given.loss_ratio * load**2) / (1 + given.loss_ratio)
        return np.array([oil_k * losses**x, hot_spot_k * load**y])

    for before in (0.5, 0.8, 1.0):
        start = rises(np.array([before]))
        step = rises(loads) - start
        too_hot = given.ambient_c + start.sum() + step[0] * oil_share + step[1] * hot_share > given.trip_c
        time = np.where(too_hot.any(axis=0), minutes[too_hot.argmax(axis=0), 0], np.nan)
        axes.semilogy(loads, time, label=f"from {before} pu")
    axes.set(xlabel="current, pu", ylabel="minutes")
    axes.legend()


def voltage_frequency(axes: Axes) -> None:
    given = load_settings("complete")
    low_hz, high_hz = given.underfrequency[0].pickup_hz, given.overfrequency[0].pickup_hz
    low, high = given.undervoltage[0].pickup_pu, given.overvoltage[0].pickup_pu
    axes.set_facecolor(TRIP)
    axes.add_patch(Rectangle((low_hz, low), high_hz - low_hz, high - low, fc="white", ec=LINE))
    axes.axhspan(0, given.undervoltage[0].dead_pu, fc="white", ec=LINE)
    places = {"healthy": (50, 1), "overvoltage": (50, 1.4), "undervoltage": (50, 0.45), "switched off": (50, 0.1)}
    for text, place in (places | {"underfrequency": (46.2, 1), "overfrequency": (53.8, 1)}).items():
        axes.text(*place, text, ha="center", va="center")
    axes.set(xlabel="frequency, Hz", ylabel="voltage, pu", xlim=(45, 55), ylim=(0, 1.5))


def _all(inputs: Sequence[str], timer: str, result: str = "trip") -> Callable[[Axes], None]:
    return partial(gate, inputs=inputs, kind="AND", timer=timer, result=result)


DRAWINGS: dict[str, Callable[[Axes], None]] = {
    "differential": differential,
    "overcurrent": overcurrent,
    "distance": distance,
    "overflux": overflux,
    "thermal": thermal,
    "voltage-frequency": voltage_frequency,
    "negative-sequence": lambda axes: sector(
        axes, 0, functions.NegativeSequence().angle_deg, "the first side's current", "Both counted into the zone"
    ),
    "directional-overcurrent": lambda axes: sector(axes, 60, 80, "V1, −V0 or −V2", "The current, lagging by 60° ± 80°"),
    "turn-faults": partial(
        gate,
        inputs=[
            "a sudden sinusoid along one core",
            "a standing unbalance",
            "an unbalance between pulses",
            "a working current in a through fault",
            "outside the region on every plane",
        ],
        kind="OR",
        timer="",
        result="trip",
    ),
    "model": _all(
        ["the voltages are good", "a disturbance from steady load", "current that no core can explain"],
        "longer than\na surge",
    ),
    "corrector": partial(
        gate,
        inputs=["it collapses alone, at a new height of flux", "a magnetising curve explains its shape"],
        kind="OR",
        timer="",
        result="restore",
    ),
    "restricted-earth": _all(
        ["neutral current above the pickup", "the phases do not return it", "it is no inrush", "no CT is open"],
        "half a cycle, or\ntwo after a\nfault outside",
    ),
    "breaker-failure": _all(["this breaker was tripped", "current flows, or it reports closed"], "delay_s"),
    "supervision": _all(
        ["a load current vanishes", "no other current changes", "it now shows in the differential"], "", "open_ct"
    ),
    "logic": _all(["buchholz", "not hv.open"], "after 0.02 s", "gas_trip"),
}

if __name__ == "__main__":
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "ied"})
    for name, draw in DRAWINGS.items():
        figure = Figure(figsize=(6.5, 3.4), layout="constrained")
        draw(figure.subplots())
        figure.savefig(Path(__file__).with_name("img") / f"{name}.svg", metadata={"Date": None, "Creator": None})
