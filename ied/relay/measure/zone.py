"""The protected zone: every side referred to the transformer's cores, and what has lately happened to their sum."""

import math

import numpy as np

from ied.relay.measure.fourier import (
    largest,
    sequences,
    size,
    sizes,
    smallest,
    squared,
    three_phasors,
)
from ied.relay.measure.signals import (
    ADAPTIVE,
    FOURIER,
    HV,
    Measurements,
    Side,
    Signal,
    change,
    cycles,
    filling_samples,
    has_summed_winding,
    newest,
    phasor_kind,
    sides,
    winding,
)
from ied.relay.phases import PHASES, leading_phases, next_phase
from ied.settings import Settings
from processbus.support.kernel import Array, inlined, kernel
from processbus.support.sides import winding_number
from processbus.support.three_phase import CT_GAINS, CT_MATRICES

# Each core alone, then each pair; a pair sees only two cores. A balanced set keeps its size in all six loops.
PAIRS = (np.eye(PHASES) - np.roll(np.eye(PHASES), 1, axis=1)) / math.sqrt(3)
LOOPS = np.vstack([np.eye(PHASES), PAIRS])
CORE_SHARE = 2 / 3  # of one core's current shows in the differential, which leaves out zero sequence
NEGATIVE_SHARE = 1 / 2  # of one core's differential current, that is negative sequence
PAIR_SHARE = math.sqrt(3) / 2  # of one core's differential current, that its pairs show
LOADED_PU = 0.04  # several times any magnetising current
MOST_LOAD_PU = 1.5  # beyond it, CTs may saturate
LONGEST_FAULT_S = 0.5  # a through current that lasts longer is an overload or a test
OVERLOAD_PU = 2.0  # the most that IEC 60076-7 allows; more is a fault even if it came slowly
STEADY_CYCLES = 2.5  # of steady load prove that the transformer is in service
IN_SERVICE_CYCLES = 1.5  # after that, an inrush could have begun
PROVEN_CYCLES = 3.5  # of data: the steady ones, and one to compare them with
MOST_UNBALANCE = 0.5  # with a pole open, a bus VT does not show the cores' flux, and its closing may bring an inrush
UNBALANCE_CYCLES = 6.0  # it is remembered, since at light load a pole may close without disturbing the bay
RECLOSING_CYCLES = 12.0  # no breaker opens and closes again sooner
CHANGE_CYCLES = 2.0  # a change is measured over this, so that a new fault shows whole for as long
SMOOTHING_CYCLES = 0.075  # of the change: it halves the noise, and delays by 12°
HEALTHY_VOLTAGE_PU = 0.7
CTS_RECOVERED = 0.5  # of the doubt after a fault outside: 3.5 s of load
MOST_CIRCULATING_PU, CIRCULATING_S = 1.5, 1.0  # more is a fault's. A saturated CT hides it, so it is remembered.
NEVER = 1 << 30


