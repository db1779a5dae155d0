import codecs

import pytest

from backbone.config import parse_config
from backbone.errors import EdgewardError
from backbone.naming.names import EdgeHosts
from rewriter import MAX_DOCUMENT_BYTES, Rewriter
from tests.rewriter.cases import HOSTS, PAGE, SITE, brief, html, lines


@pytest.mark.parametrize(
    "expected",
    [
        '<img srcset="EDGE/i/w=1,h=2/a.jpg 1x, EDGE/b.jpg 2x">',
        '<img srcset=" EDGE/a.jpg, EDGE/b.jpg 2x (c, /d),EDGE/e.jpg">',
        "<IMG\r\nSRC = EDGE/a.png src=/second.png>\r\n<img src=' EDGE/b.png#top '>",
        '<picture><source srcset="EDGE/a.avif"><img src="EDGE/a.png"></picture>',
        '<video src="EDGE/v.mp4" poster="EDGE/p.png"><source src="EDGE/v.webm"><track src="/t.vtt"></video>',
        '<audio src="EDGE/a.ogg"></audio><input type=image src=EDGE/b.png><image src=EDGE/c.png>',
        '<link rel="Shortcut Icon" href="EDGE/f.ico"><link rel="alternate stylesheet" href="EDGE/s.css">',
        '<script src="EDGE/a.js"></script><script type="text/javascript" src="EDGE/b.js"></script>',
        '<link rel=preload as=font crossorigin href="EDGE/f.woff2">',
        '<link rel=preload as=image imagesrcset="EDGE/a.png 1x, EDGE/b.png 2x">',
        '<link rel=preload as=script href="EDGE/a.js"><script src="EDGE/a.js"></script>',
        '<p style="color:&#114;ed;background:url(&quot;EDGE/a.png&quot;)">',
        "<style>\r\n@import 'EDGE/a.css';\r\np{background:url(EDGE/a.png)}</style>",
        "<style>p{background:url(EDGE/unclosed.png)}",
        "<noscript><img src=EDGE/a.png></noscript>",
        "<div><template shadowrootmode=open><img src=EDGE/a.png></template></div>",
        '<svg><image xlink:href="EDGE/a.png"/><style>a&gt;b{cursor:url(EDGE/c.png)}</style></svg>',
        "<svg><foreignObject><img src=EDGE/a.png></foreignObject><![CDATA[><img src=/b.png>]]></svg>",
        "<script><!--<script></script><img src=/a.png>--></script><img src=EDGE/b.png>",
        '<p><b style="background:url(EDGE/a.png)">misnested<p>copy</b>',
        "<table><tr><td><img src=EDGE/a.png></td><img src=EDGE/fostered.png></table>",
    ],
)
def test_only_the_urls_change_and_only_once(expected):
    page = expected.replace("EDGE", "")
    assert html(page) == expected
    rewriter = Rewriter(SITE, HOSTS)
    once = rewriter.html(page.encode(), PAGE)
    assert rewriter.html(once, PAGE) == once


