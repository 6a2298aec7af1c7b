"""One CT's corrector: it passes true current untouched, and adds the magnetising current while the CT saturates.

An inrush looks like a saturated current, and so does a fault being cleared. Three facts tell them apart. A CT
saturates while current flows, where a breaker or a core lets go at zero. It saturates alone, where a change in the
primary circuit bends another phase at the same instant. And it can only take current away.
"""

import cmath
import math

from ied.corrector import restore, segment
from ied.corrector.restore import ADAPTIVE, EXTRAPOLATION, NON_ADAPTIVE, RESTORERS, STRETCHES, Forecast, Magnetising
from ied.corrector.segment import LAG, OFFSET_FILTER, SEGMENTERS, Grid
from ied.settings.connections import Corrector as CorrectorSettings
from processbus.kernel import Array, Struct, kernel

_MEMORY_RADIANS = 3.2 * math.pi  # how long earlier true stretches are reused
_LEAST_FLUX = 0.5  # pu·rad in the half-wave, before a first saturation
_LEAST_STRETCH = 0.5  # radians


class Corrector(Struct):
    enabled: bool
    segmenter: int
    restorer: int
    minimum: float
    time_constant: float  # samples
    now: int
    saturated_for: int  # 0 while the current is true
    true_for: int
    confirmed: bool
    confirmed_at: int
    confirmed_amplitude: float
    agreeing_for: int
    sign: float
    integrating: bool
    forecast: Forecast
    magnetising: Magnetising


def configure(ct: Corrector, settings: CorrectorSettings, phase: str, rate: int) -> None:
    ct.enabled = settings.enabled and phase in settings.phases
    ct.segmenter, ct.restorer = SEGMENTERS.index(settings.segmenter), RESTORERS.index(settings.restorer)
    ct.minimum, ct.time_constant = settings.minimum_pu, settings.offset_time_constant_s * rate
    gamma, eta = settings.burden_ohm / rate / (settings.saturated_mh / 500), settings.burden_mh / settings.saturated_mh
    ct.magnetising.c0, ct.magnetising.c1 = gamma + eta, gamma - eta
    ct.confirmed_at = -(1 << 30)


@kernel
def _saturated_lately(ct: Corrector, grid: Grid) -> bool:
    return (ct.now - ct.confirmed_at) * grid.angle < _MEMORY_RADIANS


@kernel
def _may_be_first_saturation(ct: Corrector, grid: Grid, cts: Array, waves: Array, phase: int, sign: float) -> bool:
    wave, flux = waves[phase], 0.0
    for back in range(int(2 * math.pi / grid.angle)):
        if wave[len(wave) - 1 - back] * sign < 0 and back > grid.step:
            break
        flux += wave[len(wave) - 1 - back] * sign * grid.angle
    own = abs(segment.kink(grid, wave, 0))
    for other in range(3):
        bend, current = segment.kink(grid, waves[other], 0), waves[other, len(wave) - 1 - grid.step]
        saturating = bend * current < 0 and abs(current) > ct.minimum or _saturated_lately(cts[other], grid)
        if other != phase and abs(bend) > 0.7 * own and not saturating:
            return False
    return flux > _LEAST_FLUX


@kernel
def _find_stretch(ct: Corrector, grid: Grid, wave: Array, amplitude: float) -> tuple[int, int]:
    """How many samples ago the last smooth stretch began and ended."""
    last = 1
    while last < 5 * grid.step and not segment.is_smooth(grid, wave, last, amplitude):
        last += 1
    first, limit = last, min(ct.true_for + 2 * grid.step, int(2 * math.pi / grid.angle))
    while first < limit and segment.is_smooth(grid, wave, first, amplitude):
        first += 1
    # The filter spans three steps. The sample at each end may already be bent.
    return first + 3 * grid.step - 2, last + (grid.step > 1)


@kernel
def _start(ct: Corrector, grid: Grid, wave: Array, sign: float) -> bool:
    forecast, lately = ct.forecast, _saturated_lately(ct, grid)
    scale = ct.confirmed_amplitude if lately else abs(segment.local_phasor(grid, wave, 3 * grid.step))
    first, last = _find_stretch(ct, grid, wave, scale)
    if (first - last) * grid.angle < _LEAST_STRETCH * (0.8 if lately else 1.0):
        return False
    used = 1
    for number in range(STRETCHES - 1, 0, -1):
        if ct.confirmed:  # else the newest stretch ended in a false start, and this one replaces it
            forecast.stretches[number, 0], forecast.stretches[number, 1] = forecast.stretches[number - 1]
        used += lately and (ct.now - forecast.stretches[number, 0]) * grid.angle < _MEMORY_RADIANS
    forecast.stretches[0, 0], forecast.stretches[0, 1] = ct.now - first, ct.now - last
    ct.confirmed = False
    restore.fit(forecast, wave, ct.now, used, grid.angle, ct.time_constant)
    if used > 1 and forecast.residual > 0.02 * abs(forecast.rotor):  # the fault has changed since
        restore.fit(forecast, wave, ct.now, 1, grid.angle, ct.time_constant)
    amplitude = abs(forecast.rotor)
    if not (amplitude > 1.5 * ct.minimum and forecast.residual < 0.03 * amplitude):
        return False
    ct.sign, ct.saturated_for, ct.agreeing_for, ct.integrating = sign, last, 0, False
    return True


