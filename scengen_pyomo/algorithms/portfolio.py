"""The methods "lshaped" and "auto": which algorithms a model gets, and how a run starts and ends.

The algorithms take turns, and share one incumbent and one bound. They work on the scaled program.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..lp.big_m import optimise
from ..lp.result import Result, Status, relative_gap
from ..model.risk import risk_values
from ..program.audit import audit_costs
from ..program.diagnosis import no_solution
from ..program.extensive_form import extensive_form
from ..program.recourse import RecourseEvaluator
from ..program.stochastic_program import StochasticProgram
from ..support.errors import ModelError, ScengenError, SolveError, notice
from ..support.parallel import Team, Workers
from ..support.runtime import one_blas_thread, progress
from .bounds import Algorithm, Bounds, OutOfTime, after, chain_of, once, take_turns
from .lshaped.candidate_search import CandidateSearch, subgradients_at
from .lshaped.decomposition import Decomposition, pass_entries
from .lshaped.heuristics import dive, neighbours
from .lshaped.integers import around_relaxation, branch_and_cut, integer_master, nearby_master
from .lshaped.trust_region import Unbounded
from .reduced_forms import ReducedForms, growing_means, growing_sets, rescue, whole_form
from .solution import Settings, Solution, solution_of

# An extensive form this quick, in the rough seconds of `WorkEstimate`, is tried first.
_QUICK_SECONDS = 0.25
# The share of a time limit for that first solve, and for one on a few rows.
_QUICK_SHARE, _FIRST_SHARE = 0.5, 0.2
# With integers, the turns that the cuts get before reduced sets are tried.
_HEAD_START = 20
# Without integers, the extensive form joins in after this many passes, or this share of the limit.
_PASSES_BEFORE_THE_FORM, _SHARE_BEFORE_THE_FORM = 80, 0.25
# With integers: the largest form that starts at once, and the smallest that reduced sets join.
_ENTRIES_TO_START_AT_ONCE, _ROWS_TO_START_AT_ONCE, _ENTRIES_WORTH_SETS = 300_000, 10, 30_000
_EVALUATIONS_WORTH_THE_FORM = 3
_MOST_INTEGERS_TO_BRANCH_ON = 100
_STEPS_AROUND_RELAXATION = 40


def solve_in_steps(
    program: StochasticProgram, settings: Settings, auto: bool, workers: Workers
) -> Solution:
    """Every rank calls this with the same program, and gets the solution."""
    team, clock, decomposition = Team(workers), settings.clock, None
    if program.compile(workers) is not None:
        decomposition = Decomposition.of(program.scaled(), settings.risk, team, clock)
    evaluator = RecourseEvaluator(program.scaled(), workers)
    team.offer(costs=lambda x, timed: evaluator.costs(x, clock=clock if timed else None))
    if not auto:
        _refuse_unsound(decomposition)
    if settings.start is not None:
        units = program.scaling.variable_units(program.first_stage.names)
        settings = replace(settings, start=settings.start / units)

    def search() -> tuple[Result, np.ndarray | None, list[dict[str, float]]]:
        with progress("solving") as bar:
            factor = program.first_stage.sign * program.scaling.objective
            bounds = Bounds(settings.gap, clock, factor, bar, patient=settings.patient)
            sets = ReducedForms(program, settings, bounds)
            _search(decomposition, sets, bounds, team, auto)
        found = bounds.result()
        if bounds.decision is None and (bounds.proven or not bounds.done):
            status = Status.INFEASIBLE if bounds.proven else found.status
            raise no_solution(status, sets.whole, clock)
        found = replace(found, point=bounds.candidate) if bounds.decision is None else found
        return program.unscaled(found), bounds.costs, bounds.history

    with clock.catching_ctrl_c(), one_blas_thread():
        found, costs, history = team.lead(search)
    if found.cost == math.inf:
        raise OutOfTime(found.point, found.bound)
    if decomposition is not None and costs is not None:
        audit_costs(program, found.point[None], program.scaling.objective * costs, clock, workers)
    return solution_of(program, found, history)


def _search(
    decomposition: Decomposition | None, sets: ReducedForms, bounds: Bounds, team: Team, auto: bool
) -> None:
    """Run the algorithms. A failure that comes once there is an incumbent only ends the search."""
    searches = [partial(_without_cuts, sets, bounds, team)] if auto else []
    if decomposition is not None:
        # Where the cuts' numbers are too hard for HiGHS, an extensive form's may not be.
        searches.insert(0, partial(_with_cuts, decomposition, sets, bounds, auto))
    failure: Exception | None = None
    for algorithms in searches:
        try:
            take_turns(algorithms(), bounds)
            failure = None
            break
        except Unbounded:
            raise no_solution(Status.UNBOUNDED, sets.whole, bounds.clock) from None
        except (SolveError, MemoryError) as error:
            failure = error
            _refuse_unbounded(sets, bounds)
    if failure is not None and bounds.decision is None:
        raise failure
    if failure is not None:
        cause = str(failure) or "There was not enough memory."
        notice(f"A later step of the search failed, so the best decision so far is kept. {cause}")
    elif bounds.result().status == Status.STALLED:
        _refuse_unbounded(sets, bounds)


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
    search: Any = None

    def take(found: Result, now: bool) -> None:
        if search is not None:
            search.take(found.point, now=now)
        else:  # Only the form of all rows runs before the search has begun.
            bounds.note(sets.program.first_stage.rounded(found.point), found.cost)

    # Under a time limit, a form that HiGHS may well do best on by itself gets all of that time.
    beside, entries = bounds.clock.limit < math.inf and sets.by_highs, count * work.size
    whole, at_once = whole_form(sets, bounds, take, beside=beside), []
    small = entries < _ENTRIES_TO_START_AT_ONCE or count <= _ROWS_TO_START_AT_ONCE
    if auto and beside and small and not quick and (mixed or stage.integer.any()):
        next(whole, None)  # Its thread starts now, before the first decision is sought.
        at_once = [whole]
    found = _first_solve(sets, bounds, whole=quick)
    start = found.point
    if start is None and found.status != Status.INFEASIBLE:  # A few rows may be unbounded.
        start = optimise(replace(stage, cost=np.zeros(len(stage.cost))), {}).point
    else:
        bounds.candidate = start
    if start is None:
        bounds.note(bound=math.inf)
        return []
    bounds.note(bound=found.bound)
    if (at_start := subgradients_at(start[: len(stage.cost)], decomposition, bounds)) is None:
        return at_once
    if np.isinf(at_start.costs).any():
        bounds.candidate = None
    search = CandidateSearch(decomposition, bounds, at_start)
    if quick:
        search.evaluate_candidate()

    def by_sets(size: int) -> Algorithm:
        growing = growing_sets(
            sets, bounds, take, size, relaxed=decomposition.converges, beside=beside
        )
        if at_once:
            return growing if entries > _ENTRIES_WORTH_SETS else chain_of()
        return chain_of(growing, whole)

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
        return [descent(), once(lambda: bool(opened), whole)] if auto else [descent()]
    relaxation = search.relaxation()
    first = [*at_once, rescue(sets, bounds, take)] if mixed else at_once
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


def _first_solve(sets: ReducedForms, bounds: Bounds, *, whole: bool) -> Result:
    """On a few rows, or on all. If the time is too short for those, one row gets what it needs.

    Otherwise the search would start from just any feasible point, such as to buy nothing.
    """
    clock, found = bounds.clock, Result(Status.TIME_LIMIT, point=sets.settings.start)
    if whole or found.point is None:
        job = sets.job(
            len(sets.program) if whole else sets.first_size, relaxed=not whole, first=True
        )
        solved = job(clock.share(_QUICK_SHARE if whole else _FIRST_SHARE))
        found = found if solved.point is None and solved.status.is_limit else solved
    for own, any_will_do in (clock, False), (replace(clock, limit=math.inf), True):
        if found.point is None and found.status.is_limit:
            found = sets.job(1, relaxed=True, first=True, any_will_do=any_will_do)(own)
    return found


def _without_cuts(sets: ReducedForms, bounds: Bounds, team: Team) -> list[Algorithm]:
    """Here only the extensive form of all rows gives a bound."""
    program, risk = sets.program, sets.settings.risk
    bounds.candidate = sets.settings.start

    def take(found: Result, _now: bool) -> None:
        decision = bounds.candidate = program.first_stage.rounded(found.point)
        local = found.status == Status.OPTIMAL and found.bound == -math.inf
        if program.batches is None and (local or not relative_gap(found.cost, found.bound)):
            bounds.solved = local
            return bounds.note(decision, found.cost)  # Each row is at its optimum.
        costs = team.ask("costs", decision[None], bounds.timed)
        if np.isnan(costs).any():
            return None
        feasible = np.isfinite(costs).all()
        cost = float(risk_values(costs, program.probabilities, risk)[0]) if feasible else math.inf
        bounds.note(decision, cost, costs=costs[:, 0])

    work, count = program.work, len(program)
    evaluation = count * (work.per_pair + work.per_build)
    quick = work.to_optimise(count) < _EVALUATIONS_WORTH_THE_FORM * evaluation
    size = count if quick and not work.integer_first else 2 * sets.first_size
    growing = growing_sets(sets, bounds, take, size, relaxed=False, beside=False)
    whole = whole_form(sets, bounds, take, beside=False)
    return [rescue(sets, bounds, take), chain_of(growing, whole)]


def _refuse_unbounded(sets: ReducedForms, bounds: Bounds) -> None:
    """Far out, the master's numbers may give way before the cuts show that there is no end."""
    status = None
    if bounds.bound == -math.inf and bounds.decision is not None:
        with suppress(ScengenError):
            if form := extensive_form(sets.whole):
                status = optimise(form.program.relaxed(), {}, bounds.clock).status
    if status == Status.UNBOUNDED:
        raise no_solution(Status.UNBOUNDED, sets.whole, bounds.clock) from None
