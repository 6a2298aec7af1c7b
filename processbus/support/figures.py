"""Plots in one style, as files or inside a page."""

import io
from pathlib import Path
from typing import Any

import matplotlib
from markupsafe import Markup
from matplotlib.figure import Figure

from processbus.support.files import write_whole


def figure(width: float, height: float, rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    whole = Figure((width, height), layout="constrained")
    axes = whole.subplots(rows, columns, squeeze=False, **options).ravel()
    for plot in axes:
        plot.grid(color="#e4e8ec")
        plot.set_axisbelow(True)
        plot.spines[["top", "right"]].set_visible(False)
    return whole, axes


def save_figure(whole: Figure, path: Path) -> None:
    with write_whole(path) as file:
        whole.savefig(file, format=path.suffix[1:] if path.suffix in (".svg", ".pdf") else "png", dpi=100)


def as_svg(whole: Figure) -> Markup:
    """Figures hold only our own labels, never text from the wire."""
    text = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        whole.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return Markup(text.getvalue()[text.getvalue().index("<svg") :])
