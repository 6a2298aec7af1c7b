"""One CT's corrector: it passes true current untouched, and adds the magnetising current while the CT saturates.

An inrush looks like a saturated current, and so does a fault being cleared. Three facts tell them apart. A CT
saturates while current flows, where a breaker or a core lets go at zero. It saturates alone, where a change in the
primary circuit bends another phase or a voltage at the same instant. And it can only take current away.
"""

import cmath
import math

from ied.relay.corrector import restore, segment
from ied.relay.corrector.restore import (
    ADAPTIVE,
    EXTRAPOLATION,
    NON_ADAPTIVE,
    RESTORERS,
    STRETCHES,
    Forecast,
    Magnetising,
)
from ied.relay.corrector.segment import LAG, OFFSET_FILTER, SEGMENTERS, Grid
from ied.settings.connections import Corrector as CorrectorSettings
from processbus.support.kernel import Array, Struct, kernel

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
    confirmed_sign: float
    retreat: float  # of the flux since then, in pu·rad
    furthest_retreat: float
    again: bool  # the same way as lately, which needs less proof
    in_doubt: bool  # a second fault could bend the current like this
    balanced_for: int  # with the other sides
    balanced_at: int
    agreeing_for: int
    sign: float
    integrating: bool
    shortfall: float  # the most in this saturation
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
def _flux_is_rising_to_new_height(grid: Grid, wave: Array, sign: float) -> bool:
    """A core that has just borne more flux than this cannot be saturating now."""
    flux = half_wave = deficit = 0.0
    for back in range(int(3 * math.pi / grid.angle)):
        flux += wave[len(wave) - 1 - back] * sign * grid.angle
        half_wave, deficit = max(half_wave, flux) if deficit == 0 else half_wave, max(deficit, -flux)
    return half_wave > _LEAST_FLUX and deficit < 0.7 * abs(wave[len(wave) - 1 - grid.step])


@kernel
def _bends_alone(grid: Grid, cts: Array, waves: Array, phase: int, or_as_twin: bool) -> bool:
    """A switching bends another phase as much; a transformer's core bends both others alike, through the delta."""
    own, shared = abs(segment.kink(grid, waves[phase], 0)), 0.0
    # A second fault bends two phases too. The voltages tell, if they are given one more sample.
    or_as_twin &= grid.voltages_smooth_for > 3 * grid.step and abs(segment.kink(grid, waves[phase], 1)) > 0.1 * own
    for other in ((phase + 1) % 3, (phase + 2) % 3):
        bend, current = segment.kink(grid, waves[other], 0), waves[other, waves.shape[1] - 1 - grid.step]
        # The two CTs of a phase-to-phase fault may saturate together, carrying opposite currents.
        returning = current * waves[phase, waves.shape[1] - 1 - grid.step] < 0 and abs(current) > cts[phase].minimum
        returning &= or_as_twin
        if not (returning and bend * current < 0 and abs(bend) > 0.5 * own):
            bend *= not _saturated_lately(cts[other], grid)
            if abs(bend) > 0.25 * own or bend * shared > 0 and min(abs(bend), abs(shared)) > 0.06 * own + 0.1:
                return False
            shared = bend
    return True


@kernel
def _find_stretch(ct: Corrector, grid: Grid, wave: Array, amplitude: float) -> tuple[int, int]:
    """How many samples ago the last smooth stretch began and ended."""
    last = 1
    while last < 5 * grid.step and not segment.is_smooth(grid, wave, last, 0.25 * amplitude):
        last += 1
    first, limit = last, min(ct.true_for + 2 * grid.step, int(2 * math.pi / grid.angle))
    while first < limit and segment.is_smooth(grid, wave, first, 0.25 * amplitude):
        first += 1
    first += 3 * grid.step - 2  # the filter spans three steps, and the sample at each end may be bent
    # A steel core saturates gradually, so give up as much of the end as can be spared.
    while last < 6 * grid.step and (first - last - 2) * grid.angle > _LEAST_STRETCH:
        if segment.is_smooth(grid, wave, last, 0.03 * amplitude):
            break
        last += 1
    return first, last + (grid.step > 1)


