"""When cores and CTs may stay saturated for whole cycles, and so leave the differential no gap.

Each recovers in every cycle only while a voltage drives its flux back. A supply that collapses traps a fault's current
in the CTs, as a direct one. And a fault outside that meets an inrush traps a core's flux beyond its knee.
Output: the least differential that proves a fault meanwhile. A fault inside takes the voltage too, but draws more.
"""

import math

from ied.relay.measure import waveform
from ied.relay.measure.ct_errors import in_through_fault, load_is_back
from ied.relay.measure.fourier import size
from ied.relay.measure.signals import FOURIER, HV, Measurements, Side, cycles, last_cycle, sides
from ied.relay.measure.zone import LOADED_PU, LONGEST_FAULT_S, LOOPS, stayed_energised, was_in_service, weigh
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


class State(Struct):
    currents: Array = array(float, MAX_SIDES, PHASES)  # the largest lately, in a fault outside
    voltages: Array = array(float, MAX_SIDES)  # the same, in an inrush
    saturated_for: int  # samples for which a core that stayed saturated is still remembered
    met_inrush_for: int  # samples left of a fault outside that no steady load came before


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    if settings.transformer:
        lower_by = RECOVERY_IMPEDANCE_PERCENT / settings.transformer.impedance_percent
        bay.zone.beyond_recovery = RECOVERY_PU * max(1.0, lower_by)


@kernel
def _kept(bay: Measurements) -> float:
    return 1 - bay.pass_samples / cycles(bay, REMEMBERED_CYCLES)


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
            state.currents[index, phase] = max(current, _kept(bay) * state.currents[index, phase])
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
def _voltage_fell_in_inrush(state: State, bay: Measurements) -> bool:
    """A fault on the feeding bus need pass no current through."""
    zone, fell = bay.zone, False
    for index, side in enumerate(sides(bay)):
        if zone.stressed_for and _has_voltages(bay, side):
            lowest = _lowest_voltage(side)
            in_inrush = 0.0 if stayed_energised(bay) else lowest
            state.voltages[index] = max(in_inrush, _kept(bay) * state.voltages[index])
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
        state.currents[:], state.met_inrush_for = 0.0, 0 if was_in_service(bay) else int(LONGEST_FAULT_S * bay.rate)
        return 0.0
    state.met_inrush_for = max(0, state.met_inrush_for - bay.pass_samples)
    passes = zone.through > LOADED_PU
    return max(_in_the_cts(state, bay), zone.beyond_recovery if passes and state.met_inrush_for else 0.0)


@kernel
def run(state: State, bay: Measurements, sample: Sample) -> None:
    """Once a pass."""
    zone = bay.zone
    if zone.exists:
        zone.cleared_for = 0 if in_through_fault(bay) else zone.cleared_for + bay.pass_samples
        zone.trapped = max(_in_an_inrush(state, bay), _in_a_through_fault(state, bay))
