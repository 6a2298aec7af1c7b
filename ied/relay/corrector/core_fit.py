"""Fits a fault current and a CT's magnetising curve, together, to what the CT has delivered.

    delivered = sinusoid + decaying offset − peak × exp(sharpness × (flux − highest flux))

The flux is the integral of the delivered current, plus what the burden's inductance and a shared neutral wire add. Only
its changes count, so neither the remanence nor the knee need be known. Times are in radians of the fundamental.
"""

import cmath
import itertools
import math

from processbus.support.kernel import Array, Struct, array, kernel

MOST_POINTS = 96
# The first four are linear, and follow from the others. Decay and sharpness are logarithms.
UNKNOWNS = 8
COSINE, SINE, OFFSET, PEAK, DECAY, SHARPNESS, INDUCTANCE, NEUTRAL = range(UNKNOWNS)
USUAL_INDUCTANCE = 0.3  # the burden's reactance over its resistance

_SLOWEST_DECAY, _FASTEST_DECAY = -6.0, 0.5
_SOFTEST, _SHARPEST = 3.0, 200.0  # over the flux's swing; a softer curve could pass for part of the sinusoid
# Decay over the usual, sharpness over the flux's swing, and inductance.
_FIRST_TRIES = tuple(itertools.product((0.0, 2.0), (6.0, 15.0), (0.1, 0.6)))
_PLAIN_DECAYS, _PLAIN_FINER = (0.0, -1.0, 1.0, 2.0, -2.0, 3.0), (0.5, 0.25, 0.12)
# By unknown: the longest step, and how firmly it is held to its usual value while the data cannot tell.
_LONGEST_STEP = (0.0, 0.0, 0.0, 0.0, 0.7, 0.5, 0.2, 0.2)
_FIRMNESS = (0.0, 0.0, 0.0, 0.0, 1.0, 1.0, 10.0, 10.0)
_STEPS = 3


class Points(Struct):
    """One CT's recent samples, oldest first, and the work space for fitting them."""

    count: int
    angle: float  # from one to the next
    largest: float
    swing: float  # of the flux
    noise: float  # no fit's squared error is less
    currents: Array = array(float, MOST_POINTS)
    fluxes: Array = array(float, MOST_POINTS)
    neutral_fluxes: Array = array(float, MOST_POINTS)
    columns: Array = array(float, UNKNOWNS + 1, MOST_POINTS)  # how the fit moves with each unknown; and what is left
    normal: Array = array(float, UNKNOWNS, UNKNOWNS + 1)
    trial: Array = array(float, UNKNOWNS)


@kernel
def prepare(points: Points) -> None:
    rotor, turn = cmath.exp(-1j * points.angle * (points.count - 1)), cmath.exp(1j * points.angle)
    for at in range(points.count):
        points.columns[COSINE, at], points.columns[SINE, at] = rotor.real, rotor.imag
        rotor *= turn


@kernel
def flux_of(unknowns: Array, current: float, flux: float, neutral_flux: float) -> float:
    return flux + unknowns[NEUTRAL] * neutral_flux + unknowns[INDUCTANCE] * current


@kernel
def highest_point(points: Points, unknowns: Array, sign: float) -> tuple[int, float]:
    highest, place = -math.inf, 0
    for at in range(points.count):
        flux = sign * flux_of(unknowns, points.currents[at], points.fluxes[at], points.neutral_fluxes[at])
        if flux > highest:
            highest, place = flux, at
    return place, highest


@kernel
def _set_offset(points: Points, decay: float) -> None:
    offset, kept = 1.0, math.exp(-math.exp(decay) * points.angle)
    for at in range(points.count):
        points.columns[OFFSET, at], points.columns[UNKNOWNS, at], offset = offset, points.currents[at], offset * kept


@kernel
def _solve(points: Points, count: int) -> None:
    """The normal equations, in place. Their last column becomes the answer."""
    normal = points.normal
    for row in range(count):
        normal[row, row] += 1e-9
        for lower in range(row + 1, count):
            share = normal[row, lower] / normal[row, row]
            for column in range(lower, UNKNOWNS + 1):
                normal[lower, column] -= share * normal[row, column]
    for row in range(count - 1, -1, -1):
        for column in range(row + 1, count):
            normal[row, UNKNOWNS] -= normal[row, column] * normal[column, UNKNOWNS]
        normal[row, UNKNOWNS] /= normal[row, row]


@kernel
def _product(points: Points, one: int, other: int) -> float:
    total = 0.0
    for at in range(points.count):
        total += points.columns[one, at] * points.columns[other, at]
    return total


@kernel
def _form_normal(points: Points, count: int) -> None:
    for row in range(count):
        for column in range(row, UNKNOWNS + 1):
            points.normal[row, column] = _product(points, row, column) if column < count or column == UNKNOWNS else 0.0


