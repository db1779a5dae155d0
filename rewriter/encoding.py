"""Decodes a document as a browser would, and splices replacements into its original bytes."""

import codecs
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import turbohtml
import webencodings

from rewriter.headers import Headers, charset_in, field

_BOMS = {codecs.BOM_UTF8: "utf-8", codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
_PRESCAN_BYTES = 1024
_AT_CHARSET = re.compile(rb'@charset "([^"]{1,64})";')
_UNSUPPORTED = ("iso-2022-jp", "replacement", "x-user-defined")
_SHIFT_TO_KANJI = re.compile(rb"\x1b\$[@B]")

UNDECLARED = "ascii"
"""Browsers guess such a document's encoding, so its other bytes are carried along and never interpreted."""


class UnsafeDocument(ValueError):
    """The document cannot be rewritten safely, and is served as it is."""


class Edit(NamedTuple):
    """Text to put in place of the stretch between two offsets of a document."""

    start: int
    end: int
    text: str


@dataclass(frozen=True)
class Source:
    """A document and its text. A byte that does not decode is a lone surrogate in the text."""

    body: bytes
    text: str
    codec: str
    bom_length: int

    def offset_of(self, byte: int) -> int:
        """The first offset in the text that is surely not before this byte."""
        end = byte + byte % 2 if self.codec.startswith("utf-16") else byte
        return len(self.body[self.bom_length : end].decode(self.codec, _error_handler(self.codec)))

    def edited(self, edits: Iterable[Edit]) -> bytes:
        """Copies the bytes between edits, since encoding the text again would not always give them back."""
        errors = _error_handler(self.codec)
        pieces = []
        copied, offset, position = 0, self.bom_length, 0
        for start, end, text in sorted(edits):
            old = self.text[start:end]
            first = offset + len(self.text[position:start].encode(self.codec, errors))
            offset, position = first + len(old.encode(self.codec, errors)), end
            if first < copied or self.body[first:offset].decode(self.codec, errors) != old:
                raise UnsafeDocument(f"its URLs cannot be located in its {self.codec} bytes")
            pieces += [self.body[copied:first], text.encode(self.codec, errors)]
            copied = offset
        return b"".join([*pieces, self.body[copied:]])


def read_html(body: bytes, headers: Headers) -> Source:
    return _read(body, headers, _meta_labels(body))


def read_css(body: bytes, headers: Headers) -> Source:
    rule = _AT_CHARSET.match(body)
    return _read(body, headers, [rule[1].decode("latin-1")] if rule else [])


def _read(body: bytes, headers: Headers, own_labels: Iterable[str]) -> Source:
    bom = next((bom for bom in _BOMS if body.startswith(bom)), b"")
    codec = _BOMS.get(bom) or _codec(charset_in(field(headers, b"content-type")))
    if codec is None:
        codec = next(filter(None, map(_codec, own_labels)), UNDECLARED)
        # A label that could be read as ASCII is not in UTF-16, whatever it says.
        codec = "utf-8" if codec.startswith("utf-16") else codec
    if codec == UNDECLARED and _SHIFT_TO_KANJI.search(body):
        raise UnsafeDocument("the encoding iso-2022-jp is not supported")
    end = len(body) - len(body) % 2 if codec.startswith("utf-16") else len(body)
    return Source(body, body[len(bom) : end].decode(codec, _error_handler(codec)), codec, len(bom))


def _codec(label: str) -> str | None:
    encoding = webencodings.lookup(label) if label.isascii() else None
    if encoding is None:
        return None
    if encoding.name in _UNSUPPORTED:
        raise UnsafeDocument(f"the encoding {label} is not supported")
    return str(encoding.codec_info.name)


def _error_handler(codec: str) -> str:
    return "surrogatepass" if codec.startswith("utf-16") else "surrogateescape"


def _meta_labels(body: bytes) -> Iterable[str]:
    for token in turbohtml.tokenize(body[:_PRESCAN_BYTES].decode("latin-1")):
        if token.tag == "meta":
            if label := token.attr("charset"):
                yield label
            elif (token.attr("http-equiv") or "").lower() == "content-type":
                yield charset_in(token.attr("content") or "")
