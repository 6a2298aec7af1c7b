"""What the differential needs besides `gaps` while an external fault may saturate CTs.

A heavy fault inside saturates them too, which gives its current gaps. But a CT's error is largest where the current
passes zero and the flux peaks, while a fault takes a share of the current, and so reverses with it.
"""

import cmath
import math

from ied.relay.measure import lost_zero_sequence, waveform
from ied.relay.measure.ct_errors import UNLEARNT_ERROR, error_share, mislearnt_share
from ied.relay.measure.fourier import FUNDAMENTAL, phasor, size
from ied.relay.measure.signals import FOURIER, HV, Measurements, Side, Signal, cycles, mix, sides, work_space
from ied.relay.measure.waveform import OFFSET
from ied.relay.measure.zone import LOOPS, MOST_LOAD_PU, PAIRS, largest_differential, loop_weights, weigh
from ied.relay.phases import PHASES
from ied.relay.verdict import Criterion, Verdict, above, note
from processbus.support.kernel import Array, Struct, array, kernel

REVERSES = Criterion("reverses", "pu", "the differential current that reverses with the feeding current")
STEADY_SINUSOID = Criterion("steady_sinusoid", "pu", "the differential current, as a steady sinusoid")

# A steady sinusoid. A CT that saturates for part of a cycle bends it.
STEADY_CYCLES, STEADY_DISTORTION, OFFSET_WEIGHT = 1.25, 0.06, 0.2
CLEARED_DISTORTION = 0.075  # once the fault is cleared
TRUE_CT_ERROR = 0.035  # of two sides' CTs together
PER_LEARNT_ANGLE = 1.5  # it may be a cable's current, which does not grow with a fault's, and has spoilt the ratio too
RAW_SHARE, RESTORING_ERROR = 0.8, 0.6  # of the sinusoid, that the raw currents must show; and of what was restored

# A reversal.
REVERSAL_CYCLES = 0.15  # either side of a current zero
LEADING_LOOP = 0.75  # of the largest: in a lesser loop, two cores' inrush can pass for a sinusoid
REVERSING_SHARE, MOST_BEND = 0.32, 0.005  # of the feeding current; and of the differential's own swing
RESTORED_SHARE = 0.5  # of the raw differential: if restoring the currents leaves less, it was a CT's error
# The sides agree within this share, for so many cycles, some time in the last so many.
AGREEMENT_SHARE, AGREEMENT_CYCLES, AGREEMENT_WITHIN_CYCLES = 0.1, 0.12, 1.15


class EvolvingFault(Struct):
    weights: Array = array(float, PHASES)
    differential: Array = work_space(1.5)
    feed: Array = work_space(1.5)


@kernel
def _loop_current(state: EvolvingFault, bay: Measurements, side: Side, loop: int, length: int) -> Array:
    return mix(bay, side.raw_currents, loop_weights(side, LOOPS[loop], state.weights), length, 0, state.feed)


@kernel
def _feeding_side(state: EvolvingFault, bay: Measurements, loop: int) -> tuple[int, float]:
    feeding, most = HV, 0.0
    for index, side in enumerate(sides(bay)):
        current = size(phasor(bay.basis, _loop_current(state, bay, side, loop, bay.basis.length), FUNDAMENTAL))
        if current > most:
            feeding, most = index, current
    return feeding, most


@kernel
def _last_reversal(bay: Measurements, differential: Array, feed: Array, sign: float) -> tuple[float, float]:
    """Where `feed` last took this sign: the amplitude of the differential that went with it, and how bent that was."""
    half = cycles(bay, REVERSAL_CYCLES)
    for at in range(len(feed) - half, half - 1, -1):
        if feed[at - 1] * sign <= 0 < feed[at] * sign:
            wave = differential[at - half : at + half]
            fundamental, residual = waveform.fit_sinusoid(wave, bay.basis.angle, OFFSET)
            rising = -(fundamental * cmath.exp(-1j * bay.basis.angle * (half - 0.5))).imag
            lowest, highest = waveform.extremes(wave)
            return rising * sign, residual / max(min(-lowest, highest), 1e-12)
    return 0.0, 1.0


@kernel
def _amplitude(bay: Measurements, loop: int) -> float:
    return size(weigh(LOOPS[loop], bay.zone.raw_differential.phasors[FOURIER]))


@kernel
def _sides_agree_for_a_while(bay: Measurements) -> bool:
    """And with current flowing, as they do while every CT is true. A fault inside never lets them."""
    zone, run = bay.zone, 0
    for at in range(bay.now - cycles(bay, AGREEMENT_WITHIN_CYCLES), bay.now + 1):
        differential = through = 0.0
        for core in range(PHASES):
            differential = max(differential, abs(zone.residual.history[core, at]))
            through = max(through, abs(zone.through_wave.history[core, at]))
        run = run + 1 if differential < AGREEMENT_SHARE * through else 0
        if run >= cycles(bay, AGREEMENT_CYCLES):
            return True
    return False


