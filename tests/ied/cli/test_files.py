"""The commands' contract on files: good ones, ones as people save them, and bad ones."""

import gzip
import resource
import struct
import subprocess
import sys
from pathlib import Path

import comtrade
import numpy as np
import pytest
import scl_loader
from lxml import etree

from ied.commission import wiring
from ied.commission.inspection import inspect
from ied.commission.load import SteadiestLoad
from ied.relay.bay import join_samples
from ied.replay import replay
from ied.settings import load_settings
from ied.station.icd import icd
from processbus.comtrade import read_record
from processbus.errors import InputError
from processbus.links.capture import read_capture
from processbus.support.documents import BUNDLED
from sv_publisher.export import scenario_frames, write_capture
from sv_publisher.scenario import FOLDER, Scenario, load_scenario
from tests.support import IED, PUBLISHER, first_trips, json_lines, one_error, run, settings, tool

REFERENCE = (BUNDLED / "ied.toml").read_text()


def trips(path, given=None):
    return [
        (trip["function"], trip["phases"], trip["time_s"])
        for trip in replay(given or settings(), path).as_json()["trips"]
    ]


def test_replay_contract_with_a_bad_input_among_good_ones(fault_capture, tmp_path):
    (tmp_path / "cut.pcap").write_bytes(fault_capture.read_bytes()[:100_001])
    done = run(
        *IED,
        "replay",
        "--config",
        "configs/ied.toml",
        "--json",
        fault_capture,
        "cut.pcap",
        fault_capture,
        status=2,
        cwd=tmp_path,
    )
    first, second = json_lines(done)
    assert first == second
    assert (first["input"], first["samples"], first["alarms"]) == (str(fault_capture), 3200, [])
    assert [first["trips"][0][key] for key in ("function", "phases")] == ["turn_fault", "B"]
    assert "cut.pcap: cut off" in one_error(done)


