"""Supervision of the measuring circuits: open CTs, failed VTs, and streams that have slipped against each other."""

import math
from collections.abc import Sequence

from ied.relay.measure import waveform
from ied.relay.measure.ct_errors import ct_stress
from ied.relay.measure.fourier import largest, sequences, size, smallest
from ied.relay.measure.signals import (
    FOURIER,
    Measurements,
    Side,
    Signal,
    change,
    cycles,
    sides,
    winding,
    window,
)
from ied.relay.measure.zone import CHANGE_CYCLES, LOADED_PU, MOST_LOAD_PU, largest_differential
from ied.relay.phases import NONE, PHASES, has, only
from ied.relay.sample import Hold, Sample
from ied.settings import Settings
from ied.settings.limits import MAX_SIDES, MAX_WINDINGS
from processbus.support.kernel import Array, Struct, array, inlined, kernel

# Open CT. Currents are RMS values over rated peak.
CT_WINDOW_CYCLES = 0.3  # shorter than any function needs to trip on a lost load current
DEAD_PU, DEAD_SHARE = 0.004, 0.05  # what is left of a current that has vanished: noise, or this share of it
LEAST_LOAD_PU = 0.012  # what it was before: above noise
DYING = 0.2  # a small current that changes by this share in a cycle is a dead bay's tail, and no load
UNCHANGED_SHARE = 0.1  # of the lost current: the most that any other may change
CARRYING_SHARE = 0.5  # of the lost current: some other CT must still carry this, and not as a dying tail
SHOWING_SHARE = 0.3  # of it; referring to the cores leaves at least half
MENDED_UNBALANCE, MENDED_CYCLES = 0.02, 3.0  # a poor contact looks like a turn fault, so the bay must balance first
INTERPOLATION_SAMPLES = 3

# VT failure.
HEALTHY_VOLTAGE_PU, RETURNED_CYCLES = 0.75, 2.0
LEAST_SAG_PU = 0.1  # RMS; during a fault the voltage may creep below the healthy level, with the current steady
SAG_CYCLES = 0.5  # the current is compared only as the voltage falls
UNCHANGED_CURRENT_SHARE, UNCHANGED_CURRENT_PU = 0.03, 0.005
COMPARED_CYCLES = 3.1  # of data, for a cycle of the change over two
UNDRIVEN_S, HIGHEST_LOAD_PU = 5.0, 1.2  # load current with no voltage, for longer than any fault lasts

# Streams out of step.
ALIKE_RATIO = 1.25  # between the sides' currents: more than any tap
SLIP_SHARE = 0.25  # of the through current in the differential, which is a turn of 14°
CHARGING_SHARE = 0.9  # of the differential's pickup: a cable in the zone turns the current too, but trips nothing
BALANCED_SHARE = 0.2  # negative over positive sequence; a slip turns all phases alike
AFTER_GAP_CYCLES = 2.0
RATE_CHECK_S = 0.2  # by then the subscriber has checked the sample rate


class VtState(Struct):
    recent: float  # the lowest voltage between phases, smoothed
    bad_for: int
    good_for: int
    undriven_for: int


class State(Struct):
    open_ct_enabled: bool
    harmless: float  # pu of differential
    balanced_for: int
    vanished: Array = array(int, MAX_SIDES)  # phases
    vts: Sequence[VtState] = array(VtState, MAX_WINDINGS)
    was_loaded: bool  # when the data was last good


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    state.open_ct_enabled = settings.open_ct.enabled
    state.harmless = CHARGING_SHARE * settings.differential.pickup_pu


@kernel
def _current(bay: Measurements, side: Side, phase: int, back: int) -> float:
    return waveform.rms(window(bay, side.raw_currents, phase, cycles(bay, CT_WINDOW_CYCLES), back))


@kernel
def _change_of(bay: Measurements, signal: Signal, phase: int, span_cycles: float) -> float:
    total, length = 0.0, cycles(bay, span_cycles)
    for back in range(length):
        total += change(bay, signal, phase, CHANGE_CYCLES, back) ** 2
    return math.sqrt(total / length)


