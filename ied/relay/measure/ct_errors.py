"""What CTs may put into the differential of a healthy transformer. The criteria share these allowances.

A true CT errs by a share of its current. One-sided current, of an inrush or a fault, stresses a CT: it then saturates
even at load, and may lose that load and its zero sequence.
"""

import cmath
import math

from ied.relay.measure import lost_zero_sequence, waveform
from ied.relay.measure.fourier import FIFTH, ORDERS, SECOND, phasor, size, smallest
from ied.relay.measure.signals import FOURIER, Measurements, Signal, cycles, peak_change, sides, winding, window
from ied.relay.measure.zone import CHANGE_CYCLES, CORE_SHARE, LOOPS, MOST_LOAD_PU
from ied.relay.phases import PHASES
from processbus.support.kernel import Array, kernel

USUAL_BURDEN_DEG = 20.0  # burdens lie at 0° to 40°
NO_LOAD_PU = 0.012  # of a small transformer
PER_LEARNT_SECOND = 12.0  # remanence makes a steel CT err on one side, but mostly in the fundamental
UNLEARNT_ERROR = 0.25  # of the through current, with a tap that is not yet known
HARMLESS_OFFSET_PU = 0.04  # of one-sided current, which no CT minds
EARLIER_CYCLES = 2.25  # a new fault's onset has a second harmonic too, and a marginal current needs two cycles to trip
ERROR_PER_OFFSET = 4.0  # a CT that one-sided current has saturated loses part of the load too
FURNACE_OFFSET_PU = 0.17  # an arc's offsets are smaller, and do not add up in a CT
MILD_ERROR_PER_OFFSET = 0.4  # but a small inrush's do, and a steel core then errs a little
LINGERING_MARGIN = 3.0  # in an inrush, a pulse may widen or one more CT saturate at any time
LOST_AND_PULSES = 2.0  # of the load that is still seen
LOST_LOAD = 0.5  # of the load: what a CT may lose throughout a cycle, before its stress has shown

# What cores and CTs draw as they saturate.
AVERAGED_CYCLES = 3  # an arc's half-waves differ at random, and even out in this time
CORES_PER_ONE_SIDED = 1.6  # the widest pulse makes 1.33
CTS_PER_ONE_SIDED = 4.0  # two sides' CTs that saturate by turns make 3
OFFSET_WEIGHT = 0.5  # a merging unit has an offset of its own
PER_CARRIED = 0.6  # of a CT's own one-sided current
PER_THREE_WIRE_SUM = 2.0  # one CT's error makes as much negative sequence as zero sequence; two make more
PER_FIFTH = 1.0  # a core that saturates both ways draws narrower pulses than an arc

RETURNED_SHARE = 0.4  # of the earlier load, which may feed two sides


@kernel
def offset_of(bay: Measurements, wave: Array) -> float:
    """The mean of a cycle whose oldest sample counts in part."""
    basis = bay.basis
    return (waveform.mean(wave) * basis.length - wave[0] * (basis.length - basis.cycle)) / basis.cycle


@kernel
def pulse_current(bay: Measurements, back: int) -> float:
    """The differential's second harmonic. Narrow pulses have about as much fundamental."""
    basis, most = bay.basis, 0.0
    for core in range(PHASES):
        most = max(most, size(phasor(basis, window(bay, bay.zone.residual, core, basis.length, back), SECOND)))
    return most


@kernel
def had_pulses(bay: Measurements) -> bool:
    """Long enough ago for CTs to have saturated, and to leave tails."""
    return pulse_current(bay, cycles(bay, EARLIER_CYCLES)) > HARMLESS_OFFSET_PU


@kernel
def _pulse_stress(bay: Measurements, back: int) -> float:
    """The error, in pu, that a lingering inrush gave reason to fear of the CTs, `back` samples ago; or 0."""
    return ERROR_PER_OFFSET * max(0.0, pulse_current(bay, back) - HARMLESS_OFFSET_PU)


@kernel
def _lasting_harmonic(bay: Measurements, signal: Signal, harmonic: int) -> float:
    most, length = 0.0, bay.basis.length
    for phase in range(PHASES):
        total = 0j
        for back in range(0, AVERAGED_CYCLES * length, length):
            to_now = cmath.exp(1j * ORDERS[harmonic] * bay.basis.angle * back)
            total += phasor(bay.basis, window(bay, signal, phase, length, back), harmonic) * to_now
        most = max(most, size(total) / AVERAGED_CYCLES)
    return most


@kernel
def _one_sided_residual(bay: Measurements) -> float:
    """The RMS of what does not reverse in half a cycle."""
    half, halves, squares = bay.basis.cycle / 2, 2 * AVERAGED_CYCLES, 0.0
    for core in range(PHASES):
        total = own_squares = 0.0
        for back in range(int(half)):
            even = 0.0
            for earlier in range(halves):
                even += bay.zone.residual.history[core, bay.now - back - int(earlier * half + 0.5)] / halves
            total, own_squares = total + even / int(half), own_squares + even**2 / int(half)
        squares += CORE_SHARE * (own_squares - (1 - OFFSET_WEIGHT**2) * total**2)
    return math.sqrt(squares)


@kernel
def _one_sided_in_cts(bay: Measurements) -> float:
    """Two CTs that it holds deep in saturation leave a clean sinusoid. They hide its offset, but not its harmonics."""
    most = bay.zone.lasting_offset
    for side in sides(bay):
        most = max(most, _lasting_harmonic(bay, side.raw_currents, SECOND))
    return most


