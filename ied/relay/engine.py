"""Samples in, decisions out. It runs its parts in their order, and knows nothing of their insides.

Each part is compiled on its own and called by its address, with its state in the engine's pool. So an edit to one
part compiles that part alone.
"""

import functools
import importlib
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from ied.relay.measure import intake, zone
from ied.relay.measure.signals import Measurements, has_summed_winding
from ied.relay.phases import NONE, has, only
from ied.relay.protection.contract import Turn
from ied.relay.sample import Hold, Sample, swap_b_and_c
from ied.relay.verdict import (
    EXTERNAL_BLOCK,
    Criterion,
    Status,
    block,
    has_picked_up,
    lack_data,
    note,
    take,
    tripped_phases,
)
from ied.settings import Settings
from ied.settings.limits import MAX_RESULTS, MAX_STAGES
from ied.settings.relay import enabled_functions
from processbus.support.kernel import Array, Struct, address_of, array, call, constants_of, copy, inlined, kernel
from processbus.support.trip_signals import FUNCTIONS

MEASURING = {
    "external_fault": "ied.relay.measure.external_fault",
    "corrector": "ied.relay.corrector.currents",
    "supervision": "ied.relay.measure.supervision",
    "trapped": "ied.relay.measure.trapped",
    "frequency": "ied.relay.measure.frequency",
    "healthy": "ied.relay.measure.healthy",
}
_SLOT_BYTES = (96 << 10) + 448  # the odd part keeps the states from competing for the same lines of the cache
_MOST_STAGES = max(MAX_STAGES, MAX_RESULTS)


class Part(Struct):
    code: int  # its address, in the process that configured it
    state: int  # its place in the pool
    function: int  # its line in the table
    breakers: Array = array(np.uint8, _MOST_STAGES)  # that each stage trips, a bit per side


class Engine(Struct):
    step_code: int
    pool_address: int
    external_fault: Part
    corrector: Part
    supervision: Part
    trapped: Part
    frequency: Part
    healthy: Part
    fast_count: int
    function_count: int
    functions: Sequence[Part] = array(Part, len(FUNCTIONS))  # those that are on, in their turns
    bay: Measurements
    pool: Array = array(np.uint8, (len(MEASURING) + len(FUNCTIONS)) * _SLOT_BYTES)


def function_module(name: str) -> ModuleType:
    return importlib.import_module(f"ied.relay.protection.{name}")


@functools.cache
def criteria_of(name: str) -> list[Criterion]:
    """All that a function's verdict can name."""
    found = [value for value in constants_of(function_module(name).evaluate) if isinstance(value, Criterion)]
    return list(dict.fromkeys([*found, EXTERNAL_BLOCK]))


def slot_of(name: str) -> slice:
    """Where a part's state lies in the pool. That is the same whatever is switched on, so that settings can change."""
    first = [*MEASURING, *FUNCTIONS].index(name) * _SLOT_BYTES
    return slice(first, first + _SLOT_BYTES)


def state_size(name: str) -> int:
    return function_module(name).State.dtype.itemsize


def configure(engine: Engine, settings: Settings, rate: int) -> None:
    """`engine` must be zeroed, and must not move afterwards."""

    def install(part: Part, name: str, module: ModuleType, entry: Any) -> None:
        module.configure(module.State.over(engine.pool[slot_of(name)][: module.State.dtype.itemsize])[0], settings, bay)
        part.code, part.state = address_of(entry), slot_of(name).start

    bay, engine.pool_address = engine.bay, engine.pool.ctypes.data
    engine.step_code = address_of(step)
    intake.configure(bay, settings, rate)
    zone.configure(bay, settings)
    for name, path in MEASURING.items():
        module = importlib.import_module(path)
        install(getattr(engine, name), name, module, module.run)
    turns = {name: getattr(function_module(name), "TURN", Turn.REST) for name in enabled_functions(settings)}
    engine.function_count, engine.fast_count = len(turns), sum(turn <= Turn.MAIN for turn in turns.values())
    for part, name in zip(engine.functions, sorted(turns, key=turns.__getitem__), strict=False):
        part.function = FUNCTIONS.index(name)
        part.breakers[:] = settings.breaker_bits(name, _MOST_STAGES)
        install(part, name, function_module(name), function_module(name).evaluate)


def forget(engine: Engine, name: str) -> None:
    """What a function last decided, once it no longer runs or starts afresh."""
    bay, function = engine.bay, FUNCTIONS.index(name)
    decision = bay.decision
    for verdict in (bay.verdicts[function], decision.verdicts[function]):
        verdict.status = verdict.phases = verdict.criterion = 0
    bay.operating_stages[function] = decision.trips[function] = NONE
    for field in ("pickups", "ready", "stirred", "signalling"):
        setattr(decision, field, int(getattr(decision, field)) & ~(1 << function))
    if name == "logic":
        decision.results = decision.known_results = NONE
    decision.overheating &= name != "thermal"


