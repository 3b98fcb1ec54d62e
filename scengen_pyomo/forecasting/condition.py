"""`condition`: the distribution of the coming period, given its covariates."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import Kinds, Missing, Table
from ..scenarios import ScenarioSet
from ..support.display import percent
from ..support.errors import check_count, listing, notice
from ..support.output import restores_filters
from .dates import Dates, next_period, place_date, worded
from .forecast import Forecast, fit_forecast
from .given import as_column, by_column, report_novelty, typed
from .history import History, open_history, read_history, require_rows, settled, unstated
from .holidays import read_holidays
from .unusual_days import report_unusual_day


class ConditionalScenarios(ScenarioSet):
    """The result of `condition`: scenarios for one period, and how much the covariates helped.

    Attributes:
        helped: Whether what is known changed anything. If not, the rows are the history's.
        gains: By uncertain column, the share of the unconditional forecast's error that
            conditioning saved on past rows. It is 0 where the saving was not clear.
        importance: The known columns that mattered, each with its share of what they explain. The
            date stands for the calendar, the trend and recent values.
    """

    def __init__(self, forecast: Forecast) -> None:
        table = forecast.table(0)
        super().__init__(table.frame, table.weights, missing="keep")
        self._identities = table.identities
        self.gains, self.importance = forecast.gains(0), forecast.importance
        self.helped = forecast.trusted(0) or not self.importance.empty

    @property
    def summary(self) -> str:
        """A sentence or two on how much conditioning helped, and on which columns mattered."""
        if not self.helped:
            return "What is known did not help to forecast the history, so it is used unweighted."
        telling = self.importance[self.importance >= 0.01].head(6)
        shares = ", ".join(f"{name} {share:.0%}" for name, share in telling.items())
        saved = f"On the history, conditioning cut the error by {percent(self.gains.mean())}. "
        said = (saved if self.gains.any() else "") + (f"What mattered: {shares}." if shares else "")
        return said.strip() or "Only a few rows bear on this period, and the scenarios follow them."

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.summary}"

    def _repr_html_(self) -> str:
        return f"{super()._repr_html_()}<p>{escape(self.summary)}</p>"


@restores_filters
def condition(
    data: Any,
    given: Mapping[Any, Any] | pd.Series | pd.DataFrame,
    *,
    time: Hashable | None = None,
    holidays: Any = None,
    seed: int = 0,
    weights: Any = None,
    kinds: Kinds | None = None,
    missing: Missing = "error",
) -> ConditionalScenarios:
    """Make scenarios for the coming period, from the history and what is known of that period.

    This is a residual bootstrap. Each scenario is the point forecast, plus the error that the same
    method made on one past row. They come in time order, and hold the given values as given.

    Args:
        data: The history, with a row for each period. It is a DataFrame or a file's path.
        given: The covariates, which are the values that are known, by column. An indexed column
            takes a list, or a dict by index. With a date, only earlier rows are used, and the
            forecast also learns from the calendar, the trend and recent values.
        time: The column of dates, or of the periods' numbers. By default the given one that holds
            dates. If it is named but not given, the period is the one after the last row.
        holidays: A country such as "US", a region such as "DE-BY", or a list of dates. Their effect
            is learned, and so is that of eves, bridge days and the year's end.
        seed: The random seed. The same seed gives the same result.
        weights: A weight for each row, or the name of the column that holds them. By default a
            column named `probability` is used, and without one the rows weigh the same.
        kinds: The kinds of some columns, by name: "flag", "integer", "ordered", "label",
            "continuous", "constant", or a list of labels in order. The other columns' kinds are
            inferred.
        missing: What to do with missing cells in the uncertain columns: "error", "drop" their rows,
            "fill" them from earlier rows, or "keep" them. Known columns may always have some.

    Returns:
        A `ScenarioSet` that also says what conditioning achieved, in `summary`, `helped`, `gains`
            and `importance`.

    Examples:
        >>> history = pd.DataFrame({"sunny": [0, 1] * 20, "demand": [10, 50, 12, 52] * 10})
        >>> tomorrow = sg.condition(history, {"sunny": 1})
        >>> round(tomorrow.probabilities @ tomorrow.values["demand"])
        51
    """
    check_count("seed", seed, least=0)
    frame, row_weights = open_history(data, weights)
    values = by_column(given, frame.columns)
    history = read_history(frame, row_weights, list(values), time, kinds, missing)
    row: dict[Hashable, Any] = {}
    where, cure = "", "Give it more rows, or use the history as it is, with nothing given."
    if history.dates is not None:
        cells = history.frame[history.time]
        if pd.isna(values.get(history.time)):
            require_rows(len(history), where, cure)
            moment = next_period(cells, history.dates)
        else:
            moment = place_date(values[history.time], cells, history.dates)
        row[history.time], history = moment.cell, history.take(slice(moment.earlier_rows))
        where = f" before {worded(row[history.time])}"
    require_rows(len(history), where, cure)
    history = settled(history)
    require_rows(learned := len(history), where, cure)
    if blank := unstated(history, values):
        notice(f"No value is given for {listing(blank, 4)}, which the scenarios take as uncertain.")
        history = history.without_knowing(blank)
    for name in history.known:
        row[name] = typed(values[name], history.frame[name], history.kinds.get(name))
    report_novelty(history, row)
    ahead, dates = 1, history.dates
    if dates is not None:
        ahead = _ahead(dates, moment.time)
        dates = Dates(np.append(dates.times, moment.time), dates.real)
    longer = replace(
        history, frame=_with_row(history, row), weights=np.append(history.weights, 1), dates=dates
    )
    latest, days_off = np.array([learned - 1]), read_holidays(holidays, dates)
    outlook = ConditionalScenarios(fit_forecast(longer, learned, latest, ahead, seed, days_off))
    if not outlook.helped:
        notice(outlook.summary)
    if dates is not None:
        report_unusual_day(history, moment.time, Table(outlook.values, outlook.probabilities))
    return outlook


def _ahead(dates: Dates, moment: float) -> int:
    ahead, most = dates.steps_to(moment), len(dates.times) // 4
    if ahead > most:
        notice(
            f"The given date is {ahead:,} periods past a history of {len(dates.times):,}, unlike "
            "any forecast that can be checked on it. The trend is extrapolated, and the "
            "scenarios are likely to be too close together."
        )
    return min(ahead, most)


def _with_row(history: History, row: Mapping[Hashable, Any]) -> pd.DataFrame:
    """Append the given row. Its uncertain cells are copies that only serve to keep the dtypes."""
    last = history.frame.iloc[[-1]].reset_index(drop=True)
    cells = dict(last.items()) | {name: as_column(row[name], last[name]) for name in row}
    return pd.concat([history.frame, pd.DataFrame(cells)], ignore_index=True)
