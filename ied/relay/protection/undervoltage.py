"""Undervoltage (27).

Measured: the fundamental of the three voltages, between phases or to earth.
Criterion: any of them, or all, below the pickup for the delay, on a side that is not switched off.
"""

from ied.relay.measure.signals import Measurements, winding
from ied.relay.phases import has
from ied.relay.protection import levels, voltage_stages
from ied.relay.protection.contract import merge_stage
from ied.relay.protection.levels import UNDER, Stage, Stages
from ied.relay.verdict import Criterion, Verdict, below, flagged
from ied.settings import Settings
from processbus.support.kernel import kernel

DEAD = Criterion("dead", "pu", "the largest voltage, against that of a side that is switched off")
BREAKER_OPEN = Criterion("breaker_open", Criterion.FLAG, "the report that the side's breakers are open")

State = Stages


def configure(state: Stages, settings: Settings, bay: Measurements) -> None:
    voltage_stages.configure(state, settings.undervoltage, UNDER)


@kernel
def is_switched_off(stage: Stage, bay: Measurements, verdict: Verdict) -> bool:
    all_open, most = True, max(voltage_stages.voltages_of(stage, winding(bay, stage.side)))
    for index in range(bay.side_count):
        if bay.sides[index].winding == stage.side and bay.sides[index].in_service:
            all_open &= has(bay.commands.breakers_open, index)
    return flagged(verdict, BREAKER_OPEN, all_open) or below(verdict, DEAD, most, stage.least_voltage)


@kernel
def evaluate(state: Stages, bay: Measurements, verdict: Verdict) -> None:
    for number, stage in enumerate(state.stages[: state.count]):
        if voltage_stages.is_measured(stage, bay, state.own):
            if is_switched_off(stage, bay, state.own):
                levels.drop_out(stage, state.own)
            else:
                voltage_stages.judge(stage, bay, state.own)
        merge_stage(bay, verdict, state.own, number)