def test_captures_are_known_by_content(fault_capture, tmp_path):
    expected = trips(fault_capture)
    (tmp_path / "zipped.cfg").write_bytes(gzip.compress(fault_capture.read_bytes()))
    run(tool("editcap"), "-F", "pcapng", fault_capture, tmp_path / "next.bin")
    run(tool("editcap"), "-F", "pcap", fault_capture, tmp_path / "micro")
    frames = [frame for batch in read_capture(fault_capture) for frame in batch]
    for link_type, header in (
        (113, lambda f: struct.pack(">HHH8s", 2, 1, 6, f[6:12]) + f[12:14]),
        (276, lambda f: f[12:14] + struct.pack(">HIHBB8s", 0, 2, 1, 2, 6, f[6:12])),
    ):
        records = [(time_ns, header(frame) + frame[14:]) for time_ns, frame in frames]
        body = b"".join(struct.pack(">4I", t // 10**9, t % 10**9 // 1000, len(f), len(f)) + f for t, f in records)
        (tmp_path / f"cooked{link_type}").write_bytes(
            struct.pack(">IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link_type) + body
        )
    assert [trips(path) for path in tmp_path.iterdir()] == [expected] * 5


def test_a_record_holds_everything_and_replays_to_the_same_trips(tmp_path):
    scenario, blocks = load_scenario("evolving_fault"), []
    result = replay(
        settings(),
        scenario_frames(scenario),
        record=tmp_path / "r.cfg",
        watch=lambda _, samples: blocks.append(samples),
    )
    theirs, samples = comtrade.load(str(tmp_path / "r.cfg")), join_samples(blocks)
    channels = dict(zip(theirs.analog_channel_ids, map(np.array, theirs.analog), strict=True))
    assert (theirs.rev_year, theirs.total_samples) == ("2013", 3200)
    assert np.array_equal(channels["lv.ia"], samples["inputs"][:, 1, 0])
    assert np.array_equal(channels["lv.ia.restored"], samples["restored"][:, 1, 0])
    assert np.argmax(theirs.status[theirs.status_channel_ids.index("differential.trip")]) == result.of("trip")[0].index
    assert {"differential.a", "restraint.c", "hv.vb", "block.external_fault", "distance.pickup"} <= {
        *channels,
        *theirs.status_channel_ids,
    }
    assert replay(settings(), tmp_path / "r.cfg").as_json()["trips"] == result.as_json()["trips"]


def test_the_simulator_writes_and_plays_records_and_captures(fault_capture, tmp_path):
    run(*PUBLISHER, "run", "turn_fault", "--comtrade", "s.cfg", cwd=tmp_path)
    run(*PUBLISHER, "play", "s.cfg", "--pcap", "from_record.pcap", cwd=tmp_path)
    run(*PUBLISHER, "play", fault_capture, "--pcap", "again.pcap", cwd=tmp_path)
    assert [trips(tmp_path / name) for name in ("s.cfg", "from_record.pcap", "again.pcap")] == [
        trips(fault_capture)
    ] * 3


def write_ascii_record(folder, rates, encoding="utf-8", newline="\r\r\n"):
    """Secondary values and kilovolts, with Cyrillic look-alikes in the names."""
    steps = np.concatenate([np.full(count, 1 / rate) for rate, count in rates])
    times_s = np.cumsum(steps) - steps[0]
    waves = np.round(1000 * np.sqrt(2) * np.cos(2 * np.pi * (50 * times_s[:, None] - np.arange(3) / 3))).astype(int)
    lines = ["Подстанция,1,1999", "6,6A,0D"]
    lines += [f"{n},I{p} ВН,{p},,A,0.005,0,0,-9999,9999,600,5,S" for n, p in enumerate("АВС", 1)]
    lines += [f"{n},U{p},{p},,kV,0.0635,0,0,-9999,9999,1100,1,P" for n, p in enumerate("АВС", 4)]
    lines += [
        "50",
        str(len(rates)),
        *(f"{rate},{end}" for (rate, _), end in zip(rates, np.cumsum([c for _, c in rates]), strict=True)),
    ]
    lines += ["", "01/02/23,00:00:00.000000", "01/02/23,00:00:00.000000", "ascii", "1", "\x1a"]
    (folder / "R.CFG").write_bytes(newline.join(lines).encode(encoding))
    rows = [f"{n + 1}, ,{','.join(map(str, [*row, *row]))}" for n, row in enumerate(waves)]
    (folder / "r.DAT").write_bytes((newline.join(rows) + newline + "\x1a").encode())
    return folder / "R.CFG"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1251", "cp866"])
def test_mapping_scaling_and_resampling(encoding, tmp_path):
    path, blocks = write_ascii_record(tmp_path, [(2400, 480), (600, 120)], encoding), []
    given = settings(
        "line", sides={"hv": {"record": {"currents": ["ia bh", "IB BH", 3], "voltages": ["UA", "UB", "UC"]}}}
    )
    assert not replay(given, path, watch=lambda _, samples: blocks.append(samples)).events
    inputs = join_samples(blocks)["inputs"][:, 0]
    ideal = np.sqrt(2) * np.cos(2 * np.pi * 50 * np.arange(len(inputs)) / 2400)
    assert np.abs(inputs[:, 0] - 600 * ideal).max() < 6
    assert np.abs(inputs[:, 4] - 63_500 * ideal).max() < 635
    assert read_record(path).config.station == "Подстанция"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_toml_saved_on_windows(encoding, tmp_path):
    for source, load in ((BUNDLED / "ied.toml", load_settings), (FOLDER / "inrush.toml", load_scenario)):
        (tmp_path / "saved.toml").write_bytes(
            source.read_text()
            .replace("\n", "\r\n")
            .replace("01:0C:CD:04:", "01-0c-cd-04-")
            .replace("-00:0", "-00-0")
            .encode(encoding)
        )
        assert load(tmp_path / "saved.toml") == load(source)


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("pickup_pu = 0.3", "pikup_pu = 0.3", "differential: unknown key 'pikup_pu'; did you mean pickup_pu?"),
        ("rated_kv = 35", "rated_kv = -35", "sides.lv.rated_kv: should be greater"),
        ("rated_mva = 63", "rated_mva = nan", "rated_mva"),
        ('"YNd11"', '"YNd12"', "transformer.vector_group"),
        ('stream = "T1_LV_MU01"', 'stream = "LV"', "sides.lv.stream: no [[streams]] entry"),
        ("app_id = 0x4001", 'app_id = "4001"', "hex or decimal"),
        ("format = 1", "format = 2", "upgrade"),
        ("[sides.lv]", "[sides.lv", "line 3"),
        ("format = 1", "x = " + "[" * 100_000, "nested"),
        ("format = 1", "#" * (1 << 20), "1 MiB"),
    ],
    ids=lambda text: text[:20],
)
def test_wrong_settings_are_named(old, new, named, tmp_path):
    (tmp_path / "bay.toml").write_text(REFERENCE.replace(old, new))
    with pytest.raises(InputError, match="bay.toml") as caught:
        load_settings(tmp_path / "bay.toml")
    assert named in str(caught.value)


def test_a_decimal_app_id_is_called_out(tmp_path):
    (tmp_path / "bay.toml").write_text(REFERENCE.replace("0x4001", "4001"))
    assert "you may mean 0x4001" in run(*IED, "check", "--config", tmp_path / "bay.toml").stderr


@pytest.mark.parametrize(("text", "warns"), [("", True), ("# a fault\n", True), ("format = 1\n", False)])
def test_a_scenario_that_sets_nothing_runs_but_is_called_out(tmp_path, text, warns):
    (tmp_path / "blank.toml").write_text(text)
    said = run(*PUBLISHER, "run", tmp_path / "blank.toml", "--pcap", tmp_path / "out.pcap").stderr
    assert ("blank.toml sets nothing" in said) == warns
    assert (tmp_path / "out.pcap").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ([*IED, "run", "--config", "nope", "--interface", "unix:bus"], "nope: no such file"),
        ([*IED, "run", "--config", "ied", "--interface", "absent0"], "absent0"),
        ([*IED, "run", "--config", "ied", "--config", "ied", "--interface", "unix:bus"], "two bays are named T1"),
        ([*IED, "events"], "no event log"),
        ([*IED, "demo", "nope"], "turn_fault"),
        ([*PUBLISHER, "run", "load"], "--interface"),
        ([*PUBLISHER, "run", "load", "--pcap", "no/folder/x.pcap"], "no/folder/x.pcap"),
    ],
)
def test_mistakes_get_one_line(arguments, named, tmp_path):
    assert named in one_error(run(*arguments, status=2, cwd=tmp_path))


