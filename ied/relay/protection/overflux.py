"""Overflux (24).

Measured: the largest phase-to-phase voltage over frequency, which an earth fault does not raise.
Criterion: above the pickup for the least time, and until the core has heated: t = 0.18 s / (V/Hz − 1)².
"""

import math

from ied.relay.measure.fourier import largest
from ied.relay.measure.signals import Measurements, phasor_kind, winding
from ied.relay.phases import ALL_PHASES
from ied.relay.protection.contract import MEASURING_CYCLES, has_voltages, measuring_time_s
from ied.relay.verdict import Criterion, Verdict, above, rest, trip, wait
from ied.settings import Settings
from processbus.support.kernel import Struct, kernel
from processbus.support.sides import winding_number

VOLTS_PER_HERTZ = Criterion("volts_per_hertz", "pu", "the largest phase-to-phase voltage over frequency")

HEATING_S, COOLING_S = 0.18, 60.0
RESET_RATIO = 0.99  # rated voltage must reset it


class State(Struct):
    side: int
    kind: int
    pickup: float
    delay_s: float
    heating_s: float
    elapsed_s: float
    heat: float  # 1 trips


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    given = settings.overflux
    assert given
    state.side, state.kind = winding_number(given.side), phasor_kind(bay, given.phasor)
    state.pickup, state.delay_s, state.heating_s = given.pickup_pu, given.delay_s, HEATING_S * given.time_multiplier


@kernel
def evaluate(state: State, bay: Measurements, verdict: Verdict) -> None:
    if not has_voltages(bay, verdict, winding(bay, state.side)):
        return
    a, b, c = winding(bay, state.side).voltages.phasors[state.kind]
    flux = largest((a - b, b - c, c - a)) / math.sqrt(3) * bay.nominal_hz / bay.frequency_hz
    if not above(verdict, VOLTS_PER_HERTZ, flux, state.pickup * (RESET_RATIO if state.elapsed_s else 1.0)):
        state.elapsed_s, state.heat = 0.0, max(0.0, state.heat - bay.pass_s / COOLING_S)
        rest(verdict)
        return
    to_heat_s = (state.heating_s + 1e-12) / (flux - 1) ** 2
    if not state.elapsed_s:
        state.elapsed_s = measuring_time_s(bay, winding(bay, state.side).voltages, flux - 1)
    state.elapsed_s += bay.pass_s
    state.heat = min(1.0, state.heat + bay.pass_s / to_heat_s)
    if state.elapsed_s * bay.frequency_hz < MEASURING_CYCLES:  # the level is only now showing whole
        state.heat = min(1.0, max(state.heat, state.elapsed_s / to_heat_s))
    if state.elapsed_s > state.delay_s and state.heat >= 1:
        trip(verdict, ALL_PHASES)
    else:
        wait(verdict, ALL_PHASES, state.elapsed_s, max(state.delay_s, state.elapsed_s + (1 - state.heat) * to_heat_s))
