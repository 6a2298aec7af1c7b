"""The external-fault detector.

Measured: instantaneous currents, and their change since the last cycle.
Criterion: current rises while the differential stays small. A CT needs some milliseconds to saturate, so the
differential lags; in an internal fault the two rise together.
Output: `held_for`, which keeps the unit functions secure until the CTs have recovered.
"""

from ied.relay.measure import waveform
from ied.relay.measure.fourier import SECOND, phasor, size
from ied.relay.measure.signals import RAW_CURRENT, RAW_DIFFERENTIAL, Signals, change, cycles, window
from ied.relay.measure.zone import LOADED_PU, Zone
from processbus.support.kernel import Struct, kernel

_HOLD_CYCLES = 8.0
_HARMLESS_PU = 0.04
_RISE_PU, _OVERLOAD_PU, _LAG_SHARE = 1.0, 2.0, 0.25
_FIRST_SHARE = 0.5  # a fault inside puts at least two thirds of the first rise into the differential


class ExternalFault(Struct):
    enabled: bool
    lagging_for: int
    held_for: int  # samples left
    unproven: bool  # data came back after a gap, perhaps in the middle of an external fault
    quiet_for: int
    recent_differential: float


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

    share = _FIRST_SHARE if zone.disturbed_for < cycle / 2 else _LAG_SHARE
    sudden = comparable and rise > _RISE_PU and current > 1.2 * _RISE_PU and differential_rise < share * rise
    heavy = current > _OVERLOAD_PU and differential < _LAG_SHARE * current
    lately_small = state.recent_differential < max(0.3 + _LAG_SHARE * current, share * rise * sudden)
    lagging = (sudden or heavy) and (state.held_for > 0 or lately_small)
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
