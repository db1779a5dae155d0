"""What a purge asks for."""

from dataclasses import dataclass
from enum import StrEnum


class Scope(StrEnum):
    URL = "url"
    PREFIX = "prefix"
    TAG = "tag"


@dataclass(frozen=True, slots=True)
class Purge:
    """`subject` is a cache key, the start of cache keys (`/example.com/` is a site), or a `tag_subject`."""

    scope: Scope
    subject: bytes
    soft: bool = False


def tag_subject(site: bytes, tag: bytes) -> bytes:
    """An empty `site` stands for every site."""
    return site + b" " + tag


def position_at(seconds: float) -> int:
    """Purges are ordered by *position*: Redis's stream ID, milliseconds and sequence, as one number."""
    return int(seconds * 1000) << 20
