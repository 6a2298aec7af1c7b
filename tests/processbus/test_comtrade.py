"""Records whose data and .cfg disagree, and the .cfg's timing fields."""

import struct
import warnings
from datetime import UTC, datetime

import numpy as np
import pytest

from processbus.comtrade import read_record
from processbus.errors import InputError

RATE, COUNT = 4000, 160


def wave(times_s):
    return 100 * np.sin(2 * np.pi * 50 * np.asarray(times_s))


def write(folder, numbers=range(1, COUNT + 1), kind="BINARY", tail=b"", cut=0, skew_us=0, time_code="0", spare=0):
    values = np.round(100 * wave((np.array(numbers) - 1) / RATE + skew_us * 1e-6)).astype(int).tolist()
    rows = [(n, 250 * (n - 1), value, *[0] * spare) for n, value in zip(numbers, values, strict=True)]
    lines = ["x,y,2013", "1,1A,0D", f"1,I,,,A,0.01,0,{skew_us},-32767,32767,1,1,P", "50", "1", f"{RATE},{COUNT}"]
    (folder / "r.cfg").write_text("\n".join([*lines, *["01/06/2024,02:00:00.0"] * 2, kind, "1", f"{time_code},0"]))
    data = b"".join(
        struct.pack(f"<II{1 + spare}h", *row) if kind == "BINARY" else ",".join(map(str, row)).encode() + b"\n"
        for row in rows
    )
    (folder / "r.dat").write_bytes(data[: len(data) - cut] + tail)
    return folder / "r.cfg"


def read(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        record = read_record(path)
    assert record.analog[:, 0] == pytest.approx(wave(record.times_s), abs=0.01)
    return len(record.times_s), " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("byte", [b"\x1a", b"\0", b"\xff"])
@pytest.mark.parametrize("length", [1, 10, 448, 20_000])
def test_padding_is_no_samples(byte, length, tmp_path):
    assert read(write(tmp_path, tail=byte * length)) == (COUNT, "")


@pytest.mark.parametrize("kind", ["BINARY", "ASCII"])
@pytest.mark.parametrize(
    ("numbers", "count", "named"),
    [
        ([*range(1, 50), *range(63, 161)], 147, "13 sample numbers are missing"),
        ([*range(1, 81), *range(71, 161)], 160, "10 rows repeat"),
        ([*range(1, 161), *range(1, 31)], 160, "30 rows repeat"),
        ([*range(1, 161), *range(900, 930)], 160, "30 rows repeat a sample or lie outside"),
        (range(1, 201), 200, "200 samples where 160"),
        (range(1, 101), 100, "100 samples where 160"),
    ],
)
def test_the_sample_numbers_decide_and_the_disagreement_is_named(numbers, count, named, kind, tmp_path):
    found, said = read(write(tmp_path, numbers, kind))
    assert found == count and named in said


def test_a_record_that_was_cut_and_then_padded(tmp_path):
    count, said = read(write(tmp_path, cut=501, tail=b"\x1a" * 949))
    assert count == 109 and "where 160" in said


def test_data_with_other_channels_is_named(tmp_path):
    with pytest.raises(InputError, match="take 14 bytes and the .cfg describes 10"):
        read_record(write(tmp_path, spare=2))
    assert "5 numbers a line" in read(write(tmp_path, kind="ASCII", spare=2))[1]


@pytest.mark.parametrize("skew_us", [480, -120, 31.25])
def test_skew_is_taken_out(skew_us, tmp_path):
    values = read_record(write(tmp_path, skew_us=skew_us)).resample([0], RATE)[:, 0]
    assert values == pytest.approx(wave(np.arange(COUNT) / RATE), abs=0.3)


@pytest.mark.parametrize(
    ("time_code", "utc"), [("0", (6, 1, 2)), ("+9", (5, 31, 17)), ("-5h30", (6, 1, 7, 30)), ("x", (6, 1, 2))]
)
def test_the_time_code_gives_utc(time_code, utc, tmp_path):
    assert read_record(write(tmp_path, time_code=time_code)).config.start == datetime(2024, *utc, tzinfo=UTC)
