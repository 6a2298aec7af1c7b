"""Finds shorted turns among the pulses of saturated cores and CTs.

The turns are a linear load on one core. So wherever nothing saturates, that core's differential current is a sinusoid
about zero, and the other two are idle. A part of a pulse can look the same, but is bent, one-sided or shared with
another core, and each of those raises the limit. And between pulses a healthy bay's current pauses, while a fault's
never does.
"""

import cmath
import math

from ied.relay.measure import lost_zero_sequence, ringing, waveform
from ied.relay.measure.ct_errors import (
    UNLEARNT_ERROR,
    USUAL_BURDEN_DEG,
    error_share,
    load_that_may_be_lost,
    mislearnt_share,
)
from ied.relay.measure.fourier import size
from ied.relay.measure.signals import (
    Measurements,
    cycles,
    last_cycle,
    mix,
    recent_peaks,
    sinusoid,
    winding,
    window,
    work_space,
)
from ied.relay.measure.waveform import OFFSET, RAMP
from ied.relay.measure.zone import CTS_RECOVERED, LOOPS, MOST_LOAD_PU, other_cores
from ied.relay.phases import NONE, PHASES, only
from ied.relay.verdict import Criterion, Verdict, note
from processbus.support.kernel import Array, Struct, kernel

SINUSOID = Criterion("one_core_sinusoid", "pu", "the sinusoid in one core, in a cycle without a pause")
WORKING_CURRENT = Criterion("working_current", "pu", "the part of one core's sinusoid that no CT's flux explains")

STRIDE_CYCLES = 0.025
PAUSE_CYCLES, PAUSE_SHARE, PAUSE_PER_BEND = 0.08, 0.5, 20.0  # the second is of the sinusoid
LOW_SHARE = 0.17  # small pulses may leave only low moments; about its zero, a sinusoid reaches 0.25 in that time
CREST_SHARE = 0.8  # the supply's harmonics may flatten a crest, but not for the time of two pauses
LEAST_SAMPLES = 4  # one more than a fit's unknowns
SWING_SHARE = 0.55  # of the sinusoid, both ways: a wide pulse is half of one, and another core's swings it back by half

# A stretch's length in cycles, and the weights of its distortion, its offset and the other cores' current. The shorter
# it is, the less bent and the less one-sided is a pulse in it.
Weights = tuple[float, float, float, float]
IN_INRUSH = 0.25, 130.0, 2.0, 5.0
IN_SHORT_GAP = 0.2, 170.0, 2.0, 15.0  # a straight line misfits by 0.6 % here, and must not pass
IN_THROUGH_FAULT = (0.5, 20.0, 1.2, 2.5), (0.3, 40.0, 3.0, 3.0)
PER_RINGING = 0.075  # it may hide a pause, so it still counts as so much distortion
OVER_CREDIBLE = 1.3  # in a through fault: the CTs' pulses may cancel a part of the turns' current

# A CT's error follows its flux, so it lies a quarter cycle from its current, less the angle of its burden.
USUAL_BURDEN = cmath.rect(1, math.radians(USUAL_BURDEN_DEG))
MAGNETISING_SHARE = 0.1  # of its current, that a CT may lose so as a clean sinusoid
PER_MAGNETISING = 0.35  # for burdens at 0° to 40°
COERCIVE_PU = 0.12  # what a steel core takes in phase with the current
PER_THROUGH_BEND = 13.0  # two saturated CTs have left up to 11 times the RMS distortion of the truer one
BEND_PER_LOSS = 1.6  # the RMS distortion that a pulse leaves, over the fundamental that it takes
GAIN_ERROR = 0.02  # of two CTs together
MAGNETISED_GAIN_ERROR = 0.05  # once one-sided current has left one of them near its knee
MAGNETISING_S = 0.1  # by then a fault's own offset has done that, and its pulses fade to a sinusoid's flanks
DELIVERED_PER_LOST = 1.6  # one that never leaves saturation loses more, and delivers less than this
STEADY_BEND = 0.05  # of the amplitude, in a cycle without a pulse
OWN_PHASE_SHARE = 0.6  # a star's phase counts by 2/3 in its core, and a delta's line by 1/√3
SEEN_PER_BESIDE = 2.0  # a wrong ratio shows in the other cores too, and their current has more weight than this
PER_WRONG_RATIO = 1.3  # what half a cycle shows of it there is no pulse, and needs only this margin