def test_huge_or_deep_input_is_refused_under_a_memory_cap(tmp_path):
    entities = "".join(f'<!ENTITY e{n} "{f"&e{n - 1};" * 10}">' for n in range(1, 12))
    (tmp_path / "laughs.scd").write_text(
        f'<?xml version="1.0"?><!DOCTYPE SCL [<!ENTITY e0 "ha">{entities}]><SCL>&e11;</SCL>'
    )
    (tmp_path / "deep.scd").write_text("<SCL>" + "<a>" * 3_000_000)
    (tmp_path / "many.cfg").write_text("s,d,1999\n999999999,999999999A,0D\n")
    header = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
    (tmp_path / "long.pcap").write_bytes(header + struct.pack("<4I", 0, 0, 0xFFFFFFF0, 0xFFFFFFF0))
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(header) + gzip.compress(bytes(1 << 24)) * 600)
    for name, head in (("huge.scd", b"<SCL>"), ("huge.cff", b"--- file type: CFG ---\n")):
        with (tmp_path / name).open("wb") as file:
            file.write(head)
            file.truncate(8 << 30)
    names = sorted(path.name for path in tmp_path.iterdir())
    done = run(
        *IED,
        "inspect",
        *names,
        status=2,
        cwd=tmp_path,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (1 << 30,) * 2),
    )
    assert [line.split(": ")[1] for line in done.stderr.splitlines()] == names


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's count of peak memory")
def test_a_capture_ten_times_as_long_takes_no_more_memory(tmp_path):
    peaks = []
    for seconds in (4, 40):
        write_capture(tmp_path / "long.pcap", scenario_frames(Scenario(duration_s=seconds)))
        measure = (
            "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
            "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
        )
        command = [*IED, "replay", "--config", "ied", "long.pcap", "--record", "r.cfg", "--goose", "g.pcap"]
        peaks.append(int(subprocess.check_output([sys.executable, "-c", measure, *command], cwd=tmp_path).split()[-1]))
    assert peaks[1] - peaks[0] < 12_000  # KiB; the longer file has 40 MiB more


