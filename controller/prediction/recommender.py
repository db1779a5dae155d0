"""Scores an item for a user by its mean similarity to what that user has had, the latest counting most."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from controller.engine import Engine
from controller.prediction.similarity import (
    PAIRS_A_TASK,
    Ints,
    Matrix,
    blocks,
    keep_largest,
    similarities,
    usage_of,
)

# An older part of a history costs its square in time, and says little.
MAX_HISTORY = 2000
# With many items, each keeps fewer neighbours.
MAX_SIMILARITIES = 20_000_000
_NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class Method:
    """The recommender's settings: how fast a history fades, and how many similar items count."""

    # Each item of a history counts this much of the one after it. 1 is the plain method.
    decay: float = 0.8
    neighbours: int = 3000


PLAIN = Method(decay=1.0)
DEFAULT = Method()


def ages(users: Ints) -> Ints:
    """For events in order of time: how many of the same user's follow each."""
    order = np.argsort(users, kind="stable")
    result = np.empty(len(users), dtype=np.int64)
    result[order] = np.bincount(users).cumsum()[users[order]] - 1 - np.arange(len(users))
    return result


def latest_of_each(users: Ints, items: Ints) -> Ints:
    """The positions, in order, of each user's last request for each item."""
    _, from_end = np.unique((users * (items.max(initial=0) + 1) + items)[::-1], return_index=True)
    return np.sort(len(users) - 1 - from_end)


def best_unseen(similar: Matrix, job: tuple[Matrix, Matrix, int]) -> Matrix:
    weights, seen, count = job
    # Cut first, with room for all that a user has seen: taking those out of full rows costs as much as scoring.
    scores = keep_largest(weights @ similar, count + np.diff(seen.indptr))
    scores = scores - scores.multiply(seen)
    scores.eliminate_zeros()
    return keep_largest(Matrix(scores), count)


def recommend(
    users: Ints, items: Ints, shape: tuple[int, int], wanted: Ints, count: int, method: Method, engine: Engine
) -> Matrix:
    """From events in order of time: a row for each `wanted` user, with the scores of `count` items new to them."""
    latest = latest_of_each(users, items)
    users, items = users[latest], items[latest]
    age = ages(users)
    usage = usage_of(users[age < MAX_HISTORY], items[age < MAX_HISTORY], shape)
    weights = np.float32(method.decay) ** age.astype(np.float32)
    counts = (age < MAX_HISTORY) & (weights >= _NEGLIGIBLE) & np.isin(users, wanted)
    sources, columns = np.unique(items[counts], return_inverse=True)
    weights = (weights[counts] / np.bincount(users[counts], weights[counts], shape[0])[users[counts]]).astype(
        np.float32
    )
    profiles = Matrix(
        (weights, (users[counts].astype(np.int32), columns.astype(np.int32))), shape=(shape[0], len(sources))
    )[wanted]
    neighbours = max(1, min(method.neighbours, MAX_SIMILARITIES // max(1, len(sources))))
    similar = similarities(usage, sources, neighbours, engine)
    seen = (usage if age.max(initial=0) < MAX_HISTORY else usage_of(users, items, shape))[wanted]
    work = np.minimum(np.diff(profiles.indptr) * float(neighbours), 4 * shape[1])
    jobs = [(profiles[block], seen[block], count) for block in blocks(work, PAIRS_A_TASK)]
    return Matrix(sparse.vstack(engine.map(best_unseen, similar, jobs), format="csr"))


def confident(scores: Matrix, least: int, threshold: float) -> Matrix:
    """The adaptive list: each user's best `least`, and the others that reach the threshold."""
    above = scores.copy()
    above.data[above.data < threshold] = 0
    above.eliminate_zeros()
    return Matrix(above.maximum(keep_largest(scores, least))) if least else above
