"""A scenario file: the plant, what happens to it, the streams that carry it, and what the relay should do."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, model_validator

from processbus import sv
from processbus.support import documents
from processbus.support.documents import AppId, FormatVersion, Mac, Positive, SvId, Table, VlanId
from processbus.support.sides import FURTHER, WINDINGS, winding_number
from processbus.support.three_phase import PhaseRotation
from processbus.support.trip_signals import Function
from sv_publisher.nameplate import RelaySettings
from sv_publisher.plant.equipment import HvSide, Line, Side, Transformer
from sv_publisher.plant.events import Event, Fault, Seconds, Surge, TapStep, TurnFault, WindingFault
from sv_publisher.typical import merged, with_typical_values

FOLDER = documents.BUNDLED / "scenarios"
_MAX_HARMONICS = 8
_CHANNEL_RULE = "zero, or a side and then .ia, .ib, .ic, .in, .ig, .va, .vb, .vc or .vn, like hv.ia or -lv.ib"
Channel = Annotated[str, documents.spelt(r"zero|-?[hlt]v[23]?\.(i[abcng]|v[abcn])", _CHANNEL_RULE)]
_CLOCK_RULE = "eight pairs of hex digits, like 00-1B-19-FF-FE-00-00-01"
ClockIdentity = Annotated[str, documents.spelt("[0-9A-Fa-f]{2}(-[0-9A-Fa-f]{2}){7}", _CLOCK_RULE)]


class Stream(Table):
    sv_id: SvId
    """The svID that its frames carry."""
    app_id: AppId
    """The APPID of its frames."""
    destination: Mac
    """The multicast address that it sends to."""
    channels: list[Channel] = Field(min_length=1, max_length=32)
    """`hv.ia` and so on. `in` and `vn` are derived sums, `ig` is the neutral CT, and `zero` fills a gap. A minus in
    front reverses one."""
    sample_rate: int = Field(default=4000, ge=1000, le=20_000)
    """Samples a second."""
    asdus_per_frame: int = Field(default=1, ge=1, le=16)
    """How many samples each frame holds."""
    conf_rev: int = Field(default=1, ge=0, le=0xFFFFFFFF)
    """The confRev that it carries."""
    smp_synch: int = Field(default=2, ge=0, le=255)
    """0 for no clock, 1 for a local one, and 2 for a global one."""
    gm_identity: ClockIdentity | None = None
    """The grandmaster clock, as Edition 2.1 sends it. When left out, the field is too."""
    invalid_validity: Literal[1, 2] = 1
    """What the quality's low two bits hold for invalid. Older units send 1; libiec61850 sends and expects 2."""
    vlan_id: VlanId | None = None
    """When left out, frames have no tag."""
    simulated: bool = False
    """Sets the Edition 2 simulation bit."""
    redundancy: Literal["none", "prp", "hsr"] = "none"
    """Sends each frame twice. With two interfaces, one copy goes on each."""
    amperes_per_count: Positive = sv.AMPERES_PER_COUNT
    """The primary current that one count stands for."""
    volts_per_count: Positive = sv.VOLTS_PER_COUNT
    """The primary voltage that one count stands for."""

    @model_validator(mode="after")
    def _fits_a_frame(self) -> Self:
        if (
            self.asdus_per_frame
            * (len(self.sv_id.encode()) + 8 * len(self.channels) + 24 + 10 * bool(self.gm_identity))
            > 1470
        ):
            raise ValueError("the frame would exceed 1500 bytes; lower asdus_per_frame or send fewer channels")
        return self


def _reference_streams() -> list[Stream]:
    return [
        Stream(
            sv_id=f"T1_{side.upper()}_MU01",
            app_id=0x4000 + index,
            destination=f"01:0C:CD:04:00:0{index + 1}",
            channels=[f"{side}.{name}" for name in ("ia", "ib", "ic", "in", "va", "vb", "vc", "vn")],
        )
        for index, side in enumerate(("hv", "lv"))
    ]


