"""Overcurrent stages (50/51, 50N/51N, 46): definite time or inverse, on any side.

The `fast` measurement multiplies the Fourier phasor by k = 1 + m (I/I1 − I1/I), where I is the true RMS and I1 the
fundamental. k is 1 on a clean sine, and rises while the window fills or the CT saturates. Its predecessor is I²/I1².
"""

import math
from collections.abc import Sequence

from ied.relay.measure import waveform
from ied.relay.measure.fourier import largest, sequences, size, sizes
from ied.relay.measure.signals import Measurements, cycles, last_cycle, phasor_kind, winding
from ied.relay.phases import NONE, PHASES, leading_phases
from ied.relay.protection.contract import MEASURING_CYCLES, OPEN_CT, has_data, measuring_time_s, merge_stage
from ied.relay.protection.inrush import blocks_backup
from ied.relay.verdict import Criterion, Verdict, block, flagged, hold, lack_data, note, rest, trip, wait
from ied.settings import Settings
from ied.settings.functions import Overcurrent
from ied.settings.limits import MAX_STAGES
from processbus.support.kernel import Array, Struct, array, kernel
from processbus.support.sides import winding_number

CURRENT = Criterion("current", "pu", "the stage's current")

# t = multiplier × (k / (M^α − 1) + c) at M times the pickup; IEC 60255-151 and IEEE C37.112.
CURVES = {
    "iec_standard": (0.14, 0.02, 0.0),
    "iec_very": (13.5, 1.0, 0.0),
    "iec_extremely": (80.0, 2.0, 0.0),
    "iec_long": (120.0, 1.0, 0.0),
    "ieee_moderately": (0.0515, 0.02, 0.114),
    "ieee_very": (19.61, 2.0, 0.491),
    "ieee_extremely": (28.2, 2.0, 0.1217),
}
# The time to reset from a trip with no current, at a multiplier of 1. IEC 60255-151 leaves the first four open.
RESET_S = {"iec_standard": 13.5, "iec_very": 47.3, "iec_extremely": 80.0, "iec_long": 120.0}
RESET_S |= {"ieee_moderately": 4.85, "ieee_very": 21.6, "ieee_extremely": 29.1}
QUANTITIES = ("phase", "earth", "positive_sequence", "negative_sequence")
PHASE, EARTH, POSITIVE, NEGATIVE = range(len(QUANTITIES))
FAST_FORMS = ("", "fast", "fast_predecessor")
FAST = FAST_FORMS.index("fast")
RESET_RATIO = 0.96
SPIKE_LEVEL, SPIKE_CYCLES, SPIKE_SAMPLES = 0.3, 0.05, 2  # a wave near its peak for less time than this is no current


class Stage(Struct):
    side: int
    quantity: int
    kind: int
    fast_form: int
    fast_weight: float
    fast_limit: float
    pickup: float
    delay_s: float
    curve: Array = array(float, 3)  # k, α and c, with the multiplier in them; zeros for definite time
    inrush_blocking: bool
    phasors: Array = array(complex, PHASES)
    keeps_s: float  # a definite time to reset, or 0
    unwinds_s: float  # the reset curve's time with no current, or 0
    elapsed_s: float  # since it picked up
    progress: float  # along the curve, in that time
    earlier_s: float  # what is left of both from earlier pickups
    earlier_progress: float
    rested_s: float
    phases: int


class State(Struct):
    count: int
    stages: Sequence[Stage] = array(Stage, MAX_STAGES)
    own: Verdict


def configure_stage(stage: Stage, given: Overcurrent, bay: Measurements) -> None:
    stage.side, stage.quantity = winding_number(given.side), QUANTITIES.index(given.quantity)
    stage.kind = phasor_kind(bay, given.phasor)
    stage.fast_form = FAST_FORMS.index(given.phasor) if given.phasor in FAST_FORMS else 0
    stage.fast_weight, stage.fast_limit = given.fast_weight, given.fast_gain_limit
    stage.pickup, stage.delay_s, stage.inrush_blocking = given.pickup_pu, given.delay_s, given.inrush_blocking
    k, alpha, c = CURVES.get(given.curve, (0.0, 0.0, 0.0))
    stage.curve[:] = k * given.time_multiplier, alpha, c * given.time_multiplier
    if given.reset == "definite":
        stage.keeps_s = given.reset_s or 0.0
    elif given.reset == "curve":
        stage.unwinds_s = given.time_multiplier * (given.reset_s or RESET_S[given.curve])


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    state.count = len(settings.overcurrent)
    for stage, given in zip(state.stages, settings.overcurrent, strict=False):
        configure_stage(stage, given, bay)


