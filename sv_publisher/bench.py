"""The simulated bay with its merging units: it turns time into frames, and lets scenarios follow each other."""

import math
from pathlib import Path

import numpy as np

from processbus.ethernet import NS, Batch
from processbus.support.kernel import Array
from sv_publisher.merging_unit.frames import MergingUnit, Wire
from sv_publisher.merging_unit.sampling import Sampler, channel_matrix
from sv_publisher.plant.instruments import Plant
from sv_publisher.scenario import Scenario

FADE_S = 0.4
LOCAL_ADDRESS = 0x020000000002


class Bench:
    """Time 0 is the top of a second, where every smpCnt is 0."""

    def __init__(self, scenario: Scenario, source: int = LOCAL_ADDRESS) -> None:
        self.plant, self._first = Plant(scenario), scenario
        self._units = [MergingUnit(stream, source, scenario.seed, scenario.streams) for stream in scenario.streams]
        self._matrices = [channel_matrix(stream.channels, scenario.side_names) for stream in scenario.streams]
        rates = sorted({stream.sample_rate for stream in scenario.streams})
        self._samplers = {rate: Sampler(scenario, self.plant.rate, rate, number) for number, rate in enumerate(rates)}
        self._wire = Wire()
        self._steps = 0
        self._fading: Plant | None = None
        self._begin(scenario, 0.0)

    @property
    def now_s(self) -> float:
        return self._steps / self.plant.rate

    def _begin(self, scenario: Scenario, at_s: float) -> None:
        self.scenario, self.started_s = scenario, at_s
        for unit in self._units:
            own = [one for one in scenario.impairments if one.stream in (None, unit.stream.sv_id)]
            unit.impairments = [one.model_copy(update={"at_s": one.at_s + at_s}) for one in own]

    def fits(self, scenario: Scenario) -> bool:
        """Whether it is the same bay, so that the relay's settings suit it too."""
        first, other = (
            (Path(one.settings).stem, one.rated_kv, one.transformer.vector_group, one.nominal_hz, bool(one.line))
            for one in (self._first, scenario)
        )
        return first == other

    def change_to(self, scenario: Scenario) -> None:
        """Fade out, and into another scenario's steady state, with no transient. The streams stay as they are."""
        lead = round(FADE_S * self.plant.rate)
        self._fading, self.plant = self.plant, Plant(scenario, self.plant.rate, lead_steps=lead)
        self._fade_from = self._steps
        self._begin(scenario, (self._steps + lead) / self.plant.rate)

    def open_breakers(self, at_s: float) -> None:
        for name, side in zip(self.plant.network.sides, self.scenario.sides, strict=True):
            if not side.breaker_stuck:
                self.plant.network.open_breaker(name, at_s - self.started_s)

    def advance(self, until_s: float) -> tuple[Batch, Array]:
        """The frames due before `until_s`, and the LAN of each."""
        steps = max(1, round(until_s * self.plant.rate) - self._steps)
        block = self.plant.run(steps)
        if self._fading:
            progress = np.minimum((self._steps - self._fade_from + np.arange(steps)) / (FADE_S * self.plant.rate), 1)
            shown = np.where(progress[:, None] < 0.5, self._fading.run(steps), block)
            block = shown * np.cos(progress * math.pi)[:, None] ** 2
            self._fading = self._fading if progress[-1] < 1 else None
        self._steps += steps
        samples = {rate: sampler.take(block) for rate, sampler in self._samplers.items()}
        units = zip(self._units, self._matrices, strict=True)
        fresh = [frames for unit, matrix in units for frames in unit.frames(samples[unit.stream.sample_rate] @ matrix)]
        return self._wire.due(fresh, round(self.now_s * NS))
