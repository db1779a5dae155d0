"""What the server and the pipeline say to each other, whichever version of HTTP the client speaks."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Final, Protocol

from edge.http.directives import RequestDirectives
from edge.http.errors import Refusal
from edge.http.fields import AUTHORIZATION
from edge.http.files import FileBody
from edge.http.headers import Headers, Line
from edge.http.pipe import Pipe

__all__ = ["Bytes", "Fields", "Producer", "Refusal", "Request", "Session", "Sink", "Upstream"]

Bytes = bytes | memoryview

_CONNECTION_SCHEMES: Final = re.compile(rb"(?:^|,)\s*(?:ntlm|negotiate|kerberos|nego2)\b", re.IGNORECASE)


class Fields:
    """A request's headers, with what every step needs of them worked out once."""

    def __init__(
        self,
        headers: Headers,
        host: bytes,
        on_serial_host: bool,
        key_prefix: bytes,
        secure: bool,
        asked: RequestDirectives,
        codings: tuple[bytes, ...],
        peer_claim: bytes | None,
        forwarded: Sequence[Line],
        from_trusted_proxy: bool,
        overrides: bytes = b"",
    ) -> None:
        # End-to-end fields that may be forwarded, and the groups that they are of.
        self.headers = headers
        self.groups: int = headers.groups
        # Lower-case, with its port.
        self.host = host
        self.on_serial_host = on_serial_host
        # Put before the target, it gives the cache key.
        self.key_prefix = key_prefix
        self.secure = secure
        self.asked = asked
        self.codings = codings
        self.peer_claim = peer_claim
        # X-Forwarded-* as a trusted proxy or a peer sent it.
        self.forwarded = forwarded
        self.from_trusted_proxy = from_trusted_proxy
        # A digest of the fields that stand in for the URL's own parts; see `caching.overrides`.
        self.overrides = overrides
        # The end of `overrides`, which rules have added; see `rules.shaping`.
        self.rule_variant = b""
        # Every cookie that is left is in the variant, so the response is made for nobody in particular.
        self.keys_cookies = False

    @property
    def signs_in_connection(self) -> bool:
        if not self.groups & AUTHORIZATION:
            return False
        return _CONNECTION_SCHEMES.search(self.headers.get(b"authorization", b"")) is not None

    def leaving_out(self, groups: int, asked: RequestDirectives) -> "Fields":
        fields = self.with_headers(self.headers.except_for(groups))
        fields.asked = asked
        return fields

    def with_headers(self, headers: Headers) -> "Fields":
        fields = Fields(
            headers,
            self.host,
            self.on_serial_host,
            self.key_prefix,
            self.secure,
            self.asked,
            self.codings,
            self.peer_claim,
            self.forwarded,
            self.from_trusted_proxy,
            self.overrides,
        )
        fields.rule_variant, fields.keys_cookies = self.rule_variant, self.keys_cookies
        return fields


class Upstream(Protocol):
    """A connection to an origin, as far as a `Session` needs it."""

    def abort(self) -> None: ...


class Session:
    """Ties origin connections to one client, for NTLM and Negotiate, which sign in a connection (RFC 4559 §6)."""

    def __init__(self) -> None:
        # By the pool that each belongs to.
        self.idle: dict[object, Upstream] = {}
        self.closed = False

    def close(self) -> None:
        self.closed = True
        while self.idle:
            self.idle.popitem()[1].abort()


class Request:
    """What a client asked for."""

    def __init__(
        self,
        method: bytes,
        target: bytes,
        fields: Fields,
        remote: str,
        version: bytes = b"1.1",
        body: Pipe | None = None,
        length: int | None = None,
        wants_websocket: bool = False,
    ) -> None:
        self.method = method
        self.target = target
        self.fields = fields
        self.remote = remote
        self.version = version
        self.body = body
        # Of the body, if the client stated it.
        self.length = length
        self.wants_websocket = wants_websocket
        self.is_get = method == b"GET"
        self.is_head = not self.is_get and method == b"HEAD"
        # Set if the origin may know the client by its connection alone.
        self.session: Session | None = None
        # Its claim to come from a peer has been checked.
        self.from_peer = False


class Producer(Protocol):
    """Whoever writes a response to a `Sink`, and hears back from it."""

    def resume(self) -> None:
        """The client has taken what was written."""

    def cancel(self) -> None:
        """The client is gone."""

    def fail(self, error: Exception) -> None:
        """The rest of the request turned out bad."""


class Sink(ABC):
    """Where a response goes. It chooses the framing, and drops the body of an answer to HEAD."""

    def __init__(self) -> None:
        self.producer: Producer | None = None
        # Whether the client may have seen the head. Until then, `start` can be called again.
        self.committed = False

    @abstractmethod
    def interim(self, status: int, lines: list[Line]) -> None: ...

    @abstractmethod
    def start(self, status: int, reason: bytes, fields: bytes, length: int | None) -> None:
        """`fields` are serialised. The head is held back, to go out with the first write."""

    @abstractmethod
    def write(self, data: Bytes, last: bool) -> bool:
        """Whether the client has taken the data. If not, nothing more is written until `resume`."""

    def room_for_file(self) -> int:
        """The largest body that the kernel would take from a file at once."""
        return 0

    def write_file(self, file: FileBody) -> bool:
        """The whole body; otherwise as `write`."""
        return self.write(file.read_from(0), True)

    @abstractmethod
    def release(self) -> None:
        """The producer is done. Unless it wrote a `last` piece, the client sees that the response was cut."""

    @abstractmethod
    def upgrade(self) -> Pipe:
        """After a 101: whatever the client sends from now on."""
