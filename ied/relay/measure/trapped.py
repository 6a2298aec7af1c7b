"""When cores and CTs may stay saturated for whole cycles, and so leave the differential no gap.

Each recovers in every cycle only while a voltage drives its flux back. A supply that collapses traps a fault's current
in the CTs, as a direct one, and so may a fault's own offset. And a fault outside that meets an inrush traps a core's
flux beyond its knee.
Output: the least differential that proves a fault meanwhile. A fault inside takes the voltage too, but draws more.
"""

import math

from ied.relay.measure import waveform
from ied.relay.measure.ct_errors import in_through_fault, load_is_back
from ied.relay.measure.fourier import largest, size
from ied.relay.measure.signals import FOURIER, HV, Measurements, Side, cycles, last_cycle, sides, window
from ied.relay.measure.zone import (
    LOADED_PU,
    LONGEST_FAULT_S,
    LOOPS,
    MOST_LOAD_PU,
    stayed_energised,
    was_in_service,
    weigh,
)
from ied.relay.phases import PHASES
from ied.relay.sample import Sample
from ied.settings import Settings
from ied.settings.limits import MAX_SIDES
from processbus.support.kernel import Array, Struct, array, kernel

# Saturated cores swing less than this both ways; or more in proportion, if the impedance is lower than this.
RECOVERY_PU, RECOVERY_IMPEDANCE_PERCENT = 2.0, 12.0
COLLAPSED_PU = 0.5  # a fault beyond the transformer leaves more, unless the source is weaker than the transformer
FALLEN = 0.75  # of the current that flowed
DIP_PU = 0.25  # with less, a core's flux still comes back from its knee
REMEMBERED_CYCLES = 8.0  # about as long as a fault outside lasts
LEADING_SHARE = 0.7  # of the highest peak: in a lesser core, one's pulse and another's fault may be of one sign
FED_TOGETHER = 1.2  # of the larger side's current

# As an offset dies, a crest keeps 75 % after one cycle, 66 % after two and 58 % after five. These stay below that.
KEPT_CREST, CREST_CYCLES = 0.65, 25.0
TRUE_CYCLES = 1 / 3  # for which a CT that recovers is true again
OFFSET_CYCLES = 12.0  # by then an offset is too small to keep a CT saturated, even with an X/R of 50
UNCLEARED_CYCLES = 3.5  # until then, a through current that seems to have ended is more likely a saturated CT's


class State(Struct):
    currents: Array = array(float, MAX_SIDES, PHASES)  # the largest lately, in a fault outside
    crests: Array = array(float, MAX_SIDES, PHASES)  # the same, of the raw samples
    voltages: Array = array(float, MAX_SIDES)  # the same, in an inrush
    saturated_for: int  # samples for which a core that stayed saturated is still remembered
    met_inrush_for: int  # samples left of a fault outside that no steady load came before


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    if settings.transformer:
        lower_by = RECOVERY_IMPEDANCE_PERCENT / settings.transformer.impedance_percent
        bay.zone.beyond_recovery = RECOVERY_PU * max(1.0, lower_by)


@kernel
def _kept(bay: Measurements, remembered_cycles: float) -> float:
    return 1 - bay.pass_samples / cycles(bay, remembered_cycles)


@kernel
def _has_voltages(bay: Measurements, side: Side) -> bool:
    return side.voltages.usable_for >= bay.basis.length


@kernel
def _lowest_voltage(side: Side) -> float:
    lowest = math.inf
    for loop in range(len(LOOPS)):
        lowest = min(lowest, size(weigh(LOOPS[loop], side.voltages.phasors[FOURIER])))
    return lowest


@kernel
def _fallen_through_current(state: State, bay: Measurements) -> float:
    """What two sets of CTs carried until lately, in a phase that has since lost much of it."""
    most = second = 0.0
    for index, side in enumerate(sides(bay)):
        fallen = 0.0
        for phase in range(PHASES):
            current = size(side.currents.phasors[FOURIER, phase])
            state.currents[index, phase] = max(current, _kept(bay, REMEMBERED_CYCLES) * state.currents[index, phase])
            if current < FALLEN * state.currents[index, phase]:
                fallen = max(fallen, state.currents[index, phase])
        most, second = max(most, fallen), max(second, min(most, fallen))
    return second


@kernel
def _in_the_cts(state: State, bay: Measurements) -> float:
    """Without HV voltages, a collapse shows only as a through current that falls; so does a fault's clearing."""
    fallen, hv = _fallen_through_current(state, bay), bay.sides[HV]
    if not _has_voltages(bay, hv):
        return 0.0 if load_is_back(bay) else fallen
    depth = 1 - _lowest_voltage(hv) / COLLAPSED_PU
    return max(fallen, depth * bay.zone.beyond_recovery) if depth > 0 else 0.0  # the fall shows only a cycle later