class OneCore(Struct):
    own: Array = work_space()
    others: Array = work_space()


@kernel
def _fit_waves(bay: Measurements, own: Array, others: Array) -> tuple[complex, float, float, float]:
    """One core's sinusoid and offset, the other cores' amplitude, and the distortion of all."""
    current, bend, offset, _ = waveform.fit_with_ramp(own, bay.basis.angle, OFFSET)
    across, bend_across = waveform.fit_sinusoid(others, bay.basis.angle, OFFSET)
    return current, offset, size(across), size(complex(bend, bend_across))


@kernel
def _fit(state: OneCore, bay: Measurements, core: int, length: int, back: int) -> tuple[complex, float, float, float]:
    others = mix(bay, bay.zone.residual, other_cores(core), length, back, state.others)
    return _fit_waves(bay, window(bay, bay.zone.residual, core, length, back), others)


@kernel
def _fit_without_ringing(
    state: OneCore, bay: Measurements, core: int, length: int, back: int
) -> tuple[complex, float, float, float]:
    """For as long a stretch of the smoothed current."""
    residual, length = bay.zone.residual, length + ringing.samples_lost(bay)
    own = mix(bay, residual, LOOPS[core], length, back, state.own)
    others = mix(bay, residual, other_cores(core), length, back, state.others)
    rings = PER_RINGING * _fit_waves(bay, own, others)[3]
    current, offset, across, bend = _fit_waves(bay, ringing.take_out(bay, own), ringing.take_out(bay, others))
    return current, offset, across, math.hypot(bend / ringing.FIFTH_LEFT, rings)


@kernel
def _for_own_shape(weights: Weights, bend: float, offset: float) -> float:
    _, per_bend, per_offset, _ = weights
    return size(complex(per_bend * bend, per_offset * offset))


@kernel
def _for_other_cores(weights: Weights, across: float) -> float:
    return weights[3] * across


@kernel
def _movement(state: OneCore, bay: Measurements, core: int, length: int, back: int) -> float:
    """The largest sinusoid for which that stretch is no pause."""
    current, _, across, bend = _fit(state, bay, core, length, back)
    return (size(complex(size(current), across)) + PAUSE_PER_BEND * bend) / PAUSE_SHARE


@kernel
def _most_credible(state: OneCore, bay: Measurements, core: int, wanted: float) -> float:
    """The largest sinusoid that can have flowed throughout the last cycle; or 0 once that is less than `wanted`."""
    lowest, highest = waveform.extremes(last_cycle(bay, bay.zone.residual, core))
    most, length = min(-lowest, highest) / SWING_SHARE, max(LEAST_SAMPLES, cycles(bay, PAUSE_CYCLES))
    for back in range(0, bay.basis.length, cycles(bay, STRIDE_CYCLES)):
        if most < wanted:
            return 0.0
        height = max(recent_peaks(bay, bay.zone.residual, length, back))
        moving = _movement(state, bay, core, length, back)
        if moving < most:  # a pause, unless it is a flattened crest
            moving = max(moving, min(height / CREST_SHARE, _movement(state, bay, core, 2 * length, back)))
        most = min(most, moving, height / LOW_SHARE)
    return most


@kernel
def _has_history(bay: Measurements) -> bool:
    return bay.zone.usable_for > cycles(bay, 1 + IN_THROUGH_FAULT[0][0])


