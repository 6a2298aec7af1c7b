"""Model-based protection, for bays with voltages.

A healthy transformer draws magnetising current only while a core's flux is beyond its knee, and then with the flux's
sign. Neither the knee nor the tap need be known: in service, the flux range of an earlier cycle is proven unsaturated.
Differential current that no core can explain goes to the selected form, which judges it within milliseconds.

On energising, the residual flux is unknown. But a core's current then is symmetrical about each flux peak, where a
fault's changes sign with the voltage; and a core cannot saturate at two successive peaks.
"""

import math

from ied.relay.measure import waveform
from ied.relay.measure.fourier import largest, size
from ied.relay.measure.signals import (
    DIFFERENTIAL_WAVE,
    FOURIER,
    RAW_CURRENT,
    RAW_DIFFERENTIAL,
    VOLTAGE,
    Signals,
    cycles,
    mix,
    three,
    window,
)
from ied.relay.measure.zone import LOADED_PU, LOOPS, Zone, leading_phases, stayed_energised, was_in_service
from ied.relay.protection.external_fault import ct_stress
from ied.relay.sample import MODEL, Decision
from ied.settings import Settings
from processbus.support import vector_group
from processbus.support.kernel import Array, Struct, array, kernel

FORMS = ("inductance", "linear_core", "prediction")
_INDUCTANCE, _LINEAR_CORE, _PREDICTION = range(3)
_LOOK_BACK, _WINDOW, _EVIDENCE = 2.6, 0.2, 0.075  # cycles
_LEAST_CORE_INDUCTANCE = 10.0  # pu, unsaturated: a no-load current of 10 %
_RATIO_TOLERANCE, _TAIL = 0.3, 0.35
_PEAK_SPAN = 0.09  # cycles either side of a flux peak
_LEAST_CONDUCTANCE = 0.8  # pu
_ENERGISING = 1.6  # cycles; later, the CTs may be deep in saturation


class Model(Struct):
    form: int
    pickup: float
    # The cores' common current is this multiple of the HV zero sequence, less this multiple of its flux. 0: unknown.
    common_per_current: float
    common_per_flux: float
    bands: Array = array(float, 3, 2)
    found_for: int
    # On energising, per core.
    peak_ages: Array = array(int, 3)
    conductances: Array = array(float, 3, 2)  # at the flux's last bottom and top
    peak_currents: Array = array(float, 3, 2)
    polarities: Array = array(float, 3)  # the best sign so far of which way it saturates
    collapses: Array = array(float, 3)  # the largest conductance so far
    pulses: Array = array(float, 3)  # the largest current so far
    current_for: int
    phases: int


def configure(state: Model, settings: Settings) -> None:
    state.form, state.pickup = FORMS.index(settings.model.form), settings.model.pickup_pu
    if settings.transformer and settings.sides.hv.voltages and settings.sides.hv.in_service:
        hv, *others = vector_group.parse(settings.transformer.vector_group)
        if hv.is_star and hv.earthed and [winding.connection for winding in others] == ["d"]:
            delta_share = 1 - settings.transformer.hv_impedance_share
            state.common_per_current = 1 / delta_share
            state.common_per_flux = 100 / (settings.transformer.impedance_percent * delta_share)


@kernel
def _flux(signals: Signals, slot: int, side: int, weights: Array, length: int) -> Array:
    """The integral of a voltage, in pu of rated flux."""
    wave, step = mix(signals, slot, VOLTAGE + 3 * side, weights, length, 0), math.pi * signals.nominal_hz / signals.rate
    total, before = 0.0, wave[0]
    for at in range(length):
        total += (wave[at] + before) * step
        before, wave[at] = wave[at], total
    return wave


