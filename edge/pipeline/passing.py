"""Requests that no cache can answer: other methods, uploads, WebSockets and paths under `bypass`."""

import asyncio

from backbone.urls.rules import cache_key
from edge.caching.invalidation import invalidated_targets
from edge.errand import Errand, Trail
from edge.http.headers import Line
from edge.messages import Sink
from edge.pipeline.delivery import Delivery
from edge.pipeline.invalidator import Invalidator
from edge.upstream.forwarder import Forwarder
from edge.upstream.response import Response

# An origin that ignores `Expect` would leave a patient client waiting for ever.
CONTINUE_SECONDS = 1.0


async def pass_through(
    errand: Errand,
    sink: Sink,
    trail: Trail,
    forwarder: Forwarder,
    invalidator: Invalidator,
    delivery: Delivery,
) -> None:
    request, route = errand.request, errand.route
    response = await _ask(errand, sink, forwarder)
    trail.status = response.status
    own_hosts = {route.host, request.fields.host}
    targets = invalidated_targets(request.method, route.target, own_hosts, response.status, response.headers)
    try:
        if targets:
            await invalidator.written({cache_key(route.host, route.site.rules.normalize(t)) for t in targets})
    except BaseException:
        response.close()
        raise
    if response.status == 101:
        await _tunnel(errand, sink, trail, response, delivery)
    else:
        await delivery.relay(errand, sink, trail, response)


async def _ask(errand: Errand, sink: Sink, forwarder: Forwarder) -> Response:
    request, lines = errand.request, errand.request.fields.headers.lines
    if request.wants_websocket:
        lines = [*lines, (b"Connection", b"Upgrade"), (b"Upgrade", b"websocket")]
    if request.body is None or b"100-continue" not in request.fields.headers.tokens(b"expect"):
        return await forwarder.ask_origin(errand, request.method, lines, sink.interim)

    timer = asyncio.get_running_loop().call_later(CONTINUE_SECONDS, sink.interim, 100, list[Line]())

    def relay_interim(status: int, interim_lines: list[Line]) -> None:
        if status == 100:
            timer.cancel()
        sink.interim(status, interim_lines)

    try:
        return await forwarder.ask_origin(errand, request.method, lines, relay_interim)
    finally:
        timer.cancel()


async def _tunnel(errand: Errand, sink: Sink, trail: Trail, response: Response, delivery: Delivery) -> None:
    try:
        delivery.start(errand, sink, trail, 101, response.headers.lines, None)
        await sink.write(b"")
        response.tunnel(sink.upgrade())
        while data := await response.read():
            await sink.write(data)
        sink.end()
    finally:
        response.close()
