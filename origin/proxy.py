"""The ASGI app that stands in front of an existing app."""

import asyncio
import contextlib
import logging
from functools import cache

from starlette.types import Receive, Scope, Send

from backbone.http.exchange import INTERIM, PROXYING
from backbone.http.fields import Line, end_to_end, joined, serialize_head, tokens
from origin.answers import Answer, Unanswered
from origin.dialing import Connection
from origin.exchange import client_leaves, until_first_ends
from origin.forwarding import Route
from origin.upstream import App, AppFailure, Upstream, cause_of, target_of

log = logging.getLogger(__name__)

ANSWER_SECONDS = 300
# An app that ignores `Expect` would leave a patient client waiting for ever.
CONTINUE_SECONDS = 1
_IDEMPOTENT = ("GET", "HEAD", "OPTIONS", "PUT", "DELETE")
_UPGRADE = [(b"connection", b"Upgrade"), (b"upgrade", b"websocket")]


@cache
def _advise_once(route: Route) -> None:
    log.warning(
        "the app at %s sends browsers to its own address, past the edges; set its site URL to %s",
        route.app_url,
        route.site_root,
    )


class ProxyApp:
    """Relays requests and WebSockets to a site's app, and its answers back."""

    def __init__(self, upstream: Upstream) -> None:
        self._upstream = upstream

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            try:
                await _Relay(scope, receive, send).run(self._upstream)
            except AppFailure as failure:
                await failure.response()(scope, receive, send)
        elif scope["type"] == "websocket":
            # Only another server gives this scope, and aiohttp is slow to load.
            from origin.websocket import relay_websocket

            await relay_websocket(self._upstream, scope, receive, send)
        else:
            await receive()
            await send({"type": "lifespan.startup.complete"})
            await receive()
            await self._upstream.close()
            await send({"type": "lifespan.shutdown.complete"})


class _Relay:
    """One request. Its upload and its answer run side by side, so that the app may answer early."""

    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._scope, self._receive, self._send = scope, receive, send
        self._proxying = (scope.get("extensions") or {}).get(PROXYING, {})
        self._wants_tunnel = self._proxying.get("tunnel", False)
        headers = scope["headers"]
        self._is_chunked = joined(headers, b"transfer-encoding") is not None
        self._length = None if self._is_chunked else joined(headers, b"content-length")
        self._has_body = self._is_chunked or bool(int(self._length or 0))
        self._expects = self._has_body and b"100-continue" in tokens(headers, b"expect")
        self._may_upload, self._tunnel_is_open = asyncio.Event(), asyncio.Event()
        self._has_uploaded = not self._has_body
        self._deadline: asyncio.Timeout | None = None
        self._connection: Connection | None = None
        self._is_connected = asyncio.Event()

    async def run(self, upstream: Upstream) -> None:
        try:
            await until_first_ends(self._relay(upstream), self._follow_client())
        finally:
            if self._connection:
                self._connection.close()

    async def _relay(self, upstream: Upstream) -> None:
        try:
            async with asyncio.timeout(ANSWER_SECONDS) as self._deadline:
                app, answer = await upstream.first_to_answer(self._ask)
        except TimeoutError:
            raise AppFailure(504, f"The app did not answer within {ANSWER_SECONDS} s.") from None
        finally:
            self._deadline = None
        fields = self._response_fields(app.route, answer)
        await self._send({"type": "http.response.start", "status": answer.status, "headers": fields})
        if answer.status == 101:
            self._tunnel_is_open.set()
        try:
            async for data in answer.body():
                await self._send({"type": "http.response.body", "body": data, "more_body": True})
        except (OSError, ValueError) as error:
            # Left unfinished, the response ends in a closed connection: the client sees the cut.
            log.warning("%s broke off %r: %s", app.route.app_url, self._scope["path"], cause_of(error))
            return
        if self._connection and answer.leaves_connection_clean and self._has_uploaded:
            app.pool.keep(self._connection)
            self._connection = None
        await self._send({"type": "http.response.body"})

    async def _ask(self, app: App) -> Answer:
        head = self._head(app.route)
        if idle := app.pool.take_idle():
            try:
                return await self._ask_over(idle, head)
            except Unanswered:
                if self._has_body or self._scope["method"] not in _IDEMPOTENT:
                    raise
                idle.close()
        return await self._ask_over(await app.connect(), head)

    async def _ask_over(self, connection: Connection, head: bytes) -> Answer:
        self._connection = connection
        with contextlib.suppress(OSError):  # What the app has said, if anything, tells more.
            await connection.write(head)
        self._is_connected.set()
        answer = Answer(connection, head_only=self._scope["method"] == "HEAD")
        await answer.read_head(self._on_interim)
        if answer.status == 101 and not self._wants_tunnel:
            raise ValueError("it switched protocols unasked")
        return answer

    def _head(self, route: Route) -> bytes:
        fields = route.request_fields(self._scope)
        if self._is_chunked:
            fields.append((b"transfer-encoding", b"chunked"))
        elif self._length is not None:
            fields.append((b"content-length", self._length))
        if self._expects:
            fields.append((b"expect", b"100-continue"))
        line = b"%b %b HTTP/1.1" % (self._scope["method"].encode(), target_of(route, self._scope))
        return serialize_head(line, fields + _UPGRADE if self._wants_tunnel else fields)

    def _response_fields(self, route: Route, answer: Answer) -> list[Line]:
        if insists := route.insists_on_own_address(self._scope, answer.status, answer.lines):
            _advise_once(route)
        fields = _without_length(route.response_fields(answer.lines, keep_location=insists))
        if answer.length is not None:
            fields.append((b"content-length", b"%d" % answer.length))
        return fields + _UPGRADE if answer.status == 101 else fields

    async def _on_interim(self, status: int, lines: list[Line]) -> None:
        if status == 100:
            self._may_upload.set()
        elif self._proxying:
            await self._send(
                {"type": INTERIM, "status": status, "headers": _without_length(end_to_end(lines))}
            )

    async def _follow_client(self) -> None:
        """Ends when the client leaves."""
        if self._wants_tunnel:
            await self._receive()  # The handshake's empty body.
            await self._tunnel_is_open.wait()
        elif self._has_body:
            await self._is_connected.wait()
        if self._expects:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(CONTINUE_SECONDS):
                    await self._may_upload.wait()
        # An app that stops reading may have answered all the same.
        with contextlib.suppress(OSError):
            if (self._has_body or self._wants_tunnel) and not await self._upload():
                return
        await client_leaves(self._receive)

    async def _upload(self) -> bool:
        """False if the client has left."""
        while self._connection and (message := await self._receive())["type"] == "http.request":
            data, more = message.get("body", b""), message.get("more_body", False)
            if self._is_chunked:
                data = (b"%x\r\n%b\r\n" % (len(data), data) if data else b"") + (
                    b"" if more else b"0\r\n\r\n"
                )
            await self._connection.write(data)
            # A long upload is no timeout.
            if self._deadline and not self._deadline.expired():
                self._deadline.reschedule(asyncio.get_running_loop().time() + ANSWER_SECONDS)
            if not more:
                self._has_uploaded = True
                return True
        return False


def _without_length(fields: list[Line]) -> list[Line]:
    return [field for field in fields if field[0] != b"content-length"]
