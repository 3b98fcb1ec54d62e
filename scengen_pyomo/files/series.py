"""`fold`: from a series as people download it to a row a day, week, month or year."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from datetime import timedelta
from typing import Any, Literal

import pandas as pd

from ..data.absences import Absent
from ..data.folding import Folding, fold_frame
from ..data.table import as_frame
from ..data.timeline import with_index_columns
from ..support.errors import ScengenError
from ..support.output import restores_filters
from .opening import opened
from .roles import without_counters


@restores_filters
def fold(
    series: Any,
    period: Literal["day", "week", "month", "year"] = "day",
    *,
    time: Hashable | Sequence[Hashable] | None = None,
    step: str | timedelta | None = None,
    zone: str | None = None,
    how: Literal["mean", "sum"] = "mean",
    absent: Absent = None,
) -> pd.DataFrame:
    """Reshape a time series into a table with a row for each day, week, month or year.

    Steps go by the wall clock and count from the period's start. Weeks start on Monday. A column
    that is constant within each period stays one column. A notice says what was done about clock
    changes, repeats, gaps and part periods.

    Args:
        series: A DataFrame or a Series, with its times in columns or as its index, or a path.
        period: What a row covers: a "day", a "week", a "month" or a "year".
        time: The column with the times, or several, such as `["date", "hour"]`. By default it is
            found.
        step: The length of a step, such as "1h" or "month". By default the series' own.
        zone: The time zone whose days are meant, for times in UTC or with offsets.
        how: Whether the values within one step are averaged or added up.
        absent: With "sum", what a step without a row is: 0 or "missing". By default it is 0 in a
            log of events, such as sales, and missing in a regular series.

    Returns:
        A table with the column `date`, and then `load[0]`, `load[1]` and so on for a series `load`.

    Examples:
        >>> times = pd.date_range("2025-01-01", periods=4, freq="12h")
        >>> sg.fold(pd.Series([3, 5, 4, 6], times, name="load"), "day")
                date  load[0]  load[1]
        0 2025-01-01        3        5
        1 2025-01-02        4        6
    """
    folding = Folding(period, time, step, zone, how, absent)
    if absent == 0 and not folding.adds:
        raise ScengenError("absent=0 is for amounts that are added up. Give how='sum' too.")
    data = opened(series)
    if isinstance(data, pd.Series) and data.name is None:
        data = data.rename("value")
    frame = as_frame(data)
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    timed = with_index_columns(frame, "time", named=True)
    timed.attrs = frame.attrs  # A pivot notes there which columns do not add up.
    return fold_frame(without_counters(timed, time), folding)
