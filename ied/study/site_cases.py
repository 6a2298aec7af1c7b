"""Classes of cases on a transformer in its substation. A faulty one sets its limits, with voltages and without."""

import math
from typing import Any

from ied.settings import Settings
from ied.study.draw import PHASE_FAULTS, START_S, CaseClass
from ied.study.site import Site

_INRUSH_S, _AFTER_CLEARING_S = 0.4, 0.3
_OVERTIME_S = 0.2  # a case runs this long past its limit, to tell a slow trip from none
# A single-phase load inside the zone looks like shorted turns, so on a small transformer it must be smaller too.
_STATION_SERVICE_MVA, _STATION_SERVICE_SHARE = 0.1, 0.004


def _energising_at_high_remanence(site: Site) -> None:
    site.data["transformer"]["knee_pu"] = 1.1
    site.high_remanence()
    site.energise(_INRUSH_S, flux_pu=0.85)


def _energising_pole_by_pole(site: Site) -> None:
    delays = [site.uniform(0.03, 0.1)] * 3
    delays[site.choice(0, 1, 2)] = 0.0
    site.energise(_INRUSH_S, pole_delays_s=delays)


def _energising_with_cable(site: Site) -> None:
    site.data[site.any_side()]["cable_km"] = site.uniform(0.1, 2)
    site.energise(_INRUSH_S)


def _switching_off(site: Site) -> None:
    first, *others = site.choice(list(site.kv), list(site.kv)[::-1])
    site.add("open", 0.3, breaker=first, pole_delays_s=site.three(0.004, 0))
    for side in others:
        site.add("open", 0.3, START_S + site.uniform(0, 0.15), breaker=side, pole_delays_s=site.three(0.004, 0))


def _tap_change(site: Site) -> None:
    step = {"percent": site.choice(-1, 1) * site.uniform(1.25, 1.8), "transition_s": site.uniform(0.004, 0.015)}
    site.add("tap", 0.35, pole_delays_s=site.three(site.choice(0.005, 0.15), 0), **step)


def _connect(site: Site, load: str, least_pu: float, most_pu: float, lasts_s: float = 0.3, **fields: Any) -> None:
    site.lighten_load()
    site.add("connect", lasts_s, load=load, current_pu=site.uniform(least_pu, most_pu), **fields)


def _motor_start(site: Site) -> None:
    run_up_s = site.uniform(0.2, 0.6)
    _connect(site, "motor", 0.3, 1.8, run_up_s + 0.15, run_up_s=run_up_s)


def _single_phase(site: Site, side: str) -> str:
    return site.choice("AB", "BC", "CA", *("AG", "BG", "CG") * site.is_solidly_earthed(side))


def _station_service(site: Site) -> None:
    side, share = site.load_sides[-1], min(_STATION_SERVICE_MVA / site.mva, _STATION_SERVICE_SHARE)
    phases = _single_phase(site, side)
    current = round(share * site.uniform(0.2, 1) * (3 if "G" in phases else math.sqrt(3)), 6)
    load: dict[str, Any] = {"phases": phases, "current_pu": current, "power_factor": site.uniform(0.8, 1)}
    site.add("connect", 0.6, side=side, place="terminal", **load)


def _outside(site: Site, side: str | None = None, at_s: float = START_S, **fields: Any) -> float:
    """Returns when the fault is cleared."""
    side, cleared_after_s = side or site.any_side(), fields.pop("cleared_after_s", site.uniform(0.06, 0.2))
    arc = site.arc(side) if site.chance(0.3) else {}
    site.fault(side, "bus", cleared_after_s + _AFTER_CLEARING_S, at_s, cleared_after_s=cleared_after_s, **arc | fields)
    return at_s + cleared_after_s


def _remote_fault(site: Site) -> None:
    side = site.any_side()
    _outside(site, side, reactance_ohm=site.ohms(side, site.log_uniform(0.05, 1.5)))


def _reclosing(site: Site) -> None:
    cleared_s = _outside(site)
    again: dict[str, Any] = site.events[-1] | {"at_s": cleared_s + site.uniform(0.4, 0.6)}
    site.add(again.pop("kind"), again["cleared_after_s"] + _AFTER_CLEARING_S, **again)


