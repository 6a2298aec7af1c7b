"""Restrained differential (87T).

Measured: the fundamental of the sum of all sides' currents, and the restraint, per phase.
Criterion: above the characteristic, and released by a function that has proved a fault, or with a fault's shape, or
unblocked for about a cycle. After an external fault only a fault's shape trips it, and also below the characteristic.
"""

import math

from ied.relay.measure.ct_errors import (
    error_of_stressed_cts,
    had_pulses,
    load_in_doubt,
    load_is_back,
    load_that_may_be_lost,
)
from ied.relay.measure.fourier import largest, size
from ied.relay.measure.signals import FOURIER, Measurements, cycles, last_cycle, work_space
from ied.relay.measure.zone import (
    CORE_SHARE,
    MOST_LOAD_PU,
    PAIR_SHARE,
    faulted_phases,
    is_overload,
    largest_differential,
    stayed_energised,
    was_in_service,
    was_in_sound_service,
)
from ied.relay.phases import NONE, PHASES, has, only
from ied.relay.protection import evolving_fault, gaps, high_set, inrush, one_core, overswing
from ied.relay.protection.contract import Turn, counted, has_lasted, has_zone, may_be_external, trip_after
from ied.relay.verdict import (
    Criterion,
    Status,
    Verdict,
    above,
    below,
    block,
    hold,
    note,
    rest,
    take,
    trip,
    tripped_phases,
)
from ied.settings import Settings
from processbus.support.kernel import Array, Struct, array, kernel
from processbus.support.trip_signals import FUNCTIONS

TURN = Turn.MAIN
ABOVE_CHARACTERISTIC = Criterion("above_characteristic", "pu", "the differential current")
RAW_AGREES = Criterion("raw_differential", "pu", "the differential of the currents before they were restored")
RELEASED = Criterion("released", "pu", "the differential current, with a fault proved by another function")
LOST_LOAD_ONLY = Criterion("lost_load", "pu", "the differential current, against the load that stressed CTs may lose")
CLEAN_SINUSOID = Criterion("clean_sinusoid", "pu", "the differential current, as a clean sinusoid")

DEFAULT_SLOPES = {"largest": (0.5, 0.7), "half_sum": (0.37, 0.59)}  # the same line, for either restraint
RAW_SHARE = 0.9  # of the pickup, so that the corrector alone can never cause a trip
SIZEABLE_SHARE = 0.4  # of the largest phase; two cores' pulses can add up to a symmetrical wave in the third
WAIT_CYCLES = 1.0  # for the harmonics' window to fill
UNBLOCKED_CYCLES = 0.3  # longer than a harmonic dips as a CT saturates
STRESSED_UNBLOCKED_CYCLES = 2.0  # a fault outside hides the harmonics of saturated cores and CTs while it is offset
# In service, with no CT left near its knee, a fault needs less proof.
CLEAN_CYCLES, CLEAN = 0.55, 0.012  # longer than a core stays saturated, and the most distortion
WIDEST_PULSE_CYCLES, ONSET_CYCLES = 0.8, 0.1  # a surge can drive a core further, so it must be clean from the start
CLEAN_PASSES = 2
# Less may be what a saturated CT has made of its current, and that soon leaves a gap again.
PLAINLY, MARGINAL_CYCLES = 2.0, 1.0  # the first is of the pickup
LEAST_SINUSOID_PU = 0.3
SWING_SHARE = 0.5  # of the high set's pickup: two cores' pulses of opposite sign reach about half of this
REVERSING_CYCLES = 0.15
LOST_SHARE = 0.2  # of a fault's current, that saturated CTs can lose without a gap
PROVING_FUNCTIONS = tuple(FUNCTIONS.index(name) for name in ("model", "high_set", "negative_sequence"))


class Characteristic(Struct):
    pickup: float
    corners: Array = array(float, 2)
    slopes: Array = array(float, 2)


