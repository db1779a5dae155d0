"""Hands a response that is not stored from its upstream connection to its client."""

from edge.context import RequestContext
from edge.pipeline.exchange import Exchange
from edge.pipeline.presenter import Presenter
from edge.upstream.response import Response


class Relay:
    """Writes whatever has arrived whenever the client can take it. Meanwhile the upstream connection pauses."""

    def __init__(self, exchange: Exchange, response: Response) -> None:
        self._exchange = exchange
        self._response = response

    def begin(self, context: RequestContext, presenter: Presenter) -> None:
        exchange, response, did = self._exchange, self._response, context.cache_status
        exchange.work, exchange.entry, context.made_for = self, None, response.made_for
        did.before, did.from_worker = response.headers.get(b"cache-status"), response.source.is_worker
        if response.status >= 300 and exchange.substitutes(context, response.status, response.headers):
            return
        fields = presenter.present(response.headers, context, response.status)
        if response.status == 101:
            exchange.start(101, b"", fields, None)
            exchange.write(b"")
            response.tunnel(exchange.upgrade())
        else:
            exchange.start(response.status, response.reason, fields, response.length)
        if context.request.is_head:
            exchange.end(b"")
        else:
            response.follow(self.resume)
            self.resume()

    def resume(self) -> None:
        exchange, body = self._exchange, self._response.body
        if exchange.blocked or exchange.finished:
            return
        data = body.take()
        if body.complete:
            exchange.end(data)
            return
        if data or not exchange.head_sent:
            exchange.write(data)
        if body.error is not None:
            exchange.fail(body.error)

    def cancel(self) -> None:
        self._response.close()
