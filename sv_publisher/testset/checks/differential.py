"""Tests of the differential, the high set and restricted earth fault, modelled on IEC 60255-187-1."""

import math
from collections.abc import Iterator
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, model_validator

from processbus.support.kernel import Array
from processbus.support.sides import SideName
from sv_publisher.plant.network import SIGNALS
from sv_publisher.testset import faults
from sv_publisher.testset.checks.base import Check, PerUnit
from sv_publisher.testset.faults import FaultType
from sv_publisher.testset.relay import SignalName
from sv_publisher.testset.results import Chart, Expected, Finding
from sv_publisher.testset.tester import PATIENCE_S, RISE_S, Tester
from sv_publisher.testset.waves import Step, Waves, nothing

Slope = Annotated[float, Field(ge=0, le=5)]
Points = Annotated[list[PerUnit], Field(max_length=64)]
_THROUGH_S = 0.3
_HOLD_S = RISE_S + PATIENCE_S
_LOAD_PU, _AFTER_THROUGH_FAULT_S = 1.0, 0.6  # above the first, a relay may use another logic for the second
_SLOW_RISE_S = 0.3  # a quicker one has a mean, which a relay may take for direct current in its CTs
_TIME_MULTIPLES = (2, 5, 10)
_BLOCKING_MULTIPLE = 2.0  # of the level: where the harmonic starts from
_HARMONIC_CURRENT = 3.0  # times the pickup


def _times(tester: Tester, signal: str, unit: Array, pickup: float, multiples: tuple[float, ...]) -> Iterator[Finding]:
    for multiple in multiples:
        shot = Step(tester.waves(unit * pickup * multiple), tester.longest_s(0) + 2 * PATIENCE_S, until=signal)
        yield Finding(f"operate time at {multiple:g} times the pickup", tester.delay(0), tester.time([shot], signal))


def _alone(tester: Tester, side: str, fault: FaultType = "ABC") -> Array:
    return faults.into(side, faults.fault_currents(tester.relay, fault))


def _rising_to(tester: Tester, currents: Array, signal: str) -> Step:
    return Step(tester.waves(currents), _HOLD_S, RISE_S, signal)


class Stability(Check):
    """Each type of fault beyond each side must not operate it. This finds a wrong vector group, ratio or polarity."""

    kind: Literal["stability"]
    sides: list[SideName] = Field(default=["hv", "lv"], min_length=2, max_length=9)
    """A fault beyond the first is fed from the second, and any other from the first."""
    current_pu: PerUnit = 2.0
    """The current that passes through."""
    also: list[SignalName] = Field(default=[], max_length=32)
    """Further signals that must stay false."""

    @property
    def function(self) -> str:
        return "differential"

    @property
    def signals(self) -> list[str]:
        return [self.signal, *self.also]

    @property
    def channels(self) -> list[str]:
        return [f"{side}.ia" for side in self.sides]

    @model_validator(mode="after")
    def _sides_differ(self) -> Self:
        if len(set(self.sides)) < len(self.sides):
            raise ValueError("sides: one is listed twice; list it once")
        return self

    def run(self, tester: Tester) -> Iterator[Finding]:
        relay = tester.relay
        for side in self.sides:
            feeding = self.sides[side == self.sides[0]]
            for fault in get_args(FaultType):
                if relay.windings[side].earthed or not fault.endswith("G"):
                    currents = faults.through(relay, feeding, side, faults.fault_currents(relay, fault))
                    found = tester.operates([Step(tester.waves(currents * self.current_pu), _THROUGH_S)], *self.signals)
                    yield Finding(f"stable for {fault} beyond {side.upper()}", Expected(False), found)


