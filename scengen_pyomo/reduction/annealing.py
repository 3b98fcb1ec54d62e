"""The problem-oriented method of Komora (2024): loss (4.1), minimised by Algorithm 2.

    L = sum over decisions of w * (mean cost on the scenarios - mean cost on all rows)^2

where w is `optimism` if the scenarios flatter the decision, and 1 otherwise. A move changes one
scenario, so only that scenario is evaluated again. Moves go in batches, since a call into
the model costs far more than a row does, and then accepted or refused one by one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from ..data.columns import Column, encode, to_frame
from ..data.table import Table
from ..generators.method import Costs, Method, Request, SetMaker
from ..generators.repair import TableRepair
from ..generators.strata import Completion, around_pinned, by_missing_pattern
from ..program.recourse import RecourseEvaluator
from ..scenarios import ScenarioSet
from ..support.errors import SolveError, check_amount, check_count
from ..support.kernels import compiled
from ..support.runtime import progress
from .training import Decisions, Limits, refuse_pool, train

_MOVES = 40_000
_SECONDS = 10.0  # What the moves may take by default, in the rough seconds of `WorkEstimate`.
# As shares of the best loss so far, which makes them free of the objective's scale.
_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 0.05, 0.002
_DEAD_END = 400
_MOST_BATCHES = 160
_TARGET_ROWS_AT_A_TIME = 5_000


@dataclass(frozen=True, kw_only=True)
class Annealing(Method):
    """The problem-oriented method of Komora (2024), which makes equally likely new rows.

    Simulated annealing changes the rows until a pool of decisions costs the same on them as on all
    rows. Linear identities among the data's columns hold in every row that is tried.

    Attributes:
        name: "annealing", which may be given in place of this object.
        pool: The decisions whose costs to match, as dicts like `Solution.decision`. By default they
            come from the problem.
        moves: How many changed rows to try. By default fewer for a model that is slow to solve.
        optimism: The weight of an error that flatters a decision; other errors weigh 1.

    Examples:
        With the newsvendor `problem` and its `days`, from the example of `Problem`:

        >>> sg.generate(days, 2, sg.Annealing(moves=20), problem=problem).probabilities.tolist()
        [0.5, 0.5]
    """

    name: ClassVar[str] = "annealing"
    _needs_model: ClassVar[bool] = True
    pool: Decisions | None = None
    moves: int | None = None
    optimism: float = 2.0

    def __post_init__(self) -> None:
        check_amount("optimism", self.optimism)
        if self.moves is not None:
            check_count("moves", self.moves)

    def _maker(self, request: Request, rng: np.random.Generator) -> SetMaker:
        repair = TableRepair(request.table)
        if request.costs is not None:
            refuse_pool(self.pool)
            return partial(self._make, repair, request.table, request.pinned, request.costs, _MOVES)
        model, trained = request.model, train(request, self.pool, Limits(), rng)
        decisions = trained.pool.decisions[trained.pool.feasible]

        def costs(frame: pd.DataFrame) -> np.ndarray:
            return RecourseEvaluator(model.on(frame)).costs(decisions, confirmed=True)

        affordable = int(_SECONDS / model.new_row_seconds(max(len(decisions), 1)))
        moves = min(_MOVES, max(affordable, 200))
        return partial(self._make, repair, trained.table, trained.pinned, costs, moves)

    def _make(
        self,
        repair: TableRepair,
        table: Table,
        pinned: np.ndarray,
        costs: Costs,
        moves: int,
        size: int,
        rng: np.random.Generator,
    ) -> ScenarioSet:
        def make(part: Table, count: int, complete: Completion) -> ScenarioSet:
            share = -(-(self.moves or moves) * count // size)
            mended = repair.for_part(part).rows
            made = anneal(
                part, count, lambda rows: costs(complete(mended(rows))), share, self.optimism, rng
            )
            return ScenarioSet(mended(made.values))

        return around_pinned(
            table, size, pinned, partial(by_missing_pattern, make=make, equal=False)
        )


class _State(NamedTuple):
    picks: np.ndarray  # Scenarios by columns, as `Marginal.decode` takes them.
    costs: np.ndarray  # Scenarios by decisions.


def anneal(
    table: Table, size: int, costs: Costs, moves: int, optimism: float, rng: np.random.Generator
) -> ScenarioSet:
    target = sum(
        table.weights[start : start + _TARGET_ROWS_AT_A_TIME]
        @ costs(table.frame.iloc[start : start + _TARGET_ROWS_AT_A_TIME])
        for start in range(0, len(table), _TARGET_ROWS_AT_A_TIME)
    )
    usable = np.isfinite(target)
    if not usable.any():
        raise SolveError(
            "Every decision in the pool is infeasible in some row, so annealing has nothing to "
            "fit. Use the selection method, which keeps such rows."
        )
    columns = encode(table)
    mover = _Mover(columns, table.weights, rng)

    def errors(picks: np.ndarray) -> np.ndarray:
        """Each row's costs less the target, so that the scenarios' mean is the error."""
        return np.ascontiguousarray(costs(mover.frame(picks))[:, usable] - target[usable])  # type: ignore[index]

    start = mover.rows(rng.choice(len(table), size, replace=size > len(table), p=table.weights))
    current = _State(start, errors(start))
    best = _State(current.picks.copy(), current.costs.copy())
    batch = max(8, -(-moves // _MOST_BATCHES))
    turns, refused = -(-moves // batch), 0
    # Finite differences value a row for each continuous column, so they get a share of the moves.
    gradient_turns = max(2, 3 * len(mover.continuous) // batch)
    cooling = np.geomspace(_FIRST_TEMPERATURE, _LAST_TEMPERATURE, turns)
    for turn in progress("annealing", range(turns)):
        changed = rng.integers(size, size=batch)
        proposals = mover.perturbed(current.picks[changed])
        if len(mover.continuous) and turn % gradient_turns == gradient_turns - 1:
            stepped = _gradient_steps(mover, current, changed[0], errors, optimism)
            proposals[: len(stepped)], changed[: len(stepped)] = stepped, changed[0]
        trial = _State(proposals, errors(proposals))
        allowances = -cooling[turn] * np.log1p(-rng.random(batch))
        refused = _accept(current, best, trial, changed, allowances, optimism, refused)
    return ScenarioSet(mover.frame(best.picks))


class _Mover:
    """Moves that keep a row valid, for any kinds of column."""

    def __init__(
        self, columns: Sequence[Column], weights: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._columns, self._rng, self._ends = columns, rng, np.cumsum(weights)
        margins = [column.marginal for column in columns]
        self._smooth = np.array([margin.continuous for margin in margins])
        self._ordered = np.array([margin.kind != "label" for margin in margins])
        self._movable = np.flatnonzero([len(margin.scores) > 1 for margin in margins])
        self.continuous = np.intersect1d(np.flatnonzero(self._smooth), self._movable)
        self.low = np.array([m.scores[0] if m.continuous else 0 for m in margins])
        self.high = np.array([m.scores[-1] if m.continuous else len(m.scores) - 1 for m in margins])
        self.spread = np.array(
            [m.deviation if m.continuous else len(m.scores) / 8 for m in margins]
        )
        self._data = np.column_stack(
            [c.marginal.scores[c.codes] if c.marginal.continuous else c.codes for c in columns]
        ).astype(float)
        # Two columns can swap values if they take the same ones.
        supports = [j if m.continuous else tuple(m.levels.tolist()) for j, m in enumerate(margins)]
        self._support = pd.factorize(pd.Series(supports, dtype=object))[0]

    def rows(self, positions: np.ndarray) -> np.ndarray:
        return self._data[positions]

    def frame(self, picks: np.ndarray) -> pd.DataFrame:
        whole = np.where(self._smooth, 0, picks).astype(np.int64)
        by_column = [(picks if smooth else whole)[:, j] for j, smooth in enumerate(self._smooth)]
        return to_frame(self._columns, by_column)

    def perturbed(self, picks: np.ndarray) -> np.ndarray:
        """In each row, one of: a flip or step, another row's value, or a swap of two cells."""
        if not len(self._movable):
            return picks
        rng, rows = self._rng, np.arange(len(picks))
        column, other = rng.choice(self._movable, (2, len(picks)))
        old, kind = picks[rows, column], rng.random(len(picks))
        step = rng.normal(size=len(picks)) * self.spread[column] * 10 ** -rng.random(len(picks))
        step = np.where(self._smooth[column], step, np.sign(step) * np.ceil(np.abs(step)))
        outside = (old + step < self.low[column]) | (old + step > self.high[column])
        stepped = np.clip(old + np.where(outside, -step, step), self.low[column], self.high[column])
        donors = np.searchsorted(self._ends[:-1], rng.random(len(picks)))
        donated = self._data[donors, column]
        donate = ((kind < 0.25) | ~self._ordered[column]) & (donated != old)
        picks[rows, column] = np.where(donate, donated, stepped)
        swap = (kind > 0.4) & (self._support[column] == self._support[other]) & (column != other)
        swap &= picks[rows, other] != old
        picks[rows[swap], column[swap]] = picks[rows[swap], other[swap]]
        picks[rows[swap], other[swap]] = old[swap]
        return picks


