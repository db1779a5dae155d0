"""Rules that are valid, and probably not what their writer meant."""

import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from http import HTTPMethod

from backbone.config import Config, Site
from backbone.config.presets import preset_rules
from backbone.config.problems import Problem
from backbone.config.rules import Conditions, Rule
from backbone.urls.policy import lengthens_caching

_RARER_METHODS = "PROPFIND PROPPATCH MKCOL COPY MOVE LOCK UNLOCK REPORT SEARCH QUERY PURGE"
_METHODS = {*HTTPMethod, *_RARER_METHODS.split()}
_ABOUT_STORING = {
    "ttl",
    "ttl_by_status",
    "max_ttl",
    "stale_if_error",
    "vary_by",
    "hide_cookies",
    "ignore_no_cache",
}
_ADD_UP = {"limit", "vary_by", "headers", "request_headers", "ttl_by_status"}
_NOT_A_PATTERN = {
    r"\?.*=": "a path has no query; use `query` for that",
    r"://|#": "a path has no scheme, hostname or fragment; remove it",
    r"\$\Z|\\|\(.*\|.*\)|\.\+|\[[^]]*\][+{]": "it is no regular expression; use `*`, or a list",
    r"\{.*\}|/:\w": "it has no braces or named parts; use `*`, or a list",
}
_LOOKS_PERSONAL = re.compile(
    r"/?\*+|\*\.(html?|php|json|pdf)|.*\b(accounts?|admin|api|cart|checkout|dashboard|inbox|invoices?|login|me|my|orders?"
    r"|private|profiles?|settings|users?)\b.*",
    re.IGNORECASE,
)
_LOOKS_STATIC = re.compile(
    r".*(\b(static|assets)/.*|\.(css|m?js|png|jpe?g|gif|webp|avif|svg|ico|woff2?|ttf))"
)


def _patterns_cover(wide: Sequence[str], narrow: Sequence[str]) -> bool:
    # Only another star fits what a star stands for here.
    examples = [pattern.replace("*", "\0" * 9) for pattern in narrow]
    return all(any(fnmatchcase(example, pattern) for pattern in wide) for example in examples)


def _covers(wide: Conditions, narrow: Conditions) -> bool:
    """Whether every request that meets `narrow` meets `wide`, as far as can be told."""
    headers = {name.lower(): values for name, values in narrow.header.items()}
    paths = ["/*" if pattern == "*" else pattern for pattern in narrow.path or ["*"]]
    return (
        (not wide.path or _patterns_cover(wide.path, paths))
        and all(
            getattr(narrow, key) and _patterns_cover(getattr(wide, key), getattr(narrow, key))
            for key in ("method", "cookie", "query", "country")
            if getattr(wide, key)
        )
        and all(
            name.lower() in headers and _patterns_cover(values, headers[name.lower()])
            for name, values in wide.header.items()
        )
        and (
            not wide.client
            or (
                bool(narrow.client)
                and all(
                    any(block[0] in other and block[-1] in other for other in wide.client)
                    for block in narrow.client
                )
            )
        )
    )


def _always_with(rule: Rule, other: Rule) -> bool:
    return _covers(other, rule) and all(each in rule.unless for each in other.unless)


def _settled_by(key: str, rule: Rule, rules: Sequence[Rule]) -> Rule | None:
    """The rule that has the last word on `key` for all of `rule`'s requests, if one does."""
    last = next((each for each in reversed(rules) if key in each.actions and _always_with(rule, each)), None)
    later = [each for each in rules[_place(last, rules) + 1 :] if key in each.actions] if last else []
    return None if any(getattr(each, key) is False for each in later) else last


def _place(rule: Rule, rules: Sequence[Rule]) -> int:
    return next(place for place, each in enumerate(rules) if each is rule)


def _name(rule: Rule, site: Site) -> str:
    return (
        f"rule {_place(rule, site.rules) + 1}" if any(rule is each for each in site.rules) else "the preset"
    )


