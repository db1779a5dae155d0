"""Sends a request on: to the peers that should hold the object, and past them to the origin."""

import logging
import time
from collections.abc import Callable, Sequence
from functools import partial

from backbone.config import Config
from backbone.membership.heartbeats import Membership
from backbone.membership.members import Member, View
from edge.caching.invalidation import IDEMPOTENT_METHODS
from edge.caching.overrides import only_addresses
from edge.errand import Errand
from edge.http.headers import Headers, Line, serialize
from edge.routing import PEER_FIELD
from edge.upstream.claims import Stage, check_proof, make_claim
from edge.upstream.connection import Outgoing
from edge.upstream.errors import UpstreamError
from edge.upstream.origins import Origins
from edge.upstream.peers import NEAR_CONNECT_SECONDS, Hop, PeerPools, hops
from edge.upstream.pool import Pool
from edge.upstream.response import OnInterim, Response
from edge.workers.team import Team

log = logging.getLogger(__name__)

# One request can bring these about, so they are no reason to keep other requests from a peer.
_ABOUT_THE_REQUEST = frozenset({400, 404, 405, 408, 413, 414, 421, 431, 500, 501, 508})
_ABOUT_THE_EXCHANGE = ("http_protocol_error", "connection_limit_reached")


def forwarding_lines(errand: Errand) -> list[Line]:
    """X-Forwarded-*, made once by the first edge."""
    request, fields = errand.request, errand.request.fields
    if fields.peer_claim is not None:
        return fields.forwarded
    trusted = Headers(fields.forwarded)
    chain, real = (only_addresses(trusted.get(name, b"")) for name in (b"x-forwarded-for", b"x-real-ip"))
    return [
        (b"X-Forwarded-For", (chain + b", " if chain else b"") + request.remote.encode()),
        (b"X-Forwarded-Proto", b"https" if fields.secure else b"http"),
        (b"X-Forwarded-Host", trusted.get(b"x-forwarded-host") or errand.route.host),
        *[(b"X-Real-IP", real)] * bool(real),
        *trusted.without({b"x-forwarded-for", b"x-forwarded-proto", b"x-forwarded-host", b"x-real-ip"}),
    ]


