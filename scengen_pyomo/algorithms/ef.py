"""Solving the extensive form: from the arrays where there are any, and else by mpi-sppy."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.table import plain_rows
from ..lp.big_m import pivot_seconds
from ..lp.highs import SMALL_MIP_OPTIONS
from ..lp.pyomo_solver import solver_options
from ..lp.result import Result
from ..model.first_stage import FirstStage
from ..model.source import build, first_stage_of
from ..program.audit import audit_optimum
from ..program.diagnosis import no_solution
from ..program.extensive_form import compiled_form, extensive_form
from ..program.plain_path import solve_pyomo_form
from ..program.recourse import RecourseEvaluator
from ..program.stochastic_program import StochasticProgram, WorkEstimate
from ..support.clock import Clock
from .averages import solve_with_averages

_PIVOTS_A_NODE = 200
# The gap and the node limit of `optimum`. A time limit would not repeat.
_USUAL_GAP, _USUAL_NODES = 1e-7, 5_000
_QUICK_GAP, _QUICK_NODES = 1e-5, 500
# A first decision comes from at most this many rows, in about these rough seconds.
_MOST_FIRST_ROWS, FIRST_SECONDS = 10, 0.15


def solve_extensive(
    program: StochasticProgram,
    gap: float,
    clock: Clock | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    audit: bool = False,
    head_start: bool = False,
) -> Result:
    """The result's point is the plan. `options` are the solver's own.

    With `head_start`, HiGHS gets help with constraints that hold on average.
    """
    solver = program.problem.solver
    if program.batches is None:
        return solve_pyomo_form(program, solver_options(solver, gap, clock, options))
    if head_start and program.averages and "highs" in solver:
        found, form = solve_with_averages(program, gap, clock or Clock(), options or {})
    else:
        form = compiled_form(program)
        found = form.solve(solver, gap, clock, options)
    if found.status.has_no_optimum and "highs" not in solver and audit:
        # Other solvers may stumble on our scaled arrays, so the plain path has the last word.
        return solve_pyomo_form(program, solver_options(solver, gap, clock, options))
    if found.point is None:
        return found
    if audit:
        audit_optimum(program, form.points_by_batch(found.point), found, clock or Clock())
    return replace(found, point=found.point[form.columns])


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
    program: StochasticProgram,
    *,
    quick: bool = False,
    most_work: float | None = None,
    clock: Clock | None = None,
) -> Optimum:
    """The best decision, or if `quick` a good one. It is for methods that solve many small sets.

    `quick` may relax the second stage's integers: the bound stays valid, and the cost does not.
    After about `most_work`, or by the `clock`, a search ends with the best decision that it has.
    """
    if not quick and (choices := few_choices(program, len(program))) is not None:
        costs = program.probabilities @ RecourseEvaluator(program).costs(choices)
        best = float(costs.min())
        return Optimum(choices[np.argmin(costs)] if best < np.inf else None, best, best)
    gap, nodes = (_QUICK_GAP, _QUICK_NODES) if quick else (_USUAL_GAP, _USUAL_NODES)
    if "highs" in program.problem.solver and program.averages:
        options = {"mip_max_nodes": _QUICK_NODES}
        found = solve_extensive(program, _QUICK_GAP, clock, options, head_start=True)
    elif "highs" in program.problem.solver and (form := extensive_form(program)):
        if quick and program.work.needs_relaxing(len(program)):
            form = form.with_relaxed_recourse()
        if most_work is not None:
            nodes = min(nodes, 1 + int(most_work / (_PIVOTS_A_NODE * pivot_seconds(form.program))))
        found = form.solve("highs", gap, clock, SMALL_MIP_OPTIONS | {"mip_max_nodes": nodes})
        if found.point is None and found.status.is_limit:
            # HiGHS's heuristics may find what its search did not.
            found = form.solve("highs", gap, clock, {"mip_max_nodes": nodes})
    else:
        found = solve_extensive(program, gap, clock)
    work = max(found.work, program.work.to_optimise(len(program), quick=quick))
    if found.point is not None:
        decision = program.first_stage.take(slice(program.widths[0])).rounded(
            leading_decision(program, found)
        )
        return Optimum(decision, found.cost, found.bound, work)
    if found.status.has_no_optimum:
        return Optimum(None, found.cost, found.cost, work)
    if not found.status.is_limit:
        raise no_solution(found.status)
    return Optimum(None, math.nan, found.bound, work)


def first_size(work: WorkEstimate) -> int:
    """How many rows to take for a quick first decision."""
    sizes = range(_MOST_FIRST_ROWS + 1)
    return max([2, *(n for n in sizes if work.to_optimise(n, quick=True) < FIRST_SECONDS)])


def leading_decision(program: StochasticProgram, found: Result) -> np.ndarray:
    """The root's variables, from a point that is a plan or a whole extensive form's."""
    return found.point.ravel()[: program.widths[0]]


def few_choices(program: StochasticProgram, rows: int) -> np.ndarray | None:
    """Every first-stage decision, where evaluating them all in so many rows beats a search."""
    work = program.work
    if program.averages or not (work.integer_recourse and program.first_stage.integer.all()):
        return None
    own = _first_stage_in_first_row(program)
    low, high = np.ceil(own.low), np.floor(own.high)
    count = math.prod((high - low + 1).tolist())
    if not (own.integer.all() and 0 < count * rows * work.per_pair < work.to_optimise(rows)):
        return None
    return np.array(list(itertools.product(*map(np.arange, low, high + 1))))


def _first_stage_in_first_row(program: StochasticProgram) -> FirstStage:
    """`program.first_stage` may have the bounds of a row that is not among these."""
    stage, one = program.first_stage, program.take(np.array([0]))
    if one.batches is None:
        return first_stage_of(build(program.flat, plain_rows(one.frame)[0], stage))
    (batch,), own = one.batches, slice(len(stage.names))
    parts = batch.pattern.split(batch.vector(0))
    return replace(
        stage, integer=batch.pattern.integer[own], low=parts.low[own], high=parts.high[own]
    )
