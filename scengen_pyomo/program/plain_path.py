"""The plain path: Pyomo models, solved by the problem's own solver.

Rows are solved one by one, and mpi-sppy joins them into the extensive form. Models that are not
linear take this path, and so does any model with compilation off. The audit checks the fast paths
against it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr import numeric_expr

from ..data.table import plain_rows
from ..lp.pyomo_solver import open_solver, run, solver_options
from ..lp.result import Result, Status, without_noise
from ..lp.scaling import Scaling
from ..model.averages import join_averages
from ..model.components import check_own_parts
from ..model.mpisppy.annotations import staged_variables
from ..model.mpisppy.creator import Creator
from ..model.mpisppy.imports import sppy
from ..model.source import RowModel, build, limits, with_objective
from ..model.walkers import identify_variables
from ..scenarios import ScenarioSet
from ..support.clock import Clock
from ..support.errors import SolveError
from ..support.output import hushed
from ..support.runtime import require_memory
from ..support.tolerances import DECISION_TOLERANCE, EXACT_GAP, SIZE_ALLOWANCE, SOLVER_FEASIBILITY
from .repeated_constraints import drop_repeated_constraints
from .stochastic_program import StochasticProgram

# Pyomo's objects, the solver interface's copy and the solver's own, for a variable or constraint.
_BYTES_PER_COMPONENT = 2_000
_OTHER_COMPONENTS = 10


def row_costs(
    program: StochasticProgram,
    row: Mapping[Any, Any],
    decisions: np.ndarray,
    clock: Clock | None = None,
) -> np.ndarray:
    """Each decision's cost in one row: inf if infeasible, -inf if unbounded, and NaN if late."""
    if clock and not clock.left:
        return np.full(len(decisions), np.nan)
    return model_costs(program, build(program.flat, row, program.first_stage), decisions)


def model_costs(
    program: StochasticProgram, built: RowModel, decisions: np.ndarray, clock: Clock | None = None
) -> np.ndarray:
    """The same for a model at hand, which is left with the last solution."""
    stage = program.first_stage
    check_own_parts(built.model)
    low, high = zip(*map(limits, built.first), strict=True)
    for variable in built.first:
        variable.fix(0, skip_validation=True)
    # Solvers differ on constraints with no free variable, so those are checked here.
    constraints = list(built.model.component_data_objects(pyo.Constraint, active=True))
    settled = [constraint for constraint in constraints if not _has_free(constraint.body)]
    for constraint in settled:
        constraint.deactivate()
    needs_solver = len(settled) < len(constraints) or _has_free(built.objective.expr)
    solver = open_solver(program.problem.solver) if needs_solver else None
    costs = np.full(len(decisions), np.inf)
    for index, decision in enumerate(decisions):
        fractional = np.abs(decision - stage.rounded(decision)) > DECISION_TOLERANCE
        if fractional.any() or not all(map(_within, decision, low, high)):
            continue
        for variable, value in zip(built.first, decision.tolist(), strict=True):
            variable.fix(value, skip_validation=True)
        if not all(_within(pyo.value(check.body), *limits(check)) for check in settled):
            continue
        if solver is None:
            costs[index] = stage.sign * pyo.value(built.objective)
        else:
            costs[index] = _solve(program, built, solver, clock).cost
    for constraint in settled:
        constraint.activate()
    return costs


def row_bound(
    program: StochasticProgram, row: Mapping[Any, Any], multipliers: np.ndarray
) -> list[float]:
    """A lower bound on the least of cost(x) + multipliers . x in one row, followed by that x."""
    built = build(program.flat, row, program.first_stage)
    charge = sum(w * x for w, x in zip(multipliers.tolist(), built.first, strict=True))
    built = with_objective(built, built.objective.expr + built.sign * charge)
    ending = _solve(program, built)
    return [ending.bound, *(x.value or 0.0 for x in built.first)]


def value_of(part: Any) -> float:
    """A variable or named expression of a solved model. NaN where it has no value."""
    for variable in identify_variables(part, include_fixed=False):
        # A solver leaves alone what the model never uses, and any value within its bounds does.
        low, high = limits(variable)
        variable.set_value(min(max(variable.value or 0.0, low), high), skip_validation=True)
    try:
        return float(part())
    except (ArithmeticError, TypeError, ValueError):
        return math.nan


