"""Classes of cases on a plant like the reference bay's: three single-phase cores, and a clean supply."""

from typing import Any

import numpy as np

from ied.settings import Settings
from ied.study.draw import EARTH_FAULTS, PHASE_FAULTS, START_S, CaseClass, Draw
from processbus.support import vector_group

_REFERENCE_OHM = 110**2 / 63


class Reference(Draw):
    """A steady, loaded bay with every tolerance drawn at once. A third winding carries no load."""

    def __init__(self, settings: Settings, random: np.random.Generator, weak_cts: bool | None) -> None:
        super().__init__(settings, random, weak_cts)
        assert settings.transformer
        nameplate, (hv, lv, *third), uniform = settings.transformer, settings.windings, self.uniform
        self._windings = vector_group.parse(nameplate.vector_group)
        self.ohms = hv.rated_kv**2 / settings.rated_mva / _REFERENCE_OHM  # scales the reference bay's impedances
        source, ratio_range = uniform(0.7, 2) * self.ohms, nameplate.ratio_range_percent / 2
        self.data |= {
            "nominal_hz": settings.frequency_hz,
            "frequency_hz": settings.frequency_hz * uniform(0.99, 1.01),
            "angle_deg": uniform(0, 360),
            "load_pu": uniform(0.1, 1),
            "power_factor": uniform(0.8, 0.98),
            "seed": int(random.integers(1 << 31)),
            "transformer": {
                "rated_mva": settings.rated_mva,
                "hv_kv": hv.rated_kv,
                "lv_kv": lv.rated_kv,
                "tv_kv": third[0].rated_kv if third else None,
                "vector_group": nameplate.vector_group,
                "impedance_percent": min(max(nameplate.impedance_percent * uniform(0.95, 1.05), 1), 50),
                "hv_share": min(max(nameplate.hv_impedance_share * uniform(0.95, 1.05), 0.05), 0.95),
                "ratio_error_percent": uniform(-ratio_range, ratio_range),
                "knee_pu": uniform(299, 345) / 285.9,
            },
            "hv": self._side(self.weak_cts, 40, 80)
            | {"source": {"kv": hv.rated_kv * 115 / 110, "r1_ohm": 0.6 * source, "x1_ohm": 3.3 * source}},
            "lv": self._side(self.weak_cts, 10, 30),
        }

    def _side(self, weak: bool, least_pu: float, most_pu: float) -> dict[str, Any]:
        ct: dict[str, Any] = {"error_percent": self.three(1)}
        if weak:
            ct |= {"core": self.choice("two_slope", "steel"), "limit_factor": self.uniform(least_pu, most_pu)}
            ct |= {
                "remanence": self.three(0.6),
                "burden_mh": self.uniform(0, 2),
                "saturated_mh": self.log_uniform(0.1, 1),
            }
            ct |= {"neutral_ohm": self.choice(0.0, 0.0, 0.3)}
        return {"ct": ct, "vt_error_percent": self.three(0.5), "vt_position": self.choice("terminal", "bus")}

    def fault(self, place: str, most_ohm: float, lasts_s: float, at_s: float = START_S, **fields: Any) -> None:
        earthed = place.startswith("hv") or self._windings[1].earthed
        phases = self.choice(*PHASE_FAULTS, *EARTH_FAULTS * earthed)
        fields = {"phases": phases, "resistance_ohm": self.log_uniform(0.1, most_ohm) * self.ohms} | fields
        self.add("fault", lasts_s, at_s, place=place, **fields)

    def turn_fault(self, at_s: float = START_S, **fields: Any) -> None:
        self.data["load_pu"] = self.uniform(0.3, 1)
        self.add("turn_fault", 0.1, at_s, phase=self.choice(*"ABC"), leakage=self.uniform(0, 0.5), **fields)

    def closing(self, breaker: str, lasts_s: float) -> None:
        flux = np.array(self.three(0.6))
        if self.choice(True, False):  # a delta winding makes the three add up to nothing
            flux = (flux - flux.mean()) * 0.6 / max(0.6, np.abs(flux - flux.mean()).max())
        delays = self.choice([0.0] * 3, self.three(0.002, 0))
        self.add("close", lasts_s, breaker=breaker, residual_flux_pu=flux.round(4).tolist(), pole_delays_s=delays)
        if breaker == "hv":
            self.data["hv"]["closed"], self.data["lv"]["closed"] = False, self.choice(True, False)


