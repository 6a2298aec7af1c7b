"""Whether the current in an inrush's gaps is more than saturated CTs can have added.

A CT errs in a gap in proportion to the tail that it leaves there, in the shape of its flux, and seldom steadily. So a
fault is proved by a gap with little tail, by a current of another shape, or by one that stays as it is.
"""

import math

from ied.relay.measure import waveform
from ied.relay.measure.ct_errors import LOST_LOAD, load_that_may_be_lost
from ied.relay.measure.fourier import size
from ied.relay.measure.healthy import nearest_core
from ied.relay.measure.signals import Measurements
from ied.relay.protection import ct_tails
from ied.relay.protection.gap_search import Stretch
from ied.relay.verdict import Criterion, Verdict, note
from processbus.support.kernel import Array, Struct, array, kernel

BETWEEN_PULSES = Criterion("between_pulses", "pu", "the differential's negative sequence between an inrush's pulses")

PER_TAIL, LEAST_PER_TAIL = 0.5, 0.35  # the gaps' tails may be different CTs', so they prove no smaller proportion
UNSEEN_SHARE = 0.3  # of the current: one CT's error may hide another's change
LEFT_PER_TAIL = 0.1  # once what has the shape of a CT's flux is taken out
PER_TAIL_AND_LOAD = 1.3  # a load swings the flux further
STEADY_GAPS, PER_WANDER, LEAST_STEADY_PU = 8, 8.0, 0.01  # a CT's error wanders by more than an eighth in so many
IDLE_SHARE = 0.7  # of the current: if it was once less than this, it came later
CANCELLED_PER_TAIL = 0.12  # with much more, an error that follows the tail would seem to have been there throughout
AFTER_IDLE = 1.5  # a current that comes only as the CTs saturate is most likely theirs
SETTLING_PER_RESIDUAL = 20.0  # a tail that is still settling fits as a crest with no offset, but is bent
PER_BALANCED = 0.7  # of what does not lie along one core


class Reading(Struct):
    negative: float
    tail: float


class Proof(Struct):
    least_seen: float  # negative sequence, since the transformer was last dead or in a fault outside
    readings: int  # of gaps that are alike
    quietest: Reading  # of those, the one with the least tail
    loudest: Reading
    latest: Array = array(float, STEADY_GAPS)  # each cycle's negative sequence, newest first; or 0
    # Of the reading that stood out most.
    evidence: Verdict
    core: int
    tails: ct_tails.Tails


@kernel
def holds(state: Proof) -> bool:
    return state.evidence.value > state.evidence.limit


@kernel
def clear(state: Proof) -> None:
    state.readings = 0
    state.evidence.value = state.evidence.limit = 0.0


@kernel
def begin_cycle(state: Proof) -> None:
    for at in range(STEADY_GAPS - 1, -1, -1):
        state.latest[at] = state.latest[at - 1] if at else 0.0


@kernel
def note_seen(state: Proof, gap: Stretch, negative: float) -> None:
    """A CT's error may cancel a fault's current, so a gap with a tail does not show that there was none."""
    state.least_seen = min(state.least_seen, negative + CANCELLED_PER_TAIL * gap.tail)


@kernel
def _note_tail(state: Proof, negative: float, tail: float) -> None:
    if not state.readings or tail < state.quietest.tail:
        state.quietest.negative, state.quietest.tail = negative, tail
    if not state.readings or tail > state.loudest.tail:
        state.loudest.negative, state.loudest.tail = negative, tail
    state.readings += 1


@kernel
def _error_in_quietest(state: Proof, usual: float, most_per_tail: float) -> float:
    """How little the current has followed the tail bounds the proportion."""
    quietest, loudest = state.quietest, state.loudest
    followed = abs(loudest.negative - quietest.negative) + UNSEEN_SHARE * usual
    return min(most_per_tail, max(LEAST_PER_TAIL, followed / (loudest.tail - quietest.tail + 1e-12))) * quietest.tail


@kernel
def _weigh(state: Proof, bay: Measurements, gap: Stretch, positive: complex, negative: complex, error: float) -> None:
    """Keep this reading as the evidence, if it stands out more than any before."""
    core, balanced = nearest_core(bay, positive, negative)
    came_later = state.least_seen < IDLE_SHARE * size(negative)
    tail = gap.tail + SETTLING_PER_RESIDUAL * gap.residual
    doubt = AFTER_IDLE * PER_TAIL * tail + LOST_LOAD * load_that_may_be_lost(bay) if came_later else 0.0
    limit = math.sqrt(error**2 + (PER_BALANCED * balanced) ** 2 + doubt**2)
    if size(negative) - limit > state.evidence.value - state.evidence.limit:
        note(state.evidence, BETWEEN_PULSES, size(negative), limit)
        state.core = core


@kernel
def weigh_tails(state: Proof, bay: Measurements, gap: Stretch, negative: complex, usual: float, least: float) -> float:
    """By the size of the least tail so far, and by the shape of this one. Returns the current that has that shape.

    `usual` is what the gaps agree on.
    """
    _note_tail(state, size(negative), gap.tail)
    per_tail = PER_TAIL_AND_LOAD * bay.zone.through
    error = math.hypot(least, _error_in_quietest(state, usual, math.hypot(PER_TAIL, per_tail)))
    _weigh(state, bay, gap, gap.positive, negative, error)
    positive, left = ct_tails.unexplained(state.tails, bay, gap, negative)
    _weigh(state, bay, gap, positive, left, math.hypot(least, math.hypot(LEFT_PER_TAIL, per_tail) * gap.tail))
    return size(negative - left)


@kernel
def weigh_steadiness(
    state: Proof, bay: Measurements, gap: Stretch, negative: complex, load_limit: float, explained: float
) -> None:
    """For a gap of half a cycle."""
    state.latest[0] = size(negative)
    lowest, highest = waveform.extremes(state.latest)
    error = math.sqrt(load_limit**2 + LEAST_STEADY_PU**2 + (PER_WANDER * (highest - lowest)) ** 2)
    at_its_turn = min(PER_TAIL * gap.tail, explained)  # a CT's error stands still as it turns from growing to fading
    _weigh(state, bay, gap, gap.positive, negative, math.hypot(error, at_its_turn))
