"""Overvoltage (59).

Measured: the fundamental of the three voltages, between phases or to earth.
Criterion: any of them, or all, above the pickup for the delay.
"""

from ied.relay.measure.signals import Measurements
from ied.relay.protection import voltage_stages
from ied.relay.protection.contract import merge_stage
from ied.relay.protection.levels import OVER, Stages
from ied.relay.verdict import Verdict
from ied.settings import Settings
from processbus.support.kernel import kernel

State = Stages


def configure(state: Stages, settings: Settings, bay: Measurements) -> None:
    voltage_stages.configure(state, settings.overvoltage, OVER)


@kernel
def evaluate(state: Stages, bay: Measurements, verdict: Verdict) -> None:
    for number, stage in enumerate(state.stages[: state.count]):
        if voltage_stages.is_measured(stage, bay, state.own):
            voltage_stages.judge(stage, bay, state.own)
        merge_stage(bay, verdict, state.own, number)
