"""The methods "lshaped" and "auto": which routes a model gets, and how a run starts and ends."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from ..data.table import Table
from ..lp.big_m import optimise
from ..lp.result import Result
from ..model.problem import Problem
from ..model.risk import CVaR, scores
from ..model.standard_form import NotLinear
from ..program.diagnosis import no_solution
from ..program.extensive import on_arrays
from ..program.linear_rows import LinearRows
from ..program.recourse import RecourseEvaluator
from ..program.solution import Solution, in_users_units
from ..scenarios import ScenarioSet
from ..support.clock import Clock
from ..support.display import percent
from ..support.errors import ModelError, ScengenError, SolveError, notice
from ..support.parallel import Team, own_share
from ..support.runtime import one_blas_thread, progress
from .bounds import Bounds
from .lshaped.branch_and_cut import branch_and_cut
from .lshaped.candidate_search import CandidateSearch
from .lshaped.cut_oracle import CutOracle
from .lshaped.decomposition import Decomposition, first_stage_program, pass_entries
from .lshaped.diving import dive
from .lshaped.integers import around_relaxation, nearby_master, whole_master
from .lshaped.local_search import neighbours
from .lshaped.trust_region import Unbounded
from .reduced_forms import ReducedForms
from .scheduling import Algorithm, after, growing_sets, once, rescue, take_turns

_QUICK_SECONDS = 0.25  # In the rough seconds of `WorkEstimate`.
_HEAD_START, _STEPS_BEFORE_THE_WHOLE, _SHARE_BEFORE_THE_WHOLE = 20, 80, 0.25
_VALUATIONS_WORTH_THE_WHOLE = 3
_MOST_IN_OUR_TREE, _STEPS_AROUND = 100, 40
_OVERRUN = 1.15


def solve_in_steps(
    problem: Problem,
    scenarios: ScenarioSet,
    auto: bool,
    risk: CVaR | None,
    gap: float,
    clock: Clock,
    own: Mapping[str, Any],
    comm: Any,
) -> Solution:
    """Every rank calls this with the same scenarios, and gets the solution."""
    table, team = Table(scenarios.values, scenarios.probabilities), Team(comm)
    evaluator = RecourseEvaluator.of(problem, table.frame)
    decomposition = _decomposition(evaluator, table, risk, clock, team, comm)
    if not auto:
        _refuse_unsound(decomposition)
    if decomposition is None:
        part = evaluator if comm is None else evaluator.take(own_share(comm, len(table)))
        team.offer(costs=lambda x: part.costs(x[None])[:, 0] if len(part.frame) else np.empty(0))
    factor = evaluator.first_stage.sign * evaluator.model.unit

    def lead() -> tuple[Result, list[dict[str, float]]]:
        with progress("solving") as bar:
            bounds = Bounds(gap, clock, factor, bar)
            sets = ReducedForms(evaluator, table, risk, bounds, own)
            try:
                if decomposition is None:
                    algorithms = _routes_by_pyomo(evaluator, sets, risk, bounds, team)
                else:
                    algorithms = _algorithms(evaluator, decomposition, sets, bounds, auto)
                take_turns(algorithms, bounds)
            except Unbounded:
                raise _explained("unbounded", sets) from None
            except SolveError:
                _refuse_unbounded(sets, bounds)
                raise
            if bounds.result().status == "stalled":
                _refuse_unbounded(sets, bounds)
        if bounds.decision is None:
            raise _explained("infeasible" if bounds.proven else bounds.result().status, sets)
        _tell(bounds)
        return bounds.result(), bounds.history

    with clock.catching_ctrl_c(), one_blas_thread():
        return in_users_units(evaluator.model, *team.lead(lead))


def _decomposition(
    evaluator: RecourseEvaluator,
    table: Table,
    risk: CVaR | None,
    clock: Clock,
    team: Team,
    comm: Any,
) -> Decomposition | None:
    """None if the model is not linear."""
    with suppress(NotLinear):
        if evaluator.model.work.linear:
            batches = evaluator.model.compiler.compile(table.frame, comm)
            evaluator.linear_rows = LinearRows(batches)
            stage = first_stage_program(batches, table.weights)
            return Decomposition(CutOracle(batches, team, clock), table.weights, risk, stage)
    return None


def _refuse_unsound(decomposition: Decomposition | None) -> None:
    cure = "Use method='auto' (--auto), which takes any model."
    if decomposition is None:
        raise ModelError(f"The L-shaped method needs a linear model, and this one is not. {cure}")
    if not decomposition.converges:
        batch, stage = decomposition.rows.batches[0], decomposition.stage
        other = np.argmin(stage.integer & (stage.low >= 0) & (stage.high <= 1))
        raise ModelError(
            "With integers in the second stage, the L-shaped method needs a binary first stage, "
            f"and {batch.names.variables[other]!r} is not binary. {cure}"
        )


def _algorithms(
    evaluator: RecourseEvaluator,
    decomposition: Decomposition,
    sets: ReducedForms,
    bounds: Bounds,
    auto: bool,
) -> list[Algorithm]:
    count, stage, mixed = len(decomposition.weights), decomposition.stage, decomposition.rows.mixed
    quick = auto and evaluator.model.work.to_optimise(count) < _QUICK_SECONDS
    found = sets.job(count if quick else sets.first_size, relaxed=not quick, first=True)(
        bounds.clock.share(0.5 if quick else 0.2)
    )
    start = found.point
    if start is None and found.status != "infeasible":  # A few rows may be unbounded.
        start = optimise(replace(stage, cost=np.zeros(len(stage.cost))), {}).point
    if start is None:
        bounds.note(bound=math.inf)
        return []
    search = CandidateSearch(decomposition, bounds, start[: len(stage.cost)])
    if quick:
        search.judge_candidate()
    bounds.note(bound=found.bound)

    def take(found: Result, now: bool) -> None:
        search.take(found.point, now=now)

    def by_sets(size: int) -> Algorithm:
        beside = bounds.clock.limit < math.inf and on_arrays(evaluator)
        return growing_sets(
            sets, bounds, take, size, relaxed=decomposition.converges, beside=beside
        )

    opened: list[bool] = []  # The cuts go first, and then open the way for the other routes.

    def descent() -> Algorithm:
        # Once the master has had half as many entries, the whole form may well be the quicker.
        steps = count * evaluator.model.work.size / (2 * pass_entries(stage))
        steps = min(steps, _STEPS_BEFORE_THE_WHOLE)
        for step, worked in enumerate(search.descent()):
            if step >= steps or bounds.clock.seconds > _SHARE_BEFORE_THE_WHOLE * bounds.clock.limit:
                opened.append(True)
            yield worked
        opened.append(True)
        yield True

    if not (mixed or stage.integer.any()):
        return [descent()] + [once(lambda: bool(opened), by_sets(count))] * auto
    relaxation = search.relaxation()
    first = [rescue(sets, bounds, take)] * mixed
    if not decomposition.converges:
        return [*first, chain(relaxation, neighbours(search)), by_sets(sets.first_size)]

    def cuts() -> Algorithm:
        # HiGHS's presolve and cuts pay only on a first stage of many integers.
        few = stage.integer.sum() <= _MOST_IN_OUR_TREE
        yield from chain(relaxation, around_relaxation(search, 1), () if few else dive(search))
        opened.append(True)
        yield from branch_and_cut(search) if few else around_relaxation(search, _STEPS_AROUND)
        yield from whole_master(search)

    others: list[Algorithm] = [nearby_master(search)]
    if auto:
        others += [neighbours(search), after(_HEAD_START, by_sets(2 * sets.first_size))]
    return [*first, cuts()] + [once(lambda: bool(opened), algorithm) for algorithm in others]


def _routes_by_pyomo(
    evaluator: RecourseEvaluator, sets: ReducedForms, risk: CVaR | None, bounds: Bounds, team: Team
) -> list[Algorithm]:
    """Without arrays there are no cuts, so only the whole form gives a bound."""
    weights, unit = sets.table.weights, evaluator.model.unit

    def take(found: Result, _now: bool) -> None:
        decision = evaluator.first_stage.rounded(found.point)
        if found.bound >= found.cost - 1e-9 * abs(found.cost):  # So each row is at its optimum.
            return bounds.note(decision, found.cost)
        costs = np.concatenate(team.ask("costs", decision)) / unit
        feasible = np.isfinite(costs).all()
        cost = float(scores(costs[:, None], weights, risk)[0]) if feasible else math.inf
        bounds.note(decision, cost, costs=costs)

    work, count = evaluator.model.work, len(weights)
    valuation = count * (work.per_pair + work.per_build)
    quick = work.to_optimise(count) < _VALUATIONS_WORTH_THE_WHOLE * valuation
    size = count if quick and not work.integer_first else 2 * sets.first_size
    growing = growing_sets(sets, bounds, take, size, relaxed=False, beside=False)
    return [rescue(sets, bounds, take), growing]


def _refuse_unbounded(sets: ReducedForms, bounds: Bounds) -> None:
    """Far out, the master's numbers may give way before the cuts show that there is no end."""
    status = None
    with suppress(ScengenError):
        if (
            bounds.bound == -math.inf
            and bounds.decision is not None
            and (form := sets.whole_form())
        ):
            status = optimise(form.program.relaxed(), {}, bounds.clock).status
    if status == "unbounded":
        raise _explained(status, sets) from None


def _explained(status: str, sets: ReducedForms) -> SolveError:
    form = None
    with suppress(ScengenError):  # Without the memory for it, the cause goes unnamed.
        form = sets.whole_form() if status in ("infeasible", "unbounded") else None
    return no_solution(status, form)


def _tell(bounds: Bounds) -> None:
    clock, status = bounds.clock, bounds.result().status
    first = next(step["seconds"] for step in bounds.history if step["objective"] < math.inf)
    if first > _OVERRUN * clock.limit:
        notice(
            f"The first decision that holds in every row took {first:.3g} s to find and value, "
            f"which is past the time limit of {clock.limit:g} s."
        )
    if status != "optimal":
        gap = percent(bounds.history[-1]["gap"])
        notice(
            f"The search stopped ({status}) with a gap of {gap}, so a better decision may exist."
        )
