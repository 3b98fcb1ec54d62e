"""A pool of decisions to fit, and as many rows as the budget bears."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from ..algorithms.lshaped.trust_region import relaxed_outcomes
from ..data.features import row_features
from ..data.table import Table
from ..generators.method import Request
from ..generators.sampling import draw_rows
from ..program.recourse import RecourseEvaluator
from ..program.stochastic_program import StochasticProgram
from ..support.errors import ScengenError, notice
from ..support.threads import cached_property
from .pools import Budget, Pool, fill

Decisions = Sequence[Mapping[str, float]]

_LARGEST_POOL, _SMALLEST_POOL, _SMALLEST_ON_A_SAMPLE = 200, 10, 24
# What a call may take by default, in the rough seconds of `WorkEstimate`.
_EVALUATING_SECONDS, _BUILDING_SECONDS = 3.0, 10.0
_MOST_PAIRS = 25_000_000
_FEWEST_ROWS, _FEWEST_SOLVES = 200, 5
_BUILDING_SHARE = 0.6  # Of a user's time limit.


@dataclass(frozen=True)
class Limits:
    """`effort` is the share of the default budgets that may be used."""

    rounds: int = 0
    max_solves: int | None = None
    time_limit: float | None = None
    effort: float = 1.0


@dataclass(frozen=True, eq=False)
class Trained:
    """The rows that are fitted, the pool evaluated on them, and what is left of the budget."""

    table: Table
    pinned: np.ndarray
    pool: Pool
    budget: Budget
    own_pool: bool
    limits: Limits

    @cached_property
    def with_relaxed_outcomes(self) -> np.ndarray:
        """The pool's costs, and those of fractional decisions from its best one onwards."""
        pool, weights = self.pool, self.table.weights
        best = pool.decisions[np.argmin(weights @ pool.costs)]
        return np.hstack([pool.costs, relaxed_outcomes(pool.evaluator.program, best)])


def train(
    request: Request, decisions: Decisions | None, limits: Limits, rng: np.random.Generator
) -> Trained:
    program = request.model
    deadline = time.monotonic() + (limits.time_limit or math.inf)
    budget = Budget(limits.max_solves or math.inf, deadline)
    if isinstance(decisions, Integral):
        raise ScengenError(
            f"pool takes decisions, not their number. Use find_pool(problem, data, {decisions})."
        )
    given = None if decisions is None else program.first_stage.to_array(decisions)
    affordable = _rows_built_in(program, limits.time_limit) if limits.time_limit else math.inf
    count, rows = _plan(program, len(request.table), request.largest, limits, given)
    rows = int(min(rows, max(affordable, request.largest + 1)))
    table, pinned = thinned(request.table, rows, request.pinned, rng)
    # The pool leaves a share of the budget for the feedback.
    offered = budget.solves * count / (count + limits.rounds / 2)
    pool = Pool(
        RecourseEvaluator(program.on(table.frame, table.weights)),
        request.barred,
        Budget(offered, deadline),
    )
    if given is None:
        fill(pool, table.weights, count, rng, limits.effort)
    else:
        pool.add(given)
    if limits.max_solves:
        budget.spend(math.ceil(offered - pool.budget.solves))
    return Trained(table, pinned, pool, budget, given is None and len(pool.decisions) > 0, limits)


def fits_budget(request: Request, limits: Limits) -> bool:
    """Whether a reduced effort covers the least that training takes. The full one always does."""
    program, rows = request.model, min(len(request.table), _FEWEST_ROWS)
    seconds = rows * program.new_row_seconds(_SMALLEST_POOL)
    seconds += _FEWEST_SOLVES * program.work.to_optimise(request.largest, quick=True)
    return limits.effort >= 1 or seconds < limits.effort * _BUILDING_SECONDS


def refuse_pool(decisions: Decisions | None) -> None:
    if decisions is not None:
        raise ScengenError("outcomes= brings its own decisions. Leave out the option `pool`.")


def _plan(
    program: StochasticProgram, rows: int, size: int, limits: Limits, given: np.ndarray | None
) -> tuple[int, int]:
    """How many decisions, and how many rows, the budget bears."""
    solves: float | None = limits.max_solves
    most_rows = rows
    if solves is None and program.closed_form is not None:
        solves = limits.effort * _MOST_PAIRS
    elif solves is None:
        solves = limits.effort * min(_EVALUATING_SECONDS / program.work.per_pair, _MOST_PAIRS)
        if building := program.new_row_seconds(0):
            most_rows = int(_BUILDING_SECONDS / building)
    feedback = limits.rounds / 2  # Rounds often find a decision that is already known.
    if limits.max_solves is None:  # The feedback has a budget of its own.
        count = int(
            np.clip(
                solves / rows, _SMALLEST_POOL, max(limits.effort * _LARGEST_POOL, _SMALLEST_POOL)
            )
        )
        if count * rows > solves > _SMALLEST_ON_A_SAMPLE * 2_000:
            count = _SMALLEST_ON_A_SAMPLE
        count = count if given is None else len(given)
        return count, max(min(most_rows, int(solves / max(count, 1))), _FEWEST_ROWS, 4 * size)
    count = int(np.clip(solves / rows - feedback, _SMALLEST_ON_A_SAMPLE, _LARGEST_POOL))
    count = min(count, int(solves / (4 * size))) if given is None else len(given)
    most_rows = min(most_rows, int(solves / max(count + feedback, 1)))
    if count < 2 or most_rows < min(rows, 2 * size):
        raise ScengenError(
            f"max_solves={limits.max_solves} is too few to select {size} rows. "
            f"Allow at least {int(4 * size * (max(count, 4) + feedback))}."
        )
    return count, most_rows


def _rows_built_in(program: StochasticProgram, seconds: float) -> int:
    """By the clock, since a framework's build takes far longer than its size would say."""
    each = program.timed_build_seconds
    if program.work.on_arrays:
        program.compiler().prepare(_BUILDING_SHARE * seconds / each)
    return int(_BUILDING_SHARE * seconds / each) if program.new_row_seconds(0) else len(program)


def thinned(
    table: Table, most: int, pinned: np.ndarray, rng: np.random.Generator
) -> tuple[Table, np.ndarray]:
    """A random sample of the rows if there are too many, with the pinned ones first."""
    if len(table) <= most:
        return table, pinned
    notice(
        f"The budget of solves covers a random {most:,} of the {len(table):,} rows. "
        "A closed form, or Selection(max_solves=...), lets the method see more."
    )
    others = np.setdiff1d(np.arange(len(table)), pinned)
    mass = table.weights[others].sum()
    drawn, probabilities = draw_rows(table.weights[others] / mass, most - len(pinned), rng)
    features = row_features(table.take(others), drawn)
    frame = table.frame.iloc[np.append(pinned, others[drawn])]
    weights = np.append(table.weights[pinned], mass * _calibrated(probabilities, features))
    return replace(table, frame=frame, weights=weights), np.arange(len(pinned))


def _calibrated(probabilities: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Probabilities tilted until the sample's means are nearly those of all rows, which are 0."""
    drift = probabilities @ features
    centred = features - drift
    if 4 * features.shape[1] > len(probabilities):
        return probabilities
    spread = centred.T @ (probabilities[:, None] * centred) + 0.01 * np.eye(features.shape[1])
    tilted = probabilities * np.clip(1 - centred @ np.linalg.solve(spread, drift), 0.25, 4)
    return tilted / tilted.sum()
