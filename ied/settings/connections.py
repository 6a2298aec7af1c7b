"""Settings of what the relay is connected to: streams, CTs, and GOOSE in and out."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ied.settings.limits import MAX_GROUPS, MAX_OUTPUT_SIGNALS
from ied.settings.logic import Name
from processbus import sv
from processbus.support.documents import AppId, Mac, NonNegative, Phases, Positive, SvId, Table, VlanId, spelt
from processbus.support.sides import SideName
from processbus.support.three_phase import CtConnection
from processbus.support.trip_signals import LEAST_SIGNALS, SIGNALS, Function

LOWEST_RATE, HIGHEST_RATE = 1000, 15_360
Channel = Annotated[int, Field(ge=1, le=180)]
Channels = Annotated[list[Channel], Field(max_length=3)]
RecordChannel = Annotated[str, Field(min_length=1, max_length=128)] | Annotated[int, Field(ge=1)]
Segmenter = Literal["offset_filter", "line", "cosine", "lag"]
Restorer = Literal["extrapolation", "adaptive", "non_adaptive"]


class Stream(Table):
    sv_id: SvId
    """The svID that its frames carry."""
    app_id: AppId | None = None
    """When given, the frames' APPID must match."""
    destination: Mac | None = None
    """When given, their destination address must match."""
    source: Mac | None = None
    """When given, their source address must match."""
    vlan_id: VlanId | None = None
    """When given, their VLAN must match."""
    conf_rev: int | None = Field(default=None, ge=0, le=0xFFFFFFFF)
    """When left out, the first one seen."""
    sample_rate: int = Field(default=4000, ge=LOWEST_RATE, le=HIGHEST_RATE)
    """Samples a second."""
    amperes_per_count: Positive = sv.AMPERES_PER_COUNT
    """The primary current that one count stands for."""
    volts_per_count: Positive = sv.VOLTS_PER_COUNT
    """The primary voltage that one count stands for."""
    standby_for: SvId | None = None
    """The `sv_id` of a stream that this one stands in for when it fails. Both must have the same channels."""


class Corrector(Table):
    enabled: bool = True
    """False switches it off."""
    phases: Phases = "ABC"
    """The CTs it works on."""
    segmenter: Segmenter = "offset_filter"
    """How it finds where saturation begins."""
    restorer: Restorer = "extrapolation"
    """How it replaces the missing current."""
    gradual: bool = True
    """Also restore the gradual saturation of a steel core, by fitting its magnetising curve."""
    minimum_pu: float = Field(default=1.5, ge=0.2, le=100)
    """A CT is not believed to saturate below this instantaneous current, over rated peak."""
    offset_time_constant_s: float = Field(default=0.06, ge=0.005, le=1)
    """The network's, used until the current shows its own."""
    burden_ohm: Positive = 1.0
    """The resistance of the CT's secondary circuit. Only the `non_adaptive` restorer reads it."""
    burden_mh: NonNegative = 2.0
    """That circuit's inductance, for the same restorer."""
    saturated_mh: Positive = 0.38
    """The core's inductance in saturation, for the same restorer."""


class RecordChannels(Table):
    """A side's channels in a COMTRADE record, by name or number. When left out: `hv.ia`, `hv.va` and so on."""

    currents: tuple[RecordChannel, RecordChannel, RecordChannel]
    """Phases A, B and C."""
    voltages: tuple[RecordChannel, RecordChannel, RecordChannel] | None = None
    """Phases A, B and C, to earth."""
    neutral: RecordChannel | None = None
    """The neutral CT."""
    ct_ratio: Positive | None = None
    """Primary over secondary current. It replaces the record's own ratio."""
    vt_ratio: Positive | None = None
    """Primary over secondary voltage. It replaces the record's own ratio."""


class CtSet(Table):
    in_service: bool = True
    """A side out of service counts as carrying no current, and needs no stream."""
    stream: SvId | None = None
    """The `sv_id` that carries its currents."""
    currents: tuple[Channel, Channel, Channel] = (1, 2, 3)
    """Channel numbers of phases A, B and C, from 1."""
    polarity: Literal["into", "out_of"] = "into"
    """The direction of positive current, relative to the protected object."""
    corrector: Corrector = Corrector()
    record: RecordChannels | None = None


