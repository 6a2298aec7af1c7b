"""Tests that the plan spells out itself: a sequence of states, and a ramp."""

import bisect
import math
from collections.abc import Iterator
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from processbus.support.documents import Table
from sv_publisher.testset.checks.base import Check, Delay
from sv_publisher.testset.injection import Component, Components, Hertz, Target, Unit, check_components, waves_of
from sv_publisher.testset.relay import Relay, SignalName
from sv_publisher.testset.results import Expected, Finding, Measured
from sv_publisher.testset.tester import Tester, answered
from sv_publisher.testset.waves import Step

Duration = Annotated[float, Field(ge=0.001, le=36_000)]
Level = Annotated[float, Field(ge=-720, le=1e7)]
MAX_STEPS = 10_000


class State(Table):
    name: str = Field(default="", max_length=120)
    """What the report calls it."""
    duration_s: Duration
    """The longest, if it can end on a signal."""
    until: SignalName | None = None
    """It ends within 10 ms of this signal becoming `becomes`."""
    becomes: bool = True
    """The value of the signal that ends it."""
    inject: Components = []
    """All else is zero."""
    frequency_hz: Hertz | None = None
    """When left out, the test's."""
    rise_s: Delay = 0.0
    """It fades in from the state before over this time."""
    time_constant_s: Delay = 0.0
    """Adds the decaying offset that keeps each current continuous, as in a real fault."""
    expect: Literal["operate", "no_operation"] | None = None
    """Of `until`, or else of the test's signal, in this state. A time implies `operate`."""
    expect_s: Delay | None = None
    """From the state's start, within the plan's tolerance."""
    within_s: Delay | None = None
    """Or a longest time."""

    @model_validator(mode="after")
    def _expects_one_thing(self) -> Self:
        if sum([self.expect == "no_operation", self.expect_s is not None, self.within_s is not None]) > 1:
            raise ValueError("expect, expect_s and within_s contradict each other; keep one")
        if self.rise_s and self.time_constant_s:
            raise ValueError("a state that fades in needs no offset; keep rise_s or time_constant_s")
        return self

    def expected(self, tester: Tester) -> Expected | None:
        if self.expect_s is not None:
            return tester.delay(self.expect_s)
        if self.within_s is not None:
            return Expected(self.within_s, "s", "at most")
        return Expected(self.expect == "operate") if self.expect else None


class Sequence(Check):
    """States that follow each other on a time or on a signal. Each state that expects something gives a result."""

    kind: Literal["sequence"]
    unit: Unit = "pu"
    """`primary` is amperes and volts."""
    states: list[State] = Field(min_length=1, max_length=256)

    @property
    def function(self) -> str:
        return self.signal

    @property
    def signals(self) -> list[str]:
        return [self.signal, *(state.until for state in self.states if state.until)]

    def verify(self, relay: Relay, frequency_hz: float) -> None:
        super().verify(relay, frequency_hz)
        for state in self.states:
            check_components(relay, state.inject, state.frequency_hz or frequency_hz)

    def _step(self, tester: Tester, state: State) -> Step:
        waves = waves_of(tester.relay, state.inject, self.unit, state.frequency_hz or tester.frequency_hz)
        prompt = bool(state.until)
        return Step(waves, state.duration_s, state.rise_s, state.until, state.becomes, state.time_constant_s, prompt)

    def run(self, tester: Tester) -> Iterator[Finding]:
        trace = tester.shoot([self._step(tester, state) for state in self.states], self.signal)
        for number, state in enumerate(self.states):
            if expected := state.expected(tester):
                start_s, end_s = trace.starts_s[number : number + 2]
                own = trace.between(start_s, end_s)
                at_s = own.first(state.until or self.signal, state.becomes)
                value = at_s is not None if expected.rule == "is" else None if at_s is None else at_s - start_s
                yield Finding(state.name or f"state {number + 1}", expected, Measured(value, answered(own)))


