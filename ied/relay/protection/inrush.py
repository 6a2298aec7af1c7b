"""Tells magnetising current from fault current by the shape of the differential current."""

from ied.relay.measure import waveform
from ied.relay.measure.fourier import FIFTH, FUNDAMENTAL, SECOND, in_sector, phasor, size
from ied.relay.measure.signals import Signals, cycles, mix
from ied.relay.measure.zone import LOOPS
from ied.relay.sample import Hold
from ied.settings.functions import Differential as Settings
from processbus.support.kernel import Array, Struct, kernel

_ANGLE_FROM, _ANGLE_DEG = 0.06, 25.0
_GAP_LEVEL, _GAP_CYCLES = 0.05, 1 / 6


class Inrush(Struct):
    second: float
    fifth: float
    by_angle: bool
    by_gap: bool


def configure(state: Inrush, settings: Settings) -> None:
    state.second, state.fifth = settings.second_harmonic_percent / 100, settings.fifth_harmonic_percent / 100
    state.by_angle, state.by_gap = settings.angle_blocking, settings.gap_blocking


@kernel
def blocks(state: Inrush, signals: Signals, wave: Array) -> int:
    """The Hold bits that one cycle raises."""
    holds = 0
    fundamental, second = phasor(signals.basis, wave, FUNDAMENTAL), phasor(signals.basis, wave, SECOND)
    amplitude = size(fundamental)
    if state.second and size(second) > state.second * amplitude:
        holds |= Hold.SECOND_HARMONIC.value
    if state.fifth and size(phasor(signals.basis, wave, FIFTH)) > state.fifth * amplitude:
        holds |= Hold.FIFTH_HARMONIC.value
    if state.by_angle and size(second) > _ANGLE_FROM * amplitude:
        # A pulse of either sign is symmetrical about its peak, so its harmonics peak together.
        squared = fundamental * fundamental
        if in_sector(second, squared, _ANGLE_DEG, _ANGLE_DEG) or in_sector(-second, squared, _ANGLE_DEG, _ANGLE_DEG):
            holds |= Hold.HARMONIC_ANGLE.value
    if state.by_gap and waveform.longest_gap(wave, _GAP_LEVEL * waveform.peak(wave)) > cycles(signals, _GAP_CYCLES):
        holds |= Hold.CURRENT_GAP.value
    return holds


@kernel
def is_clean(signals: Signals, first: int, span_cycles: float, least: float, tolerance: float) -> bool:
    """Whether some loop is a sinusoid with an offset throughout. A core saturates for only part of a cycle."""
    for loop in range(len(LOOPS)):
        wave = mix(signals, 0, first, LOOPS[loop], cycles(signals, span_cycles), 0)
        fundamental, residual = waveform.fit_sinusoid(wave, signals.basis.angle, waveform.RAMP)
        amplitude = min(size(fundamental), waveform.peak(wave))
        if amplitude > least and residual < tolerance * amplitude:
            return True
    return False
