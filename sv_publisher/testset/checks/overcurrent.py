"""The test of an overcurrent stage, modelled on IEC 60255-151."""

import math
from collections.abc import Iterator
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from processbus.support.kernel import Array
from processbus.support.sides import SideName
from sv_publisher.testset import faults
from sv_publisher.testset.checks.base import Check, Delay, PerUnit
from sv_publisher.testset.results import Chart, Expected, Finding, Measured
from sv_publisher.testset.tester import PATIENCE_S, RISE_S, Tester
from sv_publisher.testset.waves import Step

Quantity = Literal["phase", "earth", "negative_sequence", "positive_sequence"]
Curve = Literal[
    "definite", "iec_standard", "iec_very", "iec_extremely", "iec_long", "ieee_moderately", "ieee_very",
    "ieee_extremely",
]  # fmt: skip

# The standard's curves A to F, and long-time inverse. The relay keeps its own copy, so that this one can test it.
_SECONDS = {"iec_standard": 0.14, "iec_very": 13.5, "iec_extremely": 80.0, "iec_long": 120.0}
_SECONDS |= {"ieee_moderately": 0.0515, "ieee_very": 19.61, "ieee_extremely": 28.2}
_EXPONENTS = {"iec_standard": 0.02, "ieee_moderately": 0.02, "iec_very": 1.0, "iec_long": 1.0}  # else 2
_ADDED_S = {"ieee_moderately": 0.114, "ieee_very": 0.491, "ieee_extremely": 0.1217}

_RESET_S = {"iec_standard": 13.5, "iec_very": 47.3, "iec_extremely": 80.0, "iec_long": 120.0}
_RESET_S |= {"ieee_moderately": 4.85, "ieee_very": 21.6, "ieee_extremely": 29.1}
_FIRST_BURST, _BURST_MULTIPLE = 0.6, 2.0  # of the time to operate; and of the pickup
_DROP_OUT_S = 0.02  # for which a relay goes on timing after the current has gone

# A curve takes for ever at its pickup, so that is worked out from the time at the lowest current that is practical.
NEAR_PICKUP = 1.1
OPERATING = 1.2  # times the pickup: from where a definite-time stage is brought back down; a curve from twice it
_LOAD_PU, _TRACKING_S = 0.2, 0.5
_OVERTIME = 3.0  # times the expected time, so that a wrong curve is measured and not only missed


def sequence_of(quantity: Quantity) -> tuple[int, float]:
    """The sequence that is injected for it, and the phase current per unit of it."""
    return {"earth": (0, 1 / 3), "negative_sequence": (2, 1.0)}.get(quantity, (1, 1.0))


