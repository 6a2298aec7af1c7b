"""Trains the adaptive measures' blocking regions on healthy regimes."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path

import numpy as np
import tomli_w
from scipy.spatial import ConvexHull

from ied.history import plots
from ied.relay.bay import join_samples
from ied.relay.protection.adaptive import MEASURES
from ied.relay.sample import Hold
from ied.replay import Replay, replay
from ied.settings import Settings
from ied.settings.regions import Regions
from ied.study.campaign import run_scenario
from ied.study.cases import draw_case
from processbus.errors import InputError
from processbus.support.figures import save_figure
from processbus.support.files import save
from processbus.support.kernel import Array

FIRST_SEED = 1 << 40  # far from any campaign's, so that nothing is judged on what it was trained on
_REGIMES = ("load_step", "tap_step", "external_fault")
_MARGINS = ((0.008, 0.05), (0.015, 0.015), (0.02, 0.02))  # along each plane's two axes


def _points(settings: Settings, rate: int, samples: Array) -> Array:
    """Only where the measures could trip: elsewhere something else already blocks them."""
    decision = samples["decision"]
    free = (decision["holds"] & Hold.EXTERNAL_FAULT.value == 0) & (decision["pickups"] & 1 == 0)
    found = plots.plane_points(settings, rate, samples, max(rate // 100, len(samples) // 500))
    points = np.reshape([point for row, point in found if free[row]], (-1, 7))
    # The measures wait for a clean wave, and a core's or a CT's saturation is not one.
    return points[np.abs(points[:, 6]) * math.sin(math.tau / 20) + 0.02 > points[:, 4]]


def _simulated_points(settings: Settings, number: int) -> Array:
    assert settings.transformer
    scenario = draw_case(settings, _REGIMES[number % len(_REGIMES)], FIRST_SEED + number, weak_cts=False)
    # Every tap position, and both ends most often. The knee is kept clear, since saturation is not for these planes.
    ratio = settings.transformer.ratio_range_percent * float(np.clip(1.5 * math.cos(number), -1, 1))
    transformer = scenario.transformer.model_copy(update={"ratio_error_percent": ratio, "knee_pu": 3.0})
    scenario = scenario.model_copy(update={"transformer": transformer, "duration_s": 0.7})
    return _points(settings, scenario.streams[0].sample_rate, run_scenario(settings, scenario)[1600:])


def _recorded_points(settings: Settings, path: Path) -> Array:
    found, tail = [np.zeros((0, 7))], []

    def watch(run: Replay, samples: Array) -> None:
        tail.append(samples)
        if sum(map(len, tail)) > 4000:
            found.append(_points(settings, run.rate, join_samples(tail)))
            tail.clear()

    result = replay(settings, path, watch=watch)
    points = np.vstack([*found, *([_points(settings, result.rate, join_samples(tail))] if tail else [])])
    if trips := [trip for trip in result.of("trip") if trip.name != "turn_fault"]:
        raise InputError(
            f"{path}: {trips[0].name} trips on it, so it is not healthy; leave it out, or run `ied check` on it"
        )
    if not len(points):
        raise InputError(f"{path}: it holds no load between 0.1 and 1.5 pu on both sides; leave it out")
    return points


def train(
    settings: Settings,
    cases: int,
    records: Sequence[Path],
    pool: Executor,
    progress: Callable[[int], None] = lambda _: None,
) -> tuple[Regions, Array]:
    """The regions, and the points that they cover."""
    draw_case(settings, _REGIMES[0], 0)  # refuses a bay that cannot be simulated
    found = [_simulated_points(settings, 0), *(_recorded_points(settings, path) for path in records)]
    for done, points in enumerate(pool.map(partial(_simulated_points, settings), range(1, cases)), 2):
        found.append(points)
        progress(done)
    points, corners = np.vstack(found), {}
    for plane, name in enumerate(MEASURES):
        offsets = np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)]) * _MARGINS[plane]
        padded = (points[:, None, 1 + 2 * plane : 3 + 2 * plane] + offsets).reshape(-1, 2)
        corners[name] = padded[ConvexHull(padded).vertices].round(5).tolist()
    return Regions(transformer=settings.nameplate, **corners), points


def write_regions(path: Path, regions: Regions, points: Array) -> None:
    save(
        path,
        "# Blocking regions from `ied train`. Name this file as turn_fault.regions.\n"
        + tomli_w.dumps(regions.model_dump()),
    )
    save_figure(plots.planes(regions, points[:: max(1, len(points) // 5000)]), path.with_suffix(".png"))
