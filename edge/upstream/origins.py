"""A site's origins, tried in order."""

import logging
import ssl
from operator import attrgetter
from urllib.parse import unquote_to_bytes, urlsplit

from backbone.config import Site
from backbone.errors import EdgewardError
from backbone.naming.address import Address
from backbone.naming.names import DEFAULT_PORTS
from edge.http.messages import Refusal
from edge.upstream.connection import Outgoing
from edge.upstream.errors import NotConnected, UpstreamError
from edge.upstream.pool import Attempt, Pool
from edge.upstream.response import Response, Waiter

log = logging.getLogger(__name__)

_TRY_THE_NEXT = frozenset({502, 503, 504})


class Origin:
    """One server that has a site's content."""

    def __init__(self, url: str, pool: Pool, base_path: bytes, host: bytes | None) -> None:
        self.url = url
        self.pool = pool
        self.base_path = base_path
        # The Host that it wants, if not the site's name.
        self.host = host

    def request_line(self, method: bytes, target: bytes, site_host: bytes) -> bytes:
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
    """All of one site's origins."""

    def __init__(self, site: Site, connections: int) -> None:
        urls = (f"http://{site.address}",) if site.address else site.app_urls
        self.all = [_origin(url, site, connections) for url in urls]

    def sweep(self) -> None:
        """Called twice a second."""
        for origin in self.all:
            origin.pool.sweep()

    def retire(self) -> None:
        """A reload has replaced them. Requests under way may finish."""
        for origin in self.all:
            origin.pool.retire()

    def close(self) -> None:
        for origin in self.all:
            origin.pool.close()

    def in_order(self) -> list[Origin]:
        """Those that failed lately are tried last, never skipped."""
        return self.all if len(self.all) == 1 else sorted(self.all, key=attrgetter("pool.is_down"))


class Failover:
    """One request, tried at each origin in turn. `request.head` holds its fields alone."""

    def __init__(
        self, origins: Origins, method: bytes, target: bytes, host: bytes, request: Outgoing, waiter: Waiter
    ) -> None:
        self._origins = origins.in_order()
        self._tried = 0
        self._method, self._target, self._host = method, target, host
        self._request = request
        self._fields = request.head
        self._waiter = waiter
        self._attempt: Attempt | None = None

    def begin(self) -> None:
        """Also goes on to the next origin."""
        origin = self._origins[self._tried]
        self._tried += 1
        if origin.base_path and _climbs(self._target):
            self._waiter.on_failure(Refusal(400, "the path may not contain '..'"))
            return
        self._request.head = origin.request_line(self._method, self._target, self._host) + self._fields
        self._attempt = Attempt(origin.pool, self._request, self)
        self._attempt.begin()

    def cancel(self) -> None:
        if self._attempt is not None:
            self._attempt.cancel()

    def on_response(self, response: Response) -> None:
        origin = self._origins[self._tried - 1]
        if origin.pool.failing:
            origin.pool.failing = False
            log.info("%s answers again", origin.url)
        if self._tried < len(self._origins) and self._request.repeatable and response.status in _TRY_THE_NEXT:
            response.close()
            self.begin()
        else:
            self._waiter.on_response(response)

    def on_failure(self, error: Exception) -> None:
        origin = self._origins[self._tried - 1]
        if isinstance(error, UpstreamError):
            if origin.pool.mark_down():
                log.warning("%s: %s", origin.url, error)
            if self._tried < len(self._origins) and (
                self._request.repeatable or isinstance(error, NotConnected)
            ):
                self.begin()
                return
        self._waiter.on_failure(error)
