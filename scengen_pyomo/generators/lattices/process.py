"""A stochastic process fitted to a table of paths, as a large sample of new paths.

A stage's scores are a ridge regression on the `Memory` of the path, plus the residuals of a real
row that had a like forecast. Whole rows of residuals keep the dependence between columns, and
like forecasts keep regimes and changing spreads. The ranks of the results then pick values from
each column's distribution. Stages that see the same series share their regression and their
residuals, as far as that does better on paths left out.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from ...data.nodes import Steps
from ...data.table import Table
from ...support.runtime import progress
from ..sampling import draw_rows
from ..trees.children import clusters, means
from .marginals import FOLDS, sorted_samples
from .scores import Memory, Score, normal_scores, places_of, scored

_MOST_ROWS = 2_000
# Ridge penalties, as numbers of rows: on the shared slopes, and on a stage's departure from them.
_PENALTIES = (0.1, 5.0, 50.0)
_STAGE_PENALTIES = (200.0, 30.0, 3.0)
_GROUPS = (1, 2, 4, 8, 16, 32)
_FEWEST_DONORS = 15
_SCORED_ROWS, _SCORED_DRAWS = 2_000, 24
_CLUSTERED_POINTS = 2_000
# A richer model must lower the loss on the paths left out by this share.
_LEAST_GAIN = 0.003
_TIE_BREAK = 1e-6


def sample_process(
    table: Table, steps: Steps, count: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Fit the process, and draw `count` equally likely paths of the columns in `steps`."""
    rows, weights = draw_rows(table.weights, min(len(table), _MOST_ROWS), rng)
    frame = table.frame.iloc[rows]
    values = sorted_samples(frame, weights, steps, count)
    scores = normal_scores(values, steps)
    models = _fit_stages(frame, weights, scores, rng)
    memory, paths = Memory(count, scores), {}
    for stage in progress("sampling", sorted(models)):
        slopes, donors, position = models[stage]
        forecast = _regressors(memory) @ slopes
        drawn, start = forecast + donors.draw(position, forecast, rng), 0
        for score in scores[stage]:
            own = drawn[:, start : (start := start + score.scores.shape[1])]
            paths[score.column] = values[score.column].array[_ranks(score, own, values, rng)]
        seen = pd.DataFrame({name: paths[name] for name in steps[stage]})
        memory.see(scores[stage], scored(scores[stage], seen))
    return pd.DataFrame(paths)


def _ranks(
    score: Score, drawn: np.ndarray, values: pd.DataFrame, rng: np.random.Generator
) -> np.ndarray:
    """Each path's place among the column's sorted `values`."""
    if drawn.shape[1] == 1:
        order = np.argsort(drawn[:, 0] + _TIE_BREAK * rng.random(len(drawn)))
        return np.argsort(order)
    wanted = np.argsort(drawn.argmax(axis=1) + rng.random(len(drawn)))
    offered = np.argsort(score.of(values[score.column]).argmax(axis=1), kind="stable")
    return offered[np.argsort(wanted)]


def _regressors(memory: Memory) -> np.ndarray:
    features = memory.features
    return np.hstack([np.ones((len(features), 1)), features])


