"""Settings of the protection functions. Currents in pu are multiples of the side's rated current."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ied.settings.limits import MAX_ZONES
from processbus.support.documents import Table
from processbus.support.sides import WindingName

PhasorKind = Literal["fourier", "adaptive"]
Measure = Literal["localisation", "scaling", "transformation"]
Curve = Literal[
    "definite", "iec_standard", "iec_very", "iec_extremely", "iec_long", "ieee_moderately", "ieee_very",
    "ieee_extremely",
]  # fmt: skip
Delay = Annotated[float, Field(ge=0, le=3600)]
PerUnit = Annotated[float, Field(ge=0.01, le=200)]
Percent = Annotated[float, Field(ge=0, le=100)]
Reach = Annotated[float, Field(ge=0.01, le=10_000)]
Slope = Annotated[float, Field(ge=0.1, le=1.5)]


class Differential(Table):
    enabled: bool = True
    """False switches it off."""
    phasor: PhasorKind = "fourier"
    """How phasors are formed. `adaptive` needs no frequency, and settles a quarter of a cycle later."""
    restraint: Literal["largest", "half_sum"] = "largest"
    """The largest side's current, or half the sum of all sides'."""
    pickup_pu: float = Field(default=0.3, ge=0.1, le=2)
    """The least differential current that can trip."""
    corners_pu: tuple[PerUnit, PerUnit] = (1.0, 2.5)
    """The restraint at which each slope begins."""
    slopes: tuple[Slope, Slope] | None = None
    """When left out, 0.5 and 0.7 for `largest`, and 0.37 and 0.59 for `half_sum`."""
    second_harmonic_percent: Percent = 15.0
    """0 switches this block off."""
    fifth_harmonic_percent: Percent = 15.0
    """0 switches this block off."""
    cross_blocking: bool = True
    """A block in any phase with a sizeable differential current holds the others too."""
    angle_blocking: bool = True
    """Blocks from 6 % of second harmonic when it peaks together with the fundamental."""
    gap_blocking: bool = True
    """Blocks when the current rests near zero for a sixth of a cycle."""
    external_fault_detector: bool = True
    """Ask for a fault's shape while current from a fault outside may saturate the CTs."""
    waveform_release: bool = True
    """A clean sinusoid, or a whole cycle without a gap, overrides the blocks."""

    @model_validator(mode="after")
    def _corners_rise(self) -> Self:
        if self.corners_pu[0] >= self.corners_pu[1]:
            raise ValueError("corners_pu must rise; put the smaller one first")
        return self


class HighSet(Table):
    enabled: bool = True
    """False switches it off."""
    pickup_pu: float | None = Field(default=None, ge=2, le=100)
    """Above all inrush and through-fault current. When left out, 1.2 over the per-unit impedance, and at least 8."""


class NegativeSequence(Table):
    enabled: bool = True
    """False switches it off."""
    phasor: PhasorKind = "fourier"
    """How phasors are formed. `adaptive` needs no frequency, and settles a quarter of a cycle later."""
    pickup_pu: PerUnit = 0.04
    """Needed on two sides."""
    angle_deg: float = Field(default=60.0, ge=10, le=90)
    """How far apart the two sides' currents may be, both flowing into the zone."""


class TurnFault(Table):
    enabled: bool = True
    """False switches it off."""
    incremental: bool = True
    """Judge the differential against its own value two cycles earlier."""
    pickup_pu: float = Field(default=0.002, ge=0.001, le=1)
    """The least sudden rise of differential current. Noise, no load and missing voltages each raise it."""
    standing: bool = True
    """Also judge the differential against what the healthy bay was learnt to have: at load, between an
    inrush's pulses, and during a through fault."""
    station_service_kva: float | None = Field(default=None, ge=0, le=100_000)
    """The largest single-phase load inside the zone. It looks like shorted turns, so it sets the least that can be
    found. When left out: 0 if `pickup_pu` is given, and else 100, or 0.4 % of the rating if that is less."""
    measures: list[Measure] = ["localisation", "scaling", "transformation"]
    """The planes in use. The point must leave the blocking region on all of them. Empty: none."""
    regions: str | None = None
    """A file from `ied train`, relative to this one. When left out, the regions follow from the nameplate."""

    @model_validator(mode="before")
    @classmethod
    def _a_chosen_pickup_stands(cls, data: Any) -> Any:
        return {"station_service_kva": 0.0} | data if isinstance(data, dict) and "pickup_pu" in data else data


class Model(Table):
    enabled: bool = True
    """False switches it off."""
    form: Literal["inductance", "linear_core", "prediction"] = "linear_core"
    """How the current that no core can explain is judged."""
    pickup_pu: float = Field(default=0.12, ge=0.1, le=5)
    """The least such current that trips."""