@kernel
def _stands_out(
    state: OneCore, bay: Measurements, verdict: Verdict, core: int, back: int, least: float, most: float
) -> bool:
    """In a stretch that ended `back` samples ago."""
    length, short = cycles(bay, IN_INRUSH[0]), cycles(bay, IN_SHORT_GAP[0])
    for weights, (current, offset, across, bend) in (
        (IN_INRUSH, _fit(state, bay, core, length, back)),
        (IN_INRUSH, _fit_without_ringing(state, bay, core, length, back)),
        (IN_SHORT_GAP, _fit(state, bay, core, short, back)),
    ):
        doubt = math.hypot(_for_own_shape(weights, bend, offset), _for_other_cores(weights, across))
        amplitude, limit = size(current), math.hypot(least, doubt)
        stretch = cycles(bay, weights[0])
        if limit < amplitude < most and amplitude > lost_zero_sequence.in_gap(bay, stretch, back, state.others):
            note(verdict, SINUSOID, amplitude, limit)
            return True
    return False


@kernel
def shows_among_pulses(state: OneCore, bay: Measurements, verdict: Verdict, least: float, within: int) -> int:
    """The faulted core, as a set of phases, if it stood out in the last cycle, and `within` so many samples."""
    for core in range(PHASES if _has_history(bay) else 0):
        most = _most_credible(state, bay, core, least)
        for back in range(0, min(within, bay.basis.length) if most > least else 0, cycles(bay, STRIDE_CYCLES)):
            if _stands_out(state, bay, verdict, core, back, least, most):
                return only(core)
    return NONE


@kernel
def _is_half_a_cycle(bay: Measurements, length: int) -> bool:
    return length >= cycles(bay, 0.5)


@kernel
def _least_delivered(bay: Measurements, core: int, length: int) -> float:
    """By the CTs whose error would lie along that core: those of its own phase, on a star."""
    least = math.inf
    for number in range(bay.winding_count):
        side = winding(bay, number)
        for phase in range(PHASES):
            if abs(side.nameplate_to_cores[core, phase]) > OWN_PHASE_SHARE:
                least = min(least, size(sinusoid(bay, window(bay, side.raw_currents, phase, length, 0))))
    return least


@kernel
def _bend_and_loss(bay: Measurements, cycle: Array, length: int) -> tuple[float, float]:
    """A cycle's distortion, and by how much its fundamental falls short of that of its last stretch."""
    fundamental, bend = waveform.fit_sinusoid(cycle, bay.basis.angle, RAMP)
    return bend, size(sinusoid(bay, cycle[len(cycle) - length :])) - size(fundamental)


@kernel
def _left_by_two_cts(state: OneCore, bay: Measurements, core: int, length: int) -> float:
    """Two sides' CTs that saturate together lose alike, and leave a clean sinusoid. But then neither wave is true.

    A saturated CT delivers less. So if both deliver more in this stretch, they were bent outside it.
    """
    leaving, lost = last_cycle(bay, bay.zone.through_wave, core), last_cycle(bay, bay.zone.raw_differential, core)
    entering = state.others[: len(leaving)]
    for at in range(len(leaving)):
        entering[at] = leaving[at] + lost[at]
    (bend, loss), (other_bend, other_loss) = _bend_and_loss(bay, leaving, length), _bend_and_loss(bay, entering, length)
    return PER_THROUGH_BEND * max(0.0, min(bend, other_bend) - BEND_PER_LOSS * max(0.0, min(loss, other_loss)))


@kernel
def seen_in_no_other_core(through: float, beside: float) -> float:
    """The part of a core's through current whose error of ratio or angle the other cores carry too little to show."""
    return math.sqrt(max(through**2 - (SEEN_PER_BESIDE * beside) ** 2, 0.0))


