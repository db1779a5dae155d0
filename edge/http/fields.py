"""The fields that the edge itself looks for, in groups, and the syntax of lists.

Each group is a bit. Parsing a head notes which groups it has, so that asking for an absent field, or leaving a group
out of a forwarded head, makes no Python object.
"""

import re
from typing import Final

from backbone.http.fields import HOP_BY_HOP as HOP_BY_HOP

Line = tuple[bytes, bytes]

HOP: Final = 1
CONNECTION: Final = 1 << 1
# RFC 9113 §8.2.2.
NOT_IN_HTTP2: Final = 1 << 2
LENGTH: Final = 1 << 3
HOST: Final = 1 << 4
PEER: Final = 1 << 5
# What the first edge tells the origin about a request.
SERIAL: Final = 1 << 6
# From trusted proxies and peers only. Any name that starts with `FORWARDING_PREFIX` is one too.
FORWARDING: Final = 1 << 7
# Frameworks take these in place of the host, scheme, path or method. They pass from anyone.
OVERRIDING: Final = 1 << 8
COOKIE: Final = 1 << 9
AUTHORIZATION: Final = 1 << 10
CACHE_CONTROL: Final = 1 << 11
RANGE: Final = 1 << 12
IF_RANGE: Final = 1 << 13
# A cache evaluates these. The next are for the origin alone.
IF_MODIFIED: Final = 1 << 14
PRECONDITION: Final = 1 << 15
ACCEPT_ENCODING: Final = 1 << 16
EXPECT: Final = 1 << 17
CDN_LOOP: Final = 1 << 18
DATE: Final = 1 << 19
AGE: Final = 1 << 20
CACHE_STATUS: Final = 1 << 21
SET_COOKIE: Final = 1 << 22
TAG: Final = 1 << 23
VIA: Final = 1 << 24
VARY: Final = 1 << 25
CONTENT_RANGE: Final = 1 << 26
CONTENT_ENCODING: Final = 1 << 27
CONTENT_DIGEST: Final = 1 << 28
CONTENT_KIND: Final = 1 << 29
UPGRADE_OR_CODING: Final = 1 << 30

FORWARDING_PREFIX: Final = b"x-forwarded-"
# CGI and WSGI read an underscore as a dash, so these groups do too.
WITH_UNDERSCORES: Final = SERIAL | FORWARDING | OVERRIDING

_NAMES: Final = {
    HOP: b" ".join(HOP_BY_HOP),
    CONNECTION: b"connection",
    NOT_IN_HTTP2: b"connection keep-alive proxy-connection transfer-encoding upgrade te",
    LENGTH: b"content-length",
    HOST: b"host",
    PEER: b"edgeward-peer",
    SERIAL: b"edgeward-serial edgeward-country",
    FORWARDING: b"forwarded x-real-ip",
    OVERRIDING: b"x-original-url x-original-uri x-original-host x-rewrite-url x-host x-http-host-override x-scheme "
    b"x-url-scheme x-script-name script-name x-http-method x-http-method-override x-method-override "
    b"front-end-https cf-visitor cloudfront-forwarded-proto",
    COOKIE: b"cookie",
    AUTHORIZATION: b"authorization",
    CACHE_CONTROL: b"cache-control pragma",
    RANGE: b"range",
    IF_RANGE: b"if-range",
    IF_MODIFIED: b"if-none-match if-modified-since",
    PRECONDITION: b"if-match if-unmodified-since",
    ACCEPT_ENCODING: b"accept-encoding",
    EXPECT: b"expect",
    CDN_LOOP: b"cdn-loop",
    DATE: b"date",
    AGE: b"age",
    CACHE_STATUS: b"cache-status",
    SET_COOKIE: b"set-cookie",
    TAG: b"surrogate-key cache-tag",
    VIA: b"via",
    VARY: b"vary",
    CONTENT_RANGE: b"content-range",
    CONTENT_ENCODING: b"content-encoding",
    CONTENT_DIGEST: b"content-md5 content-digest",
    CONTENT_KIND: b"content-type content-language",
    UPGRADE_OR_CODING: b"upgrade transfer-encoding",
}
# By lower-case name.
GROUPS: Final = {
    name: sum([group for group, others in _NAMES.items() if name in others.split()])
    for names in _NAMES.values()
    for name in names.split()
}

# The places of responses' usual names in HPACK's static table (RFC 7541, Appendix A).
HPACK_INDEXES: Final = {
    b"accept-ranges": 18, b"access-control-allow-origin": 20, b"age": 21, b"cache-control": 24,
    b"content-disposition": 25, b"content-encoding": 26, b"content-language": 27, b"content-length": 28,
    b"content-range": 30, b"content-type": 31, b"date": 33, b"etag": 34, b"expires": 36, b"last-modified": 44,
    b"link": 45, b"location": 46, b"server": 54, b"set-cookie": 55, b"strict-transport-security": 56, b"vary": 59,
    b"via": 60,
}  # fmt: skip

_MEMBER: Final = re.compile(rb'(?:"(?:[^"\\]|\\.)*+"?|[^,"])++')


def names_in(groups: int) -> frozenset[bytes]:
    return frozenset([name for name, its_groups in GROUPS.items() if its_groups & groups])


def split_list(value: bytes) -> list[bytes]:
    """The members of a list, with commas in quoted strings left alone (RFC 9110 §5.6.1)."""
    members: list[bytes] = _MEMBER.findall(value) if b'"' in value else value.split(b",")
    return [stripped for member in members if (stripped := member.strip(b" \t"))]
