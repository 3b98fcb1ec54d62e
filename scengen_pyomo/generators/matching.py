"""Scenario reduction: real rows and probabilities whose costs match those of all rows.

The costs are those of a pool of decisions, after Narum, Fairbrother and Wallace (2024).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..data.features import row_features
from ..data.table import Table, distinct_rows
from ..scenarios import ScenarioSet
from ..support.errors import DataError, notice
from ..support.runtime import one_blas_thread, progress
from ..support.tolerances import CANCELLATION, TINY_DIVISOR
from .strata import own_distribution
from .subset import Search, Subset

_MOST_CANDIDATES = 2_500
# Shares of the loss, beside 1 for the error of the objective itself.
_REGRET_WEIGHT = 0.1
_DATA_WEIGHT = 0.005
_RIDGE = 1e-4
_FIRST_TRIES = 12
_LATER_TRIES = 3
_PATIENCE = 8
_CLOSE_RIVAL = 0.05  # In standard deviations of the difference from the best decision.
_ERROR_WEIGHT = 0.15  # What an error in the objective counts, beside the decision's own cost.
_NONE = np.empty(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Verdict:
    """The cost in every row of the decision that a selection leads to, and more costs to fit."""

    costs: np.ndarray
    to_fit: np.ndarray


# From rows and their probabilities to a verdict, or to None once the budget is spent.
Feedback = Callable[[np.ndarray, np.ndarray], Verdict | None]


@one_blas_thread()
def select(
    table: Table,
    size: int,
    costs: np.ndarray,
    pinned: np.ndarray,
    rng: np.random.Generator,
    feedback: Feedback | None = None,
    rounds: int = 0,
) -> ScenarioSet:
    """Select rows, with the `pinned` ones. `costs` is rows by decisions, inf if infeasible."""
    if size > len(table):
        raise DataError(
            f"Cannot select {size:,} rows from {len(table):,}. "
            f"Ask for at most {len(table):,} scenarios, or use the copula method."
        )
    if (exact := own_distribution(table, size)) is not None:
        return exact
    candidates = _Candidates(table, costs, pinned, size, rng)
    search = candidates.search()
    subset = _searched(search, size, _NONE, _FIRST_TRIES, rng)
    tried: list[tuple[tuple[float, float], np.ndarray, np.ndarray]] = []
    for turn in progress("selecting", range(rounds if feedback else 0)):
        assert feedback is not None
        if turn:  # Most of the rows go each time, so that the rounds differ.
            subset = _searched(candidates.search(), size, subset.members, _LATER_TRIES, rng)
        verdict = feedback(candidates.rows[subset.members], subset.probabilities)
        if verdict is None:
            break
        tried.append((_merit(verdict.costs, table.weights), subset.members, subset.probabilities))
        merits = [merit for merit, _, _ in tried]
        if set(merits[-_PATIENCE:]) <= set(merits[:-_PATIENCE]):  # No new decision has turned up.
            break
        candidates.add(verdict.to_fit)
    if tried:
        subset = _best(tried, candidates)
    order = np.argsort(candidates.rows[subset.members])
    rows = candidates.rows[subset.members][order]
    return ScenarioSet(table.frame.iloc[rows], subset.probabilities[order], missing="keep")


def _searched(
    search: Search, size: int, start: np.ndarray, tries: int, rng: np.random.Generator
) -> Subset:
    """The best of several searches, each from a part of the last best. Large sets get fewer."""
    found: list[Subset] = []
    for _ in range(max(1, round(tries * min(1, (5 / size) ** 1.5)))):
        kept = rng.permutation(start)[: rng.integers(size // 2 + 1)]
        newcomer = rng.integers(len(search.points), size=1)
        found.append(search.run(size, np.union1d(kept, newcomer), rng))
        start = min(found, key=lambda subset: subset.loss).members
    return min(found, key=lambda subset: subset.loss)


def blocking_rows(infeasible: np.ndarray, most: int, given: np.ndarray = _NONE) -> np.ndarray:
    """Few rows that, with those `given`, rule out every decision that any row rules out.

    Decisions that fail in few rows count for more: their rows are the most extreme.
    """
    left = infeasible[:, infeasible.any(axis=0) & ~infeasible[given].any(axis=0)]
    rows: list[int] = []
    while left.shape[1] and len(rows) < most:
        rows.append(int(np.argmax(left @ (1 / left.sum(axis=0, dtype=np.float32)))))
        left = left[:, ~left[rows[-1]]]
    return np.array(rows, dtype=np.int64)


class _Candidates:
    """The candidate rows, and what is known of their outcomes against those of all rows."""

    def __init__(
        self,
        table: Table,
        costs: np.ndarray,
        pinned: np.ndarray,
        size: int,
        rng: np.random.Generator,
    ) -> None:
        self._table, self._size = table, size
        self._firsts, self._group = distinct_rows(table.frame)
        self._mass = np.bincount(self._group, table.weights)[self._group]
        self._pinned = np.unique(self._firsts[self._group[pinned]])
        self.rows = self._firsts
        most = max(_MOST_CANDIDATES, 2 * size)
        if len(self.rows) > most:
            probabilities = self._mass[self.rows]
            self.rows = rng.choice(
                self.rows, most, replace=False, p=probabilities / probabilities.sum()
            )
        self._blocks: list[np.ndarray] = []
        self._means = np.empty(0)
        self._infeasible = np.zeros((len(table), 0), dtype=bool)
        self._features = row_features(table, self.rows)
        self.add(costs)

    def add(self, costs: np.ndarray) -> None:
        means = self._table.weights @ costs
        feasible = np.isfinite(means)
        self._infeasible = np.hstack([self._infeasible, np.isinf(costs[:, ~feasible])])
        self._blocks.append(costs)
        self._means = np.append(self._means, means)

    def search(self) -> Search:
        blocking = blocking_rows(self._infeasible, self._size - len(self._pinned), self._pinned)
        pinned = np.concatenate([self._pinned, self._firsts[self._group[blocking]]])
        if len(new := np.setdiff1d(pinned, self.rows)):
            self.rows = np.concatenate([self.rows, new])
            self._features = row_features(self._table, self.rows)
        mass = self._mass[self.rows]
        # A pinned row stands at least for itself, and any other gets a little.
        floors = 0.1 * np.minimum(mass, 1 / max(len(self._firsts), self._size))
        floors = np.where(
            np.isin(self.rows, self._pinned), mass, floors * (1 - self._mass[self._pinned].sum())
        )
        points = np.hstack(
            [
                _unit(self.deviations()[0]),
                np.sqrt(_REGRET_WEIGHT) * self._regret_errors(),
                np.sqrt(_DATA_WEIGHT) * _unit(self._features),
            ]
        )
        return Search(
            _compressed(points), floors, _RIDGE, np.flatnonzero(np.isin(self.rows, pinned))
        )

    def deviations(self) -> tuple[np.ndarray, np.ndarray]:
        """Candidates by feasible decisions: the cost less its mean over all rows. And the means."""
        feasible = np.isfinite(self._means)
        costs = np.hstack([block[self.rows] for block in self._blocks])[:, feasible]
        return costs - self._means[feasible], self._means[feasible]

    def _regret_errors(self) -> np.ndarray:
        """Errors in each decision's distance from the best, as shares of that distance.

        A rival overtakes the best where its share passes 1, so close rivals count most.
        """
        deviations, means = self.deviations()
        if len(means) < 2:
            return deviations[:, :0]
        regrets = means - means.min()
        differences = deviations - deviations[:, [np.argmin(means)]]
        spreads = np.sqrt(np.mean(differences**2, axis=0))
        return _unit(
            differences
            / (regrets + _CLOSE_RIVAL * spreads + CANCELLATION * np.abs(means) + TINY_DIVISOR)
        )


def _unit(block: np.ndarray) -> np.ndarray:
    """Scaled so that a row's squared length is 1 on average."""
    length = np.sqrt(np.sum(block**2) / len(block))
    return block / length if length > TINY_DIVISOR**0.5 else block


