"""The plant as a merging unit sees it: through CTs, VTs and an anti-alias filter."""

import functools
import math

import numpy as np
from scipy import signal

from processbus.support.kernel import Array
from sv_publisher.plant.ct import CtSet
from sv_publisher.plant.events import WiringFault
from sv_publisher.plant.network import SIGNALS, Network
from sv_publisher.scenario import Scenario

MIN_STEP_RATE = 16_000
_SETTLING_S = 0.04


@functools.cache
def _anti_alias(cutoff_hz: float, rate: int) -> Array:
    return signal.butter(2, cutoff_hz, fs=rate, output="sos")


def step_rate(scenario: Scenario) -> int:
    fastest = max(stream.sample_rate for stream in scenario.streams)
    return fastest * math.ceil(MIN_STEP_RATE / fastest)


class Plant:
    """Step k is at k / rate seconds; the first is `-lead_steps`. `ideal` leaves out the CTs, to compare them with."""

    def __init__(self, scenario: Scenario, rate: int | None = None, ideal: bool = False, lead_steps: int = 0) -> None:
        self.rate = rate or step_rate(scenario)
        lead = round(_SETTLING_S * self.rate)
        self.network = Network(scenario, self.rate, lead + lead_steps)
        self._cts = {}
        for index, side in enumerate(() if ideal else scenario.sides):
            self._cts[7 * index] = cts = CtSet(side.ct, scenario.rated_a[index], scenario.nominal_hz, 1 / self.rate)
            cts.start(self.network.phasors[7 * index : 7 * index + 3], 2 * math.pi * scenario.true_hz)
        self._gain = 1 + np.array([(0, 0, 0, 0, *side.vt_error_percent) for side in scenario.sides]).ravel() / 100
        self._broken = [
            (event.at_s, SIGNALS.index(f"{event.side}.{'i' if event.kind == 'open_ct' else 'v'}{phase.lower()}"))
            for event in scenario.events
            if isinstance(event, WiringFault)
            for phase in event.phases
        ]
        self._filter = _anti_alias(scenario.anti_alias_hz, self.rate)
        self._filter_state = np.zeros((1, 2, len(SIGNALS)))
        self.run(lead)

    def run(self, steps: int) -> Array:
        """Measured values in primary units, a row per step and a column per entry of SIGNALS."""
        first = self.network.step
        values = self.network.run(steps)
        values *= self._gain
        for column, cts in self._cts.items():
            values[:, column : column + 3] = cts.measure(values[:, column : column + 3])
        for time_s, column in self._broken:
            values[max(0, math.ceil(time_s * self.rate) - first) :, column] = 0.0
        values, self._filter_state = signal.sosfilt(self._filter, values, axis=0, zi=self._filter_state)
        return values
