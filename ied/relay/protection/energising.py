"""The model's criterion on energising, when the residual flux is unknown.

A core's current is symmetrical about each flux peak, where a fault's changes sign with the voltage; and a core cannot
saturate at two successive peaks. So at the peak where it is idle, a conductance or a large reverse current is a fault.
"""

import math
from collections.abc import Sequence

import numpy as np

from ied.relay.measure import waveform
from ied.relay.measure.fourier import largest, size, smallest
from ied.relay.measure.signals import FOURIER, HV, Measurements, cycles, mix, window, work_space
from ied.relay.measure.zone import LOADED_PU, largest_differential, stayed_energised
from ied.relay.phases import NONE, PHASES, next_phase, only
from ied.relay.verdict import Criterion, Verdict, above, note, take
from ied.settings import Settings
from processbus.support import vector_group
from processbus.support.kernel import Array, Struct, array, kernel

THREE_VOLTAGES = Criterion("three_voltages", "pu", "the lowest phase voltage")
CONDUCTANCE = Criterion("idle_conductance", "pu", "a core's conductance at the flux peak where it cannot be saturated")
REVERSE_CURRENT = Criterion("reverse_current", "pu", "a core's current at the flux peak where it cannot be saturated")
LINEAR_CORE = Criterion("linear_core_current", "pu", "a core's current, as a clean sinusoid")

ENERGISING_CYCLES = 1.6  # later, the CTs may be deep in saturation
PEAK_CYCLES = 0.09  # either side of a flux peak
BETWEEN_PEAKS_CYCLES = 0.3  # ringing crosses zero sooner
LIVE_PU, BALANCED_SHARE = 0.2, 0.4  # the highest voltage, and the lowest over it
LEAST_CONDUCTANCE = 0.8  # pu
# A saturated CT passes for a conductance, in proportion to the pulses and to its collapse on another core.
PER_PULSE, PER_COLLAPSE = 0.11, 0.2
# Only the core's own pulse can hide a fault's conductance at the other peak.
HIDING_PULSE_PU, HIDDEN_PER_PU, MOST_HIDDEN = 2.5, 1.5, 2.5
BETWEEN_PEAKS_WEIGHT = 0.35  # there it may be a fault's current, but a CT may collapse before the peak comes
COMMON_TOLERANCE = 0.25  # of the delta's circulating current, as the nameplate gives it
REVERSE_PU, REVERSE_SHARE = 3.5, 0.36  # more than a saturated CT's tail, in pu and over the pulse
LINEAR_PU, LINEAR_DISTORTION = 2.0, 0.03
BOTTOM, TOP = range(2)
ZERO_SEQUENCE = np.full(PHASES, 1 / PHASES)


class Core(Struct):
    peak_age: int
    conductances: Array = array(float, 2)  # at the flux's last bottom and top
    peak_currents: Array = array(float, 2)
    polarity: float  # the best sign so far of which way it saturates
    collapse: float  # the largest conductance so far
    pulse: float  # the largest current so far


class Energising(Struct):
    # The cores' common current is this multiple of the HV zero sequence, less this multiple of its flux. 0: unknown.
    common_per_current: float
    common_per_flux: float
    current_for: int
    cores: Sequence[Core] = array(Core, PHASES)
    attempt: Verdict
    voltage: Array = work_space()
    common: Array = work_space()
    zero_voltage: Array = work_space()


def configure(state: Energising, settings: Settings) -> None:
    if settings.transformer and settings.sides.hv.voltages and settings.sides.hv.in_service:
        hv, *others = vector_group.parse(settings.transformer.vector_group)
        if hv.is_star and hv.earthed and [winding.connection for winding in others] == ["d"]:
            delta_share = 1 - settings.transformer.hv_impedance_share
            state.common_per_current = 1 / delta_share
            state.common_per_flux = 100 / (settings.transformer.impedance_percent * delta_share)


