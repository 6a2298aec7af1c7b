"""Finds a turn fault while an inrush lasts, by looking only between its pulses.

Measured: the differential's negative sequence in each cycle's gap, where a healthy transformer draws nothing.
Criterion: it stays the same from gap to gap, and has stood out of what the CTs could have added, which `gap_proof`
judges. The other gaps need only agree.
"""

import cmath
import math

from ied.relay.measure import lost_zero_sequence, waveform
from ied.relay.measure.fourier import SECOND, lead_deg, phasor, size
from ied.relay.measure.healthy import through_sequences
from ied.relay.measure.signals import Measurements, cycles, last_cycle, winding, work_space
from ied.relay.measure.zone import LOADED_PU, NEGATIVE_SHARE
from ied.relay.phases import PHASES
from ied.relay.protection import ct_tails, gap_proof, gap_search
from ied.settings.limits import MAX_WINDINGS
from processbus.support.kernel import Array, Struct, array, kernel

LEAST_PU = 0.02  # 0.06 pu on one core
RIPPLE_PER_MISFIT = 6.0  # a short fit takes most of a cable's harmonics for its sinusoid

# A CT with a sharp knee may lose its load throughout a gap of under half a cycle. A third of it is negative sequence.
PER_LOST_LOAD, CARRYING_SHARE = 0.8, 0.3  # the second is of the pulses
LEAST_LOST = 0.15  # such a knee takes most of the load or none, so this little is not its doing
LOST_PER_TAIL = 2.5  # a steel core takes any part, but then leaves a tail
LOST_LAG_DEG, LOST_SPREAD_DEG = 30.0, 120.0  # a CT's magnetising current lags, and its dying tail turns a short fit
THROUGH_FAULT_PU = 2.5  # more than a neighbour's inrush

AGREEING_SHARE, FADED_SHARE = 0.25, 0.88
FURTHER_SATURATED = 2.0  # times the tail; a lesser growth may be that of two CTs' difference, as one recovers
NEEDED_GAPS = 5  # a CT that lets its flux go has changed by more than that share in this time
PER_SHARED_TAIL = 2.0  # at full load: one CT's tail shows by 2/3 in the differential, and by 1/3 as zero sequence
MOST_SHRUNK = 0.2  # a saturated CT leaves more of a pulse, so less means that its inrush has ended
NEW_INRUSH = 1.2  # pulses only die away, so a higher one follows another switching


class BetweenPulses(Struct):
    highest_pulse: float
    highest_tail: float
    pulses: Array = array(float, MAX_WINDINGS)  # each winding's second harmonic, summed over this inrush
    negative: complex  # that the gaps agree on, turned to now
    agreeing: int  # gaps
    agreed_for: int  # samples
    proof: gap_proof.Proof
    search: gap_search.Search
    zero_sequence: Array = work_space()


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
    differential, most = state.search.gap.positive, 0.0
    for number in range(bay.winding_count):
        lost = differential - gap_search.positive_sequence_in_gap(state.search, bay, winding(bay, number))
        carries_pulses = state.pulses[number] > CARRYING_SHARE * waveform.peak(state.pulses)
        if carries_pulses and abs(lead_deg(differential, lost) + LOST_LAG_DEG) < LOST_SPREAD_DEG:
            most = max(most, size(lost))
    return most


@kernel
def _is_lost_by_one_ct(state: BetweenPulses, bay: Measurements, negative: complex) -> bool:
    """As its side's zero sequence shows: a share of an earth fault outside, or a hump of the load."""
    gap = state.search.gap
    if size(negative) <= NEGATIVE_SHARE * lost_zero_sequence.in_gap(bay, gap.length, gap.back, state.zero_sequence):
        return True
    return bay.zone.through > LOADED_PU and ct_tails.is_one_cts_hump(state.proof.tails, bay, gap, negative)


@kernel
def _start_afresh(state: BetweenPulses) -> None:
    state.agreeing = state.agreed_for = 0
    gap_proof.clear(state.proof)


@kernel
def forget(state: BetweenPulses) -> None:
    _start_afresh(state)
    state.highest_pulse = state.highest_tail = 0.0
    for number in range(MAX_WINDINGS):
        state.pulses[number] = 0.0


