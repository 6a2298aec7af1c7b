"""Overcurrent stages (50/51, 50N/51N, 46): definite time or inverse, on any side.

The `fast` measurement multiplies the Fourier phasor by k = 1 + m (I/I1 − I1/I), where I is the true RMS and I1 the
fundamental. k is 1 on a clean sine, and rises while the window fills or the CT saturates. Its predecessor is I²/I1².
"""

import math
from collections.abc import Sequence

from ied.relay.measure import waveform
from ied.relay.measure.fourier import sequences, size, sizes
from ied.relay.measure.signals import Measurements, cycles, last_cycle, phasor_kind
from ied.relay.phases import NONE, PHASES, leading_phases
from ied.relay.protection.contract import MEASURING_CYCLES, OPEN_CT, has_data, measuring_time_s
from ied.relay.protection.inrush import blocks_backup
from ied.relay.verdict import Criterion, Verdict, block, flagged, hold, lack_data, merge, note, rest, trip, wait
from ied.settings import Settings
from ied.settings.limits import MAX_STAGES, SIDE_NAMES
from processbus.support.kernel import Array, Struct, array, kernel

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
    elapsed_s: float
    progress: float  # along the curve
    phases: int


class State(Struct):
    count: int
    stages: Sequence[Stage] = array(Stage, MAX_STAGES)
    own: Verdict


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    state.count = len(settings.overcurrent)
    for stage, given in zip(state.stages, settings.overcurrent, strict=False):
        stage.side, stage.quantity = SIDE_NAMES.index(given.side), QUANTITIES.index(given.quantity)
        stage.kind = phasor_kind(bay, given.phasor)
        stage.fast_form = FAST_FORMS.index(given.phasor) if given.phasor in FAST_FORMS else 0
        stage.fast_weight, stage.fast_limit = given.fast_weight, given.fast_gain_limit
        stage.pickup, stage.delay_s, stage.inrush_blocking = given.pickup_pu, given.delay_s, given.inrush_blocking
        k, alpha, c = CURVES.get(given.curve, (0.0, 0.0, 0.0))
        stage.curve[:] = k * given.time_multiplier, alpha, c * given.time_multiplier


@kernel
def fast_gain(stage: Stage, bay: Measurements, phase: int, fundamental: float) -> float:
    wave = last_cycle(bay, bay.sides[stage.side].currents, phase)
    if waveform.count_above(wave, SPIKE_LEVEL * waveform.peak(wave)) < max(SPIKE_SAMPLES, cycles(bay, SPIKE_CYCLES)):
        return 0.0
    # The RMS of a window that is not a whole cycle ripples, and k would multiply that.
    rest_rms = waveform.fit_sinusoid(wave, bay.basis.angle, waveform.ALONE)[1]
    ratio = math.hypot(1.0, rest_rms * math.sqrt(2) / (fundamental + 1e-9))
    return min(1 + stage.fast_weight * (ratio - 1 / ratio) if stage.fast_form == FAST else ratio**2, stage.fast_limit)


@kernel
def measure(stage: Stage, bay: Measurements) -> float:
    currents = stage.phasors
    for phase, current in enumerate(bay.sides[stage.side].currents.phasors[stage.kind]):
        could_pick_up = stage.fast_form and PHASES * size(current) * stage.fast_limit > stage.pickup
        currents[phase] = current * fast_gain(stage, bay, phase, size(current)) if could_pick_up else current
    if stage.quantity == PHASE:
        return max(sizes(currents))
    zero, positive, negative = sequences(currents)
    return 3 * size(zero) if stage.quantity == EARTH else size(positive if stage.quantity == POSITIVE else negative)


@kernel
def time_left_s(stage: Stage, bay: Measurements, level: float) -> float:
    """Runs the timers on. Negative once they have run out; on a curve, as if the current stayed as it is."""
    (k, alpha, c), on_curve_s = stage.curve, -math.inf
    if not stage.elapsed_s:
        stage.elapsed_s = measuring_time_s(bay, bay.sides[stage.side].raw_currents, max(sizes(stage.phasors)))
    stage.elapsed_s += bay.pass_s
    if k:
        curve_s = k / ((level / stage.pickup) ** alpha - 1) + c if level > stage.pickup else math.inf
        stage.progress += bay.pass_s / curve_s
        if stage.elapsed_s * bay.frequency_hz < MEASURING_CYCLES and stage.progress < 1:
            stage.progress = stage.elapsed_s / curve_s  # the level is only now showing true
        on_curve_s = (1 - stage.progress) * curve_s if stage.progress < 1 else -math.inf
    return max(stage.delay_s - stage.elapsed_s, on_curve_s)


@kernel
def evaluate_stage(stage: Stage, bay: Measurements, verdict: Verdict) -> None:
    side = bay.sides[stage.side]
    if not has_data(bay, verdict, side.currents.usable_for):  # it neither runs nor resets, so lost frames only delay it
        lack_data(verdict)
        return
    level, limit = measure(stage, bay), stage.pickup * (RESET_RATIO if stage.elapsed_s else 1.0)
    phases = leading_phases(sizes(stage.phasors))
    note(verdict, CURRENT, level, limit)
    if level < limit or flagged(verdict, OPEN_CT, stage.quantity != PHASE and side.open_cts != NONE):
        stage.elapsed_s, stage.progress, stage.phases = 0.0, 0.0, NONE
        if level < limit:
            rest(verdict)
        else:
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
    for stage in state.stages[: state.count]:
        evaluate_stage(stage, bay, state.own)
        merge(verdict, state.own)
