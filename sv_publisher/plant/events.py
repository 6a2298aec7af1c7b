"""What can happen to the plant during a scenario."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from processbus.support.documents import Phases, Positive, Table
from processbus.support.sides import SideName, WindingName
from sv_publisher.plant.equipment import Load, Ohms, Share

Seconds = Annotated[float, Field(ge=0, le=1e7)]
Jitter = Annotated[float, Field(ge=0, le=0.9)]
Phase = Literal["A", "B", "C"]
PoleDelays = tuple[Seconds, Seconds, Seconds]


class Fault(Table):
    kind: Literal["fault"]
    at_s: Seconds
    """When it begins, from the scenario's start."""
    place: Literal[
        "hv_terminal",
        "lv_terminal",
        "tv_terminal",
        "hv_bus",
        "lv_bus",
        "tv_bus",
        "line",
        "hv2_bus",
        "hv3_bus",
        "lv2_bus",
        "lv3_bus",
        "tv2_bus",
        "tv3_bus",
    ]
    """Terminals are inside the zone, buses outside."""
    phases: Literal["AG", "BG", "CG", "AB", "BC", "CA", "ABG", "BCG", "CAG", "ABC", "ABCG"]
    """The phases that it joins. G is earth."""
    resistance_ohm: Ohms = 0.1
    """Between the two phases of a phase-to-phase fault, otherwise in each phase."""
    reactance_ohm: Ohms = 0.0
    """Of a line, in series, which makes the fault a remote one."""
    arc_kv: float = Field(default=0.0, ge=0, le=100)
    """An arc's voltage, in series. The arc goes out at each current zero, and strikes again at this voltage."""
    arc_jitter: Jitter = 0.0
    """The arc's voltage changes at random by up to this share at each current zero."""
    position: float = Field(default=0.5, ge=0.001, le=0.999)
    """How far along the line."""
    cleared_after_s: Seconds | None = None
    """When another breaker clears it. When left out, it stays."""


class TurnFault(Table):
    kind: Literal["turn_fault"]
    at_s: Seconds
    """When it begins, from the scenario's start."""
    winding: WindingName = "hv"
    """In an autotransformer, `hv` is the series winding and `lv` the common one."""
    phase: Phase = "B"
    """The limb, named after the HV coil on it. The relay names it after the first star winding's."""
    percent: float | None = Field(default=None, gt=0, le=100)
    """The share of the winding that is shorted."""
    turns: int | None = Field(default=None, ge=1, le=100_000)
    """How many turns are shorted."""
    current_pu: float | None = Field(default=None, ge=1e-6, le=100)
    """What it draws from its limb at rated flux. Give this, `percent` or `turns`."""
    angle_deg: float = Field(default=20.0, ge=0, le=89)
    """How far `current_pu` lags the limb's voltage."""
    growth_s: Seconds = 0.0
    """The current rises from nothing, in a straight line, for this long."""
    arc_share: float = Field(default=0.0, ge=0, le=0.9)
    """An arc's voltage, over the peak voltage of the shorted turns."""
    arc_jitter: Jitter = 0.0
    """How much the arc's voltage varies, as a share of itself."""
    resistance_ohm: Ohms = 0.1
    """The resistance in the fault's path."""
    leakage: float = Field(default=0.25, ge=0, le=2)
    """The shorted part's own leakage, over share² times the winding's."""

    @model_validator(mode="after")
    def _has_one_size(self) -> Self:
        if [self.percent, self.turns, self.current_pu].count(None) != 2:
            raise ValueError("give either percent or turns, or else current_pu")
        return self


class WindingFault(Table):
    """From a point along a winding to earth."""

    kind: Literal["winding_fault"]
    at_s: Seconds
    """When it begins, from the scenario's start."""
    winding: WindingName = "hv"
    """The winding that is faulted to earth."""
    phase: Phase = "A"
    """Its phase."""
    percent: float = Field(ge=0.1, le=99.9)
    """Of the turns, counted from the star point, or in a delta from the next phase's terminal."""
    resistance_ohm: Ohms = 0.1
    """The resistance in the fault's path."""