@inlined
def _run(engine: Engine, part: Part, sample: Sample) -> None:
    call(part.code, engine.pool_address + part.state, engine.bay, sample)


@kernel
def _with(members: int, member: int, is_in: bool) -> int:
    return members & ~only(member) | (only(member) if is_in else NONE)


@kernel
def _breakers_of(part: Part, stages: int) -> int:
    breakers = NONE
    for stage in range(_MOST_STAGES if stages else 0):
        if has(stages, stage):
            breakers |= part.breakers[stage]
    return breakers


@kernel
def _evaluate(engine: Engine, part: Part) -> None:
    """Run one function, apply the blocking input and the trip matrix, and enter its verdict in the decision."""
    function, bay, decision = part.function, engine.bay, engine.bay.decision
    own, shown, bay.stages = bay.verdicts[function], decision.verdicts[function], NONE
    lack_data(own)
    note(own, 0, 0.0, 0.0)
    call(part.code, engine.pool_address + part.state, bay, own)
    take(shown, own)
    if tripped_phases(own) and has(bay.commands.blocked, function):
        note(shown, EXTERNAL_BLOCK, 1.0, 0.0)
        block(shown, own.phases)
    stages = bay.operating_stages[function] = (bay.stages or only(0)) if tripped_phases(shown) else NONE
    breakers = _breakers_of(part, stages)
    only_signals = stages != NONE and breakers == NONE
    decision.trips[function] = tripped_phases(shown) if breakers else NONE
    decision.breakers |= breakers
    bay.tripping |= breakers != NONE
    decision.signalling = _with(decision.signalling, function, only_signals)
    decision.pickups = _with(decision.pickups, function, has_picked_up(shown) and not only_signals)
    decision.stirred = _with(decision.stirred, function, shown.status >= Status.HELD.value)
    decision.ready = _with(decision.ready, function, shown.status != Status.NO_DATA)


@kernel
def _decide(engine: Engine, sample: Sample) -> None:
    bay = engine.bay
    intake.form_phasors(bay)
    if bay.zone.exists:
        zone.form_phasors(bay)
    was_tripping, bay.tripping, bay.decision.breakers = bay.tripping, False, NONE
    bay.decision.holds = Hold.EXTERNAL_BLOCK.value if bay.commands.blocked else NONE
    _run(engine, engine.supervision, sample)
    _run(engine, engine.trapped, sample)
    for place in range(engine.function_count):
        _evaluate(engine, engine.functions[place])
        if place + 1 == engine.fast_count and bay.tripping and not was_tripping:
            return  # a new trip leaves at once, and the other functions stand as they were for this one millisecond
    _run(engine, engine.healthy, sample)
    _run(engine, engine.frequency, sample)


@kernel
def step(engine: Engine, bay: Measurements, sample: Sample) -> None:
    """Complete a sample whose inputs and commands are filled in."""
    if sample.commands.tap_change != bay.commands.tap_change:
        zone.follow_tap(bay, sample.commands.tap_change)
    copy(bay.commands, sample.commands)
    intake.take(bay, sample)
    has_sums = has_summed_winding(bay)
    if has_sums:
        intake.add_up_windings(bay, sample.synchronised)
    if bay.zone.exists:
        zone.add_up_raw(bay)
        _run(engine, engine.external_fault, sample)
    _run(engine, engine.corrector, sample)
    zone.add_up_restored(bay)
    if has_sums:
        intake.add_up_restored_windings(bay)
    if sample.index % bay.pass_samples == 0:
        _decide(engine, sample)
    copy(sample.decision, bay.decision)
    if bay.phase_order[1] != 1:
        swap_b_and_c(sample.decision)


@inlined
def complete(engine: Engine, sample: Sample) -> None:
    """By its address, so that it is compiled once for all that call it."""
    call(engine.step_code, engine, engine.bay, sample)


@kernel
def step_all(engine: Engine, samples: Array) -> None:
    for sample in samples:
        complete(engine, sample)


def blank_samples(inputs: Array, first_index: int = 0) -> Array:
    """Samples for `step_all`, from primary values shaped (samples, sides, 7)."""
    samples = Sample.zeros(len(inputs))
    samples["index"], samples["synchronised"] = first_index + np.arange(len(inputs)), True
    samples["inputs"] = np.nan
    samples["inputs"][:, : inputs.shape[1]] = inputs
    return samples


def run(settings: Settings, inputs: Array, rate: int) -> Array:
    """Pass a whole record through a fresh relay."""
    engine, samples = Engine.new(), blank_samples(inputs)
    configure(engine, settings, rate)
    step_all(engine, samples)
    return samples
