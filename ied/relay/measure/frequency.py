"""Tracks the frequency from how fast the positive sequence turns."""

import cmath
import math

from ied.relay.measure.fourier import FUNDAMENTAL, largest, phasor, sequences, size, tune
from ied.relay.measure.signals import CURRENT, FOURIER, VOLTAGE, Signals, cycles, three, window
from ied.relay.measure.waveform import extremes
from processbus.support.kernel import Array, Struct, array, kernel

RANGE_HZ = 7.0
_AGREEING = 5  # a jump of phase bends fewer estimates than this the same way


class Tracker(Struct):
    waited: int
    count: int
    estimates: Array = array(float, _AGREEING)


@kernel
def _source(signals: Signals) -> int:
    """The first channel of a live voltage, or else of the largest current; -1 if there is neither."""
    best, first, needed = 0.03, -1, 2 * signals.basis.length
    for side in range(3):
        if signals.voltages_for[side] > needed and largest(three(signals, FOURIER, VOLTAGE, side)) > 0.2:
            return VOLTAGE + 3 * side
        current = largest(three(signals, FOURIER, CURRENT, side))
        if signals.currents_for[side] > needed and current > best:
            best, first = current, CURRENT + 3 * side
    return first


@kernel
def positive_sequence(signals: Signals, first: int, back: int) -> complex:
    basis = signals.basis
    return sequences(
        phasor(basis, window(signals, first, basis.length, back), FUNDAMENTAL),
        phasor(basis, window(signals, first + 1, basis.length, back), FUNDAMENTAL),
        phasor(basis, window(signals, first + 2, basis.length, back), FUNDAMENTAL),
    )[1]


@kernel
def track(tracker: Tracker, signals: Signals) -> None:
    tracker.waited += signals.pass_samples
    if tracker.waited < cycles(signals, 0.5):
        return
    tracker.waited, first, back = 0, _source(signals), cycles(signals, 1.0)
    if first < 0:
        tracker.count = 0
        return
    now, before = positive_sequence(signals, first, 0), positive_sequence(signals, first, back)
    if size(now) < 0.02 or abs(size(now) - size(before)) > 0.05 * size(now):
        tracker.count = 0
        return
    slip = cmath.phase(now * before.conjugate() * cmath.exp(-1j * signals.basis.angle * back))
    tracker.estimates[tracker.count % _AGREEING] = signals.frequency_hz + slip / back * signals.rate / (2 * math.pi)
    tracker.count += 1
    lowest, highest = extremes(tracker.estimates)
    middle = (lowest + highest) / 2
    error = abs(middle - signals.frequency_hz)
    if tracker.count >= _AGREEING and error > 0.001 and highest - lowest < max(0.004, 0.5 * error):
        signals.frequency_hz = min(max(middle, signals.nominal_hz - RANGE_HZ), signals.nominal_hz + RANGE_HZ)
        tune(signals.basis, signals.rate / signals.frequency_hz)
