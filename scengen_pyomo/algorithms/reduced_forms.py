"""Extensive forms of a few rows, which stand in for all by the outcomes seen so far."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.cluster.vq import kmeans2

from ..data.features import row_features
from ..data.table import Table
from ..generators.matching import select
from ..lp.batches import Blocks
from ..lp.highs import SMALL_MIP_OPTIONS
from ..lp.result import Result, Status
from ..program.extensive_form import ExtensiveForm, compiled_form, extensive_form
from ..program.stochastic_program import StochasticProgram
from ..support.clock import Clock
from ..support.errors import ScengenError
from ..support.output import caught_warnings
from ..support.parallel import ALONE
from ..support.threads import cached_property
from .bounds import Algorithm, Bounds
from .ef import first_size, leading_decision, solve_extensive
from .hedging.bundles import make_bundles
from .hedging.subproblems import Subproblems
from .lshaped.candidate_search import CandidateSearch
from .lshaped.trust_region import Unbounded
from .solution import Settings

# A solve whose bound holds for all rows. On the arrays it may run in a thread.
Job = Callable[[Clock], Result]
Take = Callable[[Result, bool], object]  # A solve that has a point, and whether to evaluate it now.

_GROWTH = 2
_FIRST_MEANS = 2
_CELLS_WEIGHT = 0.2  # In a clustering, beside 1 for the slopes.
# Of a time limit: for all the solves on means, and the most that bundles may be expected to take.
_MEANS_SHARE, _BUNDLES_SHARE = 0.6, 0.2
_WHOLE_SHARE = 0.95  # Of the time left. The rest is for evaluating its decision.
_SET_SHARE = 0.35  # Of a time limit, for one reduced set.
# `rescue` starts after this many infeasible decisions, or this share of a time limit.
_MISSES, _PATIENT_SHARE = 3, 0.3
_RESCUE_GROWTH = 5
_STEPS_PER_SET = 20  # What the others get meanwhile, when no clock may decide.
_GAP, _MOST_NODES = 1e-3, 1_000
_FIRST_GAP, _FIRST_NODES = 1e-2, 10


class ReducedForms:
    """Solves extensive forms on reduced scenario sets, to find candidate decisions and bounds.

    Like `bounds`, its results are in the units of `program.scaled()`.
    """

    def __init__(self, program: StochasticProgram, settings: Settings, bounds: Bounds) -> None:
        self.program, self.settings, self._bounds = program, settings, bounds
        self._table = Table(program.frame, program.probabilities)
        self.by_highs = "highs" in program.problem.solver and program.batches is not None
        self._rng = np.random.default_rng(0)

    @property
    def first_size(self) -> int:
        return first_size(self.program.work)

    @cached_property
    def _with_risk(self) -> StochasticProgram:
        return self.program.with_risk(self.settings.risk)

    @cached_property
    def whole(self) -> StochasticProgram:
        """On all rows, with the risk measure's terms."""
        return self._with_risk.scaled(self.program.scaling)

    @cached_property
    def means_give_a_bound(self) -> bool:
        """So they do, by Jensen's inequality, if the cost is convex in what varies by row."""
        batches = (self.whole.batches or []) if self.by_highs else []
        return len(batches) == 1 and not Blocks.of(batches[0]).varies & {"cost", "W"}

    def building_seconds(self, size: int) -> float:
        """What it takes to make the extensive form of so many rows, which cannot be cut short."""
        if self.program.batches is not None:
            return 0.0
        return size * self.program.timed_build_seconds

    def job(
        self, size: int, *, relaxed: bool, first: bool = False, any_will_do: bool = False
    ) -> Job:
        """On `size` rows that `selection` chooses, or on all.

        Args:
            relaxed: Let the second stage's integers go.
            first: It is the first solve, so a rough answer will do.
            any_will_do: Stop at the first feasible point.
        """
        is_whole = size >= len(self.program)
        program = self.whole if is_whole else self._reduced(size)
        gap = self._bounds.gap / 2 if is_whole else _FIRST_GAP if first else _GAP
        if not self.by_highs or (form := extensive_form(program)) is None:
            options = self.settings.solver_options
            return self._for_all_rows(
                partial(solve_extensive, program, gap, options=options), is_whole
            )
        limits: dict[str, Any] = {}
        if any_will_do:
            limits = {"mip_max_improving_sols": 1}
        elif not is_whole:
            rough = SMALL_MIP_OPTIONS | {"mip_max_nodes": _FIRST_NODES}
            limits = rough if first else {"mip_max_nodes": _MOST_NODES}
        form = form.with_relaxed_recourse() if relaxed else form
        return self._for_all_rows(self._by_highs(form, gap, limits), is_whole)

    def job_on_means(self, size: int, slopes: np.ndarray) -> Job:
        """On the means of clusters of rows that have like `slopes`, and then like cells.

        Jensen's bound is exact at a decision where each cluster's rows share their duals (Song and
        Luedtke, 2015).
        """
        (batch,), weights = self.whole.batches or [], self.program.probabilities
        blocks = (1.0, slopes[batch.rows]), (_CELLS_WEIGHT, row_features(self._table, batch.rows))
        points = np.hstack([w * b / (np.sqrt(b.var(axis=0).sum()) or 1) for w, b in blocks])
        with caught_warnings(action="ignore"):  # A cluster may end up empty.
            labels = kmeans2(points, size, minit="++", rng=self._rng)[1]
        _, firsts, labels = np.unique(labels, return_index=True, return_inverse=True)
        probabilities = np.bincount(labels, weights[batch.rows])
        within = weights[batch.rows] / probabilities[labels]
        table = sparse.csr_array((within, (labels, np.arange(len(labels))))) @ batch.table
        means = self.whole.take(batch.rows[firsts], probabilities)
        means.batches = [replace(batch, rows=np.arange(len(probabilities)), table=table)]
        form = compiled_form(means)
        solve = self._by_highs(form.with_relaxed_recourse(), _GAP, {})
        return self._for_all_rows(solve, gives_bound=True)

    def job_on_bundles(self, size: int) -> Job:
        """On all rows, in bundles of about `size`. Each bundle chooses its own decision."""
        costs = np.zeros(len(self.program)) if self._bounds.costs is None else self._bounds.costs
        bundles = make_bundles(self.whole, math.ceil(len(self.program) / size), costs)
        subproblems = Subproblems(bundles, None, self.settings, ALONE)
        no_multipliers = np.zeros((len(bundles), len(bundles.first_stage.names)))

        def job(clock: Clock) -> Result:
            own = subproblems.solve(no_multipliers, clock)[0]
            bound = math.inf if (own == math.inf).any() else float(bundles.probabilities @ own)
            return Result(Status.OPTIMAL, bound=bound)

        return job

    def _reduced(self, size: int) -> StochasticProgram:
        pinned = np.empty(0, dtype=np.int64)
        outcomes = np.reshape(self._bounds.outcomes, (-1, len(self.program))).T
        chosen = select(self._table, size, outcomes, pinned, self._rng)
        return self._with_risk.on(chosen.values, chosen.probabilities).scaled(self.program.scaling)

    def _by_highs(self, form: ExtensiveForm, gap: float, limits: Mapping[str, Any]) -> Job:
        options = {**limits, **self.settings.solver_options}
        return partial(form.solve, "highs", gap, options=options, start=self._bounds.decision)

    def _for_all_rows(self, solve: Job, gives_bound: bool) -> Job:
        def job(clock: Clock) -> Result:
            found = solve(clock)
            point = None if found.point is None else leading_decision(self.program, found)
            valid = gives_bound or found.status == Status.INFEASIBLE  # These are real rows.
            if not valid:
                status = Status.CONVERGED if found.status == Status.OPTIMAL else found.status
                found = replace(found, status=status, bound=-math.inf)
            return replace(found, point=point)

        return job


