"""Relays a WebSocket between a client and the app, a message at a time, under a server that offers no tunnel."""

import contextlib

import aiohttp
from aiohttp import ClientWebSocketResponse, WSMsgType
from starlette.types import Message, Receive, Scope, Send
from yarl import URL

from backbone.http.framing import MAX_HEAD_BYTES
from origin.dialing import CONNECT_SECONDS
from origin.exchange import until_first_ends
from origin.forwarding import Fields, Route
from origin.upstream import AppFailure, NotConnected, Upstream, cause_of

MAX_MESSAGE_BYTES = 16 * 2**20
_NORMAL, _GOING_AWAY, _NO_CODE = 1000, 1001, 1005
_LOCAL_ONLY_CODES = (1004, 1006, 1015)


class _Declined(Exception):
    """The app answered the handshake with something other than 101."""

    def __init__(self, status: int) -> None:
        self.status = status


def text_fields(fields: Fields) -> list[tuple[str, str]]:
    """aiohttp sends only UTF-8."""
    return [(name.decode("latin-1"), value.decode(errors="replace")) for name, value in fields]


def _session(watch: aiohttp.ClientMiddlewareType) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        cookie_jar=aiohttp.DummyCookieJar(),
        skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent"),
        timeout=aiohttp.ClientTimeout(total=None, connect=CONNECT_SECONDS),
        max_field_size=MAX_HEAD_BYTES,
        middlewares=[watch],
    )


def _without_handshake(fields: Fields) -> Fields:
    """Each side has a handshake of its own."""
    own = (b"sec-websocket-", b"content-", b"date", b"server")
    return [(name, value) for name, value in fields if not name.startswith(own)]


def _sendable(code: int | None) -> int:
    """Some close codes only describe a connection's end, and may not be sent (RFC 6455, section 7.4.1)."""
    if not code or code == _NO_CODE:
        return _NORMAL
    return _GOING_AWAY if code in _LOCAL_ONLY_CODES else code


async def relay_websocket(upstream: Upstream, scope: Scope, receive: Receive, send: Send) -> None:
    answer: Fields = []

    # `ws_connect` would follow redirects, and keeps the answer's fields to itself.
    async def watch(
        request: aiohttp.ClientRequest, handler: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        response = await handler(request)
        answer[:] = response.raw_headers
        if response.status != 101:
            response.close()
            raise _Declined(response.status)
        return response

    async def connect(route: Route, url: URL) -> ClientWebSocketResponse | _Declined:
        try:
            return await session.ws_connect(
                url,
                headers=text_fields(_without_handshake(route.request_fields(scope))),
                protocols=scope.get("subprotocols", ()),
                max_msg_size=MAX_MESSAGE_BYTES,
            )
        except _Declined as declined:
            return declined
        except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError) as error:
            raise NotConnected(cause_of(error)) from None
        except aiohttp.ClientError as error:
            raise ConnectionError(str(error)) from None

    await receive()
    async with _session(watch) as session:
        try:
            route, app = await upstream.reach(scope, connect)
        except AppFailure as failure:
            await failure.response()(scope, receive, send)
            return
        fields = _without_handshake(route.response_fields(answer))
        if isinstance(app, _Declined):
            await send({"type": "websocket.http.response.start", "status": app.status, "headers": fields})
            await send({"type": "websocket.http.response.body", "body": b""})
            return
        async with app:
            # Sending to a side that has just gone raises OSError, which only means that the talk is over.
            with contextlib.suppress(OSError):
                await send({"type": "websocket.accept", "subprotocol": app.protocol, "headers": fields})
                await _talk(app, receive, send)


async def _talk(app: ClientWebSocketResponse, receive: Receive, send: Send) -> None:
    farewell: Message = {}

    async def to_app() -> None:
        while (message := await receive())["type"] == "websocket.receive":
            if message.get("text") is not None:
                await app.send_str(message["text"])
            else:
                await app.send_bytes(message["bytes"])
        farewell.update(message)

    async def to_client() -> None:
        while (message := await app.receive()).type in (WSMsgType.TEXT, WSMsgType.BINARY):
            kind = "text" if message.type is WSMsgType.TEXT else "bytes"
            await send({"type": "websocket.send", kind: message.data})
        code, reason = (message.data, message.extra) if message.type is WSMsgType.CLOSE else (_GOING_AWAY, "")
        await send({"type": "websocket.close", "code": _sendable(code), "reason": reason})

    await until_first_ends(to_app(), to_client())
    await app.close(code=_sendable(farewell.get("code")), message=(farewell.get("reason") or "").encode())
