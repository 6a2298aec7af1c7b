"""What happened, and the evidence for it."""

import math
from dataclasses import dataclass, field
from typing import Any

from ied.relay.engine import criteria_of
from ied.relay.verdict import Criterion


@dataclass(frozen=True)
class Evidence:
    criterion: Criterion
    value: float
    limit: float

    @classmethod
    def of(cls, function: str, verdict: Any) -> "Evidence | None":
        named = (one for one in criteria_of(function) if one == verdict["criterion"])
        return next((cls(one, float(verdict["value"]), float(verdict["limit"])) for one in named), None)

    def as_json(self) -> dict[str, Any]:
        numbers = {"value": self.value, "limit": self.limit}
        rounded = {key: float(f"{number:.5g}") if math.isfinite(number) else None for key, number in numbers.items()}
        return {"criterion": self.criterion.name} | rounded

    def __str__(self) -> str:
        words, unit = self.criterion.words, self.criterion.unit
        if unit == Criterion.FLAG:
            return f"{words} was {'on' if self.value else 'off'}"
        value, limit = (
            f"{number:.3g}{unit if unit in ('', '°') else ' ' + unit}" for number in (self.value, self.limit)
        )
        return f"{words} was {value}, against a limit of {limit}"


@dataclass
class Event:
    category: str  # "trip", "hold", "alarm", "cleared", "location", "settings" or "control"
    name: str
    index: int  # of the sample
    detail: str = ""
    phases: str = ""
    values: dict[str, float] = field(default_factory=dict)
    evidence: Evidence | None = None

    @property
    def explanation(self) -> str:
        evidence = f"{self.evidence.criterion.name}: {self.evidence}" if self.evidence else ""
        return self.detail if self.name == "logic" and self.detail else "; ".join(filter(None, [evidence, self.detail]))
