"""One bay's settings file."""

import hashlib
import math
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from ied.settings import consistency, functions, limits
from ied.settings.connections import ControlBlock, FurtherOutput, GooseInput, GooseOutput, Side, Sides, Stream
from ied.settings.logic import Result, Step, program, vocabulary
from ied.settings.operation import Clock, Control
from ied.settings.regions import Regions, load_regions
from processbus.data_objects import Layout
from processbus.errors import InputError
from processbus.support import documents
from processbus.support.documents import FormatVersion, Table
from processbus.support.sides import SIDES, SideName, winding_number
from processbus.support.three_phase import CT_GAINS, PhaseRotation
from processbus.support.trip_signals import FUNCTIONS, SIGNALS, signal_count
from processbus.support.vector_group import VectorGroup, Winding, parse

IedName = Annotated[
    str, documents.spelt("[A-Za-z][A-Za-z0-9_]{0,27}", "a letter, then up to 27 letters, digits or _, like North_T1")
]


class Transformer(Table):
    vector_group: VectorGroup
    """As the nameplate gives it, like `YNd11`, `Dyn1` or `YNyn0d11`."""
    impedance_percent: float = Field(default=12.0, ge=1, le=50)
    """The smallest between any two windings, on `rated_mva`."""
    hv_impedance_share: float = Field(default=0.47, ge=0.05, le=0.95)
    """The part of it that lies in the HV winding. Only simulations of this transformer use it."""
    ratio_range_percent: float = Field(default=10.0, ge=0, le=30)
    """How far the true ratio can be from the nameplate's, taps included."""
    tap_step_percent: float = Field(default=1.78, ge=-10, le=10)
    """The change of HV voltage for each position of the tap changer."""
    neutral_tap: int = Field(default=0, ge=-64, le=64)
    """With a `tap` input, each position above this adds a step to the HV turns."""


