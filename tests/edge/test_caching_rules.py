"""The caching rules, as tables. Fields are written as `Name: value | Name: value`."""

import re
import tomllib
from pathlib import Path

import pytest

from edge.caching.freshness import freshness_of, initial_age, lifetime
from edge.caching.invalidation import invalidated_targets
from edge.caching.reuse import may_reuse, may_reuse_on_error, may_reuse_while_revalidating
from edge.caching.storability import why_not_stored
from edge.caching.validation import confirms, is_not_modified, range_applies
from edge.http.dates import format_date
from edge.http.directives import MAX_SECONDS, request_directives, response_directives
from edge.http.headers import Headers

NOW = 1_800_000_000
CC, CDN = "Cache-Control: ", "CDN-Cache-Control: "


def fields(text):
    """`@-5` stands for the date five seconds ago."""
    dated = re.sub(rb"@(-?\d+)", lambda match: format_date(NOW + int(match[1])), text.encode())
    return Headers([tuple(line.split(b": ", 1)) for line in dated.split(b" | ") if line])


@pytest.mark.parametrize(
    ("status", "response", "seconds"),
    [
        (200, CC + "max-age=5, s-maxage=9 | Expires: @99", 9),
        (200, CC + 'max-age="5", max-age=9', 5),
        (200, CC + "max-age=-5 | Expires: @99", 0),
        (200, "Expires: @99", 99),
        (200, "Expires: 0 | Last-Modified: @-1000", 0),
        (200, "Last-Modified: @-1000", 100),
        (404, "Last-Modified: @-1000", 0),
        (200, "Last-Modified: @-1000 | Content-Type: Text/HTML; charset=utf-8", 0),
        (200, "Last-Modified: @-99999999", 86400),
        (302, "Last-Modified: @-1000", None),
        (302, CC + "public | Last-Modified: @-1000", 100),
        (200, CDN + "max-age=5;x=1, other=(a b) | " + CC + "s-maxage=9", 5),
        (200, CDN + "public | Expires: @99", 0),
        (200, CDN + "max-age=5, && | " + CC + "max-age=9", 9),
        (200, CDN + 'max-age="5" | Last-Modified: @-1000', 0),
    ],
)
def test_lifetime(status, response, seconds):
    headers = fields("Date: @0 | " + response)
    assert lifetime(status, headers, response_directives(headers)) == seconds


@pytest.mark.parametrize(
    ("response", "age"),
    [
        ("Date: @50", 2),
        ("Date: @-50 | Age: 10", 50),
        ("Age: 10 | Age: 99", 12),
        ("Age: 10.5", 2),
        ("Date: Mon, 01 Jan 0001 00:00:00 GMT", MAX_SECONDS),
    ],
)
def test_age_after_two_seconds_on_the_way(response, age):
    assert initial_age(fields(response), NOW - 2, NOW) == age


@pytest.mark.parametrize(
    ("asked", "status", "response", "reason"),
    [
        ("", 500, CC + "max-age=5", None),
        ("", 206, CC + "max-age=5", "status"),
        ("", 429, CC + "max-age=5", "status"),
        ("", 599, CC + "max-age=5, must-understand", "status"),
        ("", 200, CC + "max-age=5, must-understand, no-store", None),
        (CC + "no-store", 200, CC + "max-age=5", "no-store"),
        ("", 200, CC + "max-age=5, no-store; x", "no-store"),
        ("", 200, CC + "private; max-age=5 | Last-Modified: @-1000", "private"),
        ("", 200, CC + 'max-age=5, private="x', "private"),
        ("", 200, CC + 'max-age=5, private="x", private', "private"),
        ("", 200, CC + 'max-age=5, private="x, y"', None),
        ("", 200, CDN + "private | " + CC + "max-age=5", "private"),
        ("", 200, CDN + "max-age=5, no-store=?0 | " + CC + "no-store", None),
        ("Authorization: a", 200, CC + "max-age=5", "authorization"),
        ("Authorization: a", 200, CC + "s-maxage=5", None),
        ("Authorization: a", 200, CC + "max-age=5, must-revalidate", None),
        ("", 200, CC + "public, max-age=5 | Set-Cookie: a=b", "set-cookie"),
        ("", 200, CDN + 'max-age=5, no-cache="Set-Cookie" | Set-Cookie: a=b', None),
        ("", 200, CC + "max-age=5 | Vary: a | Vary: *", "vary-star"),
        ("", 200, CC + "max-age=5 | Vary: X-Forwarded-For", "vary-star"),
        ("", 200, CC + "max-age=5 | Vary: X-Forwarded-Proto", None),
        ("", 200, CC + "max-age=5 | Content-Type: text/event-stream", "event-stream"),
        ("", 200, CC + "no-cache, max-age=5", "no-lifetime"),
        ("", 200, CC + 'no-cache | ETag: "a"', None),
    ],
)
def test_storability(asked, status, response, reason):
    request, headers = fields(asked), fields("Date: @0 | " + response)
    directives = response_directives(headers)
    seconds = lifetime(status, headers, directives)
    found = why_not_stored(request, request_directives(request), status, headers, directives, seconds)
    assert (found and found.value) == reason


