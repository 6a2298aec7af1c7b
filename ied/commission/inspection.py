"""What a capture, a live interface, a COMTRADE record, a CSV file or an SCL file holds."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ied.relay.subscribe.survey import MAX_STREAMS, Survey
from processbus.ethernet import SV, Batch
from processbus.inputs import kind_of, read_samples
from processbus.links import open_link
from processbus.links.capture import read_capture


def listen(interface: str, seconds: float) -> Iterator[Batch]:
    """An empty batch comes first, so that the reader is compiled before the link opens."""
    batch = Batch()
    yield batch
    with open_link(interface, None, [SV], streams=8) as link:
        link.receive(batch, 0)
        ends = time.monotonic() + seconds
        while time.monotonic() < ends:
            link.receive(batch, 0.02)
            yield batch


def survey(batches: Iterable[Batch]) -> Survey:
    tally = Survey()
    for batch in batches:
        tally.take(batch)
    return tally


def inspect_traffic(name: str, batches: Iterable[Batch]) -> dict[str, Any]:
    tally = survey(batches)
    return {
        "input": name,
        "streams": [asdict(stream) for stream in tally.streams()],
        "malformed_frames": int(tally.totals.malformed),
        "old_9_1_frames": int(tally.totals.old_9_1),
        "samples_of_unlisted_streams": int(tally.totals.beyond_limit),
    }


def inspect(path: Path | str) -> dict[str, Any]:
    """As `ied inspect --json` prints it."""
    kind = kind_of(Path(path))
    if kind == "capture":
        return inspect_traffic(str(path), read_capture(Path(path)))
    if kind == "scl":
        from processbus.scl import read_sv_controls

        streams = [
            {
                "sv_id": control.sv_id,
                "app_id": control.app_id,
                "sample_rate": control.sample_rate(50),
                "channels": len(control.kinds),
            }
            | asdict(control)
            for control in read_sv_controls(Path(path))
        ]
        return {"input": str(path), "streams": streams}
    record, analog = read_samples(Path(path)), []
    # A solver's steps crowd where something happens, so there each value counts for the time that it stands for.
    weights = np.gradient(record.times_s) + 1e-15 if kind == "csv" else np.ones(len(record.times_s))
    for channel, values in zip(record.config.analog, record.analog.T, strict=True):
        known = values[np.isfinite(values)]
        rms = (
            float(f"{np.sqrt(np.average(known**2, weights=weights[np.isfinite(values)])):.7g}") if len(known) else None
        )
        analog.append(
            {
                "name": channel.name,
                "unit": channel.unit,
                "rms": rms,
                "missing": len(values) - len(known),
                "to_primary": channel.to_primary(),
            }
        )
    return {
        "input": str(path),
        "samples": len(record.times_s),
        "analog": analog,
        "digital": record.config.digital,
        "station": record.config.station,
        "revision": record.config.revision,
        "frequency_hz": record.config.frequency_hz,
        "sample_rate": round(record.rate, 2) or None,
        "duration_s": round(float(record.times_s[-1]), 6),
    }


def _stream_lines(stream: dict[str, Any]) -> Iterator[str]:
    app_id = "none" if stream["app_id"] is None else f"0x{stream['app_id']:04X}"
    yield (
        f"  svID {stream['sv_id']}: APPID {app_id}, to {stream['destination']}, VLAN {stream['vlan_id']}, confRev "
        f"{stream['conf_rev']}"
    )
    shape = f"{stream['asdus_per_frame']} a frame, {stream['channels']} channels"
    if "ied" in stream:
        yield f"    from {stream['ied']}: smpRate {stream['smp_rate']}, {shape}: {stream['kinds']}"
        return
    clock = f" by {stream['gm_identity']}" if stream["gm_identity"] else ""
    yield (
        f"    from {stream['source']}{', simulated' * stream['simulated']}: {stream['sample_rate'] or 'unknown'} "
        f"samples/s, {shape}, "
        f"smpSynch {stream['smp_synch']}{clock}; {stream['samples']} samples, {stream['lost']} lost, "
        f"{stream['duplicates']} duplicates"
    )
    reference = next(
        (
            angle
            for unit, angle in zip(stream["units"], stream["angles_deg"], strict=True)
            if unit == "V" and angle is not None
        ),
        None,
    )
    reference = (
        next((angle for angle in stream["angles_deg"] if angle is not None), 0) if reference is None else reference
    )
    for number, (rms, unit, angle, quality) in enumerate(
        zip(stream["rms"], stream["units"], stream["angles_deg"], stream["quality"], strict=True), 1
    ):
        shown = "" if angle is None else f"{(angle - reference + 180) % 360 - 180:.1f}°"
        yield f"    {number:3}  {rms:12.1f} {unit}  {shown:>8}  {quality}"


def as_lines(found: dict[str, Any]) -> Iterator[str]:
    if "analog" in found:
        form = "CSV" if found["revision"] == "CSV" else f"COMTRADE {found['revision']}"
        yield (
            f"{found['input']}: {form}, {found['samples']} samples over {found['duration_s']} "
            f"s, {len(found['digital'])} status channels"
        )
        for number, channel in enumerate(found["analog"], 1):
            yield (
                f"  {number:3}  {channel['name']:28} {channel['rms']} {channel['unit']} RMS"
                + f", {channel['missing']} missing" * bool(channel["missing"])
            )
        return
    yield f"{found['input']}: {len(found['streams']) or 'no'} SV stream{'s' * (len(found['streams']) != 1)}"
    for stream in found["streams"]:
        yield from _stream_lines(stream)
    for key, meaning in (
        ("malformed_frames", "malformed SV frames"),
        ("old_9_1_frames", "frames of the old 9-1 kind, which is not supported"),
        ("samples_of_unlisted_streams", f"samples of streams beyond the limit of {MAX_STREAMS}"),
    ):
        if found.get(key):
            yield f"  {found[key]} {meaning}"
