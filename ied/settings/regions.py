"""The file of blocking regions that `ied train` writes."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from processbus.errors import InputError
from processbus.support import documents
from processbus.support.documents import FormatVersion, Table

Coordinate = Annotated[float, Field(ge=-1000, le=1000)]
Polygon = Annotated[list[tuple[Coordinate, Coordinate]], Field(min_length=3, max_length=256)]


class Regions(Table):
    """Each region is the convex polygon round its corners."""

    format: FormatVersion = 1
    transformer: str
    localisation: Polygon
    scaling: Polygon
    transformation: Polygon


def load_regions(path: Path, nameplate: str) -> Regions:
    if not path.is_file():
        raise InputError(f"{path}: no such file; run `ied train`, or remove turn_fault.regions from the settings")
    regions = documents.load(Regions, path)
    if regions.transformer != nameplate:
        raise InputError(
            f"{path}: trained for another transformer ({regions.transformer}), not this one ({nameplate}); "
            "run `ied train` with these settings"
        )
    return regions
