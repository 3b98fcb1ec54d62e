"""The best decision on a valuer's rows, for the methods that solve many small sets."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..data.table import plain_rows
from ..lp.big_m import pivot_seconds
from ..lp.highs import SMALL_MIP_OPTIONS
from ..model.source import build, first_stage_of
from ..program.diagnosis import no_solution
from ..program.extensive import form_of, on_arrays, solve_extensive
from ..program.recourse import RecourseEvaluator
from ..support.clock import Clock

_PIVOTS_A_NODE = 200


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best decision found, its cost, and a lower bound.

    With no decision, the cost is inf if there is none, -inf if the model is unbounded, and NaN
    if the search ended at its limit. `work` is in the rough seconds of `WorkEstimate`.
    """

    decision: np.ndarray | None
    cost: float
    bound: float
    work: float = 0.0


def optimum(
    evaluator: RecourseEvaluator,
    probabilities: np.ndarray,
    *,
    quick: bool = False,
    most_work: float | None = None,
) -> Optimum:
    """The best decision when the rows have these probabilities, or if `quick` a good one.

    `quick` may relax the second stage's integers: the bound stays valid, and the cost does not.
    After about `most_work`, a search ends with the best decision that it has.
    """
    if not quick and (choices := _few_choices(evaluator)) is not None:
        costs = probabilities @ evaluator.costs(choices)
        best = float(costs.min())
        return Optimum(choices[np.argmin(costs)] if best < np.inf else None, best, best)
    if on_arrays(evaluator) and (form := form_of(evaluator, probabilities)):
        relaxed = quick and evaluator.model.work.needs_relaxing(len(probabilities))
        form = form.with_relaxed_recourse() if relaxed else form
        # A time limit would not repeat.
        limits = {"mip_rel_gap": 1e-5 if quick else 1e-7, "mip_max_nodes": 500 if quick else 5_000}
        if most_work is not None:
            nodes = 1 + int(most_work / (_PIVOTS_A_NODE * pivot_seconds(form.program)))
            limits["mip_max_nodes"] = min(nodes, limits["mip_max_nodes"])
        found = form.solve(SMALL_MIP_OPTIONS | limits)
        if found.point is None and found.status.endswith("limit"):
            found = form.solve(limits)  # HiGHS's heuristics may find what its search did not.
    else:
        found = solve_extensive(evaluator, probabilities, 1e-4 if quick else 1e-7, Clock(), {})
    unit = evaluator.model.unit
    work = max(found.work, evaluator.model.work.to_optimise(len(probabilities), quick=quick))
    if found.point is not None:
        decision = evaluator.first_stage.rounded(found.point)
        return Optimum(decision, unit * found.cost, unit * found.bound, work)
    if found.status in ("infeasible", "unbounded"):
        return Optimum(None, found.cost, found.cost, work)
    if not found.status.endswith("limit"):
        raise no_solution(found.status)
    return Optimum(None, math.nan, unit * found.bound, work)


def _few_choices(evaluator: RecourseEvaluator) -> np.ndarray | None:
    """Every first-stage decision, where valuing them all is quicker than a search."""
    work, rows = evaluator.model.work, len(evaluator.frame)
    if not (work.integer_recourse and evaluator.first_stage.integer.all()):
        return None
    own = first_stage_of(
        build(evaluator.model.scaled, plain_rows(evaluator.frame.head(1))[0], evaluator.first_stage)
    )
    low, high = np.ceil(own.low), np.floor(own.high)
    count = math.prod((high - low + 1).tolist())
    if not (own.integer.all() and 0 < count * rows * work.per_pair < work.to_optimise(rows)):
        return None
    return np.array(list(itertools.product(*map(np.arange, low, high + 1))))
