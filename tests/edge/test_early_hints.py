import asyncio
import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from backbone.purging.purges import Purge, Scope
from edge.hints.needs import fonts_of_stylesheet, needs_of_page
from tests.support.http import FRESH

PAGE = b'<!doctype html><link rel=stylesheet href="a.css?v=1&amp;w=2"><p>Hello'
HINT = "</a.css?v=1&w=2>; rel=preload; as=style"
DYNAMIC = {"Content-Type": "text/html", "Cache-Control": "no-cache"}


@pytest.fixture
async def browser(edge, dial_http2):
    return await dial_http2(edge)


async def hints(browser, *request):
    browser.hints.clear()
    await browser.get(*request)
    return browser.hints


async def test_hints_come_while_the_origin_thinks_also_to_a_visitor_with_cookies(origin, browser):
    origin.serve("/", gzip.compress(PAGE), DYNAMIC | {"Content-Encoding": "gzip"})
    assert await hints(browser, "/", [("accept-encoding", "gzip")]) == []
    thought = asyncio.Event()

    @origin.on("/")
    async def _(seen):
        await thought.wait()
        seen.reply(PAGE, DYNAMIC)

    stream = browser.send("/", [("cookie", "sid=1")])
    await browser.until(lambda: browser.hints)
    thought.set()
    assert (browser.interim, browser.hints, (await browser.reply(stream)).body) == ([103], [HINT], PAGE)


@pytest.mark.parametrize("credentials", [("cookie", "sid=1"), ("authorization", "Bearer a")])
async def test_nothing_is_learnt_from_somebodys_own_page(origin, browser, credentials):
    origin.serve("/", PAGE, DYNAMIC)
    assert [list(await hints(browser, "/", [credentials])) for _ in range(3)] == [[]] * 3


@pytest.mark.parametrize(("has_session", "expected"), [(True, []), (False, [HINT])])
async def test_a_page_that_starts_a_session_must_be_the_same_for_two_strangers(
    origin, browser, has_session, expected
):
    @origin.on("/")
    def _(seen):
        page = PAGE.replace(b"a.css", b"a.css;s=%d" % len(origin.requests)) if has_session else PAGE
        seen.reply(page, DYNAMIC | {"Set-Cookie": "s=1"})

    assert [list(await hints(browser)) for _ in range(3)] == [[], [], expected]


async def test_the_fonts_that_browsers_have_used_are_named_too(origin, browser):
    origin.serve("/", PAGE, DYNAMIC)
    origin.serve("/a.css", b"@font-face{src:url(f/used.woff2)} @font-face{src:url('f/spare.woff2')}")
    origin.serve("/f/used.woff2")
    for target in ("/", "/a.css?v=1&w=2", "/f/used.woff2"):
        await browser.get(target)
    assert await hints(browser) == [HINT, "</f/used.woff2>; rel=preload; as=font; crossorigin"]


async def test_what_a_browser_would_fetch_twice_is_left_out(origin, browser):
    origin.serve("/", PAGE, DYNAMIC)
    origin.serve("/a.css", headers={"Cache-Control": "no-store"})
    for target in ("/", "/a.css?v=1&w=2"):
        await browser.get(target)
    assert await hints(browser) == []


async def test_a_purge_and_a_page_that_has_gone_end_its_hints(origin, edge, browser):
    origin.serve("/", PAGE, DYNAMIC)
    await browser.get()
    edge.node.cache.purge(Purge(Scope.URL, b"/example.com/"), edge.node.cache.marks.position + 1)
    assert await hints(browser) == []
    origin.serve("/", status=404, headers={})
    assert [list(await hints(browser)) for _ in range(2)] == [[HINT], []]


@pytest.mark.parametrize(("site", "headers"), [({"early_hints": False}, DYNAMIC), ({}, DYNAMIC | FRESH)])
async def test_none_are_sent_when_they_are_off_or_the_page_is_a_hit(
    origin, start_edge, dial_http2, site, headers
):
    origin.serve("/", PAGE, headers)
    browser = await dial_http2(await start_edge(site=site))
    assert [list(await hints(browser)) for _ in range(2)] == [[], []]


def test_only_what_the_head_surely_loads_is_needed():
    page = b"""<base href=/s/><!-- <link rel=stylesheet href=no> --><script>'<link rel=stylesheet href=no>'</script>
        <noscript><link rel=stylesheet href=no></noscript><link rel="alternate stylesheet" href=no>
        <link rel=stylesheet media=print href=no><LINK title="a>b" HREF='one.css' REL=Stylesheet crossorigin>
        <link rel=preload as=font href=/two.woff2><link rel=preload as=image href=no><body><link rel=stylesheet href=no>"""
    assert list(needs_of_page("https://a.test/p", b"</zero.css>; rel=preload; as=style", page)) == [
        ("https://a.test/zero.css", b"style", False),
        ("https://a.test/s/one.css", b"style", True),
        ("https://a.test/two.woff2", b"font", True),
    ]


def test_faces_for_other_scripts_are_not_needed():
    css = b"""@font-face{src:url(a.eot),url("latin.woff2?v=1#x") format("woff2"),url(a.woff);
        unicode-range:U+0000-00FF,U+0131}
        @font-face{src:url(greek.woff2);unicode-range:U+0370-03FF}@font-face{src:url(short.woff2);unicode-range:u+??}"""
    found = [need.url for need in fonts_of_stylesheet("https://a.test/", css)]
    assert found == ["https://a.test/latin.woff2?v=1", "https://a.test/short.woff2"]


@given(st.binary(max_size=30) | st.text("<>\"' \r\n/[:;,&#a", max_size=12).map(str.encode))
def test_no_url_can_break_out_of_its_field(reference):
    for need in needs_of_page("https://a.test/", b"", b'<link rel=stylesheet href="%b">' % reference):
        assert need.url.isprintable() and not set(need.url) & set('<>" ')
