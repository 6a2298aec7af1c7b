"""What can happen to the plant during a scenario."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from processbus.support.documents import Table
from sv_publisher.plant.equipment import Ohms, Share

Seconds = Annotated[float, Field(ge=0, le=1e7)]
SideName = Literal["hv", "lv"]
Phase = Literal["A", "B", "C"]
PoleDelays = tuple[Seconds, Seconds, Seconds]


class Fault(Table):
    kind: Literal["fault"]
    at_s: Seconds
    place: Literal["hv_terminal", "lv_terminal", "hv_bus", "lv_bus", "line"]
    """Terminals are inside the zone, buses outside."""
    phases: Literal["AG", "BG", "CG", "AB", "BC", "CA", "ABG", "BCG", "CAG", "ABC", "ABCG"]
    resistance_ohm: Ohms = 0.1
    """Between the two phases of a phase-to-phase fault, otherwise in each phase."""
    arc_kv: float = Field(default=0.0, ge=0, le=100)
    """An arc's voltage, in series. It does not depend on the current."""
    position: float = Field(default=0.5, ge=0.001, le=0.999)
    """How far along the line."""
    cleared_after_s: Seconds | None = None


class TurnFault(Table):
    kind: Literal["turn_fault"]
    at_s: Seconds
    winding: SideName = "hv"
    """In an autotransformer, `hv` is the series winding and `lv` the common one."""
    phase: Phase = "B"
    percent: float | None = Field(default=None, gt=0, le=100)
    turns: int | None = Field(default=None, ge=1, le=100_000)
    resistance_ohm: Ohms = 0.1
    leakage: float = Field(default=0.25, ge=0, le=2)
    """The shorted part's own leakage, over share² times the winding's."""

    @model_validator(mode="after")
    def _has_one_size(self) -> Self:
        if (self.percent is None) == (self.turns is None):
            raise ValueError("give either percent or turns")
        return self


class Close(Table):
    kind: Literal["close"]
    at_s: Seconds
    breaker: Literal["hv", "lv", "parallel"] = "hv"
    """`parallel` energises a second, like transformer on the HV bus."""
    residual_flux_pu: tuple[Share, Share, Share] | None = None
    pole_delays_s: PoleDelays = (0.0, 0.0, 0.0)


class Open(Table):
    kind: Literal["open"]
    at_s: Seconds
    breaker: SideName = "hv"


class LoadStep(Table):
    kind: Literal["load"]
    at_s: Seconds
    load_pu: float = Field(ge=0, le=5)


class TapStep(Table):
    kind: Literal["tap"]
    at_s: Seconds
    percent: float = Field(default=1.78, ge=-20, le=20)
    """The change in HV turns."""
    pole_delays_s: PoleDelays = (0.0, 0.0, 0.0)


class SupplyChange(Table):
    kind: Literal["supply"]
    at_s: Seconds
    voltage_pu: float = Field(default=1.0, ge=0, le=2)
    """Of every source's starting voltage."""
    ramp_s: Seconds = 0.0
    frequency_hz: float | None = Field(default=None, ge=30, le=80)


class WiringFault(Table):
    """A CT or VT circuit opens, so its channels read nothing."""

    kind: Literal["open_ct", "vt_failure"]
    at_s: Seconds
    side: SideName = "hv"
    phases: str = Field(default="A", pattern="^[ABC]{1,3}$")


Event = Annotated[
    Fault | TurnFault | Close | Open | LoadStep | TapStep | SupplyChange | WiringFault, Field(discriminator="kind")
]
