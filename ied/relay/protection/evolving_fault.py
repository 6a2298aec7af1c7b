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
from ied.relay.measure.signals import (
    CURRENT,
    DIFFERENTIAL_WAVE,
    FOURIER,
    RAW_CURRENT,
    RAW_DIFFERENTIAL,
    VOLTAGE,
    Signals,
    cycles,
    filled,
    last_cycle,
    mix,
    three,
)
from ied.relay.measure.waveform import OFFSET, RAMP
from ied.relay.measure.zone import LOOPS, Zone, weigh
from ied.relay.protection import inrush
from ied.relay.protection.inrush import Inrush
from ied.settings import Settings
from processbus.support.kernel import Array, Struct, array, kernel

_INSIDE_SHARE = 0.25  # of the restraint: more than taps and unsaturated CTs can cause
_REVERSAL_CYCLES = 0.15  # either side of a current zero
# The least differential over `beyond_recovery`, its least share of the largest current, and one reversal's most bend.
_REVERSALS = ((1.0, 0.32, 0.005), (1.25, 0.45, 0.018))
_BEYOND_ENERGISING = 1.75
_FALLEN, _REMEMBERED_CYCLES = 0.65, 8.0


class EvolvingFault(Struct):
    currents: Array = array(float, 3, 3)  # the largest lately, by side and phase
    restraint: float  # the largest of this external fault
    beyond_recovery: float  # pu: more than a recovery inrush puts into a wave that swings both ways
    least: float  # that a collapsed supply demands of the differential
    inside_for: int


def configure(state: EvolvingFault, settings: Settings) -> None:
    state.beyond_recovery = max(2.0, 24 / settings.transformer.impedance_percent if settings.transformer else 0.0)


@kernel
def _lowest_hv_voltage(signals: Signals) -> float:
    voltages, lowest = three(signals, FOURIER, VOLTAGE, 0), math.inf
    for loop in range(len(LOOPS)):
        lowest = min(lowest, size(weigh(LOOPS[loop], voltages)))
    return lowest


@kernel
def watch_supply(state: EvolvingFault, zone: Zone, signals: Signals, restraint: float, held: bool) -> None:
    """Without HV voltages, a collapse shows as current that falls on every side; so does a fault's clearing."""
    kept, collapsed = held * (1 - signals.pass_samples / cycles(signals, _REMEMBERED_CYCLES)), held
    state.restraint = max(restraint, state.restraint) * held
    for side in range(zone.sides):
        fallen = not zone.in_service[side]
        for phase, value in enumerate(three(signals, FOURIER, CURRENT, side)):
            state.currents[side, phase] = max(size(value) * held, kept * state.currents[side, phase])
            fallen |= size(value) < _FALLEN * state.currents[side, phase] - 0.5
        collapsed &= fallen
    if held and filled(signals, signals.voltages_for[0]):
        collapsed = _lowest_hv_voltage(signals) < _FALLEN
    state.least = _FALLEN * state.restraint * collapsed


@kernel
def is_considerable(zone: Zone, signals: Signals, pickup: float, restraint: float) -> bool:
    """The through current may hold a fault below the characteristic, and a wrong restoration may hide it."""
    most = largest(zone.differential[0])
    for phase in range(3):
        most = max(most, size(phasor(signals.basis, last_cycle(signals, RAW_DIFFERENTIAL + phase), FUNDAMENTAL)))
    return most > max(pickup, _INSIDE_SHARE * restraint)


@kernel
def _is_fault_wave(blocks: Inrush, signals: Signals, first: int, loop: int, least: float, tolerance: float) -> bool:
    wave = mix(signals, 0, first, LOOPS[loop], signals.basis.length, 0)
    fundamental, residual = waveform.fit_sinusoid(wave, signals.basis.angle, RAMP)
    amplitude = size(fundamental)
    if amplitude < least or residual > tolerance * amplitude:
        return False
    if residual > 0.04 * amplitude and inrush.blocks(blocks, signals, wave):  # clearing a fault may start an inrush
        return False
    # Restored current may show the shape, but the raw current must swing both ways, and agree with much of it.
    raw, agreeing = mix(signals, 1, RAW_DIFFERENTIAL, LOOPS[loop], signals.basis.length, 0), 0
    for at in range(len(raw)):
        agreeing += abs(raw[at] - wave[at]) < 0.05 * amplitude and abs(raw[at]) > 0.4 * amplitude
    lowest, highest = waveform.extremes(raw)
    swings = min(-lowest, highest) > (0.2 if first == RAW_DIFFERENTIAL else 0.4) * amplitude
    return swings and agreeing > len(raw) / 3 and waveform.longest_gap(wave, 0.15 * amplitude) < len(wave) / 9


