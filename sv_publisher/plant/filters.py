"""The instruments' filters, as SciPy's second-order sections. Importing `scipy.signal` would double the start-up."""

import functools
import math

import numpy as np

from processbus.support.kernel import Array, kernel

_CVT_BURDEN_TAN_PHI = 0.4


@functools.cache
def butterworth(order: int, cutoff_hz: float, rate: int) -> Array:
    """A low pass, by the bilinear transform."""
    k = math.tan(math.pi * cutoff_hz / rate)
    sections = [[k, k, 0, k + 1, k - 1, 0]] * (order % 2)
    for pair in range(order // 2):
        damping = 2 * k * math.sin(math.pi * (pair + 0.5) / order)
        sections.append([k * k, 2 * k * k, k * k, 1 + damping + k * k, 2 * k * k - 2, 1 - damping + k * k])
    return np.array([np.divide(section, section[3]) for section in sections])


def capacitive_vt(burden: float, nominal_hz: float, rate: int) -> Array:
    """The divider's capacitance, tuned out by a reactor, feeds a resistance and an inductance in parallel."""
    omega, k = math.tan(math.pi * nominal_hz / rate), _CVT_BURDEN_TAN_PHI
    poles = omega * np.roots([burden, 1 + burden * k, burden, burden * k])
    real, *pair = sorted((1 + poles) / (1 - poles), key=lambda pole: abs(pole.imag))  # by the bilinear transform
    gain = omega / burden / np.prod(1 - poles).real
    return np.array([[gain, gain, 0, 1, -real.real, 0], [1, -2, 1, *np.poly(pair).real]])


@kernel
def _pass_through(sections: Array, state: Array, values: Array) -> None:
    for number in range(len(sections)):
        section, held = sections[number], state[number]
        for step in range(len(values)):
            for channel in range(values.shape[1]):
                given = values[step, channel]
                values[step, channel] = passed = section[0] * given + held[0, channel]
                held[0, channel] = section[1] * given - section[4] * passed + held[1, channel]
                held[1, channel] = section[2] * given - section[5] * passed


class Filter:
    def __init__(self, sections: Array, channels: int) -> None:
        self._sections, self._state = np.ascontiguousarray(sections), np.zeros((len(sections), 2, channels))

    def __call__(self, values: Array) -> Array:
        values = np.array(values, float, order="C")
        _pass_through(self._sections, self._state, values)
        return values
