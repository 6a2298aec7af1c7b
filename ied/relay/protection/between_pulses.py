"""Finds a turn fault while an inrush lasts, by looking only between its pulses.

Measured: the differential's negative sequence in each cycle's gap, where a healthy transformer draws nothing.
Criterion: it stays the same from gap to gap, and in one of them it stood out of what the CTs could have added. A CT
errs in a gap by a share of the tail that it leaves there, and it takes some pulses to saturate. So the first gaps prove
the fault, and the later ones need only agree.
"""

import cmath
import math

import numpy as np

from ied.relay.measure import waveform
from ied.relay.measure.fourier import LEAD, SECOND, lead_deg, phasor, sequences, size
from ied.relay.measure.healthy import through_sequences
from ied.relay.measure.signals import FOURIER, Measurements, cycles, last_cycle, mix, winding, work_space
from ied.relay.measure.zone import HARMLESS_OFFSET_PU, LOADED_PU, LOST_LOAD, PAIRS, load_that_may_be_lost
from ied.relay.phases import PHASES
from ied.relay.verdict import Criterion, Verdict, note
from ied.settings.limits import MAX_WINDINGS
from processbus.support.kernel import Array, Struct, array, kernel

BETWEEN_PULSES = Criterion("between_pulses", "pu", "the differential's negative sequence between an inrush's pulses")

AXES = np.array([[2 / 3, -1 / 3, -1 / 3], PAIRS[1]])  # at right angles; a balanced set keeps its size in both
SEARCHED_CYCLES, STRIDE_CYCLES = 1.5, 0.025
LEAST_PU = 0.02  # 0.06 pu on one core

# A gap holds only a small sinusoid and an offset.
NOISE_PU, MOST_DISTORTION = 0.003, 0.01  # the supply's harmonics distort a fault's current too
MOST_PU = 0.4  # a larger sinusoid may be a pulse, which a saturated CT has robbed of its offset
GAP_CYCLES = (0.5, 0.36, 0.26)  # the longest is tried first

# What the CTs may add.
PER_TAIL = (0.1, 0.15, 0.2)  # in a gap of each length
PER_LIKENESS = 3.5  # times that, if the current falls ever more slowly towards zero, as a tail does
DYING, DYING_DEG = -1 + 1j, 65.0  # the sinusoid of a falling current, over its offset
PER_TAIL_AND_LOAD, PER_THROUGH_OFFSET = 0.45, 1.5  # a steel core that one-sided current saturates loses some load
# A CT with a sharp knee may lose its load throughout a gap of under half a cycle. A third of it is negative sequence.
PER_LOST_LOAD, CARRYING_SHARE = 0.6, 0.3  # the second is of the pulses
LOST_LAG_DEG = 30.0  # a CT's magnetising current lags
AFTER_IDLE = 1.5  # a current that comes only as the CTs saturate is most likely theirs
PAUSE_CYCLES, PAUSE_SHARE = 0.17, 0.35  # a CT with a sharp knee is true for this long; and of the gap's sinusoid
NIL_CYCLES, NIL_SHARE = 0.1, 0.08  # or for this long, with no tail; a sinusoid passes zero in a quarter of that
THROUGH_FAULT_PU = 2.5  # more than a neighbour's inrush
IDLE_SHARE = 0.7  # of the least negative sequence

PER_BALANCED = 0.5  # of what does not lie along one core
UNLEARNT_RATIO = 0.1
AGREEING_SHARE, PER_NEW_ERROR = 0.25, 1.5  # after the proof, the CTs may go on to saturate
NEEDED_GAPS = 5  # a CT that lets its flux go has changed by more than that share in this time
NEW_INRUSH, NEW_INRUSH_PU = 1.2, 0.1  # pulses only die away, so a higher one follows another switching


class Stretch(Struct):
    positive: complex  # turned to now
    negative: complex
    amplitude: float
    tail: float  # its offset
    along_tail: complex  # its sinusoid in that direction, at its centre
    residual: float


class BetweenPulses(Struct):
    highest_pulse: float
    pulses: Array = array(float, MAX_WINDINGS)  # each winding's second harmonic, summed over this inrush
    was_idle: bool  # the transformer has been seen healthy since it was last dead, or in a fault outside
    negative: complex  # that the gaps agree on, turned to now
    agreeing: int  # gaps
    alike: int  # those that agree with no allowance for the CTs
    agreed_for: int  # samples
    # Of the gap in which it stood out most.
    proof: Verdict
    proved_error: float
    core: int
    gap: Stretch
    pause: Stretch
    waves: Array = work_space(SEARCHED_CYCLES, len(AXES))


