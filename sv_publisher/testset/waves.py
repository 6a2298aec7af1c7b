"""What is injected: steady phasors with harmonics and offsets, and how one step leads to the next."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import block_diag

from processbus.support.kernel import Array
from processbus.support.sides import SIDES
from processbus.support.three_phase import CT_MATRICES
from sv_publisher.plant.network import SIDE_SIGNALS, SIGNALS
from sv_publisher.testset.relay import Relay

IS_CURRENT = np.array([".i" in name for name in SIGNALS])


def nothing() -> Array:
    """A phasor for each of SIGNALS."""
    return np.zeros(len(SIGNALS), complex)


def columns(side: str, quantity: str) -> slice:
    """Of a side's three currents, `i`, or voltages, `v`."""
    first = SIGNALS.index(f"{side}.{quantity}a")
    return slice(first, first + 3)


@dataclass(frozen=True)
class Waves:
    """In per unit, with a column for each of SIGNALS. Phasors are RMS values, and an angle of 0 is a cosine."""

    frequency_hz: float
    phasors: dict[int, Array]  # by harmonic order
    offsets: dict[float, Array] = field(default_factory=dict)  # by time constant

    def at(self, angles: Array, since_s: Array, used: Array) -> Array:
        """In those columns alone."""
        values = np.zeros((len(angles), len(used)))
        for order, whole in self.phasors.items():
            phasors = whole[used]
            turn = np.column_stack([np.cos(order * angles), -np.sin(order * angles)])
            values += turn @ (math.sqrt(2) * np.array([phasors.real, phasors.imag]))
        for time_constant_s, offsets in self.offsets.items():
            values += np.exp(-since_s / time_constant_s)[:, None] * offsets[used]
        return values


@dataclass(frozen=True)
class Step:
    waves: Waves
    duration_s: float
    rise_s: float = 0.0  # over which it fades in from the step before
    until: str | None = None  # a signal that ends it early
    becomes: bool = True
    offset_s: float = 0.0  # the time constant of an offset that keeps each current continuous
    prompt: bool = False  # it matters how soon after its signal it ends
    hz_per_s: float = 0.0


class Generator:
    """The angle runs on unbroken through every change of frequency."""

    def __init__(self, waves: Waves, used: Array) -> None:
        """`used` are the columns of SIGNALS that it gives."""
        self._used = used
        self._step, self._start_s, self._angle = Step(waves, math.inf), 0.0, 0.0
        self._before, self._before_start_s = waves, 0.0
        self._jump = np.zeros(len(used))

    def _angles(self, times_s: Array) -> Array:
        step, since_s = self._step, times_s - self._start_s
        return self._angle + math.tau * (step.waves.frequency_hz + step.hz_per_s * since_s / 2) * since_s

    def begin(self, step: Step, at_s: float) -> None:
        moment = np.array([at_s])
        last, angle = self.values(moment), self._angles(moment) % math.tau
        self._before, self._before_start_s = self._step.waves, self._start_s
        self._step, self._start_s, self._angle = step, at_s, float(angle[0])
        self._jump = (last - step.waves.at(angle, np.zeros(1), self._used)) * IS_CURRENT[self._used]

    def values(self, times_s: Array) -> Array:
        step, angles, since_s = self._step, self._angles(times_s), times_s - self._start_s
        values = step.waves.at(angles, since_s, self._used)
        if len(since_s) and since_s[0] < step.rise_s:
            left = np.cos(np.minimum(since_s / step.rise_s, 1) * math.pi / 2)[:, None] ** 2
            values += left * (self._before.at(angles, times_s - self._before_start_s, self._used) - values)
        elif step.offset_s:
            values += np.exp(-since_s / step.offset_s)[:, None] * self._jump
        return values


def rated_values(relay: Relay) -> Array:
    """1 pu of each of SIGNALS; 0 on a side that the bay lacks."""
    return np.array(
        [
            (relay.rated_a(side) if name.startswith("i") else relay.rated_v(side)) if side in relay.sides else 0.0
            for side in SIDES
            for name in SIDE_SIGNALS
        ]
    )


def to_primary(relay: Relay) -> Array:
    """Multiplies a row of per-unit values into what the CTs' leads and the VTs carry."""
    connections = (relay.sides[side].ct_connection if side in relay.sides else "star" for side in SIDES)
    wiring = block_diag(*(block_diag(CT_MATRICES[one].T, np.eye(len(SIDE_SIGNALS) - 3)) for one in connections))
    return rated_values(relay)[:, None] * wiring
