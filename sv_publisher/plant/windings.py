"""A transformer's two or three windings, in any vector group, with its tap changer and the faults inside it."""

import cmath
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from processbus.support import vector_group
from processbus.support.sides import SIDES
from processbus.support.vector_group import Winding
from sv_publisher.plant.circuit import Circuit, Terms
from sv_publisher.plant.core import Core
from sv_publisher.plant.equipment import Transformer
from sv_publisher.plant.events import TapStep, TurnFault, WindingFault
from sv_publisher.plant.solver import EARTH

_LAG = cmath.exp(-2j * math.pi / 3)
# A terminal's voltage to neutral over the EMF of its own core, per turn, for each way of connecting.
_TERMINAL = {"y": 1 + 0j, "a": 1 + 0j, "d": 1 / (1 - _LAG), "z": 1 - _LAG}
_LEAST_LEG = 0.02  # of the smallest impedance between two coils


@dataclass
class _Coil:
    turns: float  # over the HV phase voltage's
    impedance: complex
    coupling: int  # how it links the leakage that two coils share: 1, -1 or 0


def _arrangement(hv: Winding, other: Winding) -> tuple[int, int]:
    """Which limb another winding's phase A lies on, and in which sense, to lag by the clock number."""
    wanted = _TERMINAL[hv.connection] * cmath.exp(-1j * math.pi / 6 * other.clock)
    return min(
        itertools.product(range(3), (1, -1)),
        key=lambda way: abs(cmath.phase(way[1] * _LAG ** way[0] * _TERMINAL[other.connection] / wanted)),
    )


def _without_negative_leg(legs: list[float]) -> tuple[list[float], list[int], float]:
    """The same impedances between three coils, from positive legs and a leakage that two of the coils share.

    A nameplate's star equivalent often has a negative leg, which would be unstable beside a capacitor.
    """
    smallest = legs.index(min(legs))
    shared = _LEAST_LEG * sum(sorted(legs)[:2]) - legs[smallest]
    if len(legs) < 3 or shared <= 0:
        return legs, [0] * len(legs), 0.0
    senses = [1, -1]
    senses.insert(smallest, 0)
    return [leg + (-2 * shared if sense else shared) for leg, sense in zip(legs, senses, strict=True)], senses, shared


def _scaled(terms: Terms, factor: float) -> dict[int, float]:
    return {node: weight * factor for node, weight in terms.items()}


