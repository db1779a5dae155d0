"""From a request to its ruling. Each ruling is worked out once, for all requests with the same paths and facts."""

from collections.abc import Sequence
from typing import Final

from backbone.config import Site
from backbone.config.rules import Rule
from backbone.urls.rules import Matching, Policy, SiteRules
from edge.http.messages import Request
from edge.rules.actions import Actions, ReadyRule, conditions_of, digest_of
from edge.rules.clients import Clients
from edge.rules.facts import Facts
from edge.rules.rewrites import rewritten

MAX_RULINGS: Final = 4096
_LONGEST_REMEMBERED_PATH: Final = 300

# These change what is asked of the origin. The others change only how its answer is kept.
_SHAPING: Final = ("origin", "rewrite", "request_headers", "vary_by", "hide_cookies")
_KEEPING: Final = (
    "ttl",
    "ttl_by_status",
    "max_ttl",
    "stale_if_error",
    "bypass",
    "drop_cookies",
    "origin_host",
)


class Ruling:
    """What a site's rules say of one kind of request."""

    def __init__(self, policy: Policy, by_path: Policy, actions: Actions, facts: int) -> None:
        self.policy = policy
        self.actions = actions
        self.facts = facts
        shape = actions.shape + ([policy.lifetimes] if policy.lifetimes != by_path.lifetimes else [])
        # Part of the variant: a copy serves only requests for which the origin would be asked the same.
        self.shape = digest_of(shape) if shape else b""
        # Every request needs these.
        self.bypass: bool = policy.bypass
        self.ignores_no_cache: bool = policy.ignore_no_cache
        self.signed: bool = policy.signed
        self.changes_query = bool(policy.drop_query or policy.sort_query)
        self.drops_cookies: bool = policy.drop_cookies
        self.hides_cookies: bool = policy.drop_cookies or policy.hide_cookies
        self.changes_fields = bool(
            self.shape or actions.removed.any or self.hides_cookies or policy.ignore_no_cache
        )
        self.number: int = policy.number


class _Paths:
    """The paths that fit the same tables, in each of their readings."""

    def __init__(self, tables: tuple[int, ...], policy: Policy, needed: int) -> None:
        self.tables = tables
        self.policy = policy
        # The facts that make a difference here.
        self.needed = needed
        self.rulings: dict[int, Ruling] = {}
        self.rewritten: dict[tuple[int, tuple[int, ...]], Ruling] = {}


def _concerns_peers(rule: Rule) -> bool:
    keys = _SHAPING + _KEEPING if rule.is_conditional else _SHAPING
    vouches = rule.forward_auth is not None and bool(rule.forward_auth.copy_headers)
    return vouches or any(key in keys for key in rule.actions)


class Rulebook:
    """One site's rules. It remembers the tables that up to `capacity` paths fit."""

    def __init__(self, name: str, site: Site, clients: Clients, capacity: int) -> None:
        self._name = name
        self.site_rules = SiteRules(site)
        rules: Sequence[Rule] = self.site_rules.rules
        self._rules = [ReadyRule(name, rule) for rule in rules]
        self._facts = Facts(self.site_rules.tables, clients)
        self._capacity = capacity
        self._by_path: dict[bytes, _Paths] = {}
        self._by_tables: dict[tuple[int, ...], _Paths] = {}
        self._made = 0
        nothing = self.site_rules.policy_of([()])
        self.unruled = Ruling(nothing, nothing, Actions(name, [], [()], [()], ()), 0)
        self.guards = any(rule.deny or rule.basic_auth or rule.forward_auth for rule in rules)
        # Whether a path that is bypassed could be cached for some requests all the same.
        self.lifts_bypass = any(rule.bypass is False and rule.is_conditional for rule in rules)
        # Peers that are to fetch for each other must have the same. Empty if the URL says all that they need.
        self.edition = b""
        if any(_concerns_peers(rule) for rule in rules):
            keys = _SHAPING + _KEEPING
            self.edition = digest_of([(conditions_of(r), [getattr(r, key) for key in keys]) for r in rules])[
                :16
            ]

    def _paths(self, path: bytes) -> _Paths:
        if (paths := self._by_path.get(path)) is not None:
            return paths
        tables = self.site_rules.tables_by_path(path)
        if (paths := self._by_tables.get(tables)) is None:
            self._count_one_more()
            nearby = self._nearby(tables)
            is_rewritten = any(self._rules[index].rewrite for index in nearby)
            relevant = -1 if is_rewritten else sum([sum(self.site_rules.bits[index]) for index in nearby])
            paths = _Paths(tables, self.site_rules.policy_by_path(tables), self._facts.needed_by(relevant))
            self._by_tables[tables] = paths
        if len(self._by_path) >= self._capacity:
            self._by_path.clear()
        if len(path) <= _LONGEST_REMEMBERED_PATH:
            self._by_path[path] = paths
        return paths

    def _count_one_more(self) -> None:
        self._made += 1
        if self._made > MAX_RULINGS:
            self._made = 0
            self._by_path.clear()
            self._by_tables.clear()

    def _nearby(self, tables: Sequence[int]) -> Matching:
        bits = self.site_rules.bits
        return tuple([index for index in range(len(bits)) if any(each & bits[index][0] for each in tables)])

    def policy_by_path(self, target: bytes) -> Policy:
        return self._paths(target.partition(b"?")[0]).policy

    def ruling(self, target: bytes, request: Request | None, facts: int = 0) -> Ruling:
        """Without a request, `facts` are taken as given."""
        query = b""
        if (paths := self._by_path.get(target)) is None:  # Only a target without a query is found.
            path, _, query = target.partition(b"?")
            paths = self._paths(path)
        if request is not None and paths.needed:
            facts = self._facts.of(request, query, paths.needed)
        if (ruling := paths.rulings.get(facts)) is None:
            ruling = paths.rulings[facts] = self._work_out(paths, facts, ())
        if (template := ruling.actions.rewrite) is None:
            return ruling
        # The path that the origin gets counts as another reading, or a rewrite would lead past its rules.
        others = self._paths(rewritten(template, target).partition(b"?")[0]).tables
        if (ruling := paths.rewritten.get((facts, others))) is None:
            ruling = paths.rewritten[facts, others] = self._work_out(paths, facts, others)
        return ruling

    def _matchings(self, by_path: Sequence[int], facts: int) -> list[Matching]:
        holding = self._facts.tables_that_hold(facts)
        both = dict.fromkeys([tables & held for tables in by_path for held in holding])
        return list(dict.fromkeys([self.site_rules.matching(tables) for tables in both]))

    def _work_out(self, paths: _Paths, facts: int, others: tuple[int, ...]) -> Ruling:
        self._count_one_more()
        matchings = public = self._matchings(paths.tables, facts)
        if others:
            further = self._matchings(others, facts)
            both = [tuple(sorted({*one, *two})) for one in public for two in further]
            matchings = list(dict.fromkeys(public + both))
        actions = Actions(self._name, self._rules, matchings, public, self._nearby(paths.tables + others))
        return Ruling(self.site_rules.policy_of(matchings, paths.policy), paths.policy, actions, facts)
