"""One subscribed stream: its samples by absolute count, and what is wrong with them."""

import math

import numpy as np

from ied.relay.sample import COLUMNS, Flaw
from ied.settings.limits import MAX_SIDES
from processbus import sv
from processbus.ethernet import NS, big_endian
from processbus.support.kernel import Array, Struct, array, inlined, kernel
from processbus.sv import Asdu, read_channel

RING, SLOTS = 2048, MAX_SIDES * COLUMNS
_BRIDGED_S, _REORDER_S, _RATE_WINDOW_S = 0.00075, 0.003, 0.06
_AVERAGED_FRAMES = 256
_NEAR = 64  # a larger step of smpCnt is not plain progress
_RATE_TOLERANCE = 0.03


class Stream(Struct):
    rate: int
    period_s: float
    ring_mask: int
    conf_rev: int  # -1 until the first is seen
    partner: int  # its standby, or the stream that it stands in for; or -1
    is_standby: bool
    is_idle: bool  # its partner's samples are used
    good_for: int
    # Each tap takes a channel to a place in `Sample.inputs`.
    taps: int
    tap_channels: Array = array(int, SLOTS)
    tap_slots: Array = array(int, SLOTS)
    tap_sides: Array = array(np.uint8, SLOTS)
    tap_columns: Array = array(np.uint8, SLOTS)
    tap_scales: Array = array(float, SLOTS)
    tap_is_neutral: Array = array(np.uint8, SLOTS)

    first: int
    newest: int
    settled: int  # every sample up to here has arrived, been bridged or been given up
    awaited: bool  # false once it has kept the others waiting, until it is heard again
    simulated: bool
    source: int
    frame_samples: int
    trouble: int  # why frames are being dropped, as a Flaw
    trouble_until: int
    contested_until: int
    muted_until_ns: int
    # The sample rate, as arrival times show it until the counter has.
    counter_agrees: bool
    behind_s: float  # by which the sender has fallen behind, and may catch up
    window_start_ns: int
    window_samples: int
    last_smp_cnt: int
    suspected_rate: int
    wrong_rate: int

    refused_conf_rev: int
    refused_synch: int
    refused_grandmaster: int
    seen_channels: int
    seen_synch: int
    transit_ns: float  # from the instant that smpCnt names to the frame's arrival, but for whole seconds
    jitter_ns: float
    received: int
    lost: int
    duplicates: int
    late: int

    counts: Array = array(int, RING)
    checksums: Array = array(int, RING)
    flaws: Array = array(np.uint16, RING)
    grandmasters: Array = array(int, RING)
    synchs: Array = array(np.uint8, RING)


@kernel
def checksum(buffer: Array, asdu: Asdu) -> int:
    total = 0
    for channel in range(asdu.channels):
        total = total * 129 + big_endian(buffer, asdu.data_start + 8 * channel, 8)
    return total


@kernel
def has(stream: Stream, count: int) -> bool:
    return bool(stream.counts[count & stream.ring_mask] == count)


@kernel
def _flaw_of(quality: int, accept_test: bool, is_neutral: int) -> int:
    flaw = Flaw.INVALID.value if quality & sv.UNUSABLE else 0
    flaw |= Flaw.TEST.value if quality & sv.TEST and not accept_test else 0
    return flaw | (Flaw.DERIVED_NEUTRAL.value if quality & sv.DERIVED and is_neutral else 0)


@kernel
def store(stream: Stream, values: Array, count: int, buffer: Array, asdu: Asdu, accept_test: bool) -> None:
    at, flaws = count & stream.ring_mask, 0
    if stream.conf_rev < 0:
        stream.conf_rev = asdu.conf_rev
    if asdu.conf_rev != stream.conf_rev:
        flaws, stream.refused_conf_rev = Flaw.CONF_REV.value, asdu.conf_rev
    whole = flaws == 0
    for tap in range(stream.taps):
        value, flaw = 0, Flaw.LAYOUT.value
        if stream.tap_channels[tap] < asdu.channels:
            value, quality = read_channel(buffer, asdu, stream.tap_channels[tap])
            flaw = _flaw_of(quality, accept_test, stream.tap_is_neutral[tap]) if quality else 0
        values[at, stream.tap_slots[tap]] = value * stream.tap_scales[tap] if whole and not flaw else math.nan
        flaws |= flaw
    stream.counts[at], stream.checksums[at] = count, checksum(buffer, asdu)
    stream.flaws[at], stream.grandmasters[at] = flaws, asdu.grandmaster
    stream.synchs[at] = sv.LOCAL_CLOCK if asdu.smp_synch >= sv.EDITION_1_TRUE else asdu.smp_synch
    stream.first = stream.first if stream.received else count
    stream.newest, stream.received = max(stream.newest, count), stream.received + 1
    stream.seen_channels, stream.seen_synch = asdu.channels, asdu.smp_synch


