"""The relay under test, as a plan describes it: its bay, the streams that it subscribes, and its GOOSE signals."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, model_validator

from processbus.support import documents, vector_group
from processbus.support.documents import Positive, RelativePath, Table
from processbus.support.sides import SIDES, WINDINGS, SideName, winding_number
from processbus.support.three_phase import CtConnection, PhaseRotation
from processbus.support.trip_signals import SIGNALS, control_block_of, signal_count
from processbus.support.vector_group import VectorGroup, Winding
from sv_publisher.nameplate import RelayBay
from sv_publisher.scenario import Stream
from sv_publisher.typical import merged

SignalName = Annotated[str, documents.spelt(r"\w{1,40}", "up to 40 letters, digits or _, like zone_1")]
Place = Annotated[int, Field(strict=True, ge=1, le=512)] | Annotated[str, Field(min_length=1, max_length=256)]


class Side(Table):
    rated_kv: float = Field(ge=0.1, le=2000)
    """With `rated_mva`, it sets 1 pu."""
    ct_connection: CtConnection = "star"
    """Currents are always given as they flow in the lines."""


class ControlBlock(Table):
    gocb_ref: str = Field(min_length=1, max_length=129)
    """As Wireshark shows it."""
    scl: RelativePath | None = None
    """The relay's SCL file, relative to the plan."""
    signals: dict[SignalName, Place] = Field(min_length=1, max_length=128)
    """A name of your own for each. Its value is its entry in the data set, from 1; or with `scl` its name there, like
    `"PTRC1.Tr.general"`."""

    @model_validator(mode="after")
    def _names_need_scl(self) -> Self:
        for name, place in self.signals.items():
            if isinstance(place, str) and not self.scl:
                raise ValueError(
                    f"signals.{name}: a name needs the relay's SCL file; set scl, or give the entry's number"
                )
        return self


def describe(bay: RelayBay) -> dict[str, Any]:
    """Our own relay, with these settings."""
    sides = {name: side.model_dump(include={"rated_kv", "ct_connection"}) for name, side in bay.sides.items()}
    signals = {name: 2 * number + 1 for number, name in enumerate(SIGNALS[: signal_count(bay.model_extra or {})])}
    return {
        "nominal_hz": bay.frequency_hz,
        "phase_rotation": bay.phase_rotation,
        "rated_mva": bay.rated_mva,
        **({"vector_group": bay.transformer.vector_group} if bay.transformer else {}),
        "sides": sides,
        "streams": bay.published_streams(),
        "goose": [{"gocb_ref": control_block_of(bay.name), "signals": signals}],
    }


class Relay(Table):
    settings: str | None = Field(default=None, min_length=1, max_length=4096)
    """For our own relay: a bundled name, or a file relative to the plan. All that is left out here comes from it."""
    nominal_hz: Literal[50, 60] = 50
    """The network's nominal frequency."""
    phase_rotation: PhaseRotation = "ABC"
    """The order in which the network's phases peak."""
    rated_mva: Positive
    """With each side's voltage, it sets 1 pu."""
    vector_group: VectorGroup | None = None
    """The transformer's true one. Left out for a bay with one side."""
    sides: dict[SideName, Side]
    """One table for each, like `[relay.sides.hv]`; `hv2` is a second breaker's CTs on that winding."""
    streams: list[Stream] = Field(min_length=1, max_length=16)
    goose: list[ControlBlock] = Field(default=[], max_length=8)

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, data: Any, info: ValidationInfo) -> Any:
        if not isinstance(data, dict) or not isinstance(name := data.get("settings"), str):
            return data
        is_bundled = name in documents.bundled_names(documents.BUNDLED)
        path = documents.BUNDLED / f"{name}.toml" if is_bundled else (info.context or Path()) / name
        return merged(describe(documents.load(RelayBay, documents.locate(path, documents.BUNDLED))), data)

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        needed = WINDINGS[: len(vector_group.parse(self.vector_group)) if self.vector_group else 1]
        if {name[:2] for name in self.sides} != set(needed) or not set(needed) <= set(self.sides):
            bay = f"vector group {self.vector_group}" if self.vector_group else "a bay with no vector_group"
            raise ValueError(f"{bay} needs exactly these tables: sides.{', sides.'.join(needed)}")
        names = self.signal_names
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two signals are named {twice[0]}; rename one")
        return self

    @property
    def windings(self) -> dict[str, Winding]:
        windings = vector_group.parse(self.vector_group) if self.vector_group else [Winding("y", True, 0)]
        return {name: windings[winding_number(name)] for name in SIDES if name in self.sides}

    @property
    def signal_names(self) -> list[str]:
        return [name for block in self.goose for name in block.signals]

    def carries(self, signal: str) -> bool:
        """Whether a stream has a channel like `hv.ia`."""
        return any(channel.lstrip("-") == signal for stream in self.streams for channel in stream.channels)

    def rated_a(self, side: SideName) -> float:
        return self.rated_mva * 1000 / math.sqrt(3) / self.sides[side].rated_kv

    def rated_v(self, side: SideName) -> float:
        """To earth."""
        return self.sides[side].rated_kv * 1000 / math.sqrt(3)
