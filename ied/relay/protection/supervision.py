"""Supervision of the measuring circuits: open CTs, failed VTs, and streams that have slipped against each other."""

import math

from ied.relay.measure import waveform
from ied.relay.measure.fourier import largest, sequences, size
from ied.relay.measure.signals import CURRENT, FOURIER, RAW_CURRENT, VOLTAGE, Signals, change, cycles, three, window
from ied.relay.measure.zone import LOADED_PU, Zone
from ied.relay.sample import Decision
from processbus.support.kernel import Array, Struct, array, kernel

_UNDRIVEN_S = 5.0
_DEAD_PU, _LEAST_LOAD_PU = 0.004, 0.012


class Supervision(Struct):
    open_ct_enabled: bool
    open_cts: int
    balanced_for: int
    voltage_bad_for: Array = array(int, 3)
    voltage_good_for: Array = array(int, 3)
    undriven_for: Array = array(int, 3)
    failed_vts: int
    was_loaded: bool  # when the data was last good
    out_of_step: bool


@kernel
def _change_rms(signals: Signals, channel: int, length: int) -> float:
    total = 0.0
    for back in range(length):
        total += change(signals, channel, 2 * signals.basis.cycle, back) ** 2
    return math.sqrt(total / length)


@kernel
def open_cts(state: Supervision, zone: Zone, signals: Signals, decision: Decision) -> None:
    """A current vanishes while no other changes. Anything in the primary circuit would change another too."""
    length, back, lost, most_lost = cycles(signals, 0.3), cycles(signals, 2.0), 0, 0.0
    comparable = state.open_ct_enabled and zone.usable_for > back + length + 3
    # A mended circuit must first carry all its current for a while: a poor contact looks like a turn fault.
    balanced = (
        zone.through > LOADED_PU
        and size(sequences(zone.differential[0, 0], zone.differential[0, 1], zone.differential[0, 2])[2])
        < 0.02 * zone.through
    )
    state.balanced_for = state.balanced_for + signals.pass_samples if state.open_cts and balanced else 0
    for ct in range(3 * zone.sides):
        now = waveform.rms(window(signals, RAW_CURRENT + ct, length, 0))
        if state.open_cts >> ct & 1:
            state.open_cts ^= (now > 2 * _LEAST_LOAD_PU and state.balanced_for > cycles(signals, 3.0)) << ct
        elif comparable and now < 0.1:
            before = waveform.rms(window(signals, RAW_CURRENT + ct, length, back))
            if _LEAST_LOAD_PU < before < 1.5 and now < max(_DEAD_PU, 0.05 * before):
                lost, most_lost = lost | 1 << ct, max(most_lost, before)
    others = 0.0
    for ct in range(3 * zone.sides if lost else 0):
        if not lost >> ct & 1:
            if _change_rms(signals, RAW_CURRENT + ct, length) > 0.1 * most_lost + _DEAD_PU / 2:
                lost = 0
                break
            others = max(others, waveform.rms(window(signals, RAW_CURRENT + ct, length, 0)))
    state.open_cts |= lost if others > 0.5 * most_lost else 0
    decision.open_cts = state.open_cts


@kernel
def failed_vts(state: Supervision, signals: Signals, decision: Decision) -> None:
    """A voltage sags while the current stays as it was. A fault would change both."""
    for side in range(3):
        if signals.voltages_for[side] < signals.basis.length:
            state.voltage_bad_for[side] = 0
            continue
        voltages, current = three(signals, FOURIER, VOLTAGE, side), largest(three(signals, FOURIER, CURRENT, side))
        healthy = min(size(voltages[0]), size(voltages[1]), size(voltages[2])) > 0.75
        state.voltage_good_for[side] = state.voltage_good_for[side] + signals.pass_samples if healthy else 0
        if healthy:
            state.voltage_bad_for[side] = state.undriven_for[side] = 0
            if state.voltage_good_for[side] > cycles(signals, 2.0):
                state.failed_vts &= ~(1 << side)
            continue
        state.voltage_bad_for[side] += signals.pass_samples
        if state.voltage_bad_for[side] <= cycles(signals, 0.5) and current > LOADED_PU:
            length, step = cycles(signals, 1.0), 0.0
            for phase in range(3):
                step = max(step, _change_rms(signals, RAW_CURRENT + 3 * side + phase, length))
            comparable = signals.currents_for[side] > cycles(signals, 3.1)
            state.failed_vts |= (comparable and step < 0.03 * current + 0.005) << side
        # Load current with no voltage to drive it: the VT failed while the bay was dead.
        state.undriven_for[side] = (state.undriven_for[side] + signals.pass_samples) * (LOADED_PU < current < 1.2)
        state.failed_vts |= (state.undriven_for[side] > _UNDRIVEN_S * signals.rate) << side
    decision.failed_vts = state.failed_vts


@kernel
def out_of_step(state: Supervision, zone: Zone, signals: Signals) -> bool:
    """After a gap in the data: load current on both sides, alike but for its angle, means that a clock has slipped."""
    d = zone.differential[0]
    _, positive, negative = sequences(d[0], d[1], d[2])
    alike = LOADED_PU < zone.through < 1.5 and zone.largest_current < 1.25 * zone.through
    slipped = alike and size(positive) > 0.25 * zone.through and size(negative) < 0.2 * size(positive)
    if zone.usable_for < cycles(signals, 2.0):
        state.out_of_step = slipped
    else:
        # At start-up nothing says that the wiring is right, so the doubt lasts only until the sample rate is checked.
        state.out_of_step &= slipped and (state.was_loaded or zone.usable_for < 0.2 * signals.rate)
        if not state.out_of_step:
            state.was_loaded = zone.through > LOADED_PU and largest(d) < 0.25 * zone.through
    return state.out_of_step