def _gradient_steps(
    mover: _Mover,
    state: _State,
    scenario: int,
    errors: Callable[[np.ndarray], np.ndarray],
    optimism: float,
) -> np.ndarray:
    """One scenario's continuous values moved downhill, with slopes from finite differences.

    Damping runs from a short step along the gradient to a nearly full Gauss-Newton step.
    """
    columns, here = mover.continuous, state.picks[scenario]
    low, high, spread = mover.low[columns], mover.high[columns], mover.spread[columns]
    nudge = np.where(here[columns] < (low + high) / 2, 0.01, -0.01)
    nudged = np.tile(here, (len(columns), 1))
    nudged[np.arange(len(columns)), columns] += nudge * spread
    slopes = (errors(nudged) - state.costs[scenario]) / nudge[:, None]
    slopes[~np.isfinite(slopes)] = 0
    error = state.costs.sum(axis=0)
    weighted = slopes * np.where(error < 0, optimism, 1)
    curvature = weighted @ slopes.T
    stepped = np.tile(here, (3, 1))
    for row, damping in zip(stepped, (1.0, 0.03, 0.001), strict=True):
        ridge = (damping * np.trace(curvature) + np.finfo(float).tiny) * np.eye(len(columns))
        step = np.linalg.solve(curvature + ridge, weighted @ error)
        row[columns] = np.clip(here[columns] - step * spread, low, high)
    return stepped


