"""Samples the plant at each stream's rate, with the converter's noise, offset and rounding."""

import math
from collections.abc import Sequence

import numpy as np

from processbus.support.kernel import Array
from sv_publisher.plant.instruments import Plant
from sv_publisher.plant.network import signals_of
from sv_publisher.scenario import Scenario

_VOLTAGE_RANGE = 4.0  # over the rated peak


def _converter(scenario: Scenario, index: int) -> Array:
    """For each of a side's channels: its rated value, its offset, one count (0 for no rounding), and full scale."""
    side, rated_a, volts = (
        scenario.sides[index],
        scenario.rated_a[index],
        scenario.rated_kv[index] * 1000 / math.sqrt(3),
    )
    unit, rated = side.merging_unit, np.array([rated_a] * 4 + [volts] * 3)
    offsets = np.random.default_rng([scenario.seed, index, 1]).uniform(-1, 1, len(rated)) * unit.offset_percent / 100
    limits = math.sqrt(2) * np.array(
        [(side.ct.primary_a or rated_a) * unit.current_range] * 4 + [volts * _VOLTAGE_RANGE] * 3
    )
    return np.array([rated, rated * offsets, limits / 2 ** (unit.bits - 1) if unit.bits else 0 * limits, limits])


class Sampler:
    """Turns consecutive blocks of plant steps into samples at one rate."""

    def __init__(self, scenario: Scenario, step_rate: int, sample_rate: int, number: int = 0) -> None:
        self._step_rate, self._sample_rate = step_rate, sample_rate
        self._random = np.random.default_rng([scenario.seed, number])
        rated, offsets, steps, limits = np.hstack([_converter(scenario, side) for side in range(len(scenario.sides))])
        self._noise, self._rounded = rated * scenario.noise_percent / 100, steps > 0
        self._offsets, self._step_sizes, self._limits = offsets, steps[self._rounded], limits[self._rounded]
        self._last = np.zeros((1, len(rated)))
        self._steps = 0
        self.count = 0

    def take(self, block: Array) -> Array:
        end = (self._steps + len(block) - 1) * self._sample_rate // self._step_rate + 1
        position = np.arange(self.count, end) * self._step_rate - self._steps * self._sample_rate
        if self._step_rate % self._sample_rate == 0:
            values = block[position // self._sample_rate]
        else:
            after = -(-position // self._sample_rate)
            back = (after - position / self._sample_rate)[:, None]
            values = block[after] * (1 - back) + np.vstack([self._last, block])[after] * back
        self._last, self._steps, self.count = block[-1:], self._steps + len(block), end
        values = values + self._offsets + self._noise * self._random.standard_normal(values.shape)
        clipped = np.clip(values[:, self._rounded], -self._limits, self._limits)
        values[:, self._rounded] = np.round(clipped / self._step_sizes) * self._step_sizes
        return values


def channel_matrix(channels: list[str], sides: Sequence[str] = ("hv", "lv")) -> Array:
    """Multiplies a row of these sides' signals into a stream's channels."""
    signals = signals_of(sides)
    matrix = np.zeros((len(signals), len(channels)))
    for column, signed in enumerate(channels):
        name = signed.lstrip("-")
        parts = [name[:-1] + phase for phase in "abc"] if name.endswith("n") else [] if name == "zero" else [name]
        matrix[[signals.index(part) for part in parts], column] = 1.0 if name == signed else -1.0
    return matrix


def simulate(scenario: Scenario, ideal: bool = False) -> Array:
    """The whole scenario, open loop, at its first stream's rate: a row per sample, and a column per signal."""
    plant = Plant(scenario, ideal=ideal)
    sampler = Sampler(scenario, plant.rate, scenario.streams[0].sample_rate)
    return sampler.take(plant.run(round(scenario.duration_s * plant.rate)))
