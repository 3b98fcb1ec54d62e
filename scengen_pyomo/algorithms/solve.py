"""`solve`: the front door to every way of solving."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from ..data.table import Table
from ..files.opening import open_table
from ..lp.pyomo_solver import open_solver
from ..model.problem import Problem, check_problem, refuse_own_probabilities, require_two_stages
from ..model.risk import CVaR, checked_risk, risk_averse
from ..model.stages import check_tree
from ..program.diagnosis import no_solution
from ..program.extensive import form_of, on_arrays, solve_extensive
from ..program.recourse import RecourseEvaluator
from ..program.solution import PH, Solution, in_users_units
from ..program.tree_form import Tree
from ..scenarios import ScenarioSet
from ..support.clock import Clock
from ..support.display import percent
from ..support.errors import check_amount, check_choice, notice
from ..support.parallel import all_or_none, from_root, world

_EXTENSIVE_GAP, _STEPWISE_GAP, _HEDGING_GAP = 1e-6, 1e-4, 1e-3


def solve(
    problem: Problem,
    scenarios: Any,
    method: Literal["ef", "lshaped", "auto", "ph"] | PH = "ef",
    *,
    solver: str | None = None,
    gap: float | None = None,
    time_limit: float | None = None,
    risk: CVaR | None = None,
    solver_options: Mapping[str, Any] | None = None,
) -> Solution:
    """Optimise sum over s of p_s * f(x, scenario s).

    Under `mpiexec`, every method but "ef" must be called on every rank. It solves rank 0's
    scenarios, so the others may pass None, and every rank gets the solution.

    Args:
        problem: The model.
        scenarios: A `ScenarioSet`, or a table whose rows are the scenarios. With `later_stages`
            they are a tree's paths: rows that agree on all seen so far share a node.
        method: "ef" for the extensive form; "lshaped" for the L-shaped method; "ph" or `PH(...)`
            for progressive hedging; "auto" to have the routes picked and mixed. On a tree
            "auto" is the extensive form, and "lshaped" is refused.
        solver: A Pyomo solver's name, in place of the problem's.
        gap: Stop at this relative gap. By default 1e-6 for "ef", 0.001 for "ph", else 1e-4.
        time_limit: Stop after about this many seconds. A notice says so if a decision was found
            by then. If not, "ef" raises a `SolveError`, and the others go on until they have one.
        risk: Add a CVaR term to the objective.
        solver_options: The solver's own options. {"tee": True} shows its log.
    """
    check_problem(problem)
    if not isinstance(method, PH):
        check_choice("method", method, ("ef", "lshaped", "auto", "ph"))
    if gap is not None:
        check_amount("gap", gap, zero=True)
    if time_limit is not None:
        check_amount("time_limit", time_limit)
    risk, clock = checked_risk(risk), Clock(time_limit or math.inf)
    problem = replace(problem, solver=solver or problem.solver)
    own = dict(solver_options or {})
    if "highs" not in problem.solver:
        open_solver(problem.solver)
    if method == "lshaped":
        require_two_stages(problem, "The L-shaped method", "Use method='ef' or 'ph'.")
    if method == "ef":
        gap = _EXTENSIVE_GAP if gap is None else gap
        return _extensive(problem, _scenarios_for(problem, scenarios), risk, gap, time_limit, own)
    comm = world()
    with all_or_none(comm):
        root = comm is None or comm.rank == 0
        scenarios = from_root(comm, _scenarios_for(problem, scenarios) if root else None)
        if method == "auto" and problem.later_stages:
            gap = _STEPWISE_GAP if gap is None else gap
            found = _extensive(problem, scenarios, risk, gap, time_limit, own) if root else None
            return from_root(comm, found)
        if method in ("lshaped", "auto"):
            from .portfolio import solve_in_steps

            gap = _STEPWISE_GAP if gap is None else gap
            return solve_in_steps(problem, scenarios, method == "auto", risk, gap, clock, own, comm)
        from .hedging.monitor import Job
        from .hedging.run import hedge

        gap = _HEDGING_GAP if gap is None else gap
        settings = method if isinstance(method, PH) else PH()
        return hedge(
            Job(problem, scenarios, settings, risk, gap, clock.started, time_limit), own, comm
        )


def as_scenarios(scenarios: Any) -> ScenarioSet:
    if isinstance(scenarios, ScenarioSet):
        return scenarios
    table = open_table(scenarios)
    return ScenarioSet(table.frame, table.weights, missing="keep")


def _scenarios_for(problem: Problem, given: Any) -> ScenarioSet:
    scenarios = as_scenarios(given)
    refuse_own_probabilities(problem, Table(scenarios.values, scenarios.probabilities))
    check_tree(problem, scenarios)
    return scenarios


def _extensive(
    problem: Problem,
    scenarios: ScenarioSet,
    risk: CVaR | None,
    gap: float,
    time_limit: float | None,
    own: Mapping[str, Any],
) -> Solution:
    problem, probabilities = risk_averse(problem, risk), scenarios.probabilities
    tree = Tree.of(problem, scenarios) if problem.later_stages else None
    evaluator = tree.evaluator if tree else RecourseEvaluator.of(problem, scenarios.values)
    on_arrays(evaluator)  # The limit is the solver's, so the rows are compiled before it starts.
    clock = Clock(time_limit or math.inf)
    found = (
        tree.solve(gap, clock, own)
        if tree
        else solve_extensive(evaluator, probabilities, gap, clock, own)
    )
    if found.point is None:
        raise no_solution(found.status, tree.form() if tree else form_of(evaluator, probabilities))
    solution = tree.solution(found) if tree else in_users_units(evaluator.model, found)
    if found.status != "optimal":
        other = "use a smaller tree" if tree else "try method='auto' (--auto)"
        notice(
            f"The solver stopped at its {found.status} with a gap of {percent(solution.gap)}, so "
            f"the decision may not be optimal. Raise the limit, or {other}."
        )
    return solution
