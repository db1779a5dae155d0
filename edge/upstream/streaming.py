"""Passes a page through the rewriter while it arrives from the origin."""

import asyncio
import logging

from edge.http.errors import UpstreamError
from edge.http.headers import Headers
from edge.http.pipe import Pipe
from edge.upstream.response import Response
from rewriter import StreamedPage

log = logging.getLogger(__name__)


def streamed(original: Response, page: StreamedPage) -> Response:
    """The response to use in place of `original`, which it reads and closes."""
    return _Rewritten(original, page).response


class _Rewritten:
    """The source of a rewritten page. It stops reading the original while its own reader takes nothing."""

    def __init__(self, original: Response, page: StreamedPage) -> None:
        self._original, self._page = original, page
        self._drained = asyncio.Event()
        self.response = response = Response(self, original.timeout)
        response.status, response.reason = original.status, original.reason
        response.request_time, response.born = original.request_time, original.born
        response.headers = Headers(page.headers)
        self._task = asyncio.create_task(self._run())

    def resume(self) -> None:
        self._drained.set()

    def discard(self, response: Response) -> None:
        self._task.cancel()
        self._original.close()
        response.body.end(UpstreamError("connection_terminated", "the page was given up"))

    def send_body(self, body: Pipe, chunked: bool, timeout: float) -> None:
        raise NotImplementedError("a page is no tunnel")

    async def _run(self) -> None:
        failure = None
        try:
            while data := await self._original.read():
                await self._pass_on(data, last=False)
            await self._pass_on(b"", last=True)
        except UpstreamError as error:
            failure = error
        except Exception as error:
            log.warning("a streamed page was cut short: %r", error)
            failure = UpstreamError("http_response_content_coding", "the page could not be read to its end")
        finally:
            self._original.close()
        self.response.body.end(failure)
        self.response.wake()

    async def _pass_on(self, data: bytes, last: bool) -> None:
        pieces, body = self._page.feed(data, last), self.response.body
        while (piece := await asyncio.to_thread(next, pieces, None)) is not None:
            body.feed(piece)
            self.response.wake()
            while body.full:
                self._drained.clear()
                await self._drained.wait()