class Settings(Table):
    format: FormatVersion = 1
    """The version of this file's format."""
    name: IedName = "T1"
    """The IED name in GOOSE, SCL and MMS."""
    frequency_hz: Literal[50, 60] = 50
    """The network's nominal frequency. The true one is tracked."""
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
    streams: list[Stream] = Field(default=[], max_length=limits.MAX_STREAMS)
    sides: Sides
    differential: functions.Differential = functions.Differential()
    high_set: functions.HighSet = functions.HighSet()
    negative_sequence: functions.NegativeSequence = functions.NegativeSequence()
    turn_fault: functions.TurnFault = functions.TurnFault()
    model: functions.Model = functions.Model()
    open_ct: functions.OpenCt = functions.OpenCt()
    restricted_earth: list[functions.RestrictedEarth] = Field(default=[], max_length=limits.MAX_WINDINGS)
    overcurrent: list[functions.Overcurrent] = Field(default=[], max_length=limits.MAX_STAGES)
    distance: functions.Distance | None = None
    overflux: functions.Overflux | None = None
    breaker_failure: functions.BreakerFailure | None = None
    directional_overcurrent: list[functions.DirectionalOvercurrent] = Field(default=[], max_length=limits.MAX_STAGES)
    thermal: functions.Thermal | None = None
    through_fault: functions.ThroughFault | None = None
    overvoltage: list[functions.Overvoltage] = Field(default=[], max_length=limits.MAX_LEVELS)
    undervoltage: list[functions.Undervoltage] = Field(default=[], max_length=limits.MAX_LEVELS)
    residual_voltage: list[functions.VoltageStage] = Field(default=[], max_length=limits.MAX_LEVELS)
    """It measures V0, which is 1 pu in a solid earth fault on an unearthed side."""
    overfrequency: list[functions.FrequencyStage] = Field(default=[], max_length=limits.MAX_LEVELS)
    underfrequency: list[functions.FrequencyStage] = Field(default=[], max_length=limits.MAX_LEVELS)
    rocof: list[functions.Rocof] = Field(default=[], max_length=limits.MAX_LEVELS)
    logic: list[Result] = Field(default=[], max_length=limits.MAX_RESULTS)
    trip_matrix: dict[Annotated[str, Field(max_length=64)], list[SideName]] = Field(default={}, max_length=128)
    """The breakers that a function, a stage like `"overcurrent[2]"` or a result of the logic trips. When left out, a
    function trips them all, but for `through_fault`; and a result trips none."""
    groups: list[dict[str, Any]] = Field(default=[], max_length=limits.MAX_GROUPS - 1)
    """Setting groups 2, 3 and so on, each with the keys in which it differs from group 1, the rest of the file."""
    goose: GooseOutput = GooseOutput()
    outputs: list[FurtherOutput] = Field(default=[], max_length=limits.MAX_OUTPUTS)
    inputs: list[GooseInput] = Field(default=[], max_length=limits.MAX_INPUTS)
    control: Control = Control()
    clock: Clock = Clock()
    _regions: Regions | None = PrivateAttr(None)
    _input_layouts: dict[int, Layout] = PrivateAttr({})
    _group: int = PrivateAttr(1)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for check in consistency.CHECKS:
            check(self)
        return self

    def in_group(self, number: int) -> "Settings":
        """From group 1. A table changes key by key, a list as a whole, and `false` takes a table away."""
        if not 1 <= number <= self.group_count:
            raise InputError(f"{self.name}: there is no setting group {number}; choose from 1 to {self.group_count}")
        if number == self._group:
            return self
        data, changes = self.model_dump(exclude_unset=True, exclude={"groups"}), self.groups[number - 2]
        data["inputs"] = [entry for entry in data.get("inputs", []) if entry["kind"] != "group" or entry.get("name")]
        for entry in data["inputs"]:
            entry.update({"kind": "signal"} if entry["kind"] == "group" else {})
        for key, value in changes.items():
            both = isinstance(value, dict) and data.get(key)
            data[key] = data[key] | value if both and isinstance(data[key], dict) else None if value is False else value
        checked = documents.validate(Settings, data, f"group {number}")
        settings = self.model_copy(update={key: getattr(checked, key) for key in changes})
        settings._group = number
        return settings.with_signal_count(self.signal_count)

    @property
    def group(self) -> int:
        return self._group

    @property
    def is_under_test(self) -> bool:
        return self.mode != "on" or self.simulation

    @property
    def group_count(self) -> int:
        return 1 + len(self.groups)

    @property
    def side_names(self) -> list[str]:
        """The windings' own come first."""
        return [name for name in SIDES if getattr(self.sides, name)]

    @property
    def winding_connections(self) -> list[Winding]:
        """As the vector group gives them; none in a bay without a transformer."""
        return parse(self.transformer.vector_group) if self.transformer else []

    @property
    def windings(self) -> list[Side]:
        return [side for _, side in self.sides if isinstance(side, Side)]

    @property
    def all_sides(self) -> list[Side]:
        return [
            side if isinstance(side, Side) else self.windings[winding_number(name)].with_cts(side)
            for name, side in self.sides
            if side
        ]

    @property
    def live_sides(self) -> dict[int, Side]:
        return {index: side for index, side in enumerate(self.all_sides) if side.in_service}

    @property
    def used_streams(self) -> list[Stream]:
        names = {name for s in self.live_sides.values() for name in (s.stream, s.voltage_stream, s.neutral_stream)}
        return [stream for stream in self.streams if (stream.standby_for or stream.sv_id) in names]

    def logic_steps(self) -> list[list[Step]]:
        inputs, results = [entry.name for entry in self.inputs], [result.name for result in self.logic]
        return program(self.logic, vocabulary(self.side_names, inputs, results)) if results or any(inputs) else []

    def breakers_of(self, name: str, stage: int = 0) -> list[str]:
        """Those that a function's stage trips. The logic's stages are its results."""
        if name == "logic":
            return [side for result in self.logic[stage : stage + 1] for side in self.trip_matrix.get(result.name, [])]
        usual = [] if name == "through_fault" else self.side_names
        return list(self.trip_matrix.get(f"{name}[{stage + 1}]", self.trip_matrix.get(name, usual)))

    def breaker_bits(self, name: str, stages: int) -> list[int]:
        """The same with a bit per side: for each stage, or with no trip matrix once for all."""
        bits = {side: 1 << index for index, side in enumerate(self.side_names)}
        distinct = range(stages if self.trip_matrix else 1)
        return [sum(bits[side] for side in set(self.breakers_of(name, stage))) for stage in distinct]

    @property
    def control_blocks(self) -> list[ControlBlock]:
        return [self.goose, *self.outputs]

    @property
    def output_signals(self) -> list[str]:
        return [*SIGNALS, *(f"{name}.trip" for name in self.side_names), *(result.name for result in self.logic)]

    @property
    def signal_count(self) -> int:
        """Of the main GOOSE data set."""
        return signal_count(dict(self) | {"goose": dict(self.goose)})

    def with_signal_count(self, count: int) -> "Settings":
        """For a change that subscribers must not notice."""
        if count == self.signal_count:
            return self
        return self.model_copy(update={"goose": self.goose.model_copy(update={"booleans": count})})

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
        kv = "/".join(f"{side.rated_kv:g}" for side in self.windings)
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


def enabled_functions(settings: Settings) -> list[str]:
    """A function that is on by default needs a transformer. Any other is on when its table is given."""

    def is_on(name: str) -> bool:
        given = getattr(settings, name)
        if not hasattr(given, "enabled"):
            return bool(given)
        return given.enabled and bool(settings.transformer)

    return [name for name in FUNCTIONS if is_on(name)]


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
