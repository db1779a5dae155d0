"""What a response says about the caches on its way."""

from functools import lru_cache
from typing import NamedTuple

from edge.http.headers import split_list


class Served(NamedTuple):
    """Which cache gave a response, and whether it was a hit."""

    # The cache that answered the client, if it gave its name.
    edge: str | None
    # At that cache itself. None if the response does not say.
    hit: bool | None
    # Whether the origin was spared sending the body.
    offloaded: bool


@lru_cache(maxsize=1024)
def served_by(cache_status: bytes | None, x_cache: bytes | None = None) -> Served:
    """By Cache-Status (RFC 9211), or else by the `HIT` or `MISS` that other caches send."""
    members = [[part.strip() for part in member.split(b";")] for member in split_list(cache_status or b"")]
    if members:
        spared = any(
            part in (b"hit", b"hit=?1", b"collapsed", b"fwd-status=304")
            for parts in members
            for part in parts[1:]
        )
        name, *parameters = members[-1]
        return Served(
            name.strip(b'"').decode("ascii", "replace")[:64],
            b"hit" in parameters or b"hit=?1" in parameters,
            spared,
        )
    if x_cache:
        return Served(None, b"hit" in x_cache.lower().rpartition(b",")[2], b"hit" in x_cache.lower())
    return Served(None, None, False)
