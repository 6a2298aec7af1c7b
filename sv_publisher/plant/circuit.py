"""An electromagnetic-transient solver: nodal analysis, integrated by the second-order backward formula (BDF2).

Everything is a branch whose voltage is a weighted sum of node voltages. A core is a node holding its EMF, which
each winding subtracts in proportion to its turns; that node's current law is then the ampere-turn balance. BDF2
damps the ringing that the trapezoidal rule leaves after a switch opens.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from processbus.support.kernel import Array, Struct, array, kernel

EARTH = 0
MAX_TERMS, MAX_SEGMENTS = 4, 4
_LEAK_SIEMENS = 1e-8  # gives a floating network a voltage
_ARC_SMOOTHING_A = 200.0


class Branch(Struct):
    terms: int
    nodes: Array = array(int, MAX_TERMS)
    weights: Array = array(float, MAX_TERMS)
    closed: bool
    opening: bool  # it opens at its next current zero
    resistance: float
    emf_sin: float
    emf_cos: float
    arc_volts: float
    # Flux against current: straight segments from the origin outwards, the same in both directions.
    segments: int
    corner_flux: Array = array(float, MAX_SEGMENTS)
    corner_current: Array = array(float, MAX_SEGMENTS)
    inductance: Array = array(float, MAX_SEGMENTS)
    segment: int  # negative for negative flux
    current: float
    flux: float
    earlier_flux: float
    conductance: float
    flux_offset: float
    drive: float


class Supply(Struct):
    """What all sources share."""

    step_s: float
    omega: float
    phase: float
    level: float
    target_level: float
    level_step: float
    stale: bool  # the conductances have changed


@kernel
def _factorise(branches: Array, step_s: float, inverse: Array) -> None:
    inverse[:] = 0.0
    for branch in branches:
        segment = abs(branch.segment)
        inductance = branch.inductance[segment]
        offset = branch.corner_flux[segment] - inductance * branch.corner_current[segment]
        branch.flux_offset = offset if branch.segment >= 0 else -offset
        branch.conductance = branch.closed / (branch.resistance + 1.5 * inductance / step_s)
        for a in range(branch.terms):
            for b in range(branch.terms):
                inverse[branch.nodes[a], branch.nodes[b]] += branch.conductance * branch.weights[a] * branch.weights[b]
    size = len(inverse)
    for node in range(size):
        inverse[node, node] += _LEAK_SIEMENS
        inverse[node, EARTH] = inverse[EARTH, node] = 0.0
    # Gauss-Jordan in place. The matrix is positive definite, so it needs no pivoting.
    for pivot in range(1, size):
        scale = 1.0 / inverse[pivot, pivot]
        inverse[pivot, pivot] = 1.0
        for column in range(size):
            inverse[pivot, column] *= scale
        for row in range(1, size):
            factor = inverse[row, pivot]
            if row != pivot and factor != 0.0:
                inverse[row, pivot] = 0.0
                for column in range(size):
                    inverse[row, column] -= factor * inverse[pivot, column]


@kernel
def _current(branch: Branch, volts: Array) -> float:
    across = branch.drive
    for term in range(branch.terms):
        across += branch.weights[term] * volts[branch.nodes[term]]
    return branch.conductance * across


@kernel
def _solve(branches: Array, supply: Supply, inverse: Array, volts: Array, injected: Array) -> None:
    sin, cos = supply.level * math.sin(supply.phase), supply.level * math.cos(supply.phase)
    injected[:] = 0.0
    for branch in branches:
        if branch.closed:
            history = (2.0 * branch.flux - 0.5 * branch.earlier_flux - 1.5 * branch.flux_offset) / supply.step_s
            branch.drive = history + branch.emf_sin * sin + branch.emf_cos * cos
            if branch.arc_volts:
                branch.drive -= branch.arc_volts * math.tanh(branch.current / _ARC_SMOOTHING_A)
            for term in range(branch.terms):
                injected[branch.nodes[term]] -= branch.weights[term] * branch.conductance * branch.drive
    volts[:] = 0.0
    for source in range(1, len(volts)):
        amperes = injected[source]
        for node in range(len(volts)):
            volts[node] += inverse[source, node] * amperes


@kernel
def _change_segments(branches: Array, volts: Array) -> bool:
    changed = False
    for branch in branches:
        if branch.segments > 1:
            flux = branch.flux_offset + branch.inductance[abs(branch.segment)] * _current(branch, volts)
            segment = 0
            while segment + 1 < branch.segments and abs(flux) > branch.corner_flux[segment + 1]:
                segment += 1
            segment = segment if flux > 0 else -segment
            changed |= segment != branch.segment
            branch.segment = segment
    return changed


@kernel
def _open_at_zero(branches: Array, volts: Array) -> bool:
    """In the very step in which a current would cross zero, so that none is chopped."""
    opened = False
    for branch in branches:
        if branch.opening and (_current(branch, volts) * branch.current <= 0.0 or abs(branch.current) < 0.01):
            branch.closed, branch.opening, opened = False, False, True
    return opened


@kernel
def _run(branches: Array, supply: Supply, inverse: Array, scratch: Array, probes: Array, out: Array) -> None:
    volts, injected = scratch[0], scratch[1]
    for step in range(len(out)):
        supply.phase = (supply.phase + supply.omega * supply.step_s) % (2 * math.pi)
        supply.level += min(max(supply.target_level - supply.level, -supply.level_step), supply.level_step)
        for attempt in range(8):
            if supply.stale:
                _factorise(branches, supply.step_s, inverse)
            _solve(branches, supply, inverse, volts, injected)
            supply.stale = attempt < 7 and _change_segments(branches, volts) | _open_at_zero(branches, volts)
            if not supply.stale:
                break
        for branch in branches:
            current = _current(branch, volts)
            branch.current, branch.earlier_flux = current, branch.flux
            branch.flux = branch.flux_offset + branch.inductance[abs(branch.segment)] * current
        for column, probe in enumerate(probes):
            out[step, column] = branches[probe].current if probe > 0 else volts[-probe]


class Circuit:
    """Add nodes and branches, `start`, then `run`. A probe is a branch's number, or minus a node's."""

    def __init__(self, step_s: float, frequency_hz: float, phase: float) -> None:
        self.supply = Supply.new()
        self.supply.step_s, self.supply.omega, self.supply.phase = step_s, 2 * math.pi * frequency_hz, phase
        self.supply.level = self.supply.target_level = 1.0
        self._nodes = 1
        self._added = [Branch.new()]  # number 0 stays open, so that probe 0 reads nothing
        self._added[0].resistance = 1.0

    def node(self) -> int:
        self._nodes += 1
        return self._nodes - 1

    def branch(
        self,
        terms: Mapping[int, float],
        resistance: float = 0.0,
        inductance: float = 0.0,
        *,
        closed: bool = True,
        emf: complex = 0j,
        arc_volts: float = 0.0,
    ) -> int:
        """Current flows out of the nodes of positive weight. `emf` is a peak phasor on a sine, and drives it."""
        branch = Branch.new()
        branch.terms, branch.segments, branch.closed, branch.arc_volts = len(terms), 1, closed, arc_volts
        branch.nodes[: len(terms)], branch.weights[: len(terms)] = list(terms), list(terms.values())
        branch.resistance, branch.inductance[0] = max(resistance, 0.0 if inductance else 1e-3), inductance
        branch.emf_sin, branch.emf_cos = emf.real, emf.imag
        self._added.append(branch)
        return len(self._added) - 1

    def core(self, node: int, curve: Sequence[tuple[float, float]]) -> int:
        """A magnetising branch, from (flux at which a segment starts, its inductance)."""
        number = self.branch({node: 1.0}, 0.0, curve[0][1])
        branch = self._added[number]
        flux, inductance = np.array(curve).T
        branch.segments = len(curve)
        branch.corner_flux[: len(curve)], branch.inductance[: len(curve)] = flux, inductance
        branch.corner_current[1 : len(curve)] = np.cumsum(np.diff(flux) / inductance[:-1])
        return number

    def start(self, probes: Sequence[int]) -> Array:
        """Put the circuit in its unsaturated steady state. Returns the probes' phasors at this instant."""
        self.branches = branches = Branch.zeros(len(self._added))
        incidence = np.zeros((len(branches), self._nodes))
        for number, branch in enumerate(self._added):
            branches[number] = branch
            np.add.at(incidence[number], branch.nodes, branch.weights)
        incidence[:, EARTH] = 0.0
        delay = np.exp(-1j * self.supply.omega * self.supply.step_s)
        derivative = (1.5 - 2 * delay + 0.5 * delay**2) / self.supply.step_s
        inductance = branches["inductance"][:, 0]
        admittance = branches["closed"] / (branches["resistance"] + derivative * inductance)
        emf = (branches["emf_sin"] + 1j * branches["emf_cos"]) * np.exp(1j * self.supply.phase)
        matrix = (incidence.T * admittance) @ incidence + _LEAK_SIEMENS * np.eye(self._nodes)
        volts = np.linalg.solve(matrix, -incidence.T @ (admittance * emf))
        currents = admittance * (incidence @ volts + emf)
        branches["current"], branches["flux"] = currents.imag, inductance * currents.imag
        branches["earlier_flux"] = inductance * (currents * delay).imag
        self._probes = np.array(probes)
        self._inverse, self._scratch = np.zeros((self._nodes, self._nodes)), np.zeros((2, self._nodes))
        self.supply.stale = True
        return np.array([currents[probe] if probe > 0 else volts[-probe] for probe in probes])

    def run(self, out: Array) -> None:
        """Take one step for each row of `out`, and store the probes there."""
        _run(self.branches, self.supply, self._inverse, self._scratch, self._probes, out)

    def switch(self, number: int, close: bool) -> None:
        branch = self.branches[number]
        branch.closed, branch.opening = close or branch.closed, not close and branch.closed
        self.supply.stale = True

    def scale_last_weight(self, number: int, factor: float) -> None:
        branch = self.branches[number]
        branch.weights[branch.terms - 1] *= factor
        self.supply.stale = True

    def set_flux(self, number: int, flux: float) -> None:
        self.branches[number].flux = self.branches[number].earlier_flux = flux
