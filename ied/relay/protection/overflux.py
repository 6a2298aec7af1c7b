"""Overflux (24): the largest phase-to-phase voltage over frequency, which an earth fault does not raise."""

import math

from ied.relay.measure.fourier import size
from ied.relay.measure.signals import VOLTAGE, Signals, phasor_kind, three
from ied.relay.sample import OVERFLUX, Decision
from ied.settings import SIDE_NAMES
from ied.settings.functions import Overflux as Settings
from processbus.support.kernel import Struct, kernel

_COOLING_S = 60.0


class Overflux(Struct):
    side: int
    kind: int
    pickup: float
    delay_s: float
    constant_s: float
    elapsed_s: float
    heat: float  # 1 trips


def configure(state: Overflux, settings: Settings, signals: Signals) -> None:
    state.side, state.kind = SIDE_NAMES.index(settings.side), phasor_kind(signals, settings.phasor)
    state.pickup, state.delay_s, state.constant_s = (
        settings.pickup_pu,
        settings.delay_s,
        0.18 * settings.time_multiplier,
    )


@kernel
def evaluate(state: Overflux, signals: Signals, decision: Decision) -> int:
    a, b, c = three(signals, state.kind, VOLTAGE, state.side)
    flux = max(size(a - b), size(b - c), size(c - a)) / math.sqrt(3) * signals.nominal_hz / signals.frequency_hz
    step_s = signals.pass_samples / signals.rate
    if flux < state.pickup * (0.99 if state.elapsed_s else 1.0):
        state.elapsed_s, state.heat = 0.0, max(0.0, state.heat - step_s / _COOLING_S)
        return 0
    decision.pickups |= 1 << OVERFLUX
    state.elapsed_s += step_s
    state.heat = min(1.0, state.heat + step_s * (flux - 1) ** 2 / (state.constant_s + 1e-12))
    return 0b111 * (state.elapsed_s > state.delay_s and state.heat >= 1)
