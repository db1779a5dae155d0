"""Tanimoto similarity: the users that two items share, over the users that either has."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from controller.engine import Engine

Ints = NDArray[np.int64]
Matrix: TypeAlias = sparse.csr_array

# Each task counts about this many pairs, which bounds its memory.
PAIRS_A_TASK = 8_000_000
EVENTS_A_SHARD = 4_000_000


def usage_of(users: Ints, items: Ints, shape: tuple[int, int]) -> Matrix:
    """Who has had what, as ones: users × items."""
    places = users.astype(np.int32), items.astype(np.int32)
    usage = Matrix((np.ones(len(users), dtype=np.float32), places), shape=shape)
    usage.data[:] = 1
    return usage


@dataclass(frozen=True)
class Shards:
    """What the tasks that compute similarities share: the usage, cut up by user."""

    # For each shard of the users: their usage transposed, and as it is.
    pairs: list[tuple[Matrix, Matrix]]
    # By item, how many users of all shards have had it.
    audiences: NDArray[np.float32]
    neighbours: int


def keep_largest(matrix: Matrix, most: int | Ints) -> Matrix:
    """In each row. Of equal values, those in the first columns stay."""
    keep, starts = np.ones(matrix.nnz, dtype=bool), matrix.indptr.tolist()
    counts = np.broadcast_to(most, matrix.shape[0])
    for row in np.flatnonzero(np.diff(matrix.indptr) > counts).tolist():
        span, count = slice(starts[row], starts[row + 1]), counts[row]
        values = matrix.data[span]
        least = np.partition(values, -count)[-count]
        kept, ties = values > least, np.flatnonzero(values == least)
        kept[ties[np.argsort(matrix.indices[span][ties])[: count - np.count_nonzero(kept)]]] = True
        keep[span] = kept
    # Narrow indices make it a third smaller.
    ends = np.append(0, np.minimum(np.diff(matrix.indptr), counts).cumsum()).astype(np.int32)
    return Matrix((matrix.data[keep], matrix.indices[keep].astype(np.int32), ends), shape=matrix.shape)


def cooccurrences(shards: Shards, job: tuple[int, Ints]) -> tuple[Ints, Matrix]:
    """A row for each of some items, with the users of one shard that it has in common with each other item."""
    shard, items = job
    by_item, by_user = shards.pairs[shard]
    return items, by_item[items] @ by_user


def nearest(shards: Shards, parts: list[tuple[Ints, Matrix]]) -> Matrix:
    """Adds up the shards, and keeps the similarities of each item's nearest neighbours."""
    (items, first), audiences = parts[0], shards.audiences
    shared = sum((part for _, part in parts[1:]), first.copy())
    own = np.repeat(items, np.diff(shared.indptr))
    shared.data /= audiences[own] + audiences[shared.indices] - shared.data
    shared.data[own == shared.indices] = 0
    shared.eliminate_zeros()
    return keep_largest(shared, shards.neighbours)


def blocks(work: NDArray[np.floating], limit: float) -> list[Ints]:
    """Cuts a list of jobs into runs of about `limit` work."""
    cuts = np.flatnonzero(np.diff(work.cumsum(dtype=float) // limit)) + 1
    return np.split(np.arange(len(work)), cuts)


def similarities(
    usage: Matrix, items: Ints, count: int, engine: Engine, shard_events: int = EVENTS_A_SHARD
) -> Matrix:
    lengths = np.diff(usage.indptr).astype(np.float32)
    parts = [usage[users] for users in blocks(lengths, shard_events)]
    audiences = np.bincount(usage.indices, minlength=usage.shape[1]).astype(np.float32)
    shards = Shards([(part.T.tocsr(), part) for part in parts], audiences, count)
    groups = [
        [(shard, items[block]) for shard in range(len(parts))]
        for block in blocks((lengths @ usage)[items], PAIRS_A_TASK * len(parts))
    ]
    return Matrix(sparse.vstack(engine.map_reduce(cooccurrences, nearest, shards, groups), format="csr"))
