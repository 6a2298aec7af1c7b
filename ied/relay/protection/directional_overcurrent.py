"""Directional overcurrent stages (67, 67N, 67Q).

Measured: an overcurrent stage's current, and its angle from the polarising voltage. That is the positive sequence, with
memory, for a phase; and −V0 or −V2 for those sequences, whose source is the fault.
Criterion: the current lies within the sector, and has done so for a cycle. The stage then times as any other.
"""

import cmath
import math
from collections.abc import Sequence

from ied.relay.measure.fourier import LEAD, lead_deg, sequences, size, sizes
from ied.relay.measure.signals import Measurements, Side, cycles, winding
from ied.relay.phases import NONE, PHASES, leading_phases, only
from ied.relay.protection import overcurrent
from ied.relay.protection.contract import counted, has_data, has_voltages, merge_stage, trip_after
from ied.relay.protection.overcurrent import EARTH, PHASE, POSITIVE
from ied.relay.protection.polarising import Memory, polarising_voltage
from ied.relay.verdict import Criterion, Status, Verdict, above, below, hold, lack_data
from ied.settings import Settings
from ied.settings.limits import MAX_STAGES
from processbus.support.kernel import Struct, array, kernel

POLARISING = Criterion("polarising_voltage", "pu", "the voltage that tells the direction")
DIRECTION = Criterion("sector", "°", "the current's angle from the middle of the sector")

SETTLING_CYCLES = 1.0  # while a phasor's window holds both load and fault, it may point anywhere


class Stage(Struct):
    timing: overcurrent.Stage
    middle: complex  # of the sector, against the polarising voltage
    sector_deg: float
    least_voltage: float
    memory: Memory
    inside_for: int


class State(Struct):
    count: int
    stages: Sequence[Stage] = array(Stage, MAX_STAGES)
    own: Verdict


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    state.count = len(settings.directional_overcurrent)
    for stage, given in zip(state.stages, settings.directional_overcurrent, strict=False):
        overcurrent.configure_stage(stage.timing, given, bay)
        stage.middle = cmath.rect(1 if given.direction == "forward" else -1, -math.radians(given.angle_deg))
        stage.sector_deg, stage.least_voltage = given.sector_deg, given.least_voltage_pu


@kernel
def is_in_sector(stage: Stage, verdict: Verdict, current: complex, voltage: complex) -> bool:
    return above(verdict, POLARISING, size(voltage), stage.least_voltage) and below(
        verdict, DIRECTION, abs(lead_deg(current, voltage * stage.middle)), stage.sector_deg
    )


@kernel
def phases_in_sector(stage: Stage, verdict: Verdict, positive: complex) -> tuple[float, int]:
    """Of those that pick up: the largest current, and which they are."""
    level, phases = 0.0, NONE
    for phase in range(PHASES):
        current, voltage = stage.timing.phasors[phase], positive * LEAD.conjugate() ** phase
        could_hold = size(current) >= overcurrent.RESET_RATIO * stage.timing.pickup
        if could_hold and is_in_sector(stage, verdict, current, voltage):
            level, phases = max(level, size(current)), phases | only(phase)
    return level, phases


@kernel
def in_sector(stage: Stage, side: Side, verdict: Verdict, level: float, positive: complex) -> tuple[float, int]:
    timing = stage.timing
    if timing.quantity == PHASE:
        return phases_in_sector(stage, verdict, positive)
    order = 0 if timing.quantity == EARTH else 1 if timing.quantity == POSITIVE else 2
    voltage = positive if order == 1 else -sequences(side.voltages.phasors[timing.kind])[order]
    inside = is_in_sector(stage, verdict, sequences(timing.phasors)[order], voltage)
    return level, leading_phases(sizes(timing.phasors)) if inside else NONE


@kernel
def evaluate_stage(stage: Stage, bay: Measurements, verdict: Verdict) -> None:
    timing, side = stage.timing, winding(bay, stage.timing.side)
    if not (has_data(bay, verdict, side.currents.usable_for) and has_voltages(bay, verdict, side)):
        stage.memory.age_s = 0.0
        lack_data(verdict)
        return
    positive = polarising_voltage(stage.memory, bay, side, timing.kind)
    level, phases = overcurrent.measure(timing, bay), NONE
    picked_up = overcurrent.picks_up(timing, verdict, level)
    if picked_up:
        level, phases = in_sector(stage, side, verdict, level, positive)
    stage.inside_for = counted(bay, stage.inside_for, phases != NONE)
    if picked_up and not phases:
        overcurrent.run_back(timing, bay, 0.0)
        hold(verdict, leading_phases(sizes(timing.phasors)))
        return
    overcurrent.judge(timing, bay, verdict, level, phases)
    if verdict.status == Status.TRIP:
        trip_after(bay, verdict, verdict.phases, stage.inside_for, cycles(bay, SETTLING_CYCLES))


@kernel
def evaluate(state: State, bay: Measurements, verdict: Verdict) -> None:
    for number, stage in enumerate(state.stages[: state.count]):
        evaluate_stage(stage, bay, state.own)
        merge_stage(bay, verdict, state.own, number)