@kernel
def saturation_error(bay: Measurements) -> float:
    """The most negative sequence that saturated cores and CTs can have caused."""
    zone, carried = bay.zone, _one_sided_in_cts(bay)
    # CTs saturate only once one-sided current has flowed through them.
    stress = 1.0 if zone.stressed_for else min(zone.healthy.magnetised + carried / HARMLESS_OFFSET_PU, 1.0)
    per_one_sided = CORES_PER_ONE_SIDED + stress * (CTS_PER_ONE_SIDED - CORES_PER_ONE_SIDED)
    lasting = math.sqrt(max(carried**2 - zone.flicker**2, 0.0))  # what keeps reversing holds no two CTs saturated
    one_way = math.hypot(per_one_sided * _one_sided_residual(bay), PER_CARRIED * lasting)
    lost = lost_zero_sequence.in_last_cycle(bay) / PHASES if zone.has_pulses else 0.0
    if zone.has_pulses or zone.stressed_for:
        lost = max(lost, PER_THREE_WIRE_SUM * lost_zero_sequence.on_three_wires(bay))
    return math.hypot(math.hypot(one_way, lost), PER_FIFTH * _lasting_harmonic(bay, zone.residual, FIFTH))


@kernel
def _offset_stress(bay: Measurements, per_offset: float) -> float:
    return per_offset * (2 * bay.zone.lasting_offset - HARMLESS_OFFSET_PU)


@kernel
def ct_stress(bay: Measurements, back: int) -> float:
    """That of pulses, or of one-sided current that flows through. Both saturate CTs slowly, even at load."""
    return max(_pulse_stress(bay, back), _offset_stress(bay, ERROR_PER_OFFSET))


@kernel
def error_after_pulses(bay: Measurements, back: int) -> float:
    """What a sensitive criterion must exceed.

    As a fault outside comes or goes, such CTs may lose the new current, and hide the pulses that come with it.
    """
    lingering = LINGERING_MARGIN * _pulse_stress(bay, back)
    if not lingering:
        return 0.0
    most = max(lingering, lost_zero_sequence.in_change(bay))
    for core in range(PHASES):
        most = max(most, LOST_AND_PULSES * peak_change(bay, bay.zone.through_wave, LOOPS[core], CHANGE_CYCLES))
    return most


@kernel
def error_after_offset(bay: Measurements, whole_cycle: bool) -> float:
    """The same for one-sided current that flows through. A CT's error fills a whole cycle only in deep saturation."""
    mild = whole_cycle and bay.zone.lasting_offset < FURNACE_OFFSET_PU
    return _offset_stress(bay, MILD_ERROR_PER_OFFSET if mild else ERROR_PER_OFFSET)


@kernel
def load_that_may_be_lost(bay: Measurements) -> float:
    """By CTs that are deep in saturation: all of it."""
    return min(max(bay.zone.carried, bay.zone.steady_load), 1.0) + bay.zone.circulating


@kernel
def error_share(bay: Measurements, once_learnt: float, until_then: float) -> float:
    """Of a through current, that may show in the residual."""
    healthy = bay.zone.healthy
    return min(once_learnt + healthy.unexplained, until_then) if healthy.load else until_then


@kernel
def error_at_the_knee(bay: Measurements) -> float:
    """Of a CT that sat near its knee while the bay was learnt."""
    return PER_LEARNT_SECOND * bay.zone.healthy.second_harmonic


@kernel
def unlearnt_error_at_the_knee(bay: Measurements) -> float:
    """The same before anything is learnt, by the second harmonic that shows now."""
    return 0.0 if bay.zone.healthy.load else PER_LEARNT_SECOND * _lasting_harmonic(bay, bay.zone.residual, SECOND)


@kernel
def mislearnt_share(bay: Measurements) -> float:
    """The no-load current was learnt as part of the ratio, and so was that error."""
    return math.hypot(NO_LOAD_PU, error_at_the_knee(bay)) / (bay.zone.healthy.load + 1e-9)


@kernel
def load_is_back(bay: Measurements) -> bool:
    """Two windings' CTs pass current in every phase, and no more than load. So the fault outside is cleared."""
    passing = 0
    for index in range(bay.winding_count):
        passing += smallest(winding(bay, index).currents.phasors[FOURIER]) > RETURNED_SHARE * bay.zone.steady_load
    return passing > 1 and bay.zone.carried < MOST_LOAD_PU


@kernel
def in_through_fault(bay: Measurements) -> bool:
    return bay.zone.external_fault_suspected and not load_is_back(bay)


@kernel
def load_in_doubt(bay: Measurements) -> float:
    """What saturated CTs may lose without a gap: part of the load; or all of it, under stress or in a fault outside."""
    zone = bay.zone
    if not (zone.stressed_for or in_through_fault(bay)):
        return LOST_LOAD * min(zone.through, 1.0) + zone.circulating
    return max(load_that_may_be_lost(bay), lost_zero_sequence.in_last_cycle(bay))


@kernel
def error_of_stressed_cts(bay: Measurements) -> float:
    """CTs that one-sided current has long saturated lose what they carry, which may cancel the pulses' harmonics."""
    zone = bay.zone
    if not zone.stressed_for:
        return 0.0
    hidden = CORE_SHARE * lost_zero_sequence.in_last_cycle(bay)
    return max(LOST_AND_PULSES * min(zone.through, 1.0) + zone.circulating, hidden)
