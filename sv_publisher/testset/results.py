"""What a test finds, what it should have found, and the nominal characteristic to draw it over."""

from dataclasses import dataclass
from typing import Any, Literal

Value = float | bool | None  # None: the relay never operated
Curve = list[tuple[float, float]]


@dataclass(frozen=True)
class Measured:
    value: Value
    answered: tuple[str, ...] = ()  # the signals that rose, first one first


@dataclass(frozen=True)
class Expected:
    value: float | bool
    unit: str = ""
    rule: Literal["within", "at least", "at most", "is"] = "is"
    margin: float = 0.0  # for `within`

    def is_met_by(self, measured: Value) -> bool:
        if measured is None or self.rule == "is":
            return measured is self.value
        error = float(measured - self.value)
        return {"within": abs(error) <= self.margin + 1e-9, "at least": error >= 0, "at most": error <= 0}[self.rule]

    def show(self, value: Value) -> str:
        if value is None or isinstance(value, bool):
            return "operates" if value else "does not operate"
        return f"{value:.4g} {self.unit}".rstrip()

    def __str__(self) -> str:
        if self.rule == "within":
            return f"{self.value:.4g} ± {self.margin:.2g} {self.unit}".rstrip()
        return f"{self.rule} {self.show(self.value)}".removeprefix("is ")


@dataclass(frozen=True)
class Finding:
    name: str
    expected: Expected
    measured: Measured
    point: tuple[float, float] | None = None  # on the test's chart

    @property
    def passed(self) -> bool:
        return self.expected.is_met_by(self.measured.value)


@dataclass(frozen=True)
class Result:
    """A finding, and where in the plan it came from."""

    test: int
    function: str
    name: str
    frequency_hz: float
    finding: Finding

    @property
    def summary(self) -> str:
        expected, measured = self.finding.expected, self.finding.measured
        answered = f"; answered by {', '.join(measured.answered)}" * bool(measured.answered)
        return f"{expected.show(measured.value)}, expected {expected}{answered}"

    def as_json(self) -> dict[str, Any]:
        expected, measured = self.finding.expected, self.finding.measured
        return {
            "function": self.function,
            "name": self.name,
            "expected": _rounded(expected.value),
            "measured": _rounded(measured.value),
            "passed": self.finding.passed,
            "unit": expected.unit,
            "rule": expected.rule,
            "margin": _rounded(expected.margin),
            "frequency_hz": self.frequency_hz,
            "answered": list(measured.answered),
        }


def _rounded(value: Value) -> Value:
    return value if value is None or isinstance(value, bool) else float(f"{value:.6g}")


@dataclass(frozen=True)
class Chart:
    x_label: str
    y_label: str
    curves: list[Curve]
    scale: Literal["linear", "log", "equal"] = "linear"
