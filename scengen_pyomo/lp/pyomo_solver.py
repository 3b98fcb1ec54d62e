"""Running any Pyomo solver by name, and reading how it ended."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from textwrap import shorten
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..model.first_stage import RISK_PREFIX
from ..model.source import RowModel, limits, with_objective
from ..model.walkers import generate_standard_repn, identify_variables
from ..support.clock import Clock
from ..support.errors import ScengenError, SolveError, listing, option
from ..support.output import hushed
from ..support.tolerances import (
    CONVEXITY_TOLERANCE,
    LIMIT_FEASIBILITY,
    PRINTED_BOUND,
    PRINTED_SOLUTION,
    ROUNDING_TOLERANCE,
    SIZE_ALLOWANCE,
)
from .big_m import Branch, optimise, without_trickle_flow
from .highs import SHOW_LOG, LinearProgram
from .result import INFEASIBLE, UNBOUNDED, Result, Status, TrickleFlow, closed
from .scaling import Scaling
from .solver_models import fill_model, own_name, scaled_copy

# Each solver's own names for the relative gap and the time limit.
_LIMIT_NAMES = {
    "highs": ("mip_rel_gap", "time_limit"),
    "gurobi": ("MIPGap", "TimeLimit"),
    "cplex": ("mip_tolerances_mipgap", "timelimit"),
    "xpress": ("miprelstop", "maxtime"),
    "cbc": ("ratioGap", "seconds"),
    "glpk": ("mipgap", "tmlim"),
    "scip": ("limits/gap", "limits/time"),
    "ipopt": (None, "max_cpu_time"),
}
_STATUSES = {
    "optimal": Status.OPTIMAL,
    "globallyOptimal": Status.OPTIMAL,
    "locallyOptimal": Status.OPTIMAL,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "infeasibleOrUnbounded": Status.INFEASIBLE_OR_UNBOUNDED,
    "maxTimeLimit": Status.TIME_LIMIT,
    "intermediateNonInteger": Status.TIME_LIMIT,
    "maxIterations": Status.ITERATION_LIMIT,
    "maxEvaluations": Status.ITERATION_LIMIT,
}
# Pyomo misreads how CBC and GLPK end, so their own words decide.
_LOGGED = {
    "Stopped on time|TIME LIMIT EXCEEDED": Status.TIME_LIMIT,
    "Stopped on (node|iteration|solution)|ITERATION LIMIT EXCEEDED": Status.ITERATION_LIMIT,
    "GAP TOLERANCE REACHED": Status.OPTIMAL,
    "HAS NO (PRIMAL |DUAL |INTEGER )?FEASIBLE": Status.INFEASIBLE_OR_UNBOUNDED,
    "HAS UNBOUNDED|incorrect bounds": Status.INFEASIBLE_OR_UNBOUNDED,
}
_COMPLAINT = re.compile(
    r"^\W*(error|exception|unknown|invalid|bad)\b|can't|cannot|not a valid", re.I
)
_QUOTED_LINES = 3
_QUOTED_CHARACTERS = 500
_LEAST_SECONDS = 1e-3  # Some solvers read a limit of 0 as none.
_QP_STEPS_EACH = 20
_QP_DEFAULTS = {"qp_regularization_value": 1e-7, "qp_iteration_limit": 2**31 - 1}
_BIG_M_RATIO = 1e4  # A coefficient this many times a violation may have caused it by rounding.


def open_solver(name: str) -> Any:
    with hushed():
        try:
            solver = pyo.SolverFactory(name)
            available = bool(solver.available(exception_flag=False))
        except Exception:  # Each solver plugin fails in a way of its own.
            available = False
    if not available:
        raise SolveError(
            f"The solver {name!r} is not installed, or Pyomo cannot find it. Install it, "
            f"or use {option('solver', 'highs')}, which comes with this package."
        )
    return solver


@cache
def is_installed(name: str) -> bool:
    with suppress(SolveError):
        return open_solver(name) is not None
    return False


def solver_options(
    name: str, gap: float | None, clock: Clock | None = None, own: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """The solver's options for a gap and for the time that is left, and the user's `own`."""
    time_limit = max(clock.left, _LEAST_SECONDS) if clock and clock.limit < math.inf else None
    family = next((known for known in _LIMIT_NAMES if known in name), None)
    if family is None:
        if time_limit is not None:
            raise ScengenError(
                f"The name of {name!r}'s time limit is not known. Pass it in solver_options."
            )
        return dict(own or {})
    if family == "glpk" and time_limit is not None:
        time_limit = math.ceil(time_limit)
    named = zip(_LIMIT_NAMES[family], (gap, time_limit), strict=True)
    return {key: value for key, value in named if key and value is not None} | dict(own or {})


def solve_linear(program: LinearProgram, name: str, options: Mapping[str, Any]) -> Result:
    """Arrays, solved by the Pyomo solver of this name."""
    model = pyo.ConcreteModel()
    model.z = pyo.Var(range(len(program.cost)))
    variables = list(model.z.values())
    if not fill_model(model, variables, program):
        return INFEASIBLE
    found = run(open_solver(name), name, RowModel(model, model.cost, []), options, Scaling())
    if not math.isfinite(found.cost):
        return found
    point = np.array([variable.value for variable in variables])
    return replace(found, point=_with_all_digits(program, point) if name == "cbc" else point)


def _with_all_digits(program: LinearProgram, point: np.ndarray) -> np.ndarray:
    """CBC prints eight digits, which may not be enough to keep a constraint."""
    room = PRINTED_SOLUTION * np.abs(point) * ~program.integer
    low, high = np.maximum(program.low, point - room), np.minimum(program.high, point + room)
    exact = optimise(replace(program.relaxed(), low=low, high=high), {}).point
    return point if exact is None else exact


def run(
    solver: Any, name: str, built: RowModel, options: Mapping[str, Any], scaling: Scaling
) -> Result:
    """Minimise the cost, and leave the solution in the model's variables.

    The solver gets an objective of ours. It is always a minimum, since some interfaces give a
    maximum's bound the wrong sign.
    """
    require_convex(name, built)
    unit = scaling.objective
    with scaled_copy(built, scaling) as given:
        ours = with_objective(given, given.sign / unit * given.objective.expr, pyo.minimize)
        try:
            solve = partial(_minimise, solver, name, ours.model, ours.objective)
            quadratic = name == "highs" and ours.objective.polynomial_degree() == 2
            found = _unregularised(solve, ours.model, options) if quadratic else solve(options)
        finally:
            given.model.del_component(ours.objective)
            given.objective.activate()
    return replace(found, cost=unit * found.cost, bound=unit * closed(found.cost, found.bound))


def _unregularised(
    solve: Callable[[Mapping[str, Any]], Result], model: Any, options: Mapping[str, Any]
) -> Result:
    """HiGHS adds 1e-7 x^2 for each variable, which moves the optimum where x is large.

    Without that term its method may fail or cycle, and only then does it get the term back.
    """
    steps = _QP_STEPS_EACH * (model.nvariables() + model.nconstraints() + _QP_STEPS_EACH)
    with suppress(SolveError):
        found = solve({"qp_regularization_value": 0.0, "qp_iteration_limit": steps, **options})
        if found.status in (Status.OPTIMAL, Status.TIME_LIMIT):
            return found
    return solve({**_QP_DEFAULTS, **options})


def require_convex(name: str, built: RowModel) -> None:
    """HiGHS would call any stationary point of a quadratic objective optimal."""
    if "highs" not in name or built.objective.polynomial_degree() != 2:
        return
    terms = generate_standard_repn(built.objective.expr, quadratic=True)
    variables = list({id(v): v for pair in terms.quadratic_vars for v in pair}.values())
    place = {id(variable): index for index, variable in enumerate(variables)}
    pairs = np.reshape([place[id(v)] for pair in terms.quadratic_vars for v in pair], (-1, 2))
    numbers = built.sign * np.array(terms.quadratic_coefs, dtype=float)
    hessian = sparse.csr_array((numbers, tuple(pairs.T.astype(int))), (len(place), len(place)))
    hessian = hessian + hessian.T
    diagonal, block_of = hessian.diagonal(), connected_components(hessian)[1]
    # A block of variables that multiply each other is convex if its diagonal dominates.
    for block in np.unique(block_of[2 * diagonal < abs(hessian).sum(axis=1)]):
        own = np.flatnonzero(block_of == block)
        if (diagonal[own] > 0).all():
            scaled = hessian[own][:, own].toarray() / np.sqrt(
                np.outer(diagonal[own], diagonal[own])
            )
            if np.linalg.eigvalsh(scaled)[0] >= -CONVEXITY_TOLERANCE:
                continue
        raise SolveError(
            f"The solver {name!r} cannot take a quadratic objective that is not "
            f"{'convex' if built.sign > 0 else 'concave'}, as this one is not in "
            f"{listing(own_name(variables[j]) for j in own)}. Make it piecewise linear, or use "
            f"a global solver, such as Gurobi or {option('solver', 'scip')}."
        )


def _minimise(
    solver: Any, name: str, model: Any, objective: Any, options: Mapping[str, Any]
) -> Result:
    variables = list(model.component_data_objects(pyo.Var))

    def solve(branches: list[Branch]) -> Result:
        own = {j: (variables[j].lower, variables[j].upper) for j, _, _ in branches}
        try:
            for j, low, high in branches:
                low, high = max(low, limits(variables[j])[0]), min(high, limits(variables[j])[1])
                if low > high:
                    return INFEASIBLE
                variables[j].bounds = low, high
            found = _run_once(solver, name, model, objective, options)
        finally:
            for j, bounds in own.items():
                variables[j].bounds = bounds
        if branches and found.status == "infeasible or unbounded":  # The whole was bounded.
            return INFEASIBLE
        if not math.isfinite(found.cost):
            return found
        return replace(
            found, trickle=_trickle_flow(model, variables), point=[v.value for v in variables]
        )

    found = without_trickle_flow(solve([]), solve, _gap(name, options))
    for variable, value in zip(variables, found.point or (), strict=False):
        variable.set_value(value, skip_validation=True)
    if found.status == Status.INFEASIBLE_OR_UNBOUNDED:
        # Presolve often cannot tell which. Without an objective, only one of them is possible.
        objective.set_value(0)
        feasible = math.isfinite(_run_once(solver, name, model, objective, options).cost)
        return UNBOUNDED if feasible else INFEASIBLE
    return found


def _gap(name: str, options: Mapping[str, Any]) -> float:
    key = next(iter(solver_options(name, 0)), "")
    return float(options.get(key, 0))


def _run_once(
    solver: Any, name: str, model: Any, objective: Any, options: Mapping[str, Any]
) -> Result:
    shown = bool(options.get(SHOW_LOG))
    for suffix in ("dual", "rc"):  # oemof.solph sets these to None, where Pyomo expects a Suffix.
        if vars(model).get(suffix, model) is None:
            delattr(model, suffix)
    try:
        with hushed(unless=shown):
            for key in options.keys() - {SHOW_LOG}:
                solver.options[key] = options[key]
            if name.endswith("_persistent"):
                solver.set_instance(model)
            results = solver.solve(model, load_solutions=False, tee=shown)
    except Exception as error:
        raise failure(name, model, _own_words(solver, error), options) from error
    condition = str(results.solver.termination_condition)
    status = _STATUSES.get(condition)
    log = str(getattr(solver, "_log", "")) if name in ("cbc", "glpk") else ""
    if log:
        status = Status.INFEASIBLE_OR_UNBOUNDED if status and status.has_no_optimum else status
        status = next((to for words, to in _LOGGED.items() if re.search(words, log)), status)
    if status is None:
        messages = (results.solver.message, results.solver.termination_message)
        said = next((text for text in messages if isinstance(text, str)), f"status {condition}")
        raise failure(name, model, _own_words(solver, said), options)
    if status.has_no_optimum:
        return INFEASIBLE if status == Status.INFEASIBLE else UNBOUNDED
    usable = status == Status.OPTIMAL or status.is_limit
    if not len(results.solution) or not usable or condition == "intermediateNonInteger":
        return Result(status)
    with hushed():
        model.solutions.load_from(results)
    value = pyo.value(objective, exception=False)
    if value is None or (status != Status.OPTIMAL and not _is_feasible(model)):
        return Result(status)
    bound = results.problem[0].lower_bound
    if log:
        bound = _logged_bound(log, status, value, _gap(name, options), model)
    elif not isinstance(bound, int | float) or not math.isfinite(bound):
        proven = status == Status.OPTIMAL and "ipopt" not in name and condition != "locallyOptimal"
        bound = value if proven else -math.inf
    return Result(status, float(value), float(min(bound, value)))


def _logged_bound(log: str, status: Status, value: float, gap: float, model: Any) -> float:
    if not any(variable.is_integer() for variable in model.component_data_objects(pyo.Var)):
        return value if status == Status.OPTIMAL else -math.inf
    words = "best possible| >=|Continuous objective value is|Lower bound:"
    printed = [float(text) for text in re.findall(rf"(?:{words}) +(-?\d[\d.]*(?:e[-+]\d+)?)", log)]
    bound = printed[-1] - PRINTED_BOUND * abs(printed[-1]) if printed else -math.inf
    if status != Status.OPTIMAL:
        return bound
    early = re.search("within gap tolerance|GAP TOLERANCE REACHED|Exiting as integer gap", log)
    return max(bound, value - gap / (1 - gap) * abs(value)) if early else value


def _excess(constraint: Any) -> float:
    value, (low, high) = pyo.value(constraint.body, exception=False), limits(constraint)
    return (
        0.0
        if value is None
        else max(low - value, value - high, 0) / (1 + SIZE_ALLOWANCE * abs(value))
    )


def _is_feasible(model: Any) -> bool:
    """At a limit, a solver may hand back whatever point it was at."""
    integers = (v.value or 0 for v in model.component_data_objects(pyo.Var) if v.is_integer())
    constraints = model.component_data_objects(pyo.Constraint, active=True)
    errors = [*(abs(value - round(value)) for value in integers), *map(_excess, constraints)]
    return max(errors, default=0) < LIMIT_FEASIBILITY


def _trickle_flow(model: Any, variables: list[Any]) -> TrickleFlow | None:
    """Round the model's integers, and find a constraint which that breaks."""
    integers = {id(v): j for j, v in enumerate(variables) if v.is_integer() and v.value is not None}
    if not integers:
        return None
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    before = [_excess(constraint) for constraint in constraints]
    slips = {j: abs(variables[j].value - round(variables[j].value)) for j in integers.values()}
    for j in integers.values():
        variables[j].set_value(round(variables[j].value), skip_validation=True)
    for constraint, excess in zip(constraints, before, strict=True):
        after = _excess(constraint) if any(slips.values()) else excess
        if after <= 10 * ROUNDING_TOLERANCE:
            continue
        if after > excess + 10 * ROUNDING_TOLERANCE:
            inside = [
                integers[id(v)] for v in identify_variables(constraint.body) if id(v) in integers
            ]
            sizes = {j: slips[j] for j in inside}
        else:  # GLPK hands back integers that it has already rounded.
            terms = generate_standard_repn(constraint.body, quadratic=False)
            pairs = zip(terms.linear_vars, map(abs, terms.linear_coefs), strict=True)
            sizes = {
                integers[id(v)]: size
                for v, size in pairs
                if id(v) in integers and v.lb != v.ub and size > _BIG_M_RATIO * after
            }
        if sizes:
            j = max(sizes, key=sizes.__getitem__)
            return TrickleFlow(j, variables[j].value, repr(own_name(constraint)))
    return None