@pytest.mark.parametrize(
    "page",
    [
        '<a href="/a.png">a</a><form action="/f"><input src="/a.png"></form><iframe src="/f.html"></iframe>',
        '<!-- <img src="/a.png"> --><script>document.write(\'<img src="/a.png">\')</script>',
        "<title><img src=/a></title><textarea><img src=/a></textarea><xmp><img src=/a></xmp>",
        '<img src="data:image/gif;base64,AA"><img src=""><img src><img src="#x"><p style="fill:url(#m)">',
        '<img src="//other.test/a"><img src="http://example.com:81/a"><img src="http://u:p@example.com/a">',
        '<svg><use href="/s.svg#i"/><script href="/a.js"/></svg><link rel=manifest href="/m.json">',
        '<script>new Worker("/w.js")</script><link rel=preload as=worker href="/w.js">',
        "<script type=module src=/a.js></script><script type=module src=/b.js></script>",
        "<link rel=modulepreload href=/state.js><script type=text/plain src=/a.txt></script>",
        "<link rel=preload as=script href=/a.js><link rel=preload as=fetch href=/a.json>",
        "<link rel=preload as=style href=/a.css><link rel=stylesheet href=/a.css integrity=sha256-x>",
        "<link rel=preload as=font href=/f.woff><link rel=stylesheet href=/a.css integrity=sha256-x>",
        "<img crossorigin=use-credentials src=/a><video crossorigin=USE-CREDENTIALS><source src=/v></video>",
        "<picture><source srcset=/a><img crossorigin=use-credentials src=/b></picture>",
        '<base href="https://other.test/"><img src="a.png"><img src="/b.png">',
        '<template><img src="/a.png"></template><img src="/{{ name }}.png"><video src=/live.m3u8></video>',
        '<img src="/cut-off.png',
    ],
)
def test_left_alone(page):
    assert html(page) == page


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("/a.png?x=1&param=2&amp;copy=3", "/a.png?x=1&amp;param=2&amp;copy=3"),
        ("a.png", "/dir/a.png"),
        ("../../%2e%2E/x/./a.png", "/x/a.png"),
        ("\\img\\a.png", "/img/a.png"),
        ("/a\n\tb c.png", "/ab%20c.png"),
        ("/a%3Ab?t=x%2Fy", "/a%3Ab?t=x%2Fy"),
        ("/&eacute;.png?é#é", "/%C3%A9.png?%C3%A9#%C3%A9"),
        ("HTTP://EXAMPLE.com:80/a.png", "/a.png"),
        ("//example.com/a.png?", "/a.png?"),
        ("/&quot;&gt;&lt;b", "/%22%3E%3Cb"),
    ],
)
def test_urls_resolve_as_in_a_browser(written, expected):
    assert html(f'<img src="{written}">') == f'<img src="EDGE{expected}">'


def test_a_url_cannot_break_out_of_its_place():
    assert html("<img src='/a&#39;b'>") == "<img src='EDGE/a&#39;b'>"
    assert html("<p style='cursor:url(a)'>", url="http://example.com/it's(1)/") == (
        r"<p style='cursor:url(EDGE/it\&#39;s\(1\)/a)'>"
    )


def test_the_first_base_counts():
    head = '<base target=_top><base href="/static/"><base href="/other/">'
    assert html(f'{head}<img src="a.png">') == f'{head}<img src="EDGE/static/a.png">'
    assert html(f"<img src=a><img src=/b>{head}") == f"<img src=a><img src=EDGE/b>{head}"


@pytest.mark.parametrize(
    ("codec", "bom", "label", "letter", "path", "query"),
    [
        ("cp1252", b"", "iso-8859-1", "é", "%C3%A9", "%E9"),
        ("cp932", b"", "Shift_JIS", "表", "%E8%A1%A8", "%95\\"),
        ("utf-8", codecs.BOM_UTF8, "windows-1252", "é", "%C3%A9", "%C3%A9"),
        ("utf-8", b"", "utf-16", "é", "%C3%A9", "%C3%A9"),
        ("utf-16-le", codecs.BOM_UTF16_LE, "utf-8", "😀", "%F0%9F%98%80", "%F0%9F%98%80"),
        ("utf-16-be", codecs.BOM_UTF16_BE, "utf-8", "é", "%C3%A9", "%C3%A9"),
    ],
)
def test_encodings(codec, bom, label, letter, path, query):
    def page(url):
        return bom + f'<meta charset="{label}">{letter}\r\n<img src="{url}">{letter}'.encode(codec)

    rewritten = Rewriter(SITE, HOSTS).html(page(f"/{letter}.png?{letter}"), PAGE)
    assert rewritten == page(HOSTS.url(SITE, f"/{path}.png?{query}"))


@pytest.mark.parametrize(
    ("charset", "odd"), [("utf-8", b"\xff\xc3 \x00"), ("windows-1252", b"\x81"), ("sjis", b"\x87\x90\x81 ")]
)
def test_bytes_that_do_not_survive_decoding_are_kept(charset, odd):
    headers = lines(content_type=f"text/html; charset={charset}")
    rewritten = Rewriter(SITE, HOSTS).html(odd + b"<img src=/a>" + odd, PAGE, headers)
    assert rewritten == odd + f"<img src={HOSTS.url(SITE, '/a')}>".encode() + odd


