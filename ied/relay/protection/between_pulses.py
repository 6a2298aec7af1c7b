"""Finds a small turn fault while an inrush lingers, by looking only between its pulses.

Once the pulses are narrower than half a cycle, a healthy transformer draws nothing for the rest of it. Shorted turns
draw a sinusoid there, along one core. A CT that has saturated leaves an offset there too, and then errs by a share of
it, more so under load, so the sinusoid must stand out of that.
"""

import math

from ied.relay.measure import waveform
from ied.relay.measure.fourier import size
from ied.relay.measure.signals import Measurements, cycles, mix, work_space
from ied.relay.measure.zone import other_cores
from ied.relay.phases import PHASES
from ied.relay.verdict import Criterion, Verdict, above
from processbus.support.kernel import Array, Struct, array, kernel

BETWEEN_PULSES = Criterion("between_pulses", "pu", "the sinusoid that one core draws between an inrush's pulses")

STRETCH_CYCLES, STRIDE_CYCLES = 0.55, 0.05  # longer than the half cycle in which a pulse could pass for a sinusoid
MOST_PU = 0.3  # a larger one is a wide pulse, or else a fault that flows without a gap
NOISE_PU, MOST_DISTORTION = 0.0035, 0.02  # the supply's harmonics distort a fault's current too
LEAST_PU = 0.025  # 0.04 pu on one core
PER_TAIL, PER_THROUGH_OFFSET = 0.5, 0.6


class BetweenPulses(Struct):
    amplitudes: Array = array(float, PHASES)  # of the pair that leaves out each core
    wave: Array = work_space()


@kernel
def _fit_stretch(state: BetweenPulses, bay: Measurements, back: int) -> tuple[float, float]:
    """Fills `amplitudes` in, and returns the largest residual and tail."""
    worst = offset = slope = 0.0
    for core in range(PHASES):
        wave = mix(bay, bay.zone.residual, other_cores(core), cycles(bay, STRETCH_CYCLES), back, state.wave)
        sinusoid, residual, own_offset, own_slope = waveform.fit_with_ramp(wave, bay.basis.angle, waveform.RAMP)
        state.amplitudes[core], worst = size(sinusoid), max(worst, residual)
        offset, slope = max(offset, abs(own_offset)), max(slope, abs(own_slope) / bay.basis.angle)
    return worst if waveform.peak(state.amplitudes) < MOST_PU else math.inf, offset + slope


@kernel
def faulted_core(state: BetweenPulses, bay: Measurements, verdict: Verdict) -> int:
    """By the smoothest stretch of the last cycle; -1 for none, with the evidence left alone if it held a pulse."""
    smoothest, least_residual = 0, math.inf
    for back in range(0, bay.basis.length, cycles(bay, STRIDE_CYCLES)):
        residual = _fit_stretch(state, bay, back)[0]
        if residual < least_residual:
            smoothest, least_residual = back, residual
    tail, core = _fit_stretch(state, bay, smoothest)[1], 0
    across, along = waveform.extremes(state.amplitudes)
    if least_residual > NOISE_PU + MOST_DISTORTION * along:
        return -1
    while state.amplitudes[core] > across:
        core += 1
    lesser_along = waveform.mean(state.amplitudes) * PHASES - across - along
    limit = LEAST_PU + across + PER_TAIL * tail * (1 + bay.zone.through) + PER_THROUGH_OFFSET * bay.zone.lasting_offset
    return core if above(verdict, BETWEEN_PULSES, lesser_along, limit) else -1
