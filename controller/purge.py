"""The purge API."""

import asyncio
from collections.abc import Awaitable, Callable

from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response

from backbone.config import Config
from backbone.purge_requests import BODY_SECONDS, ApiError, authorize, check_size, parse_request
from backbone.purge_sending import send_purge


def purge_endpoint(config: Config) -> Callable[[Request], Awaitable[Response]]:
    async def purge(request: Request) -> Response:
        try:
            authorization = request.headers.get("authorization", "").encode("latin-1")
            authorize(config.token, authorization, "add `token` to the config")
            report = await send_purge(config, parse_request(await _body(request)))
        except ApiError as error:
            return JSONResponse({"error": str(error)}, error.status, error.headers)
        return JSONResponse(report.as_json(), report.status)

    return purge


async def _body(request: Request) -> bytes:
    check_size(int(request.headers.get("content-length", 0)))
    body = bytearray()
    try:
        async with asyncio.timeout(BODY_SECONDS):
            async for piece in request.stream():
                body += piece
                check_size(len(body))
    except (TimeoutError, ClientDisconnect):
        raise ApiError(408, f"the body did not arrive within {BODY_SECONDS} s") from None
    return bytes(body)
