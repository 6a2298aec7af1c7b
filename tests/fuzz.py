"""Mutation fuzzing of every parser, with bounds checks on.

NUMBA_BOUNDSCHECK=1 python -m tests.fuzz SECONDS [TARGET...]
"""

import contextlib
import random
import sys
import tempfile
import time
import warnings
from pathlib import Path

from ied.commission.inspection import inspect
from ied.relay.relay import Relay
from ied.relay.subscribe.survey import Survey
from ied.settings import load_settings
from processbus import goose
from processbus.errors import InputError
from processbus.ethernet import Batch, Header
from processbus.goose import Bits, Goose
from processbus.support import documents
from sv_publisher.export import scenario_frames, write_capture, write_record
from sv_publisher.scenario import Scenario
from tests.support import DATA, settings

_TOKENS = [
    b"\0",
    b"\xff",
    b"\x7f\xff\xff\xff",
    b"\x80\0\0\0",
    b"\x81",
    b"\x84",
    b"\xa2\x7f",
    b",",
    b"\n",
    b"-1",
    b"1e308",
    b"nan",
    b"0",
    b"9" * 12,
]


def mutate(data, chance):
    data = bytearray(data)
    for _ in range(chance.choice((1, 1, 2, 4, 12))):
        at, token = chance.randrange(min(len(data), chance.choice((150, 1 << 30))) + 1), chance.choice(_TOKENS)
        match chance.randrange(6):
            case 0:
                data[at : at + 1] = chance.randbytes(1)
            case 1:
                data[at : at + len(token)] = token
            case 2:
                data[at:at] = token
            case 3:
                del data[at : at + chance.randrange(1, 20)]
            case 4:
                data[at:at] = data[chance.randrange(len(data) + 1) :][:40]
            case 5 if chance.random() < 0.2:
                del data[at:]
    return bytes(data)


def sampled_values(folder, chance):
    """Through the survey and the whole relay. Each frame has a buffer of its own, so that any overrun shows."""
    streams = [
        stream.model_dump() | {"asdus_per_frame": 2, "redundancy": "hsr", "vlan_id": 1} for stream in Scenario().streams
    ]
    frames = [
        frame for given in ({}, {"streams": streams}) for batch in scenario_frames(Scenario(**given)) for frame in batch
    ]
    while True:
        relay, survey = Relay([settings()], 2), Survey()
        for time_ns, frame in frames:
            batch = Batch.of([(time_ns, mutate(frame, chance) if chance.random() < 0.7 else frame)])
            relay.advance(batch, 0)
            relay.outbox.count = 0
            survey.take(batch)
            yield
        survey.streams()


def goose_messages(folder, chance):
    values = (True, Bits.quality(), 5, 1.5, (Bits(b"\x80", 6), Bits.quality(), (False,)))
    frame = goose.encode(Goose(Header(0x010CCD010002, 2, 2, 5), "ref", "set", values, "id"))
    entries = [
        {"kind": kind, "gocb_ref": "ref", "destination": "01:0C:CD:01:00:02", "entry": entry}
        for kind in ("breaker", "tap", "block")
        for entry in (1, 3, 5)
    ]
    relay = Relay([settings(inputs=entries)], 2)
    while True:
        relay.hear_goose(mutate(frame, chance), chance.randrange(10**12))
        yield


def _files(seeds, read, folder, chance):
    """Each seed is the files of one input, the one to open first."""
    while True:
        files = chance.choice(seeds)
        spoiled = chance.choice(list(files))
        for name, data in files.items():
            (folder / name).write_bytes(mutate(data, chance) if name == spoiled else data)
        with contextlib.suppress(InputError):
            read(folder / next(iter(files)))
        yield


def captures(folder, chance):
    write_capture(folder / "seed", scenario_frames(Scenario(duration_s=0.01)))
    seeds = [(folder / "seed").read_bytes(), *(path.read_bytes()[:4000] for path in DATA.glob("sv/*"))]
    return _files([{"x.pcap": seed} for seed in seeds], inspect, folder, chance)


def comtrade(folder, chance):
    write_record(folder / "seed.cfg", Scenario(duration_s=0.01))
    pairs = [folder / "seed.cfg", *DATA.glob("comtrade/*.cfg")]
    seeds = [{"x.cfg": path.read_bytes(), "x.dat": path.with_suffix(".dat").read_bytes()[:4400]} for path in pairs]
    return _files(
        seeds + [{"x.cff": path.read_bytes()} for path in DATA.glob("comtrade/pc_*.cff")], inspect, folder, chance
    )


def toml(folder, chance):
    return _files(
        [{"x.toml": path.read_bytes()} for path in documents.BUNDLED.glob("*.toml")],
        lambda path: Relay([load_settings(path)], 2),
        folder,
        chance,
    )


TARGETS = {target.__name__: target for target in (sampled_values, goose_messages, captures, comtrade, toml)}


def fuzz(name, seed, rounds=sys.maxsize, seconds=1e9):
    """Anything but a clean refusal raises. Returns how many inputs were tried."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        inputs = TARGETS[name](Path(folder), random.Random(seed))
        next(inputs)
        ends = time.monotonic() + seconds
        count = 0
        for _ in inputs:
            count += 1
            if count == rounds or time.monotonic() > ends:
                break
        return count


if __name__ == "__main__":
    for target in sys.argv[2:] or TARGETS:
        seed = time.time_ns()
        print(f"{target}, seed {seed}:", end=" ", flush=True)
        print(f"{fuzz(target, seed, seconds=float(sys.argv[1]))} inputs, no failure")