def leading_cost(built: RowModel, values: np.ndarray) -> float:
    """The objective's terms in the leading first-stage variables alone, as a cost."""
    for variable, value in zip(built.first, values.tolist(), strict=False):
        variable.set_value(value, skip_validation=True)
    leading, first = {id(v) for v in built.first[: len(values)]}, set(map(id, built.first))

    def free(node: Any) -> set[int]:
        return {id(v) for v in identify_variables(node) if id(v) in first or not v.fixed}

    def terms(node: Any) -> float:
        if not (inside := free(node)) & leading:
            return 0.0
        if node.is_named_expression_type() or isinstance(node, numeric_expr.SumExpression):
            return sum(map(terms, node.args))
        if isinstance(node, numeric_expr.NegationExpression):
            return -terms(node.args[0])
        if isinstance(node, numeric_expr.DivisionExpression) and not free(node.args[1]):
            return terms(node.args[0]) / pyo.value(node.args[1])
        if isinstance(node, numeric_expr.ProductExpression):
            for factor, other in (node.args, node.args[::-1]):
                if not free(factor):
                    return pyo.value(factor) * terms(other)
        return pyo.value(node) if inside <= leading else 0.0

    try:
        return built.sign * float(terms(built.objective.expr))
    except (ArithmeticError, TypeError, ValueError):  # The decision is outside a term's domain.
        return math.nan


def solved_duals(program: StochasticProgram, built: RowModel) -> tuple[dict[int, float], bool]:
    """After `model_costs`: the cost's duals by constraint id, and whether integers were fixed."""
    model, fixed = built.model, False
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    duals = {id(constraint): 0.0 for constraint in constraints if _has_free(constraint.body)}
    for variable in model.component_data_objects(pyo.Var):
        if variable.is_integer():
            fixed |= not variable.fixed
            variable.fix(round(variable.value or 0), skip_validation=True)
            variable.domain = pyo.Reals
    for constraint in constraints:
        if not _has_free(constraint.body):
            constraint.deactivate()
    if not (priced := [constraint for constraint in constraints if constraint.active]):
        return duals, fixed
    if (own := model.component("dual")) is not None:  # Solvers look for this very name.
        model.del_component(own)
        model.add_component(unique_component_name(model, "_dual"), own)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    _solve(program, built)
    if not len(model.dual):
        raise SolveError(
            f"The solver {program.problem.solver!r} gives no duals for this model. "
            "Leave the constraints out of the report, or try another solver."
        )
    unit = program.plain_scaling.objective
    return duals | {
        id(constraint): unit * model.dual.get(constraint, 0.0) for constraint in priced
    }, fixed


def first_stage_violations(built: RowModel, decision: np.ndarray) -> list[tuple[Any, float]]:
    """The first stage's variables and constraints that the decision breaks, and by how much.

    The model is left with the decision fixed, and with just its second stage's constraints.
    """
    broken = []
    for variable, value in zip(built.first, decision.tolist(), strict=True):
        low, high = limits(variable)
        nearest = min(max(round(value) if variable.is_integer() else value, low), high)
        if not _within(value, nearest, nearest):
            broken.append((variable, abs(value - nearest)))
        variable.fix(value, skip_validation=True)
    for constraint in (
        [] if broken else list(built.model.component_data_objects(pyo.Constraint, True))
    ):
        if not _has_free(constraint.body):
            value, (low, high) = pyo.value(constraint.body), limits(constraint)
            if not _within(value, low, high):
                broken.append((constraint, max(low - value, value - high)))
            constraint.deactivate()
    return broken


