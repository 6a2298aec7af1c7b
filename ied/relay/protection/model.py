"""Model-based protection, for bays with voltages.

Measured: each core's flux, as the integral of its voltage, and the change of the raw differential current.
Criterion: current that no core can explain. A core draws current only beyond its knee, and then with its flux's sign.
In service, the flux range of an earlier cycle is known to be unsaturated, so neither the knee nor the tap is needed.
The selected form judges that current within milliseconds.
Output: a trip, which also releases the differential.
"""

import math

from ied.relay.measure import waveform
from ied.relay.measure.signals import HV, Measurements, change, cycles, mix, recent_peaks, sides, winding, work_space
from ied.relay.measure.zone import PAIRS, faulted_phases, largest_differential, loop_weights, was_in_sound_service
from ied.relay.phases import NONE, PHASES, leading_phases
from ied.relay.protection import core_flux
from ied.relay.protection.contract import Turn, has_voltages, has_whole_zone, may_be_external
from ied.relay.protection.core_flux import LOOK_BACK_CYCLES
from ied.relay.verdict import Criterion, Verdict, above, flagged, hold, note, rest, trip
from ied.settings import Settings
from processbus.support.kernel import Array, Struct, array, kernel

TURN = Turn.PROOF
DIFFERENTIAL = Criterion("model_pickup", "pu", "the differential current")
NOT_IN_SERVICE = Criterion(
    "no_steady_cycle",
    Criterion.FLAG,
    "the lack of a disturbance that began from balanced load, with true CTs",
)
ADDS_CURRENT = Criterion("adds_current", "pu", "what a CT gives beyond its current of a cycle ago")
OUTLASTS_SURGE = Criterion("outlasts_surge", "s", "the time from the current's onset to its latest unexplained sample")
UNEXPLAINED = Criterion("unexplained", "s", "the time with current that no core can explain")
INDUCTANCE = Criterion("inverse_inductance", "pu", "the change of current over the change of flux")
RESIDUAL = Criterion("residual", "pu", "the current left after fitting the magnetising inductance")
PREDICTION = Criterion("prediction_error", "", "the error of the predicted increments")

FORMS = ("inductance", "linear_core", "prediction")
BY_INDUCTANCE, BY_LINEAR_CORE = FORMS.index("inductance"), FORMS.index("linear_core")
TRUSTED_CYCLES = 0.75  # after a disturbance; a capacitive VT soon forgets an offset of the flux
WINDOW_CYCLES = 0.3
# A surge into an arrester lasts up to 2 ms. A filter widens it, and rings at a small share of its peak.
SURGE_S, RINGING_SHARE = 0.0024, 0.15
FLOWING_SHARE = 0.4  # of the pickup
EVIDENCE_S = 0.0012
PER_VOLTAGE_CHANGE = 1.5  # a fault inside draws over 4 pu for each pu that it takes off the voltage; a VT errs with it
ADDED_PU = 0.1  # an opening CT circuit only takes current away
LEAST_CORE_INDUCTANCE = 10.0  # pu, unsaturated: a no-load current of 10 %
INDUCTANCE_MARGIN = 3.0
# A CT at its knee may lose all of a change in through current, and more. Also an unknown tap; and as a pole opens, the
# load drives a core that a bus VT no longer shows.
PER_THROUGH_CHANGE = 1.5
PER_IDLEST_PAIR, MOST_SLIP_SHARE = 2.0, 0.3  # the second is of the load: a slip of a millisecond
TAP_SHARE = 0.15  # of the through current, that a healthy bay may leave in the differential
RATIO_TOLERANCE = 0.3  # of the predicted increments: taps and CT errors


class State(Struct):
    form: int
    pickup: float
    phases: int
    weights: Array = array(float, PHASES)
    flux: core_flux.CoreFlux
    differential: Array = work_space()
    hv_current: Array = work_space()


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    state.form, state.pickup = FORMS.index(settings.model.form), settings.model.pickup_pu


@kernel
def adds_current(bay: Measurements, verdict: Verdict) -> bool:
    """Some sample is larger than a cycle ago, or of the other sign."""
    most = 0.0
    for side in sides(bay):
        for phase in range(PHASES):
            for back in range(cycles(bay, WINDOW_CYCLES)):
                current = side.raw_currents.history[phase, bay.now - back]
                step = change(bay, side.raw_currents, phase, 1.0, back)
                most = max(most, min(abs(current), abs(step)) if current * step > 0 else 0.0)
                if most > ADDED_PU:
                    return above(verdict, ADDS_CURRENT, most, ADDED_PU)
    return above(verdict, ADDS_CURRENT, most, ADDED_PU)


@kernel
def _last_onset(wave: Array, level: float) -> int:
    """Where its last half-wave reached that level. A cable in the zone rings, and turns far sooner than a fault."""
    onset, sign = len(wave) - 1, 0.0
    for at in range(len(wave)):
        if abs(wave[at]) >= level and wave[at] * sign <= 0:
            onset, sign = at, wave[at]
    return onset


