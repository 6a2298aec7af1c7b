"""The standing criterion for turn faults, which needs neither a sudden start nor a clean wave.

Measured: the differential's negative sequence, less what the healthy bay was learnt to have.
Criterion: for three cycles it is above all that could have changed since: the load, the load's unbalance, a balanced
current such as overflux, and one-sided current, by which both cores and CTs saturate.
"""

import cmath
import math

from ied.relay.measure import waveform
from ied.relay.measure.ct_errors import offset_of, zero_sequence_that_may_be_lost
from ied.relay.measure.fourier import FIFTH, SECOND, lead_deg, phasor, sequences, size
from ied.relay.measure.frequency import sequences_before
from ied.relay.measure.healthy import UNBALANCE_ERROR, changed_unbalance, load_unbalance_error, through_sequences
from ied.relay.measure.signals import FOURIER, Measurements, cycles, mix, window, work_space
from ied.relay.measure.zone import LOADED_PU, MOST_LOAD_PU, other_cores
from ied.relay.phases import PHASES, only
from ied.relay.protection import between_pulses
from ied.relay.protection.contract import counted, may_be_external, trip_after
from ied.relay.verdict import Criterion, Verdict, above, below, hold, note, rest, take, take_if_nearer
from processbus.support.kernel import Array, Struct, kernel

RESIDUAL = Criterion("standing_residual", "pu", "the differential's negative sequence, beyond the healthy bay's")
EVERY_CYCLE = Criterion("every_cycle", "pu", "the least of that in the last three cycles")
SATURATION = Criterion("saturation", "pu", "that negative sequence, against what saturation may cause")
OVERLOAD = Criterion("overload", "pu", "the through current")

CYCLES = 3  # an arc's half-waves differ at random, and even out in this time
LEAST_PU = 0.007  # unequal magnetising currents
PER_LOAD = 0.008  # a tap step of 1.8 % on one pole makes 0.006
PER_BALANCED = 0.6  # of a balanced residual: no three cores are quite alike
CYCLE_SHARE = 0.5  # of the limit, in each single cycle
# A CT that is near its knee errs in proportion to its offset. Pulses, of a core or a CT, have second harmonic.
PER_OFFSET, PER_SECOND, PER_THROUGH_OFFSET = 0.5, 2.0, 0.6
PER_FIFTH = 1.0  # a core that saturates both ways draws narrower pulses than an arc
PER_OTHER_CORES = 2.0  # of their distortion: an arc leaves them alone
# Direct current can saturate the CTs on both sides, and then neither shows. So from a fifth of a weak CT's flux, and
# until the residual has once been small or any inrush has died, all distortion counts as saturation.
MAGNETISED_FLUX, MAGNETISED_S, PER_DISTORTION = 2.0, 10.0, 6.0
CONFIRM_CYCLES, CONFIRM_UNLOADED_S = 0.5, 0.3  # with no load, nothing shows that the supply is unbalanced
MOST_CHARGING_PU = 0.12  # the negative sequence of a cable in the zone, with a pole open


class StandingFault(Struct):
    enabled: bool
    station_service: float  # pu, on one core
    found_for: int
    magnetised_for: int  # samples left
    unlooked_for: int  # samples since the last look between pulses
    attempt: Verdict
    wave: Array = work_space()
    between: between_pulses.BetweenPulses


@kernel
def _turned(bay: Measurements, value: complex, order: int, back: int) -> complex:
    return value * cmath.exp(1j * order * bay.basis.angle * back)


@kernel
def _harmonic(bay: Measurements, core: int, harmonic: int, order: int) -> float:
    total, length = 0j, bay.basis.length
    for cycle in range(CYCLES):
        wave = window(bay, bay.zone.residual, core, length, cycle * length)
        total += _turned(bay, phasor(bay.basis, wave, harmonic), order, cycle * length)
    return size(total) / CYCLES


@kernel
def saturation_error(state: StandingFault, bay: Measurements, faulted: int) -> float:
    zone, length, distortion = bay.zone, bay.basis.length, 0.0
    for cycle in range(CYCLES):
        across = mix(bay, zone.residual, other_cores(faulted), length, cycle * length, state.wave)
        bend = waveform.fit_sinusoid(across, bay.basis.angle, waveform.OFFSET)[1]
        distortion += waveform.one_sided_bend(across, bay.basis.cycle / 2, bend) / CYCLES
    most = max(PER_THROUGH_OFFSET * zone.lasting_offset, PER_OTHER_CORES * distortion)
    if zone.stressed_for:
        most = max(most, zero_sequence_that_may_be_lost(bay) / PHASES)  # as negative sequence
    for core in range(PHASES):
        if state.magnetised_for:
            wave = window(bay, zone.residual, core, CYCLES * length, 0)
            most = max(most, PER_DISTORTION * waveform.fit_sinusoid(wave, bay.basis.angle, waveform.OFFSET)[1])
        offset = 0.0
        for cycle in range(CYCLES):
            offset += offset_of(bay, window(bay, zone.residual, core, length, cycle * length)) / CYCLES
        one_sided = PER_OFFSET * abs(offset) + PER_SECOND * _harmonic(bay, core, SECOND, 2)
        most = max(most, one_sided, PER_FIFTH * _harmonic(bay, core, FIFTH, 5))
    return most