@kernel
def _start(ct: Corrector, grid: Grid, wave: Array, sign: float) -> bool:
    forecast, lately = ct.forecast, _saturated_lately(ct, grid)
    scale = ct.confirmed_amplitude if lately else abs(segment.local_phasor(grid, wave, 3 * grid.step))
    first, last = _find_stretch(ct, grid, wave, scale)
    if (first - last) * grid.angle < _LEAST_STRETCH * (0.8 if lately else 1.0):
        return False
    # A CT comes out of saturation before the current peaks, so a stretch that only falls is a saturated one's tail.
    opening, next_step = wave[len(wave) - 1 - first] * sign, wave[len(wave) - 1 - first + grid.step] * sign
    if opening > max(next_step, 0.0) and (first - last) * grid.angle < math.pi:
        return False
    ct.in_doubt &= first * grid.angle > 0.8 * math.pi
    used = 1
    for number in range(STRETCHES - 1, 0, -1):
        if ct.confirmed:  # else the newest stretch ended in a false start, and this one replaces it
            forecast.stretches[number, 0], forecast.stretches[number, 1] = forecast.stretches[number - 1]
        used += lately and (ct.now - forecast.stretches[number, 0]) * grid.angle < _MEMORY_RADIANS
    forecast.stretches[0, 0], forecast.stretches[0, 1] = ct.now - first, ct.now - last
    ct.confirmed = False
    restore.fit(forecast, wave, ct.now, used, grid.angle, ct.time_constant)
    # It recovers gradually too, so a poor fit means that the stretch began too early.
    while forecast.residual > 0.01 * abs(forecast.rotor) and (first - last) * grid.angle > 2.5 * _LEAST_STRETCH:
        first -= max(grid.step, (first - last) // 5)
        forecast.stretches[0, 0] = ct.now - first
        restore.fit(forecast, wave, ct.now, used, grid.angle, ct.time_constant)
    if used > 1 and forecast.residual > 0.05 * abs(forecast.rotor):  # the fault has changed since
        restore.fit(forecast, wave, ct.now, 1, grid.angle, ct.time_constant)
        if (first - last) * grid.angle < 2 * _LEAST_STRETCH:
            return False
    amplitude = abs(forecast.rotor)
    if not (amplitude > 1.5 * ct.minimum and forecast.residual < 0.05 * amplitude):
        return False
    if abs(forecast.offset) > 1.1 * amplitude + 1.0 or lately and amplitude > 1.5 * ct.confirmed_amplitude:
        return False  # no fault current looks like that
    ct.sign, ct.saturated_for, ct.agreeing_for, ct.integrating, ct.shortfall = sign, last, 0, False, 0.0
    return True


@kernel
def _begins(ct: Corrector, grid: Grid, cts: Array, waves: Array, phase: int, shortfall: float) -> bool:
    wave = waves[phase]
    before = wave[len(wave) - 1 - grid.step // 2 - 1]
    sign = math.copysign(1.0, before)
    flux_is_back = ct.retreat < 0.7 * ct.furthest_retreat + 0.2 * ct.confirmed_amplitude
    ct.again = again = sign == ct.confirmed_sign and flux_is_back and _saturated_lately(ct, grid)
    rising = (before - wave[len(wave) - 1 - 3 * grid.step]) * sign > 0
    least = 0.06 * ct.confirmed_amplitude if again and rising else ct.minimum
    if sign != ct.confirmed_sign and _saturated_lately(ct, grid):  # a recovering CT's tail has the other sign
        least = max(least, 0.35 * ct.confirmed_amplitude)
    if abs(before) < least:
        return False
    # The lag detector backs up every segmenter. With a fault inside, the sides never balance for long.
    lagging = grid.heavy_through_current and shortfall * sign > 0.2 * abs(before) + 0.3
    lagging &= 1 < ct.now - ct.balanced_at < math.pi / 2 / grid.angle and grid.voltages_smooth_for > 3 * grid.step
    if ct.segmenter == OFFSET_FILTER:
        found = segment.offset_jumps(grid, wave, sign) or again and segment.offset_sags(grid, wave, sign)
    else:
        found = ct.segmenter != LAG and segment.leaves_region(grid, wave, ct.segmenter, ct.true_for)
    if not (found or lagging) or not (again or _flux_is_rising_to_new_height(grid, wave, sign)):
        return False
    sudden = found and _bends_alone(grid, cts, waves, phase, False)
    ct.in_doubt = not (sudden or _saturated_lately(ct, grid))
    likely = lagging and shortfall * sign > 0.7 * ct.minimum or _bends_alone(grid, cts, waves, phase, True)
    return (likely or not ct.in_doubt) and _start(ct, grid, wave, sign)


@kernel
def _collapses(ct: Corrector, grid: Grid, wave: Array, missing: float) -> bool:
    """A saturated CT's output collapses. After a change in the primary circuit, the current runs on."""
    rotor = ct.forecast.rotor * ct.sign
    least = 0.08 * abs(rotor) + 2 * ct.forecast.residual
    if ct.again:
        return missing * ct.sign > least
    if not _saturated_lately(ct, grid):  # the transformer's core bends it too, and more so late in a half-wave
        least += ct.minimum * (1.0 if rotor.imag > 0 and rotor.real < 0.3 * abs(rotor) else 0.7)
    newest, older = wave[len(wave) - 1] * ct.sign, wave[len(wave) - 2] * ct.sign
    if ct.in_doubt:  # a second fault takes a share of the current, and saturation nearly all
        return bool(missing * ct.sign > max(least, 2.3 * abs(newest)))
    return bool(older - newest > 0.6 * older * grid.angle and missing * ct.sign > least)


@kernel
def _ends(ct: Corrector, grid: Grid, wave: Array, missing: float, shortfall: float) -> bool:
    amplitude, elapsed = abs(ct.forecast.rotor), ct.saturated_for * grid.angle
    ct.shortfall = max(ct.shortfall, abs(shortfall)) if shortfall == shortfall else math.inf
    contradicted = ct.shortfall < 0.25 * abs(missing)  # by the other sides
    reversed_far = wave[len(wave) - 1] * ct.sign < -0.45 * amplitude  # more than a saturated CT's tail
    if not ct.confirmed:
        ct.confirmed = not (contradicted or reversed_far) and _collapses(ct, grid, wave, missing)
        growth = (wave[len(wave) - 1] - wave[len(wave) - 1 - ct.saturated_for]) * ct.sign
        gives_up = elapsed > 1.6 or missing * ct.sign < -0.02 * amplitude or growth > 0.35 * amplitude and not ct.again
        return not ct.confirmed and gives_up
    ct.retreat = ct.furthest_retreat = 0.0
    ct.confirmed_at, ct.confirmed_amplitude, ct.confirmed_sign = ct.now, amplitude, ct.sign
    expected = ct.forecast.rotor * cmath.exp(-1j * grid.angle * grid.step)
    agrees = abs(segment.local_phasor(grid, wave, 0) - expected) < 0.3 * amplitude and abs(missing) < 0.6 * amplitude
    ct.agreeing_for = ct.agreeing_for + 1 if agrees else 0
    return (
        contradicted or reversed_far or missing * ct.sign < 0 or ct.agreeing_for > grid.step or elapsed > 1.9 * math.pi
    )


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
    """The newest sample, restored. `waves` is the side's raw history.

    During a through fault `shortfall` is what the other sides say this CT lacks; at other times it is NaN.
    """
    ct, wave = cts[phase], waves[phase]
    raw = wave[len(wave) - 1]
    ct.now, ct.true_for = ct.now + 1, ct.true_for + 1
    ct.retreat = max(0.0, ct.retreat - raw * ct.confirmed_sign * grid.angle)
    ct.furthest_retreat = max(ct.furthest_retreat, ct.retreat)
    ct.balanced_for = 0 if abs(shortfall) > 0.2 * abs(raw) + 0.3 else ct.balanced_for + 1
    if ct.balanced_for * grid.angle > _LEAST_STRETCH:
        ct.balanced_at = ct.now
    if grid.circuit_changes and not (ct.saturated_for and ct.confirmed):
        ct.saturated_for = ct.true_for = ct.balanced_for = ct.balanced_at = 0
        return float(raw)
    if ct.saturated_for:
        ct.saturated_for += 1
        missing = restore.step(ct.forecast) - raw
    elif ct.enabled and _begins(ct, grid, cts, waves, phase, shortfall):
        missing = ct.forecast.rotor.real + ct.forecast.offset - raw
    else:
        return float(raw)
    missing = _magnetising_current(ct, grid, wave, missing)
    if _ends(ct, grid, wave, missing, shortfall):
        if ct.confirmed:
            ct.true_for = ct.agreeing_for + grid.step
        ct.saturated_for = 0
        return float(raw)
    return float(raw + missing * ct.confirmed)
