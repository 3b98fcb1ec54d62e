"""Other ways to make a period's scenarios. Each is fitted on the rows before `learned`."""

from __future__ import annotations

import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import RidgeCV
from sklearn.neighbors import NearestNeighbors

import scengen_pyomo as sg
from scengen_pyomo.data.families import split_name

from .tomorrow_cases import Case

# From a row to its scenarios' uncertain values, and their weights.
Scenarios = Callable[[int], tuple[np.ndarray, np.ndarray]]
_WARM_UP, _WINDOW, _AXES = 7, 56, 6
_LEVELS = [0.05, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.95]


class Inputs:
    """The calendar and the recent values that `condition` derives, and the known columns."""

    def __init__(self, case: Case) -> None:
        self.values = case.frame[case.uncertain].to_numpy(float)
        dates = pd.to_datetime(case.frame["date"]).dt
        monthly = dates.day.nunique() == 1
        self.cycle, self.year = (12, 12) if monthly else (7, 350)  # In rows.
        self.season = (dates.month - 1 if monthly else dates.day_of_week).to_numpy()
        self.day = dates.day_of_year.to_numpy()
        hourly = [name for name in case.known if split_name(name)]
        self.forecasts = case.frame[hourly].to_numpy(float)
        others = case.frame[[name for name in case.known if name not in hourly]]
        self.known = (pd.get_dummies(others) if others.shape[1] else others).to_numpy(float)

    @cached_property
    def own(self) -> np.ndarray:
        """Rows by columns by features: any forecast and the hour before the day, then lags."""
        table, rates = pd.DataFrame(self.values), (1, 0.3, 0.05)
        lags = [table.ewm(alpha=rate).mean().shift() for rate in rates]
        for rate in (1, 0.2):
            means = table.groupby(self.season).ewm(alpha=rate).mean().droplevel(0).sort_index()
            lags.append(means.groupby(self.season).shift())
        parts = [lag.fillna(0).to_numpy() for lag in lags]
        if self.forecasts.size:
            parts = [self.forecasts, parts[0][:, [-1] * table.shape[1]], *parts]
        return np.stack(parts, axis=2)

    def linear(self, column: int, learned: int) -> np.ndarray:
        """With the year's waves only once a year has been seen, as in `condition`."""
        angles = (
            2 * np.pi * self.day[:, None] / 365.25 * np.arange(1, 4 if learned >= self.year else 1)
        )
        calendar = (
            np.eye(self.cycle)[self.season],
            np.sin(angles),
            np.cos(angles),
            np.arange(len(angles)),
        )
        return np.column_stack([self.known, *calendar, self.own[:, column], self.own.mean(axis=1)])

    def joint(self, learned: int) -> np.ndarray:
        """For the methods that weigh whole rows. Many columns' forecasts come as their axes."""
        angle = 2 * np.pi * self.day / 365.25
        parts = [
            self.known,
            self.season,
            np.eye(self.cycle)[self.season],
            np.sin(angle),
            np.cos(angle),
        ]
        parts += [np.arange(len(angle)), self.own.mean(axis=1)]
        if self.forecasts.size:
            parts.append(PCA(_AXES).fit(self.forecasts[:learned]).transform(self.forecasts))
        return _standard(np.column_stack(parts), learned)


def all_rows(inputs: Inputs, learned: int) -> Scenarios:
    return lambda row: (inputs.values[:row], np.ones(row))


def recent_window(inputs: Inputs, learned: int) -> Scenarios:
    return lambda row: (inputs.values[row - _WINDOW : row], np.ones(_WINDOW))


def neighbours(inputs: Inputs, learned: int) -> Scenarios:
    """Their number is the one that best forecasts each learned row from the others."""
    features, values = inputs.joint(learned), inputs.values[_WARM_UP:learned]
    index = NearestNeighbors().fit(features[_WARM_UP:learned])
    counts = [count for count in (10, 20, 40, 80) if count < len(values)]
    others = values[index.kneighbors(n_neighbors=counts[-1])[1]]
    count = min(counts, key=lambda k: np.abs(np.median(others[:, :k], axis=1) - values).sum())
    nearest = index.kneighbors(features, count)[1]
    return lambda row: (values[nearest[row]], np.ones(count))


def forest_weights(inputs: Inputs, learned: int) -> Scenarios:
    """Bertsimas and Kallus: a row weighs by how often it shares a leaf with the period."""
    features, rows = inputs.joint(learned), slice(_WARM_UP, learned)
    forest = RandomForestRegressor(200, min_samples_leaf=5, max_features=0.5, random_state=0)
    leaves = forest.fit(features[rows], _standard(inputs.values, learned)[rows]).apply(features)

    def scenarios(row: int) -> tuple[np.ndarray, np.ndarray]:
        shared = leaves[rows] == leaves[row]
        return inputs.values[rows], (shared / shared.sum(axis=0)).sum(axis=1)

    return scenarios


