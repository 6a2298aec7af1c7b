"""Current transformers: primary current = secondary current + magnetising current, and dΨ/dt drives the burden."""

import math
from typing import Any

import numpy as np

from processbus.support.kernel import Array, Struct, array, kernel
from sv_publisher.plant.equipment import CT_CLASSES, CurrentTransformer

_STEEL_EXPONENT = 21
_STEEL_KNEE_SHARE = 0.2  # peak magnetising current at the limit factor, which makes the composite error about 5 %
_LOOP_WIDTH = 0.3  # of the knee flux: what it takes to cross from the middle of the hysteresis loop to its edge


class _Cores(Struct):
    """Three CTs, in secondary units."""

    step_s: float
    resistance: float
    inductance: float
    neutral: float
    loss: float
    magnetising_h: float
    saturated_h: float
    knee: float
    steel_amperes: float
    coercive_amperes: float
    remanence: Array = array(float, 3)  # of a core without hysteresis
    friction: Array = array(float, 3)  # of one with it: the current that holds the flux where it is
    flux: Array = array(float, 3, 3)  # now and the two steps before, by phase
    secondary: Array = array(float, 3, 3)


@kernel
def _saturation(cores: _Cores, flux: float) -> tuple[float, float]:
    """The magnetising current that saturation adds, and its slope."""
    if cores.steel_amperes:
        power = (flux / cores.knee) ** (_STEEL_EXPONENT - 1) * cores.steel_amperes / cores.knee
        return power * flux, power * _STEEL_EXPONENT
    if abs(flux) <= cores.knee:
        return 0.0, 0.0
    return (flux - math.copysign(cores.knee, flux)) / cores.saturated_h, 1 / cores.saturated_h


@kernel
def _friction(cores: _Cores, phase: int) -> tuple[float, float]:
    """Hysteresis as a spring that slips at the coercive current. Returns its current and slope."""
    slope = cores.coercive_amperes / (_LOOP_WIDTH * cores.knee)
    current = cores.friction[phase] + slope * (cores.flux[0, phase] - cores.flux[1, phase])
    if abs(current) < cores.coercive_amperes:
        return current, slope
    return math.copysign(cores.coercive_amperes, current), 0.0


@kernel
def _settle(cores: _Cores, phase: int, primary: float) -> float:
    """One Newton step for one phase. Returns how far its flux moved."""
    flux, secondary, rate = cores.flux[:, phase], cores.secondary[:, phase], 1.5 / cores.step_s
    emf = (1.5 * flux[0] - 2 * flux[1] + 0.5 * flux[2]) / cores.step_s
    extra, slope = _saturation(cores, flux[0])
    # Remanence is flux that the core holds with no current.
    extra += (flux[0] - cores.remanence[phase]) / cores.magnetising_h - _saturation(cores, cores.remanence[phase])[0]
    if cores.coercive_amperes:
        friction, friction_slope = _friction(cores, phase)
        extra, slope = extra + friction, slope + friction_slope
    secondary[0] = primary - extra - emf / cores.loss
    slope += 1 / cores.magnetising_h + rate / cores.loss
    change = (1.5 * secondary[0] - 2 * secondary[1] + 0.5 * secondary[2]) / cores.step_s
    returning = cores.secondary[0, 0] + cores.secondary[0, 1] + cores.secondary[0, 2]
    burden = cores.resistance * secondary[0] + cores.inductance * change + cores.neutral * returning
    move = (burden - emf) / (rate + (cores.resistance + cores.neutral + rate * cores.inductance) * slope)
    flux[0] += move
    secondary[0] -= slope * move
    return abs(move)


@kernel
def _transform(cores: _Cores, currents: Array, ratio: float) -> None:
    for step in range(len(currents)):
        for phase in range(3):
            for history in (cores.flux, cores.secondary):
                history[2, phase], history[1, phase] = history[1, phase], history[0, phase]
        for _ in range(60):
            moved = 0.0
            for phase in range(3):
                moved += _settle(cores, phase, currents[step, phase] / ratio)
            if moved < 1e-7 * min(cores.knee, 1.0):
                break
        for phase in range(3):
            cores.friction[phase] = _friction(cores, phase)[0]
            currents[step, phase] = cores.secondary[0, phase] * ratio


class CtSet:
    """Three phases' CTs. Input and output are in primary amperes."""

    def __init__(self, data: CurrentTransformer, rated_a: float, nominal_hz: float, step_s: float) -> None:
        self._ratio = (data.primary_a or rated_a) / data.secondary_a
        self._gain = 1 + np.array(data.error_percent) / 100
        self._ideal = data.core == "ideal"
        self._cores = cores = _Cores.new()
        cores.step_s, cores.resistance, cores.inductance = step_s, data.loop_ohm, data.burden_mh / 1000
        cores.neutral, cores.loss, cores.saturated_h = data.neutral_ohm, data.loss_ohm, data.saturated_mh / 1000
        cores.magnetising_h = data.secondary_time_constant_s * data.loop_ohm
        cores.knee = math.inf if data.core == "linear" else data.knee_flux(nominal_hz)
        most = CT_CLASSES[data.protection_class][1]
        if data.core != "linear":
            cores.remanence[:] = cores.flux[:] = np.clip(data.remanence, -most, most) * cores.knee
        if data.core in ("steel", "hysteretic"):
            cores.steel_amperes = _STEEL_KNEE_SHARE * cores.knee * 2 * math.pi * nominal_hz / data.loop_ohm
        if data.core == "hysteretic":
            cores.coercive_amperes = self._holding_current(most * cores.knee)
            cores.friction[:], cores.remanence[:] = -self._holding_current(cores.remanence), 0.0

    def _holding_current(self, flux: Any) -> Any:
        """What the steel would draw at this flux, were there no hysteresis."""
        cores = self._cores
        return cores.steel_amperes * (flux / cores.knee) ** _STEEL_EXPONENT + flux / cores.magnetising_h

    def start(self, phasors: Array, omega: float) -> None:
        """Begin in the steady state of these currents."""
        cores = self._cores
        currents = np.outer(np.exp(-1j * omega * cores.step_s * np.arange(3)), phasors) / self._ratio
        cores.secondary[:] = currents.imag
        cores.flux[:] += (currents * (cores.resistance / (1j * omega) + cores.inductance)).imag

    def measure(self, primary: Array) -> Array:
        currents = np.array(primary, order="C")
        # Called for an ideal CT too, so that a scenario fired later never waits for the compiler.
        _transform(self._cores, currents[: 0 if self._ideal else None], self._ratio)
        return currents * self._gain
