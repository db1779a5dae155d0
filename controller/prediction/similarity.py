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


@dataclass(frozen=True)
class Usage:
    """Who has had what, as ones: users × items, and the same transposed."""

    by_user: Matrix
    by_item: Matrix

    @classmethod
    def of(cls, users: Ints, items: Ints, shape: tuple[int, int]) -> "Usage":
        places = users.astype(np.int32), items.astype(np.int32)
        by_user = Matrix((np.ones(len(users), dtype=np.float32), places), shape=shape)
        by_user.data[:] = 1
        return cls(by_user, by_user.T.tocsr())


def keep_largest(matrix: Matrix, count: int) -> Matrix:
    """In each row. Of equal values, those in the first columns stay."""
    keep, starts = np.ones(matrix.nnz, dtype=bool), matrix.indptr.tolist()
    for row in np.flatnonzero(np.diff(matrix.indptr) > count).tolist():
        span = slice(starts[row], starts[row + 1])
        values = matrix.data[span]
        least = np.partition(values, -count)[-count]
        kept, ties = values > least, np.flatnonzero(values == least)
        kept[ties[np.argsort(matrix.indices[span][ties])[: count - np.count_nonzero(kept)]]] = True
        keep[span] = kept
    lengths = np.minimum(np.diff(matrix.indptr), count)
    return Matrix(
        (matrix.data[keep], matrix.indices[keep], np.append(0, lengths.cumsum())), shape=matrix.shape
    )


def neighbours_of(usage: Usage, job: tuple[Ints, int]) -> Matrix:
    """A row for each of some items, with the similarities of its nearest neighbours."""
    items, count = job
    shared, audiences = usage.by_item[items] @ usage.by_user, np.diff(usage.by_item.indptr).astype(np.float32)
    own = np.repeat(items, np.diff(shared.indptr))
    shared.data /= audiences[own] + audiences[shared.indices] - shared.data
    shared.data[own == shared.indices] = 0
    shared.eliminate_zeros()
    return keep_largest(shared, count)


def blocks(work: NDArray[np.floating], limit: float) -> list[Ints]:
    """Cuts a list of jobs into runs of about `limit` work."""
    cuts = np.flatnonzero(np.diff(work.cumsum(dtype=float) // limit)) + 1
    return np.split(np.arange(len(work)), cuts)


def similarities(usage: Usage, items: Ints, count: int, engine: Engine) -> Matrix:
    pairs = usage.by_item[items] @ np.diff(usage.by_user.indptr).astype(np.float32)
    jobs = [(items[block], count) for block in blocks(pairs, PAIRS_A_TASK)]
    return Matrix(sparse.vstack(engine.map(neighbours_of, usage, jobs), format="csr"))
