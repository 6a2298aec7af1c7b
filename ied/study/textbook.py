"""The yardstick: a plain differential relay, with Fourier phasors, two slopes and second-harmonic blocking by phase."""

import math

import numpy as np

from ied.relay.measure.zone import side_matrices
from ied.settings import Settings
from processbus.support.kernel import Array

PICKUP_PU, CORNERS_PU, SLOPES = 0.3, (1.0, 2.5), (0.5, 0.7)
SECOND_HARMONIC = 0.15
CONFIRM_CYCLES = 1 / 8


def _sliding_sums(values: Array, length: int) -> Array:
    """Row k is the sum of rows k to k + length − 1."""
    sums = np.cumsum(values, axis=0)
    return sums[length - 1 :] - np.concatenate([np.zeros_like(sums[:1]), sums[:-length]])


def _amplitudes(waves: Array, cycle: int, order: int) -> Array:
    turning = np.exp(-2j * math.pi * order * np.arange(len(waves)) / cycle)
    return np.abs(_sliding_sums((waves.T * turning).T, cycle)) * 2 / cycle


def first_trip(settings: Settings, currents: Array, rate: int) -> int | None:
    """The sample at which it trips. `currents` are primary amperes, shaped (samples, sides, 3)."""
    sides, cycle = len(settings.all_sides), round(rate / settings.frequency_hz)
    peaks = np.array([settings.channel_peak_a(side) for side in range(sides)])
    referred = np.einsum("spq,nsq->nsp", side_matrices(settings)[0][:sides], currents / peaks[:, None])
    restraint = _amplitudes(referred, cycle, 1).max(axis=1)
    fundamental, second = (_amplitudes(referred.sum(axis=1), cycle, order) for order in (1, 2))
    limit = PICKUP_PU + SLOPES[0] * (np.clip(restraint, *CORNERS_PU) - CORNERS_PU[0])
    limit += SLOPES[1] * np.maximum(restraint - CORNERS_PU[1], 0)
    operates, confirm = (fundamental > limit) & (second < SECOND_HARMONIC * fundamental), round(CONFIRM_CYCLES * cycle)
    confirmed = np.flatnonzero((_sliding_sums(operates, confirm) == confirm).any(axis=1))
    return int(confirmed[0]) + cycle + confirm - 2 if len(confirmed) else None
