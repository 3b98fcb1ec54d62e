"""The audit: a fast path's answer, checked on a few rows against the untouched `build`.

Tracing, scaling and our own solvers all transform the model, and a fault in one of them would
give a wrong number that looks right. So on a few rows' own models we check that

1. our point keeps the model's constraints, and has the cost that we claim, and
2. a plain solve, with the decision fixed, finds nothing cheaper.

A row that Pyomo has built in this call is not built again. It is checked in the model that was
kept of it, or else in its arrays as they were read, before any scaling.

A sample is no proof: a fault that touches only the other rows goes unseen.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from ..data.table import plain_rows
from ..lp.batches import by_row, of_rows, solve_batches
from ..lp.pyomo_solver import is_installed
from ..lp.result import Result
from ..lp.solver_models import fill_model, own_name
from ..model.problem import Problem
from ..model.source import RowModel, build, has_crossed_bounds, limits, with_objective
from ..model.walkers import generate_standard_repn
from ..support.clock import Clock
from ..support.errors import AuditNotice, SolveError, notice, option
from ..support.parallel import ALONE, Workers
from ..support.tolerances import (
    AGREEMENT_TOLERANCE,
    AUDIT_FEASIBILITY,
    COUNTEREXAMPLE_FEASIBILITY,
    VALUE_PRECISION,
)
from .extensive_form import compiled_form
from .plain_path import model_costs
from .stochastic_program import StochasticProgram

Answer = TypeVar("Answer")

_MOST_ROWS = 8
# The checks that are always made may take this, in the rough seconds of `WorkEstimate`.
_SECONDS, _BUILDS_A_ROW = 0.02, 3
# Further checks may take this share of the job's time.
_SHARE = 0.05
# An integer row may take very long, so its solves get the share, or else these seconds.
_SOLVING_SECONDS = 0.25
_MOST_CELLS = 1_000_000  # That are searched for outliers.


class Mismatch(Exception):
    """A fast path's answer does not hold in the user's own model."""


def audited(job: Callable[[Problem], Answer], problem: Problem) -> Answer:
    """The job's answer. If its audit fails, the job is done again on the plain path."""
    try:
        return job(problem)
    except Mismatch as mismatch:
        notice(
            f"A check against the model's own build failed: {mismatch}. So this answer comes from "
            f"the slower plain path, which {option('compilation', 'off')} takes from the start. "
            "Look for numbers of very different sizes, or a build that depends on more than its "
            "row.",
            AuditNotice,
        )
    return job(replace(problem, compilation="off"))


@dataclass(frozen=True, eq=False)
class _Claim:
    """What we say of a row: with the staged variables at `plan`, these values have this cost.

    `slack` is how far above the row's optimum that may be, given the gap of the whole solve.
    """

    row: int
    plan: np.ndarray
    values: Mapping[str, float] | None
    cost: float
    slack: float = 0.0


def audit_costs(
    program: StochasticProgram,
    plan: np.ndarray,
    costs: np.ndarray,
    clock: Clock,
    workers: Workers = ALONE,
) -> None:
    """Check rows' costs under a plan, which may have one row for all. `clock` is the job's."""
    if program.work.on_arrays:
        claims = _evaluated(program, plan, costs, clock) if workers.is_root else []
        found = _check(program, claims, clock) if claims else None
        if mismatch := workers.from_root(found):
            raise Mismatch(mismatch)


def audit_optimum(
    program: StochasticProgram, points: Sequence[np.ndarray], found: Result, clock: Clock
) -> None:
    """Check a solution of the extensive form. `points` is by batch, members by variables."""
    batches, claims = program.batches or [], {}
    terms = [b.entries(b.places.cost) * z for b, z in zip(batches, points, strict=True)]
    offsets = by_row(batches, [batch.entries(batch.places.offset)[:, 0] for batch in batches])
    costs = by_row(batches, [part.sum(axis=1) for part in terms]) + offsets
    sizes = by_row(batches, [np.abs(part).sum(axis=1) for part in terms]) + np.abs(offsets)
    tolerance = AGREEMENT_TOLERANCE * (program.probabilities @ sizes + program.scaling.objective)
    if abs(program.probabilities @ costs - found.cost) > tolerance:
        raise Mismatch("the rows' costs do not add up to the solver's objective")
    rows = _chosen_rows(program, costs)
    for batch, values in zip(batches, points, strict=True):
        for member in np.flatnonzero(np.isin(batch.rows, rows)):
            row, plan = int(batch.rows[member]), values[member, : batch.pattern.first]
            named = dict(zip(batch.names.variables, values[member].tolist(), strict=True))
            slack = (found.cost - found.bound) / program.probabilities[row]
            if program.averages:  # By itself the row would use all of their allowance.
                slack = math.inf
            claims[row] = _Claim(row, plan, named, costs[row], slack)
    if mismatch := _check(program, [claims[row] for row in rows.tolist()], clock):
        raise Mismatch(mismatch)