@kernel
def _begins(ct: Corrector, grid: Grid, cts: Array, waves: Array, phase: int, shortfall: float) -> bool:
    wave = waves[phase]
    before = wave[len(wave) - 1 - grid.step // 2 - 1]
    sign = math.copysign(1.0, before)
    again = _saturated_lately(ct, grid) and sign == ct.sign
    if abs(before) < (0.06 * ct.confirmed_amplitude if again else ct.minimum):
        return False
    if shortfall * sign > 0.2 * abs(before) + 0.3:  # the lag detector, which backs up every segmenter
        return _start(ct, grid, wave, sign)
    if ct.segmenter == OFFSET_FILTER:
        found = segment.offset_jumps(grid, wave, sign)
    else:
        found = ct.segmenter != LAG and segment.leaves_region(grid, wave, ct.segmenter, ct.true_for)
    if found and (_saturated_lately(ct, grid) or _may_be_first_saturation(ct, grid, cts, waves, phase, sign)):
        return _start(ct, grid, wave, sign)
    return False


@kernel
def _ends(ct: Corrector, grid: Grid, wave: Array, missing: float) -> bool:
    amplitude, elapsed = abs(ct.forecast.rotor), ct.saturated_for * grid.angle
    if not ct.confirmed:
        ct.confirmed = missing * ct.sign > 0.04 * amplitude + 4 * ct.forecast.residual
        return not ct.confirmed and (elapsed > 1.0 or missing * ct.sign < -0.01 * amplitude)
    ct.confirmed_at, ct.confirmed_amplitude = ct.now, amplitude
    expected = ct.forecast.rotor * cmath.exp(-1j * grid.angle * grid.step)
    agrees = abs(segment.local_phasor(grid, wave, 0) - expected) < 0.3 * amplitude
    ct.agreeing_for = ct.agreeing_for + 1 if agrees else 0
    return missing * ct.sign < 0 or ct.agreeing_for > grid.step or elapsed > 1.9 * math.pi


@kernel
def _magnetising_current(ct: Corrector, grid: Grid, wave: Array, forecast_missing: float) -> float:
    if ct.restorer == EXTRAPOLATION or not ct.confirmed:
        return forecast_missing
    if ct.integrating:
        current = restore.integrate(ct.magnetising, wave)
        # An integrator that runs away, as in unending saturation, gives way to the forecast.
        return current if abs(current - forecast_missing) < abs(ct.forecast.rotor) else forecast_missing
    if ct.restorer == NON_ADAPTIVE:
        restore.start_at_knee(ct.magnetising, wave, ct.saturated_for)
        ct.integrating = True
    elif ct.restorer == ADAPTIVE and ct.saturated_for >= 5 * grid.step:
        restore.learn(ct.magnetising, ct.forecast, wave, 3 * grid.step)
        ct.integrating = True
    return forecast_missing


@kernel
def correct(cts: Array, grid: Grid, waves: Array, phase: int, shortfall: float) -> float:
    """The newest sample, restored. `waves` is the side's raw history; `shortfall` what the other sides say it lacks."""
    ct, wave = cts[phase], waves[phase]
    raw = wave[len(wave) - 1]
    ct.now, ct.true_for = ct.now + 1, ct.true_for + 1
    if ct.saturated_for:
        ct.saturated_for += 1
        missing = restore.step(ct.forecast) - raw
    elif ct.enabled and _begins(ct, grid, cts, waves, phase, shortfall):
        missing = ct.forecast.rotor.real + ct.forecast.offset - raw
    else:
        return float(raw)
    missing = _magnetising_current(ct, grid, wave, missing)
    if _ends(ct, grid, wave, missing):
        if ct.confirmed:
            ct.true_for = ct.agreeing_for + grid.step
        ct.saturated_for = 0
        return float(raw)
    return float(raw + missing * ct.confirmed)
