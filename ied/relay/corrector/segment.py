"""Segmenters: where a CT stops giving the true current. `wave` is its raw history, newest last."""

import math

from processbus.support.kernel import Array, Struct, array, inlined, kernel

SEGMENTERS = ("offset_filter", "line", "cosine", "lag")
OFFSET_FILTER, LINE, COSINE, LAG = range(4)
_LONGEST, _BINS = 6, 12  # steps in a reference stretch; columns of a trained region
_REGION_MARGIN, _REGION_NOISE = 1.3, 0.002  # over the largest residual in training, and besides it
_TRAINING_TIME_CONSTANTS = (3.0, 10.0, 60.0)  # radians
_TRAINING_FROM = 0.5  # the share of the amplitude that is high
_LEAST_VOLTAGE_STEP_PU = 0.008  # above a voltage's noise
_REPEAT_RADIANS = 1.1 * math.pi  # what repeats does so within half a cycle
_SAME_STEP = 5  # a step rings for so many grid steps
_JUMP, _SAG, _SAG_STEPS = 0.6, 0.3, 5  # of the amplitude: how far the offset moves at once, or over five steps
_NOISE_PU = 0.35  # of the offset filter, which amplifies noise a hundredfold


class Grid(Struct):
    """What every CT of a bay shares."""

    step: int  # about half a millisecond, in samples
    angle: float  # per sample
    heavy_through_current: bool
    circuit_changes: bool  # at this sample, as a voltage shows
    voltages_smooth_for: int
    cos_step: float
    sin_step: float
    # The largest residual of unsaturated stretches: by reference signal, length, and coefficient x1.
    regions: Array = array(float, 2, _LONGEST + 1, _BINS)


@kernel
def set_angle(grid: Grid, angle: float) -> None:
    grid.angle, grid.cos_step, grid.sin_step = angle, math.cos(angle * grid.step), math.sin(angle * grid.step)


@kernel
def _bend(grid: Grid, wave: Array, back: int) -> float:
    at, step = len(wave) - 1 - back, grid.step
    return wave[at] - 2 * grid.cos_step * wave[at - step] + wave[at - 2 * step]


@kernel
def offset(grid: Grid, wave: Array, back: int) -> float:
    """The offset filter: what three samples hold besides a sinusoid."""
    return _bend(grid, wave, back) / (2 - 2 * grid.cos_step)


@kernel
def local_phasor(grid: Grid, wave: Array, back: int) -> complex:
    """The sinusoid in the same three samples, at the middle one."""
    at, step = len(wave) - 1 - back, grid.step
    return complex(wave[at - step] - offset(grid, wave, back), (wave[at - 2 * step] - wave[at]) / (2 * grid.sin_step))


@kernel
def kink(grid: Grid, wave: Array, back: int) -> float:
    """How far the offset has jumped. True current has one offset; saturation bends it towards zero."""
    return offset(grid, wave, back) - offset(grid, wave, back + 2 * grid.step)


@kernel
def is_smooth(grid: Grid, wave: Array, back: int, tolerance: float) -> bool:
    return abs(offset(grid, wave, back) - offset(grid, wave, back + grid.step)) < tolerance + _NOISE_PU


@kernel
def offset_jumps(grid: Grid, wave: Array, sign: float) -> bool:
    jump = -sign * kink(grid, wave, 0) - 2 * _NOISE_PU
    return jump > 0 and jump > _JUMP * abs(local_phasor(grid, wave, 2 * grid.step))


@kernel
def offset_sags(grid: Grid, wave: Array, sign: float) -> bool:
    """A steel core's gradual saturation. A pulse of the transformer's core looks the same."""
    sag = sign * (offset(grid, wave, _SAG_STEPS * grid.step) - offset(grid, wave, 0)) - 2 * _NOISE_PU
    return sag > 0 and sag > _SAG * abs(local_phasor(grid, wave, _SAG_STEPS * grid.step))


@inlined
def voltage_bends(grid: Grid, row: Array, now: int) -> bool:
    a, b, c = row[now], row[now - grid.step], row[now - 2 * grid.step]
    return abs(a - 2 * grid.cos_step * b + c) > _LEAST_VOLTAGE_STEP_PU


@kernel
def note_voltage(grid: Grid, wave: Array) -> None:
    """One that bends. A CT cannot disturb it. Harmonics and an arc's reversals repeat, and so are no change."""
    step, back = abs(offset(grid, wave, 0)), grid.step
    while back * grid.angle < _REPEAT_RADIANS and 2 * abs(offset(grid, wave, back)) < step:
        back += 1
    if back >= _SAME_STEP * grid.step:
        grid.voltages_smooth_for = 0
    grid.circuit_changes |= back * grid.angle >= _REPEAT_RADIANS


@kernel
def _reference_point(grid: Grid, wave: Array, reference: int, count: int) -> tuple[int, float]:
    """Fit x0 + x1 r(k) to the last `count` steps. Returns x1's column, and the residual if it bends towards zero."""
    r = rr = x = xr = xx = basis = 0.0
    first, last = wave[len(wave) - 1 - (count - 1) * grid.step], wave[len(wave) - 1]
    for k in range(count):
        value = wave[len(wave) - 1 - (count - 1 - k) * grid.step]
        basis = k if reference == LINE else 1 - math.cos(k * grid.step * grid.angle)
        r, rr, x, xr, xx = r + basis, rr + basis * basis, x + value, xr + value * basis, xx + value * value
    x1 = (xr - x * r / count) / (rr - r * r / count)
    residual = math.sqrt(max(xx - x * x / count - x1 * (xr - x * r / count), 0.0) / count)
    span = (count - 1) * grid.step * grid.angle
    scale = math.hypot(max(abs(first), abs(last)), (last - first) / span) + 1e-9
    sign = math.copysign(1.0, last)
    column = min(max(int((sign * x1 * basis / span / scale + 1) * _BINS / 2), 0), _BINS - 1)
    sagging = sign * (x / count + x1 * (basis - r / count) - last) > 0
    return column, residual / scale if sagging else 0.0


@kernel
def leaves_region(grid: Grid, wave: Array, reference: int, true_for: int) -> bool:
    """The stretch grows from three steps; at its longest it slides."""
    count = min(true_for // grid.step + 1, _LONGEST)
    if count < 3:
        return False
    column, residual = _reference_point(grid, wave, reference, count)
    return bool(residual > grid.regions[reference - LINE, count, column] * _REGION_MARGIN + _REGION_NOISE)


@kernel
def train_regions(grid: Grid, wave: Array) -> None:
    """Cover the unsaturated test current wherever it is high, at any inception angle. `wave` is scratch space."""
    for time_constant in _TRAINING_TIME_CONSTANTS:
        for degrees in range(0, 180, 3):
            inception = math.radians(degrees)
            for at in range(len(wave)):
                time = at * grid.angle
                wave[at] = math.exp(-time / time_constant) * math.cos(inception) - math.cos(time + inception)
            for count in range(3, _LONGEST + 1):
                for end in range(count * grid.step, len(wave), grid.step):
                    for reference in (LINE, COSINE):
                        column, residual = _reference_point(grid, wave[:end], reference, count)
                        region = grid.regions[reference - LINE, count]
                        if abs(wave[end - 1]) > _TRAINING_FROM:
                            region[column] = max(region[column], residual)
