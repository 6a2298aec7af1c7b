"""A scenario file: the plant, what happens to it, the streams that carry it, and what the relay should do."""

import math
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from processbus import sv
from processbus.support import documents
from processbus.support.documents import AppId, FormatVersion, Mac, Positive, SvId, Table, VlanId
from processbus.support.trip_signals import Function
from sv_publisher.plant.equipment import HvSide, Line, Side, Transformer
from sv_publisher.plant.events import Event, Fault, Seconds, TapStep, TurnFault

FOLDER = documents.BUNDLED / "scenarios"
Channel = Annotated[str, Field(pattern=r"^(zero|[hl]v\.(i[abcng]|v[abcn]))$")]


class Stream(Table):
    sv_id: SvId
    app_id: AppId
    destination: Mac
    channels: list[Channel] = Field(min_length=1, max_length=32)
    """`hv.ia` and so on. `in` and `vn` are derived sums, `ig` is the neutral CT, and `zero` fills a gap."""
    sample_rate: int = Field(default=4000, ge=1000, le=20_000)
    asdus_per_frame: int = Field(default=1, ge=1, le=16)
    conf_rev: int = Field(default=1, ge=0, le=0xFFFFFFFF)
    smp_synch: int = Field(default=2, ge=0, le=255)
    vlan_id: VlanId | None = None
    simulated: bool = False
    """Sets the Edition 2 simulation bit."""
    redundancy: Literal["none", "prp", "hsr"] = "none"
    """Sends each frame twice. With two interfaces, one copy goes on each."""
    amperes_per_count: Positive = sv.AMPERES_PER_COUNT
    volts_per_count: Positive = sv.VOLTS_PER_COUNT

    @model_validator(mode="after")
    def _fits_a_frame(self) -> Self:
        if self.asdus_per_frame * (len(self.sv_id.encode()) + 8 * len(self.channels) + 24) > 1470:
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
    stream: SvId | None = None
    """Every stream when left out."""
    at_s: Seconds = 0.0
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
    functions: list[Function] = []
    """At least one of these operates."""
    within_s: Positive | None = None
    not_before_s: Seconds = 0.0
    """Both count from the last fault's start."""


class Scenario(Table):
    format: FormatVersion = 1
    description: str = Field(default="", max_length=500)
    settings: str = Field(default="ied", pattern=r"^\w+$")
    """The bundled settings that suit this bay, for `ied demo`."""
    duration_s: float = Field(default=1.0, ge=0.01, le=1e7)
    nominal_hz: Literal[50, 60] = 50
    frequency_hz: float | None = Field(default=None, ge=30, le=80)
    """The true frequency; nominal when left out."""
    angle_deg: float = Field(default=0.0, ge=-360, le=360)
    """The angle of phase A's source voltage, a sine, at time 0."""
    load_pu: float = Field(default=0.8, ge=0, le=5)
    power_factor: float = Field(default=0.85, ge=0.01, le=1)
    noise_percent: float = Field(default=0.1, ge=0, le=10)
    """White, RMS, of the rated value."""
    anti_alias_hz: float = Field(default=1500.0, ge=200, le=7000)
    breaker_time_s: float = Field(default=0.04, ge=0.02, le=1)
    """From the trip message to the contacts parting."""
    seed: int = Field(default=0, ge=0)
    expect: Expectation = Expectation()
    transformer: Transformer = Transformer()
    line: Line | None = None
    hv: HvSide = HvSide()
    lv: Side = Side()
    events: list[Event] = Field(default=[], max_length=32)
    streams: list[Stream] = Field(default=_reference_streams(), min_length=1, max_length=64)
    impairments: list[Impairment] = Field(default=[], max_length=256)

    @model_validator(mode="after")
    def _parts_exist(self) -> Self:
        for event in self.events:
            if self.line and isinstance(event, TurnFault | TapStep):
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
    def sides(self) -> tuple[Side, Side]:
        return self.hv, self.lv

    @property
    def rated_kv(self) -> tuple[float, float]:
        return self.transformer.hv_kv, self.transformer.hv_kv if self.line else self.transformer.lv_kv

    @property
    def rated_a(self) -> list[float]:
        return [self.transformer.rated_mva * 1000 / math.sqrt(3) / kv for kv in self.rated_kv]

    @property
    def fault_s(self) -> float:
        """The moment that trip times count from: the last fault, or the closing onto it."""
        kinds = ("fault", "turn_fault", "close", "supply")
        return max((event.at_s for event in self.events if event.kind in kinds), default=0.0)


def load_scenario(name: str | Path) -> Scenario:
    """Load a scenario file, or a bundled scenario by its name."""
    return documents.load(Scenario, documents.locate(name, FOLDER))
