"""Puts a bay's streams on one timeline, and releases a sample once every stream has had its chance.

smpCnt says where in a second a sample lies; the arrival time says only which second, so an outage of exactly one
second still shows as a gap. A sample waits for a lagging stream up to `max_delay_s`, measured on the leading stream
and not on a clock, so a stalled host changes nothing.
"""

import math
from collections.abc import Sequence

import numpy as np

from ied.relay import phases
from ied.relay.sample import COLUMNS, NEUTRAL_COLUMN, VOLTAGE_COLUMN, Flaw, Sample
from ied.relay.subscribe.stream import RING, SLOTS, Stream, checksum, has, is_outrun, settle, store, watch_rate
from ied.settings import Settings
from ied.settings.limits import MAX_STREAMS
from processbus import sv
from processbus.ethernet import NS
from processbus.support.kernel import Array, Struct, array, inlined, kernel
from processbus.sv import Asdu, Message

MAX_GAP = 16_000  # samples released for one gap; the rest of a longer one is only counted
SILENCE_S = 0.2  # longer than a sender's stall
_DOUBT_S, _NEW_TIMELINE_S, _START_UP_S = 0.02, 0.01, 2.0
_HAND_BACK_S = 2.0  # of good samples, so that a unit that comes and goes is not taken up again each time
_GLOBAL, _LOCAL, _ANY = range(3)


class Aligner(Struct):
    rate: int
    nominal_hz: float
    max_delay: int
    accept_sync: int
    accept_test: bool
    stream_count: int
    side_count: int
    has_standby: bool
    keep_in_step: int  # a sample's index and its count stay equal modulo this
    anchored: bool
    ended: bool
    offset_ns: int  # arrival time less sample time
    leader: int  # the newest count on any stream, at the engine's rate
    next_count: int
    released: int
    excused_until: int  # streams start and end a little apart, which is no flaw
    global_from: int  # no sample from this count on has come with less than a global clock
    strays: int  # samples in a row that did not fit the timeline
    streams: Sequence[Stream] = array(Stream, MAX_STREAMS)
    values: Array = array(np.float32, RING, 2 * SLOTS)  # each tap has its own, and a standby has as many again


def configure(aligner: Aligner, settings: Settings, keep_in_step: int) -> None:
    aligner.rate, aligner.nominal_hz, aligner.keep_in_step = settings.sample_rate, settings.frequency_hz, keep_in_step
    aligner.excused_until = round(_START_UP_S * aligner.rate)
    aligner.max_delay = round(settings.max_delay_s * aligner.rate)
    aligner.accept_sync = ("global", "local", "any").index(settings.accept_sync)
    aligner.accept_test, aligner.stream_count = settings.mode != "on", len(settings.used_streams)
    carried, slot = [given.standby_for or given.sv_id for given in settings.used_streams], 0
    aligner.side_count, aligner.has_standby = len(settings.all_sides), len(set(carried)) < len(carried)
    for number, (stream, given) in enumerate(zip(aligner.streams, settings.used_streams, strict=False)):
        stream.partner = next((at for at, name in enumerate(carried) if name == carried[number] and at != number), -1)
        stream.is_standby = stream.is_idle = bool(given.standby_for)
        stream.rate, stream.conf_rev = given.sample_rate, -1 if given.conf_rev is None else given.conf_rev
        stream.ring_mask = min(RING, 1 << math.ceil(math.log2((2 * settings.max_delay_s + 0.02) * stream.rate))) - 1
        stream.counts[:], stream.period_s = -1, 1 / stream.rate
        for index, side in settings.live_sides.items():
            amperes, neutral_amperes = (given.amperes_per_count * (1 if way == "into" else -1)
                                        for way in (side.polarity, side.neutral_polarity))  # fmt: skip
            for name, first, channels, scale in (
                (side.stream, 0, side.currents, amperes),
                (side.neutral_stream, NEUTRAL_COLUMN, [side.neutral] if side.neutral else [], neutral_amperes),
                (side.voltage_stream, VOLTAGE_COLUMN, side.voltages, given.volts_per_count),
            ):
                for column, channel in enumerate(channels if (name or side.stream) == carried[number] else (), first):
                    tap = stream.taps
                    stream.tap_channels[tap], stream.tap_slots[tap] = channel - 1, slot
                    stream.tap_scales[tap], stream.tap_is_neutral[tap] = scale, column == NEUTRAL_COLUMN
                    stream.tap_sides[tap], stream.tap_columns[tap] = index, column
                    stream.taps, slot = stream.taps + 1, slot + 1


