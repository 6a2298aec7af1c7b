"""The test of distance zones, modelled on IEC 60255-121."""

import cmath
import math
from collections.abc import Iterator
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from processbus.support.documents import Table
from processbus.support.sides import SideName
from sv_publisher.testset import faults
from sv_publisher.testset.checks.base import Check, Delay, PerUnit
from sv_publisher.testset.faults import FaultType
from sv_publisher.testset.relay import SignalName
from sv_publisher.testset.results import Chart, Curve, Finding
from sv_publisher.testset.tester import PATIENCE_S, Tester
from sv_publisher.testset.waves import Step, Waves

Ohms = Annotated[float, Field(ge=0.001, le=1e5)]
_MOST_VOLTAGE_PU = 0.8
_CLEAR_OF_OTHERS = 1.1  # a boundary is searched only where no quicker zone reaches this near to it
_SETTLING_S = 0.06  # near the boundary, the impedance is inside only once the filters are full
_FROM_LINE_DEG = {"quadrilateral": (-65, -40, -20, 0, 25), "mho": (-55, -35, -15, 0, 25)}
_LEAST_ANGLE_DEG = 5


class Zone(Table):
    signal: SignalName | None = None
    """When left out, the test's. Zones that share a signal are told apart by their times."""
    shape: Literal["quadrilateral", "mho"] = "quadrilateral"
    """The zone's outline in the R–X plane."""
    direction: Literal["forward", "reverse"] = "forward"
    """Forward is into the protected object."""
    reactance_ohm: Ohms
    """Of the reach along the line, in primary ohms at nominal frequency."""
    resistance_ohm: Ohms | None = None
    """A quadrilateral's width either side of the line; the same as the reactance when left out."""
    delay_s: Delay = 0.0
    """From the fault's start to the trip."""

    @property
    def sense(self) -> int:
        return 1 if self.direction == "forward" else -1

    def reach(self, line_angle: float, angle: float) -> float:
        """In ohms, along a ray from the origin; the angles are in the zone's own direction."""
        if self.shape == "mho":
            return self.reactance_ohm / math.sin(line_angle) * math.cos(angle - line_angle)
        beside = abs(math.sin(angle - line_angle)) / math.sin(line_angle) / (self.resistance_ohm or self.reactance_ohm)
        return 1 / max(math.sin(angle) / self.reactance_ohm, beside)


