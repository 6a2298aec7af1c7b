"""A transformer's vector group, as its nameplate writes it."""

import re
from dataclasses import dataclass
from typing import Annotated

from pydantic import AfterValidator


@dataclass(frozen=True)
class Winding:
    connection: str  # "y" star, "d" delta, "z" zigzag, "a" auto
    earthed: bool
    clock: int  # how far it lags the first winding, in steps of 30°

    @property
    def is_star(self) -> bool:
        return self.connection in "ya"


def parse(text: str) -> list[Winding]:
    match = re.fullmatch(r"(YN|Y|D|ZN|Z)((?:(?:yn|y|d|zn|z|a)(?:1[01]|\d)){1,2})", text.strip())
    if not match:
        raise ValueError(f"{text!r} is not a vector group; write it like YNd11, Dyn5, YNa0 or YNyn0d1")
    first = Winding(match[1][0].lower(), match[1].endswith("N"), 0)
    windings = [first]
    for letters, clock in re.findall(r"([a-z]+)(\d+)", match[2]):
        winding = Winding(letters[0], first.earthed if letters == "a" else letters.endswith("n"), int(clock))
        if letters == "a" and (winding.clock or not first.is_star):
            raise ValueError(f"{text}: an autotransformer is star connected with clock number 0; write YNa0")
        if (winding.is_star != first.is_star) != winding.clock % 2:
            parity = "an even" if winding.clock % 2 else "an odd"
            raise ValueError(f"{text}: these connections give {parity} clock number; check the nameplate")
        windings.append(winding)
    return windings


def _checked(text: str) -> str:
    parse(text)
    return text.strip()


VectorGroup = Annotated[str, AfterValidator(_checked)]
