"""What the simulator takes from a relay's settings file: the nameplate, and how the streams are laid out."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field, field_validator

from processbus import sv
from processbus.support.documents import AppId, Mac, Positive, SvId, VlanId
from processbus.support.sides import FURTHER, SIDES, WINDINGS, SideName, winding_of
from processbus.support.vector_group import VectorGroup

_USUAL_CHANNELS = 8


class _Transformer(BaseModel):
    vector_group: VectorGroup
    impedance_percent: Positive = 12.0
    hv_impedance_share: Positive | None = None


class _Stream(BaseModel):
    sv_id: SvId
    app_id: AppId | None = None
    destination: Mac | None = None
    vlan_id: VlanId | None = None
    conf_rev: int | None = None
    sample_rate: int = 4000
    standby_for: SvId | None = Field(default=None, exclude=True)
    amperes_per_count: Positive = sv.AMPERES_PER_COUNT
    volts_per_count: Positive = sv.VOLTS_PER_COUNT


class _Side(BaseModel):
    rated_kv: Positive
    in_service: bool = True
    stream: SvId | None = None
    currents: tuple[int, int, int] = (1, 2, 3)
    voltages: list[int] = [5, 6, 7]
    voltage_stream: SvId | None = None
    neutral: int | None = None
    neutral_stream: SvId | None = None
    ct_connection: str = "star"
    polarity: str = "into"
    neutral_polarity: str = "into"

    def channels(self, name: str, sv_id: str) -> dict[int, str]:
        """What this side puts in a stream, by channel number."""
        sign, neutral_sign = ("" if way == "into" else "-" for way in (self.polarity, self.neutral_polarity))
        found: dict[int, str] = {}
        for stream, numbers, prefix, letters in (
            (self.stream, self.currents, f"{sign}{name}.i", "abc"),
            (self.voltage_stream, self.voltages, f"{name}.v", "abc"),
            (self.neutral_stream, [self.neutral] if self.neutral else [], f"{neutral_sign}{name}.i", "g"),
        ):
            if (stream or self.stream) == sv_id:
                found |= {number: prefix + letter for number, letter in zip(numbers, letters, strict=False)}
        return found


class RelayBay(BaseModel):
    """The relay checks the rest of its file itself."""

    model_config = ConfigDict(extra="allow")

    name: str = "T1"
    frequency_hz: int = 50
    phase_rotation: str = "ABC"
    rated_mva: Positive
    transformer: _Transformer | None = None
    streams: list[_Stream] = []
    sides: dict[SideName, _Side]

    @field_validator("sides", mode="before")
    @classmethod
    def _further_sides_have_their_windings_rating(cls, sides: Any) -> Any:
        if not isinstance(sides, dict) or not all(isinstance(side, dict) for side in sides.values()):
            return sides
        filled = {name: sides[name] for name in SIDES if name in sides} | sides
        for name in set(FURTHER) & set(sides):
            own = sides.get(winding_of(name), {})
            filled[name] = sides[name] | {key: own[key] for key in ("rated_kv", "ct_connection") if key in own}
            filled[name]["voltages"] = []
        return filled

    def _stream(self, number: int, stream: _Stream) -> dict[str, Any]:
        used = {
            channel: signal
            for name, side in self.sides.items()
            for channel, signal in side.channels(name, stream.standby_for or stream.sv_id).items()
        }
        # As in 9-2LE, the sum of three phases follows them.
        sums = {channel + 1: signal[:-1] + "n" for channel, signal in used.items() if signal.endswith("c")}
        channels = [(sums | used).get(channel, "zero") for channel in range(1, max([_USUAL_CHANNELS, *used]) + 1)]
        address = {"app_id": 0x4000 + number, "destination": f"01:0C:CD:04:00:{number + 1:02X}"}
        return address | stream.model_dump(exclude_none=True) | {"channels": channels}

    def published_streams(self) -> list[dict[str, Any]]:
        return [self._stream(*pair) for pair in enumerate(self.streams)]


class RelaySettings(RelayBay):
    """Of a transformer's bay."""

    transformer: _Transformer
    sides: dict[SideName, _Side] = Field(min_length=2)

    def as_scenario(self) -> dict[str, Any]:
        transformer = {f"{name}_kv": side.rated_kv for name, side in self.sides.items() if name in WINDINGS} | {
            "rated_mva": self.rated_mva,
            "vector_group": self.transformer.vector_group,
            "impedance_percent": self.transformer.impedance_percent,
        }
        if self.transformer.hv_impedance_share:
            transformer["hv_share"] = self.transformer.hv_impedance_share
        data: dict[str, Any] = {
            name: {"closed": side.in_service, "ct_connection": side.ct_connection} for name, side in self.sides.items()
        }
        if self.streams:
            data["streams"] = self.published_streams()
        return data | {
            "nominal_hz": self.frequency_hz,
            "phase_rotation": self.phase_rotation,
            "transformer": transformer,
        }
