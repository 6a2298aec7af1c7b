"""Full-cycle Fourier phasors at any frequency. A phasor's real part is the wave's value at the newest sample."""

import cmath
import math

from processbus.support.kernel import Array, Struct, array, kernel

MAX_CYCLE = 400  # samples: 15360 a second at 40 Hz
FUNDAMENTAL, SECOND, FIFTH = range(3)
_ORDERS = (1, 2, 5)
LEAD = cmath.exp(2j * math.pi / 3)


class Basis(Struct):
    cycle: float  # in samples
    length: int  # of the window, whose oldest sample counts in part
    angle: float  # per sample
    cosines: Array = array(float, len(_ORDERS), MAX_CYCLE)
    sines: Array = array(float, len(_ORDERS), MAX_CYCLE)


@kernel
def tune(basis: Basis, cycle: float) -> None:
    basis.cycle, basis.length, basis.angle = cycle, math.ceil(cycle - 1e-9), 2 * math.pi / cycle
    for harmonic, order in enumerate(_ORDERS):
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
def size(value: complex) -> float:
    """Several times faster than `abs`, which guards against overflow."""
    return math.sqrt(value.real * value.real + value.imag * value.imag)


@kernel
def sizes(phasors: Array) -> tuple[float, float, float]:
    return size(phasors[0]), size(phasors[1]), size(phasors[2])


@kernel
def largest(phasors: Array) -> float:
    return max(sizes(phasors))


@kernel
def smallest(phasors: Array) -> float:
    return min(sizes(phasors))


@kernel
def sequences(phasors: Array | tuple[complex, complex, complex]) -> tuple[complex, complex, complex]:
    """Zero, positive and negative sequence."""
    a, b, c, lag = phasors[0], phasors[1], phasors[2], LEAD.conjugate()
    return (a + b + c) * (1 / 3), (a + LEAD * b + lag * c) * (1 / 3), (a + lag * b + LEAD * c) * (1 / 3)


@kernel
def lead_deg(value: complex, reference: complex) -> float:
    return math.degrees(cmath.phase(value * reference.conjugate()))