def rotation(clock: int, keep_zero_sequence: bool) -> Array:
    """Advances positive sequence by `clock` times 30°, and retards negative sequence as much."""
    steps = np.arange(3)[None, :] - np.arange(3)[:, None]
    matrix = 2 / 3 * np.cos(math.pi / 6 * clock + 2 * math.pi / 3 * steps)
    return matrix + (keep_zero_sequence and clock % 2 == 0) * (-1) ** (clock // 2) / 3


def side_matrices(settings: Settings) -> tuple[Array, Array]:
    """What refers each side's currents, and its voltages, to the cores. That is wiring, whatever the rotation."""
    currents, voltages = np.zeros((2, len(settings.all_sides), PHASES, PHASES))
    if settings.transformer:
        windings = settings.winding_connections
        frame = next((one.clock for one in windings if one.is_star), -1)
        for index, side in settings.live_sides.items():
            own = windings[winding_number(settings.side_names[index])]
            clock = (own.clock - frame) % 12
            to_lines = np.linalg.pinv(CT_MATRICES[side.ct_connection]) * CT_GAINS[side.ct_connection]
            currents[index] = rotation(clock, not side.remove_zero_sequence) @ to_lines
            voltages[index] = rotation(clock, own.is_star and own.earthed)
    return currents, voltages


def configure(bay: Measurements, settings: Settings) -> None:
    zone, given = bay.zone, settings.differential
    zone.exists, zone.disturbed_for, zone.same_units_for = bool(settings.transformer), NEVER, NEVER
    zone.kind, zone.half_sum = phasor_kind(bay, given.phasor), given.restraint == "half_sum"
    zone.voltage_side = next((index for index, side in settings.live_sides.items() if side.voltages), -1)
    zone.differential.width = zone.raw_differential.width = zone.change.width = zone.smooth_change.width = PHASES
    zone.through_wave.width = zone.residual.width = PHASES
    matrices, in_order = side_matrices(settings), np.ix_(bay.phase_order, bay.phase_order)
    windings = settings.winding_connections
    for place, side in enumerate(bay.sides[: bay.place_count]):
        currents, voltages = (matrix[place if place < bay.side_count else side.winding] for matrix in matrices)
        side.nameplate_to_cores[:] = side.currents_to_cores[:] = currents[in_order]
        side.voltages_to_cores[:] = voltages[in_order]
        side.has_neutral = side.winding < len(windings) and windings[side.winding].earthed


@kernel
def weigh(weights: Array, values: Array | tuple[complex, complex, complex]) -> complex:
    return values[0] * weights[0] + values[1] * weights[1] + values[2] * weights[2]


@kernel
def loop_weights(side: Side, loop: Array, into: Array) -> Array:
    """What turns a side's currents into its part of a loop's differential current."""
    for phase in range(PHASES):
        into[phase] = weigh(loop, side.currents_to_cores[:, phase])
    return into


@kernel
def follow_tap(bay: Measurements, tap_change: float) -> None:
    for side in bay.sides[: bay.place_count]:
        for core in range(PHASES if side.winding == HV else 0):
            for phase in range(PHASES):
                side.currents_to_cores[core, phase] = side.nameplate_to_cores[core, phase] * (1 + tap_change)


@inlined
def _at_cores(bay: Measurements, side: Side, currents: Signal) -> tuple[float, float, float]:
    a, b, c, to = newest(bay, currents, 0), newest(bay, currents, 1), newest(bay, currents, 2), side.currents_to_cores
    return (
        to[0, 0] * a + to[0, 1] * b + to[0, 2] * c,
        to[1, 0] * a + to[1, 1] * b + to[1, 2] * c,
        to[2, 0] * a + to[2, 1] * b + to[2, 2] * c,
    )


@kernel
def _added(one: tuple[float, float, float], other: tuple[float, float, float]) -> tuple[float, float, float]:
    return one[0] + other[0], one[1] + other[1], one[2] + other[2]


@kernel
def _learnt_error(bay: Measurements, through: float, one_before: float) -> float:
    healthy = bay.zone.healthy
    return healthy.ratio_error * through + healthy.angle_error * (through - one_before) * bay.basis.per_angle


@inlined
def _store_raw(bay: Measurements, core: int, entering: float, through: float) -> None:
    zone, now = bay.zone, bay.now
    zone.through_wave.history[core, now], zone.raw_differential.history[core, now] = through, entering - through
    error = _learnt_error(bay, through, zone.through_wave.history[core, bay.now - 1])
    zone.residual.history[core, now] = entering - through - error
    # The change is corrected on its own, so that learning never shows in it.
    through_change = change(bay, zone.through_wave, core, CHANGE_CYCLES, 0)
    error = _learnt_error(bay, through_change, zone.through_changes[core])
    zone.through_changes[core] = through_change
    zone.change.history[core, now] = change(bay, zone.raw_differential, core, CHANGE_CYCLES, 0) - error


@kernel
def add_up_raw(bay: Measurements) -> None:
    """Store the newest raw differential current, and what follows from it."""
    zone, entering, others = bay.zone, (0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
    for index in range(bay.side_count):
        side = bay.sides[index]
        if side.winding == HV:
            entering = _added(entering, _at_cores(bay, side, side.raw_currents))
        else:
            others = _added(others, _at_cores(bay, side, side.raw_currents))
    for core in range(PHASES):
        _store_raw(bay, core, entering[core], -others[core])
    smoothing, changes, total = cycles(bay, SMOOTHING_CYCLES), zone.change.history, (0.0, 0.0, 0.0)
    for at in range(bay.now + 1 - smoothing, bay.now + 1):
        total = _added(total, (changes[0, at], changes[1, at], changes[2, at]))
    for core in range(PHASES):
        zone.smooth_change.history[core, bay.now] = total[core] * (1 / smoothing)


@kernel
def add_up_restored(bay: Measurements) -> None:
    total = 0.0, 0.0, 0.0
    for index in range(bay.side_count):
        total = _added(total, _at_cores(bay, bay.sides[index], bay.sides[index].currents))
    for core in range(PHASES):
        bay.zone.differential.history[core, bay.now] = total[core]


@kernel
def _refer(bay: Measurements, kind: int) -> None:
    for core in range(PHASES):
        total = 0j
        for side in sides(bay):
            side.referred[kind, core] = weigh(side.currents_to_cores[core], side.currents.phasors[kind])
            total += side.referred[kind, core]
        bay.zone.differential.phasors[kind, core] = total
        for side in bay.sides[bay.side_count : bay.place_count]:
            side.referred[kind, core] = weigh(side.currents_to_cores[core], side.currents.phasors[kind])


@kernel
def _compare_windings(bay: Measurements) -> None:
    zone, beyond = bay.zone, 0.0
    zone.carried = zone.wound = 0.0
    for number in range(bay.winding_count):
        current = largest(winding(bay, number).currents.phasors[FOURIER])
        zone.carried, zone.wound = max(zone.carried, min(current, zone.wound)), max(zone.wound, current)
    zone.through, zone.largest_current = max(zone.through, zone.carried), max(zone.largest_current, zone.wound)
    for total in bay.sides[bay.side_count : bay.place_count]:
        for phase in range(PHASES):
            twice = -size(total.currents.phasors[FOURIER, phase])
            for side in sides(bay):
                twice += size(side.currents.phasors[FOURIER, phase]) if side.winding == total.winding else 0.0
            beyond = max(beyond, twice / 2)
    zone.circulating = max(min(beyond, MOST_CIRCULATING_PU), zone.circulating * (1 - bay.pass_s / CIRCULATING_S))


@kernel
def _restraint(bay: Measurements, core: int) -> float:
    most = total = 0.0
    for side in sides(bay):
        current = size(side.referred[bay.zone.kind, core])
        most, total = max(most, current), total + current
    for side in bay.sides[bay.side_count : bay.place_count]:
        most = max(most, size(side.referred[bay.zone.kind, core]))
    return total / 2 if bay.zone.half_sum else most


@kernel
def _unbalance(bay: Measurements) -> float:
    """Of all windings together, since any one may be open, and show only noise."""
    positives = negatives = 1e-18
    for number in range(bay.winding_count):
        _, positive, negative = sequences(winding(bay, number).referred[FOURIER])
        positives, negatives = positives + squared(positive), negatives + squared(negative)
    return math.sqrt(negatives / positives)


@kernel
def form_phasors(bay: Measurements) -> None:
    """Once a pass, after the sides'."""
    zone = bay.zone
    _refer(bay, FOURIER)
    if bay.adaptive_wanted:
        _refer(bay, ADAPTIVE)
    zone.largest_current = zone.through = zone.zero_sequence = 0.0
    for side in sides(bay):
        zone.zero_sequence = max(zone.zero_sequence, size(sequences(side.currents.phasors[FOURIER])[0]))
        current = largest(side.currents.phasors[FOURIER])
        zone.through = max(zone.through, min(current, zone.largest_current))
        zone.largest_current = max(zone.largest_current, current)
    zone.carried, zone.wound = zone.through, zone.largest_current
    if has_summed_winding(bay):
        _compare_windings(bay)
    zone.kept_load &= zone.carried > LOADED_PU
    is_heavy = zone.external_fault_for > 0 or zone.wound > MOST_LOAD_PU
    zone.heavy_for = zone.heavy_for + bay.pass_samples if is_heavy else 0
    if zone.steady_for >= bay.basis.length:  # before the bay counts as steady, which may last less than a pass
        kept = 1 - bay.pass_samples / cycles(bay, UNBALANCE_CYCLES)
        zone.steady_unbalance = max(_unbalance(bay), kept * zone.steady_unbalance)
    zone.filled = zone.usable_for >= filling_samples(bay)
    raw = three_phasors(bay.basis, zone.raw_differential.history, bay.now + 1)
    for core in range(PHASES):
        zone.raw_differential.phasors[FOURIER, core] = raw[core]
        zone.operating[core] = size(zone.differential.phasors[zone.kind, core]) if zone.filled else 0.0
        zone.restraint[core] = _restraint(bay, core) if zone.filled else 0.0
        bay.decision.differential[core], bay.decision.restraint[core] = zone.operating[core], zone.restraint[core]


@kernel
def follow_state(bay: Measurements, steady: bool) -> None:
    """Once a sample. A disturbance's onset stands through the lulls at its current zeros."""
    zone = bay.zone
    zone.disturbed_for += 1
    zone.steady_for = zone.steady_for + 1 if steady else 0
    if zone.steady_for >= cycles(bay, STEADY_CYCLES):
        zone.disturbed_for, zone.steady_load, zone.kept_load = 0, zone.wound, True
        zone.steady_magnetised = 1.0 if zone.stressed_for else zone.healthy.magnetised


@kernel
def was_in_service(bay: Measurements) -> bool:
    """Whether the transformer carried steady load until just now, which rules out an energising inrush."""
    return bay.zone.disturbed_for < cycles(bay, IN_SERVICE_CYCLES) and bay.zone.usable_for > cycles(bay, PROVEN_CYCLES)


@kernel
def was_in_sound_service(bay: Measurements) -> bool:
    """On all three poles, and no fault outside, or inrush, has lately left a CT near enough to saturate at once."""
    zone = bay.zone
    return was_in_service(bay) and zone.steady_unbalance < MOST_UNBALANCE and zone.steady_magnetised < CTS_RECOVERED


@kernel
def stayed_energised(bay: Measurements) -> bool:
    """Steady load has gone on flowing, or flowed too lately for a breaker to have opened and closed again."""
    return bay.zone.kept_load or bay.zone.disturbed_for < cycles(bay, RECLOSING_CYCLES)


@kernel
def is_overload(bay: Measurements) -> bool:
    return bay.zone.heavy_for >= LONGEST_FAULT_S * bay.rate


@kernel
def largest_differential(bay: Measurements) -> float:
    return largest(bay.zone.differential.phasors[FOURIER])


@kernel
def faulted_phases(bay: Measurements) -> int:
    return leading_phases(sizes(bay.zone.differential.phasors[FOURIER]))


@kernel
def other_cores(core: int) -> Array:
    """The weights of the pair that leaves this core out."""
    return PAIRS[next_phase(core, 1)]


@kernel
def core_voltage(bay: Measurements, core: int) -> complex:
    """0 when there is no healthy voltage."""
    side = bay.sides[max(bay.zone.voltage_side, HV)]
    if bay.zone.voltage_side < 0 or smallest(side.voltages.phasors[FOURIER]) < HEALTHY_VOLTAGE_PU:
        return 0j
    return weigh(side.voltages_to_cores[core], side.voltages.phasors[FOURIER])
