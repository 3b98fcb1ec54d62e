"""The extensive form: from the arrays for a linear model under HiGHS, and else by mpi-sppy."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..lp.pyomo_solver import SHOW_LOG, limit_options
from ..lp.result import Result
from ..scenarios import ScenarioSet
from ..support.clock import Clock
from .array_form import ArrayForm, array_form
from .pyomo_form import solve_pyomo_form
from .recourse import RecourseEvaluator


def form_of(evaluator: RecourseEvaluator, probabilities: np.ndarray) -> ArrayForm | None:
    rows = evaluator.linear_rows
    return None if rows is None else array_form(rows.batches, probabilities)


def on_arrays(evaluator: RecourseEvaluator) -> bool:
    return "highs" in evaluator.problem.solver and evaluator.linear_rows is not None


def highs_options(gap: float, own: Mapping[str, Any]) -> dict[str, Any]:
    options = {"mip_rel_gap": gap, "output_flag": bool(own.get(SHOW_LOG)), **own}
    return {name: value for name, value in options.items() if name != SHOW_LOG}


def solve_extensive(
    evaluator: RecourseEvaluator,
    probabilities: np.ndarray,
    gap: float,
    clock: Clock,
    own: Mapping[str, Any],
) -> Result:
    """In the solver's units. `own` are the solver's own options."""
    problem = evaluator.model.scaled
    if on_arrays(evaluator) and (form := form_of(evaluator, probabilities)):
        return form.solve(highs_options(gap, own), clock)
    limit = max(clock.left, 1e-3) if clock.limit < math.inf else None
    options = limit_options(problem.solver, gap, limit) | dict(own)
    found = solve_pyomo_form(
        problem, ScenarioSet(evaluator.frame, probabilities, missing="keep"), options
    )
    if (
        problem.solver == "cbc"
        and found.point is not None
        and (form := form_of(evaluator, probabilities))
    ):
        return replace(found, point=_with_all_digits(form, found.point))
    return found


def _with_all_digits(form: ArrayForm, decision: np.ndarray) -> np.ndarray:
    """CBC prints eight digits, which may not be enough to keep a constraint."""
    program, k = form.program, len(decision)
    low, high, room = program.low.copy(), program.high.copy(), 1e-7 * np.abs(decision)
    room[program.integer[:k]] = 0
    low[:k], high[:k] = np.maximum(low[:k], decision - room), np.minimum(high[:k], decision + room)
    if not room.any():
        return decision
    point = replace(form, program=replace(program.relaxed(), low=low, high=high)).solve({}).point
    return decision if point is None else point
