"""The two measurements that every automatic test is made of: a threshold, and a time."""

import math
import statistics
from collections.abc import Callable, Sequence

from pydantic import Field

from processbus.errors import InputError
from processbus.support.documents import Table
from processbus.support.kernel import Array
from processbus.support.trip_signals import GENERAL_SIGNALS
from sv_publisher.testset import faults
from sv_publisher.testset.results import Expected, Measured
from sv_publisher.testset.rig import Rig, Trace
from sv_publisher.testset.waves import Step, Waves

RISE_S = 0.1  # to a level that is searched for; slow enough that no filter overshoots
PATIENCE_S = 0.15  # beyond the time that it should take
_SETTLING_S, _RESET_S = 1.0, 5.0
_FIRST_STRIDE, _RESOLUTION, _WIDEST = 0.2, 0.1, 3.0  # of the tolerance; the same; and times the expected value
_RESET_TOLERANCE = 0.02  # it only has to be above a limit, so its search can be coarser
_NO_FUNCTIONS = (*GENERAL_SIGNALS, "alarm")


class Tolerance(Table):
    level_percent: float = Field(default=1.0, ge=0.1, le=50)
    """Of pickups, characteristics and reaches."""
    time_percent: float = Field(default=1.0, ge=0, le=50)
    """Of a timer's expected time."""
    time_s: float = Field(default=0.01, ge=0, le=10)
    """A timer may be out by the larger of these two."""
    instantaneous_s: float = Field(default=0.04, ge=0.001, le=1)
    """The longest operate time of an element with no delay, or with a shorter one than this."""
    reset_ratio: float = Field(default=0.95, ge=0.1, le=1)
    """The least."""


def find_threshold(is_above: Callable[[float], bool], expected: float, tolerance: float) -> float | None:
    """Strides out from the expected value until the answer turns, and then halves. None if it never does."""
    started_above, near, stride = is_above(expected), expected, _FIRST_STRIDE * tolerance
    while True:
        factor = min(1 + stride, _WIDEST)
        far = expected / factor if started_above else expected * factor
        if is_above(far) != started_above:
            break
        if factor == _WIDEST:
            return None
        near, stride = far, 4 * stride
    while abs(far - near) > max(_RESOLUTION * tolerance * expected, _RESOLUTION / 2 * abs(near - expected)) * 1.001:
        middle = (near + far) / 2
        near, far = (middle, far) if is_above(middle) == started_above else (near, middle)
    return (near + far) / 2


def answered(trace: Trace) -> tuple[str, ...]:
    return tuple(name for name in trace.risen if name not in _NO_FUNCTIONS) or tuple(
        name for name in trace.risen if name == GENERAL_SIGNALS[0]
    )


class Tester:
    """For one test, at one frequency. Between shots the relay sees healthy voltages and no current."""

    def __init__(self, rig: Rig, frequency_hz: float, tolerance: Tolerance, rest_s: float) -> None:
        self.rig, self.relay, self.frequency_hz, self.tolerance = rig, rig.relay, frequency_hz, tolerance
        self.healthy, self._rest_s = faults.healthy(rig.relay, frequency_hz), rest_s
        self.switched_off: Sequence[str] = ()

    def waves(self, currents: Array | float = 0.0) -> Waves:
        """On top of the healthy voltages."""
        return Waves(self.frequency_hz, {1: self.healthy + currents})

    def start(self, switch_off: Sequence[str]) -> None:
        self.switched_off = switch_off
        self.rig.restart(switch_off, self.waves())
        self.rig.play([Step(self.waves(), _SETTLING_S)])

    def rest(self, signal: str, trace: Trace | None = None, fall_s: float = 0.0) -> None:
        self.rig.play([Step(self.waves(), fall_s + self._rest_s, fall_s)], trace)
        self.rig.play([Step(self.waves(), _RESET_S, until=signal, becomes=False)], trace)
        if self.rig.signals.values[signal]:
            raise InputError(f"signal {signal} stays true with no current; unlatch it, or check its place in the plan")

    def shoot(self, steps: Sequence[Step], signal: str) -> Trace:
        """The rest that follows is in the trace, so that a late answer counts too. What faded in fades out."""
        if self.rig.signals.values[signal]:
            self.rest(signal)
        trace = self.rig.play(steps)
        self.rest(signal, trace, min(steps[-1].rise_s, RISE_S))
        return trace

    def operates(self, steps: Sequence[Step], *signals: str) -> Measured:
        trace = self.shoot(steps, signals[0])
        return Measured(any(signal in trace.risen for signal in signals), answered(trace))

    def threshold(
        self, shot: Callable[[float], Sequence[Step]], signal: str, expected: float, operates_above: bool = True
    ) -> Measured:
        who: list[tuple[str, ...]] = [()]

        def is_above(level: float) -> bool:
            found = self.operates(shot(level), signal)
            who.extend([found.answered] * bool(found.value))
            return found.value == operates_above

        return Measured(find_threshold(is_above, expected, self.tolerance.level_percent / 100), who[-1])

    def reset_ratio(
        self, operate: Step, waves_at: Callable[[float], Waves], signal: str, pickup: Measured, pulse_s: float
    ) -> Measured:
        """`operate` must end on the signal. `pulse_s` is the least time for which the relay keeps it true."""

        def holds(level: float) -> bool:
            trace = self.shoot([operate, Step(waves_at(level), RISE_S + pulse_s + PATIENCE_S, RISE_S)], signal)
            fell_s = trace.first(signal, False)
            return fell_s is not None and fell_s > trace.starts_s[2]

        if not pickup.value:
            return Measured(None)
        level = find_threshold(holds, self.tolerance.reset_ratio * pickup.value, _RESET_TOLERANCE)
        return Measured(level and level / pickup.value, pickup.answered)

    def time(self, steps: Sequence[Step], signal: str, since_signal: str | None = None) -> Measured:
        """From the last step's start, or from another signal's rise."""
        times_s = []
        for _ in range(self.rig.port.shots):
            trace = self.shoot(steps, signal)
            start_s = trace.first(since_signal) if since_signal else trace.starts_s[len(steps) - 1]
            end_s = trace.first(signal)
            times_s.append(math.inf if start_s is None or end_s is None else end_s - start_s)
        median_s = statistics.median(times_s)
        return Measured(median_s if math.isfinite(median_s) else None, answered(trace))

    def level(self, value: float, unit: str = "pu") -> Expected:
        return Expected(value, unit, "within", value * self.tolerance.level_percent / 100)

    def delay(self, delay_s: float) -> Expected:
        given = self.tolerance
        margin_s = max(given.time_s, delay_s * given.time_percent / 100)
        if delay_s < given.instantaneous_s:
            return Expected(max(given.instantaneous_s, delay_s + margin_s), "s", "at most")
        return Expected(delay_s, "s", "within", margin_s)

    def longest_s(self, delay_s: float) -> float:
        """That a relay within its tolerance takes."""
        expected = self.delay(delay_s)
        return expected.value + expected.margin

    def least_reset_ratio(self) -> Expected:
        return Expected(self.tolerance.reset_ratio, "", "at least")
