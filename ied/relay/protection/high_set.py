"""Unrestrained differential (87U).

Measured: the raw differential current.
Criterion: its fundamental is above all that an inrush or a through fault can cause, or its samples are above twice
that. It must last long enough not to be a wild sample. No impedance limits a fault that passes from one breaker of a
winding to another, so in such a bay the external-fault detector blocks it.
"""

from ied.relay.measure import waveform
from ied.relay.measure.fourier import largest, size
from ied.relay.measure.signals import FOURIER, Measurements, cycles, has_summed_winding, last_cycle
from ied.relay.measure.zone import faulted_phases
from ied.relay.phases import NONE, PHASES
from ied.relay.protection.contract import Turn, has_zone, may_be_external
from ied.relay.verdict import Criterion, Verdict, block, note, rest, trip
from ied.settings import Settings
from processbus.support.kernel import Struct, kernel

TURN = Turn.PROOF
FUNDAMENTAL = Criterion("high_fundamental", "pu", "the raw differential's fundamental")
SAMPLES = Criterion("high_samples", "pu", "the raw differential's peak")

LEAST_PU, OVER_THROUGH_FAULT = 8.0, 1.2  # the default: above any inrush, and above what the impedance lets through
SAMPLES_ALONE = 2.2  # times the pickup: a fully offset wave peaks at twice its amplitude
SAMPLES_WITH_FUNDAMENTAL = 0.7  # times the pickup: any wave with that fundamental has such samples
LASTING_CYCLES, LASTING_SAMPLES = 0.06, 2
LOOK_FROM = 0.15  # times the pickup: samples that last make at least this fundamental


class State(Struct):
    pickup: float
    phases: int


def pickup_pu(settings: Settings) -> float:
    assert settings.transformer
    through_fault_pu = 100 / settings.transformer.impedance_percent
    return settings.high_set.pickup_pu or max(LEAST_PU, OVER_THROUGH_FAULT * through_fault_pu)


def configure(state: State, settings: Settings, bay: Measurements) -> None:
    state.pickup = pickup_pu(settings)


@kernel
def is_high(state: State, bay: Measurements, verdict: Verdict, phase: int) -> bool:
    raw = bay.zone.raw_differential
    wave, fundamental = last_cycle(bay, raw, phase), size(raw.phasors[FOURIER, phase])
    level = state.pickup * (SAMPLES_WITH_FUNDAMENTAL if fundamental > state.pickup else SAMPLES_ALONE)
    if waveform.count_above(wave, level) < max(LASTING_SAMPLES, cycles(bay, LASTING_CYCLES)):
        return False
    if fundamental > state.pickup:
        note(verdict, FUNDAMENTAL, fundamental, state.pickup)
    else:
        note(verdict, SAMPLES, waveform.peak(wave), level)
    return True


@kernel
def evaluate(state: State, bay: Measurements, verdict: Verdict) -> None:
    if not has_zone(bay, verdict):
        return
    for phase in range(PHASES):
        considerable = size(bay.zone.differential.phasors[FOURIER, phase]) > LOOK_FROM * state.pickup
        if considerable and is_high(state, bay, verdict, phase):
            if has_summed_winding(bay) and not state.phases and may_be_external(bay, verdict):
                block(verdict, faulted_phases(bay))
                return
            state.phases |= faulted_phases(bay)
            trip(verdict, state.phases)
            return
    state.phases = NONE
    note(verdict, FUNDAMENTAL, largest(bay.zone.raw_differential.phasors[FOURIER]), state.pickup)
    rest(verdict)
