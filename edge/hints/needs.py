"""The stylesheets and fonts that a page or a stylesheet names."""

import html
import re
import zlib
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import quote, urljoin

import brotli

from edge.http.headers import split_list

MAX_URL_BYTES = 512

_MARKUP = re.compile(
    rb"<!--.*?(?:-->|\Z)|<(script|noscript|template|style|title|textarea)\b.*?(?:</\1|\Z)"
    rb"""|<(link|base|body)\b((?:[^>"']++|"[^"]*+"?|'[^']*+'?)*+)""",
    re.IGNORECASE | re.DOTALL,
)
_ATTRIBUTE = re.compile(rb"""([^\s=/;]++)(?:\s*+=\s*+(?:"([^"]*+)"|'([^']*+)'|([^\s;]*+)))?""")
_FONT_FACE = re.compile(rb"@font-face\s*+\{([^}]*+)", re.IGNORECASE)
_WOFF = re.compile(
    rb"""url\(\s*+["']?([^"'()\s]{1,512}?\.woff2?(?:\?[^"'()\s#]{0,200})?)["')#\s]""", re.IGNORECASE
)
# Such a face is fetched only for text in another script, which this page need not have.
_NOT_FOR_LATIN = re.compile(rb"unicode-range\s*+:(?![^;]*?U\+0*+(?:-|\?|[2-4][0-9a-f]?\b|\b))", re.IGNORECASE)
_KEPT_IN_URLS = "%/:=&?~!$'()*+,;@[]|^"


class Need(NamedTuple):
    """One object that a page needs."""

    url: str
    kind: bytes
    # A preload is used only by a request in the same CORS mode.
    crossorigin: bool


def start_of(data: bytes, coding: bytes, limit: int) -> bytes:
    """What can be read of a body that may be incomplete."""
    try:
        if coding == b"br":
            return bytes(brotli.Decompressor().process(data, output_buffer_limit=limit)[:limit])
        if coding == b"gzip":
            return zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(data, limit)
    except (zlib.error, brotli.error):
        return b""
    return b"" if coding else data[:limit]


def _attributes(text: bytes) -> dict[bytes, bytes]:
    return {name.lower(): b"".join(values) for name, *values in reversed(_ATTRIBUTE.findall(text))}


def _resolved(base: str, reference: bytes) -> str | None:
    """Outside ASCII, the URL depends on the page's encoding."""
    if not reference.isascii() or not 0 < len(reference.strip()) <= MAX_URL_BYTES:
        return None
    try:
        return quote(urljoin(base, reference.decode().strip()).partition("#")[0], _KEPT_IN_URLS)
    except ValueError:
        return None


def _need(base: str, reference: bytes, attributes: dict[bytes, bytes]) -> Need | None:
    relations, kind = attributes.get(b"rel", b"").lower().split(), attributes.get(b"as", b"").lower()
    if relations == [b"stylesheet"]:
        kind = b"style"
    elif b"preload" not in relations or kind not in (b"style", b"font"):
        return None
    mode = attributes.get(b"crossorigin")
    is_sure = (
        attributes.get(b"media", b"").lower() in (b"", b"all", b"screen") and b"disabled" not in attributes
    )
    if not is_sure or mode == b"use-credentials" or (url := _resolved(base, reference)) is None:
        return None
    return Need(url, kind, mode is not None or kind == b"font")


def _unescaped(value: bytes) -> bytes:
    """In an attribute, `&copy=1` is no reference."""
    return re.sub(rb"&#?\w{1,32};", lambda match: html.unescape(match[0].decode()).encode(), value)


def needs_of_page(url: str, link_field: bytes, start: bytes) -> Iterator[Need]:
    for member in split_list(link_field):
        reference, _, parameters = member.removeprefix(b"<").partition(b">")
        if need := _need(url, reference, _attributes(parameters)):
            yield need
    base = None
    for match in _MARKUP.finditer(start):
        if (name := (match[2] or b"").lower()) == b"body":
            return
        attributes = _attributes(match[3] or b"")
        reference = _unescaped(attributes.get(b"href", b""))
        if name == b"base":
            base = base or _resolved(url, reference)
        elif name == b"link" and (need := _need(base or url, reference, attributes)):
            yield need


def fonts_of_stylesheet(url: str, css: bytes) -> Iterator[Need]:
    for face in _FONT_FACE.finditer(css):
        source = None if _NOT_FOR_LATIN.search(face[1]) else _WOFF.search(face[1])
        if source and (found := _resolved(url, source[1])):
            yield Need(found, b"font", True)
