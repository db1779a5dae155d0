"""Cache-Control in both directions (RFC 9111 §5.2, as are the other bare sections), and CDN-Cache-Control (RFC 9213)."""

import math
import re
from dataclasses import dataclass, replace
from functools import lru_cache

from edge.http.headers import Headers, split_list

MAX_SECONDS = 2**31  # §1.2.2
_MEMO_LENGTH = 200

# RFC 8941's dictionary, which is stricter than Cache-Control.
_KEY = rb"[a-z*][a-z0-9_.*-]*+"
_BARE_ITEM = (
    rb'(?:-?\d{1,12}\.\d{1,3}|-?\d{1,15}|"(?:[ !#-\[\]-~]|\\["\\])*+"|\?[01]|:[A-Za-z0-9+/=]*+:'
    rb"|[A-Za-z*][\w!#$%&'*+.^`|~:/-]*+)"
)
_PARAMETERS = rb"(?:; *+%b(?:=%b)?)*+" % (_KEY, _BARE_ITEM)
_INNER_LIST = rb"\( *+(?:%b%b *+)*+\)" % (_BARE_ITEM, _PARAMETERS)
_DICTIONARY_MEMBER = re.compile(rb"(%b)(?:=(%b|%b))?%b" % (_KEY, _BARE_ITEM, _INNER_LIST, _PARAMETERS))
_RESTRICTION = re.compile(rb"(?:private|no-cache|no-store)(?=[; \t])")
_FIELD_NAMES = re.compile(rb"[, \t]*+[\w!#$%&'*+.^`|~-][\w!#$%&'*+.^`|~, \t-]*+")
_TAKE_SECONDS = (b"max-age", b"s-maxage", b"stale-while-revalidate", b"stale-if-error")


@dataclass(frozen=True, slots=True)
class RequestDirectives:
    """What a client asks of caches."""

    no_cache: bool = False
    no_store: bool = False
    no_transform: bool = False
    only_if_cached: bool = False
    max_age: int | None = None
    min_fresh: int = 0
    max_stale: float | None = None
    stale_if_error: int | None = None

    @property
    def limits_age(self) -> bool:
        return self.no_cache or self.max_age is not None or self.min_fresh > 0

    def without_reload(self) -> "RequestDirectives":
        return replace(self, no_cache=False, no_store=False, max_age=None, min_fresh=0)


NO_DIRECTIVES = RequestDirectives()


@dataclass(frozen=True, slots=True)
class ResponseDirectives:
    """What an origin allows caches."""

    no_store: bool
    no_cache: bool
    private: bool
    public: bool
    must_revalidate: bool
    proxy_revalidate: bool
    must_understand: bool
    no_transform: bool
    max_age: int | None
    s_maxage: int | None
    stale_while_revalidate: int | None
    stale_if_error: int | None
    # Named by no-cache="..." or private="...": the response is stored without them.
    unshared_fields: frozenset[bytes]
    # From CDN-Cache-Control, which puts Expires out of play too (RFC 9213 §2.2).
    targeted: bool

    @property
    def shares_authorized(self) -> bool:
        """§3.5."""
        return self.public or self.must_revalidate or self.s_maxage is not None

    @property
    def forbids_stale(self) -> bool:
        """§4.2.4; s-maxage includes proxy-revalidate (§5.2.2.10)."""
        return self.no_cache or self.must_revalidate or self.proxy_revalidate or self.s_maxage is not None


def delta_seconds(value: bytes | None) -> int | None:
    if value is None or not value.isdigit():
        return None
    digits = value.lstrip(b"0") or b"0"
    return MAX_SECONDS if len(digits) > 10 else min(int(digits), MAX_SECONDS)


