"""Underfrequency (81U).

Measured: how fast the positive-sequence voltage turns.
Criterion: below the pickup for the delay, with the voltage high enough and steady.
"""

from ied.relay.measure.signals import Measurements
from ied.relay.protection import frequency_stages
from ied.relay.protection.contract import merge_stage
from ied.relay.protection.levels import UNDER, Stages
from ied.relay.verdict import Verdict
from ied.settings import Settings
from processbus.support.kernel import kernel

State = Stages


def configure(state: Stages, settings: Settings, bay: Measurements) -> None:
    frequency_stages.configure(state, settings.underfrequency, UNDER, settings.frequency_hz)


@kernel
def evaluate(state: Stages, bay: Measurements, verdict: Verdict) -> None:
    for number, stage in enumerate(state.stages[: state.count]):
        frequency_stages.judge(stage, bay, state.own)
        merge_stage(bay, verdict, state.own, number)
