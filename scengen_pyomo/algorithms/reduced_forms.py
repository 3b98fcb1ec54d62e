"""Extensive forms of a few rows, which stand in for all by the outcomes seen so far."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.cluster.vq import kmeans2

from ..data.features import row_features
from ..data.table import Table
from ..generators.matching import select
from ..lp.batches import Blocks
from ..lp.highs import SMALL_MIP_OPTIONS
from ..lp.result import Result, Status
from ..model.risk import risk_averse
from ..program.extensive_form import ExtensiveForm, extensive_form
from ..program.stochastic_program import StochasticProgram
from ..support.clock import Clock
from ..support.output import caught_warnings
from ..support.threads import cached_property
from .bounds import Bounds
from .ef import leading_decision, solve_extensive
from .solution import Settings

# A solve whose bound holds for all rows. On the arrays it may run in a thread.
Job = Callable[[Clock], Result]

_GAP, _MOST_NODES = 1e-3, 1_000
_FIRST_GAP, _FIRST_NODES = 1e-2, 10
_FIRST_SECONDS, _LARGEST_FIRST = 0.15, 10  # In the rough seconds of `WorkEstimate`.


class ReducedForms:
    """Solves extensive forms on reduced scenario sets, to find candidate decisions and bounds.

    Like `bounds`, its results are in the units of `program.scaled()`.
    """

    def __init__(self, program: StochasticProgram, settings: Settings, bounds: Bounds) -> None:
        self.program, self._settings, self._bounds = program, settings, bounds
        self._table = Table(program.frame, program.probabilities)
        self.by_highs = "highs" in program.problem.solver and program.batches is not None
        self._rng = np.random.default_rng(0)

    @property
    def first_size(self) -> int:
        work = self.program.work
        quick = [
            n for n in range(_LARGEST_FIRST + 1) if work.to_optimise(n, quick=True) < _FIRST_SECONDS
        ]
        return max([2, *quick])

    @cached_property
    def _with_risk(self) -> StochasticProgram:
        program, risk = self.program, self._settings.risk
        if risk is None:
            return program
        return StochasticProgram.of(
            risk_averse(program.problem, risk), program.frame, program.probabilities
        )

    @cached_property
    def whole(self) -> StochasticProgram:
        """On all rows, with the risk measure's terms."""
        return self._with_risk.scaled(self.program.scaling)

    @cached_property
    def means_give_a_bound(self) -> bool:
        """So they do, by Jensen's inequality, if the cost is convex in what varies by row."""
        batches = (self.whole.batches or []) if self.by_highs else []
        return len(batches) == 1 and not Blocks.of(batches[0]).varies & {"cost", "W"}

    def job(
        self, size: int, *, relaxed: bool, first: bool = False, any_will_do: bool = False
    ) -> Job:
        """On `size` rows that `selection` chooses, or on all.

        Args:
            relaxed: Let the second stage's integers go.
            first: It is the first solve, so a rough answer will do.
            any_will_do: Stop at the first feasible point.
        """
        is_whole = size >= len(self.program)
        program = self.whole if is_whole else self._reduced(size)
        gap = self._bounds.gap / 2 if is_whole else _FIRST_GAP if first else _GAP
        if not self.by_highs or (form := extensive_form(program)) is None:
            options = self._settings.solver_options
            return self._for_all_rows(
                partial(solve_extensive, program, gap, options=options), is_whole
            )
        limits: dict[str, Any] = {}
        if any_will_do:
            limits = {"mip_max_improving_sols": 1}
        elif not is_whole:
            rough = SMALL_MIP_OPTIONS | {"mip_max_nodes": _FIRST_NODES}
            limits = rough if first else {"mip_max_nodes": _MOST_NODES}
        form = form.with_relaxed_recourse() if relaxed else form
        return self._for_all_rows(self._by_highs(form, gap, limits), is_whole)

    def job_on_means(self, size: int) -> Job:
        """On the means of clusters of rows that are alike, in their cells and their outcomes."""
        (batch,), weights = self.whole.batches or [], self.program.probabilities
        outcomes = self._outcomes()
        finite = outcomes[batch.rows][:, np.isfinite(outcomes).all(axis=0)]
        blocks = row_features(self._table, batch.rows), finite
        points = np.hstack([b / (np.sqrt(b.var(axis=0).sum()) or 1) for b in blocks])
        with caught_warnings(action="ignore"):  # A cluster may end up empty.
            labels = kmeans2(points, size, minit="++", rng=self._rng)[1]
        _, firsts, labels = np.unique(labels, return_index=True, return_inverse=True)
        probabilities = np.bincount(labels, weights[batch.rows])
        within = weights[batch.rows] / probabilities[labels]
        table = sparse.csr_array((within, (labels, np.arange(len(labels))))) @ batch.table
        means = self.whole.take(batch.rows[firsts], probabilities)
        means.batches = [replace(batch, rows=np.arange(len(probabilities)), table=table)]
        form = extensive_form(means)
        assert form is not None
        solve = self._by_highs(form.with_relaxed_recourse(), _GAP, {"mip_max_nodes": _MOST_NODES})
        return self._for_all_rows(solve, gives_bound=True)

    def _outcomes(self) -> np.ndarray:
        return np.reshape(self._bounds.outcomes, (-1, len(self.program))).T

    def _reduced(self, size: int) -> StochasticProgram:
        pinned = np.empty(0, dtype=np.int64)
        chosen = select(self._table, size, self._outcomes(), pinned, self._rng)
        return self._with_risk.on(chosen.values, chosen.probabilities).scaled(self.program.scaling)

    def _by_highs(self, form: ExtensiveForm, gap: float, limits: Mapping[str, Any]) -> Job:
        options = {**limits, **self._settings.solver_options}
        return partial(form.solve, "highs", gap, options=options, start=self._bounds.decision)

    def _for_all_rows(self, solve: Job, gives_bound: bool) -> Job:
        def job(clock: Clock) -> Result:
            found = solve(clock)
            point = None if found.point is None else leading_decision(self.program, found)
            valid = gives_bound or found.status == Status.INFEASIBLE  # These are real rows.
            return replace(found, point=point, bound=found.bound if valid else -math.inf)

        return job
