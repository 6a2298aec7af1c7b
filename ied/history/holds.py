"""Finds each time that a criterion held a function back."""

from collections.abc import Iterator

import numpy as np

from ied.history.events import Event, Evidence
from ied.relay.measure.intake import samples_per_pass
from ied.relay.phases import phase_names
from ied.relay.sample import Sample, is_uneventful
from ied.relay.verdict import Status, Verdict
from processbus.support.kernel import Array, copy, kernel, zeroed
from processbus.support.trip_signals import FUNCTIONS

_AGAIN_S = 1.0  # a criterion that holds again sooner is the same event
_MOST_AT_ONCE = 256


@kernel
def find(
    samples: Array, first: int, before: Array, held_at: Array, every: int, again: int, found: Array, rows: Array
) -> int:
    """Fills `found` and `rows` from the start, and returns the sample to go on from. Unused rows are left alone."""
    count = 0
    for row in range(first, len(samples)):
        if count + len(before) > len(found):
            return row
        if samples[row].index % every:
            continue  # the verdicts stand between two passes
        for function in range(len(before)):
            verdict, earlier = samples[row].decision.verdicts[function], before[function]
            if max(verdict.status, earlier.status) < Status.HELD.value:
                continue
            held = verdict.status in (Status.HELD.value, Status.BLOCKED.value)
            if held or earlier.status == Status.TIMING.value and verdict.status < Status.HELD.value:
                cause = verdict if held else earlier  # or it dropped out before its time
                if samples[row].index >= held_at[function, cause.criterion]:
                    found[count], rows[count, 0], rows[count, 1], count = cause, samples[row].index, function, count + 1
                held_at[function, cause.criterion] = samples[row].index + again
            copy(earlier, verdict)
    return len(samples)


@kernel
def are_uneventful(samples: Array) -> bool:
    """That is nearly always so, and much quicker to see here than in NumPy."""
    for sample in samples:  # noqa: SIM110
        if not is_uneventful(sample):
            return False
    return True


def compile_finder() -> None:
    samples = Sample.zeros(1)
    are_uneventful(samples)
    list(Holds(1000).feed(samples))


class Holds:
    def __init__(self, rate: int) -> None:
        self._again, self._before = round(_AGAIN_S * rate), Verdict.zeros(len(FUNCTIONS))
        self._every = samples_per_pass(rate)
        self._held_at = zeroed(len(FUNCTIONS) << 19).view(np.int64).reshape(len(FUNCTIONS), 1 << 16)  # by criterion

    @property
    def is_at_rest(self) -> bool:
        return bool(self._before["status"].max() < Status.HELD)

    def feed(self, samples: Array) -> Iterator[Event]:
        at, found = 0, Verdict.zeros(_MOST_AT_ONCE)
        while at < len(samples):
            rows = np.full((_MOST_AT_ONCE, 2), -1)
            at = find(samples, at, self._before, self._held_at, self._every, self._again, found, rows)
            for verdict, (index, function) in zip(found, rows[rows[:, 0] >= 0].tolist(), strict=False):
                name, phases = FUNCTIONS[function], phase_names(verdict.phases)
                yield Event("hold", name, index, phases=phases, evidence=Evidence.of(name, verdict))