@inlined
def _vanished_current(bay: Measurements, side: Side, phase: int) -> float:
    """What this CT carried before it fell silent; 0 if it did not."""
    most_left, length = DEAD_SHARE * MOST_LOAD_PU, cycles(bay, CT_WINDOW_CYCLES)
    wave = window(bay, side.raw_currents, phase, length, 0)
    if wave[0] ** 2 + wave[length - 1] ** 2 >= length * most_left**2:  # its two ends show it, and are quicker
        return 0.0
    now = waveform.rms(wave)
    if now >= most_left:
        return 0.0
    before = _current(bay, side, phase, cycles(bay, CHANGE_CYCLES))
    if before < LOADED_PU and abs(_current(bay, side, phase, cycles(bay, CHANGE_CYCLES + 1)) - before) > DYING * before:
        return 0.0
    return before if LEAST_LOAD_PU < before < MOST_LOAD_PU and now < max(DEAD_PU, DEAD_SHARE * before) else 0.0


@kernel
def _no_other_changes(state: State, bay: Measurements, lost: float) -> bool:
    """Anything in the primary circuit would change another current too."""
    most = 0.0
    for index, side in enumerate(sides(bay)):
        for phase in range(PHASES):
            if not has(state.vanished[index], phase):
                if _change_of(bay, side.raw_currents, phase, CT_WINDOW_CYCLES) > UNCHANGED_SHARE * lost + DEAD_PU / 2:
                    return False
                most = max(most, size(side.currents.phasors[FOURIER, phase]) / math.sqrt(2))
    return most > CARRYING_SHARE * lost


@kernel
def _now_shows_in_differential(bay: Measurements, lost: float) -> bool:
    """It flowed through, and still does. An inrush's pulses vanish too, and an open pole's current on both sides."""
    length, back, through, change = cycles(bay, CT_WINDOW_CYCLES), cycles(bay, CHANGE_CYCLES), 0.0, 0.0
    for core in range(PHASES):
        fed = waveform.rms(window(bay, bay.zone.raw_differential, core, length, back))  # to the core, and no further
        through = max(through, waveform.rms(window(bay, bay.zone.through_wave, core, length, back)) - fed)
        change = max(change, waveform.rms(window(bay, bay.zone.change, core, length, 0)))
    through += bay.zone.circulating / math.sqrt(2)  # from one breaker to another, past the winding
    return min(through, change) > SHOWING_SHARE * lost and ct_stress(bay, back) == 0


@kernel
def _is_balanced(bay: Measurements) -> bool:
    negative = size(sequences(bay.zone.differential.phasors[FOURIER])[2])
    return bay.zone.through > LOADED_PU and negative < MENDED_UNBALANCE * bay.zone.through


@kernel
def _watch_cts(state: State, bay: Measurements) -> None:
    zone, lost = bay.zone, 0.0
    needed = cycles(bay, CHANGE_CYCLES) + cycles(bay, CT_WINDOW_CYCLES) + INTERPOLATION_SAMPLES
    state.balanced_for = state.balanced_for + bay.pass_samples if zone.has_open_ct and _is_balanced(bay) else 0
    for index, side in enumerate(sides(bay)):
        state.vanished[index] = NONE
        for phase in range(PHASES):
            if has(side.open_cts, phase):
                if _current(bay, side, phase, 0) > 2 * LEAST_LOAD_PU and state.balanced_for > cycles(
                    bay, MENDED_CYCLES
                ):
                    side.open_cts &= ~only(phase)
            elif state.open_ct_enabled and zone.usable_for > needed:
                was = _vanished_current(bay, side, phase)
                if was:
                    state.vanished[index] |= only(phase)
                    lost = max(lost, was)
    opened, zone.has_open_ct = (
        lost > 0 and _now_shows_in_differential(bay, lost) and _no_other_changes(state, bay, lost),
        False,
    )
    for index, side in enumerate(sides(bay)):
        if opened:
            side.open_cts |= state.vanished[index]
        zone.has_open_ct |= side.open_cts != NONE
        bay.decision.open_cts[index] = side.open_cts
    for total in bay.sides[bay.side_count : bay.place_count]:
        total.open_cts = NONE
        for side in sides(bay):
            total.open_cts |= side.open_cts if side.winding == total.winding else NONE


@kernel
def _only_the_voltage_changes(bay: Measurements, side: Side, current: float) -> bool:
    step = sag = 0.0
    for phase in range(PHASES):
        step, sag = (
            max(step, _change_of(bay, side.raw_currents, phase, 1.0)),
            max(sag, _change_of(bay, side.voltages, phase, 1.0)),
        )
    comparable = side.currents.usable_for > cycles(bay, COMPARED_CYCLES)
    return comparable and sag > LEAST_SAG_PU and step < UNCHANGED_CURRENT_SHARE * current + UNCHANGED_CURRENT_PU


