"""The protected zone: every side referred to the transformer's cores, and what has lately happened to their sum.

Phases are named after the first star winding, whose phase currents are those of single cores.
"""

import math

import numpy as np

from ied.relay.measure.fourier import size
from ied.relay.measure.signals import CURRENT, Signals, cycles, three
from ied.settings import Settings
from processbus.support import vector_group
from processbus.support.kernel import Array, Struct, array, kernel

# Each phase alone, then each pair; a pair sees only two cores. A balanced set keeps its size in all six.
LOOPS = np.vstack([np.eye(3), (np.eye(3) - np.roll(np.eye(3), 1, axis=1)) / math.sqrt(3)])
LOADED_PU = 0.04


class Zone(Struct):
    sides: int
    in_service: Array = array(np.uint8, 3)
    nameplate_matrices: Array = array(float, 3, 3, 3)
    matrices: Array = array(float, 3, 3, 3)  # with the tap position, where it is known
    voltage_side: int  # -1 for none
    voltage_matrices: Array = array(float, 3, 3, 3)
    usable_for: int  # samples, for all sides together
    # By kind of phasor.
    referred: Array = array(complex, 2, 3, 3)
    differential: Array = array(complex, 2, 3)
    through: float  # the second largest side's current: what leaves the zone again
    largest_current: float  # in any CT, zero sequence included
    # Samples since the bay left a steady, loaded and healthy state; large if it was not in one for long enough.
    disturbed_for: int
    steady_for: int
    steady_current: float


def rotation(clock: int, keep_zero_sequence: bool) -> Array:
    """Advances positive sequence by `clock` times 30°, and retards negative sequence as much."""
    steps = np.arange(3)[None, :] - np.arange(3)[:, None]
    matrix = 2 / 3 * np.cos(math.pi / 6 * clock + 2 * math.pi / 3 * steps)
    return matrix + (keep_zero_sequence and clock % 2 == 0) * (-1) ** (clock // 2) / 3


def side_matrices(settings: Settings) -> tuple[Array, Array]:
    """What refers each side's currents, and its voltages, to the cores."""
    currents, voltages = np.zeros((2, 3, 3, 3))
    if settings.transformer:
        windings = vector_group.parse(settings.transformer.vector_group)
        frame = next((winding.clock for winding in windings if winding.is_star), -1)
        for index, side in settings.live_sides.items():
            winding = windings[index]
            clock = (winding.clock - frame) % 12
            currents[index] = rotation(clock, not side.remove_zero_sequence)
            voltages[index] = rotation(clock, winding.is_star and winding.earthed)
    return currents, voltages


def configure(zone: Zone, settings: Settings) -> None:
    zone.sides = len(settings.all_sides) if settings.transformer else 0
    zone.in_service[list(settings.live_sides)] = True
    zone.nameplate_matrices[:], zone.voltage_matrices[:] = side_matrices(settings)
    zone.matrices[:] = zone.nameplate_matrices
    zone.voltage_side = next((index for index, side in settings.live_sides.items() if side.voltages), -1)
    zone.disturbed_for = 1 << 30


@kernel
def weigh(weights: Array, values: Array) -> complex:
    return values[0] * weights[0] + values[1] * weights[1] + values[2] * weights[2]


@kernel
def add_up(zone: Zone, signals: Signals, first: int, into: int) -> None:
    """Store the newest instantaneous differential current."""
    history, now = signals.history, signals.now
    for phase in range(3):
        total = 0.0
        for side in range(zone.sides):
            for source in range(3):
                total += zone.matrices[side, phase, source] * history[first + 3 * side + source, now]
        history[into + phase, now] = total


@kernel
def refer_phasors(zone: Zone, signals: Signals) -> None:
    for kind in range(1 + signals.adaptive_wanted):
        for phase in range(3):
            total = 0j
            for side in range(zone.sides):
                referred = weigh(zone.matrices[side, phase], three(signals, kind, CURRENT, side))
                zone.referred[kind, side, phase] = referred
                total += referred
            zone.differential[kind, phase] = total
    zone.largest_current = zone.through = 0.0
    for side in range(zone.sides):
        current = 0.0
        for value in three(signals, 0, CURRENT, side):
            current = max(current, size(value))
        zone.through = max(zone.through, min(current, zone.largest_current))
        zone.largest_current = max(zone.largest_current, current)


@kernel
def follow_state(zone: Zone, signals: Signals, steady: bool) -> None:
    """Once a sample. A disturbance's onset stands through the lulls at its current zeros."""
    zone.disturbed_for += 1
    zone.steady_for = zone.steady_for + 1 if steady else 0
    if zone.steady_for >= cycles(signals, 2.5):
        zone.disturbed_for, zone.steady_current = 0, zone.largest_current


@kernel
def was_in_service(zone: Zone, signals: Signals) -> bool:
    """Whether the transformer carried steady load until just now, which rules out an energising inrush."""
    return zone.disturbed_for < cycles(signals, 1.5) and zone.usable_for > cycles(signals, 3.5)


@kernel
def stayed_energised(zone: Zone, signals: Signals) -> bool:
    """Steady load flowed too lately for a breaker to have opened and closed again."""
    return zone.disturbed_for < cycles(signals, 12.0)


@kernel
def leading_phases(a: float, b: float, c: float) -> int:
    """A bit for each phase that is at least 60 % of the largest."""
    least = 0.6 * max(a, b, c)
    return (a >= least) | (b >= least) << 1 | (c >= least) << 2


@kernel
def faulted_phases(zone: Zone) -> int:
    phasors = zone.differential[0]
    return leading_phases(size(phasors[0]), size(phasors[1]), size(phasors[2]))
