"""`scengen solve`: its flags, those that do not go together, and the job."""

from __future__ import annotations

import math
from collections.abc import Hashable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..algorithms.export import write_model
from ..algorithms.solution import PH, SDDP, Solution
from ..algorithms.solve import as_scenarios, solve
from ..data.table import Table
from ..evaluation.certify import Certificate, solve_to_gap
from ..evaluation.evaluate import evaluate
from ..files.decisions import ENDINGS, write_decision
from ..files.writing import write_whole
from ..lp.highs import SHOW_LOG
from ..lp.result import Status
from ..model.one_call import one_call
from ..model.problem import Problem
from ..model.risk import CVaR, RiskMeasure
from ..model.smps.locating import is_smps
from ..program.diagnosis import naming_causes
from ..program.recourse import RecourseEvaluator
from ..program.reports import report_names
from ..program.stochastic_program import StochasticProgram
from ..reduction.generate import generate
from ..reduction.methods import as_method
from ..scenarios import ScenarioSet
from ..support.clock import Clock
from ..support.errors import ScengenError, notice
from ..support.kernels import under_time_limit
from ..support.parallel import Workers, world
from . import answers
from .answers import Answer, Evaluated
from .cases import Case
from .inputs import risk_from_flags
from .outputs import check_output
from .policies import HOLD_OUT, PolicyAnswer, Trainer, policy_answer
from .trees import plan_values, refuse_endless

_ALGORITHMS = ("auto", "lshaped", "ph", "sddp")
_NOT_WITH_TARGET = (
    "size",
    "gap",
    "time_limit",
    "pin",
    "solver_option",
    "solver_log",
)
_NOT_WITH_SDDP = ("size", "method", "pin", "write_model", "solver_option", "solver_log")
# How far evaluating the decision may go past a time limit: seconds, or a share of the limit.
_LEAST_GRACE_SECONDS, _GRACE_SHARE = 1.0, 0.1
_INTERRUPTED_SECONDS = 2.0
# With -n: the limit's share for making the scenarios, and that of the rest for solving on them.
_SCENARIOS_SHARE, _SOLVING_SHARE = 0.5, 0.8


