"""An electromagnetic-transient solver: nodal analysis, integrated by the second-order backward formula (BDF2).

Everything is a branch whose voltage is a weighted sum of node voltages. A core is a node holding its EMF, which
each winding subtracts in proportion to its turns; that node's current law is then the ampere-turn balance. BDF2
damps the ringing that the trapezoidal rule leaves after a switch opens.

Whatever is not linear is so in pieces. A branch that moves to another piece changes one conductance, and the
inverse of the nodal matrix follows by the Sherman-Morrison formula.
"""

import cmath
import math

from processbus.support.kernel import Array, Struct, array, kernel

EARTH = 0
MAX_TERMS, MAX_SEGMENTS, MAX_ORDERS = 6, 10, 9
LEAK_SIEMENS = 1e-8  # gives a floating network a voltage
_ATTEMPTS = 8  # at finding the right pieces, in one step
# An update loses digits when it changes an impedance this much, and a few each time.
_LARGEST_UPDATE, _MOST_UPDATES = 1e3, 64
_NO_CURRENT_A = 0.01


class Ramp(Struct):
    value: float
    target: float
    rate: float  # per step


class Clamp(Struct):
    """An arc, an arrester or a diode: it conducts from `strike_volts` until its current ends, and drops `volts`."""

    present: bool
    one_way: bool
    volts: float
    strike_volts: float
    jitter: float  # both voltages are off by up to this share, anew at each current zero
    deviation: float
    direction: int  # of the current; 0 while there is none


class Branch(Struct):
    closed: bool
    opening: bool  # it opens at its next current zero
    has_emf: bool
    terms: int
    conductance: float
    drive: float
    current: float
    flux: float
    earlier_flux: float
    flux_offset: float
    resistance: float
    elastance: float  # of a capacitor in series; 0 for none
    charge_volts: float
    earlier_charge_volts: float
    scale: Ramp  # as so many like branches in parallel
    clamp: Clamp
    # Half a sine of EMF, once.
    pulse_volts: float
    pulse_steps: int
    pulse_left: int
    nodes: Array = array(int, MAX_TERMS)
    weights: Array = array(float, MAX_TERMS)
    # Flux against current: straight segments from the origin outwards, the same in both directions.
    segments: int
    segment: int  # negative for negative flux
    inductance: Array = array(float, MAX_SEGMENTS)
    corner_flux: Array = array(float, MAX_SEGMENTS)
    corner_current: Array = array(float, MAX_SEGMENTS)
    emfs: Array = array(complex, MAX_ORDERS)  # peak phasors on a sine, for each of the supply's orders


class Supply(Struct):
    """What all branches share."""

    step_s: float
    omega: Ramp
    phase: float
    level: Ramp
    order_count: int
    orders: Array = array(int, MAX_ORDERS)
    rotors: Array = array(complex, MAX_ORDERS)
    random: int
    stale: bool  # the inverse must be computed afresh
    updates: int


@kernel
def _move(ramp: Ramp) -> None:
    ramp.value += min(max(ramp.target - ramp.value, -ramp.rate), ramp.rate)


@kernel
def _take_piece(branch: Branch, step_s: float) -> None:
    segment = abs(branch.segment)
    inductance = branch.inductance[segment]
    offset = branch.corner_flux[segment] - inductance * branch.corner_current[segment]
    branch.flux_offset = offset if branch.segment >= 0 else -offset
    conducts = branch.closed and (not branch.clamp.present or branch.clamp.direction != 0)
    impedance = branch.resistance + 1.5 * inductance / step_s + branch.elastance * step_s / 1.5
    branch.conductance = branch.scale.value / impedance if conducts else 0.0


@kernel
def _invert(branches: Array, supply: Supply, inverse: Array) -> None:
    inverse[:] = 0.0
    supply.stale, supply.updates = False, 0
    for branch in branches:
        _take_piece(branch, supply.step_s)
        for a in range(branch.terms):
            for b in range(branch.terms):
                inverse[branch.nodes[a], branch.nodes[b]] += branch.conductance * branch.weights[a] * branch.weights[b]
    size = len(inverse)
    for node in range(size):
        inverse[node, node] += LEAK_SIEMENS
        inverse[node, EARTH] = inverse[EARTH, node] = 0.0
    # Gauss-Jordan in place. The matrix is positive definite, so it needs no pivoting.
    for pivot in range(1, size):
        scale = 1.0 / inverse[pivot, pivot]
        inverse[pivot, pivot] = 1.0
        for column in range(size):
            inverse[pivot, column] *= scale
        for row in range(1, size):
            factor = inverse[row, pivot]
            if row != pivot and factor != 0.0:
                inverse[row, pivot] = 0.0
                for column in range(size):
                    inverse[row, column] -= factor * inverse[pivot, column]
    inverse[EARTH, EARTH] = 0.0


@kernel
def _across(branch: Branch, volts: Array) -> float:
    across = 0.0
    for term in range(branch.terms):
        across += branch.weights[term] * volts[branch.nodes[term]]
    return across


@kernel
def _current(branch: Branch, volts: Array) -> float:
    return branch.conductance * (branch.drive + _across(branch, volts))


