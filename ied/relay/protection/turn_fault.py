"""Turn-fault protection: the incremental criterion here, and the others in their own modules.

Measured: the differential current less its own value two cycles earlier, which is free of taps, ratio errors and
magnetising current.
Criterion: shorted turns are a resistive load on one core. So the change lies along one core (a tap step is
balanced), is a clean sinusoid (saturation is peaky), is no small part of a change in through current (load steps and
external faults), and is in phase with that core's voltage. Longer windows see through more noise.
"""

import math

from ied.relay.measure import waveform
from ied.relay.measure.ct_errors import error_after_offset, error_after_pulses, error_share
from ied.relay.measure.fourier import largest, lead_deg, size
from ied.relay.measure.healthy import charging_current, late_pole_unbalance
from ied.relay.measure.signals import (
    FOURIER,
    HV,
    Measurements,
    change,
    cycles,
    mix,
    sides,
    sinusoid,
    winding,
    window,
    work_space,
)
from ied.relay.measure.zone import (
    CHANGE_CYCLES,
    CORE_SHARE,
    LOADED_PU,
    NEGATIVE_SHARE,
    SMOOTHING_CYCLES,
    core_voltage,
    other_cores,
    was_in_service,
)
from ied.relay.phases import PHASES, only
from ied.relay.protection import adaptive, one_core, standing_fault
from ied.relay.protection.contract import USABLE_DATA, has_whole_zone, may_be_external, trip_after
from ied.relay.verdict import (
    Criterion,
    Verdict,
    above,
    below,
    flagged,
    hold,
    merge,
    note,
    rest,
    take,
    take_if_nearer,
    trip,
)
from ied.settings import Settings
from processbus.support.kernel import Array, Struct, kernel

NEW_UNIT = Criterion("new_merging_unit", Criterion.FLAG, "the change to a merging unit with other errors")
CHANGE = Criterion("sudden_change", "pu", "the change of the differential current")
GOING_AWAY = Criterion("going_away", "pu", "the change, against the current that still flows")
DISTORTION = Criterion("change_distortion", "", "the change's distortion")
WIDE_PULSE = Criterion("wide_pulse", "pu", "the change, in a window that one pulse of inrush could fill")
ONE_CORE = Criterion("one_core", "", "the change across the other two cores, over that along the one")
THROUGH_CHANGE = Criterion("through_change", "", "the change over the largest change in any current")
CLOCK_STEP = Criterion("clock_step", "pu", "the change, against what a clock's step leaves of a load on one core")
TAP_STEP = Criterion("tap_step", "pu", "the change of the same core's load")
LAG = Criterion("lag", "°", "the change's lag behind the core's voltage")

