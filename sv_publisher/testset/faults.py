"""The phasors of a healthy bay and of faults around it, by symmetrical components. All are in per unit."""

import cmath
import math
from typing import Literal

import numpy as np

from processbus.support.kernel import Array
from processbus.support.sides import WINDINGS, winding_of
from processbus.support.three_phase import PHASE_ORDERS
from sv_publisher.plant.network import SIGNALS
from sv_publisher.testset.relay import Relay
from sv_publisher.testset.waves import columns, nothing

FaultType = Literal["ABC", "AB", "BC", "CA", "AG", "BG", "CG"]
_FORTESCUE = np.exp(-2j * math.pi / 3 * np.outer(np.arange(3), np.arange(3)))  # phases, from sequences 0, 1 and 2
_LAGGING = cmath.rect(1, math.radians(-80))


def sequence_set(relay: Relay, sequence: int) -> Array:
    return _FORTESCUE[PHASE_ORDERS[relay.phase_rotation], sequence]


def _carried_over(relay: Relay, phasors: Array, source: str, target: str, zero_passes: bool = False) -> Array:
    """A winding lags by its clock number for A-B-C order, and leads by as much for the other."""
    clock = relay.windings[source].clock - relay.windings[target].clock
    turn = cmath.rect(1, clock * math.pi / 6)
    shifts = np.array([zero_passes * (-1.0) ** (clock // 2), turn, turn.conjugate()])
    return _FORTESCUE @ (shifts * np.linalg.solve(_FORTESCUE, phasors))


def healthy(relay: Relay, frequency_hz: float) -> Array:
    """Rated voltage on every side, or rated flux below nominal frequency, and no current."""
    phasors, voltages = nothing(), sequence_set(relay, 1) * min(1.0, frequency_hz / relay.nominal_hz)
    for side in relay.sides:
        phasors[columns(side, "v")] = _carried_over(relay, voltages, "hv", side)
    return phasors


def fault_currents(relay: Relay, fault: FaultType) -> Array:
    """1 pu in the faulted phases, lagging their voltage as a short circuit's does."""
    voltages = sequence_set(relay, 1)
    if fault == "ABC":
        return voltages * _LAGGING
    loop = _loop(fault)
    return loop * cmath.rect(1, cmath.phase(loop @ voltages)) * _LAGGING


def _loop(fault: FaultType) -> Array:
    return np.array([(phase == fault[0]) - (phase == fault[1]) for phase in "ABC"])


def into(side: str, currents: Array) -> Array:
    phasors = nothing()
    phasors[columns(side, "i")] = currents
    return phasors


def through(relay: Relay, feeding: str, faulted: str, currents: Array) -> Array:
    """These currents leave by the faulted side. Zero sequence passes only between earthed stars, with no delta."""
    if winding_of(feeding) == winding_of(faulted):  # from one breaker to another
        return into(faulted, -currents) + into(feeding, currents)
    windings = relay.windings
    passes = windings[feeding].earthed and windings[faulted].earthed and all(one.is_star for one in windings.values())
    phasors = into(faulted, -currents) + into(feeding, _carried_over(relay, currents, faulted, feeding, passes))
    joined = ["hv", *(side for side, winding in windings.items() if winding.connection == "a")]
    for side in (side for side, winding in windings.items() if winding.earthed and side in WINDINGS):
        served = joined if side in joined else [side]  # an autotransformer's one neutral serves two windings
        for other in (one for one in windings if winding_of(one) in served):
            weight = relay.sides[side].rated_kv / relay.sides[other].rated_kv  # type: ignore[index]
            phasors[SIGNALS.index(f"{side}.ig")] -= weight * phasors[columns(other, "i")].sum()
    return phasors


def loop_fault(before: Array, side: str, fault: FaultType, impedance: complex, current: float) -> Array:
    """The voltages of a fault that draws this current through this impedance: per phase, or of the whole earth loop."""
    phasors, voltages = nothing(), before[columns(side, "v")]
    if fault == "ABC":
        across: Array = voltages / np.abs(voltages) * current * abs(impedance)
        phasors[columns(side, "v")] = across
    else:
        loop = _loop(fault)
        across = loop * cmath.rect(current * abs(impedance), cmath.phase(loop @ voltages))
        phasors[columns(side, "v")] = voltages - loop * (loop @ voltages) / (loop @ loop) + across
    phasors[columns(side, "i")] = across / impedance
    return phasors
