"""The formats of the access log. Every line is ASCII, whatever the request held."""

import functools
import ipaddress
import json
import re
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from backbone.naming.address import client_behind
from edge.http.headers import Headers
from edge.messages import Fields, Request

JSON_VERSION = 1
MAX_TARGET_BYTES = 2048
MAX_FIELD_BYTES = 512

Networks = Sequence[ipaddress.IPv4Network | ipaddress.IPv6Network]

# Also where a signed URL is quoted inside another's query.
_SIGNATURE = re.compile(rb"(ew_signature(?:=|%(?:25)*3D))[\w%-]*", re.IGNORECASE)
_UNSAFE = re.compile(rb"[^ !#-\[\]-~]")


class Record(NamedTuple):
    at: float
    client: str
    # None if it could not be read.
    request: Request | None
    site: str
    outcome: str
    status: int
    size: int
    seconds: float = 0.0
    complete: bool = True


def client_address(remote: str, fields: Fields, trusted: Networks) -> str:
    if not fields.from_trusted_proxy:
        return remote
    chain = Headers(fields.forwarded).get(b"x-forwarded-for", b"")
    return client_behind(remote, chain.decode("latin-1").split(","), trusted)


def _texts(request: Request) -> tuple[bytes, bytes, bytes]:
    """The target, Referer and User-Agent."""
    headers = request.fields.headers
    return (
        _SIGNATURE.sub(rb"\1-", request.target[:MAX_TARGET_BYTES]),
        _SIGNATURE.sub(rb"\1-", headers.get(b"referer", b"")[:MAX_FIELD_BYTES]),
        headers.get(b"user-agent", b"")[:MAX_FIELD_BYTES],
    )


def _escaped(text: bytes) -> bytes:
    return _UNSAFE.sub(lambda match: b"\\x%02X" % match[0][0], text) or b"-"


@functools.lru_cache(maxsize=2)
def _stamp(second: int, pattern: str) -> str:
    return time.strftime(pattern, time.gmtime(second))


def combined(record: Record) -> bytes:
    line = referer = agent = b""
    if request := record.request:
        target, referer, agent = _texts(request)
        line = b"%b %b HTTP/%b" % (request.method, target, request.version)
    return b'%b - - [%b] "%b" %d %d "%b" "%b"\n' % (
        _escaped(record.client.encode()),
        _stamp(int(record.at), "%d/%b/%Y:%H:%M:%S +0000").encode(),
        _escaped(line),
        record.status,
        record.size,
        _escaped(referer),
        _escaped(agent),
    )


def as_json(record: Record) -> bytes:
    document: dict[str, object] = {
        "v": JSON_VERSION,
        "time": f"{_stamp(int(record.at), '%Y-%m-%dT%H:%M:%S')}.{int(record.at % 1 * 1000):03}Z",
        "client": record.client,
        "site": record.site,
        "status": record.status,
        "bytes": record.size,
        "outcome": record.outcome,
        "seconds": round(record.seconds, 6),
        "complete": record.complete,
    }
    if request := record.request:
        names = ("method", "scheme", "host", "protocol", "target", "referer", "user_agent")
        scheme = b"https" if request.fields.secure else b"http"
        texts = (request.method, scheme, request.fields.host, b"HTTP/" + request.version, *_texts(request))
        for name, text in zip(names, texts, strict=True):
            document[name] = text.decode(errors="backslashreplace")
    return json.dumps(document, separators=(",", ":")).encode() + b"\n"


FORMATS: dict[str, Callable[[Record], bytes]] = {"combined": combined, "json": as_json}
