"""A small site, and a way to write what is expected of it."""

import re

from backbone.naming.names import EdgeHosts
from rewriter import Rewriter

SITE = "example.com"
HOSTS = EdgeHosts("cdn.test")
PAGE = "http://example.com/dir/page.html"
SHEET = "http://example.com/css/main.css"
EDGE_PREFIX = re.compile(r"http://a\d+\.g\.cdn\.test/example\.com")


def brief(text):
    """Each edge URL's prefix as `EDGE`."""
    return EDGE_PREFIX.sub("EDGE", text)


def lines(**headers):
    return [(name.replace("_", "-").encode(), value.encode()) for name, value in headers.items()]


UTF8 = lines(content_type="text/html; charset=utf-8")


def html(text, headers=(), url=PAGE, **settings):
    return brief(Rewriter(SITE, HOSTS, **settings).html(text.encode(), url, [*UTF8, *headers]).decode())


def css(text, headers=(), url=SHEET, **settings):
    return brief(Rewriter(SITE, HOSTS, **settings).css(text.encode(), url, [*UTF8, *headers]).decode())
