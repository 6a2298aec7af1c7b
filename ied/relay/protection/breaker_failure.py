"""Breaker failure (50BF): after any trip, current still flows, or a subscribed breaker still reports closed."""

import math

from ied.relay.measure import waveform
from ied.relay.measure.signals import RAW_CURRENT, Signals, cycles, window
from ied.relay.sample import BREAKER_FAILURE, Decision
from processbus.support.kernel import Struct, kernel


class BreakerFailure(Struct):
    delay_s: float
    current: float
    elapsed_s: float


@kernel
def _flowing(state: BreakerFailure, signals: Signals) -> int:
    """By the swing of the raw current, so that the tail a CT leaves after the breaker opens does not count."""
    phases, length = 0, cycles(signals, 0.75)
    for ct in range(9):
        if signals.currents_for[ct // 3] >= length:
            fundamental, _ = waveform.fit_sinusoid(
                window(signals, RAW_CURRENT + ct, length, 0), signals.basis.angle, waveform.RAMP
            )
            phases |= (math.hypot(fundamental.real, fundamental.imag) > state.current) << ct % 3
    return phases


@kernel
def evaluate(state: BreakerFailure, signals: Signals, decision: Decision, tripped: bool, breakers_closed: int) -> int:
    if not tripped and not state.elapsed_s:
        return 0
    phases = _flowing(state, signals) or 0b111 * (breakers_closed != 0)
    if not phases:
        state.elapsed_s = 0.0
        return 0
    decision.pickups |= 1 << BREAKER_FAILURE
    state.elapsed_s += signals.pass_samples / signals.rate
    return phases * (state.elapsed_s > state.delay_s)
