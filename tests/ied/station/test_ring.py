"""The ring of samples that the station reads while the relay writes."""

import numba
import numpy as np
import pytest
from llvmlite import binding

from ied.relay import bay
from ied.relay.sample import Sample
from processbus.support.kernel import acquire_fence, release_fence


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
