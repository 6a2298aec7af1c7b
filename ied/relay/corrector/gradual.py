"""Restores a steel core's gradual saturation, which has no bend for a segmenter to find.

A CT takes current away as a function of its own flux, and nothing in the primary circuit does. So where a fault current
less such a curve fits the last two cycles far better than a fault current alone, the curve's part is given back.
"""

import cmath
import math

from ied.relay.corrector import core_fit
from ied.relay.corrector.core_fit import COSINE, DECAY, OFFSET, PEAK, SHARPNESS, SINE, UNKNOWNS, Points
from ied.relay.corrector.segment import Grid
from ied.relay.measure import waveform
from ied.settings.connections import Corrector as CorrectorSettings
from processbus.support.kernel import Array, Struct, array, inlined, kernel

LEAST_RADIANS, MOST_RADIANS = 1.1, 12.0  # that are fitted
HEAVY_RADIANS = 2.2 * math.pi  # a fault goes on for so long after its current was last high
FIT_STEPS = 2  # of the grid, from one fit to the next
# Shares of the largest current.
NOISE, GOOD_FIT, HOPEFUL_FIT = 0.002, 0.025, 0.075
# The least misfit of a fault current alone, how many times better the curve must make it, and the least that it takes,
# in pu: more than a pulse of the transformer's core. A CT that has saturated does so again, and then needs less proof.
FIRST_PROOF, LATER_PROOF, LATER_RADIANS = (0.025, 4.0, 1.5), (0.008, 2.0, 0.5), 2.5 * math.pi
MOST_AMPLITUDE = 2.2
SHARP_WHEN_YOUNG = 6.0  # over the flux's swing: the CT was true as the fault began
# Shares of the fitted amplitude.
MOST_OFFSET, OFFSET_MARGIN_PU = 1.3, 1.0
LEAST_PEAK, LEAST_MISSING = 0.08, 0.04
STEADY_FIT = 0.25  # the most by which two fits running may differ
MOST_OVER_CURVE = 2.0  # more than the curve explains is a change in the primary circuit


class Gradual(Struct):
    enabled: bool
    minimum: float
    usual_decay: float
    heavy_for: int  # samples left
    age: int  # of the fault
    trusted_for: int  # samples left
    hopeful: bool  # the last fit is worth improving
    believed: bool
    sign: float
    unknowns: Array = array(float, UNKNOWNS)
    # The last fit, carried on to now.
    rotor: complex
    offset: float
    flux: float
    neutral_flux: float
    highest_flux: float


def configure(ct: Gradual, settings: CorrectorSettings, phase: str, frequency_hz: float) -> None:
    ct.enabled, ct.minimum = settings.enabled and settings.gradual and phase in settings.phases, settings.minimum_pu
    ct.usual_decay = -math.log(settings.offset_time_constant_s * math.tau * frequency_hz)


@kernel
def _neutral(waves: Array, at: int) -> float:
    return waves[0, at] + waves[1, at] + waves[2, at]


