"""Finds a turn fault while an inrush lasts, by looking only between its pulses.

Measured: the differential's negative sequence in each cycle's gap, where a healthy transformer draws nothing.
Criterion: it stays the same from gap to gap, and in one of them it stood out of what the CTs could have added. A CT
errs in a gap in proportion to the tail that it leaves there, and in the shape of its flux. So a gap with little tail
proves the fault; so does a current of another shape, and one that stays as it is. The other gaps need only agree.
"""

import cmath
import math

from ied.relay.measure import waveform
from ied.relay.measure.ct_errors import LOST_LOAD, load_that_may_be_lost
from ied.relay.measure.fourier import SECOND, lead_deg, phasor, sequences, size
from ied.relay.measure.healthy import through_sequences
from ied.relay.measure.signals import FOURIER, Measurements, cycles, last_cycle, winding
from ied.relay.measure.zone import LOADED_PU
from ied.relay.phases import PHASES
from ied.relay.protection import ct_tails, gap_search
from ied.relay.verdict import Criterion, Verdict, note
from ied.settings.limits import MAX_WINDINGS
from processbus.support.kernel import Array, Struct, array, kernel

BETWEEN_PULSES = Criterion("between_pulses", "pu", "the differential's negative sequence between an inrush's pulses")

LEAST_PU = 0.02  # 0.06 pu on one core

# What the CTs may add.
PER_TAIL, LEAST_PER_TAIL = 0.5, 0.25  # the gaps' tails may be different CTs', so they prove no smaller proportion
UNSEEN_SHARE = 0.3  # of the current: one CT's error may hide another's change
LEFT_PER_TAIL = 0.1  # once what has the shape of a CT's flux is taken out
PER_TAIL_AND_LOAD = 0.8  # a load swings the flux further
STEADY_GAPS, PER_WANDER, LEAST_STEADY_PU = 8, 8.0, 0.01  # a CT's error wanders by more than an eighth in so many
# A CT with a sharp knee may lose its load throughout a gap of under half a cycle. A third of it is negative sequence.
PER_LOST_LOAD, CARRYING_SHARE = 0.8, 0.3  # the second is of the pulses
LEAST_LOST = 0.15  # such a knee takes most of the load or none, so this little is not its doing
LOST_LAG_DEG = 30.0  # a CT's magnetising current lags
AFTER_IDLE = 1.5  # a current that comes only as the CTs saturate is most likely theirs
THROUGH_FAULT_PU = 2.5  # more than a neighbour's inrush
IDLE_SHARE = 0.7  # of the negative sequence: if it was once less than this, it came later

PER_BALANCED = 0.7  # of what does not lie along one core
AGREEING_SHARE, FADED_SHARE = 0.25, 0.88
FURTHER_SATURATED = 2.0  # times the tail; a lesser growth may be that of two CTs' difference, as one recovers
NEEDED_GAPS = 5  # a CT that lets its flux go has changed by more than that share in this time
MOST_SHRUNK = 0.2  # a saturated CT leaves more of a pulse, so less means that its inrush has ended
NEW_INRUSH, NEW_INRUSH_PU = 1.2, 0.1  # pulses only die away, so a higher one follows another switching


class Reading(Struct):
    negative: float
    tail: float


class BetweenPulses(Struct):
    highest_pulse: float
    pulses: Array = array(float, MAX_WINDINGS)  # each winding's second harmonic, summed over this inrush
    least_seen: float  # negative sequence, since the transformer was last dead or in a fault outside
    negative: complex  # that the gaps agree on, turned to now
    agreeing: int  # gaps
    alike: int  # those that agree with no allowance for the CTs
    agreed_for: int  # samples
    quietest: Reading  # of those, the one with the least tail
    loudest: Reading
    latest: Array = array(float, STEADY_GAPS)  # each cycle's negative sequence, newest first; or 0
    # Of the gap in which it stood out most.
    proof: Verdict
    core: int
    tails: ct_tails.Tails
    search: gap_search.Search


