"""Overcurrent stages (50/51, 50N/51N, 46): definite time or inverse, on any side.

The `fast` measurement multiplies the Fourier phasor by k = 1 + m (I/I1 − I1/I), where I is the true RMS and I1 the
fundamental. k is 1 on a clean sine, and rises while the window fills or the CT saturates. Its predecessor is I²/I1².
"""

import math

from ied.relay.measure import waveform
from ied.relay.measure.fourier import sequences, size
from ied.relay.measure.signals import (
    CURRENT,
    RAW_CURRENT,
    Signals,
    cycles,
    last_cycle,
    phasor_kind,
    second_harmonic,
    three,
)
from ied.relay.measure.zone import leading_phases
from ied.relay.sample import OVERCURRENT, Decision, Hold
from ied.settings import SIDE_NAMES
from ied.settings.functions import Overcurrent as Settings
from processbus.support.kernel import Array, Struct, array, kernel

# t = multiplier × (k / (M^α − 1) + c) at M times the pickup; IEC 60255-151 and IEEE C37.112.
CURVES = {
    "iec_standard": (0.14, 0.02, 0.0),
    "iec_very": (13.5, 1.0, 0.0),
    "iec_extremely": (80.0, 2.0, 0.0),
    "iec_long": (120.0, 1.0, 0.0),
    "ieee_moderately": (0.0515, 0.02, 0.114),
    "ieee_very": (19.61, 2.0, 0.491),
    "ieee_extremely": (28.2, 2.0, 0.1217),
}
_QUANTITIES = ("phase", "earth", "positive_sequence", "negative_sequence")
_PHASE, _EARTH = range(2)
_FAST_FORMS = {"fast": 1, "fast_predecessor": 2}
_RESET_RATIO, INRUSH_SHARE = 0.95, 0.1


class Stage(Struct):
    side: int
    quantity: int
    kind: int
    fast_form: int
    fast_weight: float
    fast_limit: float
    pickup: float
    delay_s: float
    curve: Array = array(float, 3)  # with the multiplier in it; zeros for definite time
    inrush_blocking: bool
    phasors: Array = array(complex, 3)
    level: float
    elapsed_s: float
    progress: float
    phases: int


def configure(stage: Stage, settings: Settings, signals: Signals) -> None:
    stage.side, stage.quantity = SIDE_NAMES.index(settings.side), _QUANTITIES.index(settings.quantity)
    stage.kind, stage.fast_form = phasor_kind(signals, settings.phasor), _FAST_FORMS.get(settings.phasor, 0)
    stage.fast_weight, stage.fast_limit = settings.fast_weight, settings.fast_gain_limit
    stage.pickup, stage.delay_s, stage.inrush_blocking = settings.pickup_pu, settings.delay_s, settings.inrush_blocking
    k, alpha, c = CURVES.get(settings.curve, (0.0, 0.0, 0.0))
    stage.curve[:] = k * settings.time_multiplier, alpha, c * settings.time_multiplier


@kernel
def _fast_gain(stage: Stage, signals: Signals, phase: int, fundamental: float) -> float:
    wave = last_cycle(signals, CURRENT + 3 * stage.side + phase)
    ratio = max(1.0, waveform.rms(wave) * math.sqrt(2) / (fundamental + 1e-9))
    if waveform.count_above(wave, 0.3 * waveform.peak(wave)) < max(2, cycles(signals, 0.05)):
        return 0.0  # a spike, not a current
    return min(1 + stage.fast_weight * (ratio - 1 / ratio) if stage.fast_form == 1 else ratio**2, stage.fast_limit)


@kernel
def _measure(stage: Stage, signals: Signals) -> tuple[float, int]:
    """The stage's quantity, and the phases that carry it."""
    currents = stage.phasors
    for phase, current in enumerate(three(signals, stage.kind, CURRENT, stage.side)):
        amplify = stage.fast_form and 3 * size(current) * stage.fast_limit > stage.pickup
        currents[phase] = current * _fast_gain(stage, signals, phase, size(current)) if amplify else current
    a, b, c = size(currents[0]), size(currents[1]), size(currents[2])
    level = max(a, b, c)
    if stage.quantity != _PHASE:
        level = size(sequences(currents[0], currents[1], currents[2])[stage.quantity - _EARTH])
    return level * (3 if stage.quantity == _EARTH else 1), leading_phases(a, b, c)


@kernel
def looks_like_inrush(signals: Signals, side: int, phases: int) -> bool:
    """Every phase that carries the current has second harmonic, raw as well as restored."""
    for phase in range(3):
        if phases >> phase & 1:
            harmonic = second_harmonic(signals, CURRENT + 3 * side + phase)
            if max(harmonic, second_harmonic(signals, RAW_CURRENT + 3 * side + phase)) < INRUSH_SHARE:
                return False
    return True


@kernel
def evaluate(stage: Stage, signals: Signals, decision: Decision) -> int:
    stage.level, phases = _measure(stage, signals)
    open_ct = stage.quantity != _PHASE and decision.open_cts >> 3 * stage.side & 7
    if stage.level < stage.pickup * (_RESET_RATIO if stage.elapsed_s else 1.0) or open_ct:
        stage.elapsed_s = stage.progress = stage.phases = 0
        return 0
    decision.pickups |= 1 << OVERCURRENT
    step_s, (k, alpha, c) = signals.pass_samples / signals.rate, stage.curve
    stage.elapsed_s += step_s
    if k and stage.level > stage.pickup:
        stage.progress += step_s / (k / ((stage.level / stage.pickup) ** alpha - 1) + c)
    # The timer runs through the block, so a fault's own first cycles add no delay.
    if stage.inrush_blocking and not stage.phases and looks_like_inrush(signals, stage.side, phases):
        decision.holds |= Hold.BACKUP_INRUSH.value
    elif stage.elapsed_s > stage.delay_s and (not k or stage.progress >= 1):
        stage.phases |= phases
    return stage.phases
