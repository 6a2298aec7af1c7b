"""The voltage that tells a fault's direction, even when the fault has taken it away."""

import cmath

from ied.relay.measure.fourier import sequences, size
from ied.relay.measure.frequency import sequences_before
from ied.relay.measure.signals import Measurements, Side, cycles
from processbus.support.kernel import Struct, kernel

MEMORY_BELOW_PU, MEMORY_CYCLES, MEMORY_S = 0.15, 2.0, 5.0  # a voltage too low to trust; from when, and for how long


class Memory(Struct):
    voltage: complex
    age_s: float


@kernel
def polarising_voltage(memory: Memory, bay: Measurements, side: Side, kind: int) -> complex:
    """Once a pass. Phase A's positive-sequence voltage, measured or remembered; 0 when there is neither."""
    measured = sequences(side.voltages.phasors[kind])[1]
    if size(measured) > MEMORY_BELOW_PU:
        memory.age_s = 0.0
        return measured
    if memory.age_s == 0:
        back = cycles(bay, MEMORY_CYCLES)
        before = sequences_before(bay, side.voltages, back)[1] * cmath.exp(1j * bay.basis.angle * back)
        known = size(before) > MEMORY_BELOW_PU and side.voltages.usable_for > back + bay.basis.length
        memory.voltage = before if known else 0j
    else:
        memory.voltage *= cmath.exp(1j * bay.basis.angle * bay.pass_samples)
    memory.age_s += bay.pass_s
    return memory.voltage if memory.age_s < MEMORY_S else 0j
