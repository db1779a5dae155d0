"""A site's rules by path, and the cache key that they give a URL. Edges and purges must agree on it."""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import translate
from hashlib import sha256
from typing import Any
from urllib.parse import quote, unquote_to_bytes

from backbone.config import Site
from backbone.urls.paths import ReadingPatterns, readings
from backbone.urls.signing import unsigned

CACHING_FIELDS = frozenset(b"cache-control cdn-cache-control surrogate-control expires pragma".split())
_MAX_POLICIES = 4096

_FORBIDS_SHARING = re.compile(rb"\b(?:no-store|no-cache|private)(?!=)", re.IGNORECASE)
# Set by a rule, these open a response up. The guards do so when a rule removes them.
_OPENING = re.compile(rb"access-control-.*|timing-allow-origin|content-type")
_GUARDS = re.compile(
    rb"content-security-policy|x-frame-options|x-content-type-options|referrer-policy|permissions-policy"
    rb"|cross-origin-.*|strict-transport-security|content-disposition|vary"
)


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
    # A `ttl` that holds for only some readings of the path: it shortens a lifetime, and gives none.
    max_ttl: float | None = None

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
    """The path as a file server reads it: `//a` and `/x/%2e%2e/a` are both `/a`."""
    path = unquote_to_bytes(target.partition(b"?")[0]).replace(b"\\", b"/")
    resolved = posixpath.normpath(b"/" + path.lstrip(b"/"))
    if path.endswith((b"/", b"/.", b"/..")) and resolved != b"/":
        resolved += b"/"
    return quote(resolved)


def lengthens_caching(name: bytes, value: bytes) -> bool:
    """Whether a rule's header could make other caches keep a response that they otherwise would not."""
    return name.lower() in CACHING_FIELDS and not _FORBIDS_SHARING.search(value)


def _loosens(name: bytes, value: bytes) -> bool:
    return lengthens_caching(name, value) or bool((_OPENING if value else _GUARDS).fullmatch(name.lower()))


def strictest(policies: list[Policy]) -> Policy:
    """For a path with several readings: what protects if any has it, what loosens only if all do."""
    ttls = [policy.ttl for policy in policies if policy.ttl is not None]
    graces = [policy.stale_if_error for policy in policies if policy.stale_if_error is not None]
    drops = [f"(?={policy.drop_query.pattern})" for policy in policies if policy.drop_query]
    headers: dict[bytes, tuple[bytes, bytes]] = {}
    for line in (line for policy in policies for line in policy.headers):
        if not _loosens(*line) or all(line in policy.headers for policy in policies):
            headers.setdefault(line[0].lower(), line)
    return Policy(
        ttl=min(ttls) if len(ttls) == len(policies) else None,
        max_ttl=min(ttls, default=None),
        stale_if_error=min(graces) if len(graces) == len(policies) or 0 in graces else None,
        bypass=any(policy.bypass for policy in policies),
        drop_query=re.compile("".join(dict.fromkeys(drops))) if len(drops) == len(policies) else None,
        sort_query=all(policy.sort_query for policy in policies),
        ignore_no_cache=all(policy.ignore_no_cache for policy in policies),
        drop_cookies=all(policy.drop_cookies for policy in policies),
        signed=any(policy.signed for policy in policies),
        headers=tuple(headers.values()),
    )


class SiteRules:
    """Finds the policy for a target."""

    def __init__(self, site: Site) -> None:
        self._rules = [(ReadingPatterns(rule.path), rule) for rule in site.rules]
        self._no_rules = Policy()
        self._policies: dict[tuple[tuple[int, ...], ...], Policy] = {}
        keying = [
            (rule.path, rule.drop_query, rule.sort_query, rule.signed)
            for rule in site.rules
            if (rule.drop_query, rule.sort_query, rule.signed) != (None, None, None)
        ]
        # Differs between two configs that could give one URL different keys.
        self.keying = sha256(repr(keying).encode()).hexdigest()[:16]

    def policy(self, target: bytes) -> Policy:
        if not self._rules:
            return self._no_rules
        matchings = tuple(dict.fromkeys(self._matchings(target)))
        if (policy := self._policies.get(matchings)) is None:
            if len(self._policies) >= _MAX_POLICIES:
                self._policies.clear()
            merged = [self._merge(matching) for matching in matchings]
            policy = self._policies[matchings] = merged[0] if len(merged) == 1 else strictest(merged)
        return policy

    def normalize(self, target: bytes) -> bytes:
        return self.policy(target).normalize(target)

    def _matchings(self, target: bytes) -> Iterator[tuple[int, ...]]:
        """For each reading of the path, the rules that match it."""
        rules = list(enumerate(patterns for patterns, _ in self._rules))
        if (paths := readings(target)) is None:
            yield from ((), *((index,) for index, _ in rules))
        for path in paths or ():
            yield tuple([index for index, patterns in rules if patterns.match(path)])
            yield tuple([index for index, patterns in rules if patterns.match_laxly(path)])

    def _merge(self, matching: tuple[int, ...]) -> Policy:
        settings: dict[str, Any] = {}
        headers: dict[str, tuple[bytes, bytes]] = {}
        for index in matching:
            rule = self._rules[index][1]
            settings |= rule.model_dump(exclude_none=True, exclude_defaults=True, exclude={"path", "headers"})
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
