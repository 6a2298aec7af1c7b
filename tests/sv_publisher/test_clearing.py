"""The breakers of a live run clear, whenever their contacts part."""

import pytest

from sv_publisher.live import Bench
from sv_publisher.scenario import load_scenario


@pytest.mark.parametrize("parting_ms", range(544, 564, 2))
def test_a_trickle_of_direct_current_does_not_keep_a_breaker_closed(parting_ms):
    bench = Bench(load_scenario("three_windings_fault"))
    bench.advance(0.51)
    network = bench.plant.network
    bench.open_breakers(parting_ms / 1000)
    assert not any(map(network.has_cleared, network.sides))
    bench.advance(parting_ms / 1000 + 0.1)
    assert all(map(network.has_cleared, network.sides))