@kernel
def _update(branch: Branch, supply: Supply, inverse: Array, response: Array) -> None:
    """Follow one branch to its new piece."""
    before = branch.conductance
    _take_piece(branch, supply.step_s)
    added = branch.conductance - before
    if supply.stale or added == 0:
        return
    response[:] = 0.0
    for term in range(branch.terms):
        for node in range(len(response)):
            response[node] += branch.weights[term] * inverse[branch.nodes[term], node]
    divisor = 1 + added * _across(branch, response)
    supply.updates += 1
    supply.stale = supply.updates > _MOST_UPDATES or not 1 / _LARGEST_UPDATE < divisor < _LARGEST_UPDATE
    for row in range(0 if supply.stale else len(response)):
        factor = added / divisor * response[row]
        for column in range(len(response)):
            inverse[row, column] -= factor * response[column]


@kernel
def _emf(branch: Branch, supply: Supply) -> float:
    emf = 0.0
    for order in range(supply.order_count):
        emf += (branch.emfs[order] * supply.rotors[order]).imag
    if branch.pulse_left:
        emf += branch.pulse_volts * math.sin(math.pi * branch.pulse_left / branch.pulse_steps)
    return emf


@kernel
def _held_charge(branch: Branch) -> float:
    return (2.0 * branch.charge_volts - 0.5 * branch.earlier_charge_volts) / 1.5


@kernel
def _solve(branches: Array, supply: Supply, inverse: Array, volts: Array, injected: Array) -> None:
    injected[:] = 0.0
    per_step = 1 / supply.step_s
    for branch in branches:
        if branch.conductance:
            drive = (2.0 * branch.flux - 0.5 * branch.earlier_flux - 1.5 * branch.flux_offset) * per_step
            if branch.has_emf:
                drive += _emf(branch, supply)
            if branch.elastance:
                drive -= _held_charge(branch)
            branch.drive = drive - branch.clamp.direction * branch.clamp.volts * (1 + branch.clamp.deviation)
            for term in range(branch.terms):
                injected[branch.nodes[term]] -= branch.weights[term] * branch.conductance * branch.drive
    volts[:] = 0.0
    for source in range(1, len(volts)):
        amperes = injected[source]
        for node in range(len(volts)):
            volts[node] += inverse[source, node] * amperes


@kernel
def _changes_segment(branch: Branch, volts: Array) -> bool:
    flux, segment = branch.flux_offset + branch.inductance[abs(branch.segment)] * _current(branch, volts), 0
    while segment + 1 < branch.segments and abs(flux) > branch.corner_flux[segment + 1]:
        segment += 1
    before, branch.segment = branch.segment, segment if flux > 0 else -segment
    return before != branch.segment


@kernel
def _strikes_or_ends(branch: Branch, supply: Supply, volts: Array) -> bool:
    clamp = branch.clamp
    if clamp.direction == 0:
        across = _across(branch, volts)
        if (across if clamp.one_way else abs(across)) > clamp.strike_volts * (1 + clamp.deviation):
            clamp.direction = 1 if across > 0 else -1
        return clamp.direction != 0
    if _current(branch, volts) * clamp.direction >= 0:
        return False
    clamp.direction, branch.flux, branch.earlier_flux = 0, 0.0, 0.0
    if clamp.jitter:
        supply.random = (1_103_515_245 * supply.random + 12_345) % (1 << 31)
        clamp.deviation = clamp.jitter * (supply.random / (1 << 30) - 1)
    return True


@kernel
def _change_pieces(branches: Array, supply: Supply, inverse: Array, volts: Array, response: Array) -> bool:
    any_changed = False
    for branch in branches:
        # A breaker opens in the very step in which its current would cross zero, so that none is chopped.
        if branch.opening and (_current(branch, volts) * branch.current <= 0 or abs(branch.current) < _NO_CURRENT_A):
            branch.closed, branch.opening, changed = False, False, True
        elif branch.clamp.present and branch.closed:
            changed = _strikes_or_ends(branch, supply, volts)
        else:
            changed = branch.segments > 1 and _changes_segment(branch, volts)
        if changed:
            _update(branch, supply, inverse, response)
            any_changed = True
    return any_changed


@kernel
def _finish_step(branch: Branch, supply: Supply, volts: Array) -> None:
    branch.current = each = _current(branch, volts)
    if branch.scale.value != 1.0 and branch.scale.value:
        each /= branch.scale.value
    branch.flux, branch.earlier_flux = branch.flux_offset + branch.inductance[abs(branch.segment)] * each, branch.flux
    if branch.elastance:
        charged = _held_charge(branch) + branch.elastance * supply.step_s / 1.5 * each
        branch.charge_volts, branch.earlier_charge_volts = charged, branch.charge_volts
    if branch.pulse_left:
        branch.pulse_left -= 1


@kernel
def run(branches: Array, supply: Supply, inverse: Array, work: Array, probes: Array, out: Array) -> None:
    volts, injected, response = work[0], work[1], work[2]
    for step in range(len(out)):
        _move(supply.omega)
        _move(supply.level)
        supply.phase = (supply.phase + supply.omega.value * supply.step_s) % (2 * math.pi)
        for order in range(supply.order_count):
            supply.rotors[order] = cmath.rect(supply.level.value, supply.orders[order] * supply.phase)
        for attempt in range(1, _ATTEMPTS + 1):
            if supply.stale:
                _invert(branches, supply, inverse)
            _solve(branches, supply, inverse, volts, injected)
            if attempt == _ATTEMPTS or not _change_pieces(branches, supply, inverse, volts, response):
                break
        for branch in branches:
            _finish_step(branch, supply, volts)
            if branch.scale.value != branch.scale.target:
                _move(branch.scale)
                _update(branch, supply, inverse, response)
        for column, probe in enumerate(probes):
            out[step, column] = branches[probe].current if probe > 0 else volts[-probe]