def test_an_undeclared_encoding_is_left_for_the_browser_to_guess():
    rewritten = Rewriter(SITE, HOSTS).html(b"<img src=/\xe9.png?\xe9>", PAGE)
    assert brief(rewritten.decode("latin-1")) == "<img src=EDGE/\xe9.png?\xe9>"


@pytest.mark.parametrize("start", [b"<meta charset=iso-2022-jp>", b" " * MAX_DOCUMENT_BYTES], ids=len)
def test_unsafe_pages_are_served_as_they_are(start, caplog):
    page = start + b"<img src=/a.png>"
    assert Rewriter(SITE, HOSTS).html(page, PAGE) == page
    assert "not rewritten" in caplog.text


def test_integrity_is_explained_once(caplog):
    page = '<script src="/once.js" integrity="sha384-x"></script>'
    assert html(page) == html(page) == page
    assert caplog.text.count("/once.js stays at the origin: it has an integrity attribute") == 1


@pytest.mark.parametrize(
    ("policy", "moved"),
    [
        ("default-src 'self'", ""),
        ("default-src 'self' *.g.cdn.test", "img js css"),
        ("default-src http://*.cdn.test:*", "img js css"),
        ("default-src *.g.cdn.test:81 https: *.g.cdn.test/x/ *.test.org", ""),
        ("default-src 'self'; img-src *", "img"),
        ("font-src 'self'", "img js"),
        ("script-src * 'strict-dynamic'", "img css"),
        ("img-src *, img-src 'none'", "js"),
        ("upgrade-insecure-requests", ""),
        ("frame-ancestors 'none'", "img js css"),
    ],
)
def test_content_security_policy(policy, moved):
    page = "<img src=/img><script src=/js></script><link rel=stylesheet href=/css>"
    meta = f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
    for rewritten in html(page, lines(content_security_policy=policy)), html(meta + page):
        assert [name for name in ("img", "js", "css") if f"EDGE/{name}" in rewritten] == moved.split()


def test_a_policy_is_explained(caplog):
    html("<img src=/a>", lines(content_security_policy="default-src 'self'"), url="http://example.com/why")
    assert "default-src does not allow http://*.g.cdn.test" in caplog.text


def test_other_policies_that_moving_would_break():
    page = "<style>p{background:url(/a.png)}</style>"
    assert html(page, lines(content_security_policy="style-src 'sha256-abc'")) == page
    assert html(page, lines(cross_origin_embedder_policy="require-corp")) == page
    assert html(page, url="https://example.com/") == page
    assert html(page, site_url="https://example.com") == page


def test_patterns_own_hosts_and_fingerprints():
    page = "<img src=/s/a.png><img src=/s/b.gif><img src=/c.png>"
    assert html(page, include=["/s/*"], exclude="*.gif") == page.replace("/s/a", "EDGE/s/a")
    page = "<img src=//localhost:1/a><img src=//www.test/b><img src=//example.com/c>"
    assert html(page, url="http://localhost:1/", site_url="http://www.test").count("EDGE") == 3
    assert html("<img src=/é?x#f><img src=/b>", fingerprint={"/%C3%A9": "t1"}.get) == (
        "<img src=EDGE/%C3%A9?x&amp;ew=t1#f><img src=EDGE/b>"
    )


def test_for_site_follows_the_config():
    site = {"origin": "http://app", "serials": 1, "exclude": "/b"}
    config = parse_config({"domain": "cdn.test", "port": 81, "sites": {SITE: site}})
    rewritten = Rewriter.for_site(config, SITE).html(b"<img src=/a><img src=/b>", PAGE)
    assert rewritten.decode() == f"<img src={config.hosts.url(SITE, '/a', 1)}><img src=/b>"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"site": "http://x"}, "not a hostname"),
        ({"hosts": EdgeHosts(scheme="ftp")}, "use http or https"),
        ({"serials": 0}, "use 1 to 1000"),
        ({"exclude": ["a.png"]}, "whole path"),
        ({"site_url": "example.com"}, "not a page's URL"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(EdgewardError, match=message):
        Rewriter(**{"site": SITE, "hosts": HOSTS, **settings})