@kernel
def _gather(ct: Gradual, points: Points, grid: Grid, waves: Array, phase: int) -> None:
    points.angle = grid.angle * grid.step
    points.count = min(ct.age // grid.step, int(MOST_RADIANS / points.angle), core_fit.MOST_POINTS)
    at, flux, neutral_flux = waves.shape[1] - 1, ct.flux, ct.neutral_flux
    for point in range(points.count - 1, -1, -1):
        points.currents[point], points.fluxes[point], points.neutral_fluxes[point] = (
            waves[phase, at],
            flux,
            neutral_flux,
        )
        for _ in range(grid.step):
            flux -= (waves[phase, at] + waves[phase, at - 1]) * grid.angle / 2
            neutral_flux -= (_neutral(waves, at) + _neutral(waves, at - 1)) * grid.angle / 2
            at -= 1
    lowest, highest = waveform.extremes(points.fluxes[: points.count])
    points.largest, points.swing = waveform.peak(points.currents[: points.count]), highest - lowest
    points.noise = points.count * (NOISE * points.largest) ** 2
    if not ct.hopeful:
        ct.sign = 1.0 if ct.flux > (lowest + highest) / 2 else -1.0
    core_fit.prepare(points)


@kernel
def _is_a_saturated_fault(ct: Gradual, points: Points, least_pu: float) -> bool:
    amplitude = abs(ct.rotor)
    possible = amplitude < MOST_AMPLITUDE * points.largest
    possible = possible and abs(ct.unknowns[OFFSET]) < MOST_OFFSET * amplitude + OFFSET_MARGIN_PU
    is_young = points.count * points.angle < 2 * math.pi
    possible = possible and (not is_young or math.exp(ct.unknowns[SHARPNESS]) * points.swing > SHARP_WHEN_YOUNG)
    return possible and ct.unknowns[PEAK] > max(least_pu, LEAST_PEAK * amplitude)


@kernel
def _fit(ct: Gradual, points: Points, grid: Grid) -> None:
    (misfit, gain, least_pu), unknowns = LATER_PROOF if ct.trusted_for > 0 else FIRST_PROOF, ct.unknowns
    whole, earlier, was_hopeful = points.count * points.largest**2, ct.rotor.real + ct.offset, ct.hopeful
    ct.hopeful = ct.believed = False
    if points.largest < ct.minimum:
        return
    plain = core_fit.plain_error(points, ct.usual_decay, misfit**2 * whole)
    if plain <= misfit**2 * whole:
        return
    if not was_hopeful:
        core_fit.guess(points, unknowns, ct.sign, ct.usual_decay)
    error = core_fit.improve(points, unknowns, ct.sign, ct.usual_decay)
    ct.rotor = complex(unknowns[COSINE], -unknowns[SINE])
    ct.offset = unknowns[OFFSET] * points.columns[OFFSET, points.count - 1]
    ct.highest_flux = core_fit.highest_point(points, unknowns, ct.sign)[1]
    ct.hopeful = error < HOPEFUL_FIT**2 * whole and unknowns[PEAK] > 0
    steady = was_hopeful and abs(ct.rotor.real + ct.offset - earlier) < STEADY_FIT * abs(ct.rotor)
    fits = error < GOOD_FIT**2 * whole and plain > gain**2 * (error + points.noise / 4)
    ct.believed = steady and fits and _is_a_saturated_fault(ct, points, least_pu)
    if ct.believed:
        ct.trusted_for = int(LATER_RADIANS / grid.angle)


@kernel
def _carry_on(ct: Gradual, grid: Grid, waves: Array, phase: int) -> None:
    now = waves.shape[1] - 1
    ct.flux += (waves[phase, now] + waves[phase, now - 1]) * grid.angle / 2
    ct.neutral_flux += (_neutral(waves, now) + _neutral(waves, now - 1)) * grid.angle / 2
    ct.age, ct.heavy_for, ct.trusted_for = ct.age + 1, ct.heavy_for - 1, ct.trusted_for - 1
    if ct.hopeful:
        ct.rotor *= cmath.exp(1j * grid.angle)
        ct.offset *= math.exp(-math.exp(ct.unknowns[DECAY]) * grid.angle)


@inlined
def is_busy(ct: Gradual, raw: float) -> bool:
    """Once a sample, before `correct`."""
    return ct.heavy_for > 0 or abs(raw) > ct.minimum and ct.enabled


@kernel
def correct(ct: Gradual, points: Points, grid: Grid, waves: Array, phase: int, restored: float, count: int) -> float:
    """The newest sample, given what a restorer has made of it. `count` is that sample's number."""
    raw = waves[phase, waves.shape[1] - 1]
    if not ct.heavy_for:
        ct.age, ct.trusted_for, ct.flux, ct.neutral_flux = 0, 0, 0.0, 0.0
        ct.hopeful = ct.believed = False
    _carry_on(ct, grid, waves, phase)
    ct.heavy_for = int(HEAVY_RADIANS / grid.angle) if abs(raw) > ct.minimum else max(ct.heavy_for, 0)
    # On odd samples: at the usual rates the functions run on even ones, so no trip waits for it.
    if ct.age * grid.angle > LEAST_RADIANS and count % (FIT_STEPS * grid.step) == 1:
        _gather(ct, points, grid, waves, phase)
        _fit(ct, points, grid)
    if not ct.believed:
        return restored
    amplitude, fitted = abs(ct.rotor), ct.rotor.real + ct.offset
    flux = ct.sign * core_fit.flux_of(ct.unknowns, raw, ct.flux, ct.neutral_flux)
    curve = ct.unknowns[PEAK] * math.exp(math.exp(ct.unknowns[SHARPNESS]) * (flux - ct.highest_flux))
    missing = (fitted - raw) * ct.sign
    if min(missing, curve) < LEAST_MISSING * amplitude:
        return restored
    return raw + ct.sign * min(missing, MOST_OVER_CURVE * curve)
