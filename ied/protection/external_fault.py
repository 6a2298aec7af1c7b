"""The external-fault detector.

Measured: instantaneous currents, and their change since the last cycle.
Criterion: current rises while the differential stays small. A CT needs some milliseconds to saturate, so the
differential lags; in an internal fault the two rise together.
Output: `held_for`, which keeps the unit functions secure until the CTs have recovered; and `has_moved_inside`.
"""

from ied.measure import waveform
from ied.measure.fourier import SECOND, phasor, size
from ied.measure.signals import DIFFERENTIAL_WAVE, RAW_CURRENT, RAW_DIFFERENTIAL, Signals, change, cycles, mix, window
from ied.measure.zone import LOADED_PU, LOOPS, Zone
from ied.protection import inrush
from ied.protection.inrush import Inrush
from processbus.kernel import Struct, kernel

_HOLD_CYCLES = 8.0
_HARMLESS_PU = 0.04
INSIDE_SHARE = 0.25  # of the restraint: more than taps and unsaturated CTs can cause
_RISE_PU, _OVERLOAD_PU, _LAG_SHARE = 1.0, 2.0, 0.25


class ExternalFault(Struct):
    enabled: bool
    lagging_for: int
    held_for: int  # samples left
    unproven: bool  # data came back after a gap, perhaps in the middle of an external fault
    quiet_for: int
    recent_differential: float
    inside_for: int


@kernel
def watch(state: ExternalFault, zone: Zone, signals: Signals) -> bool:
    """Once a sample. Returns whether the bay is steady, loaded and healthy."""
    state.held_for = max(0, state.held_for - 1)
    if zone.usable_for == 0:
        state.unproven, state.quiet_for, state.recent_differential = True, 0, 0.0
        return False
    history, cycle = signals.history, signals.basis.cycle
    current = rise = differential = differential_rise = 0.0
    for channel in range(RAW_CURRENT, RAW_CURRENT + 3 * zone.sides):
        current, rise = (
            max(current, abs(history[channel, signals.now])),
            max(rise, abs(change(signals, channel, cycle, 0))),
        )
    for channel in range(RAW_DIFFERENTIAL, RAW_DIFFERENTIAL + 3):
        differential = max(differential, abs(history[channel, signals.now]))
        differential_rise = max(differential_rise, abs(change(signals, channel, cycle, 0)))
    comparable = zone.usable_for > cycle + 3
    state.recent_differential = max(differential, state.recent_differential * (1 - 2 / cycle))

    sudden = comparable and rise > _RISE_PU and current > 1.2 * _RISE_PU and differential_rise < _LAG_SHARE * rise
    heavy = current > _OVERLOAD_PU and differential < _LAG_SHARE * current
    lagging = (sudden or heavy) and (state.held_for > 0 or state.recent_differential < 0.3 + _LAG_SHARE * current)
    state.lagging_for = state.lagging_for + 1 if lagging else 0
    if state.enabled and (state.lagging_for > cycle / 50 or state.held_for and zone.through > _OVERLOAD_PU):
        state.held_for = cycles(signals, _HOLD_CYCLES)

    small = differential < 0.3 + 0.2 * zone.through
    state.quiet_for = state.quiet_for + 1 if small else 0
    state.unproven &= state.quiet_for < cycle and zone.usable_for < _HOLD_CYCLES * cycle
    steady = comparable and rise < 0.1 + 0.1 * zone.through
    return steady and zone.through > LOADED_PU and not state.held_for and differential < 0.6


@kernel
def ct_stress(zone: Zone, signals: Signals, back: int) -> float:
    """One-sided current, as in a lingering inrush, drives CTs slowly into saturation even at load.

    Returns the error, in pu, that the cycle ending `back` samples ago gives reason to fear; 0 if there is none.
    """
    basis, most = signals.basis, 0.0
    for channel in range(RAW_DIFFERENTIAL, RAW_DIFFERENTIAL + 3):
        most = max(most, size(phasor(basis, window(signals, channel, basis.length, back), SECOND)))
    for channel in range(RAW_CURRENT, RAW_CURRENT + 3 * zone.sides):
        wave = window(signals, channel, basis.length, back)
        most = max(
            most, 2 * abs(waveform.mean(wave) * basis.length - wave[0] * (basis.length - basis.cycle)) / basis.cycle
        )
    return 4 * max(0.0, most - _HARMLESS_PU)


@kernel
def is_suspected(state: ExternalFault) -> bool:
    return state.enabled and (state.held_for > 0 or state.unproven)


@kernel
def _is_fault_wave(blocks: Inrush, signals: Signals, first: int, loop: int, least: float, tolerance: float) -> bool:
    wave = mix(signals, 0, first, LOOPS[loop], signals.basis.length, 0)
    fundamental, residual = waveform.fit_sinusoid(wave, signals.basis.angle, True)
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
def has_moved_inside(
    state: ExternalFault, blocks: Inrush, zone: Zone, signals: Signals, restraint: float, picked_up: bool
) -> bool:
    """A saturated CT recovers for part of every cycle, and errs one way. A fault's current does neither.

    The through current may hold the fault below the characteristic; then its wave must be cleaner still.
    """
    # After the fault is cleared a CT may still pass none of the load.
    least, found = max(0.3, INSIDE_SHARE * restraint, 1.2 * min(zone.through, 1.0)), False
    for loop in range(len(LOOPS)):
        found = found or _is_fault_wave(blocks, signals, RAW_DIFFERENTIAL, loop, least, 0.1 if picked_up else 0.03)
        found = found or _is_fault_wave(blocks, signals, DIFFERENTIAL_WAVE, loop, least, 0.1 if picked_up else 0.04)
    state.inside_for = state.inside_for + signals.pass_samples if found else 0
    return state.inside_for >= cycles(signals, 0.15)
