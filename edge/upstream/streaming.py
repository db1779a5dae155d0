"""A response whose body the edge makes from the origin's, at the pace of its reader."""

import asyncio
import logging
from collections.abc import AsyncIterator

from edge.http.errors import UpstreamError
from edge.http.pipe import Pipe
from edge.upstream.response import Response
from rewriter.memory import Hold

log = logging.getLogger(__name__)


def streamed(original: Response, pieces: AsyncIterator[bytes], hold: Hold) -> Response:
    """The response to use in place of `original`. However it ends, that is closed and `hold` given back."""
    return _Made(original, pieces, hold).response


class _Made:
    """Takes no further piece while its own reader takes nothing."""

    def __init__(self, original: Response, pieces: AsyncIterator[bytes], hold: Hold) -> None:
        self._original, self._hold = original, hold
        self._drained = asyncio.Event()
        self.response = response = Response(self, original.timeout)
        response.status, response.reason = original.status, original.reason
        response.request_time, response.born = original.request_time, original.born
        response.headers, response.length = original.headers, original.length
        self._task: asyncio.Task[None] | None = asyncio.create_task(self._run(pieces))
        self._task.add_done_callback(self._let_go)

    def resume(self) -> None:
        self._drained.set()

    def discard(self, response: Response) -> None:
        if self._task:
            self._task.cancel()
        self._original.close()
        response.body.end(UpstreamError("connection_terminated", "the page was given up"))

    def send_body(self, body: Pipe, chunked: bool, timeout: float) -> None:
        """Only a 101 has more to send, and a page is never that."""

    def _let_go(self, _: object) -> None:
        self._task = None  # A cancelled one keeps its frames, and the page in them.
        self._original.close()
        self._hold.resize(0)

    async def _run(self, pieces: AsyncIterator[bytes]) -> None:
        failure, body = None, self.response.body
        try:
            async for piece in pieces:
                while body.full:
                    self._drained.clear()
                    await self._drained.wait()
                body.feed(piece)
                self.response.wake()
        except UpstreamError as error:
            failure = error
        except Exception as error:
            log.warning("a streamed page was cut short: %r", error)
            failure = UpstreamError("http_response_content_coding", "the page could not be read to its end")
        body.end(failure)
        self.response.wake()
