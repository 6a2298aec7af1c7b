"""Thermal overload (49), by the differential equations of IEC 60076-7.

Measured: the largest phase's true RMS current. From it follow the top oil, the hot spot and the paper's ageing.
Criterion: the hot spot is above its limit, and current still flows. A lower limit raises an alarm.
"""

import math

from ied.relay.measure import waveform
from ied.relay.measure.fourier import size
from ied.relay.measure.signals import FOURIER, Measurements, Side, Wear, last_cycle, winding
from ied.relay.phases import ALL_PHASES, PHASES
from ied.relay.protection.contract import has_data
from ied.relay.verdict import Criterion, Verdict, above, note, rest, trip
from ied.settings import Settings
from ied.settings.functions import Thermal
from processbus.support.kernel import Struct, kernel
from processbus.support.sides import winding_number

HOT_SPOT = Criterion("hot_spot", "°C", "the winding's hot spot")
HEATING = Criterion("heating_current", "pu", "the largest phase current")

KEYS = ("x", "y", "k11", "k21", "k22", "oil_minutes", "winding_minutes", "top_oil_rise_k", "hot_spot_rise_k")
COOLINGS = {  # the standard's constants, and the rises of its examples
    "distribution": (0.8, 1.6, 1.0, 1.0, 2.0, 180.0, 4.0, 55.0, 23.0),
    "ONAN": (0.8, 1.3, 0.5, 2.0, 2.0, 210.0, 10.0, 52.0, 26.0),
    "ONAF": (0.8, 1.3, 0.5, 2.0, 2.0, 150.0, 7.0, 52.0, 26.0),
    "OF": (1.0, 1.3, 1.0, 1.3, 1.0, 90.0, 7.0, 56.0, 22.0),
    "OD": (1.0, 2.0, 1.0, 1.0, 1.0, 90.0, 7.0, 49.0, 29.0),
}
KRAFT_C, DOUBLING_K, UPGRADED_C, ACTIVATION_K, KELVIN = 98.0, 6.0, 110.0, 15_000.0, 273.0
HOTTEST_C = 300.0  # the ageing of a test's current must stay a number
FLOWING_PU, RESET_K = 0.05, 2.0
INTERVAL_S = 0.01
MOST_UNMEASURED_PU = 1.0  # the first current after a gap may be a fault's, which did not flow all that time


class State(Struct):
    side: int
    rated: float
    ambient_c: float
    loss_ratio: float
    oil_exponent: float
    winding_exponent: float
    # Each rise at rated current, and its time constant.
    oil_k: float
    oil_s: float
    winding_k: float
    winding_s: float
    flow_k: float
    flow_s: float
    upgraded: bool
    alarm_c: float
    trip_c: float
    waited_s: float
    load: float
    tripped: bool


def constants_of(given: Thermal) -> dict[str, float]:
    return {key: getattr(given, key, None) or usual for key, usual in zip(KEYS, COOLINGS[given.cooling], strict=True)}


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    given = settings.thermal
    assert given
    x, y, k11, k21, k22, oil_minutes, winding_minutes, oil_k, hot_spot_k = constants_of(given).values()
    state.side, state.rated, state.ambient_c = winding_number(given.side), given.rated_pu, given.ambient_c
    state.loss_ratio, state.oil_exponent, state.winding_exponent = given.loss_ratio, x, y
    state.oil_k, state.oil_s = oil_k, 60 * k11 * oil_minutes
    state.winding_k, state.winding_s = k21 * hot_spot_k, 60 * k22 * winding_minutes
    state.flow_k, state.flow_s = (k21 - 1) * hot_spot_k, 60 * oil_minutes / k22
    state.upgraded, state.alarm_c, state.trip_c = given.paper == "upgraded", given.alarm_c, given.trip_c


@kernel
def _approach(rise: float, final: float, seconds: float, time_constant_s: float) -> float:
    return rise - (final - rise) * math.expm1(-seconds / time_constant_s)


@kernel
def heat(state: State, wear: Wear, load: float, seconds: float) -> None:
    """Exact for a load that stays as it is."""
    losses = ((1 + state.loss_ratio * load**2) / (1 + state.loss_ratio)) ** state.oil_exponent
    gradient = load**state.winding_exponent
    wear.oil_rise = _approach(wear.oil_rise, state.oil_k * losses, seconds, state.oil_s)
    wear.winding_rise = _approach(wear.winding_rise, state.winding_k * gradient, seconds, state.winding_s)
    wear.flow_rise = _approach(wear.flow_rise, state.flow_k * gradient, seconds, state.flow_s)
    wear.top_oil_c = state.ambient_c + wear.oil_rise
    wear.hot_spot_c = wear.top_oil_c + wear.winding_rise - wear.flow_rise


@kernel
def age(state: State, wear: Wear, seconds: float) -> None:
    hot_spot_c = min(wear.hot_spot_c, HOTTEST_C)
    if state.upgraded:
        wear.ageing_rate = math.exp(ACTIVATION_K / (UPGRADED_C + KELVIN) - ACTIVATION_K / (hot_spot_c + KELVIN))
    else:
        wear.ageing_rate = 2 ** ((hot_spot_c - KRAFT_C) / DOUBLING_K)
    wear.aged_h += wear.ageing_rate * seconds / 3600


@kernel
def _load(state: State, bay: Measurements, side: Side) -> float:
    """The fundamental and the rest apart, since the RMS of a window that is not a whole cycle ripples."""
    most = 0.0
    for phase in range(PHASES):
        others = waveform.fit_sinusoid(last_cycle(bay, side.currents, phase), bay.basis.angle, waveform.ALONE)[1]
        most = max(most, math.hypot(size(side.currents.phasors[FOURIER, phase]), others * math.sqrt(2)))
    return most / state.rated


@kernel
def evaluate(state: State, bay: Measurements, verdict: Verdict) -> None:
    side, wear = winding(bay, state.side), bay.wear
    if not has_data(bay, verdict, side.currents.usable_for):
        wear.unmeasured_s += bay.pass_s
        return
    state.waited_s += bay.pass_s
    if state.waited_s >= INTERVAL_S or wear.unmeasured_s:
        state.load = _load(state, bay, side)
        heat(state, wear, min(state.load, MOST_UNMEASURED_PU), wear.unmeasured_s)
        heat(state, wear, state.load, state.waited_s)
        age(state, wear, state.waited_s)
        state.waited_s = wear.unmeasured_s = 0.0
    bay.decision.overheating = wear.hot_spot_c > state.alarm_c - (RESET_K if bay.decision.overheating else 0.0)
    limit_c = state.trip_c - (RESET_K if state.tripped else 0.0)
    state.tripped = above(verdict, HOT_SPOT, wear.hot_spot_c, limit_c) and above(
        verdict, HEATING, state.load, FLOWING_PU
    )
    if state.tripped:
        note(verdict, HOT_SPOT, wear.hot_spot_c, limit_c)
        trip(verdict, ALL_PHASES)
    else:
        rest(verdict)
