"""The test of breaker-failure protection."""

from collections.abc import Iterator
from typing import Literal

from processbus.support.sides import SideName
from sv_publisher.testset import faults
from sv_publisher.testset.checks.base import Check, Delay, PerUnit
from sv_publisher.testset.relay import SignalName
from sv_publisher.testset.results import Expected, Finding
from sv_publisher.testset.tester import PATIENCE_S, RISE_S, Tester
from sv_publisher.testset.waves import Step

_OPENS_AFTER = 0.4  # of the delay
_ON_THE_WAY = 3.0  # times the level: a fall from the fault's current straight to it would swing below it
_FALLING_S = 2 * RISE_S + 0.05


class BreakerFailure(Check):
    """The delay, a breaker that opens in time, and the current level. The last needs a delay of over 0.25 s."""

    kind: Literal["breaker_failure"]
    side: SideName = "hv"
    """The side that is injected."""
    started_by: SignalName = "trip"
    """The signal that starts its timer."""
    fault_pu: PerUnit
    """A three-phase current on that side that makes the relay trip."""
    trips_within_s: Delay = 1.0
    """How long that signal may take."""
    delay_s: Delay
    """How long after a trip the current may still flow."""
    current_pu: PerUnit
    """The current above which a breaker counts as still closed."""

    @property
    def signals(self) -> list[str]:
        return [self.signal, self.started_by]

    @property
    def channels(self) -> list[str]:
        return [f"{self.side}.ia"]

    def run(self, tester: Tester) -> Iterator[Finding]:
        unit = faults.into(self.side, faults.fault_currents(tester.relay, "ABC"))
        fault, longest_s = tester.waves(unit * self.fault_pu), tester.longest_s(self.delay_s) + PATIENCE_S
        start = Step(fault, self.trips_within_s + PATIENCE_S, until=self.started_by, prompt=True)
        stuck = tester.time([start, Step(fault, 3 * longest_s, until=self.signal)], self.signal, self.started_by)
        yield Finding("time after the trip", tester.delay(self.delay_s), stuck)
        opens = [start, Step(fault, _OPENS_AFTER * self.delay_s), Step(tester.waves(), longest_s)]
        yield Finding("a breaker that opens", Expected(False), tester.operates(opens, self.signal))

        def falling_to(level: float) -> list[Step]:
            nearly = Step(tester.waves(unit * _ON_THE_WAY * level), RISE_S, RISE_S)
            return [start, nearly, Step(tester.waves(unit * level), longest_s, RISE_S, self.signal)]

        if self.delay_s > _FALLING_S:
            found = tester.threshold(falling_to, self.signal, self.current_pu)
            yield Finding("current level", tester.level(self.current_pu), found)
