"""The one shape that no healthy transformer's differential current has: a whole cycle without a gap.

A core, and a CT, each come out of saturation for part of every cycle. Nothing then flows but a saturated CT's tail,
which dies away. A fault's current never pauses.

Three successive values a, b and c of a sinusoid give b² − ac = (amplitude × sin step)² wherever they lie. For
anything that dies away as an exponential does, or more slowly, that is 0 or less. So it measures a sinusoid in a sixth
of a cycle, and is blind to tails.
"""

import math

from ied.relay.measure import waveform
from ied.relay.measure.ct_errors import had_pulses
from ied.relay.measure.signals import Measurements, cycles, mix, work_space
from ied.relay.measure.zone import PAIRS
from ied.relay.phases import next_phase
from ied.relay.verdict import Criterion
from processbus.support.kernel import Array, Struct, array, kernel

NO_GAP = Criterion("no_gap", "pu", "the current that has flowed without a gap for a whole cycle")

STEP_CYCLES = 0.05  # between a, b and c; with their smoothing they span 72°, the shortest gap of an inrush
SPAN_CYCLES = 1.05  # a gap comes every cycle, at any frequency that the tracker may have missed
STEPS = 4  # that the span needs before it: two to smooth, and two for a and b
BEYOND_TAIL_WEIGHT = 3.0
TAIL_OF_OWN_SIGN = 0.2  # of a pulse: the pair's other CT may leave a tail of the same sign
HALF_WAVE_CYCLES = 0.22  # a cable rings at the third harmonic or above, so its half-waves are shorter
MOST_TURNS, TURN_SHARE = 3, 0.02  # in a row, as quick as that, of a fault's current with a pulse on it
BORNE_OUT = 3.0  # times the larger of the other two pairs; their sum is the first
TWO_CORES_SHARE = 0.75  # of the highest pair: one with two cores' pulses is highest, until a CT shrinks them
PER_PULSE = 0.055  # of the peak: tails of several CTs, and ringing, can pass for this much of a sinusoid


class Gaps(Struct):
    waves: Array = work_space(SPAN_CYCLES + (STEPS + 1) * STEP_CYCLES, len(PAIRS))
    amplitudes: Array = work_space(SPAN_CYCLES + STEP_CYCLES, len(PAIRS))  # of the sinusoid at each moment
    swings: Array = array(float, len(PAIRS))  # the largest sinusoid that each wave has room for
    peaks: Array = array(float, len(PAIRS))


@kernel
def _largest_tail(own_peak: float, other_peak: float) -> float:
    """A tail gives back what a pulse of the other sign put into the CT, so it is the smaller of the two."""
    return max(other_peak, TAIL_OF_OWN_SIGN * own_peak)


@kernel
def _quick_turns(wave: Array, least: float, within: int) -> int:
    """The most times in a row that it turns back by at least so much, each `within` so many samples of the last."""
    most, run, way, furthest, turned = 0, 0, 1.0, 0, 0
    for at in range(len(wave)):
        if (wave[at] - wave[furthest]) * way > 0:
            furthest = at
        elif (wave[furthest] - wave[at]) * way > least:
            run = run + 1 if turned and furthest - turned < within else 1
            most, way, turned, furthest = max(most, run), -way, furthest, at
    return most


@kernel
def _lasting_extremes(wave: Array, length: int) -> tuple[float, float]:
    """Of the half-waves that last so long."""
    lowest = highest = furthest = 0.0
    run = 0
    for value in wave:
        if value * furthest < 0:
            run, furthest = 0, 0.0
        run, furthest = run + 1, value if abs(value) > abs(furthest) else furthest
        if run >= length:
            lowest, highest = min(lowest, furthest), max(highest, furthest)
    return lowest, highest


