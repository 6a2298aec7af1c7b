"""Derives a test plan from a settings file. Every expected value is a setting, or the manual's word on one."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

from ied.relay.protection import differential, high_set, overflux, thermal, through_fault
from ied.settings import Settings
from ied.settings.relay import enabled_functions
from processbus.support.sides import WINDINGS
from sv_publisher.nameplate import RelayBay
from sv_publisher.testset.checks import overcurrent
from sv_publisher.testset.checks.directional import DirectionalOvercurrent
from sv_publisher.testset.checks.overcurrent import Overcurrent
from sv_publisher.testset.relay import describe
from sv_publisher.testset.tester import PATIENCE_S, RISE_S

Table = dict[str, Any]
_OFF_NOMINAL_HZ = 2
_UNIT_FUNCTIONS = ("differential", "high_set", "negative_sequence", "turn_fault", "model", "restricted_earth")
_SUPPLY_FUNCTIONS = ("overvoltage", "undervoltage", "residual_voltage", "overfrequency", "underfrequency", "rocof")
_FILLING_S = 10.0
_STARTING_MULTIPLE = 5  # of a pickup: a current that is sure to trip
_LATE_SHARE = 1.02  # of a stage's time: its tolerance, with a margin


def _sides(settings: Settings) -> list[str]:
    return [settings.side_names[index] for index in settings.live_sides]


def _is_measured(settings: Settings, function: str, side: str, needs: str = "currents") -> bool:
    given = getattr(settings.sides, side)
    if not (given.in_service and getattr(given, needs)):
        warnings.warn(f"{function} is not tested, since sides.{side} gives it no {needs}", stacklevel=1)
    return bool(given.in_service and getattr(given, needs))


def _unit_tests(settings: Settings) -> Iterator[Table]:
    given, sides = settings.differential, _sides(settings)
    enabled = [name for name in enabled_functions(settings) if name in _UNIT_FUNCTIONS]
    if settings.transformer and enabled and len(sides) > 1:
        yield {"kind": "stability", "signal": enabled[0], "also": enabled[1:], "sides": sides}
    if "differential" in enabled:
        keys = {"restraint", "pickup_pu", "corners_pu", "second_harmonic_percent", "fifth_harmonic_percent"}
        slopes = given.slopes or differential.DEFAULT_SLOPES[given.restraint]
        yield {"kind": "differential", "signal": "differential", "sides": sides, "slopes": slopes} | given.model_dump(
            include=keys
        )
    if "high_set" in enabled:
        yield {"kind": "high_set", "signal": "high_set", "side": sides[0], "pickup_pu": high_set.pickup_pu(settings)}
    for element in settings.restricted_earth:
        if _is_measured(settings, "restricted_earth", element.side, "neutral"):
            named = {"kind": "restricted_earth", "name": f"restricted earth, {element.side.upper()}"}
            yield named | {"signal": "restricted_earth"} | element.model_dump(include={"side", "pickup_pu", "slope"})


def _stages(settings: Settings, function: str = "overcurrent") -> list[Overcurrent]:
    check = Overcurrent if function == "overcurrent" else DirectionalOvercurrent
    common: Table = {"kind": function, "signal": function, "pulse_s": settings.goose.trip_pulse_s}
    return [
        check(
            name=f"{function}[{number}]",
            **common,
            **stage.model_dump(include=set(check.model_fields), exclude_none=True),
        )
        for number, stage in enumerate(getattr(settings, function), 1)
    ]


def _rivals(stages: list[Overcurrent], stage: Overcurrent, multiple: float, within_s: float) -> list[str]:
    """All stages share one signal. These would raise it first, or at about the same time."""
    sequence, share = overcurrent.sequence_of(stage.quantity)

    def time_s(other: Overcurrent) -> float:
        own_sequence, own_share = overcurrent.sequence_of(other.quantity)
        sees = other.side == stage.side and (other.quantity == "phase" or own_sequence == sequence)
        return other.time_s(_LATE_SHARE * sees * multiple * stage.pickup_pu * share / own_share / other.pickup_pu)

    return [other.name for other in stages if other is not stage and time_s(other) < _LATE_SHARE * within_s]


def _overcurrent_tests(settings: Settings, function: str, needs: str) -> Iterator[Table]:
    """Another stage is switched off only if it cannot be kept out of the way, so that the plan runs live too."""
    stages = _stages(settings, function)
    for stage in (one for one in stages if _is_measured(settings, one.name, one.side, needs)):
        by_time = {
            multiple: _rivals(stages, stage, multiple, stage.time_s(multiple)) for multiple in stage.timed_multiples
        }
        clear = [multiple for multiple, rivals in by_time.items() if not rivals]
        switch_off = [] if clear else [name for rivals in by_time.values() for name in rivals]
        for multiple in (overcurrent.NEAR_PICKUP, 2.0) if stage.is_timed_by_its_curve else (overcurrent.OPERATING,):
            switch_off += _rivals(stages, stage, multiple, stage.time_s(multiple) + RISE_S + PATIENCE_S)
        table = stage.model_dump(exclude_unset=True) | {"multiples": clear or stage.timed_multiples}
        yield table | ({"switch_off": sorted(set(switch_off))} if switch_off else {})


def _start_of_breaker_failure(settings: Settings) -> Table | None:
    if "differential" in enabled_functions(settings):
        return {"side": _sides(settings)[0], "fault_pu": _STARTING_MULTIPLE * settings.differential.pickup_pu}
    balanced = [one for one in _stages(settings) if overcurrent.sequence_of(one.quantity)[0] == 1]
    if stage := min(
        (one for one in balanced if one.side in _sides(settings)), key=lambda one: one.pickup_pu, default=None
    ):
        within_s = 2 * stage.time_s(_STARTING_MULTIPLE)
        return {"side": stage.side, "fault_pu": _STARTING_MULTIPLE * stage.pickup_pu, "trips_within_s": within_s}
    warnings.warn("breaker_failure is not tested, since no balanced current trips this relay", stacklevel=1)
    return None


def _backup_tests(settings: Settings) -> Iterator[Table]:
    yield from _overcurrent_tests(settings, "overcurrent", "currents")
    yield from _overcurrent_tests(settings, "directional_overcurrent", "voltages")
    if (zones := settings.distance) and _is_measured(settings, "distance", zones.side, "voltages"):
        keys = {"side", "r1_ohm", "x1_ohm", "r0_ohm", "x0_ohm", "zones"}
        current = {"current_pu": max(2.0, 2 * zones.minimum_current_pu)}
        yield {"kind": "distance", "signal": "distance"} | current | zones.model_dump(include=keys, exclude_none=True)
    if (flux := settings.overflux) and _is_measured(settings, "overflux", flux.side, "voltages"):
        heating_s = overflux.HEATING_S * flux.time_multiplier
        thermal = {"heating_s": heating_s, "cooling_s": (overflux.COOLING_S + 1) * bool(heating_s)}
        named = {"kind": "overflux", "signal": "overflux", "pulse_s": settings.goose.trip_pulse_s}
        yield named | thermal | flux.model_dump(include={"side", "pickup_pu", "delay_s"})
    if settings.breaker_failure and (start := _start_of_breaker_failure(settings)):
        yield {"kind": "breaker_failure", "signal": "breaker_failure"} | start | settings.breaker_failure.model_dump()


def _supply_tests(settings: Settings) -> Iterator[Table]:
    """A function's stages share one signal, so each is tested with the others off."""
    for function in _SUPPLY_FUNCTIONS:
        stages = {f"{function}[{number}]": stage for number, stage in enumerate(getattr(settings, function), 1)}
        for name, stage in stages.items():
            table = {"kind": function, "name": name, "signal": function, "pulse_s": settings.goose.trip_pulse_s}
            table |= stage.model_dump(
                include={"side", "pickup_pu", "pickup_hz", "pickup_hz_per_s", "direction", "delay_s"}
            )
            if "voltage" not in function:
                table["frequencies_hz"] = [settings.frequency_hz]
            if function == "undervoltage":
                table["timed_pu"] = max(0.8 * stage.pickup_pu, (stage.pickup_pu + stage.dead_pu) / 2)
            if _is_measured(settings, name, stage.side, "voltages"):
                yield table | {"switch_off": [other for other in stages if other != name]}


