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
from ied.relay.phases import PHASES, next_phase
from ied.settings.connections import Corrector as CorrectorSettings
from processbus.support.kernel import Array, Struct, inlined, kernel

# Times are in radians of the fundamental, and steps of the grid. Flux is the current's integral, in pu·rad.
MEMORY_RADIANS = 3.2 * math.pi  # a CT that has saturated does so again in the next cycle, or the half after it
LEAST_STRETCH = 0.5  # of true current, to fit a sinusoid to

# The core's flux.
LEAST_FLUX, FLUX_RADIANS = 0.5, 3 * math.pi  # in the half-wave before a first saturation; and how far back to look
FLUX_DEFICIT = 0.7  # over the current: flux that the core bore lately, beyond what it has now
# The flux is back near its knee: within these shares of its furthest retreat, and of the amplitude.
RETREAT_SHARE, RETREAT_MARGIN = 0.7, 0.2

# A CT bends alone.
OTHER_BEND = 0.25  # of this CT's bend, in another phase: a switching
COMMON_BEND, BEND_NOISE_PU = 0.06, 0.1  # in both other phases alike: the transformer's core, through the delta
TWIN_BEND, TWIN_ONSET = 0.5, 0.1  # the returning CT saturates with it, and the bend is one sample old
SMOOTH_VOLTAGE_STEPS = 3

# The true stretch.
ROUGH, SMOOTH = 0.25, 0.03  # of the amplitude: the most that its offset moves in a step; and at its end
ROUGH_END_STEPS, GRADUAL_END_STEPS, FILTER_STEPS = 5, 6, 3
SHORTER_IF_LATELY = 0.8  # earlier stretches help the fit
GOOD_FIT, POOR_FIT = 0.01, 0.05  # residual over amplitude
TRIMMED_SHARE, TRIMMED_TO = 5, 2.5  # a fifth goes at a time, down to this many least stretches
DOUBT_RADIANS = 0.8 * math.pi  # a second fault needs a first one that has stood this long
OVER_MINIMUM = 1.5  # the least amplitude, over the setting
MOST_OFFSET, OFFSET_MARGIN_PU = 1.1, 1.0  # a fault's offset is no larger than its amplitude, and the load
MOST_GROWTH = 1.5  # of the amplitude, from one saturation to the next

# Its start.
AGAIN_FROM, OTHER_WAY_FROM = 0.06, 0.35  # of the amplitude: the same way as lately; and beyond a recovering CT's tail
IMBALANCE_SHARE, IMBALANCE_PU = 0.2, 0.3  # between the sides: more than ratio errors
LAG_RADIANS = math.pi / 2  # since the sides last balanced
LIKELY_SHORTFALL = 0.7  # of the minimum

# Its collapse.
COLLAPSE_SHARE, COLLAPSE_RESIDUALS = 0.08, 2.0  # the least that is missing, of the amplitude and of the fit's residual
LATE_IN_HALF_WAVE, EARLY_MINIMUM = 0.3, 0.7  # the transformer's core bends the current too, most near its zero
NEARLY_ALL = 2.3  # missing over remaining current: a second fault takes only a share
FALL_PER_RADIAN = 0.6  # of the current; an offset decays slower

# Its end.
CONTRADICTED = 0.25  # of what the forecast misses, that the other sides must miss too
REVERSED = 0.45  # of the amplitude: more than a saturated CT's tail
UNCONFIRMED_RADIANS, EXCESS, GROWTH = 1.6, 0.02, 0.35  # a false start lasts, exceeds the forecast, or keeps rising
AGREEING_PHASOR, AGREEING_VALUE = 0.3, 0.6  # of the amplitude: the current runs with the forecast again
LONGEST_RADIANS = 1.9 * math.pi
LEARNING_FROM_STEPS, LEARNING_STEPS = 5, 3  # of the adaptive restorer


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
def _ago(wave: Array, back: int) -> float:
    return wave[len(wave) - 1 - back]


@kernel
def _saturated_lately(ct: Corrector, grid: Grid) -> bool:
    return (ct.now - ct.confirmed_at) * grid.angle < MEMORY_RADIANS


