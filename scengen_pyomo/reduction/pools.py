"""Pools of heuristic decisions: varied, without duplicates, and evaluated in every row."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..algorithms.ef import optimum
from ..data.table import Missing
from ..files.opening import open_table
from ..generators.matching import blocking_rows
from ..generators.sampling import draw_rows
from ..lp.result import Status
from ..model.one_call import one_call
from ..model.problem import Problem, check_problem
from ..model.source import user_code_error
from ..program.diagnosis import no_solution
from ..program.recourse import RecourseEvaluator
from ..program.stochastic_program import StochasticProgram
from ..support.errors import ModelError, ScengenError, check_count
from ..support.output import restores_filters
from ..support.runtime import progress

_SAMPLE_SIZES = (2, 5, 10, 3, 20, 1, 7, 40)
_MOST_OPTIMA, _FEWEST_OPTIMA = 40, 3
_OPTIMISING_SECONDS = 1.5  # In the rough seconds of `WorkEstimate`.
_OVERRUN = 4  # So many times that, while there are fewer than the fewest optima.
_REPAIRS, _ROWS_PER_REPAIR = 12, 10
_BLOCKING_WEIGHT = 1e-4  # Such a row is there for its constraints alone.
_DECIMALS = 7


@dataclass
class Budget:
    """Solves left, and a deadline. Evaluating a decision in a row is one solve."""

    solves: float = math.inf
    deadline: float = math.inf

    def spend(self, solves: int) -> bool:
        """Take that many solves, if they and the time are there."""
        if solves > self.solves or time.monotonic() > self.deadline:
            return False
        self.solves -= solves
        return True


@dataclass
class Pool:
    """Decisions, with their costs in each row. Those in `barred` belong to another pool."""

    evaluator: RecourseEvaluator
    barred: frozenset[bytes] = frozenset()
    budget: Budget = field(default_factory=Budget)

    def __post_init__(self) -> None:
        self.decisions = np.empty((0, len(self.evaluator.first_stage.names)))
        self._blocks = [np.empty((len(self.evaluator.program), 0))]
        self.feasible = np.empty(0, dtype=bool)
        self.keys: set[bytes] = set()
        self.slowness = 1.0  # The work that optima have taken, over what the model's shape said.

    @property
    def costs(self) -> np.ndarray:
        """Rows by decisions."""
        self._blocks = [np.hstack(self._blocks)] if len(self._blocks) > 1 else self._blocks
        return self._blocks[0]

    def add(self, decisions: Iterable[np.ndarray], most: float = math.inf) -> np.ndarray:
        """Evaluate and keep the new ones, as far as the budget goes. Returns their costs."""
        new: list[np.ndarray] = []
        for decision in decisions:
            key = decision_key(decision)
            if len(new) < most and key not in self.keys and key not in self.barred:
                if not self.budget.spend(len(self.evaluator.program)):
                    break
                self.keys.add(key)
                new.append(decision)
        block = np.array(new).reshape(len(new), self.decisions.shape[1])
        self._blocks.append(self.evaluator.costs(block))
        self.decisions = np.vstack([self.decisions, block])
        self.feasible = np.append(self.feasible, np.isfinite(self._blocks[-1]).all(axis=0))
        return self._blocks[-1]


def decision_key(decision: np.ndarray) -> bytes:
    """Equal for decisions that differ only by a solver's rounding, in whatever units they are."""
    unit = min(1.0, 2.0 ** np.frexp(np.abs(decision).max(initial=0))[1])
    rounded = unit * (decision / unit).round(_DECIMALS)
    return (rounded.astype(np.float32) + np.float32(0)).tobytes()


@restores_filters
def find_pool(
    problem: Problem,
    data: Any,
    count: int = 100,
    *,
    seed: int = 0,
    weights: Any = None,
    missing: Missing = "error",
) -> list[dict[str, float]]:
    """Find varied first-stage decisions that are feasible in every row.

    They come from the problem's own `decisions` if it has them. Otherwise they are the optima of
    small random samples of the rows, and blends of those.

    Args:
        problem: The model, as a `Problem`.
        data: The table, with a row for each observation. It is a DataFrame, a 2-D array, a
            `ScenarioSet` or a file's path.
        count: The most decisions to return.
        seed: The random seed. The same seed gives the same result.
        weights: A weight for each row, or the name of the column that holds them. By default a
            column named `probability` is used, and without one the rows weigh the same.
        missing: What to do with missing cells. "error" refuses them, "drop" leaves out their rows,
            "fill" puts in the median or the commonest label, and "keep" gives `build` None.

    Returns:
        Distinct decisions, as dicts like `Solution.decision`.

    Examples:
        With the newsvendor `problem` and its `days`, from the example of `Problem`:

        >>> pool = sg.find_pool(problem, days, count=3)
        >>> len(pool), list(pool[0])
        (3, ['order'])
    """
    check_count("count", count)
    table = open_table(data, weights, missing=missing)
    check_problem(problem)
    with one_call(problem) as problem:
        pool = Pool(RecourseEvaluator(StochasticProgram.of(problem, table.frame)))
        fill(pool, table.weights, count, np.random.default_rng(seed))
    return [pool.evaluator.first_stage.to_dict(vector) for vector in pool.decisions[pool.feasible]]


