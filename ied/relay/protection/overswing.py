"""Finds a heavy fault whose offset saturates the CTs in every cycle, so that its current has gaps.

Its small half-wave brings a CT out of saturation, and the CT stays true until the large half-wave has given that flux
back. So from the small crest to beyond the same height the other way, the current is one clean sinusoid. An inrush has
the opposite order: its CT swings back only after the pulse, and by less. Before a pulse come a tail and a corner.
"""

import math

from ied.relay.measure import waveform
from ied.relay.measure.ct_errors import load_in_doubt
from ied.relay.measure.signals import Measurements, cycles, mix, work_space
from ied.relay.measure.zone import CORE_SHARE
from ied.relay.phases import PHASES, next_phase
from ied.relay.verdict import Criterion, Verdict, note
from processbus.support.kernel import Array, Struct, array, kernel

OVERSWING = Criterion("overswing", "pu", "the crest from which a clean sinusoid has swung further the other way")

SPAN_CYCLES, BEFORE_CREST_CYCLES = 0.5, 0.06  # the second shows that it is a crest, and no cusp
FURTHER = 1.2  # a CT that passes only a pulse's slope swings as far both ways, and none further
LEAST_PU = 1.0  # a cable, or shrunken pulses, can make a smaller swing
PER_BEND = 35.0  # a tail and the next pulse have left at least 2.7 % of distortion


class Overswing(Struct):
    along: Array = array(float, PHASES)
    across: Array = array(float, PHASES)
    wave: Array = work_space(SPAN_CYCLES)


@kernel
def _aim(state: Overswing, bay: Measurements, back: int) -> float:
    """Along the differential as it was then, and at right angles to it. Returns its size."""
    cores = bay.zone.residual.history[:, bay.now - back]
    height = math.sqrt(CORE_SHARE * (cores[0] ** 2 + cores[1] ** 2 + cores[2] ** 2)) + 1e-12
    for core in range(PHASES):
        state.along[core] = CORE_SHARE * cores[core] / height
    for core in range(PHASES):
        state.across[core] = (state.along[next_phase(core, 1)] - state.along[next_phase(core, 2)]) / math.sqrt(3)
    return height


@kernel
def _crest_and_limit(state: Overswing, bay: Measurements, least: float, back: int) -> tuple[float, float]:
    """Of a swing that ended `back` samples ago. Two cores' pulses can make one too, but also flow across it."""
    height, residual = _aim(state, bay, back), bay.zone.residual
    wave = mix(bay, residual, state.along, cycles(bay, SPAN_CYCLES), back, state.wave)
    lowest = 0
    for at in range(len(wave)):
        lowest = at if wave[at] < wave[lowest] else lowest
    crest, first = -wave[lowest], lowest - cycles(bay, BEFORE_CREST_CYCLES)
    if first < 0 or not least < crest < height / FURTHER:
        return 0.0, least
    bend = waveform.fit_sinusoid(wave[first:], bay.basis.angle, waveform.OFFSET)[1]
    across = waveform.peak(mix(bay, residual, state.across, len(wave) - first, back, state.wave))
    return crest, math.sqrt(least**2 + (PER_BEND * bend) ** 2 + across**2)


@kernel
def _height_a_cycle_before(state: Overswing, bay: Measurements, back: int) -> float:
    """Of the large half-wave that saturated the CT. In its first cycle, a test set's second harmonic overswings too."""
    wave = mix(bay, bay.zone.residual, state.along, cycles(bay, SPAN_CYCLES), back + bay.basis.length, state.wave)
    return waveform.extremes(wave)[1]


@kernel
def has_happened(state: Overswing, bay: Measurements, verdict: Verdict) -> bool:
    """At any sample of this pass, since a CT may saturate just after."""
    least = math.hypot(LEAST_PU, max(load_in_doubt(bay), bay.zone.through))
    for back in range(bay.pass_samples):
        crest, limit = _crest_and_limit(state, bay, least, back)
        if crest > limit and _height_a_cycle_before(state, bay, back) > least:
            note(verdict, OVERSWING, crest, limit)
            return True
    return False
