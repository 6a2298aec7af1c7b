"""The relay's web routes."""

from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from starlette.requests import Request
from starlette.responses import FileResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import BaseRoute, Route

from ied import history
from ied.station.archive import Archive
from ied.station.eventlog import Entry
from ied.station.memory import Memory
from ied.station.metrics import RelayCollector
from ied.station.watcher import Watcher

ASSETS, _STYLE = Path(__file__).with_name("assets"), Path(history.__file__).with_name("assets") / "style.css"


def routes(memory: Memory, watchers: Sequence[Watcher], archive: Archive, entries: Sequence[Entry]) -> list[BaseRoute]:
    registry = CollectorRegistry()
    registry.register(RelayCollector(memory, watchers))
    names = [watcher.settings.name for watcher in watchers]

    def state(_: Request) -> Response:
        return JSONResponse(
            {
                "time": datetime.now(UTC).isoformat(),
                "bays": [watcher.state() for watcher in watchers],
                "events": [asdict(entry) for entry in reversed(list(entries))],
                "records": archive.listing()[:200],
            }
        )

    def health(_: Request) -> Response:
        states = [watcher.state() for watcher in watchers]
        bays = {one["name"]: {key: one[key] for key in ("protecting", "alarms")} for one in states}
        return JSONResponse(bays, 200 if all(one["protecting"] for one in states) else 503)

    def record(request: Request) -> Response:
        path = archive.find(request.path_params["name"])
        if not path:
            return PlainTextResponse("no such record", 404)
        return (
            FileResponse(path)
            if path.suffix == ".html"
            else FileResponse(path, filename=path.name, media_type="application/octet-stream")
        )

    def control(name: str, request: Request) -> Response:
        if request.path_params["bay"] not in names:
            return PlainTextResponse(f"no such bay; choose from: {', '.join(names)}", 404)
        watcher, group = watchers[names.index(request.path_params["bay"])], request.path_params.get("group", "1")
        if group not in map(str, range(1, watcher.settings.group_count + 1)):
            return PlainTextResponse(f"no such group; choose from 1 to {watcher.settings.group_count}", 404)
        if not watcher.ask(name, int(group), "the page"):
            return PlainTextResponse(f'the settings do not allow that; add "{name}" to control.page', 403)
        return Response(status_code=204)

    return [
        Route("/", lambda _: FileResponse(ASSETS / "index.html")),
        Route("/live.js", lambda _: FileResponse(ASSETS / "live.js")),
        Route("/style.css", lambda _: FileResponse(_STYLE)),
        Route("/api/state", state),
        Route("/api/reset/{bay}", partial(control, "reset"), methods=["POST"]),
        Route("/api/group/{bay}/{group}", partial(control, "group"), methods=["POST"]),
        Route("/records/{name}", record),
        Route("/healthz", health),
        Route("/metrics", lambda _: Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)),
    ]
