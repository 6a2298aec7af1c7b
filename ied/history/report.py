"""One self-contained HTML page on a disturbance."""

from pathlib import Path

import numpy as np

from ied.history import explain, plots
from ied.history.events import Event
from ied.history.recorder import Disturbance, Recorder
from ied.history.result import Result
from ied.relay.protection import adaptive
from ied.settings import Settings
from processbus.errors import printable
from processbus.support.figures import as_svg
from processbus.support.kernel import Array
from processbus.support.templates import templates_in

_BEFORE_S, _AFTER_S = 0.06, 0.12
_MAX_EVENTS = 200
TEMPLATES = templates_in(Path(__file__).with_name("assets"))


def render(
    settings: Settings, rate: int, disturbance: Disturbance, events: list[Event], source: str, origin: int = 0
) -> str:
    """Times count from the sample numbered `origin`."""
    samples = disturbance.samples
    index = samples["index"]
    trips = [event for event in events if event.category == "trip" and index[0] <= event.index <= index[-1]]
    first, last = disturbance.trigger, disturbance.trigger + int(_AFTER_S * rate)
    if trips:
        first, last = index[explain.inception(settings, rate, samples, trips[0])], trips[0].index
    start, end = np.searchsorted(index, [first - _BEFORE_S * rate, last + _AFTER_S * rate])
    shown = samples[start:end]
    times_ms, marks_ms = (shown["index"] - origin) * 1000 / rate, [(at - origin) * 1000 / rate for at in (first, last)]
    figures = {
        "waveforms": plots.waveforms(settings, shown, times_ms, marks_ms if trips else []),
        "timeline": plots.timeline(settings, shown, times_ms),
    }
    # The planes end soon after the decision: what follows is the breaker opening.
    decided = samples[max(0, start - rate // 25) : np.searchsorted(index, last + 0.02 * rate) if trips else end]
    if settings.transformer:
        points = [
            point for _, point in plots.plane_points(settings, rate, decided, max(rate // 1000, len(decided) // 200))
        ]
        figures["characteristic"] = plots.characteristic(settings, decided)
        figures["planes"] = plots.planes(
            settings.regions or adaptive.nameplate_regions(settings), np.reshape(points, (-1, 7))
        )
    if settings.distance:
        figures["impedance"] = plots.impedance_plane(settings.distance, decided)
    listed = sorted(sorted(events, key=lambda e: e.category == "hold")[:_MAX_EVENTS], key=lambda e: e.index)
    return TEMPLATES.get_template("report.html.j2").render(
        headline=explain.headline(settings, rate, samples, [e for e in events if e.category != "trip"] + trips),
        tripped=bool(trips),
        source=printable(source),
        settings=settings,
        rate=rate,
        verdicts=[
            (name, (at - origin) * 1000 / rate, *rest)
            for name, at, *rest in explain.nearest_verdicts(settings, samples)
        ],
        events=[((event.index - origin) * 1000 / rate, event, printable(event.explanation)) for event in listed],
        figures={name: as_svg(figure) for name, figure in figures.items()},
    )


class Reporter:
    """Watches a replay, and keeps the one disturbance to report: the first trip, or pickup, or else the end."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._recorder: Recorder | None = None
        self._chosen: Disturbance | None = None

    def _consider(self, disturbance: Disturbance | None) -> None:
        if disturbance and (not self._chosen or disturbance.tripped and not self._chosen.tripped):
            self._chosen = disturbance

    def watch(self, rate: int, samples: Array) -> None:
        self._recorder = self._recorder or Recorder(rate)
        for disturbance in self._recorder.feed(samples):
            self._consider(disturbance)

    def page(self, result: Result) -> str:
        events = sorted(result.events, key=lambda event: event.index)
        if not self._recorder:
            rows = [(0.0, event, printable(event.detail)) for event in events]
            return TEMPLATES.get_template("report.html.j2").render(
                headline="No trip: the input holds none of the configured streams.",
                source=printable(result.input),
                settings=self._settings,
                rate=result.rate,
                events=rows,
                figures={},
            )
        self._consider(self._recorder.finish())
        chosen = self._chosen or self._recorder.around(max(0, result.samples - int(2 * _AFTER_S * result.rate)))
        return render(self._settings, result.rate, chosen, events, result.input)
