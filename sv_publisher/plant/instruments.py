"""The plant as its merging units see it: through CTs, VTs and anti-alias filters, and by their own clocks."""

import math

import numpy as np

from processbus.support.kernel import Array
from processbus.support.three_phase import CT_MATRICES
from sv_publisher.plant.ct import CtSet
from sv_publisher.plant.equipment import Side
from sv_publisher.plant.events import ClockStep, WiringFault
from sv_publisher.plant.filters import Filter, butterworth, capacitive_vt
from sv_publisher.plant.network import SIDE_SIGNALS, Network
from sv_publisher.scenario import Scenario

MIN_STEP_RATE = 16_000
_SETTLING_S, _CVT_SETTLING_S = 0.04, 0.5
_CURRENTS, _VOLTAGES = slice(0, 3), slice(4, 7)


class _Instruments:
    """One side's. `ideal` leaves out the CTs."""

    def __init__(self, scenario: Scenario, index: int, rate: int, phasors: Array, ideal: bool) -> None:
        side: Side = scenario.sides[index]
        self._rate, omega, unit = rate, math.tau * scenario.true_hz, side.merging_unit
        self._cts = None if ideal else CtSet(side.ct, scenario.rated_a[index], scenario.nominal_hz, 1 / rate)
        self._ct_connection = side.ct_connection
        if self._cts:
            self._cts.start(phasors[_CURRENTS], omega)
        self._vt_gain, self._cvt = 1 + np.array(side.vt_error_percent) / 100, None
        if side.vt == "capacitive":
            self._cvt = Filter(capacitive_vt(side.cvt_burden, scenario.nominal_hz, rate), 3)
            past = np.exp(1j * omega * np.arange(1 - round(_CVT_SETTLING_S * rate), 1) / rate)
            self._cvt(np.outer(past, phasors[_VOLTAGES]).imag)
        cutoff_hz = unit.anti_alias_hz or scenario.anti_alias_hz
        self._anti_alias = Filter(butterworth(unit.anti_alias_order, cutoff_hz, rate), len(SIDE_SIGNALS))
        own = [event for event in scenario.events if getattr(event, "side", None) == scenario.side_names[index]]
        self._broken = [
            (event.at_s, SIDE_SIGNALS.index(f"{'i' if event.kind == 'open_ct' else 'v'}{phase.lower()}"))
            for event in own
            if isinstance(event, WiringFault)
            for phase in event.phases
        ]
        self._clock_errors = [(-math.inf, unit.clock_error_s)]
        self._clock_errors += [(event.at_s, event.step_s) for event in own if isinstance(event, ClockStep)]
        self.largest_clock_error_s = sum(abs(error_s) for _, error_s in self._clock_errors)
        self._past = np.zeros((0, len(SIDE_SIGNALS)))

    def measure(self, values: Array, first_step: int) -> Array:
        if self._cts:
            values[:, _CURRENTS] = self._cts.measure(values[:, _CURRENTS])
        if self._ct_connection != "star":
            values[:, _CURRENTS] = values[:, _CURRENTS] @ CT_MATRICES[self._ct_connection].T
        if self._cvt:
            values[:, _VOLTAGES] = self._cvt(values[:, _VOLTAGES])
        values[:, _VOLTAGES] *= self._vt_gain
        for time_s, column in self._broken:
            values[max(0, math.ceil(time_s * self._rate) - first_step) :, column] = 0.0
        return self._anti_alias(values)

    def by_own_clock(self, values: Array, first_step: int, ahead: int) -> Array:
        """`values` begin `ahead` steps after `first_step`, so that a clock may be late as well as early."""
        known = np.vstack([self._past if len(self._past) else np.zeros((2 * ahead, values.shape[1])), values])
        self._past, rows = known[-2 * ahead :], np.arange(len(values))
        errors_s = sum(error_s * (first_step + rows >= at_s * self._rate) for at_s, error_s in self._clock_errors)
        whole, part = np.divmod(rows + ahead + errors_s * self._rate, 1)
        before = whole.astype(int)
        return known[before] + part[:, None] * (known[before + 1] - known[before])


def step_rate(scenario: Scenario) -> int:
    fastest = max(stream.sample_rate for stream in scenario.streams)
    return fastest * math.ceil(MIN_STEP_RATE / fastest)


class Plant:
    """Step k is at k / rate seconds; the first is `-lead_steps`. `ideal` leaves out the CTs, to compare them with."""

    def __init__(self, scenario: Scenario, rate: int | None = None, ideal: bool = False, lead_steps: int = 0) -> None:
        self.rate = rate or step_rate(scenario)
        lead = round(_SETTLING_S * self.rate)
        self.network = Network(scenario, self.rate, lead + lead_steps)
        self._sides = [
            _Instruments(scenario, index, self.rate, phasors, ideal)
            for index, phasors in enumerate(self.network.phasors.reshape(-1, len(SIDE_SIGNALS)))
        ]
        clock_error_s = max(side.largest_clock_error_s for side in self._sides)
        self._ahead = math.ceil(clock_error_s * self.rate) + 1 if clock_error_s else 0
        self.run(lead + self._ahead)

    @property
    def step(self) -> int:
        """The next one to be measured."""
        return self.network.circuit.step - self._ahead

    def run(self, steps: int) -> Array:
        """Measured values in primary units, a row per step and a column for each of the sides' signals."""
        first, primary = self.step, self.network.run(steps)
        for side, values in zip(self._sides, np.hsplit(primary, len(self._sides)), strict=True):
            measured = side.measure(values, first + self._ahead)
            values[:] = side.by_own_clock(measured, first, self._ahead) if self._ahead else measured
        return primary
