"""One instant of a bay: the subscriber fills in the inputs, the engine its decisions, and the rest read it."""

import enum
from collections.abc import Sequence

import numpy as np

from ied.relay.phases import NONE, PHASES, has, only
from ied.relay.verdict import Verdict
from ied.settings.limits import MAX_SIDES, MAX_STREAMS
from processbus.support.kernel import Array, Struct, array, kernel, narrow
from processbus.support.trip_signals import FUNCTIONS

# A side's columns in `Sample.inputs`.
INPUT_NAMES = ("ia", "ib", "ic", "ig", "va", "vb", "vc")
NEUTRAL_COLUMN, VOLTAGE_COLUMN, COLUMNS = 3, 4, 7


class Hold(enum.IntEnum):
    """Bits for what holds a function back."""

    SECOND_HARMONIC = 1 << 0
    FIFTH_HARMONIC = 1 << 1
    HARMONIC_ANGLE = 1 << 2
    CURRENT_GAP = 1 << 3
    EXTERNAL_FAULT = 1 << 4
    OPEN_CT = 1 << 5
    VT_FAILURE = 1 << 6
    OUT_OF_STEP = 1 << 7
    EXTERNAL_BLOCK = 1 << 8
    BACKUP_INRUSH = 1 << 9


SUPERVISION_HOLDS = (Hold.OPEN_CT, Hold.VT_FAILURE, Hold.OUT_OF_STEP)  # these raise an alarm


class Flaw(enum.IntEnum):
    """Bits for what is wrong with a stream's sample."""

    MISSING = 1 << 0
    LATE = 1 << 1
    MISALIGNED = 1 << 2
    INVALID = 1 << 3
    TEST = 1 << 4
    UNSYNCHRONISED = 1 << 5
    CONF_REV = 1 << 6
    TWO_PUBLISHERS = 1 << 7
    LAYOUT = 1 << 8
    RATE = 1 << 9
    BRIDGED = 1 << 10
    DERIVED_NEUTRAL = 1 << 11
    REPLACED = 1 << 12  # by its standby


class Decision(Struct):
    """What the functions found. They run once a millisecond, and this holds in between."""

    verdicts: Sequence[Verdict] = array(Verdict, len(FUNCTIONS))
    # These sum the verdicts up.
    trips: Array = array(np.uint8, len(FUNCTIONS))  # a bit per phase
    pickups: int = narrow(np.uint32)  # a bit per function
    ready: int = narrow(np.uint32)  # a bit per function that has the data it needs
    stirred: int = narrow(np.uint32)  # a bit per function that sees something
    signalling: int = narrow(np.uint32)  # a bit per function that operates, and trips no breaker
    results: int = narrow(np.uint16)  # of the logic, a bit each
    known_results: int = narrow(np.uint16)
    breakers: int = narrow(np.uint8)  # a bit per side that is being tripped
    overheating: bool
    holds: int = narrow(np.uint16)
    open_cts: Array = array(np.uint8, MAX_SIDES)  # a bit per phase
    failed_vts: int = narrow(np.uint8)  # a bit per side
    zone: int = narrow(np.uint8)  # the nearest that has picked up, from 1
    differential: Array = array(np.float32, PHASES)
    restraint: Array = array(np.float32, PHASES)
    turn_fault_pu: float = narrow(np.float32)
    frequency_hz: float = narrow(np.float32)
    resistance_ohm: float = narrow(np.float32)  # of the faulted loop; NaN while distance has not started
    reactance_ohm: float = narrow(np.float32)


class Commands(Struct):
    """From subscribed GOOSE and the operator."""

    blocked: int = narrow(np.uint32)  # a bit per function
    breakers_closed: int = narrow(np.uint8)  # a bit per side
    breakers_open: int = narrow(np.uint8)
    tap_change: float = narrow(np.float32)  # of the HV turns, as a share
    true_inputs: int = narrow(np.uint16)  # a bit per GOOSE input
    known_inputs: int = narrow(np.uint16)
    resets: int = narrow(np.uint8)  # it counts round


class Sample(Struct):
    """What the subscriber writes comes first and together, since another core may read it."""

    index: int  # counted from the first
    synchronised: bool
    simulated: bool
    switched: bool  # from here on, another merging unit gives some of the inputs
    flaws: Array = array(np.uint16, MAX_STREAMS)
    commands: Commands
    inputs: Array = array(np.float32, MAX_SIDES, COLUMNS)  # primary amperes, into the zone, and volts; NaN if unusable
    restored: Array = array(np.float32, MAX_SIDES, PHASES)
    decision: Decision
    outputs: int  # the GOOSE booleans, a bit each


@kernel
def _swapped(phases: int) -> int:
    return phases & only(0) | (only(2) if has(phases, 1) else NONE) | (only(1) if has(phases, 2) else NONE)


@kernel
def swap_b_and_c(decision: Decision) -> None:
    """Give the phases of a network that rotates A-C-B their own names back."""
    for function, verdict in enumerate(decision.verdicts):
        verdict.phases, decision.trips[function] = _swapped(verdict.phases), _swapped(decision.trips[function])
    for side in range(MAX_SIDES):
        decision.open_cts[side] = _swapped(decision.open_cts[side])
    for values in (decision.differential, decision.restraint):
        values[1], values[2] = values[2], values[1]


@kernel
def is_uneventful(sample: Sample) -> bool:
    """No function stirs, and nothing is wrong."""
    decision, flaws = sample.decision, 0
    for flaw in sample.flaws:
        flaws |= flaw
    return not (decision.stirred or decision.holds or decision.overheating or flaws)