@kernel
def _lowest_line_voltage(side: Side) -> float:
    """Between phases, since an earth fault on an unearthed side takes a phase's voltage away and draws no current."""
    a, b, c = side.voltages.phasors[FOURIER]
    return smallest((a - b, b - c, c - a)) / math.sqrt(3)


@kernel
def _has_open_pole(bay: Measurements) -> bool:
    """Beyond it a voltage is truly low, while the other phases carry load."""
    for number in range(bay.winding_count):
        currents = winding(bay, number).currents.phasors[FOURIER]
        if largest(currents) > LOADED_PU and smallest(currents) < max(DEAD_PU, DEAD_SHARE * largest(currents)):
            return True
    return False


@kernel
def _watch_vt(vt: VtState, bay: Measurements, side: Side) -> None:
    """A voltage sags while the current stays as it was. A fault would change both."""
    if side.voltages.usable_for < bay.basis.length:
        vt.bad_for, vt.recent = 0, 1.0
        return
    lowest = _lowest_line_voltage(side)
    vt.recent += (lowest - vt.recent) * bay.pass_samples / (CHANGE_CYCLES * bay.basis.cycle)
    if lowest > HEALTHY_VOLTAGE_PU:
        vt.good_for, vt.bad_for, vt.undriven_for = vt.good_for + bay.pass_samples, 0, 0
        if vt.good_for > cycles(bay, RETURNED_CYCLES):
            side.vt_failed = False
    else:
        current = largest(side.currents.phasors[FOURIER])
        vt.good_for, vt.bad_for = 0, vt.bad_for + bay.pass_samples
        # Load current with no voltage to drive it: the VT failed while the bay was dead.
        undriven = LOADED_PU < current < HIGHEST_LOAD_PU and not _has_open_pole(bay)
        vt.undriven_for = vt.undriven_for + bay.pass_samples if undriven else 0
        falls = vt.bad_for <= cycles(bay, SAG_CYCLES) and vt.recent - lowest > LEAST_SAG_PU
        load = min(current, bay.zone.carried) if bay.zone.exists else current  # a cable's charge is none
        sags_now = falls and load > LOADED_PU and not bay.zone.external_fault_for
        if sags_now and _only_the_voltage_changes(bay, side, current) or vt.undriven_for > UNDRIVEN_S * bay.rate:
            side.vt_failed = True


@kernel
def _has_slipped(state: State, bay: Measurements) -> bool:
    """Load current on both sides, alike but for its angle."""
    zone = bay.zone
    _, positive, negative = sequences(zone.differential.phasors[FOURIER])
    alike = LOADED_PU < zone.through < MOST_LOAD_PU and zone.largest_current < ALIKE_RATIO * zone.through
    return (
        alike
        and size(positive) > max(SLIP_SHARE * zone.through, state.harmless)
        and size(negative) < BALANCED_SHARE * size(positive)
    )


@kernel
def _watch_timing(state: State, bay: Measurements) -> None:
    """Only a gap in the data can hide a slip of a clock."""
    zone = bay.zone
    if zone.usable_for < cycles(bay, AFTER_GAP_CYCLES):
        zone.out_of_step = _has_slipped(state, bay)
        return
    # At start-up nothing says that the wiring is right, so the doubt lasts only until the sample rate is checked.
    may_last = state.was_loaded or zone.usable_for < RATE_CHECK_S * bay.rate
    zone.out_of_step = zone.out_of_step and may_last and _has_slipped(state, bay)
    if not zone.out_of_step:
        state.was_loaded = zone.through > LOADED_PU and largest_differential(bay) < SLIP_SHARE * zone.through


@kernel
def run(state: State, bay: Measurements, sample: Sample) -> None:
    """Once a pass."""
    zone, decision = bay.zone, bay.decision
    decision.failed_vts = NONE
    for index in range(bay.winding_count):
        side = winding(bay, index)
        _watch_vt(state.vts[index], bay, side)
        bay.sides[index].vt_failed = side.vt_failed
        if side.vt_failed:
            decision.failed_vts |= only(index)
            decision.holds |= Hold.VT_FAILURE.value
    if zone.filled:
        _watch_cts(state, bay)
        _watch_timing(state, bay)
        if zone.out_of_step and state.was_loaded:  # at start-up it may be a cable, and only delays protection
            decision.holds |= Hold.OUT_OF_STEP.value
        elif zone.external_fault_for:
            decision.holds |= Hold.EXTERNAL_FAULT.value
    if zone.has_open_ct:
        decision.holds |= Hold.OPEN_CT.value
