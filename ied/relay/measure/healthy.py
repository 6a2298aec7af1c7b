"""Learns the healthy bay slowly, and only while nothing disturbs it.

Taps, CT errors and unlike merging units each leave a share of the through current in the differential. What is learnt
is bounded by what they can cause, so a fault that grows however slowly is never learnt whole.
"""

import math

from ied.relay.measure import ct_strain
from ied.relay.measure.ct_errors import HARMLESS_OFFSET_PU, pulse_current, saturation_error
from ied.relay.measure.ct_strain import INTERVAL_CYCLES
from ied.relay.measure.fourier import LEAD, sequences, size
from ied.relay.measure.signals import FOURIER, HV, Measurements, cycles, sides, winding
from ied.relay.measure.zone import LOADED_PU, MOST_LOAD_PU, PAIRS, weigh
from ied.relay.phases import PHASES
from ied.relay.sample import Sample
from ied.settings import Settings
from ied.settings.limits import MAX_SIDES
from processbus.support.kernel import Array, Struct, array, kernel

MEMORY_S = 5.0
FILLING_CYCLES, CHARGING_RISE = 1.0, 0.1  # the cycle in which a breaker closes gives false phasors
MOST_CHARGING_PU = 0.12  # the negative sequence of a cable in the zone, with a pole open
LATE_POLE_S = 0.15  # a breaker's poles close within 0.1 s, and the phasors need time to forget that
FAULT_UNBALANCE_PU = 0.15  # of new negative sequence
UNBALANCE_PER_FLICKER = 2.5  # a furnace's reaches 2.2
FED_SHARE = 0.7  # of the other sides' current: less than any tap leaves
CT_ERROR = 0.03  # of ratio, as class 10P allows
SHARE_MARGIN, UNLEARNT_SHARE = 1.5, 0.1  # the second is the most that a tap leaves of the load
ANGLE_ERROR = 0.06  # radians, from CTs and from filters that differ
UNBALANCE_ERROR = 0.025  # the negative sequence that such CTs make of a balanced current
STRANGE_PU, PATIENCE_S = 0.012, 2.0  # an unbalance this new may be a fault, which must have time to trip first
HIDING_SHARE, LONGEST_INRUSH_S = 0.5, 60.0  # saturation that may explain this much of it hides it, but not for ever


class State(Struct):
    ratio_range: float
    waited: int
    weight: float
    loaded_cycles: float  # without a disturbance
    patience_used: float  # the share of it, on an unbalance that is unlike the learnt one
    # Sums of each quantity times the through current's conjugate.
    through: float
    through_negative: complex
    differential: complex
    differential_negative: complex
    side_currents: Array = array(complex, MAX_SIDES)
    strain: ct_strain.State


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    state.ratio_range = (settings.transformer.ratio_range_percent / 100 if settings.transformer else 0) + CT_ERROR


@kernel
def through_sequences(bay: Measurements) -> tuple[complex, complex]:
    """The positive and negative sequence that leaves on the other sides; or the HV side's, if they feed an inrush."""
    _, positive, negative = sequences(winding(bay, HV).referred[FOURIER])
    _, positive_lost, negative_lost = sequences(bay.zone.differential.phasors[FOURIER])
    if size(positive) < FED_SHARE * size(positive - positive_lost):
        return positive, negative
    return positive - positive_lost, negative - negative_lost


@kernel
def beyond_unknown_tap(bay: Measurements, positive: complex, through: complex) -> complex:
    """A differential's positive sequence, less what a tap may leave of the load until the ratio is learnt."""
    most = 0.0 if bay.zone.healthy.load else UNLEARNT_SHARE
    ratio = (positive * through.conjugate()).real / (size(through) ** 2 + 1e-12)
    return positive - min(max(ratio, -most), most) * through