@kernel
def follow_idleness(state: BetweenPulses, bay: Measurements, is_healthy: bool) -> None:
    """Once a pass. Switching off, or a fault outside, may leave turns shorted."""
    zone = bay.zone
    if zone.through > THROUGH_FAULT_PU or zone.largest_current < LOADED_PU:
        state.proof.least_seen = math.inf
    elif is_healthy and zone.disturbed_for == 0 and not zone.has_pulses:
        state.proof.least_seen = 0.0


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
    if highest < NEW_INRUSH * state.highest_pulse:
        return cycles(bay, gap_search.SEARCHED_CYCLES)
    _start_afresh(state)
    state.highest_pulse = highest
    return ago


@kernel
def _allow_for_hidden_tails(state: BetweenPulses, bay: Measurements) -> None:
    """A side's tails may come to be alike, and so leave the differential, while the load still swings their errors."""
    gap = state.search.gap
    state.highest_tail = max(state.highest_tail, gap.tail)
    shared = PER_SHARED_TAIL * bay.zone.through * ct_tails.shared_tail(state.proof.tails, bay, gap)
    gap.tail = max(gap.tail, min(shared, state.highest_tail))  # if no tail came before, it is the neutral's own


@kernel
def _allowance(state: BetweenPulses) -> float:
    """For a gap that differs from those that proved the fault: the CTs may go on to saturate."""
    if not gap_proof.holds(state.proof):
        return 0.0
    return gap_proof.PER_TAIL * max(0.0, state.search.gap.tail - FURTHER_SATURATED * state.proof.quietest.tail)


@kernel
def _take_reading(
    state: BetweenPulses, bay: Measurements, negative: complex, is_short: bool, load_limit: float
) -> None:
    # Its angle follows the frequency, but its size must stay as it first was.
    state.negative = negative * (size(state.negative) / size(negative) if state.proof.readings else 1.0)
    load, gap = _load_lost_in_gap(state, bay) if is_short else 0.0, state.search.gap
    may_be_lost = not LOST_PER_TAIL * gap.tail < size(negative) < LEAST_LOST * load
    ripple = RIPPLE_PER_MISFIT * gap.residual if is_short else 0.0
    least = max(math.hypot(math.hypot(LEAST_PU, ripple), load_limit), PER_LOST_LOAD * load if may_be_lost else 0.0)
    explained = gap_proof.weigh_tails(state.proof, bay, gap, negative, size(state.negative), least)
    if not is_short:
        gap_proof.weigh_steadiness(state.proof, bay, gap, negative, load_limit, explained)


@kernel
def look(state: BetweenPulses, bay: Measurements, elapsed: int, load_limit: float) -> None:
    """About once a cycle, `elapsed` samples after the last time."""
    state.negative *= cmath.exp(1j * bay.basis.angle * elapsed)
    state.agreed_for += elapsed
    gap_proof.begin_cycle(state.proof)
    count = _samples_to_search(state, bay)
    if not count:
        return
    _note_pulses(state, bay)
    choice = gap_search.find_gap(state.search, bay, count)
    if choice < 0:
        return
    negative = state.search.gap.negative - bay.zone.healthy.unbalance * through_sequences(bay)[0]
    beyond = size(negative - state.negative) - AGREEING_SHARE * size(state.negative)
    faded = FADED_SHARE * size(state.negative) - size(negative)  # as a CT lets its flux go
    if max(beyond, faded) > _allowance(state):
        _start_afresh(state)
    if bay.zone.external_fault_suspected:  # its CTs are still letting their flux go
        return
    _allow_for_hidden_tails(state, bay)
    gap_proof.note_seen(state.proof, state.search.gap, size(negative))
    if gap_search.pauses(state.search, bay):
        state.agreeing = max(0, state.agreeing - 1)
        return
    is_proved = gap_proof.holds(state.proof) and size(negative) > state.proof.evidence.limit
    state.agreeing += is_proved or size(negative) > math.hypot(LEAST_PU, load_limit)
    if (beyond < 0 or not state.proof.readings) and not _is_lost_by_one_ct(state, bay, negative):
        _take_reading(state, bay, negative, choice > 0, load_limit)
