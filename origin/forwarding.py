"""What changes in a message on its way to an app and back, as pure functions."""

from collections.abc import Iterable
from dataclasses import dataclass
from urllib.parse import urlsplit

from starlette.types import Scope

from backbone.naming.names import DEFAULT_PORTS

Fields = list[tuple[bytes, bytes]]

_HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-authenticate proxy-authorization proxy-connection te trailer "
    b"transfer-encoding upgrade".split()
)
_SET_HERE = frozenset(b"host expect x-forwarded-for x-forwarded-host x-forwarded-proto".split())


def end_to_end(fields: Iterable[tuple[bytes, bytes]]) -> Fields:
    """Drops the fields that are about one connection (RFC 9110, section 7.6.1)."""
    lowered = [(name.lower(), value) for name, value in fields]
    named = {
        option.strip().lower()
        for name, value in lowered
        if name == b"connection"
        for option in value.split(b",")
    }
    return [(name, value) for name, value in lowered if name not in _HOP_BY_HOP and name not in named]


@dataclass(frozen=True)
class Route:
    """One of a site's app URLs."""

    app_url: str
    host: str
    """The `Host` that the app is sent."""
    site_url: str

    def request_fields(self, scope: Scope) -> Fields:
        fields = end_to_end(scope["headers"])
        clients = [value for name, value in fields if name == b"x-forwarded-for"]
        if scope.get("client"):
            clients.append(scope["client"][0].encode())
        # From the config and not the request, which could otherwise plant a hostname in cached pages.
        site = urlsplit(self.site_url)
        return [
            (b"host", self.host.encode()),
            *((name, value) for name, value in fields if name not in _SET_HERE),
            *([(b"x-forwarded-for", b", ".join(clients))] if clients else []),
            (b"x-forwarded-host", site.netloc.encode()),
            (b"x-forwarded-proto", site.scheme.encode()),
        ]

    def response_fields(self, fields: Iterable[tuple[bytes, bytes]]) -> Fields:
        return [
            (name, self.public_location(value.decode("latin-1")).encode("latin-1"))
            if name in (b"location", b"content-location")
            else (name, value)
            for name, value in end_to_end(fields)
        ]

    def public_location(self, location: str) -> str:
        """Turns a URL that names the app into the one that browsers can reach."""
        app, site = urlsplit(self.app_url), urlsplit(self.site_url)
        try:
            given = urlsplit(location)
        except ValueError:
            return location
        scheme = given.scheme or app.scheme
        if given.netloc and scheme in DEFAULT_PORTS:
            names = {_without_default_port(name, app.scheme) for name in (app.netloc, self.host)}
            # A redirect to another scheme is the app's own wish: mapping it back would make a loop.
            if scheme != app.scheme or _without_default_port(given.netloc, scheme) not in names:
                return location
            root, rest = f"{site.scheme}://{site.netloc}", location.partition("//" + given.netloc)[2]
        elif location.startswith("/"):
            root, rest = "", location
        else:
            return location
        below = rest.removeprefix(app.path)
        if not rest.startswith(app.path) or below[:1] not in ("", "/", "?", "#"):
            return location
        if below.startswith(("//", "/\\")):
            root = f"{site.scheme}://{site.netloc}"
        return root + (below if below.startswith("/") else "/" + below)


def _without_default_port(authority: str, scheme: str) -> str:
    return authority.lower().removesuffix(f":{DEFAULT_PORTS[scheme]}")