class State(Struct):
    characteristic: Characteristic
    raised_pickup: float
    swing: float
    cross_blocking: bool
    waveform_release: bool
    blocks: inrush.Blocks
    picked_up_for: int
    unblocked_for: int
    clean_for: int
    without_gap_for: int
    recent_through: float
    phases: int
    pickup: Verdict  # the differential current, against the level that it has passed
    one_harmonic_for: int  # samples left
    reversing_for: int
    evolving: evolving_fault.EvolvingFault
    gaps: gaps.Gaps
    one_core: one_core.OneCore
    overswing: overswing.Overswing
    loop: Array = work_space()


def characteristic_of(settings: Settings) -> Characteristic:
    given, curve = settings.differential, Characteristic.new()
    curve.pickup, curve.corners[:] = given.pickup_pu, given.corners_pu
    curve.slopes[:] = given.slopes or DEFAULT_SLOPES[given.restraint]
    return curve


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    given = settings.differential
    state.characteristic, state.raised_pickup = characteristic_of(settings), settings.open_ct.raised_pickup_pu
    state.cross_blocking, state.waveform_release = given.cross_blocking, given.waveform_release
    state.swing = SWING_SHARE * high_set.pickup_pu(settings)
    inrush.configure(state.blocks, given)


@kernel
def limit_at(curve: Characteristic, restraint: float) -> float:
    first = min(max(restraint, curve.corners[0]), curve.corners[1]) - curve.corners[0]
    return float(curve.pickup + curve.slopes[0] * first + curve.slopes[1] * max(restraint - curve.corners[1], 0.0))


def outline(settings: Settings, up_to: float) -> list[tuple[float, float]]:
    """The characteristic's corners, for a drawing."""
    corners = (min(corner, up_to) for corner in settings.differential.corners_pu)
    return [(restraint, limit_at(characteristic_of(settings), restraint)) for restraint in (0.0, *corners, up_to)]


@kernel
def phases_above_characteristic(state: State, bay: Measurements, verdict: Verdict) -> int:
    """The evidence is that of the phase furthest above it."""
    zone, phases, leading, margin, leading_limit = bay.zone, NONE, 0, -1.0, 0.0
    raw, least_raw = zone.raw_differential.phasors[FOURIER], RAW_SHARE * state.characteristic.pickup
    for phase in range(PHASES):
        limit = limit_at(state.characteristic, zone.restraint[phase])
        if zone.has_open_ct:
            limit = max(limit, state.raised_pickup)
        if zone.operating[phase] > limit and size(raw[phase]) > least_raw:
            phases |= only(phase)
        if zone.operating[phase] / limit > margin:
            leading, margin, leading_limit = phase, zone.operating[phase] / limit, limit
    if above(verdict, ABOVE_CHARACTERISTIC, zone.operating[leading], leading_limit) and not phases:
        note(verdict, RAW_AGREES, size(raw[leading]), least_raw)
    return phases


@kernel
def released_phases(bay: Measurements) -> int:
    """Those in which another function has proved a fault."""
    for function in PROVING_FUNCTIONS:
        if tripped_phases(bay.verdicts[function]):
            return tripped_phases(bay.verdicts[function])
    return NONE


@kernel
def is_unblocked(state: State, bay: Measurements, verdict: Verdict, phases: int) -> bool:
    zone, holds, any_free = bay.zone, 0, False
    sizeable = SIZEABLE_SHARE * largest(zone.operating)
    for phase in range(PHASES):
        if has(phases, phase) or zone.operating[phase] > sizeable:
            own = inrush.find_blocks(state.blocks, bay, verdict, last_cycle(bay, zone.differential, phase))
            own |= inrush.find_blocks(state.blocks, bay, verdict, last_cycle(bay, zone.raw_differential, phase))
            holds, any_free = holds | own, any_free or not own and has(phases, phase)
    bay.decision.holds |= holds
    return not holds if state.cross_blocking else any_free


@kernel
def is_clean_sinusoid(state: State, bay: Measurements) -> bool:
    zone, least = bay.zone, max(state.characteristic.pickup, SIZEABLE_SHARE * largest_differential(bay))
    if not was_in_sound_service(bay):
        return False
    span = min(max(zone.disturbed_for / bay.basis.cycle - ONSET_CYCLES, CLEAN_CYCLES), WIDEST_PULSE_CYCLES)
    return inrush.least_distortion(bay, zone.differential, span, least, state.loop) < CLEAN