class Differential(Check):
    """Each side's pickup, the restraint characteristic, the operate time, and the harmonic blocking levels."""

    kind: Literal["differential"]
    sides: list[SideName] = Field(default=["hv", "lv"], min_length=1, max_length=9)
    """The first two carry the through current."""
    restraint: Literal["largest", "half_sum", "sum"] = "largest"
    """Of the sides' currents."""
    pickup_pu: PerUnit
    """The least differential current that can trip."""
    corners_pu: list[Annotated[float, Field(ge=0, le=1000)]] = Field(min_length=1, max_length=4)
    """The restraint at which each slope begins."""
    slopes: list[Slope] = Field(min_length=1, max_length=4)
    """One for each corner."""
    restraints_pu: Points | None = None
    """Where to search. When left out: at each corner, between them, and at 1.5 and 2.5 times the last."""
    second_harmonic_percent: float = Field(default=0.0, ge=0, le=100)
    """0: not tested."""
    fifth_harmonic_percent: float = Field(default=0.0, ge=0, le=100)
    """0: not tested."""

    @property
    def channels(self) -> list[str]:
        return [f"{side}.ia" for side in self.sides]

    @model_validator(mode="after")
    def _has_a_shape(self) -> Self:
        if len(self.corners_pu) != len(self.slopes) or sorted(self.corners_pu) != self.corners_pu:
            raise ValueError("corners_pu must rise, and have one entry for each of slopes; correct them")
        if len(set(self.sides)) < len(self.sides):
            raise ValueError("sides: one is listed twice; list it once")
        return self

    def limit_at(self, restraint: float) -> float:
        ends = [*self.corners_pu[1:], math.inf]
        pieces = zip(self.corners_pu, ends, self.slopes, strict=True)
        return self.pickup_pu + sum(slope * max(0.0, min(restraint, end) - start) for start, end, slope in pieces)

    def _feed(self, restraint: float, differential: float) -> float:
        """The larger side's current."""
        mean = {"largest": restraint - differential / 2, "half_sum": restraint, "sum": restraint / 2}[self.restraint]
        return mean + differential / 2

    def _restraint_alone(self, current: float) -> float:
        return current / 2 if self.restraint == "half_sum" else current

    def _pickup_alone(self) -> float | None:
        """Where one side's current meets the characteristic, if it ever does."""
        current = self.pickup_pu
        for _ in range(1000):
            current, before = self.limit_at(self._restraint_alone(current)), current
            if math.isclose(current, before):
                return current
        return None

    def _restraints(self) -> list[float]:
        """Those that two sides can give, with room to search."""
        corners = [0.0, *self.corners_pu]
        between = [(low + high) / 2 for low, high in zip(corners, corners[1:], strict=False)]
        usual = sorted({*corners, *between, *(max(corners[-1], 1.0) * times for times in (1.5, 2.5))})
        wanted = usual if self.restraints_pu is None else self.restraints_pu
        return [one for one in wanted if self._feed(one, self.limit_at(one)) > 1.1 * self.limit_at(one)]

    def _characteristic(self, tester: Tester) -> Iterator[Finding]:
        first, second = self.sides[:2]
        passing = faults.through(tester.relay, first, second, faults.fault_currents(tester.relay, "ABC"))
        leaving = faults.into(second, -faults.fault_currents(tester.relay, "ABC"))
        for restraint in self._restraints():

            def shot(differential: float, restraint: float = restraint) -> list[Step]:
                before, currents = self._feed(restraint, 0), passing * self._feed(restraint, differential)
                steady_s = _HOLD_S + _AFTER_THROUGH_FAULT_S * (before > _LOAD_PU)
                steady = Step(tester.waves(passing * before), steady_s, RISE_S)
                apart = tester.waves(currents - leaving * differential)
                rising = Step(apart, _SLOW_RISE_S + PATIENCE_S, _SLOW_RISE_S, self.signal)
                return [steady, rising, Step(steady.waves, RISE_S + PATIENCE_S, RISE_S)]  # the restraint goes last

            found = tester.threshold(shot, self.signal, self.limit_at(restraint))
            name, point = f"characteristic at {restraint:g} pu of restraint", found.value and (restraint, found.value)
            yield Finding(name, tester.level(self.limit_at(restraint)), found, point or None)

    def _harmonic_block(self, tester: Tester, order: int, percent: float, current: float) -> Finding:
        """Between two phases, so that every core sees one shape; and 90° from the angle that a pulse gives."""
        fundamental = _alone(tester, self.sides[0], "BC")
        lead = fundamental[SIGNALS.index(f"{self.sides[0]}.ib")]
        harmonic = fundamental * lead ** (order - 1) * 1j * current / 100

        def waves(level: float) -> Waves:
            return Waves(tester.frequency_hz, {1: tester.healthy + fundamental * current, order: harmonic * level})

        def shot(level: float) -> list[Step]:
            blocked = Step(waves(_BLOCKING_MULTIPLE * max(level, percent)), _HOLD_S, RISE_S)
            return [blocked, Step(waves(level), _HOLD_S, RISE_S, self.signal), blocked]

        found = tester.threshold(shot, self.signal, percent, operates_above=False)
        return Finding(f"blocking by harmonic {order}", tester.level(percent, "%"), found)

    def run(self, tester: Tester) -> Iterator[Finding]:
        pickup = self._pickup_alone()
        for side in self.sides if pickup else ():

            def shot(level: float, side: str = side) -> list[Step]:
                return [_rising_to(tester, _alone(tester, side) * level, self.signal)]

            found = tester.threshold(shot, self.signal, pickup or 0)
            point = (self._restraint_alone(found.value), found.value) if found.value else None
            yield Finding(f"pickup from {side.upper()}", tester.level(pickup or 0), found, point)
        if len(self.sides) > 1:
            yield from self._characteristic(tester)
        if pickup:
            yield from _times(tester, self.signal, _alone(tester, self.sides[0]), pickup, _TIME_MULTIPLES)
            for order, percent in ((2, self.second_harmonic_percent), (5, self.fifth_harmonic_percent)):
                if percent:
                    yield self._harmonic_block(tester, order, percent, _HARMONIC_CURRENT * pickup)

    def chart(self) -> Chart:
        corners = [0.0, *self.corners_pu, 1.1 * max([*self.corners_pu, *self._restraints(), 1.0])]
        return Chart("Restraint, pu", "Differential, pu", [[(one, self.limit_at(one)) for one in corners]])


