"""A capture's streams as waveforms, with no settings to go by; and waveforms as a capture."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from ied.commission.draft import three_phase_sets
from ied.commission.inspection import survey
from ied.relay.subscribe.routing import matches
from ied.relay.subscribe.survey import MAX_CHANNELS, Found
from ied.research.waveforms import Waveforms
from ied.settings import Settings
from ied.settings.connections import Stream
from processbus import sv
from processbus.comtrade.reader import MAX_RESAMPLED
from processbus.errors import InputError
from processbus.ethernet import NS, Header, parse_mac
from processbus.links import Link
from processbus.links.capture import PcapWriter, read_capture
from processbus.support.files import write_whole
from processbus.support.kernel import Array, kernel
from processbus.support.sides import SIDES

_LIGHT_EDITION = ("ia", "ib", "ic", "in", "va", "vb", "vc", "vn")
_STREAM_CHANNEL = re.compile(r"(.+)\.[iv]([abcn]|\d+)")
_MOST_VALUES = 1 << 27
_LARGEST_COUNT = 2**31 - 1


@kernel
def _extract(identities: Array, message: sv.Message, buffer: Array, frames: Array, rows: Array, counts: Array) -> int:
    """Each sample's stream, arrival and smpCnt into `rows`, and its values into `counts`. Returns how many."""
    found = 0
    for frame in frames:
        for asdu in message.asdus[: max(0, sv.decode(buffer, frame.start, frame.end, message))]:
            for which, identity in enumerate(identities):
                if identity.simulated == message.simulated and matches(identity, buffer, message, asdu):
                    rows[found, 0], rows[found, 1], rows[found, 2] = which, frame.time_ns, asdu.smp_cnt
                    for channel in range(counts.shape[1]):
                        value, quality = sv.read_channel(buffer, asdu, channel) if channel < asdu.channels else (0, 1)
                        counts[found, channel] = np.nan if quality & sv.UNUSABLE else value
                    found += 1
                    break
    return found


def _positions(rows: Array, rate: int, origin_s: float) -> Array:
    """smpCnt gives a sample's place in its second, and the time since the sample before gives the second."""
    times_s, smp_cnt = (rows[:, 1] - rows[0, 1]) / NS, rows[:, 2]
    steps = np.diff(smp_cnt)
    wraps = np.round(np.diff(times_s) - steps / rate) * (np.abs(steps) > 1)
    first = round(rows[0, 1] / NS - origin_s - smp_cnt[0] / rate)
    return smp_cnt + rate * (first + np.r_[0, np.cumsum(wraps)]).astype(int)


def _channel_names(stream: Found, repeated: bool) -> list[str]:
    numbered = [f"{'i' if unit == 'A' else 'v'}{at}" for at, unit in enumerate(stream.units, 1)]
    prefix = f"{stream.sv_id}@{stream.source}{'.simulated' * stream.simulated}" if repeated else stream.sv_id
    return [f"{prefix}.{name}" for name in (_LIGHT_EDITION if stream.channels == len(_LIGHT_EDITION) else numbered)]


