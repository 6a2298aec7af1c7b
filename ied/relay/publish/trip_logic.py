"""Decisions to output signals: the general and per-phase trips, the least pulse, the latch, and each one's quality."""

import numpy as np

from ied.relay.phases import NONE, PHASES, has, only
from ied.relay.sample import SUPERVISION_HOLDS, Flaw, Sample
from ied.settings import Settings
from ied.settings.limits import MAX_RESULTS, MAX_SIDES
from processbus.support.kernel import Array, Struct, array, kernel
from processbus.support.trip_signals import FUNCTIONS, GENERAL_SIGNALS, SIGNALS

GENERAL_TRIP, _PHASE_A, _ALARM = (SIGNALS.index(name) for name in ("trip", "trip_a", "alarm"))
_FUNCTION_SIGNALS = tuple(SIGNALS.index(name) for name in FUNCTIONS)
# After the main data set's signals come each breaker's trip, and then the logic's results.
_FIRST_BREAKER, _FIRST_RESULT = 40, 40 + MAX_SIDES
ALARM_BIT, _GENERAL_BITS = 1 << _ALARM, (1 << len(GENERAL_SIGNALS)) - 1
BREAKER_BITS, RESULT_BITS = (1 << MAX_SIDES) - 1 << _FIRST_BREAKER, (1 << MAX_RESULTS) - 1 << _FIRST_RESULT
TRIP_BITS = (1 << len(SIGNALS)) - 1 - ALARM_BIT | BREAKER_BITS
_ALARMING_HOLDS = sum(SUPERVISION_HOLDS)
_ALARM_S = 0.5


class TripLogic(Struct):
    pulse: int  # samples
    alarm_pulse: int
    latch: bool
    clears_at: int  # after a reset: the sample by which the logic has seen it too, and let its own latches go
    silent: bool  # mode test_blocked
    needed: int  # the functions of which one must be ready for the general trip to be valid
    other_alarm: bool  # set from outside: the station or a GOOSE input is in trouble
    states: int
    ready: int
    known_results: int
    following: int  # signals that trip nothing, and so fall at once
    invalid: int
    held_until: Array = array(int, _FIRST_RESULT)


def configure(logic: TripLogic, settings: Settings, rate: int) -> None:
    logic.pulse, logic.alarm_pulse = round(settings.goose.trip_pulse_s * rate), round(_ALARM_S * rate)
    logic.latch, logic.silent = settings.goose.latch, settings.mode == "test_blocked"
    logic.needed = (
        1 << FUNCTIONS.index("differential") if settings.transformer and settings.differential.enabled else -1
    )
    logic.invalid = TRIP_BITS | RESULT_BITS


def bit_of(settings: Settings, signal: str) -> int:
    """Its place among the outputs."""
    results = [result.name for result in settings.logic]
    if signal in results:
        return _FIRST_RESULT + results.index(signal)
    side, _, is_breaker = signal.partition(".")
    return _FIRST_BREAKER + settings.side_names.index(side) if is_breaker else SIGNALS.index(signal)


@kernel
def _wide(members: int) -> int:
    """A narrow field is unsigned, and Numba would make a float of it beside a signed number."""
    return int(np.int64(members))


@kernel
def proved_by(states: int) -> int:
    """A trip that is true is valid. The general trip and its phases are one data object, and share one quality."""
    return states | (_GENERAL_BITS if states & _GENERAL_BITS else NONE)


@kernel
def doubtful_signals(logic: TripLogic, states: int, ready: int, known_results: int) -> int:
    """Those whose function lacks its data."""
    sure = proved_by(states) | (_GENERAL_BITS | BREAKER_BITS if ready & logic.needed else NONE)
    for function, signal in enumerate(_FUNCTION_SIGNALS):
        if has(ready, function):
            sure |= only(signal)
    return (TRIP_BITS | RESULT_BITS) & ~(sure | known_results << _FIRST_RESULT)


@kernel
def _trip_signals(trips: Array, breakers: int) -> int:
    signals = breakers << _FIRST_BREAKER
    for function, signal in enumerate(_FUNCTION_SIGNALS):
        if trips[function]:
            signals |= only(GENERAL_TRIP) | only(signal)
            for phase in range(PHASES):
                if has(trips[function], phase):
                    signals |= only(_PHASE_A + phase)
    return signals


@kernel
def _signals_of(functions: int) -> int:
    signals = NONE
    for function, signal in enumerate(_FUNCTION_SIGNALS):
        signals |= only(signal) if has(functions, function) else NONE
    return signals


@kernel
def _is_alarming(logic: TripLogic, sample: Sample) -> bool:
    flaws = NONE
    for flaw in sample.flaws:
        flaws |= int(flaw)
    decision = sample.decision
    warns = int(decision.holds) & _ALARMING_HOLDS or decision.signalling or decision.overheating
    return bool(flaws & ~Flaw.BRIDGED.value or warns or logic.other_alarm)


@kernel
def update(logic: TripLogic, sample: Sample) -> None:
    decision, operating, following = sample.decision, NONE, NONE
    if not logic.silent:
        operating = _trip_signals(decision.trips, _wide(decision.breakers)) if decision.breakers else NONE
        following = _wide(decision.results) << _FIRST_RESULT  # these have no pulse and no latch
        following |= _signals_of(_wide(decision.signalling)) if decision.signalling else NONE
    if _is_alarming(logic, sample):
        operating |= ALARM_BIT
        logic.held_until[_ALARM] = sample.index + logic.alarm_pulse
    before, states = logic.states & ~logic.following, operating
    if sample.index == logic.clears_at:
        before &= operating | ALARM_BIT
    for signal in range(_FIRST_RESULT if operating != before else 0):
        if not has(before, signal):
            if has(operating, signal) and signal != _ALARM:
                logic.held_until[signal] = sample.index + logic.pulse
        elif sample.index < logic.held_until[signal] or logic.latch and signal != _ALARM:
            states |= only(signal)
    logic.following, states = following & ~states, states | following
    if states != logic.states or decision.ready != logic.ready or decision.known_results != logic.known_results:
        logic.states, logic.ready, logic.known_results = states, decision.ready, decision.known_results
        logic.invalid = doubtful_signals(logic, states, logic.ready, logic.known_results)
    sample.outputs = states


def clear(logic: TripLogic) -> None:
    """A function that still operates sets its signal again at the next sample."""
    logic.states, logic.ready = logic.states & ALARM_BIT, -1  # so that the qualities are worked out again
