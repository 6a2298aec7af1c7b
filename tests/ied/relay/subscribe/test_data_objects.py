"""GOOSE inputs as other makers send them."""

import json
import os
from dataclasses import replace

import pytest
import tomli_w

from ied.replay import replay
from ied.settings import load_settings
from ied.station.icd import icd
from processbus import goose
from processbus.errors import InputError
from processbus.ethernet import NS, Batch, Header
from processbus.goose import Bits, Goose, Opaque
from sv_publisher.export import scenario_frames
from sv_publisher.scenario import Scenario
from tests.support import ON_PATH, PEERS, run, settings

GOOD, TEST, TIME = Bits.quality(), Bits.quality(test=True), Opaque(0x91, bytes(8))
MESSAGE = Goose(Header(0x010CCD010002, 2, 2), "CB/LLN0$GO$g", "set", ())
INPUT = {"gocb_ref": MESSAGE.gocb_ref, "destination": "01:0C:CD:01:00:02"}


def heard(given, *frames):
    """The relay's commands after these frames, and its complaints about them."""
    traffic = [frame for batch in scenario_frames(Scenario(duration_s=0.2)) for frame in batch]
    traffic += [((number + 1) * NS // 100, frame) for number, frame in enumerate(frames)]
    blocks = []
    result = replay(given, [Batch.of(sorted(traffic))], watch=lambda _, samples: blocks.append(samples["commands"]))
    return blocks[-1][-1], " ".join(alarm.detail for alarm in result.of("alarm") if alarm.name == "goose_input_lost")


def subscribing(kind, entry=1, **more):
    return settings(inputs=[INPUT | {"kind": kind, "entry": entry}], **more)


@pytest.fixture
def libiec61850(namespace):
    def frames(*wishes):
        done = run(*namespace, *PEERS, "goose_frames", "a0", *map(json.dumps, wishes), env=os.environ | ON_PATH)
        return [bytes.fromhex(line) for line in done.stdout.split()]

    return frames


@pytest.mark.parametrize(("kind", "attribute"), [("ACT", "general"), ("ACD", "general"), ("SPC", "stVal")])
def test_a_whole_object_blocks_only_with_good_quality(libiec61850, kind, attribute):
    good, test, invalid = libiec61850(*({"class": kind, attribute: True, "q": q} for q in (0, 2048, 2)))
    assert len(goose.decode(good).values[0]) > 4
    assert [bool(heard(subscribing("block"), frame)[0]["blocked"]) for frame in (good, test, invalid)] == [1, 0, 0]
    assert "quality says test" in heard(subscribing("block"), test)[1]


@pytest.mark.parametrize(("kind", "attribute"), [("BSC", "valWTr.posVal"), ("INC", "stVal")])
def test_the_origin_is_no_tap_position(libiec61850, kind, attribute):
    (frame,) = libiec61850({"class": kind, attribute: -4, "origin.orCat": 3})
    assert goose.decode(frame).values[0][0][0] == 3
    assert heard(subscribing("tap"), frame)[0]["tap_change"] == pytest.approx(-4 * 0.0178)


def test_a_double_point_with_its_origin(libiec61850):
    frames = libiec61850(*({"class": "DPC", "stVal": position, "origin.orCat": 3} for position in (1, 2, 3)))
    commands = [heard(subscribing("breaker"), frame)[0] for frame in frames]
    assert [(one["breakers_open"], one["breakers_closed"]) for one in commands] == [(1, 0), (0, 1), (0, 0)]


@pytest.mark.parametrize("simulation", [True, False])
def test_a_simulated_message_takes_over_whatever_its_state_number(libiec61850, simulation):
    real = {"class": "ACT", "general": False, "st_num": 500}
    frames = libiec61850(real, real | {"general": True, "st_num": 2, "simulation": True}, real | {"st_num": 501})
    assert bool(heard(subscribing("block", simulation=simulation), *frames)[0]["blocked"]) == simulation


@pytest.mark.parametrize(
    ("values", "entry", "blocks", "complaint"),
    [
        ((True, False, False, TEST), 1, False, "says test"),
        ((GOOD, True, TEST, True), 2, True, ""),
        ((GOOD, True, TEST, True), 4, False, "says test"),
        (((True, GOOD, TIME), TEST), 1, True, ""),
        (((True, Bits(b"\x80", 6), GOOD, TIME),), 1, False, "no single status"),
        ((((True, GOOD, TIME), (False, GOOD, TIME)),), 1, False, "no single status"),
        (((),), 1, False, "no single status"),
        ((True,), 2, False, "entry 2 is absent"),
        ((7,), 1, False, "wrong type"),
    ],
)
def test_other_layouts_are_read_or_refused_with_the_reason(values, entry, blocks, complaint):
    commands, said = heard(subscribing("block", entry), goose.encode(replace(MESSAGE, values=values)))
    assert (bool(commands["blocked"]), complaint in said, bool(said)) == (blocks, True, bool(complaint))


def by_scl(folder, data_set, **entry):
    (folder / "other.icd").write_text(icd(settings(name="X")).replace('datSet="Trip"', f'datSet="{data_set}"'))
    given = INPUT | {"kind": "block", "gocb_ref": "XPROT/LLN0$GO$gcbTrip", "scl": "other.icd"} | entry
    text = tomli_w.dumps(settings().model_dump(exclude_unset=True) | {"inputs": [given]})
    (folder / "bay.toml").write_text(text)
    return load_settings(folder / "bay.toml")


def test_an_scl_file_names_the_value_and_its_quality(tmp_path):
    given, others = by_scl(tmp_path, "Status"), ((False, GOOD, TIME),) * 11

    def outcome(quality, rest=others, conf_rev=1):
        values = ((True, False, False, False, quality, TIME), *rest)
        message = replace(MESSAGE, gocb_ref=given.inputs[0].gocb_ref, values=values, conf_rev=conf_rev)
        commands, said = heard(given, goose.encode(message))
        return bool(commands["blocked"]), said

    assert outcome(GOOD) == (True, "")
    assert "says test" in outcome(TEST)[1]
    assert "not the one set" in outcome(GOOD, conf_rev=2)[1]
    assert "not the one set" in outcome(GOOD, others[1:])[1]
    layout = by_scl(tmp_path, "Trip", entry=9).input_layouts[0]
    assert (layout.value, layout.quality) == ((8,), (9,))


@pytest.mark.parametrize(
    ("entry", "named"),
    [({"entry": 2}, "PTRC1.Tr.q, which is not"), ({"entry": 31}, "only 30"), ({"gocb_ref": "Y"}, "it has: XPROT")],
)
def test_what_the_scl_file_contradicts_is_refused(entry, named, tmp_path):
    with pytest.raises(InputError, match=named):
        by_scl(tmp_path, "Trip", **entry)