@kernel
def _note_pulses(state: BetweenPulses, bay: Measurements) -> None:
    for number in range(bay.winding_count):
        most = 0.0
        for phase in range(PHASES):
            wave = last_cycle(bay, winding(bay, number).raw_currents, phase)
            most = max(most, size(phasor(bay.basis, wave, SECOND)))
        state.pulses[number] += most


@kernel
def _load_lost_in_gap(state: BetweenPulses, bay: Measurements) -> float:
    """Only CTs that carry the pulses saturate, and what they lose opposes their load. A fault adds to a feeder's."""
    differential, most = sequences(bay.zone.differential.phasors[FOURIER])[1], 0.0
    for number in range(bay.winding_count):
        lost = differential - sequences(winding(bay, number).referred[FOURIER])[1]
        carries_pulses = state.pulses[number] > CARRYING_SHARE * waveform.peak(state.pulses)
        if carries_pulses and abs(lead_deg(state.search.gap.positive, lost) + LOST_LAG_DEG) < 90:
            most = max(most, size(lost))
    return most


@kernel
def _note_tail(state: BetweenPulses, negative: float) -> None:
    tail = state.search.gap.tail
    if not state.alike or tail < state.quietest.tail:
        state.quietest.negative, state.quietest.tail = negative, tail
    if not state.alike or tail > state.loudest.tail:
        state.loudest.negative, state.loudest.tail = negative, tail


@kernel
def _ct_error(state: BetweenPulses, most_per_tail: float) -> float:
    """In the quietest gap. How little the current has followed the tail bounds the proportion."""
    quietest, loudest = state.quietest, state.loudest
    followed = abs(loudest.negative - quietest.negative) + UNSEEN_SHARE * size(state.negative)
    return min(most_per_tail, max(LEAST_PER_TAIL, followed / (loudest.tail - quietest.tail + 1e-12))) * quietest.tail


@kernel
def is_proved(state: BetweenPulses) -> bool:
    return state.proof.value > state.proof.limit


@kernel
def _start_afresh(state: BetweenPulses) -> None:
    state.agreeing = state.alike = state.agreed_for = 0
    state.proof.value = state.proof.limit = 0.0


@kernel
def forget(state: BetweenPulses) -> None:
    _start_afresh(state)
    state.highest_pulse = 0.0
    for number in range(MAX_WINDINGS):
        state.pulses[number] = 0.0


@kernel
def follow_idleness(state: BetweenPulses, bay: Measurements, is_healthy: bool) -> None:
    """Once a pass. Switching off, or a fault outside, may leave turns shorted."""
    zone = bay.zone
    if zone.through > THROUGH_FAULT_PU or zone.largest_current < LOADED_PU:
        state.least_seen = math.inf
    elif is_healthy and zone.disturbed_for == 0 and not zone.has_pulses:
        state.least_seen = 0.0


@kernel
def _samples_to_search(state: BetweenPulses, bay: Measurements) -> int:
    """What came before a new inrush is none of its gaps."""
    highest, ago = 0.0, 0
    for core in range(PHASES):
        for back in range(bay.basis.length):
            if abs(bay.zone.residual.history[core, bay.now - back]) > highest:
                highest, ago = abs(bay.zone.residual.history[core, bay.now - back]), back
    if highest < 2 * LEAST_PU:
        forget(state)
        return 0
    state.highest_pulse = min(state.highest_pulse, highest / MOST_SHRUNK)
    if state.highest_pulse and highest < NEW_INRUSH * state.highest_pulse + NEW_INRUSH_PU:
        return cycles(bay, gap_search.SEARCHED_CYCLES)
    _start_afresh(state)
    state.highest_pulse = highest
    return ago


@kernel
def _allowance(state: BetweenPulses) -> float:
    """For a gap that differs from those that proved the fault: the CTs may go on to saturate."""
    if not is_proved(state):
        return 0.0
    settled = AGREEING_SHARE * size(state.negative) if state.agreeing > NEEDED_GAPS else 0.0
    return settled + PER_TAIL * max(0.0, state.search.gap.tail - FURTHER_SATURATED * state.quietest.tail)


@kernel
def _has_faded(state: BetweenPulses, negative: float) -> bool:
    """With the tail, as a CT lets its flux go. That tail may be mostly another CT's, and so bound nothing."""
    return state.search.gap.tail < state.quietest.tail and negative < FADED_SHARE * size(state.negative)