@kernel
def pair_misfits(state: State, bay: Measurements, verdict: Verdict, first: int, least: float) -> bool:
    """Whether a pair of cores disagrees with the healthy model, over the samples that saturation cannot explain."""
    hv, count = winding(bay, HV), cycles(bay, WINDOW_CYCLES) + 1
    differential = mix(bay, bay.zone.change, PAIRS[first], count, 0, state.differential)
    hv_current = mix(bay, hv.raw_currents, loop_weights(hv, PAIRS[first], state.weights), count, 0, state.hv_current)
    ringing = RINGING_SHARE * waveform.peak(differential)
    least, onset, latest = max(least, ringing), _last_onset(differential, max(ringing, FLOWING_SHARE * state.pickup)), 0
    used, skipped = 0, cycles(bay, LOOK_BACK_CYCLES) - count
    current_squares = flux_squares = products = current_steps = flux_steps = predictions = errors = 0.0
    for at in range(max(1, onset), count):
        current = differential[at]
        if abs(current) > least and not core_flux.pair_explains(state.flux, first, skipped + at, current):
            flux, step = core_flux.of_pair(state.flux, first, skipped + at), current - differential[at - 1]
            predicted, latest = hv_current[at] - hv_current[at - 1], at
            used, current_squares, flux_squares = used + 1, current_squares + current**2, flux_squares + flux**2
            products, current_steps = products + flux * current, current_steps + step**2
            flux_steps += (flux - core_flux.of_pair(state.flux, first, skipped + at - 1)) ** 2
            predictions, errors = predictions + predicted**2, errors + predicted * step
    if not (
        above(verdict, UNEXPLAINED, used / bay.rate, EVIDENCE_S)
        and above(verdict, OUTLASTS_SURGE, (latest + 1 - onset) / bay.rate, SURGE_S)
    ):
        return False
    if state.form == BY_INDUCTANCE:
        limit = INDUCTANCE_MARGIN / LEAST_CORE_INDUCTANCE
        return above(verdict, INDUCTANCE, math.sqrt(current_steps / (flux_steps + 1e-24)), limit)
    if state.form == BY_LINEAR_CORE:
        inverse = min(max(products / (flux_squares + 1e-12), 0.0), 1 / LEAST_CORE_INDUCTANCE)
        left = current_squares - 2 * inverse * products + inverse**2 * flux_squares
        return above(verdict, RESIDUAL, math.sqrt(max(left, 0.0) / used), state.pickup)
    error = max(abs(errors) / (predictions + 1e-24), math.sqrt(current_steps / (predictions + 1e-24)))
    return above(verdict, PREDICTION, error, RATIO_TOLERANCE)


@kernel
def _largest_changes(bay: Measurements) -> tuple[float, float]:
    """Since the disturbance began: of the voltage, and of the current that both enters the zone and leaves it."""
    zone, voltage, through = bay.zone, 0.0, 0.0
    for phase in range(PHASES):
        for back in range(zone.disturbed_for):
            voltage = max(voltage, abs(change(bay, bay.sides[zone.voltage_side].voltages, phase, 1.0, back)))
            leaving = change(bay, zone.through_wave, phase, 1.0, back)
            entering = leaving + zone.change.history[phase, bay.now - back]
            through = max(through, min(abs(entering), abs(leaving)) if entering * leaving > 0 else 0.0)
    return voltage, through


@kernel
def _slip_error(state: State, bay: Measurements) -> float:
    """A merging unit whose clock slips shows a share of the load in every pair. A small fault leaves one pair idle."""
    most = MOST_SLIP_SHARE * (bay.zone.steady_load + bay.zone.circulating)
    for pair in range(PHASES):
        wave = mix(bay, bay.zone.change, PAIRS[pair], cycles(bay, WINDOW_CYCLES), 0, state.differential)
        most = min(most, PER_IDLEST_PAIR * waveform.peak(wave))
    return most


@kernel
def faulted_in_service(state: State, bay: Measurements, verdict: Verdict) -> int:
    zone, span, length = bay.zone, cycles(bay, WINDOW_CYCLES), cycles(bay, LOOK_BACK_CYCLES)
    peaks = recent_peaks(bay, zone.differential, span, 0)
    if not (
        above(verdict, DIFFERENTIAL, max(peaks), state.pickup)
        and bay.sides[zone.voltage_side].voltages.usable_for >= length
        and adds_current(bay, verdict)
    ):
        return NONE
    voltage, through = _largest_changes(bay)
    if not core_flux.knows_unsaturated_range(state.flux, bay, verdict, voltage, through):
        return NONE
    errors = PER_VOLTAGE_CHANGE * voltage + PER_THROUGH_CHANGE * through
    least = state.pickup + max(errors, _slip_error(state, bay))
    for pair in range(PHASES):
        if pair_misfits(state, bay, verdict, pair, least):
            return leading_phases(peaks)
    return NONE


@kernel
def evaluate(state: State, bay: Measurements, verdict: Verdict) -> None:
    zone, phases = bay.zone, NONE
    if not zone.filled:
        state.phases = NONE
    voltage_side = bay.sides[max(zone.voltage_side, HV)]
    if not (has_whole_zone(bay, verdict) and has_voltages(bay, verdict, voltage_side) and zone.voltage_side >= 0):
        return
    just_disturbed = was_in_sound_service(bay) and 0 < zone.disturbed_for < cycles(bay, TRUSTED_CYCLES)
    if not (may_be_external(bay, verdict) or flagged(verdict, NOT_IN_SERVICE, not just_disturbed)):
        phases = faulted_in_service(state, bay, verdict)
    lasting_level = state.pickup + TAP_SHARE * zone.through
    if phases:
        state.phases = state.phases or phases
        trip(verdict, state.phases)
    elif largest_differential(bay) < lasting_level:
        state.phases = NONE
        note(verdict, DIFFERENTIAL, largest_differential(bay), lasting_level)
        rest(verdict)
    elif state.phases:  # it stays tripped while the current lasts
        note(verdict, DIFFERENTIAL, largest_differential(bay), lasting_level)
        trip(verdict, state.phases)
    else:
        hold(verdict, faulted_phases(bay))
