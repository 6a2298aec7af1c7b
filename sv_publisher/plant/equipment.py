"""The plant's data as a scenario gives it. Every default is the reference bay's."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from processbus.support import vector_group
from processbus.support.documents import NonNegative, Positive, Table
from processbus.support.three_phase import CtConnection
from processbus.support.vector_group import VectorGroup

Degrees = Annotated[float, Field(ge=-360, le=360)]
Error = Annotated[float, Field(ge=-50, le=50)]
Share = Annotated[float, Field(ge=-1, le=1)]
Kilovolts = Annotated[float, Field(ge=0.1, le=2000)]
Ohms = Annotated[float, Field(ge=0, le=1e6)]

# Secondary time constant in seconds, and the most remanence. An air gap shortens the first and removes the second.
CT_CLASSES = {"P": (10.0, 0.8), "PR": (1.0, 0.1), "TPX": (20.0, 0.8), "TPY": (0.8, 0.1), "TPZ": (0.06, 0.0)}


class Transformer(Table):
    rated_mva: float = Field(default=63.0, ge=0.01, le=5000)
    """The nameplate's rating."""
    hv_kv: Kilovolts = 110.0
    """The HV winding's rated voltage between phases."""
    lv_kv: Kilovolts = 35.0
    """The LV winding's rated voltage between phases."""
    tv_kv: Kilovolts | None = None
    """Of a third winding, which the vector group must name."""
    vector_group: VectorGroup = "YNd11"
    """As the nameplate gives it, like `YNd11`, `Dyn1` or `YNyn0d11`."""
    impedance_percent: float = Field(default=12.188, ge=1, le=50)
    """The leakage reactance between HV and LV."""
    hv_tv_impedance_percent: float | None = Field(default=None, ge=1, le=200)
    """The leakage reactance between HV and the third winding."""
    lv_tv_impedance_percent: float | None = Field(default=None, ge=1, le=200)
    """Give both or neither, on `rated_mva`. When left out, the third winding's own is `impedance_percent`."""
    resistance_percent: float = Field(default=0.4473, ge=0.01, le=10)
    """Of the HV and LV windings together: the load loss over the rating."""
    hv_share: float = Field(default=0.4697, ge=0.05, le=0.95)
    """The part of the impedance that lies in the HV winding, unless three impedances are given."""
    hv_turns: int = Field(default=680, ge=10, le=100_000)
    """The turns of one HV winding, which set what one shorted turn draws."""
    ratio_error_percent: Error = 0.0
    """True ratio from HV against the nameplate, at unchanged flux."""
    core: Literal["single_phase", "three_limb", "five_limb"] = "single_phase"
    """Three single-phase units, or one core of three or five limbs."""
    zero_sequence_magnetising_pu: float = Field(default=1.0, ge=0.1, le=100)
    """The reactance of the flux's path through the tank: with three limbs, or five once the outer ones saturate."""
    buried_delta_percent: float | None = Field(default=None, ge=1, le=200)
    """The leakage reactance of a delta winding with no terminals."""
    no_load_current_percent: float = Field(default=0.4573, ge=0.01, le=10)
    """The magnetising current at rated voltage."""
    core_loss_percent: float = Field(default=0.0, ge=0, le=2)
    """The no-load loss over the rating."""
    knee_pu: float = Field(default=1.0454, ge=0.8, le=3)
    """Flux at the knee, over rated peak flux."""
    knee_softness_pu: float = Field(default=0.0, ge=0, le=0.1)
    """Makes the knee smooth: below it, the added current falls by a factor of e for this much flux."""
    knee_rounding_pu: float = Field(default=0.0, ge=0, le=0.3)
    """Without softness, the knee is cut by two straight segments over this much flux either side."""
    saturated_reactance_percent: float = Field(default=6.58, ge=1, le=200)
    """The magnetising reactance beyond the knee. Less gives a higher inrush."""

    @model_validator(mode="after")
    def _can_be_built(self) -> Self:
        windings = vector_group.parse(self.vector_group)
        if len(windings) != len(self.rated_kv):
            raise ValueError(f"{self.vector_group} has {len(windings)} windings; give tv_kv for three, and only then")
        if windings[1].connection == "a" and self.lv_kv > 0.95 * self.hv_kv:
            raise ValueError("an autotransformer needs lv_kv below hv_kv")
        if windings[-1].connection == "a" and self.tv_kv:
            raise ValueError("only the second winding can be auto-connected; write the vector group like YNa0d1")
        if self.ratios[0] <= 0:
            raise ValueError("ratio_error_percent leaves the series winding no turns; bring it nearer 0")
        given = [percent for percent in (self.hv_tv_impedance_percent, self.lv_tv_impedance_percent) if percent]
        if len(given) not in ((0, 2) if self.tv_kv else (0,)):
            raise ValueError("give hv_tv_impedance_percent and lv_tv_impedance_percent together, with a third winding")
        smallest, middle, *_ = sorted(self.coil_percents)
        if middle < -2.2 * smallest:
            raise ValueError("no three windings have these impedances; refer all three to rated_mva")
        return self

    @property
    def rated_kv(self) -> list[float]:
        return [kv for kv in (self.hv_kv, self.lv_kv, self.tv_kv) if kv]

    @property
    def base_ohm(self) -> float:
        return self.hv_kv**2 / self.rated_mva

    @property
    def _is_auto(self) -> bool:
        return "a" in self.vector_group

    @property
    def ratios(self) -> list[float]:
        """Each winding's voltage over the HV side's. An autotransformer's first winding is the series one."""
        others = [kv / self.hv_kv / (1 + self.ratio_error_percent / 100) for kv in self.rated_kv[1:]]
        return [1 - others[0] if self._is_auto else 1.0, *others]

    @property
    def coil_percents(self) -> list[float]:
        """Each winding's leg of the star equivalent, referred to the HV side by its own turns."""
        # A test between two sides loads each winding with some ampere-turns, and sees its leg by their square.
        series, common = self.ratios[:2] if self._is_auto else (1.0, 0.0)
        if self.hv_tv_impedance_percent and self.lv_tv_impedance_percent:
            loading = np.array([[series, series, 0], [series, common, 1], [0, 1, 1]]) ** 2
            tests = [self.impedance_percent, self.hv_tv_impedance_percent, self.lv_tv_impedance_percent]
            return list(np.linalg.solve(loading, tests))
        legs = [self.impedance_percent * share / series**2 for share in (self.hv_share, 1 - self.hv_share)]
        return [*legs, self.impedance_percent] if self.tv_kv else legs


