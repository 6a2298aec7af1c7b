"""The adaptive orthogonal-component former: a phasor that stays true off nominal frequency without being told it.

A short filter leaves the fundamental u. With v, the same a little earlier, (u + v)/2 and (u − v)/2 are 90° apart at
any frequency, and the ratio of their amplitudes tells both the frequency and how to combine them.
"""

import functools
import math

import numpy as np

from processbus.support.kernel import Array, Struct, array, kernel

MAX_TAPS = 18
_BAND = (0.86, 1.14)  # of nominal; a ratio that means any other frequency comes from a transient
_MEMORY = 0.75  # of the ratio's evidence, per call


class Former(Struct):
    taps: int
    stride: int
    delay: int
    length: int  # of the window that `form` reads
    weights: Array = array(float, MAX_TAPS)
    least_tangent: float
    most_tangent: float
    correction: Array = array(float, 4)  # of the filter's gain, as a polynomial in the tangent


class Evidence(Struct):
    """The recent A and B of one channel. Both vanish four times a cycle, so their sums carry the ratio across."""

    a: float
    b: float


def filters(taps: int, step_angle: float) -> tuple[Array, Array]:
    """The fundamental's cosine and sine filters, newest sample first, for samples `step_angle` radians apart."""
    time = -step_angle * np.arange(taps)
    harmonics = [wave(order * time) for order in range(1, taps // 2) for wave in (np.cos, np.sin)]
    inverse = np.linalg.pinv(np.column_stack([np.ones(taps), time, *harmonics]), rcond=1e-13)
    return inverse[2], inverse[3]


@functools.cache
def _design(cycle: float) -> tuple[int, Array]:
    """The stride and filter that amplify noise least, among those a little over a cycle long."""
    designs = [
        (stride, filters(taps, 2 * math.pi * stride / cycle)[0])
        for taps in range(6, MAX_TAPS + 1, 2)
        for stride in range(1, math.ceil(cycle / 4))
        if (taps - 2) * stride < 0.999 * cycle + stride and 1.0 <= (taps - 1) * stride / cycle <= 1.25
    ]
    return min(designs, key=lambda design: float(design[1] @ design[1]))


def configure(former: Former, cycle: float) -> None:
    former.stride, weights = _design(cycle)
    former.taps, former.weights[: len(weights)] = len(weights), weights
    former.delay = max(1, round(cycle / 8))
    former.length = (former.taps - 1) * former.stride + 2 * former.delay + 1
    angles = np.linspace(*_BAND, 15) * 2 * math.pi / cycle
    gains = np.abs(np.exp(-1j * np.outer(angles, np.arange(len(weights)) * former.stride)) @ weights)
    tangents = np.tan(angles * former.delay / 2)
    former.least_tangent, former.most_tangent = tangents[[0, -1]]
    former.correction[:] = np.polyfit(tangents, 1 / gains, 3)


@kernel
def _filtered(former: Former, window: Array, back: int) -> float:
    total = 0.0
    for tap in range(former.taps):
        total += former.weights[tap] * window[len(window) - 1 - back - tap * former.stride]
    return total


@kernel
def form(former: Former, evidence: Evidence, window: Array) -> complex:
    u, v = _filtered(former, window, 0), _filtered(former, window, former.delay)
    w = _filtered(former, window, 2 * former.delay)
    u1, u2 = (u + v) / 2, (u - v) / 2
    a, b = abs(((v + w) / 2) ** 2 - u1**2), abs(u2**2 - ((v - w) / 2) ** 2)
    if a * former.least_tangent**2 < b < a * former.most_tangent**2:
        evidence.a, evidence.b = _MEMORY * evidence.a + a, _MEMORY * evidence.b + b
    middle = (former.least_tangent + former.most_tangent) / 2
    tangent = math.sqrt(evidence.b / evidence.a) if evidence.a > 1e-30 else middle
    gain = 0.0
    for coefficient in former.correction:
        gain = gain * tangent + coefficient
    return complex(u, u1 * tangent - u2 / tangent) * gain
