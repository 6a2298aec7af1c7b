"""One bay's settings file."""

import hashlib
import math
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from ied.settings import functions
from ied.settings.connections import GooseInput, GooseOutput, Side, Sides, Stream
from ied.settings.limits import MAX_INPUTS, MAX_SIDES, MAX_STAGES, MAX_STREAMS, SIDE_NAMES
from ied.settings.regions import Regions, load_regions
from processbus.data_objects import Layout
from processbus.errors import InputError
from processbus.support import documents, vector_group
from processbus.support.documents import FormatVersion, Table
from processbus.support.three_phase import CT_GAINS, PhaseRotation
from processbus.support.vector_group import VectorGroup

IedName = Annotated[
    str, documents.spelt("[A-Za-z][A-Za-z0-9_]{0,27}", "a letter, then up to 27 letters, digits or _, like North_T1")
]


class Transformer(Table):
    vector_group: VectorGroup
    impedance_percent: float = Field(default=12.0, ge=1, le=50)
    """The smallest between any two windings, on `rated_mva`."""
    hv_impedance_share: float = Field(default=0.47, ge=0.05, le=0.95)
    """The part of it that lies in the HV winding. Only simulations of this transformer use it."""
    ratio_range_percent: float = Field(default=10.0, ge=0, le=30)
    """How far the true ratio can be from the nameplate's, taps included."""
    tap_step_percent: float = Field(default=1.78, ge=-10, le=10)
    neutral_tap: int = Field(default=0, ge=-64, le=64)
    """With a `tap` input, each position above this adds a step to the HV turns."""