class Line(Table):
    """A line in the transformer's place, at `transformer.hv_kv`. Side `hv` is its near end."""

    length_km: float = Field(default=50.0, ge=0.1, le=2000)
    """From the HV side's bus to the far one."""
    r1_ohm_per_km: Ohms = 0.12
    """Positive-sequence resistance."""
    x1_ohm_per_km: Positive = 0.4
    """Positive-sequence reactance."""
    r0_ohm_per_km: Ohms = 0.3
    """Zero-sequence resistance."""
    x0_ohm_per_km: Positive = 1.2
    """Zero-sequence reactance."""


class Harmonic(Table):
    order: int = Field(ge=2, le=50)
    """The multiple of the fundamental."""
    percent: float = Field(ge=0, le=50)
    """Of the fundamental's EMF."""
    angle_deg: Degrees = 0.0
    """Its angle in phase A."""


class Source(Table):
    kv: Kilovolts = 115.0
    """Its EMF between phases."""
    angle_deg: Degrees = 0.0
    """Its EMF's lead over the scenario's angle, after the vector group's shift."""
    r1_ohm: Ohms = 0.6
    """Positive-sequence resistance."""
    x1_ohm: Positive = 3.3
    """Positive-sequence reactance."""
    r0_ohm: Ohms | None = None
    """Zero-sequence resistance; the same as the positive when left out."""
    x0_ohm: Positive | None = None
    """Zero sequence; the same as the positive when left out."""
    earthed: bool = True
    """Whether its star point is earthed."""
    unbalance_percent: float = Field(default=0.0, ge=0, le=50)
    """Negative sequence in its EMF."""
    unbalance_deg: Degrees = 0.0
    """The angle of that negative sequence."""
    harmonics: list[Harmonic] = Field(default=[], max_length=8)
    """All sources together may have eight different orders."""


