"""Finds a small turn fault while an inrush lingers, by looking only between its pulses.

There a healthy transformer draws nothing, and shorted turns draw a sinusoid along one core. A CT that has saturated
leaves a tail there too, and then errs by a share of it, more so under load, so the sinusoid must stand out of that. And
a fault never pauses, so that core must not be seen idle anywhere else in the cycle.
"""

import math

from ied.relay.measure import waveform
from ied.relay.measure.fourier import size
from ied.relay.measure.signals import Measurements, cycles, mix, window, work_space
from ied.relay.measure.zone import PAIR_SHARE, other_cores
from ied.relay.phases import PHASES, next_phase
from ied.relay.verdict import Criterion, Verdict, above
from processbus.support.kernel import Array, Struct, array, kernel

BETWEEN_PULSES = Criterion("between_pulses", "pu", "the sinusoid that one core draws between an inrush's pulses")

STRETCH_CYCLES, STRIDE_CYCLES = 0.33, 0.05  # what three cores' pulses leave free, once the first few are over
MOST_PU = 0.3  # a larger one is a pulse, or else a fault that flows without a gap
NOISE_PU, MOST_DISTORTION = 0.002, 0.02  # the supply's harmonics distort a fault's current too
LEAST_PU = 0.025  # 0.04 pu on one core
PER_TAIL, PER_TAIL_AND_LOAD = 0.25, 1.0  # a tail that dies in 13 ms has this slope; and its CT loses part of the load
PER_THROUGH_OFFSET = 0.9
PER_ACROSS = 2.0  # of what the other two cores show: CTs seldom err alone
IDLE_CYCLES, IDLE_SHARE = 0.2, 0.35  # a saturated CT is true again for this long; and of the sinusoid that was found


class BetweenPulses(Struct):
    amplitudes: Array = array(float, PHASES)  # of the pair that leaves out each core
    wave: Array = work_space()


@kernel
def _fit(state: BetweenPulses, bay: Measurements, without: int, span_cycles: float, back: int) -> tuple[float, float]:
    """The amplitude and the residual, in the pair that leaves out one core."""
    wave = mix(bay, bay.zone.residual, other_cores(without), cycles(bay, span_cycles), back, state.wave)
    sinusoid, residual = waveform.fit_sinusoid(wave, bay.basis.angle, waveform.OFFSET)
    return size(sinusoid), residual


@kernel
def _fit_stretch(state: BetweenPulses, bay: Measurements, back: int) -> float:
    """Fills `amplitudes` in, and returns the largest residual."""
    worst = 0.0
    for core in range(PHASES):
        state.amplitudes[core], residual = _fit(state, bay, core, STRETCH_CYCLES, back)
        worst = max(worst, residual)
    return worst if waveform.peak(state.amplitudes) < MOST_PU else math.inf


@kernel
def _ct_error(bay: Measurements, core: int, back: int) -> float:
    """Along this core, as its pairs show it. The other CTs' errors would show across it."""
    zone, wave = bay.zone, window(bay, bay.zone.residual, core, cycles(bay, STRETCH_CYCLES), back)
    tail = PAIR_SHARE * abs(waveform.fit_with_ramp(wave, bay.basis.angle, waveform.OFFSET)[2])
    load = min(zone.through, 1.0) + zone.circulating
    return tail * (PER_TAIL + PER_TAIL_AND_LOAD * load) + PER_THROUGH_OFFSET * zone.core_offsets[core] * load


@kernel
def _is_ever_idle(state: BetweenPulses, bay: Measurements, core: int, amplitude: float) -> bool:
    for back in range(0, bay.basis.length, cycles(bay, STRIDE_CYCLES)):
        one, one_residual = _fit(state, bay, next_phase(core, 1), IDLE_CYCLES, back)
        other, other_residual = _fit(state, bay, next_phase(core, 2), IDLE_CYCLES, back)
        if max(one, other) < IDLE_SHARE * amplitude and max(one_residual, other_residual) < NOISE_PU:
            return True
    return False


@kernel
def faulted_core(state: BetweenPulses, bay: Measurements, verdict: Verdict) -> int:
    """By the smoothest stretch of the last cycle; -1 for none, with the evidence left alone if it held a pulse."""
    smoothest, least_residual = 0, math.inf
    for back in range(0, bay.basis.length, cycles(bay, STRIDE_CYCLES)):
        residual = _fit_stretch(state, bay, back)
        if residual < least_residual:
            smoothest, least_residual = back, residual
    _fit_stretch(state, bay, smoothest)
    (across, along), core = waveform.extremes(state.amplitudes), 0
    while state.amplitudes[core] > across:
        core += 1
    lesser_along = waveform.mean(state.amplitudes) * PHASES - across - along
    if least_residual > NOISE_PU + MOST_DISTORTION * along or _is_ever_idle(state, bay, core, lesser_along):
        return -1
    return (
        core
        if above(
            verdict, BETWEEN_PULSES, lesser_along, LEAST_PU + PER_ACROSS * across + _ct_error(bay, core, smoothest)
        )
        else -1
    )
