"""Runs the rewriter on an origin's responses, before they are cached, for sites with `rewrite_at_edge`."""

import asyncio
from collections.abc import Awaitable, Callable

import rewriter
from backbone.config import Config
from edge.context import RequestContext
from edge.http.headers import Headers, Line
from edge.upstream.response import Response
from edge.upstream.streaming import streamed

Ask = Callable[[bytes, list[Line]], Awaitable[Response]]


class _StillComing(Exception):
    """The page has been held for as long as it may be."""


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
        url, body = self._site_url + context.route.target.decode("latin-1"), None
        if not too_long and rewriter.is_rewritable(response.status, headers, asked):
            # The edge keeps a response's length apart from its fields.
            length = [] if response.length is None else [(b"content-length", b"%d" % response.length)]
            try:
                body = await _collect(response, rewriter.seconds_to_hold([*headers, *length]))
            except _StillComing:
                return streamed(response, rewriter.StreamedPage(self._rewriter, url, headers, asked))
        if body is None:
            response.headers = Headers(
                rewriter.passed_headers(self._rewriter, response.status, headers, asked)
            )
            return response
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


async def _collect(response: Response, seconds: float | None) -> bytes | None:
    """The whole body, or None if it is too long. Unless it is given, it can still be read from its start."""
    body = bytearray()
    try:
        async with asyncio.timeout(None) as holding:
            while data := await response.read():
                if seconds is not None and not body:
                    holding.reschedule(asyncio.get_running_loop().time() + seconds)
                body += data
                if len(body) > rewriter.MAX_DOCUMENT_BYTES:
                    response.body.put_back(bytes(body))
                    return None
    except TimeoutError:
        response.body.put_back(bytes(body))
        raise _StillComing from None
    except BaseException:
        response.close()
        raise
    return bytes(body)
