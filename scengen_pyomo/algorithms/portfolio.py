"""The methods "lshaped" and "auto": which algorithms a model gets, and how a run starts and ends.

The algorithms take turns, and share one incumbent and one bound. They work on the scaled program.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..lp.big_m import optimise
from ..lp.result import Result, Status, relative_gap
from ..model.problem import Problem
from ..model.risk import RiskMeasure, risk_values
from ..program.audit import audit_costs
from ..program.diagnosis import no_solution
from ..program.extensive_form import extensive_form
from ..program.recourse import RecourseEvaluator
from ..program.stochastic_program import StochasticProgram
from ..scenarios import ScenarioSet
from ..support.clock import Clock
from ..support.display import percent
from ..support.errors import ModelError, ScengenError, SolveError, notice
from ..support.parallel import Team, Workers
from ..support.runtime import one_blas_thread, progress
from .bounds import Algorithm, Bounds, after, chain_of, once, take_turns
from .lshaped.candidate_search import CandidateSearch
from .lshaped.decomposition import Decomposition, pass_entries
from .lshaped.heuristics import dive, neighbours
from .lshaped.integers import around_relaxation, branch_and_cut, integer_master, nearby_master
from .lshaped.trust_region import Unbounded
from .reduced_forms import ReducedForms, growing_means, growing_sets, rescue
from .solution import Settings, Solution, solution_of

# An extensive form this quick, in the rough seconds of `WorkEstimate`, is tried first.
_QUICK_SECONDS = 0.25
# The share of a time limit for that first solve, and for one on a few rows.
_QUICK_SHARE, _FIRST_SHARE = 0.5, 0.2
# With integers, the turns that the cuts get before reduced sets are tried.
_HEAD_START = 20
# Without integers, the extensive form joins in after this many passes, or this share of the limit.
_PASSES_BEFORE_THE_FORM, _SHARE_BEFORE_THE_FORM = 80, 0.25
_EVALUATIONS_WORTH_THE_FORM = 3
_MOST_INTEGERS_TO_BRANCH_ON = 100
_STEPS_AROUND_RELAXATION = 40
_OVERRUN = 1.15  # A first decision later than this times the limit gets a notice.


def solve_in_steps(
    problem: Problem, scenarios: ScenarioSet, auto: bool, settings: Settings, workers: Workers
) -> Solution:
    """Every rank calls this with the same scenarios, and gets the solution."""
    program = StochasticProgram.of(problem, scenarios.values, scenarios.probabilities)
    team, clock, decomposition = Team(workers), settings.clock, None
    if program.compile(workers) is not None:
        decomposition = Decomposition.of(program.scaled(), settings.risk, team, clock)
    team.offer(costs=RecourseEvaluator(program.scaled(), workers).costs)
    if not auto:
        _refuse_unsound(decomposition)

    def search() -> tuple[Result, np.ndarray | None, list[dict[str, float]]]:
        with progress("solving") as bar:
            factor = program.first_stage.sign * program.scaling.objective
            bounds = Bounds(settings.gap, clock, factor, bar)
            sets = ReducedForms(program, settings, bounds)
            try:
                if decomposition is None:
                    take_turns(_without_cuts(sets, settings.risk, bounds, team), bounds)
                else:
                    take_turns(_with_cuts(decomposition, sets, bounds, auto), bounds)
            except Unbounded:
                raise no_solution(Status.UNBOUNDED, sets.whole, clock) from None
            except SolveError:
                _refuse_unbounded(sets, bounds)
                if decomposition is None or not auto:
                    raise
                # The cuts' numbers were too hard for HiGHS, and an extensive form's may not be.
                take_turns(_without_cuts(sets, settings.risk, bounds, team), bounds)
            if bounds.result().status == Status.STALLED:
                _refuse_unbounded(sets, bounds)
        if bounds.decision is None:
            status = Status.INFEASIBLE if bounds.proven else bounds.result().status
            raise no_solution(status, sets.whole, clock)
        return program.unscaled(bounds.result()), bounds.costs, bounds.history

    with clock.catching_ctrl_c(), one_blas_thread():
        found, costs, history = team.lead(search)
    if decomposition is not None:
        assert costs is not None
        audit_costs(program, found.point[None], program.scaling.objective * costs, clock, workers)
    if workers.is_root:
        _tell(found, history, clock)
    return solution_of(program, found, history)


def _refuse_unsound(decomposition: Decomposition | None) -> None:
    cure = "Use method='auto' (--auto), which takes any model."
    if decomposition is None:
        raise ModelError(f"The L-shaped method needs a linear model, and this one is not. {cure}")
    if not decomposition.converges:
        batch, stage = decomposition.oracle.batches[0], decomposition.stage
        other = np.argmin(stage.binary)
        raise ModelError(
            "With integers in the second stage, the L-shaped method needs a binary first stage, "
            f"and {batch.names.variables[other]!r} is not binary. {cure}"
        )


def _with_cuts(
    decomposition: Decomposition, sets: ReducedForms, bounds: Bounds, auto: bool
) -> list[Algorithm]:
    """The L-shaped method in the variant that suits the model, and if `auto` its companions."""
    work = sets.program.work
    count, stage, mixed = (
        len(decomposition.weights),
        decomposition.stage,
        decomposition.oracle.mixed,
    )
    quick = auto and work.to_optimise(count) < _QUICK_SECONDS
    found = sets.job(count if quick else sets.first_size, relaxed=not quick, first=True)(
        bounds.clock.share(_QUICK_SHARE if quick else _FIRST_SHARE)
    )
    start = found.point
    if start is None and found.status != "infeasible":  # A few rows may be unbounded.
        start = optimise(replace(stage, cost=np.zeros(len(stage.cost))), {}).point
    if start is None:
        bounds.note(bound=math.inf)
        return []
    search = CandidateSearch(decomposition, bounds, start[: len(stage.cost)])
    if quick:
        search.evaluate_candidate()
    bounds.note(bound=found.bound)

    def take(found: Result, now: bool) -> None:
        search.take(found.point, now=now)

    beside = bounds.clock.limit < math.inf and sets.by_highs

    def by_sets(size: int) -> Algorithm:
        return growing_sets(
            sets, bounds, take, size, relaxed=decomposition.converges, beside=beside
        )

    opened: list[bool] = []  # The cuts go first, and then open the way for the other algorithms.

    def descent() -> Algorithm:
        # Once the master has had half as many entries, the extensive form may well be the quicker.
        steps = count * work.size / (2 * pass_entries(stage))
        steps = min(steps, _PASSES_BEFORE_THE_FORM)
        for step, worked in enumerate(search.descent()):
            if step >= steps or bounds.clock.seconds > _SHARE_BEFORE_THE_FORM * bounds.clock.limit:
                opened.append(True)
            yield worked
        opened.append(True)
        yield True

    if not (mixed or stage.integer.any()):
        return [descent(), once(lambda: bool(opened), by_sets(count))] if auto else [descent()]
    relaxation = search.relaxation()
    first = [rescue(sets, bounds, take)] if mixed else []
    if not decomposition.converges:
        return [*first, chain_of(relaxation, neighbours(search)), by_sets(sets.first_size)]

    def cuts() -> Algorithm:
        # HiGHS's presolve and cuts pay only on a first stage of many integers.
        few = stage.integer.sum() <= _MOST_INTEGERS_TO_BRANCH_ON
        yield from chain_of(relaxation, around_relaxation(search, 1), () if few else dive(search))
        opened.append(True)
        yield from (
            branch_and_cut(search) if few else around_relaxation(search, _STEPS_AROUND_RELAXATION)
        )
        yield from integer_master(search)

    others: list[Algorithm] = [nearby_master(search)]
    if auto:
        means = growing_means(sets, search) if beside and not mixed else ()
        others += [
            neighbours(search),
            chain_of(means, after(_HEAD_START, by_sets(2 * sets.first_size))),
        ]
    return [*first, cuts()] + [once(lambda: bool(opened), algorithm) for algorithm in others]


def _without_cuts(
    sets: ReducedForms, risk: RiskMeasure | None, bounds: Bounds, team: Team
) -> list[Algorithm]:
    """Here only the extensive form of all rows gives a bound."""
    program = sets.program

    def take(found: Result, _now: bool) -> None:
        decision = program.first_stage.rounded(found.point)
        if program.batches is None and not relative_gap(found.cost, found.bound):
            return bounds.note(decision, found.cost)  # Each row is at its optimum.
        costs = team.ask("costs", decision[None])
        feasible = np.isfinite(costs).all()
        cost = float(risk_values(costs, program.probabilities, risk)[0]) if feasible else math.inf
        bounds.note(decision, cost, costs=costs[:, 0])

    work, count = program.work, len(program)
    evaluation = count * (work.per_pair + work.per_build)
    quick = work.to_optimise(count) < _EVALUATIONS_WORTH_THE_FORM * evaluation
    size = count if quick and not work.integer_first else 2 * sets.first_size
    growing = growing_sets(sets, bounds, take, size, relaxed=False, beside=False)
    return [rescue(sets, bounds, take), growing]


def _refuse_unbounded(sets: ReducedForms, bounds: Bounds) -> None:
    """Far out, the master's numbers may give way before the cuts show that there is no end."""
    status = None
    if bounds.bound == -math.inf and bounds.decision is not None:
        with suppress(ScengenError):
            if form := extensive_form(sets.whole):
                status = optimise(form.program.relaxed(), {}, bounds.clock).status
    if status == Status.UNBOUNDED:
        raise no_solution(Status.UNBOUNDED, sets.whole, bounds.clock) from None


def _tell(found: Result, history: list[dict[str, float]], clock: Clock) -> None:
    first = next(step["seconds"] for step in history if step["objective"] < math.inf)
    if first > _OVERRUN * clock.limit:
        notice(
            f"The first decision that holds in every row took {first:.3g} s to find and evaluate, "
            f"which is past the time limit of {clock.limit:g} s."
        )
    if found.status != Status.OPTIMAL:
        notice(
            f"The search stopped ({found.status}) with a gap of {percent(history[-1]['gap'])}, "
            "so a better decision may exist."
        )
