"""Negative-sequence differential (87Q).

Measured: each side's negative-sequence current, referred to the cores.
Criterion: the two largest are above the pickup and both flow into the zone. A saturating core is a source of negative
sequence too, so the sum must be free of harmonics, unless it is larger than a transformer in service can draw.
Output: a trip, which also releases the restrained differential. It is blind when only one side carries current.
"""

from ied.relay.measure.fourier import in_sector, largest, sequences, size
from ied.relay.measure.signals import RAW_DIFFERENTIAL, Signals, cycles, phasor_kind
from ied.relay.measure.zone import Zone, faulted_phases, was_in_service
from ied.relay.protection import inrush
from ied.relay.sample import NEGATIVE_SEQUENCE, Decision
from ied.settings.functions import NegativeSequence as Settings
from processbus.support.kernel import Struct, kernel

_BEYOND_MAGNETISING_PU = 1.5


class NegativeSequence(Struct):
    kind: int
    pickup: float
    angle_deg: float
    inside_for: int
    phases: int


def configure(state: NegativeSequence, settings: Settings, signals: Signals) -> None:
    state.kind, state.pickup, state.angle_deg = (
        phasor_kind(signals, settings.phasor),
        settings.pickup_pu,
        settings.angle_deg,
    )


@kernel
def evaluate(state: NegativeSequence, zone: Zone, signals: Signals, decision: Decision, restrained: bool) -> int:
    first = second = 0j
    for side in range(zone.sides):
        currents = zone.referred[state.kind, side]
        current = sequences(currents[0], currents[1], currents[2])[2]
        if size(current) > size(first):
            first, second = current, first
        elif size(current) > size(second):
            second = current
    if size(second) < state.pickup or not in_sector(first, second, state.angle_deg, state.angle_deg):
        state.inside_for = state.phases = 0
        return 0
    decision.pickups |= 1 << NEGATIVE_SEQUENCE
    large = was_in_service(zone, signals) and size(first + second) > _BEYOND_MAGNETISING_PU
    least = 0.6 * largest(zone.differential[0])
    proven = not restrained and (large or inrush.is_clean(signals, RAW_DIFFERENTIAL, 1.0, least, 0.04))
    state.inside_for = state.inside_for + signals.pass_samples if proven else 0
    if state.inside_for >= cycles(signals, 0.15):
        state.phases |= faulted_phases(zone)
    return state.phases
