"""What an unsafe request makes out of date (§4.4)."""

import secrets
from typing import NamedTuple
from urllib.parse import urljoin, urlsplit

from edge.http.headers import Headers

SAFE_METHODS = frozenset({b"GET", b"HEAD", b"OPTIONS", b"TRACE", b"QUERY"})
IDEMPOTENT_METHODS = SAFE_METHODS | {b"PUT", b"DELETE"}


class Write(NamedTuple):
    """One change to one URL. Its ID lets an edge that hears of it twice drop the URL once."""

    key: bytes
    id: bytes

    @classmethod
    def new(cls, key: bytes) -> "Write":
        return cls(key, secrets.token_hex(8).encode())


def invalidated_targets(
    method: bytes, target: bytes, own_hosts: set[bytes], status: int, response: Headers
) -> set[bytes]:
    """Targets on the request's own site only: no site may evict another's content."""
    if method in SAFE_METHODS or not 200 <= status < 400:
        return set()
    targets = {target}
    for name in (b"location", b"content-location"):
        if reference := response.get(name):
            try:
                url = urlsplit(urljoin("http://_" + target.decode("latin-1"), reference.decode("latin-1")))
            except ValueError:
                continue
            host = url.netloc.lower().removesuffix(":443" if url.scheme == "https" else ":80")
            if host == "_" or host.encode("latin-1", "replace") in own_hosts:
                targets.add(((url.path or "/") + ("?" + url.query if url.query else "")).encode("latin-1"))
    return targets
