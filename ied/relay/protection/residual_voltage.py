"""Residual voltage (59N).

Measured: the fundamental of V0, a third of the three voltages' sum, so that the third harmonic does not count.
Criterion: above the pickup for the delay. It names the phases whose voltage has fallen.
"""

from ied.relay.measure.fourier import sequences, size, sizes
from ied.relay.measure.signals import FOURIER, Measurements, winding
from ied.relay.phases import leading_phases
from ied.relay.protection import levels, voltage_stages
from ied.relay.protection.contract import merge_stage
from ied.relay.protection.levels import OVER, Stage, Stages
from ied.relay.verdict import Criterion, Verdict
from ied.settings import Settings
from processbus.support.kernel import kernel

RESIDUAL = Criterion("residual_voltage", "pu", "the zero-sequence voltage")

State = Stages


def configure(state: Stages, settings: Settings, bay: Measurements) -> None:
    for stage, given in levels.configure(state, settings.residual_voltage, OVER):
        stage.pickup, stage.hysteresis = given.pickup_pu, voltage_stages.HYSTERESIS * given.pickup_pu


@kernel
def judge(stage: Stage, bay: Measurements, verdict: Verdict) -> None:
    voltages = winding(bay, stage.side).voltages.phasors[FOURIER]
    residual, (a, b, c) = size(sequences(voltages)[0]), sizes(voltages)
    if levels.is_beyond(stage, verdict, RESIDUAL, residual):
        most = max(a, b, c)
        voltage_stages.time_since_step(stage, bay, verdict, leading_phases((most - a, most - b, most - c)), residual)
    else:
        levels.drop_out(stage, verdict)


@kernel
def evaluate(state: Stages, bay: Measurements, verdict: Verdict) -> None:
    for number, stage in enumerate(state.stages[: state.count]):
        if voltage_stages.is_measured(stage, bay, state.own):
            judge(stage, bay, state.own)
        merge_stage(bay, verdict, state.own, number)
