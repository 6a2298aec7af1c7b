"""Restricted earth fault (87N), low impedance.

Measured: the neutral CT's current and the sum of the phase currents, both into the winding.
Criterion: the neutral carries a clean current, and the sum does not return it. Saturated phase CTs can make a false
sum, but never a neutral current; and saturation shrinks a returning sum without reversing it.
"""

from ied.relay.measure.fourier import in_sector, largest, size
from ied.relay.measure.signals import CURRENT, NEUTRAL, Signals, cycles, phasor_kind, second_harmonic, three
from ied.relay.measure.zone import leading_phases
from ied.relay.protection.overcurrent import INRUSH_SHARE
from ied.relay.sample import RESTRICTED_EARTH, Decision
from ied.settings import SIDE_NAMES, Settings
from ied.settings.functions import RestrictedEarth as Element
from processbus.support import vector_group
from processbus.support.kernel import Array, Struct, array, kernel


class RestrictedEarth(Struct):
    side: int
    kind: int
    pickup: float
    slope: float
    weights: Array = array(float, 3)  # of each side's sum; an autotransformer's neutral serves two
    inside_for: int


def configure(state: RestrictedEarth, element: Element, settings: Settings, signals: Signals) -> None:
    state.side, state.kind = SIDE_NAMES.index(element.side), phasor_kind(signals, element.phasor)
    state.pickup, state.slope, state.weights[state.side] = element.pickup_pu, element.slope, 1.0
    windings = vector_group.parse(settings.transformer.vector_group) if settings.transformer else []
    joined = [0, *(index for index, winding in enumerate(windings) if winding.connection == "a")]
    for side in joined if state.side in joined else ():
        state.weights[side] = settings.rated_a(side) / settings.rated_a(state.side) * (side in settings.live_sides)


@kernel
def evaluate(state: RestrictedEarth, signals: Signals, decision: Decision, external: bool) -> int:
    neutral, residual, most = signals.phasors[state.kind, NEUTRAL + state.side], 0j, 0.0
    for side in range(3):
        currents = three(signals, state.kind, CURRENT, side)
        residual += state.weights[side] * (currents[0] + currents[1] + currents[2])
        most = max(most, state.weights[side] * largest(currents))
    # Load does not restrain, or a fault near the star point would go unseen.
    restraint = max(size(neutral), most if most > 1.5 or external else 0.0)
    inside = size(neutral) > state.pickup and size(neutral + residual) > state.slope * restraint
    if inside:
        decision.pickups |= 1 << RESTRICTED_EARTH
        returning = size(residual) > 0.1 * size(neutral) and in_sector(-residual, neutral, 75.0, 75.0)
        inside = not returning and second_harmonic(signals, NEUTRAL + state.side) < 3 * INRUSH_SHARE
    state.inside_for = state.inside_for + signals.pass_samples if inside and not decision.open_cts else 0
    if state.inside_for < cycles(signals, 2.0 if external else 0.5):
        return 0
    currents = three(signals, state.kind, CURRENT, state.side)
    return leading_phases(size(currents[0]), size(currents[1]), size(currents[2]))
