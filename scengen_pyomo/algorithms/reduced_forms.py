"""Extensive forms of a few rows, which stand in for all by the outcomes seen so far."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.cluster.vq import kmeans2

from ..data.features import row_features
from ..data.table import Table
from ..generators.matching import select
from ..lp.batches import Blocks
from ..lp.highs import SMALL_MIP_OPTIONS
from ..lp.result import Result
from ..lp.scaling import Scaling
from ..model.risk import CVaR, risk_averse
from ..program.array_form import ArrayForm, array_form
from ..program.extensive import form_of, highs_options, on_arrays, solve_extensive
from ..program.recourse import RecourseEvaluator
from ..program.stochastic_program import CompiledProblem
from ..support.clock import Clock
from .bounds import Bounds

# A solve whose bound holds for all rows. On the arrays it may run in a thread.
Job = Callable[[Clock], Result]

_GAP, _MOST_NODES = 1e-3, 1_000
_FIRST_SECONDS, _LARGEST_FIRST = 0.15, 10  # In the rough seconds of `WorkEstimate`.


class ReducedForms:
    """`own` are the solver's own options."""

    def __init__(
        self,
        evaluator: RecourseEvaluator,
        table: Table,
        risk: CVaR | None,
        bounds: Bounds,
        own: Mapping[str, Any],
    ) -> None:
        self._evaluator, self.table, self._risk = evaluator, table, risk
        self._bounds, self._own = bounds, own
        self._rng = np.random.default_rng(0)

    @property
    def first_size(self) -> int:
        work = self._evaluator.model.work
        quick = [
            n for n in range(_LARGEST_FIRST + 1) if work.to_optimise(n, quick=True) < _FIRST_SECONDS
        ]
        return max([2, *quick])

    def whole_form(self) -> ArrayForm | None:
        return form_of(self._whole, self.table.weights)

    @cached_property
    def means_give_a_bound(self) -> bool:
        """So they do, by Jensen's inequality, if the cost is convex in what varies by row."""
        rows = self._whole.linear_rows if on_arrays(self._whole) else None
        if rows is None or len(rows.batches) > 1:
            return False
        return not Blocks.of(rows.batches[0]).varies & {"cost", "W"}

    def job(
        self, size: int, *, relaxed: bool, first: bool = False, any_will_do: bool = False
    ) -> Job:
        """On chosen rows, or on all. `relaxed` lets the second stage's integers go."""
        bounds, whole = self._bounds, size >= len(self.table)
        evaluator, probabilities = self._whole, self.table.weights
        if not whole:
            costs = np.reshape(bounds.outcomes, (-1, len(self.table))).T
            chosen = select(self.table, size, costs, np.empty(0, dtype=np.int64), self._rng)
            evaluator, probabilities = (
                RecourseEvaluator(self._model, chosen.values),
                chosen.probabilities,
            )
        gap = bounds.gap / 2 if whole else 10 * _GAP if first else _GAP
        form = form_of(evaluator, probabilities) if on_arrays(evaluator) else None
        if form is None:
            solve = partial(solve_extensive, evaluator, probabilities, gap, own=self._own)
            return self._for_all_rows(solve, whole)
        limits: dict[str, Any] = {} if whole else {"mip_max_nodes": _MOST_NODES}
        limits |= {**SMALL_MIP_OPTIONS, "mip_max_nodes": 10} if first and not whole else {}
        limits = {"mip_max_improving_sols": 1} if any_will_do else limits
        form = form.with_relaxed_recourse() if relaxed else form
        options = limits | highs_options(gap, self._own)
        return self._for_all_rows(partial(form.solve, options, start=bounds.decision), whole)

    def job_on_means(self, size: int) -> Job:
        """On the means of clusters of rows that are alike, in their cells and their outcomes."""
        assert self._whole.linear_rows is not None
        (batch,), weights = self._whole.linear_rows.batches, self.table.weights
        outcomes = np.reshape(self._bounds.outcomes, (-1, len(weights))).T
        finite = outcomes[batch.rows][:, np.isfinite(outcomes).all(axis=0)]
        blocks = row_features(self.table, batch.rows), finite
        points = np.hstack([b / (np.sqrt(b.var(axis=0).sum()) or 1) for b in blocks])
        with warnings.catch_warnings(action="ignore"):  # A cluster may end up empty.
            labels = kmeans2(points, size, minit="++", rng=self._rng)[1]
        labels = np.unique(labels, return_inverse=True)[1]
        probabilities = np.bincount(labels, weights[batch.rows])
        within = weights[batch.rows] / probabilities[labels]
        table = sparse.csr_array((within, (labels, np.arange(len(labels))))) @ batch.table
        means = replace(batch, rows=np.arange(len(probabilities)), table=table)
        form = array_form([means], probabilities).with_relaxed_recourse()
        options = {"mip_max_nodes": _MOST_NODES} | highs_options(_GAP, self._own)
        return self._for_all_rows(partial(form.solve, options, start=self._bounds.decision), True)

    def _for_all_rows(self, solve: Job, bounds: bool) -> Job:
        def job(clock: Clock) -> Result:
            found = solve(clock)
            point = (
                None
                if found.point is None
                else found.point[: len(self._evaluator.first_stage.names)]
            )
            valid = bounds or found.status == "infeasible"  # These are real rows.
            return replace(found, point=point, bound=found.bound if valid else -math.inf)

        return job

    @cached_property
    def _model(self) -> CompiledProblem:
        """With CVaR's threshold after the first stage, and in the same units."""
        model = self._evaluator.model
        if self._risk is None:
            return model
        return CompiledProblem(risk_averse(model.scaled, self._risk), self.table.frame, Scaling())

    @cached_property
    def _whole(self) -> RecourseEvaluator:
        return (
            self._evaluator
            if self._risk is None
            else RecourseEvaluator(self._model, self.table.frame)
        )
