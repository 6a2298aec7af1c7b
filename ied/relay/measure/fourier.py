"""Full-cycle Fourier phasors at any frequency. A phasor's real part is the wave's value at the newest sample."""

import cmath
import math

from processbus.support.kernel import Array, Struct, array, kernel

MAX_CYCLE = 400  # samples: 15360 a second at 40 Hz
FUNDAMENTAL, SECOND, FIFTH = range(3)
ORDERS = (1, 2, 5)
LEAD = cmath.exp(2j * math.pi / 3)


class Basis(Struct):
    cycle: float  # in samples
    length: int  # of the window, whose oldest sample counts in part
    angle: float  # per sample
    per_angle: float
    # For one cycle and for two: the whole samples in that time, and the weights of the four around its end.
    delays: Array = array(int, 2)
    delay_weights: Array = array(float, 2, 4)
    cosines: Array = array(float, len(ORDERS), MAX_CYCLE)
    sines: Array = array(float, len(ORDERS), MAX_CYCLE)


@kernel
def tune(basis: Basis, cycle: float) -> None:
    basis.cycle, basis.length, basis.angle = cycle, math.ceil(cycle - 1e-9), 2 * math.pi / cycle
    basis.per_angle = 1 / basis.angle
    for at, weights in enumerate(basis.delay_weights):
        basis.delays[at] = int((at + 1) * cycle)
        x = (at + 1) * cycle - basis.delays[at]
        weights[0], weights[1] = x * (x - 1) * (x + 1) / 6, -(x + 1) * (x - 2) * x / 2
        weights[2], weights[3] = (x + 1) * (x - 2) * (x - 1) / 2, -x * (x - 1) * (x - 2) / 6
    for harmonic, order in enumerate(ORDERS):
        weight, turn = complex(2 / cycle), cmath.exp(1j * order * basis.angle)
        for at in range(basis.length - 1, -1, -1):
            weight *= 1.0 if at else cycle - (basis.length - 1)
            basis.cosines[harmonic, at], basis.sines[harmonic, at] = weight.real, weight.imag
            weight *= turn


@kernel
def phasor(basis: Basis, window: Array, harmonic: int) -> complex:
    """`window` holds `basis.length` samples, oldest first."""
    cosines, sines, real, imaginary = basis.cosines[harmonic], basis.sines[harmonic], 0.0, 0.0
    for at in range(len(window)):
        real += window[at] * cosines[at]
        imaginary += window[at] * sines[at]
    return complex(real, imaginary)


@kernel
def three_phasors(basis: Basis, history: Array, end: int) -> tuple[complex, complex, complex]:
    """The fundamentals of three rows' cycles that end before `end`. In one loop, they share the basis."""
    cosines, sines, first = basis.cosines[FUNDAMENTAL], basis.sines[FUNDAMENTAL], end - basis.length
    a, b, c = history[0, first:end], history[1, first:end], history[2, first:end]
    a_real = a_imaginary = b_real = b_imaginary = c_real = c_imaginary = 0.0
    for at in range(len(a)):
        a_real, a_imaginary = a_real + a[at] * cosines[at], a_imaginary + a[at] * sines[at]
        b_real, b_imaginary = b_real + b[at] * cosines[at], b_imaginary + b[at] * sines[at]
        c_real, c_imaginary = c_real + c[at] * cosines[at], c_imaginary + c[at] * sines[at]
    return complex(a_real, a_imaginary), complex(b_real, b_imaginary), complex(c_real, c_imaginary)


@kernel
def squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def size(value: complex) -> float:
    return math.sqrt(squared(value))


@kernel
def sizes(phasors: Array) -> tuple[float, float, float]:
    return size(phasors[0]), size(phasors[1]), size(phasors[2])


@kernel
def largest(phasors: Array | tuple[complex, complex, complex]) -> float:
    return math.sqrt(max(squared(phasors[0]), squared(phasors[1]), squared(phasors[2])))


@kernel
def smallest(phasors: Array | tuple[complex, complex, complex]) -> float:
    return math.sqrt(min(squared(phasors[0]), squared(phasors[1]), squared(phasors[2])))


@kernel
def sequences(phasors: Array | tuple[complex, complex, complex]) -> tuple[complex, complex, complex]:
    """Zero, positive and negative sequence."""
    a, b, c, lag = phasors[0], phasors[1], phasors[2], LEAD.conjugate()
    return (a + b + c) * (1 / 3), (a + LEAD * b + lag * c) * (1 / 3), (a + lag * b + LEAD * c) * (1 / 3)


@kernel
def lead_deg(value: complex, reference: complex) -> float:
    return math.degrees(cmath.phase(value * reference.conjugate()))