class RestrictedEarth(Table):
    side: WindingName = "hv"
    """It needs a `neutral` channel."""
    phasor: PhasorKind = "fourier"
    """How phasors are formed. `adaptive` needs no frequency, and settles a quarter of a cycle later."""
    pickup_pu: PerUnit = 0.1
    """The least difference between the neutral's current and the phases' sum."""
    slope: Slope = 0.3
    """The share of the restraint that the difference must also exceed."""


class Overcurrent(Table):
    side: WindingName = "hv"
    """The side whose currents or voltages it measures."""
    quantity: Literal["phase", "earth", "negative_sequence", "positive_sequence"] = "phase"
    """`earth` is the sum of the phases."""
    pickup_pu: PerUnit
    """The current from which it times."""
    curve: Curve = "definite"
    """A definite time, or the inverse curve."""
    delay_s: Delay = 0.0
    """The definite time, or the least time of an inverse curve."""
    time_multiplier: float = Field(default=1.0, ge=0.01, le=100)
    """It multiplies an inverse curve's time: the TMS, or the time dial."""
    phasor: Literal["fourier", "adaptive", "fast", "fast_predecessor"] = "fourier"
    """The `fast` forms make up for CT saturation, and overshoot: see the manual for the margin."""
    fast_weight: float = Field(default=2.5, ge=0, le=5)
    """m in k = 1 + m (I/I1 − I1/I)."""
    fast_gain_limit: float = Field(default=8.0, ge=1, le=20)
    """The bound on k."""
    inrush_blocking: bool = True
    """Hold it while the current has the second harmonic of an inrush."""
    reset: Literal["instant", "definite", "curve"] = "instant"
    """What becomes of the time that has run when the current falls below the pickup: it is forgotten at once, kept for
    `reset_s`, or run back along t = `time_multiplier` × `reset_s` / (1 − M²), as an induction disc does."""
    reset_s: Annotated[float, Field(ge=0.01, le=3600)] | None = None
    """When left out with `curve`, that curve's own."""

    @model_validator(mode="after")
    def _can_reset(self) -> Self:
        if self.reset == "definite" and not self.reset_s:
            raise ValueError('reset_s: missing; reset = "definite" needs it')
        if self.reset == "curve" and self.curve == "definite":
            raise ValueError('reset = "curve" needs an inverse curve; choose one, or reset = "definite"')
        return self


class DirectionalOvercurrent(Overcurrent):
    """Phases are polarised by the positive-sequence voltage, with memory, and each sequence by its own voltage."""

    direction: Literal["forward", "reverse"] = "forward"
    """Forward is into the protected object."""
    angle_deg: float = Field(default=60.0, ge=-90, le=90)
    """How far a forward fault's current lags its polarising voltage: V1, or else −V0 or −V2."""
    sector_deg: float = Field(default=80.0, ge=20, le=88)
    """It operates this far to either side of that angle."""
    least_voltage_pu: float = Field(default=0.01, ge=0.005, le=0.5)
    """The V0 or V2 that it needs, over the rated phase voltage."""


class Thermal(Table):
    """The oil-immersed transformer of IEC 60076-7. Take the rises and the loss ratio from its heat run."""

    side: WindingName = "hv"
    """The side whose currents or voltages it measures."""
    cooling: Literal["distribution", "ONAN", "ONAF", "OF", "OD"] = "ONAF"
    """It chooses the standard's exponents and constants, and the defaults of the rises and times."""
    rated_pu: float = Field(default=1.0, ge=0.1, le=3)
    """The current at which the rises hold, if that winding or cooling stage has a rating of its own."""
    ambient_c: float = Field(default=20.0, ge=-50, le=60)
    """The temperature of the cooling air."""
    top_oil_rise_k: Annotated[float, Field(ge=10, le=90)] | None = None
    """Of the top oil over the air, at rated current."""
    hot_spot_rise_k: Annotated[float, Field(ge=5, le=60)] | None = None
    """Of the hot spot over the top oil, at rated current."""
    loss_ratio: float = Field(default=6.0, ge=1, le=1000)
    """The load loss at rated current, over the no-load loss."""
    oil_minutes: Annotated[float, Field(ge=1, le=600)] | None = None
    """The oil's time constant."""
    winding_minutes: Annotated[float, Field(ge=0.1, le=60)] | None = None
    """The winding's time constant."""
    paper: Literal["kraft", "upgraded"] = "kraft"
    """It ages at its normal rate at 98 °C, or at 110 °C if it is thermally upgraded."""
    alarm_c: float = Field(default=120.0, ge=40, le=200)
    """The hot-spot temperature that raises the `overheating` alarm."""
    trip_c: float = Field(default=140.0, ge=40, le=200)
    """The hot-spot temperature that trips. Above 140 °C, gas bubbles may form."""


class ThroughFault(Table):
    """It counts the faults that pass through the transformer, and adds up each phase's I²t."""

    side: WindingName = "hv"
    """The side whose currents or voltages it measures."""
    pickup_pu: float = Field(default=2.0, ge=1, le=50)
    """The through current from which it counts."""
    limit_pu2s: Annotated[float, Field(ge=0.1, le=1e7)] | None = None
    """The sum that raises its alarm, in pu² × s. When left out, 2 s of the most that the impedance lets through."""