class CurrentTransformer(Table):
    core: Literal["ideal", "two_slope", "steel", "hysteretic", "linear"] = "ideal"
    """`hysteretic` is steel that keeps what flux a fault leaves. `linear` is band-limited, and never saturates."""
    protection_class: Literal["P", "PR", "TPX", "TPY", "TPZ"] = "P"
    """Its class, which limits its remanence."""
    primary_a: Positive | None = None
    """The winding's rated current when left out."""
    secondary_a: Positive = 5.0
    """Its rated secondary current."""
    limit_factor: Positive = 40.0
    """The symmetrical current that just saturates it, over its rated current."""
    knee_wb: Positive | None = None
    """Replaces `limit_factor`."""
    winding_ohm: Ohms = 0.0
    """The resistance of its secondary winding."""
    burden_ohm: float = Field(default=1.0, ge=0.001, le=1e6)
    """The resistance of its leads and inputs."""
    burden_mh: NonNegative = 0.0
    """Their inductance."""
    saturated_mh: Positive = 0.38
    """Inductance beyond the knee of a two-slope core."""
    neutral_ohm: Ohms = 0.0
    """The shared return wire of a star; 0 for CTs wired alone."""
    time_constant_s: Positive | None = None
    """Magnetising inductance over loop resistance; the class's when left out."""
    loss_ohm: Positive = 1e9
    """The core's loss, as a resistance across the secondary."""
    remanence: tuple[Share, Share, Share] = (0.0, 0.0, 0.0)
    """Per phase, as a share of the knee flux. The class limits it."""
    error_percent: tuple[Error, Error, Error] = (0.0, 0.0, 0.0)
    """The ratio error of phases A, B and C."""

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


class MergingUnit(Table):
    """The front end of whatever samples this side."""

    anti_alias_hz: float | None = Field(default=None, ge=200, le=7000)
    """The scenario's when left out."""
    anti_alias_order: int = Field(default=2, ge=1, le=8)
    """Of its Butterworth filter."""
    bits: int | None = Field(default=None, ge=8, le=32)
    """When left out, nothing is rounded or clipped."""
    current_range: float = Field(default=64.0, ge=1, le=1000)
    """The converter's full scale, over the CT's rated peak. For voltages it is 4 times the rated peak."""
    offset_percent: float = Field(default=0.0, ge=0, le=10)
    """Each channel reads up to this much of its rated value with no input. The seed says how much."""
    clock_error_s: float = Field(default=0.0, ge=-0.001, le=0.001)
    """It samples this much too late, and does not know it."""


class Load(Table):
    load: Literal["impedance", "motor", "rectifier", "furnace", "capacitor"] = "impedance"
    """The kind of load."""
    current_pu: float = Field(ge=1e-6, le=10)
    """At rated voltage, over the side's rated current. A motor's is that on starting, and falls to a sixth."""
    place: Literal["bus", "terminal"] = "bus"
    """A load at the terminals is inside the zone, as a station-service transformer is."""
    phases: Literal["ABC", "AB", "BC", "CA", "AG", "BG", "CG"] = "ABC"
    """For an `impedance`."""
    power_factor: float = Field(default=0.85, ge=0.01, le=1)
    """Of an `impedance`, or a running motor."""
    unbalance_percent: float = Field(default=0.0, ge=-50, le=50)
    """The negative sequence that an `impedance` draws."""
    earthed: bool = False
    """Its star point."""
    run_up_s: float = Field(default=1.0, ge=0.02, le=100)
    """Of a motor."""


class Side(Table):
    closed: bool = True
    """The breaker's position at the start."""
    breaker_stuck: bool = False
    """This side's breaker ignores a trip."""
    source: Source | None = None
    loads: list[Load] = Field(default=[], max_length=8)
    """Connected from the start."""
    neutral_ohm: Ohms = 0.0
    """A resistor between an earthed winding's star point and earth."""
    bushing_nf: float = Field(default=0.0, ge=0, le=1e5)
    """Capacitance to earth per phase, on each side of the breaker."""
    cable_km: float = Field(default=0.0, ge=0, le=50)
    """Inside the zone, at 0.25 µF a kilometre."""
    arrester_pu: float | None = Field(default=None, ge=1.1, le=10)
    """Arresters at the terminals conduct from this multiple of the rated peak to earth."""
    earthing_transformer_ohm: Positive | None = None
    """The zero-sequence impedance of one inside the zone."""
    ct_connection: CtConnection = "star"
    """In delta, `ia` carries Ia − Ib or Ia − Ic."""
    ct: CurrentTransformer = CurrentTransformer()
    merging_unit: MergingUnit = MergingUnit()
    vt: Literal["inductive", "capacitive"] = "inductive"
    """The kind of VT. A capacitive one rings after a step."""
    cvt_burden: float = Field(default=0.3, ge=0.01, le=5)
    """A capacitive VT's tuned reactance over its burden's resistance. More gives a longer transient."""
    vt_position: Literal["terminal", "bus", "none"] = "terminal"
    """Which side of the breaker the VT is on, if there is one."""
    vt_error_percent: tuple[Error, Error, Error] = (0.0, 0.0, 0.0)
    """The ratio error of phases A, B and C."""


class HvSide(Side):
    source: Source | None = Source()
