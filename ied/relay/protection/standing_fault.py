"""The standing criterion for turn faults, which needs neither a sudden start nor a clean wave.

Measured: the differential's negative sequence, less what the healthy bay was learnt to have.
Criterion: for three cycles it is above all that could have changed since: the load, its unbalance, its share in each
breaker, a balanced current such as overflux, and one-sided current, by which both cores and CTs saturate.
"""

import cmath
import math

from ied.relay.measure.ct_errors import (
    AVERAGED_CYCLES,
    HARMLESS_OFFSET_PU,
    error_at_the_knee,
    saturation_error,
    unlearnt_error_at_the_knee,
)
from ied.relay.measure.fourier import sequences, size
from ied.relay.measure.frequency import sequences_before
from ied.relay.measure.healthy import (
    UNBALANCE_ERROR,
    beyond_unknown_tap,
    changed_unbalance,
    confirming_samples,
    load_unbalance_error,
    nearest_core,
    through_sequences,
    unlearnt_circulation,
)
from ied.relay.measure.signals import FOURIER, Measurements
from ied.relay.measure.zone import CORE_SHARE, LOADED_PU, MOST_LOAD_PU, NEGATIVE_SHARE, OVERLOAD_PU, is_overload
from ied.relay.phases import PHASES, only
from ied.relay.protection import between_pulses, gap_proof
from ied.relay.protection.contract import counted, may_be_external, trip_after
from ied.relay.verdict import Criterion, Verdict, above, below, hold, note, rest, take, take_if_nearer
from processbus.support.kernel import Struct, kernel

RESIDUAL = Criterion("standing_residual", "pu", "the differential's negative sequence, beyond the healthy bay's")
EVERY_CYCLE = Criterion("every_cycle", "pu", "the least of that in the last three cycles")
SATURATION = Criterion("saturation", "pu", "that negative sequence, against what saturation may cause")
OVERLOAD = Criterion("overload", "pu", "the through current")

LEAST_PU = 0.007  # unequal magnetising currents
PER_LOAD = 0.008  # a tap step of 1.8 % on one pole makes 0.006
PER_BALANCED = 0.6  # of a balanced residual: no three cores are quite alike
CYCLE_SHARE = 0.5  # of the limit, in each single cycle
CONFIRM_CYCLES = 0.5


class StandingFault(Struct):
    enabled: bool
    station_service: float  # pu, on one core
    found_for: int
    unlooked_for: int  # samples since the last look between pulses
    attempt: Verdict
    between: between_pulses.BetweenPulses


@kernel
def limit_for_load(state: StandingFault, bay: Measurements, load: float) -> float:
    healthy = bay.zone.healthy
    unbalance = load_unbalance_error(bay)
    unlearnt = changed_unbalance(bay) * min(max(abs(load - healthy.load), healthy.doubt * load), load + LOADED_PU)
    unlearnt = math.hypot(unlearnt, UNBALANCE_ERROR * unlearnt_circulation(bay))
    moved = min(healthy.doubt + bay.zone.flicker / HARMLESS_OFFSET_PU, 1.0)  # a furnace moves the CTs' flux too
    unlearnt = math.hypot(unlearnt, moved * CORE_SHARE * error_at_the_knee(bay))
    independent = LEAST_PU**2 + (state.station_service / PHASES) ** 2 + (PER_LOAD * load) ** 2 + unlearnt**2
    return math.sqrt(independent + unbalance**2) + (healthy.charging if bay.zone.carried < LOADED_PU else 0.0)


@kernel
def _limit_for_saturation(bay: Measurements, load: float) -> float:
    error = math.hypot(saturation_error(bay), min(unlearnt_error_at_the_knee(bay), UNBALANCE_ERROR * load))
    return max(error, NEGATIVE_SHARE * bay.zone.trapped)


@kernel
def judge(state: StandingFault, bay: Measurements, verdict: Verdict) -> bool:
    zone, through, length = bay.zone, through_sequences(bay)[0], bay.basis.length
    limit = limit_for_load(state, bay, size(through))
    usual_positive, usual_negative = zone.healthy.share * through, zone.healthy.unbalance * through
    rest(verdict)
    newest = size(sequences(zone.raw_differential.phasors[FOURIER])[2] - usual_negative)
    note(verdict, RESIDUAL, newest, limit)
    between_pulses.follow_idleness(state.between, bay, newest < CYCLE_SHARE * limit)
    if newest < CYCLE_SHARE * limit or zone.usable_for < (AVERAGED_CYCLES + 1) * length:
        return False
    positive, negative, least = 0j, 0j, math.inf
    for cycle in range(AVERAGED_CYCLES):
        _, own_positive, own_negative = sequences_before(bay, zone.raw_differential, cycle * length)
        to_now = cmath.exp(1j * bay.basis.angle * cycle * length)
        own_negative = own_negative * to_now - usual_negative
        positive += (own_positive * to_now - usual_positive) / AVERAGED_CYCLES
        negative, least = negative + own_negative / AVERAGED_CYCLES, min(least, size(own_negative))
    if not above(verdict, RESIDUAL, size(negative), limit):
        return False
    limit += PER_BALANCED * max(0.0, size(beyond_unknown_tap(bay, positive, through)) - size(negative))
    hold(verdict, only(nearest_core(bay, positive, negative)[0]))
    return (
        not may_be_external(bay, verdict)
        and below(verdict, OVERLOAD, zone.through, OVERLOAD_PU if is_overload(bay) else MOST_LOAD_PU)
        and above(verdict, EVERY_CYCLE, least, CYCLE_SHARE * limit)
        and above(verdict, SATURATION, size(negative), math.hypot(limit, _limit_for_saturation(bay, size(through))))
        and above(verdict, RESIDUAL, size(negative), limit)
    )


@kernel
def _look_between_pulses(state: StandingFault, bay: Measurements, verdict: Verdict) -> None:
    between = state.between
    state.unlooked_for += bay.pass_samples
    if state.unlooked_for >= bay.basis.length:
        limit = limit_for_load(state, bay, size(through_sequences(bay)[0]))
        between_pulses.look(between, bay, state.unlooked_for, limit)
        state.unlooked_for = 0
    if gap_proof.holds(between.proof) and not bay.zone.external_fault_suspected:
        take(verdict, between.proof.evidence)
        needed = confirming_samples(bay, verdict.value, CONFIRM_CYCLES)
        needed = max(needed, between_pulses.NEEDED_GAPS * bay.basis.length)
        seen_for = min(between.agreed_for, 2 * between.agreeing * bay.basis.length)  # in half the cycles
        trip_after(bay, verdict, only(between.proof.core), seen_for, needed)


@kernel
def evaluate(state: StandingFault, bay: Measurements, verdict: Verdict) -> None:
    state.found_for = counted(bay, state.found_for, judge(state, bay, verdict))
    if state.found_for:
        needed = confirming_samples(bay, verdict.value, CONFIRM_CYCLES)
        trip_after(bay, verdict, verdict.phases, state.found_for, needed)
    zone = bay.zone
    if zone.through < MOST_LOAD_PU and not zone.trapped and zone.usable_for > AVERAGED_CYCLES * bay.basis.length:
        rest(state.attempt)
        _look_between_pulses(state, bay, state.attempt)
        take_if_nearer(verdict, state.attempt)
    else:
        between_pulses.forget(state.between)
