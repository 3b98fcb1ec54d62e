"""Running any Pyomo solver by name, and reading how it ended."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables
from pyomo.repn import generate_standard_repn

from ..model.source import limits
from ..support.errors import ScengenError, SolveError, listing, option
from ..support.output import hushed
from .result import ROUNDING_TOLERANCE, Branch, Leak, Result, without_leaks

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
    "optimal": "optimal",
    "globallyOptimal": "optimal",
    "locallyOptimal": "optimal",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "infeasibleOrUnbounded": "infeasible or unbounded",
    "maxTimeLimit": "time limit",
    "intermediateNonInteger": "time limit",
    "maxIterations": "iteration limit",
    "maxEvaluations": "iteration limit",
}
# Pyomo misreads how CBC and GLPK end, so their own words decide.
_LOGGED = {
    "Stopped on time|TIME LIMIT EXCEEDED": "time limit",
    "Stopped on (node|iteration|solution)|ITERATION LIMIT EXCEEDED": "iteration limit",
    "GAP TOLERANCE REACHED": "optimal",
    "HAS NO (PRIMAL |DUAL |INTEGER )?FEASIBLE": "infeasible or unbounded",
    "HAS UNBOUNDED|incorrect bounds": "infeasible or unbounded",
}
SHOW_LOG = "tee"  # Among the options, as Pyomo's own `solve` spells it.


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


def limit_options(name: str, gap: float | None, time_limit: float | None) -> dict[str, Any]:
    """The solver's own options for a gap and a time limit."""
    family = next((known for known in _LIMIT_NAMES if known in name), None)
    if family is None:
        if time_limit is not None:
            raise ScengenError(
                f"The name of {name!r}'s time limit is not known. Pass it in solver_options."
            )
        return {}
    if family == "glpk" and time_limit is not None:
        time_limit = math.ceil(time_limit)
    named = zip(_LIMIT_NAMES[family], (gap, time_limit), strict=True)
    return {key: value for key, value in named if key is not None and value is not None}


def run(solver: Any, name: str, model: Any, objective: Any, options: Mapping[str, Any]) -> Result:
    """Solve, in costs, and leave the solution in the model's variables."""
    expression, sense = objective.expr, objective.sense
    if sense == pyo.maximize:  # Some interfaces give a maximum's bound the wrong sign.
        objective.set_value(-expression)
        objective.sense = pyo.minimize
    variables = list(model.component_data_objects(pyo.Var))

    def solve(branches: list[Branch]) -> Result:
        own = {j: (variables[j].lower, variables[j].upper) for j, _, _ in branches}
        try:
            for j, low, high in branches:
                low, high = max(low, limits(variables[j])[0]), min(high, limits(variables[j])[1])
                if low > high:
                    return Result("infeasible")
                variables[j].bounds = low, high
            found = _run_once(solver, name, model, objective, options)
        finally:
            for j, bounds in own.items():
                variables[j].bounds = bounds
        if branches and found.status == "infeasible or unbounded":  # The whole was bounded.
            return Result("infeasible")
        if not math.isfinite(found.cost):
            return found
        return replace(found, leak=_leak(model, variables), point=[v.value for v in variables])

    try:
        found = without_leaks(solve([]), solve, _gap(name, options))
        for variable, value in zip(variables, found.point or (), strict=False):
            variable.set_value(value, skip_validation=True)
        if found.status == "infeasible or unbounded":
            # Presolve often cannot tell which. Without an objective, only one of them is possible.
            objective.set_value(0)
            if math.isfinite(_run_once(solver, name, model, objective, options).cost):
                return Result("unbounded", -math.inf)
            return Result("infeasible", bound=math.inf)
        return found
    finally:
        objective.set_value(expression)
        objective.sense = sense


def _gap(name: str, options: Mapping[str, Any]) -> float:
    key = next(iter(limit_options(name, 0, None)), "")
    return float(options.get(key, 0))


def _run_once(
    solver: Any, name: str, model: Any, objective: Any, options: Mapping[str, Any]
) -> Result:
    shown = bool(options.get(SHOW_LOG))
    try:
        with nullcontext() if shown else hushed():
            for key in options.keys() - {SHOW_LOG}:
                solver.options[key] = options[key]
            if name.endswith("_persistent"):
                solver.set_instance(model)
            results = solver.solve(model, load_solutions=False, tee=shown)
    except Exception as error:
        raise failure(name, model, error, options) from error
    condition = str(results.solver.termination_condition)
    status = _STATUSES.get(condition, f"solver status {condition}")
    log = str(getattr(solver, "_log", "")) if name in ("cbc", "glpk") else ""
    if log:
        status = "infeasible or unbounded" if status in ("infeasible", "unbounded") else status
        status = next((to for words, to in _LOGGED.items() if re.search(words, log)), status)
    if status in ("infeasible", "unbounded"):
        side = math.inf if status == "infeasible" else -math.inf
        return Result(status, side, side)
    if condition in ("error", "unknown", "other") and status.startswith("solver status"):
        raise failure(name, model, RuntimeError(status), options)
    usable = status == "optimal" or status.endswith("limit")
    if not len(results.solution) or not usable or condition == "intermediateNonInteger":
        return Result(status)
    with hushed():
        model.solutions.load_from(results)
    value = pyo.value(objective, exception=False)
    if value is None or (status != "optimal" and not _is_feasible(model)):
        return Result(status)
    bound = results.problem[0].lower_bound
    if log:
        bound = _logged_bound(log, status, value, _gap(name, options), model)
    elif not isinstance(bound, int | float) or not math.isfinite(bound):
        proven = status == "optimal" and "ipopt" not in name and condition != "locallyOptimal"
        bound = value if proven else -math.inf
    return Result(status, float(value), float(min(bound, value)))


