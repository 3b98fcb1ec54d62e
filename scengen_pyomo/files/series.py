"""`fold`: from a series as people download it to a row a day or a week."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from datetime import timedelta
from typing import Any, Literal

import pandas as pd

from ..data.folding import fold_frame
from ..data.table import as_frame
from ..data.timeline import with_index_columns
from .opening import opened
from .roles import without_counters


def fold(
    series: Any,
    period: Literal["day", "week"] = "day",
    *,
    time: Hashable | Sequence[Hashable] | None = None,
    step: str | timedelta | None = None,
    zone: str | None = None,
) -> pd.DataFrame:
    """Turn a series into a row a period: `date`, then `load[0]`, `load[1]`, ... for each column.

    Steps go by the wall clock and count from midnight, or from Monday's. A column that is
    constant within each period stays one column. A notice says what was done about clock
    changes, repeats, gaps and part periods.

    Args:
        series: A DataFrame or a Series, with its times in columns or as its index, or a path.
        period: "day" or "week".
        time: The column with the times, or several, such as ["date", "hour"]. Found if not given.
        step: The length of a step, such as "1h". Finer values are averaged.
        zone: The time zone whose days are meant, for times in UTC or with offsets.
    """
    data = opened(series)
    if isinstance(data, pd.Series) and data.name is None:
        data = data.rename("value")
    frame = as_frame(data)
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    frame = with_index_columns(frame, "time", named=True)
    return fold_frame(without_counters(frame, time), period, time, step, zone)
