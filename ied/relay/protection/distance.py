"""Distance (21): three zones on six loops.

Measured: the faulted loop's impedance, by the selected estimator, and its direction against the positive-sequence
voltage. When a close fault takes that voltage away, the one from before the fault is carried on.
Criterion: inside a zone, in its direction, for its delay; the VT healthy, and the current not an inrush.
"""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from ied.relay.measure import fourier
from ied.relay.measure.fourier import LEAD, Basis, in_sector, largest, sequences, size
from ied.relay.measure.frequency import positive_sequence
from ied.relay.measure.signals import ADAPTIVE, CURRENT, VOLTAGE, Signals, cycles, mix, phasor_kind, three
from ied.relay.measure.zone import weigh
from ied.relay.protection import impedance
from ied.relay.protection.overcurrent import looks_like_inrush
from ied.relay.sample import DISTANCE, Decision, Hold
from ied.settings import SIDE_NAMES, Settings
from ied.settings.functions import Distance as Element
from processbus.support.kernel import Array, Struct, array, kernel

# AG, BG, CG, AB, BC, CA
_LOOPS = np.vstack([np.eye(3), np.eye(3) - np.roll(np.eye(3), 1, axis=1)])
_LOOP_PHASES = (0b001, 0b010, 0b100, 0b011, 0b110, 0b101)
_MEMORY_BELOW_PU, _MEMORY_S = 0.15, 5.0


class DistanceZone(Struct):
    mho: bool
    sense: float  # -1 for reverse
    reactance: float  # pu
    resistance: float
    delay_s: float
    elapsed_s: float
    phases: int


class Distance(Struct):
    side: int
    kind: int
    estimator: int
    frequency_correction: float
    base_ohm: float
    line: complex  # of size 1
    minimum_current: float
    inrush_blocking: bool
    start_below: float
    zone_count: int
    zones: Sequence[DistanceZone] = array(DistanceZone, 3)
    resistive: Array = array(float, 6, 3)  # each loop's current, with earth compensation
    inductive: Array = array(float, 6, 3)
    basis: Basis
    memory: complex
    memory_age_s: float


def configure(state: Distance, element: Element, settings: Settings, signals: Signals) -> None:
    state.side, state.estimator = SIDE_NAMES.index(element.side), impedance.ESTIMATORS.index(element.estimator)
    state.kind = phasor_kind(signals, element.phasor if element.estimator == "fourier" else "fourier")
    state.frequency_correction, state.inrush_blocking = element.frequency_correction, element.inrush_blocking
    state.base_ohm = settings.all_sides[state.side].rated_kv ** 2 / settings.rated_mva
    state.line = cmath.exp(1j * math.atan2(element.x1_ohm, element.r1_ohm))
    state.minimum_current, state.zone_count = element.minimum_current_pu, len(element.zones)
    r0, x0 = element.r1_ohm if element.r0_ohm is None else element.r0_ohm, element.x0_ohm or element.x1_ohm
    earth = np.array([1, 1, 1, 0, 0, 0])[:, None] / 3
    state.resistive[:] = _LOOPS + earth * (r0 / element.r1_ohm - 1 if element.r1_ohm else 0)
    state.inductive[:] = _LOOPS + earth * (x0 / element.x1_ohm - 1)
    for zone, given in zip(state.zones, element.zones, strict=False):
        zone.mho, zone.sense = given.shape == "mho", 1 if given.direction == "forward" else -1
        zone.reactance, zone.delay_s = given.reactance_ohm / state.base_ohm, given.delay_s
        zone.resistance = (given.resistance_ohm or given.reactance_ohm) / state.base_ohm
        state.start_below = max(state.start_below, 1.5 * (zone.reactance / state.line.imag + zone.resistance))


@kernel
def _rough(state: Distance, voltages: Array, currents: Array, loop: int) -> float:
    return size(weigh(_LOOPS[loop], voltages)) / (size(weigh(state.inductive[loop], currents)) + 1e-9)


@kernel
def _faulted_loop(state: Distance, voltages: Array, currents: Array) -> tuple[int, int]:
    """The loop to measure, and the faulted phases."""
    zero, positive, negative = sequences(currents[0], currents[1], currents[2])
    pair = 3
    for loop in (4, 5):
        if _rough(state, voltages, currents, loop) < _rough(state, voltages, currents, pair):
            pair = loop
    if 3 * size(zero) < max(0.1 * largest(currents), state.minimum_current / 2):
        return pair, 0b111 if size(negative) < 0.2 * size(positive) else _LOOP_PHASES[pair]
    # Negative and zero sequence line up in the odd phase: the faulted one, or the sound one of three.
    odd = int(math.floor(cmath.phase(zero * negative.conjugate()) / (2 * math.pi / 3) + 0.5)) % 3
    opposite = 3 + (odd + 1) % 3
    loop = odd if _rough(state, voltages, currents, odd) < _rough(state, voltages, currents, opposite) else opposite
    return loop, _LOOP_PHASES[loop]


