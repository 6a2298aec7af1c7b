"""Passes a capture, a COMTRADE record or a CSV file through a fresh relay."""

import contextlib
import itertools
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from ied.history import records
from ied.history.causes import StreamCauses
from ied.history.events import Event
from ied.history.holds import compile_finder
from ied.history.journal import Journal
from ied.history.result import Result
from ied.relay.bay import REPLAY_RING, complete_all, join_samples
from ied.relay.relay import Relay
from ied.relay.sample import Sample
from ied.relay.subscribe import aligner
from ied.relay.variants import Variant
from ied.settings import Settings
from ied.settings.differences import describe_change
from processbus.comtrade import Record
from processbus.errors import InputError
from processbus.ethernet import NS, Batch
from processbus.inputs import kind_of, read_samples
from processbus.links import Link
from processbus.links.capture import PcapWriter, compile_reader, read_capture
from processbus.support.console import cores
from processbus.support.files import write_whole
from processbus.support.kernel import Array

_STEPS_AHEAD = 3  # that one thread may have aligned, while the other protects
Block = tuple[Array, bool | None]  # completed samples, and whether they are uneventful if that is known
MAX_EVENTS = 10_000  # of each category, so that memory stays flat


class Replay:
    """Iterate over `blocks` for the completed samples, each valid until the next; `result` is then whole."""

    def __init__(self, settings: Settings, source: Path | Record | Iterable[Batch], one_core: bool = False) -> None:
        self.settings, self._source, self._record = settings, source, source if isinstance(source, Record) else None
        self._batches = () if isinstance(source, Path | Record) else source
        self._may_use_threads = isinstance(source, Path) and not one_core and cores() > 1
        if isinstance(source, Path):
            if kind_of(source) != "capture":
                self._record = read_samples(source)
            elif not settings.streams:
                raise InputError(f"{source}: the settings name no [[streams]]; `ied init` writes them from a capture")
        self.rate = records.record_rate(settings, self._record) if self._record else settings.sample_rate
        self._relay = relay = Relay([settings], Link.address, record_rate=self.rate)
        self._bay, self._written = relay.bays[0], relay.bays["written"]
        live_details = () if self._record else (relay.bays[0], relay.shared.bus)
        self._journal = Journal(settings, self.rate, StreamCauses(settings, *live_details))
        self.result = Result(str(source.path if isinstance(source, Record) else source), self.rate)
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

    def _send(self, frames: Iterable[tuple[int, bytes]]) -> None:
        for time_ns, frame in frames:
            if self.on_goose:
                self.on_goose(time_ns, frame)

    def _complete(self, samples: Array) -> tuple[Block, list[tuple[int, bytes]]]:
        """Also returns the GOOSE that they cause."""
        relay = self._relay
        return (samples, complete_all(relay.bays, relay.shared, samples, relay.outbox)), relay.take_goose()

    def _from_record(self) -> Iterator[Block]:
        assert self._record
        self._relay.shared.now_ns = max(0, round(self._record.config.start.timestamp() * 1e6)) % (1 << 52) * 1000
        for samples in records.record_samples(self.settings, self._record):
            block, frames = self._complete(samples)
            self._send(frames)
            yield block

    def _step(self, batch: Batch, first: int) -> tuple[int, Array]:
        """Where it stopped, and the samples that it made. The ring is rewound, so that only its start is ever used."""
        self._written[0] = 0
        return self._relay.advance(batch, first), self._relay.rings[0, : self._written[0]]

    def _advance(self) -> Iterator[Array]:
        """Through the frames."""
        relay = self._relay
        for batch in read_capture(self._source) if isinstance(self._source, Path) else self._batches:
            at, whole = 0, batch.count
            while at < whole:
                batch.count = min(whole, at + 64) if relay.inputs else whole  # an input's time to live must be watched
                at, samples = self._step(batch, at)
                if relay.inputs:
                    self._watch_inputs(int(batch.frames["time_ns"][at - 1]))
                yield samples
            batch.count = whole

    def _in_two_threads(self) -> Iterator[Block]:
        """One reads and aligns the next samples while the other protects. Each step in hand has a ring of its own."""
        relay, running = self._relay, deque[Future[tuple[Block, list[tuple[int, bytes]]]]]()
        rings = itertools.cycle([*(Sample.zeros(REPLAY_RING)[None] for _ in range(_STEPS_AHEAD)), relay.rings])

        def finish(leaving: int) -> Iterator[Block]:
            while len(running) > leaving:
                block, frames = running.popleft().result()
                self._send(frames)
                yield block

        relay.shared.only_aligns = True
        with ThreadPoolExecutor(1) as pool:
            for samples in filter(len, self._advance()):
                running.append(pool.submit(self._complete, samples))
                relay.rings = next(rings)
                yield from finish(_STEPS_AHEAD)
            yield from finish(0)
        relay.shared.only_aligns = False

    def _from_frames(self) -> Iterator[Block]:
        relay, bay = self._relay, self._bay
        if self._may_use_threads and not relay.inputs:  # a GOOSE input must act between the right two samples
            yield from self._in_two_threads()
        else:
            for samples in self._advance():
                self._send(relay.take_goose())
                yield samples, None
        aligner.end_input(bay.aligner)
        bay.is_silent = True
        yield self._step(Batch(1), 0)[1], None
        for number, stream in enumerate(bay.aligner.streams[: bay.aligner.stream_count]):
            name = self.settings.used_streams[number].sv_id
            if not stream.received and not any(event.detail.startswith(f"{name}: ") for event in self.result.events):
                self._note([Event("alarm", "stream_lost", 0, self._journal.causes.absence(number))])

    def _watch_inputs(self, now_ns: int) -> None:
        relay, released = self._relay, int(self._relay.bays[0].aligner.released)
        relay.apply_inputs(now_ns)
        self._note(self._journal.doubtful_inputs(relay.inputs[0].doubts, released))

    def blocks(self) -> Iterator[Array]:
        for samples, uneventful in self._from_record() if self._record else self._from_frames():
            if len(samples):
                self.result.samples = int(samples["index"][-1]) + 1
                self._note(self._journal.feed(samples, uneventful))
                yield samples
        self._note(self._journal.finish())
        self.result.malformed_frames = int(self._relay.shared.bus.malformed)


def load_kernels(settings: Settings) -> None:
    """All that a replay calls, so that processes forked afterwards need not each load them."""
    relay = Relay([settings], Link.address)
    relay.advance(Batch(1), 0)
    complete_all(relay.bays, relay.shared, relay.rings[0][:0], relay.outbox)
    compile_reader()
    compile_finder()


def replay(
    settings: Settings,
    source: Path | str | Iterable[Batch],
    *,
    goose: Path | None = None,
    record: Path | None = None,
    watch: Callable[[Replay, Array], None] | None = None,
    one_core: bool = False,
) -> Result:
    """Replay one input. `goose` and `record` name files to write; `watch` is shown every block of samples."""
    run = Replay(settings, Path(source) if isinstance(source, str) else source, one_core)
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
