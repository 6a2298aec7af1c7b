"""The public API, against closed forms and outside readers."""

import csv
import re

import comtrade
import numpy as np
import pytest

from ied import api
from tests.support import ROOT, assert_tshark_is_content, tshark

TIMES = np.arange(2400) / 4000
HV_RATED_A = 63e6 / np.sqrt(3) / 110e3


def fed_from_hv(pu, from_s=0.0):
    waves = [np.sin(100 * np.pi * TIMES - turn * 2 * np.pi / 3) * (from_s <= TIMES) for turn in range(3)]
    currents = {f"hv.i{phase}": pu * HV_RATED_A * np.sqrt(2) * wave for phase, wave in zip("abc", waves, strict=True)}
    return api.Waveforms.of(currents | {f"lv.i{phase}": 0 * TIMES for phase in "abc"}, 4000)


def test_the_manual_lists_exactly_the_public_names():
    table = (ROOT / "docs/python.md").read_text().split("## Names")[1].split("\n## ")[0]
    cells = " ".join(re.findall(r"^\|(.*?)\| ", table, re.M))
    assert set(re.findall(r"`(\w+)", cells)) == set(api.__all__)


def test_the_relay_runs_on_arrays():
    assert not api.run("ied", fed_from_hv(0.0)).trips
    outcome = api.run("ied", fed_from_hv(2.0, from_s=0.4))
    (trip,) = (one for one in outcome.trips if one.function == "differential")
    assert 0.4 < trip.time_s < 0.44 and trip.phases == "ABC"
    assert outcome.signals["differential.a"][-1] == pytest.approx(2.0, rel=0.005)
    assert outcome.signals.times_s[outcome.signals["differential.trip"].argmax()] == trip.time_s


def test_a_capture_reads_as_tshark_reads_it(fault_capture):
    waves = api.read(fault_capture)
    rows = tshark(fault_capture, "sv.meas_value", where='sv.svID == "T1_HV_MU01"')
    counts = np.array([row[0].split(",") for row in rows], float)
    assert waves.rate == 4000 and waves.units[:8] == tuple("AAAAVVVV")
    assert waves["T1_HV_MU01.ib"] == pytest.approx(counts[:, 1] / 1000)
    assert waves["T1_HV_MU01.vc"] == pytest.approx(counts[:, 6] / 100)
    assert api.read(fault_capture, "ied")["hv.ib"] == pytest.approx(counts[:, 1] / 1000, abs=0.01)


@pytest.mark.filterwarnings("ignore:.*are left out. hv.ig, lv.ig")
@pytest.mark.parametrize("suffix", ["csv", "cfg", "pcap"])
def test_each_form_keeps_the_samples_and_the_trip(suffix, tmp_path):
    waves, path = api.simulate("turn_fault"), tmp_path / f"out.{suffix}"
    api.write(path, waves, "ied" if suffix == "pcap" else None)
    assert api.read(path, "ied")["lv.ic"] == pytest.approx(waves["lv.ic"], abs=0.01)
    first, again = api.run("ied", waves).trips[0], api.run("ied", path).trips[0]
    assert (again.function, again.time_s) == (first.function, first.time_s)
    if suffix == "pcap":
        assert_tshark_is_content(path)
    if suffix == "cfg":
        assert list(comtrade.load(str(path)).analog[0]) == pytest.approx(waves["hv.ia"], abs=0.01)


def test_the_corrector_restores_what_a_square_loop_core_took():
    true = 10_000 * (np.exp(-(TIMES - 0.2) / 0.06) - np.cos(100 * np.pi * (TIMES - 0.2))) * (TIMES >= 0.2)
    true += 300 * np.sin(100 * np.pi * TIMES)
    measured, flux = true.copy(), 0.0
    for at, amperes in enumerate(true):
        held = np.clip(flux + amperes, -500_000, 500_000)
        measured[at], flux = held - flux, held
    restored, fault = api.correct_ct(measured, 4000, rated_a=300), slice(800, 1120)
    before, after = (
        np.linalg.norm((wave - true)[fault]) / np.linalg.norm(true[fault]) for wave in (measured, restored)
    )
    assert before > 0.5 and after < 0.1
    assert np.array_equal(api.correct_ct(true, 4000, rated_a=300), true)


def test_rivals_are_judged_on_the_same_cases():
    rivals = {"never": lambda waves, settings: None, "always": lambda waves, settings: waves.times_s[-1]}
    summary = api.campaign("ied", ["load_step", "terminal_fault"], cases=2, rivals=rivals).summary()
    false, missed = ({name: row[key] for name, row in summary[kind].items()} for kind, key in
                     (("load_step", "false_trip"), ("terminal_fault", "missed")))  # fmt: skip
    assert false == {"ours": 0, "textbook": 0, "never": 0, "always": 2}
    assert missed == {"ours": 0, "textbook": 0, "never": 2, "always": 0}


def test_a_data_set_replays_to_its_labels(tmp_path):
    with api.export_dataset(tmp_path, "ied", ["load_step", "terminal_fault"], cases=1).open() as file:
        healthy, faulty = csv.DictReader(file)
    assert (healthy["faulty"], healthy["trip_s"], faulty["faulty"]) == ("0", "", "1")
    with np.load(tmp_path / faulty["file"]) as saved:
        waves = api.Waveforms.of(dict(zip(saved["names"].tolist(), saved["values"].T, strict=True)), int(saved["rate"]))
    expected_s = float(faulty["event_s"]) + float(faulty["trip_s"])
    assert api.run("ied", waves).trips[0].time_s == pytest.approx(expected_s, abs=0.001)


def test_plots_group_the_signals(tmp_path):
    figure = api.plot(fed_from_hv(1.0), path=tmp_path / "waves.png")
    assert [len(axis.lines) for axis in figure.axes] == [3, 3] and (tmp_path / "waves.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: api.Waveforms.of({"a": [1, 2], "b": [1]}, 4000), "same number"),
        (lambda: api.Waveforms.of({"a": [1, 2]}, 0), "rate"),
        (lambda: api.run("ied", np.zeros((9, 6))), "Waveforms.of"),
        (lambda: api.run("ied", api.Waveforms.of({"x": TIMES}, 4000)), "hv.ia"),
        (lambda: api.correct_ct(TIMES, 100, 300), "resample"),
        (lambda: api.correct_ct(TIMES, 4000, 300, restorer="magic"), "restorer"),
        (lambda: api.simulate({"duration": 1}), "duration_s"),
        (lambda: api.write("out.xls", fed_from_hv(1)), r"\.csv"),
        (lambda: api.plot(fed_from_hv(1), "nothing"), "hv.ia"),
        (lambda: api.campaign(classes=["load_step"], cases=1, rivals={"mine": lambda *_: True}), "mine returned True"),
    ],
)
def test_a_mistake_is_named(call, words):
    with pytest.raises(api.InputError, match=words):
        call()
