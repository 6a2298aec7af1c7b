"""Plays a capture or a COMTRADE record as Sampled Values."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from processbus import sv
from processbus.comtrade import read_record
from processbus.errors import InputError
from processbus.ethernet import NS, SV, Batch, find_payload
from processbus.links.capture import read_capture
from processbus.support.kernel import Array
from processbus.support.sides import SIDES
from sv_publisher.bench import LOCAL_ADDRESS
from sv_publisher.merging_unit.frames import MergingUnit, Wire
from sv_publisher.merging_unit.sampling import channel_matrix
from sv_publisher.plant.network import SIGNALS
from sv_publisher.scenario import Stream

_BLOCK = 40  # samples or frames between two looks at the stop signal
_FIRST_SV_ADDRESS = bytes.fromhex("010ccd040000")


def capture_frames(path: Path) -> Iterator[Batch]:
    """Its SV frames as they are, timed from the first. Its GOOSE stays out: that could trip something."""
    first_ns, frames = None, []
    for batch in read_capture(path):
        for start, end, time_ns in batch.frames[: batch.count].tolist():
            if find_payload(batch.buffer, start, end)[0] == SV:
                first_ns, frame = time_ns if first_ns is None else first_ns, batch.buffer[start:end].tobytes()
                frames.append((time_ns - first_ns, frame if any(frame[:6]) else _FIRST_SV_ADDRESS + frame[6:]))
            if len(frames) == _BLOCK:
                yield Batch.of(frames)
                frames = []
    if first_ns is None:
        raise InputError(f"{path}: it holds no Sampled Values; capture EtherType {sv.SV:04X}")
    yield Batch.of(frames)


def record_channels(path: Path, streams: Sequence[Stream], mapping: Mapping[str, str], key: str) -> list[Array]:
    """Each stream's samples.

    `mapping`, which the user knows as `key`, gives the record's channel for each of SIGNALS that is not named so there.
    The rest are NaN.
    """
    record = read_record(path)
    if unknown := set(mapping) - set(SIGNALS):
        raise InputError(f"{key} {unknown.pop()}: not a signal; choose a side's, like {', '.join(SIGNALS[:7])}")
    names = {channel.name for channel in record.config.analog}
    found = {
        SIGNALS.index(signal): record.find(mapping.get(signal, signal))
        for signal in SIGNALS
        if signal in mapping or signal in names
    }
    if not found:
        raise InputError(f"{path}: no channel is named like hv.ia; say which is which with {key} hv.ia=NAME")
    scale, channels = [record.config.analog[channel].to_primary() for channel in found.values()], []
    for stream in streams:
        values = record.resample(list(found.values()), stream.sample_rate) * scale
        signals, matrix = np.full((len(values), len(SIGNALS)), np.nan), channel_matrix(stream.channels, SIDES)
        signals[:, list(found)] = values
        channels.append(np.where(np.isnan(signals) @ np.abs(matrix) > 0, np.nan, np.nan_to_num(signals) @ matrix))
    return channels


def record_frames(
    path: Path, streams: Sequence[Stream], mapping: Mapping[str, str], source: int = LOCAL_ADDRESS
) -> Iterator[Batch]:
    channels, wire = record_channels(path, streams, mapping, "--map"), Wire()
    units = [
        (MergingUnit(stream, source, sharing=streams), values) for stream, values in zip(streams, channels, strict=True)
    ]
    for block in range(max(len(values) * 100 // unit.stream.sample_rate for unit, values in units) + 1):
        spans = [
            slice(block * unit.stream.sample_rate // 100, (block + 1) * unit.stream.sample_rate // 100)
            for unit, _ in units
        ]
        fresh = [
            frames for (unit, values), span in zip(units, spans, strict=True) for frames in unit.frames(values[span])
        ]
        yield wire.due(fresh, (block + 1) * NS // 100)[0]
