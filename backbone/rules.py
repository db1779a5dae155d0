"""A site's rules by path, and the cache key that they give a URL. Edges and purges must agree on it."""

import posixpath
import re
from dataclasses import dataclass
from fnmatch import translate
from typing import Any
from urllib.parse import quote, unquote_to_bytes

from backbone.config import Site
from backbone.patterns import PathPatterns
from backbone.signing import unsigned


@dataclass(frozen=True, slots=True)
class Policy:
    """All the rules that match one path, merged. The keys are described in `backbone.config.model.Rule`."""

    ttl: float | None = None
    stale_if_error: float | None = None
    bypass: bool = False
    drop_query: re.Pattern[str] | None = None
    sort_query: bool = False
    ignore_no_cache: bool = False
    drop_cookies: bool = False
    signed: bool = False
    headers: tuple[tuple[bytes, bytes], ...] = ()

    def normalize(self, target: bytes) -> bytes:
        """The target that is cached and sent to the origin. Parameters that stay keep their bytes."""
        if self.signed:
            target = unsigned(target)
        if not (self.drop_query or self.sort_query):
            return target
        path, _, query = target.partition(b"?")
        parameters = [parameter for parameter in query.split(b"&") if parameter]
        if drop := self.drop_query:
            parameters = [parameter for parameter in parameters if not drop.match(_name(parameter))]
        if self.sort_query:
            parameters.sort(key=_name)
        return path + b"?" + b"&".join(parameters) if parameters else path


def _name(parameter: bytes) -> str:
    return unquote_to_bytes(parameter.partition(b"=")[0]).decode("utf-8", "replace")


def resolved_path(target: bytes) -> str:
    """The path as an origin may read it, so that `//a` or `/x/%2e%2e/a` cannot dodge a rule for `/a`."""
    path = unquote_to_bytes(target.partition(b"?")[0]).replace(b"\\", b"/")
    resolved = posixpath.normpath(b"/" + path.lstrip(b"/"))
    if path.endswith((b"/", b"/.", b"/..")) and resolved != b"/":
        resolved += b"/"
    return quote(resolved)


class SiteRules:
    def __init__(self, site: Site) -> None:
        self._rules = [(PathPatterns(rule.path), rule) for rule in site.rules]
        self._merged: dict[tuple[int, ...], Policy] = {(): Policy()}

    def policy(self, target: bytes) -> Policy:
        if not self._rules:
            return self._merged[()]
        path = resolved_path(target)
        matching = tuple(
            index
            for index, (patterns, rule) in enumerate(self._rules)
            # Origins differ on whether they resolve a path, so protection goes by either reading.
            if patterns.match(path) or (rule.signed and patterns.match(target.decode("latin-1")))
        )
        if matching not in self._merged:
            self._merged[matching] = self._merge(matching)
        return self._merged[matching]

    def _merge(self, matching: tuple[int, ...]) -> Policy:
        settings: dict[str, Any] = {}
        headers: dict[str, tuple[bytes, bytes]] = {}
        for index in matching:
            rule = self._rules[index][1]
            settings |= rule.model_dump(exclude_none=True, exclude={"path", "headers"})
            headers |= {name.lower(): (name.encode(), value.encode()) for name, value in rule.headers.items()}
        names = settings.pop("drop_query", ())
        drop_query = re.compile("|".join(map(translate, names))) if names else None
        return Policy(**settings, drop_query=drop_query, headers=tuple(headers.values()))


def cache_key(site: bytes, target: bytes) -> bytes:
    """The same bytes as the object's target on a serial hostname, so that a hit there needs no parsing."""
    return b"/" + site + target


def split_key(key: bytes) -> tuple[bytes, bytes]:
    site, slash, rest = key[1:].partition(b"/")
    return site, slash + rest