class Overcurrent(Check):
    """One stage's pickup, reset ratio and times. Its own sequence alone is injected, on all three phases."""

    kind: Literal["overcurrent"]
    side: SideName = "hv"
    """The side that is injected."""
    quantity: Quantity = "phase"
    """`earth` is the sum of the phases."""
    pickup_pu: PerUnit
    """The current from which it times."""
    curve: Curve = "definite"
    """A definite time, or the inverse curve."""
    delay_s: Delay = 0.0
    """The definite time, or the least time of a curve."""
    time_multiplier: float = Field(default=1.0, ge=0.001, le=100)
    """It multiplies an inverse curve's time: the TMS, or the time dial."""
    multiples: list[Annotated[float, Field(ge=1.05, le=100)]] | None = Field(default=None, max_length=32)
    """Of the pickup, at which it is timed. When left out: 2 and 5, and on a curve 10 and 20 too."""
    pulse_s: float = Field(default=0.15, ge=0, le=60)
    """The least time for which the relay keeps its signal true."""

    reset: Literal["instant", "definite", "curve"] = "instant"
    """Any but `instant` is measured by two bursts of current, with a pause between them."""
    reset_s: Annotated[float, Field(ge=0.01, le=3600)] | None = None
    """The definite time; or the reset curve's with no current, at a multiplier of 1. When left out, the usual one."""

    @property
    def resetting_s(self) -> float:
        """From a trip, with no current."""
        if self.reset == "curve":
            return self.time_multiplier * (self.reset_s or _RESET_S.get(self.curve, 0.0))
        return (self.reset_s or 0.0) * (self.reset == "definite")

    @property
    def channels(self) -> list[str]:
        return [f"{self.side}.ia"]

    @property
    def timed_multiples(self) -> list[float]:
        usual = [2.0, 5.0] if self.curve == "definite" else [2.0, 5.0, 10.0, 20.0]
        return usual if self.multiples is None else self.multiples

    def _on_curve_s(self, multiple: float) -> float:
        excess = multiple ** _EXPONENTS.get(self.curve, 2.0) - 1
        return self.time_multiplier * (_SECONDS[self.curve] / excess + _ADDED_S.get(self.curve, 0.0))

    def time_s(self, multiple: float) -> float:
        if multiple <= 1:
            return math.inf
        return self.delay_s if self.curve == "definite" else max(self.delay_s, self._on_curve_s(multiple))

    @property
    def is_timed_by_its_curve(self) -> bool:
        """Near its pickup."""
        return self.time_s(NEAR_PICKUP) > self.delay_s

    def _unit(self, tester: Tester) -> Array:
        sequence, share = sequence_of(self.quantity)
        return faults.into(self.side, faults.sequence_set(tester.relay, sequence) * share * -1j)

    def _time(self, tester: Tester, multiple: float) -> Measured:
        waves = tester.waves(self._unit(tester) * self.pickup_pu * multiple)
        longest_s = _OVERTIME * tester.longest_s(self.time_s(multiple)) + PATIENCE_S
        return tester.time(
            [Step(tester.waves(), self.resetting_s), Step(waves, longest_s, until=self.signal)], self.signal
        )

    def _second_bursts(self, tester: Tester) -> Iterator[Finding]:
        waves, whole_s = (
            tester.waves(self._unit(tester) * self.pickup_pu * _BURST_MULTIPLE),
            self.time_s(_BURST_MULTIPLE),
        )
        kept = {0.3: _FIRST_BURST - 0.3, 0.8: 0.0} if self.reset == "curve" else {0.8: _FIRST_BURST, 1.2: 0.0}
        for pause, share in kept.items():
            steps = [Step(tester.waves(), self.resetting_s), Step(waves, _FIRST_BURST * whole_s)]
            steps += [Step(tester.waves(), pause * self.resetting_s), Step(waves, 2 * whole_s, until=self.signal)]
            left_s = max((1 - share) * whole_s, self.delay_s * (self.reset == "curve"))
            expected = Expected(left_s, "s", "within", tester.delay(whole_s).margin + _DROP_OUT_S * (share > 0))
            yield Finding(f"second burst, after {pause:g} of the reset time", expected, tester.time(steps, self.signal))

    def _pickup_from_time(self, tester: Tester) -> Measured:
        found = self._time(tester, NEAR_PICKUP)
        varying_s = (found.value or 0) / self.time_multiplier - _ADDED_S.get(self.curve, 0.0)
        if varying_s < _SECONDS[self.curve] / 1000:  # it never operated, or far too soon for this curve
            return Measured(None, found.answered)
        multiple = (1 + _SECONDS[self.curve] / varying_s) ** (1 / _EXPONENTS.get(self.curve, 2.0))
        return Measured(self.pickup_pu * NEAR_PICKUP / multiple, found.answered)

    def run(self, tester: Tester) -> Iterator[Finding]:
        unit = self._unit(tester)

        def rising_to(level: float, delay_s: float) -> Step:
            duration_s = RISE_S + tester.longest_s(delay_s) + PATIENCE_S
            return Step(tester.waves(unit * level), duration_s, RISE_S, self.signal)

        if self.quantity == "earth":  # a relay without voltages cannot tell the frequency from zero sequence
            load = faults.into(self.side, faults.sequence_set(tester.relay, 1)) * _LOAD_PU
            tester.shoot([Step(tester.waves(load), _TRACKING_S)], self.signal)
        if self.is_timed_by_its_curve:
            name, pickup, multiple = f"pickup, by the time at {NEAR_PICKUP} times", self._pickup_from_time(tester), 2.0
        else:
            pickup = tester.threshold(lambda level: [rising_to(level, self.delay_s)], self.signal, self.pickup_pu)
            name, multiple = "pickup", OPERATING
        yield Finding(name, tester.level(self.pickup_pu), pickup)
        operate = rising_to(multiple * (pickup.value or 0), _OVERTIME * self.time_s(multiple))
        ratio = tester.reset_ratio(operate, lambda level: tester.waves(unit * level), self.signal, pickup, self.pulse_s)
        yield Finding("reset ratio", tester.least_reset_ratio(), ratio)
        for multiple in self.timed_multiples:
            found = self._time(tester, multiple)
            point = (multiple * self.pickup_pu, found.value) if found.value else None
            yield Finding(f"time at {multiple:g} times the pickup", tester.delay(self.time_s(multiple)), found, point)
        if self.resetting_s and self.time_s(_BURST_MULTIPLE) > 2 * RISE_S:
            yield from self._second_bursts(tester)

    def chart(self) -> Chart:
        multiples = 1 + np.geomspace(0.05, 1.2 * max([*self.timed_multiples, 2.0]), 100)
        curve = [(multiple * self.pickup_pu, max(self.time_s(multiple), 0.001)) for multiple in multiples]
        if self.curve == "definite":
            curve = [(self.pickup_pu, 10 * max(self.delay_s, 0.01)), (self.pickup_pu, curve[0][1]), *curve]
        return Chart("Current, pu", "Time, s", [curve], "log")
