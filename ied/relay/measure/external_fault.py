"""The external-fault detector.

Measured: the instantaneous currents, and their change since the last cycle.
Criterion: current rises while the differential stays small. A CT needs some milliseconds to saturate, so the
differential lags; in an internal fault the two rise together.
Output: a hold, which keeps the unit functions secure until the CTs have recovered.
"""

from ied.relay.measure.signals import Measurements, Signal, change, cycles, has_summed_winding, newest
from ied.relay.measure.zone import LOADED_PU, OVERLOAD_PU, follow_state
from ied.relay.phases import PHASES
from ied.relay.sample import Sample
from ied.settings import Settings
from processbus.support.kernel import Struct, kernel

HOLD_CYCLES = 8.0  # for a saturated CT to recover
RISE_PU, RISEN_PU = 1.0, 1.2  # more than a step of load: the least change, and the least current after it
LAG_SHARE = 0.25  # of the current: more than taps and unsaturated CTs put into the differential
FIRST_SHARE = 0.5  # in the first half cycle; a fault inside puts two thirds of its rise into the differential
LAG_CYCLES = 0.02  # longer than one wild sample
SMALL_PU, SMALL_SHARE = 0.3, 0.2  # a healthy differential: a pickup, and this share of the through current
FORGETTING_CYCLES = 0.5  # the time constant with which a large differential is forgotten
STEADY_PU, STEADY_SHARE = 0.1, 0.1  # the most that load changes from cycle to cycle
STEADY_DIFFERENTIAL_PU = 0.6  # more than any ratio error at load
INTERPOLATION_SAMPLES = 3  # that `change` reads beyond its delay


class State(Struct):
    enabled: bool
    lagging_for: int
    unproven: bool  # data came back after a gap, perhaps in the middle of an external fault
    left_saturated: bool  # the CTs have been under stress ever since a fault outside
    quiet_for: int
    recent_differential: float
    recent_rise: float  # the differential's


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    state.enabled, state.unproven = settings.differential.external_fault_detector, True


@kernel
def _largest(bay: Measurements, signal: Signal) -> tuple[float, float]:
    """The newest sample, and its change since the last cycle."""
    value = rise = 0.0
    for phase in range(PHASES):
        value, rise = max(value, abs(newest(bay, signal, phase))), max(rise, abs(change(bay, signal, phase, 1.0, 0)))
    return value, rise


@kernel
def _can_compare(bay: Measurements) -> bool:
    return bay.zone.usable_for > bay.basis.cycle + INTERPOLATION_SAMPLES


@kernel
def _has_risen(bay: Measurements, current: float, rise: float) -> bool:
    return _can_compare(bay) and rise > RISE_PU and current > RISEN_PU


@kernel
def _differential_lags(
    state: State, bay: Measurements, current: float, rise: float, differential: float, differential_rise: float
) -> bool:
    share = FIRST_SHARE if bay.zone.disturbed_for < bay.basis.cycle / 2 else LAG_SHARE
    sudden = _has_risen(bay, current, rise) and differential_rise < share * rise
    heavy = current > OVERLOAD_PU and differential < LAG_SHARE * current
    lately_small = state.recent_differential < SMALL_PU + LAG_SHARE * current
    lately_small |= sudden and min(state.recent_differential, state.recent_rise) < share * rise  # an inrush repeats
    return (sudden or heavy) and (bay.zone.external_fault_for > 0 or lately_small)


@kernel
def _may_be_reclosing(state: State, bay: Measurements, current: float, rise: float) -> bool:
    """A CT that is still saturated errs at once, and between two breakers no impedance limits by how much."""
    is_between_faults = state.left_saturated and not bay.zone.external_fault_for
    return is_between_faults and has_summed_winding(bay) and _has_risen(bay, current, rise)


@kernel
def _watch(state: State, bay: Measurements) -> bool:
    """Returns whether the bay is steady, loaded and healthy."""
    zone, cycle, current, rise = bay.zone, bay.basis.cycle, 0.0, 0.0
    for index in range(bay.place_count):
        own, own_rise = _largest(bay, bay.sides[index].raw_currents)
        current, rise = max(current, own), max(rise, own_rise)
    differential, differential_rise = _largest(bay, zone.raw_differential)
    kept = 1 - 1 / FORGETTING_CYCLES / cycle
    state.recent_differential = max(differential, kept * state.recent_differential)
    state.recent_rise = max(differential_rise, kept * state.recent_rise) if _can_compare(bay) else differential
    state.left_saturated = zone.external_fault_for > 0 or (state.left_saturated and zone.stressed_for > 0)

    lags = _differential_lags(state, bay, current, rise, differential, differential_rise)
    lags |= _may_be_reclosing(state, bay, current, rise)
    state.lagging_for = state.lagging_for + 1 if lags else 0
    goes_on = zone.external_fault_for > 0 and zone.through > OVERLOAD_PU
    if state.enabled and (state.lagging_for > LAG_CYCLES * cycle or goes_on):
        zone.external_fault_for = cycles(bay, HOLD_CYCLES)

    state.quiet_for = state.quiet_for + 1 if differential < SMALL_PU + SMALL_SHARE * zone.through else 0
    if state.quiet_for >= cycle or zone.usable_for >= HOLD_CYCLES * cycle:
        state.unproven = False
    steady = _can_compare(bay) and rise < STEADY_PU + STEADY_SHARE * zone.through
    return steady and zone.carried > LOADED_PU and not zone.external_fault_for and differential < STEADY_DIFFERENTIAL_PU


@kernel
def run(state: State, bay: Measurements, sample: Sample) -> None:
    """Once a sample."""
    zone = bay.zone
    zone.external_fault_for = max(0, zone.external_fault_for - 1)
    if zone.usable_for == 0:
        state.unproven, state.quiet_for, state.recent_differential = True, 0, 0.0
    follow_state(bay, zone.usable_for > 0 and _watch(state, bay))
    zone.external_fault_suspected = state.enabled and (zone.external_fault_for > 0 or state.unproven)
