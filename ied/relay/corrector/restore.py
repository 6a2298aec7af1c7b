"""Restorers: the primary current while the CT is saturated."""

import cmath
import math

from processbus.support.kernel import Array, Struct, array, kernel

RESTORERS = ("extrapolation", "adaptive", "non_adaptive")
EXTRAPOLATION, ADAPTIVE, NON_ADAPTIVE = range(3)
STRETCHES = 3
# Logarithms of the time constant over its setting: those tried first, then ever closer ones about the best so far.
_COARSE, _FINER = (-3.5, -2.8, -2.1, -1.4, -0.7, 0.0, 0.7, 1.4), (0.35, 0.175, 0.0875)
_NOISE_PU, _NOISE_SHARE = 0.001, 0.0002  # no fit is better than this
_INDEPENDENT_SAMPLES, _PRIOR_WEIGHT = 16, 2.0  # the most evidence that a stretch gives, against the set time constant


class Forecast(Struct):
    """A sinusoid and a decaying offset, fitted to the true stretches and carried on from there."""

    rotor: complex
    turn: complex
    offset: float
    decay: float
    residual: float
    # The true stretches, newest first, as the samples' counts from first to last.
    stretches: Array = array(int, STRETCHES, 2)


class Magnetising(Struct):
    """iμ(k) = iμ(k−1) + c0 i(k) + c1 i(k−1)"""

    current: float
    c0: float
    c1: float


@kernel
def _fit_one(
    forecast: Forecast, wave: Array, now: int, used: int, angle: float, decay: float
) -> tuple[complex, float, float, int]:
    """Least squares for one rate of decay. Returns the phasor and offset now, the squared error, and the count."""
    cc = cs = ss = ce = se = ee = xc = xs = xe = xx = 0.0
    count, turn = 0, cmath.exp(1j * angle)
    for first, last in forecast.stretches[:used]:
        rotor, e = cmath.exp(1j * angle * (first - now)), decay ** float(first - now)
        for x in wave[len(wave) - 1 - (now - first) : len(wave) - (now - last)]:
            c, s = rotor.real, rotor.imag
            cc, cs, ss, ce, se, ee = cc + c * c, cs + c * s, ss + s * s, ce + c * e, se + s * e, ee + e * e
            xc, xs, xe, xx = xc + x * c, xs + x * s, xe + x * e, xx + x * x
            rotor, e, count = rotor * turn, e * decay, count + 1
    # Eliminate the offset, and solve for the sinusoid.
    cc, cs, ss, xc, xs = cc - ce * ce / ee, cs - ce * se / ee, ss - se * se / ee, xc - xe * ce / ee, xs - xe * se / ee
    determinant = cc * ss - cs * cs
    a, b = (xc * ss - xs * cs) / determinant, (xs * cc - xc * cs) / determinant
    return complex(a, -b), (xe - a * ce - b * se) / ee, max(xx - xe * xe / ee - a * xc - b * xs, 0.0), count


@kernel
def fit(forecast: Forecast, wave: Array, now: int, used: int, angle: float, time_constant: float) -> None:
    """A short stretch cannot tell the offset's decay, so the set time constant (in samples) holds until data can."""
    rotor, _, _, count = _fit_one(forecast, wave, now, used, angle, math.exp(-1 / time_constant))
    floor, best, chosen = (_NOISE_PU**2 + (_NOISE_SHARE * abs(rotor)) ** 2) * count, math.inf, 0.0
    forecast.residual = math.inf
    for refinement in range(1 + len(_FINER)):
        centre = chosen
        for place in range(2 if refinement else len(_COARSE)):
            logarithm = centre + (2 * place - 1) * _FINER[refinement - 1] if refinement else _COARSE[place]
            decay = math.exp(-1 / (time_constant * math.exp(logarithm)))
            rotor, offset, error, count = _fit_one(forecast, wave, now, used, angle, decay)
            cost = min(count, _INDEPENDENT_SAMPLES) * math.log(error + floor) + _PRIOR_WEIGHT * logarithm**2
            if cost < best:
                best, chosen, forecast.residual = cost, logarithm, math.sqrt(error / count)
                forecast.rotor, forecast.offset, forecast.decay = rotor, offset, decay
    forecast.turn = cmath.exp(1j * angle)


@kernel
def step(forecast: Forecast) -> float:
    forecast.rotor *= forecast.turn
    forecast.offset *= forecast.decay
    return forecast.rotor.real + forecast.offset


@kernel
def earlier(forecast: Forecast, back: int) -> float:
    return (forecast.rotor * forecast.turn.conjugate() ** back).real + forecast.offset / forecast.decay**back


@kernel
def learn(magnetising: Magnetising, forecast: Forecast, wave: Array, samples: int) -> None:
    """Adaptive: the forecast gives iμ over the first saturated samples, and so c0 and c1."""
    aa = ab = bb = ya = yb = 0.0
    for back in range(samples):
        a, b = wave[len(wave) - 1 - back], wave[len(wave) - 2 - back]
        y = earlier(forecast, back) - a - (earlier(forecast, back + 1) - b)
        aa, ab, bb, ya, yb = aa + a * a, ab + a * b, bb + b * b, ya + y * a, yb + y * b
    determinant = aa * bb - ab * ab + 1e-12
    magnetising.c0, magnetising.c1 = (ya * bb - yb * ab) / determinant, (yb * aa - ya * ab) / determinant
    magnetising.current = earlier(forecast, 0) - wave[len(wave) - 1]


@kernel
def start_at_knee(magnetising: Magnetising, wave: Array, last_true: int) -> None:
    """Non-adaptive: iμ is zero where the line through the true samples meets the one through the saturated ones."""
    newest = len(wave) - 1
    rise, fall = wave[newest - last_true] - wave[newest - last_true - 1], wave[newest] - wave[newest - 1]
    ago = (wave[newest - last_true] + rise * last_true - wave[newest]) / (rise - fall + 1e-12)
    ago = min(max(ago, 0.0), last_true)
    knee = wave[newest - last_true] + rise * (last_true - ago)
    gamma, eta = (magnetising.c0 + magnetising.c1) / 2, (magnetising.c0 - magnetising.c1) / 2
    magnetising.current = gamma * ago * (knee + wave[newest]) + eta * (wave[newest] - knee)


@kernel
def integrate(magnetising: Magnetising, wave: Array) -> float:
    magnetising.current += magnetising.c0 * wave[len(wave) - 1] + magnetising.c1 * wave[len(wave) - 2]
    return magnetising.current
