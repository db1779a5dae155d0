"""A site's origins, tried in order."""

import logging
import ssl
from dataclasses import dataclass, replace
from urllib.parse import unquote_to_bytes, urlsplit

from backbone.config import Site
from backbone.errors import EdgewardError
from backbone.naming.address import Address
from backbone.naming.names import DEFAULT_PORTS
from edge.messages import Refusal
from edge.upstream.connection import Outgoing
from edge.upstream.errors import NotConnected, UpstreamError
from edge.upstream.pool import Pool
from edge.upstream.response import Response

log = logging.getLogger(__name__)

_TRY_THE_NEXT = frozenset({502, 503, 504})


@dataclass(frozen=True)
class Origin:
    url: str
    pool: Pool
    base_path: bytes
    # The Host that it wants, if not the site's name.
    host: bytes | None

    def request_line(self, method: bytes, target: bytes, site_host: bytes) -> bytes:
        if self.base_path and _climbs(target):
            raise Refusal(400, "the path may not contain '..'")
        return b"%b %b%b HTTP/1.1\r\nHost: %b\r\n" % (method, self.base_path, target, self.host or site_host)


def _climbs(target: bytes) -> bool:
    path = unquote_to_bytes(target.partition(b"?")[0]).replace(b"\\", b"/")
    return any(segment.partition(b";")[0] == b".." for segment in path.split(b"/"))


def _origin(url: str, site: Site, connections: int) -> Origin:
    parts = urlsplit(url)
    tls = None
    if parts.scheme == "https":
        try:
            tls = ssl.create_default_context(cafile=site.ca_file)
        except OSError as error:
            raise EdgewardError(f"{site.ca_file} holds no certificate in PEM form: {error}") from None
    address = Address.parse(parts.netloc, DEFAULT_PORTS[parts.scheme])
    # `edgeward origin` sets the app's Host itself.
    host = None if site.address else site.origin_host or (parts.netloc if tls else None)
    pool = Pool(address, site.connect_timeout, connections, tls)
    return Origin(url, pool, parts.path.encode(), host.encode() if host else None)


class Origins:
    def __init__(self, site: Site, connections: int) -> None:
        urls = (f"http://{site.address}",) if site.address else site.app_urls
        self.all = [_origin(url, site, connections) for url in urls]

    async def send(self, method: bytes, target: bytes, host: bytes, request: Outgoing) -> Response:
        """`request.head` holds the fields alone. Origins that failed lately are tried last, never skipped."""
        *others, last = self.all if len(self.all) == 1 else sorted(self.all, key=lambda o: o.pool.is_down)
        for origin in others:
            try:
                response = await self._ask(origin, method, target, host, replace(request))
            except UpstreamError as error:
                if not (request.repeatable or isinstance(error, NotConnected)):
                    raise
            else:
                if response.status not in _TRY_THE_NEXT or not request.repeatable:
                    return response
                response.close()
        return await self._ask(last, method, target, host, request)

    async def _ask(
        self, origin: Origin, method: bytes, target: bytes, host: bytes, request: Outgoing
    ) -> Response:
        request.head = origin.request_line(method, target, host) + request.head
        try:
            response = await origin.pool.send(request)
        except UpstreamError as error:
            if not origin.pool.failing:
                log.warning("%s: %s", origin.url, error)
            origin.pool.mark_down()
            raise
        if origin.pool.failing:
            origin.pool.failing = False
            log.info("%s answers again", origin.url)
        return response
