"""Setting up mpi-sppy's PH for a job, on one process or many, and reading off the solution."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...data.table import plain_rows
from ...lp.highs import SHOW_LOG, SMALL_MIP_OPTIONS, open_highs
from ...lp.pyomo_solver import failure, open_solver, require_convex, solver_options
from ...lp.result import Result, Status
from ...model.mpisppy.creator import Creator
from ...model.source import build
from ...program.audit import audit_costs
from ...program.plain_path import require_room_for_models
from ...program.recourse import solved_costs
from ...program.stochastic_program import StochasticProgram
from ...support.clock import Clock
from ...support.errors import ScengenError, SolveError
from ...support.output import caught_warnings, hushed
from ...support.parallel import Workers
from ..bounds import OutOfTime, stopped_by
from ..ef import FIRST_SECONDS, few_choices, first_size, optimum
from ..solution import PH, Settings, Solution, solution_of
from .bundles import default_count, make_bundles
from .incumbent import Incumbent
from .models import creator_for
from .monitor import BundledPH, Job, Monitor, Stop
from .rho import given_rho
from .subproblems import Subproblems

_PROXIMAL_GAP_SHARE, _LOOSEST_PROXIMAL_GAP = 0.1, 1e-4
_LINEARISATION_ERROR = 1e-8  # mpi-sppy's own 0.1 is too coarse to converge.
_SET_UP_IN_BUILDS = 4  # mpi-sppy's set-up of a model takes so many times its building.
_TAKE_SQUARES = ("gurobi", "cplex", "xpress", "scip", "ipopt")

Ending = tuple[Result, np.ndarray, list[dict[str, float]]]  # With the rows' costs and the history.


def hedge(evaluated: StochasticProgram, settings: Settings, ph: PH, workers: Workers) -> Solution:
    """Every rank calls this with the same program, and gets the solution."""
    problem = evaluated.problem
    open_solver(problem.solver)
    if not evaluated.work.linear:
        require_convex(problem.solver, build(problem, plain_rows(evaluated.frame.head(1))[0]))
    if "highs" in problem.solver:
        open_highs(settings.solver_options)  # It tells of options that Pyomo would drop silently.
    hedged = evaluated.with_risk(settings.risk)
    if problem.later_stages:  # Its later stages depend on the risk measure's threshold.
        evaluated, settings = hedged, replace(settings, risk=None)
    hedged.compile(workers)
    evaluated.scaling = scaling = hedged.scaling
    rho = None if ph.rho is None else given_rho(ph.rho, hedged.first_stage.names)
    if rho is not None:
        rho = rho * scaling.variable_units(hedged.first_stage.names) ** 2 / scaling.objective
    first = workers.from_root(_first_decision(evaluated, settings) if workers.is_root else None)
    start = None
    if first is not None:
        start = first / scaling.variable_units(evaluated.first_stage.names[: len(first)])
    with settings.clock.catching_ctrl_c():
        scaled = hedged.scaled(), evaluated.scaled()
        ending = _run(*scaled, ph, rho, replace(settings, start=start), workers)
    if (ending := workers.from_root(ending)) is None:
        raise OutOfTime(first)
    found, costs, history = ending
    found = evaluated.unscaled(found)
    plan = np.atleast_2d(found.point)
    audit_costs(evaluated, plan, scaling.objective * costs, settings.clock, workers)
    return solution_of(evaluated, found, history)


def _run(
    hedged: StochasticProgram,
    evaluated: StochasticProgram,
    ph: PH,
    rho: np.ndarray | None,
    settings: Settings,
    workers: Workers,
) -> Ending | None:
    """None on a rank that gets no bundle, or if there is no time to evaluate `settings.start`.

    PH solves `hedged`, which has the risk measure's terms. Decisions are evaluated on `evaluated`,
    and `settings.risk` is applied after.
    """
    by_mpisppy = hedged.batches is None or "highs" not in hedged.problem.solver or bool(ph.options)
    count, choices = ph.bundles or default_count(hedged, None, workers.cores), None
    if not (by_mpisppy or hedged.problem.later_stages):
        choices = few_choices(hedged, rows=math.ceil(len(hedged) / count))
    if choices is not None and not ph.bundles:
        count = default_count(hedged, len(choices), workers.cores)
    if workers.size > (count := min(count, len(hedged))):
        spare = workers.rank >= count
        workers = Workers(workers.comm.Split(color=int(spare), key=workers.rank))
        if spare:
            return None
    if by_mpisppy:
        require_room_for_models(hedged, 2 * len(hedged) // workers.size)
    incumbent = Incumbent(evaluated, settings, workers)
    if settings.start is not None and not incumbent.begin(settings.start):
        return None
    subproblems = Subproblems(
        make_bundles(hedged, count, incumbent.costs), choices, settings, workers
    )
    job = Job(subproblems, incumbent, rho, settings, workers, by_mpisppy)
    creator = creator_for(subproblems.bundles, complete=by_mpisppy)
    names = [f"scen{bundle}" for bundle in range(count)]
    if workers.from_root(_is_too_late(creator, count / workers.size, incumbent.clock)):
        (monitor := Monitor(None, job)).bound_only()
        return _conclude(monitor, ph.max_iterations)
    with hushed(), caught_warnings(action="ignore", category=DeprecationWarning):
        try:
            hooks = {"extensions": Monitor, "extension_kwargs": {"job": job}, "ph_converger": Stop}
            tree = {"all_nodenames": creator.all_nodenames, "mpicomm": workers.comm}
            hedging = BundledPH(_options(job, ph), names, creator, **hooks, **tree)
            hedging.ph_main(finalize=False, attach_prox=by_mpisppy)
        except (ScengenError, MemoryError):
            raise
        except Exception as error:  # mpi-sppy passes on whatever Pyomo or the solver raises.
            own = [*settings.solver_options, *ph.options]
            raise failure(hedged.problem.solver, creator(names[0]), error, own) from error
        hedging.extobject.finish()
        return _conclude(hedging.extobject, hedging.options["PHIterLimit"])


def _first_decision(program: StochasticProgram, settings: Settings) -> np.ndarray | None:
    """From a few rows. It sorts the rows for bundling, and is an answer if the time runs out."""
    if settings.start is not None:
        return settings.start
    size = min(first_size(program.work), len(program))
    rows = np.random.default_rng(0).choice(
        len(program), size, replace=False, p=program.probabilities
    )
    return optimum(program.take(rows), quick=True, most_work=FIRST_SECONDS).decision


def _is_too_late(creator: Creator, models: float, clock: Clock) -> bool:
    """Whether mpi-sppy's set-up, which cannot be cut short, would take half the time left."""
    if clock.limit == math.inf:
        return False
    trial = Clock()
    creator("scen0")
    return _SET_UP_IN_BUILDS * models * trial.seconds > clock.left / 2