@kernel
def _polarising(state: Distance, signals: Signals, voltages: Array) -> complex:
    """Phase A's positive-sequence voltage, measured or remembered; 0 when there is neither."""
    measured = sequences(voltages[0], voltages[1], voltages[2])[1]
    if size(measured) > _MEMORY_BELOW_PU:
        state.memory_age_s = 0.0
        return measured
    if state.memory_age_s == 0:
        back = cycles(signals, 2.0)
        before = positive_sequence(signals, VOLTAGE + 3 * state.side, back) * cmath.exp(1j * signals.basis.angle * back)
        known = size(before) > _MEMORY_BELOW_PU and signals.voltages_for[state.side] > back + signals.basis.length
        state.memory = before if known else 0j
    else:
        state.memory *= cmath.exp(1j * signals.basis.angle * signals.pass_samples)
    state.memory_age_s += signals.pass_samples / signals.rate
    return state.memory if state.memory_age_s < _MEMORY_S else 0j


@kernel
def _measure(state: Distance, signals: Signals, loop: int) -> complex:
    assumed_hz = signals.nominal_hz + state.frequency_correction * (signals.frequency_hz - signals.nominal_hz)
    if state.kind == ADAPTIVE:
        voltages, currents = (
            three(signals, ADAPTIVE, VOLTAGE, state.side),
            three(signals, ADAPTIVE, CURRENT, state.side),
        )
        slope = weigh(state.inductive[loop], currents) * 1j * assumed_hz / signals.nominal_hz
        return impedance.solve(weigh(_LOOPS[loop], voltages), weigh(state.resistive[loop], currents), slope)
    cycle = signals.rate / max(assumed_hz, 0.8 * signals.nominal_hz)
    if state.basis.cycle != cycle:
        fourier.tune(state.basis, cycle)
    length, currents_at = impedance.window_length(state.basis), CURRENT + 3 * state.side
    return impedance.estimate(
        state.estimator,
        state.basis,
        2 * math.pi * signals.nominal_hz / signals.rate,
        mix(signals, 0, VOLTAGE + 3 * state.side, _LOOPS[loop], length, 0),
        mix(signals, 1, currents_at, state.resistive[loop], length, 0),
        mix(signals, 2, currents_at, state.inductive[loop], length, 0),
    )


@kernel
def _is_inside(zone: DistanceZone, line: complex, measured: complex, bearing: complex) -> bool:
    """`bearing` is the polarising voltage over the loop's current."""
    measured, bearing = measured * zone.sense, bearing * zone.sense
    if bearing == 0 or not in_sector(bearing, line, 55.0, 100.0):
        return False
    if zone.mho:
        radius = zone.reactance / line.imag / 2
        return size(measured - radius * line) < radius or size(measured) < 0.2 * radius
    beside = measured.real - measured.imag * line.real / line.imag
    return -0.3 * zone.reactance < measured.imag < zone.reactance and abs(beside) < zone.resistance


@kernel
def evaluate(state: Distance, signals: Signals, decision: Decision) -> int:
    voltages, currents = (
        three(signals, state.kind, VOLTAGE, state.side),
        three(signals, state.kind, CURRENT, state.side),
    )
    polarising, measured, bearing, phases = _polarising(state, signals, voltages), 0j, 0j, 0
    lowest = min(size(voltages[0]), size(voltages[1]), size(voltages[2]))
    if largest(currents) > state.minimum_current and lowest < 2 * state.start_below * largest(currents):
        loop, phases = _faulted_loop(state, voltages, currents)
        if _rough(state, voltages, currents, loop) < state.start_below:
            measured = _measure(state, signals, loop)
            weights = _LOOPS[loop]
            polarising *= weights[0] + weights[1] * LEAD.conjugate() + weights[2] * LEAD
            bearing = polarising * weigh(state.inductive[loop], currents).conjugate()
            decision.resistance_ohm, decision.reactance_ohm = (
                measured.real * state.base_ohm,
                measured.imag * state.base_ohm,
            )
    # Phasor ratios swing round the true value under an offset, so they must stay inside for most of a cycle.
    confirm_s = (
        0.25 if state.estimator in (impedance.LINE_MODEL, impedance.THREE_SAMPLES) else 0.7
    ) / signals.frequency_hz
    tripped = 0
    for number in range(state.zone_count - 1, -1, -1):
        zone = state.zones[number]
        if not _is_inside(zone, state.line, measured, bearing):
            zone.elapsed_s = zone.phases = 0
            continue
        decision.pickups |= 1 << DISTANCE
        decision.zone = number + 1
        zone.elapsed_s += signals.pass_samples / signals.rate
        if zone.elapsed_s > max(zone.delay_s, confirm_s) and not zone.phases:
            if state.inrush_blocking and looks_like_inrush(signals, state.side, phases):
                decision.holds |= Hold.BACKUP_INRUSH.value
            else:
                zone.phases = phases
        tripped |= zone.phases
    return tripped
