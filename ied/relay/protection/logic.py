"""User logic.

Measured: other functions' verdicts, and GOOSE inputs. One that lacks its data is unknown, and so is what depends on it:
`not` leaves it unknown, `and` with false is false, and `or` with true is true. Only true starts a timer or latch.
Criterion: a result that the trip matrix gives a breaker is true.
"""

from collections.abc import Sequence

from ied.relay.measure.signals import Measurements
from ied.relay.phases import ALL_PHASES, NONE, has, only
from ied.relay.protection.contract import Turn
from ied.relay.verdict import Criterion, Status, Verdict, has_picked_up, note, rest, trip
from ied.settings import Settings
from ied.settings.limits import MAX_RESULTS, MAX_STEPS
from ied.settings.logic import Op
from processbus.support.kernel import Array, Struct, array, kernel

TURN = Turn.LOGIC
RESULT = Criterion("logic_result", "", "the number of the first result that trips")

FALSE, UNKNOWN, TRUE = range(3)  # in this order, `and` is the least and `or` the most


class Step(Struct):
    op: int
    source: int
    amount: int  # a stage, or a timer's samples
    memory: int  # a timer's count, or a latch's state


class State(Struct):
    count: int
    tripping: int  # the results that trip a breaker
    resets: int
    ends: Array = array(int, MAX_RESULTS)
    values: Array = array(int, MAX_RESULTS)
    stack: Array = array(int, MAX_STEPS)
    steps: Sequence[Step] = array(Step, MAX_STEPS)


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    state.count, end = len(settings.logic), 0
    for number, steps in enumerate(settings.logic_steps()):
        for step, given in zip(state.steps[end:], steps, strict=False):
            step.op, step.source = given.op, given.source
            step.amount = round(given.amount * (bay.rate if given.op in (Op.AFTER, Op.HOLD) else 1))
        state.ends[number] = end = end + len(steps)
        state.tripping |= 1 << number if settings.breakers_of("logic", number) else NONE


@kernel
def _truth(is_true: bool, is_known: bool) -> int:
    return TRUE if is_true else FALSE if is_known else UNKNOWN


@kernel
def _of_function(step: Step, bay: Measurements) -> int:
    verdict = bay.decision.verdicts[step.source]
    known = verdict.status != Status.NO_DATA.value
    if step.op == Op.READY:
        return _truth(known, True)
    if step.op == Op.STAGE:
        return _truth(has(bay.operating_stages[step.source], step.amount), known)
    if step.op == Op.HELD:
        return _truth(verdict.status in (Status.HELD.value, Status.BLOCKED.value), known)
    return _truth(has_picked_up(verdict) if step.op == Op.PICKUP else verdict.status == Status.TRIP.value, known)


@kernel
def _read(state: State, step: Step, bay: Measurements) -> int:
    commands, source = bay.commands, step.source
    if step.op <= Op.READY:
        return _of_function(step, bay)
    if step.op == Op.RESULT:
        return state.values[source]
    if step.op == Op.INPUT:
        return _truth(has(commands.true_inputs, source), has(commands.known_inputs, source))
    if step.op == Op.INPUT_VALID:
        return _truth(has(commands.known_inputs, source), True)
    if step.op <= Op.OPEN:
        is_closed, is_open = has(commands.breakers_closed, source), has(commands.breakers_open, source)
        return _truth(is_closed if step.op == Op.CLOSED else is_open, is_closed or is_open)
    if step.op == Op.NEVER:
        return FALSE
    if step.op == Op.OVERHEATING:
        return _truth(bay.decision.overheating, True)
    if step.op == Op.VT_FAILURE:
        return _truth(bay.decision.failed_vts != NONE, True)
    return _truth(bay.zone.has_open_ct if step.op == Op.OPEN_CT else bay.zone.external_fault_for > 0, bay.zone.filled)


@kernel
def _time(step: Step, bay: Measurements, value: int) -> int:
    if step.op == Op.AFTER:
        step.memory = step.memory + bay.pass_samples if value == TRUE else 0
        return FALSE if value == TRUE and step.memory <= step.amount else value
    step.memory = step.amount + 1 if value == TRUE else max(0, step.memory - bay.pass_samples)
    return TRUE if step.memory else value


@kernel
def _latch(step: Step, sets: int, resets: int, by_operator: bool) -> int:
    """Setting wins, so that a reset that sticks hides nothing."""
    step.memory = TRUE if sets == TRUE else FALSE if resets == TRUE or by_operator else step.memory
    return max(step.memory, sets)


@kernel
def _work_out(state: State, bay: Measurements, first: int, end: int) -> int:
    stack, top = state.stack, -1
    for step in state.steps[first:end]:
        if step.op < Op.NOT:
            top += 1
            stack[top] = _read(state, step, bay)
        elif step.op < Op.AND:
            stack[top] = TRUE - stack[top] if step.op == Op.NOT else _time(step, bay, stack[top])
        else:
            top -= 1
            one, other = stack[top], stack[top + 1]
            if step.op == Op.LATCH:
                stack[top] = _latch(step, one, other, bay.commands.resets != state.resets)
            else:
                stack[top] = min(one, other) if step.op == Op.AND else max(one, other)
    return stack[0]


@kernel
def evaluate(state: State, bay: Measurements, verdict: Verdict) -> None:
    results, known, first = NONE, NONE, 0
    for number in range(state.count):
        state.values[number] = _work_out(state, bay, first, state.ends[number])
        first = state.ends[number]
        results |= only(number) if state.values[number] == TRUE else NONE
        known |= only(number) if state.values[number] != UNKNOWN else NONE
    bay.decision.results, bay.decision.known_results, state.resets = results, known, bay.commands.resets
    bay.stages = results & state.tripping
    note(verdict, RESULT, 0.0, 0.0)
    rest(verdict)
    for number in range(state.count):
        if has(bay.stages, number):
            note(verdict, RESULT, number + 1.0, 0.0)
            trip(verdict, ALL_PHASES)
            return
