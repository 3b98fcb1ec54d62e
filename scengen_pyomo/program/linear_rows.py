"""A table's rows as compiled linear models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ..lp.batches import Blocks, settle
from ..lp.simplex.sweep import recourse_rows, sweep
from ..model.standard_form import Pattern, ScenarioBatch
from ..support.runtime import in_threads, progress

_BOUND_GAP = 1e-5
_TASK_SECONDS = 0.02


class LinearRows:
    def __init__(self, batches: Sequence[ScenarioBatch]) -> None:
        self.batches = batches
        self._count = sum(len(batch.rows) for batch in batches)

    def take(self, rows: np.ndarray) -> LinearRows:
        batches = []
        for batch in self.batches:
            member = np.full(self._count, -1)
            member[batch.rows] = np.arange(len(batch.rows))
            if len(places := np.flatnonzero(member[rows] >= 0)):
                batches.append(replace(batch.members(member[rows[places]]), rows=places))
        return LinearRows(batches)

    def costs(self, decisions: np.ndarray) -> np.ndarray:
        return self._solve(self.batches, np.ascontiguousarray(decisions), 0.0, 0)[0]

    def bounds(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        priced = [batch.priced(prices[batch.rows]) for batch in self.batches]
        bounds, points = self._solve(priced, np.empty((1, 0)), _BOUND_GAP, prices.shape[1])
        return bounds[:, 0], points

    def first_stage_costs(self) -> np.ndarray:
        """Rows by variables: the objective's coefficients."""
        k = self.batches[0].pattern.first
        costs = np.empty((self._count, k))
        for batch in self.batches:
            costs[batch.rows] = batch.entries(np.arange(k))
        return costs

    def _solve(
        self, batches: Sequence[ScenarioBatch], decisions: np.ndarray, gap: float, kept: int
    ) -> tuple[np.ndarray, np.ndarray]:
        costs, points = np.empty((self._count, len(decisions))), np.zeros((self._count, kept))
        # The split depends on the model alone, so the last digits do not depend on the machine.
        step = max(
            1, int(_TASK_SECONDS / (pair_seconds(batches[0].pattern) * max(len(decisions), 1)))
        )
        pieces = [
            (batch.members(slice(start, start + step)), index)
            for index, batch in enumerate(batches)
            for start in range(0, len(batch.rows), step)
        ]
        per_task = max(1, step * len(pieces) // self._count)

        blocks = cache(lambda index: Blocks.of(batches[index]))

        def solve(task: Sequence[tuple[ScenarioBatch, int]]) -> None:
            for piece, index in task:
                optima, duals = np.zeros((len(piece.rows), kept)), np.zeros((len(piece.rows), 0))
                found = sweep(piece, decisions, optima, duals)
                if np.isnan(found).any():
                    settle(piece, blocks(index), decisions, found, gap, optima, duals)
                costs[piece.rows], points[piece.rows] = found, optima
                bar.update(len(piece.rows))

        with progress("evaluating", total=self._count) as bar:
            in_threads(solve, [pieces[i : i + per_task] for i in range(0, len(pieces), per_task)])
        return costs, points


def pair_seconds(pattern: Pattern) -> float:
    """A rough time to value one decision in one row, from the model's shape alone."""
    entries = int(recourse_rows(pattern).sum()) * (len(pattern.integer) - pattern.first)
    seconds = 1e-6 + 1e-8 * len(pattern.columns) + min(2e-9 * entries, 1e-7 * len(pattern.columns))
    # A search grows with both the cost of a node and the number of variables to branch on.
    return seconds * (1 + int(pattern.integer[pattern.first :].sum()) / 6)
