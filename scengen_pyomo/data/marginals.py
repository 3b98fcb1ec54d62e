"""The marginal distribution of one column, from data or from scipy.stats."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..support.errors import DataError
from ..support.tolerances import MEAN_ROUNDING, NEGLIGIBLE_TAIL, SAME_VALUE, STEP_TOLERANCE

_MOST_LISTED_VALUES = 1_000_000


@dataclass(frozen=True, eq=False)
class Marginal:
    """A distribution on finitely many levels.

    `levels` are the column's own values in order, and `scores` are the same as floats: the
    number (less the least one, where a float could not hold it) or a label's position.
    """

    kind: str
    levels: Any
    scores: np.ndarray
    probabilities: np.ndarray
    numeric: bool = True
    exact_quantile: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def continuous(self) -> bool:
        return self.kind == "continuous"

    @property
    def mean(self) -> float:
        return float(np.einsum("i,i", self.scores, self.probabilities))

    @property
    def deviation(self) -> float:
        return float(np.sqrt(np.sum((self.scores - self.mean) ** 2 * self.probabilities)))

    def steps(self) -> np.ndarray:
        """The distribution function before the first level, and at each level."""
        steps = np.zeros(len(self.probabilities) + 1)
        np.cumsum(self.probabilities, out=steps[1:])
        steps /= steps[-1]
        return steps

    def level_at(self, u: np.ndarray) -> np.ndarray:
        """The quantile function, as indices of levels: the first whose step reaches u."""
        return np.searchsorted(self.steps()[1:-1], u - STEP_TOLERANCE)

    def decode(self, picks: np.ndarray) -> Any:
        """A continuous marginal's picks are values; any other's are indices of levels."""
        return picks if self.continuous else self.levels[picks]


@dataclass(frozen=True, eq=False)
class Domain:
    """The valid values of a numeric column, with its mean and standard deviation.

    They lie from `low` to `high`. With a `step` they are that far apart, and any `levels` are those
    that have occurred. Without a step, any `levels` are the only valid values.
    """

    low: float
    high: float
    step: float = 0.0
    levels: np.ndarray | None = None
    mean: float = 0.0
    deviation: float = 0.0

    @classmethod
    def of(cls, marginal: Marginal) -> Self:
        scores = marginal.scores
        step = np.gcd.reduce(np.diff(scores).astype(np.int64)) if marginal.kind == "integer" else 0
        levels = None if marginal.continuous else scores
        return cls(scores[0], scores[-1], float(step), levels, marginal.mean, marginal.deviation)

    @property
    def grain(self) -> float:
        """The widest gap between valid values, or 0 for a continuous column."""
        return self.step or (0.0 if self.levels is None else np.diff(self.levels).max(initial=0))

    def nearest(self, values: np.ndarray, direction: int = 0) -> np.ndarray:
        """The nearest valid values. A `direction` of 1 rounds up, and -1 rounds down."""
        if self.step:
            origin = self.low % self.step if np.isfinite(self.low) else 0
            steps = (values - origin) / self.step + direction * (0.5 - SAME_VALUE)
            values = origin + np.rint(steps) * self.step
        elif self.levels is not None:
            picks = nearest_levels(self.levels, values)
            picks += direction * (direction * (values - self.levels[picks]) > 0)
            return np.where(np.isnan(values), np.nan, self.levels.take(picks, mode="clip"))
        return np.clip(values, self.low, self.high) + 0.0


def nearest_levels(scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return np.searchsorted(scores[:-1] / 2 + scores[1:] / 2, targets)


def shifted_to_mean(
    values: np.ndarray, low: np.ndarray, high: np.ndarray, probabilities: np.ndarray, mean: float
) -> np.ndarray:
    """The values moved to have this mean, as far as their bounds allow."""
    # Values inside the range move first, so that an atom at an end, such as no rain, stays exact.
    for movable in ((low < values) & (values < high), np.ones(len(values), dtype=bool)):
        lack = mean - probabilities @ values
        room = movable * ((high if lack > 0 else low) - values)
        if abs(lack) > MEAN_ROUNDING * np.max(np.maximum(-low, high)) and room.any():
            values = np.clip(values + room * min(lack / (probabilities @ room), 1), low, high)
    return values


def is_distribution(given: Any) -> bool:
    return hasattr(given, "ppf") or hasattr(given, "icdf")


def from_distribution(name: object, distribution: Any, bands: int) -> Marginal:
    """Lay a scipy.stats distribution on a grid that divides `bands` equal bands."""
    quantile = getattr(distribution, "ppf", None) or distribution.icdf
    try:
        low, middle, high = quantile(np.array([NEGLIGIBLE_TAIL, 0.5, 1 - NEGLIGIBLE_TAIL]))
    except TypeError:
        middle = np.nan
    if np.isnan(middle):
        raise DataError(
            f"The distribution for {name!r} lacks valid parameters. "
            "Give them as in scipy.stats.poisson(4)."
        )
    if not (hasattr(distribution, "pmf") and distribution.pmf(middle) > 0):
        return _continuous(quantile, bands)
    listed = getattr(getattr(distribution, "dist", distribution), "xk", None)
    if listed is not None:
        values = listed + (distribution.support()[0] - listed[0])
    elif high - low < _MOST_LISTED_VALUES:
        values = np.arange(low, high + 1)
    else:
        values = np.unique(quantile((np.arange(2**16) + 0.5) / 2**16))
    probabilities = np.diff(distribution.cdf(values), prepend=0.0)
    values, probabilities = values[probabilities > 0], probabilities[probabilities > 0]
    levels = values.astype(np.int64) if (values % 1 == 0).all() else values
    return Marginal("integer", levels, values.astype(float), probabilities / probabilities.sum())


def _continuous(quantile: Callable[[np.ndarray], np.ndarray], bands: int) -> Marginal:
    """Each cell of the grid holds its conditional mean, by Gauss-Legendre quadrature."""
    cells = bands * -(-1024 // bands)
    # A quantile function is steep at its ends, so the outer cells are halved again and again.
    tail = 0.5 ** np.arange(30, 0, -1) / cells
    edges = np.concatenate([[0], tail, np.arange(1, cells) / cells, 1 - tail[::-1], [1]])
    nodes, weights = np.polynomial.legendre.leggauss(5)
    widths = np.diff(edges)
    means = quantile(edges[:-1, None] + widths[:, None] * (nodes + 1) / 2) @ (weights / 2)
    starts = np.concatenate([[0], np.arange(1, cells) + len(tail)])
    values = np.add.reduceat(means * widths, starts) * cells
    return Marginal(
        "continuous", values, values, np.full(cells, 1 / cells), exact_quantile=quantile
    )
