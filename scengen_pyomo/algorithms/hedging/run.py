"""Setting up mpi-sppy's PH for a job, on one process or many, and reading off the solution."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...data.nodes import Nodes
from ...lp.highs import SMALL_MIP_OPTIONS, open_highs
from ...lp.pyomo_solver import SHOW_LOG, failure, limit_options, open_solver
from ...lp.result import Result
from ...lp.scaling import Scaling
from ...model.mpisppy.creator import Creator
from ...model.mpisppy.imports import sppy
from ...model.risk import risk_averse
from ...model.stages import steps_for
from ...program.pyomo_form import require_room_for_models
from ...program.solution import Solution, closed, in_users_units, relative_gap
from ...program.stochastic_program import CompiledProblem
from ...program.tree_form import Tree
from ...scenarios import ScenarioSet
from ...support.errors import ScengenError, SolveError
from ...support.output import hushed
from ...support.parallel import from_root
from .monitor import Job, Monitor, Stop
from .rho import given_rho


def hedge(job: Job, solver_options: Mapping[str, Any], comm: Any) -> Solution:
    open_solver(job.problem.solver)
    tree = None
    if job.problem.later_stages:
        job = replace(job, scenarios=_depth_first(job))
        tree = Tree.of(job.problem, job.scenarios)
    model = tree.evaluator.model if tree else CompiledProblem(job.problem, job.scenarios.values)
    job = _in_solver_units(job, model)
    problem, scenarios = risk_averse(job.problem, job.risk), job.scenarios
    if tree:
        job = replace(job, tree=Tree.of(problem, scenarios, Scaling()))
    ranks = 1 if comm is None else comm.size
    require_room_for_models(problem, scenarios, 2 * len(scenarios) // ranks)
    creator = Creator(problem, scenarios)
    arguments = {
        "options": _options(job, model, solver_options),
        "all_scenario_names": scenarios.names,
        "scenario_creator": creator,
        "all_nodenames": creator.all_nodenames,
    }
    hooks = {"extensions": Monitor, "extension_kwargs": {"job": job}, "ph_converger": Stop}
    with hushed(), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        try:
            monitor = _run(job, arguments, hooks, comm)
        except (ScengenError, MemoryError):
            raise
        except Exception as error:  # mpi-sppy passes on whatever Pyomo or the solver raises.
            own = [*solver_options, *job.settings.options]
            raise failure(problem.solver, creator(scenarios.names[0]), error, own) from error
        solution = None if monitor is None else _conclude(monitor, model, tree)
    return from_root(comm, solution)


def _depth_first(job: Job) -> ScenarioSet:
    frame, probabilities = job.scenarios.values, job.scenarios.probabilities
    order = Nodes.of(frame, steps_for(job.problem, frame)[:-1]).depth_first()
    return ScenarioSet(frame.iloc[order], probabilities[order], missing="keep")


def _in_solver_units(job: Job, model: CompiledProblem) -> Job:
    if model.scaled is model.problem:
        return job
    settings, stage = job.settings, model.first_stage
    if settings.rho is not None:
        rho = given_rho(settings.rho, stage.names) * stage.units**2 / model.unit
        named = zip(stage.names, rho.tolist(), strict=True)
        settings = replace(settings, rho={name: value for name, value in named if value > 0})
    return replace(job, problem=model.scaling.applied(job.problem), settings=settings)


def _run(job: Job, arguments: dict[str, Any], hooks: dict[str, Any], comm: Any) -> Monitor | None:
    """The monitor of a finished PH, or None on a rank that had another task or none."""
    count = len(job.scenarios)
    if comm is not None:
        from .wheel import CYLINDERS, spin

        # On a tree, mpi-sppy's search for decisions solves the branches just as the hub does.
        if not job.tree and comm.size % CYLINDERS == 0 and comm.size // CYLINDERS <= count:
            return spin(job, arguments, hooks, comm)
        spare = comm.rank >= count
        comm = comm.Split(color=int(spare), key=comm.rank)
        if spare:
            return None
    ph = sppy("opt.ph").PH(**arguments, **hooks, mpicomm=comm)
    ph.ph_main()
    return ph.extobject


def _options(job: Job, model: CompiledProblem, solver_options: Mapping[str, Any]) -> dict[str, Any]:
    solver, work = job.problem.solver, model.work
    given = {name: value for name, value in solver_options.items() if name != SHOW_LOG}
    own = limit_options(solver, min(job.gap / 10, 1e-4), None)
    if "highs" in solver:
        open_highs(given)  # It tells of options that Pyomo drops silently.
        own |= SMALL_MIP_OPTIONS | {"qp_iteration_limit": 1000 + 20 * work.size}
    mixed = work.integer_first or work.integer_recourse
    takes_squares = any(name in solver for name in ("gurobi", "cplex", "xpress", "scip", "ipopt"))
    quadratic = takes_squares or not work.linear or (solver == "highs" and not mixed)
    options = {
        "solver_name": solver,
        "PHIterLimit": job.settings.max_iterations,
        "defaultPHrho": 1.0,  # The monitor sets the real ones once the scenarios have been solved.
        "convthresh": -1.0,
        "verbose": False,
        "display_progress": False,
        "linearize_binary_proximal_terms": True,
        "linearize_proximal_terms": not quadratic,
        "proximal_linearization_tolerance": 1e-8,
        "solver_options_layers": [{"when": "default", "options": own | given}],
    }
    return options | dict(job.settings.options)


def _conclude(monitor: Monitor, model: CompiledProblem, tree: Tree | None) -> Solution:
    incumbent, status = monitor.incumbent, monitor.status
    iterations = int(monitor.history[-1]["iteration"])
    if status is None:  # mpi-sppy stopped by a rule of its own.
        status = (
            "iteration limit" if iterations >= monitor.opt.options["PHIterLimit"] else "converged"
        )
    if status not in ("optimal", "time limit"):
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
    if gap <= monitor.job.gap:
        status = "optimal"
    elif status == "optimal":  # A spoke's decision proved worse when valued afresh.
        status = "converged"
    if tree and incumbent.branches:
        plan = incumbent.branches.plan(incumbent.decision)
        if monitor.job.risk:
            plan = np.delete(plan, tree.widths[0], axis=1)  # CVaR's threshold.
        return tree.solution(Result(status, cost, bound, plan), monitor.history)
    return in_users_units(model, Result(status, cost, bound, incumbent.decision), monitor.history)
