"""Counts the memory that documents take while they are held and rewritten."""

from contextlib import suppress
from typing import Protocol

from rewriter.codings import Decoder

DEFAULT_MEMORY_BYTES = 256 * 2**20
# Held bytes go on in pieces, so that they stay counted until a slow client has taken them.
PIECE_BYTES = 128 * 1024
# The original, its decoded text, and the result in parts and whole.
COPIES = 4
# Rounded up from the peak memory of rewriting pages that hold nothing else.
_BYTES_A_TAG = 200
_BYTES_A_URL = 800


class Budget(Protocol):
    """Memory that documents share, perhaps with a cache. A negative size gives it back."""

    def has_room(self, size: int) -> bool: ...
    def reserve(self, size: int) -> None: ...


class FixedBudget:
    """A budget for documents alone."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self.used = capacity, 0

    def has_room(self, size: int) -> bool:
        return self.used + size <= self.capacity

    def reserve(self, size: int) -> None:
        self.used += size


class Hold:
    """One document's part of a budget."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self.size = budget, 0

    def could_be(self, size: int) -> bool:
        return size <= self.size or self._budget.has_room(size - self.size)

    def resize(self, size: int) -> None:
        """Whether or not there is room: what has arrived is counted."""
        self._budget.reserve(size - self.size)
        self.size = size

    def try_resize(self, size: int) -> bool:
        if fits := self.could_be(size):
            self.resize(size)
        return fits


def work_bytes(plain: bytes) -> int:
    """An estimate of the memory that rewriting this takes."""
    lowered = plain.lower()
    urls = sum(map(lowered.count, (b"src", b"url(", b"<link")))
    return COPIES * len(plain) + _BYTES_A_TAG * plain.count(b"<") + _BYTES_A_URL * urls


def work_bytes_coded(body: bytes, coding: str, limit: int) -> int:
    """The same for a body that may be compressed, of which `limit` bytes are decoded. It blocks."""
    work, size = len(body), 0
    with suppress(ValueError):
        for plain in Decoder(coding).feed(body):
            work, size = work + work_bytes(plain), size + len(plain)
            if size > limit:
                return len(body) + size  # It is only decoded.
    return work
