"""Conditional and range requests (RFC 9110, sections 13 and 14), as pure functions."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC
from email.utils import parsedate_to_datetime

_TAG = re.compile(r'(W/)?("[^"]*")')
_ONE_RANGE = re.compile(r"bytes=[ \t]*([0-9]{0,30})-([0-9]{0,30})", re.IGNORECASE)


@dataclass(frozen=True)
class Validators:
    """The ETag and modification time that a request's conditions are checked against."""

    etag: str
    """Strong, with its quotes."""
    modified: int | None


def _seconds(date: str) -> int | None:
    try:
        moment = parsedate_to_datetime(date)
        return int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    except (ValueError, OverflowError):
        return None


def _lists(field: str, etag: str, *, weak_counts: bool) -> bool:
    return field == "*" or any(tag == etag and (weak_counts or not weak) for weak, tag in _TAG.findall(field))


def _changed_since(date: str | None, current: Validators) -> bool | None:
    """None if there is no telling."""
    since = _seconds(date) if date else None
    return None if since is None or current.modified is None else current.modified > since


def precondition_status(request: Mapping[str, str], current: Validators) -> int | None:
    """412, 304, or None to go on, in the order of section 13.2.2. Field names are in lower case."""
    if "if-match" in request:
        if not _lists(request["if-match"], current.etag, weak_counts=False):
            return 412
    elif _changed_since(request.get("if-unmodified-since"), current):
        return 412
    if "if-none-match" in request:
        return 304 if _lists(request["if-none-match"], current.etag, weak_counts=True) else None
    return 304 if _changed_since(request.get("if-modified-since"), current) is False else None


def requested_range(request: Mapping[str, str], current: Validators, size: int) -> range | None:
    """The bytes asked for (empty if none of them exists), or None to send everything.

    Section 14.2 lets a server ignore `Range`; this one does when it is malformed or has several parts.
    """
    match = _ONE_RANGE.fullmatch(request.get("range", ""))
    if not match or not (match[1] or match[2]):
        return None
    condition = request.get("if-range", current.etag)
    if condition != current.etag and (current.modified is None or _seconds(condition) != current.modified):
        return None
    if not match[1]:
        return range(max(0, size - int(match[2])), size) if size else None
    if not match[2]:
        return range(int(match[1]), size)
    first, last = int(match[1]), int(match[2])
    return range(first, min(last + 1, size)) if first <= last else None