class Distance(Check):
    """Each zone's boundary along rays from the origin, and its time half way along the stretch that is its own."""

    kind: Literal["distance"]
    side: SideName = "hv"
    """The side that is injected."""
    r1_ohm: float = Field(ge=0, le=1e5)
    """The line's positive-sequence resistance, in primary ohms."""
    x1_ohm: Ohms
    """The line's positive sequence."""
    r0_ohm: float | None = Field(default=None, ge=0, le=1e5)
    """Its zero-sequence resistance; the same as `r1_ohm` when left out."""
    x0_ohm: Ohms | None = None
    """Its zero sequence; the same as the positive when left out."""
    earth_compensation: Literal["separate", "complex"] = "separate"
    """By RE/RL and XE/XL, or by one k0."""
    faults: list[FaultType] = Field(default=["AG", "BC", "ABC"], min_length=1, max_length=7)
    """Each is searched along the line, and they take the other rays in turn."""
    current_pu: PerUnit = 2.0
    """Less where the loop would need more than 80 % of the voltage."""
    zones: list[Zone] = Field(min_length=1, max_length=8)

    @property
    def signals(self) -> list[str]:
        return [zone.signal or self.signal for zone in self.zones]

    @property
    def channels(self) -> list[str]:
        return [f"{self.side}.ia", f"{self.side}.va"]

    @property
    def line_angle(self) -> float:
        return math.atan2(self.x1_ohm, self.r1_ohm)

    def _earth_loop(self, impedance: complex) -> complex:
        r0, x0 = self.r1_ohm if self.r0_ohm is None else self.r0_ohm, self.x0_ohm or self.x1_ohm
        if self.earth_compensation == "complex":
            return impedance * (2 + complex(r0, x0) / complex(self.r1_ohm, self.x1_ohm)) / 3
        resistive = (2 + r0 / self.r1_ohm) / 3 if self.r1_ohm else 1.0
        return complex(impedance.real * resistive, impedance.imag * (2 + x0 / self.x1_ohm) / 3)

    def _fault(self, tester: Tester, fault: FaultType, ohms: complex, duration_s: float, signal: str) -> Step:
        """The line is an inductance: its reactance follows the frequency, and its current does not jump."""
        relay, loop = tester.relay, self._earth_loop(ohms) if fault.endswith("G") else ohms
        impedance = complex(loop.real, loop.imag * tester.frequency_hz / relay.nominal_hz)
        impedance *= relay.rated_a(self.side) / relay.rated_v(self.side)
        current = min(self.current_pu, _MOST_VOLTAGE_PU / abs(impedance))
        waves = Waves(tester.frequency_hz, {1: faults.loop_fault(tester.healthy, self.side, fault, impedance, current)})
        offset_s = max(0.0, loop.imag / (loop.real or 1e-9) / math.tau / relay.nominal_hz)
        return Step(waves, duration_s, until=signal, offset_s=offset_s)

    def _taken_by_others(self, tester: Tester, zone: Zone, angle: float) -> float:
        """How far along a ray another zone raises the same signal before this one's shot is over."""
        over_s = tester.longest_s(zone.delay_s) + 2 * _SETTLING_S
        rivals = [one for one in self.zones if one is not zone and one.sense == zone.sense and one.delay_s < over_s]
        same = [one for one in rivals if (one.signal or self.signal) == (zone.signal or self.signal)]
        return max((one.reach(self.line_angle, angle) for one in same), default=0.0)

    def _rays(self, zone: Zone) -> Iterator[tuple[FaultType, float]]:
        turns = 0
        for degrees in _FROM_LINE_DEG[zone.shape]:
            angle = self.line_angle + math.radians(degrees)
            if not degrees:
                yield from ((fault, angle) for fault in self.faults)
            elif degrees > 0:  # in an earth loop, a negative resistance soon meets the directional limit
                yield next((fault for fault in self.faults if not fault.endswith("G")), self.faults[0]), angle
            elif math.degrees(angle) >= _LEAST_ANGLE_DEG:
                yield self.faults[turns % len(self.faults)], angle
                turns += 1

    def _zone(self, tester: Tester, zone: Zone, name: str) -> Iterator[Finding]:
        signal, longest_s = zone.signal or self.signal, tester.longest_s(zone.delay_s)
        for fault, angle in self._rays(zone):
            reach, ray = zone.reach(self.line_angle, angle), cmath.rect(zone.sense, angle)
            taken = self._taken_by_others(tester, zone, angle)
            if reach < _CLEAR_OF_OTHERS * taken:
                continue

            def shot(ohms: float, fault: FaultType = fault, ray: complex = ray) -> list[Step]:
                return [self._fault(tester, fault, ray * ohms, longest_s + _SETTLING_S, signal)]

            found = tester.threshold(shot, signal, reach, operates_above=False)
            point = ((ray * found.value).real, (ray * found.value).imag) if found.value else None
            where = f"{fault} at {math.degrees(cmath.phase(ray)):.0f}°"
            yield Finding(f"{name}: reach for {where}", tester.level(reach, "Ω"), found, point)
            if angle == self.line_angle:
                inside = self._fault(tester, fault, ray * (reach + taken) / 2, 2 * longest_s + PATIENCE_S, signal)
                yield Finding(f"{name}: time for {fault}", tester.delay(zone.delay_s), tester.time([inside], signal))

    def run(self, tester: Tester) -> Iterator[Finding]:
        for number, zone in enumerate(self.zones, 1):
            yield from self._zone(tester, zone, f"zone {number}")

    def _outline(self, zone: Zone) -> Curve:
        """A quadrilateral's is drawn only as far round as it is searched."""
        first, last = (-89.9, 89.9) if zone.shape == "mho" else (-math.degrees(self.line_angle), 35)
        angles = self.line_angle + np.radians(np.linspace(first, last, 400))
        points = [0j, *(cmath.rect(zone.sense * zone.reach(self.line_angle, angle), angle) for angle in angles), 0j]
        return [(point.real, point.imag) for point in points]

    def chart(self) -> Chart:
        return Chart("R, Ω", "X, Ω", [self._outline(zone) for zone in self.zones], "equal")