@kernel
def _follow_counter(stream: Stream, smp_cnt: int) -> None:
    """A counter that wraps where it should proves the rate, until it jumps or runs past that."""
    step = smp_cnt - stream.last_smp_cnt
    if -_NEAR < step <= 0 or stream.rate - _NEAR < step < stream.rate:
        return  # a straggler
    if 0 < step < _NEAR:
        stream.window_samples += step
        stream.counter_agrees &= smp_cnt < stream.rate
    elif 0 < step + stream.rate < _NEAR and stream.last_smp_cnt < stream.rate:
        stream.counter_agrees, stream.wrong_rate = True, 0
    else:
        stream.counter_agrees, stream.behind_s = False, 0.0
    stream.last_smp_cnt = smp_cnt


@kernel
def watch_rate(stream: Stream, smp_cnt: int, time_ns: int) -> None:
    """Believe another standard rate only if two windows running show it, and never that of a late burst."""
    _follow_counter(stream, smp_cnt)
    elapsed_s = (time_ns - stream.window_start_ns) * (1 / NS)
    if 0 <= elapsed_s < _RATE_WINDOW_S:
        return
    measured, found = stream.window_samples / elapsed_s, 0
    if stream.received:
        stream.behind_s = max(0.0, stream.behind_s + elapsed_s - stream.window_samples / stream.rate)
    for rate in sv.STANDARD_RATES + (stream.rate,):
        if abs(measured - rate) < _RATE_TOLERANCE * rate:
            found = rate
    if stream.counter_agrees or found > stream.rate and stream.behind_s > 0:
        found = 0
    if found and found == stream.suspected_rate:
        stream.wrong_rate = found if found != stream.rate else 0
    stream.suspected_rate, stream.window_start_ns, stream.window_samples = found, time_ns, 0


@kernel
def watch_transit(stream: Stream, smp_cnt: int, time_ns: int) -> None:
    """Its mean, and the mean distance from that."""
    deviation = (time_ns - smp_cnt * (NS / stream.rate) - stream.transit_ns) * (1 / NS)
    deviation_ns = (deviation - math.floor(deviation + 0.5)) * NS
    weight = 1 / min(stream.received // stream.frame_samples + 1, _AVERAGED_FRAMES)
    stream.transit_ns += weight * deviation_ns
    if stream.received > stream.frame_samples:
        stream.jitter_ns += weight * (abs(deviation_ns) - stream.jitter_ns)


@kernel
def is_outrun(stream: Stream, partner: Stream, count: int) -> bool:
    """Its partner has had that sample for longer than frames overtake each other."""
    return partner.newest / partner.rate - (count + stream.frame_samples) / stream.rate > _REORDER_S


@kernel
def _bridge(stream: Stream, values: Array, first: int, nominal_hz: float) -> None:
    """Fill a short hole with the sinusoid through its two neighbours."""
    before, longest = first - 1, max(2, stream.frame_samples, int(_BRIDGED_S * stream.rate))
    after, angle = first + 1, math.tau * nominal_hz * stream.period_s
    while after - first <= longest and not has(stream, after):
        after += 1
    if after - first > longest or not has(stream, before):
        return
    old, new = before & stream.ring_mask, after & stream.ring_mask
    for count in range(first, after):
        at, span = count & stream.ring_mask, math.sin(angle * (after - before))
        early, late = math.sin(angle * (after - count)) / span, math.sin(angle * (count - before)) / span
        for slot in stream.tap_slots[: stream.taps]:
            values[at, slot] = early * values[old, slot] + late * values[new, slot]
        stream.counts[at], stream.synchs[at], stream.grandmasters[at] = (
            count,
            stream.synchs[new],
            stream.grandmasters[new],
        )
        stream.flaws[at] = (stream.flaws[old] | stream.flaws[new]) | Flaw.BRIDGED.value
    stream.lost += after - first


@inlined
def settle(stream: Stream, values: Array, needed: int, nominal_hz: float, overdue: bool) -> bool:
    """Decide every sample up to `needed`. False if one may still come."""
    while stream.settled < needed:
        count = stream.settled + 1
        if not has(stream, count):
            overtaken = stream.newest - count > _REORDER_S * stream.rate + stream.frame_samples
            if stream.awaited and not overdue and not overtaken:
                return False
            stream.awaited = stream.newest > count
            _bridge(stream, values, count, nominal_hz)
            stream.lost += stream.received > 0 and count > stream.first and not has(stream, count)
        stream.settled = count
    return True
