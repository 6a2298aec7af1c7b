"""Decisions to output signals: the general and per-phase trips, the least pulse, the latch, and each one's quality."""

from ied.relay.sample import DIFFERENTIAL, SUPERVISION_HOLDS, Flaw, Sample
from ied.settings import Settings
from processbus.support.kernel import Array, Struct, array, kernel
from processbus.support.trip_signals import FUNCTIONS, SIGNALS

_FIRST_FUNCTION, _FUNCTION_COUNT = SIGNALS.index(FUNCTIONS[0]), len(FUNCTIONS)
_ALARM = SIGNALS.index("alarm")
ALARM_BIT, TRIP_BITS = 1 << _ALARM, (1 << _ALARM) - 1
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
    invalid: int
    held_until: Array = array(int, len(SIGNALS))


def configure(logic: TripLogic, settings: Settings, rate: int) -> None:
    logic.pulse, logic.alarm_pulse = round(settings.goose.trip_pulse_s * rate), round(_ALARM_S * rate)
    logic.latch, logic.silent = settings.goose.latch, settings.mode == "test_blocked"
    logic.needed = 1 << DIFFERENTIAL if settings.transformer and settings.differential.enabled else -1
    logic.invalid = TRIP_BITS


@kernel
def doubtful_signals(logic: TripLogic, states: int, ready: int) -> int:
    """Those whose function lacks its data. A trip once decided is never in doubt."""
    return TRIP_BITS & ~states & ~(ready << _FIRST_FUNCTION | (0b1111 if ready & logic.needed else 0))


@kernel
def update(logic: TripLogic, sample: Sample) -> None:
    decision, operating, flaws = sample.decision, 0, 0
    for function in range(_FUNCTION_COUNT):
        if decision.trips[function] and not logic.silent:
            operating |= 1 | int(decision.trips[function]) << 1 | 1 << _FIRST_FUNCTION + function
    for flaw in sample.flaws:
        flaws |= int(flaw)
    if flaws & ~Flaw.BRIDGED.value or int(decision.holds) & _ALARMING_HOLDS or logic.other_alarm:
        operating |= ALARM_BIT
        logic.held_until[_ALARM] = sample.index + logic.alarm_pulse
    states = operating
    for signal in range(_ALARM + 1 if operating | logic.states else 0):
        if not logic.states >> signal & 1:
            if operating >> signal & 1 and signal != _ALARM:
                logic.held_until[signal] = sample.index + logic.pulse
        elif sample.index < logic.held_until[signal] or logic.latch and signal != _ALARM:
            states |= 1 << signal
    logic.states, logic.invalid = states, doubtful_signals(logic, states, int(decision.ready))
    sample.outputs = states


def reset(logic: TripLogic) -> None:
    """A function that still operates sets its signal again at the next sample."""
    if logic.latch:
        logic.states &= ALARM_BIT
