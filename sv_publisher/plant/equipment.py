"""The plant's data as a scenario gives it. Every default is the reference bay's."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from processbus.support import vector_group
from processbus.support.documents import NonNegative, Positive, Table
from processbus.support.vector_group import VectorGroup

Error = Annotated[float, Field(ge=-50, le=50)]
Share = Annotated[float, Field(ge=-1, le=1)]
Kilovolts = Annotated[float, Field(ge=0.1, le=2000)]
Ohms = Annotated[float, Field(ge=0, le=1e6)]

# Secondary time constant in seconds, and the most remanence. An air gap shortens the first and removes the second.
CT_CLASSES = {"P": (10.0, 0.8), "PR": (1.0, 0.1), "TPX": (20.0, 0.8), "TPY": (0.8, 0.1), "TPZ": (0.06, 0.0)}


class Transformer(Table):
    rated_mva: float = Field(default=63.0, ge=0.01, le=5000)
    hv_kv: Kilovolts = 110.0
    lv_kv: Kilovolts = 35.0
    vector_group: VectorGroup = "YNd11"
    impedance_percent: float = Field(default=12.188, ge=1, le=50)
    resistance_percent: float = Field(default=0.4473, ge=0.01, le=10)
    hv_share: float = Field(default=0.4697, ge=0.05, le=0.95)
    """The part of the impedance that lies in the HV winding."""
    hv_turns: int = Field(default=680, ge=10, le=100_000)
    ratio_error_percent: Error = 0.0
    """True HV-to-LV ratio against the nameplate, at unchanged flux."""
    no_load_current_percent: float = Field(default=0.4573, ge=0.01, le=10)
    core_loss_percent: float = Field(default=0.0, ge=0, le=2)
    knee_pu: float = Field(default=1.0454, ge=0.8, le=3)
    """Flux at the knee, over rated peak flux."""
    knee_rounding_pu: float = Field(default=0.0, ge=0, le=0.3)
    """The knee is rounded over this much flux either side."""
    saturated_reactance_percent: float = Field(default=6.58, ge=1, le=200)

    @model_validator(mode="after")
    def _can_be_built(self) -> Self:
        windings = vector_group.parse(self.vector_group)
        if len(windings) != 2:
            raise ValueError("the simulator has two windings; give a vector_group like YNd11")
        if windings[1].connection == "a" and self.lv_kv > 0.95 * self.hv_kv:
            raise ValueError("an autotransformer needs lv_kv below hv_kv")
        return self


class Line(Table):
    """A line in the transformer's place, at `transformer.hv_kv`. Side `hv` is its near end."""

    length_km: float = Field(default=50.0, ge=0.1, le=2000)
    r1_ohm_per_km: Ohms = 0.12
    x1_ohm_per_km: Positive = 0.4
    r0_ohm_per_km: Ohms = 0.3
    x0_ohm_per_km: Positive = 1.2


class Source(Table):
    kv: Kilovolts = 115.0
    angle_deg: float = Field(default=0.0, ge=-360, le=360)
    r1_ohm: Ohms = 0.6
    x1_ohm: Positive = 3.3
    r0_ohm: Ohms | None = None
    x0_ohm: Positive | None = None
    """Zero sequence; the same as the positive when left out."""
    earthed: bool = True


class CurrentTransformer(Table):
    core: Literal["ideal", "two_slope", "steel", "linear"] = "ideal"
    """`linear` is a band-limited sensor that never saturates."""
    protection_class: Literal["P", "PR", "TPX", "TPY", "TPZ"] = "P"
    primary_a: Positive | None = None
    """The winding's rated current when left out."""
    secondary_a: Positive = 5.0
    limit_factor: Positive = 40.0
    """The symmetrical current that just saturates it, over its rated current."""
    knee_wb: Positive | None = None
    """Replaces `limit_factor`."""
    winding_ohm: Ohms = 0.0
    burden_ohm: float = Field(default=1.0, ge=0.001, le=1e6)
    burden_mh: NonNegative = 0.0
    saturated_mh: Positive = 0.38
    """Inductance beyond the knee of a two-slope core."""
    neutral_ohm: Ohms = 0.0
    """The shared return wire of a star; 0 for CTs wired alone."""
    time_constant_s: Positive | None = None
    """Magnetising inductance over loop resistance; the class's when left out."""
    loss_ohm: Positive = 1e9
    remanence: tuple[Share, Share, Share] = (0.0, 0.0, 0.0)
    """Per phase, as a share of the knee flux. The class limits it."""
    error_percent: tuple[Error, Error, Error] = (0.0, 0.0, 0.0)

    @property
    def loop_ohm(self) -> float:
        return self.winding_ohm + self.burden_ohm

    @property
    def secondary_time_constant_s(self) -> float:
        return self.time_constant_s or CT_CLASSES[self.protection_class][0]

    def knee_flux(self, nominal_hz: float) -> float:
        omega = 2 * math.pi * nominal_hz
        impedance = math.hypot(self.loop_ohm, omega * self.burden_mh / 1000)
        return self.knee_wb or self.limit_factor * self.secondary_a * math.sqrt(2) * impedance / omega


class Side(Table):
    closed: bool = True
    """The breaker's position at the start."""
    breaker_stuck: bool = False
    source: Source | None = None
    ct: CurrentTransformer = CurrentTransformer()
    vt_position: Literal["terminal", "bus", "none"] = "terminal"
    vt_error_percent: tuple[Error, Error, Error] = (0.0, 0.0, 0.0)


class HvSide(Side):
    source: Source | None = Source()