def rescue(sets: ReducedForms, bounds: Bounds, take: Take) -> Algorithm:
    """Any decision that holds in every row, or a proof that none does, however long that takes.

    It is for models whose cuts cannot tell which decisions fail.
    """
    clock, size = bounds.clock, sets.first_size
    while bounds.misses < _MISSES and clock.left and clock.seconds < _PATIENT_SHARE * clock.limit:
        if bounds.decision is not None:
            return
        yield False
    while bounds.decision is None and not bounds.done and size < len(sets.program) * _RESCUE_GROWTH:
        try:
            job = sets.job(size, relaxed=False, any_will_do=True)
        except ScengenError:  # It would not fit into memory.
            return
        found = job(clock if bounds.timed else Clock())
        if found.point is not None:
            take(found, True)
        bounds.note(bound=found.bound)
        size *= _RESCUE_GROWTH


def growing_means(sets: ReducedForms, search: CandidateSearch) -> Algorithm:
    """Bounds from the means of ever more clusters, for as long as their solves end in time.

    Unlike the cuts, these keep the first stage's integers, so they help where the relaxation is
    weak. A solve that is cut short proves little, which is why they begin small.
    """
    bounds, decisions = search.bounds, [search.best]
    size, clock = _FIRST_MEANS, bounds.clock.share(_MEANS_SHARE)
    while (
        sets.means_give_a_bound
        and _GROWTH * size <= len(sets.program)
        and clock.left
        and not bounds.done
    ):
        # Each slope counts by how much of its variable there is, as a rent on that capacity.
        rents = np.hstack([at.slopes * at.decision for at in (search.best, *decisions[-2:])])
        found = yield from _in_a_thread(sets.job_on_means(size, rents), clock, bounds)
        bounds.note(bound=found.bound)
        if found.point is not None:
            search.take(found.point)
            decisions.append(search.subgradients(found.point) or search.best)
        size *= _GROWTH
        yield True


