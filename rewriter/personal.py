"""Which objects may need the visitor's cookies or password. Serial hostnames get neither."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import unquote

from rewriter.headers import Headers, field, members
from rewriter.patterns import PathPatterns
from rewriter.references import Reference, Use

if TYPE_CHECKING:
    from backbone.config.rules import Rule

_FILE_TYPE = re.compile(
    r"[./](?:js|mjs|css|a?png|jpe?g|jfif|jxl|gif|webp|avif|heic|svgz?|ico|cur|bmp|tiff?|woff2?|[ot]tf|eot"
    r"|mp[34]|m4[av]|web[am]|og[agv]|opus|mov|mkv|wav|flac|aac)$"
)
_PROGRAM = re.compile(
    r"\.(?:php[0-9]?|phtml|aspx?|as[hm]x|axd|jspx?|do|action|cfm|cgi|fcgi|pl|py)(?:[/;]|$)|/cgi-bin/"
)
_ABOUT_THE_VISITOR = re.compile(
    r"(?<![a-z])(?:me|my|api|auth|admin|account|user|profile|avatar|session|private)s?(?![a-z])"
)
_PRIVATE_FOLDERS = ("/account/", "/admin/", "/api/", "/auth/", "/me/", "/my/", "/private/", "/session/")
_EVERYWHERE = ("*", "/*")


def is_personal(response: Headers, request: Headers) -> bool:
    """Whether a page is, or may have been, made for one visitor."""
    return bool(
        field(request, b"cookie")
        or field(request, b"authorization")
        or field(response, b"set-cookie")
        or {"cookie", "authorization"} & set(members(response, b"vary"))
        or {"private", "no-store"} & set(members(response, b"cache-control"))
    )


def may_need_cookies(target: str, reference: Reference, on_personal_page: bool) -> bool:
    """A guess from the URL: a program makes this object, and may make it for the one who asks."""
    whole = unquote(target).lower()
    path = unquote(target.partition("?")[0]).lower()
    is_code = reference.use in (Use.SCRIPT, Use.STYLE) and not reference.in_css
    if _PROGRAM.search(path) or path.startswith(_PRIVATE_FOLDERS) or ("captcha" in whole and not is_code):
        return True
    if _FILE_TYPE.search(path):
        return False
    return is_code or on_personal_page or path.endswith("/") or _ABOUT_THE_VISITOR.search(path) is not None


class Guard(NamedTuple):
    """A rule's key that makes some paths depend on who asks; or, unless `holds`, lifts that again."""

    key: str
    holds: bool
    paths: tuple[str, ...]
    spared: tuple[str, ...] = ()


def guards_of(rules: Iterable["Rule"]) -> list[Guard]:
    guards = []
    for rule in rules:
        if rule.method and not any(method == "GET" or "*" in method for method in rule.method):
            continue
        paths = rule.path or _EVERYWHERE
        spared = tuple(path for each in rule.unless if each.given == ["path"] for path in each.path)
        keys = {key: getattr(rule, key) for key in ("signed", "deny", "bypass", "basic_auth", "forward_auth")}
        keys["vary_by"] = (rule.vary_by and rule.vary_by.cookie) or None
        for key, value in keys.items():
            if value and (set(paths).isdisjoint(_EVERYWHERE) or _guards_a_whole_site(key, rule)):
                guards.append(Guard(key, True, paths, spared))
            elif value is False and not rule.is_conditional:
                guards.append(Guard(key, False, paths, spared))
    return guards


def _guards_a_whole_site(key: str, rule: "Rule") -> bool:
    """A rule such as "bypass for a session" or "deny this country" says nothing of any one object."""
    if key == "deny":
        return not rule.is_conditional or any(each.cookie or each.header for each in rule.unless)
    if key == "bypass":
        return not rule.is_conditional
    return key != "vary_by"


class GuardedPaths:
    """The paths that some guard holds for. As among rules, the last word on each key counts."""

    def __init__(self, guards: Iterable[Guard]) -> None:
        self._guards = [
            (guard, PathPatterns(guard.paths, any_case=guard.holds), PathPatterns(guard.spared))
            for guard in guards
        ]

    def match(self, target: str) -> bool:
        holding = {
            guard.key: guard.holds
            for guard, paths, spared in self._guards
            if paths.match(target) and not spared.match(target)
        }
        return any(holding.values())
