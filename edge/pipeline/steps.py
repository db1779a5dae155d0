"""The steps of a request that is not a plain hit in memory. HTTP/1.1 and HTTP/2 both come here."""

import logging
import time
from collections.abc import Awaitable

from edge.caching.validation import ORIGIN_CONDITIONS
from edge.errand import Errand, Trail
from edge.http.headers import Line
from edge.messages import Refusal, Request, Session, Sink
from edge.observing import Observer
from edge.observing.meter import Meter
from edge.pipeline.compression import Compressor
from edge.pipeline.delivery import Delivery
from edge.pipeline.fetches import Fetches
from edge.pipeline.hits import Hits
from edge.pipeline.invalidator import Audience, Invalidator
from edge.pipeline.lookup import Lookup
from edge.pipeline.passing import pass_through
from edge.pipeline.presenter import Presenter
from edge.pipeline.segments import SegmentsAhead
from edge.pipeline.slices import Slices
from edge.pipeline.tasks import Background
from edge.routing import PEER_FIELD, check_signature, under_policy
from edge.storage.cache import Cache
from edge.storage.writes import Write
from edge.upstream.claims import FROM_CLIENT, check_claim
from edge.upstream.errors import UpstreamError
from edge.upstream.forwarder import Forwarder
from edge.upstream.notices import NOTICE_HOST, read_notice

log = logging.getLogger(__name__)

_READS = (b"GET", b"HEAD")


class Pipeline:
    def __init__(
        self,
        cache: Cache,
        forwarder: Forwarder,
        presenter: Presenter,
        background: Background,
        observer: Observer,
        audience: Audience,
    ) -> None:
        self.observer = observer
        self._cache = cache
        self.router = cache.router
        self.in_flight = 0
        self.presenter = presenter
        self._forwarder = forwarder
        self.fetches = Fetches(cache, forwarder, background)
        self.invalidator = Invalidator(cache, self.fetches, background, audience)
        self.compressor = Compressor(cache, background)
        self.ahead = SegmentsAhead(cache.router, background, self.look_up)
        self._delivery = Delivery(
            presenter, Slices(cache, forwarder, background), self.compressor, self.ahead
        )
        self.hits = Hits(cache, presenter, self.ahead, observer)

    async def answer(self, request: Request, sink: Sink) -> None:
        """Raises nothing. A failure after the head has gone out leaves the response unended."""
        self.in_flight += 1
        sink = meter = self.observer.begin(request, sink)
        try:
            if request.method == b"OPTIONS" and (request.fields.on_serial_host or request.target == b"*"):
                await _reply(sink, 204, self.presenter.preflight(), b"")
            elif request.fields.host == NOTICE_HOST and request.fields.peer_claim is not None:
                await self._take_notice(request, sink)
            else:
                meter.errand = await self._admit(request)
                await self._serve(meter.errand, meter)
        except Refusal as refusal:
            meter.outcome = "refused"
            await _reply(sink, refusal.status, *self.presenter.refusal(refusal))
        except Exception:
            meter.outcome = "error"
            log.exception("failed on %r %r", request.method, request.target[:200])
            await _reply(
                sink, 500, *self.presenter.refusal(Refusal(500, "the edge failed; its log says why"))
            )
        finally:
            self.in_flight -= 1
            self.observer.finish(meter)

    async def _take_notice(self, request: Request, sink: Sink) -> None:
        claim = check_claim(
            self._forwarder.secret, request.target, request.fields.peer_claim or b"", time.time()
        )
        request.from_peer = True
        await self.invalidator.take_notice(await read_notice(request))
        await _reply(sink, 204, [(PEER_FIELD, claim.proof)], b"")

    async def _admit(self, request: Request) -> Errand:
        fields, route = request.fields, self.router.route(request)
        if fields.on_serial_host and (
            request.method not in _READS or request.body or request.wants_websocket
        ):
            raise Refusal(405, "serial hostnames only serve objects", [(b"Allow", b"GET, HEAD, OPTIONS")])
        if request.method in (b"TRACE", b"CONNECT"):
            raise Refusal(501, "this method is not supported")
        loops = fields.headers.tokens(b"cdn-loop")
        if loops and any(loop.partition(b";")[0].strip() == self._forwarder.loop_id for loop in loops):
            raise Refusal(508, "the request has been here before: the origin's name leads back to the CDN")
        if request.session is None and fields.signs_in_connection:
            request.session = Session()
            request.session.close()  # Nothing ties this client's next request to it, so it serves only this one.
        if fields.peer_claim is not None:
            # By the asker's rules, which need not be this edge's while a reload goes round.
            asked_key = fields.key_prefix + request.target
            claim = check_claim(self._forwarder.secret, asked_key, fields.peer_claim, time.time())
            request.from_peer = True
            self.invalidator.hear([Write(route.key, each) for each in claim.writes or ()])
            if not await self._cache.has_reached(claim.position):
                raise Refusal(503, "this edge has not heard the latest purge yet")
            return Errand(request, route, claim)
        if route.policy.signed:
            check_signature(request, route, time.time())
        request.fields = under_policy(fields, route.policy)
        return Errand(request, route, FROM_CLIENT)

    def look_up(self, errand: Errand, sink: Sink) -> Awaitable[None]:
        return Lookup(self._cache, self.fetches, self._delivery, errand, sink).run()

    async def _serve(self, errand: Errand, sink: Meter) -> None:
        try:
            if reason := _why_past_the_cache(errand):
                errand.trail = Trail(reason)
                await pass_through(
                    errand, sink, errand.trail, self._forwarder, self.invalidator, self._delivery
                )
            else:
                await self.look_up(errand, sink)
        except UpstreamError as error:
            sink.outcome = "error"
            if not sink.committed:
                lines, body = self.presenter.failure(error)
                trail = Trail(errand.trail.forward or "partial", detail=error.kind)
                self._delivery.start(errand, sink, trail, error.status, lines, len(body))
                await sink.write(body)
                sink.end()


def _why_past_the_cache(errand: Errand) -> str | None:
    request = errand.request
    if request.method not in _READS:
        return "method"
    if errand.route.policy.bypass or request.body is not None or request.wants_websocket or request.session:
        return "bypass"
    return None if ORIGIN_CONDITIONS.isdisjoint(request.fields.headers.values) else "request"


async def _reply(sink: Sink, status: int, lines: list[Line], body: bytes) -> None:
    if not sink.committed:
        sink.start(status, lines, len(body))
        await sink.write(body)
        sink.end()