def linear_residuals(inputs: Inputs, learned: int) -> Scenarios:
    """Ridge regression for each column, with whole rows of its leave-one-out errors."""
    return around(*_regressed(inputs, learned))


def _regressed(inputs: Inputs, learned: int) -> tuple[np.ndarray, np.ndarray]:
    forecasts, errors, rows = [], [], slice(_WARM_UP, learned)
    penalties = np.logspace(-1, 4, 11)
    for column, values in enumerate(inputs.values.T):
        features = _standard(inputs.linear(column, learned), learned)
        ridge = RidgeCV(penalties, store_cv_results=True, scoring="neg_mean_squared_error")
        forecasts.append(ridge.fit(features[rows], values[rows]).predict(features))
        errors.append(values[rows] - ridge.cv_results_[:, penalties == ridge.alpha_][:, 0])
    return np.column_stack(forecasts), np.column_stack(errors)


def around(forecasts: np.ndarray, errors: np.ndarray) -> Scenarios:
    return lambda row: (np.maximum(forecasts[row] + errors, 0), np.ones(len(errors)))


def from_statsforecast(inputs: Inputs, fits: list[int], run: Library) -> dict[int, Scenarios]:
    """By fit, the library's point forecasts with whole rows of their errors."""
    own = inputs.own[:, :, : 2 * bool(inputs.forecasts.size)]
    shared = np.repeat(inputs.known[:, None], own.shape[1], axis=1)
    season = 1 if inputs.forecasts.size else inputs.cycle  # The wind has no weekdays.
    regressors = np.concatenate([shared, own], axis=2)
    forecasts = run(values=inputs.values, regressors=regressors, fits=fits, season=season)
    return {
        learned: around(found, (inputs.values - found)[_WARM_UP:learned])
        for learned, found in zip(fits, forecasts, strict=True)
    }


def quantile_forecasts(inputs: Inputs, fits: list[int], rows: range, run: Library) -> np.ndarray:
    """Rows by columns by levels, from LightGBM or Chronos-2."""
    count, width = inputs.values.shape
    shared = np.column_stack([inputs.known, inputs.season, inputs.day])
    columns = np.broadcast_to(np.arange(width)[:, None], (count, width, 1))
    return run(
        values=inputs.values,
        known=inputs.known,
        hourly=inputs.forecasts,
        features=np.concatenate([np.repeat(shared[:, None], width, axis=1), columns], axis=2),
        own=inputs.own,
        recent=pd.DataFrame(inputs.values).ewm(alpha=0.05).mean().shift().fillna(0).to_numpy(),
        fits=fits,
        rows=rows,
        levels=_LEVELS,
    )


def joined(inputs: Inputs, quantiles: np.ndarray, learned: int) -> Scenarios:
    """The quantiles as scenarios, with the dependence of the linear regressions' errors."""
    errors = pd.DataFrame(_regressed(inputs, learned)[1])
    whole = (inputs.values % 1 == 0).all(axis=0)
    kinds = {column: "integer" if one else "continuous" for column, one in enumerate(whole)}

    def scenarios(row: int) -> tuple[np.ndarray, np.ndarray]:
        forecast = pd.DataFrame(np.maximum(quantiles[row], 0), columns=_LEVELS)
        made = sg.from_quantiles(forecast, dependence=errors, kinds=kinds)
        return made.values.to_numpy(float), made.probabilities

    return scenarios


@dataclass(frozen=True)
class Library:
    """A forecaster that runs in another Python. Its answer is kept in a file, and used again."""

    method: str
    python: Path
    answer: Path

    def __call__(self, **task: Any) -> np.ndarray:
        if not self.answer.exists():
            script = Path(__file__).with_name(LIBRARIES[self.method])
            with TemporaryDirectory() as folder:
                np.savez(file := Path(folder, "task.npz"), **task)
                command = [self.python, "-I", script, self.method, file, self.answer]
                subprocess.run(list(map(str, command)), check=True)
        return np.load(self.answer)


def _standard(values: np.ndarray, learned: int) -> np.ndarray:
    seen = values[_WARM_UP:learned]
    return (values - seen.mean(axis=0)) / np.where(np.ptp(seen, axis=0), seen.std(axis=0), 1)


PEERS = {
    "all rows": all_rows,
    "last 56 rows": recent_window,
    "neighbours": neighbours,
    "forest weights": forest_weights,
    "linear residuals": linear_residuals,
}
LIBRARIES = {
    "AutoARIMA": "tomorrow_statsforecast.py",
    "AutoETS": "tomorrow_statsforecast.py",
    "LightGBM": "tomorrow_quantiles.py",
    "Chronos-2": "tomorrow_quantiles.py",
}
