"""A request's fields as the cache and the origin see them, and the part of the variant that rules give it."""

from collections.abc import Sequence
from hashlib import blake2b
from typing import Final

from edge.http.fields import CACHE_CONTROL, COOKIE
from edge.http.headers import Headers, Line
from edge.http.messages import Fields
from edge.rules.actions import Actions
from edge.rules.names import crumbs_of
from edge.rules.rulebook import Ruling

COUNTRY_FIELD: Final = b"Edgeward-Country"
# For a client that the database does not know, as other CDNs have it.
_NO_COUNTRY: Final = "XX"


def without_removed(fields: Fields, actions: Actions) -> Fields:
    removed = actions.removed
    if not (removed.lines_in(fields.headers) or fields.forwarded):
        return fields
    changed = fields.with_headers(Headers(removed.lines_outside(fields.headers.lines)))
    changed.forwarded = removed.lines_outside(fields.forwarded)
    return changed


def shaped(fields: Fields, ruling: Ruling, uses_cache: bool, country: str, vouched: Sequence[Line]) -> Fields:
    """`vouched` are the lines that an authentication service wants the origin to get."""
    actions = ruling.actions
    if actions.removed.any:
        fields = without_removed(fields, actions)
    headers, asked, cookies = fields.headers, fields.asked, b""
    if fields.groups & CACHE_CONTROL and ruling.ignores_no_cache:
        headers, asked = headers.except_for(CACHE_CONTROL), asked.without_reload()
    hides = ruling.hides_cookies if uses_cache else ruling.drops_cookies
    if fields.groups & COOKIE:
        if (names := actions.vary_cookies) is not None:
            cookies = b"; ".join([crumb for crumb in crumbs_of(headers) if names.fit_cookie(crumb)])
        if hides:
            headers = headers.except_for(COOKIE)
            headers = headers.adding(b"Cookie", cookies) if cookies else headers
    added = list(vouched)
    if actions.vary_country:
        added.append((COUNTRY_FIELD, (country or _NO_COUNTRY).encode()))
    if added:
        headers = Headers(headers.lines + added)
    variant = ruling.shape
    if actions.varies or added:
        named = [(name.lower(), value) for name, value in actions.vary_headers.lines_in(headers) + added]
        lines = b"".join([b"\n%b: %b" % line for line in named])
        if cookies or lines:
            variant = blake2b(b"%b\n%b%b" % (variant, cookies, lines), digest_size=16).hexdigest().encode()
    result = fields.with_headers(headers)
    result.asked = asked
    return in_variant(result, variant, hides)


def in_variant(fields: Fields, variant: bytes, keys_cookies: bool) -> Fields:
    fields.rule_variant, fields.keys_cookies = variant, keys_cookies
    if variant:
        fields.overrides += variant
    return fields
