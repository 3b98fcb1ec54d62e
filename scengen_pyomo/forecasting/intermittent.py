"""Intermittent columns, which are often zero: slow sellers, lumpy bookings, rain.

Adding an error to a forecast suits them badly. They get a meta-Gaussian model: the forecast shifts
the normal score of a value, and the score is turned back by the column's own distribution. So a
sale becomes more or less likely, and larger or smaller, but each value is one that has occurred.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..support.tolerances import LEAST_VARIANCE, NEGLIGIBLE_TAIL
from .features import mean_of
from .point_forecast import believed_slope
from .time_split import TimeSplit

_HALF_LIFE = 0.7  # As a share of the history.
_SHIFTS = np.linspace(-3, 3, 31)
_HIGHEST_FORECAST = 0.99  # As a quantile of the past ones.
_LOWEST_FORECAST = 0.05  # Of the mean. A regression may forecast nothing at all, which is too sure.
_ROUNDS = 2


@dataclass(frozen=True, eq=False)
class MetaGaussian:
    """The distribution of some columns in every row, given that row's point forecast."""

    values: np.ndarray  # Each column's training values, sorted.
    steps: np.ndarray  # The distribution function at each.
    shifts: np.ndarray  # The mean of the normal score, in every row.
    spread: np.ndarray  # Its standard deviation, by column.
    residuals: np.ndarray  # Of the scores in the checked rows, with ties in a random order.

    @property
    def moves(self) -> np.ndarray:
        """Marks the columns whose forecast tells something."""
        return np.count_nonzero(self.shifts, axis=0) > 0

    def of_columns(self, kept: np.ndarray) -> MetaGaussian:
        return MetaGaussian(*(getattr(self, part.name)[..., kept] for part in fields(self)))

    def quantiles(self, rows: int | slice, levels: float | np.ndarray) -> np.ndarray:
        """The values at these levels, in one row or in several."""
        shares = ndtr(self.shifts[rows] + self.spread * _normal_scores(levels))
        found = np.empty(shares.shape)
        for column, steps in enumerate(self.steps.T):
            places = np.searchsorted(steps, shares[:, column] * steps[-1])
            found[:, column] = self.values[places, column]
        return found

    def amounts(self, row: int, weights: np.ndarray) -> np.ndarray:
        """A scenario for each checked row, at the rank that its residual has under `weights`."""
        order = np.argsort(self.residuals, axis=0)
        levels = np.empty(order.shape)
        np.put_along_axis(levels, order, weights[order].cumsum(axis=0) - weights[order] / 2, axis=0)
        return self.quantiles(row, levels)


def fit_meta_gaussian(
    amounts: np.ndarray, centre: np.ndarray, split: TimeSplit, rng: np.random.Generator
) -> MetaGaussian:
    """Fit the model to `amounts`, whose standardised square roots are forecast as `centre`."""
    seen, recent = amounts[: split.learned], split.recency(_HALF_LIFE)
    weights = split.recency(_HALF_LIFE, slice(None))[:, None] * ~np.isnan(seen)
    order = np.argsort(seen, axis=0)
    values = np.take_along_axis(seen, order, axis=0)
    steps = np.take_along_axis(weights / weights.sum(axis=0), order, axis=0).cumsum(axis=0)
    below, through = np.zeros(seen.shape), np.ones(seen.shape)
    for column, cells in enumerate(seen.T):
        there, edges = ~np.isnan(cells), np.append(0, steps[:, column])
        below[there, column] = edges[np.searchsorted(values[:, column], cells[there], "left")]
        through[there, column] = edges[np.searchsorted(values[:, column], cells[there], "right")]
    scores = np.where(np.isnan(seen), np.nan, _mean_scores(below, through))
    # A slope is borne out only for such forecasts as were made before.
    centre = np.minimum(centre, np.quantile(centre[split.checked], _HIGHEST_FORECAST, axis=0))
    centre = centre - recent @ centre[split.checked]
    standard = scores / (np.sqrt(mean_of(scores**2)) + LEAST_VARIANCE)
    centre *= np.minimum(believed_slope(centre[: split.learned], standard, split), 1)
    shifts, spread = np.zeros(centre.shape), np.ones(centre.shape[1])
    for column in np.flatnonzero(centre.any(axis=0)).tolist():
        changes = centre[:, column] * np.nanstd(np.sqrt(seen[:, column]))
        for _ in range(_ROUNDS):  # The more that the shifts explain, the less spread is left.
            found = _shifts(changes, values[:, column], steps[:, column], spread[column])
            explained = recent @ found[split.checked] ** 2 / spread[column] ** 2
            shifts[:, column], spread[column] = found, 1 / np.sqrt(1 + explained)
        shifts[:, column] = _shifts(changes, values[:, column], steps[:, column], spread[column])
    drawn = _normal_scores(rng.uniform(below, np.maximum(through, below)))
    return MetaGaussian(values, steps, shifts, spread, (drawn - shifts[: len(seen)])[split.checked])


def _shifts(changes: np.ndarray, values: np.ndarray, steps: np.ndarray, spread: float) -> Any:
    """The shifts of one column's score that change the mean of its square root by so much."""
    rises = np.flatnonzero(np.diff(values) > 0)
    heights, passed = np.diff(np.sqrt(values))[rises], steps[rises]
    usual = heights @ (1 - passed)
    means = ndtr((_SHIFTS[:, None] - _normal_scores(passed)) / spread) @ heights
    return np.interp(np.maximum(usual + changes, _LOWEST_FORECAST * usual), means, _SHIFTS)


def _normal_scores(levels: float | np.ndarray) -> np.ndarray:
    return ndtri(np.clip(levels, NEGLIGIBLE_TAIL, 1 - NEGLIGIBLE_TAIL))


def _mean_scores(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The mean of a standard normal variable between its quantiles at these levels."""
    first, last = (np.exp(-(_normal_scores(level) ** 2) / 2) for level in (low, high))
    return (first - last) / np.sqrt(2 * np.pi) / np.maximum(high - low, NEGLIGIBLE_TAIL)
