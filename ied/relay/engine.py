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
from ied.relay.measure.signals import Measurements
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
from processbus.support.kernel import Array, Struct, address_of, array, call, constants_of, copy, kernel
from processbus.support.trip_signals import FUNCTIONS

_POOL_BYTES, _ALIGNMENT = 256 << 10, 64


class Part(Struct):
    code: int  # addresses, in the process that configured it
    state: int
    function: int  # its line in the table


class Engine(Struct):
    external_fault: Part
    corrector: Part
    supervision: Part
    frequency: Part
    healthy: Part
    fast_count: int
    function_count: int
    functions: Sequence[Part] = array(Part, len(FUNCTIONS))  # those that are on, in their turns
    bay: Measurements
    pool: Array = array(np.uint8, _POOL_BYTES)


def function_module(name: str) -> ModuleType:
    return importlib.import_module(f"ied.relay.protection.{name}")


@functools.cache
def criteria_of(name: str) -> list[Criterion]:
    """All that a function's verdict can name."""
    found = [value for value in constants_of(function_module(name).evaluate) if isinstance(value, Criterion)]
    return list(dict.fromkeys([*found, EXTERNAL_BLOCK]))


def enabled_functions(settings: Settings) -> list[str]:
    """A function that is on by default needs a transformer. Any other is on when its table is given."""

    def is_on(name: str) -> bool:
        given = getattr(settings, name)
        if not hasattr(given, "enabled"):
            return bool(given)
        return given.enabled and bool(settings.transformer)

    return [name for name in FUNCTIONS if is_on(name)]


def configure(engine: Engine, settings: Settings, rate: int) -> None:
    """`engine` must be zeroed, and must not move afterwards."""
    free = engine.pool

    def install(part: Part, module: ModuleType, entry: Any) -> None:
        nonlocal free
        size = module.State.dtype.itemsize
        memory, free = free[:size], free[size + -size % _ALIGNMENT :]
        module.configure(module.State.over(memory)[0], settings, engine.bay)
        part.code, part.state = address_of(entry), memory.ctypes.data

    intake.configure(engine.bay, settings, rate)
    zone.configure(engine.bay, settings)
    for part, name in (
        (engine.external_fault, "measure.external_fault"),
        (engine.corrector, "corrector.currents"),
        (engine.supervision, "measure.supervision"),
        (engine.frequency, "measure.frequency"),
        (engine.healthy, "measure.healthy"),
    ):
        module = importlib.import_module(f"ied.relay.{name}")
        install(part, module, module.run)
    turns = {name: getattr(function_module(name), "TURN", Turn.REST) for name in enabled_functions(settings)}
    engine.function_count, engine.fast_count = len(turns), sum(turn <= Turn.MAIN for turn in turns.values())
    for part, name in zip(engine.functions, sorted(turns, key=turns.__getitem__), strict=False):
        part.function = FUNCTIONS.index(name)
        install(part, function_module(name), function_module(name).evaluate)


@kernel
def _evaluate(part: Part, bay: Measurements) -> None:
    """Run one function, apply the blocking input, and enter its verdict in the decision."""
    function, decision = part.function, bay.decision
    own, shown = bay.verdicts[function], decision.verdicts[function]
    lack_data(own)
    note(own, 0, 0.0, 0.0)
    call(part.code, part.state, bay, own)
    take(shown, own)
    if tripped_phases(own) and has(bay.commands.blocked, function):
        note(shown, EXTERNAL_BLOCK, 1.0, 0.0)
        block(shown, own.phases)
    decision.trips[function] = tripped_phases(shown)
    bay.tripping |= decision.trips[function] != NONE
    decision.pickups = decision.pickups & ~only(function) | (only(function) if has_picked_up(shown) else NONE)
    decision.ready = decision.ready & ~only(function) | (only(function) if shown.status != Status.NO_DATA else NONE)


@kernel
def _decide(engine: Engine, sample: Sample) -> None:
    bay = engine.bay
    intake.form_phasors(bay)
    if bay.zone.exists:
        zone.form_phasors(bay)
    was_tripping, bay.tripping = bay.tripping, False
    bay.decision.holds = Hold.EXTERNAL_BLOCK.value if bay.commands.blocked else NONE
    call(engine.supervision.code, engine.supervision.state, bay, sample)
    for place in range(engine.function_count):
        _evaluate(engine.functions[place], bay)
        if place + 1 == engine.fast_count and bay.tripping and not was_tripping:
            return  # a new trip leaves at once, and the other functions stand as they were for this one millisecond
    call(engine.healthy.code, engine.healthy.state, bay, sample)
    call(engine.frequency.code, engine.frequency.state, bay, sample)


@kernel
def step_all(engine: Engine, samples: Array) -> None:
    """Complete samples whose inputs and commands are filled in."""
    bay = engine.bay
    for sample in samples:
        if sample.commands.tap_change != bay.commands.tap_change:
            zone.follow_tap(bay, sample.commands.tap_change)
        copy(bay.commands, sample.commands)
        intake.take(bay, sample)
        if bay.zone.exists:
            zone.add_up_raw(bay)
            call(engine.external_fault.code, engine.external_fault.state, bay, sample)
        call(engine.corrector.code, engine.corrector.state, bay, sample)
        zone.add_up_restored(bay)
        if sample.index % bay.pass_samples == 0:
            _decide(engine, sample)
        copy(sample.decision, bay.decision)
        if bay.phase_order[1] != 1:
            swap_b_and_c(sample.decision)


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
