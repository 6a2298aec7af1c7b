"""The bay's primary circuit, and what is done to it. Every side is alike:

source, loads ─ bus ─ breaker, CT ─ terminal, with all else that lies inside the zone ─ transformer or line

A winding's further breakers each have a bus of their own, and share its terminal.
"""

import cmath
import itertools
import math
from collections.abc import Sequence
from functools import partial

from processbus.support import vector_group
from processbus.support.kernel import Array
from processbus.support.sides import SIDES, WINDINGS, winding_number, winding_of
from sv_publisher.plant import events, surge
from sv_publisher.plant.circuit import Circuit
from sv_publisher.plant.equipment import Line, Load, Side, Transformer
from sv_publisher.plant.loads import add_load
from sv_publisher.plant.solver import EARTH
from sv_publisher.plant.supply import add_coupled, add_source, change_supply
from sv_publisher.plant.windings import Windings
from sv_publisher.scenario import Scenario

SIDE_SIGNALS = ("ia", "ib", "ic", "ig", "va", "vb", "vc")
_BOLTED_OHM, _BOLTED_PU = 1e-3, 1e-3
_CABLE_FARADS_PER_KM = 0.25e-6
_EARTHING_X_OVER_R, _LINE_X_OVER_R = 5.0, 8.0
_CHOPPED_A = 10.0


def signals_of(sides: Sequence[str]) -> list[str]:
    return [f"{side}.{name}" for side in sides for name in SIDE_SIGNALS]


SIGNALS = signals_of(SIDES)  # a bay has those of its own sides