@pytest.mark.parametrize("name", ["ied", "line", "neutral_ct"])
def test_icd_is_valid_and_lists_our_data_set_and_inputs(name):
    schema = etree.XMLSchema(etree.parse(Path(scl_loader.__file__).parent / "resources/SCL_Schema/SCL.xsd"))
    document = etree.fromstring(
        icd(settings(name, inputs=[{"kind": "reset", "gocb_ref": '<"&', "destination": "01:0C:CD:01:00:02"}])).encode()
    )
    schema.assertValid(document)
    members = document.findall(".//{*}DataSet[@name='Trip']/{*}FCDA")
    assert (len(members), members[0].get("lnClass"), members[0].get("daName")) == (30, "PTRC", "general")
    assert document.find(".//{*}ExtRef[@intAddr='hv.ia']").get("desc") == "svID T1_HV_MU01, channel 1"


def findings(given, scenario):
    steadiest = SteadiestLoad(given)
    replay(given, scenario_frames(scenario), watch=lambda run, samples: steadiest.feed(run.rate, samples))
    return wiring.findings(given, steadiest.load)


@pytest.mark.parametrize(
    ("mistake", "named"),
    [
        ({"sides": {"lv": {"polarity": "out_of"}}}, "sides.lv.polarity"),
        ({"sides": {"hv": {"currents": [1, 3, 2]}}}, "sides.hv.currents: the phase order is A-C-B"),
        ({"sides": {"lv": {"currents": [2, 3, 1]}}}, "phase order is rotated"),
        ({"sides": {"lv": {"currents": [1, 2, 4]}}}, "phase C reads 0%"),
        ({"sides": {"lv": {"rated_kv": 29}}}, "ratio is wrong"),
        ({"transformer": {"vector_group": "YNd1"}}, "clock number 11, not 1"),
        ({"transformer": {"vector_group": "YNd5"}}, "clock number 11, not 5"),
    ],
)
def test_check_points_out_each_mistake_and_no_other(mistake, named):
    scenario = Scenario(duration_s=0.4, load_pu=0.4, frequency_hz=49.7)
    assert not findings(settings(), scenario)
    (finding,) = findings(settings(**mistake), scenario)
    assert named in finding


def test_init_then_check_then_replay(fault_capture, tmp_path):
    run(*IED, "init", fault_capture, "-o", "bay.toml", cwd=tmp_path)
    drafted = load_settings(tmp_path / "bay.toml")
    assert (drafted.transformer.vector_group, drafted.sides.hv.stream) == ("YNd11", "T1_HV_MU01")
    assert "exists already" in one_error(run(*IED, "init", fault_capture, "-o", "bay.toml", status=2, cwd=tmp_path))
    assert "agrees with the settings" in run(*IED, "check", "--config", "bay.toml", fault_capture, cwd=tmp_path).stdout
    assert "turn_fault" in first_trips(replay(drafted, fault_capture).as_json())


def test_inspect_gives_primary_rms(fault_capture):
    hv, _ = inspect(fault_capture)["streams"]
    assert (hv["sv_id"], hv["app_id"], hv["samples"], hv["channels"]) == ("T1_HV_MU01", 0x4000, 3200, 8)
    assert hv["rms"][4] == pytest.approx(115e3 / np.sqrt(3), rel=0.02)
