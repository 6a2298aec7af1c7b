"""The named measurements that every function reads: each signal's recent past, in pu of rated peak, and its phasors.

There are no running sums: each quantity is computed afresh from this history, so nothing can drift.
"""

from collections.abc import Sequence

from ied.relay.measure.fourier import FUNDAMENTAL, MAX_CYCLE, SECOND, Basis, phasor, size
from ied.relay.measure.orthogonal import Evidence, Former
from ied.relay.measure.waveform import OFFSET, fit_sinusoid, peak
from ied.relay.phases import PHASES
from ied.relay.sample import Commands, Decision
from ied.relay.verdict import Verdict
from ied.settings.limits import MAX_SIDES, MAX_WINDINGS
from processbus.support.kernel import Array, Struct, array, inlined, kernel
from processbus.support.trip_signals import FUNCTIONS

KINDS = FOURIER, ADAPTIVE = range(2)  # of phasor
KEPT_CYCLES, SPARE = 4.2, 328  # of history, and the samples by which it may run ahead before it is moved back
HV = 0


class Signal(Struct):
    """Three phases of one quantity. A neutral current has only the first."""

    width: int  # the phases in use
    usable_for: int  # samples
    phasors: Array = array(complex, len(KINDS), PHASES)
    evidence: Sequence[Evidence] = array(Evidence, PHASES)
    history: Array = array(float, PHASES, round(KEPT_CYCLES * MAX_CYCLE) + SPARE)


class Side(Struct):
    """A set of CTs; or the sum of a winding's sets, if it has several."""

    winding: int
    in_service: bool
    has_neutral: bool  # an earthed one, by which its lines may carry zero sequence
    needs_sync: bool  # its currents and voltages come from different streams
    peak_amperes: float
    peak_volts: float
    per_ampere: float  # their inverses
    per_volt: float
    open_cts: int  # phases
    vt_failed: bool
    nameplate_to_cores: Array = array(float, PHASES, PHASES)
    currents_to_cores: Array = array(float, PHASES, PHASES)  # with the tap position, where it is known
    voltages_to_cores: Array = array(float, PHASES, PHASES)
    referred: Array = array(complex, len(KINDS), PHASES)  # its currents' phasors, at the cores
    raw_currents: Signal  # it has no phasors
    currents: Signal  # as the corrector restored them
    voltages: Signal
    neutral: Signal


class Healthy(Struct):
    """What the bay has been learnt to do. Shares are of the through current's positive sequence."""

    load: float  # at which it was learnt; 0 until then
    doubt: float  # 1 after a fault outside or a new merging unit, with other errors; it falls as they are learnt
    magnetised: float  # the same, after a fault alone
    share: complex  # of the differential's positive sequence
    ratio_error: float  # that share's two parts, as far as taps and instruments can explain them
    angle_error: float
    second_harmonic: float  # of the residual, in pu
    unexplained: float  # the rest of it, as of a cable in the zone; those two may then be wrong
    unbalance: complex  # the share of the differential's negative sequence
    load_unbalance: complex  # and of the through current's own
    side_shares: Array = array(complex, MAX_SIDES)  # of each side's own positive sequence
    charging: float  # pu: the balanced current that it draws with no load


class Zone(Struct):
    """All sides together, by core. Cores are named after the phases of the first star winding."""

    exists: bool  # a line bay has none
    kind: int  # of the phasors in `operating` and `restraint`
    half_sum: bool
    voltage_side: int  # the first with a VT, or -1
    usable_for: int  # samples, for all sides together
    filled: bool  # for long enough to have phasors
    out_of_step: bool
    has_open_ct: bool
    external_fault_for: int  # samples for which the detector will still hold
    external_fault_suspected: bool  # it holds, or the data came back too lately for it to tell
    cleared_for: int  # samples since a fault outside was last seen
    operating: Array = array(float, PHASES)  # the differential's size
    restraint: Array = array(float, PHASES)
    through: float  # the second largest side's current: what leaves the zone again
    carried: float  # the same of the windings: what passes through the transformer
    wound: float  # the largest winding's current
    circulating: float  # the load that a winding's CTs have lately carried from one breaker to another
    same_units_for: int  # samples since a standby merging unit took over, or handed back
    largest_current: float  # in any CT, zero sequence included
    zero_sequence: float  # the largest in any set of CTs. An earthed winding feeds it, and no other side shows it.
    # Samples since the bay left a steady, loaded and healthy state; large if it was not in one for long enough.
    disturbed_for: int
    steady_for: int
    steady_load: float  # `wound`, in that state
    heavy_for: int  # samples of a fault outside, or of more than load
    kept_load: bool  # it has passed without a break since the bay was last steady
    steady_magnetised: float
    steady_unbalance: float  # negative over positive sequence
    lasting_offset: float  # the largest in any CT's current
    flicker: float  # by how much those offsets usually change from one cycle to the next, as a furnace's do
    wander: float  # the most by which the differential has lately changed under that flicker
    stressed_for: int  # samples for which one-sided current may yet keep a CT saturated
    has_pulses: bool  # in the differential, as of an inrush
    beyond_recovery: float  # pu: more than saturated cores swing both ways
    trapped: float  # what cores and CTs that stay saturated may draw without a gap
    healthy: Healthy
    through_changes: Array = array(float, PHASES)  # at the newest sample
    differential: Signal
    raw_differential: Signal
    # These have no phasors.
    through_wave: Signal  # what leaves on the sides other than HV
    residual: Signal  # the raw differential, less what the learnt errors make of that
    change: Signal  # of the same, over two cycles
    smooth_change: Signal


