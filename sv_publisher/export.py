"""Writes a scenario, open loop, to a capture or a COMTRADE record."""

import math
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path

from processbus.comtrade import Analog, RecordWriter
from processbus.ethernet import NS, Batch
from processbus.links.capture import PcapWriter
from processbus.support.files import write_whole
from sv_publisher.bench import Bench
from sv_publisher.merging_unit.sampling import Sampler
from sv_publisher.plant.instruments import Plant
from sv_publisher.plant.network import signals_of
from sv_publisher.scenario import Scenario

START = datetime(2024, 1, 1, tzinfo=UTC)  # fixed, so that a scenario always gives the same file
_BLOCK_S = 0.5


def _block_ends(duration_s: float) -> Iterator[float]:
    return (min(duration_s, block * _BLOCK_S) for block in range(1, math.ceil(duration_s / _BLOCK_S - 1e-9) + 1))


def scenario_frames(scenario: Scenario, duration_s: float | None = None) -> Iterator[Batch]:
    bench = Bench(scenario)
    return (bench.advance(until_s)[0] for until_s in _block_ends(duration_s or scenario.duration_s))


def write_capture(path: Path, batches: Iterable[Batch]) -> None:
    with write_whole(path) as file:
        writer, start_ns = PcapWriter(file), int(START.timestamp()) * NS
        for batch in batches:
            for time_ns, frame in batch:
                writer.write(start_ns + time_ns, frame)


def write_record(path: Path, scenario: Scenario, duration_s: float | None = None) -> None:
    plant, rate = Plant(scenario), scenario.streams[0].sample_rate
    sampler = Sampler(scenario, plant.rate, rate)
    names = signals_of(scenario.side_names)
    channels = [Analog(name, "A" if ".i" in name else "V", name[-1].upper()) for name in names]
    with RecordWriter(path, "simulated bay", scenario.nominal_hz, rate, channels) as writer:
        writer.start, writer.trigger_s = START, scenario.fault_s
        for until_s in _block_ends(duration_s or scenario.duration_s):
            writer.write(sampler.take(plant.run(max(1, round(until_s * plant.rate) - plant.step))))
