"""Takes stock of every SV stream in some traffic, with no settings to go by, in constant memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ied.relay.subscribe.routing import Identity, matches, remember, sv_id_of
from processbus import sv
from processbus.ethernet import NO_VLAN, NS, Batch, format_mac
from processbus.support.kernel import Array, Struct, array, kernel
from processbus.sv import Asdu, Message

MAX_STREAMS, MAX_CHANNELS = 256, 64
_KEPT = 1024  # samples, for the angles and for spotting duplicates
_STEP = 64  # a larger jump of smpCnt is not plain progress
_LOST_AT_WRAP, _SLOWEST, _FASTEST = 7, 1000, 20_000
_REAL_TIME = 0.03  # a sender that is slower by more is late, and has lost nothing
_QUALITY_NAMES = {"invalid": sv.UNUSABLE, "test": sv.TEST, "derived": sv.DERIVED}


class _Tally(Struct):
    channels: int
    asdus: int
    conf_rev: int
    smp_synch: int
    grandmaster: int
    samples: int
    duplicates: int
    wraps: int
    first_cnt: int
    last_cnt: int
    highest_cnt: int
    first_ns: int
    last_ns: int
    steady_samples: int
    steady_ns: int
    squares: Array = array(float, MAX_CHANNELS)
    quality: Array = array(int, MAX_CHANNELS)
    kept_cnt: Array = array(int, _KEPT)  # smpCnt + 1
    kept_at: Array = array(int, _KEPT)  # which sample it was
    kept_ns: Array = array(int, _KEPT)
    kept: Array = array(np.int32, _KEPT, MAX_CHANNELS)


class _Totals(Struct):
    streams: int
    malformed: int
    old_9_1: int
    beyond_limit: int
    message: Message


@kernel
def _count(tally: _Tally, buffer: Array, asdu: Asdu, time_ns: int) -> None:
    at, step = asdu.smp_cnt % _KEPT, asdu.smp_cnt - tally.last_cnt
    if (
        tally.kept_cnt[at] == asdu.smp_cnt + 1
        and tally.samples - tally.kept_at[at] < 512
        and time_ns - tally.kept_ns[at] < NS / 2
    ):
        tally.duplicates += 1
        return
    if tally.samples == 0:
        tally.first_cnt, tally.first_ns, step = asdu.smp_cnt, time_ns, 0
    straggler = (
        -4 * _STEP < step < 0 or tally.last_cnt < _STEP and step > tally.highest_cnt - 4 * _STEP > 0 and tally.wraps > 0
    )
    if 0 < step < _STEP and not straggler and 0 <= time_ns - tally.last_ns < NS / 2:
        tally.steady_samples, tally.steady_ns = tally.steady_samples + step, tally.steady_ns + time_ns - tally.last_ns
    if not straggler:
        tally.wraps, tally.last_cnt, tally.last_ns = tally.wraps + (step < 0), asdu.smp_cnt, time_ns
    tally.kept_cnt[at], tally.kept_at[at], tally.kept_ns[at] = asdu.smp_cnt + 1, tally.samples, time_ns
    tally.samples, tally.highest_cnt = tally.samples + 1, max(tally.highest_cnt, asdu.smp_cnt)
    tally.channels, tally.conf_rev, tally.smp_synch = asdu.channels, asdu.conf_rev, asdu.smp_synch
    tally.grandmaster = asdu.grandmaster
    for channel in range(min(asdu.channels, MAX_CHANNELS)):
        value, quality = sv.read_channel(buffer, asdu, channel)
        tally.squares[channel] += float(value) ** 2
        tally.quality[channel] |= quality
        tally.kept[at, channel] = value


@kernel
def take_frames(totals: _Totals, identities: Array, tallies: Array, buffer: Array, frames: Array) -> None:
    message = totals.message
    for frame in frames:
        count = sv.decode(buffer, frame.start, frame.end, message)
        totals.malformed += count == sv.MALFORMED
        totals.old_9_1 += count == sv.OLD_9_1
        for asdu in message.asdus[: max(count, 0)]:
            which = 0
            while which < totals.streams and not (
                identities[which].simulated == message.simulated and matches(identities[which], buffer, message, asdu)
            ):
                which += 1
            if which == MAX_STREAMS:
                totals.beyond_limit += 1
                continue
            if which == totals.streams:
                remember(identities[which], buffer, message, asdu)
                totals.streams += 1
            tallies[which].asdus = count
            _count(tallies[which], buffer, asdu, frame.time_ns)


@dataclass(frozen=True)
class Found:
    sv_id: str
    app_id: int
    sample_rate: int | None
    samples: int
    lost: int
    channels: int
    rms: list[float]
    units: str  # a letter per channel, guessed from their number
    angles_deg: list[float | None]  # over the last cycles, against smpCnt 0
    quality: list[str]
    frequency_hz: int | None
    destination: str
    source: str
    vlan_id: int | None
    conf_rev: int
    smp_synch: int
    asdus_per_frame: int
    duplicates: int
    simulated: bool
    gm_identity: str | None


def guess_units(channels: int) -> str:
    """Currents come first: 4 + 4 in 9-2LE, and likewise 8 + 4 or 6 + 3."""
    voltages = 4 if channels >= 8 and channels % 4 == 0 else 3 if channels >= 6 and channels % 3 == 0 else 0
    return "A" * (channels - voltages) + "V" * voltages


def _arrival_rate(tally: _Tally) -> float:
    return tally.steady_samples * NS / tally.steady_ns if tally.steady_ns >= 0.015 * NS else 0.0


def _arrives_at(tally: _Tally, rate: int) -> bool:
    """Whether it is sent in real time, if that is its rate. A short input leaves more room for jitter."""
    timed = _arrival_rate(tally)
    return timed > 0 and abs(rate - timed) < (0.03 + min(0.05, 0.003 * NS / tally.steady_ns)) * rate


def _rate(tally: _Tally) -> int | None:
    """The counter tells it. Arrival times choose only among the rates that the counter leaves possible."""
    counted, timed = int(tally.highest_cnt + 1), _arrival_rate(tally)
    possible = [rate for rate in sv.STANDARD_RATES if rate >= counted]
    if tally.wraps and counted in possible:
        return counted
    nearest = min(possible, key=lambda rate: abs(rate - timed), default=0)
    if nearest and _arrives_at(tally, nearest):
        return nearest
    if tally.wraps or counted in possible:
        return next((rate for rate in possible if rate - counted < _LOST_AT_WRAP), counted)
    believable = tally.steady_ns > 0.2 * NS and max(counted, _SLOWEST) <= round(timed, -2) <= _FASTEST
    return int(round(timed, -2)) if believable else None


def _lost(tally: _Tally, rate: int | None) -> int:
    span = tally.wraps * (rate or tally.highest_cnt + 1) + tally.last_cnt - tally.first_cnt + 1
    if rate and abs(_arrival_rate(tally) / rate - 1) < _REAL_TIME:  # whole seconds of silence leave no trace in smpCnt
        span += max(0, math.floor((tally.last_ns - tally.first_ns) / NS - span / rate + 0.25)) * rate
    return int(max(0, span - tally.samples))


def _angles(tally: _Tally, rate: int | None, channels: int) -> tuple[list[float | None], int | None]:
    recent = (tally.kept_cnt > 0) & (tally.samples - tally.kept_at <= (rate or 0) // 20)
    if not rate or recent.sum() < rate / 50:
        return [None] * channels, None
    values, times_s, fits = tally.kept[recent, :channels].astype(float), (tally.kept_cnt[recent] - 1) / rate, {}
    for hz in (50, 60):
        basis = np.column_stack([np.cos(math.tau * hz * times_s), -np.sin(math.tau * hz * times_s)])
        parts = np.linalg.lstsq(basis, values, rcond=None)[0]
        fits[hz] = ((basis @ parts) ** 2).sum(axis=0) / ((values**2).sum(axis=0) + 1), parts[0] + 1j * parts[1]
    hz = max(fits, key=lambda hz: fits[hz][0].sum())
    angles = [
        round(float(np.angle(phasor, deg=True)), 1) if share > 0.5 else None
        for share, phasor in zip(*fits[hz], strict=True)
    ]
    return angles, hz if fits[hz][0].max(initial=0) > 0.5 else None


class Survey:
    def __init__(self) -> None:
        self.totals, self._identities, self._tallies = (
            _Totals.new(),
            Identity.zeros(MAX_STREAMS),
            _Tally.zeros(MAX_STREAMS),
        )

    def take(self, batch: Batch) -> None:
        take_frames(self.totals, self._identities, self._tallies, batch.buffer, batch.frames[: batch.count])

    @property
    def identities(self) -> Array:
        return self._identities[: self.totals.streams]

    def streams(self) -> Sequence[Found]:
        return [self._found(self._identities[which], self._tallies[which]) for which in range(self.totals.streams)]

    @staticmethod
    def _found(identity: Identity, tally: _Tally) -> Found:
        rate, units = _rate(tally), guess_units(int(tally.channels))[:MAX_CHANNELS]
        scales = [sv.AMPERES_PER_COUNT if unit == "A" else sv.VOLTS_PER_COUNT for unit in units]
        angles, frequency_hz = _angles(tally, rate, len(units))
        return Found(
            sv_id=sv_id_of(identity),
            app_id=int(identity.app_id),
            sample_rate=rate,
            samples=int(tally.samples),
            lost=_lost(tally, rate),
            channels=int(tally.channels),
            rms=[
                round(math.sqrt(total / tally.samples) * scale, 4)
                for total, scale in zip(tally.squares, scales, strict=False)
            ],
            units=units,
            angles_deg=angles,
            quality=[
                " ".join(name for name, bits in _QUALITY_NAMES.items() if flags & bits) or "good"
                for flags in tally.quality[: len(units)]
            ],
            frequency_hz=frequency_hz,
            destination=format_mac(identity.destination),
            source=format_mac(identity.source),
            vlan_id=None if identity.vlan_id == NO_VLAN else int(identity.vlan_id),
            conf_rev=int(tally.conf_rev),
            smp_synch=int(tally.smp_synch),
            asdus_per_frame=int(tally.asdus),
            duplicates=int(tally.duplicates),
            simulated=bool(identity.simulated),
            gm_identity=sv.format_clock(tally.grandmaster) if tally.grandmaster else None,
        )
