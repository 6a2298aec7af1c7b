"""Surge arresters, and the surges that they discharge."""

import math

import numpy as np

from sv_publisher.plant.circuit import Circuit
from sv_publisher.plant.events import Surge

_SLOPE_PER_KA = 0.05  # of its level: how much an arrester's voltage rises with its current
_STIFF_OHM = 1e9  # an EMF behind this is a current source
_HIGHEST_PU, _HALVINGS = 32.0, 16


def add_arresters(circuit: Circuit, nodes: list[int], level_volts: float) -> list[int]:
    return [
        circuit.clamp(circuit.branch({node: 1.0}, _SLOPE_PER_KA * level_volts / 1000), level_volts) for node in nodes
    ]


def _steps(circuit: Circuit, surge: Surge) -> int:
    return max(2, round(surge.duration_s * circuit.rate))


def _polarity(circuit: Circuit, node: int, steps: int) -> float:
    """A surge adds to the voltage that is there."""
    return math.copysign(1.0, circuit.look_ahead(-node, steps // 2)[-1])


def plan_discharge(circuit: Circuit, surge: Surge, node: int) -> None:
    """The current alone, drawn from a terminal."""
    branch, steps = circuit.branch({node: 1.0}, _STIFF_OHM), _steps(circuit, surge)
    volts = surge.current_a * _STIFF_OHM
    circuit.at(surge.at_s, lambda: circuit.pulse(branch, _polarity(circuit, node, steps) * volts, steps))


def plan_overvoltage(circuit: Circuit, surge: Surge, node: int, source: int, arrester: int, peak_volts: float) -> None:
    """A pulse in the source's EMF, sized by trial to drive the wanted current through the arrester."""
    steps = _steps(circuit, surge)

    def begin() -> None:
        low, high = 0.0, _polarity(circuit, node, steps) * _HIGHEST_PU * peak_volts
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            circuit.pulse(source, middle, steps)
            too_much = np.abs(circuit.look_ahead(arrester, steps)).max() > surge.current_a
            low, high = (low, middle) if too_much else (middle, high)

    circuit.at(surge.at_s, begin)