@kernel
def _slope(voltage: Array, current: Array) -> float:
    """Of current against voltage, about their means."""
    u = i = uu = ui = 0.0
    for at in range(len(voltage)):
        u, i, uu, ui = u + voltage[at], i + current[at], uu + voltage[at] ** 2, ui + voltage[at] * current[at]
    return (ui - u * i / len(voltage)) / (uu - u * u / len(voltage) + 1e-9)


@kernel
def _common_current(state: Energising, bay: Measurements, length: int, back: int) -> Array:
    """The part of the cores' currents that the three share, which the differential leaves out; up to a constant."""
    common = mix(bay, bay.sides[HV].raw_currents, ZERO_SEQUENCE, length, back, state.common)
    zero = mix(bay, bay.sides[HV].voltages, ZERO_SEQUENCE, length, back, state.zero_voltage)
    flux, step = 0.0, 2 * math.pi * bay.nominal_hz / bay.rate
    for at in range(length):
        common[at] = common[at] * state.common_per_current - (flux + zero[at] * step / 2) * state.common_per_flux
        flux += zero[at] * step
    return common


@kernel
def _core_current(state: Energising, bay: Measurements, core: int, back: int) -> float:
    return float(window(bay, bay.zone.raw_differential, core, 1, back)[0] + _common_current(state, bay, 1, back)[0])


@kernel
def _core_voltage(state: Energising, bay: Measurements, core: int, length: int, back: int) -> Array:
    side = bay.sides[bay.zone.voltage_side]
    return mix(bay, side.voltages, side.voltages_to_cores[core], length, back, state.voltage)


@kernel
def _conductance(state: Energising, bay: Measurements, core: int, length: int, back: int) -> float:
    voltage, differential = _core_voltage(state, bay, core, length, back), bay.zone.raw_differential
    own = _slope(voltage, window(bay, differential, core, length, back))
    # Taking the leading core as idle can only understate this one's conductance.
    least = own - _slope(voltage, window(bay, differential, next_phase(core, 2), length, back))
    if state.common_per_current:
        shared = _slope(voltage, _common_current(state, bay, length, back))
        least = max(least, own + shared - COMMON_TOLERANCE * abs(shared))
    return least


@kernel
def _note_polarity(core: Core, current: float) -> None:
    if abs(current) > abs(core.polarity):
        core.polarity = current


@kernel
def _watch_core(state: Energising, bay: Measurements, number: int) -> None:
    """Measure the conductance once a peak of the flux, where the voltage crosses zero, is mid-window."""
    core, half, step = state.cores[number], cycles(bay, PEAK_CYCLES), bay.pass_samples
    current = _core_current(state, bay, number, 0)
    core.pulse = max(core.pulse, abs(current))
    _note_polarity(core, BETWEEN_PEAKS_WEIGHT * current)
    voltage = _core_voltage(state, bay, number, step + 1, half)
    before, after = voltage[0], voltage[step]
    core.peak_age += step
    if before * after <= 0 and core.peak_age > cycles(bay, BETWEEN_PEAKS_CYCLES):
        back, peak = int(abs(after) / (abs(before - after) + 1e-9) * step + 0.5), TOP if after < before else BOTTOM
        core.conductances[peak] = _conductance(state, bay, number, 2 * half + 1, back)
        core.peak_currents[peak] = _core_current(state, bay, number, half + back)
        _note_polarity(core, core.peak_currents[peak])
        core.collapse, core.peak_age = max(core.collapse, abs(core.conductances[peak])), 0


@kernel
def _peaks(core: Core) -> tuple[int, int]:
    """The flux peak at which it cannot be saturated, and the other."""
    return (TOP, BOTTOM) if core.polarity < 0 else (BOTTOM, TOP)


