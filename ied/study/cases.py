"""Seeded random scenarios, by class."""

import zlib
from typing import Any

import numpy as np

from ied.settings import Settings
from ied.study import breaker_cases, reference_cases, site_cases
from ied.study.draw import CaseClass, Dice
from ied.study.site import Site
from processbus.errors import InputError
from processbus.support import documents
from processbus.support.sides import FURTHER
from sv_publisher.scenario import Scenario
from sv_publisher.typical import merged

CLASSES = reference_cases.CLASSES | site_cases.CLASSES | breaker_cases.CLASSES
GROUPS = {
    "healthy": [name for name, kind in CLASSES.items() if not kind.faulty],
    "faulty": [name for name, kind in CLASSES.items() if kind.faulty],
    "reference": list(reference_cases.CLASSES),
    "site": list(site_cases.CLASSES),
}


def case_class(name: str) -> CaseClass:
    if name not in CLASSES:
        raise InputError(f"no class of cases is named {name!r}; choose from: {', '.join([*GROUPS, *CLASSES])}")
    return CLASSES[name]


def random_for(*names: str, seed: int) -> np.random.Generator:
    return np.random.default_rng([*(zlib.crc32(name.encode()) for name in names), seed])


def has_voltages(settings: Settings) -> bool:
    return any(side.voltages for side in settings.live_sides.values())


def draw_case(
    settings: Settings, name: str, seed: int, weak_cts: bool | None = None, voltages: bool = True
) -> Scenario:
    """The same class and seed always give the same scenario. `voltages` only chooses the time that is expected."""
    kind = case_class(name)
    if not settings.transformer or not {0, 1} <= set(settings.live_sides):
        raise InputError("the simulator needs settings for a transformer; add [transformer], with hv and lv in service")
    if not kind.applies(settings):
        raise InputError(
            f"{name} cannot happen on a {settings.transformer.vector_group} with these sides; leave that class out"
        )
    bay = reference_cases.Reference if name in reference_cases.CLASSES else Site
    kind.build(draw := bay(settings, random_for(name, seed=seed), weak_cts))
    breaker_cases.add_breakers(draw.data, settings, Dice(random_for(name, "breakers", seed=seed)))
    with_vts, without = draw.limits_s or (kind.within_s, kind.within_s)
    expect = {"trip": kind.faulty, "within_s": with_vts if voltages and has_voltages(settings) else without}
    data = draw.data | {"description": f"{name}, seed {seed}", "expect": expect}
    wiring: dict[str, Any] = {
        settings.side_names[index]: {"ct_connection": side.ct_connection} for index, side in settings.live_sides.items()
    }
    idle = [name for at, name in enumerate(settings.side_names) if at not in settings.live_sides and name in FURTHER]
    wiring |= {name: {"closed": False} for name in idle}
    data = merged(data, wiring | {"phase_rotation": settings.phase_rotation})
    return documents.validate(Scenario, data, f"the simulation of {settings.nameplate}")