class Forwarder:
    """`writes_to` gives the IDs of the recent writes to a key, which peers must have heard of too."""

    def __init__(
        self,
        config: Config,
        own: Member,
        membership: Membership,
        team: Team,
        loop_id: bytes,
        writes_to: Callable[[bytes], Sequence[bytes]] = lambda key: (),
    ) -> None:
        self._writes_to = writes_to
        self._own = own
        self._membership = membership
        self._team = team
        self.loop_id = loop_id
        limit = config.limits.origin_connections
        self._peers = PeerPools(own, limit)
        self._workers = {
            index: Pool(team.requests_path(index), NEAR_CONNECT_SECONDS, limit) for index in team.others
        }
        # By key: the other clusters that hold it under the plan, nearest first.
        self.holders: dict[bytes, list[str]] = {}
        self.origins: dict[str, Origins] = {}
        self.prepare_reload(config)()

    def prepare_reload(self, config: Config) -> Callable[[], None]:
        origins = {
            name: Origins(site, config.limits.origin_connections) for name, site in config.sites.items()
        }
        rewriting = {}
        for name, site in config.sites.items():
            if site.rewrite_at_edge:
                from edge.upstream.rewriting import Rewriting  # Slow to import, and most edges never need it.

                rewriting[name] = Rewriting(config, name)

        swap_peers = self._peers.prepare_reload(config)

        def swap() -> None:
            swap_peers()
            self._retire_origins()
            # Requests under way may still need a site that is gone.
            self.origins = self.origins | origins
            self._rewriting = rewriting
            self.secret = (config.secret or "").encode()
            self._stream_timeout = config.limits.stream_timeout

        return swap

    def _fields(self, errand: Errand, lines: list[Line], within_edge: bool = False) -> bytes:
        via = b"" if within_edge else b"Via: %b %b\r\n" % (errand.request.version, self._own.name.encode())
        return serialize(lines) + serialize(forwarding_lines(errand)) + via

    @property
    def has_peers(self) -> bool:
        return bool(self.secret) and any(name != self._own.name for name in self._membership.view.members)

    def first_stage(self, errand: Errand) -> Stage:
        return next((hop.stage for hop in self._hops(errand) if not self._pool(hop).is_down), Stage.ORIGIN)

    def _hops(self, errand: Errand) -> list[Hop]:
        route, team, has_peers = errand.route, self._team, self.has_peers
        if not has_peers and team.size == 1:
            return []
        view, worker = self._membership.view if has_peers else View(), team.owner_of(route.key)
        stage, shield = errand.claim.stage, route.site.settings.shield
        other_worker = None if worker == team.index else worker
        return list(
            hops(view, self._own, stage, route.serial, shield, other_worker, self.holders.get(route.key, ()))
        )

    def _pool(self, hop: Hop) -> Pool:
        return self._workers[hop.to] if isinstance(hop.to, int) else self._peers.to(hop.to)

    async def get(
        self,
        errand: Errand,
        lines: list[Line],
        position: int,
        on_stage: Callable[[Stage], None] | None = None,
        on_interim: OnInterim | None = None,
        only_for_origin: Sequence[Line] = (),
    ) -> Response:
        """A GET whose answer may be cached. `position` is the last purge that this edge has applied."""
        for hop in self._hops(errand):
            if not self._pool(hop).is_down:
                if on_stage:
                    on_stage(hop.stage)
                if response := await self._ask_peer(hop, errand, lines, position):
                    return response
        if on_stage:
            on_stage(Stage.ORIGIN)
        return await self.ask_origin(errand, b"GET", [*lines, *only_for_origin], on_interim)

    async def _ask_peer(self, hop: Hop, errand: Errand, lines: list[Line], position: int) -> Response | None:
        route, pool = errand.route, self._pool(hop)
        if hop.only_if_cached:
            lines = [*lines, (b"Cache-Control", b"only-if-cached")]
        writes = self._writes_to(route.key)
        claim, expected = make_claim(self.secret, route.key, hop.stage, position, time.time(), writes)
        head = b"GET %b HTTP/1.1\r\nHost: %b\r\n%b%b: %b\r\n\r\n" % (
            route.target,
            route.host,
            self._fields(errand, lines, within_edge=hop.stage.is_worker),
            PEER_FIELD,
            claim,
        )
        # The peer must be the one to time out on a slow origin, and say so.
        settings = route.site.settings
        origins = len(self.origins[route.site.name].all)
        timeout = origins * (settings.connect_timeout + settings.read_timeout) + 1
        try:
            response = await pool.send(Outgoing(head, timeout, idempotent=True))
        except UpstreamError as error:
            if error.kind in _ABOUT_THE_EXCHANGE:
                return None
            trouble = error.kind
        else:
            if proof := check_proof(response.headers.get(PEER_FIELD, b""), expected):
                pool.failing = False
                if (hop.only_if_cached and response.status >= 500) or (writes and not proof.heard_writes):
                    response.close()
                    return None
                response.headers = Headers(response.headers.without({PEER_FIELD}))
                response.source, response.made_for = hop.stage, proof.made_for
                return self._patient_with_streams(response)
            response.close()
            if response.status in _ABOUT_THE_REQUEST:
                return None
            trouble = (
                f"it answered {response.status} without proof of the secret: {response.body.take()[:200]!r}"
            )
        if not pool.failing:
            log.warning("going past peer %s: %s", getattr(hop.to, "name", pool.where), trouble)
        pool.mark_down()
        return None

    async def ask_origin(
        self, errand: Errand, method: bytes, lines: list[Line], on_interim: OnInterim | None = None
    ) -> Response:
        if rewriting := self._rewriting.get(errand.route.site.name):
            return await rewriting.ask(errand, method, lines, partial(self._send, errand, on_interim))
        return await self._send(errand, on_interim, method, lines)

    async def _send(
        self, errand: Errand, on_interim: OnInterim | None, method: bytes, lines: list[Line]
    ) -> Response:
        request, route = errand.request, errand.route
        chunked = request.body is not None and request.length is None
        if chunked:
            lines = [*lines, (b"Transfer-Encoding", b"chunked")]
        elif request.length is not None and (request.length or method != b"GET"):
            lines = [*lines, (b"Content-Length", b"%d" % request.length)]
        outgoing = Outgoing(
            head=b"%bCDN-Loop: %b\r\n\r\n" % (self._fields(errand, lines), self.loop_id),
            timeout=route.site.settings.read_timeout,
            idempotent=method in IDEMPOTENT_METHODS,
            head_only=method == b"HEAD",
            body=request.body,
            chunked=chunked,
            on_interim=on_interim,
            session=request.session,
        )
        response = await self.origins[route.site.name].send(method, route.target, route.host, outgoing)
        if response.status == 101 and not request.wants_websocket:
            response.close()
            raise UpstreamError("http_upgrade_failed", "the origin switched protocols unasked")
        if route.policy.drop_cookies:
            response.headers = Headers(response.headers.without({b"set-cookie"}))
        return self._patient_with_streams(response)

    def _patient_with_streams(self, response: Response) -> Response:
        if (
            response.length is None and response.headers.media_type == b"text/event-stream"
        ) or response.status == 101:
            response.timeout = self._stream_timeout
        return response

    def sweep(self) -> None:
        self._peers.sweep(self._membership.view)
        for pool in self._workers.values():
            pool.sweep()
        for origins in self.origins.values():
            for origin in origins.all:
                origin.pool.sweep()

    def close(self) -> None:
        self._peers.sweep(View())
        for pool in self._workers.values():
            pool.retire()
        self._retire_origins()

    def _retire_origins(self) -> None:
        for origins in self.origins.values():
            for origin in origins.all:
                origin.pool.retire()
