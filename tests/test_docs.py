"""The manual's examples work, and its generated pages are current."""

import re
import sys

import pytest

from docs.generate import PAGES
from ied.settings import Settings
from processbus.support import documents
from sv_publisher.scenario import Scenario
from sv_publisher.testset.checks.folder import RecordOutcome
from sv_publisher.testset.plan import Plan
from tests.support import ROOT, assert_tshark_is_content, first_trips, relay, run


def example(page, language):
    return re.search(f"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)[1]


@pytest.mark.parametrize("name", PAGES)
def test_generated_pages_are_current(name):
    assert (ROOT / "docs" / name).read_text() == PAGES[name], "run python -m docs.generate"


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([\w./-]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_scapy_example(tmp_path):
    run(sys.executable, "-c", example("files.md", "python"), cwd=tmp_path)
    assert_tshark_is_content(tmp_path / "mine.pcap")


def test_the_toml_examples():
    assert "turn_fault" in first_trips(
        relay(documents.parse(Scenario, example("simulator.md", "toml").encode(), "example"))
    )
    text = (documents.BUNDLED / "ied.toml").read_text() + example("lab.md", "toml")
    assert documents.parse(Settings, text.encode(), "example").inputs[0].kind == "tap"


def test_the_plan_examples():
    assert documents.parse(Plan, example("test-set.md", "toml").encode(), "example").tests[0].pickup_pu == 4
    sidecar = re.findall("```toml\n(.*?)```", (ROOT / "docs/test-set.md").read_text(), re.S)[1]
    assert documents.parse(RecordOutcome, sidecar.encode(), "example").expect.within_s == 0.03
