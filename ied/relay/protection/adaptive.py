"""Adaptive turn-fault protection: the localisation, scaling and transformation measures.

Measured: how one side's instantaneous current q differs from the current p that flows through, as a point on a plane.
Criterion: the point is outside the blocking region on every plane in use, at load currents, while the differential is
a clean wave in one phase. Unlike the incremental criterion it needs no sudden change, so it finds a standing fault.
"""

import math

import numpy as np

from ied.relay.measure import waveform
from ied.relay.measure.fourier import sequences, size, squared
from ied.relay.measure.healthy import CT_ERROR, confirming_samples, load_unbalance_error
from ied.relay.measure.signals import FOURIER, HV, Measurements, cycles, mix, winding, window, work_space
from ied.relay.phases import NONE, PHASES, only
from ied.relay.protection.contract import counted, may_be_external, trip_after
from ied.relay.verdict import Criterion, Verdict, above, below, flagged, hold, rest, trip
from ied.settings import Settings
from ied.settings.regions import Regions
from processbus.support.kernel import Array, Struct, array, kernel

UNBALANCE = Criterion("standing_unbalance", "pu", "the differential's negative sequence")
AT_LOAD = Criterion("at_load", "pu", "the through current")
DISTORTION = Criterion("standing_distortion", "", "the differential's distortion")
STRESSED_CTS = Criterion("stressed_cts", Criterion.FLAG, "one-sided current, which may have saturated a CT")
OUTSIDE_REGIONS = Criterion("outside_regions", "", "the point's distance outside the nearest blocking region")

MEASURES = ("localisation", "scaling", "transformation")
THROUGH_PU = (0.1, 1.5)  # load: enough to compare the sides, and too little to saturate a CT
SPAN_CYCLES = 1.6  # of the currents that `locate` reads
SHORT_WINDOW_CYCLES, SHIFT_CYCLES = 1 / 10, 1 / 20  # of the localisation and transformation measures
PHASE_ERROR_DEG = 4.0  # what untrained regions cover besides the taps and the CTs' ratios
LEAST_UNBALANCE_PU = 0.015  # and as much again for each pu of load: CT errors that differ by phase
LEAST_UNBALANCE_SHARE = 0.15  # of the positive sequence, which a tap leaves
CLEAN_CYCLES, MOST_DISTORTION = 0.85, 0.06
CONFIRM_CYCLES = 0.2  # with the clean ones, longer than a surge stays in the phasors
ROUNDING = 1e-6
_ANGLES = np.arange(64) * math.tau / 64
DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


class Adaptive(Struct):
    in_use: Array = array(np.uint8, len(MEASURES))
    reach: Array = array(float, len(MEASURES), len(DIRECTIONS))  # of each region, in each direction
    points: Array = array(float, len(MEASURES), 2)
    outside_for: int
    phases: int
    own: Array = work_space(SPAN_CYCLES)
    through: Array = work_space(SPAN_CYCLES)


def nameplate_regions(settings: Settings) -> Regions:
    """What a ratio error over the whole range, and the CTs' errors of ratio and phase, can cause."""
    error = (settings.transformer.ratio_range_percent if settings.transformer else 0) / 100 + CT_ERROR
    lag, turn = math.tau * SHIFT_CYCLES, math.radians(PHASE_ERROR_DEG)
    gains = [(gain, angle) for gain in (1 - error, 1 / (1 - error)) for angle in (-turn, turn)]
    mismatch = math.hypot(error / (2 - error), turn / 2)
    return Regions(
        transformer=settings.nameplate,
        localisation=[(0, 0), (mismatch, 0), (mismatch, 0.6), (0, 1)],
        scaling=[(gain, max(0.0, math.tan(angle))) for gain, angle in gains],
        transformation=[(g * math.sin(lag - a) / math.sin(lag), g * math.sin(a) / math.sin(lag)) for g, a in gains],
    )


def configure(state: Adaptive, settings: Settings) -> None:
    regions = settings.regions or nameplate_regions(settings)
    for plane, name in enumerate(MEASURES):
        state.in_use[plane] = name in settings.turn_fault.measures
        state.reach[plane] = (np.array(getattr(regions, name)) @ DIRECTIONS.T).max(axis=0)


