"""What the rules that match a request say about caching it, merged."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from fnmatch import translate
from itertools import count
from typing import Any
from urllib.parse import unquote_to_bytes

from backbone.config.rule_values import ABOUT_ONE_REQUEST, by_status
from backbone.config.rules import Rule
from backbone.urls.signing import unsigned

CACHING_FIELDS = frozenset(b"cache-control cdn-cache-control surrogate-control expires pragma".split())

# A rule's `ttl` is meant for content: it must not pin an error or a temporary redirect.
_TTL_STATUSES = frozenset({200, 203, 204, 206, 301, 308})
_LATER_WINS = [
    "ttl",
    "max_ttl",
    "stale_if_error",
    "bypass",
    "sort_query",
    "ignore_no_cache",
    "drop_cookies",
    "hide_cookies",
    "signed",
]
_FORBIDS_SHARING = re.compile(rb"\b(?:no-store|no-cache|private)(?!=)", re.IGNORECASE)
# Set by a rule, these open a response up. The guards do so when a rule removes them.
_OPENING = re.compile(rb"access-control-.*|timing-allow-origin|content-type")
_GUARDS = re.compile(
    rb"content-security-policy|x-frame-options|x-content-type-options|referrer-policy|permissions-policy"
    rb"|cross-origin-.*|strict-transport-security|content-disposition|vary"
)


@dataclass(frozen=True, slots=True)
class Policy:
    """All the rules that match one request, merged. The keys are described in `backbone.config.rules.Rule`."""

    ttl: float | None = None
    stale_if_error: float | None = None
    bypass: bool = False
    drop_query: re.Pattern[str] | None = None
    sort_query: bool = False
    ignore_no_cache: bool = False
    drop_cookies: bool = False
    signed: bool = False
    headers: tuple[tuple[bytes, bytes], ...] = ()
    # Also a `ttl` that holds for only some readings of the path.
    max_ttl: float | None = None
    ttl_by_status: tuple[tuple[str, float], ...] = ()
    hide_cookies: bool = False
    # What caches further down must know: the fields behind `vary_by`, and whether they may store it at all.
    vary: tuple[bytes, ...] = ()
    private: bool = False
    # No two policies of a process share one, so it can name what was prepared under this one.
    number: int = field(default_factory=count().__next__, compare=False, repr=False)
    lifetimes: tuple[object, ...] = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "lifetimes", (self.ttl, self.max_ttl, self.ttl_by_status, self.stale_if_error)
        )

    def ttl_for(self, status: int) -> float | None:
        if self.ttl_by_status and status not in ABOUT_ONE_REQUEST:
            table = dict(self.ttl_by_status)
            if (key := by_status(table, status)) is not None:
                return table[key]
        return self.ttl if status in _TTL_STATUSES else None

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


def merged(rules: Sequence[Rule]) -> Policy:
    """For one reading of a request."""
    settings: dict[str, Any] = {}
    headers: dict[str, tuple[bytes, bytes]] = {}
    statuses: dict[str, float] = {}
    dropped: Sequence[str] = ()
    for rule in rules:
        settings |= {key: value for key in _LATER_WINS if (value := getattr(rule, key)) is not None}
        headers |= {name.lower(): (name.encode(), value.encode()) for name, value in rule.headers.items()}
        statuses |= rule.ttl_by_status
        dropped = dropped if rule.drop_query is None else rule.drop_query
    varying = [rule.vary_by for rule in rules if rule.vary_by]
    vary = {
        name.encode(): None for each in varying for name in (*each.header, *["Cookie"][: len(each.cookie)])
    }
    # Whoever gives a page a lifetime for each value of a cookie says that no other cookie matters to it.
    settings.setdefault("hide_cookies", "ttl" in settings and any(each.cookie for each in varying))
    return Policy(
        **settings,
        drop_query=re.compile("|".join(map(translate, dropped))) if dropped else None,
        headers=tuple(headers.values()),
        ttl_by_status=tuple(sorted(statuses.items())),
        vary=tuple(vary),
        private=any(each.country for each in varying) or any(r.basic_auth or r.forward_auth for r in rules),
    )


def lengthens_caching(name: bytes, value: bytes) -> bool:
    """Whether a rule's header could make other caches keep a response that they otherwise would not."""
    return name.lower() in CACHING_FIELDS and not _FORBIDS_SHARING.search(value)


def _loosens(name: bytes, value: bytes) -> bool:
    return lengthens_caching(name, value) or bool((_OPENING if value else _GUARDS).fullmatch(name.lower()))


def strictest(policies: list[Policy]) -> Policy:
    """For a request with several readings: what protects if any has it, what loosens only if all do."""
    ttls = [policy.ttl for policy in policies if policy.ttl is not None]
    limits = [policy.max_ttl for policy in policies if policy.max_ttl is not None]
    graces = [policy.stale_if_error for policy in policies if policy.stale_if_error is not None]
    drops = [f"(?={policy.drop_query.pattern})" for policy in policies if policy.drop_query]
    statuses = [dict(policy.ttl_by_status) for policy in policies]
    headers: dict[bytes, tuple[bytes, bytes]] = {}
    for line in (line for policy in policies for line in policy.headers):
        if not _loosens(*line) or all(line in policy.headers for policy in policies):
            headers.setdefault(line[0].lower(), line)
    return Policy(
        ttl=min(ttls) if len(ttls) == len(policies) else None,
        max_ttl=min(limits + (ttls if len(ttls) < len(policies) else []), default=None),
        stale_if_error=min(graces) if len(graces) == len(policies) or 0 in graces else None,
        bypass=any(policy.bypass for policy in policies),
        drop_query=re.compile("".join(dict.fromkeys(drops))) if len(drops) == len(policies) else None,
        sort_query=all(policy.sort_query for policy in policies),
        ignore_no_cache=all(policy.ignore_no_cache for policy in policies),
        drop_cookies=all(policy.drop_cookies for policy in policies),
        signed=any(policy.signed for policy in policies),
        headers=tuple(headers.values()),
        ttl_by_status=tuple(
            (key, min(each[key] for each in statuses))
            for key in statuses[0]
            if all(key in each for each in statuses)
        ),
        hide_cookies=all(policy.hide_cookies for policy in policies),
        vary=tuple(dict.fromkeys(name for policy in policies for name in policy.vary)),
        private=any(policy.private for policy in policies),
    )