@dataclass(frozen=True)
class SolveFlags:
    size: list[int] | None
    method: str | None
    target_gap: float | None
    auto: bool
    lshaped: bool
    ph: bool
    sddp: bool
    nodes: int | None
    process: Any
    hold_out: float | None
    policy: str | None
    rho: float | None
    bundles: int | None
    max_iterations: int | None
    plot: str | None
    gap: float | None
    time_limit: float | None
    cvar_weight: float | None
    cvar_level: float | None
    mean_weight: float | None
    worst_case: bool
    solver_option: tuple[str, ...]
    solver_log: bool
    report: list[str]
    output: str | None
    write_model: str | None

    @property
    def level(self) -> float:
        return CVaR.level if self.cvar_level is None else self.cvar_level

    @property
    def risk(self) -> RiskMeasure | None:
        return risk_from_flags(self.cvar_weight, self.cvar_level, self.mean_weight, self.worst_case)

    @property
    def makes_scenarios(self) -> bool:
        return self.size is not None or self.target_gap is not None

    @property
    def algorithm(self) -> Literal["ef", "lshaped", "auto"] | PH:
        if self.ph:
            limit = PH.max_iterations if self.max_iterations is None else self.max_iterations
            return PH(rho=self.rho, max_iterations=limit, bundles=self.bundles)
        return "auto" if self.auto else "lshaped" if self.lshaped else "ef"

    @property
    def solver_options(self) -> dict[str, Any]:
        return dict(map(_option, self.solver_option)) | (
            {SHOW_LOG: True} if self.solver_log else {}
        )

    def method_for(self, problem: Problem, table: Table) -> str:
        # Selection takes whole rows, so it gives no tree, nor more scenarios than there are.
        whole_rows = not problem.later_stages and max(self.size or [0]) <= len(table)
        default = "selection" if self.target_gap is not None else "auto"
        return self.method or (default if whole_rows else "copula")

    def check(self, case: Case) -> None:
        """A flag that would have no effect is a mistake."""

        def given(*names: str) -> list[str]:
            values = vars(self) | {"pin": case.reading["pin"]}
            used = [n for n in names if values[n] not in (None, ()) and values[n] is not False]
            return ["-n" if name == "size" else "--" + name.replace("_", "-") for name in used]

        if len(algorithms := given(*_ALGORITHMS)) > 1:
            raise ScengenError(
                f"{algorithms[0]} cannot be combined with {algorithms[1]}. Leave one out."
            )
        if not self.ph and (flags := given("rho", "bundles", "max_iterations")):
            raise ScengenError(f"{flags[0]} belongs to progressive hedging. Add --ph.")
        if not self.sddp and (flags := given("nodes", "process", "hold_out")):
            raise ScengenError(f"{flags[0]} belongs to SDDP. Add --sddp.")
        if self.sddp and (flags := given(*_NOT_WITH_SDDP)):
            raise ScengenError(
                f"--sddp takes the rows as they are, and solves small problems of its own. Leave "
                f"{flags[0]} out."
            )
        if self.plot and not algorithms:
            raise ScengenError(
                "--plot draws a method's steps. Add --ph, --lshaped, --auto or --sddp."
            )
        if self.plot and not (self.plot.endswith(".png") and Path(self.plot).parent.is_dir()):
            raise ScengenError("--plot takes the name of a .png file, in a folder that exists.")
        if self.target_gap is not None:
            if flags := given(*_NOT_WITH_TARGET, *_ALGORITHMS):
                raise ScengenError(
                    f"--target-gap cannot be combined with {flags[0]}. Leave one out."
                )
        elif self.size is None and (flags := given("method", "pin")):
            raise ScengenError(f"{flags[0]} needs -n. Without it, the rows are the scenarios.")
        inputs = {"data": case.data, "model": case.model}
        check_output("-o", self.output, inputs, ENDINGS)
        check_output("--policy", self.policy, inputs, (".json",))
        check_output("--write-model", self.write_model, inputs, (".mps", ".lp"))
        for text in self.solver_option:
            _option(text)
        if self.risk is None and self.cvar_level is not None:
            notice("Without --cvar-weight, --cvar-level changes the report and not the decision.")


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals):
        raise ScengenError(f"--solver-option takes NAME=VALUE, as in presolve=off, not {text!r}.")
    for kind in (int, float):
        try:
            return name, kind(value)
        except ValueError:
            continue
    return name, {"true": True, "false": False}.get(value.lower(), value)


def run(*, as_json: bool, **given: Any) -> str:
    own = {field.name: given.pop(field.name) for field in fields(SolveFlags)}
    flags, case, workers = SolveFlags(**own), Case.of(**given), world()
    answer: Answer | PolicyAnswer | None = None
    with workers.all_or_none():
        if workers.is_root:
            flags.check(case)
        if flags.sddp:
            answer = _by_sddp(case, flags, workers)
        elif workers.is_root:
            problem, table, pinned = case.open()
            limited = flags.size or flags.time_limit or flags.ph or case.samples
            if problem.later_stages and case.data is None and is_smps(case.model) and not limited:
                refuse_endless(problem, table)
            with one_call(problem) as problem, under_time_limit(flags.time_limit or math.inf):
                answer = _lead(problem, table, pinned, flags, case.seed, workers)
        else:
            _assist(case, flags, workers)
    if answer is None:
        return ""
    return answers.as_json(answer.keys()) if as_json else answers.as_text(answer.sections())


def _by_sddp(case: Case, flags: SolveFlags, workers: Workers) -> PolicyAnswer | None:
    """The policy for all rows, which is saved at once, and then a trial on rows held out."""
    case, table, outcomes = replace(case, tree=False), None, False
    if workers.is_root:
        problem, table, _ = case.open()
        if flags.report:
            report_names(StochasticProgram.of(problem, table.frame), flags.report)
        outcomes = case.lists_outcomes
    outcomes = workers.from_root(outcomes)
    problem = problem if workers.is_root else case.problem()
    process: Any = flags.process or ("independent" if outcomes else "fitted")
    options = SDDP(nodes=flags.nodes, process=process, seed=case.seed)
    hold_out = 0 if outcomes else HOLD_OUT if flags.hold_out is None else flags.hold_out
    trainer = Trainer(problem, options, flags.risk, flags.gap, Clock(flags.time_limit or math.inf))
    solution = trainer.on_all(table, hold_out, workers)
    if workers.is_root:
        _save(solution, flags, draw=not flags.report)
    trial = None if outcomes else trainer.trial(solution, table, hold_out, workers)
    if table is None:
        return None
    try:
        answer = policy_answer(problem, solution, table, trial, flags.level, flags.report)
    except KeyboardInterrupt:
        notice("Interrupted before the policy was tried on the rows.")
        answer = PolicyAnswer(solution, len(table), None, None)
    if flags.plot and flags.report:
        _draw(solution, flags.plot, answer.fans())
    return answer


