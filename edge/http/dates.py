"""HTTP dates (RFC 9110 §5.6.7)."""

import re
import time
from datetime import UTC, datetime
from email.utils import formatdate
from functools import lru_cache

_MONTHS = b"jan feb mar apr may jun jul aug sep oct nov dec".split()
_CLOCK = rb"(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>[0-5]\d|60)"
_FORMS = [
    re.compile(rb"[a-z]{3}, (?P<day>\d\d?) (?P<month>[a-z]{3}) (?P<year>\d{4}) %b gmt" % _CLOCK),
    re.compile(rb"[a-z]{3,9}, (?P<day>\d\d)-(?P<month>[a-z]{3})-(?P<year>\d\d|\d{4}) %b gmt" % _CLOCK),
    re.compile(rb"[a-z]{3} (?P<month>[a-z]{3}) (?P<day>[ \d]\d) %b (?P<year>\d{4})" % _CLOCK),
]
_LONGEST = 40


def parse_date(value: bytes | None) -> int | None:
    return _parse(value) if value and len(value) <= _LONGEST else None


@lru_cache(maxsize=256)
def _parse(value: bytes) -> int | None:
    match = next(filter(None, (form.fullmatch(value.lower()) for form in _FORMS)), None)
    if match is None:
        return None
    year = int(match["year"])
    if len(match["year"]) == 2:
        latest = time.gmtime().tm_year + 50
        year = latest - (latest - year) % 100
    day, hour, minute, second = (int(match[part]) for part in ("day", "hour", "minute", "second"))
    try:
        month = _MONTHS.index(match["month"]) + 1
        return int(datetime(year, month, day, hour, minute, min(second, 59), tzinfo=UTC).timestamp())
    except ValueError:
        return None


@lru_cache(maxsize=4)
def format_date(seconds: int) -> bytes:
    return formatdate(seconds, usegmt=True).encode()
