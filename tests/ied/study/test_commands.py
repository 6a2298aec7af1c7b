"""Training, and campaigns on several processes."""

import csv
import json
import sys

import pytest

from ied.settings import load_settings
from processbus.support.documents import BUNDLED
from sv_publisher.scenario import load_scenario
from tests.support import (
    IED,
    PUBLISHER,
    first_trips,
    json_lines,
    one_error,
    relay,
    run,
    wait_for,
)


@pytest.mark.slow
def test_training(tmp_path):
    text = (
        (BUNDLED / "ied.toml")
        .read_text()
        .replace("[turn_fault]", '[turn_fault]\nincremental = false\nregions = "r.toml"')
    )
    (tmp_path / "bay.toml").write_text(text)
    (tmp_path / "other.toml").write_text(text.replace("rated_mva = 63", "rated_mva = 40"))
    assert "ied train" in one_error(run(*IED, "check", "--config", "bay.toml", status=2, cwd=tmp_path))
    run(*PUBLISHER, "run", "load", "--pcap", "own.pcap", cwd=tmp_path)
    run(*IED, "train", "--config", "bay.toml", "--cases", 45, "-o", "r.toml", "own.pcap", cwd=tmp_path)
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")
    trained = load_settings(tmp_path / "bay.toml")
    assert not relay(load_scenario("tap_change"), trained)["trips"]
    assert "turn_fault" in first_trips(
        relay({"load_pu": 0.5, "events": [{"kind": "turn_fault", "at_s": 0.5, "percent": 1}]}, trained)
    )
    assert "another transformer" in one_error(run(*IED, "check", "--config", "other.toml", status=2, cwd=tmp_path))


@pytest.mark.slow
def test_campaign_on_all_cores_and_on_dask_and_one_case_again(tmp_path, start):
    arguments = [*IED, "campaign", "--cases", 15, "--class", "two_turns", "--class", "tap_step", "--seed", 7]
    assert "two_turns" in run(*arguments, "-o", "local", cwd=tmp_path).stdout
    assert (
        json.loads((tmp_path / "local/summary.json").read_text())["classes"]["two_turns"]["functions"]["turn_fault"][
            "operated"
        ]
        == 15
    )
    assert (tmp_path / "local/trip_times.png").exists()

    dask, contact = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", contact]
    scheduler = start(*dask, "scheduler", "--port", 0, *local)
    workers = [start(*dask, "worker", "--nthreads", 1, "--no-nanny", *local) for _ in range(2)]
    scheduler.says("Register worker", times=2)
    run(*arguments, "-o", "dask", "--scheduler", json.loads(wait_for(contact.read_text))["address"], cwd=tmp_path)
    assert (tmp_path / "dask/cases.csv").read_text() == (tmp_path / "local/cases.csv").read_text()
    for worker in workers:
        worker.stop()

    run(*IED, "campaign", "--export", "two_turns:9", "-o", ".", cwd=tmp_path)
    run(*PUBLISHER, "run", "two_turns-9.toml", "--pcap", "case.pcap", cwd=tmp_path)
    (result,) = json_lines(run(*IED, "replay", "--config", "ied", "--json", "case.pcap", cwd=tmp_path))
    row = next(
        row for row in csv.DictReader((tmp_path / "local/cases.csv").read_text().splitlines()) if row["seed"] == "9"
    )
    assert result["trips"][0]["time_s"] == pytest.approx(0.5 + float(row["trip_s"]))
