"""Restrained differential (87T).

Measured: the fundamental of the sum of all sides' currents, and the restraint, per phase.
Criterion: above the characteristic, and either not blocked as inrush for a cycle, or released by a function that has
proved a fault. After an external fault only a fault's own waveform releases it.
"""

from ied.relay.measure.fourier import FUNDAMENTAL, largest, phasor, size
from ied.relay.measure.signals import DIFFERENTIAL_WAVE, RAW_DIFFERENTIAL, Signals, cycles, last_cycle, phasor_kind
from ied.relay.measure.zone import Zone, faulted_phases, stayed_energised, was_in_service
from ied.relay.protection import evolving_fault, external_fault, inrush
from ied.relay.protection.external_fault import ExternalFault
from ied.relay.protection.inrush import Inrush
from ied.relay.sample import DIFFERENTIAL, Decision
from ied.settings import Settings
from processbus.support.kernel import Array, Struct, array, kernel

_SLOPES = {"largest": (0.5, 0.7), "half_sum": (0.37, 0.59)}


class Differential(Struct):
    kind: int
    half_sum: bool
    pickup: float
    raised_pickup: float
    corners: Array = array(float, 2)
    slopes: Array = array(float, 2)
    cross_blocking: bool
    waveform_release: bool
    inrush: Inrush
    picked_up_for: int
    unblocked_for: int
    clean_for: int
    evolving: evolving_fault.EvolvingFault
    phases: int


def configure(state: Differential, settings: Settings, signals: Signals) -> None:
    given = settings.differential
    state.kind, state.half_sum = phasor_kind(signals, given.phasor), given.restraint == "half_sum"
    state.pickup, state.raised_pickup = given.pickup_pu, settings.open_ct.raised_pickup_pu
    state.corners[:], state.slopes[:] = given.corners_pu, given.slopes or _SLOPES[given.restraint]
    state.cross_blocking, state.waveform_release = given.cross_blocking, given.waveform_release
    inrush.configure(state.inrush, given)
    evolving_fault.configure(state.evolving, settings)


@kernel
def characteristic(state: Differential, restraint: float) -> float:
    first = min(max(restraint, state.corners[0]), state.corners[1]) - state.corners[0]
    return float(state.pickup + state.slopes[0] * first + state.slopes[1] * max(restraint - state.corners[1], 0.0))


@kernel
def measure(state: Differential, zone: Zone, decision: Decision) -> None:
    for phase in range(3):
        most = total = 0.0
        for side in range(zone.sides):
            current = size(zone.referred[state.kind, side, phase])
            most, total = max(most, current), total + current
        decision.differential[phase] = size(zone.differential[state.kind, phase])
        decision.restraint[phase] = total / 2 if state.half_sum else most


@kernel
def _picked_up(state: Differential, signals: Signals, decision: Decision) -> int:
    phases, least = 0, state.raised_pickup if decision.open_cts else 0.0
    for phase in range(3):
        if decision.differential[phase] > max(least, characteristic(state, decision.restraint[phase])):
            # The raw current must agree, so that the corrector alone can never cause a trip.
            raw = phasor(signals.basis, last_cycle(signals, RAW_DIFFERENTIAL + phase), FUNDAMENTAL)
            phases |= (size(raw) > 0.9 * state.pickup) << phase
    return phases


@kernel
def _unblocked(state: Differential, signals: Signals, decision: Decision, phases: int, in_service: bool) -> bool:
    holds, any_free = 0, False
    most = max(decision.differential[0], decision.differential[1], decision.differential[2])
    for phase in range(3):
        # Two cores' pulses can add up to a symmetrical wave in the third phase, which then picks up alone.
        if phases >> phase & 1 or decision.differential[phase] > 0.4 * most:
            own = inrush.blocks(state.inrush, signals, last_cycle(signals, DIFFERENTIAL_WAVE + phase))
            if not in_service:  # it may be an inrush, whose raw shape must count
                own |= inrush.blocks(state.inrush, signals, last_cycle(signals, RAW_DIFFERENTIAL + phase))
            holds, any_free = holds | own, any_free or not own and phases >> phase & 1 == 1
    decision.holds |= holds
    return not holds if state.cross_blocking else any_free


@kernel
def _is_internal(state: Differential, zone: Zone, signals: Signals, decision: Decision, phases: int) -> bool:
    in_service, least = was_in_service(zone, signals), max(state.pickup, 0.4 * largest(zone.differential[0]))
    unblocked = _unblocked(state, signals, decision, phases, in_service)
    state.unblocked_for = state.unblocked_for + signals.pass_samples if unblocked else 0
    clean = False
    if state.waveform_release and not decision.open_cts:
        if in_service and zone.disturbed_for > cycles(signals, 0.5):
            clean = inrush.is_clean(signals, DIFFERENTIAL_WAVE, 0.55, least, 0.012)
        clean = clean or inrush.is_clean(signals, RAW_DIFFERENTIAL, 1.0, least, 0.025)
    state.clean_for = state.clean_for + 1 if clean else 0
    waited = state.picked_up_for >= cycles(signals, 0.75 if in_service else 1.0)
    return state.clean_for >= 2 or waited and state.unblocked_for >= cycles(signals, 0.1 if in_service else 0.3)


@kernel
def _has_fault_shape(
    state: Differential, external: ExternalFault, zone: Zone, signals: Signals, restraint: float, picked_up: bool
) -> bool:
    """Shapes that hold with saturated CTs."""
    evolving, held, inside = state.evolving, external.held_for > 0, False
    if external_fault.is_suspected(external):
        inside = evolving_fault.is_whole_wave(evolving, state.inrush, zone, signals, restraint, picked_up)
    if not inside and (held or state.waveform_release):
        energised = held or stayed_energised(zone, signals)
        inside = evolving_fault.reverses_with_the_current(evolving, zone, signals, energised)
    evolving.inside_for = evolving.inside_for + signals.pass_samples if inside else 0
    return evolving.inside_for >= cycles(signals, 0.15)


@kernel
def evaluate(
    state: Differential, external: ExternalFault, zone: Zone, signals: Signals, decision: Decision, released: int
) -> int:
    """`released` has the phases in which another function has proved a fault."""
    phases, suspected = _picked_up(state, signals, decision), external_fault.is_suspected(external)
    restraint = max(decision.restraint[0], decision.restraint[1], decision.restraint[2])
    held = external.held_for > 0 and not decision.open_cts
    evolving_fault.watch_supply(state.evolving, zone, signals, restraint, held)
    if not phases and not (held and evolving_fault.is_considerable(zone, signals, state.pickup, restraint)):
        state.picked_up_for = state.unblocked_for = state.clean_for = state.evolving.inside_for = state.phases = 0
        return 0
    decision.pickups |= (phases != 0) << DIFFERENTIAL
    state.picked_up_for += signals.pass_samples
    if state.phases or released:
        internal = True
    else:
        internal = _has_fault_shape(state, external, zone, signals, restraint, phases != 0)
        internal = internal or not suspected and _is_internal(state, zone, signals, decision, phases)
    if released and not was_in_service(zone, signals):  # other phases may carry inrush
        state.phases |= released
    elif internal:
        state.phases |= faulted_phases(zone) & (phases if state.phases else 0b111)
    return state.phases