def _evaluated(
    program: StochasticProgram, plan: np.ndarray, costs: np.ndarray, job: Clock
) -> list[_Claim]:
    """The chosen rows' claims, each with the point that the fast path finds in it in time."""
    if not len(rows := _chosen_rows(program, costs)):
        return []
    sample, plans = program.take(rows), of_rows(plan, rows)
    if sample.batches is None:
        return []
    if "highs" not in (solver := program.problem.solver):
        notice(
            f"The rows of a linear model are evaluated by our own simplex method and HiGHS, and "
            f"not by {solver!r}. With {option('compilation', 'off')} it solves them all."
        )
    clock = (
        Clock(max(_SOLVING_SECONDS, min(_SHARE * job.seconds, job.left)))
        if program.work.integer_recourse
        else None
    )
    optima = solve_batches(
        sample.batches, sample.scaling, plans[:, None], columns=None, clock=clock
    )
    claims = {}
    for batch, found in zip(sample.batches, optima, strict=True):
        for place, point in zip(batch.rows.tolist(), found.points, strict=True):
            row, own = int(rows[place]), plans[place % len(plans)]
            named = dict(zip(batch.names.variables, np.append(own, point).tolist(), strict=True))
            claims[place] = _Claim(row, own, named if costs[row] < np.inf else None, costs[row])
    solved = ~np.isnan(by_row(sample.batches, [found.costs[:, 0] for found in optima]))
    return [claims[place] for place in np.flatnonzero(solved)]


