"""The forecasts of a user's own function, which a backtest sets beside those of `condition`."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import Missing, Table, as_table
from ..data.timeline import holds_dates, with_index_columns
from ..forecasting.dates import date_columns, times_after, worded
from ..forecasting.encoding import holds_numbers
from ..forecasting.given import by_column
from ..forecasting.history import History, filled
from ..generators.quantiles.joining import from_quantiles, is_unnamed, matching_columns
from ..generators.quantiles.layouts import UNNAMED, holds_levels, names_levels, quantile_table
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
                made = function(past, given)
                scenarios = _as_scenarios(made, history, labels.iloc[: row + 1], ahead)
                table = _as_table(scenarios, history, row)
            except ScengenError as error:
                raise type(error)(f"{where}, from the forecaster: {error}") from error
            except Exception as error:
                error.add_note(f"{where} of the backtest.")
                raise
        notices = [str(one.message) for one in raised or () if issubclass(one.category, Notice)]
        found[row] = OwnForecast(table, [f"From the forecaster: {text}" for text in notices])
    return found


def _as_table(scenarios: ScenarioSet, history: History, row: int) -> Table:
    """The scenarios as weighted rows with the history's columns."""
    uncertain = history.uncertain
    frame = scenarios.values
    names = matching_columns(uncertain, frame.columns, is_unnamed(frame.columns))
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


def _as_scenarios(made: Any, history: History, labels: pd.Series, ahead: int) -> ScenarioSet:
    """Scenarios, quantiles or a point forecast, as scenarios for the last period of `labels`."""
    uncertain = history.uncertain
    if isinstance(made, Mapping | pd.Series):
        made = pd.DataFrame([by_column(made, pd.Index(uncertain))])
    if isinstance(made, np.ndarray) and np.atleast_2d(made).shape[1:] == (len(uncertain),):
        made = pd.DataFrame(np.atleast_2d(made), columns=uncertain)
    if not isinstance(made, pd.DataFrame | ScenarioSet):
        raise DataError(
            f"It returned a {type(made).__name__}. Return a ScenarioSet, or a table with a row for "
            f"each scenario and the columns {listing(uncertain, 4)}."
        )
    frame = made.values if isinstance(made, ScenarioSet) else made
    quantiles = frame is made and _holds_quantiles(frame, history)
    dates = _dates_of(frame, history, labels)
    # Rows of the past are scenarios, whatever their dates.
    if dates is None or (not quantiles and (_later(dates, labels.iloc[:-ahead]) <= 0).all()):
        later = np.zeros(len(frame))
    elif not ((later := _later(dates, labels)) == 0).any():
        raise DataError(
            f"Its forecast is dated {listing(map(worded, dates.unique()), 3)}, and not for this "
            f"period, which is {ahead} after the last row that it was given. Forecast that far."
        )
    now = later == 0
    if quantiles:
        frame = frame.drop(columns=frame.columns.intersection(history.known))
        return from_quantiles(frame[_with_steps(frame, later, len(uncertain))])
    if isinstance(made, ScenarioSet):
        weights = np.asarray(made.probabilities)[now]
        return ScenarioSet(frame[now], weights / weights.sum(), missing="keep")
    return ScenarioSet(frame[now], missing="keep")


def _holds_quantiles(frame: pd.DataFrame, history: History) -> bool:
    """Whether a table is of quantiles. The history's own columns and the weights are no levels."""
    if frame.columns.isin(history.uncertain).any() and frame.index.dtype.kind in "iuM":
        return names_levels(frame.loc[:, ~frame.columns.isin([*history.frame, "probability"])])
    return holds_levels(frame)


def _dates_of(frame: pd.DataFrame, history: History, labels: pd.Series) -> pd.Series | None:
    """The period that each row of a forecast is for, if the forecast and the history both say."""
    dated = holds_dates(labels)
    if frame.empty or not (dated or history.time is not None):
        return None
    if labels.name in frame.index.names and labels.name not in frame:
        return pd.Series(frame.index.get_level_values(labels.name))
    frame = with_index_columns(frame, "index")
    if labels.name in frame:
        return frame[labels.name]
    names = date_columns(frame, [name for name in frame if dated and name not in history.frame])
    # An earlier one, such as `cutoff`, says when the forecast was made.
    return max((frame[n] for n in names), key=lambda d: _later(d, labels).max(), default=None)


def _later(dates: pd.Series, labels: pd.Series) -> np.ndarray:
    """How much later each date, or period's number, is than the last of `labels`."""
    if labels.dtype.kind in "iuf" and dates.dtype.kind in "iuf":
        return dates.to_numpy(dtype=float, na_value=np.nan) - labels.iloc[-1]
    return times_after(dates, labels)


def _with_steps(frame: pd.DataFrame, later: np.ndarray, width: int) -> np.ndarray:
    """Marks the period's lines of quantiles, and the next where `width` columns span more times."""
    now = later == 0
    if not (later > 0).any():
        return now
    with caught_warnings(record=True, action="always", category=Notice):  # They come again.
        lines = len(quantile_table(frame[now]))
    return np.isin(later, np.unique(later[later >= 0])[: -(-width // lines)])
