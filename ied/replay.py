"""Passes a capture or a COMTRADE record through a fresh relay."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from ied.history import records
from ied.history.causes import StreamCauses
from ied.history.events import Event
from ied.history.journal import Journal
from ied.history.result import Result
from ied.relay import engine
from ied.relay.bay import announce_all, join_samples, ring_pieces
from ied.relay.relay import Relay
from ied.relay.subscribe import aligner
from ied.relay.variants import Variant
from ied.settings import Settings
from ied.settings.differences import describe_change
from processbus.comtrade import read_record
from processbus.errors import InputError
from processbus.ethernet import NS, Batch
from processbus.inputs import kind_of
from processbus.links import Link
from processbus.links.capture import PcapWriter, read_capture
from processbus.support.files import write_whole
from processbus.support.kernel import Array

MAX_EVENTS = 10_000  # of each category, so that memory stays flat


class Replay:
    """Iterate over `blocks` for the completed samples, each valid until the next; `result` is then whole."""

    def __init__(self, settings: Settings, source: Path | Iterable[Batch]) -> None:
        self.settings, self._record, self._batches = settings, None, source
        if isinstance(source, Path):
            kind = kind_of(source)
            if kind == "scl":
                raise InputError(f"{source}: an SCL file holds no samples; give a capture or a COMTRADE record")
            if kind == "comtrade":
                self._record = read_record(source)
            elif not settings.streams:
                raise InputError(f"{source}: the settings name no [[streams]]; `ied init` writes them from a capture")
        self.rate = records.record_rate(settings, self._record) if self._record else settings.sample_rate
        self._relay = relay = Relay([settings], Link.address, record_rate=self.rate)
        live_details = () if self._record else (relay.bays[0], relay.shared.bus)
        self._journal = Journal(settings, self.rate, StreamCauses(settings, *live_details))
        self.result = Result(str(source), self.rate)
        self._counts: Counter[str] = Counter()
        self._groups: dict[int, Variant] = {}
        if settings.group == 1:
            relay.on_group = self._change_group
        self.on_goose: Callable[[int, bytes], None] | None = None

    @property
    def start(self) -> datetime:
        return datetime.fromtimestamp(self._relay.shared.now_ns / NS, UTC)

    def _note(self, events: Iterable[Event]) -> None:
        for event in events:
            self._counts[event.category] += 1
            if self._counts[event.category] <= MAX_EVENTS:
                self.result.events.append(event)

    def _change_group(self, _: int, group: int) -> None:
        relay, before = self._relay, self._journal.settings
        if group != before.group:
            if group not in self._groups:
                self._groups[group] = relay.variants[0].prepare(self.settings.in_group(group))
            relay.change(0, self._groups[group])
            self._journal.settings = self._groups[group].settings
            detail = describe_change(before, self._journal.settings, "a GOOSE input")
            self._note([Event("settings", "changed", int(relay.bays[0].aligner.released), detail)])

    def _from_record(self) -> Iterator[Array]:
        relay, bay = self._relay, self._relay.bays[0]
        assert self._record
        relay.shared.now_ns = max(0, round(self._record.config.start.timestamp() * 1e6)) % (1 << 52) * 1000
        for samples in records.record_samples(self.settings, self._record):
            engine.step_all(bay.engine, samples)
            announce_all(bay, relay.shared, samples, relay.outbox)
            yield samples

    def _from_frames(self) -> Iterator[Array]:
        relay, bay, read = self._relay, self._relay.bays[0], 0
        for batch in read_capture(self._batches) if isinstance(self._batches, Path) else self._batches:
            at, whole = 0, batch.count
            while at < whole:
                batch.count = min(whole, at + 64) if relay.inputs else whole  # an input's time to live must be watched
                at = relay.advance(batch, at)
                if relay.inputs:
                    self._watch_inputs(int(batch.frames["time_ns"][at - 1]))
                yield from ring_pieces(relay.rings[0], read, bay.written)
                read = bay.written
            batch.count = whole
        aligner.end_input(bay.aligner)
        relay.advance(Batch(1), 0)
        yield from ring_pieces(relay.rings[0], read, bay.written)
        for number, stream in enumerate(bay.aligner.streams[: bay.aligner.stream_count]):
            name = self.settings.used_streams[number].sv_id
            if not stream.received and not any(event.detail.startswith(f"{name}: ") for event in self.result.events):
                self._note([Event("alarm", "stream_lost", 0, self._journal.causes.absence(number))])

    def _watch_inputs(self, now_ns: int) -> None:
        relay, released = self._relay, int(self._relay.bays[0].aligner.released)
        relay.apply_inputs(now_ns)
        self._note(self._journal.doubtful_inputs(relay.inputs[0].doubts, released))

    def blocks(self) -> Iterator[Array]:
        for samples in self._from_record() if self._record else self._from_frames():
            for time_ns, frame in self._relay.take_goose():
                if self.on_goose:
                    self.on_goose(time_ns, frame)
            if len(samples):
                self.result.samples = int(samples["index"][-1]) + 1
                self._note(self._journal.feed(samples))
                yield samples
        self._note(self._journal.finish())
        self.result.malformed_frames = int(self._relay.shared.bus.malformed)


def replay(
    settings: Settings,
    source: Path | str | Iterable[Batch],
    *,
    goose: Path | None = None,
    record: Path | None = None,
    watch: Callable[[Replay, Array], None] | None = None,
) -> Result:
    """Replay one input. `goose` and `record` name files to write; `watch` is shown every block of samples."""
    run = Replay(settings, Path(source) if isinstance(source, str) else source)
    with contextlib.ExitStack() as files, np.errstate(all="ignore"):
        if goose:
            run.on_goose = PcapWriter(files.enter_context(write_whole(goose))).write
        writer = files.enter_context(records.SampleWriter(record, settings, run.rate)) if record else None
        for samples in run.blocks():
            if writer:
                writer.write_samples(samples)
            if watch:
                watch(run, join_samples([samples]))
        if writer:
            writer.start = run.start
            writer.trigger_s = min((event.index / run.rate for event in run.result.of("trip")), default=0.0)
    return run.result
