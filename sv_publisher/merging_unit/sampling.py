"""Samples the plant at each stream's rate, and adds the converter's noise."""

import math

import numpy as np

from processbus.support.kernel import Array
from sv_publisher.plant.instruments import Plant
from sv_publisher.plant.network import SIGNALS
from sv_publisher.scenario import Scenario


class Sampler:
    """Turns consecutive blocks of plant steps into samples at one rate."""

    def __init__(self, scenario: Scenario, step_rate: int, sample_rate: int, number: int = 0) -> None:
        self._step_rate, self._sample_rate = step_rate, sample_rate
        rated = [
            [a] * 4 + [kv * 1000 / math.sqrt(3)] * 3 for a, kv in zip(scenario.rated_a, scenario.rated_kv, strict=True)
        ]
        self._noise = np.ravel(rated) * scenario.noise_percent / 100
        self._random = np.random.default_rng([scenario.seed, number])
        self._last = np.zeros((1, len(SIGNALS)))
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
        return values + self._noise * self._random.standard_normal(values.shape)


def channel_matrix(channels: list[str]) -> Array:
    """Multiplies a row of SIGNALS into a stream's channels."""
    matrix = np.zeros((len(SIGNALS), len(channels)))
    for column, name in enumerate(channels):
        parts = [name[:-1] + phase for phase in "abc"] if name.endswith("n") else [] if name == "zero" else [name]
        matrix[[SIGNALS.index(part) for part in parts], column] = 1.0
    return matrix


def simulate(scenario: Scenario, ideal: bool = False) -> Array:
    """The whole scenario, open loop, at its first stream's rate: a row per sample, a column per entry of SIGNALS."""
    plant = Plant(scenario, ideal=ideal)
    sampler = Sampler(scenario, plant.rate, scenario.streams[0].sample_rate)
    return sampler.take(plant.run(round(scenario.duration_s * plant.rate)))