def _chosen_rows(program: StochasticProgram, costs: np.ndarray) -> np.ndarray:
    """The dearest, an infeasible one, the cheapest, the first, a typical one, and outliers.

    The first row's model is at hand, since the job began with it.
    """
    ranked = np.argsort(costs, kind="stable")[: np.count_nonzero(~np.isnan(costs))]
    feasible, infeasible = ranked[costs[ranked] < np.inf], ranked[costs[ranked] == np.inf]
    first, typical = ranked[ranked == 0], feasible[len(feasible) // 2 :][:1]
    by_cost = [feasible[-1:], infeasible[:1], feasible[:1], first, typical]
    numbers = program.frame.select_dtypes(["number", "bool"])
    cells = numbers.iloc[:, : max(1, _MOST_CELLS // len(program))].to_numpy(float, na_value=0.0)
    distances = np.abs(cells - cells.mean(axis=0)) / (cells.std(axis=0) + np.finfo(float).tiny)
    outliers = distances.argmax(axis=0)[np.argsort(-distances.max(axis=0), kind="stable")]
    rows = np.concatenate([*by_cost, outliers[~np.isnan(costs[outliers])]])
    return pd.unique(rows)[:_MOST_ROWS]


def _check(program: StochasticProgram, claims: Sequence[_Claim], job: Clock) -> str | None:
    """The first mismatch, in words. The first row, and an infeasible one, always get a solve."""
    spare = Clock(min(_SHARE * job.seconds, job.left))
    always = max(1, _SECONDS // (_BUILDS_A_ROW * program.work.per_build))
    rows = plain_rows(program.frame.iloc[[claim.row for claim in claims]])
    for index, (row, claim) in enumerate(zip(rows, claims, strict=True)):
        if index >= always and not spare.left:
            break
        solving = None
        if claim.slack < math.inf and (spare.left or index == 0 or claim.values is None):
            solving = Clock(max(spare.left, _SOLVING_SECONDS))
        if mismatch := _mismatch(program, row, claim, solving):
            return f"in row {claim.row + 1:,} {mismatch}"
    return None


def _mismatch(
    program: StochasticProgram, row: Mapping[Any, Any], claim: _Claim, solving: Clock | None
) -> str | None:
    problem = program.flat
    built, values = _own_model(program, row, claim)
    ours, precision = f"{built.sign * claim.cost:.8g}", 0.0
    if values is not None:
        _set_values(built, values)
        if broken := _broken_constraint(built, AUDIT_FEASIBILITY, least_size=1.0):
            return f"our solution breaks {broken!r}"
        cost, precision = _cost_and_precision(built)
        if abs(cost - claim.cost) > precision:
            return f"our solution's objective is {built.sign * cost:.8g}, and not {ours}"
    if solving is None:
        return None
    if "highs" not in problem.solver and not is_installed(problem.solver):
        program = replace(program, problem=replace(program.problem, solver="highs"))
    with suppress(SolveError):  # A plain solve that fails, or is late, proves nothing.
        plain = model_costs(program, built, claim.plan[None], solving)[0]
        if math.isfinite(plain) and _is_cheaper(built, claim.cost - claim.slack - precision):
            return f"a plain solve reaches {built.sign * plain:.8g}, where we have {ours}"
    return None


def _own_model(
    program: StochasticProgram, row: Mapping[Any, Any], claim: _Claim
) -> tuple[RowModel, Mapping[str, float] | None]:
    """The row's model with nothing scaled, and the claim's values by their names in it."""
    stage, one = program.first_stage, program.on(program.frame.iloc[[claim.row]])
    if not program.compiler().has_only_arrays_of(one.frame):
        return build(program.flat, row, stage), claim.values
    form, model = compiled_form(replace(one, averages=()), scaled=False), pyo.ConcreteModel()
    model.z = pyo.Var(range(len(form.variables)))
    if not fill_model(model, list(model.z.values()), form.program):  # It left a constraint out.
        return build(program.flat, row, stage), claim.values
    built = RowModel(model, model.cost, [model.z[j] for j in range(len(stage.names))])
    if stage.sign < 0:
        built = with_objective(built, -model.cost.expr, pyo.maximize)
    if claim.values is None:
        return built, None
    names = form.batches[0].names.variables
    return built, {model.z[j].name: claim.values[name] for j, name in enumerate(names)}


def _is_cheaper(built: RowModel, than: float) -> bool:
    """Whether a plain solve's point really costs less, and not just by its solver's tolerances."""
    _set_values(built, None)
    cost, precision = _cost_and_precision(built)
    if cost >= than - precision or _broken_constraint(built, COUNTEREXAMPLE_FEASIBILITY, 0.0):
        return False
    if any(map(has_crossed_bounds, built.model.component_data_objects(pyo.Var))):
        return False  # A solver overlooks them on a variable that has no coefficient.
    return all(
        x.value == np.clip(x.value, x.lb, x.ub) for x in built.first if x.has_lb() or x.has_ub()
    )


def _set_values(built: RowModel, values: Mapping[str, float] | None) -> None:
    """Each as near as its bounds and integrality allow, so that no tolerance lowers the cost."""
    for variable in built.model.component_data_objects(pyo.Var):
        value = (variable.value if values is None else values.get(variable.name)) or 0.0
        low, high = limits(variable)
        value = round(value) if variable.is_integer() else value
        variable.set_value(min(max(value, low), high), skip_validation=True)


def _broken_constraint(built: RowModel, tolerance: float, least_size: float) -> str | None:
    for constraint in built.model.component_data_objects(pyo.Constraint, active=True):
        value, (low, high) = pyo.value(constraint.body), limits(constraint)
        excess = max(low - value, value - high)
        if excess > tolerance * least_size:
            size = np.abs(np.prod(_terms(constraint.body), axis=0)).sum()
            if excess > tolerance * (least_size + size):
                return own_name(constraint)
    return None


def _cost_and_precision(built: RowModel) -> tuple[float, float]:
    """The cost at the variables' values, and how far a solver's rounding may have moved it."""
    coefficients, values = np.abs(_terms(built.objective.expr))
    rounding = VALUE_PRECISION * coefficients.sum() * values.max()
    cost = built.sign * pyo.value(built.objective)
    return cost, AGREEMENT_TOLERANCE * (coefficients @ values) + rounding


def _terms(expression: Any) -> np.ndarray:
    """The coefficients of a linear expression, and its variables' values. The constant is last."""
    linear = generate_standard_repn(expression, quadratic=False)
    values = [variable.value for variable in linear.linear_vars]
    return np.array([[*linear.linear_coefs, linear.constant], [*values, 1.0]], dtype=float)