def second_stage_violations(program: StochasticProgram, built: RowModel) -> list[tuple[Any, float]]:
    """After `first_stage_violations`: the least that the other constraints must be broken by."""
    model = built.model
    gaps = [(v, limits(v)[0] - limits(v)[1]) for v in model.component_data_objects(pyo.Var)]
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    if (crossed := [(variable, gap) for variable, gap in gaps if gap > 0]) or not constraints:
        return crossed
    slack = pyo.Var(range(len(constraints)), (1, -1), within=pyo.NonNegativeReals, initialize=0)
    model.add_component(unique_component_name(model, "_slack"), slack)
    for i, constraint in enumerate(constraints):
        low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
        body = body + slack[i, 1] - slack[i, -1]
        constraint.set_value(body == high if constraint.equality else (low, body, high))
    built = with_objective(built, sum(slack.values()), pyo.minimize)
    try:
        if _solve(replace(program, plain_scaling=Scaling()), built).status != Status.OPTIMAL:
            return []
    except SolveError:  # The row is infeasible all the same.
        return []
    amounts = [slack[i, 1].value + slack[i, -1].value for i in range(len(constraints))]
    return [
        (constraint, amount)
        for constraint, amount in zip(constraints, amounts, strict=True)
        if amount > SOLVER_FEASIBILITY
    ]


def _solve(
    program: StochasticProgram, built: RowModel, solver: Any = None, clock: Clock | None = None
) -> Result:
    name = program.problem.solver
    options = solver_options(name, EXACT_GAP, clock)
    ending = run(solver or open_solver(name), name, built, options, program.plain_scaling)
    if ending.status not in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED):
        raise SolveError(
            f"The solver stopped ({ending.status}) on one row's model. "
            "Try another solver, or rescale the model."
        )
    return ending


def _has_free(expression: Any) -> bool:
    return any(True for _ in identify_variables(expression, include_fixed=False))


def _within(value: float, low: float, high: float) -> bool:
    slack = DECISION_TOLERANCE * (1 + SIZE_ALLOWANCE * abs(value))
    return low - slack <= value <= high + slack


def pyomo_form(program: StochasticProgram, *, scaled: bool = False) -> tuple[Any, list[Any]]:
    """The joined model, and each row's block in it. Constraints tie the blocks' first stages.

    With `scaled`, the constraints that join the rows suit the units of `plain_scaling`.
    """
    require_room_for_models(program, len(program))
    scenarios = ScenarioSet(program.frame, program.probabilities, missing="keep")
    creator, names = Creator(program.problem, scenarios, program.nodes), scenarios.names
    with hushed():  # create_EF needs no communicator, so one MPI rank may call it alone.
        form = sppy("utils.sputils").create_EF(names, creator, suppress_warnings=True)
    blocks = [form.component(names[index]) for index in np.argsort(creator.order)]
    blocks = blocks if len(program) > 1 else [form]
    drop_repeated_constraints(blocks)
    weights = (len(program) * program.probabilities).tolist()
    join_averages(form, blocks, weights, program.plain_scaling.variables if scaled else {})
    return form, blocks


def solve_pyomo_form(program: StochasticProgram, options: Mapping[str, Any]) -> Result:
    """The result's point is the plan."""
    name = program.problem.solver
    solver, (form, blocks) = open_solver(name), pyomo_form(program, scaled=True)
    objective = next(form.component_data_objects(pyo.Objective, active=True))
    # Costs times probabilities would sink below the solver's tolerance.
    scaling = replace(
        program.plain_scaling, objective=program.plain_scaling.objective / len(program)
    )
    found = run(solver, name, RowModel(form, objective, []), options, scaling)
    if not np.isfinite(found.cost):
        return replace(found, point=None)
    units = scaling.variable_units(program.first_stage.names)
    plan = np.array([[v.value for v in staged_variables(block)] for block in blocks], dtype=float)
    return replace(found, point=without_noise(plan / units) * units)


def require_room_for_models(program: StochasticProgram, count: int) -> None:
    model = build(program.problem, plain_rows(program.frame.head(1))[0]).model
    components = sum(1 for _ in model.component_data_objects((pyo.Var, pyo.Constraint)))
    require_memory(
        count * (components + _OTHER_COMPONENTS) * _BYTES_PER_COMPONENT,
        f"A model of {count:,} scenarios",
        "Reduce them first, with generate (-n on the command line).",
    )
