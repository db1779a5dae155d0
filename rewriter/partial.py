"""Answers that hold less than a whole rewritten document: to HEAD, to a range, or without room to rewrite.

None of them may give a cache a part, length or validator of the original for one of the rewritten document.
"""

import re

from rewriter.documents import MAX_DOCUMENT_BYTES, Rewriter
from rewriter.headers import HeaderList, Headers, field, without
from rewriter.responses import is_rewritable, rewritten_headers

_CONTENT_RANGE = re.compile(r"bytes ([0-9]{1,18})-([0-9]{1,18})/([0-9]{1,18})", re.IGNORECASE)
_FOR_CACHES = frozenset(
    b"accept-ranges cache-control cdn-cache-control etag expires last-modified surrogate-control vary".split()
)
RANGE_FIELDS = frozenset({b"range", b"if-range"})


def is_document_part(
    status: int, headers: Headers, request: Headers, max_bytes: int = MAX_DOCUMENT_BYTES
) -> bool:
    """Whether it is a range of something that would be rewritten if it came whole."""
    if status != 206:
        return False
    span = _CONTENT_RANGE.fullmatch(field(headers, b"content-range"))
    return is_rewritable(200, headers, request, max_bytes) and not (span and int(span[3]) > max_bytes)


def as_whole(headers: Headers) -> HeaderList | None:
    """The headers of a 200, if this range is all that there is."""
    span = _CONTENT_RANGE.fullmatch(field(headers, b"content-range"))
    is_all = span and int(span[1]) == 0 and int(span[2]) + 1 == int(span[3])
    return without(headers, {b"content-range"}) if is_all else None


def resumes_by_date(request: Headers) -> bool:
    """The rewritten document has the original's date, so this client may hold its start. Its tag would not match."""
    condition = field(request, b"if-range")
    return bool(condition) and not condition.startswith(('"', "W/"))


def head_headers(rewriter: Rewriter, headers: Headers) -> HeaderList:
    """For HEAD on a document. Only the body could tell its length."""
    return rewritten_headers(rewriter, headers, None)


def for_one_use(headers: Headers) -> HeaderList:
    """For original bytes where rewritten ones were due. `Vary` holds where a cache is told to ignore the rest."""
    return [*without(headers, _FOR_CACHES), (b"cache-control", b"no-store"), (b"vary", b"*")]