def _parse(value: bytes) -> dict[bytes, bytes]:
    found: dict[bytes, bytes] = {}
    for member in split_list(value.lower()):
        name, _, argument = member.partition(b"=")
        if len(argument) > 1 and argument[0] == argument[-1] == ord('"'):
            argument = argument[1:-1]
        name = name.rstrip()
        # A slip such as `private; max-age=60` must not make a response shareable.
        if slip := _RESTRICTION.match(name):
            name, argument = slip[0], b""
        elif name in (b"private", b"no-cache") and not _FIELD_NAMES.fullmatch(argument):
            argument = b""
        if name in (b"private", b"no-cache") and name in found:
            # The bare form covers every field, so it outweighs a list.
            found[name] = found[name] + b"," + argument if found[name] and argument else b""
        else:
            found.setdefault(name, argument)  # §4.2.1: the first occurrence counts
    return found


def _parse_targeted(value: bytes) -> dict[bytes, bytes] | None:
    """None if the field is empty or invalid, and so to be ignored (RFC 9213 §2.1)."""
    found = {}
    for member in split_list(value):
        if not (match := _DICTIONARY_MEMBER.fullmatch(member)):
            return None
        found[match[1]] = match[2] or b"?1"
    usable = {}
    for name, argument in found.items():
        if name in _TAKE_SECONDS:
            usable[name] = argument  # Anything but an integer is invalid, a quoted one too.
        elif argument != b"?0":
            names_fields = argument[:1] == b'"' and _FIELD_NAMES.fullmatch(argument[1:-1])
            usable[name] = argument[1:-1].lower() if names_fields else b""
    return usable if found else None


def request_directives(headers: Headers) -> RequestDirectives:
    value = headers.get(b"cache-control")
    if value is None:
        # §5.4 deprecates Pragma, but HTTP/1.0 clients have nothing else.
        return RequestDirectives(no_cache=True) if b"no-cache" in headers.tokens(b"pragma") else NO_DIRECTIVES
    return (_read_request_memoized if len(value) <= _MEMO_LENGTH else _read_request_directives)(value)


def _read_request_directives(value: bytes) -> RequestDirectives:
    found = _parse(value)
    directives = RequestDirectives(
        no_cache=b"no-cache" in found,
        no_store=b"no-store" in found,
        no_transform=b"no-transform" in found,
        only_if_cached=b"only-if-cached" in found,
        max_age=delta_seconds(found.get(b"max-age")),
        min_fresh=delta_seconds(found.get(b"min-fresh")) or 0,
        max_stale=math.inf if found.get(b"max-stale") == b"" else delta_seconds(found.get(b"max-stale")),
        stale_if_error=delta_seconds(found.get(b"stale-if-error")),
    )
    return NO_DIRECTIVES if directives == NO_DIRECTIVES else directives


def response_directives(headers: Headers) -> ResponseDirectives:
    general, targeted = headers.get(b"cache-control", b""), headers.get(b"cdn-cache-control", b"")
    read = _read_memoized if len(general) + len(targeted) <= _MEMO_LENGTH else _read_response_directives
    return read(general, targeted)


def _read_response_directives(general: bytes, targeted: bytes) -> ResponseDirectives:
    for_cdns = _parse_targeted(targeted)
    for_all = _parse(general)
    found = for_all if for_cdns is None else for_cdns

    def lifetime(name: bytes) -> int | None:
        # §4.2.1: an invalid lifetime makes the response stale.
        return (delta_seconds(found[name]) or 0) if name in found else None

    return ResponseDirectives(
        no_store=b"no-store" in found,
        no_cache=found.get(b"no-cache") == b"",
        private=found.get(b"private") == b"",
        public=b"public" in found,
        must_revalidate=b"must-revalidate" in found,
        proxy_revalidate=b"proxy-revalidate" in found,
        must_understand=b"must-understand" in found,
        no_transform=b"no-transform" in found or b"no-transform" in for_all,
        max_age=lifetime(b"max-age"),
        s_maxage=lifetime(b"s-maxage"),
        stale_while_revalidate=delta_seconds(found.get(b"stale-while-revalidate")),
        stale_if_error=delta_seconds(found.get(b"stale-if-error")),
        unshared_fields=frozenset(
            split_list(found.get(b"no-cache", b"") + b"," + found.get(b"private", b""))
        ),
        targeted=for_cdns is not None,
    )


_read_memoized = lru_cache(maxsize=512)(_read_response_directives)
_read_request_memoized = lru_cache(maxsize=64)(_read_request_directives)
