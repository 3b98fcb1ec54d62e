"""Refine a small set: simulated annealing moves its values, and least squares its probabilities."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...data.columns import Column
from ...data.marginals import Marginal, shifted_to_mean
from ...support.kernels import compiled
from ...support.runtime import one_blas_thread
from ..subset import best_probabilities
from .loss import Loss, build_loss, dimensions, scenario_errors
from .target import Target
from .transforms import step_to_mean

_MOST_SCENARIOS = 128
_WIDEST = 128  # Dimensions of a row.
_GRID = 64  # Values that the search may give a column.
_TURNS = 24
_MOVES_PER_VALUE = 1500
_MOST_MOVES = 400_000
# The weight of a column's mean. A flag's is less: its mean can move only by whole scenarios.
_MEAN_WEIGHT = 20.0
_FLAG_WEIGHT = 10.0
# A heavy weight on the means would bar most single moves, so it starts this many times lower.
_EASING = 30.0
_FIRST_HEAT = 2.5  # What a move may add at first, as a multiple of the loss for each value.
_RIDGE = 1e-4
_LEAST_SHARE = 0.1  # Of an equal probability.


def worth_refining(columns: Sequence[Column], size: int) -> bool:
    """Whether the set is small enough. Larger ones fit well as they are, and would take long."""
    return 1 < size <= _MOST_SCENARIOS and sum(dimensions(c.marginal) for c in columns) <= _WIDEST


@one_blas_thread()
def refine(
    target: Target, picks: list[np.ndarray], equal: bool, rng: np.random.Generator
) -> tuple[list[np.ndarray], np.ndarray]:
    size = len(picks[0])
    probabilities = np.full(size, 1 / size)
    moving = [j for j, column in enumerate(target.columns) if _can_move(column.marginal, size)]
    if not moving:
        return picks, probabilities
    columns = [target.columns[j] for j in moving]
    grids = [_grid(column.marginal, picks[j]) for j, column in zip(moving, columns, strict=True)]
    state = np.column_stack(
        [np.searchsorted(g, picks[j]) for j, g in zip(moving, grids, strict=True)]
    )
    loss = build_loss(columns, grids, target.weights, rng)
    probabilities = _anneal(loss, state, equal, rng)
    refined = list(picks)
    for j, column, grid, chosen in zip(moving, columns, grids, state.T, strict=True):
        refined[j] = _with_mean_kept(column.marginal, grid[chosen], probabilities)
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


def _can_move(marginal: Marginal, size: int) -> bool:
    """Whether a column has anything to fit. Labels that are all rare, such as dates, do not."""
    if marginal.numeric:
        return 0 < marginal.deviation < np.inf
    return len(marginal.scores) > 1 and marginal.probabilities.max() > 0.1 / size


def _grid(marginal: Marginal, picks: np.ndarray) -> np.ndarray:
    """The picks that the search may use: the present ones, and quantiles dense in the tails."""
    levels = np.arange(len(marginal.scores))
    if len(levels) > _GRID:
        levels = marginal.level_at((1 - np.cos(np.linspace(0, np.pi, _GRID))) / 2)
    if not marginal.continuous:
        return np.union1d(levels, picks)
    low, high = marginal.scores[marginal.level_at(np.array([0.005, 0.995]))]
    even = np.linspace(low, high, _GRID // 2)
    return np.unique(np.concatenate([marginal.scores[levels], even, picks]))


def _with_mean_kept(marginal: Marginal, picks: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    if not marginal.numeric:
        return picks
    if not marginal.continuous:
        step_to_mean(marginal.scores, picks, probabilities, marginal.mean, marginal.scores[picks])
        return picks
    return shifted_to_mean(
        picks, marginal.scores[0], marginal.scores[-1], probabilities, marginal.mean
    )


@compiled
def improve(
    loss: Loss, state: np.ndarray, probabilities: np.ndarray, moves: int, heat: float, seed: int
) -> None:
    """Try random moves, taking those that add less than about `heat` times the loss."""
    margins, vectors, parts, rises = loss.margins, loss.vectors, loss.parts, loss.rises
    pair_weights = loss.pair_weights
    size, columns = state.shape
    terms, width, count = margins.shape[2], len(vectors), len(rises)
    rows, sums = np.empty((size, width)), np.empty((size, count), np.float32)
    margin_error, product_error = np.zeros((columns, terms)), np.empty((width, width))
    sum_error = np.empty((2, count), np.float32)
    total = _errors(loss, state, probabilities, rows, sums, margin_error, product_error, sum_error)
    kink_error, step_error = sum_error[0], sum_error[1]
    kink_change, step_change = np.empty(count, np.float32), np.empty(count, np.float32)
    random = np.uint64(seed)
    for _ in range(moves):
        random = random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        bits = np.int64((random ^ (random >> np.uint64(32))) >> np.uint64(1))
        j, s = (bits & 4095) * columns >> 12, (bits >> 12 & 4095) * size >> 12
        t = s + 1 + ((bits >> 24 & 4095) * (size - 1) >> 12)
        t = t - size if t >= size else t
        old_a, old_b, top = state[s, j], state[t, j], loss.grid_sizes[j] - 1
        kind, way = bits >> 36 & 7, (bits >> 39 & 1) * 2 - 1
        a, b = old_a + way * (1 + (top >> (2 + (bits >> 40 & 7)))), old_b
        if kind < 3:
            a, b = old_b, old_a
        elif kind < 6:
            b = min(max(old_b - way * (1 + (top >> (2 + (bits >> 43 & 7)))), 0), top)
        if a == old_a or a < 0 or a > top:
            continue
        p, q, first, last = probabilities[s], probabilities[t], loss.starts[j], loss.starts[j + 1]
        allowed = heat * total * -np.log(((bits >> 47 & 65535) + 1) / 65536)
        change = 0.0
        for k in range(terms):
            delta = p * (margins[j, a, k] - margins[j, old_a, k])
            delta += q * (margins[j, b, k] - margins[j, old_b, k])
            change += delta * (2 * margin_error[j, k] + delta)
        if change > allowed + total:  # The other terms cannot make up for it.
            continue
        for d in range(first, last):
            ds, dt = vectors[d, a] - rows[s, d], vectors[d, b] - rows[t, d]
            part = 0.0
            for e in range(width):
                delta = p * ds * rows[s, e] + q * dt * rows[t, e]
                part += pair_weights[d, e] * delta * (2 * product_error[d, e] + delta)
            change += part
        p32, q32, summed = np.float32(p), np.float32(q), np.float32(0)
        for h in range(count):
            was_s, was_t = sums[s, h], sums[t, h]
            now_s = was_s + parts[j, a, h] - parts[j, old_a, h]
            now_t = was_t + parts[j, b, h] - parts[j, old_b, h]
            kink = p32 * (_kink(now_s) - _kink(was_s)) + q32 * (_kink(now_t) - _kink(was_t))
            step = p32 * (_step(now_s) - _step(was_s)) + q32 * (_step(now_t) - _step(was_t))
            step *= rises[h]
            kink_change[h], step_change[h] = kink, step
            summed += kink * (kink_error[h] + kink_error[h] + kink)
            summed += step * (step_error[h] + step_error[h] + step)
        change += float(summed)
        if change >= allowed:
            continue
        total += change
        state[s, j], state[t, j] = a, b
        for k in range(terms):
            margin_error[j, k] += p * (margins[j, a, k] - margins[j, old_a, k])
            margin_error[j, k] += q * (margins[j, b, k] - margins[j, old_b, k])
        for d in range(first, last):
            ds, dt = vectors[d, a] - rows[s, d], vectors[d, b] - rows[t, d]
            for e in range(width):
                product_error[d, e] += p * ds * rows[s, e] + q * dt * rows[t, e]
                product_error[e, d] = product_error[d, e]
            rows[s, d], rows[t, d] = vectors[d, a], vectors[d, b]
        for h in range(count):
            kink_error[h] += kink_change[h]
            step_error[h] += step_change[h]
        for h in range(count):
            sums[s, h] += parts[j, a, h] - parts[j, old_a, h]
        for h in range(count):
            sums[t, h] += parts[j, b, h] - parts[j, old_b, h]


@compiled
def _kink(value: np.float32) -> np.float32:
    return value if value > 0 else np.float32(0)


@compiled
def _step(value: np.float32) -> np.float32:
    return np.float32(1) if value > 0 else np.float32(0)


@compiled
def _errors(
    loss: Loss,
    state: np.ndarray,
    probabilities: np.ndarray,
    rows: np.ndarray,
    sums: np.ndarray,
    margin_error: np.ndarray,
    product_error: np.ndarray,
    sum_error: np.ndarray,
) -> float:
    """Fill in the running tables from scratch, and return the loss."""
    size, columns = state.shape
    total = 0.0
    for j in range(columns):
        for k in range(margin_error.shape[1]):
            for s in range(size):
                margin_error[j, k] += probabilities[s] * loss.margins[j, state[s, j], k]
            total += margin_error[j, k] ** 2
        for d in range(loss.starts[j], loss.starts[j + 1]):
            for s in range(size):
                rows[s, d] = loss.vectors[d, state[s, j]]
            for e in range(d + 1):
                error = -loss.products[d, e]
                for s in range(size):
                    error += probabilities[s] * rows[s, d] * rows[s, e]
                product_error[d, e] = product_error[e, d] = error
                total += loss.pair_weights[d, e] * error**2
    for s in range(size):
        for h in range(len(loss.knots)):
            sums[s, h] = -loss.knots[h]
        for j in range(columns):
            for h in range(len(loss.knots)):
                sums[s, h] += loss.parts[j, state[s, j], h]
    for h in range(len(loss.knots)):
        kink, step = -loss.excess[h], -loss.tails[h]
        for s in range(size):
            kink += probabilities[s] * _kink(sums[s, h])
            step += probabilities[s] * _step(sums[s, h])
        sum_error[0, h], sum_error[1, h] = kink, loss.rises[h] * step
        total += sum_error[0, h] ** 2 + sum_error[1, h] ** 2
    return total
