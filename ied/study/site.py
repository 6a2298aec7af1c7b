"""A transformer as it may stand in a substation: all that its nameplate does not say is drawn."""

import cmath
import math
from typing import Any

import numpy as np

from ied.settings import Settings
from ied.study.draw import EARTH_FAULTS, PHASE_FAULTS, START_S, Draw
from processbus.support import vector_group
from processbus.support.sides import WINDINGS
from sv_publisher import typical
from sv_publisher.nameplate import RelaySettings

_HARMONICS = {5: 2.5, 7: 1.5, 11: 0.7}  # the most of each order, in percent
_TAP_RANGE_PERCENT, _POLE_SCATTER_S = 8.0, 0.004
_TRANSMISSION_KV, _GENERATOR_KV, _GENERATOR_MVA, _BANK_MVA = 100.0, 27.0, 150.0, 400.0


class Site(Draw):
    """Sides go by name. Impedances are in pu until they are stored."""

    def __init__(self, settings: Settings, random: np.random.Generator, weak_cts: bool | None) -> None:
        super().__init__(settings, random, weak_cts)
        assert settings.transformer
        self._nameplate, self.mva, self.hz = settings.transformer, settings.rated_mva, settings.frequency_hz
        live = {settings.side_names[index]: side.rated_kv for index, side in settings.live_sides.items()}
        self.kv: dict[str, float] = {name: kv for name, kv in live.items() if name in WINDINGS}
        self.further_sides = [name for name in live if name not in WINDINGS]
        self.windings: dict[str, vector_group.Winding] = dict(
            zip(WINDINGS, vector_group.parse(self._nameplate.vector_group), strict=False)
        )
        hv, lv = self.windings["hv"], self.windings["lv"]
        self._is_tie = hv.is_star and lv.is_star and self.kv["lv"] >= _TRANSMISSION_KV
        self._steps_up = lv.connection == "d" and self.kv["lv"] <= _GENERATOR_KV and self.mva >= _GENERATOR_MVA
        self.data |= RelaySettings.model_validate(settings.model_dump(exclude_none=True)).as_scenario() | {
            "plant": "typical",
            "frequency_hz": self.hz + self.uniform(-0.2, 0.2),
            "angle_deg": self.uniform(0, 360),
            "load_pu": 0.0,
            "noise_percent": self.uniform(0.03, 0.1),
            "seed": int(random.integers(1 << 31)),
        }
        self.data["transformer"] |= self._transformer()
        for name in self.kv:
            self.data[name] |= self._instruments(name, settings.sample_rate)
        if hv.connection == "d" and lv.earthed and self.kv["lv"] > 1:
            self.data["lv"]["neutral_ohm"] = self.ohms("lv", 1 / self.uniform(0.4, 2))
        self._supply_pu, self._source_pu = self.uniform(0.97, 1.05), self._source_impedance()
        harmonics = [
            {"order": order, "percent": self.uniform(0.3 * most, most), "angle_deg": self.uniform(0, 360)}
            for order, most in _HARMONICS.items()
        ]
        self.data["hv"]["source"] = self._source("hv", self._supply_pu, self._source_pu) | {
            "harmonics": harmonics,
            "unbalance_percent": self.uniform(0.3, 1),
            "unbalance_deg": self.uniform(0, 360),
        }
        self._add_loads()
        if self._is_tie or self._steps_up or self.chance(0.15):
            self.feed_from_lv()
        self.add("supply", 0, 0.0, frequency_hz=self.hz + self.choice(-0.2, 0.2), hz_per_s=self.uniform(0.005, 0.05))

    def ohms(self, side: str, pu: float) -> float:
        return float(f"{pu * self.kv[side] ** 2 / self.mva:.5g}")

    def _transformer(self) -> dict[str, Any]:
        impedance, taps = self._nameplate.impedance_percent, self._nameplate.ratio_range_percent
        limbs = ("three_limb",) if self.mva < _GENERATOR_MVA else ("three_limb", "five_limb")
        has_delta = any(winding.connection == "d" for winding in self.windings.values())
        # The series winding of an autotransformer must keep some turns.
        taps = min(taps, _TAP_RANGE_PERCENT, 50 * abs(1 - self.kv["lv"] / self.kv["hv"]) or taps)
        return {
            "impedance_percent": min(max(impedance * self.uniform(0.95, 1.05), 1), 50),
            "hv_share": self.uniform(0.4, 0.9),
            "ratio_error_percent": self.uniform(-taps, taps),
            "core": "single_phase" if self.mva >= _BANK_MVA else self.choice(*limbs),
            "zero_sequence_magnetising_pu": self.uniform(0.6, 1.5),
            "buried_delta_percent": impedance * self.uniform(1.5, 3) if self._is_tie and not has_delta else None,
            "no_load_current_percent": self.uniform(0.1, 0.6) * (2 if self.mva < typical.SMALL_MVA else 1),
            "knee_pu": self.uniform(1.15, 1.3),
            "knee_softness_pu": self.uniform(0.008, 0.03),
            "saturated_reactance_percent": max(impedance * self.uniform(0.8, 1.6), 1),
        }

    def _instruments(self, side: str, sample_rate: int) -> dict[str, Any]:
        rated_a = self.mva * 1000 / math.sqrt(3) / self.kv[side]
        return {
            "ct": {
                "core": self.choice("hysteretic", "steel", "two_slope"),
                "primary_a": round(rated_a * self.uniform(1.1, 2.5), 3),
                "limit_factor": self.uniform(10, 40) if self.weak_cts else self.uniform(25, 80),
                "remanence": self.three(0.4),
                "error_percent": self.three(0.7),
                "burden_mh": self.uniform(0, 1.5),
                "saturated_mh": self.log_uniform(0.1, 1),
                "neutral_ohm": self.choice(0.0, 0.3),
            },
            "merging_unit": {
                "anti_alias_hz": round(sample_rate * self.uniform(0.25, 0.45)),
                "anti_alias_order": 2,
                "offset_percent": 0.1,
                "clock_error_s": self.uniform(-4, 4) * 1e-6,
            },
            "vt": "capacitive" if self.kv[side] > _TRANSMISSION_KV and self.chance(0.5) else "inductive",
            "cvt_burden": self.uniform(0.1, 0.5),
            "vt_position": self.choice("terminal", "bus"),
            "vt_error_percent": self.three(0.5),
        }

    def _source_impedance(self) -> float:
        return self.uniform(0.15, 0.8) * self._nameplate.impedance_percent / 100

    def _source(self, side: str, emf_pu: complex, reactance_pu: float) -> dict[str, Any]:
        return {
            "kv": round(self.kv[side] * abs(emf_pu), 5),
            "angle_deg": round(math.degrees(cmath.phase(emf_pu)), 3),
            "x1_ohm": self.ohms(side, reactance_pu),
            "r1_ohm": self.ohms(side, reactance_pu / self.uniform(6, 25)),
            "x0_ohm": self.ohms(side, reactance_pu * self.uniform(1, 2)),
        }

    def _add_loads(self) -> None:
        self._load_pu, self._power_factor = self.uniform(0.2, 1), self.uniform(0.85, 0.98)
        third = self.uniform(0.2, 0.5) if "tv" in self.kv else 0.0
        for side, share in zip(self.load_sides, (1 - third, third), strict=False):
            current, rectified = self._load_pu * share, self.choice(0.0, self.uniform(0.02, 0.25))
            steady = {"power_factor": self._power_factor, "unbalance_percent": self.uniform(-3, 3)}
            steady |= {"current_pu": round(current * (1 - rectified), 5), "earthed": self.is_solidly_earthed(side)}
            rectifier = {"load": "rectifier", "current_pu": round(current * rectified, 5)}
            self.data[side]["loads"] = [steady, rectifier] if rectified else [steady]

    def feed_from_lv(self) -> None:
        """A source on the LV bus, whose EMF leaves the transformer the load that was drawn."""
        transformer, reactance = self.data["transformer"], self._source_impedance()
        lagging = cmath.rect(self._load_pu, -math.acos(self._power_factor))
        through = -lagging if self._steps_up or self._is_tie and self.chance(0.5) else lagging
        bus = self._supply_pu - 1j * (self._source_pu + transformer["impedance_percent"] / 100) * through
        emf = (bus + 1j * reactance * (lagging * bus - through)) / (1 + transformer["ratio_error_percent"] / 100)
        self.data["lv"]["source"] = self._source("lv", emf, reactance) | {"earthed": self.is_solidly_earthed("lv")}

    @property
    def load_sides(self) -> list[str]:
        return list(self.kv)[1:]

    def any_side(self) -> str:
        return self.choice(*self.kv)

    def is_solidly_earthed(self, side: str) -> bool:
        """The HV side is, through its source."""
        return side == "hv" or self.windings[side].earthed and not self.data[side].get("neutral_ohm")

    def lighten_load(self) -> None:
        """To make room for one that is switched on."""
        for load in self.data["lv"]["loads"]:
            load["current_pu"] = round(load["current_pu"] * 0.5, 5)

    def high_remanence(self) -> None:
        for side in self.kv:
            self.data[side]["ct"]["remanence"] = [self.choice(-1, 1) * size for size in self.three(0.8, 0.6)]

    def fault(self, side: str, place: str, lasts_s: float, at_s: float = START_S, **fields: Any) -> None:
        """One phase to earth draws next to nothing where the side is not earthed, so it is drawn only outside."""
        earthed = place == "bus" or self.is_solidly_earthed(side)
        drawn = {
            "phases": self.choice(*PHASE_FAULTS, *(EARTH_FAULTS if earthed else EARTH_FAULTS[3:])),
            "resistance_ohm": self.ohms(side, self.log_uniform(0.0005, 0.15 if place == "bus" else 0.025)),
        }
        self.add("fault", lasts_s, at_s, place=f"{side}_{place}", **drawn | fields)

    def arc(self, side: str) -> dict[str, float]:
        """The fields of an arc that takes 2 to 15 % of the phase voltage."""
        return {
            "arc_kv": round(min(self.kv[side] * math.sqrt(2 / 3) * self.uniform(0.02, 0.15), 100), 4),
            "arc_jitter": 0.3,
        }

    def turn_fault(self, current_pu: float, lasts_s: float, at_s: float = START_S, **fields: Any) -> None:
        where = {"phase": self.choice(*"ABC"), "angle_deg": self.uniform(5, 70)}
        self.add("turn_fault", lasts_s, at_s, current_pu=current_pu, **where, **fields)

    def closing(self, breaker: str, lasts_s: float, flux_pu: float | None = None, **fields: Any) -> None:
        """`flux_pu` is the largest limb's residual flux."""
        pattern = np.cos(self.uniform(0, math.tau) - math.tau / 3 * np.arange(3))
        flux = pattern / np.abs(pattern).max() * (flux_pu or self.uniform(0, 0.75))
        drawn = {"residual_flux_pu": flux.round(4).tolist(), "pole_delays_s": self.three(_POLE_SCATTER_S, 0)}
        self.add("close", lasts_s, breaker=breaker, **drawn | fields)

    def energise(self, lasts_s: float, flux_pu: float | None = None, **fields: Any) -> None:
        """From either side. Now and then a side with no source is already connected, with its load."""
        feeding = self.choice("hv", "hv", "hv", "lv")
        if feeding == "lv":
            self.data["lv"]["source"] = self._source("lv", self._supply_pu, self._source_impedance())
            self.data["lv"]["source"]["earthed"] = self.is_solidly_earthed("lv")
            # The tap is set for the voltage that is there.
            self.data["lv"]["source"]["kv"] /= 1 + self.data["transformer"]["ratio_error_percent"] / 100
        for side in self.kv:
            self.data[side]["closed"] = "source" not in self.data[side] and self.chance(0.2)
        self.closing(feeding, lasts_s, flux_pu, **fields)
