"""`scengen solve`."""

from __future__ import annotations

import math
from collections.abc import Hashable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..algorithms.export import write_model
from ..algorithms.solve import as_scenarios, solve
from ..data.table import Table
from ..evaluation.certify import Certificate, solve_to_gap
from ..evaluation.evaluate import evaluate
from ..files.decisions import write_decision
from ..files.writing import write_whole
from ..model.problem import Problem
from ..program.diagnosis import naming_causes
from ..program.extensive import form_of
from ..program.recourse import RecourseEvaluator
from ..program.reports import report_names
from ..program.solution import Solution
from ..program.stochastic_program import CompiledProblem
from ..reduction.generate import generate
from ..scenarios import ScenarioSet
from ..support.clock import Clock
from ..support.errors import notice
from ..support.parallel import all_or_none, from_root, world
from . import answers
from .answers import Answer, Valued
from .cases import Case
from .request import Request
from .trees import plan_values

# How far valuing the decision may go past a time limit: seconds, or a share of the limit.
_GRACE_SECONDS, _GRACE_SHARE = 2.0, 0.1


def run(*, as_json: bool, **flags: Any) -> str:
    own = {field.name: flags.pop(field.name) for field in fields(Request)}
    request, case, comm = Request(**own), Case.of(**flags), world()
    with all_or_none(comm):
        if comm is not None and comm.rank:
            _assist(case, request, comm)
            return ""
        answer = _lead(case, request, comm)
    return answers.as_json(answer.keys()) if as_json else answers.as_text(answer.sections())


def _assist(case: Case, request: Request, comm: Any) -> None:
    """The other ranks' side of `_lead`. They wait at first, so that a mistake is reported once."""
    from_root(comm, None)
    problem = case.problem()
    if request.route != "ef":
        _solve(problem, None, request)
    if from_root(comm, None):
        evaluate(problem, {}, None, cvar_level=request.level, mpi=True)


def _lead(case: Case, request: Request, comm: Any) -> Answer:
    request.check(case)
    problem, table, pinned = case.open()
    if request.report:
        report_names(CompiledProblem(problem, table.frame), table.frame, request.report)
    method = request.method_for(problem, table) if request.makes_scenarios else None
    with _explaining(problem, table):
        scenarios, certificate = _scenarios(problem, table, pinned, request, method, case.seed)
    if request.write_model:  # First, since a model that fails is the one to look into.
        write_model(problem, scenarios, request.write_model, risk=request.risk)
    from_root(comm, None)
    clock = Clock(request.time_limit or math.inf)
    solved_on = Table(scenarios.values, scenarios.probabilities)
    with _explaining(problem, solved_on) if request.ph else nullcontext():
        solution = certificate.solution if certificate else _solve(problem, scenarios, request)
    _save(solution, request)
    # These methods value each decision that they try on all their scenarios.
    exact = request.route in ("auto", "lshaped") and not (method or problem.later_stages)
    known_mean = solution.objective if exact and not request.risk else math.nan
    answer = Answer(scenarios, method, solution, len(table), certificate, known_mean)
    try:
        if problem.later_stages:
            from_root(comm, False)
            return _followed(problem, table, answer, request)
        wanted = not exact or request.report or _has_time(problem, table, solution, clock, comm)
        return _valued(problem, table, answer, request) if from_root(comm, wanted) else answer
    except KeyboardInterrupt:
        if comm is not None:
            raise
        notice("Interrupted before the decision was valued on all rows.")
        return answer


def _explaining(problem: Problem, table: Table) -> AbstractContextManager[None]:
    """Names why the model fails on these rows. That is not why it would on a tree."""
    if problem.later_stages:
        return nullcontext()
    return naming_causes(lambda: form_of(RecourseEvaluator.of(problem, table.frame), table.weights))


def _scenarios(
    problem: Problem,
    table: Table,
    pinned: list[Hashable],
    request: Request,
    method: str | None,
    seed: int,
) -> tuple[ScenarioSet, Certificate | None]:
    if method and request.target_gap is not None:
        certificate = solve_to_gap(problem, table, request.target_gap, method, seed=seed)
        return certificate.scenarios, certificate
    if method and request.size:
        options: dict[str, Any] = {"seed": seed, "pin": pinned, "risk": request.risk}
        return generate(table, request.size, method, problem=problem, **options), None
    return as_scenarios(table), None


def _solve(problem: Problem, scenarios: ScenarioSet | None, request: Request) -> Solution:
    return solve(
        problem,
        scenarios,
        request.route,
        gap=request.gap,
        time_limit=request.time_limit,
        risk=request.risk,
        solver_options=request.solver_options,
    )


def _save(solution: Solution, request: Request) -> None:
    if request.output:
        write_decision(solution.decision, request.output)
    if request.plot and solution.history is None:
        notice("The model was solved in one step, so there is nothing for --plot to draw.")
    elif request.plot:
        from ..plots import png

        write_whole(Path(request.plot), png(solution.plot()))


def _has_time(problem: Problem, table: Table, solution: Solution, clock: Clock, comm: Any) -> bool:
    """Whether all rows can be valued without much delay, by the time that a few of them take."""
    allowed = clock.left + max(_GRACE_SECONDS, _GRACE_SHARE * clock.limit)
    allowed = _GRACE_SECONDS if solution.status == "interrupted" else allowed
    if allowed == math.inf:
        return True
    trial, evaluator, count = Clock(allowed / 3), RecourseEvaluator.of(problem, table.frame), 1
    decision = evaluator.first_stage.to_array([solution.decision])
    while trial.left:
        before = trial.seconds
        evaluator.take(np.linspace(0, len(table) - 1, count).astype(int)).costs(decision)
        needed = (trial.seconds - before) * len(table) / count / (comm.size if comm else 1)
        if needed + 2 * trial.seconds < allowed:
            return True
        count = min(4 * count, len(table))
    notice(
        "The objective is already the decision's value on all rows, and their spread is left out "
        "to stop on time. Save the decision with -o, and scengen evaluate gives it."
    )
    return False


def _valued(problem: Problem, table: Table, answer: Answer, request: Request) -> Answer:
    options: dict[str, Any] = {"cvar_level": request.level, "report": request.report}
    evaluation = evaluate(problem, answer.solution.decision, table, mpi=True, **options)
    if evaluation.infeasible_rows:
        notice(
            f"The decision is infeasible in {evaluation.infeasible_rows:,} of {len(table):,} rows, "
            "so it has no mean over them. The selection method keeps such rows, given enough "
            "scenarios."
        )
    return replace(answer, valued=Valued(evaluation, table.weights))


def _followed(problem: Problem, table: Table, answer: Answer, request: Request) -> Answer:
    options: dict[str, Any] = {"cvar_level": request.level, "report": request.report}
    plan = plan_values(
        problem, answer.scenarios, answer.solution, table, risk=request.risk, **options
    )
    return replace(answer, valued=Valued(plan.evaluation, table.weights), plan=plan)