def _own_words(solver: Any, ending: object) -> str:
    """How a solve ended, with the complaints in the solver's log, or else its last lines."""
    lines = [line.strip() for line in str(getattr(solver, "_log", None) or "").splitlines()]
    complaints = [line for line in lines if _COMPLAINT.search(line)]
    if isinstance(ending, Exception):  # Pyomo's own text says little more than that it failed.
        complaints = complaints or list(filter(None, lines))[-_QUOTED_LINES:]
    quoted = list(dict.fromkeys(complaints))[:_QUOTED_LINES]
    parts = [str(ending).replace("\\x3a", ":"), *quoted]  # Pyomo escapes a message's colons.
    return "; ".join(part.rstrip(". ") for part in parts)


def failure(name: str, model: Any, said: object, options: Iterable[str] = ()) -> SolveError:
    """Say what in the model the solver cannot take, or else what the solver said."""
    cause = _beyond_linear(model, name) if name in ("cbc", "glpk") or "highs" in name else None
    if cause is not None:
        return SolveError(
            f"The solver {name!r} cannot take {cause}, or {option('solver', 'scip')}."
        )
    own = sorted(set(options) - _QP_DEFAULTS.keys())
    return SolveError(
        f"The solver {name!r} failed on this model ({shorten(str(said), _QUOTED_CHARACTERS)}). "
        + (f"Check its options {listing(own)}, or try" if own else "Try")
        + f" another solver, such as {option('solver', 'scip')}."
    )