class Windings:
    def __init__(
        self,
        circuit: Circuit,
        data: Transformer,
        terminals: Sequence[list[int]],
        neutral_ohms: Sequence[float] = (0.0, 0.0, 0.0),
        faults: Sequence[WindingFault] = (),
    ) -> None:
        """`faults` says where a winding needs a node part of the way along it."""
        self._circuit, self._data, self._faults = circuit, data, faults
        self.core = Core(circuit, data)
        self._windings = windings = vector_group.parse(data.vector_group)
        self._auto = windings[1].connection == "a"
        self._make_coils()
        self._tappings: dict[tuple[int, int, float], int] = {}
        self._tapped: list[tuple[int, Terms]] = []  # each HV coil's branch at its terminal, and the coil's EMF
        self._tap = 1.0
        self.neutrals = [0] * len(windings)
        for side, winding in enumerate(windings):
            own = terminals[side]
            if self._auto and side == 0:
                ends = terminals[1]
            elif winding.connection == "d":
                ends = [*own[1:], own[0]]
            else:
                ends = [circuit.node()] * 3
                if winding.earthed:
                    owner = 0 if winding.connection == "a" else side
                    self.neutrals[owner] = circuit.branch({ends[0]: -1.0}, neutral_ohms[owner])
            for phase in range(3):
                self._add_coil(side, phase, own[phase], ends[phase])

    def _make_coils(self) -> None:
        data, circuit = self._data, self._circuit
        voltages = data.ratios
        per_unit = data.base_ohm / 100 * complex(data.resistance_percent / data.impedance_percent, 1)
        legs, senses, shared = _without_negative_leg(data.coil_percents)
        self._coils = [
            _Coil(voltage / abs(_TERMINAL[winding.connection]), leg * per_unit * voltage**2, sense)
            for winding, voltage, leg, sense in zip(self._windings, voltages, legs, senses, strict=True)
        ]
        for coil, winding in zip(self._coils, self._windings, strict=True):
            coil.impedance *= 3 if winding.connection == "d" else 1
        self._shared = circuit.three_nodes() if shared else []
        for node in self._shared:
            circuit.branch({node: 1.0}, shared * per_unit)

    def _add_coil(self, side: int, phase: int, start: int, end: int) -> None:
        winding, coil = self._windings[side], self._coils[side]
        shift, sense = _arrangement(self._windings[0], winding)
        limbs = {(phase + shift) % 3: -sense * coil.turns}
        if winding.connection == "z":
            limbs[(phase + shift + 1) % 3] = sense * coil.turns
        emf = {self.core.emfs[limb]: turns for limb, turns in limbs.items()}
        if coil.coupling:
            emf |= {self._shared[limb]: turns * coil.coupling for limb, turns in limbs.items()}
        own = [fault for fault in self._faults if (fault.winding, fault.phase) == (SIDES[side], "ABC"[phase])]
        nodes = {0.0: end, 100.0: start} | {fault.percent: self._circuit.node() for fault in own}
        for low, high in itertools.pairwise(sorted(nodes)):
            share = (high - low) / 100
            terms = {nodes[high]: 1.0, nodes[low]: -1.0} | _scaled(emf, share)
            branch = self._circuit.branch(terms, coil.impedance * share)
            self._tappings[side, phase, high] = nodes[high]
        if side == 0:
            self._tapped.append((branch, emf))

    def plan_tap_step(self, step: TapStep) -> None:
        """Steps must be planned in their order. The diverter passes through one resistor, both, and the other."""
        circuit, change, turns = self._circuit, self._tap * step.percent / 100, self._coils[0].turns
        self._tap += change
        # The step's voltage over the coil's rated current, which in an autotransformer is the line's.
        ohms = step.transition_pu * abs(change) * self._data.base_ohm * turns * (1.0 if self._auto else turns)
        for (branch, emf), delay_s in zip(self._tapped, step.pole_delays_s, strict=True):
            start_s, half = step.at_s + delay_s, _scaled(emf, change / 2)
            for stage, (weights, added) in enumerate([({}, ohms), (half, -ohms / 2), (half, ohms / 2), ({}, -ohms)]):
                circuit.at(start_s + stage * step.transition_s, partial(circuit.alter, branch, weights, added))
            if step.transition_s:  # both resistors short the step's turns, and a current circulates
                bridge = circuit.branch(_scaled(emf, change), 2 * ohms, size=0.0)
                circuit.resize_at(start_s + step.transition_s, bridge, 1.0, 0.0)
                circuit.resize_at(start_s + 2 * step.transition_s, bridge, 0.0, 0.0)

    def plan_winding_fault(self, fault: WindingFault) -> None:
        node = self._tappings[SIDES.index(fault.winding), "ABC".index(fault.phase), fault.percent]
        branch = self._circuit.branch({node: 1.0, EARTH: -1.0}, fault.resistance_ohm, closed=False)
        self._circuit.switch_at(fault.at_s, branch, True)

    def plan_turn_fault(self, fault: TurnFault) -> None:
        """The shorted turns are one more winding, on the limb that the phase names."""
        circuit, data, coil = self._circuit, self._data, self._coils[SIDES.index(fault.winding)]
        if fault.current_pu:
            # An arc conducts only about the voltage's peaks. This is the fundamental that such a dead zone leaves.
            left = 1 - 2 / math.pi * (math.asin(fault.arc_share) + fault.arc_share * math.sqrt(1 - fault.arc_share**2))
            turns, impedance = 1.0, cmath.rect(data.base_ohm * left / fault.current_pu, math.radians(fault.angle_deg))
        else:
            all_turns = data.hv_turns * coil.turns / self._coils[0].turns
            share = fault.turns / all_turns if fault.turns else (fault.percent or 0.0) / 100
            turns = share * coil.turns
            impedance = complex(
                fault.resistance_ohm + share * coil.impedance.real, fault.leakage * share**2 * coil.impedance.imag
            )
        terms = {self.core.emfs["ABC".index(fault.phase)]: turns}
        branch = circuit.branch(terms, impedance, closed=False, size=0.0 if fault.growth_s else 1.0)
        circuit.clamp(branch, fault.arc_share * turns * data.hv_kv * 1000 * math.sqrt(2 / 3), jitter=fault.arc_jitter)
        circuit.switch_at(fault.at_s, branch, True)
        circuit.resize_at(fault.at_s, branch, 1.0, fault.growth_s)
