"""What goes on the wire, against closed forms and tshark; and plans that cannot run."""

import numpy as np
import pytest

from processbus.errors import InputError
from processbus.support import documents
from sv_publisher.plant.network import SIGNALS
from sv_publisher.testset import faults
from sv_publisher.testset.injection import Values
from sv_publisher.testset.plan import Plan
from sv_publisher.testset.relay import Relay
from sv_publisher.testset.tester import find_threshold
from sv_publisher.testset.waves import Generator, Step, columns
from tests.support import PUBLISHER, assert_tshark_is_content, run, tshark

BAY = Relay.model_validate({"settings": "ied"})


def waves(*inject, relay=BAY, **more):
    return Values(inject=inject, **more).waves(relay)


def test_tshark_reads_phasors_sequences_harmonics_and_offset(tmp_path):
    (tmp_path / "plan.toml").write_text("""
        relay.settings = "ied"
        [manual]
        unit = "primary"
        frequency_hz = 49
        inject = [
            { on = "hv.i2", magnitude = 100, angle_deg = 30 },
            { on = "hv.ib", magnitude = 20, harmonic = 5, offset = 50, time_constant_s = 0.1 },
            { on = "hv.v0", magnitude = 1000 },
        ]""")
    run(*PUBLISHER, "inject", "plan.toml", "--pcap", "a.pcap", "--duration", 0.6, cwd=tmp_path)
    assert_tshark_is_content(tmp_path / "a.pcap")
    rows = tshark(tmp_path / "a.pcap", "sv.meas_value", where="sv.appid == 0x4000")
    counts, time_s = np.array([row[0].split(",") for row in rows], int), np.arange(2400) / 4000
    angle = 2 * np.pi * 49 * time_s
    ib = np.sqrt(2) * (100 * np.cos(angle + np.radians(150)) + 20 * np.cos(5 * angle)) + 50 * np.exp(-time_s / 0.1)
    assert counts[:, 1] / 1000 == pytest.approx(ib, abs=0.001)
    assert counts[:, 7] / 100 == pytest.approx(3000 * np.sqrt(2) * np.cos(angle), abs=0.01)


def test_a_change_of_frequency_and_a_faults_offset_leave_no_jump():
    load, times_s = {"on": "hv.ia", "magnitude": 1}, np.arange(4000) / 40_000
    generator, pieces = Generator(waves(load), np.arange(3)), []
    fault = Step(waves({"on": "hv.ia", "magnitude": 5, "angle_deg": -80}, frequency_hz=47), 1, offset_s=0.01)
    for number, step in enumerate([Step(waves(load), 1), Step(waves(load, frequency_hz=47), 1), fault]):
        generator.begin(step, number / 10)
        pieces.append(generator.values(number / 10 + times_s)[:, 0])
    assert np.abs(np.diff(np.concatenate(pieces))).max() < 0.08  # a step of the fault's own sine is 0.05
    assert pieces[2][-851:].max() == pytest.approx(5 * np.sqrt(2), rel=1e-3)


# The textbook distributions across a star-delta transformer, in pu of the fault's current.
@pytest.mark.parametrize(
    ("faulted", "fault", "beyond"),
    [
        ("lv", "BC", [1 / 3**0.5, 1 / 3**0.5, 2 / 3**0.5]),
        ("hv", "AG", [0, 1 / 3**0.5, 1 / 3**0.5]),
        ("lv", "ABC", [1] * 3),
    ],
)
def test_through_faults(faulted, fault, beyond):
    feeding = "hv" if faulted == "lv" else "lv"
    phasors = faults.through(BAY, feeding, faulted, faults.fault_currents(BAY, fault))
    assert sorted(np.abs(phasors[columns(feeding, "i")])) == pytest.approx(beyond)
    assert abs(phasors[SIGNALS.index("hv.ig")]) == pytest.approx(float(fault == "AG"))


@pytest.mark.parametrize(("rotation", "degrees"), [("ABC", 30), ("ACB", -30)])
def test_eleven_oclock_leads_by_thirty_degrees_unless_the_network_turns_backwards(rotation, degrees):
    voltages = faults.healthy(Relay.model_validate({"settings": "ied", "phase_rotation": rotation}), 50)
    assert np.angle(voltages[SIGNALS.index("lv.va")], deg=True) == pytest.approx(degrees)


@pytest.mark.parametrize("true", [0.4, 0.991, 1.0, 1.0004, 1.02, 2.7])
def test_the_search_finds_a_threshold(true):
    found = find_threshold(lambda level: level > true, 1.0, 0.01)
    assert found == pytest.approx(true, abs=max(0.00051, abs(true - 1) / 39))
    assert find_threshold(lambda _: true > 1, 1.0, 0.01) is None


RAMP = {"kind": "ramp", "inject": [{"on": "hv.ia"}], "start": 0, "stop": 1, "step": 0.1, "step_s": 0.1, "expected": 1}


@pytest.mark.parametrize(
    ("plan", "cure"),
    [
        ({"tests": [RAMP | {"signal": "zone_1"}]}, r"tests\[1\]: no signal is named zone_1; add it"),
        ({"tests": [RAMP | {"step": 1e-5}]}, "more than 10000 steps"),
        ({"tests": [RAMP | {"on": ["hv.ib"]}]}, "no component on hv.ib"),
        ({"tests": [RAMP | {"inject": [{"on": "hv.ig"}]}]}, "no stream carries hv.ig"),
        ({"tests": [RAMP | {"inject": [{"on": "IA"}]}]}, "like hv.ia"),
        ({"tests": [RAMP | {"inject": [{"on": "hv.ia", "harmonic": 41}]}]}, "beyond half the sample rate"),
        ({"tests": [{"kind": "high_set", "side": "tv", "pickup_pu": 8}]}, "no stream carries tv.ia"),
        ({"tests": [{"kind": "folder", "path": "nowhere"}]}, "must be a folder"),
        ({"relay": {"settings": "ied", "vector_group": "YNyn0d1"}}, "needs exactly these tables"),
        (
            {"relay": {"settings": "ied", "goose": [{"gocb_ref": "g", "signals": {"trip": "Tr"}}]}},
            "needs the relay's SCL",
        ),
        ({"format": 2}, "upgrade"),
    ],
)
def test_a_bad_plan_names_its_cure(plan, cure):
    with pytest.raises(InputError, match=cure):
        documents.validate(Plan, {"relay": {"settings": "ied"}} | plan, "plan.toml")
