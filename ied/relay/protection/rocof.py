"""Rate of change of frequency (81R).

Measured: the frequency's change over 0.1 s.
Criterion: it falls, or rises, faster than the pickup for the delay, with the voltage high enough and steady.
"""

from ied.relay.measure.signals import Measurements
from ied.relay.phases import ALL_PHASES
from ied.relay.protection import frequency_stages, levels
from ied.relay.protection.contract import USABLE_DATA, merge_stage
from ied.relay.protection.levels import OVER, UNDER, Stages
from ied.relay.verdict import Criterion, Verdict, above
from ied.settings import Settings
from ied.settings.limits import MAX_LEVELS
from processbus.support.kernel import Array, Struct, array, kernel

RATE = Criterion("frequency_rate", "Hz/s", "the rate of change of frequency")

SPAN_S = 0.1
KEPT = 256  # passes: a pass lasts over half a millisecond
HYSTERESIS = 0.04  # of the pickup


class State(Struct):
    timers: Stages
    measured_for: Array = array(int, MAX_LEVELS)  # passes
    frequencies: Array = array(float, MAX_LEVELS, KEPT)


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    for stage, given in levels.configure(state.timers, settings.rocof, OVER):
        stage.sense, stage.least_voltage = OVER if given.direction == "rising" else UNDER, given.least_voltage_pu
        stage.pickup, stage.hysteresis = stage.sense * given.pickup_hz_per_s, HYSTERESIS * given.pickup_hz_per_s


@kernel
def judge(state: State, bay: Measurements, verdict: Verdict, number: int) -> None:
    stage, kept, span = state.timers.stages[number], state.frequencies[number], int(SPAN_S / bay.pass_s + 0.5)
    frequency_hz = frequency_stages.measure_hz(stage, bay, verdict)
    count = state.measured_for[number] = state.measured_for[number] + 1 if frequency_hz else 0
    if not frequency_hz:
        return
    kept[count % KEPT] = frequency_hz
    rate = (frequency_hz - kept[(count - span) % KEPT]) / (span * bay.pass_s)
    filled = above(verdict, USABLE_DATA, count * bay.pass_s, span * bay.pass_s)
    if filled and levels.is_beyond(stage, verdict, RATE, rate):
        levels.run_timer(stage, bay, verdict, ALL_PHASES, SPAN_S / 2 + 1 / bay.frequency_hz)
    else:
        levels.drop_out(stage, verdict)


@kernel
def evaluate(state: State, bay: Measurements, verdict: Verdict) -> None:
    for number in range(state.timers.count):
        judge(state, bay, state.timers.own, number)
        merge_stage(bay, verdict, state.timers.own, number)
