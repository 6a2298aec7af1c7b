"""The one shape that no healthy transformer's differential current has: a whole cycle without a gap.

A core, and a CT, each come out of saturation for part of every cycle. Nothing then flows but a saturated CT's tail,
which dies away. A fault's current never pauses.

Three successive values a, b and c of a sinusoid give b² − ac = (amplitude × sin step)² wherever they lie. For
anything that dies away as an exponential does, or more slowly, that is 0 or less. So it measures a sinusoid in a sixth
of a cycle, and is blind to tails.
"""

import math

from ied.relay.measure import waveform
from ied.relay.measure.signals import Measurements, cycles, mix, work_space
from ied.relay.measure.zone import PAIRS
from ied.relay.verdict import Criterion
from processbus.support.kernel import Array, Struct, kernel

NO_GAP = Criterion("no_gap", "pu", "the current that has flowed without a gap for a whole cycle")

STEP_CYCLES = 0.05  # between a, b and c; with their smoothing they span 72°, the shortest gap of an inrush
SPAN_CYCLES = 1.05  # a gap comes every cycle, at any frequency that the tracker may have missed
STEPS = 4  # that the span needs before it: two to smooth, and two for a and b
BEYOND_TAIL_WEIGHT = 3.0
FASTEST_DECAY = 0.4  # what is left of a tail after two steps, late in the gap; a pulse's end falls faster
TAIL_OF_OWN_SIGN = 0.2  # of a pulse: the pair's other CT may leave a tail of the same sign
PER_PULSE = 0.03  # of the peak: tails of several CTs, and ringing, can pass for this much of a sinusoid


class Gaps(Struct):
    wave: Array = work_space(SPAN_CYCLES + (STEPS + 1) * STEP_CYCLES)


@kernel
def _smooth(wave: Array, length: int) -> Array:
    """A moving mean, in place. It takes out the ringing of cables."""
    for at in range(len(wave) - length + 1):
        wave[at] = waveform.mean(wave[at : at + length])
    return wave[: len(wave) - length + 1]


@kernel
def samples_needed(bay: Measurements) -> int:
    return cycles(bay, SPAN_CYCLES) + STEPS * cycles(bay, STEP_CYCLES) - 2


@kernel
def _largest_tail(own_peak: float, other_peak: float) -> float:
    """A tail gives back what a pulse of the other sign put into the CT, so it is the smaller of the two lobes."""
    return max(other_peak, TAIL_OF_OWN_SIGN * own_peak)


@kernel
def _least_in_pair(wave: Array, step: int, angle: float, lost: float) -> float:
    lowest, highest = waveform.extremes(wave)
    tail_up, tail_down = _largest_tail(highest, -lowest), _largest_tail(-lowest, highest)
    least, sine = math.inf, math.sin(angle * step)
    for at in range(2 * step, len(wave)):
        a, b, c = wave[at - 2 * step], wave[at - step], wave[at]
        sign = math.copysign(1.0, a + b + c)
        sinusoid, growth = math.sqrt(max(b * b - a * c, 0.0)) / sine, sign * (c - a) / 2 / sine
        beyond_tail = max(abs(c) - (tail_up if sign > 0 else tail_down) - lost, FASTEST_DECAY * abs(a) - abs(c))
        least = min(least, max(sinusoid, growth, BEYOND_TAIL_WEIGHT * beyond_tail))
    swing = min(-lowest, highest)  # a fault's current swings both ways, though its offset may halve one swing
    return min(least, 2 * swing) - PER_PULSE * max(-lowest, highest)


@kernel
def current_without_gap(state: Gaps, bay: Measurements, lost: float) -> float:
    """The amplitude that some pair of cores has drawn at every moment of the last cycle.

    `lost` is what saturated CTs may have lost of the through current.
    """
    if bay.zone.usable_for < samples_needed(bay):
        return 0.0
    most, step = 0.0, cycles(bay, STEP_CYCLES)
    for pair in range(len(PAIRS)):
        wave = mix(bay, bay.zone.residual, PAIRS[pair], samples_needed(bay), 0, state.wave)
        most = max(most, _least_in_pair(_smooth(_smooth(wave, step), step), step, bay.basis.angle, lost))
    return most