@kernel
def _fit(stretch: Stretch, bay: Measurements, waves: Array, end: int, length: int) -> None:
    angle = bay.basis.angle
    one, one_residual, one_offset, _ = waveform.fit_with_ramp(waves[0, end - length : end], angle, waveform.OFFSET)
    two, two_residual, two_offset, _ = waveform.fit_with_ramp(waves[1, end - length : end], angle, waveform.OFFSET)
    stretch.positive, stretch.negative = (one + 1j * two) * 0.5, (one - 1j * two) * 0.5
    stretch.amplitude = size(stretch.positive) + size(stretch.negative)
    stretch.tail, stretch.residual = size(complex(one_offset, two_offset)), size(complex(one_residual, two_residual))
    stretch.along_tail = one * one_offset + two * two_offset


@kernel
def _find_gap(state: BetweenPulses, bay: Measurements, count: int) -> int:
    """The smoothest of the longest that end in the last cycle. Returns which length it has, or -1."""
    gap = state.gap
    for axis in range(len(AXES)):
        mix(bay, bay.zone.residual, AXES[axis], count, 0, state.waves[axis])
    for choice in range(len(GAP_CYCLES)):
        length, least, best = cycles(bay, GAP_CYCLES[choice]), 1.0, 0
        for end in range(count, max(length, count - bay.basis.length), -cycles(bay, STRIDE_CYCLES)):
            _fit(gap, bay, state.waves, end, length)
            roughness = gap.residual / (NOISE_PU + MOST_DISTORTION * gap.amplitude)
            if gap.amplitude < MOST_PU and roughness < least:
                least, best = roughness, end
        if best:
            _fit(gap, bay, state.waves, best, length)
            to_now = cmath.exp(1j * bay.basis.angle * (count - best))
            gap.positive, gap.negative = gap.positive * to_now, gap.negative * to_now
            gap.along_tail *= cmath.exp(-0.5j * bay.basis.angle * (length - 1))
            return choice
    return -1


@kernel
def _pauses(state: BetweenPulses, bay: Measurements, count: int) -> bool:
    """A fault's current never does."""
    length, run = cycles(bay, PAUSE_CYCLES), 0
    for at in range(count):
        run = run + 1 if size(complex(state.waves[0, at], state.waves[1, at])) < NIL_SHARE * state.gap.amplitude else 0
        if run > cycles(bay, NIL_CYCLES):
            return True
    for end in range(count, length, -cycles(bay, STRIDE_CYCLES)):
        _fit(state.pause, bay, state.waves, end, length)
        if state.pause.residual < NOISE_PU and state.pause.amplitude < PAUSE_SHARE * state.gap.amplitude:
            return True
    return False


@kernel
def _nearest_core(bay: Measurements, positive: complex, negative: complex) -> tuple[int, float]:
    """A current in one core has both sequences in phase there. Also returns the balanced current that is left."""
    through, nearest, least = through_sequences(bay)[0], 0, math.inf
    most_ratio = 0.0 if bay.zone.healthy.load else UNLEARNT_RATIO
    for core in range(PHASES):
        left, negative = positive - negative, negative * LEAD.conjugate()
        ratio = (left * through.conjugate()).real / (size(through) ** 2 + 1e-12)
        balanced = size(left - min(max(ratio, -most_ratio), most_ratio) * through)
        if balanced < least:
            nearest, least = core, balanced
    return nearest, least


@kernel
def _note_pulses(state: BetweenPulses, bay: Measurements) -> None:
    for number in range(bay.winding_count):
        most = 0.0
        for phase in range(PHASES):
            wave = last_cycle(bay, winding(bay, number).raw_currents, phase)
            most = max(most, size(phasor(bay.basis, wave, SECOND)))
        state.pulses[number] += most


@kernel
def _load_lost_in_gap(state: BetweenPulses, bay: Measurements) -> float:
    """Only CTs that carry the pulses saturate, and what they lose opposes their load. A fault adds to a feeder's."""
    differential, most = sequences(bay.zone.differential.phasors[FOURIER])[1], 0.0
    for number in range(bay.winding_count):
        lost = differential - sequences(winding(bay, number).referred[FOURIER])[1]
        carries_pulses = state.pulses[number] > CARRYING_SHARE * waveform.peak(state.pulses)
        if carries_pulses and abs(lead_deg(state.gap.positive, lost) + LOST_LAG_DEG) < 90:
            most = max(most, size(lost))
    return most


