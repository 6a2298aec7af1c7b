"""The shape of a stretch of samples."""

import cmath
import math

from processbus.support.kernel import Array, kernel

SYMMETRICAL_WEIGHT = 0.25
ALONE, OFFSET, RAMP = range(3)  # what a fitted sinusoid comes with; a ramp has an offset too


@kernel
def mean(window: Array) -> float:
    total = 0.0
    for at in range(len(window)):
        total += window[at]
    return total / len(window)


@kernel
def rms(window: Array) -> float:
    total = 0.0
    for at in range(len(window)):
        total += window[at] * window[at]
    return math.sqrt(total / len(window))


@kernel
def extremes(window: Array) -> tuple[float, float]:
    lowest = highest = window[0]
    for at in range(len(window)):
        lowest, highest = min(lowest, window[at]), max(highest, window[at])
    return lowest, highest


@kernel
def peak(window: Array) -> float:
    most = 0.0
    for at in range(len(window)):
        most = max(most, abs(window[at]))
    return most


@kernel
def smooth(wave: Array, first: int, second: int) -> Array:
    """Two moving means of those lengths, in place. They take out the ringing of cables."""
    for length in (first, second):
        for at in range(len(wave) - length + 1):
            wave[at] = mean(wave[at : at + length])
        wave = wave[: len(wave) - length + 1]
    return wave


@kernel
def count_above(window: Array, level: float) -> int:
    count = 0
    for at in range(len(window)):
        count += abs(window[at]) > level
    return count


@kernel
def longest_gap(window: Array, level: float) -> int:
    """The longest run within ±level. The window is one cycle, so its two ends join."""
    longest = run = 0
    for at in range(2 * len(window)):
        run = run + 1 if abs(window[at if at < len(window) else at - len(window)]) < level else 0
        longest = max(longest, run)
    return longest


@kernel
def fit_with_ramp(window: Array, angle: float, besides: int) -> tuple[complex, float, float, float]:
    """Least squares at `angle` per sample. Returns the phasor, the RMS residual, the offset and its slope.

    About the window's centre the even terms (cosine, constant) and odd ones (sine, ramp) are independent.
    """
    count, middle = len(window), len(window) // 2
    turn, c, cc, st, xs, xt = cmath.exp(0.5j * angle), 0.0, 0.0, 0.0, 0.0, 0.0
    x = window[middle] if count % 2 else 0.0  # the centre, if a sample lies there
    rotor, turn, xx, xc = 1 + 0j if count % 2 else turn.conjugate(), turn * turn, x * x, x
    for at in range(middle):
        later, earlier = window[count - middle + at], window[middle - 1 - at]
        rotor, time = rotor * turn, at + (1 + count % 2) / 2
        c, cc, st = c + rotor.real, cc + rotor.real**2, st + rotor.imag * time
        x, xt, xx = x + (later + earlier), xt + (later - earlier) * time, xx + (later * later + earlier * earlier)
        xc, xs = xc + (later + earlier) * rotor.real, xs + (later - earlier) * rotor.imag
    c, cc, st, tt = 2 * c + count % 2, 2 * cc + count % 2, 2 * st, count * (count * count - 1) / 12
    ss = count - cc
    if besides >= OFFSET:
        xx, xc, cc = xx - x * x / count, xc - x * c / count, cc - c * c / count
    if besides == RAMP:
        xx, xs, ss = xx - xt * xt / tt, xs - xt * st / tt, ss - st * st / tt
    left = max(xx - xc * xc / cc - xs * xs / ss, 0.0)
    sinusoid = complex(xc / cc, -xs / ss) * rotor
    return sinusoid, math.sqrt(left / count), (x - c * xc / cc) / count, (xt - st * xs / ss) / tt


@kernel
def fit_sinusoid(window: Array, angle: float, besides: int) -> tuple[complex, float]:
    """The phasor and the residual alone."""
    return fit_with_ramp(window, angle, besides)[:2]


@kernel
def asymmetry(wave: Array, half_cycle: float) -> float:
    """The RMS of what does not reverse in half a cycle, less its mean: the even harmonics, and a drift."""
    whole, total, squares = int(half_cycle), 0.0, 0.0
    count = len(wave) - whole - 1
    for at in range(count):
        later = wave[at + whole] + (half_cycle - whole) * (wave[at + whole + 1] - wave[at + whole])
        total, squares = total + wave[at] + later, squares + (wave[at] + later) ** 2
    return math.sqrt(max(squares / count - (total / count) ** 2, 0.0)) / 2


@kernel
def one_sided_bend(wave: Array, half_cycle: float, bend: float) -> float:
    """A distortion whose odd harmonics count for little.

    Cores and CTs saturate on one side only, while shorted turns on a floating star overflux other cores both ways.
    """
    return math.hypot(asymmetry(wave, half_cycle), SYMMETRICAL_WEIGHT * bend)
