"""Hands a response that is not stored from its upstream connection to its client."""

from edge.context import RequestContext
from edge.http.errors import UpstreamError
from edge.pipeline.exchange import Exchange
from edge.pipeline.presenter import Presenter
from edge.pipeline.streamed_gzip import in_coding, is_worth_compressing
from edge.upstream.response import Response


class Relay:
    """Writes whatever has arrived whenever the client can take it. Meanwhile the upstream connection pauses."""

    def __init__(
        self, exchange: Exchange, response: Response, skip: int = 0, count: int | None = None
    ) -> None:
        """With `count`, the client gets that many bytes of the body, after the first `skip`."""
        self._exchange = exchange
        self._response = response
        self._skip = skip
        self._left = count

    def begin(self, context: RequestContext, presenter: Presenter) -> None:
        exchange, response, did = self._exchange, self._response, context.cache_status
        exchange.work, exchange.entry, context.made_for = self, None, response.made_for
        did.before, did.from_worker = response.headers.get(b"cache-status"), response.source.is_worker
        if response.status >= 300 and exchange.substitutes(context, response.status, response.headers):
            return
        length = response.length if self._left is None else self._left
        packs = is_worth_compressing(context, response.status, response.headers, length)
        headers = in_coding(response.headers, b"gzip") if packs else response.headers
        fields = presenter.present(headers, context, response.status)
        if response.status == 101:
            exchange.start(101, b"", fields, None)
            exchange.write(b"")
            response.tunnel(exchange.upgrade())
        elif packs:
            exchange.start_in_gzip(response.status, response.reason, fields)
        else:
            exchange.start(response.status, response.reason, fields, length)
        if context.request.is_head:
            exchange.end(b"")
        else:
            response.follow(self.resume)
            self.resume()

    def resume(self) -> None:
        exchange = self._exchange
        if exchange.blocked or exchange.finished:
            return
        data = self._response.take()
        self._pass_on(data)
        if exchange.blocked and exchange.work is self:
            self._response.hold(len(data))

    def _pass_on(self, data: bytes) -> None:
        exchange, body = self._exchange, self._response.body
        if self._left is not None:
            data, self._skip = data[self._skip : self._skip + self._left], max(0, self._skip - len(data))
            self._left -= len(data)
        if self._left == 0 or (self._left is None and body.complete):
            exchange.end(data)
            return
        if data or not exchange.head_sent:
            exchange.write(data)
        if body.error is not None:
            exchange.fail(body.error)
        elif body.complete:
            exchange.fail(UpstreamError("http_response_incomplete", "the origin sent less than it announced"))

    def cancel(self) -> None:
        self._response.close()
