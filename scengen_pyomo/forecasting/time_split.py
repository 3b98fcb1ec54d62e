"""The rolling-origin split of a history. Every feature that reads past outcomes is made here."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..support.tolerances import LEAST_SPREAD
from .features import mean_of

_BLOCKS = 14  # Fits along the history.
_FEWEST_FIRST_ROWS = 8
_SPIKE_ROWS = 14


@dataclass(frozen=True, eq=False)
class TimeSplit:
    """The first `learned` rows are for training, and the others are only forecast.

    Attributes:
        latest: For each row, the last row whose outcome is known when it is forecast, or -1.
        weights: The training rows' weights.
        timed: Whether the order of the rows is that of time.
        season: Each row's place in the shortest cycle, such as its weekday.
    """

    learned: int
    latest: np.ndarray
    weights: np.ndarray
    timed: bool
    season: np.ndarray | None

    @property
    def edges(self) -> np.ndarray:
        """Where the learners are fitted again. Rows before the first get no forecast."""
        first = max(_FEWEST_FIRST_ROWS, self.learned // 10)
        return np.unique(np.linspace(first, self.learned, _BLOCKS + 1).astype(int))

    @property
    def checked(self) -> slice:
        """The training rows that have an out-of-sample forecast."""
        return slice(int(self.edges[0]), self.learned)

    def mean_absolute(self, errors: np.ndarray) -> np.ndarray:
        """Each column's mean absolute error over the checked rows. It is never quite 0."""
        return mean_of(np.abs(errors[self.checked])) + LEAST_SPREAD

    def recency(self, share: float, rows: slice | None = None) -> np.ndarray:
        """The weights of `rows`, or the checked ones. They halve with each such share of all."""
        age = np.arange(self.learned)[::-1] / max(share * self.learned, 60)
        weights = (self.weights * 0.5 ** (age * self.timed))[rows or self.checked]
        return weights / weights.sum()

    def smoothed(self, values: np.ndarray, rate: float, start: float = 0.0) -> np.ndarray:
        """The exponential mean of the known rows. A rate of 1 gives the last value."""
        return _at(_smooth(values, rate), self.latest, start)

    def seasonal(self, values: np.ndarray, rate: float) -> np.ndarray:
        """As `smoothed`, over the rows at the same place in the cycle."""
        found = np.zeros(values.shape)
        for place in () if self.season is None else np.unique(self.season):
            rows = np.flatnonzero(self.season == place)
            latest = np.searchsorted(rows, self.latest[rows], side="right") - 1
            found[rows] = _at(_smooth(values[rows], rate), latest, 0.0)
        return found

    def by_label(self, values: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The mean of the known rows with the same label, shrunk by one row of zeros."""
        found = np.zeros(values.shape)
        for rows in pd.Series(labels).groupby(labels).indices.values():
            means = np.nancumsum(values[rows], axis=0) / (1 + (~np.isnan(values[rows])).cumsum(0))
            found[rows] = _at(means, np.searchsorted(rows, self.latest[rows], side="right") - 1, 0)
        return found

    def without_spikes(self, errors: np.ndarray) -> np.ndarray:
        """Clip each error near the range of those before. A level shift passes on its 2nd row."""
        before = pd.DataFrame(errors).shift().rolling(_SPIKE_ROWS, _SPIKE_ROWS // 2)
        low, high = before.min().to_numpy(), before.max().to_numpy()
        usual = pd.DataFrame(errors[self.checked]).abs().mean().to_numpy()
        margin = np.maximum(high - low, usual)
        return np.where(np.isnan(margin), errors, np.clip(errors, low - margin, high + margin))


def _smooth(values: np.ndarray, rate: float) -> np.ndarray:
    if not values.size:
        return values
    table = pd.DataFrame(values.reshape(len(values), -1))
    means = table.ffill() if rate == 1 else table.ewm(alpha=rate, ignore_na=True).mean()
    return means.to_numpy().reshape(values.shape)


def _at(states: np.ndarray, rows: np.ndarray, start: float) -> np.ndarray:
    found = states[rows]
    found[rows < 0] = start
    return np.nan_to_num(found, nan=start, copy=False)