def _compressed(points: np.ndarray, most: int = 96) -> np.ndarray:
    """The points along their main axes, roughly, by one power step from random ones."""
    if points.shape[1] <= most:
        return points
    axes = np.random.default_rng(0).normal(size=(points.shape[1], most))
    return points @ np.linalg.qr(points.T @ (points @ axes))[0]


def _merit(costs: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    feasible = np.isfinite(costs)
    return float(weights[~feasible].sum()), float(weights[feasible] @ costs[feasible])


def _best(
    tried: list[tuple[tuple[float, float], np.ndarray, np.ndarray]], candidates: _Candidates
) -> Subset:
    """The round whose decision did best on all rows, with a little regard for its fit."""
    infeasible = min(merit[0] for merit, _, _ in tried)
    if infeasible:
        notice(
            f"The decision that these scenarios lead to is infeasible in {infeasible:.2%} of the "
            "rows. More scenarios, or more rounds, would leave room for the rows that rule it out."
        )
    errors = candidates.deviations()[0]
    weight = _ERROR_WEIGHT / np.sqrt(max(errors.shape[1], 1))
    rounds = [
        Subset(
            members,
            probabilities,
            cost + weight * float(np.linalg.norm(probabilities @ errors[members])),
        )
        for (failing, cost), members, probabilities in tried
        if failing == infeasible
    ]
    return min(rounds, key=lambda subset: subset.loss)