class Settings(Table):
    format: FormatVersion = 1
    name: IedName = "T1"
    """The IED name in GOOSE, SCL and MMS."""
    frequency_hz: Literal[50, 60] = 50
    phase_rotation: PhaseRotation = "ABC"
    """The order in which the network's phases peak. The vector group stays as the nameplate gives it."""
    rated_mva: float = Field(ge=0.01, le=5000)
    """With each side's `rated_kv`, it sets 1 pu."""
    mode: Literal["on", "test", "test_blocked"] = "on"
    """`test` accepts test-quality data and marks the outputs as test. `test_blocked` also keeps them false."""
    simulation: bool = False
    """Prefer streams with the simulation bit. The outputs are then marked as simulated."""
    accept_sync: Literal["global", "local", "any"] = "local"
    """`global`: smpSynch 2. `local`: any but 0, the same on every stream. `any`: trust smpCnt regardless."""
    max_delay_s: float = Field(default=0.02, ge=0.003, le=0.06)
    """How long one stream may lag another."""
    transformer: Transformer | None = None
    """Left out for a line bay, which has only the backup functions."""
    streams: list[Stream] = Field(default=[], max_length=MAX_STREAMS)
    sides: Sides
    differential: functions.Differential = functions.Differential()
    high_set: functions.HighSet = functions.HighSet()
    negative_sequence: functions.NegativeSequence = functions.NegativeSequence()
    turn_fault: functions.TurnFault = functions.TurnFault()
    model: functions.Model = functions.Model()
    open_ct: functions.OpenCt = functions.OpenCt()
    restricted_earth: list[functions.RestrictedEarth] = Field(default=[], max_length=MAX_SIDES)
    overcurrent: list[functions.Overcurrent] = Field(default=[], max_length=MAX_STAGES)
    distance: functions.Distance | None = None
    overflux: functions.Overflux | None = None
    breaker_failure: functions.BreakerFailure | None = None
    goose: GooseOutput = GooseOutput()
    inputs: list[GooseInput] = Field(default=[], max_length=MAX_INPUTS)
    _regions: Regions | None = PrivateAttr(None)
    _input_layouts: dict[int, Layout] = PrivateAttr({})

    @model_validator(mode="after")
    def _sides_match_the_windings(self) -> Self:
        count = len(vector_group.parse(self.transformer.vector_group)) if self.transformer else 1
        if [side is not None for _, side in self.sides] != [index < count for index in range(MAX_SIDES)]:
            what = (
                f"vector group {self.transformer.vector_group}" if self.transformer else "a bay with no [transformer]"
            )
            raise ValueError(f"sides: {what} needs exactly these tables: sides.{', sides.'.join(SIDE_NAMES[:count])}")
        if not self.live_sides:
            raise ValueError("sides: every side is out of service; set in_service = true on one")
        return self

    @model_validator(mode="after")
    def _streams_exist(self) -> Self:
        names = [stream.sv_id for stream in self.streams]
        if len(set(names)) < len(names):
            raise ValueError("streams: an sv_id is listed twice; list it once, and name it from several sides")
        for index, side in self.live_sides.items():
            where = f"sides.{SIDE_NAMES[index]}"
            if names and not side.stream:
                raise ValueError(f"{where}.stream: missing; choose one of: {', '.join(names)}")
            for key in ("stream", "voltage_stream", "neutral_stream"):
                if getattr(side, key) not in (None, *names):
                    raise ValueError(f"{where}.{key}: no [[streams]] entry has sv_id {getattr(side, key)!r}; add one")
            if len(set(side.currents)) < 3 or len(set(side.voltages)) not in (0, 3):
                raise ValueError(f"{where}: currents and voltages each need three different channels")
        return self

    @model_validator(mode="after")
    def _functions_have_inputs(self) -> Self:
        for key in ("restricted_earth", "overcurrent", "distance", "overflux", "inputs"):
            value = getattr(self, key)
            for entry in value if isinstance(value, list) else filter(None, [value]):
                side = getattr(self.sides, entry.side)
                if side is None:
                    raise ValueError(f"{key}: there is no sides.{entry.side}; choose another side")
                if key == "restricted_earth" and not (side.neutral or side.record and side.record.neutral):
                    raise ValueError(f"{key}: it needs a measured neutral CT; set sides.{entry.side}.neutral")
        return self

    @model_validator(mode="after")
    def _delta_cts_suffice(self) -> Self:
        windings = vector_group.parse(self.transformer.vector_group) if self.transformer else []
        joined = ["hv", *(SIDE_NAMES[at] for at, winding in enumerate(windings) if winding.connection == "a")]
        guarded = [element.side for element in self.restricted_earth]
        for key, names in (
            ("restricted_earth", [*guarded, *joined] if set(guarded) & set(joined) else guarded),
            ("overcurrent", [stage.side for stage in self.overcurrent if stage.quantity == "earth"]),
            ("distance", [self.distance.side] if self.distance else []),
        ):
            for name in (name for name in names if getattr(self.sides, name).ct_connection != "star"):
                raise ValueError(f"{key}: it needs earth current, which the delta CTs of sides.{name} lose; remove it")
        return self

    @property
    def all_sides(self) -> list[Side]:
        return [side for _, side in self.sides if side]

    @property
    def live_sides(self) -> dict[int, Side]:
        return {index: side for index, side in enumerate(self.all_sides) if side.in_service}

    @property
    def used_streams(self) -> list[Stream]:
        names = {name for s in self.live_sides.values() for name in (s.stream, s.voltage_stream, s.neutral_stream)}
        return [stream for stream in self.streams if stream.sv_id in names]

    @property
    def sample_rate(self) -> int:
        """The engine runs at the slowest stream's rate."""
        return min((stream.sample_rate for stream in self.used_streams), default=80 * self.frequency_hz)

    @property
    def regions(self) -> Regions | None:
        return self._regions

    @property
    def input_layouts(self) -> dict[int, Layout]:
        """Of the inputs that name an SCL file."""
        return self._input_layouts

    @property
    def nameplate(self) -> str:
        """What trained regions belong to."""
        if not self.transformer:
            return "no transformer"
        kv = "/".join(f"{side.rated_kv:g}" for side in self.all_sides)
        data = self.transformer
        return (
            f"{self.rated_mva:g} MVA, {kv} kV ±{data.ratio_range_percent:g} %, {data.vector_group}, "
            f"{data.impedance_percent:g} %, {self.frequency_hz} Hz"
        )

    @property
    def digest(self) -> str:
        """Changes with any setting or trained region, but not with comments or layout."""
        text = self.model_dump_json() + (self._regions.model_dump_json() if self._regions else "")
        text += str(self._input_layouts or "")
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def rated_a(self, side: int) -> float:
        return self.rated_mva * 1000 / math.sqrt(3) / self.all_sides[side].rated_kv

    def channel_peak_a(self, side: int) -> float:
        """What that side's channels peak at, at rated load."""
        return self.rated_a(side) * math.sqrt(2) * CT_GAINS[self.all_sides[side].ct_connection]


def _layout(entry: GooseInput, path: Path, where: str) -> Layout:
    from processbus import scl  # slow to import, and seldom needed

    try:
        return scl.layout_by_name(scl.read_goose_control(path, entry.gocb_ref), entry.entry - 1)
    except ValueError as error:
        raise InputError(f"{where}.entry: by {path.name}, {error}; give another entry") from None


def load_settings(name: str | Path, with_regions: bool = True) -> Settings:
    """Load a settings file, or a bundled one by its name."""
    path = documents.locate(name, documents.BUNDLED)
    settings = documents.load(Settings, path)
    if settings.turn_fault.regions and with_regions:
        settings._regions = load_regions(path.parent / settings.turn_fault.regions, settings.nameplate)
    settings._input_layouts = {
        number: _layout(entry, path.parent / entry.scl, f"{path}: inputs[{number + 1}]")
        for number, entry in enumerate(settings.inputs)
        if entry.scl
    }
    return settings