class Ramp(Check):
    """One value moves in steps until the signal answers. With `pause_s` it is a pulsed ramp."""

    kind: Literal["ramp"]
    unit: Unit = "pu"
    """`primary` is amperes and volts."""
    inject: Components = Field(min_length=1)
    quantity: Literal["magnitude", "angle", "frequency"] = "magnitude"
    """What the ramp moves."""
    on: list[Target] = Field(default=[], max_length=64)
    """The components of `inject` whose magnitude or angle moves. When left out, the first."""
    start: Level
    """The first value."""
    stop: Level
    """The last value."""
    step: float = Field(ge=1e-6, le=1e7)
    """From one value to the next."""
    step_s: Duration
    """Longer than the relay's delay."""
    pause_s: Delay = 0.0
    """Between steps, and before the first."""
    between: Components = []
    """What is injected in each pause."""
    becomes: bool = True
    """False measures the drop-out: `start` must then operate the signal."""
    expected: Level
    """The value at which the signal should change."""
    margin: float | None = Field(default=None, ge=0, le=1e7)
    """When left out, the plan's tolerance for levels."""

    @property
    def function(self) -> str:
        return self.signal

    @property
    def levels(self) -> list[float]:
        stride = math.copysign(self.step, self.stop - self.start)
        return [self.start + stride * number for number in range(int((self.stop - self.start) / stride + 1e-9) + 1)]

    @model_validator(mode="after")
    def _can_move(self) -> Self:
        if abs(self.stop - self.start) / self.step > MAX_STEPS:
            raise ValueError(f"step: that makes more than {MAX_STEPS} steps; take larger ones")
        if absent := set(self.on) - {component.on for component in self.inject}:
            raise ValueError(f"on: inject has no component on {absent.pop()}; add one")
        low, high = {"magnitude": (0, 1e7), "angle": (-720, 720), "frequency": (5, 500)}[self.quantity]
        if not all(low <= level <= high for level in (self.start, self.stop)):
            raise ValueError(f"start and stop: the {self.quantity} must be from {low:g} to {high:g}; correct them")
        return self

    def verify(self, relay: Relay, frequency_hz: float) -> None:
        super().verify(relay, frequency_hz)
        highest_hz = max(self.start, self.stop) if self.quantity == "frequency" else frequency_hz
        check_components(relay, [*self.inject, *self.between], highest_hz)

    def _components(self, level: float) -> list[Component]:
        change = {"magnitude": {"magnitude": level}, "angle": {"angle_deg": level}, "frequency": {}}[self.quantity]
        moves = [one.on in self.on if self.on else one is self.inject[0] for one in self.inject]
        return [one.model_copy(update=change) if moved else one for one, moved in zip(self.inject, moves, strict=True)]

    def _unit_name(self) -> str:
        primary = "A" if ".i" in (self.on or [self.inject[0].on])[0] else "V"
        return {"angle": "°", "frequency": "Hz"}.get(self.quantity, "pu" if self.unit == "pu" else primary)

    def run(self, tester: Tester) -> Iterator[Finding]:
        rig, levels, starts_s = tester.rig, self.levels, []
        pause = Step(waves_of(tester.relay, self.between, self.unit, tester.frequency_hz), self.pause_s)
        tester.rest(self.signal)
        trace = rig.play([pause] * bool(self.pause_s))
        for level in levels:
            frequency_hz = level if self.quantity == "frequency" else tester.frequency_hz
            step = Step(waves_of(tester.relay, self._components(level), self.unit, frequency_hz), self.step_s)
            starts_s.append(rig.now_s)
            rig.play([step, pause] if self.pause_s else [step], trace)
            if trace.first(self.signal, self.becomes, starts_s[0]) is not None:
                break
        at_s, who = trace.first(self.signal, self.becomes, starts_s[0]), answered(trace)
        tester.rest(self.signal)
        found = Measured(None if at_s is None else levels[bisect.bisect(starts_s, at_s) - 1], who)
        margin = abs(tester.level(self.expected).margin) if self.margin is None else self.margin
        name = f"{self.quantity} at {'pickup' if self.becomes else 'drop-out'}"
        yield Finding(name, Expected(self.expected, self._unit_name(), "within", margin), found)
