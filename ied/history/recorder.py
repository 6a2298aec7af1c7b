"""Cuts disturbances out of a stream of samples, with enough before each for a replay to settle and decide alike."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from ied.relay.bay import join_samples
from ied.relay.publish.trip_logic import BREAKER_BITS, TRIP_BITS
from processbus.support.kernel import Array
from processbus.support.trip_signals import FUNCTIONS

BEFORE_S, AFTER_S, LONGEST_S = 0.6, 0.4, 10.0


@dataclass(frozen=True)
class Disturbance:
    samples: Array
    trigger: int  # a sample's index

    @property
    def tripped(self) -> bool:
        return bool(self.samples["decision"]["trips"].any())


class Recorder:
    """Any new pickup or trip triggers. A record runs on while a function is timing."""

    def __init__(self, rate: int) -> None:
        self._rate = rate
        self._blocks: deque[Array] = deque()
        self._before = 0  # the pickups and trips of the last sample
        self._trigger: int | None = None
        self._until = 0

    def feed(self, samples: Array) -> list[Disturbance]:
        found = [self._feed(samples[at : at + self._rate // 4]) for at in range(0, len(samples), self._rate // 4)]
        return [disturbance for disturbance in found if disturbance]

    def _feed(self, samples: Array) -> Disturbance | None:
        self._blocks.append(samples)
        index, tripping = samples["index"], samples["outputs"] & 1
        trips = samples["outputs"] & TRIP_BITS & ~BREAKER_BITS
        signals = samples["decision"]["pickups"] | trips * tripping << len(FUNCTIONS)
        rising = np.flatnonzero(signals & ~np.r_[self._before, signals[:-1]])
        self._before = signals[-1]
        if len(rising) and self._trigger is None:
            self._trigger = int(index[rising[0]])
        busy = np.union1d(rising, np.flatnonzero((signals != 0) & (tripping == 0)))
        if self._trigger is not None and len(busy):
            self._until = min(int(index[busy[-1]] + AFTER_S * self._rate), int(self._trigger + LONGEST_S * self._rate))
        finished = self.finish() if self._trigger is not None and index[-1] >= self._until else None
        while self._trigger is None and self._blocks[0]["index"][-1] < index[-1] - 1.1 * BEFORE_S * self._rate:
            self._blocks.popleft()
        return finished

    def finish(self) -> Disturbance | None:
        """The disturbance in progress, if any."""
        trigger, self._trigger = self._trigger, None
        return None if trigger is None else self.around(trigger)

    def around(self, trigger: int) -> Disturbance:
        samples, per_pass = join_samples(self._blocks), max(1, self._rate // 1000)
        # Begin on a sample at which the functions ran, so that a replay runs them on the same ones.
        first = max(trigger - int(BEFORE_S * self._rate), int(samples["index"][0]))
        start = min(int(np.searchsorted(samples["index"], -(-first // per_pass) * per_pass)), len(samples) - 1)
        return Disturbance(samples[start:], trigger)
