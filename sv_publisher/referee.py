"""The test set's other half: it hears the relay's GOOSE, and holds the outcome against what the scenario expects."""

from dataclasses import dataclass, field

from processbus import goose
from processbus.ethernet import MalformedFrame
from processbus.goose import Bits, Subscription
from processbus.support.trip_signals import FUNCTIONS, SIGNALS
from sv_publisher.scenario import Scenario
from sv_publisher.testset.signals import Publisher

_MAX_PUBLISHERS = 64


class TripListener:
    """The trip is the signal that `chosen` calls so; or else the first boolean of any data set, or of `gocb_ref`."""

    def __init__(self, gocb_ref: str | None, accept_test: bool, chosen: Publisher | None = None) -> None:
        self._gocb_ref, self._accept_test, self._chosen = gocb_ref, accept_test, chosen
        self._publishers: dict[str, Subscription] = {}
        self.heard = False
        self.ready = False  # the trip signal's quality is good

    def hear(self, frame: bytes, time_ns: int) -> list[str]:
        """The names of the signals that are true, if this frame holds a trip."""
        try:
            message = goose.decode(frame)
        except MalformedFrame:
            return []
        states = [value for value in message.values if isinstance(value, bool)]
        if self._gocb_ref not in (None, message.gocb_ref) or not (states or self._chosen):
            return []
        if len(self._publishers) >= _MAX_PUBLISHERS:
            self._publishers.pop(next(iter(self._publishers)))
        if not self._publishers.setdefault(message.gocb_ref, Subscription()).accept(message, time_ns):
            return []
        quality = next(
            (value for value in message.values if isinstance(value, Bits) and value.is_quality), Bits.quality()
        )
        if self._chosen:
            state, quality = self._chosen.read(message, "trip")
            states = [state]
        self.heard, self.ready = True, not quality.invalid
        if not states[0] or (message.simulation or quality.test) and not self._accept_test:
            return []
        return [name for name, state in zip(SIGNALS, states, strict=False) if state]


@dataclass
class Outcome:
    """Times count from the scenario's start."""

    scenario: Scenario
    trip_s: float | None = None
    open_s: float | None = None
    functions: set[str] = field(default_factory=set)

    def note_trip(self, signals: list[str], time_s: float) -> None:
        self.trip_s = time_s if self.trip_s is None else self.trip_s
        self.functions |= set(signals) & set(FUNCTIONS)

    @property
    def problem(self) -> str | None:
        expect = self.scenario.expect
        if self.trip_s is None or not expect.trip:
            return (
                None
                if expect.trip == (self.trip_s is not None)
                else "a trip was expected"
                if expect.trip
                else "no trip was expected"
            )
        taken_s = self.trip_s - self.scenario.fault_s
        if taken_s < expect.not_before_s:
            return f"expected no sooner than {expect.not_before_s * 1000:.0f} ms"
        if expect.within_s and taken_s > expect.within_s:
            return f"expected within {expect.within_s * 1000:.0f} ms"
        if self.trip_s > self.scenario.duration_s:
            return "expected before the scenario's end"
        if expect.functions and self.functions and not self.functions & set(expect.functions):
            return f"expected {' or '.join(expect.functions)}"
        return None

    @property
    def verdict(self) -> str:
        expect, what = self.scenario.expect, "no trip"
        if self.trip_s is not None:
            by = f" by {', '.join(name for name in FUNCTIONS if name in self.functions)}" * bool(self.functions)
            what = f"trip{by} in {(self.trip_s - self.scenario.fault_s) * 1000:.1f} ms"
        limit = f"expected within {expect.within_s * 1000:.0f} ms" if expect.trip and expect.within_s else "as expected"
        return f"FAIL: {what}; {self.problem}" if self.problem else f"PASS: {what}; {limit}"
