"""Tells magnetising current from fault current by its shape."""

import cmath
import math

from ied.relay.measure import waveform
from ied.relay.measure.fourier import FIFTH, FUNDAMENTAL, SECOND, largest, lead_deg, phasor, size
from ied.relay.measure.signals import FOURIER, Measurements, Side, Signal, cycles, last_cycle, mix, second_harmonic
from ied.relay.measure.zone import LOOPS
from ied.relay.phases import PHASES, has
from ied.relay.sample import Hold
from ied.relay.verdict import Criterion, Verdict, note
from ied.settings.functions import Differential as Settings
from processbus.support.kernel import Array, Struct, kernel

SECOND_HARMONIC = Criterion("second_harmonic", "", "the second harmonic over the fundamental")
FIFTH_HARMONIC = Criterion("fifth_harmonic", "", "the fifth harmonic over the fundamental")
HARMONIC_ANGLE = Criterion("harmonic_angle", "°", "the angle between the peaks of second harmonic and fundamental")
CURRENT_GAP = Criterion("current_gap", "cycles", "the longest gap in the current")
SWING = Criterion("high_swing", "pu", "the lesser of the raw differential's two swings")

SWING_CYCLES, SWING_SAMPLES = 0.06, 2
ANGLE_FROM = 0.06  # of second harmonic; less has no clear angle
PULSE_ANGLE_DEG = 25.0  # a pulse is symmetrical about its peak, so its harmonics peak together
GAP_LEVEL, GAP_CYCLES = 0.05, 1 / 6  # an unsaturated core draws next to nothing, for at least 60° of each cycle
CORNERS_SHARE = 0.08  # of the second harmonic; the higher ones of a half-wave pulse come to 0.16
BACKUP_SECOND_HARMONIC = 0.1  # lower than the differential's, because load dilutes it


class Blocks(Struct):
    second: float
    fifth: float
    by_angle: bool
    by_gap: bool


def configure(blocks: Blocks, settings: Settings) -> None:
    blocks.second, blocks.fifth = settings.second_harmonic_percent / 100, settings.fifth_harmonic_percent / 100
    blocks.by_angle, blocks.by_gap = settings.angle_blocking, settings.gap_blocking


@kernel
def _pulse_angle_deg(fundamental: complex, second: complex) -> float:
    """0 for a pulse of either sign."""
    angle = abs(lead_deg(second, fundamental * fundamental))
    return min(angle, 180 - angle)


@kernel
def find_blocks(blocks: Blocks, bay: Measurements, verdict: Verdict, wave: Array) -> int:
    """The Hold bits that one cycle raises. The best known of them is left as the evidence."""
    fundamental, second = phasor(bay.basis, wave, FUNDAMENTAL), phasor(bay.basis, wave, SECOND)
    holds, amplitude = 0, size(fundamental)
    gap = waveform.longest_gap(wave, GAP_LEVEL * waveform.peak(wave)) if blocks.by_gap else 0
    if gap > cycles(bay, GAP_CYCLES):
        note(verdict, CURRENT_GAP, min(gap / bay.basis.cycle, 1.0), GAP_CYCLES)
        holds |= Hold.CURRENT_GAP.value
    angle = _pulse_angle_deg(fundamental, second)
    if blocks.by_angle and size(second) > ANGLE_FROM * amplitude and angle <= PULSE_ANGLE_DEG:
        note(verdict, HARMONIC_ANGLE, angle, PULSE_ANGLE_DEG)
        holds |= Hold.HARMONIC_ANGLE.value
    fifth = size(phasor(bay.basis, wave, FIFTH))
    if blocks.fifth and fifth > blocks.fifth * amplitude:
        note(verdict, FIFTH_HARMONIC, fifth / amplitude, blocks.fifth)
        holds |= Hold.FIFTH_HARMONIC.value
    if blocks.second and size(second) > blocks.second * amplitude:
        note(verdict, SECOND_HARMONIC, size(second) / amplitude, blocks.second)
        holds |= Hold.SECOND_HARMONIC.value
    return holds


@kernel
def has_one_harmonic_alone(bay: Measurements) -> bool:
    """A core that never leaves saturation has no gap, but nor has it a pulse's corners: only a second harmonic.

    A test set measures the harmonic blocks with such a current too, or with a fifth in place of the second.
    """
    raw, basis, core = bay.zone.raw_differential, bay.basis, 0
    while size(raw.phasors[FOURIER, core]) < largest(raw.phasors[FOURIER]):
        core += 1
    wave = last_cycle(bay, raw, core)
    fundamental, second, fifth = raw.phasors[FOURIER, core], phasor(basis, wave, SECOND), phasor(basis, wave, FIFTH)
    harmonic, order = (second, 2) if size(second) >= size(fifth) else (fifth, 5)
    turn, harmonic_turn = cmath.exp(-1j * basis.angle), cmath.exp(-1j * order * basis.angle)
    rest = squares = 0.0
    for back in range(len(wave)):
        left = wave[len(wave) - 1 - back] - (fundamental + harmonic).real
        rest, squares, fundamental, harmonic = (
            rest + left,
            squares + left**2,
            fundamental * turn,
            harmonic * harmonic_turn,
        )
    corners = math.sqrt(max(squares / len(wave) - (rest / len(wave)) ** 2, 0.0))
    return size(harmonic) > ANGLE_FROM * size(fundamental) and corners < CORNERS_SHARE * size(harmonic)


@kernel
def swings_both_ways(bay: Measurements, verdict: Verdict, level: float) -> bool:
    """Further than any inrush, and for longer than a wild sample. Saturated CTs do not hide that."""
    for phase in range(PHASES):
        wave, up, down = last_cycle(bay, bay.zone.raw_differential, phase), 0, 0
        for value in wave:
            up, down = up + 1 if value > level else up, down + 1 if value < -level else down
        if min(up, down) >= max(SWING_SAMPLES, cycles(bay, SWING_CYCLES)):
            lowest, highest = waveform.extremes(wave)
            note(verdict, SWING, min(-lowest, highest), level)
            return True
    return False


@kernel
def least_distortion(bay: Measurements, signal: Signal, span_cycles: float, least: float, work: Array) -> float:
    """How far the cleanest loop above `least` is from a sinusoid with an offset; 1 if there is none.

    A core saturates for only part of a cycle, so its current is never a clean sinusoid.
    """
    distortion = 1.0
    for loop in range(len(LOOPS)):
        wave = mix(bay, signal, LOOPS[loop], cycles(bay, span_cycles), 0, work)
        fundamental, residual = waveform.fit_sinusoid(wave, bay.basis.angle, waveform.RAMP)
        amplitude = min(size(fundamental), waveform.peak(wave))
        if amplitude > least:
            distortion = min(distortion, residual / amplitude)
    return distortion


@kernel
def blocks_backup(bay: Measurements, verdict: Verdict, side: Side, phases: int) -> bool:
    """Every phase that carries the current has second harmonic, raw or restored."""
    least = math.inf
    for phase in range(PHASES):
        if has(phases, phase):
            raw, restored = second_harmonic(bay, side.raw_currents, phase), second_harmonic(bay, side.currents, phase)
            least = min(least, max(raw, restored))
            if least < BACKUP_SECOND_HARMONIC:
                return False
    note(verdict, SECOND_HARMONIC, least, BACKUP_SECOND_HARMONIC)
    bay.decision.holds |= Hold.BACKUP_INRUSH.value
    return True