def _assist(case: Case, flags: SolveFlags, workers: Workers) -> None:
    """The other ranks' side of `_lead`. They wait at first, so that a mistake is reported once."""
    flags = replace(flags, time_limit=workers.from_root(None))
    problem = case.problem()
    if flags.algorithm != "ef":
        _solve(problem, None, flags)
    if workers.from_root(None):
        evaluate(problem, {}, None, cvar_level=flags.level, mpi=True)


def _lead(
    problem: Problem,
    table: Table,
    pinned: list[Hashable],
    flags: SolveFlags,
    seed: int,
    workers: Workers,
) -> Answer:
    """Make the scenarios, solve, and evaluate. A time limit is shared among the three."""
    clock = Clock(flags.time_limit or math.inf)
    if flags.report:
        report_names(StochasticProgram.of(problem, table.frame, keeps_averages=True), flags.report)
    method = flags.method_for(problem, table) if flags.makes_scenarios else None
    with _explaining(problem, table, clock):
        scenarios, certificate = _scenarios(problem, table, pinned, flags, method, seed)
    method = scenarios._method or method
    if flags.write_model:  # First, since a model that fails is the one to look into.
        write_model(problem, scenarios, flags.write_model, risk=flags.risk)
    if flags.time_limit is not None:
        solving = max(clock.left, _GRACE_SHARE * clock.limit) * (_SOLVING_SHARE if method else 1)
        flags = replace(flags, time_limit=float(f"{solving:.3g}"))
    workers.from_root(flags.time_limit)
    solved_on = Table(scenarios.values, scenarios.probabilities)
    with _explaining(problem, solved_on, clock) if flags.ph else nullcontext():
        solution = certificate.solution if certificate else _solve(problem, scenarios, flags)
    _save(solution, flags)
    # These methods evaluate each decision that they try on all their scenarios.
    exact = flags.algorithm in ("auto", "lshaped") and not (method or problem.later_stages)
    exact &= solution.estimated_from is None
    known_mean = solution.objective if exact and not flags.risk else math.nan
    answer = Answer(scenarios, method, solution, len(table), certificate, known_mean)
    try:
        if problem.later_stages:
            workers.from_root(False)
            return _simulated(problem, table, answer, flags)
        if problem.on_average and not _is_linear(problem, table):
            notice("The levels reached on all rows are left out, since they need a linear model.")
            workers.from_root(False)
            return answer
        wanted = (
            flags.report
            or problem.on_average
            or _has_time(problem, table, solution, clock, workers)
        )
        if not wanted:
            known = "The objective is already the decision's value on all rows. " if exact else ""
            notice(
                f"{known}The evaluation on all rows is left out to stop on time. Save the decision "
                "with -o, and scengen evaluate gives it."
            )
        return _evaluated(problem, table, answer, flags) if workers.from_root(wanted) else answer
    except KeyboardInterrupt:
        if workers.size > 1:
            raise
        notice("Interrupted before the decision was evaluated on all rows.")
        return answer


def _is_linear(problem: Problem, table: Table) -> bool:
    return StochasticProgram.of(problem, table.frame, keeps_averages=True).work.linear


def _explaining(problem: Problem, table: Table, clock: Clock) -> AbstractContextManager[None]:
    """Names why the model fails on these rows. That is not why it would on a tree."""
    if problem.later_stages:
        return nullcontext()
    return naming_causes(
        partial(StochasticProgram.of, problem, table.frame, table.weights, keeps_averages=True),
        clock,
    )


