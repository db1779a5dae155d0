"""The visits that the controller remembers, and the objects that make up each title."""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from backbone.prefetching.plans import VisitBatch, Wanted
from backbone.prefetching.titles import title_of
from controller.prediction.forecast import Visits
from controller.prediction.similarity import Ints

MAX_VISITS = 500_000
MAX_OBJECTS_A_TITLE = 200


class _Chunk(NamedTuple):
    # Its ID in Redis's stream: milliseconds and sequence.
    stream_id: tuple[int, int]
    visits: Visits


class Ledger:
    """Keeps recent visits for the forecast, with visitors, titles and regions as numbers."""

    def __init__(self) -> None:
        self._chunks: deque[_Chunk] = deque()
        self._count = 0
        self._users: dict[str, int] = {}
        self.titles: dict[str, int] = {}
        self.regions: dict[str, int] = {}
        # By title. Of a long video, the objects seen first, which are its opening.
        self.objects: list[dict[str, Wanted]] = []

    def add(self, batches: Iterable[tuple[tuple[int, int], VisitBatch]]) -> int:
        """How many visits were new. A video's many segments are one."""
        before, seen = self._count, set[tuple[int, int]]()
        for stream_id, batch in batches:
            titles, rows = [self._title(wanted) for wanted in batch.objects], []
            for visitor, index in batch.visits:
                if (row := (self._users.setdefault(visitor, len(self._users)), titles[index])) not in seen:
                    seen.add(row)
                    rows.append(row)
            users, asked = np.array(rows, dtype=np.int64).reshape(-1, 2).T
            region = self.regions.setdefault(batch.cluster, len(self.regions))
            visits = Visits(users, asked, np.full(len(rows), region), np.full(len(rows), batch.weight))
            self._chunks.append(_Chunk(stream_id, visits))
            self._count += len(rows)
        return self._count - before

    def _title(self, wanted: Wanted) -> int:
        number = self.titles.setdefault(title_of(wanted.key), len(self.titles))
        if number == len(self.objects):
            self.objects.append({})
        parts = self.objects[number]
        if wanted.key in parts or len(parts) < MAX_OBJECTS_A_TITLE:
            parts[wanted.key] = wanted._replace(
                position=max(wanted.position, parts.get(wanted.key, wanted).position)
            )
        return number

    @property
    def oldest(self) -> tuple[int, int] | None:
        return self._chunks[0].stream_id if self._chunks else None

    def visits(self) -> Visits:
        columns = zip(*(vars(chunk.visits).values() for chunk in self._chunks), strict=True)
        return Visits(*map(np.concatenate, columns))

    def sizes(self) -> Ints:
        return np.array([sum(part.size for part in parts.values()) for parts in self.objects], dtype=np.int64)

    def forget(self, before_ms: float) -> Ints | None:
        """If titles were renumbered, the old numbers of those that are left."""
        forgot = False
        while self._chunks and (self._count > MAX_VISITS or self._chunks[0].stream_id[0] < before_ms):
            self._count -= len(self._chunks.popleft().visits.users)
            forgot = True
        if not forgot:
            return None
        left = self.visits() if self._chunks else Visits(*np.zeros((4, 0), dtype=np.int64))
        users, titles = np.unique(left.users), np.unique(left.titles)
        for chunk in self._chunks:
            chunk.visits.users[:] = np.searchsorted(users, chunk.visits.users)
            chunk.visits.titles[:] = np.searchsorted(titles, chunk.visits.titles)
        self._users, self.titles = _kept(self._users, users), _kept(self.titles, titles)
        self.objects = [self.objects[number] for number in titles]
        return titles


def _kept(numbers: dict[str, int], kept: Ints) -> dict[str, int]:
    names = list(numbers)
    return {names[old]: new for new, old in enumerate(kept.tolist())}