@kernel
def _expected(aligner: Aligner, time_ns: int) -> float:
    """The sample time, in seconds, that this arrival time stands for."""
    return (time_ns - aligner.offset_ns) * (1 / NS)


@kernel
def _start_timeline(aligner: Aligner, fraction: float, time_ns: int) -> None:
    """Continue from a sample `fraction` into its second, leaving a gap for the time that has passed."""
    gap = 0
    if aligner.anchored:
        gap = min(max(1, int(_expected(aligner, time_ns) * aligner.rate) - aligner.next_count), MAX_GAP)
    second = aligner.leader // aligner.rate + 20
    aligner.leader = math.ceil((second + fraction) * aligner.rate - 1e-6) - 1
    gap += (aligner.leader + 1 - gap - aligner.released) % aligner.keep_in_step
    aligner.next_count, aligner.strays = aligner.leader + 1 - gap, 0
    aligner.offset_ns = time_ns - int((second + fraction) * NS)
    for stream in aligner.streams[: aligner.stream_count]:
        stream.settled = stream.newest = aligner.next_count * stream.rate // aligner.rate - 1
        stream.awaited, stream.source = True, 0


@kernel
def _timeline_is_dead(aligner: Aligner, strays_s: float, time_ns: int) -> bool:
    """Only strays have come for a while. A burst of late frames is not that, unless it goes on and on."""
    if strays_s <= _NEW_TIMELINE_S:
        return False
    return (
        abs(_expected(aligner, time_ns) - aligner.leader / aligner.rate) > _NEW_TIMELINE_S / 2 or strays_s > SILENCE_S
    )


@inlined
def _unwrap(aligner: Aligner, stream: Stream, smp_cnt: int, time_ns: int) -> int:
    return math.floor(_expected(aligner, time_ns) - smp_cnt * stream.period_s + 0.5) * stream.rate + smp_cnt


@kernel
def _trouble(aligner: Aligner, stream: Stream, flaw: int) -> None:
    stream.trouble, stream.trouble_until = flaw, aligner.leader + int(_DOUBT_S * aligner.rate)


@kernel
def accept(aligner: Aligner, which: int, buffer: Array, message: Message, asdu: Asdu, time_ns: int) -> None:
    stream = aligner.streams[which]
    if stream.simulated and not message.simulated or time_ns < stream.muted_until_ns:
        return
    changed_hands = stream.source and stream.source != message.source and stream.simulated == message.simulated
    if changed_hands and stream.awaited:  # after a silence it is a unit that was replaced
        stream.contested_until = aligner.leader + int(_DOUBT_S * aligner.rate)
    stream.source, stream.simulated = message.source, message.simulated
    watch_rate(stream, asdu.smp_cnt, time_ns)
    if asdu.smp_cnt >= stream.rate:
        _trouble(aligner, stream, Flaw.RATE.value)
        return
    if not aligner.anchored or _timeline_is_dead(aligner, aligner.strays * stream.period_s, time_ns):
        _start_timeline(aligner, asdu.smp_cnt / stream.rate, time_ns)
        if not aligner.anchored:
            aligner.anchored, aligner.excused_until = True, aligner.released + 3 * aligner.max_delay
    count = _unwrap(aligner, stream, asdu.smp_cnt, time_ns)
    position = count if stream.rate == aligner.rate else count * aligner.rate // stream.rate
    ahead = position - max(aligner.leader, int(_expected(aligner, time_ns) * aligner.rate))
    if has(stream, count):
        at = count & stream.ring_mask
        stream.duplicates += 1
        if not stream.flaws[at] & Flaw.BRIDGED.value and stream.checksums[at] != checksum(buffer, asdu):
            stream.contested_until = aligner.leader + int(_DOUBT_S * aligner.rate)
    elif count <= stream.settled or ahead > aligner.max_delay + _NEW_TIMELINE_S * aligner.rate:
        near = count <= stream.settled and aligner.leader - position < 0.1 * aligner.rate
        _trouble(aligner, stream, Flaw.LATE.value if near else Flaw.MISALIGNED.value)
        stream.awaited |= aligner.leader - position <= aligner.max_delay and count <= stream.settled
        stream.late, aligner.strays = stream.late + 1, aligner.strays + 1
    else:
        store(stream, aligner.values, count, buffer, asdu, aligner.accept_test)
        stream.awaited, aligner.strays = True, 0
        if asdu.smp_synch != sv.GLOBAL_CLOCK:
            aligner.global_from = max(aligner.global_from, position + 2)
        if position > aligner.leader:
            aligner.leader, aligner.offset_ns = position, time_ns - int(count * stream.period_s * NS)


