"""Releases the differential while CTs may be saturated, as when a fault moves into the zone.

A saturated CT recovers for part of every cycle, and errs one way; a fault's current does neither. CTs on both sides
can together err both ways, but their error is largest where the current passes zero and the flux peaks. A fault takes
a share of the current, so it passes zero with it.

One thing keeps a CT from recovering: a supply that collapses traps the fault's current as a direct one. The
differential must then be nearly as large as that current was.
"""

import cmath
import math

from ied.relay.measure import waveform
from ied.relay.measure.fourier import FUNDAMENTAL, largest, phasor, size
from ied.relay.measure.signals import FOURIER, HV, Measurements, Side, cycles, filling_samples, mix, sides, work_space
from ied.relay.measure.waveform import OFFSET, RAMP
from ied.relay.measure.zone import LOOPS, largest_differential, loop_weights, weigh
from ied.relay.phases import PHASES
from ied.relay.protection import inrush
from ied.relay.verdict import Criterion, Verdict, above, note
from ied.settings import Settings
from ied.settings.limits import MAX_SIDES
from processbus.support.kernel import Array, Struct, array, kernel

CONSIDERABLE = Criterion("considerable", "pu", "the differential current during an external fault")
WHOLE_WAVE = Criterion("whole_wave", "pu", "the differential current, as a sinusoid that swings both ways with no gap")
REVERSES = Criterion("reverses", "pu", "the differential current that reverses with the feeding current")

INSIDE_SHARE = 0.25  # of the restraint: more than taps and unsaturated CTs can cause
RECOVERY_PU, RECOVERY_IMPEDANCE_PERCENT = (
    2.0,
    12.0,
)  # a recovery inrush swings less both ways; more if the impedance is lower
BEYOND_ENERGISING = 1.75  # times that, for an energising inrush

# A whole wave.
LEAST_PU, OVER_LOAD = 0.3, 1.2  # after the fault is cleared, a CT may still pass none of the load
RESTORED_MARGIN = 1.25  # over a recovery inrush, which the corrector may take for saturation
DISTORTION, RAW_DISTORTION, RESTORED_DISTORTION = 0.1, 0.03, 0.04  # the most above the characteristic, and below it
BLOCKS_FROM = 0.04  # of distortion, the inrush blocks count too: clearing a fault may start an inrush
RAW_SWING, RESTORED_SWING = 0.2, 0.4  # of the amplitude, that the raw current must reach both ways
AGREEMENT, AGREEING_FROM, AGREEING_CYCLES = 0.05, 0.4, 1 / 3  # raw and restored current agree where they are large
GAP_LEVEL, GAP_CYCLES = 0.15, 1 / 9  # a sinusoid crosses that band in a twentieth of a cycle

# A reversal.
REVERSAL_CYCLES = 0.15  # either side of a current zero
LEADING_LOOP = 0.75  # of the largest: in a lesser loop, two cores' inrush can pass for a sinusoid
# The least differential over a recovery inrush, its least share of the feeding current, and the most that it may bend.
CLEAN_REVERSAL, LARGE_REVERSAL = (1.0, 0.32, 0.005), (1.25, 0.45, 0.018)

# A collapse of the supply.
FALLEN = 0.65  # of rated voltage, or of the current that flowed
FALL_MARGIN_PU = 0.5  # load may come and go
REMEMBERED_CYCLES = 8.0


class EvolvingFault(Struct):
    currents: Array = array(float, MAX_SIDES, PHASES)  # the largest lately
    restraint: float  # the largest of this external fault
    beyond_recovery: float  # pu
    least: float  # that a collapsed supply demands of the differential
    weights: Array = array(float, PHASES)
    differential: Array = work_space(1.5)
    other: Array = work_space(1.5)  # the raw differential, or a side's current


def configure(state: EvolvingFault, settings: Settings) -> None:
    assert settings.transformer
    state.beyond_recovery = RECOVERY_PU * max(1.0, RECOVERY_IMPEDANCE_PERCENT / settings.transformer.impedance_percent)


@kernel
def _hv_voltage_has_fallen(bay: Measurements) -> bool:
    lowest = math.inf
    for loop in range(len(LOOPS)):
        lowest = min(lowest, size(weigh(LOOPS[loop], bay.sides[HV].voltages.phasors[FOURIER])))
    return lowest < FALLEN


@kernel
def _current_falls_on_every_side(state: EvolvingFault, bay: Measurements) -> bool:
    kept, everywhere = 1 - bay.pass_samples / cycles(bay, REMEMBERED_CYCLES), True
    for index, side in enumerate(sides(bay)):
        fallen = not side.in_service
        for phase in range(PHASES):
            current = size(side.currents.phasors[FOURIER, phase])
            state.currents[index, phase] = max(current, kept * state.currents[index, phase])
            fallen |= current < FALLEN * state.currents[index, phase] - FALL_MARGIN_PU
        everywhere &= fallen
    return everywhere


