"""Samples in, decisions out. This is the only place that orders the functions."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ied.relay.corrector import corrector, segment
from ied.relay.corrector.corrector import Corrector
from ied.relay.corrector.segment import Grid
from ied.relay.measure import frequency
from ied.relay.measure import signals as measured
from ied.relay.measure import zone as referred
from ied.relay.measure.frequency import Tracker
from ied.relay.measure.signals import (
    CURRENT,
    DIFFERENTIAL_WAVE,
    NEUTRAL,
    RAW_CURRENT,
    RAW_DIFFERENTIAL,
    VOLTAGE,
    Signals,
    filled,
)
from ied.relay.measure.zone import Zone
from ied.relay.protection import (
    adaptive,
    breaker_failure,
    differential,
    distance,
    external_fault,
    high_set,
    model,
    negative_sequence,
    overcurrent,
    overflux,
    restricted_earth,
    supervision,
    turn_fault,
)
from ied.relay.sample import (
    BREAKER_FAILURE,
    DIFFERENTIAL,
    DISTANCE,
    HIGH_SET,
    MODEL,
    NEGATIVE_SEQUENCE,
    NEUTRAL_COLUMN,
    OVERCURRENT,
    OVERFLUX,
    RESTRICTED_EARTH,
    TURN_FAULT,
    VOLTAGE_COLUMN,
    Commands,
    Decision,
    Hold,
    Sample,
)
from ied.settings import Settings
from ied.settings.relay import MAX_STAGES
from processbus.support.kernel import Array, Struct, array, inlined, kernel
from processbus.support.trip_signals import FUNCTIONS

_BELIEVABLE_PU = 1e5


class Engine(Struct):
    enabled: int  # a bit per function
    peak_amperes: Array = array(float, 3)
    peak_volts: Array = array(float, 3)
    needs_sync: Array = array(np.uint8, 3)  # a side's currents and voltages come from different streams
    tap_change: float
    decision: Decision
    zone: Zone
    tracker: Tracker
    external: external_fault.ExternalFault
    supervision: supervision.Supervision
    differential: differential.Differential
    high_set: high_set.HighSet
    negative_sequence: negative_sequence.NegativeSequence
    incremental: bool
    turn_fault: turn_fault.TurnFault
    adaptive: adaptive.Adaptive
    model: model.Model
    earth_count: int
    earth: Sequence[restricted_earth.RestrictedEarth] = array(restricted_earth.RestrictedEarth, 3)
    stage_count: int
    stages: Sequence[overcurrent.Stage] = array(overcurrent.Stage, MAX_STAGES)
    overflux: overflux.Overflux
    breaker_failure: breaker_failure.BreakerFailure
    distance: distance.Distance
    grid: Grid
    correctors: Array = array(Corrector, 3, 3)
    signals: Signals


def enabled_functions(settings: Settings) -> list[str]:
    def is_on(name: str) -> bool:
        given = getattr(settings, name)
        if not hasattr(given, "enabled"):
            return bool(given)
        return given.enabled and bool(settings.transformer)

    return [name for name in FUNCTIONS if is_on(name)]


@functools.cache
def _trained_grid(rate: int, nominal_hz: int) -> Grid:
    grid = Grid.new()
    grid.step = math.ceil(rate / nominal_hz / 40)
    segment.set_angle(grid, 2 * math.pi * nominal_hz / rate)
    segment.train_regions(grid, np.zeros(round(1.5 * rate / nominal_hz)))
    return grid


def configure(engine: Engine, settings: Settings, rate: int) -> None:
    """`engine` must be zeroed."""
    signals = engine.signals
    engine.enabled = sum(1 << FUNCTIONS.index(name) for name in enabled_functions(settings))
    measured.configure(signals, settings, rate)
    referred.configure(engine.zone, settings)
    engine.grid = _trained_grid(rate, settings.frequency_hz)
    engine.peak_amperes[:] = engine.peak_volts[:] = 1.0
    for index, side in settings.live_sides.items():
        engine.peak_amperes[index] = settings.rated_a(index) * math.sqrt(2)
        engine.peak_volts[index] = side.rated_kv * 1000 * math.sqrt(2 / 3)
        engine.needs_sync[index] = any(
            name not in (None, side.stream) for name in (side.voltage_stream, side.neutral_stream)
        )
        for phase, ct in zip("ABC", engine.correctors[index], strict=True):
            corrector.configure(ct, side.corrector, phase, rate)

    engine.external.enabled, engine.external.unproven = settings.differential.external_fault_detector, True
    engine.supervision.open_ct_enabled = settings.open_ct.enabled
    differential.configure(engine.differential, settings, signals)
    engine.high_set.pickup = high_set.pickup_pu(settings)
    negative_sequence.configure(engine.negative_sequence, settings.negative_sequence, signals)
    engine.incremental, engine.turn_fault.pickup = settings.turn_fault.incremental, settings.turn_fault.pickup_pu
    adaptive.configure(engine.adaptive, settings)
    model.configure(engine.model, settings)
    engine.earth_count, engine.stage_count = len(settings.restricted_earth), len(settings.overcurrent)
    for state, element in zip(engine.earth, settings.restricted_earth, strict=False):
        restricted_earth.configure(state, element, settings, signals)
    for stage, given in zip(engine.stages, settings.overcurrent, strict=False):
        overcurrent.configure(stage, given, signals)
    if settings.distance:
        distance.configure(engine.distance, settings.distance, settings, signals)
    if settings.overflux:
        overflux.configure(engine.overflux, settings.overflux, signals)
    if settings.breaker_failure:
        engine.breaker_failure.delay_s = settings.breaker_failure.delay_s
        engine.breaker_failure.current = settings.breaker_failure.current_pu
    engine.decision.frequency_hz = settings.frequency_hz
    engine.decision.resistance_ohm = engine.decision.reactance_ohm = math.nan


@kernel
def _take(signals: Signals, first: int, values: Array, peak: float, usable_for: int) -> int:
    """Store a group of inputs in per unit, or zeros if any is unusable. Returns the new `usable_for`."""
    usable = True
    for value in values:
        usable &= abs(value) < _BELIEVABLE_PU * peak
    for offset in range(len(values)):
        signals.history[first + offset, signals.now] = values[offset] / peak if usable else 0.0
    return usable_for + 1 if usable else 0


@kernel
def _take_inputs(engine: Engine, sample: Sample) -> None:
    signals, zone = engine.signals, engine.zone
    measured.advance(signals)
    usable = sample.synchronised
    for side in range(3):
        if zone.in_service[side]:
            inputs, amperes = sample.inputs[side], engine.peak_amperes[side]
            signals.currents_for[side] = _take(
                signals, RAW_CURRENT + 3 * side, inputs[:3], amperes, signals.currents_for[side]
            )
            neutral, voltages = inputs[NEUTRAL_COLUMN:VOLTAGE_COLUMN], inputs[VOLTAGE_COLUMN:]
            signals.neutral_for[side] = _take(signals, NEUTRAL + side, neutral, amperes, signals.neutral_for[side])
            signals.voltages_for[side] = _take(
                signals, VOLTAGE + 3 * side, voltages, engine.peak_volts[side], signals.voltages_for[side]
            )
            if engine.needs_sync[side] and not sample.synchronised:
                signals.voltages_for[side] = signals.neutral_for[side] = 0
            usable &= signals.currents_for[side] > 0
    zone.usable_for = zone.usable_for + 1 if usable else 0
    if sample.commands.tap_change != engine.tap_change:
        engine.tap_change = sample.commands.tap_change
        for row in range(3):
            for column in range(3):
                zone.matrices[0, row, column] = zone.nameplate_matrices[0, row, column] * (1 + engine.tap_change)


@kernel
def _differential_seen_from(zone: Zone, signals: Signals, side: int, core: int) -> float:
    """With this side's raw currents, and what the correctors added to the others' one sample ago."""
    history, before = signals.history, signals.now - 1
    total = history[RAW_DIFFERENTIAL + core, signals.now]
    for other in range(zone.sides):
        for phase in range(3 * (other != side)):
            added = history[CURRENT + 3 * other + phase, before] - history[RAW_CURRENT + 3 * other + phase, before]
            total += zone.matrices[other, core, phase] * added
    return float(total)


@kernel
def _note_voltages(signals: Signals, grid: Grid) -> None:
    grid.circuit_changes, grid.voltages_smooth_for = False, grid.voltages_smooth_for + 1
    for side in range(3):
        for phase in range(3 * (signals.voltages_for[side] > signals.basis.length)):
            segment.note_voltage(grid, signals.history[VOLTAGE + 3 * side + phase, : signals.now + 1])


@inlined
def _restore(engine: Engine, sample: Sample) -> None:
    signals, zone = engine.signals, engine.zone
    history, now = signals.history, signals.now
    through_fault = engine.external.held_for > 0 and zone.usable_for > 0 and zone.through > 0.1
    engine.grid.heavy_through_current = zone.through > 1.2
    _note_voltages(signals, engine.grid)
    for side in range(3):
        first, settled = RAW_CURRENT + 3 * side, signals.currents_for[side] > 12 * engine.grid.step
        for phase in range(3):
            current = history[first + phase, now]
            if settled:
                shortfall = 0.0 if through_fault else math.nan
                for core in range(3 * through_fault):
                    shortfall -= zone.matrices[side, core, phase] * _differential_seen_from(zone, signals, side, core)
                waves = history[first : first + 3, : now + 1]
                current = corrector.correct(engine.correctors[side], engine.grid, waves, phase, shortfall)
            else:
                engine.correctors[side, phase].saturated_for = engine.correctors[side, phase].true_for = 0
            history[CURRENT + 3 * side + phase, now] = current
            untouched = current == history[first + phase, now]
            sample.restored[side, phase] = (
                sample.inputs[side, phase] if untouched else current * engine.peak_amperes[side]
            )


@kernel
def _runs(engine: Engine, function: int, has_data: bool) -> bool:
    runs = has_data and engine.enabled >> function & 1 == 1
    engine.decision.ready |= runs << function
    return runs


@inlined
def _fast_functions(engine: Engine) -> bool:
    """Returns whether the zone is measured well enough for any unit function."""
    signals, zone, decision, trips = engine.signals, engine.zone, engine.decision, engine.decision.trips
    if not zone.sides or not filled(signals, zone.usable_for):
        engine.differential.phases = engine.differential.picked_up_for = engine.model.phases = 0
        engine.negative_sequence.phases = 0
        decision.differential[:] = decision.restraint[:] = decision.turn_fault_pu = 0.0
        return False
    differential.measure(engine.differential, zone, decision)
    supervision.open_cts(engine.supervision, zone, signals, decision)
    if supervision.out_of_step(engine.supervision, zone, signals):
        decision.holds |= Hold.OUT_OF_STEP.value
        return False
    decision.holds |= Hold.EXTERNAL_FAULT.value * (engine.external.held_for > 0)
    if _runs(engine, HIGH_SET, True):
        trips[HIGH_SET] = high_set.evaluate(engine.high_set, zone, signals, decision)
    if _runs(
        engine, MODEL, zone.voltage_side >= 0 and _has_voltages(engine, zone.voltage_side) and not decision.open_cts
    ):
        trips[MODEL] = model.evaluate(
            engine.model, zone, signals, decision, external_fault.is_suspected(engine.external)
        )
    if _runs(engine, DIFFERENTIAL, True):
        released = int(trips[MODEL] or trips[HIGH_SET] or engine.negative_sequence.phases * (not decision.open_cts))
        trips[DIFFERENTIAL] = differential.evaluate(
            engine.differential, engine.external, zone, signals, decision, released
        )
    return True


@inlined
def _sensitive_functions(engine: Engine) -> None:
    signals, zone, decision, trips = engine.signals, engine.zone, engine.decision, engine.decision.trips
    external = external_fault.is_suspected(engine.external)
    if _runs(engine, NEGATIVE_SEQUENCE, not decision.open_cts):
        trips[NEGATIVE_SEQUENCE] = negative_sequence.evaluate(
            engine.negative_sequence, zone, signals, decision, external
        )
    if _runs(engine, TURN_FAULT, not decision.open_cts):
        sudden = turn_fault.evaluate(engine.turn_fault, zone, signals, decision, external) if engine.incremental else 0
        standing = adaptive.evaluate(engine.adaptive, zone, signals, decision, external)
        trips[TURN_FAULT] = sudden or standing


@kernel
def _has_voltages(engine: Engine, side: int) -> bool:
    return filled(engine.signals, engine.signals.voltages_for[side]) and not engine.decision.failed_vts >> side & 1


@inlined
def _backups(engine: Engine) -> None:
    signals, decision, trips = engine.signals, engine.decision, engine.decision.trips
    for earth in engine.earth[: engine.earth_count]:
        has_data = filled(signals, min(signals.neutral_for[earth.side], signals.currents_for[earth.side]))
        joined = earth.weights[0] + earth.weights[1] + earth.weights[2] > 1
        if _runs(engine, RESTRICTED_EARTH, has_data and (not joined or filled(signals, engine.zone.usable_for))):
            trips[RESTRICTED_EARTH] |= restricted_earth.evaluate(earth, signals, decision, engine.external.held_for > 0)
    # A timed stage neither runs nor resets while its data is missing, so lost frames only delay it.
    for stage in engine.stages[: engine.stage_count]:
        if _runs(engine, OVERCURRENT, filled(signals, signals.currents_for[stage.side])):
            trips[OVERCURRENT] |= overcurrent.evaluate(stage, signals, decision)
    side = engine.distance.side
    whole = min(signals.currents_for[side], signals.voltages_for[side]) > 1.2 * signals.basis.length
    if _runs(engine, DISTANCE, whole and _has_voltages(engine, side)):
        trips[DISTANCE] = distance.evaluate(engine.distance, signals, decision)
    else:
        engine.distance.memory_age_s = 0.0
    if _runs(engine, OVERFLUX, _has_voltages(engine, engine.overflux.side)):
        trips[OVERFLUX] = overflux.evaluate(engine.overflux, signals, decision)


@kernel
def _tripping(decision: Decision, blocked: int) -> bool:
    """Drops the trips of blocked functions."""
    tripping = False
    for function in range(BREAKER_FAILURE):
        decision.trips[function] *= not blocked >> function & 1
        tripping |= decision.trips[function] != 0
    return tripping


@inlined
def _decide(engine: Engine, commands: Commands) -> None:
    signals, decision = engine.signals, engine.decision
    was_tripping, pickups, ready, holds = _tripping(decision, 0), decision.pickups, decision.ready, decision.holds
    measured.update_phasors(signals)
    referred.refer_phasors(engine.zone, signals)
    decision.trips[:] = decision.pickups = decision.ready = decision.holds = 0
    supervision.failed_vts(engine.supervision, signals, decision)
    if _fast_functions(engine):
        if not was_tripping and _tripping(decision, commands.blocked):
            # A new trip leaves at once. The other functions stand as they were for this one millisecond.
            decision.pickups, decision.ready = decision.pickups | pickups, decision.ready | ready
            decision.holds |= holds
            return
        _sensitive_functions(engine)
    decision.resistance_ohm, decision.reactance_ohm, decision.zone = math.nan, math.nan, 0
    _backups(engine)
    tripped = _tripping(decision, commands.blocked)
    measuring = max(signals.currents_for[0], signals.currents_for[1], signals.currents_for[2]) > 0
    if _runs(engine, BREAKER_FAILURE, measuring) and not commands.blocked >> BREAKER_FAILURE & 1:
        failure = breaker_failure.evaluate(engine.breaker_failure, signals, decision, tripped, commands.breakers_closed)
        decision.trips[BREAKER_FAILURE] = failure
    decision.holds |= Hold.EXTERNAL_BLOCK.value * (commands.blocked != 0) | Hold.VT_FAILURE.value * (
        decision.failed_vts != 0
    )
    decision.holds |= Hold.OPEN_CT.value * (decision.open_cts != 0)
    frequency.track(engine.tracker, signals)
    decision.frequency_hz = signals.frequency_hz
    if engine.grid.angle != signals.basis.angle:
        segment.set_angle(engine.grid, signals.basis.angle)


@inlined
def step(engine: Engine, sample: Sample) -> None:
    """Complete one sample, whose inputs and commands are filled in."""
    signals, zone = engine.signals, engine.zone
    _take_inputs(engine, sample)
    referred.add_up(zone, signals, RAW_CURRENT, RAW_DIFFERENTIAL)
    referred.follow_state(zone, signals, external_fault.watch(engine.external, zone, signals))
    _restore(engine, sample)
    referred.add_up(zone, signals, CURRENT, DIFFERENTIAL_WAVE)
    turn_fault.record_change(signals)
    if sample.index % signals.pass_samples == 0:
        _decide(engine, sample.commands)
    sample.decision = engine.decision


@kernel
def step_all(engine: Engine, samples: Array) -> None:
    for sample in samples:
        step(engine, sample)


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
