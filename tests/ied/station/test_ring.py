"""The ring of samples that the station reads while the relay writes."""

import numba
import numpy as np
import pytest
from llvmlite import binding

from ied.relay import bay
from ied.relay.relay import Relay
from ied.relay.sample import Sample
from ied.replay import replay
from ied.station import memory
from ied.station.watcher import Watcher
from processbus.support.kernel import acquire_fence, release_fence
from sv_publisher.export import scenario_frames
from sv_publisher.scenario import load_scenario
from tests.support import settings


@pytest.mark.parametrize("fence", [release_fence, acquire_fence])
def test_a_fence_is_a_barrier_on_arm(fence):
    fenced = numba.njit(lambda: fence(), no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)
    fenced.compile(())
    (instruction,) = [line for line in fenced.inspect_llvm(()).splitlines() if line.strip().startswith("fence ")]
    binding.initialize_all_targets(), binding.initialize_all_asmprinters()
    arm = binding.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine()
    assert "dmb" in arm.emit_assembly(binding.parse_assembly(f"define void @f() {{\n{instruction}\nret void\n}}"))


def test_samples_that_are_overwritten_while_they_are_copied_are_dropped(monkeypatch):
    state, ring, copy = bay.Bay.new(), Sample.zeros(16), bay.read_ring

    def write(count):
        for _ in range(count):
            ring[state.written % len(ring)].index = state.written
            state.written += 1

    monkeypatch.setattr(bay, "read_ring", lambda *span: (write(9), copy(*span))[1])
    write(12)
    first, samples = bay.read_live_ring(state, ring, 0)
    assert (first, samples["index"].tolist()) == (6, np.arange(6, 12).tolist())


@pytest.mark.parametrize(("away_s", "recorded"), [(12, True), (20, False)])
def test_a_trip_is_logged_however_long_the_station_was_away(away_s, recorded, tmp_path):
    given, scenario = settings(), load_scenario("two_turns")
    with memory.create(memory.Options([given], [], tmp_path, 0, None, None, "", [])) as file:
        shared = memory.Memory(file.fileno())
    relay = Relay([given], 1, shared.bay_memory)
    for batch in scenario_frames(scenario, away_s):
        at = 0
        while at < batch.count:
            at = relay.advance(batch, at)
            relay.take_goose()
    events, disturbances, _ = Watcher(shared, 0).poll()
    trip, expected = (
        next(event for event in found if event.category == "trip")
        for found in (events, replay(given, scenario_frames(scenario)).events)
    )
    assert (trip.name, trip.index, trip.phases) == (expected.name, expected.index, expected.phases)
    assert trip.evidence.value == expected.evidence.value
    assert any(event.name == "samples_unlogged" for event in events) != recorded
    assert any(one.trigger <= trip.index for one in disturbances) == recorded
