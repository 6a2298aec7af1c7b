"""Breaker failure (50BF).

Measured: the swing of each raw current, so that the tail that a CT leaves after the breaker opens does not count.
Criterion: a breaker that was tripped still carries current, or still reports that it is closed, for the delay.
"""

from ied.relay.measure import waveform
from ied.relay.measure.fourier import size
from ied.relay.measure.signals import Measurements, cycles, sides, window
from ied.relay.phases import ALL_PHASES, NONE, PHASES, has, only
from ied.relay.protection.contract import USABLE_DATA, Turn
from ied.relay.verdict import EXTERNAL_BLOCK, Criterion, Verdict, flagged, note, rest, trip, wait
from ied.settings import Settings
from processbus.support.kernel import Struct, kernel
from processbus.support.trip_signals import FUNCTIONS

TURN = Turn.AFTER_TRIPS
STARTED = Criterion("started", Criterion.FLAG, "the start by another function's trip")
STILL_FLOWS = Criterion("still_flows", "pu", "the largest current since the trip")
STILL_CLOSED = Criterion("still_closed", Criterion.FLAG, "a breaker's report that it is closed")

WINDOW_CYCLES = 0.75  # the shortest in which a sinusoid can be told from a tail
FUNCTION = FUNCTIONS.index("breaker_failure")


class State(Struct):
    delay_s: float
    current: float
    elapsed_s: float
    breakers: int  # those that were tripped


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    assert settings.breaker_failure
    state.delay_s, state.current = settings.breaker_failure.delay_s, settings.breaker_failure.current_pu


@kernel
def is_measuring(bay: Measurements, verdict: Verdict) -> bool:
    usable_for = 0
    for side in sides(bay):
        usable_for = max(usable_for, side.currents.usable_for)
    note(verdict, USABLE_DATA, usable_for / bay.rate, 0.0)
    return usable_for > 0


@kernel
def phases_not_cleared(state: State, bay: Measurements, verdict: Verdict) -> int:
    phases, most, length = NONE, 0.0, cycles(bay, WINDOW_CYCLES)
    for index, side in enumerate(sides(bay)):
        for phase in range(PHASES if has(state.breakers, index) and side.currents.usable_for >= length else 0):
            wave = window(bay, side.raw_currents, phase, length, 0)
            swing = size(waveform.fit_sinusoid(wave, bay.basis.angle, waveform.RAMP)[0])
            most = max(most, swing)
            if swing > state.current:
                phases |= only(phase)
    note(verdict, STILL_FLOWS, most, state.current)
    still_closed = bay.commands.breakers_closed & state.breakers != NONE
    return phases or (ALL_PHASES if flagged(verdict, STILL_CLOSED, still_closed) else NONE)


@kernel
def evaluate(state: State, bay: Measurements, verdict: Verdict) -> None:
    if not is_measuring(bay, verdict):
        return
    note(verdict, STARTED, 0.0, 1.0)
    rest(verdict)
    if flagged(verdict, EXTERNAL_BLOCK, has(bay.commands.blocked, FUNCTION)) or not (bay.tripping or state.elapsed_s):
        return
    state.breakers = bay.decision.breakers | (state.breakers if state.elapsed_s else NONE)
    phases = phases_not_cleared(state, bay, verdict)
    state.elapsed_s = state.elapsed_s + bay.pass_s if phases else 0.0
    if state.elapsed_s > state.delay_s:
        trip(verdict, phases)
    elif phases:
        wait(verdict, phases, state.elapsed_s, state.delay_s)
