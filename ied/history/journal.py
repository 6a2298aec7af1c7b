"""Turns a bay's stream of completed samples into events: trips, holds, alarms and fault locations."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ied.history import causes
from ied.history.events import Event, Evidence
from ied.history.holds import Holds, are_uneventful
from ied.relay.phases import PHASES, phase_names
from ied.relay.sample import Decision, Flaw, Hold
from ied.relay.subscribe.inputs import Doubt
from ied.settings import Settings
from processbus.support.kernel import Array
from processbus.support.trip_signals import FUNCTIONS

_CLEAR_S, _REARM_S, _PHASES_S, _LOCATING_S = 1.0, 0.1, 0.025, 0.1
_INPUTS_START_S, _EXPLAIN_AGAIN_S = 3.0, 2.0
_ON_THE_DIFFERENTIAL = ("differential", "high_set", "negative_sequence", "turn_fault", "model")
_BRIDGED_TO_ALARM = 3  # within _CLEAR_S of each other


@dataclass
class _Alarm:
    event: Event
    last_index: int
    count: int = 0  # of samples
    raised: bool = False
    explained: int = 0  # when its cause was last looked for


def trip_values(decision: Decision, function: str) -> dict[str, float]:
    """What the function measured when it operated."""
    phase = int(decision.differential.argmax())
    if function == "distance":
        values = {
            "zone": decision.zone,
            "resistance_ohm": decision.resistance_ohm,
            "reactance_ohm": decision.reactance_ohm,
        }
    elif function in _ON_THE_DIFFERENTIAL:
        values = {"differential_pu": decision.differential[phase], "restraint_pu": decision.restraint[phase]}
        values |= {"change_pu": decision.turn_fault_pu} if function == "turn_fault" else {}
    else:
        values = {}
    return {key: round(float(value), 4) for key, value in values.items() if np.isfinite(value)}


class Journal:
    def __init__(self, settings: Settings, rate: int, stream_causes: causes.StreamCauses) -> None:
        self.settings, self._rate, self.causes = settings, rate, stream_causes
        self._alarms: dict[tuple[str, object], _Alarm] = {}
        self._operated = [-(1 << 60)] * len(FUNCTIONS)  # when each function last did
        self._fresh_trips: dict[int, tuple[Event, int]] = {}
        self._impedances: list[tuple[int, float, float]] = []
        self._located_until, self._holds = -1, Holds(rate)

    @property
    def active(self) -> list[Event]:
        return [alarm.event for alarm in list(self._alarms.values()) if alarm.raised]

    def feed(self, samples: Array, uneventful: bool | None = None) -> list[Event]:
        """Say whether they are `uneventful` if that is known already."""
        if not len(samples):
            return []
        events: list[Event] = []
        if not (self._holds.is_at_rest and (are_uneventful(samples) if uneventful is None else uneventful)):
            events += [*self._trips(samples), *self._holds.feed(samples), *self._conditions(samples)]
            events += [*self._locate(samples), *self._warnings(samples)]
        return sorted([*events, *self._expire(int(samples["index"][-1]))], key=lambda event: event.index)

    def recover(self, tripping: Array) -> list[Event]:
        """The trips in a stretch of which only the samples that began them are left."""
        return list(self._trips(tripping))

    def finish(self) -> list[Event]:
        events = [event for event, _ in self._fresh_trips.values()]
        self._fresh_trips.clear()
        return [*events, *self._location()]

    def _runs(self, indexes: Array, gap_s: float) -> list[tuple[int, int]]:
        """First and last position of each run, where a run ends at a pause of `gap_s`."""
        breaks = np.flatnonzero(np.diff(indexes) > gap_s * self._rate)
        return list(zip([0, *breaks + 1], [*breaks, len(indexes) - 1], strict=True))

    def _trips(self, samples: Array) -> Iterator[Event]:
        trips = samples["decision"]["trips"]
        for function in np.flatnonzero(trips.any(axis=0)).tolist() if trips.any() else ():
            rows = np.flatnonzero(trips[:, function])
            indexes, name = samples["index"][rows], FUNCTIONS[function]
            for first, last in self._runs(indexes, _REARM_S):
                if indexes[first] - self._operated[function] > _REARM_S * self._rate:
                    if function in self._fresh_trips:
                        yield self._fresh_trips[function][0]
                    decision = samples[rows[first]].decision
                    values, evidence = trip_values(decision, name), Evidence.of(name, decision.verdicts[function])
                    event = Event(
                        "trip",
                        name,
                        int(indexes[first]),
                        self._what_it_trips(name, decision),
                        values=values,
                        evidence=evidence,
                    )
                    self._fresh_trips[function] = event, 0
                self._operated[function] = indexes[last]
                if function in self._fresh_trips:  # a fast trip knows its first phase before the others
                    event, phases = self._fresh_trips[function]
                    early = (indexes >= event.index) & (indexes <= event.index + _PHASES_S * self._rate)
                    phases |= int(np.bitwise_or.reduce(trips[rows[early], function], initial=0))
                    event.phases, self._fresh_trips[function] = phase_names(phases), (event, phases)

    def _what_it_trips(self, function: str, decision: Decision) -> str:
        if not self.settings.trip_matrix:
            return ""
        breakers = [name for bit, name in enumerate(self.settings.side_names) if decision.breakers >> bit & 1]
        results = [
            result.name
            for bit, result in enumerate(self.settings.logic if function == "logic" else ())
            if decision.results >> bit & 1 and self.settings.breakers_of("logic", bit)
        ]
        return f"{' and '.join(results)}: " * bool(results) + f"tripping {', '.join(breakers)}"

    def condition(self, name: str, key: object, indexes: Array, detail: Callable[[], str]) -> Iterator[Event]:
        """Note the samples at which a condition holds. It clears by itself once it has stayed away for a second."""
        for first, last in self._runs(indexes, _CLEAR_S):
            alarm = self._alarms.get((name, key))
            if alarm and indexes[first] - alarm.last_index > _CLEAR_S * self._rate:
                yield from self._clear((name, key))
            alarm = self._alarms.setdefault((name, key), _Alarm(Event("alarm", name, 0), 0))
            needed = (_BRIDGED_TO_ALARM if name == "sample_loss" else 1) - alarm.count
            alarm.last_index, alarm.count = int(indexes[last]), alarm.count + last - first + 1
            if not alarm.raised and first + needed - 1 <= last:
                alarm.raised, alarm.event = True, Event("alarm", name, int(indexes[first + needed - 1]), detail())
                yield alarm.event
            elif name == "stream_lost" and alarm.last_index - alarm.explained > _EXPLAIN_AGAIN_S * self._rate:
                alarm.explained = alarm.last_index
                if (cause := detail()) != alarm.event.detail:  # a similar stream may have appeared since
                    alarm.event = Event("alarm", name, alarm.last_index, cause)
                    yield alarm.event

    def doubtful_inputs(self, doubts: Iterable[int], index: int) -> Iterator[Event]:
        """A publisher is given a few heartbeats to be heard at all."""
        for number, (entry, doubt) in enumerate(zip(self.settings.inputs, map(Doubt, doubts), strict=False)):
            if doubt and (doubt not in (Doubt.SILENT, Doubt.BETWEEN_POSITIONS) or index > _INPUTS_START_S * self._rate):
                detail = partial(causes.doubtful_input, entry, doubt)
                yield from self.condition("goose_input_lost", (number, doubt), np.array([index]), detail)

    def _clear(self, key: tuple[str, object]) -> Iterator[Event]:
        alarm = self._alarms.pop(key)
        if alarm.raised:
            yield Event("cleared", alarm.event.name, alarm.last_index + 1, alarm.event.detail)

    def _expire(self, index: int) -> Iterator[Event]:
        for key in [key for key, alarm in self._alarms.items() if index - alarm.last_index > _CLEAR_S * self._rate]:
            yield from self._clear(key)
        for function, (event, _) in list(self._fresh_trips.items()):
            if index > event.index + _PHASES_S * self._rate:
                yield self._fresh_trips.pop(function)[0]
        if self._impedances and index > self._impedances[0][0] + _LOCATING_S * self._rate:
            yield from self._location()

    def _conditions(self, samples: Array) -> Iterator[Event]:
        decision, index = samples["decision"], samples["index"]
        for stream in map(int, np.flatnonzero(samples["flaws"].any(axis=0)) if samples["flaws"].any() else ()):
            flaws = samples["flaws"][:, stream]
            for flaw in [flaw for flaw in Flaw if flaw & np.bitwise_or.reduce(flaws)]:
                rows = np.flatnonzero(flaws & flaw.value)
                detail = partial(self.causes.flaw, stream, flaw, samples[rows[0]])
                yield from self.condition(causes.FLAWS[flaw][0], stream, index[rows], detail)
        holds = int(np.bitwise_or.reduce(decision["holds"]))
        names = self.settings.side_names
        for side in range(len(names)) if holds & (Hold.OPEN_CT | Hold.VT_FAILURE) else ():
            for phase in range(PHASES):
                if len(opened := index[decision["open_cts"][:, side] >> phase & 1 == 1]):
                    yield from self.condition(
                        "open_ct", (side, phase), opened, partial(causes.open_ct, names[side], phase)
                    )
            if len(failed := index[decision["failed_vts"] >> side & 1 == 1]):
                yield from self.condition("vt_failure", side, failed, partial(causes.vt_failure, names[side]))
        for hold, text in ((Hold.OUT_OF_STEP, causes.OUT_OF_STEP), (Hold.EXTERNAL_BLOCK, causes.EXTERNAL_BLOCK)):
            if holds & hold:
                yield from self.condition(
                    hold.name.lower(), 0, index[decision["holds"] & hold.value != 0], partial(str, text)
                )

    def _warnings(self, samples: Array) -> Iterator[Event]:
        """A function that trips no breaker raises an alarm of its own name."""
        decision, index = samples["decision"], samples["index"]
        if self.settings.thermal and len(hot := index[decision["overheating"]]):
            yield from self.condition("overheating", 0, hot, partial(str, causes.OVERHEATING))
        can_signal = self.settings.trip_matrix or self.settings.through_fault
        signalling = int(np.bitwise_or.reduce(decision["signalling"])) if can_signal else 0
        for function, name in enumerate(FUNCTIONS if signalling else ()):
            if len(rows := np.flatnonzero(decision["signalling"] >> function & 1)):
                evidence = Evidence.of(name, decision["verdicts"][rows[0], function])
                yield from self.condition(name, 0, index[rows], partial(str, f"{evidence}; it trips no breaker"))

    def _locate(self, samples: Array) -> Iterator[Event]:
        decision = samples["decision"]
        rows = np.flatnonzero(decision["pickups"] & 1 << FUNCTIONS.index("distance"))
        for first, last in self._runs(samples["index"][rows], _REARM_S) if len(rows) else ():
            run = rows[first : last + 1]
            if samples["index"][run[0]] > self._located_until:
                yield from self._location()
                self._impedances = [(int(samples["index"][run[0]]), np.nan, np.nan)]
            if self._impedances:
                kept = run[samples["index"][run] <= self._impedances[0][0] + _LOCATING_S * self._rate]
                self._impedances += zip(
                    samples["index"][kept],
                    decision["resistance_ohm"][kept],
                    decision["reactance_ohm"][kept],
                    strict=True,
                )
            self._located_until = int(samples["index"][run[-1]] + _REARM_S * self._rate)

    def _location(self) -> Iterator[Event]:
        """The median over the start of a pickup, which leaves out the swings as the fault comes and goes."""
        measured, self._impedances, element = self._impedances, [], self.settings.distance
        if element and len(measured) > 0.02 * self._rate:
            _, resistance, reactance = np.median(measured[1:], axis=0)
            values = {"resistance_ohm": round(float(resistance), 4), "reactance_ohm": round(float(reactance), 4)}
            detail = f"{resistance:.3f} {'-' if reactance < 0 else '+'} j{abs(reactance):.3f} ohms"
            if element.length_km:
                values["distance_km"] = round(float(reactance / element.x1_ohm * element.length_km), 2)
                detail += f", {values['distance_km']} km"
            yield Event("location", "distance", measured[0][0], detail, values=values)
