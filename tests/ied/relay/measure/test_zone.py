import pytest

from ied.relay import engine
from tests.support import settings


@pytest.mark.parametrize(
    ("base", "group", "neutrals"),
    [
        ("ied", "YNd11", [True, False]),
        ("ied", "Dyn5", [False, True]),
        ("ied", "Yzn5", [False, True]),
        ("ied", "Dzn0", [False, True]),
        ("ied", "YNy0", [True, False]),
        ("ied", "YNa0", [True, True]),
        ("three_windings", "YNyn0d11", [True, True, False]),
        ("breaker_and_a_half", "YNd11", [True, False, True, True]),  # the tie breaker's CTs, and the HV winding's sum
    ],
)
def test_a_side_has_a_neutral_if_the_nameplate_gives_its_winding_one(base, group, neutrals):
    relay = engine.Engine.new()
    engine.configure(relay, settings(base, transformer={"vector_group": group}), 4000)
    assert relay.bay.sides["has_neutral"][: relay.bay.place_count].tolist() == neutrals
