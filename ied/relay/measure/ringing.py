"""Takes the ringing of a cable in the zone out of a wave.

Each pulse of an inrush sets the cable ringing anew, at the fifth harmonic or above, and that fills the gaps.
"""

from ied.relay.measure import waveform
from ied.relay.measure.signals import Measurements, cycles
from processbus.support.kernel import Array, kernel

MEAN_CYCLES = 0.075, 0.1  # two means leave 97 % of the fundamental, and under 5 % from the ninth harmonic on
FIFTH_LEFT = 0.5  # so they take only half of the lowest ringing, and hide half of a pulse's bend


@kernel
def samples_lost(bay: Measurements) -> int:
    """What is left is shorter by so many, and late by half of them."""
    return cycles(bay, MEAN_CYCLES[0]) + cycles(bay, MEAN_CYCLES[1]) - 2


@kernel
def take_out(bay: Measurements, wave: Array) -> Array:
    """In place."""
    return waveform.smooth(wave, cycles(bay, MEAN_CYCLES[0]), cycles(bay, MEAN_CYCLES[1]))
