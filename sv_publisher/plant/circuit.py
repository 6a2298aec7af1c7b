"""Builds a circuit for the solver, starts it in its steady state, and changes it as its timetable says."""

import heapq
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from processbus.support.kernel import Array
from sv_publisher.plant import solver
from sv_publisher.plant.solver import EARTH, LEAK_SIEMENS, Branch, Ramp, Supply

Terms = Mapping[int, float]  # a weight for each node; current flows out of those of positive weight


class Circuit:
    """Add nodes and branches, `start`, then `run`. A probe is a branch's number, or minus a node's.

    Step k is at k / rate seconds. `bolted_ohm` is the least resistance of anything.
    """

    def __init__(
        self, rate: int, nominal_hz: float, true_hz: float, angle: float, first_step: int, bolted_ohm: float, seed: int
    ) -> None:
        self.rate, self.nominal_omega, self.step = rate, math.tau * nominal_hz, first_step
        self.supply = supply = Supply.new()
        supply.step_s, supply.phase = 1 / rate, angle + math.tau * true_hz * (first_step - 1) / rate
        supply.omega.value = supply.omega.target = math.tau * true_hz
        supply.level.value = supply.level.target = 1.0
        supply.random = seed % (1 << 31)
        self._bolted_ohm, self._nodes, self._orders = bolted_ohm, 1, [1]
        self._timetable: list[tuple[int, int, Callable[[], None]]] = []
        self._entries = itertools.count()
        self._added: list[Branch] = []
        self.branch({}, closed=False)  # so that probe 0 reads nothing

    def node(self) -> int:
        self._nodes += 1
        return self._nodes - 1

    def three_nodes(self) -> list[int]:
        return [self.node() for _ in range(3)]

    def branch(
        self,
        terms: Terms,
        impedance: complex = 0j,
        *,
        closed: bool = True,
        farads: float | None = None,
        emfs: Mapping[int, complex] | None = None,
        size: float = 1.0,
    ) -> int:
        """`impedance` is inductive, at nominal frequency. `emfs` are peak phasors on a sine, by harmonic order."""
        branch = Branch.new()
        branch.terms, branch.segments, branch.closed = len(terms), 1, closed
        branch.nodes[: len(terms)], branch.weights[: len(terms)] = list(terms), list(terms.values())
        branch.resistance = max(impedance.real, 0.0 if impedance.imag else self._bolted_ohm)
        branch.inductance[0], branch.elastance = impedance.imag / self.nominal_omega, 1 / farads if farads else 0.0
        branch.scale.value = branch.scale.target = size
        for order, emf in (emfs or {}).items():
            if order not in self._orders:
                self._orders.append(order)
            branch.has_emf, branch.emfs[self._orders.index(order)] = True, emf
        self._added.append(branch)
        return len(self._added) - 1

    def clamp(self, number: int, volts: float, *, jitter: float = 0.0, one_way: bool = False) -> int:
        """Put an arc, an arrester or a diode in series with a branch."""
        clamp = self._added[number].clamp
        clamp.present, clamp.one_way, clamp.jitter = bool(volts or one_way), one_way, jitter
        clamp.volts = clamp.strike_volts = volts
        return number

    def core(self, terms: Terms, curve: Sequence[tuple[float, float]]) -> int:
        """A magnetising branch, from (flux at which a segment starts, its inductance)."""
        number = self.branch(terms, 1j)
        branch = self._added[number]
        flux, inductance = np.array(curve).T
        branch.segments = len(curve)
        branch.corner_flux[: len(curve)], branch.inductance[: len(curve)] = flux, inductance
        branch.corner_current[1 : len(curve)] = np.cumsum(np.diff(flux) / inductance[:-1])
        return number

    def start(self, probes: Sequence[int]) -> Array:
        """Begin in the steady state, with no core saturated and no clamp conducting.

        Returns the probes' fundamental phasors at this instant.
        """
        self.branches = Branch.zeros(len(self._added))
        incidence = np.zeros((len(self.branches), self._nodes))
        for number, branch in enumerate(self._added):
            self.branches[number] = branch
            np.add.at(incidence[number], branch.nodes, branch.weights)
        incidence[:, EARTH] = 0.0
        self.supply.order_count, self.supply.orders[: len(self._orders)] = len(self._orders), self._orders
        (volts, currents), *_ = [self._add_steady_state(incidence, place) for place in range(len(self._orders))]
        self._probes = np.array(probes)
        self._inverse, self._work = np.zeros((self._nodes, self._nodes)), np.zeros((3, self._nodes))
        self.supply.stale = True
        return np.array([currents[probe] if probe > 0 else volts[-probe] for probe in probes])

    def _add_steady_state(self, incidence: Array, place: int) -> tuple[Array, Array]:
        branches, supply, order = self.branches, self.supply, self._orders[place]
        delay = np.exp(-1j * order * supply.omega.value * supply.step_s)
        derivative = (1.5 - 2 * delay + 0.5 * delay**2) / supply.step_s
        inductance, elastance = branches["inductance"][:, 0], branches["elastance"]
        conducts = branches["closed"] & ~branches["clamp"]["present"]
        each = conducts / (branches["resistance"] + derivative * inductance + elastance / derivative)
        admittance, emf = (
            each * branches["scale"]["value"],
            branches["emfs"][:, place] * np.exp(1j * order * supply.phase),
        )
        matrix = (incidence.T * admittance) @ incidence + LEAK_SIEMENS * np.eye(self._nodes)
        volts = np.linalg.solve(matrix, -incidence.T @ (admittance * emf))
        across = incidence @ volts + emf
        branches["current"] += (admittance * across).imag
        for state, phasors in (("flux", inductance), ("charge_volts", elastance / derivative)):
            branches[state] += (phasors * each * across).imag
            branches[f"earlier_{state}"] += (phasors * each * across * delay).imag
        return volts, admittance * across

    def at(self, time_s: float, action: Callable[[], None]) -> None:
        """Do it before the first step after that time."""
        heapq.heappush(self._timetable, (math.floor(time_s * self.rate) + 1, next(self._entries), action))

    def switch_at(self, time_s: float, number: int, close: bool) -> None:
        """A branch opens at its next current zero."""
        self.at(time_s, partial(self._switch, number, close))

    def _switch(self, number: int, close: bool) -> None:
        branch = self.branches[number]
        branch.closed, branch.opening = close or branch.closed, not close and branch.closed
        self.supply.stale = True

    def ramp(self, ramp: Ramp, target: float, duration_s: float) -> None:
        ramp.target, ramp.rate = target, abs(target - ramp.value) / max(1.0, duration_s * self.rate)

    def resize_at(self, time_s: float, number: int, size: float, duration_s: float) -> None:
        self.at(time_s, lambda: self.ramp(self.branches[number].scale, size, duration_s))

    def alter(self, number: int, added_weights: Terms, added_ohm: float) -> None:
        branch = self.branches[number]
        branch.resistance += added_ohm
        for term in range(branch.terms):
            branch.weights[term] += added_weights.get(branch.nodes[term], 0.0)
        self.supply.stale = True

    def pulse(self, number: int, volts: float, steps: int) -> None:
        branch = self.branches[number]
        branch.has_emf, branch.pulse_volts, branch.pulse_steps, branch.pulse_left = True, volts, steps, steps

    def set_flux(self, number: int, flux: float) -> None:
        self.branches[number].flux = self.branches[number].earlier_flux = flux

    def look_ahead(self, probe: int, steps: int) -> Array:
        """What a probe would read if nothing else were done. The circuit stays as it is."""
        branches = Branch.over(self.branches.view(np.uint8).copy())
        supply, out = Supply.zeros(1), np.empty((steps, 1))
        supply[0] = self.supply
        solver.run(branches, supply[0], self._inverse.copy(), self._work.copy(), np.array([probe]), out)
        return out[:, 0]

    def run(self, steps: int) -> Array:
        """The probes, a row for each step."""
        out, first = np.empty((steps, len(self._probes))), self.step
        while self.step < first + steps:
            while self._timetable and self._timetable[0][0] <= self.step:
                heapq.heappop(self._timetable)[2]()
            until = min(first + steps, self._timetable[0][0]) if self._timetable else first + steps
            rows = out[self.step - first : until - first]
            solver.run(self.branches, self.supply, self._inverse, self._work, self._probes, rows)
            self.step = until
        return out
