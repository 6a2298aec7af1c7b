"""What every protection function is, and the conditions that they share.

A function is a module of this package, named in the table of `processbus.support.trip_signals`. It has

- `State`, a `Struct`;
- `configure(state, settings, bay)`, which fills the state in from the settings;
- `evaluate(state, bay, verdict)`, a kernel that runs once a millisecond;
- and perhaps `TURN`, if it must not run with the rest.
"""

import enum

from ied.relay.measure.signals import Measurements, Side, Signal, change, cycles, filling_samples
from ied.relay.measure.zone import CHANGE_CYCLES
from ied.relay.phases import PHASES, only
from ied.relay.verdict import Criterion, Verdict, flagged, merge, note, trip, tripped_phases, wait
from processbus.support.kernel import kernel


class Turn(enum.IntEnum):
    """When a function runs in each pass."""

    PROOF = 0  # its trip releases the differential
    MAIN = 1  # a new trip from these two turns leaves before the others run
    REST = 2
    LOGIC = 3
    AFTER_TRIPS = 4


MEASURING_CYCLES = 1.5  # no phasor takes longer to settle
STEP_SHARE = 0.2  # of the new amplitude: more than load or noise moves

USABLE_DATA = Criterion("usable_data", "s", "the time for which its inputs have been usable")
OUT_OF_STEP = Criterion("out_of_step", Criterion.FLAG, "the alarm for streams that have slipped")
OPEN_CT = Criterion("open_ct", Criterion.FLAG, "the alarm for an open CT")
VT_FAILURE = Criterion("vt_failure", Criterion.FLAG, "the alarm for a failed VT")
EXTERNAL_FAULT = Criterion("external_fault", Criterion.FLAG, "the external-fault detector")


@kernel
def has_data(bay: Measurements, verdict: Verdict, usable_for: int) -> bool:
    if usable_for >= filling_samples(bay):
        return True
    note(verdict, USABLE_DATA, usable_for / bay.rate, filling_samples(bay) / bay.rate)
    return False


@kernel
def has_zone(bay: Measurements, verdict: Verdict) -> bool:
    """Every side's currents, in step with each other."""
    return has_data(bay, verdict, bay.zone.usable_for) and not flagged(verdict, OUT_OF_STEP, bay.zone.out_of_step)


@kernel
def has_whole_zone(bay: Measurements, verdict: Verdict) -> bool:
    """And no CT open, which the sensitive functions would take for a fault."""
    return has_zone(bay, verdict) and not flagged(verdict, OPEN_CT, bay.zone.has_open_ct)


@kernel
def has_voltages(bay: Measurements, verdict: Verdict, side: Side) -> bool:
    return has_data(bay, verdict, side.voltages.usable_for) and not flagged(verdict, VT_FAILURE, side.vt_failed)


@kernel
def may_be_external(bay: Measurements, verdict: Verdict) -> bool:
    return flagged(verdict, EXTERNAL_FAULT, bay.zone.external_fault_suspected)


@kernel
def trip_after(bay: Measurements, verdict: Verdict, phases: int, held_for: int, needed: int) -> bool:
    """Trip once the criteria have held for so many samples. Until then, the time is the evidence."""
    if held_for >= needed:
        trip(verdict, phases)
    else:
        wait(verdict, phases, held_for / bay.rate, needed / bay.rate)
    return held_for >= needed


@kernel
def measuring_time_s(bay: Measurements, signal: Signal, amplitude: float) -> float:
    """How long ago the step began that a phasor has only now shown. Timers count from there; 0 if there was none."""
    reach = cycles(bay, MEASURING_CYCLES)
    if signal.usable_for > reach + cycles(bay, CHANGE_CYCLES + 0.1):
        for back in range(reach, 0, -1):
            for phase in range(PHASES):
                if abs(change(bay, signal, phase, CHANGE_CYCLES, back)) > STEP_SHARE * amplitude:
                    return back / bay.rate if back < reach else 0.0
    return 0.0


@kernel
def counted(bay: Measurements, held_for: int, holds: bool) -> int:
    """For how many samples something has held without a break, after this pass."""
    return held_for + bay.pass_samples if holds else 0


@kernel
def has_lasted(bay: Measurements, held_for: int, needed_cycles: float) -> bool:
    return held_for >= cycles(bay, needed_cycles)


@kernel
def merge_stage(bay: Measurements, verdict: Verdict, stage: Verdict, number: int) -> None:
    """The logic and the trip matrix can tell a function's stages apart."""
    merge(verdict, stage)
    if tripped_phases(stage):
        bay.stages |= only(number)
