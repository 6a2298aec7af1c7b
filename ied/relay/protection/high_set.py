"""Unrestrained differential (87U).

Criterion: the raw differential's fundamental is above all that an inrush or a through fault can cause, or its
instantaneous value is above twice that. Nothing blocks it, so it must last long enough not to be a bad sample.
"""

from ied.relay.measure import waveform
from ied.relay.measure.fourier import FUNDAMENTAL, phasor, size
from ied.relay.measure.signals import RAW_DIFFERENTIAL, Signals, cycles, last_cycle
from ied.relay.measure.zone import Zone, faulted_phases
from ied.relay.sample import HIGH_SET, Decision
from ied.settings import Settings
from processbus.support.kernel import Struct, kernel


class HighSet(Struct):
    pickup: float
    phases: int


def pickup_pu(settings: Settings) -> float:
    impedance_percent = settings.transformer.impedance_percent if settings.transformer else 100.0
    return settings.high_set.pickup_pu or max(8.0, 120 / impedance_percent)


@kernel
def evaluate(state: HighSet, zone: Zone, signals: Signals, decision: Decision) -> int:
    found, lasting = False, max(2, cycles(signals, 0.06))
    for phase in range(3):
        if size(zone.differential[0, phase]) > 0.15 * state.pickup:
            wave = last_cycle(signals, RAW_DIFFERENTIAL + phase)
            high = size(phasor(signals.basis, wave, FUNDAMENTAL)) > state.pickup
            found |= waveform.count_above(wave, state.pickup * (0.7 if high else 2.2)) >= lasting
    state.phases = state.phases | faulted_phases(zone) if found else 0
    decision.pickups |= found << HIGH_SET
    return state.phases