def fill(
    pool: Pool, weights: np.ndarray, count: int, rng: np.random.Generator, effort: float = 1.0
) -> None:
    """Add decisions until `count` are feasible in every row, or no new ones turn up.

    `effort` is the share of the usual budget for solving samples.
    """
    source = pool.evaluator.program.problem.decisions
    optima = pool.decisions if source else _sample_optima(pool, weights, count, rng, effort)
    for _ in range(6):
        lacking = count - int(pool.feasible.sum())
        if lacking <= 0 or not (source or len(optima)):
            return
        if source is None:
            ranked = np.argsort(weights @ pool.costs, kind="stable")[: pool.feasible.sum()]
            bases = pool.decisions[ranked] if len(ranked) else optima
            pool.add(blends_around(pool, optima, bases, 2 * lacking, rng), lacking)
            continue
        try:
            drawn = list(source(count, rng))
        except ScengenError:
            raise
        except Exception as error:
            raise user_code_error("The problem's source of decisions", error) from error
        if not drawn:
            raise ModelError("The problem's source of decisions returned none.")
        pool.add(pool.evaluator.first_stage.to_array(drawn), lacking)


def _sample_optima(
    pool: Pool, weights: np.ndarray, count: int, rng: np.random.Generator, effort: float
) -> np.ndarray:
    """Solve small samples. Rows that rule out an optimum join later ones (after Clarkson)."""
    evaluator, work = pool.evaluator, pool.evaluator.program.work
    optima: list[np.ndarray] = []
    blocking = np.empty(0, dtype=np.int64)
    spent: list[float] = []
    expected: list[float] = []

    def solve(rows: np.ndarray, probabilities: np.ndarray, extra: np.ndarray) -> None:
        rows, probabilities = (
            np.append(rows, extra),
            np.append(probabilities, np.full(len(extra), _BLOCKING_WEIGHT)),
        )
        if pool.budget.spend(len(rows)):
            most = _OPTIMISING_SECONDS / _FEWEST_OPTIMA
            found = optimum(
                evaluator.program.take(rows, probabilities / probabilities.sum()),
                quick=True,
                most_work=most,
            )
            spent.append(found.work)
            expected.append(work.to_optimise(len(rows), quick=True))
            pool.slowness = sum(spent) / sum(expected)
            if found.cost == np.inf:
                raise no_solution(Status.INFEASIBLE)
            if found.decision is not None:  # A sample may be unbounded where the whole is not.
                optima.append(found.decision)

    def may_go_on() -> bool:
        return sum(spent) < effort * _OPTIMISING_SECONDS * (
            _OVERRUN if len(spent) < _FEWEST_OPTIMA else 1
        )

    total = min(_MOST_OPTIMA, max(count // 2, 4))
    for start in progress("finding decisions", range(0, total, 4)):
        known = len(optima)
        if not may_go_on():
            break
        for turn in itertools.takewhile(lambda _: may_go_on(), range(start, min(start + 4, total))):
            size = min(_SAMPLE_SIZES[turn % len(_SAMPLE_SIZES)], len(weights))
            while size > 2 and (
                max([work.to_optimise(size, quick=True), *spent[:1]]) > _OPTIMISING_SECONDS / 10
            ):
                size //= 2
            rows, probabilities = draw_rows(weights, size, rng)
            # Uneven probabilities give new optima even from a table of three rows.
            probabilities = probabilities * rng.gamma(3, size=size)
            solve(rows, probabilities / probabilities.sum(), blocking)
        for _ in range(_REPAIRS):
            failing = np.isinf(pool.add(optima[known:], count - pool.feasible.sum())).any(axis=1)
            if not failing.any():
                break
            known = len(optima)
            drawn = rng.permutation(np.flatnonzero(failing))[:_ROWS_PER_REPAIR]
            blocking = np.union1d(blocking, drawn)
            solve(rows, probabilities / probabilities.sum(), blocking)
        if len(blocking):
            blocking = blocking_rows(np.isinf(pool.costs), len(blocking))
    return np.array(optima).reshape(len(optima), len(evaluator.first_stage.names))


def blends_around(
    pool: Pool, optima: np.ndarray, bases: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Points between and around good decisions, that one row's model finds feasible.

    Earlier `bases` are drawn more often.
    """
    stage = pool.evaluator.first_stage
    base = bases[(len(bases) * rng.random(count) ** 2).astype(int)]
    towards, away = optima[rng.integers(len(optima), size=(2, count))]
    kind = rng.integers(3, size=(count, 1))
    # Differences of optima keep the model's equalities; a step in single variables adds variety.
    blends = base + rng.random((count, 1)) * (towards - np.where(kind == 0, base, away))
    reach = np.maximum(optima.std(axis=0), 0.1 * np.abs(optima).mean(axis=0))
    step = rng.normal(size=base.shape) * np.where(stage.integer, np.maximum(reach, 1), reach)
    stepping = rng.random(base.shape) < max(1.5 / base.shape[1], 0.1)
    blends = np.where(kind == 2, base + stepping * step, blends)
    # Each variable from another optimum reaches the corners that blends leave out.
    mixed = np.take_along_axis(optima, rng.integers(len(optima), size=base.shape), axis=0)
    mixed = np.where(rng.random(base.shape) < rng.random((count, 1)), mixed, towards)
    blends = np.where(rng.random((count, 1)) < 0.4, mixed, blends)
    blends = np.where(stage.integer, np.floor(blends + rng.random(base.shape)), blends)
    blends = stage.rounded(np.clip(blends, stage.low, stage.high))
    if not count or not pool.budget.spend(count):
        return blends[:0]
    one_row = RecourseEvaluator(pool.evaluator.program.take(np.array([0])))
    return blends[np.isfinite(one_row.costs(blends)[0])]
