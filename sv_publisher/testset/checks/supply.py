"""The tests of voltage and frequency stages, modelled on IEC 60255-127 and 60255-181."""

from collections.abc import Iterator
from typing import Literal

from pydantic import Field

from processbus.support.sides import SideName
from sv_publisher.testset import faults
from sv_publisher.testset.checks.base import Check, Delay, PerUnit
from sv_publisher.testset.results import Expected, Finding, Measured
from sv_publisher.testset.tester import PATIENCE_S, RISE_S, Tester
from sv_publisher.testset.waves import Step, Waves, columns

_TRACKING_S = 0.3  # for a relay to follow a step of frequency
_LEAST_MARGIN_HZ = 0.01


class _Stage(Check):
    side: SideName = "hv"
    """The side that is injected."""
    delay_s: Delay
    """The definite time."""
    pulse_s: float = Field(default=0.15, ge=0, le=60)
    """The least time for which the relay keeps its signal true."""

    @property
    def channels(self) -> list[str]:
        return [f"{self.side}.va"]


class Voltage(_Stage):
    """One stage's pickup, reset ratio and time. Below its pickup, the ratio is the pickup over the reset level."""

    kind: Literal["overvoltage", "undervoltage", "residual_voltage"]
    """The function under test."""
    pickup_pu: PerUnit
    """Of all three voltages together, or of V0."""
    timed_pu: PerUnit | None = None
    """The step at which it is timed. When left out, a fifth beyond the pickup; or twice it, for V0."""

    @property
    def timed_level(self) -> float:
        return self.timed_pu or self.pickup_pu * {"overvoltage": 1.2, "undervoltage": 0.8}.get(self.kind, 2.0)

    def _waves(self, tester: Tester, level: float) -> Waves:
        phasors, own = tester.healthy.copy(), columns(self.side, "v")
        phasors[own] = (
            phasors[own] + level if self.kind == "residual_voltage" else phasors[own] / abs(phasors[own]) * level
        )
        return Waves(tester.frequency_hz, {1: phasors})

    def run(self, tester: Tester) -> Iterator[Finding]:
        longest_s, under = tester.longest_s(self.delay_s) + PATIENCE_S, self.kind == "undervoltage"
        tester.healthy = faults.healthy(tester.relay, tester.relay.nominal_hz)

        def going_to(level: float) -> Step:
            return Step(self._waves(tester, level), RISE_S + longest_s, RISE_S, self.signal)

        pickup = tester.threshold(lambda level: [going_to(level)], self.signal, self.pickup_pu, not under)
        yield Finding("pickup", tester.level(self.pickup_pu), pickup)
        mirror = (pickup.value or 0) ** 2  # so that a stage below its pickup is searched as one above
        ratio = tester.reset_ratio(
            going_to(self.timed_level),
            lambda level: self._waves(tester, mirror / level if under else level),
            self.signal,
            pickup,
            self.pulse_s,
        )
        yield Finding("reset ratio", tester.least_reset_ratio(), ratio)
        step = Step(self._waves(tester, self.timed_level), 3 * longest_s, until=self.signal)
        yield Finding(
            f"time at {self.timed_level:.3g} pu", tester.delay(self.delay_s), tester.time([step], self.signal)
        )


class Frequency(_Stage):
    """One stage's pickup, its reset ratio as a share of the way from nominal, and its time at twice as far."""

    kind: Literal["overfrequency", "underfrequency"]
    """The function under test."""
    pickup_hz: float = Field(ge=30, le=80)
    """It may be out by `level_percent` of the way from nominal, or 0.01 Hz."""

    def run(self, tester: Tester) -> Iterator[Finding]:
        nominal_hz, longest_s = tester.relay.nominal_hz, tester.longest_s(self.delay_s) + PATIENCE_S
        way, off_hz = 1 if self.kind == "overfrequency" else -1, abs(self.pickup_hz - nominal_hz)

        def waves(by_hz: float) -> Waves:
            return Waves(nominal_hz + way * by_hz, {1: faults.healthy(tester.relay, nominal_hz + way * by_hz)})

        def going_to(by_hz: float) -> Step:
            return Step(waves(by_hz), _TRACKING_S + longest_s, RISE_S, self.signal)

        found = tester.threshold(lambda by_hz: [going_to(by_hz)], self.signal, off_hz)
        expected = Expected(self.pickup_hz, "Hz", "within", max(tester.level(off_hz).margin, _LEAST_MARGIN_HZ))
        yield Finding("pickup", expected, Measured(found.value and nominal_hz + way * found.value, found.answered))
        ratio = tester.reset_ratio(going_to(1.2 * off_hz), waves, self.signal, found, self.pulse_s)
        yield Finding("reset ratio", tester.least_reset_ratio(), ratio)
        step = Step(Waves(nominal_hz + 2 * way * off_hz, {1: tester.healthy}), 3 * longest_s, until=self.signal)
        yield Finding("time", tester.delay(self.delay_s), tester.time([step], self.signal))


class Rocof(_Stage):
    """One stage's pickup, its time at twice that rate, and a ramp the other way."""

    kind: Literal["rocof"]
    direction: Literal["falling", "rising"] = "falling"
    """Of the frequency."""
    pickup_hz_per_s: float = Field(ge=0.01, le=20)
    """The rate from which it times."""

    def run(self, tester: Tester) -> Iterator[Finding]:
        way, longest_s = 1 if self.direction == "rising" else -1, tester.longest_s(self.delay_s) + PATIENCE_S

        def ramp(hz_per_s: float) -> list[Step]:
            return [
                Step(tester.waves(), _TRACKING_S),
                Step(tester.waves(), longest_s, 0, self.signal, hz_per_s=way * hz_per_s),
            ]

        def there_and_back(hz_per_s: float) -> list[Step]:
            """The way back is slow, since a step of frequency is a rate too."""
            far = Waves(tester.frequency_hz + way * hz_per_s * longest_s, {1: tester.healthy})
            back = Step(
                far, 2 * longest_s * abs(hz_per_s) / self.pickup_hz_per_s, hz_per_s=way * self.pickup_hz_per_s / 2
            )
            return [*ramp(hz_per_s), back]

        found = tester.threshold(ramp, self.signal, self.pickup_hz_per_s)
        yield Finding("pickup", tester.level(self.pickup_hz_per_s, "Hz/s"), found)
        yield Finding("time", tester.delay(self.delay_s), tester.time(ramp(2 * self.pickup_hz_per_s), self.signal))
        other_way = tester.operates(there_and_back(-2 * self.pickup_hz_per_s), self.signal)
        yield Finding("the other direction", Expected(False), other_way)
