"""`solve`: the front door to every way of solving."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from ..data.table import Table
from ..files.opening import open_table
from ..lp.pyomo_solver import open_solver
from ..lp.result import Status
from ..model.problem import Problem, check_problem, refuse_own_probabilities, require_two_stages
from ..model.risk import RiskMeasure, checked_risk, risk_averse
from ..model.stages import check_tree
from ..program.audit import audited
from ..program.diagnosis import no_solution
from ..program.stochastic_program import StochasticProgram
from ..scenarios import ScenarioSet
from ..support.clock import Clock
from ..support.display import percent
from ..support.errors import check_amount, check_choice, notice
from ..support.parallel import ALONE, Workers, world
from .ef import solve_extensive
from .solution import PH, Settings, Solution, solution_of

_DEFAULT_GAPS = {"ef": 1e-6, "lshaped": 1e-4, "auto": 1e-4, "ph": 1e-3}


def solve(
    problem: Problem,
    scenarios: Any,
    method: Literal["ef", "lshaped", "auto", "ph"] | PH = "ef",
    *,
    solver: str | None = None,
    gap: float | None = None,
    time_limit: float | None = None,
    risk: RiskMeasure | None = None,
    solver_options: Mapping[str, Any] | None = None,
) -> Solution:
    """Optimise sum over s of p_s * f(x, scenario s).

    Under `mpiexec`, every method but "ef" must be called on every rank. It solves rank 0's
    scenarios, so the others may pass None, and every rank gets the solution. The solution is
    audited on a few rows against the model's own `build`.

    Args:
        problem: The model.
        scenarios: A `ScenarioSet`, or a table whose rows are the scenarios. With `later_stages`
            they are a tree's paths: rows that agree on all seen so far share a node.
        method: "ef" for the extensive form; "lshaped" for the L-shaped method; "ph" or `PH(...)`
            for progressive hedging; "auto" to have the algorithms picked and mixed. On a tree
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
    name = "ph" if isinstance(method, PH) else method
    gap, clock = _DEFAULT_GAPS[name] if gap is None else gap, Clock(time_limit or math.inf)
    settings = Settings(checked_risk(risk), gap, clock, dict(solver_options or {}))
    problem = replace(problem, solver=solver or problem.solver)
    if "highs" not in problem.solver:
        open_solver(problem.solver)
    if method == "lshaped":
        require_two_stages(problem, "The L-shaped method", "Use method='ef' or 'ph'.")
    workers = ALONE if method == "ef" else world()
    with workers.all_or_none():
        scenarios = workers.from_root(
            checked_scenarios(problem, scenarios) if workers.is_root else None
        )
        return audited(lambda posed: _solve(posed, scenarios, method, settings, workers), problem)


def _solve(
    problem: Problem, scenarios: ScenarioSet, method: str | PH, settings: Settings, workers: Workers
) -> Solution:
    if method == "ph" or isinstance(method, PH):
        from .hedging.run import hedge

        return hedge(
            problem, scenarios, method if isinstance(method, PH) else PH(), settings, workers
        )
    if method == "lshaped" and problem.compilation == "off":
        notice(
            "The L-shaped method works on compiled rows, so the extensive form was solved instead."
        )
    elif method != "ef" and not problem.later_stages:
        from .portfolio import solve_in_steps

        return solve_in_steps(problem, scenarios, method == "auto", settings, workers)
    if workers.size == 1:
        return _extensive(problem, scenarios, settings)
    alone = partial(_extensive, scenarios=scenarios, settings=settings)
    return workers.from_root(audited(alone, problem) if workers.is_root else None)


def as_scenarios(scenarios: Any) -> ScenarioSet:
    if isinstance(scenarios, ScenarioSet):
        return scenarios
    table = open_table(scenarios)
    return ScenarioSet(table.frame, table.weights, missing="keep")


def checked_scenarios(problem: Problem, given: Any) -> ScenarioSet:
    """The user's scenarios or table, once it is known to fit the problem."""
    scenarios = as_scenarios(given)
    refuse_own_probabilities(problem, Table(scenarios.values, scenarios.probabilities))
    check_tree(problem, scenarios)
    return scenarios


def _extensive(problem: Problem, scenarios: ScenarioSet, settings: Settings) -> Solution:
    problem = risk_averse(problem, settings.risk)
    program = StochasticProgram.of(problem, scenarios.values, scenarios.probabilities)
    program.compile(ALONE)
    clock = Clock(settings.clock.limit)  # The limit is the solver's, so it starts once it can.
    found = solve_extensive(program, settings.gap, clock, settings.solver_options, audit=True)
    if found.point is None:
        raise no_solution(found.status, program, clock)
    solution = solution_of(program, found)
    if found.status != Status.OPTIMAL:
        other = "use a smaller tree" if problem.later_stages else "try method='auto' (--auto)"
        notice(
            f"The solver stopped at its {found.status} with a gap of {percent(solution.gap)}, so "
            f"the decision may not be optimal. Raise the limit, or {other}."
        )
    return solution
