import pytest
import tinycss2
from hypothesis import given, settings
from hypothesis import strategies as st

from rewriter import Rewriter
from rewriter.css import css_references
from tests.rewriter.cases import HOSTS, SHEET, SITE, brief, css, html, lines


@pytest.mark.parametrize(
    ("sheet", "expected"),
    [
        ("a{background:URL( /img/a.png )}", "a{background:URL( EDGE/img/a.png )}"),
        ('@import "../x.css" print;', '@import "EDGE/x.css" print;'),
        ("@import url('x') supports(a:url(y));", "@import url('EDGE/css/x') supports(a:url(y));"),
        (
            'a{b:image-set("/a" type("image/avif"),url(/b) 2x)}',
            'a{b:image-set("EDGE/a" type("image/avif"),url(EDGE/b) 2x)}',
        ),
        ('@font-face{src:url(/f?#ie) format("eot")}', '@font-face{src:url(EDGE/f?#ie) format("eot")}'),
        (r"a{b:u\72l(/\e9 \(1\).png)}", r"a{b:u\72l(EDGE/%C3%A9\(1\).png)}"),
        ("a{mask-image:url(/m.svg)}", "a{mask-image:url(EDGE/m.svg)}"),
        ("a{filter:url(/f.svg#b)}", "a{filter:url(http://example.com/f.svg#b)}"),
        ("a{-webkit-mask:url(m.svg#b)}", "a{-webkit-mask:url(http://example.com/css/m.svg#b)}"),
        ("a{--x:url(/a.png);--y:url(b.png)}", "a{--x:url(EDGE/a.png);--y:url(b.png)}"),
    ],
)
def test_rewritten(sheet, expected):
    assert css(sheet) == expected


@pytest.mark.parametrize(
    "sheet",
    [
        '/* url(/a) */ a::after{content:"url(/a)"} .url\\(\\/a\\){b:myurl(/a)}',
        "@namespace url(http://example.com/ns); @namespace x '/ns'; @supports (a:url(/a)){}",
        "a{b:url(#m) url() url('') url(data:,a) url(//other.test/a) url(/a b) url('/cut\n)}",
    ],
)
def test_left_alone(sheet):
    assert css(sheet) == sheet


def test_what_stays_is_pinned_to_the_site_whatever_host_was_asked():
    sheet = "a{b:url(/private/a) url(http://asked.test/b)}"
    settings = {"exclude": ["/private/*"], "site_url": "http://www.test:81"}
    assert css(sheet, url="http://asked.test/s.css", **settings) == sheet.replace(
        "(/", "(http://www.test:81/"
    )
    assert css("a{b:url(/a)}", lines(content_security_policy="img-src 'self'")) == (
        "a{b:url(http://example.com/a)}"
    )
    assert (
        html("<p style=--x:url(/private/a)>", **settings) == "<p style=--x:url(http://www.test:81/private/a)>"
    )


@pytest.mark.parametrize(
    ("sheet", "url"),
    [
        (b'@charset "windows-1252";a{b:url(/\xe9.png)}', "/%C3%A9.png"),
        (b"\xef\xbb\xbfa{b:url(/\xc3\xa9.png)}", "/%C3%A9.png"),
        # Undeclared, it takes the encoding of each page that links it.
        (b"a{b:url(/\xe9.png)}", "/\xe9.png"),
    ],
)
def test_encodings(sheet, url):
    rewritten = brief(Rewriter(SITE, HOSTS).css(sheet, SHEET).decode("latin-1"))
    assert rewritten == f"{sheet.decode('latin-1').partition('(')[0]}(EDGE{url})}}"


def urls_by_tinycss2(tokens):
    for token in tokens:
        if token.type == "url":
            yield token.value
        elif token.type == "function" or token.type.endswith("block"):
            for inner in token.arguments if token.type == "function" else token.content:
                if inner.type == "string" and getattr(token, "lower_name", "") in ("url", "image-set"):
                    yield inner.value
                yield from urls_by_tinycss2([inner])


PIECES = [
    *"\"'() \n,#-é1",
    "url(",
    "URL(/a)",
    "u\\72 l(",
    "image-set(",
    "/*",
    "*/",
    "\\)",
    "\\'",
    "\\41 ",
    "/b",
]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=14).map("".join))
def test_the_scanner_agrees_with_a_full_tokenizer(value):
    found = [reference.url for reference in css_references("b:" + value)]
    assert found == list(urls_by_tinycss2(tinycss2.parse_component_value_list(value)))
