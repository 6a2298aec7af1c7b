"""The bay's primary circuit, and the timetable of what is done to it.

source ─ hv bus ─ breaker, CT ─ hv terminal ─ transformer or line ─ lv terminal ─ CT, breaker ─ lv bus ─ load, source
"""

import cmath
import heapq
import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from processbus.support import vector_group
from processbus.support.kernel import Array
from sv_publisher.plant import events
from sv_publisher.plant.circuit import EARTH, Circuit
from sv_publisher.plant.equipment import Line, Source
from sv_publisher.plant.windings import Windings
from sv_publisher.scenario import Scenario

SIDES = ("hv", "lv")
SIGNALS = [f"{side}.{name}" for side in SIDES for name in ("ia", "ib", "ic", "ig", "va", "vb", "vc")]


class Network:
    def __init__(self, scenario: Scenario, rate: int, lead_steps: int) -> None:
        self._scenario, self._rate = scenario, rate
        self._omega = 2 * math.pi * scenario.nominal_hz
        self.step = -lead_steps  # the next one to take
        phase = math.radians(scenario.angle_deg) + 2 * math.pi * scenario.true_hz * (self.step - 1) / rate
        self.circuit = circuit = Circuit(1 / rate, scenario.true_hz, phase)
        self._timetable: list[tuple[int, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._places = {f"{side}_{place}": self._three_nodes() for side in SIDES for place in ("bus", "terminal")}
        self._line_nodes: dict[float, list[int]] = {}
        self._breakers: dict[str, list[int]] = {}
        self._windings: dict[str, Windings] = {}
        terminals = [self._places[f"{name}_terminal"] for name in SIDES]
        windings = vector_group.parse(scenario.transformer.vector_group)
        if scenario.line:
            self._add_line(scenario.line, *terminals)
        else:
            self._windings["own"] = Windings(circuit, scenario.transformer, scenario.nominal_hz, terminals)
        probes = []
        for index, (name, side) in enumerate(zip(SIDES, scenario.sides, strict=True)):
            self._add_breaker(name, self._places[f"{name}_bus"], terminals[index], side.closed)
            if side.source:
                self._add_source(
                    side.source, self._places[f"{name}_bus"], 0 if scenario.line else windings[index].clock
                )
            probes += [*self._breakers[name], 0 if scenario.line else self._windings["own"].neutrals[index]]
            probes += [-node for node in self._places.get(f"{name}_{side.vt_position}", [EARTH] * 3)]
        self._add_loads(bool(scenario.line) or windings[1].earthed)
        for event in scenario.events:
            self._plan(event)
        self.phasors = circuit.start(probes)

    def _three_nodes(self) -> list[int]:
        return [self.circuit.node() for _ in range(3)]

    def _add_breaker(self, name: str, bus: list[int], terminal: list[int], closed: bool) -> None:
        poles = zip(bus, terminal, strict=True)
        self._breakers[name] = [self.circuit.branch({a: 1.0, b: -1.0}, closed=closed) for a, b in poles]

    def _add_coupled(self, start: list[int], end: list[int], z1: complex, z0: complex, emf: complex = 0j) -> None:
        """Three phases with mutual impedance: a shared node carries their sum through (Z0 − Z1)/3."""
        shared = {}
        if z0 != z1:
            node, mutual = self.circuit.node(), (z0 - z1) / 3
            self.circuit.branch({node: 1.0}, mutual.real, mutual.imag / self._omega)
            shared = {node: -1.0}
        for phase in range(3):
            terms = {start[phase]: 1.0, end[phase]: -1.0} | shared
            self.circuit.branch(terms, z1.real, z1.imag / self._omega, emf=emf * cmath.exp(-2j * math.pi * phase / 3))

    def _add_source(self, source: Source, bus: list[int], clock: int) -> None:
        z1 = complex(source.r1_ohm, source.x1_ohm)
        z0 = complex(source.r1_ohm if source.r0_ohm is None else source.r0_ohm, source.x0_ohm or source.x1_ohm)
        emf = cmath.rect(source.kv * 1000 * math.sqrt(2 / 3), math.radians(source.angle_deg - 30 * clock))
        self._add_coupled([EARTH if source.earthed else self.circuit.node()] * 3, bus, z1, z0, emf)

    def _add_line(self, line: Line, near: list[int], far: list[int]) -> None:
        faults = [event for event in self._scenario.events if isinstance(event, events.Fault)]
        self._line_nodes = {0.0: near, 1.0: far} | {
            f.position: self._three_nodes() for f in faults if f.place == "line"
        }
        z1, z0 = complex(line.r1_ohm_per_km, line.x1_ohm_per_km), complex(line.r0_ohm_per_km, line.x0_ohm_per_km)
        for start, end in itertools.pairwise(sorted(self._line_nodes)):
            km = (end - start) * line.length_km
            self._add_coupled(self._line_nodes[start], self._line_nodes[end], z1 * km, z0 * km)

    def _add_loads(self, earthed: bool) -> None:
        """One switched block for each step between the load levels that the scenario visits."""
        scenario = self._scenario
        steps = [event for event in scenario.events if isinstance(event, events.LoadStep)]
        rated = scenario.rated_kv[1] ** 2 / scenario.transformer.rated_mva
        levels = sorted({0.0, scenario.load_pu, *(step.load_pu for step in steps)})
        for below, level in itertools.pairwise(levels):
            impedance = cmath.rect(rated / max(level - below, 1e-6), math.acos(scenario.power_factor))
            star_point = EARTH if earthed else self.circuit.node()
            for node in self._places["lv_bus"]:
                terms, closed = {node: 1.0, star_point: -1.0}, level <= scenario.load_pu
                branch = self.circuit.branch(terms, impedance.real, impedance.imag / self._omega, closed=closed)
                for step in steps:
                    self._switch(step.at_s, branch, level <= step.load_pu)

    def _at(self, time_s: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._timetable, (math.floor(time_s * self._rate) + 1, next(self._order), action))

    def _switch(self, time_s: float, branch: int, close: bool) -> None:
        self._at(time_s, partial(self.circuit.switch, branch, close))

    def _plan(self, event: events.Event) -> None:
        match event:
            case events.Fault():
                self._plan_fault(event)
            case events.TurnFault():
                self._switch(event.at_s, self._windings["own"].shorted_turns(event), True)
            case events.Close():
                self._plan_closing(event)
            case events.Open():
                self.open_breaker(event.breaker, event.at_s)
            case events.TapStep():
                for branch, delay in zip(self._windings["own"].tapped, event.pole_delays_s, strict=True):
                    self._at(
                        event.at_s + delay, partial(self.circuit.scale_last_weight, branch, 1 + event.percent / 100)
                    )
            case events.SupplyChange():
                self._at(event.at_s, partial(self._change_supply, event))

    def _plan_fault(self, fault: events.Fault) -> None:
        nodes = self._line_nodes[fault.position] if fault.place == "line" else self._places[fault.place]
        faulted = [nodes["ABC".index(phase)] for phase in fault.phases.rstrip("G")]
        meeting = EARTH if "G" in fault.phases else faulted.pop() if len(faulted) == 2 else self.circuit.node()
        for node in faulted:
            terms = {node: 1.0, meeting: -1.0}
            branch = self.circuit.branch(terms, fault.resistance_ohm, closed=False, arc_volts=fault.arc_kv * 1000)
            self._switch(fault.at_s, branch, True)
            if fault.cleared_after_s is not None:
                self._switch(fault.at_s + fault.cleared_after_s, branch, False)

    def _plan_closing(self, event: events.Close) -> None:
        scenario = self._scenario
        if event.breaker == "parallel" and "parallel" not in self._windings:
            terminals = [self._three_nodes(), self._three_nodes()]
            self._windings["parallel"] = Windings(self.circuit, scenario.transformer, scenario.nominal_hz, terminals)
            self._add_breaker("parallel", self._places["hv_bus"], terminals[0], False)
        windings = self._windings.get("parallel" if event.breaker == "parallel" else "own")
        if windings and event.residual_flux_pu:
            for core, flux in zip(windings.cores, event.residual_flux_pu, strict=True):
                first_pole_s = event.at_s + min(event.pole_delays_s)
                self._at(first_pole_s, partial(self.circuit.set_flux, core, flux * windings.rated_flux))
        for pole, delay in zip(self._breakers[event.breaker], event.pole_delays_s, strict=True):
            self._switch(event.at_s + delay, pole, True)

    def _change_supply(self, event: events.SupplyChange) -> None:
        supply = self.circuit.supply
        supply.target_level = event.voltage_pu
        supply.level_step = abs(event.voltage_pu - supply.level) / max(1.0, event.ramp_s * self._rate)
        if event.frequency_hz:
            supply.omega = 2 * math.pi * event.frequency_hz

    def open_breaker(self, side: str, time_s: float) -> None:
        """Part the contacts. Each pole then stops conducting at its own current zero."""
        for pole in self._breakers[side]:
            self._switch(time_s, pole, False)

    def is_closed(self, side: str) -> bool:
        return bool(self.circuit.branches["closed"][self._breakers[side]].any())

    def run(self, steps: int) -> Array:
        """Primary values, a row per step and a column per entry of SIGNALS."""
        out, first = np.empty((steps, len(SIGNALS))), self.step
        while self.step < first + steps:
            while self._timetable and self._timetable[0][0] <= self.step:
                heapq.heappop(self._timetable)[2]()
            until = min(first + steps, self._timetable[0][0]) if self._timetable else first + steps
            self.circuit.run(out[self.step - first : until - first])
            self.step = until
        return out
