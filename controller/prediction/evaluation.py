"""The evaluations of ViPeeR deliverable D4.3, sections 3.6 and 3.7. None lets a held-out event into training."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from backbone.errors import EdgewardError
from controller.engine import Engine
from controller.histories.history import History
from controller.prediction.recommender import DEFAULT, Method, ages, confident, latest_of_each, recommend
from controller.prediction.similarity import Ints, Matrix, usage_of


@dataclass(frozen=True)
class Trial:
    """The settings of one evaluation of the recommender."""

    method: Method = DEFAULT
    count: int = 10
    held_out: int = 10
    # Users with fewer items are occasional, and left out.
    min_events: int = 0
    train_share: float = 0.8
    # For adaptive lists, of which `count` is the longest.
    least: int = 3
    threshold: float = 0.25


@dataclass(frozen=True)
class Split:
    """A history's events, divided into those to train on and those to test with."""

    users: Ints
    items: Ints
    shape: tuple[int, int]
    is_test: NDArray[np.bool_]
    # Those who are scored.
    scored: Ints

    def recommended(self, trial: Trial, engine: Engine, adaptive: bool) -> Matrix:
        known = ~self.is_test
        scores = recommend(
            self.users[known], self.items[known], self.shape, self.scored, trial.count, trial.method, engine
        )
        return confident(scores, trial.least, trial.threshold) if adaptive else scores

    @property
    def truth(self) -> Matrix:
        return usage_of(self.users[self.is_test], self.items[self.is_test], self.shape)[self.scored]


def regular_events(history: History, min_events: int) -> tuple[Ints, Ints]:
    """Each user's first request for each item: asking again is no news."""
    first = len(history.users) - 1 - latest_of_each(history.users[::-1], history.items[::-1])[::-1]
    users, items = history.users[first], history.items[first]
    regular = np.bincount(users)[users] >= min_events
    if not regular.any():
        most = np.bincount(users).max()
        raise EdgewardError(
            f"no user has {min_events} different items, the most being {most}; lower --min-events or --held-out"
        )
    return users[regular], items[regular]


def latest_split(history: History, trial: Trial) -> Split:
    users, items = regular_events(history, max(trial.min_events, trial.held_out + 1))
    return Split(users, items, history.shape, ages(users) < trial.held_out, np.unique(users))


def chronological_split(history: History, trial: Trial) -> Split:
    """As in the source, it scores users who come again and have twice as many items as are recommended."""
    users, items = regular_events(history, trial.min_events)
    is_test, needed = (
        np.arange(len(users)) >= trial.train_share * len(users),
        trial.min_events or 2 * trial.count,
    )
    known = np.bincount(users[~is_test], minlength=history.shape[0])
    scored = np.intersect1d(np.flatnonzero(known >= needed), users[is_test])
    if not len(scored):
        raise EdgewardError(
            f"no user has {needed} items before the split and any after it; lower --min-events"
        )
    return Split(users, items, history.shape, is_test, scored)


def accuracy(history: History, kind: str, trial: Trial, engine: Engine) -> dict[str, float]:
    split = (chronological_split if kind == "chronological" else latest_split)(history, trial)
    recommended, truth = split.recommended(trial, engine, adaptive=kind == "adaptive"), split.truth
    right = int(recommended.multiply(truth).count_nonzero())
    precision, recall = right / max(1, recommended.nnz), right / truth.nnz
    return {
        "precision": precision,
        "recall": recall,
        "f1": 2 * precision * recall / (precision + recall) if right else 0.0,
        "users": len(split.scored),
        "recommended": recommended.nnz,
        "held_out": truth.nnz,
        "right": right,
    }


def caches(history: History, trial: Trial, sizes: list[int], engine: Engine) -> list[dict[str, float]]:
    """The share of held-out events served by a cache of the most popular items, by one of the most recommended,
    by both of them and by either."""
    split = latest_split(history, trial)
    votes = (split.items[~split.is_test], split.recommended(trial, engine, adaptive=True).indices)
    counts = [np.bincount(each, minlength=history.shape[1]) for each in votes]
    asked, rows = split.items[split.is_test], []
    for size in sizes:
        best = [np.argsort(-count, kind="stable")[: min(size, np.count_nonzero(count))] for count in counts]
        popular, recommended = (np.isin(asked, each) for each in best)
        served = {
            "popularity": popular,
            "recommender": recommended,
            "both": popular & recommended,
            "either": popular | recommended,
        }
        rows.append({"size": size} | {name: float(hits.mean()) for name, hits in served.items()})
    return rows
