"""Through-fault wear.

Measured: each phase's I²t on one winding, while heavy current passes through the transformer. An inrush does not.
Criterion: a phase's sum is above the limit. That raises an alarm, and trips only if the trip matrix says so.
"""

from ied.relay.measure.signals import Measurements, winding, window
from ied.relay.phases import PHASES, leading_phases
from ied.relay.protection.contract import has_zone
from ied.relay.verdict import Criterion, Verdict, above, rest, trip
from ied.settings import Settings
from processbus.support.kernel import Struct, kernel
from processbus.support.sides import winding_number

I2T = Criterion("i2t", "pu²s", "the largest phase's sum of I²t")

WITHSTAND_S = 2.0  # of IEC 60076-5


class State(Struct):
    side: int
    pickup: float
    limit: float
    counting_for: int  # samples left


def limit_pu2s(settings: Settings) -> float:
    assert settings.through_fault and settings.transformer
    return settings.through_fault.limit_pu2s or WITHSTAND_S * (100 / settings.transformer.impedance_percent) ** 2


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    assert settings.through_fault
    state.side, state.pickup = winding_number(settings.through_fault.side), settings.through_fault.pickup_pu
    state.limit = limit_pu2s(settings)


@kernel
def _count(state: State, bay: Measurements) -> None:
    """A cycle late and a cycle longer, so that the sum has the whole fault, however soon the phasors showed it."""
    wear, currents, cycle = bay.wear, winding(bay, state.side).currents, bay.basis.length
    if bay.zone.carried > state.pickup:
        wear.through_faults += 0 if state.counting_for > 0 else 1
        state.counting_for = cycle + bay.pass_samples
    if state.counting_for > 0:
        state.counting_for -= bay.pass_samples
        for phase in range(PHASES):
            for current in window(bay, currents, phase, bay.pass_samples, cycle):
                wear.i2t[phase] += 2 * current**2 / bay.rate


@kernel
def evaluate(state: State, bay: Measurements, verdict: Verdict) -> None:
    if not has_zone(bay, verdict):
        return
    _count(state, bay)
    a, b, c = bay.wear.i2t
    if above(verdict, I2T, max(a, b, c), state.limit):
        trip(verdict, leading_phases((a, b, c)))
    else:
        rest(verdict)
