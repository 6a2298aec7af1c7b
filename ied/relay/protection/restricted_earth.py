"""Restricted earth fault (87N), low impedance.

Measured: the neutral CT's current and the sum of the phase currents, both into the winding.
Criterion: the neutral carries a clean current, and the sum does not return it. Saturated phase CTs can make a false
sum, but never a neutral current; and saturation shrinks a returning sum without reversing it.
"""

from collections.abc import Sequence

from ied.relay.measure.fourier import largest, lead_deg, sequences, size, sizes
from ied.relay.measure.signals import Measurements, cycles, phasor_kind, second_harmonic, sides, winding
from ied.relay.phases import leading_phases
from ied.relay.protection.contract import OPEN_CT, counted, has_data, merge_stage, trip_after
from ied.relay.verdict import Criterion, Verdict, above, below, block, flagged, lack_data, note, rest
from ied.settings import Settings
from ied.settings.limits import MAX_WINDINGS
from processbus.support.kernel import Array, Struct, array, kernel
from processbus.support.sides import winding_number

NEUTRAL_CURRENT = Criterion("neutral_current", "pu", "the neutral's current")
NOT_RETURNED = Criterion("earth_differential", "pu", "the neutral's current that the sum of the phases does not return")
RETURN_ANGLE = Criterion("return_angle", "°", "the angle of the phases' sum from returning the neutral's current")
NEUTRAL_HARMONIC = Criterion("neutral_harmonic", "", "the neutral's second harmonic over its fundamental")

RESTRAINING_PU = 1.5  # load does not restrain, or a fault near the star point would go unseen
RETURNING_SHARE, RETURNING_DEG = 0.1, 75.0  # what a saturated CT leaves of a returning sum, and how far it turns it
MOST_SECOND_HARMONIC = 0.3  # an inrush has more in the neutral
CONFIRM_CYCLES, CONFIRM_EXTERNAL_CYCLES = 0.5, 2.0


class Element(Struct):
    side: int
    kind: int
    pickup: float
    slope: float
    weights: Array = array(float, MAX_WINDINGS)  # of each side's sum; an autotransformer's neutral serves two
    joins_sides: bool
    inside_for: int


class State(Struct):
    count: int
    elements: Sequence[Element] = array(Element, MAX_WINDINGS)
    own: Verdict


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    windings = settings.winding_connections
    joined = [0, *(index for index, winding in enumerate(windings) if winding.connection == "a")]
    state.count = len(settings.restricted_earth)
    for element, given in zip(state.elements, settings.restricted_earth, strict=False):
        own = element.side = winding_number(given.side)
        element.kind, element.pickup, element.slope = phasor_kind(bay, given.phasor), given.pickup_pu, given.slope
        for side in set(joined if own in joined else [own]) & set(settings.live_sides):
            element.weights[side] = settings.rated_a(side) / settings.rated_a(own)
        element.joins_sides = element.weights.sum() > 1


@kernel
def sum_of_phases(element: Element, bay: Measurements) -> tuple[complex, float]:
    """And the largest phase current."""
    total, most = 0j, 0.0
    for side in sides(bay):
        currents, weight = side.currents.phasors[element.kind], element.weights[side.winding]
        total, most = total + weight * 3 * sequences(currents)[0], max(most, weight * largest(currents))
    return total, most


@kernel
def sum_returns(verdict: Verdict, total: complex, neutral: complex) -> bool:
    angle = abs(lead_deg(-total, neutral))
    return size(total) > RETURNING_SHARE * size(neutral) and below(verdict, RETURN_ANGLE, angle, RETURNING_DEG)


@kernel
def evaluate_element(element: Element, bay: Measurements, verdict: Verdict) -> None:
    side, external = winding(bay, element.side), bay.zone.external_fault_for > 0
    usable_for = min(side.neutral.usable_for, side.currents.usable_for)
    if not has_data(bay, verdict, min(usable_for, bay.zone.usable_for) if element.joins_sides else usable_for):
        lack_data(verdict)
        return
    neutral, (total, most) = side.neutral.phasors[element.kind, 0], sum_of_phases(element, bay)
    limit = element.slope * max(size(neutral), most if most > RESTRAINING_PU or external else 0.0)
    picked_up = above(verdict, NEUTRAL_CURRENT, size(neutral), element.pickup) and above(
        verdict, NOT_RETURNED, size(neutral + total), limit
    )
    inside = (
        picked_up
        and not sum_returns(verdict, total, neutral)
        and below(verdict, NEUTRAL_HARMONIC, second_harmonic(bay, side.neutral, 0), MOST_SECOND_HARMONIC)
        and not flagged(verdict, OPEN_CT, bay.zone.has_open_ct)
    )
    element.inside_for = counted(bay, element.inside_for, inside)
    phases = leading_phases(sizes(side.currents.phasors[element.kind]))
    if inside:
        note(verdict, NOT_RETURNED, size(neutral + total), limit)
        needed = cycles(bay, CONFIRM_EXTERNAL_CYCLES if external else CONFIRM_CYCLES)
        trip_after(bay, verdict, phases, element.inside_for, needed)
    elif picked_up:
        block(verdict, phases)
    else:
        rest(verdict)


@kernel
def evaluate(state: State, bay: Measurements, verdict: Verdict) -> None:
    for number, element in enumerate(state.elements[: state.count]):
        evaluate_element(element, bay, state.own)
        merge_stage(bay, verdict, state.own, number)
