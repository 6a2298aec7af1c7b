"""The frequency as the frequency functions measure it, and a stage on it.

The tracker that tunes the phasors waits for several estimates to agree. These functions take one afresh in each pass,
which lags by just one cycle. A jump of phase bends it for two cycles, which is less than any stage may wait.
"""

import cmath
import math
from collections.abc import Sequence

from ied.relay.measure.fourier import size
from ied.relay.measure.frequency import STEADY_SHARE, sequences_before
from ied.relay.measure.signals import Measurements, cycles, winding
from ied.relay.phases import ALL_PHASES
from ied.relay.protection import levels
from ied.relay.protection.contract import has_data, has_voltages
from ied.relay.protection.levels import Stage, Stages
from ied.relay.verdict import Criterion, Verdict, above, below, lack_data
from ied.settings.functions import FrequencyStage
from processbus.support.kernel import kernel

FREQUENCY = Criterion("frequency", "Hz", "the frequency")
LIVE = Criterion("live_voltage", "pu", "the positive-sequence voltage")
STEADY = Criterion("voltage_change", "", "that voltage's change in a cycle")

HYSTERESIS_HZ, HYSTERESIS_SHARE = 0.02, 0.03  # the less of the two; the share is of the way from nominal


def configure(state: Stages, tables: Sequence[FrequencyStage], sense: int, nominal_hz: float) -> None:
    for stage, given in levels.configure(state, tables, sense):
        stage.pickup, stage.least_voltage = given.pickup_hz, given.least_voltage_pu
        stage.hysteresis = min(HYSTERESIS_HZ, HYSTERESIS_SHARE * abs(given.pickup_hz - nominal_hz))


@kernel
def measure_hz(stage: Stage, bay: Measurements, verdict: Verdict) -> float:
    """0 if it cannot be measured; the stage has then dropped out, and says why."""
    side, back = winding(bay, stage.side), cycles(bay, 1.0)
    if not (has_voltages(bay, verdict, side) and has_data(bay, verdict, side.voltages.usable_for - back)):
        stage.elapsed_s = 0.0
        lack_data(verdict)
        return 0.0
    now, before = sequences_before(bay, side.voltages, 0)[1], sequences_before(bay, side.voltages, back)[1]
    if not (
        above(verdict, LIVE, size(now), stage.least_voltage)
        and below(verdict, STEADY, abs(size(before) / size(now) - 1), STEADY_SHARE)
    ):
        levels.drop_out(stage, verdict)
        return 0.0
    slip = cmath.phase(now * before.conjugate() * cmath.exp(-1j * bay.basis.angle * back))
    return bay.frequency_hz + slip / back * bay.rate / math.tau


@kernel
def judge(stage: Stage, bay: Measurements, verdict: Verdict) -> None:
    frequency_hz = measure_hz(stage, bay, verdict)
    if frequency_hz and levels.is_beyond(stage, verdict, FREQUENCY, frequency_hz):
        levels.run_timer(stage, bay, verdict, ALL_PHASES, 1 / bay.frequency_hz)
    elif frequency_hz:
        levels.drop_out(stage, verdict)