@kernel
def _find_amplitudes(
    state: Gaps, pair: int, wave: Array, step: int, sine: float, lost: float, earlier: tuple[float, float]
) -> None:
    """A saturated CT shrinks each pulse after the first, but not its tails. So the `earlier` extremes count too."""
    lowest, highest = waveform.extremes(wave)
    up, down = max(highest, earlier[1]), -min(lowest, earlier[0])
    tail_up, tail_down = _largest_tail(up, down), _largest_tail(down, up)
    for at in range(len(wave) - 2 * step):
        a, b, c = wave[at], wave[at + step], wave[at + 2 * step]
        sign = math.copysign(1.0, a + b + c)
        sinusoid, growth = math.sqrt(max(b * b - a * c, 0.0)) / sine, sign * (c - a) / 2 / sine
        beyond_tail = BEYOND_TAIL_WEIGHT * (abs(c) - (tail_up if sign > 0 else tail_down) - lost)
        movement = max(abs(c - a) / sine, abs(a - 2 * b + c) / sine**2)  # what is flat is a gap, however high
        state.amplitudes[pair, at] = max(sinusoid, growth, min(beyond_tail, movement))


@kernel
def _find_swing(state: Gaps, pair: int, wave: Array, shortest: int) -> None:
    """A fault's current swings both ways, though its offset may halve one swing. Ringing may fill a gap."""
    lowest, highest = waveform.extremes(wave)
    rings = _quick_turns(wave, TURN_SHARE * (highest - lowest), shortest) > MOST_TURNS
    down, up = _lasting_extremes(wave, shortest)
    state.swings[pair] = 0.0 if rings else 2 * min(-down, up)
    state.peaks[pair] = max(-lowest, highest)


@kernel
def _credible(state: Gaps, pair: int, amplitude: float) -> float:
    return min(amplitude, state.swings[pair]) - PER_PULSE * state.peaks[pair]


@kernel
def _in_the_other_pairs(state: Gaps, pair: int, span: int, step: int) -> float:
    """Where both have a gap, so has this one, even if two cores' pulses leave it too short to be seen there."""
    least = math.inf
    for at in range(span):
        first, last = max(0, at - step), min(span, at + step + 1)
        one = waveform.extremes(state.amplitudes[next_phase(pair, 1), first:last])[0]
        least = min(least, max(one, waveform.extremes(state.amplitudes[next_phase(pair, 2), first:last])[0]))
    return least


@kernel
def _in_some_pair_throughout(state: Gaps, bay: Measurements, span: int, step: int) -> float:
    """Once two CTs have saturated, any pair may hide its gap: the difference of two tails is no tail."""
    most, hiding_from = 0.0, 0.0 if had_pulses(bay) else TWO_CORES_SHARE * waveform.peak(state.peaks)
    for pair in range(len(PAIRS)):
        own = _credible(state, pair, waveform.extremes(state.amplitudes[pair, :span])[0])
        if own > most and state.peaks[pair] > hiding_from:
            own = min(own, BORNE_OUT * _in_the_other_pairs(state, pair, span, step))
        most = max(most, own)
    return most


@kernel
def _measure(state: Gaps, bay: Measurements, length: int, span: int, step: int, lost: float) -> None:
    sine = math.sin(bay.basis.angle * step)
    for pair in range(len(PAIRS)):
        earlier = waveform.extremes(mix(bay, bay.zone.residual, PAIRS[pair], span, length, state.waves[pair]))
        wave = waveform.smooth(mix(bay, bay.zone.residual, PAIRS[pair], length, 0, state.waves[pair]), step, step)
        _find_amplitudes(state, pair, wave, step, sine, lost, earlier)
        _find_swing(state, pair, wave, cycles(bay, HALF_WAVE_CYCLES))


@kernel
def current_without_gap(state: Gaps, bay: Measurements, lost: float) -> float:
    """The amplitude that has flowed at every moment of the last cycle.

    `lost` is what saturated CTs may have lost of the through current.
    """
    span, step = cycles(bay, SPAN_CYCLES), cycles(bay, STEP_CYCLES)
    length = span + STEPS * step - 2
    if bay.zone.usable_for < length:
        return 0.0
    _measure(state, bay, length, span, step, lost)
    return _in_some_pair_throughout(state, bay, span, step)
