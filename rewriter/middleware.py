"""The rewriter around any ASGI app."""

import asyncio
from collections.abc import Iterable
from functools import partial
from urllib.parse import quote

from starlette.concurrency import iterate_in_threadpool, run_in_threadpool
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from backbone.errors import EdgewardError
from backbone.naming.names import DEFAULT_DOMAIN, DEFAULT_SERIALS, EdgeHosts
from rewriter.codings import coding_of
from rewriter.documents import MAX_DOCUMENT_BYTES, Rewriter
from rewriter.headers import Headers, field, media_type, without
from rewriter.log import explain
from rewriter.memory import COPIES, DEFAULT_MEMORY_BYTES, PIECE_BYTES, FixedBudget, Hold, work_bytes_coded
from rewriter.partial import (
    RANGE_FIELDS,
    as_whole,
    for_one_use,
    head_headers,
    is_document_part,
    resumes_by_date,
)
from rewriter.responses import (
    Response,
    is_rewritable,
    passed_headers,
    rewrite_response,
    upstream_request_headers,
)
from rewriter.streams import StreamedPage, seconds_to_hold

_MAX_BYTES_ON_THE_LOOP = 32 * 1024
# With these, an app hands the server a file and its bytes never pass through here.
_FILE_EXTENSIONS = ("http.response.pathsend", "http.response.zerocopysend")


class RewriteMiddleware:
    """Rewrites the pages and stylesheets that an ASGI app sends, so that their objects come from the edges.

    `app.add_middleware(RewriteMiddleware, site="example.com", domain="cdn.example.net")`

    Give a `rewriter`, or the settings to make one. Documents over `max_bytes` pass as they are, and so do
    those that find no room in `memory`. With `proxying`, the app is another server: it gets HEAD as HEAD, and its
    ranges of a document are kept from caches.
    """

    def __init__(
        self,
        app: ASGIApp,
        rewriter: Rewriter | None = None,
        *,
        site: str | None = None,
        domain: str | None = None,
        scheme: str = "http",
        port: int | None = None,
        serials: int = DEFAULT_SERIALS,
        include: Iterable[str] = (),
        exclude: Iterable[str] = (),
        site_url: str | None = None,
        max_bytes: int = MAX_DOCUMENT_BYTES,
        memory: int = DEFAULT_MEMORY_BYTES,
        proxying: bool = False,
    ) -> None:
        if rewriter is None:
            if site is None:
                raise EdgewardError('RewriteMiddleware needs the site\'s name; add site="example.com"')
            hosts = EdgeHosts(domain or DEFAULT_DOMAIN, scheme, port)
            rewriter = Rewriter(
                site, hosts, serials=serials, include=include, exclude=exclude, site_url=site_url
            )
        elif site or domain or include or exclude or site_url:
            raise EdgewardError("RewriteMiddleware takes a rewriter or the settings for one, not both")
        self.app = app
        self.rewriter = rewriter
        self.max_bytes = min(max_bytes, MAX_DOCUMENT_BYTES)
        self.memory = FixedBudget(memory)
        self.proxying = proxying

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        exchange = _Exchange(self, scope, send)
        await exchange.run(scope["method"], receive)
        if exchange.needs_body:
            # Only the whole body can tell HEAD its length and tag, or a range its bytes.
            whole = _Exchange(self, scope, send, unasked=RANGE_FIELDS if self.proxying else frozenset())
            await whole.run("GET", _with_empty_body(receive))


def _with_empty_body(receive: Receive) -> Receive:
    pending: list[Message] = [{"type": "http.request", "body": b"", "more_body": False}]

    async def replay() -> Message:
        return pending.pop() if pending else await receive()

    return replay


