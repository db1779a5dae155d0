"""What the server and the pipeline say to each other, whichever version of HTTP the client speaks."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from edge.caching.directives import RequestDirectives
from edge.http.headers import Headers, Line
from edge.pipe import Pipe

Bytes = bytes | memoryview

_CONNECTION_SCHEMES = re.compile(rb"(?:^|,)\s*(?:ntlm|negotiate|kerberos|nego2)\b", re.IGNORECASE)


class Refusal(Exception):
    """The edge answers by itself, with this status and reason."""

    def __init__(self, status: int, reason: str, lines: Sequence[Line] = ()) -> None:
        super().__init__(reason)
        self.status = status
        self.lines = lines


@dataclass(slots=True)
class Fields:
    """A request's headers, digested. Requests with the same header block share one, so it never changes."""

    # End-to-end fields that may be forwarded.
    headers: Headers
    # Lower-case, with its port.
    host: bytes
    on_serial_host: bool
    # Put before the target, it gives the cache key.
    key_prefix: bytes
    secure: bool
    asked: RequestDirectives
    codings: tuple[bytes, ...]
    # Requests of one style get the same bytes from a stored response. None if the request has conditions.
    style: int | None
    peer_claim: bytes | None
    # X-Forwarded-* as a trusted proxy or a peer sent it.
    forwarded: list[Line]
    from_trusted_proxy: bool
    # Without `headers`: enough only for a hit on a response that varies on none of them.
    partial: bool = False
    # A digest of the fields that stand in for the URL's own parts; see `caching.overrides`.
    overrides: bytes = b""

    @property
    def signs_in_connection(self) -> bool:
        return _CONNECTION_SCHEMES.search(self.headers.get(b"authorization", b"")) is not None


class Upstream(Protocol):
    def abort(self) -> None: ...


class Session:
    """Ties origin connections to one client, for NTLM and Negotiate, which sign in a connection (RFC 4559 §6)."""

    __slots__ = ("closed", "idle")

    def __init__(self) -> None:
        # By the pool that each belongs to.
        self.idle: dict[object, Upstream] = {}
        self.closed = False

    def close(self) -> None:
        self.closed = True
        while self.idle:
            self.idle.popitem()[1].abort()


@dataclass(slots=True)
class Request:
    method: bytes
    target: bytes
    fields: Fields
    remote: str
    version: bytes = b"1.1"
    body: Pipe | None = None
    # Of the body, if the client stated it.
    length: int | None = None
    wants_websocket: bool = False
    # Set if the origin may know the client by its connection alone.
    session: Session | None = None
    # Its claim to come from a peer has been checked.
    from_peer: bool = False


class Sink(Protocol):
    """Where a response goes. It chooses the framing, and drops the body of an answer to HEAD."""

    @property
    def committed(self) -> bool:
        """Whether the client may have seen the head. Until then, `start` can be called again."""

    def interim(self, status: int, lines: list[Line]) -> None: ...

    def start(self, status: int, lines: list[Line], length: int | None, reason: bytes = b"") -> None:
        """The head is held back, to go out with the first write."""

    async def write(self, data: Bytes) -> None:
        """Returns once the client has taken the data. Writing nothing sends the head."""

    def end(self) -> None:
        """Without this call, the client sees that the response was cut."""

    def upgrade(self) -> Pipe:
        """After a 101: whatever the client sends from now on."""
