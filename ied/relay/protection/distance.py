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
from ied.relay.measure.fourier import LEAD, Basis, largest, lead_deg, sequences, size, smallest, squared
from ied.relay.measure.intake import LOWEST_FREQUENCY
from ied.relay.measure.signals import ADAPTIVE, Measurements, Side, mix, phasor_kind, winding, work_space
from ied.relay.measure.zone import weigh
from ied.relay.phases import ALL_PHASES, NONE, PHASES, next_phase, only
from ied.relay.protection import impedance
from ied.relay.protection.contract import USABLE_DATA, has_voltages, measuring_time_s, merge_stage
from ied.relay.protection.inrush import blocks_backup
from ied.relay.protection.polarising import Memory, polarising_voltage
from ied.relay.verdict import Criterion, Verdict, above, below, block, note, rest, trip, wait
from ied.settings import Settings
from ied.settings.limits import MAX_ZONES
from processbus.support.kernel import Array, Struct, array, kernel
from processbus.support.sides import winding_number

LEAST_CURRENT = Criterion("least_current", "pu", "the largest phase current")
START = Criterion("start_impedance", "Ω", "the faulted loop's rough impedance")
DIRECTION = Criterion("direction", "°", "the fault's angle from the line's, by the positive-sequence voltage")
REACH = Criterion("reach", "", "the impedance, as a share of the zone's reach that way")

EARTH_LOOPS = np.eye(PHASES)  # AG, BG, CG
PHASE_LOOPS = np.eye(PHASES) - np.roll(np.eye(PHASES), 1, axis=1)  # AB, BC, CA
LOOPS = np.vstack([EARTH_LOOPS, PHASE_LOOPS])
WINDOW_CYCLES = 1.2  # that the estimators read
START_MARGIN = 1.5  # over the furthest corner of any zone, for the rough impedance's error
EARTH_SHARE = 0.1  # of the largest current: more than CT errors leave in the sum
BALANCED_SHARE = 0.2  # negative over positive sequence, in a three-phase fault
MOST_LEAD_DEG, MOST_LAG_DEG = 55.0, 100.0  # fault resistance turns the impedance towards the R axis
BEHIND_SHARE, ORIGIN_SHARE = 0.3, 0.2  # of the reach and of the radius: a close fault measures about nothing
# Phasor ratios swing round the true value under an offset, so they must stay inside for most of a cycle.
CONFIRM_CYCLES, CONFIRM_PHASOR_CYCLES = 0.25, 0.7


class DistanceZone(Struct):
    mho: bool
    sense: float  # -1 for reverse
    reactance: float  # pu
    resistance: float
    delay_s: float
    needed_s: float  # the delay, less the time that measuring took
    elapsed_s: float
    phases: int


class State(Struct):
    side: int
    kind: int
    estimator: int
    confirm_cycles: float
    frequency_correction: float
    base_ohm: float
    line: complex  # of size 1
    minimum_current: float
    inrush_blocking: bool
    start_below: float
    most_loop_gain: float  # a loop's compensated current, over the largest phase's
    zone_count: int
    zones: Sequence[DistanceZone] = array(DistanceZone, MAX_ZONES)
    resistive: Array = array(float, len(LOOPS), PHASES)  # each loop's current, with earth compensation
    inductive: Array = array(float, len(LOOPS), PHASES)
    memory: Memory
    own: Verdict
    basis: Basis
    voltage: Array = work_space(WINDOW_CYCLES)
    resistive_current: Array = work_space(WINDOW_CYCLES)
    inductive_current: Array = work_space(WINDOW_CYCLES)


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    element = settings.distance
    assert element
    state.side, state.estimator = winding_number(element.side), impedance.ESTIMATORS.index(element.estimator)
    state.kind = phasor_kind(bay, element.phasor if element.estimator == "fourier" else "fourier")
    solves_equation = state.estimator in (impedance.LINE_MODEL, impedance.THREE_SAMPLES)
    state.confirm_cycles = CONFIRM_CYCLES if solves_equation else CONFIRM_PHASOR_CYCLES
    state.frequency_correction, state.inrush_blocking = element.frequency_correction, element.inrush_blocking
    state.base_ohm = settings.all_sides[state.side].rated_kv ** 2 / settings.rated_mva
    state.line = cmath.exp(1j * math.atan2(element.x1_ohm, element.r1_ohm))
    state.minimum_current, state.zone_count = element.minimum_current_pu, len(element.zones)
    r0, x0 = element.r1_ohm if element.r0_ohm is None else element.r0_ohm, element.x0_ohm or element.x1_ohm
    zero_sequence = LOOPS.sum(axis=1, keepdims=True) / PHASES
    state.resistive[:] = LOOPS + zero_sequence * (r0 / element.r1_ohm - 1 if element.r1_ohm else 0)
    state.inductive[:] = LOOPS + zero_sequence * (x0 / element.x1_ohm - 1)
    state.most_loop_gain = np.abs(state.inductive).sum(axis=1).max()
    # The rough impedance compensates an earth loop's resistance as if it were reactance.
    margin = START_MARGIN * max(1.0, state.resistive[0, 0] / state.inductive[0, 0])
    for zone, given in zip(state.zones, element.zones, strict=False):
        zone.mho, zone.sense = given.shape == "mho", 1 if given.direction == "forward" else -1
        zone.reactance, zone.delay_s = given.reactance_ohm / state.base_ohm, given.delay_s
        zone.resistance = (given.resistance_ohm or given.reactance_ohm) / state.base_ohm
        state.start_below = max(state.start_below, margin * (zone.reactance / state.line.imag + zone.resistance))


