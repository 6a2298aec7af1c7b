"""Model-based protection, for bays with voltages.

Measured: each core's flux, as the integral of its voltage, and the raw differential current.
Criterion: current that no core can explain. A core draws current only beyond its knee, and then with its flux's sign.
In service, the flux range of an earlier cycle is known to be unsaturated, so neither the knee nor the tap is needed.
The selected form judges that current within milliseconds.
Output: a trip, which also releases the differential.
"""

import math

from ied.relay.measure import waveform
from ied.relay.measure.ct_errors import ct_stress, true_cts_error
from ied.relay.measure.signals import HV, Measurements, Signal, change, cycles, mix, sides, winding, window, work_space
from ied.relay.measure.zone import PAIRS, faulted_phases, largest_differential, loop_weights, was_in_service
from ied.relay.phases import NONE, PHASES, leading_phases, next_phase
from ied.relay.protection.contract import Turn, has_voltages, has_whole_zone, may_be_external
from ied.relay.verdict import Criterion, Verdict, above, below, flagged, hold, note, rest, trip
from ied.settings import Settings
from processbus.support.kernel import Array, Struct, array, kernel

TURN = Turn.PROOF
DIFFERENTIAL = Criterion("model_pickup", "pu", "the differential current")
NOT_IN_SERVICE = Criterion("no_steady_cycle", Criterion.FLAG, "the lack of a disturbance that began from steady load")
ALL_POLES = Criterion("earlier_unbalance", "", "the earlier load's negative over its positive sequence")
ADDS_CURRENT = Criterion("adds_current", "pu", "the most that any CT gives beyond its current of a cycle ago")
CT_STRESS = Criterion("ct_stress", "pu", "the error that one-sided current may cause in the CTs")
FLUX_RANGE = Criterion("flux_range", "pu", "how far an earlier cycle's flux was from rated")
OUTLASTS_SURGE = Criterion("outlasts_surge", "s", "the time from the current's onset to its latest unexplained sample")
UNEXPLAINED = Criterion("unexplained", "s", "the time with current that no core can explain")
INDUCTANCE = Criterion("inverse_inductance", "pu", "the change of current over the change of flux")
RESIDUAL = Criterion("residual", "pu", "the current left after fitting the magnetising inductance")
PREDICTION = Criterion("prediction_error", "", "the error of the predicted increments")

FORMS = ("inductance", "linear_core", "prediction")
BY_INDUCTANCE, BY_LINEAR_CORE = FORMS.index("inductance"), FORMS.index("linear_core")
LOOK_BACK_CYCLES = 2.6  # the earlier cycle must end before the disturbance began
TRUSTED_CYCLES = 0.75  # after a disturbance; a capacitive VT soon forgets an offset of the flux
WINDOW_CYCLES = 0.3
# A surge into an arrester lasts up to 2 ms. A filter widens it, and rings at a small share of its peak.
SURGE_S, RINGING_SHARE = 0.0024, 0.15
FLOWING_SHARE = 0.4  # of the pickup
EVIDENCE_S = 0.0012
MOST_UNBALANCE = 0.5  # with a pole open, a VT on the bus does not show the cores' flux
PER_VOLTAGE_CHANGE = 1.5  # a fault inside draws over 4 pu for each pu that it takes off the voltage; a VT errs with it
ADDED_PU = 0.1  # an opening CT circuit only takes current away
FLUX_TOLERANCE_PU = 0.3  # beyond it, the earlier cycle was no healthy one
FLUX_MARGIN_PU = 0.08  # for the VT's errors, and a soft knee
DROP_PER_PU, MOST_DROP_PU = 0.06, 1.5  # through current makes the core's flux differ from the terminal's
LEAST_CORE_INDUCTANCE = 10.0  # pu, unsaturated: a no-load current of 10 %
INDUCTANCE_MARGIN = 3.0
UNLEARNT_ERROR = 0.15  # of the through current
RATIO_TOLERANCE = 0.3  # of the predicted increments: taps and CT errors
TAIL_SHARE = 0.35  # of a core's pulse, that a saturated CT leaves behind it


class State(Struct):
    form: int
    pickup: float
    phases: int
    lowest_unsaturated: Array = array(float, PHASES)
    highest_unsaturated: Array = array(float, PHASES)
    weights: Array = array(float, PHASES)
    fluxes: Array = work_space(LOOK_BACK_CYCLES, PHASES)
    differential: Array = work_space()
    hv_current: Array = work_space()


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    state.form, state.pickup = FORMS.index(settings.model.form), settings.model.pickup_pu


@kernel
def _recent_peaks(bay: Measurements, signal: Signal, length: int, back: int) -> tuple[float, float, float]:
    a, b = waveform.peak(window(bay, signal, 0, length, back)), waveform.peak(window(bay, signal, 1, length, back))
    return a, b, waveform.peak(window(bay, signal, 2, length, back))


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
def _integrate(bay: Measurements, waves: Array, length: int) -> None:
    """Three voltages into their fluxes, in pu of rated flux. In one loop, their sums do not wait for each other."""
    step = math.pi * bay.nominal_hz / bay.rate
    a, b, c = -waves[0, 0], -waves[1, 0], -waves[2, 0]  # the first sample counts by half, and so does each newest
    for at in range(length):
        own_a, own_b, own_c = waves[0, at], waves[1, at], waves[2, at]
        waves[0, at], waves[1, at], waves[2, at] = (a + own_a) * step, (b + own_b) * step, (c + own_c) * step
        a, b, c = a + 2 * own_a, b + 2 * own_b, c + 2 * own_c