# Seconds, and the least change in pu. A tap changer's resistors draw less than the first, and end before the second.
WINDOWS = ((0.014, 0.012), (0.021, 0.005), (0.03, 0.0))
LONGEST_S, LONGEST_CYCLES = WINDOWS[-1][0], 1.9  # a change shows whole for only two
FAINT_PU = 0.005  # only its angle tells a smaller change from one of magnetising current
WITHOUT_LOAD_PU = 0.02  # the transformer may be being switched
PER_CHARGING = 1.7  # a fault outside takes a cable's current away, or raises it by as much
LOOK_FROM = 0.8  # of the pickup, since half a cycle's RMS is rough
LEVEL_CYCLES = 0.5
BACKGROUND_CYCLES = 1.0  # a CT's one-sided error may lie in either half
SETTLED_CYCLES = 5.1  # of data: the change, and the background two cycles before it
GOING_AWAY_RATIO = 4.0  # a change this much larger than any current that flows now is a fault going away
OVER_BACKGROUND = 3.9  # whatever moved before the fault could be moving still
OVER_WANDER = 2.5  # under a furnace, a CT may go further than it lately has
NOISE_PER_BACKGROUND, MOST_NOISE = 1.4, 0.22  # what noise may add to distortion and unbalance
MOST_DISTORTION = 0.1
WIDE_PULSE_PU = 0.4  # a larger inrush's pulses are wide enough to pass for a sinusoid with an offset
WIDEST_PULSE_PU = 1.0  # those that follow steady load fill the shortest window only beyond this
INDUCTIVE_PU, MOST_OFFSET = 0.012, 0.6  # a larger fault may be inductive, with an offset; a CT's error has a larger one
OFFSET_PER_RESIDUAL = 3.5  # or a smaller one, and is bent
GROWING_WEIGHT = 3.0  # a fault's offset dies away, while a CT's grows as it saturates
MOST_UNBALANCE = 0.3  # a tap step moves all three cores alike
THROUGH_SHARE, UNLEARNT_THROUGH_SHARE = 0.15, 0.35  # more than ratio errors leave of a change in through current
SLIP_SHARE = 0.06  # a clock's step of 100 µs leaves 0.038 at 60 Hz
TAP_MARGIN = 1.3  # a pole draws its step times the load, or on both resistors times half of 1 pu and the load
TRANSITION_S = 0.015  # on the first resistor, before the turns change
MOST_FED_SHARE = 0.7  # of a fault's current, that a source on the other side feeds
LOAD_DROP = 0.22  # a fault lowers the voltage, and so the load, by its drop in source and winding
LOAD_NOISE_PU = 0.0008
STATION_SERVICE_KVA, MOST_STATION_SERVICE_PU = 100.0, 0.012  # unless it is set; any more would hide a fault of 0.02 pu
STATION_SERVICE_MARGIN, SERVICE_NOISE = 1.1, 1.5  # for a high voltage, and times the background
MOST_LEAD_DEG, MOST_LAG_DEG, MOST_FAINT_LAG_DEG = 15.0, 105.0, 45.0  # magnetising current lags by 90°; smoothing by 12°
CONFIRM_PASSES = 2


class State(Struct):
    incremental: bool
    pickup: float
    station_service: float  # its share of the differential
    tap_step: float
    found_for: int
    attempt: Verdict
    standing: standing_fault.StandingFault
    one_core: one_core.OneCore
    adaptive: adaptive.Adaptive
    wave: Array = work_space(LONGEST_CYCLES)


def station_service_pu(settings: Settings) -> float:
    """What a single-phase load inside the zone may draw from one core."""
    given, core_kva = settings.turn_fault, settings.rated_mva * 1000 / PHASES
    if given.station_service_kva is not None:
        return given.station_service_kva / core_kva
    return min(STATION_SERVICE_KVA / core_kva, MOST_STATION_SERVICE_PU)


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    assert settings.transformer
    given, service = settings.turn_fault, STATION_SERVICE_MARGIN * station_service_pu(settings)
    state.incremental, state.pickup = given.incremental, given.pickup_pu
    state.tap_step, state.standing.station_service = abs(settings.transformer.tap_step_percent) / 100, service
    state.standing.enabled, state.station_service = given.standing, CORE_SHARE * service
    adaptive.configure(state.adaptive, settings)


@kernel
def fit_change(bay: Measurements, wave: Array) -> tuple[complex, float]:
    """The phasor and the residual. Only a whole cycle can tell an offset from a pulse."""
    if len(wave) > bay.basis.cycle:
        current, residual, offset, slope = waveform.fit_with_ramp(wave, bay.basis.angle, waveform.RAMP)
        weight = GROWING_WEIGHT if offset * slope > 0 else 1.0
        one_sided = math.hypot(weight * offset, OFFSET_PER_RESIDUAL * residual)
        if INDUCTIVE_PU < size(current) < WIDE_PULSE_PU and one_sided < MOST_OFFSET * size(current):
            return current, residual
    return waveform.fit_sinusoid(wave, bay.basis.angle, waveform.ALONE)


@kernel
def is_clean_sinusoid(verdict: Verdict, amplitude: float, residual: float, noise: float) -> bool:
    return below(verdict, DISTORTION, residual / amplitude, math.hypot(MOST_DISTORTION, noise))


@kernel
def lies_along_one_core(verdict: Verdict, amplitude: float, across: Array, noise: float) -> bool:
    unbalance = waveform.rms(across) * math.sqrt(2) / amplitude
    return below(verdict, ONE_CORE, unbalance, math.hypot(MOST_UNBALANCE, noise * math.sqrt(2)))