def _options(job: Job, ph: PH) -> dict[str, Any]:
    """For mpi-sppy. Those on solving matter only where it solves the bundles itself."""
    program, settings = job.subproblems.bundles.program, job.settings
    solver, work = program.problem.solver, program.work
    own = solver_options(solver, min(_PROXIMAL_GAP_SHARE * settings.gap, _LOOSEST_PROXIMAL_GAP))
    if "highs" in solver:  # Its method for quadratic programs may cycle.
        largest = max(map(len, job.subproblems.bundles.members))
        own |= SMALL_MIP_OPTIONS | {"qp_iteration_limit": 1000 + 20 * largest * work.size}
    own |= {name: value for name, value in settings.solver_options.items() if name != SHOW_LOG}
    mixed = work.integer_first or work.integer_recourse
    takes_squares = any(name in solver for name in _TAKE_SQUARES) or (
        solver == "highs" and not mixed
    )
    options = {
        "solver_name": solver,
        "PHIterLimit": ph.max_iterations,
        "defaultPHrho": 1.0,  # The monitor sets the real ones once the bundles have been solved.
        "convthresh": -1.0,
        "verbose": False,
        "display_progress": False,
        "linearize_binary_proximal_terms": True,
        "linearize_proximal_terms": job.by_mpisppy and work.linear and not takes_squares,
        "proximal_linearization_tolerance": _LINEARISATION_ERROR,
        "solver_options_layers": [{"when": "default", "options": own}],
    }
    return options | dict(ph.options)


def _conclude(monitor: Monitor, iteration_limit: int) -> Ending:
    incumbent, settings, last = monitor.job.incumbent, monitor.job.settings, monitor.history[-1]
    status = monitor.status
    if last["gap"] <= settings.gap:
        status = Status.OPTIMAL
    elif not incumbent.deadline.left:
        status = stopped_by(settings.clock)
    elif status is None:  # mpi-sppy stopped by a test of its own.
        status = (
            Status.ITERATION_LIMIT if last["iteration"] >= iteration_limit else Status.CONVERGED
        )
    if incumbent.decision is None:
        raise SolveError(
            f"Progressive hedging found no feasible decision in {last['iteration']} iterations "
            f"({status}): each one tried is infeasible in some scenario. The model may be "
            "infeasible as a whole. Try the extensive form, or more iterations."
        )
    point, costs, program = incumbent.decision, incumbent.costs, incumbent.evaluator.program
    if program.problem.later_stages:
        point = incumbent.evaluator.plan(point)
        costs = solved_costs(program, point[:, None])[:, 0]
    return Result(status, last["objective"], last["bound"], point), costs, monitor.history