@kernel
def _prove_bands(state: Model, zone: Zone, signals: Signals, length: int) -> bool:
    """Put the cores' fluxes in the first scratch slots. False if the voltages were not healthy."""
    whole = int(signals.basis.cycle)
    for core in range(3):
        flux = _flux(signals, core, zone.voltage_side, zone.voltage_matrices[zone.voltage_side, core], length)
        lowest, highest = waveform.extremes(flux[: signals.basis.length])
        if not 1.4 < highest - lowest < 2.6:
            return False
        # Through current makes the core's flux differ from the terminal's. A drift may be real, or the VT's offset.
        drift = flux[whole] + (signals.basis.cycle - whole) * (flux[whole + 1] - flux[whole]) - flux[0]
        margin = 0.08 + 0.06 * min(1.5, zone.largest_current) + _LOOK_BACK * abs(drift)
        state.bands[core, 0], state.bands[core, 1] = lowest + margin, highest - margin
    return True


@kernel
def _misfit(state: Model, zone: Zone, signals: Signals, first: int, length: int, least: float) -> bool:
    """Whether a pair of cores disagrees with the healthy model, over the samples that saturation cannot explain."""
    second, count = (first + 1) % 3, cycles(signals, _WINDOW)
    current = mix(signals, 3, RAW_DIFFERENTIAL, LOOPS[3 + first], count + 1, 0)
    weights = signals.scratch[5, :3]
    for phase in range(3):
        weights[phase] = (zone.matrices[0, first, phase] - zone.matrices[0, second, phase]) / math.sqrt(3)
    measured = mix(signals, 4, RAW_CURRENT, weights, count + 1, 0)
    a, b = signals.scratch[first, length - count - 1 : length], signals.scratch[second, length - count - 1 : length]
    centre = (state.bands[first, 0] + state.bands[first, 1] - state.bands[second, 0] - state.bands[second, 1]) / 2
    used, ii, fi, ff, di, df, pp, pq = 0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for at in range(1, count + 1):
        i, q = current[at], measured[at]
        if i > 0:
            explained = a[at] > state.bands[first, 1] or b[at] < state.bands[second, 0]
        else:
            explained = a[at] < state.bands[first, 0] or b[at] > state.bands[second, 1]
        if not explained and abs(i) > least + _RATIO_TOLERANCE * min(abs(q), abs(q - i)):
            flux, flux_step = (
                (a[at] - b[at] - centre) / math.sqrt(3),
                (a[at] - b[at] - a[at - 1] + b[at - 1]) / math.sqrt(3),
            )
            used, ii, fi, ff = used + 1, ii + i * i, fi + flux * i, ff + flux * flux
            di, df = di + (i - current[at - 1]) ** 2, df + flux_step**2
            predicted = q - measured[at - 1]
            pp, pq = pp + predicted**2, pq + predicted * (predicted - i + current[at - 1])
    if used < max(2, cycles(signals, _EVIDENCE)):
        return False
    if state.form == _INDUCTANCE:
        return df < di * (_LEAST_CORE_INDUCTANCE / 3) ** 2
    if state.form == _LINEAR_CORE:
        inverse = min(max(fi / (ff + 1e-12), 0.0), 1 / _LEAST_CORE_INDUCTANCE)
        return ii - 2 * inverse * fi + inverse**2 * ff > used * state.pickup**2
    return abs(pq - pp) > _RATIO_TOLERANCE * pp or di > _RATIO_TOLERANCE**2 * pp