@kernel
def fast_gain(stage: Stage, bay: Measurements, phase: int, fundamental: float) -> float:
    wave = last_cycle(bay, winding(bay, stage.side).currents, phase)
    if waveform.count_above(wave, SPIKE_LEVEL * waveform.peak(wave)) < max(SPIKE_SAMPLES, cycles(bay, SPIKE_CYCLES)):
        return 0.0
    # The RMS of a window that is not a whole cycle ripples, and k would multiply that.
    rest_rms = waveform.fit_sinusoid(wave, bay.basis.angle, waveform.ALONE)[1]
    ratio = math.hypot(1.0, rest_rms * math.sqrt(2) / (fundamental + 1e-9))
    return min(1 + stage.fast_weight * (ratio - 1 / ratio) if stage.fast_form == FAST else ratio**2, stage.fast_limit)


@kernel
def measure(stage: Stage, bay: Measurements) -> float:
    currents = stage.phasors
    for phase, current in enumerate(winding(bay, stage.side).currents.phasors[stage.kind]):
        could_pick_up = stage.fast_form and PHASES * size(current) * stage.fast_limit > stage.pickup
        currents[phase] = current * fast_gain(stage, bay, phase, size(current)) if could_pick_up else current
    if stage.quantity == PHASE:
        return largest(currents)
    zero, positive, negative = sequences(currents)
    return 3 * size(zero) if stage.quantity == EARTH else size(positive if stage.quantity == POSITIVE else negative)


@kernel
def time_left_s(stage: Stage, bay: Measurements, level: float) -> float:
    """Runs the timers on. Negative once they have run out; on a curve, as if the current stayed as it is."""
    (k, alpha, c), on_curve_s = stage.curve, -math.inf
    if not stage.elapsed_s:
        stage.elapsed_s = measuring_time_s(bay, winding(bay, stage.side).raw_currents, max(sizes(stage.phasors)))
    stage.elapsed_s += bay.pass_s
    if k:
        curve_s = k / ((level / stage.pickup) ** alpha - 1) + c if level > stage.pickup else math.inf
        stage.progress += bay.pass_s / curve_s
        if stage.elapsed_s * bay.frequency_hz < MEASURING_CYCLES and stage.progress < 1:
            stage.progress = stage.elapsed_s / curve_s  # the level is only now showing true
        left = 1 - stage.earlier_progress - stage.progress
        on_curve_s = left * curve_s if left > 0 else -math.inf
    return max(stage.delay_s - stage.earlier_s - stage.elapsed_s, on_curve_s)


@kernel
def run_back(stage: Stage, bay: Measurements, level: float) -> None:
    """Below the pickup, what has run is forgotten: at once, after a time, or along the reset curve."""
    stage.rested_s = bay.pass_s if stage.elapsed_s else stage.rested_s + bay.pass_s
    progress = min(1.0, stage.earlier_progress + stage.progress)
    if stage.unwinds_s:
        unwound = bay.pass_s * max(0.0, 1 - (level / stage.pickup) ** 2) / stage.unwinds_s
        stage.earlier_s, stage.earlier_progress = 0.0, max(0.0, progress - unwound)
    elif stage.rested_s < stage.keeps_s and not stage.phases:
        stage.earlier_s, stage.earlier_progress = stage.earlier_s + stage.elapsed_s, progress
    else:
        stage.earlier_s = stage.earlier_progress = 0.0
    stage.elapsed_s, stage.progress, stage.phases = 0.0, 0.0, NONE


@kernel
def picks_up(stage: Stage, verdict: Verdict, level: float) -> bool:
    limit = stage.pickup * (RESET_RATIO if stage.elapsed_s else 1.0)
    note(verdict, CURRENT, level, limit)
    return level >= limit


@kernel
def judge(stage: Stage, bay: Measurements, verdict: Verdict, level: float, phases: int) -> None:
    side = winding(bay, stage.side)
    if not picks_up(stage, verdict, level):
        run_back(stage, bay, level)
        rest(verdict)
        return
    if flagged(verdict, OPEN_CT, stage.quantity != PHASE and side.open_cts != NONE):
        run_back(stage, bay, 0.0)
        hold(verdict, phases)
        return
    left_s = time_left_s(stage, bay, level)  # it runs through the block, so a fault's own first cycles add no delay
    if stage.inrush_blocking and not stage.phases and blocks_backup(bay, verdict, side, phases):
        block(verdict, phases)
    elif left_s < 0:
        stage.phases |= phases
        trip(verdict, stage.phases)
    else:
        wait(verdict, phases, stage.elapsed_s, stage.elapsed_s + left_s)


@kernel
def evaluate(state: State, bay: Measurements, verdict: Verdict) -> None:
    for number, stage in enumerate(state.stages[: state.count]):
        if has_data(bay, state.own, winding(bay, stage.side).currents.usable_for):
            level = measure(stage, bay)
            judge(stage, bay, state.own, level, leading_phases(sizes(stage.phasors)))
        else:  # it neither runs nor resets, so lost frames only delay it
            lack_data(state.own)
        merge_stage(bay, verdict, state.own, number)