class VoltageStage(Table):
    side: WindingName = "hv"
    """The side whose currents or voltages it measures."""
    pickup_pu: float = Field(ge=0.02, le=2)
    """Over the rated voltage."""
    delay_s: float = Field(default=1.0, ge=0.05, le=3600)
    """The definite time."""


class Overvoltage(VoltageStage):
    quantity: Literal["phase_to_phase", "phase_to_earth"] = "phase_to_phase"
    """An earth fault outside raises the other phases' voltages to earth."""
    phases: Literal["any", "all"] = "any"
    """How many of the three must be beyond the pickup."""


class Undervoltage(Overvoltage):
    dead_pu: float = Field(default=0.2, ge=0, le=1)
    """With all three below this, the side counts as switched off, and the stage rests. 0: it never does."""


class FrequencyStage(Table):
    side: WindingName = "hv"
    """The side whose currents or voltages it measures."""
    pickup_hz: float = Field(ge=43.5, le=66.5)
    """Up to 6.5 Hz from nominal."""
    delay_s: float = Field(default=0.5, ge=0.1, le=3600)
    """The definite time. A shorter one than 0.1 s could not tell a jump of phase from a change of frequency."""
    least_voltage_pu: float = Field(default=0.6, ge=0.2, le=0.95)
    """Below this it does not measure, since motors that run down keep a voltage of falling frequency."""


class Rocof(Table):
    """The rate of change of frequency, measured over 0.1 s."""

    side: WindingName = "hv"
    """The side whose currents or voltages it measures."""
    direction: Literal["falling", "rising"] = "falling"
    """Of the frequency."""
    pickup_hz_per_s: float = Field(ge=0.1, le=10)
    """The rate from which it times."""
    delay_s: float = Field(default=0.3, ge=0.2, le=60)
    """The definite time."""
    least_voltage_pu: float = Field(default=0.6, ge=0.2, le=0.95)
    """Below this it does not measure."""


class Zone(Table):
    shape: Literal["quadrilateral", "mho"] = "quadrilateral"
    """The zone's outline in the R–X plane."""
    direction: Literal["forward", "reverse"] = "forward"
    """Forward is into the protected object."""
    reactance_ohm: Reach
    """The reach, in primary ohms at nominal frequency."""
    resistance_ohm: Reach | None = None
    """A quadrilateral's width either side of the line; the same as the reach when left out."""
    delay_s: Delay = 0.0
    """From the fault's start to the trip."""


class Distance(Table):
    side: WindingName = "hv"
    """The side whose currents or voltages it measures."""
    estimator: Literal["line_model", "fourier", "two_samples", "three_samples"] = "line_model"
    """How the impedance is computed."""
    phasor: PhasorKind = "fourier"
    """For the `fourier` estimator."""
    frequency_correction: float = Field(default=1.0, ge=0, le=2)
    """How much of the measured frequency deviation the estimator allows for."""
    r1_ohm: float = Field(ge=0, le=10_000)
    """The whole protected object's positive-sequence resistance, in primary ohms."""
    x1_ohm: Reach
    """The whole protected object, positive sequence."""
    r0_ohm: float | None = Field(default=None, ge=0, le=10_000)
    """Its zero-sequence resistance; the same as `r1_ohm` when left out."""
    x0_ohm: Reach | None = None
    """Zero sequence; the same as the positive when left out."""
    length_km: Reach | None = None
    """Gives the distance to the fault."""
    minimum_current_pu: PerUnit = 0.2
    """A loop with less current is not measured."""
    inrush_blocking: bool = True
    """Hold it while the current has the second harmonic of an inrush."""
    zones: list[Zone] = Field(min_length=1, max_length=MAX_ZONES)


class Overflux(Table):
    side: WindingName = "hv"
    """The side whose currents or voltages it measures."""
    phasor: PhasorKind = "fourier"
    """How phasors are formed. `adaptive` needs no frequency, and settles a quarter of a cycle later."""
    pickup_pu: float = Field(default=1.12, ge=1.01, le=2)
    """Volts per hertz, over rated."""
    delay_s: Delay = 2.0
    """The least time."""
    time_multiplier: float = Field(default=1.0, ge=0, le=100)
    """Of t = 0.18 s / (V/Hz − 1)². 0 gives definite time."""


class BreakerFailure(Table):
    delay_s: float = Field(default=0.4, ge=0.05, le=10)
    """How long after a trip the current may still flow."""
    current_pu: PerUnit = 0.05
    """The current above which a breaker counts as still closed."""


class OpenCt(Table):
    enabled: bool = True
    """False switches it off."""
    raised_pickup_pu: PerUnit = 1.5
    """The differential's pickup while a CT circuit is open."""