def _load_step(draw: Reference) -> None:
    load = draw.data["load_pu"]
    draw.add("load", 0.2, load_pu=draw.uniform(max(0.1, load - 0.8), min(1, load + 0.8)))


def _tap_step(draw: Reference) -> None:
    draw.add("tap", 0.2, percent=draw.choice(1.78, -1.78), pole_delays_s=draw.three(0.002, 0))


def _overflux(draw: Reference) -> None:
    draw.add("supply", 0.4, voltage_pu=draw.uniform(1.1, 1.25), ramp_s=draw.choice(0.0, draw.uniform(0, 0.1)))


def _external(draw: Reference) -> None:
    draw.fault(draw.choice("lv_bus", "lv_bus", "hv_bus"), 30, 0.45, cleared_after_s=draw.uniform(0.06, 0.15))


def _spreading(draw: Reference) -> None:
    """A second fault joins the first, and both are outside."""
    lasts_s, later_s = draw.uniform(0.1, 0.15), draw.uniform(0.01, 0.06)
    draw.fault(draw.choice("lv_bus", "lv_bus", "hv_bus"), 5, 0.4, cleared_after_s=lasts_s)
    draw.fault(draw.choice("lv_bus", "lv_bus", "hv_bus"), 5, 0, START_S + later_s, cleared_after_s=lasts_s - later_s)


def _worsen(draw: Reference) -> None:
    """Beyond the usual conditions, in every way that makes the CTs' error look like a fault."""
    draw.data["transformer"]["knee_rounding_pu"] = draw.choice(0.0, draw.uniform(0, 0.1))
    draw.data["anti_alias_hz"] = draw.choice(800.0, 1500.0, 5000.0)
    for side, least_pu, most_pu in (("hv", 25, 80), ("lv", 8, 30)):
        ct = draw.data[side]["ct"]
        if "core" in ct:
            ct |= {"limit_factor": draw.log_uniform(least_pu, most_pu), "neutral_ohm": draw.choice(0.0, 0.3, 0.8)}
            ct |= {"burden_mh": draw.choice(0.0, draw.uniform(0, 3)), "saturated_mh": draw.log_uniform(0.03, 5)}
            ct["remanence"] = draw.choice(draw.three(0.8), [draw.choice(-0.8, 0.8) for _ in range(3)])


def _severe_inrush(draw: Reference) -> None:
    draw.closing("hv", 0.3)
    _worsen(draw)
    draw.data["transformer"]["hv_share"] = draw.uniform(0.4, 0.6)


def _severe_external(draw: Reference) -> None:
    place, ohms = draw.choice("lv_bus", "lv_bus", "hv_bus"), draw.log_uniform(0.02, 3) * draw.ohms
    draw.fault(place, 3, 0.35, resistance_ohm=ohms, cleared_after_s=draw.uniform(0.06, 0.15))
    _worsen(draw)
    transformer = draw.data["transformer"]
    if draw.choice(True, False, False):  # the LV side feeds too
        ohms = draw.choice(0.05, 0.15) * transformer["lv_kv"] ** 2 / transformer["rated_mva"]
        kv = transformer["lv_kv"] * 1.037 / (1 + transformer["ratio_error_percent"] / 100)
        draw.data["lv"]["source"] = {"kv": kv, "angle_deg": -3, "r1_ohm": ohms / 7, "x1_ohm": ohms, "earthed": False}


def _recovery(draw: Reference) -> None:
    draw.fault("hv_bus", 1, 0.45, cleared_after_s=draw.uniform(0.06, 0.15))


