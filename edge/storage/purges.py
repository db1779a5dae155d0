"""Which entries the purges so far have made out of date.

A purge only leaves a mark here, so it costs the same however much is cached. Each entry knows the position
of the last purge before its fetch began, and is compared with the marks when it is next wanted. That covers
variants, slices, the disk and fetches under way alike.
"""

import asyncio
import contextlib
import re
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator
from enum import IntEnum

from backbone.purging.purges import Purge, Scope, tag_subject
from backbone.urls.rules import split_key
from edge.http.fields import TAG, names_in
from edge.http.headers import Headers

MAX_MARKS = 100_000
MAX_SUBJECT_BYTES = 16 * 2**20
PEER_PATIENCE_SECONDS = 0.25
TAG_FIELDS = names_in(TAG)


class Verdict(IntEnum):
    """What the purges so far mean for one entry."""

    CURRENT = 0
    # It must be revalidated, but may stand in for a failing origin.
    SOFT = 1
    # A purge of it may have been missed: it must be revalidated, and is never served otherwise.
    UNKNOWN = 2
    HARD = 3


def tags_of(headers: Headers) -> list[bytes]:
    if not headers.groups & TAG:
        return []
    return [tag for name in TAG_FIELDS for tag in re.findall(rb"[^\s,]+", headers.get(name, b""))]


class PurgeMarks:
    """The bans that entries are checked against, each with its position."""

    def __init__(self, max_marks: int = MAX_MARKS) -> None:
        self.position = 0
        # Purges up to here are forgotten, or were never heard.
        self.floor = 0
        self._max_marks = max_marks
        self._marks: OrderedDict[Purge, int] = OrderedDict()
        self._subject_bytes = 0
        self._prefix_lengths: Counter[int] = Counter()
        self._moved = asyncio.Event()

    def advance(self, position: int) -> None:
        if position > self.position:
            self.position = position
            self._moved.set()
            self._moved.clear()

    async def reach(self, position: int) -> bool:
        """A peer has applied a purge at `position`. It is usually only a moment ahead."""
        if self.position < position:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(PEER_PATIENCE_SECONDS):
                    while self.position < position:
                        await self._moved.wait()
        return self.position >= position

    def add(self, purge: Purge, position: int) -> None:
        if purge not in self._marks:
            self._count(purge, 1)
        self._marks[purge] = position
        self._marks.move_to_end(purge)
        self.advance(position)
        while len(self._marks) > self._max_marks or self._subject_bytes > MAX_SUBJECT_BYTES:
            oldest, its_position = self._marks.popitem(last=False)
            self.floor = max(self.floor, its_position)
            self._count(oldest, -1)

    def _count(self, purge: Purge, change: int) -> None:
        length = len(purge.subject)
        self._subject_bytes += change * length
        if purge.scope is Scope.PREFIX:
            self._prefix_lengths[length] += change
            if not self._prefix_lengths[length]:
                del self._prefix_lengths[length]

    def rekey(self, normal_key: Callable[[bytes], bytes]) -> None:
        """The rules have changed, so a purged URL may have another key now."""
        for purge, position in list(self._marks.items()):
            if purge.scope is Scope.URL and b"?" in purge.subject:
                moved = Purge(Scope.URL, normal_key(purge.subject), purge.soft)
                if self._marks.get(moved, 0) < position:
                    self.add(moved, position)

    def names(self, key: bytes) -> bool:
        return Purge(Scope.URL, key) in self._marks or Purge(Scope.URL, key, soft=True) in self._marks

    def skip_to(self, position: int) -> None:
        """Purges up to `position` were missed."""
        self.floor = max(self.floor, position)
        self.advance(position)

    def verdict(self, key: bytes, tags: list[bytes], position: int) -> Verdict:
        if position >= self.position:
            # An entry can only be ahead if marks were lost.
            return Verdict.CURRENT if position == self.position else Verdict.UNKNOWN
        verdict = Verdict.UNKNOWN if position < self.floor else Verdict.CURRENT
        for scope, subject in self._subjects(key, tags):
            if self._marks.get(Purge(scope, subject), 0) > position:
                return Verdict.HARD
            if self._marks.get(Purge(scope, subject, soft=True), 0) > position:
                verdict = max(verdict, Verdict.SOFT)
        return verdict

    def _subjects(self, key: bytes, tags: list[bytes]) -> Iterator[tuple[Scope, bytes]]:
        yield Scope.URL, key
        yield from [(Scope.PREFIX, key[:length]) for length in self._prefix_lengths if length <= len(key)]
        for tag in tags:
            yield Scope.TAG, tag_subject(split_key(key)[0], tag)
            yield Scope.TAG, tag_subject(b"", tag)