def _beyond_linear(model: Any, name: str) -> str | None:
    for members in model.component_data_objects(pyo.SOSConstraint, active=True):
        return (
            f"the SOS constraint {own_name(members)!r} on unbounded variables. "
            "Bound them, or use Gurobi"
        )
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        if constraint.body.polynomial_degree() not in (0, 1):
            if (own := own_name(constraint)).startswith(RISK_PREFIX):
                return (
                    "CVaR of an objective that is not linear, since that puts the objective into a "
                    "constraint. Make it piecewise linear, leave the risk out, or use Ipopt"
                )
            return f"the constraint {own!r}, which is not linear. Linearise it, or use Ipopt"
    integer = next((v for v in model.component_data_objects(pyo.Var) if v.is_integer()), None)
    for objective in model.component_data_objects(pyo.Objective, active=True):
        degree = objective.expr.polynomial_degree()
        if degree == 2 and "highs" in name and integer is not None:
            return (
                f"a quadratic objective together with the integer variable "
                f"{own_name(integer)!r}. Make the objective piecewise linear, or use Gurobi"
            )
        if degree not in (0, 1) and (degree, name) != (2, "highs"):
            taken = "linear or convex quadratic" if name == "highs" else "linear"
            return f"an objective that is not {taken}. Make it piecewise linear, or use Ipopt"
    return None