def _terminal(draw: Reference) -> None:
    draw.fault(draw.choice("hv_terminal", "lv_terminal"), 5, 0.1)


def _evolving(draw: Reference) -> None:
    draw.fault("lv_bus", 30, 0.1, cleared_after_s=draw.uniform(0.1, 0.15))
    outside = draw.events[0]
    place, at_s = draw.choice("hv_terminal", "lv_terminal"), START_S + draw.uniform(0.01, 0.06)
    # On the LV side the two faults share one current. Behind a much better short circuit there is none to find.
    most_ohm = 5 if place == "hv_terminal" else min(5, outside["resistance_ohm"] / draw.ohms)
    draw.fault(place, max(most_ohm, 0.1), 0.1, at_s)


def _masked(draw: Reference) -> None:
    """Like `_evolving`, but the fault outside may leave the one inside next to no current until it is cleared."""
    draw.fault(draw.choice("lv_bus", "lv_bus", "hv_bus"), 30, 0.25, cleared_after_s=draw.uniform(0.06, 0.15))
    place, at_s = draw.choice("hv_terminal", "lv_terminal", "turns"), START_S + draw.uniform(0.01, 0.06)
    if place == "turns":
        draw.turn_fault(at_s, percent=draw.log_uniform(5, 30))
    else:
        draw.fault(place, 5, 0.1, at_s)


def _energise_onto_turns(draw: Reference) -> None:
    draw.turn_fault(0.0, percent=draw.log_uniform(5, 50))
    draw.closing("hv", 0.12)


def _energise_onto_terminal(draw: Reference) -> None:
    draw.fault(draw.choice("hv_terminal", "lv_terminal"), 5, 0.1, 0.0)
    draw.closing("hv", 0.12)


def _unloaded_turns(draw: Reference) -> None:
    draw.turn_fault(percent=draw.log_uniform(0.5, 5))
    draw.data["load_pu"] = 0.0


CLASSES = {
    "load_step": CaseClass(_load_step),
    "tap_step": CaseClass(_tap_step),
    "inrush": CaseClass(lambda draw: draw.closing("hv", 0.4)),
    "sympathetic_inrush": CaseClass(lambda draw: draw.closing("parallel", 0.6)),
    "recovery_inrush": CaseClass(_recovery),
    "overflux": CaseClass(_overflux),
    "external_fault": CaseClass(_external),
    "spreading_external_fault": CaseClass(_spreading),
    "severe_external_fault": CaseClass(_severe_external),
    "severe_inrush": CaseClass(_severe_inrush),
    "open_ct": CaseClass(
        lambda draw: draw.add("open_ct", 0.2, side=draw.choice("hv", "lv"), phases=draw.choice(*"ABC")), alarms=True
    ),
    "vt_failure": CaseClass(
        lambda draw: draw.add("vt_failure", 0.7, phases=draw.choice("A", "BC", "ABC")), alarms=True
    ),
    "terminal_fault": CaseClass(_terminal, True, 0.02),
    "evolving_fault": CaseClass(_evolving, True, 0.04),
    "masked_fault": CaseClass(_masked, True),
    "hv_turns": CaseClass(
        lambda draw: draw.turn_fault(percent=draw.choice(0.5, draw.log_uniform(0.5, 30))), True, 0.02
    ),
    "two_turns": CaseClass(lambda draw: draw.turn_fault(turns=2), True, 0.04),
    "one_turn": CaseClass(lambda draw: draw.turn_fault(turns=1), True),
    "lv_turns": CaseClass(lambda draw: draw.turn_fault(winding="lv", percent=draw.log_uniform(0.5, 30)), True),
    "unloaded_turns": CaseClass(_unloaded_turns, True),
    "energise_onto_turns": CaseClass(_energise_onto_turns, True, 0.04),
    "energise_onto_terminal": CaseClass(_energise_onto_terminal, True),
}