class Network:
    def __init__(self, scenario: Scenario, rate: int, lead_steps: int) -> None:
        self._scenario, self.sides = scenario, scenario.side_names
        self._kv: dict[str, float] = dict(zip(self.sides, scenario.rated_kv, strict=True))
        bolted_ohm = min(_BOLTED_OHM, _BOLTED_PU * min(scenario.rated_kv) ** 2 / scenario.transformer.rated_mva)
        angle = math.radians(scenario.angle_deg)
        self.circuit = circuit = Circuit(
            rate, scenario.nominal_hz, scenario.true_hz, angle, -lead_steps, bolted_ohm, scenario.seed
        )
        self._places: dict[str, list[int]] = {}
        for name in self.sides:
            self._places[f"{name}_bus"] = circuit.three_nodes()
            self._places[f"{name}_terminal"] = self._places.get(f"{winding_of(name)}_terminal") or circuit.three_nodes()
        self._line_nodes: dict[float, list[int]] = {}
        self._breakers: dict[str, list[int]] = {}
        self._sources: dict[str, list[int]] = {}
        self._arresters: dict[str, list[int]] = {}
        self._windings: dict[str, Windings] = {}
        terminals = [self._places[f"{name}_terminal"] for name in self.sides if name in WINDINGS]
        windings = vector_group.parse(scenario.transformer.vector_group)
        if scenario.line:
            self._add_line(scenario.line, *terminals)
        else:
            faults = [event for event in scenario.events if isinstance(event, events.WindingFault)]
            neutral_ohms = [side.neutral_ohm for side in scenario.sides[: len(terminals)]]
            self._windings["own"] = Windings(circuit, scenario.transformer, terminals, neutral_ohms, faults)
        probes = []
        for index, (name, side) in enumerate(zip(self.sides, scenario.sides, strict=True)):
            self._add_side(name, side, 0 if scenario.line else windings[winding_number(name)].clock)
            probes += [
                *self._breakers[name],
                0 if scenario.line or name not in WINDINGS else self._windings["own"].neutrals[index],
            ]
            probes += [-node for node in self._places.get(f"{name}_{side.vt_position}", [EARTH] * 3)]
        self._add_stepped_load(bool(scenario.line) or windings[1].earthed and not scenario.lv.neutral_ohm)
        for event in sorted(scenario.events, key=lambda event: event.at_s):
            self._plan(event)
        self.phasors = circuit.start(probes)

    def _peak_volts(self, side: str) -> float:
        return self._kv[side] * 1000 * math.sqrt(2 / 3)

    def _add_side(self, name: str, side: Side, clock: int) -> None:
        circuit, bus, terminal = self.circuit, self._places[f"{name}_bus"], self._places[f"{name}_terminal"]
        self._add_breaker(name, bus, terminal, side.closed)
        if side.source:
            self._sources[name] = add_source(circuit, side.source, bus, clock, self._scenario.phase_rotation)
        for nodes, cable_km in ((bus, 0.0), (terminal, side.cable_km)):
            if farads := side.bushing_nf * 1e-9 + cable_km * _CABLE_FARADS_PER_KM:
                for node in nodes:
                    circuit.branch({node: 1.0}, farads=farads)
        if side.arrester_pu:
            self._arresters[name] = surge.add_arresters(circuit, terminal, side.arrester_pu * self._peak_volts(name))
        if side.earthing_transformer_ohm:
            impedance = cmath.rect(3 * side.earthing_transformer_ohm, math.atan(_EARTHING_X_OVER_R))
            circuit.branch(dict.fromkeys(terminal, 1.0), impedance)
        for load in side.loads:
            self._add_load(name, load)

    def _add_load(self, side: str, load: Load, at_s: float | None = None) -> list[int]:
        nodes = self._places[f"{side}_{load.place}"]
        return add_load(self.circuit, load, nodes, self._kv[side], self._scenario.transformer.rated_mva, at_s)

    def _add_breaker(self, name: str, bus: list[int], terminal: list[int], closed: bool) -> None:
        poles = zip(bus, terminal, strict=True)
        self._breakers[name] = [self.circuit.branch({a: 1.0, b: -1.0}, closed=closed) for a, b in poles]

    def _add_line(self, line: Line, near: list[int], far: list[int]) -> None:
        faults = [event for event in self._scenario.events if isinstance(event, events.Fault)]
        self._line_nodes = {0.0: near, 1.0: far} | {
            fault.position: self.circuit.three_nodes() for fault in faults if fault.place == "line"
        }
        z1, z0 = complex(line.r1_ohm_per_km, line.x1_ohm_per_km), complex(line.r0_ohm_per_km, line.x0_ohm_per_km)
        for start, end in itertools.pairwise(sorted(self._line_nodes)):
            km = (end - start) * line.length_km
            add_coupled(self.circuit, self._line_nodes[start], self._line_nodes[end], z1 * km, z0 * km)

    def _add_stepped_load(self, earthed: bool) -> None:
        """`load_pu`: one switched block for each step between the levels that the scenario visits."""
        scenario = self._scenario
        steps = [event for event in scenario.events if isinstance(event, events.LoadStep)]
        levels = sorted({0.0, scenario.load_pu, *(step.load_pu for step in steps)})
        for below, level in itertools.pairwise(levels):
            block = Load(current_pu=max(level - below, 1e-6), power_factor=scenario.power_factor, earthed=earthed)
            first_s = min((step.at_s for step in steps if level <= step.load_pu), default=None)
            for branch in self._add_load("lv", block, None if level <= scenario.load_pu else first_s):
                for step in steps:
                    self.circuit.switch_at(step.at_s, branch, level <= step.load_pu)

    def _plan(self, event: events.Event) -> None:
        match event:
            case events.Fault():
                self._plan_fault(event)
            case events.TurnFault():
                self._windings["own"].plan_turn_fault(event)
            case events.WindingFault():
                self._windings["own"].plan_winding_fault(event)
            case events.TapStep():
                self._windings["own"].plan_tap_step(event)
            case events.Close():
                self._plan_closing(event)
            case events.Open():
                for phase, pole, delay_s in zip("ABC", self._breakers[event.breaker], event.pole_delays_s, strict=True):
                    if phase in event.phases:
                        self.circuit.switch_at(event.at_s + delay_s, pole, False)
            case events.Connect():
                self._add_load(event.side, event, event.at_s)
            case events.Surge():
                self._plan_surge(event)
            case events.SupplyChange():
                self.circuit.at(event.at_s, partial(change_supply, self.circuit, event))

    def _plan_fault(self, fault: events.Fault) -> None:
        circuit = self.circuit
        nodes = self._line_nodes[fault.position] if fault.place == "line" else self._places[fault.place]
        faulted = [nodes["ABC".index(phase)] for phase in fault.phases.rstrip("G")]
        meeting = EARTH if "G" in fault.phases else faulted.pop() if len(faulted) == 2 else circuit.node()
        impedance = fault.resistance_ohm + fault.reactance_ohm * complex(1 / _LINE_X_OVER_R, 1)
        for node in faulted:
            branch = circuit.branch({node: 1.0, meeting: -1.0}, impedance, closed=False)
            circuit.clamp(branch, fault.arc_kv * 1000, jitter=fault.arc_jitter)
            circuit.switch_at(fault.at_s, branch, True)
            if fault.cleared_after_s is not None:
                circuit.switch_at(fault.at_s + fault.cleared_after_s, branch, False)

    def _plan_surge(self, event: events.Surge) -> None:
        phase = "ABC".index(event.phase)
        node = self._places[f"{event.side}_terminal"][phase]
        if event.overvoltage:
            branches = self._sources[event.side][phase], self._arresters[event.side][phase]
            surge.plan_overvoltage(self.circuit, event, node, *branches, self._peak_volts(event.side))
        else:
            surge.plan_discharge(self.circuit, event, node)

    def _add_neighbour(self, event: events.Close) -> None:
        """Another transformer, unloaded, behind a breaker of its own."""
        data, bus = self._scenario.transformer, "hv_bus"
        if event.breaker == "downstream":
            nameplate = {"vector_group": "Dyn11", "hv_kv": data.lv_kv, "rated_mva": data.rated_mva * event.size_pu}
            steel = {key: getattr(data, key) for key in ("knee_pu", "knee_softness_pu", "core_loss_percent")}
            data, bus = Transformer.model_construct(None, **nameplate, **steel, lv_kv=data.lv_kv / 3), "lv_bus"
        terminals = [self.circuit.three_nodes() for _ in data.rated_kv]
        self._windings[event.breaker] = Windings(self.circuit, data, terminals)
        self._add_breaker(event.breaker, self._places[bus], terminals[0], False)

    def _plan_closing(self, event: events.Close) -> None:
        if event.breaker not in self._breakers:
            self._add_neighbour(event)
        windings = self._windings.get("own" if event.breaker in SIDES else event.breaker)
        if windings and event.residual_flux_pu:
            first_pole_s = event.at_s + min(event.pole_delays_s)
            self.circuit.at(first_pole_s, partial(windings.core.set_residual_flux, event.residual_flux_pu))
        for pole, delay in zip(self._breakers[event.breaker], event.pole_delays_s, strict=True):
            self.circuit.switch_at(event.at_s + delay, pole, True)

    def open_breaker(self, side: str, time_s: float) -> None:
        """Part the contacts. Each pole then stops conducting at its own current zero."""
        for pole in self._breakers[side]:
            self.circuit.switch_at(time_s, pole, False)

    def has_cleared(self, side: str) -> bool:
        """The last pole may hold a few amperes of direct current, which has no zero. A real breaker chops that."""
        poles = self.circuit.branches[self._breakers[side]]
        return bool((~poles["closed"] | poles["opening"] & (abs(poles["current"]) < _CHOPPED_A)).all())

    def run(self, steps: int) -> Array:
        """Primary values, a row per step and a column for each of its sides' signals."""
        return self.circuit.run(steps)