@kernel
def limit_for_load(state: StandingFault, bay: Measurements, load: float) -> float:
    healthy = bay.zone.healthy
    unbalance = load_unbalance_error(bay)
    unlearnt = changed_unbalance(bay) * min(max(abs(load - healthy.load), healthy.doubt * load), load + LOADED_PU)
    unlearnt = math.hypot(unlearnt, UNBALANCE_ERROR * bay.zone.circulating)
    independent = LEAST_PU**2 + (state.station_service / PHASES) ** 2 + (PER_LOAD * load) ** 2 + unlearnt**2
    return math.sqrt(independent + unbalance**2) + (healthy.charging if bay.zone.carried < LOADED_PU else 0.0)


@kernel
def faulted_core(positive: complex, negative: complex) -> int:
    """A current in one core has both sequences in phase there."""
    return int(math.floor(lead_deg(positive, negative) / 120 + 0.5)) * 2 % PHASES


@kernel
def judge(state: StandingFault, bay: Measurements, verdict: Verdict) -> bool:
    zone, through, length = bay.zone, through_sequences(bay)[0], bay.basis.length
    limit = limit_for_load(state, bay, size(through))
    usual_positive, usual_negative = zone.healthy.share * through, zone.healthy.unbalance * through
    rest(verdict)
    newest = size(sequences(zone.raw_differential.phasors[FOURIER])[2] - usual_negative)
    note(verdict, RESIDUAL, newest, limit)
    if zone.ct_flux > MAGNETISED_FLUX:
        state.magnetised_for = int(MAGNETISED_S * bay.rate)
    else:
        state.magnetised_for = 0 if newest < CYCLE_SHARE * limit else max(0, state.magnetised_for - bay.pass_samples)
    between_pulses.follow_idleness(state.between, bay, newest < CYCLE_SHARE * limit)
    if newest < CYCLE_SHARE * limit or zone.usable_for < (CYCLES + 1) * length:
        return False
    positive, negative, least = 0j, 0j, math.inf
    for cycle in range(CYCLES):
        _, own_positive, own_negative = sequences_before(bay, zone.raw_differential, cycle * length)
        own_negative = _turned(bay, own_negative, 1, cycle * length) - usual_negative
        positive += (_turned(bay, own_positive, 1, cycle * length) - usual_positive) / CYCLES
        negative, least = negative + own_negative / CYCLES, min(least, size(own_negative))
    if not above(verdict, RESIDUAL, size(negative), limit):
        return False
    core, limit = faulted_core(positive, negative), limit + PER_BALANCED * max(0.0, size(positive) - size(negative))
    hold(verdict, only(core))
    return (
        not may_be_external(bay, verdict)
        and below(verdict, OVERLOAD, zone.through, MOST_LOAD_PU)
        and above(verdict, EVERY_CYCLE, least, CYCLE_SHARE * limit)
        and above(verdict, SATURATION, size(negative), math.hypot(limit, saturation_error(state, bay, core)))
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
    if between_pulses.is_proved(between) and not bay.zone.external_fault_suspected:
        take(verdict, between.proof)
        needed = max(between_pulses.NEEDED_GAPS * bay.basis.length, _confirming_samples(bay, between.proof.value))
        seen_for = min(between.agreed_for, 2 * between.agreeing * bay.basis.length)  # in half the cycles
        trip_after(bay, verdict, only(between.core), seen_for, needed)


@kernel
def _confirming_samples(bay: Measurements, negative: float) -> int:
    may_be_charging = bay.zone.carried < LOADED_PU and negative < MOST_CHARGING_PU
    return int(CONFIRM_UNLOADED_S * bay.rate) if may_be_charging else cycles(bay, CONFIRM_CYCLES)


@kernel
def evaluate(state: StandingFault, bay: Measurements, verdict: Verdict) -> None:
    state.found_for = counted(bay, state.found_for, judge(state, bay, verdict))
    if state.found_for:
        trip_after(bay, verdict, verdict.phases, state.found_for, _confirming_samples(bay, verdict.value))
    if bay.zone.through < MOST_LOAD_PU and bay.zone.usable_for > CYCLES * bay.basis.length:
        rest(state.attempt)
        _look_between_pulses(state, bay, state.attempt)
        take_if_nearer(verdict, state.attempt)
    else:
        between_pulses.forget(state.between)
