"""Setting up mpi-sppy's PH for a job, on one process or many, and reading off the solution."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...data.nodes import Nodes
from ...data.table import plain_rows
from ...lp.highs import SHOW_LOG, SMALL_MIP_OPTIONS, open_highs
from ...lp.pyomo_solver import failure, open_solver, require_convex, solver_options
from ...lp.result import Result, Status, closed, relative_gap
from ...model.mpisppy.imports import sppy
from ...model.problem import Problem
from ...model.risk import risk_averse
from ...model.source import build
from ...model.stages import steps_for
from ...program.audit import audit_costs
from ...program.plain_path import require_room_for_models
from ...program.recourse import solved_costs
from ...program.stochastic_program import StochasticProgram
from ...scenarios import ScenarioSet
from ...support.errors import ScengenError, SolveError
from ...support.output import caught_warnings, hushed
from ...support.parallel import Workers
from ..solution import PH, Settings, Solution, solution_of
from .monitor import Job, Monitor, Stop
from .rho import given_rho
from .subproblems import creator_for


def hedge(
    problem: Problem, scenarios: ScenarioSet, ph: PH, settings: Settings, workers: Workers
) -> Solution:
    """Every rank calls this with the same scenarios, and gets the solution."""
    open_solver(problem.solver)
    frame, probabilities = scenarios.values, scenarios.probabilities
    require_convex(problem.solver, build(problem, plain_rows(frame.head(1))[0]))
    order = Nodes.of(frame, steps_for(problem, frame)[:-1]).depth_first()  # As mpi-sppy wants it.
    rows = frame.iloc[order], probabilities[order]
    hedged = evaluated = StochasticProgram.of(risk_averse(problem, settings.risk), *rows)
    if problem.later_stages:  # Its later stages depend on the risk measure's threshold.
        settings = replace(settings, risk=None)
    elif settings.risk:
        evaluated = StochasticProgram.of(problem, *rows)
    require_room_for_models(hedged, 2 * len(hedged) // workers.size)
    hedged.compile(workers)
    evaluated.scaling = scaling = hedged.scaling
    rho = None if ph.rho is None else given_rho(ph.rho, hedged.first_stage.names)
    if rho is not None:
        rho = rho * scaling.variable_units(hedged.first_stage.names) ** 2 / scaling.objective
    job = Job(hedged.scaled(), evaluated.scaled(), rho, settings)
    creator = creator_for(job.hedged, matrices=not scaling.is_identity)
    arguments = {
        "options": _options(job, ph),
        "all_scenario_names": scenarios.names,
        "scenario_creator": creator,
        "all_nodenames": creator.all_nodenames,
    }
    hooks = {"extensions": Monitor, "extension_kwargs": {"job": job}, "ph_converger": Stop}
    with hushed(), caught_warnings(action="ignore", category=DeprecationWarning):
        try:
            monitor = _run(job, arguments, hooks, workers.comm)
        except (ScengenError, MemoryError):
            raise
        except Exception as error:  # mpi-sppy passes on whatever Pyomo or the solver raises.
            own = [*settings.solver_options, *ph.options]
            raise failure(problem.solver, creator(scenarios.names[0]), error, own) from error
        ending = None if monitor is None else _conclude(monitor)
    found, costs, history = workers.from_root(ending)
    found = evaluated.unscaled(found)
    audit_costs(
        evaluated, np.atleast_2d(found.point), scaling.objective * costs, settings.clock, workers
    )
    return solution_of(evaluated, found, history)


def _run(job: Job, arguments: dict[str, Any], hooks: dict[str, Any], comm: Any) -> Monitor | None:
    """The monitor of a finished PH, or None on a rank that had another task or none."""
    count = len(job.hedged)
    if comm is not None:
        from .wheel import CYLINDERS, spin

        # On a tree, mpi-sppy's search for decisions solves the branches just as the hub does.
        two_stages = not job.hedged.problem.later_stages
        if two_stages and comm.size % CYLINDERS == 0 and comm.size // CYLINDERS <= count:
            return spin(job, arguments, hooks, comm)
        spare = comm.rank >= count
        comm = comm.Split(color=int(spare), key=comm.rank)
        if spare:
            return None
    ph = sppy("opt.ph").PH(**arguments, **hooks, mpicomm=comm)
    ph.ph_main()
    return ph.extobject


def _options(job: Job, ph: PH) -> dict[str, Any]:
    solver, work = job.hedged.problem.solver, job.hedged.work
    given = {name: value for name, value in job.settings.solver_options.items() if name != SHOW_LOG}
    own = solver_options(solver, min(job.settings.gap / 10, 1e-4))
    if "highs" in solver:
        open_highs(given)  # It tells of options that Pyomo drops silently.
        own |= SMALL_MIP_OPTIONS | {"qp_iteration_limit": 1000 + 20 * work.size}
    mixed = work.integer_first or work.integer_recourse
    takes_squares = any(name in solver for name in ("gurobi", "cplex", "xpress", "scip", "ipopt"))
    quadratic = takes_squares or not work.linear or (solver == "highs" and not mixed)
    options = {
        "solver_name": solver,
        "PHIterLimit": ph.max_iterations,
        "defaultPHrho": 1.0,  # The monitor sets the real ones once the scenarios have been solved.
        "convthresh": -1.0,
        "verbose": False,
        "display_progress": False,
        "linearize_binary_proximal_terms": True,
        "linearize_proximal_terms": not quadratic,
        "proximal_linearization_tolerance": 1e-8,
        "solver_options_layers": [{"when": "default", "options": own | given}],
    }
    return options | dict(ph.options)


def _conclude(monitor: Monitor) -> tuple[Result, np.ndarray, list[dict[str, float]]]:
    """The result, its cost in each row, and the history."""
    incumbent, status, program = monitor.incumbent, monitor.status, monitor.job.evaluated
    iterations = int(monitor.history[-1]["iteration"])
    if status is None:  # mpi-sppy stopped by a rule of its own.
        status = (
            Status.ITERATION_LIMIT
            if iterations >= monitor.opt.options["PHIterLimit"]
            else Status.CONVERGED
        )
    if status not in (Status.OPTIMAL, Status.TIME_LIMIT):
        incumbent.polish()
        monitor.tighten()
    if incumbent.decision is None:
        raise SolveError(
            f"Progressive hedging found no feasible decision in {iterations} iterations "
            f"({status}): each one tried is infeasible in some scenario. The model may be "
            "infeasible as a whole. Try the extensive form, or more iterations."
        )
    cost, bound = incumbent.cost, closed(incumbent.cost, monitor.bound)
    gap = relative_gap(cost, bound)
    monitor.history[-1] |= {"objective": cost, "bound": bound, "gap": gap}
    if gap <= monitor.job.settings.gap:
        status = Status.OPTIMAL
    elif status == "optimal":  # A spoke's decision proved worse when evaluated afresh.
        status = Status.CONVERGED
    point, costs = incumbent.decision, incumbent.costs
    if program.problem.later_stages:
        point = incumbent.evaluator.plan(point)
        costs = solved_costs(program, point[:, None])[:, 0]
    return Result(status, cost, bound, point), costs, monitor.history
