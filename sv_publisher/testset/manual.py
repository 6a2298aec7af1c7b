"""Injection by hand: steady values that the page, or a script, changes while they flow."""

import cmath
import json
import math
import queue
from collections import deque
from pathlib import Path
from typing import Any

from starlette.requests import Request
from starlette.responses import FileResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import BaseRoute, Route

from processbus.errors import InputError
from processbus.support import documents
from processbus.support.console import say
from processbus.support.web import read_body
from sv_publisher.plant.network import SIGNALS
from sv_publisher.testset.injection import Values
from sv_publisher.testset.rig import Rig, Stopped
from sv_publisher.testset.waves import Step, nothing, rated_values

_HERE = Path(__file__).parent
_MAX_BODY = 64 << 10


class Manual:
    def __init__(self, rig: Rig, values: Values) -> None:
        self._rig, self._values, self._changed_s = rig, values, 0.0
        self._requests: queue.Queue[Values] = queue.Queue(16)
        self._log: deque[dict[str, Any]] = deque(maxlen=50)
        self._requests.put(values)

    def run(self, duration_s: float) -> None:
        rig = self._rig
        try:
            while rig.now_s < duration_s - 1e-9:
                if not self._requests.empty():
                    self._values, self._changed_s = self._requests.get(), rig.now_s
                    rig.play([Step(self._values.waves(rig.relay), 0.0)])
                for edge in rig.carry_on(min(rig.port.block_s, duration_s - rig.now_s)):
                    after_s = edge.time_s - self._changed_s
                    self._log.appendleft({"signal": edge.signal, "value": edge.value, "after_s": after_s})
                    say(f"{edge.signal} {'rose' if edge.value else 'fell'} {after_s:.4f} s after the last change")
        except Stopped:
            return

    def _state(self) -> dict[str, Any]:
        relay, values = self._rig.relay, self._values
        waves, rated = values.waves(relay), rated_values(relay)
        phasors = {
            name: {"pu": abs(phasor), "primary": abs(phasor) * base, "angle_deg": math.degrees(cmath.phase(phasor))}
            for name, phasor, base in zip(SIGNALS, waves.phasors.get(1, nothing()), rated, strict=True)
            if base and relay.carries(name)
        }
        return {
            "values": values.model_dump() | {"frequency_hz": waves.frequency_hz},
            "phasors": phasors,
            "signals": dict(self._rig.signals.values),
            "problem": self._rig.signals.silence(self._rig.now_s),
            "changes": list(self._log),
        }

    async def _change(self, request: Request) -> Response:
        if (body := await read_body(request, _MAX_BODY)) is None:
            return PlainTextResponse("the values may be 64 KiB at most", 413)
        try:
            values = documents.validate(Values, json.loads(body), "the values")
            values.waves(self._rig.relay)
            self._requests.put_nowait(values)
        except (json.JSONDecodeError, UnicodeDecodeError, RecursionError):
            return PlainTextResponse("not JSON; send what /api/state gives as `values`", 422)
        except (InputError, ValueError) as error:
            return PlainTextResponse(str(error), 422)
        except queue.Full:
            return PlainTextResponse("too many changes; at most 100 a second are applied", 429)
        return Response(status_code=202)

    def routes(self) -> list[BaseRoute]:
        return [
            Route("/", lambda _: FileResponse(_HERE / "manual.html")),
            Route("/manual.js", lambda _: FileResponse(_HERE / "manual.js")),
            Route("/healthz", lambda _: PlainTextResponse("publishing")),
            Route("/api/state", lambda _: JSONResponse(self._state())),
            Route("/api/values", self._change, methods=["POST"]),
        ]
