"""Takes out of a gap's current whatever saturated CTs' tails can explain.

A CT's error rises and falls with its flux, which is the integral of what it delivers. So each CT can add only one
shape, with one sign, to its own phase. That error never passes zero, so it swings by little more than its own tail.
"""

import cmath

from ied.relay.measure import waveform
from ied.relay.measure.fourier import size, squared
from ied.relay.measure.lost_zero_sequence import ZERO_SEQUENCE
from ied.relay.measure.signals import Measurements, Side, mix, sides, sinusoid, window, work_space
from ied.relay.measure.zone import weigh
from ied.relay.phases import PHASES
from ied.relay.protection.gap_search import AXES, Stretch
from ied.settings.limits import MAX_SIDES
from processbus.support.kernel import Array, Struct, array, kernel

MOST_PER_TAIL = 1.2
SWEEPS = 8  # each leaves about a quarter of the misfit
_CTS = MAX_SIDES * PHASES


class Tails(Struct):
    # Each CT's largest error, as sequences of the differential; and the share of it that fits best.
    positives: Array = array(complex, _CTS)
    negatives: Array = array(complex, _CTS)
    shares: Array = array(float, _CTS)
    wave: Array = work_space()


@kernel
def _largest_error(state: Tails, bay: Measurements, gap: Stretch, side: Side, phase: int) -> complex:
    current, flux = window(bay, side.raw_currents, phase, gap.length, gap.back), 0.0
    for at in range(gap.length):
        state.wave[at], flux = flux + current[at] / 2, flux + current[at]
    tail = waveform.fit_with_ramp(current, bay.basis.angle, waveform.OFFSET)[2]
    shape = sinusoid(bay, state.wave[: gap.length])
    most, to_now = MOST_PER_TAIL * abs(tail), cmath.exp(1j * bay.basis.angle * gap.back)
    return -most * shape / (size(shape) + 1e-12) * to_now


@kernel
def unexplained(state: Tails, bay: Measurements, gap: Stretch, negative: complex) -> tuple[complex, complex]:
    """What is left of the gap's positive sequence, and of `negative`. It is least squares, for one CT at a time."""
    positive = gap.positive
    for index, side in enumerate(sides(bay)):
        for phase in range(PHASES):
            ct, error = index * PHASES + phase, _largest_error(state, bay, gap, side, phase)
            to_cores = side.currents_to_cores[:, phase]
            axis = complex(weigh(AXES[0], to_cores), weigh(AXES[1], to_cores)) / 2
            state.positives[ct], state.negatives[ct], state.shares[ct] = error * axis, error * axis.conjugate(), 0.0
    for _ in range(SWEEPS):
        for ct in range(bay.side_count * PHASES):
            along = (positive * state.positives[ct].conjugate() + negative * state.negatives[ct].conjugate()).real
            step = min(max(along / (2 * squared(state.positives[ct]) + 1e-18), -state.shares[ct]), 1 - state.shares[ct])
            state.shares[ct] += step
            positive, negative = positive - step * state.positives[ct], negative - step * state.negatives[ct]
    return positive, negative


@kernel
def shared_tail(state: Tails, bay: Measurements, gap: Stretch) -> float:
    """What a side's three CTs leave alike. The differential hides it as zero sequence, but not their unlike errors."""
    most = 0.0
    for side in sides(bay):
        wave = mix(bay, side.raw_currents, ZERO_SEQUENCE, gap.length, gap.back, state.wave)
        most = max(most, abs(waveform.fit_with_ramp(wave, bay.basis.angle, waveform.OFFSET)[2]))
    return most
