"""The manual's examples work, and its generated pages are current."""

import re
import sys

import pytest

from docs.drawings import DRAWINGS
from docs.generate import PAGES
from ied.settings import Settings, load_settings
from ied.study import campaign
from processbus.support import documents
from sv_publisher.scenario import Scenario, load_scenario
from sv_publisher.testset.checks.folder import RecordOutcome
from sv_publisher.testset.plan import Plan
from tests.support import ROOT, assert_tshark_is_content, first_trips, relay, run


def example(page, language):
    return re.search(f"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)[1]


@pytest.mark.parametrize("name", PAGES)
def test_generated_pages_are_current(name):
    assert (ROOT / "docs" / name).read_text() == PAGES[name], "run python -m docs.generate"


def test_every_key_has_a_meaning():
    for name in ("settings.md", "scenario-reference.md", "plan-reference.md"):
        assert not re.findall(r"^.*\|\s*\|$", PAGES[name], re.M), name


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall("^#+ (.*)", path.read_text().lower(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", one).replace(" ", "-") for one in headings], (
                    page.name,
                    anchor,
                )


def test_each_functions_page_has_its_drawing():
    pages = list(ROOT.glob("docs/functions/*.md"))
    assert {page.stem for page in pages} == set(DRAWINGS)
    assert all(f"img/{page.stem}.svg" in page.read_text() for page in pages)


def test_the_guides_settings_hold_and_trip(tmp_path):
    (tmp_path / "bay.toml").write_text(example("setting-guide.md", "toml"))
    given = load_settings(tmp_path / "bay.toml")
    assert "turn_fault" in first_trips(relay(load_scenario("distribution_turn_fault"), given))
    assert campaign.run_case(given, campaign.Conditions(), "energising", 1).verdict == "correct"


def test_the_logic_and_group_examples():
    text = (documents.BUNDLED / "ied.toml").read_text() + example("functions/logic.md", "toml")
    given = documents.parse(Settings, (text + example("operation.md", "toml")).encode(), "example")
    assert given.trip_matrix["gas_trip"] == ["hv", "lv"] and given.in_group(2).differential.pickup_pu == 0.4


def test_the_python_examples(tmp_path):
    for code in re.findall("```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S):
        run(sys.executable, "-c", code, cwd=tmp_path)
    assert (tmp_path / "two-turns.png").exists()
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