@kernel
def _in_service(state: Model, zone: Zone, signals: Signals) -> int:
    span, length = cycles(signals, _WINDOW), cycles(signals, _LOOK_BACK)
    a, b = (
        waveform.peak(window(signals, DIFFERENTIAL_WAVE, span, 0)),
        waveform.peak(window(signals, DIFFERENTIAL_WAVE + 1, span, 0)),
    )
    c = waveform.peak(window(signals, DIFFERENTIAL_WAVE + 2, span, 0))
    if max(a, b, c) < state.pickup or signals.voltages_for[zone.voltage_side] < length:
        return 0
    # A fault adds current. Until one has, this may be a CT circuit opening.
    current = 0.0
    for channel in range(RAW_CURRENT, RAW_CURRENT + 3 * zone.sides):
        current = max(current, waveform.peak(window(signals, channel, span, 0)))
    if current < 1.1 * zone.steady_current + 0.1 or ct_stress(zone, signals, length - signals.basis.length) > 0:
        return 0
    if not _prove_bands(state, zone, signals, length):
        return 0
    # A saturated CT leaves a tail after a core's pulse.
    pulse = 0.0
    for core in range(3):
        pulse = max(pulse, waveform.peak(window(signals, RAW_DIFFERENTIAL + core, signals.basis.length, span)))
    for pair in range(3):
        if _misfit(state, zone, signals, pair, length, state.pickup + _TAIL * max(0.0, pulse - state.pickup)):
            return leading_phases(a, b, c)
    return 0


@kernel
def _conductance(voltage: Array, current: Array) -> float:
    """The slope of current against voltage, about their means."""
    u = i = uu = ui = 0.0
    for at in range(len(voltage)):
        u, i, uu, ui = u + voltage[at], i + current[at], uu + voltage[at] ** 2, ui + voltage[at] * current[at]
    return (ui - u * i / len(voltage)) / (uu - u * u / len(voltage) + 1e-9)


@kernel
def _common_current(state: Model, signals: Signals, length: int, back: int) -> Array:
    """The part of the cores' currents that the three share, which the differential leaves out; up to a constant."""
    third = signals.scratch[5, :3]
    third[:] = 1 / 3
    common, zero = mix(signals, 1, RAW_CURRENT, third, length, back), mix(signals, 2, VOLTAGE, third, length, back)
    flux, step = 0.0, 2 * math.pi * signals.nominal_hz / signals.rate
    for at in range(length):
        common[at] = common[at] * state.common_per_current - (flux + zero[at] * step / 2) * state.common_per_flux
        flux += zero[at] * step
    return common


@kernel
def _core_current(state: Model, signals: Signals, core: int, back: int) -> float:
    return float(window(signals, RAW_DIFFERENTIAL + core, 1, back)[0] + _common_current(state, signals, 1, back)[0])


@kernel
def _core_conductance(state: Model, zone: Zone, signals: Signals, core: int, length: int, back: int) -> float:
    side = zone.voltage_side
    voltage = mix(signals, 0, VOLTAGE + 3 * side, zone.voltage_matrices[side, core], length, back)
    own = _conductance(voltage, window(signals, RAW_DIFFERENTIAL + core, length, back))
    # Taking the leading core as idle can only understate this one's conductance.
    least = own - _conductance(voltage, window(signals, RAW_DIFFERENTIAL + (core + 2) % 3, length, back))
    if state.common_per_current:
        shared = _conductance(voltage, _common_current(state, signals, length, back))
        least = max(least, own + shared - 0.25 * abs(shared))
    return least


@kernel
def _is_linear(state: Model, zone: Zone, signals: Signals, core: int) -> bool:
    """A large fault is inductive, but its core draws a clean sinusoid whatever the other two do."""
    wave = _common_current(state, signals, signals.basis.length, 0)
    for at, value in enumerate(window(signals, RAW_DIFFERENTIAL + core, len(wave), 0)):
        wave[at] += value
    fundamental, residual = waveform.fit_sinusoid(wave, signals.basis.angle, waveform.RAMP)
    return size(fundamental) > max(2.0, largest(zone.differential[0])) and residual < 0.03 * size(fundamental)


@kernel
def _note_polarity(state: Model, core: int, current: float) -> None:
    if abs(current) > abs(state.polarities[core]):
        state.polarities[core] = current


