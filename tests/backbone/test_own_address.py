import pytest
from ada_url import join_url
from hypothesis import given
from hypothesis import strategies as st

from backbone.urls.own_address import OwnAddress, Visit

PLAIN, SECURE = (Visit("example.com", secure, "/here", True) for secure in (False, True))
APP = OwnAddress("http://10.0.0.5:3000", "inner", ["http://[fd00::6]:3000"])
UNDER_BASE = OwnAddress("http://10.0.0.5:3000/my%20app", None)
AT_80 = OwnAddress("http://10.0.0.5", None)
OVER_TLS = OwnAddress("https://app.internal", "app.internal")


@pytest.mark.parametrize(
    ("own", "visit", "given", "public"),
    [
        (APP, PLAIN, "http://10.0.0.5:3000/a?b=%2F#c", "/a?b=%2F#c"),
        (APP, PLAIN, "HTTP://Inner.:80", "/"),
        (APP, PLAIN, "http://inner:3000?a", "/?a"),
        (APP, PLAIN, "//10.0.0.5:3000/a", "/a"),
        (APP, PLAIN, "http://[FD00:0::6]:3000/a", "/a"),
        (APP, SECURE, "http://example.com:3000/a", "/a"),
        (APP, SECURE, "https://inner/a", "/a"),
        (APP, PLAIN, "http://inner//other.test/", "/.//other.test/"),
        (APP, PLAIN, "http://inner/\\other.test", "/./\\other.test"),
        (AT_80, SECURE, "http://example.com/a", "/a"),
        (OVER_TLS, PLAIN, "https://app.internal:443/a", "/a"),
        (UNDER_BASE, PLAIN, "/my%20app/a", "/a"),
        (UNDER_BASE, PLAIN, "http://10.0.0.5:3000/my%20ap%70?a", "/?a"),
        (UNDER_BASE, PLAIN, "https://example.com/my%20app/a", "https://example.com/a"),
        # Upgrades stay upgrades.
        (APP, PLAIN, "https://inner/here", "https://example.com/here"),
        (APP, PLAIN._replace(host="example.com:8080"), "https://inner/a", "https://example.com/a"),
        (OVER_TLS, PLAIN, "https://app.internal/here", "https://example.com/here"),
        # After a form, the same URL is no loop.
        (APP, SECURE._replace(would_repeat=False), "https://inner/here", "/here"),
    ],
)
def test_the_origins_own_address_becomes_the_public_one(own, visit, given, public):
    assert own.public_url(given, visit) == public


@pytest.mark.parametrize(
    ("own", "visit", "given"),
    [
        *(
            (APP, PLAIN, url)
            for url in (
                *("http://other.test/a", "http://10.0.0.5:30001/", "http://10.0.0.5/", "http://inner.test/"),
                *(
                    "http://inner@other.test/",
                    "http://inner:80@other.test/",
                    "ftp://inner/",
                    "http://[broken",
                ),
                *("http://example.com/a", "https://example.com/here", "http://example.com:8443/"),
                *("/a", "a", "?a", "", "//other.test/", "/\\other.test"),
            )
        ),
        *((UNDER_BASE, PLAIN, url) for url in ("/my%20apple", "/other", "http://10.0.0.5:3000/other")),
        (AT_80, PLAIN, "https://example.com/here"),
        # These would be loops.
        (APP, SECURE, "https://inner/here"),
        (AT_80, SECURE, "http://example.com/here"),
    ],
)
def test_other_urls_stay(own, visit, given):
    assert own.public_url(given, visit) == given


@pytest.mark.parametrize(
    "form", ["0; url={}", "5;URL='{}'", '1.5, url = "{}" x', "0;{}", "0 {}", "0; url='{}"]
)
def test_refresh_keeps_its_form(form):
    assert APP.public_refresh(form.format("http://inner/a;b"), PLAIN) == form.format("/a;b")
    assert APP.public_refresh("30", PLAIN) == "30"


@given(st.lists(st.sampled_from(["/", "\\", "\t", ".", "..", "@", ":", "?", "other.test", "%2f"])))
def test_no_mapped_url_leads_to_another_host(pieces):
    given = "http://10.0.0.5:3000/my%20app/" + "".join(pieces)
    assert join_url("http://example.com/", UNDER_BASE.public_url(given, PLAIN)).startswith(
        "http://example.com/"
    )
