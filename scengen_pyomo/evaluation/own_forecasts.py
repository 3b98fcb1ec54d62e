"""The forecasts of a user's own function, which a backtest sets beside those of `condition`."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import Missing, Table, as_table
from ..forecasting.dates import worded
from ..forecasting.encoding import holds_numbers
from ..forecasting.given import by_column
from ..forecasting.history import History, filled
from ..generators.quantiles.joining import from_quantiles, matching_columns
from ..generators.quantiles.layouts import UNNAMED, holds_levels
from ..scenarios import ScenarioSet
from ..support.errors import DataError, Notice, ScengenError, listing
from ..support.output import caught_warnings
from ..support.runtime import progress

OwnForecaster = Callable[[pd.DataFrame, dict[Hashable, Any]], Any]


@dataclass(frozen=True, eq=False)
class OwnForecast:
    """One period's scenarios, and the notices that came with them."""

    table: Table
    notices: list[str]


def own_forecasts(
    function: OwnForecaster, history: History, labels: pd.Series, rows: np.ndarray, ahead: int
) -> dict[int, OwnForecast]:
    """By row, what the function makes of a copy of the past and the row's known cells.

    It is called in this process and in time order, so it may keep a fitted model between calls.
    """
    if not callable(function):
        raise ScengenError(
            "forecaster must be a function of the history and the given values, such as "
            f"lambda history, given: history.tail(28), and not a {type(function).__name__}."
        )
    known = [name for name in history.frame if name not in history.uncertain]
    found = {}
    for row in progress("forecasting", rows.tolist()):
        past = history.frame.iloc[: row - ahead + 1].reset_index(drop=True).copy()
        if history.missing == "fill":
            past[history.uncertain] = filled(past[history.uncertain])
        given = {name: history.frame[name].iloc[row] for name in known}
        where = f"In period {worded(labels.iloc[row])}"
        with caught_warnings(record=True, action="always", category=Notice) as raised:
            try:
                table = _as_table(function(past, given), history, row)
            except ScengenError as error:
                raise type(error)(f"{where}, from the forecaster: {error}") from error
            except Exception as error:
                error.add_note(f"{where} of the backtest.")
                raise
        notices = [str(one.message) for one in raised or () if issubclass(one.category, Notice)]
        found[row] = OwnForecast(table, [f"From the forecaster: {text}" for text in notices])
    return found


def _as_table(made: Any, history: History, row: int) -> Table:
    """Scenarios, quantiles or one point forecast, as weighted rows with the history's columns."""
    uncertain = history.uncertain
    scenarios = _as_scenarios(made, uncertain)
    frame = scenarios.values
    names = matching_columns(uncertain, frame.columns)
    if len(uncertain) == frame.shape[1] == 1 and frame.columns[0] == UNNAMED:
        names = [UNNAMED]
    if names is None:
        lacking = [name for name in uncertain if name not in frame]
        raise DataError(
            f"Its scenarios lack {listing(lacking, 4)}, and have {listing(frame.columns, 4)}. "
            "Forecast each uncertain column, or name it among what is known."
        )
    missing: Missing = "keep" if history.missing == "keep" else "error"
    outcomes = frame[names].set_axis(uncertain, axis=1).reset_index(drop=True)
    for name in uncertain:
        numbers = holds_numbers(history.frame[name], history.kinds.get(name))
        if numbers and not holds_numbers(outcomes[name]):
            raise DataError(f"The forecasts of {name!r} must be numbers, as in the history.")
    outcomes = as_table(outcomes, missing=missing).frame
    now = history.frame.iloc[: row + 1].drop(columns=uncertain)
    now = (now if history.missing == "keep" else now.ffill()).iloc[[row] * len(outcomes)]
    whole = pd.concat([now.reset_index(drop=True), outcomes], axis=1)[history.frame.columns]
    return Table(
        whole, np.array(scenarios.probabilities), has_missing=bool(whole.isna().any(axis=None))
    )


def _as_scenarios(made: Any, uncertain: list[Hashable]) -> ScenarioSet:
    if isinstance(made, Mapping | pd.Series):
        made = pd.DataFrame([by_column(made, pd.Index(uncertain))])
    if isinstance(made, np.ndarray) and np.atleast_2d(made).shape[1:] == (len(uncertain),):
        made = pd.DataFrame(np.atleast_2d(made), columns=uncertain)
    if isinstance(made, pd.DataFrame):
        named = made.columns.isin(uncertain).any() and made.index.dtype.kind in "iuM"
        if not named and holds_levels(made):
            return from_quantiles(made)
        return ScenarioSet(made, missing="keep")
    if isinstance(made, ScenarioSet):
        return made
    raise DataError(
        f"It returned a {type(made).__name__}. Return a ScenarioSet, or a table with a row for "
        f"each scenario and the columns {listing(uncertain, 4)}."
    )
