"""Reads header lists: pairs of bytes, with names in any case."""

import re
from collections.abc import Collection, Sequence

Headers = Sequence[tuple[bytes, bytes]]
HeaderList = list[tuple[bytes, bytes]]

_CHARSET = re.compile(r"""charset\s*=\s*["']?([^\s;,"']+)""", re.IGNORECASE)


def field(headers: Headers, name: bytes) -> str:
    """All lines of one header, joined with commas."""
    return ", ".join(value.decode("latin-1").strip() for key, value in headers if key.lower() == name)


def members(headers: Headers, name: bytes) -> list[str]:
    """The lower-cased members of a list-valued header."""
    return [member for part in field(headers, name).lower().split(",") if (member := part.strip())]


def without(headers: Headers, names: Collection[bytes]) -> HeaderList:
    return [(key, value) for key, value in headers if key.lower() not in names]


def varying_on(headers: Headers, *names: str) -> HeaderList:
    listed = members(headers, b"vary")
    missing = ", ".join(name for name in names if name.lower() not in listed)
    return [*headers, (b"vary", missing.encode())] if missing else list(headers)


def media_type(headers: Headers) -> str:
    return field(headers, b"content-type").partition(";")[0].strip().lower()


def charset_in(content_type: str) -> str:
    match = _CHARSET.search(content_type)
    return match[1] if match else ""
