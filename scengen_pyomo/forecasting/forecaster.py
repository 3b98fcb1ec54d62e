"""The interface through which a backtest gets its forecasts, and the built-in forecaster."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import numpy as np

from ..data.table import Table
from .forecast import Forecast, fit_forecast
from .history import History, unstated
from .holidays import Holidays


class Forecaster(Protocol):
    def forecast(self, row: int) -> Table:
        """Weighted scenarios for one row of the history, with its covariates filled in.

        No outcome may be used that is unknown when that row is decided. The result must not depend
        on which rows were asked for before, since workers share the rows in any way.
        """


@dataclass(frozen=True, eq=False)
class RollingForecaster:
    """The method of `condition`, `ahead` rows ahead, fitted at row `first` and every `refit` on."""

    history: History
    first: int
    ahead: int
    refit: int
    seed: int
    holidays: Holidays | None = None
    _last_fit: dict[int, Forecast] = field(default_factory=dict)

    def forecast(self, row: int) -> Table:
        start = row - (row - self.first) % self.refit
        learned = start - self.ahead + 1
        part = self.history.take(slice(start + self.refit))
        latest = np.arange(learned, len(part)) - self.ahead
        fit = partial(
            fit_forecast,
            learned=learned,
            latest=latest,
            ahead=self.ahead,
            seed=self.seed,
            holidays=self.holidays,
        )
        if blank := unstated(part.take(slice(learned)), part.frame.iloc[row]):
            return fit(part.without_knowing(blank)).table(row - learned)
        if start not in self._last_fit:
            self._last_fit.clear()
            self._last_fit[start] = fit(part)
        return self._last_fit[start].table(row - learned)
