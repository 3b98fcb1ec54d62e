"""Keeping a time limit where the rows are slow to build or to evaluate.

A first decision comes from a few rows. The other rows are then built, in a random order, for as
long as that leaves time to solve. If some are left over, the method runs on the sample that was
built, and its objective is marked as an estimate. So is that of a decision which the method had no
time to evaluate on all rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..data.features import row_features
from ..data.table import Table
from ..lp.result import Result, Status
from ..model.risk import risk_values
from ..program.diagnosis import no_solution
from ..program.recourse import RecourseEvaluator
from ..program.stochastic_program import StochasticProgram
from ..support.clock import Clock
from ..support.errors import SolveError
from ..support.parallel import Workers
from ..support.threads import cached_property
from .bounds import OutOfTime, stopped_by
from .ef import first_size, optimum
from .solution import Settings, Solution, solution_of, with_one_step

Method = Callable[[StochasticProgram, Settings], Solution]

# Shares of the time limit. Work below the first needs no planning.
_NEGLIGIBLE_SHARE = 0.1
_PREPARING_SHARE = 0.6  # For the builds that check a trace or the learning.
_FIRST_SHARE = 0.25  # For the first decision.
_PROBING_SHARE = 0.03  # For timing its evaluation.
_SOLVING_SHARES = (0.15, 0.6)  # The least and the most that building leaves to the method.
_GRACE_SHARE = 0.04  # For what must still be done once the limit has passed.
_GRACE_SECONDS = 1.0  # The same after Ctrl-C, if that is less.
# All rows are kept if one evaluation fits in this share of the time left. Otherwise the sample is
# so small that one fits in the second.
_WHOLE_EVALUATION_SHARE, _SAMPLE_EVALUATION_SHARE = 0.7, 0.2
_PASSES_A_SOLVE = 2  # A method takes about this many first solves for as many rows.
_MOMENT_SECONDS = 0.5  # However short the limit, a true value that takes no longer is waited for.
_OVERHEAD_SECONDS = 0.01  # What a solve or an evaluation takes, however few its rows.
_ROUND_SECONDS = 2.0  # Between two looks at the clock, while rows are built.
_MOST_OUTLIERS, _ROWS_AN_OUTLIER = 4, 6
_ROWS_SEARCHED_FOR_OUTLIERS = 20_000


def in_time(
    method: Method,
    program: StochasticProgram,
    settings: Settings,
    workers: Workers,
    *,
    evaluates: bool,
) -> Solution:
    """The method's solution, by the time limit or soon after Ctrl-C. Every rank calls this.

    `evaluates` says that the method evaluates its decisions row by row.
    """
    sample = _Sample(program)
    unhurried = replace(settings.clock, limit=max(settings.clock.limit, _MOMENT_SECONDS))
    planner = _Planner(sample, replace(settings, clock=unhurried), workers, evaluates)
    count, first = planner.rows_and_first_decision()
    part = program if count == len(program) else sample.leading(count)
    interrupted = workers.from_root(settings.clock.interrupt.is_set())
    own = replace(settings, clock=_with_grace(settings.clock), start=first)
    if settings.clock.limit < _MOMENT_SECONDS and part is program and not interrupted:
        own = replace(own, clock=settings.clock, patient=True)
    try:
        try:
            solution = method(part, own)
        except OutOfTime as late:
            estimate = _estimate(late, sample, count, own, workers)
            if estimate is None and not evaluates:
                raise no_solution(Status.TIME_LIMIT) from None
            solution = estimate or method(part, replace(own, patient=True))
    except SolveError as error:
        if part is not program:
            error.args = (f"{error} This is about the {count:,} rows that there was time for.",)
        raise
    if part is program and (solution.status == Status.OPTIMAL or not interrupted):
        return solution
    solution = replace(solution, status=Status.INTERRUPTED) if interrupted else solution
    return solution if part is program else _for_a_sample(solution, part, own.clock)


@dataclass(frozen=True, eq=False)
class _Sample:
    """The rows in a random order, of which any leading part stands for them all.

    That is priority sampling (Duffield, Lund and Thorup, 2007). A few outliers come early, since
    they may rule a decision out, and each of those stands for itself alone.
    """

    program: StochasticProgram

    @cached_property
    def _priorities(self) -> np.ndarray:
        return self.program.probabilities / np.random.default_rng(0).random(len(self.program))

    @cached_property
    def _outliers(self) -> np.ndarray:
        program = self.program
        rows = np.argsort(-self._priorities, kind="stable")[:_ROWS_SEARCHED_FOR_OUTLIERS]
        table = Table(program.frame.iloc[rows], np.full(len(rows), 1 / len(rows)))
        distances = np.linalg.norm(row_features(table, np.arange(len(rows))), axis=1)
        count = min(_MOST_OUTLIERS, len(rows) // (2 * _ROWS_AN_OUTLIER))
        return rows[np.argsort(-distances, kind="stable")[:count]]

    @cached_property
    def order(self) -> np.ndarray:
        drawn = np.argsort(-self._priorities, kind="stable")
        drawn = drawn[~np.isin(drawn, self._outliers)]
        return np.insert(
            drawn, _ROWS_AN_OUTLIER * np.arange(len(self._outliers)) + 1, self._outliers
        )

    def leading(self, count: int) -> StochasticProgram:
        rows, weights = self.order[:count], self.program.probabilities[self.order[:count]]
        drawn, rest = ~np.isin(rows, self._outliers), self.order[count:]
        threshold = self._priorities[rest[~np.isin(rest, self._outliers)]].max(initial=0)
        weights[drawn] = np.maximum(weights[drawn], threshold)
        weights[drawn] *= (1 - weights[~drawn].sum()) / weights[drawn].sum()
        return self.program.take(rows, weights)


@dataclass(eq=False)
class _Planner:
    """Builds as many rows as there is time for. Rank 0's clock decides for all ranks.

    Attributes:
        solving: The seconds that the first decision took, for each of its rows.
        evaluating: The seconds that evaluating it took in a row.
    """

    sample: _Sample
    settings: Settings
    workers: Workers
    evaluates: bool
    solving: float = 0.0
    evaluating: float = 0.0

    def rows_and_first_decision(self) -> tuple[int, np.ndarray | None]:
        """How many of the sample's rows to solve on, and a first decision if one seemed wise."""
        program, clock, shared = self.sample.program, self.settings.clock, self.workers.from_root
        each = program.timed_build_seconds
        if program.work.on_arrays:
            seconds = clock.left if clock.limit == math.inf else clock.share(_PREPARING_SHARE).left
            program.compiler().prepare(shared(seconds / each))
        building = shared(each * program.builds_needed())
        few, first = min(first_size(program.work), len(program)), None
        if building > _NEGLIGIBLE_SHARE * clock.limit:
            few = shared(int(np.clip(_NEGLIGIBLE_SHARE * clock.limit / each, 1, few)))
        if few < len(program) and building + self._rough_seconds > _NEGLIGIBLE_SHARE * clock.limit:
            first = self._first_decision(few)
        elif building < _ROUND_SECONDS or (clock.limit == math.inf and not program.work.on_arrays):
            return len(program), None
        count = self._build(few, each) if building and program.work.on_arrays else len(program)
        per_row = self.evaluating if self.evaluates or program.work.on_arrays else each
        left = clock.left if clock.limit > _MOMENT_SECONDS else _MOMENT_SECONDS
        if count * per_row > _WHOLE_EVALUATION_SHARE * left and clock.limit < math.inf:
            share = _SAMPLE_EVALUATION_SHARE if self.evaluates else _WHOLE_EVALUATION_SHARE
            count = min(count, max(few, int(share * left / per_row)))
        return shared(count), first

    @property
    def _rough_seconds(self) -> float:
        """What the method needs before it has a decision. An integer row may take any time."""
        program, work = self.sample.program, self.sample.program.work
        if not self.evaluates:
            return work.to_optimise(len(program))
        return math.inf if work.integer_recourse else len(program) * work.per_pair

    def _first_decision(self, rows: int) -> np.ndarray | None:
        """It also times the solve, and the evaluation of a row."""
        clock, workers, few = self.settings.clock, self.workers, self.sample.leading(rows)
        few.compile(workers)
        started = clock.seconds
        first = workers.from_root(
            _few_rows_decision(few, self.settings) if workers.is_root else None
        )
        self.solving = max(clock.seconds - started - _OVERHEAD_SECONDS, 0) / rows
        if first is None or not self.evaluates:
            return first
        # The first row also loads the solver, so it counts only where no other is solved in time.
        for probed in (few.take(np.array([0])), few):
            timer, probing = Clock(), Clock(_PROBING_SHARE * clock.limit)
            costs = RecourseEvaluator(probed, workers).costs(first[None], clock=probing)
            solved = np.count_nonzero(~np.isnan(costs))
            self.evaluating = max(timer.seconds - _OVERHEAD_SECONDS, 0) / max(int(solved), 1)
        return first

    def _build(self, count: int, each: float) -> int:
        """Build the sample's rows in rounds, from `count` on. Returns how many then are built."""
        program, clock, workers = self.sample.program, self.settings.clock, self.workers
        order, least, most = self.sample.order, *_SOLVING_SHARES
        program.take(order[:count]).compile(workers)
        each /= workers.cores
        while count < len(program):
            needed = max(_PASSES_A_SOLVE * self.solving, self.evaluating / _SAMPLE_EVALUATION_SHARE)
            reserved = np.clip(needed * count, least * clock.limit, most * clock.limit)
            spare = clock.left - (reserved if clock.limit < math.inf else 0)
            # Building may well be slower than it has been, so a round takes half of the spare time.
            rows = math.ceil(min(spare / 2, _ROUND_SECONDS) / each) if spare > each else 0
            if not (rows := workers.from_root(min(rows, len(program) - count))):
                break
            timer, more = Clock(), program.take(order[count : count + rows])
            builds = more.builds_needed()
            more.compile(workers)
            count, each = count + rows, timer.seconds / builds if builds else each
        return count


