"""The controller's routes."""

import contextlib
from collections.abc import AsyncIterator
from string import punctuation
from urllib.parse import quote

from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from backbone.config import Config
from backbone.membership.heartbeats import Membership
from controller import dashboard
from controller.api import openapi
from controller.api.operations import PREFIX, operations
from controller.api.serving import HEADERS, route_of
from controller.leading import Leadership


def _with_ascii_query(app: ASGIApp) -> ASGIApp:
    """Edges pass on any bytes, and Starlette fails on those that are not UTF-8."""

    async def escaping(scope: Scope, receive: Receive, send: Send) -> None:
        if query := scope.get("query_string"):
            scope = {**scope, "query_string": quote(query, punctuation).encode()}
        await app(scope, receive, send)

    return escaping


def create_app(config: Config, name: str = "controller") -> Starlette:
    membership = Membership(config)
    leadership = Leadership(config, name, membership) if config.redis else None
    api = operations(config, membership)
    document = openapi.document(api)

    async def describe(request: Request) -> Response:
        return JSONResponse(document, headers=HEADERS)

    async def health(request: Request) -> Response:
        return PlainTextResponse("ok\n", headers=HEADERS)

    @contextlib.asynccontextmanager
    async def lifespan(app: Starlette) -> AsyncIterator[None]:
        async with membership.following(), leadership.running() if leadership else contextlib.nullcontext():
            yield

    routes = [Route("/healthz", health), Route(f"{PREFIX}/openapi.json", describe)]
    routes += dashboard.routes(has_token=config.token is not None)
    routes += [route_of(operation, config.token) for operation in api]
    return Starlette(routes=routes, lifespan=lifespan, middleware=[Middleware(_with_ascii_query)])
