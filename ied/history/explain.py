"""One sentence on what the relay did, and why."""

import math
from collections.abc import Iterator

import numpy as np

from ied.history.events import Event, Evidence
from ied.relay.sample import Hold
from ied.relay.verdict import Status
from ied.settings import Settings
from ied.settings.relay import enabled_functions
from processbus.support.kernel import Array
from processbus.support.trip_signals import FUNCTIONS, TABLE

_FINDINGS = {entry.name: entry.finding for entry in TABLE}
_HOLDS = {
    Hold.EXTERNAL_BLOCK: "an external block",
    Hold.OPEN_CT: "open-CT supervision",
    Hold.VT_FAILURE: "VT supervision",
    Hold.OUT_OF_STEP: "the check on the streams' timing",
    Hold.EXTERNAL_FAULT: "the external-fault detector",
    Hold.SECOND_HARMONIC: "the second harmonic (inrush)",
    Hold.FIFTH_HARMONIC: "the fifth harmonic (overflux)",
    Hold.HARMONIC_ANGLE: "the second harmonic's angle",
    Hold.CURRENT_GAP: "gaps in the current",
}


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _start_of_sinusoid(wave: Array, period: float) -> int:
    """Where the sinusoid that the wave ends in most likely began."""
    angles, tail = 2 * np.pi * np.arange(len(wave)) / period, slice(-int(0.6 * period), None)
    basis = np.column_stack([np.cos(angles), np.sin(angles)])
    fitted = basis @ np.linalg.lstsq(basis[tail], wave[tail], rcond=None)[0]
    return int(np.argmin(np.cumsum(wave**2 - (wave - fitted) ** 2)))


def inception(settings: Settings, rate: int, samples: Array, trip: Event) -> int:
    """The row at which the fault began, as the waveforms show it."""
    decision, cycle = samples["decision"], rate // settings.frequency_hz
    row = tripped = int(np.searchsorted(samples["index"], trip.index))
    picked = decision["pickups"] >> FUNCTIONS.index(trip.name) & 1
    while row and picked[max(0, row - cycle // 2) : row].any():
        row -= 1
    rows, period = np.arange(len(samples)), rate / decision["frequency_hz"][max(0, row - 2 * cycle)]
    waves = [
        np.nan_to_num(samples["inputs"][:, side, phase]) / settings.channel_peak_a(side) * math.sqrt(2)
        for side in settings.live_sides
        for phase in range(3)
    ]
    change = np.max([np.abs(wave - np.interp(rows - period, rows, wave)) for wave in waves], axis=0)
    first = max(row - 2 * cycle, cycle + 1)
    if first >= tripped:
        return row
    noise = np.median(change[max(first - cycle, cycle) : first])
    level = max(4 * noise, 0.01 * change[first : row + 1].max(initial=0))
    if trip.name == "turn_fault" and tripped > 4 * cycle:  # it may be too small to see in single samples
        wave = waves["ABC".index(trip.phases[0])]
        change = (wave - np.interp(rows - 2 * period, rows, wave))[tripped - 2 * cycle : tripped]
        return tripped - 2 * cycle + _start_of_sinusoid(change, period)
    while row > first and change[max(0, row - cycle // 8) : row].max() > level:
        row -= 1
    return max(0, row - 1)


def _trip_sentence(settings: Settings, rate: int, samples: Array, trips: list[Event]) -> str:
    first, decision = trips[0], samples["decision"]
    taken_s = (first.index - samples["index"][inception(settings, rate, samples, first)]) / rate
    fault = _FINDINGS[first.name] + (f" {first.values.get('zone', 0):g}" if first.name == "distance" else "")
    taken = f"{taken_s * 1000:.0f} ms" if taken_s < 1 else f"{taken_s:.2f} s"
    sentence = f"{fault}, phase{'s' * (len(first.phases) > 1)} {_listed(list(first.phases))}, tripped in {taken}"
    names = list(dict.fromkeys(trip.name.replace("_", " ") for trip in trips))
    if settings.transformer and not (decision["pickups"] >> FUNCTIONS.index("differential") & 1).any():
        return f"{sentence}; the differential stayed below pickup."
    return f"{sentence}; {_listed(names)} operated."


def headline(settings: Settings, rate: int, samples: Array, events: list[Event]) -> str:
    if trips := [event for event in events if event.category == "trip"]:
        return _trip_sentence(settings, rate, samples, trips)
    decision = samples["decision"]
    picked = [name.replace("_", " ") for bit, name in enumerate(FUNCTIONS) if (decision["pickups"] >> bit & 1).any()]
    holds = [words for hold, words in _HOLDS.items() if (decision["holds"] & hold.value).any()]
    alarms = list(dict.fromkeys(event.name.replace("_", " ") for event in events if event.category == "alarm"))
    warned = f" Alarms: {_listed(alarms)}." if alarms else ""
    if not decision["ready"].any():
        return f"No trip: protection had no usable data.{warned}"
    if picked and holds:
        return f"No trip: {_listed(picked)} picked up, but {_listed(holds[:3])} held the relay back.{warned}"
    if picked:
        return f"No trip: {_listed(picked)} picked up, and dropped out before its time.{warned}"
    peak = f"; the differential reached {decision['differential'].max():.2f} pu" if settings.transformer else ""
    return f"No trip: nothing picked up{peak}{f', and {_listed(holds)} acted' if holds else ''}.{warned}"


def nearest_verdicts(settings: Settings, samples: Array) -> Iterator[tuple[str, int, str, Evidence | None]]:
    """For each function: how near it came to a trip, at which sample, and the criterion that decided there."""
    for name in enabled_functions(settings):
        verdicts = samples["decision"]["verdicts"][:, FUNCTIONS.index(name)]
        status = Status(verdicts["status"].max())
        rows = np.flatnonzero(verdicts["status"] == status)
        if status != Status.TRIP:
            rows = rows[verdicts["criterion"][rows] == np.bincount(verdicts["criterion"][rows]).argmax()]
            # At rest or timing, show the nearest that it came to the limit. Held back, a typical sample.
            shares = np.nan_to_num(verdicts["value"][rows] / np.maximum(np.abs(verdicts["limit"][rows]), 1e-9))
            nearest = np.abs(shares - (1 if status in (Status.REST, Status.TIMING) else np.median(shares))).argmin()
            rows = rows[nearest:]
        words = status.name.lower().replace("_", " ")
        yield name, int(samples["index"][rows[0]]), words, Evidence.of(name, verdicts[rows[0]])
