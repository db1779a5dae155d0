"""What an answer to the edge's own Range holds (§3.3). An origin's status does not settle that."""

from edge.http.codings import coding_of
from edge.http.headers import Headers
from edge.http.ranges import Span, parse_content_range

# Any other status could be the origin's opinion of the range, and not of the object.
ABOUT_THE_OBJECT = frozenset({200, 300, 301, 302, 303, 307, 308, 404, 410})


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
