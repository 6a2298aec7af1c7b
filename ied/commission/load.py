"""Finds the steady load in a record or on the bus, and shows it as an engineer would read it off a relay."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ied.relay.measure.zone import side_matrices
from ied.relay.sample import COLUMNS, VOLTAGE_COLUMN
from ied.settings import Settings
from ied.settings.limits import MAX_SIDES
from processbus.support.kernel import Array

LEAST_LOAD_PU = 0.02
_WINDOW_CYCLES = 2  # a disturbance record may hold little more before its fault
_MOST_DISTORTION, _MOST_CHANGE = 0.1, 0.05  # as shares of the power, and of the largest current
_OUTLASTS_FAULTS_S, _ENOUGH_S = 1.0, 2.0
_BEFORE_TRIP_S = 0.15  # a fault too small to disturb the load may have stood this long


@dataclass(frozen=True)
class Load:
    """Phasors in pu, by side and phase; NaN where there is no measurement."""

    currents: Array
    voltages: Array


def _peaks(settings: Settings) -> Array:
    peaks = np.ones((MAX_SIDES, COLUMNS))
    for index, side in enumerate(settings.all_sides):
        peaks[index, :VOLTAGE_COLUMN] = settings.channel_peak_a(index)
        peaks[index, VOLTAGE_COLUMN:] = side.rated_kv * 1000 * math.sqrt(2 / 3)
    return peaks


class SteadiestLoad:
    """Watches a replay for the load with which it begins, or else for a later one that outlasts any fault."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._peaks, self._live = settings, _peaks(settings), list(settings.live_sides)
        self._waiting = np.zeros((0, MAX_SIDES, COLUMNS))
        self._run: list[Array] = []  # the phasors of steady windows in a row
        self._trips = np.zeros(0, bool)  # for each sample that waits
        self._from_the_start, self._found = True, False
        self.load: Load | None = None

    def feed(self, rate: int, samples: Array) -> None:
        inputs = np.where(samples["synchronised"][:, None, None], samples["inputs"] / self._peaks, np.nan)
        self._waiting = np.concatenate([self._waiting, inputs])
        self._trips = np.concatenate([self._trips, samples["decision"]["trips"].any(axis=1)])
        length, hz = round(_WINDOW_CYCLES * rate / self._settings.frequency_hz), samples["decision"]["frequency_hz"]
        for first in range(0, len(self._waiting) - length + 1, length):
            window, tracked = self._waiting[first : first + length], hz[min(first, len(hz) - 1)]
            if not self._found and self._trips[first : first + length].any() and self._from_the_start:
                self._stop_before_trip(length / rate)
            if not self._found and np.isfinite(window[:, self._live, :3]).all():
                self._take(window, math.tau * tracked / rate, length / rate)
        taken = len(self._waiting) // length * length
        self._waiting, self._trips = self._waiting[taken:], self._trips[taken:]

    def _keep(self, windows: list[Array]) -> None:
        mean = np.mean(windows, axis=0)
        self.load = Load(mean[:, :3], mean[:, VOLTAGE_COLUMN:])

    def _stop_before_trip(self, window_s: float) -> None:
        """Wrong wiring trips too, but the load before that trip shows it just as well."""
        if before := self._run[: -math.ceil(_BEFORE_TRIP_S / window_s)]:
            self._keep(before)
            self._found = True

    def _take(self, window: Array, angle: float, window_s: float) -> None:
        weights = np.hanning(len(window) + 1)[:-1] * 2 / len(window)  # they keep an error of frequency harmless
        phasors = np.tensordot(2 * weights * np.exp(-1j * angle * np.arange(len(window))), window, 1)
        sizes, power = np.abs(phasors[self._live, :3]), 2 * np.sum(np.mean(window[:, self._live, :3] ** 2, axis=0))
        clean = sizes.max() > LEAST_LOAD_PU and abs(power / np.sum(sizes**2) - 1) < _MOST_DISTORTION
        last = np.abs(self._run[-1][self._live, :3]) if self._run else sizes
        if not clean or np.abs(sizes - last).max() > _MOST_CHANGE * sizes.max():
            self._found, self._from_the_start, self._run = bool(self.load), False, []
            return
        if self._run:  # turned to match the first, so that they can be averaged
            turn = np.vdot(self._run[0][self._live, :3], phasors[self._live, :3])
            phasors *= abs(turn) / turn
        self._run.append(phasors)
        if self._from_the_start or len(self._run) * window_s > _OUTLASTS_FAULTS_S:
            self._keep(self._run[:-1] or self._run)  # a fault may have begun in the last
            self._found = len(self._run) * window_s > _ENOUGH_S


def referred_currents(settings: Settings, load: Load) -> dict[int, Array]:
    """Each side's, at the cores."""
    return {side: side_matrices(settings)[0][side] @ load.currents[side] for side in settings.live_sides}


def readings(settings: Settings, load: Load) -> Iterator[str]:
    """Primary RMS values, with angles against the first phase A voltage, or else current."""
    candidates = [*load.voltages[:, 0], *load.currents[:, 0]]
    reference, rms = next((v for v in candidates if abs(v) > LEAST_LOAD_PU), 1), _peaks(settings) / math.sqrt(2)
    yield f"{'':16}" + "".join(f"{phase:>22}" for phase in "ABC")
    for side in settings.live_sides:
        for name, phasors, unit, scale in (
            ("current", load.currents[side], "A", rms[side, 0]),
            ("voltage", load.voltages[side], "kV", rms[side, VOLTAGE_COLUMN] / 1000),
        ):
            if np.isfinite(phasors).all():
                cells = (
                    f"{abs(v) * scale:.5g} {unit} {math.degrees(cmath.phase(v / reference)):6.1f}°" for v in phasors
                )
                yield f"{settings.side_names[side] + ' ' + name:16}" + "".join(f"{cell:>22}" for cell in cells)
    if settings.transformer:
        referred = np.array(list(referred_currents(settings, load).values()))
        by_half_sum = settings.differential.restraint == "half_sum"
        restraint = np.abs(referred).sum(axis=0) / 2 if by_half_sum else np.abs(referred).max(axis=0)
        for name, values in (("differential", np.abs(referred.sum(axis=0))), ("restraint", restraint)):
            yield f"{name:16}" + "".join(f"{value:19.3f} pu" for value in values)
