"""The recent past of every signal, in per unit of rated peak, and its phasors.

There are no running sums: each quantity is computed afresh from this history, so nothing can drift.
"""

import math
from collections.abc import Sequence

from ied.relay.measure import fourier, orthogonal
from ied.relay.measure.fourier import FUNDAMENTAL, MAX_CYCLE, SECOND, Basis, phasor, size
from ied.relay.measure.orthogonal import Evidence, Former
from ied.settings import Settings
from processbus.support.kernel import Array, Struct, array, kernel

# First channel of each group. Sides and phases follow: CURRENT + 3 * side + phase, or NEUTRAL + side.
CURRENT, VOLTAGE, NEUTRAL, RAW_CURRENT = 0, 9, 18, 21
DIFFERENTIAL_WAVE, RAW_DIFFERENTIAL, CHANGE, SMOOTH_CHANGE = 30, 33, 36, 39
CHANNELS = 42
FOURIER, ADAPTIVE = range(2)
_KEPT_CYCLES, _SPARE = 4.2, 328
_LOWEST_FREQUENCY = 0.8  # of nominal


class Signals(Struct):
    rate: int
    nominal_hz: float
    frequency_hz: float
    pass_samples: int  # between two runs of the functions
    now: int  # the newest sample's place in `history`
    kept: int
    adaptive_wanted: bool
    # For how many samples each side's inputs have been usable.
    currents_for: Array = array(int, 3)
    voltages_for: Array = array(int, 3)
    neutral_for: Array = array(int, 3)
    synchronised_for: int
    basis: Basis
    former: Former
    phasors: Array = array(complex, 2, RAW_CURRENT)
    evidence: Sequence[Evidence] = array(Evidence, RAW_CURRENT)
    scratch: Array = array(float, 6, 3 * MAX_CYCLE)
    history: Array = array(float, CHANNELS, round(_KEPT_CYCLES * MAX_CYCLE) + _SPARE)


def configure(signals: Signals, settings: Settings, rate: int) -> None:
    signals.rate, signals.pass_samples = rate, max(1, rate // 1000)
    signals.nominal_hz = signals.frequency_hz = settings.frequency_hz
    signals.kept = signals.now = math.ceil(_KEPT_CYCLES * rate / settings.frequency_hz / _LOWEST_FREQUENCY) + 8
    fourier.tune(signals.basis, rate / settings.frequency_hz)
    orthogonal.configure(signals.former, rate / settings.frequency_hz)


def phasor_kind(signals: Signals, name: str) -> int:
    """Which row of `phasors` a function reads."""
    signals.adaptive_wanted |= name == "adaptive"
    return ADAPTIVE if name == "adaptive" else FOURIER


@kernel
def advance(signals: Signals) -> None:
    """Make room for one more sample. Moving the history back now and then keeps every window in one piece."""
    signals.now += 1
    if signals.now == signals.kept + _SPARE:
        for row in signals.history:
            for at in range(signals.kept):
                row[at] = row[at + _SPARE]
        signals.now = signals.kept


@kernel
def cycles(signals: Signals, count: float) -> int:
    """That many cycles, in samples."""
    return max(1, int(count * signals.basis.cycle + 0.5))


@kernel
def window(signals: Signals, channel: int, length: int, back: int) -> Array:
    """`length` samples, oldest first, that end `back` samples ago."""
    return signals.history[channel, signals.now + 1 - back - length : signals.now + 1 - back]


@kernel
def last_cycle(signals: Signals, channel: int) -> Array:
    return window(signals, channel, signals.basis.length, 0)


@kernel
def mix(signals: Signals, slot: int, first: int, weights: Array, length: int, back: int) -> Array:
    """A weighted sum of three phases' windows, in a scratch slot."""
    out, a = signals.scratch[slot, :length], window(signals, first, length, back)
    b, c = window(signals, first + 1, length, back), window(signals, first + 2, length, back)
    for at in range(length):
        out[at] = weights[0] * a[at] + weights[1] * b[at] + weights[2] * c[at]
    return out


@kernel
def change(signals: Signals, channel: int, delay: float, back: int) -> float:
    """A sample less the value `delay` samples before it, by cubic interpolation."""
    row, at, x = signals.history[channel], signals.now - back - int(delay), delay - int(delay)
    inner = (x + 1) * (x - 2) * 0.5 * (row[at] * (x - 1) - row[at - 1] * x)
    return row[signals.now - back] - inner - x * (x - 1) * (1 / 6) * (row[at - 2] * (x + 1) - row[at + 1] * (x - 2))


@kernel
def _update(signals: Signals, first: int, count: int, usable_for: int) -> None:
    for channel in range(first, first + count):
        if usable_for < signals.basis.length:
            signals.phasors[FOURIER, channel] = signals.phasors[ADAPTIVE, channel] = 0j
            continue
        signals.phasors[FOURIER, channel] = phasor(signals.basis, last_cycle(signals, channel), FUNDAMENTAL)
        if signals.adaptive_wanted:
            samples = window(signals, channel, signals.former.length, 0)
            signals.phasors[ADAPTIVE, channel] = orthogonal.form(signals.former, signals.evidence[channel], samples)


@kernel
def update_phasors(signals: Signals) -> None:
    for side in range(3):
        _update(signals, CURRENT + 3 * side, 3, signals.currents_for[side])
        _update(signals, VOLTAGE + 3 * side, 3, signals.voltages_for[side])
        _update(signals, NEUTRAL + side, 1, signals.neutral_for[side])


@kernel
def filled(signals: Signals, usable_for: int) -> bool:
    """Whether every phasor's window holds only usable samples."""
    return usable_for >= max(signals.basis.length, signals.former.length * signals.adaptive_wanted)


@kernel
def three(signals: Signals, kind: int, group: int, side: int) -> Array:
    """A side's three phasors, from the group CURRENT or VOLTAGE."""
    return signals.phasors[kind, group + 3 * side : group + 3 * side + 3]


@kernel
def second_harmonic(signals: Signals, channel: int) -> float:
    """Over the fundamental."""
    samples = last_cycle(signals, channel)
    return size(phasor(signals.basis, samples, SECOND)) / (size(phasor(signals.basis, samples, FUNDAMENTAL)) + 1e-9)
