"""Builds a transformer of three single-phase cores, in any two-winding vector group."""

import cmath
import itertools
import math
from dataclasses import dataclass

from processbus.support import vector_group
from processbus.support.vector_group import Winding
from sv_publisher.plant.circuit import EARTH, Circuit
from sv_publisher.plant.equipment import Transformer
from sv_publisher.plant.events import TurnFault

_LAG = cmath.exp(-2j * math.pi / 3)
# A terminal's voltage to neutral over the EMF of its own core, per turn, for each way of connecting.
_TERMINAL = {"y": 1 + 0j, "a": 1 + 0j, "d": 1 / (1 - _LAG), "z": 1 - _LAG}


@dataclass
class _Coil:
    turns: float  # over the HV phase voltage's
    resistance: float
    inductance: float


def _arrangement(hv: Winding, lv: Winding) -> tuple[int, int]:
    """Which core LV phase A lies on, and in which sense, to lag by the clock number."""
    wanted = _TERMINAL[hv.connection] * cmath.exp(-1j * math.pi / 6 * lv.clock)
    return min(
        itertools.product(range(3), (1, -1)),
        key=lambda way: abs(cmath.phase(way[1] * _LAG ** way[0] * _TERMINAL[lv.connection] / wanted)),
    )


class Windings:
    """Each core node holds the EMF of a winding that is rated for the HV phase voltage."""

    def __init__(self, circuit: Circuit, data: Transformer, nominal_hz: float, terminals: list[list[int]]) -> None:
        self._circuit, self._data = circuit, data
        omega, base_ohm = 2 * math.pi * nominal_hz, data.hv_kv**2 / data.rated_mva
        self.rated_flux = data.hv_kv * 1000 * math.sqrt(2 / 3) / omega
        self._emfs = [circuit.node() for _ in range(3)]
        self.cores = [circuit.core(node, self._curve(base_ohm / omega)) for node in self._emfs]
        for node in self._emfs if data.core_loss_percent else ():
            circuit.branch({node: 1.0}, base_ohm * 100 / data.core_loss_percent)

        hv, lv = vector_group.parse(data.vector_group)
        ratio = data.lv_kv / data.hv_kv / (1 + data.ratio_error_percent / 100)
        self._coils: list[_Coil] = []
        for winding, voltage, share in ((hv, 1.0, data.hv_share), (lv, ratio, 1 - data.hv_share)):
            ohms = base_ohm / 100 * share * voltage**2 * (3 if winding.connection == "d" else 1)
            turns = voltage / abs(_TERMINAL[winding.connection])
            self._coils.append(_Coil(turns, ohms * data.resistance_percent, ohms * data.impedance_percent / omega))
        self._shift, sense = _arrangement(hv, lv)
        self.neutrals = [0, 0]
        if lv.connection == "a":
            series, common = self._coils
            series.turns -= ratio
            common.resistance /= series.turns**2  # it carries only the difference of the two line currents
            common.inductance /= series.turns**2
            self.tapped = [
                circuit.branch({high: 1.0, low: -1.0, emf: -series.turns}, series.resistance, series.inductance)
                for high, low, emf in zip(*terminals, self._emfs, strict=True)
            ]
        else:
            self.tapped = self._connect(0, hv, terminals[0], 0, 1)
        self._connect(1, lv, terminals[1], self._shift, sense)
        if lv.connection == "a":
            self.neutrals.reverse()

    def _curve(self, base_henry: float) -> list[tuple[float, float]]:
        data = self._data
        linear = base_henry * 100 / data.no_load_current_percent
        saturated = base_henry * data.saturated_reactance_percent / 100
        knee, rounding = data.knee_pu * self.rated_flux, data.knee_rounding_pu * self.rated_flux
        if not rounding:
            return [(0.0, linear), (knee, saturated)]
        return [(0.0, linear), (knee - rounding, 20 * saturated), (knee, 2 * saturated), (knee + rounding, saturated)]

    def _connect(self, side: int, winding: Winding, terminals: list[int], shift: int, sense: int) -> list[int]:
        circuit, coil = self._circuit, self._coils[side]
        star_point = EARTH if winding.connection == "d" else circuit.node()
        if winding.earthed:
            self.neutrals[side] = circuit.branch({star_point: -1.0})
        branches = []
        for phase in range(3):
            terms = {terminals[phase]: 1.0, star_point or terminals[(phase + 1) % 3]: -1.0}
            if winding.connection == "z":
                terms[self._emfs[(phase + shift + 1) % 3]] = sense * coil.turns
            terms[self._emfs[(phase + shift) % 3]] = -sense * coil.turns
            branches.append(circuit.branch(terms, coil.resistance, coil.inductance))
        return branches

    def shorted_turns(self, fault: TurnFault) -> int:
        """An open branch that is the fault once closed. The phase names the core."""
        coil = self._coils[fault.winding == "lv"]
        all_turns = self._data.hv_turns * coil.turns / self._coils[0].turns
        share = fault.turns / all_turns if fault.turns else (fault.percent or 0.0) / 100
        return self._circuit.branch(
            {self._emfs["ABC".index(fault.phase)]: share * coil.turns},
            fault.resistance_ohm + share * coil.resistance,
            fault.leakage * share**2 * coil.inductance,
            closed=False,
        )
