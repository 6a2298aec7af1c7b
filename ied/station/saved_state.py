"""What a bay keeps across a restart: the transformer's temperatures and wear, and the setting group."""

import contextlib
import time
import warnings
from pathlib import Path
from typing import Annotated

import tomli_w
from pydantic import Field

from ied.relay.measure.signals import Wear
from ied.settings import Settings
from processbus.errors import InputError, describe
from processbus.support import documents
from processbus.support.documents import FormatVersion, Table
from processbus.support.files import save

Sum = Annotated[float, Field(ge=0)]
_FORGOTTEN_S = 1e9


class SavedState(Table):
    format: FormatVersion = 1
    measured_at: float  # seconds since 1970
    group: int = Field(ge=1)
    rises_k: tuple[Sum, Sum, Sum]
    aged_h: Sum
    through_faults: int = Field(ge=0, le=1 << 40)
    i2t_pu2s: tuple[Sum, Sum, Sum]


def path_of(folder: Path, settings: Settings) -> Path:
    return folder / f"{settings.name}.state.toml"


def store(folder: Path, settings: Settings, wear: Wear) -> None:
    """Raises OSError."""
    state = {
        "format": 1,
        "measured_at": time.time() - min(float(wear.unmeasured_s), _FORGOTTEN_S),
        "group": settings.group,
        "rises_k": [float(rise) for rise in (wear.oil_rise, wear.winding_rise, wear.flow_rise)],
        "aged_h": float(wear.aged_h),
        "through_faults": int(wear.through_faults),
        "i2t_pu2s": wear.i2t.tolist(),
    }
    folder.mkdir(parents=True, exist_ok=True)
    save(path_of(folder, settings), tomli_w.dumps(state))


def restore(folder: Path, settings: Settings, wear: Wear) -> int:
    """Returns the group. A file that cannot be read is put aside, since protection must start all the same."""
    path = path_of(folder, settings)
    try:
        if not path.is_file():
            return 1
        state = documents.load(SavedState, path)
    except (InputError, OSError) as error:
        aside = path.with_suffix(f".{int(time.time())}.unread")
        with contextlib.suppress(OSError):
            path.rename(aside)
        warnings.warn(f"{describe(error)}. It is kept as {aside.name}, and the counts start from 0", stacklevel=1)
        return 1
    wear.oil_rise, wear.winding_rise, wear.flow_rise = state.rises_k
    wear.unmeasured_s = max(time.time() - state.measured_at, 1e-3)
    wear.aged_h, wear.through_faults, wear.i2t[:] = state.aged_h, state.through_faults, state.i2t_pu2s
    return state.group