@kernel
def is_no_through_change(state: State, bay: Measurements, verdict: Verdict, amplitude: float, length: int) -> bool:
    most, wave = 1e-12, state.wave[:length]
    for side in sides(bay):
        for phase in range(PHASES):
            for at in range(length):
                wave[at] = change(bay, side.raw_currents, phase, CHANGE_CYCLES, length - 1 - at)
            most = max(most, size(waveform.fit_sinusoid(wave, bay.basis.angle, waveform.ALONE)[0]))
    return above(verdict, THROUGH_CHANGE, amplitude / most, error_share(bay, THROUGH_SHARE, UNLEARNT_THROUGH_SHARE))


@kernel
def is_no_clock_step(
    state: State, bay: Measurements, verdict: Verdict, core: int, amplitude: float, length: int
) -> bool:
    """That leaves a share of the through current, which lies along one core too if a pole is open, or in a fault."""
    through = bay.zone.through_wave
    along = size(sinusoid(bay, window(bay, through, core, length, 0)))
    beside = size(sinusoid(bay, mix(bay, through, other_cores(core), length, 0, state.wave)))
    return above(verdict, CLOCK_STEP, amplitude, SLIP_SHARE * one_core.seen_in_no_other_core(along, beside))


@kernel
def window_length(bay: Measurements, span_s: float) -> int:
    return min(int(span_s * bay.rate), cycles(bay, LONGEST_CYCLES))


@kernel
def moved_load(bay: Measurements, core: int, length: int) -> float:
    """The change of that core's load, in a window and the transition before it, less what may feed a fault."""
    zone, block = bay.zone, cycles(bay, SMOOTHING_CYCLES)
    moved = drawn = together = 0.0
    count = (length + int(TRANSITION_S * bay.rate)) // block
    for at in range(count):
        through, differential = 0.0, zone.smooth_change.history[core, bay.now - at * block]
        for back in range(at * block, (at + 1) * block):
            through += change(bay, zone.through_wave, core, CHANGE_CYCLES, back) / block
        moved, drawn, together = moved + through**2, drawn + differential**2, together + through * differential
    fed = min(max(-together / drawn, 0.0), MOST_FED_SHARE)
    return math.sqrt(2 * max(moved + 2 * fed * together + fed**2 * drawn, 0.0) / count)


@kernel
def is_no_tap_step(
    state: State, bay: Measurements, verdict: Verdict, core: int, amplitude: float, length: int, unrest: float
) -> bool:
    """A tap changer's pole or resistors, or a cable's voltage, may change one core too. But they move its load.

    Other poles add to it. They show as `unrest`: the RMS of an earlier change, and of this one's misfit.
    """
    load, other_poles = bay.zone.largest_current, math.sqrt(2) * unrest
    step = TAP_MARGIN * CORE_SHARE * state.tap_step * max(load, (1 + load) / 2)
    if amplitude - other_poles > max(step, PER_CHARGING * charging_current(bay)):
        return True
    # The step shows for longer than a short window remembers its transition.
    moved, longest = moved_load(bay, core, length), window_length(bay, LONGEST_S)
    if length < longest:
        moved = max(moved, moved_load(bay, core, longest))
    hv_load = largest(winding(bay, HV).currents.phasors[FOURIER])  # what passes between two breakers does not drop
    return below(verdict, TAP_STEP, moved, math.hypot(LOAD_DROP * hv_load * amplitude, LOAD_NOISE_PU))


@kernel
def is_in_phase_with_voltage(bay: Measurements, verdict: Verdict, core: int, current: complex) -> bool:
    """Without a healthy voltage, the change must be larger instead: also than a cable behind a late pole may draw."""
    voltage = core_voltage(bay, core)
    if voltage == 0:
        return above(verdict, CHANGE, size(current), max(FAINT_PU, late_pole_unbalance(bay) / NEGATIVE_SHARE))
    lag = -lead_deg(current, voltage)
    most_lag = MOST_LAG_DEG if size(current) > FAINT_PU else MOST_FAINT_LAG_DEG
    return above(verdict, LAG, lag, -MOST_LEAD_DEG) and below(verdict, LAG, lag, most_lag)