class Impairment(Table):
    """A fault of the network or of a merging unit."""

    kind: Literal[
        "loss", "outage", "delay", "reorder", "duplicate", "malformed", "invalid", "test", "simulated",
        "sync_loss", "conf_rev", "second_publisher", "restart",
    ]  # fmt: skip
    """What goes wrong with the frames."""
    stream: SvId | None = None
    """Every stream when left out."""
    at_s: Seconds = 0.0
    """When it begins, from the scenario's start."""
    duration_s: Seconds = 1e7
    """For `restart`, how long the unit is silent; it then counts from 0, unsynchronised, for as long again."""
    share: float = Field(default=0.01, ge=0, le=1)
    """Of the frames, for `loss`, `reorder`, `duplicate` and `malformed`."""
    delay_s: float = Field(default=0.002, ge=0, le=2)
    """For `delay`; for `sync_loss`, how far the clock slips."""
    channels: list[Channel] = []
    """For `invalid` and `test`; all when left out."""


class Expectation(Table):
    trip: bool = False
    """Whether the relay should trip."""
    functions: list[Function] = []
    """At least one of these operates."""
    within_s: Positive | None = None
    """The longest that the trip may take, from the last fault's start."""
    not_before_s: Seconds = 0.0
    """Both count from the last fault's start."""