class _Exchange:
    """One call of the app. A rewritable response is held until it is complete, or has to be streamed."""

    def __init__(
        self, middleware: RewriteMiddleware, scope: Scope, send: Send, unasked: frozenset[bytes] = frozenset()
    ) -> None:
        self.needs_body = False
        self._hold = Hold(middleware.memory)
        self._proxying = middleware.proxying
        self._app = middleware.app
        self._rewriter = middleware.rewriter
        self._max_bytes = middleware.max_bytes
        self._scope = scope
        self._request: Headers = without(scope["headers"], unasked)
        self._send = send
        self._method: str = scope["method"]
        self._held: Message | None = None
        self._body = bytearray()
        self._timer: asyncio.TimerHandle | None = None
        # Sends what was held, while the app works on the rest. The app's next message waits for it.
        self._flushing: asyncio.Task[None] | None = None
        self._stream: StreamedPage | None = None
        self._is_cut = False

    async def run(self, method: str, receive: Receive) -> None:
        self._method = method
        extensions = self._scope.get("extensions") or {}
        scope = {
            **self._scope,
            "method": method,
            "headers": upstream_request_headers(self._rewriter, self._request),
            "extensions": {name: value for name, value in extensions.items() if name not in _FILE_EXTENSIONS},
        }
        try:
            await self._app(scope, receive, self._on_message)
            if self._flushing:
                await self._flushing
            if self._held:
                await self._release(self._held, more_body=True)
        finally:
            self._hold.resize(0)
            self._cancel_timer()
            if self._flushing:
                self._flushing.cancel()
            # Outer middleware reads what the router noted, such as the route for its metrics.
            if not self.needs_body:
                self._scope.update({key: value for key, value in scope.items() if key not in self._scope})

    async def _on_message(self, message: Message) -> None:
        if self._flushing:
            await self._flushing
        if self.needs_body or self._is_cut:
            return
        if message["type"] == "http.response.start":
            await self._on_start({**message, "headers": list(message.get("headers", ()))})
        elif message["type"] != "http.response.body":
            await self._send(message)
        elif self._stream:
            await self._send_part(self._stream, message.get("body", b""), message.get("more_body", False))
        elif self._held is None:
            await self._send({**message, "body": b""} if self._scope["method"] == "HEAD" else message)
        else:
            self._body += message.get("body", b"")
            more_body = message.get("more_body", False)
            self._hold.resize(len(self._body))
            if len(self._body) > self._max_bytes:
                explain(self._url(self._held), f"not rewritten: it holds more than {self._max_bytes} bytes")
                await self._release(self._held, more_body)
            elif not self._hold.could_be(COPIES * len(self._body)):
                await self._release_for_lack_of_room(self._held, more_body)
            elif not more_body:
                await self._rewrite(self._held)
            elif self._body and not self._timer:
                await self._limit_holding(self._held)

    async def _limit_holding(self, start: Message) -> None:
        if (seconds := seconds_to_hold(start["headers"])) is None:
            return

        def flush() -> None:
            self._flushing = asyncio.create_task(self._begin_stream(start))

        try:
            self._timer = asyncio.get_running_loop().call_later(seconds, flush)
        except RuntimeError:  # Under Trio.
            await self._begin_stream(start)

    def _cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()

    async def _begin_stream(self, start: Message) -> None:
        body = bytes(self._body)
        page = StreamedPage(
            self._rewriter, self._url(start), start["headers"], self._request, self._max_bytes
        )
        if not self._hold.could_be(page.work_bytes(body)):
            await self._release_for_lack_of_room(start, more_body=True)
            return
        self._held, self._body, self._stream = None, bytearray(), page
        await self._send({**start, "headers": self._stream.headers})
        await self._send_part(self._stream, body, more_body=True)

    async def _send_part(self, stream: StreamedPage, data: bytes, more_body: bool) -> None:
        try:
            if self._scope["method"] != "HEAD":
                self._make_room(stream, data)
                async for piece in iterate_in_threadpool(stream.feed(data, last=not more_body)):
                    self._hold.resize(stream.held_bytes + len(piece))
                    await self._send_in_pieces(piece, more_body=True)
                    self._make_room(stream, data)
                self._hold.resize(stream.held_bytes)
        except ValueError as error:
            # Left unfinished, the response ends in a closed connection: the client sees the cut.
            explain(self._scope["path"], f"cut short: {error}")
            self._is_cut = True
        else:
            if not more_body:
                await self._send({"type": "http.response.body", "body": b"", "more_body": False})

    def _make_room(self, stream: StreamedPage, data: bytes) -> None:
        if not self._hold.try_resize(stream.work_bytes(data)):
            stream.stop_rewriting()

    async def _on_start(self, start: Message) -> None:
        status, headers = start["status"], start["headers"]
        if self._proxying and is_document_part(status, headers, self._request, self._max_bytes):
            await self._on_part(start)
        elif start.get("trailers") or not is_rewritable(status, headers, self._request, self._max_bytes):
            await self._send(
                {**start, "headers": passed_headers(self._rewriter, status, headers, self._request)}
            )
        elif self._method != "HEAD":
            self._held = start
        elif self._proxying:
            await self._send({**start, "headers": head_headers(self._rewriter, headers)})
        else:
            self.needs_body = True

    async def _on_part(self, start: Message) -> None:
        has_body = field(self._request, b"content-length") or field(self._request, b"transfer-encoding")
        if (headers := as_whole(start["headers"])) is not None:
            await self._on_start({**start, "status": 200, "headers": headers})
        elif self._method == "GET" and not has_body and resumes_by_date(self._request):
            self.needs_body = True
        else:
            await self._send({**start, "headers": for_one_use(start["headers"])})

    async def _rewrite(self, start: Message) -> None:
        self._cancel_timer()
        body, coding = bytes(self._body), coding_of(start["headers"])
        weigh = partial(work_bytes_coded, body, coding, self._max_bytes)
        rewrite = partial(
            rewrite_response,
            self._rewriter,
            self._url(start),
            Response(start["status"], start["headers"], body),
            self._request,
            method=self._method,
            max_bytes=self._max_bytes,
        )
        # A small coded body may hold a large page, and fingerprints read files.
        quick = (
            len(body) <= _MAX_BYTES_ON_THE_LOOP and coding == "identity" and not self._rewriter.fingerprint
        )
        has_room = self._hold.try_resize(weigh() if quick else await run_in_threadpool(weigh))
        if has_room:
            status, headers, body = rewrite() if quick else await run_in_threadpool(rewrite)
            start, self._body = {**start, "status": status, "headers": headers}, bytearray(body)
        del body, weigh, rewrite  # Only what is counted may wait for a slow client.
        await (self._release if has_room else self._release_for_lack_of_room)(start, False)

    async def _release_for_lack_of_room(self, start: Message, more_body: bool) -> None:
        explain(self._url(start), "not rewritten: there is no room for it in memory")
        await self._release({**start, "headers": for_one_use(start["headers"])}, more_body)

    async def _release(self, start: Message, more_body: bool) -> None:
        self._cancel_timer()
        body = b"" if self._scope["method"] == "HEAD" else bytes(self._body)
        self._held, self._body = None, bytearray()
        self._hold.resize(len(body))
        await self._send(start)
        await self._send_in_pieces(body, more_body)
        self._hold.resize(0)

    async def _send_in_pieces(self, body: bytes, more_body: bool) -> None:
        for start in range(0, len(body) or 1, PIECE_BYTES):
            end = start + PIECE_BYTES
            await self._send(
                {
                    "type": "http.response.body",
                    "body": body[start:end],
                    "more_body": more_body or end < len(body),
                }
            )

    def _url(self, start: Message) -> str:
        scope, rewriter = self._scope, self._rewriter
        host = field(self._request, b"host") or rewriter.site
        origin = f"{scope.get('scheme', 'http')}://{host}"
        if media_type(start["headers"]) == "text/css" or not set(host).isdisjoint("/\\?#@"):
            # Edges share one copy of a stylesheet among all clients, so Host must have no say in it.
            origin = rewriter.site_url or f"{rewriter.hosts.scheme}://{rewriter.site}"
        elif field(self._request, b"x-forwarded-proto").lower().startswith("https"):
            origin = f"https://{host}"
        raw_path = scope.get("raw_path") or quote(scope["path"]).encode()
        target = raw_path.partition(b"?")[0]
        if query := scope.get("query_string"):
            target += b"?" + query
        return origin + quote(target, safe="%/:?@[]!$&'()*+,;=|^")
