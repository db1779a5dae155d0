"""Serves the synthetic catalogue in front of a site, for load tests."""

from starlette.datastructures import Headers
from starlette.responses import Response, StreamingResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from backbone.urls import synthetic
from origin.conditions import Validators, precondition_status, requested_range

_AT_ONCE = 2**20


class Synthetic:
    """ASGI middleware that answers for made-up objects, and passes every other request on."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_read = scope["type"] == "http" and scope["method"] == "GET"
        path = scope["raw_path"].decode("latin-1") if is_read else ""
        size = synthetic.size_of(path)
        app = (
            self._app
            if size is None
            else _response(dict(Headers(scope=scope)), synthetic.phase_of(path), size)
        )
        await app(scope, receive, send)


def _response(request: dict[str, str], phase: int, size: int) -> Response:
    validators = Validators(f'"{phase}-{size}"', None)
    headers = {"etag": validators.etag, "cache-control": "public, max-age=86400", "accept-ranges": "bytes"}
    if status := precondition_status(request, validators):
        return Response(status_code=status, headers=headers)
    span, status = range(size), 200
    if (part := requested_range(request, validators, size)) is not None:
        if not part:
            return Response(status_code=416, headers={"content-range": f"bytes */{size}"})
        span, status = part, 206
        headers["content-range"] = f"bytes {part.start}-{part.stop - 1}/{size}"
    headers |= {"content-length": str(len(span)), "content-type": "application/octet-stream"}
    pieces = synthetic.pieces(phase, span)
    return (
        Response(b"".join(pieces), status, headers)
        if len(span) <= _AT_ONCE
        else StreamingResponse(pieces, status, headers)
    )
