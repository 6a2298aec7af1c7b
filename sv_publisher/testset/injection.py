"""Injected values as a plan or the page gives them."""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from processbus.support import documents
from processbus.support.documents import Table
from processbus.support.kernel import Array
from sv_publisher.plant.network import SIGNALS
from sv_publisher.testset.faults import sequence_set
from sv_publisher.testset.relay import Relay
from sv_publisher.testset.waves import Waves, columns, nothing, rated_values

_TARGET_RULE = "a side, then .i or .v, then a, b, c or a sequence 1, 2 or 0, like hv.ia or lv.v1; or hv.ig"
Target = Annotated[str, documents.spelt(r"[hlt]v[23]?\.([iv][abc120]|ig)", _TARGET_RULE)]
Unit = Literal["pu", "primary"]
Hertz = Annotated[float, Field(ge=5, le=500)]


class Component(Table):
    """Components on one channel add up."""

    on: Target
    """A phase like `hv.ia` or `lv.vb`; a sequence like `hv.i1`, `hv.i2` or `hv.v0`; or the neutral CT, `hv.ig`."""
    magnitude: float = Field(default=0.0, ge=0, le=1e7)
    """RMS. Currents are positive into the zone, and voltages are to earth."""
    angle_deg: float = Field(default=0.0, ge=-720, le=720)
    """Of a sequence, that of its phase A."""
    harmonic: int = Field(default=1, ge=1, le=50)
    """The multiple of the fundamental."""
    offset: float = Field(default=0.0, ge=-1e7, le=1e7)
    """A direct value, in the same unit."""
    time_constant_s: float | None = Field(default=None, ge=1e-4, le=1e6)
    """With which the offset decays from the state's start. When left out, it stays."""

    @model_validator(mode="after")
    def _offset_has_no_sequence(self) -> Self:
        if self.offset and self.on[-1] in "12":
            raise ValueError(f"offset: a direct value has no sequence; give it on a phase, like {self.on[:-1]}a")
        return self

    def shape(self, relay: Relay) -> Array:
        """What a magnitude of 1 puts in each of SIGNALS."""
        phasors = nothing()
        if self.on[-1].isdigit():
            phasors[columns(self.on[:-3], self.on[-2])] = sequence_set(relay, int(self.on[-1]))
        else:
            phasors[SIGNALS.index(self.on)] = 1
        return phasors


Components = Annotated[list[Component], Field(max_length=64)]


def check_components(relay: Relay, components: Iterable[Component], frequency_hz: float) -> None:
    """Raises ValueError for what the streams cannot carry."""
    slowest = min(stream.sample_rate for stream in relay.streams)
    for component in components:
        named = (SIGNALS[column] for column in np.flatnonzero(component.shape(relay)))
        if component.on[:-3] not in relay.sides or not any(map(relay.carries, named)):
            raise ValueError(f"no stream carries {component.on}; inject another, or add it to a stream's channels")
        if 2 * component.harmonic * frequency_hz >= slowest:
            raise ValueError(
                f"harmonic {component.harmonic} is beyond half the sample rate, {slowest}; choose a lower one"
            )


def waves_of(relay: Relay, components: Sequence[Component], unit: Unit, frequency_hz: float) -> Waves:
    phasors: dict[int, Array] = defaultdict(nothing)
    offsets: dict[float, Array] = defaultdict(lambda: np.zeros(len(SIGNALS)))
    rated = rated_values(relay)
    for component in components:
        shape = component.shape(relay) / (np.where(rated > 0, rated, 1.0) if unit == "primary" else 1.0)
        phasors[component.harmonic] += shape * cmath.rect(component.magnitude, math.radians(component.angle_deg))
        if component.offset:
            offsets[component.time_constant_s or math.inf] += shape.real * component.offset
    return Waves(frequency_hz, dict(phasors), dict(offsets))


class Values(Table):
    """What `sv-publisher inject` starts with."""

    unit: Unit = "pu"
    """`primary` is amperes and volts."""
    frequency_hz: Hertz | None = None
    """Nominal when left out."""
    inject: Components = []

    def waves(self, relay: Relay) -> Waves:
        """Raises ValueError for what the streams cannot carry."""
        frequency_hz = self.frequency_hz or relay.nominal_hz
        check_components(relay, self.inject, frequency_hz)
        return waves_of(relay, self.inject, self.unit, frequency_hz)
