"""Any waveforms in one figure."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING

from ied.research.relay import Outcome
from ied.research.waveforms import STATUS, Waveforms
from processbus.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OF_AN_OUTCOME = ("?v.i[abc]", "?v[23].i[abc]", "hv.v[abc]", "differential.[abc]", "trip", "*.trip")
_MOST_PANELS = 12


def _panels(waveforms: Waveforms, patterns: Sequence[str], all_statuses: bool) -> dict[tuple[str, str], list[int]]:
    """Signals of one side and one unit share a panel."""
    panels: dict[tuple[str, str], list[int]] = {}
    for column, (name, unit) in enumerate(zip(waveforms.names, waveforms.units, strict=True)):
        wanted = any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)
        if wanted and (unit != STATUS or all_statuses or name == "trip" or waveforms.values[:, column].any()):
            owner = name.partition(".")[0] if "." in name and unit != STATUS else ""
            panels.setdefault((owner, unit), []).append(column)
    return panels


def _plain(text: str) -> str:
    return re.sub(r"([$\\])", r"\\\1", text).lstrip("_")


def plot(what: Waveforms | Outcome, names: Sequence[str] = (), path: Path | str | None = None) -> "Figure":
    """`names` may be patterns, like `hv.i*`. With `path`, the figure is saved there too."""
    from matplotlib import pyplot

    waveforms, names = what.signals if isinstance(what, Outcome) else what, [names] if isinstance(names, str) else names
    panels = _panels(waveforms, names or (_OF_AN_OUTCOME if isinstance(what, Outcome) else ["*"]), bool(names))
    if not panels:
        raise InputError(f"names: none matches; choose from: {', '.join(waveforms.names[:60])}")
    if len(panels) > _MOST_PANELS:
        raise InputError(f"names: that would take {len(panels)} panels; choose signals for at most {_MOST_PANELS}")
    figure, axes = pyplot.subplots(
        len(panels), sharex=True, squeeze=False, figsize=(10, 0.6 + 1.6 * len(panels)), layout="constrained"
    )
    for axis, ((owner, unit), columns) in zip(axes[:, 0], panels.items(), strict=True):
        labels = [_plain(waveforms.names[column]) for column in columns]
        for row, (column, label) in enumerate(zip(columns, labels, strict=True)):
            values = waveforms.values[:, column]
            axis.plot(waveforms.times_s, 0.7 * values - row if unit == STATUS else values, linewidth=1, label=label)
        if unit == STATUS:
            axis.set_yticks([0.35 - row for row in range(len(labels))], labels)
        else:
            axis.set_ylabel(_plain(", ".join(filter(None, [owner, unit]))))
            axis.legend(loc="upper left", ncols=6, fontsize=8)
        for trip in what.trips[:1] if isinstance(what, Outcome) else ():
            axis.axvline(trip.time_s, color="black", linewidth=0.8, linestyle=":")
    axes[-1, 0].set_xlabel("s")
    if path:
        figure.savefig(path, dpi=100)
    return figure
