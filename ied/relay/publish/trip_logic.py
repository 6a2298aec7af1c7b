"""Decisions to output signals: the general and per-phase trips, the least pulse, the latch, and each one's quality."""

from ied.relay.phases import NONE, PHASES, has, only
from ied.relay.sample import SUPERVISION_HOLDS, Flaw, Sample
from ied.settings import Settings
from processbus.support.kernel import Array, Struct, array, kernel
from processbus.support.trip_signals import FUNCTIONS, GENERAL_SIGNALS, SIGNALS

GENERAL_TRIP, _PHASE_A, _ALARM = (SIGNALS.index(name) for name in ("trip", "trip_a", "alarm"))
_FUNCTION_SIGNALS, _SIGNAL_COUNT = tuple(SIGNALS.index(name) for name in FUNCTIONS), len(SIGNALS)
ALARM_BIT, _GENERAL_BITS = 1 << _ALARM, (1 << len(GENERAL_SIGNALS)) - 1
TRIP_BITS = (1 << _SIGNAL_COUNT) - 1 - ALARM_BIT
_ALARMING_HOLDS = sum(SUPERVISION_HOLDS)
_ALARM_S = 0.5


class TripLogic(Struct):
    pulse: int  # samples
    alarm_pulse: int
    latch: bool
    silent: bool  # mode test_blocked
    needed: int  # the functions of which one must be ready for the general trip to be valid
    other_alarm: bool  # set from outside: the station or a GOOSE input is in trouble
    states: int
    ready: int
    invalid: int
    held_until: Array = array(int, len(SIGNALS))


def configure(logic: TripLogic, settings: Settings, rate: int) -> None:
    logic.pulse, logic.alarm_pulse = round(settings.goose.trip_pulse_s * rate), round(_ALARM_S * rate)
    logic.latch, logic.silent = settings.goose.latch, settings.mode == "test_blocked"
    logic.needed = (
        1 << FUNCTIONS.index("differential") if settings.transformer and settings.differential.enabled else -1
    )
    logic.invalid = TRIP_BITS


@kernel
def proved_by(states: int) -> int:
    """A trip that is true is valid. The general trip and its phases are one data object, and share one quality."""
    return states | (_GENERAL_BITS if states & _GENERAL_BITS else NONE)


@kernel
def doubtful_signals(logic: TripLogic, states: int, ready: int) -> int:
    """Those whose function lacks its data."""
    sure = proved_by(states) | (_GENERAL_BITS if ready & logic.needed else NONE)
    for function, signal in enumerate(_FUNCTION_SIGNALS):
        if has(ready, function):
            sure |= only(signal)
    return TRIP_BITS & ~sure


@kernel
def _trip_signals(trips: Array) -> int:
    signals = NONE
    for function, signal in enumerate(_FUNCTION_SIGNALS):
        if trips[function]:
            signals |= only(GENERAL_TRIP) | only(signal)
            for phase in range(PHASES):
                if has(trips[function], phase):
                    signals |= only(_PHASE_A + phase)
    return signals


@kernel
def _is_alarming(logic: TripLogic, sample: Sample) -> bool:
    flaws = NONE
    for flaw in sample.flaws:
        flaws |= int(flaw)
    return bool(flaws & ~Flaw.BRIDGED.value or int(sample.decision.holds) & _ALARMING_HOLDS or logic.other_alarm)


@kernel
def update(logic: TripLogic, sample: Sample) -> None:
    operating = _trip_signals(sample.decision.trips) if sample.decision.pickups and not logic.silent else NONE
    if _is_alarming(logic, sample):
        operating |= ALARM_BIT
        logic.held_until[_ALARM] = sample.index + logic.alarm_pulse
    states = operating
    for signal in range(_SIGNAL_COUNT if operating | logic.states else 0):
        if not has(logic.states, signal):
            if has(operating, signal) and signal != _ALARM:
                logic.held_until[signal] = sample.index + logic.pulse
        elif sample.index < logic.held_until[signal] or logic.latch and signal != _ALARM:
            states |= only(signal)
    if states != logic.states or sample.decision.ready != logic.ready:
        logic.states, logic.ready = states, sample.decision.ready
        logic.invalid = doubtful_signals(logic, states, logic.ready)
    sample.outputs = states


def reset(logic: TripLogic) -> None:
    """A function that still operates sets its signal again at the next sample."""
    if logic.latch:
        logic.states, logic.ready = logic.states & ALARM_BIT, -1  # so that the qualities are worked out again
