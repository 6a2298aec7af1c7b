"""Takes out of a gap's current whatever saturated CTs' tails can explain.

A CT's error rises and falls with its flux, which is the integral of what it delivers. So each CT can add only one
shape, with one sign, to its own phase. That error never passes zero, so it swings by little more than its own tail.
"""

import cmath

from ied.relay.measure import waveform
from ied.relay.measure.ct_errors import USUAL_BURDEN_DEG
from ied.relay.measure.fourier import lead_deg, size, squared
from ied.relay.measure.lost_zero_sequence import ZERO_SEQUENCE, shown_by
from ied.relay.measure.signals import Measurements, Side, mix, sides, sinusoid, window, work_space
from ied.relay.measure.zone import weigh
from ied.relay.phases import PHASES
from ied.relay.protection.gap_search import AXES, Stretch, to_now
from ied.settings.limits import MAX_SIDES
from processbus.support.kernel import Array, Struct, array, kernel

MOST_PER_TAIL = 1.2
SWEEPS = 8  # each leaves about a quarter of the misfit
_CTS = MAX_SIDES * PHASES

# A hump.
MOST_UNSHOWN = 0.3  # of the negative sequence; on a tie, the feeding side takes more of shorted turns' zero sequence
CREST_SHARE, MOST_UNSHOWN_AT_CREST = 0.8, 0.5  # with no tail, its crest lies mid-gap; the load's zero sequence blurs it
SPREAD_DEG = 50.0  # about the usual burden, which makes the flux lead the current's integral


class Tails(Struct):
    # Each CT's largest error, as sequences of the differential; and the share of it that fits best.
    positives: Array = array(complex, _CTS)
    negatives: Array = array(complex, _CTS)
    shares: Array = array(float, _CTS)
    wave: Array = work_space()


@kernel
def _axis(side: Side, phase: int) -> complex:
    """What turns that CT's error into the differential's positive sequence. Its conjugate gives the negative."""
    to_cores = side.currents_to_cores[:, phase]
    return complex(weigh(AXES[0], to_cores), weigh(AXES[1], to_cores)) / 2


@kernel
def _shape_of_error(state: Tails, bay: Measurements, gap: Stretch, side: Side, phase: int) -> complex:
    """A phasor of size 1 that opposes the CT's flux."""
    current, flux = window(bay, side.raw_currents, phase, gap.length, gap.back), 0.0
    for at in range(gap.length):
        state.wave[at], flux = flux + current[at] / 2, flux + current[at]
    shape = sinusoid(bay, state.wave[: gap.length])
    return -shape / (size(shape) + 1e-12) * to_now(bay, gap)


@kernel
def _largest_error(state: Tails, bay: Measurements, gap: Stretch, side: Side, phase: int) -> complex:
    current = window(bay, side.raw_currents, phase, gap.length, gap.back)
    tail = waveform.fit_with_ramp(current, bay.basis.angle, waveform.OFFSET)[2]
    return MOST_PER_TAIL * abs(tail) * _shape_of_error(state, bay, gap, side, phase)


@kernel
def unexplained(state: Tails, bay: Measurements, gap: Stretch, negative: complex) -> tuple[complex, complex]:
    """What is left of the gap's positive sequence, and of `negative`. It is least squares, for one CT at a time."""
    positive = gap.positive
    for index, side in enumerate(sides(bay)):
        for phase in range(PHASES):
            ct, error, axis = index * PHASES + phase, _largest_error(state, bay, gap, side, phase), _axis(side, phase)
            state.positives[ct], state.negatives[ct], state.shares[ct] = error * axis, error * axis.conjugate(), 0.0
    for _ in range(SWEEPS):
        for ct in range(bay.side_count * PHASES):
            along = (positive * state.positives[ct].conjugate() + negative * state.negatives[ct].conjugate()).real
            step = min(max(along / (2 * squared(state.positives[ct]) + 1e-18), -state.shares[ct]), 1 - state.shares[ct])
            state.shares[ct] += step
            positive, negative = positive - step * state.positives[ct], negative - step * state.negatives[ct]
    return positive, negative


@kernel
def is_one_cts_hump(state: Tails, bay: Measurements, gap: Stretch, negative: complex) -> bool:
    """A load may take a CT past its knee in each gap alone. That leaves little tail, but shows in its side's sum.

    Shorted turns may show as much in the sum of the side that feeds them. But that side's CTs would make it lead.
    """
    for side in sides(bay):
        zero = shown_by(bay, side, gap.length, gap.back, state.wave)
        error, middle = PHASES * zero * to_now(bay, gap), zero * cmath.exp(-0.5j * bay.basis.angle * gap.length)
        most = MOST_UNSHOWN_AT_CREST if abs(middle.real) > CREST_SHARE * size(zero) else MOST_UNSHOWN
        for phase in range(PHASES):
            if size(negative - error * _axis(side, phase).conjugate()) < most * size(negative):
                lead = lead_deg(error, _shape_of_error(state, bay, gap, side, phase))
                if abs(lead - USUAL_BURDEN_DEG) < SPREAD_DEG:
                    return True
    return False


@kernel
def shared_tail(state: Tails, bay: Measurements, gap: Stretch) -> float:
    """What a side's three CTs leave alike. The differential hides it as zero sequence, but not their unlike errors."""
    most = 0.0
    for side in sides(bay):
        wave = mix(bay, side.raw_currents, ZERO_SEQUENCE, gap.length, gap.back, state.wave)
        most = max(most, abs(waveform.fit_with_ramp(wave, bay.basis.angle, waveform.OFFSET)[2]))
    return most
