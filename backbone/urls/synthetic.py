"""A catalogue of any size with no files: a path says how long its body is, and fixes every byte of it."""

import random
import re
from collections.abc import Iterator
from functools import cache
from hashlib import blake2b
from urllib.parse import quote

PREFIX = "/_synthetic/"
MAX_BYTES = 256 * 2**20

# A prime, so that a slice delivered at the wrong offset never looks right.
_PERIOD = 1_000_003
_PATH = re.compile(rf"{PREFIX}([0-9]{{1,9}})/.+")


def target_for(name: str, size: int) -> str:
    return f"{PREFIX}{min(size, MAX_BYTES)}/{quote(name.lstrip('/'), errors='replace')[:1000] or 'index'}"


def size_of(path: str) -> int | None:
    match = _PATH.fullmatch(path)
    return int(match[1]) if match and int(match[1]) <= MAX_BYTES else None


@cache
def _noise() -> bytes:
    return random.Random(1).randbytes(_PERIOD) * 2


def phase_of(path: str) -> int:
    """Where in the endless noise this path's body starts."""
    return int.from_bytes(blake2b(path.encode(), digest_size=8).digest()) % _PERIOD


def pieces(phase: int, span: range, most: int = 256 * 1024) -> Iterator[bytes]:
    for offset in span[::most]:
        start = (phase + offset) % _PERIOD
        yield _noise()[start : start + min(most, span.stop - offset)]


def matches(phase: int, offset: int, data: bytes) -> bool:
    if len(data) > _PERIOD:
        return matches(phase, offset, data[:_PERIOD]) and matches(phase, offset + _PERIOD, data[_PERIOD:])
    return _noise().startswith(data, (phase + offset) % _PERIOD)