@kernel
def _phase_loop(first: int) -> int:
    """The loop from this phase to the next."""
    return len(EARTH_LOOPS) + first


@kernel
def _loop_phases(loop: int) -> int:
    phases = NONE
    for phase in range(PHASES):
        if LOOPS[loop, phase]:
            phases |= only(phase)
    return phases


@kernel
def _rough(state: State, side: Side, loop: int) -> float:
    voltages, currents = side.voltages.phasors[state.kind], side.currents.phasors[state.kind]
    return math.sqrt(squared(weigh(LOOPS[loop], voltages)) / (squared(weigh(state.inductive[loop], currents)) + 1e-18))


@kernel
def faulted_loop(state: State, side: Side) -> tuple[int, int]:
    """The loop to measure, and the faulted phases."""
    currents, loop = side.currents.phasors[state.kind], _phase_loop(0)
    zero, positive, negative = sequences(currents)
    if 3 * size(zero) < max(EARTH_SHARE * largest(currents), state.minimum_current / 2):
        least = math.inf
        for first in range(PHASES):
            rough = _rough(state, side, _phase_loop(first))
            if rough < least:
                loop, least = _phase_loop(first), rough
        return loop, ALL_PHASES if size(negative) < BALANCED_SHARE * size(positive) else _loop_phases(loop)
    # Negative and zero sequence line up in the odd phase: the faulted one, or the sound one of three.
    odd = int(math.floor(lead_deg(zero, negative) / 120 + 0.5)) % PHASES
    opposite = _phase_loop(next_phase(odd, 1))
    loop = odd if _rough(state, side, odd) < _rough(state, side, opposite) else opposite
    return loop, _loop_phases(loop)


@kernel
def measure(state: State, bay: Measurements, side: Side, loop: int) -> complex:
    assumed_hz = bay.nominal_hz + state.frequency_correction * (bay.frequency_hz - bay.nominal_hz)
    if state.kind == ADAPTIVE:
        voltages, currents = side.voltages.phasors[ADAPTIVE], side.currents.phasors[ADAPTIVE]
        slope = weigh(state.inductive[loop], currents) * 1j * assumed_hz / bay.nominal_hz
        return impedance.solve(weigh(LOOPS[loop], voltages), weigh(state.resistive[loop], currents), slope)
    cycle = bay.rate / max(assumed_hz, LOWEST_FREQUENCY * bay.nominal_hz)
    if state.basis.cycle != cycle:
        fourier.tune(state.basis, cycle)
    length = impedance.window_length(state.basis)
    return impedance.estimate(
        state.estimator,
        state.basis,
        2 * math.pi * bay.nominal_hz / bay.rate,
        mix(bay, side.voltages, LOOPS[loop], length, 0, state.voltage),
        mix(bay, side.currents, state.resistive[loop], length, 0, state.resistive_current),
        mix(bay, side.currents, state.inductive[loop], length, 0, state.inductive_current),
    )


