"""`solve`: the front door to every way of solving."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from ..data.table import Table
from ..files.opening import open_table
from ..lp.pyomo_solver import open_solver
from ..lp.result import Status
from ..model.one_call import memory_of, one_call
from ..model.problem import (
    Problem,
    check_problem,
    refuse_averages,
    refuse_own_probabilities,
    require_two_stages,
)
from ..model.risk import RiskMeasure, checked_risk, risk_weights
from ..model.stages import check_tree
from ..policies.rolling_horizon import RollingHorizon
from ..program.audit import audited
from ..program.diagnosis import no_solution
from ..program.stochastic_program import StochasticProgram
from ..scenarios import ScenarioSet
from ..support.clock import Clock
from ..support.display import percent
from ..support.errors import ScengenError, check_amount, check_choice, notice
from ..support.kernels import under_time_limit
from ..support.output import restores_filters
from ..support.parallel import ALONE, Workers, world
from .bounds import OutOfTime, stopped_by
from .ef import solve_extensive
from .solution import PH, SDDP, Settings, Solution, solution_of, with_one_step
from .time_limit import Method, in_time

_DEFAULT_GAPS = {"ef": 1e-6, "lshaped": 1e-4, "auto": 1e-4, "ph": 1e-3, "sddp": 1e-7}
_OVERRUN = 1.15  # A solve that ends later than this times its limit, and a build, gets a notice.


@restores_filters
def solve(
    problem: Problem,
    scenarios: Any,
    method: Literal["ef", "lshaped", "auto", "ph", "sddp"] | PH | SDDP = "ef",
    *,
    solver: str | None = None,
    gap: float | None = None,
    time_limit: float | None = None,
    risk: RiskMeasure | None = None,
    solver_options: Mapping[str, Any] | None = None,
) -> Solution:
    """Find the first-stage decision with the best expected objective on the scenarios.

    The solution is audited on a few rows against the model's own `build`. Under `mpiexec`, every
    method but "ef" must be called on every rank. Rank 0's scenarios are solved, so the others may
    pass None, and every rank gets the solution.

    Args:
        problem: The model, as a `Problem`.
        scenarios: A `ScenarioSet`, or a table whose rows are the scenarios. With `later_stages`
            they are a tree's paths, and rows that agree on all that is seen so far share a node.
        method: "ef" for the extensive form; "lshaped" for the L-shaped method; "ph" or `PH(...)`
            for progressive hedging; "auto" to have the algorithms picked and mixed. On a tree
            "auto" is the extensive form, and "lshaped" is refused. "sddp" or `SDDP(...)` makes a
            policy for a long horizon, from rows that are raw paths.
        solver: A Pyomo solver's name, in place of the problem's.
        gap: Stop at this relative gap. By default 1e-6 for "ef", 0.001 for "ph", else 1e-4. "sddp"
            also stops once its simulated cost no longer improves.
        time_limit: Stop after this many seconds, with building included. If not all rows could be
            evaluated by then, the solution's `estimated_from` says so. If no decision is known by
            then that might hold in every row, "ef" raises a `SolveError`, and the others go on.
        risk: `CVaR(...)` or `WorstCase()`, to optimise in place of the mean.
        solver_options: The solver's own options. `{"tee": True}` shows its log.

    Returns:
        The decision, its objective, and a bound on the optimum.

    Raises:
        SolveError: The model is infeasible or unbounded, or no decision was found in time.

    Examples:
        With the newsvendor `problem` and its `days`, from the example of `Problem`:

        >>> solution = sg.solve(problem, days)
        >>> solution.decision, round(solution.objective), solution.status == "optimal"
        ({'order': 40.0}, 48, True)
    """
    check_problem(problem)
    if not isinstance(method, PH | SDDP):
        check_choice("method", method, ("ef", "lshaped", "auto", "ph", "sddp"))
    if gap is not None:
        check_amount("gap", gap, zero=True)
    if time_limit is not None:
        check_amount("time_limit", time_limit)
    name = "ph" if isinstance(method, PH) else "sddp" if isinstance(method, SDDP) else method
    gap, clock = _DEFAULT_GAPS[name] if gap is None else gap, Clock(time_limit or math.inf)
    settings = Settings(checked_risk(risk), gap, clock, dict(solver_options or {}))
    solver = solver or problem.solver
    if "highs" not in solver:
        open_solver(solver)
    if method == "lshaped":
        require_two_stages(problem, "The L-shaped method", "Use method='ef' or 'ph'.")
    if risk_weights(settings.risk).is_worst_case and name == "sddp":
        raise ScengenError(
            "SDDP samples its paths, so it cannot know the worst one. Use CVaR with a high level "
            "and mean_weight=0, or solve a tree."
        )
    if name not in ("ef", "auto"):
        refuse_averages(problem, f"The method {name!r}")
    workers = ALONE if method == "ef" else world()
    own = problem if solver == problem.solver else replace(problem, solver=solver)
    with workers.all_or_none(), one_call(problem, afresh=workers.size > 1) as problem:
        problem = replace(problem, solver=solver)
        # SDDP takes raw paths, and makes its own checks once it knows that they fit the memory.
        opened = as_scenarios if name == "sddp" else partial(checked_scenarios, problem)
        scenarios = workers.from_root(opened(scenarios) if workers.is_root else None)
        job = partial(
            _solve, scenarios=scenarios, method=method, settings=settings, workers=workers
        )
        solution = audited(job, problem)
        if workers.is_root and name != "sddp":
            _tell(solution, name, problem, len(scenarios), clock)
    # The policy outlasts this call, and so must not keep what the call remembers of the model.
    policy = solution.policy or RollingHorizon.of(own, settings.risk, scenarios, solution.decision)
    return replace(solution, policy=replace(policy, _problem=own))


def _solve(
    problem: Problem,
    scenarios: ScenarioSet,
    method: str | PH | SDDP,
    settings: Settings,
    workers: Workers,
) -> Solution:
    if method == "sddp" or isinstance(method, SDDP):
        from .sddp.run import solve_sddp

        options = method if isinstance(method, SDDP) else SDDP()
        return solve_sddp(problem, scenarios, options, settings, workers)
    if method == "lshaped" and problem.compilation == "off":
        notice(
            "The L-shaped method works on compiled rows, so the extensive form was solved instead."
        )
        method = "ef"
    run: Method = _extensive
    if method == "ph" or isinstance(method, PH):
        from .hedging.run import hedge

        run = partial(hedge, ph=method if isinstance(method, PH) else PH(), workers=workers)
    elif method != "ef" and not (problem.later_stages or problem.on_average):
        from .portfolio import solve_in_steps

        run = partial(solve_in_steps, auto=method == "auto", workers=workers)
    elif workers.size > 1:
        alone = partial(
            _solve, scenarios=scenarios, method=method, settings=settings, workers=ALONE
        )
        return workers.from_root(audited(alone, problem) if workers.is_root else None)
    elif method == "auto" and problem.on_average:
        run = _with_averages
    # Without a limit, the extensive form has nothing to show for Ctrl-C, so that stops the program.
    stoppable = run is not _extensive or settings.clock.limit < math.inf
    ctrl_c = settings.clock.catching_ctrl_c() if stoppable else nullcontext()
    with ctrl_c, under_time_limit(settings.clock.limit):
        rows = scenarios.values, scenarios.probabilities
        program = StochasticProgram.of(problem, *rows, keeps_averages=True)
        # Some of a tree's paths are no sample of it, and a level must be met on all rows.
        if problem.later_stages or problem.on_average or not stoppable:
            return run(program, replace(settings, patient=True))
        return in_time(run, program, settings, workers, evaluates=run is not _extensive)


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


def _extensive(
    program: StochasticProgram, settings: Settings, head_start: bool = False
) -> Solution:
    program, clock = program.with_risk(settings.risk), settings.clock
    program.compile(ALONE)
    # It has no decision to fall back on, so building does not count.
    if settings.patient and not (head_start and clock.left):
        clock = replace(clock, started=time.monotonic())
    found = solve_extensive(
        program, settings.gap, clock, settings.solver_options, audit=True, head_start=head_start
    )
    if found.point is None and clock.interrupt.is_set() and settings.start is None:
        raise KeyboardInterrupt
    if found.point is None and found.status == Status.TIME_LIMIT and not settings.patient:
        raise OutOfTime(bound=found.bound)
    if found.point is None:
        raise no_solution(found.status, program, clock)
    status = stopped_by(clock) if found.status == Status.TIME_LIMIT else found.status
    return solution_of(program, replace(found, status=status))


def _with_averages(program: StochasticProgram, settings: Settings) -> Solution:
    """The method "auto" under `on_average`. It has one step, which is its history."""
    return with_one_step(_extensive(program, settings, head_start=True), settings.clock)


def _tell(solution: Solution, method: str, problem: Problem, rows: int, clock: Clock) -> None:
    """Say what a solve that stopped early leaves open, and why one was late."""
    status, gap = solution.status, percent(solution.gap)
    if solution.estimated_from is not None:
        notice(
            f"The solve stopped ({status}) with its decision evaluated in only "
            f"{solution.estimated_from:,} of {rows:,} rows. So the objective is an estimate, and "
            "the decision may be infeasible in another row. evaluate gives its value on all rows."
        )
    elif status != Status.OPTIMAL and (method == "ef" or solution.history is None):
        other = "use a smaller tree" if problem.later_stages else "try method='auto' (--auto)"
        notice(
            f"The solver stopped ({status}) with a gap of {gap}, so the decision may not be "
            f"optimal. Raise the limit, or {other}."
        )
    elif status != Status.OPTIMAL and method != "ph":
        notice(
            f"The search stopped ({status}) with a gap of {gap}, so a better decision may exist."
        )
    allowed = _OVERRUN * clock.limit + memory_of(problem).build_seconds
    if clock.seconds > allowed:
        notice(
            f"The first decision took {clock.seconds:.3g} s to find and evaluate, which is past "
            "the time limit."
        )
