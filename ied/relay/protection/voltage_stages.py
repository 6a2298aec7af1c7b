"""A stage on the three voltages, for overvoltage and undervoltage."""

import math
from collections.abc import Sequence

from ied.relay.measure.fourier import size, sizes
from ied.relay.measure.signals import FOURIER, Measurements, Side, winding
from ied.relay.phases import NONE, PHASES, next_phase, only
from ied.relay.protection import levels
from ied.relay.protection.contract import has_voltages, measuring_time_s
from ied.relay.protection.levels import OVER, Stage, Stages
from ied.relay.verdict import Criterion, Verdict, lack_data
from ied.settings.functions import Overvoltage
from processbus.support.kernel import kernel

VOLTAGE = Criterion("voltage", "pu", "the stage's voltage")

HYSTERESIS = 0.02  # of the pickup
LEAST_STEP_PU = 0.1  # what a timer looks back for is a share of the step, and must be more than noise


def configure(state: Stages, tables: Sequence[Overvoltage], sense: int) -> None:
    for stage, given in levels.configure(state, tables, sense):
        stage.pickup, stage.hysteresis = given.pickup_pu, HYSTERESIS * given.pickup_pu
        stage.between_phases, stage.all_phases = given.quantity == "phase_to_phase", given.phases == "all"
        stage.least_voltage = getattr(given, "dead_pu", 0.0)


@kernel
def voltages_of(stage: Stage, side: Side) -> tuple[float, float, float]:
    a, b, c = side.voltages.phasors[FOURIER]
    if stage.between_phases:
        return size(a - b) / math.sqrt(3), size(b - c) / math.sqrt(3), size(c - a) / math.sqrt(3)
    return sizes(side.voltages.phasors[FOURIER])


@kernel
def is_measured(stage: Stage, bay: Measurements, verdict: Verdict) -> bool:
    if has_voltages(bay, verdict, winding(bay, stage.side)):
        return True
    stage.elapsed_s = 0.0
    lack_data(verdict)
    return False


@kernel
def time_since_step(stage: Stage, bay: Measurements, verdict: Verdict, phases: int, step: float) -> None:
    voltages = winding(bay, stage.side).voltages
    measured_in_s = 0.0 if stage.elapsed_s else measuring_time_s(bay, voltages, max(step, LEAST_STEP_PU))
    levels.run_timer(stage, bay, verdict, phases, measured_in_s)


@kernel
def judge(stage: Stage, bay: Measurements, verdict: Verdict) -> None:
    voltages, phases = voltages_of(stage, winding(bay, stage.side)), NONE
    voltage = max(voltages) if (stage.sense == OVER) != stage.all_phases else min(voltages)
    if not levels.is_beyond(stage, verdict, VOLTAGE, voltage):
        levels.drop_out(stage, verdict)
        return
    for phase in range(PHASES):
        if stage.sense * (voltages[phase] - levels.limit_of(stage)) > 0:
            phases |= only(phase) | (only(next_phase(phase, 1)) if stage.between_phases else NONE)
    time_since_step(stage, bay, verdict, phases, abs(voltage - 1))
