"""Finds the gap between an inrush's pulses in the last cycle, and measures what flows in it."""

import cmath
import math

import numpy as np

from ied.relay.measure import ringing, waveform
from ied.relay.measure.fourier import size, squared
from ied.relay.measure.healthy import nearest_core
from ied.relay.measure.signals import Measurements, Side, cycles, mix, work_space
from ied.relay.measure.zone import PAIRS, loop_weights
from ied.relay.phases import PHASES
from processbus.support.kernel import Array, Struct, array, kernel

AXES = np.array([[2 / 3, -1 / 3, -1 / 3], PAIRS[1]])  # at right angles; a balanced set keeps its size in both
SEARCHED_CYCLES, STRIDE_CYCLES = 1.5, 0.025

# A gap holds only a small sinusoid and an offset.
NOISE_PU, MOST_DISTORTION = 0.003, 0.01  # the supply's harmonics distort a fault's current too
MOST_PU = 0.4  # a larger sinusoid may be a pulse, unless it is in one core, and beside a higher one
LARGE_BALANCED = 0.2  # of its amplitude
MOST_HEIGHT = 0.7  # of the cycle's peak, for a large sinusoid, or one fitted to under half a cycle
GAP_CYCLES = (0.5, 0.36, 0.26)  # the longest is tried first

PAUSE_CYCLES, PAUSE_SHARE = 0.1, 0.2  # a CT with a sharp knee is true for this long; and of the sinusoid's movement


class Stretch(Struct):
    positive: complex  # turned to now
    negative: complex
    amplitude: float
    tail: float  # its offset; `between_pulses` raises a gap's by what the CTs may hide
    residual: float
    length: int  # samples
    back: int  # samples since its end


class Search(Struct):
    gap: Stretch
    waves: Array = work_space(SEARCHED_CYCLES, len(AXES))
    count: int  # of samples in them
    delay: int  # by which smoothing has made them late
    side_gap: Stretch
    side_waves: Array = work_space(GAP_CYCLES[0], len(AXES))
    weights: Array = array(float, PHASES)


@kernel
def _fit(stretch: Stretch, bay: Measurements, waves: Array, end: int, length: int) -> None:
    angle = bay.basis.angle
    one, one_residual, one_offset, _ = waveform.fit_with_ramp(waves[0, end - length : end], angle, waveform.OFFSET)
    two, two_residual, two_offset, _ = waveform.fit_with_ramp(waves[1, end - length : end], angle, waveform.OFFSET)
    stretch.positive, stretch.negative = (one + 1j * two) * 0.5, (one - 1j * two) * 0.5
    stretch.amplitude = size(stretch.positive) + size(stretch.negative)
    stretch.tail, stretch.residual = size(complex(one_offset, two_offset)), size(complex(one_residual, two_residual))


@kernel
def to_now(bay: Measurements, gap: Stretch) -> complex:
    """What turns a phasor from the gap's end to now."""
    return cmath.exp(1j * bay.basis.angle * gap.back)


@kernel
def _in_plane(waves: Array, at: int) -> complex:
    return complex(waves[0, at], waves[1, at])


@kernel
def _height(waves: Array, end: int, length: int) -> float:
    most = 0.0
    for at in range(max(0, end - length), end):
        most = max(most, squared(_in_plane(waves, at)))
    return math.sqrt(most)


@kernel
def _is_no_crest(gap: Stretch, bay: Measurements, highest: float, is_short: bool) -> bool:
    """A pulse's flank is low too, and so is a cable's ripple. But their sinusoids would go on to the cycle's peak."""
    stays_low = gap.amplitude + gap.tail < MOST_HEIGHT * highest
    if gap.amplitude < MOST_PU:
        return stays_low or not is_short
    return stays_low and nearest_core(bay, gap.positive, gap.negative)[1] < LARGE_BALANCED * gap.amplitude


@kernel
def _smoothest_of_the_longest(state: Search, bay: Measurements) -> int:
    """Of those that end in the last cycle. Returns which length it has, or -1."""
    gap, count = state.gap, state.count
    highest = _height(state.waves, count, bay.basis.length)
    for choice in range(len(GAP_CYCLES)):
        length, least, best = cycles(bay, GAP_CYCLES[choice]), 1.0, 0
        for end in range(count, max(length, count - bay.basis.length), -cycles(bay, STRIDE_CYCLES)):
            _fit(gap, bay, state.waves, end, length)
            roughness = gap.residual / (NOISE_PU + MOST_DISTORTION * gap.amplitude)
            if roughness < least and _is_no_crest(gap, bay, highest, choice > 0):
                least, best = roughness, end
        if best:
            _fit(gap, bay, state.waves, best, length)
            gap.length, gap.back = length, count - best + state.delay
            turn = to_now(bay, gap)
            gap.positive, gap.negative = gap.positive * turn, gap.negative * turn
            return choice
    return -1


@kernel
def _unsmoothed_misfit(state: Search, bay: Measurements) -> float:
    gap = state.gap
    for axis in range(len(AXES)):
        mix(bay, bay.zone.residual, AXES[axis], gap.length, gap.back, state.side_waves[axis])
    _fit(state.side_gap, bay, state.side_waves, gap.length, gap.length)
    return state.side_gap.residual


@kernel
def find_gap(state: Search, bay: Measurements, count: int) -> int:
    """In so many samples, which are smoothed if a cable's ringing leaves none. Returns which length it has, or -1."""
    state.count, state.delay = count, 0
    for axis in range(len(AXES)):
        mix(bay, bay.zone.residual, AXES[axis], count, 0, state.waves[axis])
    choice = _smoothest_of_the_longest(state, bay)
    if choice >= 0 or count < bay.basis.length:
        return choice
    for axis in range(len(AXES)):
        state.count = len(ringing.take_out(bay, state.waves[axis, :count]))
    state.delay = (count - state.count) // 2
    choice = _smoothest_of_the_longest(state, bay)
    if choice >= 0:
        state.gap.residual = max(state.gap.residual, ringing.FIFTH_LEFT * _unsmoothed_misfit(state, bay))
    return choice


@kernel
def positive_sequence_in_gap(state: Search, bay: Measurements, side: Side) -> complex:
    """Of that side's part of the differential, turned to now. A whole cycle's would hold the pulses that it feeds."""
    gap = state.gap
    for axis in range(len(AXES)):
        weights = loop_weights(side, AXES[axis], state.weights)
        mix(bay, side.raw_currents, weights, gap.length, gap.back, state.side_waves[axis])
    _fit(state.side_gap, bay, state.side_waves, gap.length, gap.length)
    return state.side_gap.positive * to_now(bay, gap)


@kernel
def _continued(gap: Stretch, bay: Measurements, back: int) -> complex:
    """The gap's sinusoid, `back` samples ago."""
    turn = cmath.exp(-1j * bay.basis.angle * back)
    return gap.positive * turn + (gap.negative * turn).conjugate()


@kernel
def pauses(state: Search, bay: Measurements) -> bool:
    """Somewhere the current stands still, though the gap's sinusoid would move there. A fault's never does."""
    length, count = cycles(bay, PAUSE_CYCLES), state.count
    for last in range(count - 1, length - 1, -cycles(bay, STRIDE_CYCLES)):
        back, moved = count - 1 - last + state.delay, 0.0
        for at in range(last - length, last):
            moved = max(moved, size(_in_plane(state.waves, at) - _in_plane(state.waves, last)))
        if moved < PAUSE_SHARE * size(_continued(state.gap, bay, back) - _continued(state.gap, bay, back + length)):
            return True
    return False