def _scenarios(
    problem: Problem,
    table: Table,
    pinned: list[Hashable],
    flags: SolveFlags,
    method: str | None,
    seed: int,
) -> tuple[ScenarioSet, Certificate | None]:
    if method and flags.target_gap is not None:
        certificate = solve_to_gap(
            problem, table, flags.target_gap, method, seed=seed, risk=flags.risk
        )
        return certificate.scenarios, certificate
    if method and flags.size:
        options: dict[str, Any] = {"seed": seed, "pin": pinned, "risk": flags.risk}
        chosen: Any = as_method(method)
        if flags.time_limit is not None and hasattr(chosen, "time_limit"):
            chosen = replace(chosen, time_limit=_SCENARIOS_SHARE * flags.time_limit)
        chosen = method if problem.later_stages else chosen
        return generate(table, flags.size, chosen, problem=problem, **options), None
    return as_scenarios(table), None


def _solve(problem: Problem, scenarios: ScenarioSet | None, flags: SolveFlags) -> Solution:
    return solve(
        problem,
        scenarios,
        flags.algorithm,
        gap=flags.gap,
        time_limit=flags.time_limit,
        risk=flags.risk,
        solver_options=flags.solver_options,
    )


def _save(solution: Solution, flags: SolveFlags, *, draw: bool = True) -> None:
    whole = flags.sddp and (flags.output or "").lower().endswith(".json")
    if flags.output and not whole:
        write_decision(solution.decision, flags.output)
    for path in filter(None, [flags.policy, flags.output if whole else None]):
        if solution.policy:
            solution.policy.save(path)
    if flags.plot and draw:
        _draw(solution, flags.plot, [])


def _draw(solution: Solution, path: str, more: list[Any]) -> None:
    """The method's steps, above any `more` figures."""
    figures = more if solution.history is None else [solution.plot(), *more]
    if not figures:
        notice("The model was solved in one step, so there is nothing for --plot to draw.")
        return
    from ..plots import stacked_png

    write_whole(Path(path), stacked_png(figures))


def _has_time(
    problem: Problem, table: Table, solution: Solution, clock: Clock, workers: Workers
) -> bool:
    """Whether all rows can be evaluated without much delay, by the time that a few of them take."""
    allowed = clock.left + max(_LEAST_GRACE_SECONDS, _GRACE_SHARE * clock.limit)
    allowed = _INTERRUPTED_SECONDS if solution.status == Status.INTERRUPTED else allowed
    if allowed == math.inf:
        return True
    trial, program, count = Clock(allowed / 3), StochasticProgram.of(problem, table.frame), 1
    decision = program.first_stage.to_array([solution.decision])
    if program.timed_build_seconds * program.builds_needed() > allowed * workers.cores:
        return False
    while trial.left:
        before = trial.seconds
        rows = np.linspace(0, len(table) - 1, count).astype(int)
        RecourseEvaluator(program.take(rows)).costs(decision, clock=trial)
        needed = (trial.seconds - before) * len(table) / count / workers.size
        if trial.left and needed + 2 * trial.seconds < allowed:
            return True
        count = min(4 * count, len(table))
    return False


def _evaluated(problem: Problem, table: Table, answer: Answer, flags: SolveFlags) -> Answer:
    options: dict[str, Any] = {"cvar_level": flags.level, "report": flags.report}
    evaluation = evaluate(problem, answer.solution.decision, table, mpi=True, **options)
    if evaluation.infeasible_rows:
        notice(
            f"The decision is infeasible in {evaluation.infeasible_rows:,} of {len(table):,} rows, "
            "so it has no mean over them. The selection method keeps such rows, given enough "
            "scenarios."
        )
    if evaluation.averages:
        notice(
            "The levels are those on the rows that the decision was made from. New days usually "
            "miss them more often, by more than the intervals allow for. To see by how much, "
            "evaluate the decision on other rows, or use scengen backtest."
        )
    return replace(answer, evaluated=Evaluated(evaluation, table.weights))


def _simulated(problem: Problem, table: Table, answer: Answer, flags: SolveFlags) -> Answer:
    options: dict[str, Any] = {"cvar_level": flags.level, "report": flags.report}
    plan = plan_values(
        problem, answer.scenarios, answer.solution, table, risk=flags.risk, **options
    )
    return replace(answer, evaluated=Evaluated(plan.evaluation, table.weights), plan=plan)