@kernel
def notice_silence(aligner: Aligner, now_ns: int) -> bool:
    """Live, with all read up to `now_ns`: let time pass, so that the loss of every stream is reported too."""
    if aligner.leader == 0:
        _start_timeline(aligner, 0.0, now_ns)
    passed = int((_expected(aligner, now_ns) - SILENCE_S) * aligner.rate)
    if passed <= aligner.leader:
        return False
    aligner.leader = passed
    stop_waiting(aligner)
    return True


@kernel
def stop_waiting(aligner: Aligner) -> None:
    for stream in aligner.streams[: aligner.stream_count]:
        stream.awaited = False


def end_input(aligner: Aligner) -> None:
    """Let the last samples of a file out."""
    aligner.ended, aligner.excused_until = True, aligner.released + aligner.max_delay + 2
    stop_waiting(aligner)


@inlined
def _next_of(aligner: Aligner, stream: Stream) -> tuple[int, int]:
    """The stream's count at the next sample, and the remainder. Division is slow, and seldom needed."""
    if stream.rate == aligner.rate:
        return aligner.next_count, 0
    return divmod(aligner.next_count * stream.rate, aligner.rate)


@inlined
def _flaws_of(aligner: Aligner, stream: Stream) -> tuple[int, bool]:
    """At the next sample; and whether it has values there."""
    count, rest = _next_of(aligner, stream)
    first, last = (count - 1, count + 2) if rest else (count, count)
    flaws = 0
    for needed in range(first, last + 1):
        if not has(stream, needed):
            troubled = aligner.next_count <= stream.trouble_until
            if aligner.released < aligner.excused_until and (
                stream.received == 0 or aligner.ended or first < stream.first
            ):
                return 0, False
            return Flaw.RATE.value if stream.wrong_rate else stream.trouble if troubled else Flaw.MISSING.value, False
        flaws |= stream.flaws[needed & stream.ring_mask]
    if stream.wrong_rate or aligner.next_count <= stream.contested_until:
        return Flaw.RATE.value if stream.wrong_rate else Flaw.TWO_PUBLISHERS.value, False
    return flaws, True


@inlined
def _copy(aligner: Aligner, stream: Stream, inputs: Array) -> None:
    """Put a stream's values for the next sample in place, interpolating a faster stream."""
    (count, rest), mask, values = _next_of(aligner, stream), stream.ring_mask, aligner.values
    for tap in range(stream.taps):
        inputs[stream.tap_sides[tap], stream.tap_columns[tap]] = values[count & mask, stream.tap_slots[tap]]
    for tap in range(stream.taps if rest else 0):
        slot, x = stream.tap_slots[tap], rest / aligner.rate
        inner = values[count & mask, slot] * (x - 1) - values[count + 1 & mask, slot] * x
        outer = values[count + 2 & mask, slot] * (x + 1) - values[count - 1 & mask, slot] * (x - 2)
        value = (x + 1) * (x - 2) / 2 * inner + x * (x - 1) / 6 * outer
        inputs[stream.tap_sides[tap], stream.tap_columns[tap]] = value


@kernel
def _reference_clock(aligner: Aligner) -> tuple[int, int]:
    """The smpSynch that every stream must have at the next sample, and the first gmIdentity given with a local one."""
    clock, grandmaster = sv.GLOBAL_CLOCK if aligner.accept_sync == _GLOBAL else sv.NO_CLOCK, 0
    for stream in aligner.streams[: aligner.stream_count]:
        count = _next_of(aligner, stream)[0]
        if has(stream, count):
            synch = int(stream.synchs[count & stream.ring_mask])
            if clock == sv.GLOBAL_CLOCK or synch == sv.GLOBAL_CLOCK:
                return sv.GLOBAL_CLOCK, 0  # all such clocks agree, whichever grandmaster serves them
            clock, grandmaster = max(clock, synch), grandmaster or stream.grandmasters[count & stream.ring_mask]
    return clock, grandmaster


