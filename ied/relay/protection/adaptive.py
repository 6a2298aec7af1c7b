"""Adaptive turn-fault protection: the localisation, scaling and transformation measures.

Measured: how one side's instantaneous current q differs from the current p that flows through, as a point on a plane.
Criterion: the point is outside the blocking region on every plane in use, at load currents, while the differential is
a clean wave in one phase. Unlike the incremental criterion it needs no sudden change, so it finds a standing fault.
"""

import math

import numpy as np

from ied.relay.measure import waveform
from ied.relay.measure.fourier import sequences, size
from ied.relay.measure.signals import CURRENT, DIFFERENTIAL_WAVE, Signals, cycles, mix, window
from ied.relay.measure.zone import Zone
from ied.relay.protection.external_fault import ct_stress
from ied.relay.sample import TURN_FAULT, Decision
from ied.settings import Settings
from ied.settings.regions import Regions
from processbus.support.kernel import Array, Struct, array, kernel

MEASURES = ("localisation", "scaling", "transformation")
THROUGH_PU = (0.1, 1.5)
SPAN_CYCLES = 1.6  # of the currents that `locate` reads
_ANGLES = np.arange(64) * math.tau / 64
DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_LEAST_UNBALANCE_PU = 0.015


class Adaptive(Struct):
    in_use: Array = array(np.uint8, 3)
    reach: Array = array(float, 3, len(DIRECTIONS))  # of each region, in each direction
    points: Array = array(float, 3, 2)
    outside_for: int
    phases: int


def nameplate_regions(settings: Settings) -> Regions:
    """What a ratio error over the whole range, CT errors of 3 % and 4° of phase error can cause."""
    error = (settings.transformer.ratio_range_percent if settings.transformer else 0) / 100 + 0.03
    lag, turn = math.tau / 20, math.radians(4)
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
    short = max(2, int(cycle / 10 + 0.5))
    ds = dd = ss = difference = total = 0.0
    for at in range(len(q)):
        difference, total = difference + (q[at] - p[at]) ** 2, total + (q[at] + p[at]) ** 2
        if at >= short:
            old = at - short
            difference, total = difference - (q[old] - p[old]) ** 2, total - (q[old] + p[old]) ** 2
            ds, dd, ss = ds + math.sqrt(abs(difference * total)), dd + difference, ss + total
    points[0, 0], points[0, 1] = ds / ss, math.sqrt(max(1 - ds * ds / (dd * ss + 1e-30), 0.0))

    shift = max(1, int(cycle / 20 + 0.5))
    pp = pq = qq = pr = qr = rr = 0.0
    for at in range(len(q) - int(cycle / 2 + 0.5), len(q)):
        r = p[at - shift]
        pp, pq, qq = pp + p[at] ** 2, pq + p[at] * q[at], qq + q[at] ** 2
        pr, qr, rr = pr + p[at] * r, qr + q[at] * r, rr + r * r
    points[1, 0], points[1, 1] = pq / pp, math.sqrt(max(qq - pq * pq / pp, 0.0) / pp)
    a0, ar = (pq * rr - qr * pr) / (pp * rr - pr * pr), (qr * pp - pq * pr) / (pp * rr - pr * pr)
    # Express it for a shift of exactly a twentieth of a cycle, so that one region serves every sample rate.
    actual, standard = 2 * math.pi * shift / cycle, 2 * math.pi / 20
    points[2, 1] = ar * math.sin(actual) / math.sin(standard)
    points[2, 0] = a0 + ar * math.cos(actual) - points[2, 1] * math.cos(standard)


@kernel
def _outside(state: Adaptive) -> bool:
    for plane in range(3):
        beyond = False
        for way in range(len(DIRECTIONS)):
            along = state.points[plane, 0] * DIRECTIONS[way, 0] + state.points[plane, 1] * DIRECTIONS[way, 1]
            beyond |= along > state.reach[plane, way] + 1e-6
        if state.in_use[plane] and not beyond:
            return False
    return bool(state.in_use[0] or state.in_use[1] or state.in_use[2])


@kernel
def _suspect_phase(zone: Zone, signals: Signals) -> int:
    """The phase that an unbalanced, clean differential points at, or -1."""
    d = zone.differential[0]
    _, positive, negative = sequences(d[0], d[1], d[2])
    if size(negative) < _LEAST_UNBALANCE_PU * (1 + zone.through):
        return -1
    phase, most = 0, 0.0
    for candidate in range(3):
        level = size(d[candidate])
        if level > most:
            phase, most = candidate, level
    wave = window(signals, DIFFERENTIAL_WAVE + phase, cycles(signals, 0.75), 0)
    fundamental, residual = waveform.fit_sinusoid(wave, signals.basis.angle, waveform.ALONE)
    clean = residual < 0.06 * size(fundamental) and size(negative) > 0.15 * size(positive)
    return phase if clean and most > ct_stress(zone, signals, cycles(signals, 2.0)) else -1


@kernel
def evaluate(state: Adaptive, zone: Zone, signals: Signals, decision: Decision, restrained: bool) -> int:
    length, outside = cycles(signals, SPAN_CYCLES), False
    at_load = THROUGH_PU[0] < zone.through < THROUGH_PU[1] and zone.usable_for > length
    phase = _suspect_phase(zone, signals) if at_load and not restrained else -1
    if phase >= 0:
        q = mix(signals, 0, CURRENT, zone.matrices[0, phase], length, 0)
        p, differential = signals.scratch[1, :length], window(signals, DIFFERENTIAL_WAVE + phase, length, 0)
        for at in range(length):
            p[at] = q[at] - differential[at]
        if min(waveform.rms(p), waveform.rms(q)) * math.sqrt(2) > THROUGH_PU[0]:
            locate(q, p, signals.basis.cycle, state.points)
            outside = _outside(state)
    state.outside_for = state.outside_for + signals.pass_samples if outside else 0
    decision.pickups |= outside << TURN_FAULT
    if state.outside_for >= cycles(signals, 0.2):
        state.phases = state.phases or 1 << phase
    elif not outside:
        state.phases = 0
    return state.phases