def _bus_fault_at_high_remanence(site: Site) -> None:
    site.high_remanence()
    _outside(site)


def _earth_fault_with_cable(site: Site) -> None:
    side = site.any_side()
    site.data[side]["cable_km"] = site.uniform(0.1, 2)
    _outside(site, side, phases=site.choice("AG", "BG", "CG"))


def _has_unearthed_side(settings: Settings) -> bool:
    windings = settings.winding_connections
    return any(not winding.earthed and index in settings.live_sides for index, winding in enumerate(windings) if index)


def _earth_fault_with_earthing_transformer(site: Site) -> None:
    side = site.choice(*(side for side in site.load_sides if not site.windings[side].earthed))
    site.data[side]["earthing_transformer_ohm"] = site.ohms(side, 3 / site.uniform(0.3, 2))
    _outside(site, side, phases=site.choice("AG", "BG", "CG", "BCG"))


def _arrester_surge(site: Site) -> None:
    side = site.choice(*filter(site.is_solidly_earthed, site.kv))  # elsewhere the current has no way back
    pulse = {"current_a": site.uniform(200, 1000), "duration_s": site.uniform(0.0005, 0.002)}
    overvoltage = side == "hv" and site.chance(0.5)
    site.add("surge", 0.15, side=side, phase=site.choice(*"ABC"), overvoltage=overvoltage, **pulse)


def _overvoltage(site: Site) -> None:
    site.add("supply", 0.5, voltage_pu=site.uniform(1.1, 1.3), ramp_s=site.choice(0.0, site.uniform(0, 0.1)))


def _limits(site: Site, with_vts_s: float, without_s: float) -> float:
    """Returns how long the case must last after its fault."""
    site.limits_s = round(with_vts_s, 5), round(without_s, 5)
    return without_s + _OVERTIME_S


def _terminal_fault(site: Site, arcing: bool) -> None:
    side = site.any_side()
    site.fault(side, "terminal", _limits(site, 0.01, 0.025), **site.arc(side) if arcing else {})


def _winding_to_earth(site: Site) -> None:
    """Near the star point of a winding that is not solidly earthed, there is next to no current to find."""
    floating = [side for side, winding in site.windings.items() if winding.connection != "d" and not winding.earthed]
    side = site.choice(*[side for side in site.kv if site.is_solidly_earthed(side) and side not in floating] or ["hv"])
    where = {
        "winding": side,
        "phase": site.choice(*"ABC"),
        "percent": site.log_uniform(50 if side in floating else 5, 95),
    }
    ohms = site.ohms(side, site.log_uniform(0.0001, 0.001))
    site.add("winding_fault", _limits(site, 0.01, 0.025), resistance_ohm=ohms, **where)


def _closing_onto_terminal_fault(site: Site) -> None:
    side = site.any_side()  # with its breaker open, a side may lack the earth that its source gave it
    site.fault(
        side, "terminal", 0, 0.0, **{} if site.windings[side].earthed else {"phases": site.choice(*PHASE_FAULTS)}
    )
    site.energise(_limits(site, 0.03, 0.04))


def _closing_onto_turns(site: Site) -> None:
    site.turn_fault(site.uniform(1, 4), 0, 0.0)
    site.energise(_limits(site, 0.2, 0.2))


def _turns_in_external_fault(site: Site) -> None:
    cleared_s = _outside(site, site.choice(*site.load_sides), cleared_after_s=site.uniform(0.08, 0.2))
    at_s = START_S + site.uniform(0.01, 0.06)
    limit_s = cleared_s + 0.5 / site.hz + 0.04 - at_s  # the current flows on until its next zero
    site.turn_fault(site.uniform(2, 6), _limits(site, limit_s, limit_s), at_s)


def _turns_under_furnace(site: Site) -> None:
    site.lighten_load()
    site.data["lv"]["loads"].append({"load": "furnace", "current_pu": site.uniform(0.2, 0.7)})
    site.turn_fault(site.log_uniform(0.1, 0.5), _limits(site, 0.025, 0.04))


def _arcing_turns(site: Site) -> None:
    arc = {"arc_share": site.uniform(0.2, 0.7), "arc_jitter": site.uniform(0.05, 0.3)}
    site.turn_fault(site.log_uniform(0.05, 0.3), _limits(site, 0.1, 0.2), **arc)


