"""Finds a turn fault while heavy current flows through, which takes the turns' voltage and may saturate the CTs.

Measured: one core's differential current in the last half cycle, and its angle to the current that flows through.
Criterion: it is a sinusoid that does work, and has not paused for a cycle. A CT's error follows its flux, so it lies
about a quarter cycle from its own current, and stands still while that flux is low. Shorted turns follow the voltage.
"""

import cmath
import math

from ied.relay.measure import waveform
from ied.relay.measure.fourier import size
from ied.relay.measure.healthy import MOST_LOAD_PU
from ied.relay.measure.signals import Measurements, cycles, mix, window, work_space
from ied.relay.measure.waveform import OFFSET
from ied.relay.measure.zone import NO_LOAD_PU, error_share, load_that_may_be_lost, other_cores
from ied.relay.phases import PHASES, only
from ied.relay.protection.contract import counted, trip_after
from ied.relay.verdict import Criterion, Verdict, above, rest
from processbus.support.kernel import Array, Struct, kernel

WORKING_CURRENT = Criterion("working_current", "pu", "one core's current that no CT's flux explains, in a through fault")

SPAN_CYCLES = 0.5
BURDEN = cmath.rect(1, math.radians(20))  # a usual one's angle, by which a CT's error is nearer to its current
PER_IDLE_CURRENT = 0.35  # of the part that does no work: the burden may be at 0° to 40°
LEAST_PU = 0.12  # what holds a steel core's remanence is in phase with the current too
GAIN_ERROR, UNLEARNT_ERROR = 0.02, 0.25  # of two CTs together, and of the tap besides
PER_DISTORTION, PER_OFFSET, PER_OTHER_CORES = 24.0, 2.0, 0.3  # a saturated CT's pulse is bent and one-sided
PAUSE_CYCLES, STRIDE_CYCLES, PAUSE_SHARE, PER_BEND = 0.15, 0.025, 0.28, 20.0
CONFIRM_CYCLES = 0.05


class MaskedTurns(Struct):
    found_for: int
    wave: Array = work_space()


@kernel
def _working_and_idle(current: complex, leaving: complex) -> tuple[float, float]:
    """Against the lesser side's current, since a CT that saturates gives less."""
    lesser = leaving + current if size(leaving + current) < size(leaving) else leaving
    turned = current * (lesser * BURDEN).conjugate() / (size(lesser) + 1e-12)
    return abs(turned.real), abs(turned.imag)


@kernel
def _pauses(bay: Measurements, core: int, amplitude: float) -> bool:
    for back in range(0, bay.basis.length, cycles(bay, STRIDE_CYCLES)):
        wave = window(bay, bay.zone.residual, core, cycles(bay, PAUSE_CYCLES), back)
        sinusoid, bend = waveform.fit_sinusoid(wave, bay.basis.angle, OFFSET)
        if size(sinusoid) + PER_BEND * bend < PAUSE_SHARE * amplitude:
            return True
    return False


@kernel
def _works(state: MaskedTurns, bay: Measurements, verdict: Verdict, core: int, least: float) -> bool:
    zone, length, angle = bay.zone, cycles(bay, SPAN_CYCLES), bay.basis.angle
    current, bend, offset, _ = waveform.fit_with_ramp(window(bay, zone.residual, core, length, 0), angle, OFFSET)
    if size(current) < least:
        return False
    others = mix(bay, zone.residual, other_cores(core), length, 0, state.wave)
    across, bend_across = waveform.fit_sinusoid(others, angle, OFFSET)
    leaving = waveform.fit_sinusoid(window(bay, zone.through_wave, core, length, 0), angle, OFFSET)[0]
    working, idle = _working_and_idle(current, leaving)
    if min(size(leaving), size(leaving + current)) < MOST_LOAD_PU:
        least = math.hypot(least, 2 / 3 * load_that_may_be_lost(bay))
    saturation = math.hypot(PER_DISTORTION * math.hypot(bend, bend_across), PER_OFFSET * offset)
    limit = math.sqrt(least**2 + saturation**2 + (PER_IDLE_CURRENT * idle) ** 2 + (PER_OTHER_CORES * size(across)) ** 2)
    return above(verdict, WORKING_CURRENT, working, limit) and not _pauses(bay, core, size(current))


@kernel
def _faulted_core(state: MaskedTurns, bay: Measurements, verdict: Verdict) -> int:
    zone = bay.zone
    share = error_share(bay, math.hypot(GAIN_ERROR, NO_LOAD_PU / (zone.healthy.load + 1e-9)), UNLEARNT_ERROR)
    least = math.hypot(LEAST_PU, share * zone.largest_current)
    for core in range(PHASES):
        if _works(state, bay, verdict, core, least):
            return core
    return -1


@kernel
def evaluate(state: MaskedTurns, bay: Measurements, verdict: Verdict) -> None:
    rest(verdict)
    is_masked = bay.zone.through > MOST_LOAD_PU and bay.zone.usable_for > cycles(bay, 1 + PAUSE_CYCLES)
    core = _faulted_core(state, bay, verdict) if is_masked else -1
    state.found_for = counted(bay, state.found_for, core >= 0)
    if core >= 0:
        trip_after(bay, verdict, only(core), state.found_for, cycles(bay, CONFIRM_CYCLES))