@kernel
def _fit_linear(points: Points, unknowns: Array, count: int) -> float:
    """Returns the squared error, and leaves each point's in the last column."""
    _form_normal(points, count)
    _solve(points, count)
    for row in range(count):
        unknowns[row] = points.normal[row, UNKNOWNS]
        for at in range(points.count):
            points.columns[UNKNOWNS, at] -= unknowns[row] * points.columns[row, at]
    return _product(points, UNKNOWNS, UNKNOWNS)


@kernel
def plain_error(points: Points, usual_decay: float, enough: float) -> float:
    """Of a fault current through a true CT. The search ends as soon as it is small enough."""
    least, best = math.inf, usual_decay
    for refinement in range(1 + len(_PLAIN_FINER)):
        centre = best
        for place in range(2 if refinement else len(_PLAIN_DECAYS)):
            decay = centre + ((2 * place - 1) * _PLAIN_FINER[refinement - 1] if refinement else _PLAIN_DECAYS[place])
            _set_offset(points, decay)
            error = _fit_linear(points, points.trial, PEAK)
            if error < enough:
                return error
            if error < least:
                least, best = error, decay
    return least


@kernel
def _fit_curve(points: Points, unknowns: Array, sign: float) -> float:
    """With this decay and this shape of curve."""
    highest, sharpness = highest_point(points, unknowns, sign)[1], math.exp(unknowns[SHARPNESS])
    _set_offset(points, unknowns[DECAY])
    for at in range(points.count):
        flux = sign * flux_of(unknowns, points.currents[at], points.fluxes[at], points.neutral_fluxes[at])
        points.columns[PEAK, at] = -sign * math.exp(sharpness * (flux - highest))
    return _fit_linear(points, unknowns, PEAK + 1)


@kernel
def _improve_shape(points: Points, unknowns: Array, sign: float, usual_decay: float, error: float) -> None:
    """One Gauss-Newton step, from where `_fit_curve` left off."""
    (top, highest), columns = highest_point(points, unknowns, sign), points.columns
    rate, sharpness = math.exp(unknowns[DECAY]) * points.angle, math.exp(unknowns[SHARPNESS])
    for at in range(points.count):
        flux = sign * flux_of(unknowns, points.currents[at], points.fluxes[at], points.neutral_fluxes[at])
        slope = unknowns[PEAK] * columns[PEAK, at] * sharpness
        columns[DECAY, at] = -unknowns[OFFSET] * columns[OFFSET, at] * rate * at
        columns[SHARPNESS, at] = slope * (flux - highest)
        columns[INDUCTANCE, at] = slope * sign * (points.currents[at] - points.currents[top])
        columns[NEUTRAL, at] = slope * sign * (points.neutral_fluxes[at] - points.neutral_fluxes[top])
    _form_normal(points, UNKNOWNS)
    usual = usual_decay, unknowns[SHARPNESS], USUAL_INDUCTANCE, 0.0
    lowest = _SLOWEST_DECAY, math.log(_SOFTEST / points.swing), 0.0, 0.0
    greatest = _FASTEST_DECAY, math.log(_SHARPEST / points.swing), 1.0, 1.0
    for which in range(DECAY, UNKNOWNS):
        firmness = _FIRMNESS[which] * (error + points.noise) / points.count
        points.normal[which, which] += firmness
        points.normal[which, UNKNOWNS] += firmness * (usual[which - DECAY] - unknowns[which])
    _solve(points, UNKNOWNS)
    for which in range(DECAY, UNKNOWNS):
        step = min(max(points.normal[which, UNKNOWNS], -_LONGEST_STEP[which]), _LONGEST_STEP[which])
        unknowns[which] = min(max(unknowns[which] + step, lowest[which - DECAY]), greatest[which - DECAY])


@kernel
def guess(points: Points, unknowns: Array, sign: float, usual_decay: float) -> None:
    least, trial = math.inf, points.trial
    for decay, sharpness, inductance in _FIRST_TRIES:
        trial[DECAY], trial[SHARPNESS] = usual_decay + decay, math.log(sharpness / points.swing)
        trial[INDUCTANCE], trial[NEUTRAL] = inductance, 0.0
        error = _fit_curve(points, trial, sign)
        if error < least:
            least = error
            for which in range(UNKNOWNS):
                unknowns[which] = trial[which]


@kernel
def improve(points: Points, unknowns: Array, sign: float, usual_decay: float) -> float:
    """Returns the squared error."""
    error = _fit_curve(points, unknowns, sign)
    for _ in range(_STEPS):
        _improve_shape(points, unknowns, sign, usual_decay, error)
        error = _fit_curve(points, unknowns, sign)
    return error
