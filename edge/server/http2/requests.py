"""Checks a request's fields (RFC 9113 §8.2, §8.3). What passes is safe to write as HTTP/1.1 upstream."""

import re

from backbone.config.model import Limits
from edge.http.headers import Headers, Line
from edge.messages import Fields, Refusal
from edge.server.head import stated_length
from edge.server.http2.blocks import Field
from edge.server.http2.frames import StreamFault
from edge.server.http2.heads import CONNECTION_SPECIFIC
from edge.server.service import Service

_NAME = re.compile(rb"[a-z0-9!#$%&'*+.^_`|~-]+")
_METHOD = re.compile(rb"[A-Za-z0-9!#$%&'*+.^_`|~-]{1,32}")
_VALUE = re.compile(rb"(?![ \t])[^\x00-\x08\x0a-\x1f\x7f]*+(?<![ \t])")
_PATH = re.compile(rb"/[^\x00-\x20\x7f#]*")
_PSEUDO = frozenset({b":method", b":scheme", b":authority", b":path"})
# What HTTP/1.1 spends on a line besides its name and value.
_LINE_OVERHEAD = 4


def read_request(
    decoded: list[Field], service: Service, secure: bool, trusted: bool
) -> tuple[bytes, bytes, Fields, int | None]:
    """The method, the target, the fields and the stated length of the body."""
    limits, memo = service.limits, service.memos[secure, trusted]
    position, target = _find_path(decoded)
    if len(target) > limits.url:
        raise Refusal(414, f"the URL is longer than {limits.url} bytes")
    key = (position, *decoded[:position], *decoded[position + 1 :])
    if (known := memo.decoded.get(key)) is None:
        size = sum([len(field[0]) + len(field[1]) + _LINE_OVERHEAD for field in decoded]) - len(target)
        _check_size(size, limits)
        method, headers = _split(decoded)
        stated = headers.get(b"content-length")
        length = None if stated is None else stated_length(stated, limits)
        known = method, service.pipeline.router.digest(headers, secure, trusted), length, size
        memo.remember_decoded(key, known)
    method, fields, length, size = known
    _check_size(size + len(target), limits)
    if not _PATH.fullmatch(target) and (method, target) != (b"OPTIONS", b"*"):
        raise StreamFault(":path is not valid")
    return method, target, fields, length


def _find_path(decoded: list[Field]) -> tuple[int, bytes]:
    for position, field in enumerate(decoded):
        if field[0] == b":path":
            return position, field[1]
    return len(decoded), b""


def check_trailers(decoded: list[Field], limits: Limits) -> None:
    _check_size(sum(len(field[0]) + len(field[1]) + _LINE_OVERHEAD for field in decoded), limits)
    for field in decoded:
        _check_line(field[0], field[1])


def _check_size(size: int, limits: Limits) -> None:
    if size > limits.headers:
        raise Refusal(431, f"the headers take more than {limits.headers} bytes")


def _check_line(name: bytes, value: bytes) -> None:
    if not (_NAME.fullmatch(name) and _VALUE.fullmatch(value)):
        raise StreamFault(f"the field {name[:50]!r} is not valid")
    if name in CONNECTION_SPECIFIC and (name, value.lower()) != (b"te", b"trailers"):
        raise StreamFault(f"the field {name!r} has no place in HTTP/2")


def _split(decoded: list[Field]) -> tuple[bytes, Headers]:
    """The method, and the headers as HTTP/1.1 would have them."""
    pseudo: dict[bytes, bytes] = {}
    lines: list[Line] = []
    for field in decoded:
        name, value = field[0], field[1]
        if name in _PSEUDO and not lines and name not in pseudo:
            pseudo[name] = value
        else:
            _check_line(name, value)
            lines.append((name, value))
    method = pseudo.get(b":method", b"")
    if method == b"CONNECT":
        raise Refusal(501, "this is no forward proxy")
    if not _METHOD.fullmatch(method):
        raise StreamFault(":method is not valid")
    if b":path" not in pseudo or pseudo.get(b":scheme", b"").lower() not in (b"https", b"http"):
        raise StreamFault("the request needs :path, and http or https as :scheme")

    hosts = [value for name, value in lines if name == b"host"]
    authority = pseudo.get(b":authority", hosts[0] if hosts else b"")
    if len(hosts) > 1 or (hosts and hosts[0].lower() != authority.lower()):
        raise StreamFault("Host and :authority disagree")
    crumbs = [value for name, value in lines if name == b"cookie" and value]
    lines = [(b"host", authority), *(line for line in lines if line[0] not in (b"host", b"cookie"))]
    if crumbs:
        lines.append((b"cookie", b"; ".join(crumbs)))
    return method, Headers(lines)