@kernel
def reverses_with_the_current(state: EvolvingFault, bay: Measurements, verdict: Verdict) -> bool:
    """At both of the last two current zeros, and as a sinusoid at one of them."""
    length = bay.basis.length + 2 * cycles(bay, REVERSAL_CYCLES) + bay.pass_samples
    most = current = 0.0
    for loop in range(len(LOOPS)):
        most = max(most, _amplitude(bay, loop))
    least = math.hypot(max(bay.zone.trapped, lost_zero_sequence.in_last_cycle(bay)), bay.zone.beyond_recovery)
    if most < least or bay.zone.usable_for < length:
        return False
    if largest_differential(bay) < RESTORED_SHARE * most or _sides_agree_for_a_while(bay):
        return False
    for loop in range(len(LOOPS)):
        current = max(current, _feeding_side(state, bay, loop)[1])
    for loop in range(len(LOOPS)):
        if _amplitude(bay, loop) > max(LEADING_LOOP * most, bay.zone.beyond_recovery):
            feed = _loop_current(state, bay, bay.sides[_feeding_side(state, bay, loop)[0]], loop, length)
            differential = mix(bay, bay.zone.raw_differential, LOOPS[loop], length, 0, state.differential)
            up, up_bend = _last_reversal(bay, differential, feed, 1.0)
            down, down_bend = _last_reversal(bay, differential, feed, -1.0)
            if min(up, down) > REVERSING_SHARE * current and min(up_bend, down_bend) < MOST_BEND:
                note(verdict, REVERSES, min(up, down), REVERSING_SHARE * current)
                return True
    return False


@kernel
def beyond_ratio_errors(bay: Measurements, pickup: float) -> float:
    learnt = error_share(bay, TRUE_CT_ERROR + mislearnt_share(bay), UNLEARNT_ERROR)
    share = math.hypot(learnt, PER_LEARNT_ANGLE * bay.zone.healthy.angle_error)
    return math.hypot(pickup, share * bay.zone.through)


@kernel
def _restore(bay: Measurements, wave: Array, pair: int) -> None:
    """Add what the correctors have given back."""
    restored, raw, first = bay.zone.differential.history, bay.zone.raw_differential.history, bay.now + 1 - len(wave)
    for core in range(PHASES):
        for at in range(len(wave)):
            wave[at] += PAIRS[pair, core] * (restored[core, first + at] - raw[core, first + at])


@kernel
def _is_the_relays_own(bay: Measurements, pair: int, sinusoid: complex, restored_by: complex) -> bool:
    """Errors that were learnt wrongly, and the fits of the correctors, are sinusoids too."""
    raw = size(weigh(PAIRS[pair], bay.zone.raw_differential.phasors[FOURIER]))
    return raw < RAW_SHARE * size(sinusoid) or size(sinusoid) < RESTORING_ERROR * size(restored_by)


@kernel
def _steady_amplitude(bay: Measurements, wave: Array, pair: int) -> float:
    """0 if it pauses, or is bent or one-sided. It is restored only in the fault: a recovery inrush fools correctors."""
    unrestored, bend, offset, _ = waveform.fit_with_ramp(wave, bay.basis.angle, waveform.RAMP)
    if waveform.longest_gap(wave, AGREEMENT_SHARE * size(unrestored)) >= cycles(bay, AGREEMENT_CYCLES):
        return 0.0
    if bay.zone.through < MOST_LOAD_PU:
        sinusoid, most = unrestored, CLEARED_DISTORTION
        bend = waveform.one_sided_bend(wave, bay.basis.cycle / 2, bend)
    else:
        _restore(bay, wave, pair)
        sinusoid, bend, offset, _ = waveform.fit_with_ramp(wave, bay.basis.angle, waveform.RAMP)
        most = STEADY_DISTORTION
    steady = math.hypot(bend, OFFSET_WEIGHT * offset) < most * size(sinusoid)
    return size(sinusoid) if steady and not _is_the_relays_own(bay, pair, sinusoid, sinusoid - unrestored) else 0.0


@kernel
def is_steady_sinusoid(state: EvolvingFault, bay: Measurements, verdict: Verdict, signal: Signal, least: float) -> bool:
    """In some pair of cores, whose CTs are then true, or truly restored."""
    length, least = cycles(bay, STEADY_CYCLES), max(least, bay.zone.trapped)
    for pair in range(len(PAIRS) if bay.zone.usable_for >= length else 0):
        amplitude = _steady_amplitude(bay, mix(bay, signal, PAIRS[pair], length, 0, state.differential), pair)
        if amplitude and above(verdict, STEADY_SINUSOID, amplitude, least):
            return True
    return False
