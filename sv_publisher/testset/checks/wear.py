"""The tests of a thermal model and of a through-fault counter. Both need a relay that starts cold, from nothing."""

import math
from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field
from scipy.optimize import brentq

from processbus.support.documents import NonNegative, Positive
from processbus.support.sides import SideName
from sv_publisher.testset import faults
from sv_publisher.testset.checks.base import Check, PerUnit
from sv_publisher.testset.relay import Relay
from sv_publisher.testset.results import Expected, Finding, Measured
from sv_publisher.testset.tester import PATIENCE_S, Tester, answered
from sv_publisher.testset.waves import Step, Waves

Celsius = Annotated[float, Field(ge=-50, le=300)]
_LONGEST_S, _OVERTIME = 36_000.0, 1.5
_COUNTING_S = 0.04  # a counter may wait for its phasors, and take in their window


def _time_once(tester: Tester, waves: Waves, expected_s: float, signal: str) -> Measured:
    """The relay remembers a shot, so there is only one, and its signal may stay."""
    trace = tester.rig.play([Step(waves, _OVERTIME * expected_s + PATIENCE_S, until=signal)])
    rose_s = trace.first(signal)
    tester.rig.play([Step(tester.waves(), PATIENCE_S)])
    return Measured(None if rose_s is None else rose_s - trace.starts_s[0], answered(trace))


class Thermal(Check):
    """The time in which an overload takes the hot spot from no load to its limit, by IEC 60076-7."""

    kind: Literal["thermal"]
    side: SideName = "hv"
    """The side that is injected."""
    load_pu: PerUnit = 5.0
    """The overload, over the current at which the rises hold."""
    rated_pu: PerUnit = 1.0
    """That current."""
    ambient_c: Celsius
    """Of the air."""
    trip_c: Celsius
    """Of the hot spot."""
    top_oil_rise_k: Positive
    """Over the air."""
    hot_spot_rise_k: Positive
    """Over the top oil."""
    loss_ratio: Positive
    """The standard's R."""
    oil_minutes: Positive
    """Its τo."""
    winding_minutes: Positive
    """Its τw."""
    exponents: tuple[NonNegative, NonNegative]
    """Its x and y."""
    constants: tuple[Positive, Positive, Positive]
    """Its k11, k21 and k22."""

    @property
    def channels(self) -> list[str]:
        return [f"{self.side}.ia"]

    def hot_spot_c(self, time_s: float) -> float:
        """The standard's exponential form."""
        (x, y), (k11, k21, k22), minutes = self.exponents, self.constants, time_s / 60
        cold, hot = (
            self.top_oil_rise_k * ((1 + self.loss_ratio * k**2) / (1 + self.loss_ratio)) ** x for k in (0, self.load_pu)
        )
        f1 = 1 - math.exp(-minutes / (k11 * self.oil_minutes))
        f2 = k21 * (1 - math.exp(-minutes / (k22 * self.winding_minutes)))
        f2 -= (k21 - 1) * (1 - math.exp(-minutes * k22 / self.oil_minutes))
        return self.ambient_c + cold + (hot - cold) * f1 + self.hot_spot_rise_k * self.load_pu**y * f2

    def verify(self, relay: Relay, frequency_hz: float) -> None:
        super().verify(relay, frequency_hz)
        if not self.hot_spot_c(0) < self.trip_c < self.hot_spot_c(_LONGEST_S):
            raise ValueError("that load does not take the hot spot up to trip_c in ten hours; raise load_pu")

    def run(self, tester: Tester) -> Iterator[Finding]:
        expected_s = brentq(lambda time_s: self.hot_spot_c(time_s) - self.trip_c, 0, _LONGEST_S)
        currents = faults.into(self.side, faults.fault_currents(tester.relay, "ABC")) * self.load_pu * self.rated_pu
        found = _time_once(tester, tester.waves(currents), expected_s, self.signal)
        yield Finding(f"time from no load at {self.load_pu:g} pu", tester.delay(expected_s), found)


class ThroughFault(Check):
    """The time in which a through current fills an empty I²t counter."""

    kind: Literal["through_fault"]
    sides: tuple[SideName, SideName] = ("hv", "lv")
    """From the first to the second."""
    current_pu: PerUnit
    """Above the counter's pickup."""
    limit_pu2s: Positive
    """At which its signal rises."""

    @property
    def channels(self) -> list[str]:
        return [f"{side}.ia" for side in self.sides]

    def run(self, tester: Tester) -> Iterator[Finding]:
        currents = faults.through(tester.relay, *self.sides, faults.fault_currents(tester.relay, "ABC"))
        expected_s = self.limit_pu2s / self.current_pu**2
        found = _time_once(tester, tester.waves(currents * self.current_pu), expected_s, self.signal)
        expected = Expected(expected_s, "s", "within", tester.delay(expected_s).margin + _COUNTING_S)
        yield Finding(f"time to the limit at {self.current_pu:g} pu", expected, found)
