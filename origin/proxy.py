"""The ASGI app that stands in front of an existing app."""

import asyncio
import logging
from collections.abc import AsyncIterator
from functools import cache

import aiohttp
from starlette.types import Receive, Scope, Send
from yarl import URL

from origin.exchange import client_leaves, until_first_ends
from origin.forwarding import Route
from origin.upstream import AppFailure, Upstream, text_fields
from origin.websocket import relay_websocket

log = logging.getLogger(__name__)

ANSWER_SECONDS = 300


@cache
def _advise_once(route: Route) -> None:
    log.warning(
        "the app at %s sends browsers to its own address, past the edges; set its site URL to %s",
        route.app_url,
        route.site_root,
    )


class _Upload:
    """Reads the client's side: hands its body on a chunk at a time, and ends when the client leaves."""

    def __init__(self, receive: Receive) -> None:
        self._receive = receive
        self._chunks: asyncio.Queue[bytes | None] = asyncio.Queue(maxsize=2)
        self.deadline: asyncio.Timeout | None = None
        """Put off by every chunk that the app takes, so that a long upload is no timeout."""

    async def follow(self, has_body: bool) -> None:
        while has_body:
            message = await self._receive()
            if message["type"] == "http.disconnect":
                return
            await self._chunks.put(message.get("body", b""))
            has_body = message.get("more_body", False)
        await self._chunks.put(None)
        await client_leaves(self._receive)

    async def body(self) -> AsyncIterator[bytes]:
        while (chunk := await self._chunks.get()) is not None:
            if self.deadline and not self.deadline.expired():
                self.deadline.reschedule(asyncio.get_running_loop().time() + ANSWER_SECONDS)
            if chunk:
                yield chunk


class ProxyApp:
    """Relays requests and WebSockets to a site's app, and its answers back."""

    def __init__(self, upstream: Upstream) -> None:
        self._upstream = upstream

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            fields = dict(scope["headers"])
            has_body = b"transfer-encoding" in fields or fields.get(b"content-length", b"0") != b"0"
            upload = _Upload(receive)
            try:
                await until_first_ends(self._relay(scope, upload, has_body, send), upload.follow(has_body))
            except AppFailure as failure:
                await failure.response()(scope, receive, send)
        elif scope["type"] == "websocket":
            await relay_websocket(self._upstream, scope, receive, send)
        else:
            await receive()
            await send({"type": "lifespan.startup.complete"})
            await receive()
            await self._upstream.close()
            await send({"type": "lifespan.shutdown.complete"})

    async def _relay(self, scope: Scope, upload: _Upload, has_body: bool, send: Send) -> None:
        async def ask(route: Route, url: URL) -> aiohttp.ClientResponse:
            return await session.request(
                scope["method"],
                url,
                headers=text_fields(route.request_fields(scope)),
                data=upload.body() if has_body else None,
                allow_redirects=False,
            )

        async with self._upstream.session() as session:
            try:
                async with asyncio.timeout(ANSWER_SECONDS) as upload.deadline:
                    route, response = await self._upstream.reach(scope, ask)
            except TimeoutError:
                raise AppFailure(504, f"The app did not answer within {ANSWER_SECONDS} s.") from None
            finally:
                upload.deadline = None
            async with response:
                if not 200 <= response.status <= 599:
                    raise AppFailure(502, f"The app answered with the status {response.status}.")
                insists = route.insists_on_own_address(scope, response.status, response.raw_headers)
                if insists:
                    _advise_once(route)
                fields = route.response_fields(response.raw_headers, keep_location=insists)
                if response.status in (204, 304):
                    # Uvicorn would wait for that many bytes.
                    fields = [field for field in fields if field[0] != b"content-length"]
                await send({"type": "http.response.start", "status": response.status, "headers": fields})
                try:
                    async for chunk in response.content.iter_any():
                        await send({"type": "http.response.body", "body": chunk, "more_body": True})
                except aiohttp.ClientError as error:
                    # Left unfinished, the response ends in a closed connection: the client sees the cut.
                    log.warning("%s broke off %r: %s", route.app_url, scope["path"], error)
                    return
                await send({"type": "http.response.body"})
