"""Rules hold whichever way an origin reads a path."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from backbone.config import Site
from backbone.urls.paths import readings
from backbone.urls.rules import SiteRules, resolved_path


def policy(target, *rules):
    site = Site.model_validate({"origin": "http://127.0.0.1:1", "rules": rules})
    return SiteRules(site).policy(target.encode())


@pytest.mark.parametrize(
    "target",
    [
        "/Paid/a.mp4",
        "//paid/a.mp4",
        "/paid%2Fa.mp4",
        "/paid\\a.mp4",
        "/paid%5ca.mp4",
        "/paid;x=1/a.mp4",
        "/paid/a.mp4;x.png",
        "/free/..;/paid/a.mp4",
        "/free/%2e%2e/paid/a.mp4",
        "/free/..%2fpaid/a.mp4",
        "/free/%252e%252e%252fpaid/a.mp4",
        "/free//../../paid/a.mp4",
        "/paid/..%2F..%2Ffree/a.mp4",
        "/%70aid/a.mp%34",
        "/paid/a.mp4/",
        "/paid./a.mp4.",
        "/paid/a.mp4%20",
        "/paid/a.mp4::$DATA",
        "/paid/a.mp4%00.png",
        "/paid/a.mp4%3F.png",
        "/x" + "/%2e%2e%2f;%5c%2525252e//" * 200,
    ],
)
@pytest.mark.parametrize("key", ["signed", "bypass"])
def test_a_protective_key_applies_if_any_reading_matches(target, key):
    assert getattr(policy(target, {"path": "/paid/*.mp4", key: True}), key)


@pytest.mark.parametrize(
    "target", ["/me/..%2Fimg/a", "/img/..%2Fme", "/img/../me", "/IMG/a", "/img%2Fa", "/img/..;/me", "/img;/a"]
)
def test_a_loosening_key_applies_only_if_every_reading_matches(target):
    flags = dict.fromkeys(["sort_query", "ignore_no_cache", "drop_cookies"], True)
    loose = {"path": "/img/*", "ttl": 60, "stale_if_error": 60, "drop_query": "*", "bypass": False, **flags}
    found = policy(target, {"path": "/*", "bypass": True}, loose)
    assert (found.ttl, found.stale_if_error, found.drop_query, found.bypass) == (None, None, None, True)
    assert not any(getattr(found, flag) for flag in flags)


@pytest.mark.parametrize(
    ("pattern", "target"),
    [
        ("/img/*", "/img/"),
        ("/img/*", "/img/Logo.PNG;v=2"),
        ("/img/*", "/img/https%3A%2F%2Fother.test%2Fa.png%3Fv%3D1"),
        ("/my files/é*", "/my%20files/%C3%A9.png"),
        ("/npm/@a%2fb", "/npm/@a%2Fb"),
        ("*.css", "/.well-known/a.css?x=../.."),
    ],
)
def test_ordinary_paths_keep_their_rules(pattern, target):
    assert policy(target, {"path": pattern, "ttl": 60}).ttl == 60


def test_a_ttl_that_only_some_readings_have_can_still_shorten():
    found = policy("/Live/a", {"path": "/live/*", "ttl": 0})
    assert (found.ttl, found.max_ttl) == (None, 0)


def test_only_parameters_that_every_reading_drops_are_dropped():
    found = policy("/Shop/", {"path": "/*", "drop_query": ["a", "b"]}, {"path": "/shop/*", "drop_query": "b"})
    assert found.normalize(b"/Shop/?a=1&b=2") == b"/Shop/?a=1"


def test_headers_that_guard_apply_to_any_reading_and_those_that_open_to_all():
    guards = {"X-Frame-Options": "DENY", "CDN-Cache-Control": "no-store", "Server": ""}
    opens = {"Cache-Control": "max-age=9", "Access-Control-Allow-Origin": "*", "Content-Security-Policy": ""}
    found = policy("/A/x", {"path": "/a/*", "headers": guards | opens})
    assert {name.decode() for name, _ in found.headers} == set(guards)


@given(st.lists(st.sampled_from(["a", "b", "/", "/", ".", "..", "%2f", "%2E", "\\", ";"]), max_size=10))
def test_the_path_as_sent_and_as_a_file_server_reads_it_are_among_the_readings(parts):
    target = ("/" + "".join(parts)).encode()
    if (found := readings(target)) is not None:
        assert resolved_path(target).replace("%3B", ";") in found
        assert b"%" in target or target.decode() in found