def _turns_after_through_fault(site: Site) -> None:
    cleared_s = _outside(site, site.choice(*site.load_sides))
    at_s = site.uniform(START_S + 0.01, cleared_s - 0.01)
    site.turn_fault(site.uniform(0.1, 0.2), _limits(site, cleared_s - at_s + 0.5, cleared_s - at_s + 1), at_s)


def _turns_from_energising(site: Site) -> None:
    site.turn_fault(site.uniform(0.1, 0.2), 0, 0.0)
    site.energise(_limits(site, 0.5, 1.0))


def _growing_turns(site: Site) -> None:
    _limits(site, 1.0, 1.0)  # when it reaches 0.1 pu
    site.turn_fault(0.2, 2.0, growth_s=2.0)


CLASSES = {
    "energising": CaseClass(lambda site: site.energise(_INRUSH_S)),
    "energising_high_remanence": CaseClass(_energising_at_high_remanence),
    "energising_pole_by_pole": CaseClass(_energising_pole_by_pole),
    "energising_with_cable": CaseClass(_energising_with_cable),
    "parallel_energising": CaseClass(lambda site: site.closing("parallel", 0.7)),
    "downstream_energising": CaseClass(lambda site: site.closing("downstream", 0.6, size_pu=site.uniform(0.1, 0.8))),
    "switching_off": CaseClass(_switching_off),
    "open_phase": CaseClass(lambda site: site.add("open", 0.3, breaker=site.any_side(), phases=site.choice(*"ABC"))),
    "tap_change": CaseClass(_tap_change),
    "motor_start": CaseClass(_motor_start),
    "single_phase_load": CaseClass(
        lambda site: _connect(site, "impedance", 0.05, 0.4, phases=_single_phase(site, "lv"))
    ),
    "arc_furnace": CaseClass(lambda site: _connect(site, "furnace", 0.2, 0.8, 0.5)),
    "capacitor_bank": CaseClass(lambda site: _connect(site, "capacitor", 0.05, 0.3)),
    "bus_fault": CaseClass(lambda site: _outside(site)),
    "remote_fault": CaseClass(_remote_fault),
    "reclosing": CaseClass(_reclosing),
    "bus_fault_high_remanence": CaseClass(_bus_fault_at_high_remanence),
    "earth_fault_with_cable": CaseClass(_earth_fault_with_cable),
    "earthing_transformer": CaseClass(_earth_fault_with_earthing_transformer, applies=_has_unearthed_side),
    "arrester_surge": CaseClass(_arrester_surge),
    "station_service": CaseClass(_station_service),
    "overvoltage": CaseClass(_overvoltage),
    "frequency_ramp": CaseClass(
        lambda site: site.add("supply", 1.0, frequency_hz=site.hz + site.choice(-2, 2), hz_per_s=2.0)
    ),
    "clock_step": CaseClass(
        lambda site: site.add("clock_step", 0.3, side=site.any_side(), step_s=site.choice(-0.0001, 0.0001))
    ),
    "bolted_terminal_fault": CaseClass(lambda site: _terminal_fault(site, False), True),
    "arcing_terminal_fault": CaseClass(lambda site: _terminal_fault(site, True), True),
    "winding_to_earth": CaseClass(_winding_to_earth, True),
    "closing_onto_terminal_fault": CaseClass(_closing_onto_terminal_fault, True),
    "closing_onto_turns": CaseClass(_closing_onto_turns, True),
    "turns_in_external_fault": CaseClass(_turns_in_external_fault, True),
    "sudden_turns": CaseClass(
        lambda site: site.turn_fault(site.log_uniform(0.02, 1), _limits(site, 0.025, 0.04)), True
    ),
    "turns_under_furnace": CaseClass(_turns_under_furnace, True),
    "arcing_turns": CaseClass(_arcing_turns, True),
    "turns_after_through_fault": CaseClass(_turns_after_through_fault, True),
    "turns_from_energising": CaseClass(_turns_from_energising, True),
    "growing_turns": CaseClass(_growing_turns, True),
    "faint_turns": CaseClass(lambda site: site.turn_fault(site.log_uniform(0.002, 0.02), 0.2), True),
}
