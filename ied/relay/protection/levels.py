"""What the voltage and frequency functions share: stages that each time one level, above it or below."""

from collections.abc import Sequence
from typing import Any

from ied.relay.measure.signals import Measurements
from ied.relay.verdict import Verdict, note, rest, trip, wait
from ied.settings.limits import MAX_LEVELS
from processbus.support.kernel import Struct, array, kernel
from processbus.support.sides import winding_number

OVER, UNDER = 1, -1


class Stage(Struct):
    side: int
    sense: int
    pickup: float
    hysteresis: float
    delay_s: float
    least_voltage: float
    between_phases: bool
    all_phases: bool
    elapsed_s: float


class Stages(Struct):
    count: int
    stages: Sequence[Stage] = array(Stage, MAX_LEVELS)
    own: Verdict


def configure(state: Stages, tables: Sequence[Any], sense: int) -> list[tuple[Stage, Any]]:
    """Returns each stage with its settings, for what is the function's own."""
    state.count, pairs = len(tables), list(zip(state.stages, tables, strict=False))
    for stage, given in pairs:
        stage.side, stage.sense, stage.delay_s = winding_number(given.side), sense, given.delay_s
    return pairs


@kernel
def limit_of(stage: Stage) -> float:
    return stage.pickup - (stage.sense * stage.hysteresis if stage.elapsed_s else 0.0)


@kernel
def is_beyond(stage: Stage, verdict: Verdict, criterion: int, value: float) -> bool:
    note(verdict, criterion, value, limit_of(stage))
    return stage.sense * (value - limit_of(stage)) > 0


@kernel
def drop_out(stage: Stage, verdict: Verdict) -> None:
    stage.elapsed_s = 0.0
    rest(verdict)


@kernel
def run_timer(stage: Stage, bay: Measurements, verdict: Verdict, phases: int, measured_in_s: float) -> None:
    """The time that it took to measure counts too."""
    stage.elapsed_s = (stage.elapsed_s or measured_in_s) + bay.pass_s
    if stage.elapsed_s > stage.delay_s:
        trip(verdict, phases)
    else:
        wait(verdict, phases, stage.elapsed_s, stage.delay_s)
