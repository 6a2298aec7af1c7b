"""Merging units: primary values in, Sampled Values frames out, in the order in which they are due."""

import struct
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from processbus import sv
from processbus.ethernet import HSR, NS, PRP, Batch, Header, parse_mac
from processbus.support.kernel import Array
from sv_publisher.merging_unit.impairments import Frames, Samples, during, spoil_frames, spoil_samples
from sv_publisher.scenario import Impairment, Stream

_COUNT_LIMIT = (1 << 31) - 1
_OTHER_UNIT = 0x80  # turns a source address into a second publisher's


class MergingUnit:
    def __init__(self, stream: Stream, source: int, seed: int = 0, sharing: Sequence[Stream] = ()) -> None:
        """`sharing` lists every stream from this source address, this one too."""
        self.stream, self._redundant = stream, [one for one in sharing or [stream] if one.redundancy != "none"]
        self.impairments: list[Impairment] = []
        header = Header(
            parse_mac(stream.destination), source, stream.app_id, stream.vlan_id, simulated=stream.simulated
        )
        clock = bytes.fromhex((stream.gm_identity or "").replace("-", ""))
        self._encoder = sv.Encoder(header, stream.sv_id, stream.conf_rev, stream.asdus_per_frame, clock)
        self._per_count = np.array(
            [stream.volts_per_count if ".v" in name else stream.amperes_per_count for name in stream.channels]
        )
        self._quality = np.array([sv.DERIVED * name.endswith("n") for name in stream.channels])
        self._random = np.random.default_rng([seed, stream.app_id])
        self._waiting = np.zeros((0, len(stream.channels)))
        self._sent = 0

    def _sample(self, values: Array) -> Samples:
        values = np.vstack([self._waiting, values])
        whole = len(values) - len(values) % self.stream.asdus_per_frame
        counts, self._waiting = np.round(values[:whole] / self._per_count), values[whole:]
        numbers, self._sent = self._sent + np.arange(whole), self._sent + whole
        quality = (
            self._quality
            | np.isnan(counts) * self.stream.invalid_validity
            | (np.abs(counts) > _COUNT_LIMIT) * (sv.OVERFLOW | sv.QUESTIONABLE)
        )
        synch = np.full(whole, self.stream.smp_synch)
        return Samples(
            numbers / self.stream.sample_rate, numbers % self.stream.sample_rate, np.nan_to_num(counts), quality, synch
        )

    def _encode(self, encoder: sv.Encoder, samples: Samples, gain: float = 1.0) -> Frames:
        values = np.clip(samples.values * gain, -_COUNT_LIMIT, _COUNT_LIMIT)
        due_s = samples.times_s[self.stream.asdus_per_frame - 1 :: self.stream.asdus_per_frame]
        return Frames(
            np.round(due_s * NS).astype(np.int64),
            encoder.encode(samples.smp_cnt, values, samples.quality, samples.smp_synch),
        )

    def _frames_before(self, frames: Frames) -> Array:
        """A RedBox knows a duplicate by its source and number, so all streams of one source count together."""
        rate = self.stream.sample_rate
        samples = np.round(frames.times_ns / NS * rate).astype(np.int64)
        before, listed_earlier = np.zeros_like(samples), True
        for other in self._redundant:
            listed_earlier &= other is not self.stream  # such a stream goes first when two are due together
            taken = (
                samples * other.sample_rate // rate + 1 if listed_earlier else -(-samples * other.sample_rate // rate)
            )
            before += taken // other.asdus_per_frame
        return before

    def _on_both_lans(self, frames: Frames) -> list[Frames]:
        if self.stream.redundancy == "none":
            return [frames]
        count, width = frames.rows.shape
        sequence = (self._frames_before(frames) & 0xFFFF).astype(">u2").view(np.uint8).reshape(count, 2)
        at, copies = 12 if self.stream.vlan_id is None else 16, []
        for lan in range(2):
            if self.stream.redundancy == "prp":
                trailer = np.frombuffer(struct.pack(">HH", 0xA + lan << 12 | width + 4 - at, PRP), np.uint8)
                parts = [frames.rows, sequence, np.tile(trailer, (count, 1))]
            else:
                tag = np.frombuffer(struct.pack(">HH", HSR, lan << 12 | width + 4 - at), np.uint8)
                parts = [frames.rows[:, :at], np.tile(tag, (count, 1)), sequence, frames.rows[:, at:]]
            copies.append(Frames(frames.times_ns, np.hstack(parts), lan))
        return copies

    def frames(self, values: Array) -> list[Frames]:
        """`values` are the next samples, a column per channel. NaN is sent as invalid."""
        samples = self._sample(values)
        if not len(samples.times_s):
            return []
        first, last = samples.times_s[[0, -1]]
        current = [
            one for one in self.impairments if one.at_s <= last and first < one.at_s + 2 * one.duration_s + one.delay_s
        ]
        for impairment in current:
            spoil_samples(samples, impairment, self.stream)
        groups, header = [self._encode(self._encoder, samples)], self._encoder.header
        for impairment in current:
            if impairment.kind == "conf_rev":
                changed = self._encode(replace(self._encoder, conf_rev=self.stream.conf_rev + 1 & 0xFFFFFFFF), samples)
                active = during(impairment, changed.times_ns / NS)
                groups[0].rows[active] = changed.rows[active]
            elif impairment.kind in (
                "second_publisher",
                "simulated",
            ):  # with a fault's currents, beside the real stream
                other = replace(header, source=header.source ^ _OTHER_UNIT, simulated=impairment.kind == "simulated")
                intruder = self._encode(replace(self._encoder, header=other), samples, gain=5.0)
                groups.append(intruder.pick(during(impairment, intruder.times_ns / NS)))
        groups = [copy for group in groups for copy in self._on_both_lans(group)]
        for impairment in current:
            groups = [spoiled for group in groups for spoiled in spoil_frames(group, impairment, self._random)]
        return groups


class Wire:
    """Holds frames until they are due."""

    def __init__(self) -> None:
        self._held: list[Frames] = []

    def due(self, fresh: Sequence[Frames], until_ns: int) -> tuple[Batch, Array]:
        """The frames due before `until_ns`, in time order, and the LAN of each."""
        groups = [*self._held, *fresh]
        self._held = [group.pick(group.times_ns >= until_ns) for group in groups if (group.times_ns >= until_ns).any()]
        groups = [group.pick(group.times_ns < until_ns) for group in groups] if self._held else groups
        counts = [len(group.times_ns) for group in groups]
        batch = Batch(max(1, sum(counts)), 1)
        if not sum(counts):
            return batch, np.zeros(0, int)
        lengths = np.repeat([group.rows.shape[1] for group in groups], counts)
        times, ends = np.concatenate([group.times_ns for group in groups]), np.cumsum(lengths)
        order = np.argsort(times, kind="stable")
        batch.buffer, batch.count = np.concatenate([group.rows.ravel() for group in groups]), len(order)
        batch.frames["start"], batch.frames["end"], batch.frames["time_ns"] = (
            (ends - lengths)[order],
            ends[order],
            times[order],
        )
        return batch, np.repeat([group.lan for group in groups], counts)[order]
