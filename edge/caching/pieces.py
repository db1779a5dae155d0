"""Which range the edge asks for, and what the answer holds (§3.3). An origin's status does not settle that."""

from typing import Final, NamedTuple

from edge.http.codings import coding_of
from edge.http.headers import Headers
from edge.http.ranges import RangeSpec, Span, content_range, parse_content_range, resolve

# Any other status could be the origin's opinion of the range, and not of the object.
ABOUT_THE_OBJECT = frozenset({200, 300, 301, 302, 303, 307, 308, 404, 410})


# The stop of a span that is open-ended.
TO_THE_END: Final = 2**61


def first_slice(specs: tuple[RangeSpec, ...], length: int | None, size: int) -> Span:
    """The one where the client's range starts. Without the length, any will do for a suffix."""
    spans = resolve(specs, length) if length else None
    start = (spans[0][0] if spans else specs[0][0] or 0) // size * size
    return start, start + size


def slices_around(specs: tuple[RangeSpec, ...], size: int) -> Span | None:
    """The whole slices that hold the client's range. None unless it is one range with a stated start."""
    first, last = specs[0]
    if len(specs) > 1 or first is None or first >= TO_THE_END - size:
        return None
    return first // size * size, TO_THE_END if last is None else min(TO_THE_END, (last // size + 1) * size)


def is_in_slices(found: tuple[int, int, int], size: int) -> bool:
    start, stop, length = found
    return start % size == 0 and (stop == length or stop % size == 0)


def longest_answer(specs: tuple[RangeSpec, ...]) -> Span:
    """A span as long as what an origin that cuts by `specs` could send, for `is_whole`."""
    first, last = specs[0]
    if first is None:
        return 1, 1 + (last or 0)
    return first, TO_THE_END if last is None else last + 1


class Cut(NamedTuple):
    """The part of an answer that is the client's."""

    status: int
    content_range: bytes
    skip: int
    size: int


def cut_of(specs: tuple[RangeSpec, ...], headers: Headers, length: int | None) -> Cut | None:
    """None if the answer lacks the start of the client's range. An origin may stop short of its end."""
    found = parse_content_range(headers.get(b"content-range"))
    if found is None or len(specs) != 1 or coding_of(headers) or length not in (None, found[1] - found[0]):
        return None
    if not (spans := resolve(specs, found[2])):
        return Cut(416, b"bytes */%d" % found[2], 0, 0)
    start, stop = spans[0]
    if not found[0] <= start < found[1]:
        return None
    stop = min(stop, found[1])
    return Cut(206, content_range((start, stop), found[2]), start - found[0], stop - start)


def is_part(headers: Headers) -> bool:
    """Whether Content-Range says that the body is not all of the object."""
    if (value := headers.get(b"content-range")) is None:
        return False
    found = parse_content_range(value)
    return found[:2] != (0, found[2]) if found else b"-" in value and b"/" in value


def length_around(status: int, headers: Headers, length: int | None, span: Span) -> int | None:
    """The object's length, if the body is just the span that was asked for."""
    found = parse_content_range(headers.get(b"content-range"))
    # A coding may have been applied to the object, or to the piece.
    if found is None or found[:2] != (span[0], min(span[1], found[2])) or coding_of(headers):
        return None
    fits = length == found[1] - found[0]
    return found[2] if (status == 200 and fits) or (status == 206 and (fits or length is None)) else None


def is_whole(headers: Headers, length: int | None, span: Span) -> bool:
    """Whether a 200 is known to have ignored the span."""
    if length is None or is_part(headers) or coding_of(headers):
        return False
    if not span[0]:
        return length != span[1]
    return length > span[1] - span[0] and b"bytes" not in headers.tokens(b"accept-ranges")