@kernel
def _voltages_are_smooth(grid: Grid) -> bool:
    return grid.voltages_smooth_for > SMOOTH_VOLTAGE_STEPS * grid.step


@kernel
def _is_imbalance(shortfall: float, current: float) -> bool:
    return shortfall > IMBALANCE_SHARE * abs(current) + IMBALANCE_PU


@kernel
def flux_rises_to_a_new_height(grid: Grid, wave: Array, sign: float) -> bool:
    """A core that has just borne more flux than this cannot be saturating now."""
    flux = half_wave = deficit = 0.0
    for back in range(int(FLUX_RADIANS / grid.angle)):
        flux += _ago(wave, back) * sign * grid.angle
        half_wave, deficit = max(half_wave, flux) if deficit == 0 else half_wave, max(deficit, -flux)
    return half_wave > LEAST_FLUX and deficit < FLUX_DEFICIT * abs(_ago(wave, grid.step))


@kernel
def _is_twin(ct: Corrector, grid: Grid, wave: Array, other: Array) -> bool:
    """The two CTs of a phase-to-phase fault may saturate together, carrying opposite currents.

    A second fault bends two phases too. The voltages tell, if they are given one more sample.
    """
    own, bend, current = abs(segment.kink(grid, wave, 0)), segment.kink(grid, other, 0), _ago(other, grid.step)
    returning = current * _ago(wave, grid.step) < 0 and abs(current) > ct.minimum
    voltages_agree = _voltages_are_smooth(grid) and abs(segment.kink(grid, wave, 1)) > TWIN_ONSET * own
    return returning and voltages_agree and bend * current < 0 and abs(bend) > TWIN_BEND * own


@kernel
def bends_alone(grid: Grid, cts: Array, waves: Array, phase: int, or_with_twin: bool) -> bool:
    """A switching bends another phase as much; a transformer's core bends both others alike, through the delta."""
    own, shared = abs(segment.kink(grid, waves[phase], 0)), 0.0
    for steps in range(1, PHASES):
        other = next_phase(phase, steps)
        if not (or_with_twin and _is_twin(cts[phase], grid, waves[phase], waves[other])):
            bend = 0.0 if _saturated_lately(cts[other], grid) else segment.kink(grid, waves[other], 0)
            both_alike = bend * shared > 0 and min(abs(bend), abs(shared)) > COMMON_BEND * own + BEND_NOISE_PU
            if abs(bend) > OTHER_BEND * own or both_alike:
                return False
            shared = bend
    return True


@kernel
def _find_stretch(ct: Corrector, grid: Grid, wave: Array, amplitude: float) -> tuple[int, int]:
    """How many samples ago the last smooth stretch began and ended."""
    last = 1
    while last < ROUGH_END_STEPS * grid.step and not segment.is_smooth(grid, wave, last, ROUGH * amplitude):
        last += 1
    first, limit = last, min(ct.true_for + 2 * grid.step, int(2 * math.pi / grid.angle))
    while first < limit and segment.is_smooth(grid, wave, first, ROUGH * amplitude):
        first += 1
    first += FILTER_STEPS * grid.step - 2  # the sample at each end may be bent
    # A steel core saturates gradually, so give up as much of the end as can be spared.
    while last < GRADUAL_END_STEPS * grid.step and (first - last - 2) * grid.angle > LEAST_STRETCH:
        if segment.is_smooth(grid, wave, last, SMOOTH * amplitude):
            break
        last += 1
    return first, last + 1 if grid.step > 1 else last


@kernel
def _is_a_tail(grid: Grid, wave: Array, sign: float, first: int, last: int) -> bool:
    """A CT comes out of saturation before the current peaks, so a stretch that only falls is a saturated one's."""
    falls = _ago(wave, first) * sign > max(_ago(wave, first - grid.step) * sign, 0.0)
    return falls and (first - last) * grid.angle < math.pi


