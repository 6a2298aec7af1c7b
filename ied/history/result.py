"""What a replay found."""

from dataclasses import dataclass, field
from typing import Any

from ied.history.events import Event


@dataclass
class Result:
    """Times count from the input's first sample."""

    input: str
    rate: int
    samples: int = 0
    events: list[Event] = field(default_factory=list)
    malformed_frames: int = 0

    def of(self, category: str) -> list[Event]:
        return sorted((event for event in self.events if event.category == category), key=lambda event: event.index)

    def as_json(self) -> dict[str, Any]:
        def at(event: Event) -> float:
            return round(event.index / self.rate, 6)

        def verdict(event: Event) -> dict[str, Any]:
            evidence = event.evidence.as_json() if event.evidence else {}
            evidence |= {"detail": event.detail} if event.detail else {}
            return {"function": event.name, "phases": event.phases, "time_s": at(event)} | evidence | event.values

        return {
            "input": self.input,
            "samples": self.samples,
            "trips": [verdict(event) for event in self.of("trip")],
            "holds": [verdict(event) for event in self.of("hold")],
            "alarms": [{"kind": e.name, "time_s": at(e), "detail": e.detail} for e in self.of("alarm")],
            "locations": [{"time_s": at(e)} | e.values for e in self.of("location")],
            "changes": [{"time_s": at(e), "detail": e.detail} for e in self.of("settings")],
            "malformed_frames": self.malformed_frames,
        }
