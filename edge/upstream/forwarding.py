"""The fields that the edge adds to a request that it sends on."""

from edge.caching.overrides import only_addresses
from edge.context import RequestContext
from edge.http.headers import Headers, Line, serialize


def public_host(context: RequestContext) -> bytes:
    """The site's name as its origin is told it.

    Frameworks refuse a form whose `Origin` is not their host, so a request that no cache answers keeps the client's port.
    """
    request, route = context.request, context.route
    if not (request.is_get or request.is_head) or request.wants_websocket:
        host = request.fields.host
        if request.fields.headers.get(b"origin", b"").endswith(b"://" + host):
            return host
    return route.site.public_host or route.host


def forwarding_fields(context: RequestContext) -> bytes:
    """X-Forwarded-*, made once by the first edge."""
    fields = context.request.fields
    if fields.peer_claim is not None:
        return serialize(fields.forwarded)
    chain, host, others = context.request.remote.encode(), public_host(context), b""
    if fields.forwarded:
        trusted = Headers(list(fields.forwarded))
        if before := only_addresses(trusted.get(b"x-forwarded-for", b"")):
            chain = before + b", " + chain
        host = trusted.get(b"x-forwarded-host") or host
        real = only_addresses(trusted.get(b"x-real-ip", b""))
        lines = trusted.without({b"x-forwarded-for", b"x-forwarded-proto", b"x-forwarded-host", b"x-real-ip"})
        others = serialize([(b"X-Real-IP", real), *lines] if real else lines)
    scheme = b"https" if fields.secure else b"http"
    return b"X-Forwarded-For: %b\r\nX-Forwarded-Proto: %b\r\nX-Forwarded-Host: %b\r\n%b" % (
        chain,
        scheme,
        host,
        others,
    )


def forwarding_lines(context: RequestContext) -> list[Line]:
    return Headers.parse(forwarding_fields(context)).lines
