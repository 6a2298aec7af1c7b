"""Passes every CT of a bay through its corrector, and tells each what the others have seen."""

import functools
import math

import numpy as np

from ied.relay.corrector import corrector, gradual, segment
from ied.relay.corrector.core_fit import Points
from ied.relay.corrector.corrector import Corrector
from ied.relay.corrector.gradual import Gradual
from ied.relay.corrector.segment import Grid
from ied.relay.measure.signals import Measurements, newest
from ied.relay.phases import NONE, PHASES, has
from ied.relay.sample import Sample
from ied.settings import Settings
from ied.settings.limits import MAX_SIDES
from processbus.support.kernel import Array, Struct, array, inlined, kernel

STEPS_PER_CYCLE = 40  # of the segmenters, whatever the sample rate
TRAINING_CYCLES = 1.5
SETTLING_STEPS = 12  # of data, before every filter is full
BUSY_STEPS = 3  # a bend shows so late
THROUGH_PU = 0.1  # the least through current that lets the sides be compared
HEAVY_PU = 1.2  # more than load


class State(Struct):
    minimum: float  # the least of any CT's
    busy_for: int  # samples left
    rested_for: int
    grid: Grid
    shortfalls: Array = array(float, PHASES)
    cts: Array = array(Corrector, MAX_SIDES, PHASES)
    gradual: Array = array(Gradual, MAX_SIDES, PHASES)
    points: Points


@functools.cache
def _trained_grid(rate: int, nominal_hz: float) -> Grid:
    grid, cycle = Grid.new(), rate / nominal_hz
    grid.step = math.ceil(cycle / STEPS_PER_CYCLE)
    segment.set_angle(grid, 2 * math.pi / cycle)
    segment.train_regions(grid, np.zeros(round(TRAINING_CYCLES * cycle)))
    return grid


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    state.grid = _trained_grid(int(bay.rate), settings.frequency_hz)
    state.minimum = min(side.corrector.minimum_pu for side in settings.live_sides.values())
    for index, side in settings.live_sides.items():
        for phase, ct, steel in zip(settings.phase_rotation, state.cts[index], state.gradual[index], strict=True):
            corrector.configure(ct, side.corrector, phase, bay.rate)
            gradual.configure(steel, side.corrector, phase, settings.frequency_hz)


@kernel
def _differential_seen_from(bay: Measurements, own: int, core: int) -> float:
    """With this side's raw currents, and what the correctors added to the others' one sample ago."""
    total = newest(bay, bay.zone.raw_differential, core)
    for index in range(bay.side_count):
        if index != own:
            side = bay.sides[index]
            for phase in range(PHASES):
                added = side.currents.history[phase, bay.now - 1] - side.raw_currents.history[phase, bay.now - 1]
                total += side.currents_to_cores[core, phase] * added
    return total


@kernel
def _find_shortfalls(state: State, bay: Measurements, index: int) -> None:
    """What the other sides say that each of this side's CTs lacks. They can tell only during a through fault."""
    zone = bay.zone
    if not (zone.external_fault_for > 0 and zone.usable_for > 0 and zone.through > THROUGH_PU):
        state.shortfalls[0] = state.shortfalls[1] = state.shortfalls[2] = math.nan
        return
    state.shortfalls[:] = 0.0
    for core in range(PHASES):
        differential = _differential_seen_from(bay, index, core)
        for phase in range(PHASES):
            state.shortfalls[phase] -= bay.sides[index].currents_to_cores[core, phase] * differential


@inlined
def _note_voltages(grid: Grid, bay: Measurements) -> None:
    grid.circuit_changes, grid.voltages_smooth_for = False, grid.voltages_smooth_for + 1
    for index in range(bay.side_count):
        voltages = bay.sides[index].voltages
        if voltages.usable_for > bay.basis.length:
            bending = NONE
            for phase in range(PHASES):
                bending |= segment.voltage_bends(grid, voltages.history[phase], bay.now) << phase
            for phase in range(PHASES if bending else 0):
                if has(bending, phase):
                    segment.note_voltage(grid, voltages.history[phase, : bay.now + 1])


@inlined
def _pass_on(state: State, bay: Measurements, sample: Sample) -> bool:
    """Every current as it is. Returns whether they all are load, which needs nothing more."""
    now, largest, settled = bay.now, 0.0, True
    for index in range(bay.side_count):
        side = bay.sides[index]
        settled &= side.currents.usable_for > SETTLING_STEPS * state.grid.step or not side.in_service
        for phase in range(PHASES):
            side.currents.history[phase, now] = side.raw_currents.history[phase, now]
            sample.restored[index, phase] = sample.inputs[index, phase]
            largest = max(largest, abs(side.raw_currents.history[phase, now]))
    return settled and largest < state.minimum


@kernel
def _correct_side(state: State, bay: Measurements, sample: Sample, index: int) -> None:
    grid, side, cts = state.grid, bay.sides[index], state.cts[index]
    waves, before = side.raw_currents.history[:, : bay.now + 1], bay.now - corrector.bend_lag(grid)
    _find_shortfalls(state, bay, index)
    for phase in range(PHASES):
        ct, steel, raw = cts[phase], state.gradual[index, phase], waves[phase, bay.now]
        if state.rested_for:
            corrector.catch_up(ct, state.rested_for)
        if side.currents.usable_for <= SETTLING_STEPS * grid.step:
            ct.saturated_for = ct.true_for = steel.heavy_for = 0
            continue
        current = raw
        if corrector.needs_a_look(ct, grid, raw, waves[phase, before], state.shortfalls[phase]):
            current = corrector.correct(cts, grid, waves, phase, state.shortfalls[phase])
        if gradual.is_busy(steel, raw):
            current = gradual.correct(steel, state.points, grid, waves, phase, current, sample.index)
        if steel.heavy_for or not corrector.is_at_rest(ct, grid):
            state.busy_for = BUSY_STEPS * grid.step
        if current != raw:
            side.currents.history[phase, bay.now] = current
            sample.restored[index, bay.phase_order[phase]] = current * side.peak_amperes


@kernel
def run(state: State, bay: Measurements, sample: Sample) -> None:
    """Once a sample."""
    grid = state.grid
    if grid.angle != bay.basis.angle:
        segment.set_angle(grid, bay.basis.angle)
    _note_voltages(grid, bay)
    if not _pass_on(state, bay, sample) or grid.circuit_changes or bay.zone.external_fault_for:
        state.busy_for = BUSY_STEPS * grid.step
    if not state.busy_for:
        state.rested_for += 1
        return
    state.busy_for, grid.heavy_through_current = state.busy_for - 1, bay.zone.through > HEAVY_PU
    for index in range(bay.side_count):
        _correct_side(state, bay, sample, index)
    state.rested_for = 0
