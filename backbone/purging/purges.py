"""What a purge asks for, and the records in which purges are logged and journalled."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum

SEQUENCE_BITS = 20


class Scope(StrEnum):
    """What a purge selects objects by."""

    URL = "url"
    PREFIX = "prefix"
    TAG = "tag"


@dataclass(frozen=True, slots=True)
class Purge:
    """One instruction to remove cached objects or, if `soft`, to make them stale.

    `subject` is a cache key, the start of cache keys (`/example.com/` is a site), or a `tag_subject`.
    """

    scope: Scope
    subject: bytes
    soft: bool = False


def tag_subject(site: bytes, tag: bytes) -> bytes:
    """An empty `site` stands for every site."""
    return site + b" " + tag


def position_at(seconds: float) -> int:
    """Purges are ordered by *position*: Redis's stream ID, milliseconds and sequence, as one number."""
    return int(seconds * 1000) << SEQUENCE_BITS


@dataclass(frozen=True, slots=True)
class Record:
    """The purges at one position of the log. Whoever has not reached `previous` has missed something."""

    position: int
    previous: int
    purges: tuple[Purge, ...] = ()

    @classmethod
    def gap(cls, position: int) -> "Record":
        """Stands for whatever may have been purged up to `position`."""
        return cls(position, previous=position)


def encode_purges(purges: Iterable[Purge]) -> bytes:
    rows = [(purge.scope, purge.subject.decode("latin-1"), purge.soft) for purge in purges]
    return json.dumps(rows, separators=(",", ":")).encode()


def decode_purges(text: bytes) -> tuple[Purge, ...]:
    """Raises ValueError."""
    try:
        return tuple(
            Purge(Scope(scope), subject.encode("latin-1"), bool(soft))
            for scope, subject, soft in json.loads(text)
        )
    except (TypeError, AttributeError) as error:
        raise ValueError("not a list of purges") from error
