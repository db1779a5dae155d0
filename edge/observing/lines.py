"""The formats of the access log. Every line is ASCII, whatever the request held."""

import functools
import ipaddress
import json
import re
import time
from collections.abc import Callable, Sequence
from typing import Final

from backbone.naming.address import client_behind
from edge.http.bytework import is_plain_text
from edge.http.headers import Headers
from edge.http.messages import Fields, Request

JSON_VERSION = 1
MAX_TARGET_BYTES: Final = 2048
MAX_FIELD_BYTES: Final = 512

Networks = Sequence[ipaddress.IPv4Network | ipaddress.IPv6Network]

# Also where a signed URL is quoted inside another's query.
_SIGNATURE = re.compile(rb"(ew_signature(?:=|%(?:25)*3D))[\w%-]*", re.IGNORECASE)
_UNSAFE = re.compile(rb"[^ !#-\[\]-~]")


class Record:
    """One line of the log, before it has a format. `request` is None if it could not be read."""

    def __init__(
        self,
        at: float,
        client: str,
        request: Request | None,
        site: str,
        outcome: str,
        status: int,
        size: int,
        seconds: float = 0.0,
        complete: bool = True,
    ) -> None:
        self.at = at
        self.client = client
        self.request = request
        self.site = site
        self.outcome = outcome
        self.status = status
        self.size = size
        self.seconds = seconds
        self.complete = complete


def client_address(remote: str, fields: Fields, trusted: Networks) -> str:
    if not fields.from_trusted_proxy:
        return remote
    chain = Headers(list(fields.forwarded)).get(b"x-forwarded-for", b"")
    return client_behind(remote, chain.decode("latin-1").split(","), trusted)


def _unsigned(text: bytes) -> bytes:
    return _SIGNATURE.sub(rb"\1-", text)


def _texts(request: Request) -> tuple[bytes, bytes, bytes]:
    """The target, Referer and User-Agent, cut to their limits."""
    headers = request.fields.headers
    return (
        request.target[:MAX_TARGET_BYTES],
        headers.get(b"referer", b"")[:MAX_FIELD_BYTES],
        headers.get(b"user-agent", b"")[:MAX_FIELD_BYTES],
    )


def _hex(match: re.Match[bytes]) -> bytes:
    return b"\\x%02X" % match[0][0]


def _quotable(text: bytes) -> bytes:
    if not is_plain_text(text, b"ew_signature"):
        text = _UNSAFE.sub(_hex, _unsigned(text))
    return text or b"-"


@functools.lru_cache(maxsize=2)
def _stamp(second: int, pattern: bytes) -> bytes:
    return time.strftime(pattern.decode(), time.gmtime(second)).encode()


def combined(record: Record) -> bytes:
    line = referer = agent = b"-"
    if (request := record.request) is not None:
        target, referer, agent = _texts(request)
        line = b" ".join([request.method, _quotable(target), b"HTTP/" + request.version])
    numbers = f"{record.status} {record.size}".encode()
    client, stamp = _quotable(record.client.encode()), _stamp(int(record.at), b"%d/%b/%Y:%H:%M:%S +0000")
    return b'%b - - [%b] "%b" %b "%b" "%b"\n' % (
        client,
        stamp,
        line,
        numbers,
        _quotable(referer),
        _quotable(agent),
    )


def as_json(record: Record) -> bytes:
    document: dict[str, object] = {
        "v": JSON_VERSION,
        "time": f"{_stamp(int(record.at), b'%Y-%m-%dT%H:%M:%S').decode()}.{int(record.at % 1 * 1000):03}Z",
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
        target, referer, agent = _texts(request)
        texts = [request.method, scheme, request.fields.host, b"HTTP/" + request.version]
        texts += [_unsigned(target), _unsigned(referer), agent]
        for name, text in zip(names, texts, strict=True):
            document[name] = text.decode(errors="backslashreplace")
    return json.dumps(document, separators=(",", ":")).encode() + b"\n"


FORMATS: dict[str, Callable[[Record], bytes]] = {"combined": combined, "json": as_json}