def _why_never(rule: Rule, site: Site) -> Iterator[str]:
    for pattern in (pattern for table in (rule, *rule.unless) for pattern in table.path):
        for sign, mend in _NOT_A_PATTERN.items():
            if re.search(sign, pattern):
                yield f"{pattern!r} can never match: {mend}"
                break
    for method in rule.method:
        if not any(fnmatchcase(known, method) for known in _METHODS):
            yield f"it can never match unless clients really send {method}; mend the method"
    if "UK" in rule.country:
        yield "UK can never match; the United Kingdom is GB"
    if any(_covers(table, rule) for table in rule.unless):
        yield "it can never match: `unless` covers all that it is for"
    if not rule.actions:
        yield "it does nothing; add a key such as `ttl`, `bypass` or `deny`"
        return
    for key, verb in (("deny", "denies"), ("redirect", "redirects")):
        other = _settled_by(key, rule, site.all_rules)
        unreached = set(rule.actions) - ({"deny", "limit", "signed"} if key == "redirect" else set())
        if other is not None and other is not rule and getattr(other, key) and unreached == set(rule.actions):
            yield f"it can never apply: {_name(other, site)} {verb} all of its requests"
            return
    winners = [_settled_by(key, rule, site.all_rules) for key in rule.actions]
    if _ADD_UP.isdisjoint(rule.actions) and all(each is not None and each is not rule for each in winners):
        yield f"it can never apply: {_name(winners[0] or rule, site)} comes later, and wins; swap the two"
    elif storing := sorted(_ABOUT_STORING.intersection(rule.actions)):
        other = _settled_by("bypass", rule, site.all_rules)
        if other is not None and other.bypass:
            yield f"`{storing[0]}` can never apply: {_name(other, site)} has `bypass` for all of its requests"
        elif rule.method and not any(fnmatchcase(m, each) for m in ("GET", "HEAD") for each in rule.method):
            yield f"`{storing[0]}` can never apply: only GET and HEAD are cached"


def _spares_visitors(rule: Rule, site: Site) -> bool:
    """Whether those with a session's cookie go past the cache."""
    rules = site.all_rules
    after = rules[_place(rule, rules) + 1 :] if rule.bypass is False else rules
    return any(table.cookie for table in rule.unless) or any(each.cookie and each.bypass for each in after)


def _why_shared(rule: Rule, site: Site) -> Iterator[str]:
    pages = [path for path in rule.path or ["*"] if _LOOKS_PERSONAL.fullmatch(path)]
    if not (pages := [path for path in pages if not _LOOKS_STATIC.fullmatch(path)]):
        return
    if any(lengthens_caching(name.encode(), value.encode()) for name, value in rule.headers.items()):
        yield (
            f"its `headers` replace the origin's `private` under {pages[0]!r}, so other caches could share personal "
            "pages; narrow `path`"
        )
    if site.folder or rule.bypass or _spares_visitors(rule, site):
        return
    mend = 'narrow `path`, or add a rule such as { cookie = "session*", bypass = true }'
    if rule.drop_cookies or rule.hide_cookies or (rule.ttl and rule.vary_by and rule.vary_by.cookie):
        yield f"everyone shares one copy of personal pages under {pages[0]!r}, and nobody is logged in there; {mend}"
    elif rule.ttl or any(rule.ttl_by_status.values()):
        yield f"a lifetime under {pages[0]!r} could share personal pages and files that do not say `private`; {mend}"


def _why_signed_out(rule: Rule, site: Site) -> Iterator[str]:
    """A preset knows its own app's cookies, and not those of another origin."""
    if not rule.origin or {"bypass", "hide_cookies"} & set(rule.actions):
        return
    hides = any(
        each.hide_cookies and _covers(each, rule) for name in site.preset for each in preset_rules(name)
    )
    if hides and not any(each.bypass and (each.cookie or _always_with(rule, each)) for each in site.rules):
        yield "the preset hides visitors' cookies from this origin too, and shares its pages; add bypass = true"


def rule_warnings(config: Config) -> Iterator[Problem]:
    for name, site in config.sites.items():
        for index, rule in enumerate(site.rules):
            for message in (*_why_never(rule, site), *_why_shared(rule, site), *_why_signed_out(rule, site)):
                yield Problem(("sites", name, "rules", index), message)
        if site.force_https and not (config.has_certificate or config.trusted_proxies):
            mend = "add a certificate or [acme], or list the balancer that ends TLS in `trusted_proxies`"
            yield Problem(("sites", name, "force_https"), f"no request can arrive by https; {mend}")
