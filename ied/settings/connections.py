"""Settings of what the relay is connected to: streams, CTs, and GOOSE in and out."""

from typing import Annotated, Literal

from pydantic import Field

from ied.settings.functions import SideName
from processbus import sv
from processbus.support.documents import AppId, Mac, NonNegative, Phases, Positive, SvId, Table, VlanId
from processbus.support.three_phase import CtConnection
from processbus.support.trip_signals import Function

Channel = Annotated[int, Field(ge=1, le=180)]
Channels = Annotated[list[Channel], Field(max_length=3)]
RecordChannel = Annotated[str, Field(min_length=1, max_length=128)] | Annotated[int, Field(ge=1)]
Segmenter = Literal["offset_filter", "line", "cosine", "lag"]
Restorer = Literal["extrapolation", "adaptive", "non_adaptive"]


class Stream(Table):
    sv_id: SvId
    app_id: AppId | None = None
    destination: Mac | None = None
    source: Mac | None = None
    vlan_id: VlanId | None = None
    """Each of these four must match when given."""
    conf_rev: int | None = Field(default=None, ge=0, le=0xFFFFFFFF)
    """When left out, the first one seen."""
    sample_rate: int = Field(default=4000, ge=1000, le=15_360)
    amperes_per_count: Positive = sv.AMPERES_PER_COUNT
    volts_per_count: Positive = sv.VOLTS_PER_COUNT


class Corrector(Table):
    enabled: bool = True
    phases: Phases = "ABC"
    """The CTs it works on."""
    segmenter: Segmenter = "offset_filter"
    restorer: Restorer = "extrapolation"
    minimum_pu: float = Field(default=1.5, ge=0.2, le=100)
    """A CT is not believed to saturate below this instantaneous current, over rated peak."""
    offset_time_constant_s: float = Field(default=0.06, ge=0.005, le=1)
    """The network's, used until the current shows its own."""
    burden_ohm: Positive = 1.0
    burden_mh: NonNegative = 2.0
    saturated_mh: Positive = 0.38
    """These three describe the CT to the `non_adaptive` restorer alone."""


class RecordChannels(Table):
    """A side's channels in a COMTRADE record, by name or number. When left out: `hv.ia`, `hv.va` and so on."""

    currents: tuple[RecordChannel, RecordChannel, RecordChannel]
    voltages: tuple[RecordChannel, RecordChannel, RecordChannel] | None = None
    neutral: RecordChannel | None = None
    ct_ratio: Positive | None = None
    vt_ratio: Positive | None = None
    """Each replaces the record's own primary-to-secondary ratio."""


class Side(Table):
    rated_kv: float = Field(ge=0.1, le=2000)
    in_service: bool = True
    """A side out of service counts as carrying no current, and needs no stream."""
    stream: SvId | None = None
    """The `sv_id` that carries its currents."""
    currents: tuple[Channel, Channel, Channel] = (1, 2, 3)
    """Channel numbers of phases A, B and C, from 1."""
    voltages: Channels = [5, 6, 7]
    """Empty when there is no VT."""
    voltage_stream: SvId | None = None
    neutral: Channel | None = None
    """A measured neutral CT, positive from earth into the winding."""
    neutral_stream: SvId | None = None
    polarity: Literal["into", "out_of"] = "into"
    """The direction of positive current, relative to the protected object."""
    neutral_polarity: Literal["into", "out_of"] = "into"
    ct_connection: CtConnection = "star"
    """With CTs in delta, phase A's channel carries Ia − Ib or Ia − Ic in primary amperes, √3 times the line current."""
    remove_zero_sequence: bool = True
    """Needed wherever there is an earth inside the zone."""
    corrector: Corrector = Corrector()
    record: RecordChannels | None = None


class Sides(Table):
    hv: Side
    lv: Side | None = None
    tv: Side | None = None
    """The third winding."""


class GooseOutput(Table):
    destination: Mac = "01:0C:CD:01:00:01"
    app_id: AppId = 0x0001
    vlan_id: VlanId | None = None
    """When left out, frames have no tag, and so no priority. 0 gives a tag with the priority alone."""
    vlan_priority: int = Field(default=4, ge=0, le=7)
    conf_rev: int = Field(default=1, ge=0, le=0xFFFFFFFF)
    first_repeat_s: float = Field(default=0.002, ge=0.001, le=0.1)
    heartbeat_s: float = Field(default=1.0, ge=0.1, le=60)
    trip_pulse_s: float = Field(default=0.15, ge=0.02, le=60)
    """The least time that a trip signal lasts."""
    latch: bool = False
    """Trip signals stay until they are reset."""


class GooseInput(Table):
    kind: Literal["breaker", "tap", "block", "reset"]
    gocb_ref: str = Field(min_length=1, max_length=129)
    destination: Mac
    app_id: AppId | None = None
    conf_rev: int | None = Field(default=None, ge=0, le=0xFFFFFFFF)
    entry: int = Field(default=1, ge=1, le=512)
    """The place in the data set, from 1, of the value or of its whole data object. Its quality is obeyed."""
    scl: str | None = Field(default=None, min_length=1, max_length=4096)
    """The publisher's SCL file, relative to this one. The value and its quality are then found by name."""
    side: SideName = "hv"
    """For `breaker`: true, or the double point `on`, is closed."""
    functions: list[Function] = []
    """For `block`; all when empty."""