@kernel
def judge_window(
    state: State, bay: Measurements, verdict: Verdict, core: int, length: int, least: float, background: float
) -> bool:
    changes = bay.zone.smooth_change
    current, residual = fit_change(bay, window(bay, changes, core, length, 0))
    amplitude, least = size(current), max(least, OVER_BACKGROUND * background)
    if not above(verdict, CHANGE, amplitude, least):
        rest(verdict)
        return False
    noise = min(NOISE_PER_BACKGROUND * background / amplitude, MOST_NOISE)
    hold(verdict, only(core))
    widest = WIDEST_PULSE_PU if was_in_service(bay) else WIDE_PULSE_PU
    found = (
        (length > bay.basis.cycle or below(verdict, WIDE_PULSE, amplitude, widest))
        and is_clean_sinusoid(verdict, amplitude, residual, noise)
        and lies_along_one_core(verdict, amplitude, mix(bay, changes, other_cores(core), length, 0, state.wave), noise)
        and is_no_through_change(state, bay, verdict, amplitude, length)
        and is_no_clock_step(state, bay, verdict, core, amplitude, length)
        and is_no_tap_step(state, bay, verdict, core, amplitude, length, background + residual)
        and is_in_phase_with_voltage(bay, verdict, core, current)
    )
    if found:
        note(verdict, CHANGE, amplitude, least)
    return found


@kernel
def largest_change(bay: Measurements) -> tuple[int, float]:
    leading, level = 0, 0.0
    for core in range(PHASES):
        recent = waveform.rms(window(bay, bay.zone.smooth_change, core, cycles(bay, LEVEL_CYCLES), 0)) * math.sqrt(2)
        if recent > level:
            leading, level = core, recent
    return leading, level


@kernel
def finds_sudden_fault(state: State, bay: Measurements, verdict: Verdict, core: int, level: float) -> bool:
    zone, before = bay.zone, cycles(bay, CHANGE_CYCLES)
    rest(verdict)
    if not (
        above(verdict, CHANGE, level, LOOK_FROM * max(state.pickup, state.station_service))
        and above(verdict, USABLE_DATA, zone.usable_for / bay.rate, cycles(bay, SETTLED_CYCLES) / bay.rate)
        and below(verdict, GOING_AWAY, level, GOING_AWAY_RATIO * zone.largest_current)
    ):
        return False
    if may_be_external(bay, verdict) or flagged(verdict, NEW_UNIT, zone.same_units_for < cycles(bay, SETTLED_CYCLES)):
        hold(verdict, only(core))
        return False
    background = waveform.rms(window(bay, zone.smooth_change, core, cycles(bay, BACKGROUND_CYCLES), before))
    loaded = zone.carried > LOADED_PU
    unloaded = 0.0 if loaded else max(WITHOUT_LOAD_PU, PER_CHARGING * charging_current(bay))
    floor = max(state.pickup, state.station_service + SERVICE_NOISE * background, unloaded, OVER_WANDER * zone.wander)
    note(verdict, CHANGE, level, max(floor, OVER_BACKGROUND * background))
    after_pulses = error_after_pulses(bay, before)
    for span_s, least in WINDOWS:
        length = window_length(bay, span_s)
        whole = length > bay.basis.cycle
        if loaded or whole:
            least = max(least, floor, after_pulses, error_after_offset(bay, whole))
            if judge_window(state, bay, state.attempt, core, length, least, background):
                take(verdict, state.attempt)
                return True
            merge(verdict, state.attempt)
    return False


@kernel
def evaluate(state: State, bay: Measurements, verdict: Verdict) -> None:
    if not has_whole_zone(bay, verdict):
        bay.decision.turn_fault_pu = 0.0
        return
    if state.incremental:
        core, level = largest_change(bay)
        bay.decision.turn_fault_pu = level
        state.found_for = state.found_for + 1 if finds_sudden_fault(state, bay, verdict, core, level) else 0
        if state.found_for:
            trip_after(bay, verdict, only(core), state.found_for * bay.pass_samples, CONFIRM_PASSES * bay.pass_samples)
    if state.standing.enabled:
        standing_fault.evaluate(state.standing, bay, state.attempt)
        take_if_nearer(verdict, state.attempt)
        phases = one_core.does_work(state.one_core, bay, verdict, state.station_service)
        if phases:
            trip(verdict, phases)
    adaptive.evaluate(state.adaptive, bay, state.attempt)
    take_if_nearer(verdict, state.attempt)
