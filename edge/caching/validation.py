"""Conditional requests, towards the origin (§4.3.1, §4.3.4) and from clients (§4.3.2)."""

import re
from typing import Final

from edge.http.codings import coding_of
from edge.http.dates import parse_date
from edge.http.fields import (
    CONTENT_DIGEST,
    CONTENT_ENCODING,
    CONTENT_KIND,
    CONTENT_RANGE,
    IF_MODIFIED,
    IF_RANGE,
    PRECONDITION,
    RANGE,
    names_in,
)
from edge.http.headers import Headers, Line

# Those that a cache evaluates. If-Match and If-Unmodified-Since are for the origin alone.
CLIENT_CONDITION: Final = IF_MODIFIED | IF_RANGE | RANGE
CLIENT_CONDITIONS: Final = names_in(CLIENT_CONDITION)
ORIGIN_CONDITIONS: Final = names_in(PRECONDITION)

# §3.2: these describe the stored bytes, which a 304 does not replace.
_KEPT_ON_UPDATE = frozenset(
    b"content-length content-encoding content-range content-md5 content-digest etag".split()
)
# RFC 9110 §15.4.5: a 304 does not describe a body.
ABOUT_THE_BODY: Final = CONTENT_KIND | CONTENT_ENCODING | CONTENT_RANGE | CONTENT_DIGEST
NOT_IN_304: Final = names_in(ABOUT_THE_BODY)

# Not a list of quoted strings: a backslash in an entity tag escapes nothing (RFC 9110 §8.8.3).
_ETAG = re.compile(rb'(?:W/)?"[^"]*+"|[^,\s]++')


def _opaque(etag: bytes) -> bytes:
    return etag.removeprefix(b"W/")


def conditions_for(stored: Headers) -> list[Line]:
    pairs = ((b"If-None-Match", stored.get(b"etag")), (b"If-Modified-Since", stored.get(b"last-modified")))
    return [(name, value) for name, value in pairs if value]


def confirms(not_modified: Headers, stored: Headers) -> bool:
    """Whether a 304 is about the stored response, and not about another one (§4.3.4)."""
    if (etag := stored.get(b"etag")) is not None:
        return _opaque(etag) == _opaque(not_modified.get(b"etag", etag))
    # A file that was put back to an older version is "not modified since" too.
    modified = parse_date(not_modified.get(b"last-modified"))
    return modified is None or modified == parse_date(stored.get(b"last-modified"))


def updated(stored: Headers, not_modified: Headers) -> Headers:
    """Frameworks put their default fields on a 304, so it cannot change what the body is, or whom it fits."""
    replaced = not_modified.values.keys() - _KEPT_ON_UPDATE
    if not not_modified.tokens(b"vary"):
        replaced.discard(b"vary")
    if stored.get(b"content-type", b"").lower() != not_modified.media_type:
        replaced.discard(b"content-type")
    lines = stored.without(replaced) + not_modified.only(replaced)
    varies_now = not_modified.tokens(b"vary")
    if varies_now and (left_out := [name for name in stored.tokens(b"vary") if name not in varies_now]):
        lines.append((b"Vary", b", ".join(left_out)))
    return Headers(lines)


def is_not_modified(request: Headers, status: int, response: Headers) -> bool:
    """RFC 9110 §13.2.2: whether the client already has this response."""
    if not 200 <= status < 300:
        return False
    if (wanted := request.get(b"if-none-match")) is not None:
        etag = response.get(b"etag")
        if wanted == b"*" or (wanted and wanted == etag):
            return True
        return etag is not None and _opaque(etag) in [_opaque(each) for each in _ETAG.findall(wanted)]
    if (since := parse_date(request.get(b"if-modified-since"))) is None:
        return False
    modified = parse_date(response.get(b"last-modified") or response.get(b"date"))
    return modified is not None and modified <= since


def strong_etag(response: Headers) -> bytes | None:
    etag = response.get(b"etag")
    return etag if etag and not etag.startswith(b"W/") else None


def _strong_date(response: Headers) -> int | None:
    """RFC 9110 §8.8.2.2: a file can change twice within the second that Last-Modified names."""
    modified, date = parse_date(response.get(b"last-modified")), parse_date(response.get(b"date"))
    return modified if modified is not None and date is not None and date > modified else None


def range_applies(request: Headers, response: Headers) -> bool:
    """RFC 9110 §13.1.5."""
    condition = request.get(b"if-range")
    if condition is None or condition == strong_etag(response):
        return True
    date = parse_date(condition)
    return date is not None and date == _strong_date(response)


def can_combine(response: Headers) -> bool:
    """Whether ranges fetched at other times can be known to belong to this response (§3.4)."""
    return not coding_of(response) and bool(strong_etag(response) or _strong_date(response))


def same_representation(one: Headers, other: Headers) -> bool:
    # Mirrors of one file agree on a strong ETag more often than on its date.
    names = [b"etag"] if strong_etag(one) else [b"etag", b"last-modified"]
    return coding_of(one) == coding_of(other) and all(one.get(name) == other.get(name) for name in names)