@kernel
def watch_supply(state: EvolvingFault, bay: Measurements, after_external_fault: bool) -> None:
    """Without HV voltages, a collapse shows as current that falls on every side; so does a fault's clearing."""
    if not after_external_fault:
        state.restraint = state.least = 0.0
        state.currents[:] = 0.0
        return
    state.restraint = max(largest(bay.zone.restraint), state.restraint)
    collapsed = _current_falls_on_every_side(state, bay)
    if bay.sides[HV].voltages.usable_for >= filling_samples(bay):
        collapsed = _hv_voltage_has_fallen(bay)
    state.least = FALLEN * state.restraint if collapsed else 0.0


@kernel
def is_considerable(bay: Measurements, verdict: Verdict, pickup: float) -> bool:
    """The through current may hold a fault below the characteristic, and a wrong restoration may hide it."""
    most = max(largest_differential(bay), largest(bay.zone.raw_differential.phasors[FOURIER]))
    return above(verdict, CONSIDERABLE, most, max(pickup, INSIDE_SHARE * largest(bay.zone.restraint)))


@kernel
def _swings_both_ways(raw: Array, least: float) -> bool:
    lowest, highest = waveform.extremes(raw)
    return min(-lowest, highest) > least


@kernel
def _raw_current_agrees(raw: Array, wave: Array, amplitude: float) -> bool:
    agreeing = 0
    for at in range(len(raw)):
        if abs(raw[at] - wave[at]) < AGREEMENT * amplitude and abs(raw[at]) > AGREEING_FROM * amplitude:
            agreeing += 1
    return agreeing > AGREEING_CYCLES * len(raw)


@kernel
def _is_whole(
    blocks: inrush.Blocks, bay: Measurements, verdict: Verdict, wave: Array, raw: Array, limits: tuple[float, ...]
) -> bool:
    """Restored current may show the shape, but the raw current must swing both ways, and agree with much of it."""
    least, distortion, swing = limits
    fundamental, residual = waveform.fit_sinusoid(wave, bay.basis.angle, RAMP)
    amplitude = size(fundamental)
    return (
        above(verdict, WHOLE_WAVE, amplitude, least)
        and residual <= distortion * amplitude
        and not (residual > BLOCKS_FROM * amplitude and inrush.find_blocks(blocks, bay, verdict, wave))
        and _swings_both_ways(raw, swing * amplitude)
        and _raw_current_agrees(raw, wave, amplitude)
        and waveform.longest_gap(wave, GAP_LEVEL * amplitude) < GAP_CYCLES * len(wave)
    )


@kernel
def is_whole_wave(
    state: EvolvingFault, blocks: inrush.Blocks, bay: Measurements, verdict: Verdict, picked_up: bool
) -> bool:
    """A sinusoid that swings both ways with no gap. Below the characteristic it must be cleaner."""
    zone, length = bay.zone, bay.basis.length
    load = min(max(zone.through, zone.steady_current), 1.0)
    least = max(LEAST_PU, INSIDE_SHARE * largest(zone.restraint), OVER_LOAD * load, state.least)
    raw_limits = least, DISTORTION if picked_up else RAW_DISTORTION, RAW_SWING
    least_restored = max(least, RESTORED_MARGIN * state.beyond_recovery)
    restored_limits = least_restored, DISTORTION if picked_up else RESTORED_DISTORTION, RESTORED_SWING
    for loop in range(len(LOOPS)):
        raw = mix(bay, zone.raw_differential, LOOPS[loop], length, 0, state.other)
        restored = mix(bay, zone.differential, LOOPS[loop], length, 0, state.differential)
        if _is_whole(blocks, bay, verdict, raw, raw, raw_limits):
            return True
        if _is_whole(blocks, bay, verdict, restored, raw, restored_limits):
            return True
    return False


@kernel
def _loop_current(state: EvolvingFault, bay: Measurements, side: Side, loop: int, length: int) -> Array:
    return mix(bay, side.raw_currents, loop_weights(side, LOOPS[loop], state.weights), length, 0, state.other)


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
def reverses_with_the_current(state: EvolvingFault, bay: Measurements, verdict: Verdict, energised: bool) -> bool:
    """At both of the last two current zeros, and as a sinusoid at one of them."""
    length = bay.basis.length + 2 * cycles(bay, REVERSAL_CYCLES) + bay.pass_samples
    most = current = 0.0
    for loop in range(len(LOOPS)):
        most = max(most, _amplitude(bay, loop))
    beyond_inrush = state.beyond_recovery * (1.0 if energised else BEYOND_ENERGISING)
    if most < max(state.least, beyond_inrush) or bay.zone.usable_for < length:
        return False
    for loop in range(len(LOOPS)):
        current = max(current, _feeding_side(state, bay, loop)[1])
    for loop in range(len(LOOPS)):
        if _amplitude(bay, loop) > LEADING_LOOP * most:
            feed = _loop_current(state, bay, bay.sides[_feeding_side(state, bay, loop)[0]], loop, length)
            differential = mix(bay, bay.zone.raw_differential, LOOPS[loop], length, 0, state.differential)
            up, up_bend = _last_reversal(bay, differential, feed, 1.0)
            down, down_bend = _last_reversal(bay, differential, feed, -1.0)
            for least, share, bend in (CLEAN_REVERSAL, LARGE_REVERSAL):
                large = _amplitude(bay, loop) > least * state.beyond_recovery and min(up, down) > share * current
                if large and min(up_bend, down_bend) < bend:
                    note(verdict, REVERSES, min(up, down), share * current)
                    return True
    return False
