"""Resolves URLs as browsers do (the WHATWG URL standard), so the origin is asked for the same bytes."""

import re
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import quote

from ada_url import join_url

from rewriter.encoding import UNDECLARED

FINGERPRINT_PARAMETER = "ew"
MAX_URL_LENGTH = 4096

_PARTS = re.compile(r"(https?)://([^/@]+)(/[^#]*)(#.*)?")
_UNDECODED = re.compile("[\udc80-\udcff]")
# The parser takes only Unicode, so an undecoded byte passes through it under this mark.
_MARK = "~ew~"
_MARKED = re.compile(_MARK + "([0-9A-F]{2})")
_MAY_BE_ONE_CHARACTER = re.compile("[\udc80-\udcff][\\\\^`{}]")
_PADDING = "".join(map(chr, range(0x21)))


class Url(NamedTuple):
    """An absolute URL, in the parts that rewriting needs."""

    scheme: str
    authority: str
    marked_target: str
    fragment: str
    """With its `#`, if there is one."""

    @property
    def origin(self) -> str:
        return f"{self.scheme}://{self.authority}"

    @property
    def target(self) -> str:
        """The percent-encoded path and query. Undecoded bytes are taken to be UTF-8."""
        return _MARKED.sub(r"%\1", self.marked_target) if _MARK in self.marked_target else self.marked_target

    @property
    def path(self) -> str:
        return self.target.partition("?")[0]

    def under(self, prefix: str, token: str | None = None) -> str:
        """The URL after another prefix. Undecoded bytes are put back, for the browser to interpret."""
        text = prefix + self.marked_target
        if token:
            text += f"{'&' if '?' in self.marked_target else '?'}{FINGERPRINT_PARAMETER}={quote(token, '')}"
        return _MARKED.sub(lambda byte: chr(0xDC00 + int(byte[1], 16)), text + self.fragment)


def cleaned(url: str) -> str:
    """Without the characters that the URL parser ignores."""
    return url.strip(_PADDING).replace("\t", "").replace("\n", "").replace("\r", "")


def resolve(url: str, base: str, codec: str = "utf-8") -> Url | None:
    """None unless `url` is an http(s) URL, without credentials, that every browser reads the same way."""
    if len(url) + len(base) > MAX_URL_LENGTH or _MARK in url:
        return None
    return _resolve(url, base, codec)


@lru_cache(maxsize=4096)
def _resolve(url: str, base: str, codec: str) -> Url | None:
    url = url.replace("\0", "\ufffd")
    if not url.isascii():
        if _MAY_BE_ONE_CHARACTER.search(url):
            return None
        url = _UNDECODED.sub(lambda byte: f"{_MARK}{ord(byte[0]) - 0xDC00:02X}", url)
        rest, hash_mark, fragment = url.partition("#")
        path, question_mark, query = rest.partition("?")
        if not query.isascii() and not codec.startswith("utf-"):
            if codec == UNDECLARED:
                return None
            # A path is always sent as UTF-8, but a query in the document's encoding.
            query = "".join(_in_query(character, codec) for character in query)
            url = path + question_mark + query + hash_mark + fragment
    try:
        parts = _PARTS.fullmatch(join_url(base, url))
    except ValueError:
        return None
    return Url(parts[1], parts[2], parts[3], parts[4] or "") if parts else None


def _in_query(character: str, codec: str) -> str:
    if character.isascii():
        return character
    try:
        return "".join(chr(byte) if byte < 0x7F else f"%{byte:02X}" for byte in character.encode(codec))
    except UnicodeError:
        return f"%26%23{ord(character)}%3B"
