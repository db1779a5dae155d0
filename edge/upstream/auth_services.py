"""The services that rules with `forward_auth` ask about each request."""

import asyncio
import logging
from urllib.parse import urlsplit

from backbone.config import Site
from backbone.config.rules import ForwardAuth
from backbone.naming.address import Address
from backbone.naming.names import DEFAULT_PORTS
from edge.caching.validation import CLIENT_CONDITION
from edge.context import RequestContext
from edge.http.errors import Relayed, UpstreamError
from edge.http.fields import EXPECT, OVERRIDING, PRECONDITION
from edge.http.headers import Headers, Line, serialize
from edge.rules.names import FieldNames
from edge.upstream.connection import Outgoing
from edge.upstream.origins import trust_of
from edge.upstream.pool import Pool
from edge.upstream.response import Response

log = logging.getLogger(__name__)

MAX_ANSWER_BYTES = 2**20
_NOT_FOR_THE_SERVICE = CLIENT_CONDITION | PRECONDITION | EXPECT | OVERRIDING


def _about(context: RequestContext, client: str) -> list[Line]:
    """In the fields that Traefik and Caddy send, and in those that are usual with nginx. None is the client's own."""
    request, route = context.request, context.route
    scheme, host = b"https" if request.fields.secure else b"http", route.site.public_host or route.host
    return [
        (b"X-Forwarded-For", client.encode()),
        (b"X-Forwarded-Proto", scheme),
        (b"X-Forwarded-Host", host),
        (b"X-Forwarded-Method", request.method),
        (b"X-Forwarded-Uri", route.target),
        (b"X-Original-Method", request.method),
        (b"X-Original-URL", b"%b://%b%b" % (scheme, host, route.target)),
    ]


class AuthService:
    """One service, and the connections to it."""

    def __init__(self, settings: ForwardAuth, site: Site, connections: int, loop_id: bytes) -> None:
        parts = urlsplit(settings.url)
        tls = trust_of(site) if parts.scheme == "https" else None
        address = Address.parse(parts.netloc, DEFAULT_PORTS[parts.scheme])
        self.pool = Pool(address, settings.timeout, connections, tls)
        self._timeout = settings.timeout
        self._copied = FieldNames(settings.copy_headers)
        self._made_here = FieldNames(["x-original-method", *settings.copy_headers])
        target = (parts.path or "/") + ("?" + parts.query if parts.query else "")
        self._start = b"GET %b HTTP/1.1\r\nHost: %b\r\nCDN-Loop: %b\r\n" % (
            target.encode(),
            parts.netloc.encode(),
            loop_id,
        )

    async def ask(self, context: RequestContext, client: str) -> tuple[list[Line], list[Line]]:
        """The lines for the origin, and those for the client. Raises unless the service lets the request in."""
        own = self._made_here.lines_outside(
            context.request.fields.headers.except_for(_NOT_FOR_THE_SERVICE).lines
        )
        head = self._start + serialize(own + _about(context, client)) + b"\r\n"
        try:
            async with asyncio.timeout(self._timeout):
                response = await self.pool.send(Outgoing(head, self._timeout, True))
                body = await _read(response)
        except TimeoutError:
            raise self._failure(UpstreamError("http_response_timeout", "it took too long", 504)) from None
        except UpstreamError as error:
            raise self._failure(error) from None
        self.pool.failing = False
        headers: Headers = response.headers
        if not 200 <= response.status < 300:
            raise Relayed(response.status, headers.lines, body)
        copied = headers.only(self._copied.names)
        return copied, headers.only({b"set-cookie"})

    def _failure(self, error: UpstreamError) -> UpstreamError:
        if self.pool.mark_down():
            log.warning("the authentication service at %s: %s", self.pool.where, error)
        return UpstreamError(error.kind, "the authentication service did not answer", error.status)


async def _read(response: Response) -> bytes:
    body = b""
    try:
        while response.status != 101 and (data := await response.read()):
            if len(body := body + data) > MAX_ANSWER_BYTES:
                raise UpstreamError("http_response_body_size", f"it sent over {MAX_ANSWER_BYTES} bytes")
    finally:
        response.close()
    if response.status == 101:
        raise UpstreamError("http_upgrade_failed", "it switched protocols")
    return body
