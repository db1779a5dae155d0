"""The controller's routes."""

import contextlib
from collections.abc import AsyncIterator
from dataclasses import asdict

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Route

from backbone import store
from backbone.census import census, edge_json
from backbone.config import Config
from backbone.job_reports import read_job_report
from backbone.members import Heartbeat
from backbone.membership import Membership, configured_members
from backbone.purge_requests import PURGE_PATH
from controller import dashboard
from controller.leading import Leadership
from controller.purge import purge_endpoint

_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:",
}


def create_app(config: Config, name: str = "controller") -> Starlette:
    membership = Membership(config)
    leadership = Leadership(config, name, membership) if config.redis else None

    def all_edges() -> list[Heartbeat]:
        return census(configured_members(config), membership.heartbeats)

    def is_stale() -> bool:
        return config.redis is not None and not membership.connected

    async def page(request: Request) -> Response:
        return HTMLResponse(dashboard.render(config, all_edges(), is_stale()), headers=_HEADERS)

    async def edges(request: Request) -> Response:
        listed = [edge_json(edge) for edge in all_edges()]
        return JSONResponse({"domain": config.domain, "stale": is_stale(), "edges": listed}, headers=_HEADERS)

    async def jobs(request: Request) -> Response:
        with contextlib.suppress(*store.errors()):
            if leadership and (report := await read_job_report(leadership.redis, config.domain)):
                return JSONResponse(asdict(report), headers=_HEADERS)
        return JSONResponse({"error": "no leading controller has reported through Redis"}, 503, _HEADERS)

    async def health(request: Request) -> Response:
        return PlainTextResponse("ok\n", headers=_HEADERS)

    @contextlib.asynccontextmanager
    async def lifespan(app: Starlette) -> AsyncIterator[None]:
        async with membership.following(), leadership.running() if leadership else contextlib.nullcontext():
            yield

    routes = [Route("/", page), Route("/api/v1/edges", edges), Route("/healthz", health)]
    routes.append(Route("/api/v1/jobs", jobs))
    routes.append(Route(PURGE_PATH, purge_endpoint(config), methods=["POST"]))
    return Starlette(routes=routes, lifespan=lifespan)
