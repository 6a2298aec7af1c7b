"""Loads, as branches on a side's three nodes."""

import cmath
import math

from sv_publisher.plant.circuit import Circuit
from sv_publisher.plant.equipment import Load
from sv_publisher.plant.solver import EARTH

_LOCKED_ROTOR_POWER_FACTOR, _STARTING_CURRENT = 0.2, 6.0  # over the running current
_PULL_IN = 0.25  # the last share of a run-up, in which the current falls
_COMMUTATION_PU, _SMOOTHING_RADIANS = 0.08, 2.0  # a rectifier's reactor on its own rating, and ωL/R of its DC side
_FURNACE_ARC_PU, _FURNACE_JITTER, _FURNACE_REACTOR_PU = 0.45, 0.5, 0.55
_CAPACITOR_LOSS, _CAPACITOR_REACTOR = 0.005, 0.002  # of its reactance


def _star(circuit: Circuit, load: Load, nodes: list[int]) -> list[dict[int, float]]:
    star_point = EARTH if load.earthed else circuit.node()
    return [{node: 1.0, star_point: -1.0} for node in nodes]


def _impedance(circuit: Circuit, load: Load, nodes: list[int], ohms: float, closed: bool) -> list[int]:
    impedance = cmath.rect(ohms, math.acos(load.power_factor))
    if load.phases == "ABC":
        shares = (1 + load.unbalance_percent / 100 * math.sqrt(3) * sign for sign in (1, 0, -1))
        phases = zip(_star(circuit, load, nodes), shares, strict=True)
        return [circuit.branch(terms, impedance / share, closed=closed) for terms, share in phases]
    start, end = (EARTH if phase == "G" else nodes["ABC".index(phase)] for phase in load.phases)
    return [circuit.branch({start: 1.0, end: -1.0}, impedance * (math.sqrt(3) if end else 1), closed=closed)]


def _motor(circuit: Circuit, load: Load, nodes: list[int], ohms: float, at_s: float | None) -> list[int]:
    """Its locked-rotor impedance gives way to its running one."""
    running, branches = cmath.rect(ohms * _STARTING_CURRENT, math.acos(load.power_factor)), []
    for terms in _star(circuit, load, nodes):
        branches.append(circuit.branch(terms, running, size=float(at_s is None)))
        if at_s is not None:
            locked = circuit.branch(terms, cmath.rect(ohms, math.acos(_LOCKED_ROTOR_POWER_FACTOR)), closed=False)
            for branch, size in ((branches[-1], 1.0), (locked, 0.0)):
                circuit.resize_at(at_s + (1 - _PULL_IN) * load.run_up_s, branch, size, _PULL_IN * load.run_up_s)
            branches.append(locked)
    return branches


def _rectifier(circuit: Circuit, nodes: list[int], ohms: float, closed: bool) -> list[int]:
    """Six diodes. An ideal bridge's fundamental is that of 18/π² times its DC side's conductance."""
    plus, minus = circuit.node(), circuit.node()
    circuit.branch({plus: 1.0, minus: -1.0}, ohms * 18 / math.pi**2 * complex(1, _SMOOTHING_RADIANS))
    arms = [terms for node in nodes for terms in ({node: 1.0, plus: -1.0}, {minus: 1.0, node: -1.0})]
    reactor = ohms * _COMMUTATION_PU * complex(0.05, 1)
    return [circuit.clamp(circuit.branch(terms, reactor, closed=closed), 0.0, one_way=True) for terms in arms]


def add_load(
    circuit: Circuit, load: Load, nodes: list[int], rated_kv: float, rated_mva: float, at_s: float | None = None
) -> list[int]:
    """Returns the branches that switch it. With `at_s`, they are open until then."""
    ohms, closed = rated_kv**2 / rated_mva / load.current_pu, at_s is None
    match load.load:
        case "impedance":
            branches = _impedance(circuit, load, nodes, ohms, closed)
        case "motor":
            branches = _motor(circuit, load, nodes, ohms, at_s)
        case "rectifier":
            branches = _rectifier(circuit, nodes, ohms, closed)
        case "furnace":
            reactor, arc_volts = ohms * _FURNACE_REACTOR_PU * complex(0.15, 1), rated_kv * 1000 * math.sqrt(2 / 3)
            branches = [circuit.branch(terms, reactor, closed=closed) for terms in _star(circuit, load, nodes)]
            for branch in branches:
                circuit.clamp(branch, _FURNACE_ARC_PU * arc_volts, jitter=_FURNACE_JITTER)
        case "capacitor":
            series, farads = ohms * complex(_CAPACITOR_LOSS, _CAPACITOR_REACTOR), 1 / (circuit.nominal_omega * ohms)
            phases = _star(circuit, load, nodes)
            branches = [circuit.branch(terms, series, farads=farads, closed=closed) for terms in phases]
    if at_s is not None:
        for branch in branches:
            circuit.switch_at(at_s, branch, True)
    return branches
