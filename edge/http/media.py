"""Kinds of media type. Repeated Content-Type lines all count, since clients differ on which they take."""

import re

from edge.http.headers import Headers

_HTML = re.compile(rb"(?:^|,)[^;,]*html", re.IGNORECASE)
# React's server components are a page in another form.
_PAGE = re.compile(rb"(?:^|,)[^;,]*(?:html|json|/x-component)", re.IGNORECASE)


def is_html(headers: Headers) -> bool:
    return _HTML.search(headers.get(b"content-type", b"")) is not None


def is_page(headers: Headers) -> bool:
    """HTML or JSON: what apps make for each visitor."""
    return _PAGE.search(headers.get(b"content-type", b"")) is not None
