"""Applies `OwnAddress` to the fields in which an origin can name itself."""

from backbone.urls.own_address import OwnAddress, Visit
from edge.http.headers import Headers
from edge.upstream.response import Response

_REDIRECTS = frozenset({301, 302, 303, 307, 308})


def with_public_urls(
    response: Response, own: OwnAddress, method: bytes, target: bytes, host: bytes, fields: bytes
) -> Headers:
    """`fields` are those of the request that went to the origin."""
    secure = b"\r\nx-forwarded-proto: https\r\n" in b"\r\n" + fields.lower()
    visit = Visit(host.decode("latin-1"), secure, target.decode("latin-1"), False)
    would_repeat = (
        response.status in _REDIRECTS
        and (method in (b"GET", b"HEAD") or response.status >= 307)
        and b"set-cookie" not in response.headers
    )
    lines = []
    for name, value in response.headers.lines:
        text = value.decode("latin-1")
        match name.lower():
            case b"location":
                text = own.public_url(text, visit._replace(would_repeat=would_repeat))
            case b"content-location":
                text = own.public_url(text, visit)
            case b"refresh":
                text = own.public_refresh(text, visit)
        lines.append((name, text.encode("latin-1")))
    return Headers(lines)
