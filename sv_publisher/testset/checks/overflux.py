"""The test of overflux protection."""

from collections.abc import Iterator
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from processbus.support.sides import SideName
from sv_publisher.testset import faults
from sv_publisher.testset.checks.base import Check, Delay
from sv_publisher.testset.results import Chart, Finding
from sv_publisher.testset.tester import PATIENCE_S, RISE_S, Tester
from sv_publisher.testset.waves import Step, Waves

Flux = Annotated[float, Field(ge=1.01, le=4)]
_OVERTIME = 1.5  # times the time at the pickup, for a relay whose own is a little lower


class Overflux(Check):
    """The pickup, the reset ratio, and times along t = `heating_s` / (V/Hz − 1)²."""

    kind: Literal["overflux"]
    side: SideName = "hv"
    """The side that is injected."""
    pickup_pu: Flux
    """Volts per hertz, over rated."""
    delay_s: Delay = 0.0
    """The least time."""
    heating_s: Delay = 0.0
    """0 for definite time."""
    cooling_s: Delay = 0.0
    """The wait before each time is measured."""
    levels_pu: list[Flux] | None = Field(default=None, max_length=32)
    """At which it is timed. When left out: 1.1 and 1.3 times the pickup."""
    pulse_s: float = Field(default=0.15, ge=0, le=60)
    """The least time for which the relay keeps its signal true."""

    @property
    def channels(self) -> list[str]:
        return [f"{self.side}.va"]

    @property
    def timed_levels(self) -> list[float]:
        return [1.1 * self.pickup_pu, 1.3 * self.pickup_pu] if self.levels_pu is None else self.levels_pu

    def time_s(self, flux: float) -> float:
        return max(self.delay_s, self.heating_s / (flux - 1) ** 2)

    def run(self, tester: Tester) -> Iterator[Finding]:
        rated = faults.healthy(tester.relay, tester.relay.nominal_hz) * tester.frequency_hz / tester.relay.nominal_hz

        def waves(flux: float) -> Waves:
            return Waves(tester.frequency_hz, {1: rated * flux})

        def rising_to(flux: float) -> Step:
            longest_s = _OVERTIME * tester.longest_s(self.time_s(self.pickup_pu)) + RISE_S + PATIENCE_S
            return Step(waves(flux), longest_s, RISE_S, self.signal)

        for flux in self.timed_levels:
            step = Step(waves(flux), 3 * tester.longest_s(self.time_s(flux)) + PATIENCE_S, until=self.signal)
            found = tester.time([Step(tester.waves(), self.cooling_s), step], self.signal)
            point = (flux, found.value) if found.value else None
            yield Finding(f"time at {flux:.3g} pu", tester.delay(self.time_s(flux)), found, point)
        pickup = tester.threshold(lambda flux: [rising_to(flux)], self.signal, self.pickup_pu)
        yield Finding("pickup", tester.level(self.pickup_pu), pickup)
        ratio = tester.reset_ratio(rising_to(1.2 * (pickup.value or 0)), waves, self.signal, pickup, self.pulse_s)
        yield Finding("reset ratio", tester.least_reset_ratio(), ratio)

    def chart(self) -> Chart:
        levels = np.linspace(self.pickup_pu, 1.05 * max([*self.timed_levels, self.pickup_pu]), 100)
        return Chart("V/Hz, pu", "Time, s", [[(flux, self.time_s(flux)) for flux in levels]])