@kernel
def nearest_core(bay: Measurements, positive: complex, negative: complex) -> tuple[int, float]:
    """A current in one core has both sequences in phase there. Also returns the balanced current that is left."""
    through, nearest, least = through_sequences(bay)[0], 0, math.inf
    for core in range(PHASES):
        left, negative = positive - negative, negative * LEAD.conjugate()
        balanced = size(beyond_unknown_tap(bay, left, through))
        if balanced < least:
            nearest, least = core, balanced
    return nearest, least


@kernel
def load_unbalance_error(bay: Measurements) -> float:
    """What the healthy bay draws of a balanced current, it may draw of a new unbalanced one too.

    Zero sequence is left out of the differential, but only as far as a side's three CTs are alike.
    """
    healthy, (through, through_negative) = bay.zone.healthy, through_sequences(bay)
    share = CT_ERROR + SHARE_MARGIN * (size(healthy.share) if healthy.load else UNLEARNT_SHARE)
    return share * size(through_negative - healthy.load_unbalance * through) + CT_ERROR * bay.zone.zero_sequence


@kernel
def charging_current(bay: Measurements) -> float:
    """Of a cable in the zone: as learnt at no load, or what no tap or CT explains of the load's share."""
    healthy = bay.zone.healthy
    return max(healthy.charging, healthy.unexplained * healthy.load)


@kernel
def late_pole_unbalance(bay: Measurements) -> float:
    """What a cable may draw while a breaker closes. Only a load that is learnt, and flows, shows that it has closed."""
    return 0.0 if bay.zone.carried > LOADED_PU and bay.zone.healthy.load > 0 else MOST_CHARGING_PU


@kernel
def confirming_samples(bay: Measurements, negative: float, usual_cycles: float) -> int:
    """For how long that negative sequence must stand, if a late pole may be its cause."""
    return int(LATE_POLE_S * bay.rate) if negative < late_pole_unbalance(bay) else cycles(bay, usual_cycles)


@kernel
def changed_unbalance(bay: Measurements) -> float:
    """What CTs may make of a balanced current after any change. An error that was learnt may go, or reverse."""
    healthy = bay.zone.healthy
    return max(UNBALANCE_ERROR, 2 * size(healthy.unbalance - healthy.share * healthy.load_unbalance))


@kernel
def unlearnt_circulation(bay: Measurements) -> float:
    """Of the load that passes between two breakers. While it keeps its share, its errors are learnt with the rest."""
    healthy, through = bay.zone.healthy, through_sequences(bay)[0]
    most = healthy.doubt * bay.zone.circulating
    for total in bay.sides[bay.side_count : bay.place_count]:
        sizes, into_winding = 0.0, 0j
        for index, side in enumerate(sides(bay)):
            if side.winding == total.winding:
                new = sequences(side.referred[FOURIER])[1] - healthy.side_shares[index] * through
                sizes, into_winding = sizes + size(new), into_winding + new
        most = max(most, (sizes - size(into_winding)) / 2)
    return most


@kernel
def _may_magnetise_cts(bay: Measurements) -> bool:
    """A fault outside, even a remote one."""
    zone, (through, through_negative) = bay.zone, through_sequences(bay)
    usual = max(FAULT_UNBALANCE_PU, UNBALANCE_PER_FLICKER * zone.flicker)
    unbalanced = zone.healthy.load > 0 and size(through_negative - zone.healthy.load_unbalance * through) > usual
    return unbalanced or zone.wound > MOST_LOAD_PU or zone.external_fault_for > 0


@kernel
def _is_undisturbed(bay: Measurements) -> bool:
    zone = bay.zone
    measured = zone.filled and not (zone.out_of_step or zone.has_open_ct or zone.external_fault_suspected)
    return measured and zone.wound < MOST_LOAD_PU and not zone.has_pulses


@kernel
def _may_be_a_fault(state: State, bay: Measurements, new_unbalance: float, load: float) -> bool:
    expected = 0.0 if state.weight else UNBALANCE_ERROR * (load + bay.zone.circulating) + load_unbalance_error(bay)
    if new_unbalance <= max(STRANGE_PU, expected):
        state.patience_used = 0.0
        return False
    is_hidden = saturation_error(bay) > HIDING_SHARE * new_unbalance
    state.patience_used += INTERVAL_CYCLES / bay.nominal_hz / (LONGEST_INRUSH_S if is_hidden else PATIENCE_S)
    return state.patience_used < 1