def _few_rows_decision(few: StochasticProgram, settings: Settings) -> np.ndarray | None:
    """A good decision for these rows, or if they take too long, for the first of them."""
    clock, one = settings.clock, few.take(np.array([0]))
    for rows, own in (few, clock.share(_FIRST_SHARE)), (one, _with_grace(clock.share(1))):
        with suppress(SolveError):  # The method meets it again, and knows what to say.
            found = optimum(rows.with_risk(settings.risk), quick=True, clock=own)
            if not math.isnan(found.cost):
                return None if found.decision is None else found.decision[: few.widths[0]]
    return None


def _with_grace(clock: Clock) -> Clock:
    """The clock, or if it has all but run out, one that gives a moment more."""
    grace = _GRACE_SHARE * clock.limit
    if clock.interrupt.is_set():
        return Clock(clock.seconds + min(grace, _GRACE_SECONDS), clock.started)
    return clock if clock.left >= grace else replace(clock, limit=clock.seconds + grace)


def _estimate(
    late: OutOfTime, sample: _Sample, count: int, settings: Settings, workers: Workers
) -> Solution | None:
    """The best of the decisions in hand, on the rows that a moment more allows.

    None if there is no such decision, or each is infeasible in one of those rows.
    """
    part, grace = sample.leading(count), _with_grace(settings.clock)
    decisions = [decision for decision in (late.decision, settings.start) if decision is not None]
    if not decisions:
        return None
    costs = RecourseEvaluator(part, workers).costs(np.array(decisions), clock=grace)
    solved = ~np.isnan(costs).any(axis=1)
    if not solved.any():  # One row is the least that an estimate can rest on.
        decisions, solved = decisions[:1], np.arange(count) == 0
        costs = RecourseEvaluator(part.take(np.array([0])), workers).costs(np.array(decisions))
    else:
        costs = costs[solved]
    feasible = np.flatnonzero(np.isfinite(costs).all(axis=0))
    if not len(feasible):
        return None
    weights = part.probabilities[solved] / part.probabilities[solved].sum()
    values = risk_values(costs[:, feasible], weights, settings.risk)
    best, whole = decisions[feasible[np.argmin(values)]], solved.sum() == len(sample.program)
    cost = float(values.min())
    found = Result(stopped_by(settings.clock), cost, min(late.bound, cost), best)
    if not whole and late.bound > cost:  # The bound is proven, so it is the better estimate.
        found = replace(found, cost=late.bound, bound=late.bound)
    solution = with_one_step(solution_of(sample.program, found), settings.clock)
    return replace(solution, estimated_from=None if whole else int(solved.sum()))


def _for_a_sample(solution: Solution, part: StochasticProgram, clock: Clock) -> Solution:
    """A sample's bound says nothing of the other rows."""
    no_bound, history = -part.first_stage.sign * math.inf, solution.history
    return replace(
        solution,
        bound=no_bound,
        status=solution.status if solution.status == Status.INTERRUPTED else stopped_by(clock),
        history=None if history is None else history.assign(bound=no_bound, gap=math.inf),
        estimated_from=solution.estimated_from or len(part),
    )