def cluster_centres(points: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` centres by k-means, which looks at an even spread of the points."""
    some = points[:: -(-len(points) // max(_CLUSTERED_POINTS, 10 * count))]
    weights = np.full(len(some), 1 / len(some))
    return means(some, weights, clusters(some, weights, count))


def nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return cdist(points, centres, "sqeuclidean").argmin(axis=1)


class _Donors:
    """The rows' residuals, in groups of like forecasts. The arrays are stages by rows by scores."""

    def __init__(
        self,
        forecasts: np.ndarray,
        residuals: np.ndarray,
        weights: np.ndarray,
        centres: np.ndarray,
        by_stage: bool,
    ) -> None:
        stages, rows, width = residuals.shape
        group = nearest(forecasts.reshape(-1, width), centres)
        used, group = np.unique(group, return_inverse=True)
        self._centres, self._residuals, self._rows = (
            centres[used],
            residuals.reshape(-1, width),
            rows,
        )
        # Each residual is in the cell of its group, and in that of its group and stage.
        count, stage = len(used), np.repeat(np.arange(stages), rows)
        cells = np.concatenate([group, count * (1 + stage) + group])
        sizes = np.bincount(cells, minlength=count * (1 + stages))
        own = count + np.arange(count * stages).reshape(stages, count)
        self._cells = np.where(by_stage & (sizes[own] >= _FEWEST_DONORS), own, np.arange(count))
        self._order = np.argsort(cells, kind="stable") % len(group)
        self._reached = np.append(0, np.cumsum(weights[self._order % rows]))
        self._starts = np.append(0, np.cumsum(sizes))

    def draw(self, stage: int, forecasts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A row of residuals for each forecast."""
        return self._residuals[self._drawn(stage, forecasts, rng.random((1, len(forecasts))))[0]]

    def energy_score(self, forecasts: np.ndarray, tried: np.ndarray, levels: np.ndarray) -> float:
        """How badly the other paths' residuals predict the `tried` ones."""
        drawn = self._drawn(tried // self._rows, forecasts[tried], levels)
        foreign = drawn % self._rows != tried % self._rows
        others, half = self._residuals[drawn], len(levels) // 2
        missed = np.linalg.norm(others - self._residuals[tried], axis=2)[foreign]
        apart = np.linalg.norm(others[:half] - others[half:], axis=2)
        apart = apart[foreign[:half] & foreign[half:] & (drawn[:half] != drawn[half:])]
        return float(missed.mean() - apart.mean() / 2) if len(apart) else np.inf

    def _drawn(self, stage: int | np.ndarray, forecasts: np.ndarray, at: np.ndarray) -> np.ndarray:
        cells = self._cells[stage, nearest(forecasts, self._centres)]
        start, end = self._starts[cells], self._starts[cells + 1]
        targets = self._reached[start] + at * (self._reached[end] - self._reached[start])
        return self._order[(np.searchsorted(self._reached, targets) - 1).clip(start, end - 1)]


def _fit_stages(
    frame: pd.DataFrame, weights: np.ndarray, scores: list[list[Score]], rng: np.random.Generator
) -> dict[int, tuple[np.ndarray, _Donors, int]]:
    """For each stage that sees something: its slopes, its donors, and its position among theirs."""
    memory, past, now = Memory(len(frame), scores), {}, {}
    alike: dict[tuple[bytes, tuple[int, ...]], list[int]] = {}
    for stage, own in enumerate(scores):
        if own:
            alike.setdefault((memory.met.tobytes(), tuple(places_of(own))), []).append(stage)
            past[stage], now[stage] = _regressors(memory), scored(own, frame)
            memory.see(own, now[stage])
    models: dict[int, tuple[np.ndarray, _Donors, int]] = {}
    for stages in progress("learning", list(alike.values())):
        regressors = np.array([past[stage] for stage in stages])
        regression = _Regression(regressors, np.array([now[stage] for stage in stages]), weights)
        slopes, residuals = regression.best()
        donors = _best_donors(regressors @ slopes, residuals, weights, rng)
        models |= {stage: (slopes[at], donors, at) for at, stage in enumerate(stages)}
    return models


@dataclass(frozen=True, eq=False)
class _Regression:
    """Stages by rows by regressors, and by scores."""

    past: np.ndarray
    now: np.ndarray
    weights: np.ndarray

    def best(self) -> tuple[np.ndarray, np.ndarray]:
        """Each stage's slopes, and the residuals that the rows have when they are left out."""
        series = self.past.shape[2] // 3
        widths = [1 + parts * series for parts in (1, 2, 3)]
        chosen = self._simplest([(1, _PENALTIES[0], None), *product(widths, _PENALTIES, [None])])
        if len(self.past) > 1:
            width = max(chosen[0], widths[0])
            chosen = self._simplest([chosen, *product([width], [chosen[1]], _STAGE_PENALTIES)])
        return self._slopes(slice(None), *chosen), self._residuals(chosen)

    def _simplest(self, candidates: list[tuple]) -> tuple:
        squares = ((self._residuals(one) ** 2).sum(axis=(0, 2)) for one in candidates)
        return candidates[_first_good([float(own @ self.weights) for own in squares])]

    def _residuals(self, candidate: tuple) -> np.ndarray:
        residuals, fold = self.now.copy(), np.arange(len(self.weights)) % FOLDS
        for out in (fold == index for index in np.unique(fold)):
            residuals[:, out] -= self.past[:, out] @ self._slopes(~out, *candidate)
        return residuals

    def _slopes(
        self, rows: slice | np.ndarray, width: int, penalty: float, stage_penalty: float | None
    ) -> np.ndarray:
        """On the first `width` regressors. Without a `stage_penalty`, all stages have the same."""
        past, weights = self.past[:, rows, :width], self.weights[rows]
        weighted = past.transpose(0, 2, 1) * (weights * weights.sum() / (weights @ weights))
        gram, links, unit = weighted @ past, weighted @ self.now[:, rows], np.eye(width)
        slopes = np.zeros((len(past), self.past.shape[2], self.now.shape[2]))
        slopes[:, :width] = shared = np.linalg.solve(gram.sum(0) + penalty * unit, links.sum(0))
        if stage_penalty is not None:
            slopes[:, :width] += np.linalg.solve(gram + stage_penalty * unit, links - gram @ shared)
        return slopes


def _best_donors(
    forecasts: np.ndarray, residuals: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> _Donors:
    """The grouping of the residuals with the best energy score."""
    stages, rows, width = forecasts.shape
    flat = forecasts.reshape(-1, width)
    worth = stages / (weights @ weights)  # As many rows of equal weight.
    counts = [count for count in _GROUPS if count == 1 or 2 * _FEWEST_DONORS * count <= worth]
    mixed = flat[rng.permutation(len(flat))]
    centres = [cluster_centres(mixed, count) for count in counts]
    candidates = [
        _Donors(forecasts, residuals, weights, own, by_stage)
        for by_stage in (False, True)[:stages]
        for own in centres
    ]
    tried = rows * rng.integers(stages, size=_SCORED_ROWS)
    tried += rng.choice(rows, _SCORED_ROWS, p=weights)
    levels = rng.random((_SCORED_DRAWS, _SCORED_ROWS))
    return candidates[_first_good([one.energy_score(flat, tried, levels) for one in candidates])]


def _first_good(losses: list[float]) -> int:
    """The first candidate, and so the simplest, that is about as good as the best."""
    return int(np.argmax(np.array(losses) <= min(losses) + _LEAST_GAIN * abs(min(losses))))