@pytest.mark.parametrize(
    ("stored", "asked", "age", "uses"),
    [
        ("max-age=10", "", 9, "plain"),
        ("max-age=10", "", 10, ""),
        ("max-age=10", "no-cache", 1, ""),
        ("max-age=10", "max-age=5", 6, ""),
        ("max-age=10", "min-fresh=5", 6, ""),
        ("max-age=10", "max-stale=5", 15, "plain"),
        ("max-age=10", "max-stale=5", 16, ""),
        ("max-age=10", "max-stale", 9999, "plain"),
        ("max-age=10", "stale-if-error=9", 15, "error"),
        ("max-age=0", "max-stale, stale-if-error=9", 1, ""),
        ("s-maxage=10", "max-stale, stale-if-error=9", 11, ""),
        ("max-age=10, stale-while-revalidate=5, stale-if-error=9", "", 14, "revalidating error"),
        ("s-maxage=10, stale-while-revalidate=5, stale-if-error=9", "", 16, "error"),
        ("max-age=10, stale-while-revalidate=5, stale-if-error=9", "", 19, ""),
        ("max-age=10, stale-while-revalidate=5, stale-if-error=9", "no-cache", 11, ""),
        ("max-age=10, stale-while-revalidate=5", "max-stale=1", 14, ""),
        ("max-age=10, must-revalidate, stale-while-revalidate=5, stale-if-error=9", "max-stale", 11, ""),
    ],
)
def test_reuse(stored, asked, age, uses):
    headers = fields(CC + stored)
    directives = response_directives(headers)
    freshness = freshness_of(NOW, lifetime(200, headers, directives), directives)
    case = (freshness, request_directives(fields(CC + asked)), NOW + age)
    allowed = {
        "plain": may_reuse(*case),
        "revalidating": may_reuse_while_revalidating(*case),
        "error": may_reuse_on_error(*case, grace=0),
    }
    assert [use for use, yes in allowed.items() if yes] == uses.split()


@pytest.mark.parametrize(
    ("asked", "status", "response", "expected"),
    [
        ('If-None-Match: "x", W/"a,b"', 200, 'ETag: "a,b"', True),
        ('If-None-Match: "x\\", "a"', 200, 'ETag: "a"', True),
        ("If-None-Match: *", 200, "", True),
        ("If-None-Match: *", 404, "", False),
        ('If-None-Match: "x" | If-Modified-Since: @0', 200, 'ETag: "a" | Last-Modified: @-5', False),
        ("If-Modified-Since: @-5", 200, "Last-Modified: @-5", True),
        ("If-Modified-Since: @-6", 200, "Last-Modified: @-5", False),
        ("If-Modified-Since: @0", 200, "Date: @0", True),
        ("If-Modified-Since: soon", 200, "Last-Modified: @-5", False),
    ],
)
def test_client_conditions(asked, status, response, expected):
    assert is_not_modified(fields(asked), status, fields(response)) is expected


@pytest.mark.parametrize(
    ("condition", "response", "expected"),
    [
        ('"a"', 'ETag: "a"', True),
        ('W/"a"', 'ETag: W/"a"', False),
        ("@-5", "Last-Modified: @-5 | Date: @0", True),
        ("@-4", "Last-Modified: @-5 | Date: @0", False),
        ("@0", "Last-Modified: @0 | Date: @0", False),
    ],
)
def test_if_range(condition, response, expected):
    assert range_applies(fields("If-Range: " + condition), fields(response)) is expected


@pytest.mark.parametrize(
    ("not_modified", "stored", "expected"),
    [
        ("", 'ETag: "a"', True),
        ('ETag: "a" | Last-Modified: @-9', 'ETag: W/"a" | Last-Modified: @-5', True),
        ('ETag: "b"', 'ETag: "a"', False),
        ("Last-Modified: @-5", "Last-Modified: @-5", True),
        ("Last-Modified: @-9", "Last-Modified: @-5", False),
    ],
)
def test_which_304_confirms(not_modified, stored, expected):
    assert confirms(fields(not_modified), fields(stored)) is expected


@pytest.mark.parametrize(
    ("method", "status", "response", "targets"),
    [
        (b"OPTIONS", 200, "", b""),
        (b"POST", 400, "Location: /x", b""),
        (b"UNHEARD-OF", 303, "Location: ../x?y | Content-Location: z", b"/a/b /x?y /a/z"),
        (b"PUT", 201, "Location: https://Example.com:443/x", b"/a/b /x"),
        (b"PUT", 201, "Location: //other.example/x | Content-Location: http://[", b"/a/b"),
    ],
)
def test_invalidation(method, status, response, targets):
    found = invalidated_targets(method, b"/a/b", {b"example.com"}, status, fields(response))
    assert found == set(targets.split())


def test_the_docs_give_every_known_conformance_failure():
    root = Path(__file__).parents[2]
    known = tomllib.loads((root / "tools/conformance/known-failures.toml").read_text())
    rows = (root / "docs/conformance.md").read_text().splitlines()
    assert [name for name, why in known.items() if not any(f"`{name}`" in r and why in r for r in rows)] == []
