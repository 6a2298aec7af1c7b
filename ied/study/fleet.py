"""Nameplates of many kinds, as settings that give the relay nothing else."""

from typing import NamedTuple

from ied.settings import Settings
from ied.study import breaker_cases
from ied.study.cases import case_class, random_for
from ied.study.draw import Dice
from processbus.errors import InputError
from processbus.support.sides import WINDINGS

_AS_LISTED, _WITHOUT_VTS = 0.5, 0.25  # shares of the fleet


class Kind(NamedTuple):
    mva: float
    kv: tuple[float, ...]
    vector_groups: tuple[str, ...]  # the example's first
    impedance_percent: float
    hz: int = 50


KINDS = {
    "grid": Kind(63, (110, 35), ("YNd11", "YNd1", "YNd5", "Yd11"), 12),
    "distribution": Kind(25, (138, 13.8), ("Dyn1", "Dyn11"), 9, 60),
    "small": Kind(2, (20, 0.4), ("Dyn5", "Dyn11", "Yzn5"), 6),
    "star_star": Kind(40, (132, 33), ("YNyn0", "YNyn6", "YNy0"), 13),
    "generator": Kind(500, (400, 21), ("YNd1", "YNd11"), 15),
    "tie": Kind(250, (230, 115), ("YNyn0", "YNa0"), 8, 60),
    "three_windings": Kind(40, (115, 38.5, 11), ("YNyn0d11", "YNyn0d1", "YNd11d11", "YNa0d11"), 10.5),
}


def nameplate_settings(kind: Kind, voltages: bool = True) -> Settings:
    streams = [f"T1_{name.upper()}_MU01" for name in WINDINGS[: len(kind.kv)]]
    sides = {
        name: {"rated_kv": kv, "stream": stream} | ({} if voltages else {"voltages": []})
        for name, kv, stream in zip(WINDINGS, kind.kv, streams, strict=False)
    }
    return Settings.model_validate(
        {
            "frequency_hz": kind.hz,
            "rated_mva": kind.mva,
            "transformer": {"vector_group": kind.vector_groups[0], "impedance_percent": kind.impedance_percent},
            "streams": [{"sv_id": stream, "sample_rate": 80 * kind.hz} for stream in streams],
            "sides": sides,
        }
    )


def _between(kind: Kind, dice: Dice) -> Kind:
    """One of that kind, up to twice or half its size."""
    size = dice.log_uniform(0.5, 2)
    return Kind(
        round(kind.mva * size, 1),
        tuple(float(f"{kv * size**0.15 * dice.uniform(0.97, 1.1):.3g}") for kv in kind.kv),
        (dice.choice(*kind.vector_groups),),
        round(kind.impedance_percent * dice.uniform(0.8, 1.25), 1),
        dice.choice(50, 60),
    )


def draw_settings(name: str, seed: int) -> Settings:
    """The transformer of one case: one that this class can happen on."""
    dice = Dice(random_for(name, "nameplate", seed=seed))
    if name in breaker_cases.CLASSES:
        raise InputError(f"{name}: no bay of the fleet has two breakers on a winding; try --config breaker_and_a_half")
    while True:
        kind = dice.choice(*KINDS.values())
        settings = nameplate_settings(
            kind if dice.chance(_AS_LISTED) else _between(kind, dice), not dice.chance(_WITHOUT_VTS)
        )
        if case_class(name).applies(settings):
            return settings