@kernel
def conducts_when_idle(state: Energising, verdict: Verdict, number: int, pulse: float) -> bool:
    core, (idle, saturated) = state.cores[number], _peaks(state.cores[number])
    collapse = max(state.cores[next_phase(number, 1)].collapse, state.cores[next_phase(number, 2)].collapse)
    least = LEAST_CONDUCTANCE + PER_PULSE * pulse + PER_COLLAPSE * max(0.0, collapse - LEAST_CONDUCTANCE)
    hidden = min(MOST_HIDDEN * least, HIDDEN_PER_PU * max(0.0, core.pulse - HIDING_PULSE_PU))
    other_agrees = core.conductances[saturated] != 0 and core.conductances[saturated] > -hidden
    return above(verdict, CONDUCTANCE, core.conductances[idle], least) and other_agrees


@kernel
def reverses_when_idle(core: Core, verdict: Verdict, pulse: float) -> bool:
    reverse = -core.peak_currents[_peaks(core)[0]] * math.copysign(1.0, core.polarity)
    return above(verdict, REVERSE_CURRENT, reverse, max(REVERSE_PU, REVERSE_SHARE * pulse))


@kernel
def is_linear(state: Energising, bay: Measurements, verdict: Verdict, core: int) -> bool:
    """A large fault is inductive, but its core draws a clean sinusoid whatever the other two do."""
    wave = _common_current(state, bay, bay.basis.length, 0)
    for at, value in enumerate(window(bay, bay.zone.raw_differential, core, len(wave), 0)):
        wave[at] += value
    fundamental, residual = waveform.fit_sinusoid(wave, bay.basis.angle, waveform.RAMP)
    large = above(verdict, LINEAR_CORE, size(fundamental), max(LINEAR_PU, largest_differential(bay)))
    return large and residual < LINEAR_DISTORTION * size(fundamental)


@kernel
def has_three_voltages(bay: Measurements, verdict: Verdict) -> bool:
    voltages = bay.sides[bay.zone.voltage_side].voltages.phasors[FOURIER]
    least = BALANCED_SHARE * largest(voltages)
    return above(verdict, THREE_VOLTAGES, smallest(voltages), least) and largest(voltages) > LIVE_PU


@kernel
def _forget_peaks(state: Energising) -> None:
    for core in state.cores:
        core.conductances[:] = core.peak_currents[:] = 0.0


@kernel
def stand_down(state: Energising, bay: Measurements) -> None:
    """The voltage that recovers after a fault outside is no energising."""
    state.current_for = cycles(bay, ENERGISING_CYCLES) if bay.zone.largest_current > LOADED_PU else 0
    _forget_peaks(state)


@kernel
def faulted_phases(state: Energising, bay: Measurements, verdict: Verdict, pickup: float) -> int:
    state.current_for = state.current_for + bay.pass_samples if bay.zone.largest_current > LOADED_PU else 0
    if largest_differential(bay) < pickup:
        _forget_peaks(state)
        for core in state.cores:
            core.polarity = core.collapse = core.pulse = 0.0
        return NONE
    phases, pulse, conductance, attempt = NONE, 0.0, -math.inf, state.attempt
    for number in range(PHASES):
        _watch_core(state, bay, number)
        core = state.cores[number]
        pulse, conductance = max(pulse, core.pulse), max(conductance, core.conductances[_peaks(core)[0]])
    if not has_three_voltages(bay, verdict):
        return NONE
    note(verdict, CONDUCTANCE, conductance, LEAST_CONDUCTANCE + PER_PULSE * pulse)
    early = state.current_for < cycles(bay, ENERGISING_CYCLES) and not stayed_energised(bay)
    knows_delta = state.common_per_current > 0
    for number in range(PHASES):
        if (
            early and conducts_when_idle(state, attempt, number, pulse)
            or early and knows_delta and reverses_when_idle(state.cores[number], attempt, pulse)
            or knows_delta and is_linear(state, bay, attempt, number)
        ):  # fmt: skip
            phases |= only(number)
            take(verdict, attempt)
    return phases
