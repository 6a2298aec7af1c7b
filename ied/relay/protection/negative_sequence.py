"""Negative-sequence differential (87Q).

Measured: each side's negative-sequence current, referred to the cores.
Criterion: two sides both feed negative sequence into the zone. A saturating core is a source of negative sequence
too, so the differential must flow without a gap, unless it is larger than a transformer in service can draw.
Output: a trip, which also releases the differential. It is blind when only one side carries current.
"""

from ied.relay.measure.ct_errors import error_of_stressed_cts
from ied.relay.measure.fourier import lead_deg, sequences, size, squared
from ied.relay.measure.signals import Measurements, cycles, phasor_kind, winding
from ied.relay.measure.zone import faulted_phases, largest_differential, was_in_sound_service
from ied.relay.phases import NONE
from ied.relay.protection import gaps
from ied.relay.protection.contract import counted, has_whole_zone, may_be_external, trip_after
from ied.relay.verdict import Criterion, Verdict, above, below, block, note, rest, trip
from ied.settings import Settings
from processbus.support.kernel import Struct, kernel

BOTH_FEED = Criterion("negative_sequence", "pu", "the second largest side's negative sequence")
DIRECTION = Criterion("sequence_angle", "°", "the angle between the two sides' negative sequences")

BEYOND_MAGNETISING_PU = 1.5  # more negative sequence than a core in service draws
WITHOUT_GAP_SHARE = 0.5  # of the largest differential
CONFIRM_CYCLES = 0.15


class State(Struct):
    kind: int
    pickup: float
    angle_deg: float
    inside_for: int
    phases: int
    gaps: gaps.Gaps


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    given = settings.negative_sequence
    state.kind, state.pickup, state.angle_deg = phasor_kind(bay, given.phasor), given.pickup_pu, given.angle_deg


@kernel
def two_largest(state: State, bay: Measurements) -> tuple[complex, complex]:
    first = second = 0j
    for number in range(bay.winding_count):
        current = sequences(winding(bay, number).referred[state.kind])[2]
        if squared(current) > squared(first):
            first, second = current, first
        elif squared(current) > squared(second):
            second = current
    return first, second


@kernel
def both_feed_the_zone(state: State, verdict: Verdict, first: complex, second: complex) -> bool:
    return above(verdict, BOTH_FEED, size(second), state.pickup) and below(
        verdict, DIRECTION, abs(lead_deg(first, second)), state.angle_deg
    )


@kernel
def is_no_saturating_core(state: State, bay: Measurements, verdict: Verdict, total: complex) -> bool:
    if was_in_sound_service(bay) and size(total) > BEYOND_MAGNETISING_PU:
        return True
    least = max(WITHOUT_GAP_SHARE * largest_differential(bay), error_of_stressed_cts(bay))
    return above(verdict, gaps.NO_GAP, gaps.current_without_gap(state.gaps, bay, bay.zone.through), least)


@kernel
def evaluate(state: State, bay: Measurements, verdict: Verdict) -> None:
    if not bay.zone.filled:
        state.phases = NONE
    if not has_whole_zone(bay, verdict):
        return
    first, second = two_largest(state, bay)
    if not both_feed_the_zone(state, verdict, first, second):
        state.inside_for, state.phases = 0, NONE
        rest(verdict)
        return
    inside = not may_be_external(bay, verdict) and is_no_saturating_core(state, bay, verdict, first + second)
    state.inside_for = counted(bay, state.inside_for, inside)
    if not inside:
        block(verdict, faulted_phases(bay))
    elif trip_after(bay, verdict, faulted_phases(bay), state.inside_for, cycles(bay, CONFIRM_CYCLES)):
        state.phases |= verdict.phases
    if state.phases:
        note(verdict, BOTH_FEED, size(second), state.pickup)
        trip(verdict, state.phases)