@kernel
def _judge_sync(aligner: Aligner, sample: Sample) -> None:
    if aligner.stream_count < 2 or aligner.accept_sync == _ANY or aligner.next_count >= aligner.global_from:
        return
    clock, grandmaster = _reference_clock(aligner)
    for which in range(aligner.stream_count):
        stream = aligner.streams[which]
        count = _next_of(aligner, stream)[0]
        if has(stream, count):
            synch, own = int(stream.synchs[count & stream.ring_mask]), stream.grandmasters[count & stream.ring_mask]
            same_kind = synch == clock != sv.NO_CLOCK
            if not same_kind or grandmaster and own and own != grandmaster:
                sample.flaws[which] |= Flaw.UNSYNCHRONISED.value
                stream.refused_synch = synch
                stream.refused_grandmaster = own if same_kind else 0


@kernel
def awaits_rest(aligner: Aligner) -> bool:
    """Some streams have sent the next sample, so the others are about to."""
    return aligner.leader >= aligner.next_count


@inlined
def is_due(aligner: Aligner) -> bool:
    """Whether every stream has had its chance at the next sample."""
    behind = aligner.leader - aligner.next_count
    if behind < 0 or aligner.leader == 0:
        return False
    if behind > MAX_GAP + 1:
        aligner.next_count, aligner.released = aligner.leader - MAX_GAP, aligner.released + behind - MAX_GAP
        for stream in aligner.streams[: aligner.stream_count]:
            stream.settled = aligner.next_count * stream.rate // aligner.rate - 1
    for stream in aligner.streams[: aligner.stream_count]:
        count, rest = _next_of(aligner, stream)
        outrun = stream.partner >= 0 and is_outrun(stream, aligner.streams[stream.partner], count)
        overdue = outrun or behind > aligner.max_delay
        if not settle(stream, aligner.values, count + 2 * (rest > 0), aligner.nominal_hz, overdue):
            return False
    return True


@kernel
def _choose_between_partners(aligner: Aligner, sample: Sample, present: int) -> None:
    """The one in use stays so until it fails while the other is good, or the main one has long been good again."""
    for which in range(aligner.stream_count):
        stream = aligner.streams[which]
        is_good = phases.has(present, which) and not sample.flaws[which] & ~Flaw.BRIDGED.value
        stream.good_for = stream.good_for + 1 if is_good else 0
    for which in range(aligner.stream_count):
        main = aligner.streams[which]
        if main.partner >= 0 and not main.is_standby:
            standby = aligner.streams[main.partner]
            used, idle = (standby, main) if main.is_idle else (main, standby)
            starting = aligner.released < aligner.excused_until and not aligner.ended
            hands_back = main.is_idle and main.good_for > (0 if starting else _HAND_BACK_S * aligner.rate)
            if hands_back or idle.good_for and not used.good_for:
                used.is_idle, idle.is_idle, sample.switched = True, False, True
            if main.is_idle and aligner.released >= aligner.excused_until:
                sample.flaws[which] |= Flaw.REPLACED.value


@kernel
def release(aligner: Aligner, sample: Sample) -> None:
    """Fill in the inputs of the sample that is due."""
    sample.index, sample.simulated, sample.switched, sample.synchronised = aligner.released, False, False, True
    for side in range(aligner.side_count):
        for column in range(COLUMNS):
            sample.inputs[side, column] = math.nan
    present = phases.NONE
    for which in range(aligner.stream_count):
        sample.flaws[which], has_values = _flaws_of(aligner, aligner.streams[which])
        present |= phases.only(which) if has_values else phases.NONE
    _judge_sync(aligner, sample)
    if aligner.has_standby:
        _choose_between_partners(aligner, sample, present)
    for which in range(aligner.stream_count):
        stream = aligner.streams[which]
        if not stream.is_idle:
            sample.simulated |= stream.simulated
            sample.synchronised &= not sample.flaws[which] & Flaw.UNSYNCHRONISED.value
            if phases.has(present, which):
                _copy(aligner, stream, sample.inputs)
    aligner.next_count, aligner.released = aligner.next_count + 1, aligner.released + 1


def drop_simulated(aligner: Aligner, now_ns: int) -> None:
    """Go back to the real streams, with a gap, so that no window holds samples of both."""
    for stream in aligner.streams[: aligner.stream_count]:
        if stream.simulated:
            stream.simulated, stream.source, stream.counts[:] = False, 0, -1
            stream.muted_until_ns = now_ns + round(_DOUBT_S * NS)
