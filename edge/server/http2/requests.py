"""Checks a request's fields (RFC 9113 §8.2, §8.3). What passes is safe to write as HTTP/1.1 upstream."""

import re
from typing import Final

from edge.http.bytework import is_path, read_http2_fields
from edge.http.errors import Refusal
from edge.http.fields import HOST, LENGTH
from edge.http.headers import Headers, Line
from edge.http.hpack_tables import FIELD_OVERHEAD
from edge.http.messages import Request
from edge.server.head import stated_length
from edge.server.http2.frames import StreamFault
from edge.server.service import Service

_METHOD: Final = re.compile(rb"[A-Za-z0-9!#$%&'*+.^_`|~-]{1,32}")


def read_request(decoded: list[Line], service: Service, remote: str, secure: bool, trusted: bool) -> Request:
    """The parse step. The request has no body yet."""
    pseudo, headers, size = _split(decoded, service.head_limit)
    method, target = pseudo.get(b":method", b""), pseudo.get(b":path", b"")
    if len(target) > service.url_limit:
        raise Refusal(414, f"the URL is longer than {service.url_limit} bytes")
    _check_size(size, service.head_limit)
    if method == b"CONNECT":
        raise Refusal(501, "this is no forward proxy")
    if method != b"GET" and not _METHOD.fullmatch(method):
        raise StreamFault(":method is not valid")
    if (scheme := pseudo.get(b":scheme", b"")) != b"https" and scheme.lower() not in (b"https", b"http"):
        raise StreamFault("the request needs http or https as :scheme")
    if not is_path(target) and not (method == b"OPTIONS" and target == b"*"):
        raise StreamFault(":path is missing, or not valid")

    authority = pseudo.get(b":authority")
    if headers.groups & HOST:
        hosts = headers.of_groups(HOST)
        if len(hosts) > 1 or (authority is not None and hosts[0][1].lower() != authority.lower()):
            raise StreamFault("Host and :authority disagree")
    else:
        headers = headers.adding(b"host", authority or b"")
    length = (
        stated_length(headers.get(b"content-length", b""), service.limits)
        if headers.groups & LENGTH
        else None
    )
    return Request(
        method, target, service.router.digest(headers, secure, trusted), remote, b"2", None, length
    )


def check_trailers(decoded: list[Line], limit: int) -> None:
    pseudo, _, size = _split(decoded, limit)
    _check_size(size, limit)
    if pseudo:
        raise StreamFault("trailers cannot hold pseudo-headers")


def _split(decoded: list[Line], limit: int) -> tuple[dict[bytes, bytes], Headers, int]:
    # A field can cost the client one byte, so their number is judged before any is looked at.
    _check_size(len(decoded) * FIELD_OVERHEAD, limit)
    try:
        return read_http2_fields(decoded)
    except ValueError as error:
        raise StreamFault(str(error)) from None


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise Refusal(431, f"the headers take more than {limit} bytes")
