"""The manual's example of adding a function, built in a copy of the source."""

import json
import re
import shutil
import sys

import pytest

from tests.support import IED, PUBLISHER, ROOT, run, tshark


def add_after_last(path, pattern, text):
    source = path.read_text()
    end = list(re.finditer(pattern, source))[-1].end()
    path.write_text(source[:end] + text + source[end:])


@pytest.mark.slow
def test_the_manuals_function_trips_and_shows_everywhere(tmp_path):
    for folder in ("processbus", "ied", "sv_publisher", "configs", "docs"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    page = (ROOT / "docs/architecture.md").read_text()
    module, model, field, entry = re.findall(r"```python\n(.*?)```", page, re.S)
    (tmp_path / "ied/relay/protection/unbalance.py").write_text(module)
    add_after_last(tmp_path / "ied/settings/functions.py", r"\Z", model)
    add_after_last(tmp_path / "ied/settings/relay.py", r"    breaker_failure: .*\n", f"    {field}")
    add_after_last(tmp_path / "processbus/support/trip_signals.py", r"    Entry\(.*\n", f"    {entry}")
    add_after_last(tmp_path / "configs/ied.toml", r"\Z", re.search(r"```toml\n(.*?)```", page, re.S)[1])

    (tmp_path / "in.toml").write_text(
        'events = [{kind = "fault", at_s = 0.5, place = "hv_bus", phases = "BC", cleared_after_s = 0.1}]'
    )
    run(*PUBLISHER, "run", "in.toml", "--pcap", "in.pcap", cwd=tmp_path)
    done = run(*IED, "replay", "--config", "ied", "in.pcap", "--json", "--goose", "out.pcap", cwd=tmp_path)
    trip, stuck = json.loads(done.stdout)["trips"]
    assert stuck["function"] == "breaker_failure"  # no breaker opens in a capture
    assert (trip["function"], trip["criterion"], trip["limit"]) == ("unbalance", "negative_voltage", 0.05)
    first_trip = next(row for row in tshark(tmp_path / "out.pcap", "goose.boolean") if row[0].startswith("1"))
    assert first_trip[0].split(",")[::25] == ["1", "1"]
    assert 'lnClass="PTOV" inst="3"' in run(*IED, "export-icd", "--config", "ied", cwd=tmp_path).stdout
    run(sys.executable, "-m", "docs.generate", cwd=tmp_path)
    assert "negative_voltage" in (tmp_path / "docs/criteria.md").read_text()
