"""Sources and lines: three phases with mutual impedance."""

import cmath
import math
from collections.abc import Mapping, Sequence

from sv_publisher.plant.circuit import Circuit
from sv_publisher.plant.equipment import Source
from sv_publisher.plant.events import SupplyChange
from sv_publisher.plant.solver import EARTH


def add_coupled(
    circuit: Circuit,
    start: list[int],
    end: list[int],
    z1: complex,
    z0: complex,
    emfs: Sequence[Mapping[int, complex]] = ({}, {}, {}),
) -> list[int]:
    """A shared node carries the three phases' sum through (Z0 − Z1)/3."""
    shared = {}
    if z0 != z1:
        node = circuit.node()
        circuit.branch({node: 1.0}, (z0 - z1) / 3)
        shared = {node: -1.0}
    phases = zip(start, end, emfs, strict=True)
    return [circuit.branch({a: 1.0, b: -1.0} | shared, z1, emfs=emf) for a, b, emf in phases]


def add_source(circuit: Circuit, source: Source, bus: list[int], clock: int, rotation: str) -> list[int]:
    way = 1 if rotation == "ABC" else -1
    z1 = complex(source.r1_ohm, source.x1_ohm)
    z0 = complex(source.r1_ohm if source.r0_ohm is None else source.r0_ohm, source.x0_ohm or source.x1_ohm)
    peak, angle, emfs = source.kv * 1000 * math.sqrt(2 / 3), math.radians(source.angle_deg - 30 * clock * way), []
    for phase in range(3):
        lag = way * math.tau * phase / 3
        negative = cmath.rect(peak * source.unbalance_percent / 100, angle + lag + math.radians(source.unbalance_deg))
        emf = {1: cmath.rect(peak, angle - lag) + negative}
        for one in source.harmonics:
            emf[one.order] = cmath.rect(
                peak * one.percent / 100, one.order * (angle - lag) + math.radians(one.angle_deg)
            )
        emfs.append(emf)
    return add_coupled(circuit, [EARTH if source.earthed else circuit.node()] * 3, bus, z1, z0, emfs)


def change_supply(circuit: Circuit, event: SupplyChange) -> None:
    supply = circuit.supply
    circuit.ramp(supply.level, event.voltage_pu, event.ramp_s)
    if event.frequency_hz:
        change_hz = abs(event.frequency_hz - supply.omega.value / math.tau)
        circuit.ramp(supply.omega, math.tau * event.frequency_hz, change_hz / (event.hz_per_s or math.inf))
