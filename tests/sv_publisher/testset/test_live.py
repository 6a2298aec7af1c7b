"""The test set over a link. Levels are judged closely, and times only as far as a stalling host allows."""

import re

import httpx
import pytest

from tests.support import IED, ON_PATH, PEERS, PUBLISHER, json_lines, run, wait_for

FOREIGN = """
tolerance.time_s = 0.15

[relay]
rated_mva = 17.3205 # 1 pu is 100 A
sides.hv.rated_kv = 100

[[relay.streams]]
sv_id = "MU7"
app_id = 0x4007
destination = "01:0C:CD:04:00:07"
channels = ["hv.ia", "hv.ib", "hv.ic", "hv.in", "hv.va", "hv.vb", "hv.vc", "hv.vn"]

[[relay.goose]]
gocb_ref = "OC/LLN0$GO$g"
signals = { ready = 2, start = 3, trip = 4 }

[[tests]]
kind = "overcurrent"
pickup_pu = 4
delay_s = 0.2
multiples = [2]
"""


@pytest.mark.slow
def test_another_makers_relay_whose_trip_is_not_its_first_signal(start, namespace, tmp_path):
    (tmp_path / "plan.toml").write_text(FOREIGN)
    start(*namespace, *PEERS, "overcurrent_relay", "a1", **ON_PATH).says("subscribed")
    (result,) = json_lines(
        run(*namespace, *PUBLISHER, "test", "plan.toml", "--interface", "a0", "--json", cwd=tmp_path)
    )
    pickup, reset_ratio, time = result["tests"]
    assert (pickup["measured"], reset_ratio["measured"]) == pytest.approx((4, 0.97), rel=0.005)
    assert time["measured"] > 0.2 and time["answered"] == ["start"]

    (tmp_path / "fault.toml").write_text("""
        duration_s = 1.5
        load_pu = 0.3
        expect = { trip = true, not_before_s = 0.2 }
        events = [{ kind = "fault", at_s = 0.5, place = "lv_terminal", phases = "ABC" }]
        [[streams]]
        sv_id = "MU7"
        app_id = 0x4007
        destination = "01:0C:CD:04:00:07"
        channels = ["hv.ia", "hv.ib", "hv.ic"]""")
    chosen = ["--gocb-ref", "OC/LLN0$GO$g", "--trip", 4, "--check"]
    output = run(*namespace, *PUBLISHER, "run", "fault.toml", "--interface", "a0", *chosen, cwd=tmp_path).stdout
    assert "breakers open" in output


@pytest.mark.slow
def test_the_derived_plan_runs_live(start, tmp_path):
    start(*IED, "run", "--config", "ied", "--interface", "unix:bus", "--web", "off").says("protecting")
    run(*IED, "type-test", "--config", "ied", "--write-plan", "plan.toml", cwd=tmp_path)
    plan = re.sub(
        r"frequencies_hz = \[.*?\]", "tolerance.instantaneous_s = 0.2", (tmp_path / "plan.toml").read_text(), flags=re.S
    )
    (tmp_path / "plan.toml").write_text(plan)
    live = ["--plan", "plan.toml", "--interface", "unix:bus", "--only", "high_set", "--json"]
    (result,) = json_lines(run(*IED, "type-test", "--config", "ied", *live, cwd=tmp_path))
    assert result["tests"][0]["measured"] == pytest.approx(120 / 12.2, rel=0.002)


def test_values_change_from_the_page_which_draws_them(start, page):
    start(*IED, "run", "--config", "ied", "--interface", "unix:bus", "--web", "off").says("protecting")
    source = start(*PUBLISHER, "inject", "--interface", "unix:bus", "--web", 0)
    url, token = source.says("change the values").split()[-1].split("#token=")
    page.goto(f"{url}#token={token}")
    page.wait_for_selector(
        '[data-phasor="lv.ia"][transform^="rotate(170"], [data-phasor="lv.ia"][transform^="rotate(169.9"]',
        state="attached",
    )
    wait_for(lambda: httpx.get(f"{url}api/state").json()["signals"].get("trip") is False)
    page.locator("#components tr").nth(2).locator("[name=magnitude]").fill("1.5")
    page.click("#apply")
    page.wait_for_selector("#signals .true:text-is('differential')")
    page.wait_for_selector("figcaption:has-text('1.500 pu')")
    source.says("differential rose")
    page.click("#off")
    page.wait_for_selector("#changes li:has-text('trip fell')")

    def post(body, token=token):
        return httpx.post(f"{url}api/values", content=body, headers={"Authorization": f"Bearer {token}"})

    assert post("{}", "wrong").status_code == 401 and post("[" * 60_000).status_code == 422
    assert "no stream carries tv.ia" in post('{"inject": [{"on": "tv.ia"}]}').text
    assert post('{"frequency_hz": NaN}').status_code == 422 and post(" " * 70_000).status_code == 413
