"""Takes each sample into the measurements, and forms their phasors once a pass."""

import math

from ied.relay.measure import fourier, orthogonal
from ied.relay.measure.fourier import FUNDAMENTAL, phasor, three_phasors
from ied.relay.measure.signals import (
    ADAPTIVE,
    FOURIER,
    KEPT_CYCLES,
    SPARE,
    Measurements,
    Signal,
    last_cycle,
    sides,
    window,
)
from ied.relay.phases import PHASES
from ied.relay.sample import NEUTRAL_COLUMN, VOLTAGE_COLUMN, Sample
from ied.settings import Settings
from processbus.support.kernel import Array, inlined, kernel
from processbus.support.sides import winding_number
from processbus.support.three_phase import PHASE_ORDERS

BELIEVABLE_PU = 1e5  # beyond any fault, and still safe to square and sum
LOWEST_FREQUENCY = 0.8  # of nominal: the history must hold its longer cycles
INTERPOLATION_SAMPLES = 8  # kept besides


def samples_per_pass(rate: int) -> int:
    """The functions run about once a millisecond."""
    return max(1, rate // 1000)


def configure(bay: Measurements, settings: Settings, rate: int) -> None:
    bay.rate, bay.pass_samples, bay.side_count = rate, samples_per_pass(rate), len(settings.all_sides)
    bay.pass_s, bay.phase_order[:] = bay.pass_samples / rate, PHASE_ORDERS[settings.phase_rotation]
    bay.nominal_hz = bay.frequency_hz = bay.decision.frequency_hz = settings.frequency_hz
    bay.decision.resistance_ohm = bay.decision.reactance_ohm = math.nan
    cycle = rate / settings.frequency_hz
    bay.kept = bay.now = math.ceil(KEPT_CYCLES * cycle / LOWEST_FREQUENCY) + INTERPOLATION_SAMPLES
    fourier.tune(bay.basis, cycle)
    orthogonal.configure(bay.former, cycle)
    bay.wear.unmeasured_s, bay.winding_count = math.inf, len(settings.windings)
    of_sides = [winding_number(name) for name in settings.side_names]
    summed = sorted({of_sides[index] for index in settings.live_sides if index >= bay.winding_count})
    bay.place_count = bay.side_count + len(summed)
    for number in range(bay.winding_count):
        bay.winding_places[number] = bay.side_count + summed.index(number) if number in summed else number
    for side, index in zip(bay.sides, [*range(bay.side_count), *summed], strict=False):
        given, side.winding = settings.all_sides[index], of_sides[index]
        side.in_service = given.in_service
        side.peak_amperes = settings.channel_peak_a(index)
        side.peak_volts = given.rated_kv * 1000 * math.sqrt(2 / 3)
        side.per_ampere, side.per_volt = 1 / side.peak_amperes, 1 / side.peak_volts
        side.needs_sync = any(name not in (None, given.stream) for name in (given.voltage_stream, given.neutral_stream))
        side.raw_currents.width = side.currents.width = side.voltages.width = PHASES
        side.neutral.width = 1


@kernel
def _move_back(bay: Measurements, signal: Signal) -> None:
    for phase in range(signal.width):
        row = signal.history[phase]
        for at in range(bay.kept):
            row[at] = row[at + SPARE]


@kernel
def _make_room(bay: Measurements) -> None:
    """Moving the history back now and then keeps every window in one piece."""
    bay.now += 1
    if bay.now == bay.kept + SPARE:
        for side in bay.sides[: bay.place_count]:
            for signal in (side.raw_currents, side.currents, side.voltages, side.neutral):
                _move_back(bay, signal)
        zone = bay.zone
        for signal in (zone.raw_differential, zone.differential, zone.through_wave, zone.residual, zone.change):
            _move_back(bay, signal)
        _move_back(bay, zone.smooth_change)
        bay.now = bay.kept


@inlined
def _store(bay: Measurements, signal: Signal, inputs: Array, first: int, per_unit: float) -> None:
    """Three phases in pu, or as zeros if any is unusable."""
    a, b, c = inputs[first] * per_unit, inputs[first + 1] * per_unit, inputs[first + 2] * per_unit
    usable, now = abs(a) + abs(b) + abs(c) < BELIEVABLE_PU, bay.now
    if not usable:
        a = b = c = 0.0
    elif bay.phase_order[1] != 1:
        b, c = c, b
    signal.history[0, now], signal.history[1, now], signal.history[2, now] = a, b, c
    signal.usable_for = signal.usable_for + 1 if usable else 0


@inlined
def _store_neutral(bay: Measurements, signal: Signal, current: float) -> None:
    usable = abs(current) < BELIEVABLE_PU
    signal.history[0, bay.now] = current if usable else 0.0
    signal.usable_for = signal.usable_for + 1 if usable else 0


@kernel
def take(bay: Measurements, sample: Sample) -> None:
    _make_room(bay)
    usable = sample.synchronised
    for index in range(bay.side_count):
        side, inputs = bay.sides[index], sample.inputs[index]
        if side.in_service:
            _store(bay, side.raw_currents, inputs, 0, side.per_ampere)
            _store_neutral(bay, side.neutral, inputs[NEUTRAL_COLUMN] * side.per_ampere)
            _store(bay, side.voltages, inputs, VOLTAGE_COLUMN, side.per_volt)
            side.currents.usable_for = side.raw_currents.usable_for
            if side.needs_sync and not sample.synchronised:
                side.voltages.usable_for = side.neutral.usable_for = 0
            usable &= side.currents.usable_for > 0
    bay.zone.usable_for = bay.zone.usable_for + 1 if usable else 0
    bay.zone.same_units_for += 1
    if sample.switched:
        bay.zone.same_units_for, bay.zone.healthy.doubt = 0, 1.0


@kernel
def _sum_of(bay: Measurements, winding: int, phase: int, restored: bool) -> float:
    total = 0.0
    for side in sides(bay):
        if side.winding == winding:
            total += (side.currents if restored else side.raw_currents).history[phase, bay.now]
    return total


@kernel
def add_up_windings(bay: Measurements, synchronised: bool) -> None:
    """Each sum takes its voltages and its neutral from the winding's own side."""
    for total in bay.sides[bay.side_count : bay.place_count]:
        own, usable, now = bay.sides[total.winding], synchronised, bay.now
        for side in sides(bay):
            usable &= side.winding != total.winding or not side.in_service or side.currents.usable_for > 0
        total.currents.usable_for = total.raw_currents.usable_for = total.currents.usable_for + 1 if usable else 0
        total.voltages.usable_for, total.neutral.usable_for = own.voltages.usable_for, own.neutral.usable_for
        total.neutral.history[0, now] = own.neutral.history[0, now]
        for phase in range(PHASES):
            total.voltages.history[phase, now] = own.voltages.history[phase, now]
            total.raw_currents.history[phase, now] = _sum_of(bay, total.winding, phase, False)


@kernel
def add_up_restored_windings(bay: Measurements) -> None:
    for total in bay.sides[bay.side_count : bay.place_count]:
        for phase in range(PHASES):
            total.currents.history[phase, bay.now] = _sum_of(bay, total.winding, phase, True)


@kernel
def _form_phasors(bay: Measurements, signal: Signal) -> None:
    phasors = signal.phasors[FOURIER]
    if signal.usable_for < bay.basis.length:
        for phase in range(PHASES):
            phasors[phase] = signal.phasors[ADAPTIVE, phase] = 0j
        return
    if signal.width == PHASES:
        phasors[0], phasors[1], phasors[2] = three_phasors(bay.basis, signal.history, bay.now + 1)
    else:
        phasors[0] = phasor(bay.basis, last_cycle(bay, signal, 0), FUNDAMENTAL)
    for phase in range(signal.width if bay.adaptive_wanted else 0):
        samples = window(bay, signal, phase, bay.former.length, 0)
        signal.phasors[ADAPTIVE, phase] = orthogonal.form(bay.former, signal.evidence[phase], samples)


@kernel
def form_phasors(bay: Measurements) -> None:
    for side in bay.sides[: bay.place_count]:
        for signal in (side.currents, side.voltages, side.neutral):
            _form_phasors(bay, signal)