@kernel
def may_be_lost_load(state: State, bay: Measurements, verdict: Verdict) -> bool:
    error = max(error_of_stressed_cts(bay), bay.zone.trapped)
    return error > 0 and below(
        verdict, LOST_LOAD_ONLY, largest(bay.zone.operating), state.characteristic.pickup + error
    )


@kernel
def judge_by_harmonics(state: State, bay: Measurements, verdict: Verdict, phases: int) -> None:
    """A clean sinusoid, or no block for about a cycle, in the restored currents or the raw ones."""
    unblocked = is_unblocked(state, bay, verdict, phases)
    clean = state.waveform_release and not bay.zone.has_open_ct and is_clean_sinusoid(state, bay)
    state.unblocked_for = counted(bay, state.unblocked_for, unblocked)
    state.clean_for = state.clean_for + 1 if clean else 0
    if state.clean_for >= CLEAN_PASSES:
        note(verdict, CLEAN_SINUSOID, state.pickup.value, state.pickup.limit)
        trip(verdict, phases)
    elif not unblocked or may_be_lost_load(state, bay, verdict):
        block(verdict, phases)
    else:
        take(verdict, state.pickup)
        if trip_after(bay, verdict, phases, state.picked_up_for, cycles(bay, WAIT_CYCLES)):
            # A fault's own onset counts as stress, so a dead transformer's must be older than that.
            is_stressed = bay.zone.stressed_for and (stayed_energised(bay) or had_pulses(bay))
            needed = STRESSED_UNBLOCKED_CYCLES if is_stressed else UNBLOCKED_CYCLES
            trip_after(bay, verdict, phases, state.unblocked_for, cycles(bay, needed))


@kernel
def flows_without_gap(state: State, bay: Measurements, verdict: Verdict) -> bool:
    zone = bay.zone
    lost = max(load_in_doubt(bay), LOST_SHARE * state.recent_through)
    pickup = state.characteristic.pickup
    least = math.hypot(PAIR_SHARE * max(pickup, zone.trapped), lost)
    current = 0.0 if zone.has_open_ct else gaps.current_without_gap(state.gaps, bay, lost)
    state.without_gap_for = counted(bay, state.without_gap_for, above(verdict, gaps.NO_GAP, current, least))
    if current > max(least, PLAINLY * pickup) or has_lasted(bay, state.without_gap_for, MARGINAL_CYCLES):
        return True
    lost = max(lost, load_that_may_be_lost(bay))  # for a part of a cycle, even a CT that has shown no stress may
    least = max(pickup, LEAST_SINUSOID_PU, CORE_SHARE * lost, zone.trapped)
    within = 0 if zone.has_open_ct else zone.cleared_for
    if zone.stressed_for:  # a saturated CT makes a sinusoid of a pulse, and a late pole may fill the gap that follows
        within = min(within, bay.pass_samples)
    return within > 0 and one_core.shows_among_pulses(state.one_core, bay, verdict, least, within) != NONE


@kernel
def reverses_with_the_current(state: State, bay: Measurements, verdict: Verdict) -> bool:
    reverses = bay.zone.external_fault_for > 0 and evolving_fault.reverses_with_the_current(
        state.evolving, bay, verdict
    )
    state.reversing_for = counted(bay, state.reversing_for, reverses)
    return has_lasted(bay, state.reversing_for, REVERSING_CYCLES)