@kernel
def is_whole_wave(
    state: EvolvingFault, blocks: Inrush, zone: Zone, signals: Signals, restraint: float, picked_up: bool
) -> bool:
    """A sinusoid that swings both ways with no gap. Below the characteristic it must be cleaner."""
    # After the fault is cleared a CT may still pass none of the load.
    load = min(max(zone.through, zone.steady_current), 1.0)
    least, found = max(0.3, _INSIDE_SHARE * restraint, 1.2 * load, state.least), False
    restored = max(least, 1.25 * state.beyond_recovery)
    for loop in range(len(LOOPS)):
        found = found or _is_fault_wave(blocks, signals, RAW_DIFFERENTIAL, loop, least, 0.1 if picked_up else 0.03)
        found = found or _is_fault_wave(blocks, signals, DIFFERENTIAL_WAVE, loop, restored, 0.1 if picked_up else 0.04)
    return found


@kernel
def _loop_current(zone: Zone, signals: Signals, side: int, loop: int, length: int) -> Array:
    """One side's raw part of a loop's differential current."""
    weights, cores, matrix = signals.scratch[5, :3], LOOPS[loop], zone.matrices[side]
    for phase in range(3):
        weights[phase] = cores[0] * matrix[0, phase] + cores[1] * matrix[1, phase] + cores[2] * matrix[2, phase]
    return mix(signals, 1, RAW_CURRENT + 3 * side, weights, length, 0)


@kernel
def _feeding_side(zone: Zone, signals: Signals, loop: int) -> tuple[int, float]:
    feeding, most = 0, 0.0
    for side in range(zone.sides):
        wave = _loop_current(zone, signals, side, loop, signals.basis.length)
        current = size(phasor(signals.basis, wave, FUNDAMENTAL))
        if current > most:
            feeding, most = side, current
    return feeding, most


@kernel
def _last_reversal(signals: Signals, differential: Array, feed: Array, sign: float) -> tuple[float, float]:
    """Where `feed` last took this sign: the amplitude of the differential that went with it, and how bent that was."""
    half = cycles(signals, _REVERSAL_CYCLES)
    for at in range(len(feed) - half, half - 1, -1):
        if feed[at - 1] * sign <= 0 < feed[at] * sign:
            wave = differential[at - half : at + half]
            fundamental, residual = waveform.fit_sinusoid(wave, signals.basis.angle, OFFSET)
            rising = -(fundamental * cmath.exp(-1j * signals.basis.angle * (half - 0.5))).imag
            lowest, highest = waveform.extremes(wave)
            return rising * sign, residual / max(min(-lowest, highest), 1e-12)
    return 0.0, 1.0


@kernel
def _amplitude(signals: Signals, loop: int) -> float:
    wave = mix(signals, 0, RAW_DIFFERENTIAL, LOOPS[loop], signals.basis.length, 0)
    return size(phasor(signals.basis, wave, FUNDAMENTAL))


@kernel
def reverses_with_the_current(state: EvolvingFault, zone: Zone, signals: Signals, energised: bool) -> bool:
    """At both of the last two current zeros, and as a sinusoid at one of them."""
    length = signals.basis.length + 2 * cycles(signals, _REVERSAL_CYCLES) + signals.pass_samples
    most = current = 0.0
    for loop in range(len(LOOPS)):
        most = max(most, _amplitude(signals, loop))
    beyond_inrush = state.beyond_recovery * (1.0 if energised else _BEYOND_ENERGISING)
    if most < max(state.least, beyond_inrush) or zone.usable_for < length:
        return False
    for loop in range(len(LOOPS)):
        current = max(current, _feeding_side(zone, signals, loop)[1])
    for loop in range(len(LOOPS)):
        amplitude = _amplitude(signals, loop)
        if amplitude > 0.75 * most:  # in a lesser loop, two cores' inrush can pass for a sinusoid
            feed = _loop_current(zone, signals, _feeding_side(zone, signals, loop)[0], loop, length)
            differential = mix(signals, 0, RAW_DIFFERENTIAL, LOOPS[loop], length, 0)
            up, up_bend = _last_reversal(signals, differential, feed, 1.0)
            down, down_bend = _last_reversal(signals, differential, feed, -1.0)
            for least, share, bend in _REVERSALS:
                large = amplitude > least * state.beyond_recovery and min(up, down) > share * current
                if large and min(up_bend, down_bend) < bend:
                    return True
    return False
