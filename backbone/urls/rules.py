"""Which of a site's rules match, and the cache key that they give a URL. Edges and purges must agree on it."""

import posixpath
from collections.abc import Iterable
from dataclasses import replace
from hashlib import sha256
from urllib.parse import quote, unquote_to_bytes

from backbone.config import Site
from backbone.config.rules import Conditions, Rule
from backbone.urls.paths import ReadingPatterns, readings
from backbone.urls.policy import CACHING_FIELDS, Policy, lengthens_caching, merged, strictest
from backbone.urls.signing import unsigned

__all__ = [
    "CACHING_FIELDS",
    "Matching",
    "Policy",
    "SiteRules",
    "cache_key",
    "lengthens_caching",
    "resolved_path",
    "split_key",
    "strictest",
]

_MAX_POLICIES = 4096

# The indexes of the rules that match one reading of a request.
Matching = tuple[int, ...]


def resolved_path(target: bytes) -> str:
    """The path as a file server reads it: `//a` and `/x/%2e%2e/a` are both `/a`."""
    path = unquote_to_bytes(target.partition(b"?")[0]).replace(b"\\", b"/")
    resolved = posixpath.normpath(b"/" + path.lstrip(b"/"))
    if path.endswith((b"/", b"/.", b"/..")) and resolved != b"/":
        resolved += b"/"
    return quote(resolved)


def _keeps_out(table: Conditions) -> bool:
    return isinstance(table, Rule) and bool(
        table.deny or table.basic_auth or table.forward_auth or table.limit
    )


class SiteRules:
    """Finds the rules and the policy for a target.

    Each rule's own conditions are a *table*, and so is each of its `unless`. A set of tables is an int with a bit
    for each, by its place in `tables`.
    """

    def __init__(self, site: Site) -> None:
        self.rules = site.all_rules
        self.tables: list[Conditions] = []
        # For each rule: its own table, and those of its `unless`.
        self.bits: list[tuple[int, int]] = []
        for rule in self.rules:
            own = 1 << len(self.tables)
            self.bits.append((own, (own << len(rule.unless) + 1) - 2 * own))
            self.tables += [rule, *rule.unless]
        numbered = [(1 << place, table) for place, table in enumerate(self.tables)]
        # Many routers serve /admin/ at /admin, so what keeps people out of one must cover the other.
        self._paths = {bit: ReadingPatterns(t.path, _keeps_out(t)) for bit, t in numbered if t.path}
        self._needles = [
            (needle, bit) for bit, patterns in self._paths.items() for needle in patterns.needles
        ]
        self._any_path = sum(bit for bit, table in numbered if not table.path)
        self._unconditional = [index for index, rule in enumerate(self.rules) if not rule.is_conditional]
        self.signs = any(rule.signed for rule in self.rules)
        self._by_paths: dict[tuple[int, ...], Policy] = {}
        self._known: dict[Policy, Policy] = {}
        keying = [
            (rule.path, rule.drop_query, rule.sort_query, rule.signed, *[each.path for each in rule.unless])
            for rule in self.rules
            if (rule.drop_query, rule.sort_query, rule.signed) != (None, None, None)
        ]
        # Differs between two configs that could give one URL different keys.
        self.keying = sha256(repr(keying).encode()).hexdigest()[:16]

    def tables_by_path(self, target: bytes) -> tuple[int, ...]:
        """For each reading of the path, the tables whose `path` fits. The first is the path as it was sent."""
        if not self._paths:
            return (self._any_path,)
        if (paths := readings(target)) is None:
            return (self._any_path, *[self._any_path | bit for bit in self._paths])
        return tuple(dict.fromkeys([tables for path in paths for tables in self._fitting(path)]))

    def _fitting(self, path: str) -> tuple[int, int]:
        exact = lax = self._any_path
        lowered = path.lower() + "/"
        likely = (
            {bit for needle, bit in self._needles if needle in lowered} if path.isascii() else self._paths
        )
        for bit in likely:
            if self._paths[bit].match(path):
                exact, lax = exact | bit, lax | bit
            elif self._paths[bit].match_laxly(path):
                lax |= bit
        return exact, lax

    def matching(self, tables: int, among: Iterable[int] | None = None) -> Matching:
        """The rules that match where just these tables hold."""
        indexes = range(len(self.rules)) if among is None else among
        return tuple([i for i in indexes if tables & self.bits[i][0] and not tables & self.bits[i][1]])

    def policy_of(self, matchings: Iterable[Matching], keyed_as: Policy | None = None) -> Policy:
        policies = [merged([self.rules[index] for index in each]) for each in dict.fromkeys(matchings)]
        policy = policies[0] if len(policies) == 1 else strictest(policies)
        if keyed_as is not None:
            policy = replace(policy, drop_query=keyed_as.drop_query, sort_query=keyed_as.sort_query)
        if len(self._known) >= _MAX_POLICIES:
            self._known.clear()
        return self._known.setdefault(policy, policy)

    def made(self, policy: Policy | None) -> bool:
        """False for a policy from before a reload."""
        return policy is not None and self._known.get(policy) is policy

    def policy_by_path(self, by_path: tuple[int, ...]) -> Policy:
        if (policy := self._by_paths.get(by_path)) is None:
            if len(self._by_paths) >= _MAX_POLICIES:
                self._by_paths.clear()
            matchings = [self.matching(tables, self._unconditional) for tables in by_path]
            policy = self._by_paths[by_path] = self.policy_of(matchings)
        return policy

    def policy(self, target: bytes) -> Policy:
        """Under the rules that need nothing but the path. The key depends on no others."""
        return self.policy_by_path(self.tables_by_path(target))

    def may_match(self, target: bytes) -> list[Rule]:
        """The rules that some request for the target could meet."""
        by_path = self.tables_by_path(target)
        fitting = [
            rule
            for rule, (own, _) in zip(self.rules, self.bits, strict=True)
            if any(own & t for t in by_path)
        ]
        certain = {id(self.rules[index]) for tables in by_path for index in self.matching(tables)}
        return [rule for rule in fitting if rule.is_conditional or id(rule) in certain]

    def normalize(self, target: bytes) -> bytes:
        bare = unsigned(target) if self.signs else target
        return self.policy(bare).normalize(bare)


def cache_key(site: bytes, target: bytes) -> bytes:
    """The same bytes as the object's target on a serial hostname, so that a hit there needs no parsing."""
    return b"/" + site + target


def split_key(key: bytes) -> tuple[bytes, bytes]:
    site, slash, rest = key[1:].partition(b"/")
    return site, slash + rest
