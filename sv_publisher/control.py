"""The running simulator's own page and API, for firing scenarios at it."""

import queue
from pathlib import Path

from starlette.requests import Request
from starlette.responses import FileResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import BaseRoute, Route

from processbus.errors import InputError
from processbus.support import documents
from processbus.support.web import read_body
from sv_publisher.live import TestSet
from sv_publisher.scenario import FOLDER, Scenario, load_scenario

_HERE = Path(__file__).parent


def routes(test_set: TestSet) -> list[BaseRoute]:
    bundled = {name: load_scenario(FOLDER / f"{name}.toml") for name in documents.bundled_names(FOLDER)}

    async def state(_: Request) -> Response:
        network = test_set.bench.plant.network
        return JSONResponse(
            {
                "scenario": test_set.name,
                "running": test_set.running or not test_set.requests.empty(),
                "finished": test_set.finished,
                "relay_heard": test_set.listener.heard,
                "breakers_closed": {side: not network.has_cleared(side) for side in network.sides},
                "results": list(test_set.results),
                "scenarios": {name: one.description for name, one in bundled.items() if test_set.bench.fits(one)},
            }
        )

    async def fire(request: Request) -> Response:
        """The body is a scenario file, or empty for the bundled one of that name."""
        name, body = request.path_params["name"][:64], await read_body(request, documents.MAX_BYTES)
        if body is None:
            return PlainTextResponse("a scenario may be 1 MiB at most", 413)
        try:
            if not body and name not in bundled:
                return PlainTextResponse(f"no such scenario; choose from: {', '.join(bundled)}", 404)
            scenario = documents.parse(Scenario, body, name) if body else bundled[name]
            if not test_set.bench.fits(scenario):
                raise InputError(
                    f"{name} is for another bay; start the simulator with it, and the relay with its settings"
                )
            if test_set.running:
                raise queue.Full
            test_set.requests.put_nowait((name, scenario))
        except InputError as error:
            return PlainTextResponse(str(error), 422)
        except queue.Full:
            return PlainTextResponse("a scenario is still running; wait for its verdict", 409)
        return JSONResponse({"finished": test_set.finished}, 202)

    return [
        Route("/", lambda _: FileResponse(_HERE / "control.html")),
        Route("/control.js", lambda _: FileResponse(_HERE / "control.js")),
        Route("/healthz", lambda _: PlainTextResponse("publishing")),
        Route("/api/state", state),
        Route("/api/fire/{name}", fire, methods=["POST"]),
    ]