@kernel
def _weigh(state: BetweenPulses, bay: Measurements, positive: complex, negative: complex, error: float) -> None:
    """Keep this reading as the proof, if it stands out more than any before."""
    core, balanced = gap_search.nearest_core(bay, positive, negative)
    current, tail = size(negative), state.search.gap.tail
    came_later = state.least_seen < IDLE_SHARE * current
    doubt = AFTER_IDLE * PER_TAIL * tail + LOST_LOAD * load_that_may_be_lost(bay) if came_later else 0.0
    limit = math.sqrt(error**2 + (PER_BALANCED * balanced) ** 2 + doubt**2)
    if current - limit > state.proof.value - state.proof.limit:
        note(state.proof, BETWEEN_PULSES, current, limit)
        state.core = core


@kernel
def _weigh_against_tails(state: BetweenPulses, bay: Measurements, negative: complex, least: float) -> None:
    """By the size of the least tail so far, and by the shape of this one."""
    gap, quietest, per_tail = state.search.gap, state.quietest, PER_TAIL_AND_LOAD * bay.zone.through
    error = math.hypot(least, _ct_error(state, math.hypot(PER_TAIL, per_tail)))
    _weigh(state, bay, gap.positive, negative, error * max(1.0, size(negative) / quietest.negative))
    positive, left = ct_tails.unexplained(state.tails, bay, gap, negative)
    _weigh(state, bay, positive, left, math.hypot(least, math.hypot(LEFT_PER_TAIL, per_tail) * gap.tail))


@kernel
def _weigh_steadiness(state: BetweenPulses, bay: Measurements, negative: complex, load_limit: float) -> None:
    """In gaps of half a cycle. A CT's error follows its flux, which never stands still for so long."""
    state.latest[0] = size(negative)
    lowest, highest = waveform.extremes(state.latest)
    error = math.sqrt(load_limit**2 + LEAST_STEADY_PU**2 + (PER_WANDER * (highest - lowest)) ** 2)
    _weigh(state, bay, state.search.gap.positive, negative, error)


@kernel
def look(state: BetweenPulses, bay: Measurements, elapsed: int, load_limit: float) -> None:
    """About once a cycle, `elapsed` samples after the last time."""
    state.negative *= cmath.exp(1j * bay.basis.angle * elapsed)
    state.agreed_for += elapsed
    for at in range(STEADY_GAPS - 1, -1, -1):
        state.latest[at] = state.latest[at - 1] if at else 0.0
    count = _samples_to_search(state, bay)
    if not count:
        return
    if not bay.zone.external_fault_suspected:
        _note_pulses(state, bay)
    choice = gap_search.find_gap(state.search, bay, count)
    if choice < 0:
        return
    negative = state.search.gap.negative - bay.zone.healthy.unbalance * through_sequences(bay)[0]
    least = math.hypot(LEAST_PU, load_limit)
    beyond = size(negative - state.negative) - AGREEING_SHARE * size(state.negative)
    if beyond > _allowance(state) or _has_faded(state, size(negative)):
        _start_afresh(state)
    if bay.zone.external_fault_suspected:  # its CTs are still letting their flux go
        return
    state.least_seen = min(state.least_seen, size(negative))
    if gap_search.pauses(state.search, bay, count):
        if beyond < 0:  # the very current that the gaps agree on
            state.agreeing = max(0, state.agreeing - 1)
        return
    state.agreeing += size(negative) > least
    if beyond < 0 or not state.alike:
        # Its angle follows the frequency, but its size must stay as it first was.
        state.negative = negative * (size(state.negative) / size(negative) if state.alike else 1.0)
        _note_tail(state, size(negative))
        state.alike += 1
        load = _load_lost_in_gap(state, bay) if choice > 0 else 0.0
        lost = PER_LOST_LOAD * load if size(negative) > LEAST_LOST * load else 0.0
        _weigh_against_tails(state, bay, negative, max(least, lost))
        if choice == 0:
            _weigh_steadiness(state, bay, negative, load_limit)
