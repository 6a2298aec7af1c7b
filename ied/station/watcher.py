"""Follows one live bay through the shared memory: its events, its disturbances and its present state."""

import cmath
import math
import time
from collections import Counter, deque
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

import numpy as np

from ied.history.causes import StreamCauses
from ied.history.events import Event
from ied.history.journal import Journal
from ied.history.recorder import BEFORE_S, Disturbance, Recorder
from ied.relay.bay import read_kept_trips, read_live_ring, read_ring
from ied.relay.measure.signals import FOURIER, HV, Signal, Wear
from ied.relay.protection.differential import outline
from ied.relay.publish.trip_logic import doubtful_signals
from ied.relay.sample import Flaw
from ied.relay.subscribe.inputs import Doubt
from ied.relay.subscribe.stream import Stream
from ied.settings import Settings
from ied.settings.differences import describe_change
from ied.settings.logic import Op
from ied.settings.relay import enabled_functions
from ied.station.clock import ClockState
from ied.station.memory import Memory
from ied.station.signals import Change
from processbus.ethernet import NS
from processbus.support.kernel import Array
from processbus.support.sides import winding_number
from processbus.support.three_phase import CT_MATRICES, PHASE_ORDERS
from processbus.support.trip_signals import FUNCTIONS, SIGNALS
from processbus.sv import GLOBAL_CLOCK

_STARTING = 2048  # samples that the writer may add before the first poll
_EDITIONS = 256
_STALLED_NS = 2 * NS
_TO_LINES = {name: np.linalg.pinv(matrix) for name, matrix in CT_MATRICES.items()}


