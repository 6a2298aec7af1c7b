"""What a saturated CT puts into the differential by losing its share of an earth fault outside.

An earthed winding feeds that fault alike in all three lines, and no other side shows it. If one CT loses it, the other
two still show it, and the differential in that line opposes it. A pulse or a fault inside adds to both alike.
"""

import numpy as np

from ied.relay.measure import waveform
from ied.relay.measure.fourier import largest, lead_deg, sequences, size, sizes, smallest
from ied.relay.measure.signals import FOURIER, Measurements, Side, mix, sides, window
from ied.relay.measure.waveform import OFFSET
from ied.relay.measure.zone import stayed_energised, weigh
from ied.relay.phases import PHASES
from processbus.support.kernel import Array, kernel

ZERO_SEQUENCE = np.full(PHASES, 1 / PHASES)
LOST_PER_ZERO_SEQUENCE = 1.8  # in that line; the other two show two thirds of it
LOST_PER_SHOWN = 1.5  # of the larger of those two, whose load may oppose it
# In a core's differential. A fault inside makes 2 or more, and a CT that loses it 1.
CORE_PER_ZERO_SEQUENCE, CORE_PER_OPPOSED = 1.4, 2.5  # but up to 2, if a shared neutral wire drives that CT backwards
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
    """In one line. Pulses may hide the opposition, so only an energising inrush, with its own, must show that."""
    most, is_no_inrush = 0.0, stayed_energised(bay) or bay.zone.external_fault_suspected
    for side in sides(bay):
        currents = side.currents.phasors[FOURIER]
        zero, middle = sequences(currents)[0], sum(sizes(currents)) - largest(currents) - smallest(currents)
        if is_no_inrush or _is_opposed(side, zero, bay.zone.raw_differential.phasors[FOURIER]):
            most = max(most, min(LOST_PER_ZERO_SEQUENCE * size(zero), LOST_PER_SHOWN * middle))
    return most


@kernel
def _in_core(bay: Measurements, core: int, length: int, back: int) -> complex:
    return waveform.fit_sinusoid(window(bay, bay.zone.residual, core, length, back), bay.basis.angle, OFFSET)[0]


@kernel
def between_pulses(bay: Measurements, length: int, back: int, work: Array) -> float:
    """In one core's differential, over that stretch. An inrush's own zero sequence does not count there."""
    cores = _in_core(bay, 0, length, back), _in_core(bay, 1, length, back), _in_core(bay, 2, length, back)
    most = 0.0
    for side in sides(bay):
        wave = mix(bay, side.raw_currents, ZERO_SEQUENCE, length, back, work)
        zero = waveform.fit_sinusoid(wave, bay.basis.angle, OFFSET)[0]
        most = max(most, size(zero) * (CORE_PER_OPPOSED if _is_opposed(side, zero, cores) else CORE_PER_ZERO_SEQUENCE))
    return most
