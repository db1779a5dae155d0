"""The fields that the edge adds to a response, and those that it holds back."""

import re
from urllib.parse import urljoin

from backbone.urls.rules import lengthens_caching
from edge.caching.sharing import Credentials
from edge.errand import Trail
from edge.http.headers import Line, split_list
from edge.messages import Refusal
from edge.routing import PEER_FIELD, Route
from edge.storage.purges import TAG_FIELDS
from edge.upstream.claims import FROM_CLIENT, Claim
from edge.upstream.errors import UpstreamError

# Serial hostnames are shared by all sites and carry no credentials, so what they serve is public.
_SERIAL_HOST_LINES = [
    (b"Access-Control-Allow-Origin", b"*"),
    (b"Access-Control-Expose-Headers", b"*"),
    (b"Cross-Origin-Resource-Policy", b"cross-origin"),
    (b"Timing-Allow-Origin", b"*"),
]
# For the same reason nothing may run there. Browsers apply this to whatever they open as a document, however
# they came to take it for one, and ignore it on images, scripts and stylesheets. A site's own policy adds to it.
_SANDBOX = (b"Content-Security-Policy", b"sandbox")
_NOT_ON_SERIAL_HOSTS = frozenset(
    # A site must not set state for a hostname that other sites use too.
    b"set-cookie set-cookie2 www-authenticate authentication-info access-control-allow-credentials "
    b"clear-site-data strict-transport-security alt-svc service-worker-allowed nel report-to "
    b"server-timing".split()
).union(name.lower() for name, _ in _SERIAL_HOST_LINES)
_HAS_HOST = re.compile(rb"[A-Za-z][A-Za-z0-9+.-]*:|//")
_PLAIN_TEXT = [
    (b"Content-Type", b"text/plain; charset=utf-8"),
    (b"X-Content-Type-Options", b"nosniff"),
    (b"Cache-Control", b"no-store"),
]


def _server_timing(cache_status: bytes) -> bytes:
    """Scripts can read this for images and fonts too, which they cannot do with Cache-Status."""
    metrics = []
    for member in split_list(cache_status):
        name, *parameters = (part.strip() for part in member.split(b";"))
        name = re.sub(rb"[^\w.-]", b"", name)
        metrics.append(b'%b;desc="%b"' % (b"hit" if b"hit" in parameters else b"miss", name))
    return b", ".join(metrics)


def _within_site(location: bytes, route: Route) -> bytes:
    if _HAS_HOST.match(location):
        return location
    resolved = urljoin("http://_" + route.target.decode("latin-1"), location.decode("latin-1"))
    return b"/" + route.host + resolved.removeprefix("http://_").encode("latin-1")


class Presenter:
    def __init__(self, name: str) -> None:
        self._via = (b"Via", b"1.1 " + name.encode())
        # A token cannot start with a digit (RFC 8941 §3.3.4).
        self._name = name if name[0].isalpha() else f'"{name}"'

    def as_one_edge(self, trail: Trail) -> Trail:
        """Another worker of this edge answered, so the edge did what that worker did."""
        before, _, last = (trail.before or b"").rpartition(b", ")
        theirs = Trail.parse(last.partition(b";")[2], before or None)
        theirs.collapsed = theirs.collapsed or (trail.collapsed and theirs.forward is not None)
        return theirs

    def present(
        self,
        lines: list[Line],
        route: Route,
        trail: Trail,
        on_serial_host: bool,
        claim: Claim = FROM_CLIENT,
        status: int = 200,
        made_for: Credentials | None = None,
    ) -> list[Line]:
        """A peer gets the response as the origin made it."""
        cache_status = (self._name + trail.parameters()).encode()
        if trail.before:
            cache_status = trail.before + b", " + cache_status
        dropped = {b"cache-status", PEER_FIELD}
        added = [self._via, (b"Cache-Status", cache_status)]
        if claim.proof:
            added = [*(added[1:] if claim.stage.is_worker else added), (PEER_FIELD, claim.answer(made_for))]
        else:
            dropped |= TAG_FIELDS
            if on_serial_host:
                dropped |= _NOT_ON_SERIAL_HOSTS
                added += [*_SERIAL_HOST_LINES, (b"Server-Timing", _server_timing(cache_status))]
                lines = [(n, _within_site(v, route) if n.lower() == b"location" else v) for n, v in lines]
            # A lifetime meant for the content would make browsers keep the error.
            if by_rule := [
                line for line in route.policy.headers if status < 400 or not lengthens_caching(*line)
            ]:
                names = {name.lower() for name, _ in by_rule}
                dropped |= names
                added = [line for line in added if line[0].lower() not in names]
                banned = {b"set-cookie"} if on_serial_host else ()
                added += [(name, value) for name, value in by_rule if value and name.lower() not in banned]
            if on_serial_host:
                added.append(_SANDBOX)
        return [line for line in lines if line[0].lower() not in dropped] + added

    def refusal(self, refusal: Refusal) -> tuple[list[Line], bytes]:
        status = (b"Cache-Status", f"{self._name}; detail=refused".encode())
        return [*_PLAIN_TEXT, *refusal.lines, self._via, status], f"{refusal}\n".encode()

    def failure(self, error: UpstreamError) -> tuple[list[Line], bytes]:
        return [
            *_PLAIN_TEXT,
            (b"Proxy-Status", f"{self._name}; error={error.kind}".encode()),
        ], f"{error}\n".encode()

    def preflight(self) -> list[Line]:
        return [
            *_SERIAL_HOST_LINES,
            (b"Access-Control-Allow-Methods", b"GET, HEAD"),
            (b"Access-Control-Allow-Headers", b"*"),
            (b"Access-Control-Max-Age", b"86400"),
            (b"Cache-Status", f"{self._name}; detail=preflight".encode()),
        ]
