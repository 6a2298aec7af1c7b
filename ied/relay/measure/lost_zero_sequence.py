"""What a saturated CT puts into the differential by losing its share of an earth fault outside.

An earthed winding feeds that fault alike in all three lines, and no other side shows it. If one CT loses it, the other
two still show it, and the differential in that line opposes it. A pulse or a fault inside adds to both alike.
"""

import numpy as np

from ied.relay.measure.fourier import largest, lead_deg, sequences, size, sizes, smallest
from ied.relay.measure.signals import FOURIER, Measurements, Side, mix, peak_change, sides, sinusoid, winding, window
from ied.relay.measure.zone import CHANGE_CYCLES, stayed_energised, weigh
from ied.relay.phases import PHASES
from processbus.support.kernel import Array, kernel

ZERO_SEQUENCE = np.full(PHASES, 1 / PHASES)
LOST_PER_ZERO_SEQUENCE = 1.8  # in that line; the other two show two thirds of it
LOST_PER_SHOWN = 1.5  # of the larger of those two, whose load may oppose it
CORE_PER_ZERO_SEQUENCE = 1.4  # a fault inside shows as twice that or more; one CT that loses it, as once
CORE_PER_OPPOSED = 2.5  # or as twice too, if a shared neutral wire drives that CT backwards
OPPOSED_DEG = 135.0  # a tap may make another line lead, which lies at 120°


@kernel
def _is_opposed(side: Side, zero: complex, cores: Array | tuple[complex, complex, complex]) -> bool:
    """By that differential, in the line of this side where it is largest."""
    leading = 0j
    for phase in range(PHASES):
        own = weigh(side.nameplate_to_cores[:, phase], cores)
        leading = own if size(own) > size(leading) else leading
    return abs(lead_deg(leading, zero)) > OPPOSED_DEG


@kernel
def in_last_cycle(bay: Measurements) -> float:
    """In one line. An energising inrush has a zero sequence of its own, so there it must be seen to be opposed."""
    most, zone = 0.0, bay.zone
    is_no_inrush = stayed_energised(bay) or zone.external_fault_suspected
    for side in sides(bay):
        currents = side.currents.phasors[FOURIER]
        zero, middle = sequences(currents)[0], sum(sizes(currents)) - largest(currents) - smallest(currents)
        if is_no_inrush or _is_opposed(side, zero, zone.raw_differential.phasors[FOURIER]):
            most = max(most, min(LOST_PER_ZERO_SEQUENCE * size(zero), LOST_PER_SHOWN * middle))
    return most


@kernel
def on_three_wires(bay: Measurements) -> float:
    """The zero sequence of windings with no neutral: a CT's error, or an earth fault. Shorted turns draw none."""
    total = 0.0
    for number in range(bay.winding_count):
        side = winding(bay, number)
        total += 0.0 if side.has_neutral else size(sequences(side.currents.phasors[FOURIER])[0])
    return total


@kernel
def in_change(bay: Measurements) -> float:
    """In one core's change, as that fault comes or goes: by the peak in the last cycle."""
    most = 0.0
    for side in sides(bay):
        most = max(most, peak_change(bay, side.raw_currents, ZERO_SEQUENCE, CHANGE_CYCLES))
    return CORE_PER_ZERO_SEQUENCE * most


@kernel
def _in_core(bay: Measurements, core: int, length: int, back: int) -> complex:
    return sinusoid(bay, window(bay, bay.zone.residual, core, length, back))


@kernel
def shown_by(bay: Measurements, side: Side, length: int, back: int, work: Array) -> complex:
    """That side's zero sequence, over a stretch."""
    return sinusoid(bay, mix(bay, side.raw_currents, ZERO_SEQUENCE, length, back, work))


@kernel
def in_gap(bay: Measurements, length: int, back: int, work: Array) -> float:
    """In one core's differential, over a stretch between pulses. An inrush's own zero sequence does not count there."""
    cores = _in_core(bay, 0, length, back), _in_core(bay, 1, length, back), _in_core(bay, 2, length, back)
    most = 0.0
    for side in sides(bay):
        zero = shown_by(bay, side, length, back, work)
        turns_may_feed = side.has_neutral and not _is_opposed(side, zero, cores)
        most = max(most, size(zero) * (CORE_PER_ZERO_SEQUENCE if turns_may_feed else CORE_PER_OPPOSED))
    return most