@kernel
def _remember_stretch(ct: Corrector, grid: Grid, first: int, last: int) -> int:
    """Returns how many stretches are recent enough to use."""
    stretches, used = ct.forecast.stretches, 1
    for number in range(STRETCHES - 1, 0, -1):
        if ct.confirmed:  # else the newest stretch ended in a false start, and this one replaces it
            stretches[number, 0], stretches[number, 1] = stretches[number - 1]
        if _saturated_lately(ct, grid) and (ct.now - stretches[number, 0]) * grid.angle < MEMORY_RADIANS:
            used += 1
    stretches[0, 0], stretches[0, 1] = ct.now - first, ct.now - last
    return used


@kernel
def _fits(ct: Corrector, grid: Grid, wave: Array, first: int, last: int) -> bool:
    forecast, used = ct.forecast, _remember_stretch(ct, grid, first, last)
    ct.confirmed = False
    restore.fit(forecast, wave, ct.now, used, grid.angle, ct.time_constant)
    # It recovers gradually too, so a poor fit means that the stretch began too early.
    while (
        forecast.residual > GOOD_FIT * abs(forecast.rotor) and (first - last) * grid.angle > TRIMMED_TO * LEAST_STRETCH
    ):
        first -= max(grid.step, (first - last) // TRIMMED_SHARE)
        forecast.stretches[0, 0] = ct.now - first
        restore.fit(forecast, wave, ct.now, used, grid.angle, ct.time_constant)
    if used > 1 and forecast.residual > POOR_FIT * abs(forecast.rotor):  # the fault has changed since
        restore.fit(forecast, wave, ct.now, 1, grid.angle, ct.time_constant)
        if (first - last) * grid.angle < 2 * LEAST_STRETCH:
            return False
    return forecast.residual < POOR_FIT * abs(forecast.rotor)


@kernel
def _is_a_fault_current(ct: Corrector, grid: Grid) -> bool:
    amplitude = abs(ct.forecast.rotor)
    has_grown = _saturated_lately(ct, grid) and amplitude > MOST_GROWTH * ct.confirmed_amplitude
    offset_is_possible = abs(ct.forecast.offset) <= MOST_OFFSET * amplitude + OFFSET_MARGIN_PU
    return amplitude > OVER_MINIMUM * ct.minimum and offset_is_possible and not has_grown


@kernel
def _start(ct: Corrector, grid: Grid, wave: Array, sign: float) -> bool:
    lately = _saturated_lately(ct, grid)
    scale = ct.confirmed_amplitude if lately else abs(segment.local_phasor(grid, wave, FILTER_STEPS * grid.step))
    first, last = _find_stretch(ct, grid, wave, scale)
    too_short = (first - last) * grid.angle < LEAST_STRETCH * (SHORTER_IF_LATELY if lately else 1.0)
    if too_short or _is_a_tail(grid, wave, sign, first, last):
        return False
    ct.in_doubt = ct.in_doubt and first * grid.angle > DOUBT_RADIANS
    if not (_fits(ct, grid, wave, first, last) and _is_a_fault_current(ct, grid)):
        return False
    ct.sign, ct.saturated_for, ct.agreeing_for, ct.integrating, ct.shortfall = sign, last, 0, False, 0.0
    return True


@kernel
def _is_high_enough(ct: Corrector, grid: Grid, wave: Array, current: float) -> bool:
    sign = math.copysign(1.0, current)
    if ct.again and (current - _ago(wave, FILTER_STEPS * grid.step)) * sign > 0:
        return abs(current) >= AGAIN_FROM * ct.confirmed_amplitude
    if sign != ct.confirmed_sign and _saturated_lately(ct, grid):
        return abs(current) >= max(ct.minimum, OTHER_WAY_FROM * ct.confirmed_amplitude)
    return abs(current) >= ct.minimum


@kernel
def lags_the_other_sides(ct: Corrector, grid: Grid, current: float, shortfall: float) -> bool:
    """This backs up every segmenter. With a fault inside, the sides never balance for long."""
    just_balanced = 1 < ct.now - ct.balanced_at < LAG_RADIANS / grid.angle
    lacks = _is_imbalance(shortfall * math.copysign(1.0, current), current)
    return grid.heavy_through_current and lacks and just_balanced and _voltages_are_smooth(grid)


@kernel
def _segmenter_finds(ct: Corrector, grid: Grid, wave: Array, sign: float) -> bool:
    if ct.segmenter == OFFSET_FILTER:
        return segment.offset_jumps(grid, wave, sign) or ct.again and segment.offset_sags(grid, wave, sign)
    return ct.segmenter != LAG and segment.leaves_region(grid, wave, ct.segmenter, ct.true_for)


@kernel
def bend_lag(grid: Grid) -> int:
    """How many samples ago the current was true, if it bends now."""
    return 1 + (grid.step >> 1)


@kernel
def _before_the_bend(grid: Grid, waves: Array, phase: int) -> float:
    return waves[phase, waves.shape[1] - 1 - bend_lag(grid)]


@kernel
def begins(ct: Corrector, grid: Grid, cts: Array, waves: Array, phase: int, shortfall: float) -> bool:
    wave, before = waves[phase], _before_the_bend(grid, waves, phase)
    sign = math.copysign(1.0, before)
    flux_is_back = ct.retreat < RETREAT_SHARE * ct.furthest_retreat + RETREAT_MARGIN * ct.confirmed_amplitude
    ct.again = sign == ct.confirmed_sign and flux_is_back and _saturated_lately(ct, grid)
    if not _is_high_enough(ct, grid, wave, before):
        return False
    found, lagging = _segmenter_finds(ct, grid, wave, sign), lags_the_other_sides(ct, grid, before, shortfall)
    if not ((found or lagging) and (ct.again or flux_rises_to_a_new_height(grid, wave, sign))):
        return False
    ct.in_doubt = not (_saturated_lately(ct, grid) or found and bends_alone(grid, cts, waves, phase, False))
    lacks_much = lagging and shortfall * sign > LIKELY_SHORTFALL * ct.minimum
    return (not ct.in_doubt or lacks_much or bends_alone(grid, cts, waves, phase, True)) and _start(
        ct, grid, wave, sign
    )


@kernel
def collapses(ct: Corrector, grid: Grid, wave: Array, missing: float) -> bool:
    """A saturated CT's output collapses. After a change in the primary circuit, the current runs on."""
    rotor, newest, older = ct.forecast.rotor * ct.sign, _ago(wave, 0) * ct.sign, _ago(wave, 1) * ct.sign
    least = COLLAPSE_SHARE * abs(rotor) + COLLAPSE_RESIDUALS * ct.forecast.residual
    if ct.again:
        return missing * ct.sign > least
    if not _saturated_lately(ct, grid):
        late = rotor.imag > 0 and rotor.real < LATE_IN_HALF_WAVE * abs(rotor)
        least += ct.minimum * (1.0 if late else EARLY_MINIMUM)
    if ct.in_doubt:
        return missing * ct.sign > max(least, NEARLY_ALL * abs(newest))
    return older - newest > FALL_PER_RADIAN * older * grid.angle and missing * ct.sign > least


@kernel
def _was_a_false_start(ct: Corrector, grid: Grid, wave: Array, missing: float) -> bool:
    amplitude, growth = abs(ct.forecast.rotor), (_ago(wave, 0) - _ago(wave, ct.saturated_for)) * ct.sign
    lasts, exceeds = ct.saturated_for * grid.angle > UNCONFIRMED_RADIANS, missing * ct.sign < -EXCESS * amplitude
    return lasts or exceeds or growth > GROWTH * amplitude and not ct.again


@kernel
def _runs_with_the_forecast(ct: Corrector, grid: Grid, wave: Array, missing: float) -> bool:
    amplitude, expected = abs(ct.forecast.rotor), ct.forecast.rotor * cmath.exp(-1j * grid.angle * grid.step)
    near = abs(segment.local_phasor(grid, wave, 0) - expected) < AGREEING_PHASOR * amplitude
    return near and abs(missing) < AGREEING_VALUE * amplitude


@kernel
def ends(ct: Corrector, grid: Grid, wave: Array, missing: float, shortfall: float) -> bool:
    amplitude = abs(ct.forecast.rotor)
    ct.shortfall = math.inf if math.isnan(shortfall) else max(ct.shortfall, abs(shortfall))
    refuted = ct.shortfall < CONTRADICTED * abs(missing) or _ago(wave, 0) * ct.sign < -REVERSED * amplitude
    if not ct.confirmed:
        ct.confirmed = not refuted and collapses(ct, grid, wave, missing)
        return not ct.confirmed and _was_a_false_start(ct, grid, wave, missing)
    ct.retreat = ct.furthest_retreat = 0.0
    ct.confirmed_at, ct.confirmed_amplitude, ct.confirmed_sign = ct.now, amplitude, ct.sign
    ct.agreeing_for = ct.agreeing_for + 1 if _runs_with_the_forecast(ct, grid, wave, missing) else 0
    recovered = missing * ct.sign < 0 or ct.agreeing_for > grid.step
    return refuted or recovered or ct.saturated_for * grid.angle > LONGEST_RADIANS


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
    elif ct.restorer == ADAPTIVE and ct.saturated_for >= LEARNING_FROM_STEPS * grid.step:
        restore.learn(ct.magnetising, ct.forecast, wave, LEARNING_STEPS * grid.step)
        ct.integrating = True
    return forecast_missing


@kernel
def _follow(ct: Corrector, grid: Grid, raw: float, shortfall: float) -> None:
    """The flux since the last saturation, and the balance with the other sides."""
    ct.now, ct.true_for = ct.now + 1, ct.true_for + 1
    ct.retreat = max(0.0, ct.retreat - raw * ct.confirmed_sign * grid.angle)
    ct.furthest_retreat = max(ct.furthest_retreat, ct.retreat)
    ct.balanced_for = 0 if _is_imbalance(abs(shortfall), raw) else ct.balanced_for + 1
    if ct.balanced_for * grid.angle > LEAST_STRETCH:
        ct.balanced_at = ct.now


@kernel
def is_at_rest(ct: Corrector, grid: Grid) -> bool:
    return not ct.saturated_for and not _saturated_lately(ct, grid)


@kernel
def catch_up(ct: Corrector, samples: int) -> None:
    """After so many at rest, in which it was not called."""
    ct.now, ct.true_for, ct.balanced_for = ct.now + samples, ct.true_for + samples, ct.balanced_for + samples
    ct.balanced_at = ct.now


@inlined
def needs_a_look(ct: Corrector, grid: Grid, raw: float, before_the_bend: float, shortfall: float) -> bool:
    """Once a sample, before `correct`. Below the minimum there is seldom more to do."""
    _follow(ct, grid, raw, shortfall)
    return (
        abs(before_the_bend) >= ct.minimum
        or ct.saturated_for > 0
        or grid.circuit_changes
        or _saturated_lately(ct, grid)
    )


@kernel
def correct(cts: Array, grid: Grid, waves: Array, phase: int, shortfall: float) -> float:
    """The newest sample, restored. `waves` is the side's raw history.

    During a through fault `shortfall` is what the other sides say this CT lacks; at other times it is NaN.
    """
    ct, wave = cts[phase], waves[phase]
    raw = _ago(wave, 0)
    if grid.circuit_changes and not (ct.saturated_for and ct.confirmed):
        ct.saturated_for = ct.true_for = ct.balanced_for = ct.balanced_at = 0
        return raw
    if ct.saturated_for:
        ct.saturated_for += 1
        missing = restore.step(ct.forecast) - raw
    elif ct.enabled and begins(ct, grid, cts, waves, phase, shortfall):
        missing = ct.forecast.rotor.real + ct.forecast.offset - raw
    else:
        return raw
    missing = _magnetising_current(ct, grid, wave, missing)
    if ends(ct, grid, wave, missing, shortfall):
        if ct.confirmed:
            ct.true_for = ct.agreeing_for + grid.step
        ct.saturated_for = 0
        return raw
    return raw + missing if ct.confirmed else raw
