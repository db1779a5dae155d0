"""A request that has been admitted, with all that the edge has found out about it."""

from dataclasses import dataclass, field

from edge.caching.sharing import Credentials
from edge.messages import Request
from edge.routing import Route
from edge.storage.entry import Entry
from edge.upstream.claims import Claim


@dataclass(slots=True)
class Trail:
    """What this edge did, in the terms of Cache-Status (RFC 9211). Without `forward`, it was a hit."""

    forward: str | None = None
    status: int | None = None
    stored: bool = False
    collapsed: bool = False
    ttl: int | None = None
    detail: str | None = None
    # The Cache-Status of those upstream.
    before: bytes | None = None
    # Its last member is from another worker of this very edge.
    from_worker: bool = False

    @classmethod
    def parse(cls, parameters: bytes, before: bytes | None) -> "Trail":
        found = dict(each.strip().partition("=")[::2] for each in parameters.decode().split(";"))
        status, ttl = (int(found[name]) if name in found else None for name in ("fwd-status", "ttl"))
        return cls(
            found.get("fwd"),
            status,
            "stored" in found,
            "collapsed" in found,
            ttl,
            found.get("detail"),
            before,
        )

    def parameters(self) -> str:
        text = f"; fwd={self.forward}" if self.forward else "; hit"
        if self.status is not None:
            text += f"; fwd-status={self.status}"
        if self.stored:
            text += "; stored"
        if self.collapsed:
            text += "; collapsed"
        if self.ttl is not None:
            text += f"; ttl={self.ttl}"
        return text + f"; detail={self.detail}" if self.detail else text


@dataclass(slots=True)
class Errand:
    request: Request
    route: Route
    claim: Claim
    trail: Trail = field(default_factory=Trail)
    # The edge's own idea: no client is waiting.
    warming: bool = False
    # What it was answered from.
    entry: Entry | None = None
    # What that answer was made for, if it was stored here or by a peer.
    made_for: Credentials | None = None