class Side(CtSet):
    rated_kv: float = Field(ge=0.1, le=2000)
    """The winding's rated voltage between phases."""
    voltages: Channels = [5, 6, 7]
    """Empty when there is no VT."""
    voltage_stream: SvId | None = None
    """The `sv_id` that carries its voltages, if that is not `stream`."""
    neutral: Channel | None = None
    """A measured neutral CT, positive from earth into the winding."""
    neutral_stream: SvId | None = None
    """The `sv_id` that carries its neutral current, if that is not `stream`."""
    neutral_polarity: Literal["into", "out_of"] = "into"
    """`out_of` if the neutral's current is positive towards earth."""
    ct_connection: CtConnection = "star"
    """With CTs in delta, phase A's channel carries Ia − Ib or Ia − Ic in primary amperes, √3 times the line current."""
    remove_zero_sequence: bool = True
    """Needed wherever there is an earth inside the zone."""

    def with_cts(self, cts: CtSet) -> "Side":
        """A further breaker's side: this winding with other CTs, and nothing else measured."""
        alone: dict[str, object] = {"voltages": [], "neutral": None, "voltage_stream": None, "neutral_stream": None}
        return self.model_copy(update=dict(cts) | alone)


class Sides(Table):
    hv: Side
    lv: Side | None = None
    tv: Side | None = None
    """The third winding."""
    hv2: CtSet | None = None
    """The CTs of a winding's second breaker, as in a ring bus or a breaker-and-a-half bay. Six sides in all may be."""
    hv3: CtSet | None = None
    lv2: CtSet | None = None
    lv3: CtSet | None = None
    tv2: CtSet | None = None
    tv3: CtSet | None = None


class ControlBlock(Table):
    destination: Mac = "01:0C:CD:01:00:01"
    """The multicast address that it sends to."""
    app_id: AppId = 0x0001
    """The APPID of its frames."""
    vlan_id: VlanId | None = None
    """When left out, frames have no tag, and so no priority. 0 gives a tag with the priority alone."""
    vlan_priority: int = Field(default=4, ge=0, le=7)
    """The priority in the VLAN tag."""
    conf_rev: int = Field(default=1, ge=0, le=0xFFFFFFFF)
    """The confRev that its messages carry."""
    first_repeat_s: float = Field(default=0.002, ge=0.001, le=0.1)
    """From a change to its first repeat. Each later gap doubles."""
    heartbeat_s: float = Field(default=1.0, ge=0.1, le=60)
    """The longest gap between messages."""


class GooseOutput(ControlBlock):
    trip_pulse_s: float = Field(default=0.15, ge=0.02, le=60)
    """The least time that a trip signal lasts."""
    latch: bool = False
    """Trip signals stay until they are reset."""
    booleans: int | None = Field(default=None, ge=LEAST_SIGNALS, le=len(SIGNALS))
    """How many signals the data set carries. When left out, up to the last function that is on."""


class FurtherOutput(ControlBlock):
    """A further GOOSE control block, with a data set of your choice."""

    name: Annotated[str, spelt("[A-Za-z][A-Za-z0-9_]{0,19}", "a letter, then up to 19 letters, digits or _")]
    """Of the data set. Its control block is `gcb` and this name."""
    destination: Mac
    """The multicast address that it sends to."""
    app_id: AppId
    """The APPID of its frames. Give each control block its own."""
    signals: list[Annotated[str, Field(max_length=64)]] = Field(min_length=1, max_length=MAX_OUTPUT_SIGNALS)
    """Each is a signal of the main data set, a result of the logic, or a breaker's trip like `hv.trip`."""


class GooseInput(Table):
    kind: Literal["breaker", "tap", "block", "reset", "signal", "group"]
    """What the value means. A `signal` is only read by the logic."""
    name: Name | None = None
    """By which the logic knows it. A `signal` needs one."""
    gocb_ref: str = Field(min_length=1, max_length=129)
    """The publisher's control block, as Wireshark shows gocbRef."""
    destination: Mac
    """The address that it sends to."""
    app_id: AppId | None = None
    """When given, the frames' APPID must match."""
    conf_rev: int | None = Field(default=None, ge=0, le=0xFFFFFFFF)
    """When given, their confRev must match."""
    entry: int = Field(default=1, ge=1, le=512)
    """The place in the data set, from 1, of the value or of its whole data object. Its quality is obeyed."""
    scl: str | None = Field(default=None, min_length=1, max_length=4096)
    """The publisher's SCL file, relative to this one. The value and its quality are then found by name."""
    side: SideName = "hv"
    """For `breaker`: true, or the double point `on`, is closed."""
    functions: list[Function] = []
    """For `block`; all when empty."""
    group: int | None = Field(default=None, ge=2, le=MAX_GROUPS)
    """For `group`: the one in force while this input is true. When left out, the input is the group's number."""

    @property
    def is_number(self) -> bool:
        return self.kind == "tap" or self.kind == "group" and not self.group

    @model_validator(mode="after")
    def _is_named_if_it_must_be(self) -> Self:
        if self.kind == "signal" and not self.name:
            raise ValueError('name: missing; give the signal one, like "buchholz"')
        if self.name and self.is_number:
            raise ValueError("name: the logic reads only inputs that are true or false; remove it")
        return self