@compiled
def _accept(
    current: _State,
    best: _State,
    trial: _State,
    changed: np.ndarray,
    allowances: np.ndarray,
    optimism: float,
    refused: int,
) -> int:
    """Algorithm 2 over a batch of moves, each measured against the best loss so far."""
    error, best_error = _total(current.costs), _total(best.costs)
    least, candidate = _loss(best_error, optimism), np.empty(len(error))
    for move in range(len(changed)):
        s = changed[move]
        for d in range(len(error)):
            candidate[d] = error[d] + trial.costs[move, d] - current.costs[s, d]
        loss = _loss(candidate, optimism)
        if loss < least * (1 + allowances[move]):
            _copy_row(trial, move, current, s)
            error, candidate = candidate, error
            if loss < least:
                least, best_error, refused = loss, error.copy(), 0
                for scenario in range(len(best.picks)):
                    _copy_row(current, scenario, best, scenario)
        elif (refused := refused + 1) > _DEAD_END:
            error, refused = best_error.copy(), 0
            for scenario in range(len(best.picks)):
                _copy_row(best, scenario, current, scenario)
    return refused


@compiled
def _total(costs: np.ndarray) -> np.ndarray:
    total = np.zeros(costs.shape[1])
    for row in costs:
        for d in range(len(total)):
            total[d] += row[d]
    return total


@compiled
def _loss(error: np.ndarray, optimism: float) -> float:
    total = 0.0
    for value in error:
        total += value * value * (optimism if value < 0 else 1.0)
    return total


@compiled
def _copy_row(source: _State, row: int, target: _State, place: int) -> None:
    for j in range(source.picks.shape[1]):
        target.picks[place, j] = source.picks[row, j]
    for d in range(source.costs.shape[1]):
        target.costs[place, d] = source.costs[row, d]
