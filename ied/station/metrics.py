"""Prometheus metrics, read from the shared memory at each scrape."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from ied.station.memory import DELAY_BUCKETS_S, Memory
from ied.station.watcher import Watcher
from processbus.ethernet import NS


class RelayCollector(Collector):
    def __init__(self, memory: Memory, watchers: Sequence[Watcher]) -> None:
        self._memory, self._watchers = memory, watchers

    @staticmethod
    def _by_bay(states: Sequence[dict[str, Any]]) -> Iterator[Metric]:
        values = [one["wear"] | {"group": one["group"], "clock": one["clock"]["synchronised"]} for one in states]
        for key, name, meaning in (
            ("group", "setting_group", "The one in force."),
            ("clock", "clock_synchronised", "1 while time stamps can be trusted."),
            ("hot_spot_c", "hot_spot_celsius", "By the thermal model."),
            ("top_oil_c", "top_oil_celsius", "By the thermal model."),
            ("aged_h", "aged_hours", "The paper's loss of life."),
            ("through_faults", "through_faults", "How many there have been."),
            ("i2t_ka2s", "through_fault_ka2_seconds", "The largest phase's sum of I²t."),
        ):
            gauge = GaugeMetricFamily(f"ied_{name}", meaning, labels=["bay"])
            for state, own in zip(states, values, strict=True):
                if key in own:
                    gauge.add_metric([state["name"]], own[key])
            yield gauge

    def collect(self) -> Iterator[Metric]:
        health, bus = self._memory.health, self._memory.shared.bus
        for name, meaning, value in (
            ("frames", "Frames read from the process bus.", bus.frames),
            ("malformed_frames", "Frames that could not be decoded.", bus.malformed),
            ("kernel_drops", "Frames that the kernel dropped because they were not read in time.", health.kernel_drops),
            ("goose_send_errors", "GOOSE frames that could not be sent.", health.send_errors),
            ("station_restarts", "Times that the station process was started again.", health.station_restarts),
        ):
            yield CounterMetricFamily(f"ied_{name}", meaning, float(value))
        buckets = list(zip([*map(str, DELAY_BUCKETS_S), "+Inf"], np.cumsum(health.delays).tolist(), strict=True))
        meaning = "From a frame's arrival to the end of its processing."
        yield HistogramMetricFamily("ied_processing_delay_seconds", meaning, buckets, health.delay_total_ns / NS)

        states = [watcher.state() for watcher in self._watchers]
        for key in ("received", "lost", "late", "duplicates"):
            family = CounterMetricFamily(f"ied_samples_{key}", f"Samples {key}, by stream.", labels=["bay", "sv_id"])
            for state in states:
                for stream in state["streams"]:
                    family.add_metric([state["name"], stream["sv_id"]], stream[key])
            yield family
        for key, meaning in (("delay", "From sampling to arrival."), ("jitter", "The delay's mean deviation.")):
            gauge = GaugeMetricFamily(f"ied_stream_{key}_seconds", meaning, labels=["bay", "sv_id"])
            for state in states:
                for stream in (one for one in state["streams"] if one[f"{key}_s"] is not None):
                    gauge.add_metric([state["name"], stream["sv_id"]], stream[f"{key}_s"])
            yield gauge
        yield from self._by_bay(states)
        trips = CounterMetricFamily("ied_trips", "Operations of each function.", labels=["bay", "function"])
        protecting = GaugeMetricFamily("ied_protecting", "1 while the main protection has good data.", labels=["bay"])
        alarms = GaugeMetricFamily("ied_alarms", "Alarms that stand.", labels=["bay"])
        for state, watcher in zip(states, self._watchers, strict=True):
            protecting.add_metric([state["name"]], state["protecting"])
            alarms.add_metric([state["name"]], len(state["alarms"]))
            for function in state["functions"]:
                trips.add_metric([state["name"], function], watcher.trips[function])
        yield from (trips, protecting, alarms)
