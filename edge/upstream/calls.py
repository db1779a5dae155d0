"""For an origin that the edge speaks to in several steps, and answers for in its own words."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from edge.http.headers import Headers
from edge.http.pipe import Pipe
from edge.upstream.response import Response, Waiter


class InTask:
    """A request under way that is a coroutine. It is the inverse of `awaited`."""

    def __init__(self, ask: Callable[[], Coroutine[Any, Any, Response]], waiter: Waiter) -> None:
        self._ask = ask
        self._waiter: Waiter | None = waiter
        self._task: asyncio.Task[Response] | None = None

    def begin(self) -> None:
        self._task = asyncio.create_task(self._ask())
        self._task.add_done_callback(self._on_done)

    def cancel(self) -> None:
        self._waiter = None
        if self._task is not None:
            self._task.cancel()

    def _on_done(self, task: asyncio.Task[Response]) -> None:
        waiter, self._waiter, self._task = self._waiter, None, None
        if task.cancelled():
            return
        if isinstance(error := task.exception(), Exception):
            if waiter is not None:
                waiter.on_failure(error)
        elif waiter is None:
            task.result().close()
        else:
            waiter.on_response(task.result())


class _NoConnection:
    def resume(self) -> None: ...
    def discard(self, response: Response) -> None: ...
    def send_body(self, body: Pipe, chunked: bool, timeout: float) -> None: ...


def made_up(status: int, headers: Headers, length: int | None, body: bytes) -> Response:
    """A whole response, which rules and the cache treat like an origin's own."""
    response = Response(_NoConnection(), 0.0)
    response.status, response.headers, response.length = status, headers, length
    response.body.feed(body)
    response.body.end()
    return response