@kernel
def _ct_error(state: BetweenPulses, bay: Measurements, choice: int) -> float:
    zone, like_a_tail = bay.zone, abs(lead_deg(state.gap.along_tail, DYING)) < DYING_DEG
    load = min(zone.through, 1.0) + zone.circulating
    per_tail = PER_TAIL[choice] * (PER_LIKENESS if like_a_tail else 1.0) + PER_TAIL_AND_LOAD * load
    return per_tail * state.gap.tail + PER_THROUGH_OFFSET * max(0.0, zone.through_offset - HARMLESS_OFFSET_PU)


@kernel
def is_proved(state: BetweenPulses) -> bool:
    return state.alike > 1 and state.proof.value > state.proof.limit


@kernel
def _start_afresh(state: BetweenPulses) -> None:
    state.agreeing = state.alike = state.agreed_for = 0
    state.proof.value = state.proof.limit = 0.0


@kernel
def forget(state: BetweenPulses) -> None:
    _start_afresh(state)
    state.highest_pulse = 0.0
    for number in range(MAX_WINDINGS):
        state.pulses[number] = 0.0


@kernel
def follow_idleness(state: BetweenPulses, bay: Measurements, is_healthy: bool) -> None:
    """Once a pass. Switching off, or a fault outside, may leave turns shorted."""
    zone = bay.zone
    seen_healthy = state.was_idle or is_healthy and zone.disturbed_for == 0
    state.was_idle = seen_healthy and zone.through < THROUGH_FAULT_PU and zone.largest_current > LOADED_PU


@kernel
def _samples_to_search(state: BetweenPulses, bay: Measurements) -> int:
    """What came before a new inrush is none of its gaps."""
    highest, ago = 0.0, 0
    for core in range(PHASES):
        for back in range(bay.basis.length):
            if abs(bay.zone.residual.history[core, bay.now - back]) > highest:
                highest, ago = abs(bay.zone.residual.history[core, bay.now - back]), back
    if highest < 2 * LEAST_PU:
        forget(state)
        return 0
    if state.highest_pulse and highest < NEW_INRUSH * state.highest_pulse + NEW_INRUSH_PU:
        return cycles(bay, SEARCHED_CYCLES)
    _start_afresh(state)
    state.highest_pulse = highest
    return ago


@kernel
def _allowance(state: BetweenPulses, error: float) -> float:
    """For a gap that differs from those that proved the fault."""
    if not is_proved(state):
        return 0.0
    settled = AGREEING_SHARE * size(state.negative) if state.agreeing > NEEDED_GAPS else 0.0
    return settled + PER_NEW_ERROR * max(0.0, error - state.proved_error)


@kernel
def _weigh(state: BetweenPulses, bay: Measurements, negative: complex, least: float, error: float, count: int) -> None:
    """Keep this gap as the proof, if it stands out more than any before."""
    core, balanced = _nearest_core(bay, state.gap.positive, negative)
    doubt = AFTER_IDLE * error + LOST_LOAD * load_that_may_be_lost(bay) if state.was_idle else error
    limit = math.sqrt(least**2 + (PER_BALANCED * balanced) ** 2 + doubt**2)
    if size(negative) - limit > state.proof.value - state.proof.limit and not _pauses(state, bay, count):
        note(state.proof, BETWEEN_PULSES, size(negative), limit)
        state.core, state.proved_error = core, error


@kernel
def look(state: BetweenPulses, bay: Measurements, elapsed: int, load_limit: float) -> None:
    """About once a cycle, `elapsed` samples after the last time."""
    state.negative *= cmath.exp(1j * bay.basis.angle * elapsed)
    state.agreed_for += elapsed
    count = _samples_to_search(state, bay)
    if not bay.zone.external_fault_suspected:
        _note_pulses(state, bay)
    choice = _find_gap(state, bay, count)
    if choice < 0:
        return
    negative = state.gap.negative - bay.zone.healthy.unbalance * through_sequences(bay)[0]
    error, least = _ct_error(state, bay, choice), math.hypot(LEAST_PU, load_limit)
    beyond = size(negative - state.negative) - AGREEING_SHARE * size(state.negative)
    if beyond > _allowance(state, error):
        _start_afresh(state)
    state.was_idle |= size(negative) < IDLE_SHARE * min(least, 2 * LEAST_PU)
    if bay.zone.external_fault_suspected:  # its CTs are still letting their flux go
        return
    state.agreeing += 1
    if beyond < 0 or not state.alike:
        # Its angle follows the frequency, but its size must stay as it first was.
        state.negative = negative * (size(state.negative) / size(negative) if state.alike else 1.0)
        state.alike += 1
        lost = PER_LOST_LOAD * _load_lost_in_gap(state, bay) if choice > 0 else 0.0
        _weigh(state, bay, negative, max(least, lost), error, count)