class HighSet(Check):
    """The unrestrained differential's pickup and operate time."""

    kind: Literal["high_set"]
    side: SideName = "hv"
    """The side that is injected."""
    pickup_pu: PerUnit
    """The current from which it should trip."""

    @property
    def channels(self) -> list[str]:
        return [f"{self.side}.ia"]

    def run(self, tester: Tester) -> Iterator[Finding]:
        unit = _alone(tester, self.side)
        found = tester.threshold(
            lambda level: [_rising_to(tester, unit * level, self.signal)], self.signal, self.pickup_pu
        )
        yield Finding("pickup", tester.level(self.pickup_pu), found)
        yield from _times(tester, self.signal, unit, self.pickup_pu, (2,))


class RestrictedEarth(Check):
    """The pickup, the slope, the operate time, and stability for an earth fault outside."""

    kind: Literal["restricted_earth"]
    side: SideName = "hv"
    """The side that is injected."""
    pickup_pu: PerUnit
    """Of the neutral's current."""
    slope: Slope = 0.0
    """Of the largest phase current."""
    restraints_pu: Points = [2.0, 4.0]
    """The balanced currents at which to search for the slope."""

    @property
    def channels(self) -> list[str]:
        return [f"{self.side}.ia", f"{self.side}.ig"]

    def limit_at(self, restraint: float) -> float:
        return max(self.pickup_pu, self.slope * restraint)

    def run(self, tester: Tester) -> Iterator[Finding]:
        neutral = nothing()
        neutral[SIGNALS.index(f"{self.side}.ig")] = 1
        for restraint in (0.0, *self.restraints_pu):
            phases = _alone(tester, self.side) * restraint

            def shot(level: float, phases: Array = phases) -> list[Step]:
                steady = Step(tester.waves(phases), _HOLD_S, RISE_S)
                return [steady, _rising_to(tester, phases + neutral * level, self.signal), steady]

            found = tester.threshold(shot, self.signal, self.limit_at(restraint))
            name = f"characteristic at {restraint:g} pu of restraint" if restraint else "pickup"
            point = (restraint, found.value) if found.value else None
            yield Finding(name, tester.level(self.limit_at(restraint)), found, point)
        yield from _times(tester, self.signal, neutral, self.pickup_pu, _TIME_MULTIPLES)
        returning = _alone(tester, self.side, "AG")
        outside = (returning - neutral * returning.sum()) * max(10 * self.pickup_pu, *self.restraints_pu, 1.0)
        found = tester.operates([Step(tester.waves(outside), _THROUGH_S)], self.signal)
        yield Finding("stable for an earth fault outside", Expected(False), found)

    def chart(self) -> Chart:
        end = 1.1 * max([*self.restraints_pu, 1.0])
        corners = (0.0, min(end, self.pickup_pu / (self.slope or 1e-9)), end)
        return Chart("Phase current, pu", "Neutral current, pu", [[(one, self.limit_at(one)) for one in corners]])