def whole_form(sets: ReducedForms, bounds: Bounds, take: Take, *, beside: bool) -> Algorithm:
    """The extensive form of all rows. If `beside`, it runs in a thread while others go on."""
    if (job := _job_in_time(sets, bounds, len(sets.program), relaxed=False)) is None:
        return
    clock = replace(bounds.clock, limit=bounds.clock.seconds + _WHOLE_SHARE * bounds.clock.left)
    found = (yield from _in_a_thread(job, clock, bounds)) if beside else job(clock)
    if found.status == Status.UNBOUNDED:
        raise Unbounded
    bounds.note(bound=found.bound)
    if found.point is not None:
        take(found, True)
        if not bounds.clock.left:  # Its rows were not all solved again, but each has a solution.
            bounds.note(sets.program.first_stage.rounded(found.point), found.cost)
    bounds.cut_short = found.status == Status.TIME_LIMIT


def growing_sets(
    sets: ReducedForms, bounds: Bounds, take: Take, size: int, *, relaxed: bool, beside: bool
) -> Algorithm:
    """Extensive forms of ever more rows, up to half of them. `beside` is as in `whole_form`.

    Under a time limit the form of all rows may never be solved. So once a set shows that there is
    time for it, all rows are solved in bundles of that size, which gives a bound.
    """
    count, failures, bundling = len(sets.program), 0, bounds.clock.limit < math.inf and not relaxed
    while not bounds.done and bounds.clock.left and _GROWTH * size <= count:
        rough = not relaxed and bounds.decision is None
        if (job := _job_in_time(sets, bounds, size, relaxed=relaxed, first=rough)) is None:
            return
        clock, started = bounds.clock.share(_SET_SHARE), bounds.clock.seconds
        found = (yield from _in_a_thread(job, clock, bounds)) if beside else job(clock)
        seconds_for_all = (bounds.clock.seconds - started) * count / size / ALONE.cores
        misses = bounds.misses
        bounds.note(bound=found.bound)
        if found.point is not None:
            take(found, False)
        if bundling and seconds_for_all < _BUNDLES_SHARE * bounds.clock.limit and not bounds.done:
            job, clock, bundling = sets.job_on_bundles(size), bounds.clock.share(_SET_SHARE), False
            bounded = (yield from _in_a_thread(job, clock, bounds)) if beside else job(clock)
            bounds.note(bound=bounded.bound)
        # Without cuts, a decision that fails in other rows teaches little, so they grow faster.
        failures = failures + 1 if bounds.misses > misses and not relaxed else 0
        size *= _GROWTH ** (failures + (found.status != Status.TIME_LIMIT))
        for _ in range(1 if beside else _STEPS_PER_SET):
            yield True


def _job_in_time(sets: ReducedForms, bounds: Bounds, size: int, **options: bool) -> Job | None:
    """`sets.job`, or None if the run is over, or there is not the time or the memory for it."""
    if bounds.done or not bounds.clock.left:
        return None
    if bounds.timed and sets.building_seconds(size) > bounds.clock.left:
        bounds.cut_short = True
        return None
    try:
        return sets.job(size, **options)
    except ScengenError:  # It would not fit into memory.
        if bounds.decision is None:
            raise
        return None


def _in_a_thread(job: Job, clock: Clock, bounds: Bounds) -> Generator[Future[Result], None, Result]:
    """The job's result. It is stopped as soon as the run is done."""
    own = Clock(clock.limit, clock.started)
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(job, own)
        try:
            while not bounds.done and not future.done():
                yield future
        finally:
            own.interrupt.set()
    return future.result()
