"""How well scenarios match their data, with no model in sight."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..support.errors import ScengenError, check_choice
from ..support.tolerances import CANCELLATION
from .table import Table, require_column

_MOST_MARGINS = 12
_MOST_PAIRS = 6
_MOST_ERRORS = 30


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `ScenarioSet.fit`: how closely scenarios match their data.

    Missing cells are left out of means and correlations.

    Attributes:
        table: A row for each column. `mean_error` is in the data's standard deviations.
            `distance` is the largest difference of the distribution functions, or for labels
            the probability that is on the wrong labels. `correlation_error` is the column's
            largest. What does not apply to a column is NaN.
        correlation_errors: The scenarios' correlations less the data's, for numeric columns.
            A column that does not vary counts as uncorrelated.
    """

    table: pd.DataFrame
    correlation_errors: pd.DataFrame
    _sides: tuple[Table, Table] = field(kw_only=True)
    _correlations: pd.DataFrame = field(kw_only=True)

    def plot(self, kind: Literal["margins", "pairs", "errors"] = "margins") -> Any:
        """Draw the scenarios beside the data, as a matplotlib Figure.

        A wide table shows its worst columns and its most strongly correlated pairs.

        Args:
            kind: "margins" for each column's distribution, "pairs" for scatter plots, or "errors"
                for the errors of the means and the correlations.
        """
        from .. import plots

        check_choice("kind", kind, ("margins", "pairs", "errors"))
        data, made = ((side.frame, side.weights) for side in self._sides)
        if kind == "margins":
            shown = _worst(self.table["distance"], _MOST_MARGINS)
            return plots.margins((data[0][shown], data[1]), made)
        numeric = self.correlation_errors.index
        if len(numeric) < 2:
            raise ScengenError(f"The {kind} plot needs two numeric columns. Plot the margins.")
        if kind == "errors":
            shown = _worst(self.table["correlation_error"][numeric], _MOST_ERRORS)
            errors = self.correlation_errors.loc[shown, shown]
            return plots.errors(self.table["mean_error"][shown], errors)
        first, second = np.triu_indices(len(numeric), 1)
        strongest = np.argsort(-np.abs(self._correlations.to_numpy()[first, second]))
        chosen = [(numeric[first[k]], numeric[second[k]]) for k in strongest[:_MOST_PAIRS]]
        return plots.pairs(data, made, chosen)

    def __repr__(self) -> str:
        return f"Fit\n{self.table.to_string(max_rows=60, float_format='{:.4g}'.format, na_rep='')}"

    def _repr_html_(self) -> str:
        return str(self.table.to_html(max_rows=60, float_format="{:.4g}".format, na_rep=""))


def measure_fit(scenarios: Table, data: Table) -> Fit:
    names = scenarios.frame.columns.tolist()
    for name in names:
        require_column(name, data.frame.columns)
    data = Table(data.frame[names], data.weights)
    sides = (data, scenarios)
    numeric = [n for n in names if all(side.frame[n].dtype.kind in "biuf" for side in sides)]
    (mean, spread, linked), (made_mean, made_spread, made_linked) = (
        _moments(side.frame[numeric], side.weights) for side in sides
    )
    errors = made_linked - linked
    shift = made_mean - mean
    table = pd.DataFrame(
        {
            "data_mean": mean,
            "mean": made_mean,
            "mean_error": (shift / spread).mask(
                shift.abs() <= CANCELLATION * (mean.abs() + spread), 0.0
            ),
            "data_sd": spread,
            "sd": made_spread,
            "correlation_error": errors.abs().max(),
        }
    ).reindex(names)
    table.insert(5, "distance", [_distance(name, sides, name in numeric) for name in names])
    return Fit(table.rename_axis("column"), errors, _sides=sides, _correlations=linked)


def _moments(frame: pd.DataFrame, weights: np.ndarray) -> tuple[pd.Series, pd.Series, pd.DataFrame]:
    values = frame.to_numpy(dtype=float, na_value=np.nan)
    known = ~np.isnan(values)
    least = np.fmin.reduce(values, axis=0)  # Measuring from it keeps a constant column exact.
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = least + weights @ np.where(known, values - least, 0) / (weights @ known)
        centred = np.where(known, values - mean, 0)
        products = (centred.T * weights) @ centred
        spread = np.sqrt(np.diag(products) / (weights @ known))
        squares = ((centred**2).T * weights) @ known
        linked = np.nan_to_num(products / np.sqrt(squares * squares.T))
    np.fill_diagonal(linked, 1)
    names = frame.columns
    return pd.Series(mean, names), pd.Series(spread, names), pd.DataFrame(linked, names, names)


def _distance(name: Any, sides: tuple[Table, Table], ordered: bool) -> float:
    """The Kolmogorov distance of the two marginals, or for labels the total variation."""
    cells = pd.concat([side.frame[name].astype(float if ordered else object) for side in sides])
    codes = pd.factorize(cells, sort=ordered, use_na_sentinel=False)[0]
    excess = np.bincount(codes, np.append(-sides[0].weights, sides[1].weights))
    return round(
        float(np.abs(np.cumsum(excess)).max() if ordered else np.abs(excess).sum() / 2), 12
    )


def _worst(figures: pd.Series, most: int) -> list[Any]:
    """The names of the largest figures, in the table's order."""
    return figures.index[np.sort(np.argsort(-figures.to_numpy(), kind="stable")[:most])].tolist()