@kernel
def is_in_direction(zone: DistanceZone, verdict: Verdict, line: complex, bearing: complex) -> bool:
    """`bearing` is the polarising voltage over the loop's current, or 0 if there is none."""
    angle = lead_deg(bearing * zone.sense, line) if bearing else 180.0
    return below(verdict, DIRECTION, abs(angle), MOST_LEAD_DEG if angle > 0 else MOST_LAG_DEG)


@kernel
def is_inside(zone: DistanceZone, verdict: Verdict, line: complex, measured: complex) -> bool:
    measured *= zone.sense
    if zone.mho:
        radius = zone.reactance / line.imag / 2
        share = min(size(measured - radius * line), size(measured) / ORIGIN_SHARE) / radius
    else:
        beside = abs(measured.real - measured.imag * line.real / line.imag) / zone.resistance
        share = max(measured.imag / zone.reactance, -measured.imag / (BEHIND_SHARE * zone.reactance), beside)
    return below(verdict, REACH, share, 1.0)


@kernel
def time_zone(state: State, zone: DistanceZone, bay: Measurements, verdict: Verdict, phases: int) -> None:
    side = winding(bay, state.side)
    if not zone.elapsed_s:
        measured_s = measuring_time_s(bay, side.raw_currents, largest(side.currents.phasors[state.kind]))
        zone.needed_s = max(zone.delay_s - measured_s, state.confirm_cycles / bay.frequency_hz)
    zone.elapsed_s += bay.pass_s
    if not zone.phases and zone.elapsed_s <= zone.needed_s:
        wait(verdict, phases, zone.elapsed_s, zone.needed_s)
    elif not zone.phases and state.inrush_blocking and blocks_backup(bay, verdict, side, phases):
        block(verdict, phases)
    else:
        zone.phases = zone.phases or phases
        trip(verdict, zone.phases)


@kernel
def may_start(state: State, side: Side, verdict: Verdict) -> bool:
    current, (a, b, c) = largest(side.currents.phasors[state.kind]), side.voltages.phasors[state.kind]
    voltage = min(smallest((a, b, c)), smallest((a - b, b - c, c - a)))
    least_ohm = voltage / (state.most_loop_gain * current + 1e-9) * state.base_ohm
    return above(verdict, LEAST_CURRENT, current, state.minimum_current) and below(
        verdict, START, least_ohm, state.start_below * state.base_ohm
    )


@kernel
def evaluate(state: State, bay: Measurements, verdict: Verdict) -> None:
    side, decision = winding(bay, state.side), bay.decision
    decision.resistance_ohm, decision.reactance_ohm, decision.zone = math.nan, math.nan, 0
    usable_s = min(side.currents.usable_for, side.voltages.usable_for) / bay.rate
    if not (
        above(verdict, USABLE_DATA, usable_s, WINDOW_CYCLES * bay.basis.length / bay.rate)
        and has_voltages(bay, verdict, side)
    ):
        state.memory.age_s = 0.0
        return
    polarising, measured, bearing, phases = polarising_voltage(state.memory, bay, side, state.kind), 0j, 0j, NONE
    started = may_start(state, side, verdict)
    if started:
        loop, phases = faulted_loop(state, side)
        started = below(verdict, START, _rough(state, side, loop) * state.base_ohm, state.start_below * state.base_ohm)
    if started:
        measured, weights = measure(state, bay, side, loop), LOOPS[loop]
        polarising *= weights[0] + weights[1] * LEAD.conjugate() + weights[2] * LEAD
        bearing = polarising * weigh(state.inductive[loop], side.currents.phasors[state.kind]).conjugate()
        decision.resistance_ohm, decision.reactance_ohm = measured.real * state.base_ohm, measured.imag * state.base_ohm
        note(verdict, 0, 0.0, 0.0)  # the zones give the evidence
    else:
        rest(verdict)
    for number in range(state.zone_count):
        zone, own = state.zones[number], state.own
        if started and is_in_direction(zone, own, state.line, bearing) and is_inside(zone, own, state.line, measured):
            decision.zone = decision.zone or number + 1
            time_zone(state, zone, bay, own, phases)
        else:
            zone.elapsed_s, zone.phases = 0.0, NONE
            rest(own)
        merge_stage(bay, verdict, own, number)
