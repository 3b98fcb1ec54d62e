"""Improving a small set: local search moves its values, and least squares its probabilities."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...data.columns import Column
from ...data.margins import Margin
from ...support.runtime import one_blas_thread
from ..weighting import best_probabilities
from .loss import Loss, dimensions, make_loss, scenario_errors
from .search import improve
from .sources import Source
from .transforms import shifted_to_mean, step_to_mean

_MOST_SCENARIOS, _WIDEST = 128, 128
_GRID = 64  # Values that the search may give a column.
_TURNS = 24
_MOVES_PER_VALUE, _MOST_MOVES = 1500, 400_000
# The weight of a column's mean. A flag's is less: its mean can move only by whole scenarios.
_MEAN_WEIGHT, _FLAG_WEIGHT = 20.0, 10.0
# A heavy weight on the means would bar most single moves, so it starts this many times lower.
_EASING = 30.0
_FIRST_HEAT = 2.5  # What a move may add at first, as a multiple of the loss for each value.
_RIDGE = 1e-4
_LEAST_SHARE = 0.1  # Of an equal probability.


def worth_refining(columns: Sequence[Column], size: int) -> bool:
    """Larger sets fit well as they are, and the search would take most of their time."""
    return 1 < size <= _MOST_SCENARIOS and sum(dimensions(c.margin) for c in columns) <= _WIDEST


@one_blas_thread()
def refine(
    source: Source, picks: list[np.ndarray], equal: bool, rng: np.random.Generator
) -> tuple[list[np.ndarray], np.ndarray]:
    size = len(picks[0])
    probabilities = np.full(size, 1 / size)
    moving = [j for j, column in enumerate(source.columns) if _can_move(column.margin, size)]
    if not moving:
        return picks, probabilities
    columns = [source.columns[j] for j in moving]
    grids = [_grid(column.margin, picks[j]) for j, column in zip(moving, columns, strict=True)]
    state = np.column_stack(
        [np.searchsorted(g, picks[j]) for j, g in zip(moving, grids, strict=True)]
    )
    loss = make_loss(columns, grids, source.weights, rng)
    probabilities = _anneal(loss, state, equal, rng)
    refined = list(picks)
    for j, column, grid, chosen in zip(moving, columns, grids, state.T, strict=True):
        refined[j] = _with_mean_kept(column.margin, grid[chosen], probabilities)
    return refined, probabilities


def _anneal(loss: Loss, state: np.ndarray, equal: bool, rng: np.random.Generator) -> np.ndarray:
    """Improve `state` in place, and return its probabilities."""
    size = len(state)
    probabilities = np.full(size, 1 / size)
    moves = min(_MOVES_PER_VALUE * state.size, _MOST_MOVES) // _TURNS
    weights = np.where(loss.grid_sizes == 2, _FLAG_WEIGHT, _MEAN_WEIGHT)[:, None]
    mean_errors = loss.margins[:, :, 0].copy()
    for turn in np.linspace(0, 1, _TURNS):
        loss.margins[:, :, 0] = mean_errors * np.sqrt(weights * _EASING ** (turn - 1))
        heat = _FIRST_HEAT * (1 - turn) ** 2 / state.size
        improve(loss, state, probabilities, moves, heat, rng.integers(2**62))
        if not equal:
            errors = scenario_errors(loss, state)
            gram = errors @ errors.T + _RIDGE * np.eye(size)
            probabilities = best_probabilities(gram, np.full(size, _LEAST_SHARE / size))
    return probabilities


def _can_move(margin: Margin, size: int) -> bool:
    """Labels that are all too rare to be shown, such as dates, carry nothing to fit."""
    if margin.numeric:
        return 0 < margin.deviation < np.inf
    return len(margin.scores) > 1 and margin.probabilities.max() > 0.1 / size


def _grid(margin: Margin, picks: np.ndarray) -> np.ndarray:
    """The picks that the search may use: the present ones, and quantiles dense in the tails."""
    levels = np.arange(len(margin.scores))
    if len(levels) > _GRID:
        levels = margin.level_at((1 - np.cos(np.linspace(0, np.pi, _GRID))) / 2)
    if not margin.continuous:
        return np.union1d(levels, picks)
    low, high = margin.scores[margin.level_at(np.array([0.005, 0.995]))]
    even = np.linspace(low, high, _GRID // 2)
    return np.unique(np.concatenate([margin.scores[levels], even, picks]))


def _with_mean_kept(margin: Margin, picks: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    if not margin.numeric:
        return picks
    if not margin.continuous:
        step_to_mean(margin.scores, picks, probabilities, margin.mean, margin.scores[picks])
        return picks
    return shifted_to_mean(picks, margin.scores[0], margin.scores[-1], probabilities, margin.mean)
