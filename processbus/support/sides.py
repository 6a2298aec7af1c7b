"""The names of a bay's sides: one for each winding, and one for each further breaker of a winding, with its CTs."""

from typing import Literal, get_args

WindingName = Literal["hv", "lv", "tv"]
SideName = Literal["hv", "lv", "tv", "hv2", "hv3", "lv2", "lv3", "tv2", "tv3"]
WINDINGS: tuple[WindingName, ...] = get_args(WindingName)
SIDES: tuple[SideName, ...] = get_args(SideName)
FURTHER = SIDES[len(WINDINGS) :]


def winding_number(side: str) -> int:
    return WINDINGS.index(side[:2])  # type: ignore[arg-type]


def winding_of(side: str) -> WindingName:
    return WINDINGS[winding_number(side)]