def _logged_bound(log: str, status: str, value: float, gap: float, model: Any) -> float:
    if not any(variable.is_integer() for variable in model.component_data_objects(pyo.Var)):
        return value if status == "optimal" else -math.inf
    words = "best possible| >=|Continuous objective value is|Lower bound:"
    printed = [float(text) for text in re.findall(rf"(?:{words}) +(-?\d[\d.]*(?:e[-+]\d+)?)", log)]
    # The log rounds to a few digits.
    bound = printed[-1] - 1e-5 * abs(printed[-1]) if printed else -math.inf
    if status != "optimal":
        return bound
    early = re.search("within gap tolerance|GAP TOLERANCE REACHED|Exiting as integer gap", log)
    return max(bound, value - gap / (1 - gap) * abs(value)) if early else value


def _excess(constraint: Any) -> float:
    value, (low, high) = pyo.value(constraint.body, exception=False), limits(constraint)
    return 0.0 if value is None else max(low - value, value - high, 0) / (1 + 1e-3 * abs(value))


def _is_feasible(model: Any) -> bool:
    """At a limit, a solver may hand back whatever point it was at."""
    whole = (v.value or 0 for v in model.component_data_objects(pyo.Var) if v.is_integer())
    rules = model.component_data_objects(pyo.Constraint, active=True)
    return all(abs(v - round(v)) < 1e-4 for v in whole) and all(_excess(c) < 1e-3 for c in rules)


def _leak(model: Any, variables: list[Any]) -> Leak | None:
    """Round the model's integers, and find a constraint which that breaks."""
    whole = {id(v): j for j, v in enumerate(variables) if v.is_integer() and v.value is not None}
    if not whole:
        return None
    rules = list(model.component_data_objects(pyo.Constraint, active=True))
    before = [_excess(rule) for rule in rules]
    slips = {j: abs(variables[j].value - round(variables[j].value)) for j in whole.values()}
    for j in whole.values():
        variables[j].set_value(round(variables[j].value), skip_validation=True)
    for rule, excess in zip(rules, before, strict=True):
        after = _excess(rule) if any(slips.values()) else excess
        if after <= 10 * ROUNDING_TOLERANCE:
            continue
        if after > excess + 10 * ROUNDING_TOLERANCE:
            inside = [whole[id(v)] for v in identify_variables(rule.body) if id(v) in whole]
            sizes = {j: slips[j] for j in inside}
        else:  # GLPK hands back integers that it has already rounded.
            terms = generate_standard_repn(rule.body, quadratic=False)
            pairs = zip(terms.linear_vars, map(abs, terms.linear_coefs), strict=True)
            sizes = {
                whole[id(v)]: size
                for v, size in pairs
                if id(v) in whole and v.lb != v.ub and size > 1e4 * after
            }
        if sizes:
            j = max(sizes, key=sizes.__getitem__)
            return Leak(j, variables[j].value, repr(rule.name))
    return None


def failure(name: str, model: Any, error: Exception, options: Iterable[str] = ()) -> SolveError:
    """Say what in the model the solver cannot take, and which solver could."""
    cause = _beyond_linear(model, name) if name in ("cbc", "glpk") or "highs" in name else None
    if cause is not None:
        return SolveError(
            f"The solver {name!r} cannot take {cause}, or {option('solver', 'scip')}."
        )
    own = sorted(options)
    return SolveError(
        f"The solver {name!r} failed on this model ({' '.join(str(error).split())[:200]}). "
        + (f"Check its options {listing(own)}, or try" if own else "Try")
        + f" another solver, such as {option('solver', 'scip')}."
    )


def _beyond_linear(model: Any, name: str) -> str | None:
    for members in model.component_data_objects(pyo.SOSConstraint, active=True):
        return (
            f"the SOS constraint {_named(members)} on unbounded variables. "
            "Bound them, or use Gurobi"
        )
    for rule in model.component_data_objects(pyo.Constraint, active=True):
        if rule.body.polynomial_degree() not in (0, 1):
            return f"the constraint {_named(rule)}, which is not linear. Linearise it, or use Ipopt"
    whole = next((v for v in model.component_data_objects(pyo.Var) if v.is_integer()), None)
    for objective in model.component_data_objects(pyo.Objective, active=True):
        degree = objective.expr.polynomial_degree()
        if degree == 2 and "highs" in name and whole is not None:
            return (
                f"a quadratic objective together with the integer variable {_named(whole)}. "
                "Make the objective piecewise linear, or use Gurobi"
            )
        if degree not in (0, 1):
            taken = "linear or convex quadratic" if name == "highs" else "linear"
            return f"an objective that is not {taken}. Make it piecewise linear, or use Ipopt"
    return None


def _named(part: Any) -> str:
    """Without the scenario's block, which the extensive form puts before it."""
    return repr(re.sub(r"^scen\d+\.", "", part.name))