@kernel
def _watch_flux_peak(state: Model, zone: Zone, signals: Signals, core: int) -> None:
    """Measure the conductance once a peak of the flux, where the voltage crosses zero, is mid-window."""
    side, half, step = zone.voltage_side, cycles(signals, _PEAK_SPAN), signals.pass_samples
    wave = mix(signals, 0, VOLTAGE + 3 * side, zone.voltage_matrices[side, core], step + 1, half)
    before, after = wave[0], wave[step]
    state.peak_ages[core] += step
    if before * after <= 0 and state.peak_ages[core] > cycles(signals, 0.3):
        back, top = int(abs(after) / (abs(before - after) + 1e-9) * step + 0.5), int(after < before)
        state.conductances[core, top] = _core_conductance(state, zone, signals, core, 2 * half + 1, back)
        state.peak_currents[core, top] = _core_current(state, signals, core, half + back)
        _note_polarity(state, core, state.peak_currents[core, top])
        state.collapses[core] = max(state.collapses[core], abs(state.conductances[core, top]))
        state.peak_ages[core] = 0


@kernel
def _energising(state: Model, zone: Zone, signals: Signals) -> int:
    voltages, phases = three(signals, FOURIER, VOLTAGE, zone.voltage_side), 0
    state.current_for = state.current_for + signals.pass_samples if zone.largest_current > LOADED_PU else 0
    if largest(zone.differential[0]) < state.pickup:
        state.conductances[:] = state.peak_currents[:] = state.polarities[:] = state.collapses[:] = state.pulses[:] = 0
        return 0
    for core in range(3):
        current = _core_current(state, signals, core, 0)
        state.pulses[core] = max(state.pulses[core], abs(current))
        # Between flux peaks it may be a fault's current, but a CT may collapse before the peak comes.
        _note_polarity(state, core, 0.35 * current)
        _watch_flux_peak(state, zone, signals, core)
    if not min(size(voltages[0]), size(voltages[1]), size(voltages[2])) > 0.4 * largest(voltages) > 0.08:
        return 0
    pulse = waveform.peak(state.pulses)
    early = state.current_for < cycles(signals, _ENERGISING) and not stayed_energised(zone, signals)
    for core in range(3):
        idle = int(state.polarities[core] < 0)  # the flux peak at which this core cannot be saturated
        # A saturated CT passes for a conductance, in proportion to the pulses and to its collapse on another core.
        collapse = max(state.collapses[(core + 1) % 3], state.collapses[(core + 2) % 3])
        least = _LEAST_CONDUCTANCE + 0.11 * pulse + 0.2 * max(0.0, collapse - _LEAST_CONDUCTANCE)
        seen_both = early and state.conductances[core, 1 - idle] != 0
        # Only the core's own pulse can hide a fault's conductance at the other peak.
        hidden = min(2.5 * least, 1.5 * max(0.0, state.pulses[core] - 2.5))
        conducts = seen_both and state.conductances[core, idle] > least and state.conductances[core, 1 - idle] > -hidden
        reverses = -state.peak_currents[core, idle] * math.copysign(1.0, state.polarities[core]) > max(
            3.5, 0.36 * pulse
        )
        inductive = state.common_per_current > 0 and (early and reverses or _is_linear(state, zone, signals, core))
        phases |= (conducts or inductive) << core
    return phases


@kernel
def evaluate(state: Model, zone: Zone, signals: Signals, decision: Decision, restrained: bool) -> int:
    phases = 0
    if restrained:
        state.current_for = cycles(signals, _ENERGISING) * (zone.largest_current > LOADED_PU)
        state.conductances[:] = state.peak_currents[:] = 0
    else:
        phases = _energising(state, zone, signals)
        if was_in_service(zone, signals) and zone.disturbed_for > 0:
            phases = _in_service(state, zone, signals) or phases
    decision.pickups |= (phases > 0) << MODEL
    state.found_for = state.found_for + 1 if phases else 0
    if state.found_for >= 2:
        state.phases = state.phases or phases
    elif not phases and largest(zone.differential[0]) < state.pickup:
        state.phases = 0
    return state.phases
