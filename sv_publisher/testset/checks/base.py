"""What every kind of test has."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from processbus.support.documents import Table
from sv_publisher.testset.injection import Hertz
from sv_publisher.testset.relay import Relay, SignalName
from sv_publisher.testset.results import Chart, Finding
from sv_publisher.testset.tester import Tester

PerUnit = Annotated[float, Field(ge=0.001, le=1000)]
Delay = Annotated[float, Field(ge=0, le=3600)]
Frequencies = Annotated[list[Hertz], Field(min_length=1, max_length=16)]
SwitchOff = Annotated[list[Annotated[str, Field(min_length=1, max_length=64)]], Field(max_length=32)]


class Check(Table):
    """Every kind of test has these keys."""

    kind: str
    """One of those below."""
    name: str = Field(default="", max_length=120)
    """For the report."""
    signal: SignalName = "trip"
    """The one that should answer."""
    frequencies_hz: Frequencies | None = None
    """It runs at each. When left out, the plan's."""
    switch_off: SwitchOff = []
    """For this test, besides the plan's."""

    @property
    def function(self) -> str:
        return self.kind

    @property
    def signals(self) -> list[str]:
        """All that it watches."""
        return [self.signal]

    @property
    def channels(self) -> list[str]:
        """That the streams must carry."""
        return []

    def verify(self, relay: Relay, frequency_hz: float) -> None:
        """Raises ValueError unless it can run on this relay."""
        for signal in self.signals:
            if signal not in relay.signal_names:
                known = ", ".join(relay.signal_names) or "none"
                raise ValueError(f"no signal is named {signal}; add it to a [[relay.goose]] table, which has: {known}")
        for channel in self.channels:
            if channel[:-3] not in relay.sides or not relay.carries(channel):
                raise ValueError(f"no stream carries {channel}; choose another side, or add it to a stream's channels")

    def run(self, tester: Tester) -> Iterator[Finding]:
        raise NotImplementedError

    def chart(self) -> Chart | None:
        return None