@kernel
def knows_unsaturated_range(state: State, bay: Measurements, verdict: Verdict) -> bool:
    """Also fills `fluxes` in."""
    side, length, whole = bay.sides[bay.zone.voltage_side], cycles(bay, LOOK_BACK_CYCLES), int(bay.basis.cycle)
    for core in range(PHASES):
        mix(bay, side.voltages, side.voltages_to_cores[core], length, 0, state.fluxes[core])
    _integrate(bay, state.fluxes, length)
    for core in range(PHASES):
        flux = state.fluxes[core]
        lowest, highest = waveform.extremes(flux[: bay.basis.length])
        if not below(verdict, FLUX_RANGE, abs((highest - lowest) / 2 - 1), FLUX_TOLERANCE_PU):
            return False
        # A drift may be real, or the VT's offset.
        drift = flux[whole] + (bay.basis.cycle - whole) * (flux[whole + 1] - flux[whole]) - flux[0]
        drop = DROP_PER_PU * min(MOST_DROP_PU, bay.zone.largest_current)
        margin = FLUX_MARGIN_PU + drop + LOOK_BACK_CYCLES * abs(drift)
        state.lowest_unsaturated[core], state.highest_unsaturated[core] = lowest + margin, highest - margin
    return True


@kernel
def _core_explains(state: State, core: int, at: int, current: float) -> bool:
    if current > 0:
        return state.fluxes[core, at] > state.highest_unsaturated[core]
    return state.fluxes[core, at] < state.lowest_unsaturated[core]


@kernel
def _flux_from_middle(state: State, core: int, at: int) -> float:
    return state.fluxes[core, at] - (state.lowest_unsaturated[core] + state.highest_unsaturated[core]) / 2


@kernel
def _pair_flux(state: State, first: int, at: int) -> float:
    return (_flux_from_middle(state, first, at) - _flux_from_middle(state, next_phase(first, 1), at)) / math.sqrt(3)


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
    differential = mix(bay, bay.zone.residual, PAIRS[first], count, 0, state.differential)
    hv_current = mix(bay, hv.raw_currents, loop_weights(hv, PAIRS[first], state.weights), count, 0, state.hv_current)
    ringing = RINGING_SHARE * waveform.peak(differential)
    least, onset, latest = max(least, ringing), _last_onset(differential, max(ringing, FLOWING_SHARE * state.pickup)), 0
    used, skipped, tolerance = 0, cycles(bay, LOOK_BACK_CYCLES) - count, true_cts_error(bay, UNLEARNT_ERROR)
    current_squares = flux_squares = products = current_steps = flux_steps = predictions = errors = 0.0
    for at in range(max(1, onset), count):
        current, through = differential[at], min(abs(hv_current[at]), abs(hv_current[at] - differential[at]))
        explained = _core_explains(state, first, skipped + at, current) or _core_explains(
            state, next_phase(first, 1), skipped + at, -current
        )
        if not explained and abs(current) > least + tolerance * through:
            flux, step = _pair_flux(state, first, skipped + at), current - differential[at - 1]
            predicted, latest = hv_current[at] - hv_current[at - 1], at
            used, current_squares, flux_squares = used + 1, current_squares + current**2, flux_squares + flux**2
            products, current_steps = products + flux * current, current_steps + step**2
            flux_steps += (flux - _pair_flux(state, first, skipped + at - 1)) ** 2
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
def _voltage_change(bay: Measurements) -> float:
    """The largest since the disturbance began."""
    voltages, most = bay.sides[bay.zone.voltage_side].voltages, 0.0
    for phase in range(PHASES):
        for back in range(bay.zone.disturbed_for):
            most = max(most, abs(change(bay, voltages, phase, 1.0, back)))
    return most


@kernel
def faulted_in_service(state: State, bay: Measurements, verdict: Verdict) -> int:
    zone, span, length = bay.zone, cycles(bay, WINDOW_CYCLES), cycles(bay, LOOK_BACK_CYCLES)
    peaks = _recent_peaks(bay, zone.differential, span, 0)
    if not (
        above(verdict, DIFFERENTIAL, max(peaks), state.pickup)
        and bay.sides[zone.voltage_side].voltages.usable_for >= length
        and below(verdict, ALL_POLES, zone.steady_unbalance, MOST_UNBALANCE)
        and adds_current(bay, verdict)
        and not above(verdict, CT_STRESS, ct_stress(bay, length - bay.basis.length), 0.0)
        and knows_unsaturated_range(state, bay, verdict)
    ):
        return NONE
    pulse = max(_recent_peaks(bay, zone.raw_differential, bay.basis.length, span))
    least = state.pickup + TAIL_SHARE * max(0.0, pulse - state.pickup) + PER_VOLTAGE_CHANGE * _voltage_change(bay)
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
    just_disturbed = was_in_service(bay) and 0 < zone.disturbed_for < cycles(bay, TRUSTED_CYCLES)
    if not (may_be_external(bay, verdict) or flagged(verdict, NOT_IN_SERVICE, not just_disturbed)):
        phases = faulted_in_service(state, bay, verdict)
    if phases:
        state.phases = state.phases or phases
        trip(verdict, state.phases)
    elif largest_differential(bay) < state.pickup:
        state.phases = NONE
        note(verdict, DIFFERENTIAL, largest_differential(bay), state.pickup)
        rest(verdict)
    elif state.phases:  # it stays tripped while the current lasts
        note(verdict, DIFFERENTIAL, largest_differential(bay), state.pickup)
        trip(verdict, state.phases)
    else:
        hold(verdict, faulted_phases(bay))