@kernel
def is_steady_sinusoid(state: State, bay: Measurements, verdict: Verdict) -> bool:
    """It need only exceed true CTs' ratio errors; or, once the through current has lasted, the characteristic."""
    zone, curve = bay.zone, state.characteristic
    least = evolving_fault.beyond_ratio_errors(bay, curve.pickup)
    if zone.through < MOST_LOAD_PU:  # the fault is cleared, and its CTs may pass none of the load for a while
        hidden = 0.0 if load_is_back(bay) else MOST_LOAD_PU  # or they hide a neighbour's inrush that goes on
        least = max(least, hidden, math.hypot(curve.pickup, load_in_doubt(bay)))
    elif is_overload(bay):
        limit = PAIR_SHARE * limit_at(curve, largest(zone.restraint))
        if evolving_fault.is_steady_sinusoid(state.evolving, bay, verdict, zone.raw_differential, limit):
            return True
    return evolving_fault.is_steady_sinusoid(state.evolving, bay, verdict, zone.residual, least)


@kernel
def has_evolved(state: State, bay: Measurements, verdict: Verdict) -> bool:
    """Whether a fault inside has joined one outside."""
    steady = bay.zone.external_fault_for > 0 and not bay.zone.has_open_ct and is_steady_sinusoid(state, bay, verdict)
    return steady or reverses_with_the_current(state, bay, verdict)


@kernel
def had_one_harmonic_alone(state: State, bay: Measurements) -> bool:
    """Within the span in which gaps are looked for, so that the end of such a current is no fault either."""
    if inrush.has_one_harmonic_alone(bay):
        state.one_harmonic_for = cycles(bay, gaps.SPAN_CYCLES)
    return state.one_harmonic_for > 0


@kernel
def swings_like_a_fault(state: State, bay: Measurements, verdict: Verdict, by_shape: bool) -> bool:
    """Not in a fault outside, where two sides' CTs that saturate by turns swing the differential too."""
    if bay.zone.external_fault_suspected:
        return False
    if inrush.swings_both_ways(bay, verdict, state.swing):
        return True
    return by_shape and not bay.zone.has_open_ct and overswing.has_happened(state.overswing, bay, verdict)


@kernel
def judge(state: State, bay: Measurements, verdict: Verdict, phases: int) -> None:
    shown = phases or faulted_phases(bay)
    by_shape = (bay.zone.external_fault_suspected or state.waveform_release) and not had_one_harmonic_alone(state, bay)
    swings = swings_like_a_fault(state, bay, verdict, by_shape)
    if swings or by_shape and flows_without_gap(state, bay, verdict) or has_evolved(state, bay, verdict):
        trip(verdict, shown)
    elif not may_be_external(bay, verdict):
        judge_by_harmonics(state, bay, verdict, phases)
    elif phases:
        block(verdict, shown)
    else:
        hold(verdict, shown)


@kernel
def may_mask_a_fault(bay: Measurements) -> bool:
    """A through fault's restraint may hold a fault inside below the characteristic."""
    return bay.zone.external_fault_for > 0 and not is_overload(bay)


@kernel
def evaluate(state: State, bay: Measurements, verdict: Verdict) -> None:
    zone = bay.zone
    if not zone.filled:
        state.phases, state.picked_up_for = NONE, 0
    if not has_zone(bay, verdict):
        return
    state.one_harmonic_for = max(0, state.one_harmonic_for - bay.pass_samples)
    state.recent_through = max(zone.through, state.recent_through * (1 - bay.pass_samples / bay.basis.cycle))
    phases = phases_above_characteristic(state, bay, verdict)
    masked = may_mask_a_fault(bay) and largest(zone.raw_differential.phasors[FOURIER]) > state.characteristic.pickup
    if not (phases or masked and not zone.has_open_ct):
        state.picked_up_for = state.unblocked_for = state.clean_for = state.reversing_for = state.phases = 0
        state.without_gap_for = 0
        rest(verdict)
        return
    take(state.pickup, verdict)
    state.picked_up_for += bay.pass_samples
    released = released_phases(bay)
    if released and not state.phases:
        note(verdict, RELEASED, verdict.value, verdict.limit)
    elif not state.phases:
        judge(state, bay, verdict, phases)
        if verdict.status != Status.TRIP:
            return
    if released and not was_in_service(bay):  # other phases may carry inrush
        state.phases |= released
    else:
        state.phases |= faulted_phases(bay) & phases if state.phases else faulted_phases(bay)
    trip(verdict, state.phases)
