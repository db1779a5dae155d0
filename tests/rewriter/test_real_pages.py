"""Checks the rewriter against other code: the standard library's HTML parser and URL joiner."""

import os
import random
import re
from html import unescape
from html.parser import HTMLParser
from urllib.parse import quote, unquote, urljoin

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rewriter import Rewriter
from tests.rewriter.cases import EDGE_PREFIX, HOSTS, PAGE, SITE
from tests.support import need_folder

EDGE_URL = re.compile(EDGE_PREFIX.pattern.encode() + rb"""(/[^"'\s<>)]*)""")
WRITTEN_URL = re.compile(rb"""[^"'<>)]*""")


class Embedded(HTMLParser):
    def __init__(self, body):
        super().__init__()
        self.urls = []
        self.feed(body.decode("latin-1"))

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        if tag in ("img", "script") and attrs.get("src") and attrs.get("type") != "module":
            self.urls.append(attrs["src"])
        elif tag == "link" and {"stylesheet", "icon"} & set(attrs.get("rel", "").split()):
            self.urls.append(attrs["href"])


def count_moved_urls(original, rewritten, url):
    """Walks both documents: the same bytes, except that an edge URL stands for a URL of the same object."""
    first, *rest = EDGE_URL.split(rewritten)
    assert original.startswith(first), url
    position = len(first)
    for target, following in zip(rest[::2], rest[1::2], strict=True):
        written = WRITTEN_URL.match(original, position)
        expected = urljoin(url, re.sub("(?<!:)//+", "/", unescape(written[0].decode())))
        actual = f"http://{SITE}" + re.sub("//+", "/", unescape(target.decode()))
        assert unquote(actual) == unquote(expected), url
        assert original.startswith(following, written.end()), url
        position = written.end() + len(following)
    assert position == len(original), url
    return len(rest) // 2


@pytest.mark.parametrize("package", ["python3.11-doc", "debian-handbook"])
def test_no_byte_changes_outside_urls(package):
    root = need_folder(f"/usr/share/doc/{package.removesuffix('-doc')}/html", package)
    pages, sheets = sorted(root.rglob("*.html")), sorted(root.rglob("*.css"))
    if not os.environ.get("EDGEWARD_TEST_ALL_PAGES"):
        pages, sheets = random.Random(2).sample(pages, 12), sheets[:8]
    rewriter = Rewriter(SITE, HOSTS)
    moved = 0
    for path in pages + sheets:
        url, original = f"http://{SITE}/{quote(str(path.relative_to(root)))}", path.read_bytes()
        rewritten = (rewriter.css if path.suffix == ".css" else rewriter.html)(original, url)
        moved += count_moved_urls(original, rewritten, url)
        if path.suffix == ".html":
            assert rewritten != original, url
            missed = [each for each in Embedded(rewritten).urls if f"//{SITE}/" in urljoin(url, each)]
            assert not missed, url
    print(f"{package}: {len(pages)} pages, {len(sheets)} stylesheets, {moved} URLs moved")


MARKUP = [
    *(piece.encode() for piece in "\"'<>= \r\n\0é😀"),
    *b"<img|<img src=| src=|/a.png|<!--|-->|<svg>|<table>|<b style=|b:url(/a.png)|<style>|</style>".split(
        b"|"
    ),
    *(b"<p>", b"</b>", b"&amp;", b"\xff", b"\r\n", b"<img src='/a.png'>"),
]


@given(st.lists(st.sampled_from(MARKUP), max_size=20).map(b"".join))
def test_any_markup_keeps_its_structure(markup):
    page = b"<meta charset=utf-8>" + markup + b"<img src='/a.png'>"
    rewriter = Rewriter(SITE, HOSTS, include=["/a.png"])
    rewritten = rewriter.html(page, PAGE)
    assert rewriter.html(rewritten, PAGE) == rewritten
    without_prefixes = EDGE_PREFIX.sub("", rewritten.decode("latin-1")).encode("latin-1")
    # Line breaks and NULs at a URL's ends are part of what gets replaced.
    assert without_prefixes.translate(None, b"\r\n\0") == page.translate(None, b"\r\n\0")
