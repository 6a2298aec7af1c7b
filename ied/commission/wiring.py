"""Finds wiring and nameplate mistakes from load current, which must enter on one side and leave on the others."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ied.relay.measure.fourier import LEAD
from ied.relay.measure.zone import side_matrices
from ied.relay.sample import COLUMNS, VOLTAGE_COLUMN
from ied.settings import SIDE_NAMES, Settings
from ied.settings.limits import MAX_SIDES
from processbus.support import vector_group
from processbus.support.kernel import Array

_LEAST_LOAD_PU = 0.02
_POSITIVE = np.array([1, LEAD, LEAD**2]) / 3


@dataclass(frozen=True)
class Load:
    """Phasors in pu, by side and phase; NaN where there is no measurement."""

    currents: Array
    voltages: Array


class SteadiestLoad:
    """Watches a replay for its steadiest tenth of a second under load."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._best, self._waiting = settings, math.inf, np.zeros((0, MAX_SIDES, COLUMNS))
        self._scale = np.ones((3, 7))
        for index, side in enumerate(settings.all_sides):
            self._scale[index] = [settings.rated_a(index) * math.sqrt(2)] * 4 + [
                side.rated_kv * 1000 * math.sqrt(2 / 3)
            ] * 3
        self.load: Load | None = None

    def feed(self, rate: int, samples: Array) -> None:
        inputs = np.where(samples["synchronised"][:, None, None], samples["inputs"] / self._scale, np.nan)
        self._waiting, length = np.concatenate([self._waiting, inputs]), rate // 10
        rotor = np.exp(-1j * math.tau * samples["decision"]["frequency_hz"][-1] * np.arange(length) / rate)
        live = list(self._settings.live_sides)
        while len(self._waiting) >= length:
            window, self._waiting = self._waiting[:length], self._waiting[length:]
            phasors = np.tensordot(rotor, window, 1) * 2 / length
            currents, fundamental = window[:, live, :3], np.sum(np.abs(phasors[live, :3]) ** 2) / 2
            distortion = abs(np.sum(np.mean(currents**2, axis=0)) / (fundamental + 1e-12) - 1)
            score = distortion + 0.1 * (np.abs(phasors[live, :3]).max() > 1.5)  # load, if there is any, before a fault
            if np.abs(phasors[live, :3]).max() > _LEAST_LOAD_PU and distortion < 0.1 and score < self._best:
                self._best, self.load = score, Load(phasors[:, :3], phasors[:, VOLTAGE_COLUMN:])


def _three_phase(where: str, key: str, phasors: Array) -> Iterator[str]:
    sizes = np.abs(phasors)
    if sizes.min() < 0.5 * sizes.max():
        yield (
            f"{where}.{key}: phase {'ABC'[sizes.argmin()]} reads {sizes.min() / sizes.max():.0%} of the others; check "
            "its circuit and channel number"
        )
        return
    ways = [(order, flipped) for order in ((0, 1, 2), (0, 2, 1)) for flipped in (None, 0, 1, 2)]
    order, flipped = max(
        ways,
        key=lambda way: abs((phasors * [-1 if phase == way[1] else 1 for phase in range(3)])[list(way[0])] @ _POSITIVE),
    )
    if order != (0, 1, 2):
        yield f"{where}.{key}: the phase order is A-C-B; swap two of the channel numbers"
    if flipped is not None:
        yield f"{where}.{key}: the polarity of phase {'ABC'[flipped]} alone is reversed; correct its wiring"


def _balance(settings: Settings, load: Load) -> Iterator[str]:
    assert settings.transformer
    current_matrices, voltage_matrices = side_matrices(settings)
    currents = {side: current_matrices[side] @ load.currents[side] @ _POSITIVE for side in settings.live_sides}
    voltages = {side: voltage_matrices[side] @ load.voltages[side] @ _POSITIVE for side in settings.live_sides}
    first, *others = currents
    tolerance = settings.transformer.ratio_range_percent / 100 + 0.03

    def error(side: int, factor: complex) -> float:
        return abs(sum(current * (factor if other == side else 1) for other, current in currents.items()))

    if error(first, 1) < tolerance * max(map(abs, currents.values())) + 0.01:
        return
    turns = [(side, steps) for side in others for steps in range(12)]
    side, steps = min(turns, key=lambda turn: error(turn[0], cmath.exp(1j * math.pi / 6 * turn[1])))
    where, clock = f"sides.{SIDE_NAMES[side]}", vector_group.parse(settings.transformer.vector_group)[side].clock
    if abs(currents[side]) < _LEAST_LOAD_PU / 2 or abs(currents[first]) < _LEAST_LOAD_PU / 2:
        yield f"{where}: load current flows on one side only; check the streams and channel numbers"
        return
    # The voltages tell a turned vector group from reversed CTs.
    lead = voltages[first] / voltages[side] if min(abs(voltages[first]), abs(voltages[side])) > 0.5 else None
    voltage_steps = None if lead is None or cmath.isnan(lead) else round(cmath.phase(lead) / (math.pi / 6)) % 12
    group_steps = (
        voltage_steps if voltage_steps is not None and steps % 6 == voltage_steps % 6 else 0 if steps == 6 else steps
    )
    if group_steps != steps:
        yield (
            f"{where}.polarity: its currents are reversed against the other side's; change the polarity of whichever "
            "side's CTs face away"
        )
    if group_steps and voltage_steps == 0:
        yield (
            f"{where}.currents: they are turned by {30 * steps}° but the voltages are not, so the phase order is "
            "rotated; correct the channel numbers"
        )
    elif group_steps:
        yield (
            f"transformer.vector_group: {SIDE_NAMES[side]} shows clock number {(clock + group_steps) % 12}, not "
            f"{clock}; correct it, or the phase naming"
        )
    ratio = abs(currents[side]) / abs(sum(current for other, current in currents.items() if other != side))
    if abs(ratio - 1) > tolerance:
        yield (
            f"{where}: the ratio is wrong: its current is {ratio:.2f} times what the others imply; check rated_kv, "
            "the CT ratio and amperes_per_count"
        )


def findings(settings: Settings, load: Load) -> list[str]:
    found: list[str] = []
    for index, side in settings.live_sides.items():
        where, level = f"sides.{SIDE_NAMES[index]}", np.abs(load.voltages[index]).max()
        if np.abs(load.currents[index]).max() > _LEAST_LOAD_PU:
            found += _three_phase(where, "currents", load.currents[index])
        if level > 0.05:
            found += _three_phase(where, "voltages", load.voltages[index])
            if not 0.75 < level < 1.25:
                found.append(
                    f"{where}.rated_kv: {level * side.rated_kv:.3g} kV is measured; check it, and the VT ratio"
                )
    if settings.transformer and len(settings.live_sides) > 1 and not any(".currents" in line for line in found):
        found += _balance(settings, load)
    return found
