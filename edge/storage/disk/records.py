"""What is written, as bytes and checksums."""

import json
import struct
from dataclasses import dataclass
from typing import NamedTuple

from xxhash import xxh3_64_digest, xxh3_64_intdigest

from edge.caching.directives import response_directives
from edge.caching.freshness import Freshness
from edge.caching.variants import Variant
from edge.http.headers import Headers
from edge.storage.entry import Entry
from edge.storage.purges import Verdict

# Slices are the parts from 0 up.
HEAD = -1
COPIES = {b"gzip": -2, b"br": -3}
_CHECKSUM_BYTES = 8


class Name(NamedTuple):
    key: bytes
    version: int
    part: int


class Head(NamedTuple):
    meta: bytes
    variant: int
    requested_at: float


@dataclass(slots=True, frozen=True)
class Put:
    name: Name
    body: bytes | None
    head: Head | None = None

    @property
    def size(self) -> int:
        return len(self.body or b"") + (len(self.head.meta) if self.head else 0)


@dataclass(slots=True, frozen=True)
class Drop:
    key: bytes
    # None stands for every version.
    version: int | None


Change = Put | Drop


def number_of(text: bytes) -> int:
    """Fits SQLite's signed integers."""
    return xxh3_64_intdigest(text) >> 1


def checksum(name: Name, data: bytes) -> bytes:
    """Seeded with the name, so that sound bytes in the wrong place fail too."""
    return xxh3_64_digest(data, xxh3_64_intdigest(struct.pack("<qq", name.version, name.part) + name.key))


def head_of(entry: Entry) -> Head:
    secure, fields, coding, offered, by_offer = entry.variant
    variant = [secure, fields, coding, offered, by_offer]
    facts = [entry.key, entry.status, entry.reason, variant, entry.freshness.born, entry.requested_at]
    facts += [entry.length, entry.slice_size, entry.body is not None, entry.position, entry.doubt]
    text = _encode(facts).encode() + b"\n" + entry.block
    meta = checksum(Name(entry.key, entry.version, HEAD), text) + text
    return Head(meta, number_of(_encode(variant).encode()), entry.requested_at)


def entry_of(name: Name, meta: bytes) -> tuple[Entry, bool] | None:
    """The entry without its body, and whether that is in one piece. `Cache.check` gives it a lifetime."""
    text = meta[_CHECKSUM_BYTES:]
    if checksum(name, text) != meta[:_CHECKSUM_BYTES]:
        return None
    facts, _, block = text.partition(b"\n")
    key, status, reason, variant, born, requested_at, length, slice_size, whole, position, doubt = json.loads(
        facts
    )
    if _raw(key) != name.key:
        return None
    secure, fields, coding, offered, by_offer = variant
    fields = tuple((_raw(field), None if value is None else _raw(value)) for field, value in fields)
    entry = Entry(
        key=name.key,
        status=status,
        reason=_raw(reason),
        variant=Variant(secure, fields, _raw(coding), tuple(map(_raw, offered)), by_offer),
        freshness=Freshness(born, born, response_directives(Headers.parse(block))),
        policy=None,
        length=length,
        version=name.version,
        slice_size=slice_size,
        position=position,
        requested_at=requested_at,
    )
    entry.block, entry.doubt = block, Verdict(doubt)
    return entry, whole


_encode = json.JSONEncoder(separators=(",", ":"), default=lambda raw: raw.decode("latin-1")).encode


def _raw(text: str) -> bytes:
    return text.encode("latin-1")
