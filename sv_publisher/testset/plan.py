"""A plan file: the relay under test, the tolerances, and the tests."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from processbus.support import documents
from processbus.support.documents import FormatVersion, Table
from sv_publisher.testset.checks.base import Check, Frequencies, SwitchOff
from sv_publisher.testset.checks.breaker_failure import BreakerFailure
from sv_publisher.testset.checks.differential import Differential, HighSet, RestrictedEarth, Stability
from sv_publisher.testset.checks.directional import DirectionalOvercurrent
from sv_publisher.testset.checks.distance import Distance
from sv_publisher.testset.checks.folder import Folder
from sv_publisher.testset.checks.overcurrent import Overcurrent
from sv_publisher.testset.checks.overflux import Overflux
from sv_publisher.testset.checks.sequences import Ramp, Sequence
from sv_publisher.testset.checks.supply import Frequency, Rocof, Voltage
from sv_publisher.testset.checks.wear import Thermal, ThroughFault
from sv_publisher.testset.injection import Values
from sv_publisher.testset.relay import Relay
from sv_publisher.testset.tester import Tolerance

FOLDER = documents.BUNDLED / "plans"
AnyCheck = Annotated[
    Sequence
    | Ramp
    | Stability
    | Differential
    | HighSet
    | RestrictedEarth
    | Overcurrent
    | DirectionalOvercurrent
    | Voltage
    | Frequency
    | Rocof
    | Thermal
    | ThroughFault
    | Distance
    | Overflux
    | BreakerFailure
    | Folder,
    Field(discriminator="kind"),
]


class Plan(Table):
    format: FormatVersion = 1
    """The version of this file's format."""
    description: str = Field(default="", max_length=500)
    """A line of your own about it."""
    frequencies_hz: Frequencies | None = None
    """Each test runs at each. When left out, at nominal frequency."""
    rest_s: float = Field(default=0.3, ge=0.05, le=3600)
    """Between shots, with healthy voltages and no current. A relay with a reset curve needs more."""
    switch_off: SwitchOff = []
    """Functions that would answer first, like `model` or `overcurrent[2]`. `ied type-test` switches them off in its own
    relay. Over a link you must do that yourself, and are reminded."""
    relay: Relay
    tolerance: Tolerance = Tolerance()
    manual: Values = Values()
    tests: list[AnyCheck] = Field(default=[], max_length=256)

    def frequencies_of(self, check: Check) -> list[float]:
        nominal: list[float] = [self.relay.nominal_hz]
        return nominal if isinstance(check, Folder) else check.frequencies_hz or self.frequencies_hz or nominal

    @model_validator(mode="after")
    def _fits_the_relay(self) -> Self:
        where = "manual"
        try:
            self.manual.waves(self.relay)
            for number, check in enumerate(self.tests, 1):
                where = f"tests[{number}]"
                check.verify(self.relay, max(self.frequencies_of(check)))
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
        return self


def load_plan(name: str | Path) -> Plan:
    """Load a plan file, or a bundled plan by its name."""
    path = documents.locate(name, FOLDER)
    return documents.load(Plan, path, context=path.parent)
