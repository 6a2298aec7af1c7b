"""CSV as simulators, oscilloscopes and spreadsheets save it."""

import numpy as np
import pytest

from processbus import tables
from processbus.errors import InputError
from processbus.inputs import kind_of, read_samples

TIMES = np.arange(80) / 4000
WAVES = np.column_stack([1234.5 * np.sin(100 * np.pi * TIMES), -20.25 * np.cos(100 * np.pi * TIMES)])


def rows(separator, form="{:.6f}", time_scale=1, before="", after=""):
    cells = np.column_stack([TIMES * time_scale, WAVES])
    return "".join(before + separator.join(map(form.format, row)) + after + "\n" for row in cells)


NAMED, BARE = [("Ia", "A"), ("Va", "kV")], [("Ia", ""), ("Va", "")]
SAVED = {
    "plain": ("time [s],Ia [A],Va [kV]\n" + rows(","), NAMED),
    "pscad": ("Domain, Ia, Va\n" + rows(", ", "{:.11E}"), BARE),
    "pscad_out": ("My project\n" + rows("   ", "{:.9E}", before="  "), [("column 2", ""), ("column 3", "")]),
    "atp": ("ATP case 7\n\n   Time   Ia   Va\n" + rows("  ", "{:.7E}", before=" ").replace("E", "D"), BARE),
    "simulink": ('"tout","Ia","Va"\r\n' + rows(",", "{:.15g}").replace("\n", "\r\n"), BARE),
    "german": ("Versuch 3;;\nZeit (ms);Ia (A);Va (kV)\n" + rows(";", time_scale=1000).replace(".", ","), NAMED),
    "quoted_commas": ("t/s,Ia/A,Va/kV\n" + rows(",", '"{:.6f}"').replace(".", ","), NAMED),
    "thousands": ("Time\tIa in A\tVa in kV\n" + rows("\t", "{:,.6f}"), NAMED),
    "units_row": ("Model,X\nPoints,80\n\nTime,Ia,Va\n(us),(A),(kV)\n" + rows(",", time_scale=1e6), NAMED),
    "dashes_for_units": ("time,Ia (A),Va (kV)\ns,-,-\n" + rows(","), NAMED),
    "spaced_unit": ("time,Ia (A),Va (k V)\n" + rows(","), NAMED),
    "trailing_separator": ("time,Ia,Va,\n" + rows(",", after=",") + ",,,\n,,,\n", BARE),
    "counted": (
        "X,Ia,Va,Start,Increment,\nSequence,Amp,Volt,0,2.5e-04\n" + rows(",", time_scale=4000, after=","),
        [("Ia", "A"), ("Va", "V")],
    ),
}


def read(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "saved.txt").write_bytes(text.encode(encoding))
    return read_samples(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", SAVED)
def test_each_form_gives_the_same_samples(name, encoding, tmp_path):
    text, channels = SAVED[name]
    record = read(tmp_path, text, encoding)
    assert kind_of(record.path) != "capture"
    assert [(one.name, one.unit) for one in record.config.analog] == channels
    assert record.times_s == pytest.approx(TIMES, abs=1e-9) and record.analog == pytest.approx(WAVES, abs=1e-3)


def test_uneven_steps_are_resampled_onto_the_true_wave(tmp_path):
    times = np.r_[0, np.cumsum(np.random.default_rng(1).uniform(2e-5, 4e-4, 500))]
    record = read(tmp_path, "t,i\n" + "".join(f"{t:.9f},{np.sin(100 * np.pi * t):.9f}\n" for t in times))
    wave = record.resample([0], 4000)[:, 0]
    assert len(wave) > 400 and wave == pytest.approx(np.sin(100 * np.pi * np.arange(len(wave)) / 4000), abs=2e-3)


def test_an_empty_cell_is_missing_and_a_cut_line_is_named(tmp_path):
    with pytest.warns(UserWarning, match="from line 83"):
        record = read(tmp_path, "t,a,b\n" + rows(",") + "0.02,,1\n0.02025,7")
    assert np.isnan(record.analog[-1, 0]) and record.analog[-1, 1] == 1


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("0.02,1,x", "line 82 holds something"),
        ("0.02,1", "line 82 has 2 values"),
        ("0.001,1,2", "line 82: the time"),
        ("1," * tables.MAX_LINE, "line 82 is longer"),
    ],
    ids=["text", "short", "backwards", "long"],
)
def test_a_bad_line_is_named(line, words, tmp_path):
    with pytest.raises(InputError, match=f"saved.txt: {words}"):
        read(tmp_path, f"t,a,b\n{rows(',')}{line}\n0.03,1,2\n")


def test_a_name_stays_text_in_a_spreadsheet_and_comes_back(tmp_path):
    tables.write_table(tmp_path / "out.csv", TIMES, ["=SUM(1,2)", "Va"], ["A", "V"], WAVES)
    assert (tmp_path / "out.csv").read_text().startswith("time [s],\"'=SUM")
    assert read_samples(tmp_path / "out.csv").config.analog[0].name == "=SUM(1,2)"


@pytest.mark.parametrize(("hz", "nominal"), [(48, 50), (52, 50), (58, 60), (60.5, 60)])
def test_the_nominal_frequency_is_found_after_a_dead_start(hz, nominal, tmp_path):
    text = "".join(f"{t},{np.sin(2 * np.pi * hz * t) * (t > 0.3):.6f}\n" for t in np.arange(1000) / 2000)
    assert read(tmp_path, text).nominal_hz == nominal


def test_a_column_of_remarks_is_left_out(tmp_path):
    with pytest.warns(UserWarning, match="column 4 holds text"):
        record = read(tmp_path, "t,Ia,Va,note\n" + rows(",", after=",as found"))
    assert [one.name for one in record.config.analog] == ["Ia", "Va"] and record.analog == pytest.approx(
        WAVES, abs=1e-3
    )


@pytest.mark.parametrize("cell", ["", "#REF!"])
def test_a_damaged_first_row_does_not_become_the_headings(cell, tmp_path):
    with pytest.raises(InputError, match="line 2"):
        read(tmp_path, f"t,Ia,Va\n{cell},1.5,2.5\n" + rows(","))
    assert read(tmp_path, "Time (s),1,2\n" + rows(",")).config.analog[1].name == "2"
