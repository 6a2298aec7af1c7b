"""Converting, replaying CSV, and what each command has to load."""

import sys

import pytest

from tests.support import IED, json_lines, one_error, run


def test_a_capture_goes_round_all_three_forms_and_trips_alike(fault_capture, tmp_path):
    run(*IED, "convert", fault_capture, "a.csv", "--config", "ied", cwd=tmp_path)
    run(*IED, "convert", "a.csv", "b.cfg", cwd=tmp_path)
    run(*IED, "convert", "b.cfg", "c.pcap", cwd=tmp_path)
    inputs = [fault_capture, "a.csv", "missing.csv", "b.cfg", "c.pcap"]
    done = run(*IED, "replay", "--config", "ied", "--json", *inputs, cwd=tmp_path, status=2)
    assert "missing.csv" in one_error(done)
    trips = [[(one["function"], one["time_s"]) for one in line["trips"]] for line in json_lines(done)]
    assert trips[0] and trips == [trips[0]] * 4
    before = (tmp_path / "a.csv").read_bytes()
    assert "a.csv" in one_error(run(*IED, "convert", "a.csv", "a.csv", cwd=tmp_path, status=2))
    assert (tmp_path / "a.csv").read_bytes() == before


@pytest.mark.parametrize("arguments", ["--help", "check --config complete", "inspect a.csv"])
def test_the_compiler_is_not_loaded_without_need(arguments, tmp_path):
    (tmp_path / "a.csv").write_text("t,hv.ia [A]\n" + "".join(f"{n / 4000},{n % 80}\n" for n in range(400)))
    imports = run(sys.executable, "-X", "importtime", *IED[1:], *arguments.split(), cwd=tmp_path).stderr
    assert "typer" in imports and "numba" not in imports and "llvmlite" not in imports
