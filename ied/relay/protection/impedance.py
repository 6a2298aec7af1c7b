"""Four estimators of a loop's resistance and reactance. Reactance is given at nominal frequency."""

import math

from ied.relay.measure import waveform
from ied.relay.measure.fourier import FUNDAMENTAL, Basis, phasor
from processbus.support.kernel import Array, kernel

ESTIMATORS = ("line_model", "fourier", "two_samples", "three_samples")
LINE_MODEL, FOURIER, TWO_SAMPLES, THREE_SAMPLES = range(len(ESTIMATORS))
STEP_CYCLES = 1 / 40  # of a derivative: a shorter one amplifies noise


@kernel
def window_length(basis: Basis) -> int:
    return basis.length + 2 * _step(basis)


@kernel
def _step(basis: Basis) -> int:
    return max(1, int(basis.cycle * STEP_CYCLES + 0.5))


@kernel
def _phasor(basis: Basis, wave: Array, back: int) -> complex:
    return phasor(basis, wave[len(wave) - back - basis.length : len(wave) - back], FUNDAMENTAL)


@kernel
def _two_samples(basis: Basis, wave: Array) -> complex:
    """From two successive values of the cosine filter, which all but removes a decaying offset."""
    angle = basis.angle * 2 * _step(basis)
    newer, older = _phasor(basis, wave, 0).real, _phasor(basis, wave, 2 * _step(basis)).real
    return complex(newer, (older - newer * math.cos(angle)) / math.sin(angle))


@kernel
def _mean(wave: Array, length: int, back: int) -> float:
    return waveform.mean(wave[len(wave) - back - length : len(wave) - back])


@kernel
def solve(u: complex, i: complex, slope: complex) -> complex:
    """R + jX from u = R i + X slope, which holds for the real and the imaginary parts alike."""
    determinant = i.real * slope.imag - i.imag * slope.real
    return complex(u.real * slope.imag - u.imag * slope.real, i.real * u.imag - i.imag * u.real) / (determinant + 1e-30)


@kernel
def estimate(estimator: int, basis: Basis, nominal_angle: float, u: Array, i: Array, i_inductive: Array) -> complex:
    """`i` and `i_inductive` differ in an earth loop, whose R and X are compensated apart.

    `basis` is tuned to the frequency that the estimator assumes, and `nominal_angle` is per sample.
    """
    step, scale = _step(basis), 1j * basis.angle / nominal_angle
    if estimator == FOURIER:
        return solve(_phasor(basis, u, 0), _phasor(basis, i, 0), _phasor(basis, i_inductive, 0) * scale)
    if estimator == TWO_SAMPLES:
        return solve(_two_samples(basis, u), _two_samples(basis, i), _two_samples(basis, i_inductive) * scale)
    # The derivative is centred on the same instant as u and i.
    per_radian = 1 / (2 * math.sin(nominal_angle * step))
    if estimator == LINE_MODEL:
        slope = (_phasor(basis, i_inductive, 0) - _phasor(basis, i_inductive, 2 * step)) * per_radian
        return solve(_phasor(basis, u, step), _phasor(basis, i, step), slope)
    # The equation at two instants a quarter cycle apart, on means that take out noise and ringing.
    span = int(basis.cycle / 4)
    newer = _mean(i_inductive, span, 0) - _mean(i_inductive, span, 2 * step)
    older = _mean(i_inductive, span, span) - _mean(i_inductive, span, span + 2 * step)
    voltage = complex(_mean(u, span, step), _mean(u, span, span + step))
    current = complex(_mean(i, span, step), _mean(i, span, span + step))
    return solve(voltage, current, complex(newer, older) * per_radian)