@kernel
def _crest_out_of_reach(state: State, bay: Measurements, index: int) -> float:
    """The highest that one of this side's CTs gave in this fault, if its present wave would no longer come near it."""
    most, kept = 0.0, _kept(bay, CREST_CYCLES)
    for phase in range(PHASES):
        wave = window(bay, bay.sides[index].raw_currents, phase, cycles(bay, TRUE_CYCLES), 0)
        crest = max(waveform.peak(wave), state.crests[index, phase])
        current, _, offset, _ = waveform.fit_with_ramp(wave, bay.basis.angle, waveform.OFFSET)
        if size(current) + abs(offset) < KEPT_CREST * crest:
            most, state.crests[index, phase] = max(most, crest), crest
        else:
            state.crests[index, phase] = kept * crest
    return most


@kernel
def _under_the_offset(state: State, bay: Measurements) -> float:
    """A CT that it holds beyond its knee passes a smaller sinusoid and no offset. Two of them differ by a clean one."""
    if bay.zone.heavy_for >= cycles(bay, OFFSET_CYCLES):
        return 0.0
    most = second = 0.0
    for index in range(bay.side_count):
        crest = _crest_out_of_reach(state, bay, index)
        most, second = max(most, crest), max(second, min(most, crest))
    goes_on = bay.zone.through > MOST_LOAD_PU or bay.zone.heavy_for < cycles(bay, UNCLEARED_CYCLES)
    return second / 2 if goes_on else 0.0  # half of such a crest is offset


@kernel
def _is_fed_from_two_sides(bay: Measurements) -> bool:
    """Saturated CTs shrink a through current and advance it, but by under 90°. So they differ by less than either."""
    most = 0.0
    for side in sides(bay):
        most = max(most, largest(side.referred[FOURIER]))
    return largest(bay.zone.raw_differential.phasors[FOURIER]) > max(FED_TOGETHER * most, bay.zone.beyond_recovery)


@kernel
def _voltage_fell_in_inrush(state: State, bay: Measurements) -> bool:
    """A fault on the feeding bus need pass no current through."""
    zone, fell = bay.zone, False
    for index, side in enumerate(sides(bay)):
        if zone.stressed_for and _has_voltages(bay, side):
            lowest = _lowest_voltage(side)
            in_inrush = 0.0 if stayed_energised(bay) else lowest
            state.voltages[index] = max(in_inrush, _kept(bay, REMEMBERED_CYCLES) * state.voltages[index])
            fell |= lowest < state.voltages[index] - DIP_PU
        else:
            state.voltages[index] = 0.0
    return fell


@kernel
def _a_core_stayed_saturated(bay: Measurements) -> bool:
    """Its current kept clear of zero for a whole cycle. A fault's never does, and a CT's tail has the other sign."""
    highest = clear = 0.0
    for core in range(PHASES):
        lowest, top = waveform.extremes(last_cycle(bay, bay.zone.residual, core))
        peak = max(-lowest, top)
        highest = max(highest, peak)
        if max(lowest, -top) > LOADED_PU:
            clear = max(clear, peak)
    return clear > LEADING_SHARE * highest


@kernel
def _in_an_inrush(state: State, bay: Measurements) -> float:
    state.saturated_for = max(0, state.saturated_for - bay.pass_samples)
    if bay.zone.stressed_for and not stayed_energised(bay) and _a_core_stayed_saturated(bay):
        state.saturated_for = cycles(bay, REMEMBERED_CYCLES)
    return bay.zone.beyond_recovery if _voltage_fell_in_inrush(state, bay) or state.saturated_for else 0.0


@kernel
def _in_a_through_fault(state: State, bay: Measurements) -> float:
    zone = bay.zone
    if not zone.external_fault_for:
        state.currents[:] = state.crests[:] = 0.0
        state.met_inrush_for = 0 if was_in_service(bay) else int(LONGEST_FAULT_S * bay.rate)
        return 0.0
    state.met_inrush_for = max(0, state.met_inrush_for - bay.pass_samples)
    passes = zone.through > LOADED_PU
    in_cts = max(_in_the_cts(state, bay), _under_the_offset(state, bay))
    if in_cts and _is_fed_from_two_sides(bay):
        in_cts = 0.0
    return max(in_cts, zone.beyond_recovery if passes and state.met_inrush_for else 0.0)


@kernel
def run(state: State, bay: Measurements, sample: Sample) -> None:
    """Once a pass."""
    zone = bay.zone
    if zone.exists:
        zone.cleared_for = 0 if in_through_fault(bay) else zone.cleared_for + bay.pass_samples
        zone.trapped = max(_in_an_inrush(state, bay), _in_a_through_fault(state, bay))