class Scenario(Table):
    format: FormatVersion = 1
    """The version of this file's format."""
    description: str = Field(default="", max_length=500)
    """A line of your own about it."""
    settings: str = Field(default="ied", min_length=1, max_length=4096)
    """The settings that suit this bay, for `ied demo`: a bundled name, or a file relative to this one."""
    plant: Literal["reference", "typical", "settings"] = "reference"
    """What is left out is the reference bay's, or `typical` of the nameplate in `[transformer]`. With `settings`, the
    nameplate and the streams come from there too."""
    duration_s: float = Field(default=1.0, ge=0.01, le=1e7)
    """How long it runs."""
    nominal_hz: Literal[50, 60] = 50
    """The network's nominal frequency."""
    frequency_hz: float | None = Field(default=None, ge=30, le=80)
    """The true frequency; nominal when left out."""
    phase_rotation: PhaseRotation = "ABC"
    """The order in which the network's phases peak."""
    angle_deg: float = Field(default=0.0, ge=-360, le=360)
    """The angle of phase A's source voltage, a sine, at time 0."""
    load_pu: float = Field(default=0.8, ge=0, le=5)
    """The load at the start, over the rating."""
    power_factor: float = Field(default=0.85, ge=0.01, le=1)
    """Of that load, lagging."""
    noise_percent: float = Field(default=0.1, ge=0, le=10)
    """White, RMS, of the rated value."""
    anti_alias_hz: float = Field(default=1500.0, ge=200, le=7000)
    """The corner of the merging units' filter."""
    breaker_time_s: float = Field(default=0.04, ge=0.02, le=1)
    """From the trip message to the contacts parting."""
    seed: int = Field(default=0, ge=0)
    """It chooses the noise and all else that is random, so that a run repeats."""
    expect: Expectation = Expectation()
    transformer: Transformer = Transformer()
    line: Line | None = None
    hv: HvSide = HvSide()
    lv: Side = Side()
    tv: Side | None = None
    """For a third winding."""
    hv2: Side | None = None
    """A second breaker at the HV terminals, with its own CTs and its own bus, `hv2_bus`."""
    hv3: Side | None = None
    lv2: Side | None = None
    lv3: Side | None = None
    tv2: Side | None = None
    tv3: Side | None = None
    events: list[Event] = Field(default=[], max_length=32)
    streams: list[Stream] = Field(default=_reference_streams(), min_length=1, max_length=64)
    impairments: list[Impairment] = Field(default=[], max_length=256)

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, data: Any, info: ValidationInfo) -> Any:
        """The context is the folder that `settings` is relative to. With none, only bundled settings can be named."""
        if not isinstance(data, dict) or not isinstance(name := data.get("settings", "ied"), str):
            return data
        bundled = name in documents.bundled_names(documents.BUNDLED)
        if not bundled and info.context:
            data = data | {"settings": str(info.context / name)}
        if data.get("plant") == "settings":
            if not (bundled or info.context):
                raise ValueError(
                    f"settings: {name!r} is not a bundled name; send the scenario with `sv-publisher fire`"
                )
            path = (
                documents.BUNDLED / f"{name}.toml" if bundled else documents.locate(data["settings"], documents.BUNDLED)
            )
            data = merged(documents.load(RelaySettings, path).as_scenario(), data)
        return with_typical_values(data) if data.get("plant") in ("typical", "settings") else data

    @model_validator(mode="after")
    def _sides_exist(self) -> Self:
        places = [getattr(event, key, "") for event in self.events for key in ("place", "winding", "breaker", "side")]
        places += [name.lstrip("-") for stream in self.streams for name in stream.channels]
        places += [name for name in ("tv", *FURTHER) if getattr(self, name)]
        if "tv" not in self.side_names and any(place.startswith("tv") for place in places):
            raise ValueError("tv needs a third winding; give transformer.tv_kv, and a vector_group like YNyn0d11")
        for name in (place[:3] for place in places if place[:3] in FURTHER and place[:3] not in self.side_names):
            raise ValueError(f"{name} needs a breaker of its own; add the table [{name}]")
        orders = {harmonic.order for side in self.sides if side.source for harmonic in side.source.harmonics}
        if len(orders) > _MAX_HARMONICS:
            raise ValueError(f"the sources have more than {_MAX_HARMONICS} orders of harmonics; leave some out")
        for event in self.events:
            if isinstance(event, Surge) and event.overvoltage:
                side = self.sides[self.side_names.index(event.side)]
                if not (side.source and side.arrester_pu):
                    raise ValueError(f"a surge needs {event.side}.source and arrester_pu; or set overvoltage = false")
        return self

    @model_validator(mode="after")
    def _parts_exist(self) -> Self:
        for event in self.events:
            if self.line and isinstance(event, TurnFault | WindingFault | TapStep):
                raise ValueError(f"a {event.kind} event needs a transformer; remove it or [line]")
            if not self.line and isinstance(event, Fault) and event.place == "line":
                raise ValueError('a fault with place = "line" needs a [line] table; add one')
        names = [stream.sv_id for stream in self.streams]
        for impairment in self.impairments:
            if impairment.stream not in (None, *names):
                raise ValueError(f"impairments: no stream {impairment.stream!r}; choose one of: {', '.join(names)}")
        return self

    @property
    def true_hz(self) -> float:
        return self.frequency_hz or self.nominal_hz

    @property
    def _winding_kv(self) -> list[float]:
        return [self.transformer.hv_kv] * 2 if self.line else self.transformer.rated_kv

    @property
    def side_names(self) -> list[str]:
        """The windings' own come first."""
        return [*WINDINGS[: len(self._winding_kv)], *(name for name in FURTHER if getattr(self, name))]

    @property
    def sides(self) -> list[Side]:
        return [getattr(self, name) or Side() for name in self.side_names]

    @property
    def rated_kv(self) -> list[float]:
        return [self._winding_kv[winding_number(name)] for name in self.side_names]

    @property
    def rated_a(self) -> list[float]:
        return [self.transformer.rated_mva * 1000 / math.sqrt(3) / kv for kv in self.rated_kv]

    @property
    def fault_s(self) -> float:
        """The moment that trip times count from: the last fault, or the closing onto it."""
        kinds = ("fault", "turn_fault", "winding_fault", "close", "supply")
        return max((event.at_s for event in self.events if event.kind in kinds), default=0.0)


def load_scenario(name: str | Path) -> Scenario:
    """Load a scenario file, or a bundled scenario by its name."""
    path = documents.locate(name, FOLDER)
    return documents.load(Scenario, path, context=path.parent)
