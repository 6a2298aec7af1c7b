"""What every class of cases is built with."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ied.settings import Settings

START_S = 0.5  # of steady state, before any event
PHASE_FAULTS = ("AB", "BC", "CA", "ABC")
EARTH_FAULTS = ("AG", "BG", "CG", "ABG", "BCG", "CAG", "ABCG")


class Dice:
    """Values are rounded, so that an exported case is readable."""

    def __init__(self, random: np.random.Generator) -> None:
        self._random = random

    def uniform(self, low: float, high: float) -> float:
        return round(float(self._random.uniform(low, high)), 5)

    def log_uniform(self, low: float, high: float) -> float:
        return round(math.exp(self.uniform(math.log(low), math.log(high))), 5)

    def choice(self, *options: Any) -> Any:
        return options[self._random.integers(len(options))]

    def chance(self, probability: float) -> bool:
        return self._random.random() < probability

    def three(self, limit: float, low: float | None = None) -> list[float]:
        return [self.uniform(-limit if low is None else low, limit) for _ in range(3)]


class Draw(Dice):
    """One scenario under construction. `weak_cts` None: in half the cases."""

    def __init__(self, settings: Settings, random: np.random.Generator, weak_cts: bool | None) -> None:
        super().__init__(random)
        self.weak_cts = self.chance(0.5) if weak_cts is None else weak_cts
        self.events: list[dict[str, Any]] = []
        self.data: dict[str, Any] = {"duration_s": START_S + 0.1, "events": self.events}
        self.limits_s: tuple[float, float] | None = None  # to trip, with voltages and without

    def add(self, kind: str, lasts_s: float, at_s: float = START_S, **fields: Any) -> None:
        self.events.append({"kind": kind, "at_s": round(at_s, 5), **fields})
        self.data["duration_s"] = round(max(self.data["duration_s"], at_s + lasts_s), 5)


@dataclass(frozen=True)
class CaseClass:
    build: Callable[[Any], object]
    faulty: bool = False
    within_s: float | None = None  # unless the case sets its own. With neither, a time is reported with no promise.
    alarms: bool = False  # a supervision alarm is the right answer
    applies: Callable[[Settings], bool] = lambda _: True