class Wear(Struct):
    """What outlasts a restart."""

    oil_rise: float  # K: the top oil's over the air
    winding_rise: float  # the hot spot is this much warmer again, less the next
    flow_rise: float
    unmeasured_s: float  # for which these three have stood still
    hot_spot_c: float
    top_oil_c: float
    ageing_rate: float
    aged_h: float  # at the normal rate
    through_faults: int
    i2t: Array = array(float, PHASES)  # pu² × s


class Measurements(Struct):
    rate: int
    nominal_hz: float
    frequency_hz: float
    pass_samples: int  # between two runs of the functions
    pass_s: float
    now: int  # the newest sample's place in every history
    kept: int
    adaptive_wanted: bool
    side_count: int
    place_count: int  # with the sums
    winding_count: int
    winding_places: Array = array(int, MAX_WINDINGS)
    # Inside the engine phases always rotate A-B-C. This gives each one's place in a sample.
    phase_order: Array = array(int, PHASES)
    commands: Commands
    tripping: bool  # some function that has already run in this pass trips
    verdicts: Sequence[Verdict] = array(Verdict, len(FUNCTIONS))  # each function's latest, before any blocking input
    stages: int  # those of the running function that operate, a bit each
    operating_stages: Array = array(int, len(FUNCTIONS))
    wear: Wear
    decision: Decision  # what is recorded and shown
    basis: Basis
    former: Former
    zone: Zone
    sides: Sequence[Side] = array(Side, MAX_SIDES + MAX_WINDINGS)


def work_space(cycles_long: float = 1.0, *rows: int) -> Array:
    """Declare a field of a function's state that holds a wave while it is worked on."""
    return array(float, *rows, round(cycles_long * MAX_CYCLE))


def phasor_kind(bay: Measurements, name: str) -> int:
    """Which row of `phasors` a function reads."""
    bay.adaptive_wanted |= name == "adaptive"
    return ADAPTIVE if name == "adaptive" else FOURIER


@kernel
def sides(bay: Measurements) -> Array:
    """Each set of CTs."""
    return bay.sides[: bay.side_count]  # type: ignore[return-value]


@kernel
def has_summed_winding(bay: Measurements) -> bool:
    """Whether some winding has several sets of CTs, one at each breaker."""
    return bay.place_count > bay.side_count


@kernel
def winding(bay: Measurements, number: int) -> Side:
    """With the sum of its breakers' currents."""
    return bay.sides[bay.winding_places[number]]


@kernel
def cycles(bay: Measurements, count: float) -> int:
    """That many cycles, in samples."""
    return max(1, int(count * bay.basis.cycle + 0.5))


@kernel
def newest(bay: Measurements, signal: Signal, phase: int) -> float:
    return signal.history[phase, bay.now]


@inlined
def window(bay: Measurements, signal: Signal, phase: int, length: int, back: int) -> Array:
    """`length` samples, oldest first, that end `back` samples ago."""
    return signal.history[phase, bay.now + 1 - back - length : bay.now + 1 - back]


@kernel
def last_cycle(bay: Measurements, signal: Signal, phase: int) -> Array:
    return window(bay, signal, phase, bay.basis.length, 0)


@kernel
def recent_peaks(bay: Measurements, signal: Signal, length: int, back: int) -> tuple[float, float, float]:
    a, b = peak(window(bay, signal, 0, length, back)), peak(window(bay, signal, 1, length, back))
    return a, b, peak(window(bay, signal, 2, length, back))


@kernel
def mix(bay: Measurements, signal: Signal, weights: Array, length: int, back: int, into: Array) -> Array:
    """A weighted sum of the three phases' windows."""
    a, b = window(bay, signal, 0, length, back), window(bay, signal, 1, length, back)
    c = window(bay, signal, 2, length, back)
    for at in range(length):
        into[at] = weights[0] * a[at] + weights[1] * b[at] + weights[2] * c[at]
    return into[:length]


@inlined
def change(bay: Measurements, signal: Signal, phase: int, delay_cycles: float, back: int) -> float:
    """A sample less the value one or two cycles before it, by cubic interpolation."""
    row, which = signal.history[phase], 0 if delay_cycles == 1 else 1
    at, weights = bay.now - back - bay.basis.delays[which], bay.basis.delay_weights[which]
    earlier = weights[0] * row[at - 2] + weights[1] * row[at - 1]
    return row[bay.now - back] - earlier - weights[2] * row[at] - weights[3] * row[at + 1]


@kernel
def peak_change(bay: Measurements, signal: Signal, weights: Array, delay_cycles: float) -> float:
    """Of a weighted sum of the three phases, in the last cycle."""
    most = 0.0
    for back in range(bay.basis.length):
        total = 0.0
        for phase in range(PHASES):
            total += weights[phase] * change(bay, signal, phase, delay_cycles, back) if weights[phase] else 0.0
        most = max(most, abs(total))
    return most


@kernel
def sinusoid(bay: Measurements, wave: Array) -> complex:
    """The one that fits a stretch of any length best, beside an offset."""
    return fit_sinusoid(wave, bay.basis.angle, OFFSET)[0]


@kernel
def filling_samples(bay: Measurements) -> int:
    """How many usable samples it takes to fill every phasor's window."""
    return max(bay.basis.length, bay.former.length) if bay.adaptive_wanted else bay.basis.length


@kernel
def second_harmonic(bay: Measurements, signal: Signal, phase: int) -> float:
    """Over the fundamental."""
    samples = last_cycle(bay, signal, phase)
    return size(phasor(bay.basis, samples, SECOND)) / (size(phasor(bay.basis, samples, FUNDAMENTAL)) + 1e-9)