def read_streams(path: Path) -> Waveforms:
    """At the fastest stream's rate. A lost or invalid sample is NaN."""
    if not path.is_file():
        raise InputError(f"{path}: a capture is read twice here, so save it as a file first")
    tally = survey(read_capture(path))
    if not (streams := tally.streams()):
        raise InputError(f"{path}: it holds no Sampled Values; give another capture")
    width, message, pieces = min(max(stream.channels for stream in streams), MAX_CHANNELS), sv.Message.new(), []
    too_large = InputError(
        f"{path}: it spans more than {MAX_RESAMPLED} samples, or too many channels; cut it with editcap"
    )
    if sum(stream.samples + stream.duplicates for stream in streams) * width > _MOST_VALUES:
        raise too_large
    for batch in read_capture(path):
        rows, counts = (
            np.empty((batch.count * sv.MAX_ASDUS, 3), np.int64),
            np.empty((batch.count * sv.MAX_ASDUS, width)),
        )
        found = _extract(tally.identities, message, batch.buffer, batch.frames[: batch.count], rows, counts)
        pieces.append((rows[:found].copy(), counts[:found].copy()))
    rows, counts = (np.concatenate(part) for part in zip(*pieces, strict=True))
    rates = [stream.sample_rate or sv.STANDARD_RATES[0] for stream in streams]
    origin_s, rate = rows[0, 1] / NS - rows[0, 2] / rates[rows[0, 0]], max(rates)
    places = [_positions(rows[rows[:, 0] == which], own, origin_s) for which, own in enumerate(rates)]
    first = min(int(at.min()) * rate // own for at, own in zip(places, rates, strict=True))
    last = max(int(at.max()) * rate // own for at, own in zip(places, rates, strict=True))
    if last - first >= MAX_RESAMPLED or (last - first) * sum(len(stream.units) for stream in streams) > _MOST_VALUES:
        raise too_large
    names, columns, sv_ids = [], [], [stream.sv_id for stream in streams]
    for which, (stream, own, at) in enumerate(zip(streams, rates, places, strict=True)):
        scales = [sv.AMPERES_PER_COUNT if unit == "A" else sv.VOLTS_PER_COUNT for unit in stream.units]
        values = counts[rows[:, 0] == which, : len(scales)] * scales
        columns.append(_on_grid(values, at * rate / own - first, last + 1 - first, rate / own))
        names += _channel_names(stream, sv_ids.count(stream.sv_id) > 1)
    units, start = (
        "".join(stream.units for stream in streams),
        datetime.fromtimestamp(max(0, origin_s + first / rate), UTC),
    )
    return Waveforms(
        np.arange(last + 1 - first) / rate, np.hstack(columns), tuple(names), tuple(units), str(path), start
    )


def _on_grid(values: Array, places: Array, length: int, stride: float) -> Array:
    if stride == 1:
        whole = np.full((length, values.shape[1]), np.nan)
        whole[places.astype(int)] = values
        return whole
    from scipy.interpolate import CubicSpline

    own = _on_grid(values, np.round((places - places.min()) / stride), round(np.ptp(places) / stride) + 1, 1)
    known, grid = places.min() + stride * np.arange(len(own)), np.arange(length)
    if len(own) < 2:
        return np.full((length, values.shape[1]), np.nan)
    doubtful = np.column_stack([np.interp(grid, known, np.isnan(wave), 1, 1) for wave in own.T]) > 0
    return np.where(doubtful, np.nan, CubicSpline(known, np.nan_to_num(own))(grid))


@dataclass(frozen=True)
class _Layout:
    stream: Stream
    channels: list[dict[int, float]]  # each is a sum of the waveforms' columns, in counts


def _usual_stream(sv_id: str, rate: float, frequency_hz: int) -> Stream:
    nearest = round(rate) if round(rate) in sv.STANDARD_RATES else 80 * frequency_hz
    return Stream(sv_id=sv_id[: sv.MAX_SV_ID], sample_rate=nearest)


def _scale(stream: Stream, unit: str) -> float:
    return 1 / (stream.volts_per_count if unit == "V" else stream.amperes_per_count)


def _layouts_by_name(waveforms: Waveforms, frequency_hz: int) -> Iterator[_Layout]:
    """What came from a capture goes back into its streams, and any other three-phase sets into 9-2LE ones."""
    record, rate = waveforms.as_record(), waveforms.rate
    analog = record.config.analog
    owners = [found[1] if (found := _STREAM_CHANNEL.fullmatch(one.name)) else "" for one in analog]
    if all(owner and owner.lower() not in SIDES for owner in owners):
        for owner in dict.fromkeys(owners):
            stream = _usual_stream(owner, rate, frequency_hz)
            yield _Layout(
                stream, [{at: _scale(stream, analog[at].unit)} for at, one in enumerate(owners) if one == owner]
            )
        return
    currents, voltages = three_phase_sets(record, "A"), three_phase_sets(record, "V")
    for number in range(max(len(currents), len(voltages))):
        name = analog[(currents + voltages)[number][0]].name.partition(".")[0]
        side = name if name in SIDES else SIDES[number] if number < 3 else str(number + 1)
        stream, channels = _usual_stream(f"T1_{side.upper()}_MU01", rate, frequency_hz), []
        for sets, unit in ((currents, "A"), (voltages, "V")):
            phases = dict.fromkeys(sets[number] if number < len(sets) else [], _scale(stream, unit))
            channels += [*({at: scale} for at, scale in phases.items()), phases] if phases else [{}] * 4
        yield _Layout(stream, channels)


def _layouts_by_settings(waveforms: Waveforms, settings: Settings) -> Iterator[_Layout]:
    names = [one.name for one in waveforms.as_record().config.analog]
    for stream in settings.used_streams:
        channels: dict[int, dict[int, float]] = {}
        for index, side in settings.live_sides.items():
            for source, numbers, signals, way in (
                (side.stream, side.currents, ("ia", "ib", "ic"), side.polarity),
                (side.voltage_stream, side.voltages, ("va", "vb", "vc"), "into"),
                (side.neutral_stream, [side.neutral] if side.neutral else [], ("ig",), side.neutral_polarity),
            ):
                for number, signal in zip(numbers, signals, strict=False):
                    name = f"{settings.side_names[index]}.{signal}"
                    if (source or side.stream) == (stream.standby_for or stream.sv_id) and name in names:
                        scale = _scale(stream, "V" if signal[0] == "v" else "A")
                        channels[number] = {names.index(name): scale if way == "into" else -scale}
        yield _Layout(stream, [channels.get(number, {}) for number in range(1, max([8, *channels]) + 1)])


def write_streams(path: Path, waveforms: Waveforms, settings: Settings | None, frequency_hz: int) -> None:
    """A value that is missing goes out as invalid, and so does a channel that nothing feeds."""
    record = waveforms.as_record()
    frames: list[tuple[int, Array]] = []
    layouts = list(_layouts_by_settings(waveforms, settings) if settings else _layouts_by_name(waveforms, frequency_hz))
    if not (used := {at for layout in layouts for channel in layout.channels for at in channel}):
        raise InputError(
            f"{waveforms.source}: no three-phase set is found; name the channels like hv.ia, or give --config"
        )
    if left := [one.name for at, one in enumerate(record.config.analog) if at not in used and one.quantity]:
        warnings.warn(f"{path}: these are in no stream, and are left out: {', '.join(left[:12])}", stacklevel=2)
    start_ns = max(0, int(waveforms.start.timestamp())) * NS
    for number, layout in enumerate(layouts):
        stream, columns = layout.stream, sorted(used)
        values = record.resample(columns, stream.sample_rate)
        counts = np.full((len(values), len(layout.channels)), np.nan)
        for place, channel in enumerate(layout.channels):
            if channel:
                counts[:, place] = sum(values[:, columns.index(at)] * scale for at, scale in channel.items())
        quality = np.where(np.abs(counts) <= _LARGEST_COUNT, 0, sv.INVALID)
        destination = parse_mac(stream.destination or f"01:0C:CD:04:{number + 1 >> 8:02X}:{number + 1 & 0xFF:02X}")
        source = parse_mac(stream.source) if stream.source else Link.address
        header = Header(
            destination, source, 0x4000 + number if stream.app_id is None else stream.app_id, stream.vlan_id
        )
        index, encoder = np.arange(len(counts)), sv.Encoder(header, stream.sv_id, stream.conf_rev or 1)
        rows = encoder.encode(index % stream.sample_rate, np.where(quality, 0, np.round(counts)), quality)
        frames += zip((start_ns + index * NS // stream.sample_rate).tolist(), rows, strict=True)
    with write_whole(path) as file:
        writer = PcapWriter(file)
        for time_ns, row in sorted(frames, key=lambda frame: frame[0]):
            writer.write(time_ns, row.tobytes())
