"""Turns a URL in which an origin names itself into the one that browsers can reach.

The result is a path wherever it can be, since one stored response serves every port and both kinds of hostname.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import ip_address
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from backbone.naming.names import DEFAULT_PORTS

_AUTHORITY = r"(?P<name>\[[0-9a-f:.]+\]|[^/\\?#@:\[]+)(?::(?P<port>[0-9]{0,5}))?"
_URL = re.compile(rf"(?:(?P<scheme>https?):)?//{_AUTHORITY}(?=[/?#]|\Z)", re.IGNORECASE)
# Browsers skip tabs, and read a backslash as a slash.
_LOOKS_LIKE_A_HOST = re.compile(r"/\t*[/\\]")
# As the HTML standard reads it: a delay, perhaps `url=`, and a URL that may be quoted.
_REFRESH = re.compile(r"""([0-9.]+\s*[;,\s]\s*(?:url\s*=\s*)?(['"])?)(.*?)((?(2)(?:\2.*)?))""", re.IGNORECASE)

# A hostname, and its port unless that is left to the scheme.
_Place = tuple[str, int | None]


class Visit(NamedTuple):
    """The request that the origin answered, as it came to the edge."""

    host: str
    secure: bool
    target: str
    # Whether a client that is sent to `target` would make the very same request again.
    would_repeat: bool


def _place(name: str, port: str | None, scheme: str) -> _Place:
    name, number = name.lower().removesuffix("."), int(port) if port else None
    if name.startswith("["):
        with suppress(ValueError):
            name = f"[{ip_address(name[1:-1])}]"
    return name, None if number == DEFAULT_PORTS[scheme] else number


def _place_of(authority: str, scheme: str) -> _Place:
    match = re.fullmatch(_AUTHORITY, authority, re.IGNORECASE)
    return _place(match["name"], match["port"], scheme) if match else ("", None)


class OwnAddress:
    """The ways in which one origin may name itself.

    `host` is the `Host` that it is sent, if not the public one. `siblings` are the URLs of the site's other origins.
    """

    def __init__(self, url: str, host: str | None, siblings: Iterable[str] = ()) -> None:
        own = urlsplit(url)
        self._scheme, self._base = own.scheme, unquote(own.path).split("/")
        self._port = _place_of(own.netloc, own.scheme)[1]
        self._host = None if host is None else _place_of(host, own.scheme)
        self._places = {_place_of(each.netloc, each.scheme) for each in map(urlsplit, (url, *siblings))}
        if self._host is not None:
            self._places |= {self._host, (self._host[0], self._port)}

    def public_url(self, url: str, visit: Visit) -> str:
        """For `Location` and `Content-Location`. What is not the origin's own comes back as it is."""
        if (match := _URL.match(url)) is None:
            is_path = url.startswith("/") and not _LOOKS_LIKE_A_HOST.match(url)
            below = self._below_base(url) if is_path else None
            return url if below is None else _as_reference(below)
        if (below := self._below_base(url[match.end() :])) is None:
            return url
        visited = "https" if visit.secure else "http"
        scheme, public = (match["scheme"] or "").lower(), _place_of(visit.host, visited)
        place = _place(match["name"], match["port"], scheme or self._scheme)
        is_public = place == public
        # Servers put their own port after the `Host` that they were sent, and leave out 80.
        has_own_port = place == (public[0], self._port) and bool(
            self._port or scheme == self._scheme == "http"
        )
        if is_public and not has_own_port:
            was_told_so = self._host in (None, public)
            return match[0] + below if was_told_so and len(self._base) > 1 else url
        if not (has_own_port or place in self._places):
            return url

        is_same = unquote(below.partition("#")[0]) == unquote(visit.target)
        if scheme == "https" and not visit.secure and (self._scheme == "http" or is_same):
            return f"https://{public[0]}{below}"  # An upgrade, which a path would undo.
        if is_same and visit.would_repeat and scheme and (scheme != self._scheme or is_public):
            return url  # The origin insists on another scheme, so asking it again would be a loop.
        return _as_reference(below)

    def public_refresh(self, value: str, visit: Visit) -> str:
        if (match := _REFRESH.fullmatch(value)) is None:
            return value
        return match[1] + self.public_url(match[3], visit) + match[4]

    def _below_base(self, target: str) -> str | None:
        """None if it lies outside the origin's base path, where no public URL leads."""
        path = re.split("[?#]", target, maxsplit=1)[0]
        segments, depth = path.split("/"), len(self._base)
        if list(map(unquote, segments[:depth])) != self._base:
            return None
        return "/" + "/".join(segments[depth:]) + target[len(path) :]


def _as_reference(target: str) -> str:
    """`/.` keeps a path that starts with two slashes from being read as a host."""
    return "/." + target if _LOOKS_LIKE_A_HOST.match(target) else target
