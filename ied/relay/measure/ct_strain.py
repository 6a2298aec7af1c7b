"""Follows the one-sided current that strains the CTs: what lasts of it, and what flickers, as a furnace's does."""

from ied.relay.measure import waveform
from ied.relay.measure.ct_errors import ct_stress, offset_of
from ied.relay.measure.signals import Measurements, cycles, last_cycle, sides, window
from ied.relay.measure.zone import CHANGE_CYCLES
from ied.relay.phases import PHASES
from ied.settings.limits import MAX_SIDES
from processbus.support.kernel import Array, Struct, array, kernel

INTERVAL_CYCLES = 0.5
OFFSET_CYCLES = 4.0  # a furnace's offsets cancel in this time, and an inrush's add up in the CT
FLICKER_RISE_PU = 0.002  # a cycle: a fault or an inrush has died away before it counts
WANDER_PER_FLICKER = 2.0  # at most, so that no other event leaves any; the flicker is still rising as a furnace starts
STRESSED_CYCLES = 25.0  # saturated CTs can hide the one-sided current that keeps them so


class State(Struct):
    offsets: Array = array(float, MAX_SIDES, PHASES)


@kernel
def _follow_offsets(state: State, bay: Measurements) -> None:
    """A cycle late, so that a new fault's own offset does not count."""
    length, most, moved = bay.basis.length, 0.0, 0.0
    for index, side in enumerate(sides(bay)):
        for phase in range(PHASES):
            offset = offset_of(bay, window(bay, side.raw_currents, phase, length, length))
            if side.currents.usable_for > 2 * length:
                state.offsets[index, phase] += (offset - state.offsets[index, phase]) * INTERVAL_CYCLES / OFFSET_CYCLES
                moved = max(moved, abs(offset_of(bay, last_cycle(bay, side.raw_currents, phase)) - offset))
            most = max(most, abs(state.offsets[index, phase]))
    bay.zone.lasting_offset = most
    bay.zone.flicker += min((moved - bay.zone.flicker) / OFFSET_CYCLES, FLICKER_RISE_PU) * INTERVAL_CYCLES


@kernel
def _follow_wander(bay: Measurements, kept: float) -> None:
    """A furnace's offsets walk a steel CT to its knee and back at random, so a calm cycle proves little."""
    zone, back, most = bay.zone, cycles(bay, CHANGE_CYCLES), kept * bay.zone.wander
    for core in range(PHASES if zone.usable_for > 2 * (back + bay.basis.length) else 0):
        most = max(most, waveform.rms(window(bay, zone.smooth_change, core, bay.basis.length, back)))
    zone.wander = min(most, WANDER_PER_FLICKER * zone.flicker)


@kernel
def _follow_stress(bay: Measurements) -> None:
    """It stands through a gap in the data, whose edges would pass for pulses."""
    zone, back = bay.zone, cycles(bay, CHANGE_CYCLES)
    if zone.usable_for > back + bay.basis.length:
        left = max(0, zone.stressed_for - cycles(bay, INTERVAL_CYCLES))
        zone.stressed_for = cycles(bay, STRESSED_CYCLES) if ct_stress(bay, back) > 0 else left


@kernel
def follow(state: State, bay: Measurements, kept: float) -> None:
    """Once an interval, in which the wander keeps that share."""
    _follow_offsets(state, bay)
    _follow_wander(bay, kept)
    _follow_stress(bay)
