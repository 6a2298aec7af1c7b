"""Typical values for all that a nameplate does not say. They are engineering estimates."""

import contextlib
import math
from typing import Any

from pydantic import ValidationError

from processbus.support.sides import FURTHER, WINDINGS, winding_of
from sv_publisher.plant.equipment import Transformer

_NAMEPLATE = ("rated_mva", "hv_kv", "lv_kv", "tv_kv", "vector_group", "impedance_percent")
SMALL_MVA, _FIVE_LIMBS_FROM_MVA = 5.0, 200.0
_SOURCE_SHARE, _SOURCE_X_OVER_R = 0.4, 12.0  # of the transformer's impedance


def merged(defaults: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Table by table."""
    return defaults | {
        key: merged(defaults[key], value) if isinstance(value, dict) and isinstance(defaults.get(key), dict) else value
        for key, value in given.items()
    }


def _transformer(nameplate: Transformer) -> dict[str, Any]:
    mva, impedance = nameplate.rated_mva, nameplate.impedance_percent
    x_over_r, volts_per_turn = max(2.0, 6.2 * mva**0.36), 0.64 * math.sqrt(mva * 1000 / 3)
    coil_volts = nameplate.hv_kv * 1000 / (1 if nameplate.vector_group.startswith("D") else math.sqrt(3))
    return {
        "resistance_percent": min(impedance / x_over_r, 10.0),
        "hv_share": 0.6,
        "hv_turns": min(max(round(coil_volts / volts_per_turn), 10), 100_000),
        "core": "five_limb" if mva >= _FIVE_LIMBS_FROM_MVA else "three_limb",
        "no_load_current_percent": 0.6 if mva < SMALL_MVA else 0.3,
        "core_loss_percent": 0.12 if mva < SMALL_MVA else 0.06,
        "knee_pu": 1.2,
        "knee_softness_pu": 0.02,
        "saturated_reactance_percent": 1.2 * impedance,
    }


def source(rated_kv: float, ohms: float) -> dict[str, Any]:
    return {"kv": rated_kv, "r1_ohm": ohms / _SOURCE_X_OVER_R, "x1_ohm": ohms}


def _side(nameplate: Transformer, kv: float, has_source: bool) -> dict[str, Any]:
    rated_a = nameplate.rated_mva * 1000 / math.sqrt(3) / kv
    side: dict[str, Any] = {
        "bushing_nf": 2.0,
        "arrester_pu": 2.3 if kv > 100 else 3.0,
        "ct": {"core": "hysteretic", "primary_a": 1.5 * rated_a, "limit_factor": 50.0},
        "merging_unit": {"bits": 16},
    }
    if has_source:
        side["source"] = source(kv, _SOURCE_SHARE * nameplate.impedance_percent / 100 * kv**2 / nameplate.rated_mva)
    return side


def with_typical_values(scenario: dict[str, Any]) -> dict[str, Any]:
    """A scenario's data with nothing left to fill in. One with a bad nameplate is left for its model to refuse."""
    given, typical = scenario.get("transformer", {}), {}
    with contextlib.suppress(ValidationError, TypeError):
        nameplate = Transformer.model_validate({key: given[key] for key in _NAMEPLATE if key in given})
        typical["transformer"] = _transformer(nameplate)
        for name, kv in zip(WINDINGS, nameplate.rated_kv, strict=False):
            typical[name] = _side(nameplate, kv, name == "hv" or "source" in scenario.get(name, {}))
            for further in (one for one in FURTHER if one in scenario and winding_of(one) == name):
                typical[further] = _side(nameplate, kv, "source" in scenario[further]) | {"arrester_pu": None}
    return merged(typical, {key: value for key, value in scenario.items() if key != "plant"})