@kernel
def locate(q: Array, p: Array, cycle: float, points: Array) -> None:
    """The newest point on each plane: (λ, σ*), (a, σ over p's RMS) and (a0, ar)."""
    short = max(2, int(cycle * SHORT_WINDOW_CYCLES + 0.5))
    ds = dd = ss = difference = total = 0.0
    for at in range(len(q)):
        difference, total = difference + (q[at] - p[at]) ** 2, total + (q[at] + p[at]) ** 2
        if at >= short:
            old = at - short
            difference, total = difference - (q[old] - p[old]) ** 2, total - (q[old] + p[old]) ** 2
            ds, dd, ss = ds + math.sqrt(abs(difference * total)), dd + difference, ss + total
    points[0, 0], points[0, 1] = ds / ss, math.sqrt(max(1 - ds * ds / (dd * ss + 1e-30), 0.0))

    shift = max(1, int(cycle * SHIFT_CYCLES + 0.5))
    pp = pq = qq = pr = qr = rr = 0.0
    for at in range(len(q) - int(cycle / 2 + 0.5), len(q)):
        r = p[at - shift]
        pp, pq, qq = pp + p[at] ** 2, pq + p[at] * q[at], qq + q[at] ** 2
        pr, qr, rr = pr + p[at] * r, qr + q[at] * r, rr + r * r
    points[1, 0], points[1, 1] = pq / pp, math.sqrt(max(qq - pq * pq / pp, 0.0) / pp)
    a0, ar = (pq * rr - qr * pr) / (pp * rr - pr * pr), (qr * pp - pq * pr) / (pp * rr - pr * pr)
    # Express it for a shift of exactly a twentieth of a cycle, so that one region serves every sample rate.
    actual, standard = 2 * math.pi * shift / cycle, 2 * math.pi * SHIFT_CYCLES
    points[2, 1] = ar * math.sin(actual) / math.sin(standard)
    points[2, 0] = a0 + ar * math.cos(actual) - points[2, 1] * math.cos(standard)


@kernel
def is_outside_every_region(state: Adaptive, verdict: Verdict) -> bool:
    nearest = math.inf
    for plane in range(len(MEASURES)):
        beyond = -math.inf
        for way in range(len(DIRECTIONS)):
            along = state.points[plane, 0] * DIRECTIONS[way, 0] + state.points[plane, 1] * DIRECTIONS[way, 1]
            beyond = max(beyond, along - state.reach[plane, way])
        if state.in_use[plane]:
            nearest = min(nearest, beyond)
    return above(verdict, OUTSIDE_REGIONS, nearest if math.isfinite(nearest) else 0.0, ROUNDING)


@kernel
def is_unbalanced(bay: Measurements, verdict: Verdict) -> bool:
    _, positive, negative = sequences(bay.zone.differential.phasors[FOURIER])
    least = max(
        LEAST_UNBALANCE_PU * (1 + bay.zone.through), LEAST_UNBALANCE_SHARE * size(positive)
    ) + load_unbalance_error(bay)
    return above(verdict, UNBALANCE, size(negative), least)


@kernel
def is_at_load(bay: Measurements, verdict: Verdict) -> bool:
    through = bay.zone.through
    return above(verdict, AT_LOAD, through, THROUGH_PU[0]) and below(verdict, AT_LOAD, through, THROUGH_PU[1])


@kernel
def is_clean_sinusoid(bay: Measurements, verdict: Verdict, core: int) -> bool:
    wave = window(bay, bay.zone.differential, core, cycles(bay, CLEAN_CYCLES), 0)
    fundamental, residual = waveform.fit_sinusoid(wave, bay.basis.angle, waveform.ALONE)
    return below(verdict, DISTORTION, residual / size(fundamental), MOST_DISTORTION)


@kernel
def leaves_the_regions(state: Adaptive, bay: Measurements, verdict: Verdict, core: int) -> bool:
    hv, length = winding(bay, HV), cycles(bay, SPAN_CYCLES)
    q, p = mix(bay, hv.currents, hv.currents_to_cores[core], length, 0, state.own), state.through[:length]
    for at, differential in enumerate(window(bay, bay.zone.differential, core, length, 0)):
        p[at] = q[at] - differential
    if not above(verdict, AT_LOAD, min(waveform.rms(p), waveform.rms(q)) * math.sqrt(2), THROUGH_PU[0]):
        return False
    locate(q, p, bay.basis.cycle, state.points)
    return is_outside_every_region(state, verdict)


@kernel
def _confirming_samples(bay: Measurements) -> int:
    return confirming_samples(bay, size(sequences(bay.zone.differential.phasors[FOURIER])[2]), CONFIRM_CYCLES)


@kernel
def evaluate(state: Adaptive, bay: Measurements, verdict: Verdict) -> None:
    differential, core, outside = bay.zone.differential.phasors[FOURIER], 0, False
    for other in range(PHASES):
        if squared(differential[other]) > squared(differential[core]):
            core = other
    if is_unbalanced(bay, verdict) and bay.zone.usable_for > cycles(bay, SPAN_CYCLES):
        hold(verdict, only(core))
        outside = (
            is_at_load(bay, verdict)
            and not may_be_external(bay, verdict)
            and is_clean_sinusoid(bay, verdict, core)
            and not flagged(verdict, STRESSED_CTS, bay.zone.stressed_for > 0)
            and leaves_the_regions(state, bay, verdict, core)
        )
    else:
        rest(verdict)
    state.outside_for = counted(bay, state.outside_for, outside)
    if not outside:
        state.phases = NONE
    elif trip_after(bay, verdict, only(core), state.outside_for, _confirming_samples(bay)):
        state.phases = state.phases or only(core)
    if state.phases:
        trip(verdict, state.phases)
