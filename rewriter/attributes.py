"""Attribute values: decodes them while keeping track of where each character stands in the source."""

import re
from bisect import bisect_right
from collections.abc import Iterator
from html import unescape
from html.entities import html5

from rewriter.references import Reference

_BEFORE_VALUE = re.compile(r"""[^=]*=[ \t\n\r\f]*(["']?)""")
_CHARACTER_REFERENCE = re.compile(r"&(?:#[0-9]+;?|#[xX][0-9a-fA-F]+;?|([A-Za-z0-9]+[;=]?))")
_CANDIDATE = re.compile(r"[ \t\n\r\f,]*+([^ \t\n\r\f]+)")
_DESCRIPTORS = re.compile(r"(?:[^,(]++|\([^)]*+\)?)*")


class Value:
    """The decoded `text` of the markup between two offsets of a page."""

    def __init__(self, page: str, start: int, end: int, quote: str) -> None:
        self._quote = quote
        self._offsets, self._source_offsets = [0], [start]
        pieces, copied, length = [], start, 0
        for match in _CHARACTER_REFERENCE.finditer(page, start, end):
            # A name without its semicolon counts only if neither `=` nor a letter or digit follows.
            characters = html5.get(match[1]) if match[1] else unescape(match[0])
            if characters is not None:
                pieces += [page[copied : match.start()], characters]
                length += match.start() - copied + len(characters)
                copied = match.end()
                self._offsets.append(length)
                self._source_offsets.append(copied)
        self.text = "".join([*pieces, page[copied:end]])

    @classmethod
    def of_attribute(cls, page: str, start: int, end: int) -> "Value":
        """From the span of a whole `name="value"`."""
        opening = _BEFORE_VALUE.match(page, start, end)
        if opening is None:
            return cls(page, end, end, "")
        return cls(page, opening.end(), end - len(opening[1]), opening[1])

    def locate(self, reference: Reference) -> Reference:
        """Turns a reference into `text` into one into the page."""
        start, end = self._source_offset(reference.start), self._source_offset(reference.end)
        return reference._replace(start=start, end=end, quote=self._quote)

    def _source_offset(self, offset: int) -> int:
        index = bisect_right(self._offsets, offset) - 1
        return self._source_offsets[index] + offset - self._offsets[index]


def url_span(text: str) -> tuple[int, int]:
    """Where the URL stands in a value that may be padded."""
    start = len(text) - len(text.lstrip(" \t\n\r\f"))
    return start, start + len(text.strip(" \t\n\r\f"))


def srcset_spans(text: str) -> Iterator[tuple[int, int]]:
    """Where each candidate's URL stands. A URL runs to the next space, so it may hold commas."""
    position = 0
    while candidate := _CANDIDATE.match(text, position):
        start, position = candidate.span(1)
        url = candidate[1].rstrip(",")
        yield start, start + len(url)
        if url == candidate[1] and (descriptors := _DESCRIPTORS.match(text, position)):
            position = descriptors.end()