class Close(Table):
    kind: Literal["close"]
    at_s: Seconds
    """When it begins, from the scenario's start."""
    breaker: Literal[SideName, "parallel", "downstream"] = "hv"
    """`parallel` energises a second, like transformer on the HV bus, and `downstream` a Dyn11 on the LV bus."""
    size_pu: float = Field(default=0.5, ge=0.01, le=2)
    """The rating of the one downstream, over ours."""
    residual_flux_pu: tuple[Share, Share, Share] | None = None
    """What each core holds as the breaker closes, over rated peak flux. Leave it out if another side feeds it."""
    pole_delays_s: PoleDelays = (0.0, 0.0, 0.0)
    """How much later each of the poles A, B and C moves."""


class Open(Table):
    kind: Literal["open"]
    at_s: Seconds
    """When it begins, from the scenario's start."""
    breaker: SideName = "hv"
    """The side whose breaker opens."""
    phases: Phases = "ABC"
    """The poles that open."""
    pole_delays_s: PoleDelays = (0.0, 0.0, 0.0)
    """How much later each of the poles A, B and C moves."""


class LoadStep(Table):
    kind: Literal["load"]
    at_s: Seconds
    """When it begins, from the scenario's start."""
    load_pu: float = Field(ge=0, le=5)
    """The load from then on."""


class Connect(Load):
    """Switches a load on."""

    kind: Literal["connect"]
    at_s: Seconds
    """When it begins, from the scenario's start."""
    side: SideName = "lv"
    """The bus that it is connected to."""


class Surge(Table):
    kind: Literal["surge"]
    at_s: Seconds
    """When it begins, from the scenario's start."""
    side: SideName = "hv"
    """The side whose arrester conducts."""
    phase: Phase = "A"
    """Its phase."""
    current_a: float = Field(default=1000.0, ge=1, le=20_000)
    """The peak that leaves the zone through the arrester."""
    duration_s: float = Field(default=0.002, ge=0.0002, le=0.01)
    """How long the surge lasts."""
    overvoltage: bool = True
    """The source's voltage rises until the arrester conducts that much. If false, the current alone is drawn."""


class ClockStep(Table):
    """A merging unit's clock jumps, and it still reports itself synchronised."""

    kind: Literal["clock_step"]
    at_s: Seconds
    """When it begins, from the scenario's start."""
    side: SideName = "hv"
    """The side whose merging unit's clock jumps."""
    step_s: float = Field(default=0.0001, ge=-0.001, le=0.001)
    """How far it jumps."""


class TapStep(Table):
    kind: Literal["tap"]
    at_s: Seconds
    """When it begins, from the scenario's start."""
    percent: float = Field(default=1.78, ge=-20, le=20)
    """The change in HV turns."""
    transition_s: float = Field(default=0.0, ge=0, le=1)
    """How long each pole stays on one transition resistor, then on both, then on the other."""
    transition_pu: float = Field(default=1.0, ge=0.1, le=10)
    """Each resistor, over the step's voltage divided by the rated current."""
    pole_delays_s: PoleDelays = (0.0, 0.0, 0.0)
    """How much later each of the poles A, B and C moves."""


class SupplyChange(Table):
    kind: Literal["supply"]
    at_s: Seconds
    """When it begins, from the scenario's start."""
    voltage_pu: float = Field(default=1.0, ge=0, le=2)
    """Of every source's starting voltage."""
    ramp_s: Seconds = 0.0
    """How long the voltage takes to get there."""
    frequency_hz: float | None = Field(default=None, ge=30, le=80)
    """The frequency from then on."""
    hz_per_s: Positive | None = None
    """How fast the frequency moves there; at once when left out."""


class WiringFault(Table):
    """A CT or VT circuit opens, so its channels read nothing."""

    kind: Literal["open_ct", "vt_failure"]
    """A CT's circuit opens, or a VT's fuse blows."""
    at_s: Seconds
    """When it begins, from the scenario's start."""
    side: SideName = "hv"
    """The side that it happens on."""
    phases: Phases = "A"
    """The phases that are lost."""


Event = Annotated[
    Fault
    | TurnFault
    | WindingFault
    | Close
    | Open
    | LoadStep
    | Connect
    | Surge
    | TapStep
    | SupplyChange
    | WiringFault
    | ClockStep,
    Field(discriminator="kind"),
]