@kernel
def _from_the_other_cores(bay: Measurements, weights: Weights, across: float, through: float, beside: float) -> float:
    """They show `across` of the current `beside`. That is a pulse, or as far as it may be, a ratio learnt wrongly."""
    most = error_share(bay, mislearnt_share(bay), UNLEARNT_ERROR)
    seen = min(across / (beside + 1e-12), most) if _is_half_a_cycle(bay, cycles(bay, weights[0])) else 0.0
    unseen = most * seen_in_no_other_core(through, beside)
    pulse = _for_other_cores(weights, across - seen * beside)
    return math.sqrt(pulse**2 + (PER_WRONG_RATIO * seen * through) ** 2 + unseen**2)


@kernel
def _working_and_limit(
    state: OneCore, bay: Measurements, core: int, weights: Weights, current: complex, across: float
) -> tuple[float, float]:
    """Against the lesser side's current, since a CT that saturates gives less."""
    length = cycles(bay, weights[0])
    leaving = sinusoid(bay, window(bay, bay.zone.through_wave, core, length, 0))
    beside = size(sinusoid(bay, mix(bay, bay.zone.through_wave, other_cores(core), length, 0, state.others)))
    lesser = leaving + current if size(leaving + current) < size(leaving) else leaving
    through = max(size(leaving), size(leaving + current))
    turned = current * (lesser * USUAL_BURDEN).conjugate() / (size(lesser) + 1e-12)
    delivered = _least_delivered(bay, core, length)
    if max(beside, size(lesser)) < MOST_LOAD_PU or max(beside, delivered) < DELIVERED_PER_LOST * size(current):
        return 0.0, 0.0  # the fault's current may have collapsed, and left a direct one that keeps a CT saturated
    # A core also shows another phase's earth fault, which its own phase's CTs do not carry.
    lost = load_that_may_be_lost(bay) if min(size(lesser), delivered) < MOST_LOAD_PU else 0.0
    magnetising = min(abs(turned.imag), MAGNETISING_SHARE * through)
    errors = math.hypot(lost, _from_the_other_cores(bay, weights, across, through, beside))
    return math.hypot(turned.real, abs(turned.imag) - magnetising), math.hypot(errors, PER_MAGNETISING * magnetising)


@kernel
def _has_pulses(bay: Measurements, core: int) -> bool:
    """Without them, a short stretch would only hide what the other cores' CTs lose."""
    current, bend = waveform.fit_sinusoid(last_cycle(bay, bay.zone.residual, core), bay.basis.angle, OFFSET)
    return bend > STEADY_BEND * size(current)


@kernel
def does_work(state: OneCore, bay: Measurements, verdict: Verdict, station_service: float) -> int:
    """The same, just now, in a fault outside. That takes the turns' voltage, so they may draw less than CTs lose."""
    if not (bay.zone.through > MOST_LOAD_PU and _has_history(bay)):
        return NONE
    is_magnetised = bay.zone.steady_magnetised >= CTS_RECOVERED or bay.zone.heavy_for > MAGNETISING_S * bay.rate
    gain_error = MAGNETISED_GAIN_ERROR if is_magnetised else GAIN_ERROR
    least = math.hypot(max(COERCIVE_PU, station_service, bay.zone.trapped), gain_error * bay.zone.largest_current)
    for core in range(PHASES):
        for weights in IN_THROUGH_FAULT:
            length = cycles(bay, weights[0])
            current, offset, across, bend = _fit(state, bay, core, length, 0)
            doubt, wanted = math.hypot(least, _for_own_shape(weights, bend, offset)), size(current) / OVER_CREDIBLE
            if size(current) > doubt and (_is_half_a_cycle(bay, length) or _has_pulses(bay, core)):
                working, errors = _working_and_limit(state, bay, core, weights, current, across)
                limit = math.hypot(doubt, errors)
                if working > limit:  # only then is it worth fitting both sides' whole cycles
                    limit = max(limit, _left_by_two_cts(state, bay, core, length))
                if working > limit and wanted < _most_credible(state, bay, core, wanted):
                    note(verdict, WORKING_CURRENT, working, limit)
                    return only(core)
    return NONE
