"""Each core's flux, as the integral of its voltage, and the range in which an earlier cycle showed it unsaturated."""

import math

from ied.relay.measure import waveform
from ied.relay.measure.signals import Measurements, cycles, mix, work_space
from ied.relay.phases import PHASES, next_phase
from ied.relay.verdict import Criterion, Verdict, below
from processbus.support.kernel import Array, Struct, array, kernel

FLUX_RANGE = Criterion("flux_range", "pu", "how far an earlier cycle's flux was from rated")

LOOK_BACK_CYCLES = 2.6  # the earlier cycle must end before the disturbance began
TOLERANCE_PU = 0.3  # beyond it, the earlier cycle was no healthy one
# The earlier cycle was seen through the same VT and the same winding, so only what has changed since needs a margin.
LEAST_MARGIN_PU, MOST_MARGIN_PU = 0.03, 0.14
MARGIN_PER_VOLTAGE = 0.5  # a capacitive VT lags behind a change
MARGIN_PER_CURRENT = 0.15  # through current makes the core's flux differ from the terminal's


class CoreFlux(Struct):
    lowest_unsaturated: Array = array(float, PHASES)
    highest_unsaturated: Array = array(float, PHASES)
    fluxes: Array = work_space(LOOK_BACK_CYCLES, PHASES)


@kernel
def _integrate(bay: Measurements, waves: Array, length: int) -> None:
    """Three voltages into their fluxes, in pu of rated flux. In one loop, their sums do not wait for each other."""
    step = math.pi * bay.nominal_hz / bay.rate
    a, b, c = -waves[0, 0], -waves[1, 0], -waves[2, 0]  # the first sample counts by half, and so does each newest
    for at in range(length):
        own_a, own_b, own_c = waves[0, at], waves[1, at], waves[2, at]
        waves[0, at], waves[1, at], waves[2, at] = (a + own_a) * step, (b + own_b) * step, (c + own_c) * step
        a, b, c = a + 2 * own_a, b + 2 * own_b, c + 2 * own_c


@kernel
def knows_unsaturated_range(
    state: CoreFlux, bay: Measurements, verdict: Verdict, voltage: float, through: float
) -> bool:
    """Also fills `fluxes` in. `voltage` and `through` are by how much those have changed."""
    side, length, whole = bay.sides[bay.zone.voltage_side], cycles(bay, LOOK_BACK_CYCLES), int(bay.basis.cycle)
    for core in range(PHASES):
        mix(bay, side.voltages, side.voltages_to_cores[core], length, 0, state.fluxes[core])
    _integrate(bay, state.fluxes, length)
    for_changes = min(LEAST_MARGIN_PU + MARGIN_PER_VOLTAGE * voltage + MARGIN_PER_CURRENT * through, MOST_MARGIN_PU)
    for core in range(PHASES):
        flux = state.fluxes[core]
        lowest, highest = waveform.extremes(flux[: bay.basis.length])
        if not below(verdict, FLUX_RANGE, abs((highest - lowest) / 2 - 1), TOLERANCE_PU):
            return False
        # A drift may be real, or the VT's offset.
        drift = flux[whole] + (bay.basis.cycle - whole) * (flux[whole + 1] - flux[whole]) - flux[0]
        margin = for_changes + LOOK_BACK_CYCLES * abs(drift)
        state.lowest_unsaturated[core], state.highest_unsaturated[core] = lowest + margin, highest - margin
    return True


@kernel
def _core_explains(state: CoreFlux, core: int, at: int, current: float) -> bool:
    if current > 0:
        return state.fluxes[core, at] > state.highest_unsaturated[core]
    return state.fluxes[core, at] < state.lowest_unsaturated[core]


@kernel
def pair_explains(state: CoreFlux, first: int, at: int, current: float) -> bool:
    return _core_explains(state, first, at, current) or _core_explains(state, next_phase(first, 1), at, -current)


@kernel
def _flux_from_middle(state: CoreFlux, core: int, at: int) -> float:
    return state.fluxes[core, at] - (state.lowest_unsaturated[core] + state.highest_unsaturated[core]) / 2


@kernel
def of_pair(state: CoreFlux, first: int, at: int) -> float:
    return (_flux_from_middle(state, first, at) - _flux_from_middle(state, next_phase(first, 1), at)) / math.sqrt(3)