@kernel
def _learn_load(state: State, bay: Measurements, kept: float, pulses: float) -> None:
    healthy, (through, through_negative) = bay.zone.healthy, through_sequences(bay)
    _, positive, negative = sequences(bay.zone.differential.phasors[FOURIER])
    # What is left of an inrush may cancel a fault's unbalance, which would then come slowly enough to be learnt.
    if _may_be_a_fault(state, bay, size(negative - healthy.unbalance * through) + pulses, size(through)):
        return
    healthy.doubt, healthy.magnetised = kept * healthy.doubt, kept * healthy.magnetised
    state.weight, state.through = kept * state.weight + 1, kept * state.through + size(through) ** 2
    healthy.second_harmonic += (pulses - healthy.second_harmonic) / state.weight
    state.through_negative = kept * state.through_negative + through_negative * through.conjugate()
    state.differential = kept * state.differential + positive * through.conjugate()
    state.differential_negative = kept * state.differential_negative + negative * through.conjugate()
    if state.through > 0:
        for index, side in enumerate(sides(bay)):
            own = sequences(side.referred[FOURIER])[1] * through.conjugate()
            state.side_currents[index] = kept * state.side_currents[index] + own
            healthy.side_shares[index] = state.side_currents[index] / state.through
        share, unbalance = state.differential / state.through, state.differential_negative / state.through
        healthy.load, healthy.load_unbalance = (
            math.sqrt(state.through / state.weight),
            state.through_negative / state.through,
        )
        healthy.ratio_error = min(max(share.real, -state.ratio_range), state.ratio_range)
        healthy.angle_error = min(max(share.imag, -ANGLE_ERROR), ANGLE_ERROR)
        explained = complex(healthy.ratio_error, healthy.angle_error)
        healthy.unexplained = size(share - explained)
        most = UNBALANCE_ERROR * (1 + bay.zone.circulating / healthy.load) + size(explained * healthy.load_unbalance)
        healthy.share, healthy.unbalance = share, unbalance * min(1.0, most / (size(unbalance) + 1e-12))


@kernel
def _learn_charging(bay: Measurements, kept: float, pulses: float) -> None:
    """The least of any pair of cores, which a fault on one core leaves out."""
    _, positive, negative = sequences(bay.zone.differential.phasors[FOURIER])
    least = size(positive) - size(negative) - pulses
    for pair in range(len(PAIRS)):
        least = min(least, size(weigh(PAIRS[pair], bay.zone.differential.phasors[FOURIER])))
    healthy = bay.zone.healthy
    healthy.charging = max(healthy.charging + CHARGING_RISE * (least - healthy.charging), kept * healthy.charging)


@kernel
def run(state: State, bay: Measurements, sample: Sample) -> None:
    """Once a pass."""
    state.waited += bay.pass_samples
    if state.waited < cycles(bay, INTERVAL_CYCLES):
        return
    state.waited, kept = 0, 1 - INTERVAL_CYCLES / bay.nominal_hz / MEMORY_S
    ct_strain.follow(state.strain, bay, kept)
    zone, pulses = bay.zone, pulse_current(bay, 0)
    zone.has_pulses = pulses > HARMLESS_OFFSET_PU
    if _may_magnetise_cts(bay):
        zone.healthy.doubt = zone.healthy.magnetised = 1.0
    undisturbed, loaded = _is_undisturbed(bay), bay.zone.carried > LOADED_PU
    state.loaded_cycles = state.loaded_cycles + INTERVAL_CYCLES if undisturbed and loaded else 0.0
    if state.loaded_cycles > FILLING_CYCLES:
        _learn_load(state, bay, kept, pulses)
    elif undisturbed and not loaded:
        _learn_charging(bay, kept, pulses)
