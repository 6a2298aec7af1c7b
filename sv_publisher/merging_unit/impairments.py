"""Faults of a merging unit, done to its samples; and faults of the network, done to its frames."""

from dataclasses import dataclass, replace

import numpy as np

from processbus import sv
from processbus.ethernet import NS
from processbus.support.kernel import Array
from sv_publisher.scenario import Impairment, Stream


@dataclass
class Samples:
    """Whole frames' worth of one stream."""

    times_s: Array
    smp_cnt: Array
    values: Array
    quality: Array
    smp_synch: Array


@dataclass(frozen=True)
class Frames:
    """Frames of one length, a row each."""

    times_ns: Array
    rows: Array
    lan: int = 0

    def pick(self, which: Array) -> "Frames":
        return replace(self, times_ns=self.times_ns[which], rows=self.rows[which])


def during(impairment: Impairment, times_s: Array, periods: int = 1) -> Array:
    return (times_s >= impairment.at_s - 1e-9) & (times_s < impairment.at_s + periods * impairment.duration_s - 1e-9)


def spoil_samples(samples: Samples, impairment: Impairment, stream: Stream) -> None:
    active = during(impairment, samples.times_s)
    match impairment.kind:
        case "invalid" | "test":
            columns = [name in (impairment.channels or stream.channels) for name in stream.channels]
            spoiled = np.outer(active, columns)
            samples.quality[spoiled] |= stream.invalid_validity if impairment.kind == "invalid" else sv.TEST
            samples.values[spoiled] *= -3  # so that a relay which ignores the flag trips
        case "sync_loss":
            samples.smp_synch[active] = 0
            samples.smp_cnt[active] += round(impairment.delay_s * stream.sample_rate)
        case "restart":
            counting = during(impairment, samples.times_s, 2)
            samples.smp_synch[counting] = 0
            samples.smp_cnt[counting] = np.round(
                (samples.times_s[counting] - impairment.at_s - impairment.duration_s) * stream.sample_rate
            )
    samples.smp_cnt %= stream.sample_rate


def spoil_frames(frames: Frames, impairment: Impairment, random: np.random.Generator) -> list[Frames]:
    active = during(impairment, frames.times_ns / NS)
    some = active & (random.random(len(active)) < impairment.share)
    match impairment.kind:
        case "outage" | "restart":
            return [frames.pick(~active)]
        case "loss":
            return [frames.pick(~some)]
        case "duplicate":
            return [frames, frames.pick(some)]
        case "reorder":
            return [replace(frames, times_ns=frames.times_ns + some * round(impairment.delay_s * NS))]
        case "delay":  # a queue, which the frames that follow cannot overtake
            delayed_ns = frames.times_ns + round(impairment.delay_s * NS)
            emptied_ns = round((impairment.at_s + impairment.duration_s + impairment.delay_s) * NS)
            times_ns = np.where(frames.times_ns >= impairment.at_s * NS, np.minimum(delayed_ns, emptied_ns), 0)
            return [replace(frames, times_ns=np.maximum(frames.times_ns, times_ns))]
        case "malformed":
            return [frames.pick(~some), replace(frames.pick(some), rows=frames.rows[some, :-20])]
    return [frames]
