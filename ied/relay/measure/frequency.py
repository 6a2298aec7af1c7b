"""Tracks the frequency from how fast the positive sequence turns."""

import cmath
import math

from ied.relay.measure.fourier import largest, sequences, size, three_phasors, tune
from ied.relay.measure.signals import FOURIER, Measurements, Signal, cycles, sides
from ied.relay.measure.waveform import extremes
from ied.relay.sample import Sample
from ied.settings import Settings
from processbus.support.kernel import Array, Struct, array, kernel

RANGE_HZ = 7.0
INTERVAL_CYCLES = 0.5  # between estimates
LIVE_VOLTAGE_PU, LEAST_CURRENT_PU, LEAST_SEQUENCE_PU = 0.2, 0.03, 0.02  # below these, noise turns the phasor
STEADY_SHARE = 0.05  # a size that changes more than this in a cycle is a transient's
AGREEING = 5  # a jump of phase bends fewer estimates than this the same way
AGREEMENT_HZ, AGREEMENT_SHARE = 0.004, 0.5  # their spread: that of noise, or this share of the correction
DEAD_BAND_HZ = 0.001  # not worth a new basis


class State(Struct):
    waited: int
    count: int
    estimates: Array = array(float, AGREEING)


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    """It starts from the nominal frequency, and has no settings."""


@kernel
def sequences_before(bay: Measurements, signal: Signal, back: int) -> tuple[complex, complex, complex]:
    return sequences(three_phasors(bay.basis, signal.history, bay.now + 1 - back))


@kernel
def _source(bay: Measurements) -> tuple[int, bool]:
    """The side with a live voltage, or else with the largest current, or else -1; and whether it is the voltage."""
    best, most, needed = -1, LEAST_CURRENT_PU, 2 * bay.basis.length
    for index, side in enumerate(sides(bay)):
        if side.voltages.usable_for > needed and largest(side.voltages.phasors[FOURIER]) > LIVE_VOLTAGE_PU:
            return index, True
        current = largest(side.currents.phasors[FOURIER])
        if side.currents.usable_for > needed and current > most:
            best, most = index, current
    return best, False


@kernel
def _estimate_hz(bay: Measurements) -> float:
    """0 while there is no steady signal."""
    (index, by_voltage), back = _source(bay), cycles(bay, 1.0)
    if index < 0:
        return 0.0
    source = bay.sides[index].voltages if by_voltage else bay.sides[index].currents
    now, before = sequences_before(bay, source, 0)[1], sequences_before(bay, source, back)[1]
    if size(now) < LEAST_SEQUENCE_PU or abs(size(now) - size(before)) > STEADY_SHARE * size(now):
        return 0.0
    slip = cmath.phase(now * before.conjugate() * cmath.exp(-1j * bay.basis.angle * back))
    return bay.frequency_hz + slip / back * bay.rate / (2 * math.pi)


@kernel
def run(state: State, bay: Measurements, sample: Sample) -> None:
    """Once a pass."""
    state.waited += bay.pass_samples
    if state.waited < cycles(bay, INTERVAL_CYCLES):
        return
    state.waited, estimate = 0, _estimate_hz(bay)
    if not estimate:
        state.count = 0
        return
    state.estimates[state.count % AGREEING] = estimate
    state.count += 1
    lowest, highest = extremes(state.estimates)
    middle = (lowest + highest) / 2
    error = abs(middle - bay.frequency_hz)
    agree = state.count >= AGREEING and highest - lowest < max(AGREEMENT_HZ, AGREEMENT_SHARE * error)
    if agree and error > DEAD_BAND_HZ:
        bay.frequency_hz = min(max(middle, bay.nominal_hz - RANGE_HZ), bay.nominal_hz + RANGE_HZ)
        bay.decision.frequency_hz = bay.frequency_hz
        tune(bay.basis, bay.rate / bay.frequency_hz)
