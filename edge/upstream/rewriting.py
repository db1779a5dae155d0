"""Runs the rewriter on an origin's responses, before they are cached, for sites with `rewrite_at_edge`."""

import asyncio
from collections.abc import Awaitable, Callable

import rewriter
from backbone.config import Config
from edge.context import RequestContext
from edge.http.headers import Headers, Line
from edge.upstream.response import Response

Ask = Callable[[bytes, list[Line]], Awaitable[Response]]


class Rewriting:
    """One site's rewriter, between the cache and the origin."""

    def __init__(self, config: Config, site: str) -> None:
        self._rewriter = rewriter.Rewriter.for_site(config, site)
        self._site_url = config.site_url(site)
        self._loop_line = (b"CDN-Loop", config.domain.encode())

    async def ask(self, context: RequestContext, method: bytes, fields: bytes, send: Ask) -> Response:
        # As the rewriter would see the request at the origin.
        asked = [(name.lower(), value) for name, value in (*Headers.parse(fields).lines, self._loop_line)]
        lines = rewriter.upstream_request_headers(self._rewriter, asked[:-1])
        response = await send(method, lines)
        partial = (method, response.status) in ((b"GET", 206), (b"HEAD", 200))
        if partial and rewriter.is_rewritable(200, _lower(response), asked):
            # A part or a length of the original must not be taken for one of the rewritten document.
            response.close()
            response = await send(b"GET", Headers(lines).without({b"range", b"if-range"}))
        headers = _lower(response)
        too_long = (response.length or 0) > rewriter.MAX_DOCUMENT_BYTES
        body = None
        if not too_long and rewriter.is_rewritable(response.status, headers, asked):
            body = await _collect(response)
        if body is None:
            response.headers = Headers(
                rewriter.passed_headers(self._rewriter, response.status, headers, asked)
            )
            return response
        url = self._site_url + context.route.target.decode("latin-1")
        original = rewriter.Response(response.status, headers, body)
        done = await asyncio.to_thread(
            rewriter.rewrite_response, self._rewriter, url, original, asked, method=method.decode()
        )
        response.status, response.length = done.status, len(done.body)
        response.reason = response.reason if done.status == original.status else b""
        response.headers = Headers(Headers(done.headers).without({b"content-length"}))
        response.body.put_back(done.body)
        return response


def _lower(response: Response) -> list[Line]:
    return [(name.lower(), value) for name, value in response.headers.lines]


async def _collect(response: Response) -> bytes | None:
    """The whole body, or None if it is too long, and then the response can still be read from its start."""
    body = bytearray()
    try:
        while data := await response.read():
            body += data
            if len(body) > rewriter.MAX_DOCUMENT_BYTES:
                response.body.put_back(bytes(body))
                return None
    except BaseException:
        response.close()
        raise
    return bytes(body)