def _wear_tests(settings: Settings) -> Iterator[Table]:
    once = {"frequencies_hz": [settings.frequency_hz]}  # a relay on the bench would be warm the second time
    if (given := settings.thermal) and _is_measured(settings, "thermal", given.side):
        x, y, k11, k21, k22, *rest = thermal.constants_of(given).values()
        table = given.model_dump(include={"side", "rated_pu", "ambient_c", "trip_c", "loss_ratio"})
        table |= dict(zip(thermal.KEYS[5:], rest, strict=True), exponents=(x, y), constants=(k11, k21, k22))
        yield {"kind": "thermal", "signal": "thermal"} | table | once
    windings = [name for name in _sides(settings) if name in WINDINGS]
    if (counter := settings.through_fault) and counter.side in windings and len(windings) > 1:
        limit = through_fault.limit_pu2s(settings)
        current = max(2 * counter.pickup_pu, min(math.sqrt(limit / _FILLING_S), 50.0))
        sides = counter.side, next(name for name in windings if name != counter.side)
        table = {"sides": sides, "current_pu": round(current, 2), "limit_pu2s": limit}
        yield {"kind": "through_fault", "signal": "through_fault"} | table | once


def derive(settings: Settings) -> Table:
    """As a plan file has it."""
    return {
        "format": 1,
        "description": f"Type test of {settings.name}: {settings.nameplate}.",
        "frequencies_hz": [settings.frequency_hz + way * _OFF_NOMINAL_HZ for way in (0, -1, 1)],
        "rest_s": settings.goose.trip_pulse_s + PATIENCE_S,
        "relay": describe(RelayBay.model_validate(settings.model_dump(exclude_none=True))),
        "tests": [*_wear_tests(settings), *_unit_tests(settings), *_backup_tests(settings), *_supply_tests(settings)],
    }
