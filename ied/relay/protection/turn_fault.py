"""Incremental turn-fault protection.

Measured: the differential current less its own value two cycles earlier, which removes every standing error: taps,
CT ratios and magnetising current.
Criterion: shorted turns are a resistive load on one core. So the change lies along one phase (a tap step is
balanced), is a clean sinusoid (saturation is peaky), is not a small part of a change in through current (load
steps and external faults), and is in phase with that core's voltage. Longer windows see through more noise.
"""

import math

from ied.relay.measure import waveform
from ied.relay.measure.fourier import in_sector, size
from ied.relay.measure.signals import (
    CHANGE,
    FOURIER,
    RAW_CURRENT,
    RAW_DIFFERENTIAL,
    SMOOTH_CHANGE,
    VOLTAGE,
    Signals,
    change,
    cycles,
    mix,
    three,
    window,
)
from ied.relay.measure.zone import LOADED_PU, LOOPS, Zone, weigh
from ied.relay.protection.external_fault import ct_stress
from ied.relay.sample import TURN_FAULT, Decision
from processbus.support.kernel import Struct, kernel

# Window in cycles, and its least current in pu (0: the setting).
_WINDOWS = ((0.7, 0.012), (1.1, 0.005), (1.5, 0.0))
_WITHOUT_VOLTAGE_PU, _WITHOUT_LOAD_PU = 0.005, 0.02
_SMOOTHING_CYCLES = 0.075
_DISTORTION, _UNBALANCE, _THROUGH_SHARE = 0.1, 0.2, 0.35


class TurnFault(Struct):
    pickup: float
    found_for: int
    phases: int


@kernel
def record_change(signals: Signals) -> None:
    """Once a sample."""
    length = cycles(signals, _SMOOTHING_CYCLES)
    for phase in range(3):
        signals.history[CHANGE + phase, signals.now] = change(
            signals, RAW_DIFFERENTIAL + phase, 2 * signals.basis.cycle, 0
        )
        signals.history[SMOOTH_CHANGE + phase, signals.now] = waveform.mean(window(signals, CHANGE + phase, length, 0))


@kernel
def _through_change(zone: Zone, signals: Signals, length: int) -> float:
    """The largest change in any CT's current over the window, as a sinusoid's amplitude."""
    most, wave = 0.0, signals.scratch[0, :length]
    for channel in range(RAW_CURRENT, RAW_CURRENT + 3 * zone.sides):
        for at in range(length):
            wave[at] = change(signals, channel, 2 * signals.basis.cycle, length - 1 - at)
        most = max(most, size(waveform.fit_sinusoid(wave, signals.basis.angle, waveform.ALONE)[0]))
    return most


@kernel
def _core_voltage(zone: Zone, signals: Signals, phase: int) -> complex:
    """0 when there is no healthy voltage."""
    if zone.voltage_side < 0:
        return 0j
    voltages = three(signals, FOURIER, VOLTAGE, zone.voltage_side)
    if min(size(voltages[0]), size(voltages[1]), size(voltages[2])) < 0.7:
        return 0j
    return weigh(zone.voltage_matrices[zone.voltage_side, phase], voltages)


@kernel
def _is_turn_fault(zone: Zone, signals: Signals, phase: int, length: int, least: float, background: float) -> float:
    """The fault's current if this window shows one, else 0."""
    fundamental, residual = waveform.fit_sinusoid(
        window(signals, SMOOTH_CHANGE + phase, length, 0), signals.basis.angle, waveform.ALONE
    )
    amplitude = size(fundamental)
    noise = min(1.4 * background, 0.22 * amplitude)
    if amplitude < max(least, 3.5 * background) or residual > math.hypot(_DISTORTION * amplitude, noise):
        return 0.0
    across = mix(signals, 0, SMOOTH_CHANGE, LOOPS[3 + (phase + 1) % 3], length, 0)
    if waveform.rms(across) > math.hypot(_UNBALANCE * amplitude / math.sqrt(2), noise):
        return 0.0
    if amplitude < _THROUGH_SHARE * _through_change(zone, signals, length):
        return 0.0
    voltage = _core_voltage(zone, signals, phase)
    if voltage == 0:
        return amplitude * (amplitude > _WITHOUT_VOLTAGE_PU)
    # The smoothing delays the current by about 12°.
    return amplitude * in_sector(fundamental, voltage, 15.0, 90.0 if amplitude > _WITHOUT_VOLTAGE_PU else 45.0)


@kernel
def evaluate(state: TurnFault, zone: Zone, signals: Signals, decision: Decision, restrained: bool) -> int:
    phase, level, half_cycle = 0, 0.0, cycles(signals, 0.5)
    for candidate in range(3):
        recent = waveform.rms(window(signals, SMOOTH_CHANGE + candidate, half_cycle, 0)) * math.sqrt(2)
        if recent > level:
            phase, level = candidate, recent
    decision.turn_fault_pu, found = level, False
    # A change larger than any current that flows now is a fault going away.
    if (
        0.8 * state.pickup < level < 4 * zone.largest_current
        and not restrained
        and zone.usable_for > cycles(signals, 4.6)
    ):
        # Whatever moved before the fault could be moving still.
        background = waveform.rms(window(signals, SMOOTH_CHANGE + phase, half_cycle, cycles(signals, 2.0)))
        loaded, floor = zone.through > LOADED_PU, max(state.pickup, ct_stress(zone, signals, cycles(signals, 2.0)))
        for span, least in _WINDOWS:
            if loaded or span > 1:
                least = max(least, floor, 0.0 if loaded else _WITHOUT_LOAD_PU)
                found = found or _is_turn_fault(zone, signals, phase, cycles(signals, span), least, background) > 0
    state.found_for = state.found_for + 1 if found else 0
    decision.pickups |= found << TURN_FAULT
    return (state.found_for >= 2) << phase