class Watcher:
    def __init__(self, memory: Memory, number: int) -> None:
        self.settings, self._number, self._health = memory.options.bays[number], number, memory.health
        self._bay, self._ring, self.rate = memory.bays[number], memory.rings[number], self.settings.sample_rate
        self.digest, self.clock, self._memory = self.settings.digest, ClockState(), memory
        self._editions = deque([(0, self.settings, self.digest)], _EDITIONS)  # each from its first sample on
        self._notices_read, self._notices_logged = 0, int(self._health.notices_read[number])
        self.journal = Journal(self.settings, self.rate, StreamCauses(self.settings, self._bay, memory.shared.bus))
        self._recorder = Recorder(self.rate)
        # After a restart, go back over what a record or a trip in progress needs.
        self._known_until = int(self._health.read_until[number])
        self._read = max(
            0, self._known_until - int(2 * BEFORE_S * self.rate), int(self._bay.written) - len(self._ring) + _STARTING
        )
        self._missed = max(0, self._read - self._known_until)
        self._signals = np.full((1, 5), -1)
        self.recent: deque[Event] = deque(maxlen=200)
        self.trips: Counter[str] = Counter()
        self.pickups: deque[tuple[int, int, int]] = deque(maxlen=100)  # each change's time, pickups and readiness
        self.started_ns = int(self._health.started_ns)
        self._characteristic = outline(self.settings, 4.0)
        self._news = self._follow_settings()

    def settings_at(self, index: int) -> tuple[Settings, str]:
        """And their hash."""
        editions = list(self._editions)
        return next((edition for edition in reversed(editions) if edition[0] <= index), editions[0])[1:]

    def _follow_settings(self) -> list[Event]:
        events = []
        for number, notice in self._memory.notices(self._number, self._notices_read).items():
            if notice.refused:
                event = Event("alarm", "settings_refused", notice.index, f"{notice.text}. The old settings go on")
            else:
                event = Event(
                    "settings", "changed", notice.index, describe_change(self.settings, notice.settings, notice.text)
                )
                self.settings = self.journal.settings = notice.settings
                self.digest, self._characteristic = self.settings.digest, outline(self.settings, 4.0)
                self._editions.append((notice.index, self.settings, self.digest))
            events += [event] * int(number >= self._health.notices_read[self._number])
            self._notices_read = number + 1
        return events

    def ask(self, control: str, value: int, origin: str) -> bool:
        """Whether the settings allow it. It is then passed on to the protecting process."""
        allowed = control in (self.settings.control.mms if origin == "MMS" else self.settings.control.page)
        if allowed:
            self._memory.ask(self._number, control, value, origin)
        if control == "reset" and allowed:
            self._news.append(Event("control", "reset", self.index, f"by {origin}"))
        return allowed

    @property
    def wear(self) -> Wear:
        return self._bay.engine.bay.wear

    @property
    def index(self) -> int:
        return int(self._bay.aligner.released)

    def time_of(self, index: int) -> datetime:
        aligner, publisher = self._bay.aligner, self._bay.publishers[0]
        sample_s = (aligner.next_count - aligner.released + index) / self.rate
        return datetime.fromtimestamp(
            (aligner.offset_ns + publisher.wall_ahead_ns) / NS + sample_s if aligner.leader else time.time(), UTC
        )

    def raise_alarm(self, name: str, detail: str) -> list[Event]:
        """For a condition found outside the samples. Call it for as long as the condition lasts."""
        return list(self.journal.condition(name, 0, np.array([self.index]), lambda: detail))

    def poll(self, last: bool = False) -> tuple[list[Event], list[Disturbance], list[Change]]:
        self._health.read_until[self._number] = max(
            self._known_until, self._read - self.rate // 20
        )  # all that is logged by now
        self._health.notices_read[self._number] = self._notices_logged
        first, samples = read_live_ring(self._bay, self._ring, self._read)
        news = [self._news.pop(0) for _ in range(len(self._news))] + self._follow_settings()
        self._notices_logged = self._notices_read
        missed, self._read, self._missed = self._missed + first - self._read, first + len(samples), 0
        if missed:
            news += self.journal.recover(read_kept_trips(self._bay, first - missed, first))
        events = [*news, *self.journal.feed(samples), *(self.journal.finish() if last else ())]
        events += self.journal.doubtful_inputs(self._health.input_doubts[self._number].tolist(), self.index)
        if missed:
            events += self.raise_alarm(
                "samples_unlogged", f"the station missed {missed / self.rate:.1f} s, of which only the trips are logged"
            )
        self.recent += events
        self.trips.update(event.name for event in events if event.category == "trip")
        found = [*self._recorder.feed(samples), *filter(None, [self._recorder.finish() if last else None])]
        unrecorded = [one for one in found if one.trigger >= self._health.recorded_until[self._number]]
        return events, unrecorded, list(self._changes_in(samples))

    def _changes_in(self, samples: Array) -> Iterator[Change]:
        decision = samples["decision"]
        columns = (
            samples["outputs"],
            decision["pickups"],
            decision["ready"],
            samples["simulated"],
            decision["known_results"],
        )
        signals = np.vstack([self._signals, np.column_stack(columns).astype(int)])
        self._signals = signals[-1:]
        for row in np.flatnonzero(np.diff(signals, axis=0).any(axis=1)):
            (outputs, pickups, ready, simulated, known), index = signals[row + 1].tolist(), int(samples["index"][row])
            time_ns = round(self.time_of(index).timestamp() * NS)
            self.pickups.append((time_ns, pickups, ready))
            valid, test = (
                ~doubtful_signals(self._bay.logic, outputs, ready, known),
                simulated or self.settings.mode != "on",
            )
            yield Change(
                self.settings.name, self.started_ns, index, time_ns, outputs, valid, bool(test), 0, self.clock.quality
            )

    def note_recorded(self, disturbance: Disturbance) -> None:
        self._health.recorded_until[self._number] = disturbance.samples["index"][-1]

    def _sides(self) -> list[dict[str, Any]]:
        measured, commands = self._bay.engine.bay.sides, self._bay.commands
        references = (signal.phasors[FOURIER, 0] for signal in (measured[HV].voltages, measured[HV].currents))
        reference = next((value for value in references if abs(value) > 0.02), 1)

        def polar(signal: Signal, peak: float, connection: str = "star") -> list[tuple[float, float]]:
            """Of the lines, by their own names."""
            phasors = _TO_LINES[connection] @ signal.phasors[FOURIER][PHASE_ORDERS[self.settings.phase_rotation]]
            return [(abs(v) * peak / math.sqrt(2), math.degrees(cmath.phase(v / reference))) for v in phasors]

        sides = []
        for index, side in enumerate(self.settings.all_sides):
            own = measured[index]
            measuring = bool(own.currents.usable_for > 0)
            flowing = np.abs(own.currents.phasors[FOURIER]).max() > 0.002
            inferred = (
                "out of service"
                if not side.in_service
                else "no data"
                if not measuring
                else "carrying current"
                if flowing
                else "no current"
            )
            sides.append(
                {
                    "name": self.settings.side_names[index],
                    "winding": winding_number(self.settings.side_names[index]),
                    "rated_kv": side.rated_kv,
                    "rated_a": self.settings.rated_a(index),
                    "breaker": "closed"
                    if commands.breakers_closed >> index & 1
                    else "open"
                    if commands.breakers_open >> index & 1
                    else inferred,
                    "currents": polar(own.currents, own.peak_amperes, side.ct_connection),
                    "currents_valid": measuring,
                    "voltages": polar(own.voltages, own.peak_volts),
                    "voltages_valid": bool(own.voltages.usable_for > 0),
                }
            )
        return sides

    def _delay_s(self, stream: Stream) -> float | None:
        """It includes the difference between the merging unit's clock and the host's."""
        seconds = (stream.transit_ns + self._bay.publishers[0].wall_ahead_ns % NS) / NS
        return (seconds + 0.5) % 1 - 0.5 if stream.received else None

    def _inputs(self) -> Iterator[dict[str, Any]]:
        health, bay = self._health, self._number
        for place, entry in enumerate(self.settings.inputs):
            (st_num, conf_rev), doubt = health.input_counts[bay, place].tolist(), Doubt(health.input_doubts[bay, place])
            yield {
                "gocb_ref": entry.gocb_ref,
                "name": entry.name or entry.kind,
                "state": doubt.name.lower().replace("_", " ") if doubt else "good",
                "st_num": st_num,
                "conf_rev": conf_rev,
                "simulated": bool(health.simulated_inputs[bay, place]),
            }

    def _wear(self) -> dict[str, Any]:
        settings, wear = self.settings, self.wear
        found: dict[str, Any] = {}
        if settings.thermal and math.isfinite(wear.unmeasured_s) and wear.ageing_rate:
            found |= {key: float(getattr(wear, key)) for key in ("hot_spot_c", "top_oil_c", "ageing_rate", "aged_h")}
        if settings.through_fault:
            base_ka = settings.rated_a(winding_number(settings.through_fault.side)) / 1000
            found |= {"through_faults": int(wear.through_faults), "i2t_pu2s": float(wear.i2t.max())}
            found |= {"i2t_ka2s": float(wear.i2t.max() * base_ka**2)}
        return found

    def state(self) -> dict[str, Any]:
        settings, bay = self.settings, self._bay
        latest = read_ring(self._ring, max(0, bay.written - 1), max(1, bay.written))[0]
        decision, sent = latest.decision, int(bay.publishers[0].states | bay.logic.states)
        running = time.monotonic_ns() - self._health.heartbeat_ns < _STALLED_NS
        functions = {}
        for name in enabled_functions(settings):
            bit = FUNCTIONS.index(name)
            idle = "pickup" if decision.pickups >> bit & 1 else "ready" if decision.ready >> bit & 1 else "blind"
            functions[name] = "trip" if sent >> SIGNALS.index(name) & 1 else idle
        streams = []
        for given, stream, flaws in zip(settings.used_streams, bay.aligner.streams, latest.flaws, strict=False):
            state = ", ".join(flaw.name.lower().replace("_", " ") for flaw in Flaw if flaw & flaws) or "good"
            counts = {key: int(stream[key]) for key in ("received", "lost", "late", "duplicates")}
            streams.append(
                {
                    "sv_id": given.sv_id,
                    "state": state if stream.received else "never heard",
                    "smp_synch": int(stream.seen_synch),
                    "conf_rev": int(stream.conf_rev),
                    "simulated": bool(stream.simulated),
                    "standby_for": given.standby_for,
                    "in_use": not stream.is_idle,
                    "delay_s": self._delay_s(stream),
                    "jitter_s": stream.jitter_ns / NS if stream.received else None,
                    "delay_is_exact": bool(self.clock.synchronised and stream.seen_synch == GLOBAL_CLOCK),
                }
                | counts
            )
        return {
            "name": settings.name,
            "nameplate": settings.nameplate,
            "mode": settings.mode,
            "simulation": settings.simulation,
            "latch": settings.goose.latch
            or any(step.op == Op.LATCH for steps in settings.logic_steps() for step in steps),
            "group": settings.group,
            "group_count": settings.group_count,
            "page_may": settings.control.page,
            "clock": {"synchronised": self.clock.synchronised, "quality": self.clock.label, "detail": self.clock.words},
            "wear": self._wear(),
            "results": {
                result.name: bool(decision.results >> bit & 1) if decision.known_results >> bit & 1 else None
                for bit, result in enumerate(settings.logic)
            },
            "inputs": list(self._inputs()),
            "settings_hash": self.digest,
            "protecting": bool(running and not bay.publishers[0].invalid & 1),
            "tripped": bool(sent & 1),
            "functions": functions,
            "frequency_hz": float(decision.frequency_hz),
            "sides": self._sides(),
            "differential": decision.differential.tolist(),
            "restraint": decision.restraint.tolist(),
            "characteristic": self._characteristic if settings.transformer else None,
            "streams": streams,
            "alarms": [{"kind": alarm.name, "detail": alarm.detail} for alarm in self.journal.active],
        }
