"""What changes in a message on its way to an app and back, as pure functions."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from urllib.parse import urlsplit

from starlette.types import Scope

from backbone.http.fields import end_to_end
from backbone.urls.own_address import OwnAddress, Visit

Fields = list[tuple[bytes, bytes]]

_SET_HERE = frozenset(
    b"host content-length expect x-forwarded-for x-forwarded-host x-forwarded-proto".split()
)
_THIS_MACHINE = re.compile(
    r"(?:(?:[\w.-]+\.)?localhost|127(?:\.[0-9]{1,3}){3}|\[::1\])(?::[0-9]+)?", re.IGNORECASE
)
_REDIRECTS = (301, 302, 303, 307, 308)
_URL_ROOT = re.compile(rb"https?://[^/?#]*")
# The site's URL is put before the result here, so the request has no say.
_ANY_VISIT = Visit("", True, "", False)


@dataclass(frozen=True)
class Route:
    """One of a site's app URLs."""

    app_url: str
    host: str
    """The `Host` that the app is sent."""
    site_url: str

    @property
    def site_root(self) -> str:
        return "://".join(urlsplit(self.site_url)[:2])

    @property
    def _app_root(self) -> str:
        return f"{urlsplit(self.app_url).scheme}://{self.host}"

    @cached_property
    def _own(self) -> OwnAddress:
        return OwnAddress(self.app_url, self.host)

    def _trial_roots(self, fields: Fields) -> set[bytes]:
        """A browser may have this machine by another name, such as `localhost` for 127.0.0.1."""
        host = dict(fields).get(b"host", b"")
        others = {b"http://" + host} if _THIS_MACHINE.fullmatch(host.decode("latin-1")) else set()
        return {self.site_root.encode(), *others}

    def request_fields(self, scope: Scope) -> Fields:
        fields = end_to_end(scope["headers"])
        clients = [value for name, value in fields if name == b"x-forwarded-for"]
        if scope.get("client"):
            clients.append(scope["client"][0].encode())
        # From the config and not the request, which could otherwise plant a hostname in cached pages.
        site = urlsplit(self.site_url)
        if _THIS_MACHINE.fullmatch(site.netloc):
            # No app has been told to trust a trial's URL, so it is shown the one that it goes by.
            own = self.site_root if self.host == site.netloc else self._app_root
            sent, fields = fields, _from_site(fields, self._trial_roots(fields), own)
            if dict(sent).get(b"origin") != dict(fields).get(b"origin"):
                site = urlsplit(own)
        return [
            (b"host", self.host.encode()),
            *((name, value) for name, value in fields if name not in _SET_HERE),
            *([(b"x-forwarded-for", b", ".join(clients))] if clients else []),
            (b"x-forwarded-host", site.netloc.encode()),
            (b"x-forwarded-proto", site.scheme.encode()),
        ]

    def response_fields(self, fields: Iterable[tuple[bytes, bytes]], keep_location: bool = False) -> Fields:
        public = {b"content-location": self.public_location, b"refresh": self._public_refresh}
        if not keep_location:
            public[b"location"] = self.public_location
        return [
            (name, public[name](value.decode("latin-1")).encode("latin-1") if name in public else value)
            for name, value in end_to_end(fields)
        ]

    def _public_refresh(self, value: str) -> str:
        return self._own.public_refresh(value, _ANY_VISIT)

    def insists_on_own_address(
        self, scope: Scope, status: int, fields: Iterable[tuple[bytes, bytes]]
    ) -> bool:
        """Whether the app redirects to the same page under its own address. Mapped back, that is a loop."""
        answer = dict(end_to_end(fields))
        if scope["method"] not in ("GET", "HEAD") or status not in _REDIRECTS or b"set-cookie" in answer:
            return False
        location = answer.get(b"location", b"").decode("latin-1")
        asked = b"?".join(filter(None, (scope["raw_path"], scope["query_string"]))).decode("latin-1")
        return self.public_location(location) == self.site_root + asked != location

    def public_location(self, location: str) -> str:
        """Turns a URL that names the app into the one that browsers can reach."""
        # A redirect to another scheme is the app's own wish: mapping it back would make a loop.
        if not location.lower().startswith(("/", urlsplit(self.app_url).scheme + ":")):
            return location
        if (path := self._own.public_url(location, _ANY_VISIT)) == location:
            return location
        if path.startswith(("/.//", "/./\\")):
            return self.site_root + path.removeprefix("/.")
        return path if location.startswith("/") and not location.startswith("//") else self.site_root + path


def _from_site(fields: Fields, roots: set[bytes], own: str) -> Fields:
    """Puts `own` for the site's root in Origin and Referer. Another site's stay, for the app to refuse."""

    def renamed(url: bytes) -> bytes:
        root = _URL_ROOT.match(url)
        return own.encode() + url[root.end() :] if root and root[0] in roots else url

    return [(name, renamed(value) if name in (b"origin", b"referer") else value) for name, value in fields]
