"""Byte ranges (RFC 9110 §14). Spans here are half-open: `(start, stop)`."""

import re
from typing import Final

from edge.http.bytework import compose

MAX_RANGES: Final = 16

# (first, last), (first, None) or (None, suffix length), as in the field.
RangeSpec = tuple[int | None, int | None]
Span = tuple[int, int]

_CONTENT_RANGE = re.compile(rb"bytes (\d{1,19})-(\d{1,19})/(\d{1,19})", re.IGNORECASE)


def parse_range(value: bytes | None) -> tuple[RangeSpec, ...]:
    """Empty if the field is absent or is to be ignored."""
    if not value or value[:6].lower() != b"bytes=":
        return ()
    specs: list[RangeSpec] = []
    for spelling in value[6:].split(b","):
        if not (member := spelling.strip()):
            continue
        low, dash, high = member.partition(b"-")
        if not (dash and (low + high).isdigit()) or max(len(low), len(high)) > 19 or len(specs) == MAX_RANGES:
            return ()
        first, last = int(low) if low else None, int(high) if high else None
        if first is not None and last is not None and last < first:
            return ()
        specs.append((first, last))
    return tuple(specs)


def resolve(specs: tuple[RangeSpec, ...], length: int) -> list[Span] | None:
    """The spans to send: empty if none can be satisfied, None if the whole body is the better answer."""
    spans = []
    for first, last in specs:
        if first is None:
            start, stop = max(0, length - (last or 0)), length
        else:
            start, stop = first, length if last is None else min(length, last + 1)
        if start < stop:
            spans.append((start, stop))
    # Overlapping ranges would let a small request draw many times the object (§14.2).
    if not length or sum(stop - start for start, stop in spans) > length:
        return None
    return spans


def parse_content_range(value: bytes | None) -> tuple[int, int, int] | None:
    """(start, stop, complete length)."""
    if match := _CONTENT_RANGE.fullmatch(value or b""):
        first, last, length = map(int, match.groups())
        if first <= last < length:
            return first, last + 1, length
    return None


def content_range(span: Span, length: int) -> bytes:
    return compose(b"bytes ", span[0], b"-", span[1] - 1, b"/", length)
