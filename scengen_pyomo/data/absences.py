"""The periods for which a log has no line: nothing happened in them, or the shop was closed."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd

from ..support.errors import ScengenError, counted, notice, option
from .timestamps import DAY, WEEK, moments, seconds, spelt

Absent = Literal[0, "missing"] | None

_UNLIKELY = 0.005  # Below this chance, a weekday or a run of days without lines is a closure.
_MOST_OVER_EXPECTED = 3  # Sales come in bursts, so more days are empty than independence gives.
_SHORTEST_MONTH = 26 * DAY  # From one month's last working day to the next's.


def check_absent(absent: Any) -> None:
    if absent not in (None, 0, "missing"):
        raise ScengenError(f"absent cannot be {absent!r}. Choose from 0 and 'missing'.")


def all_periods(starts: np.ndarray, items: np.ndarray | None, absent: Absent) -> np.ndarray:
    """The start of every period that gets a row, given the start of each line's period.

    Each day gets every time of day that ever occurs. Days without any line are added if `absent`
    is 0. If it is None, they are added where the lines' `items` are rare enough to explain them.
    Without `items`, the table is known not to leave out its zeros.
    """
    if absent == "missing":
        return np.unique(starts)
    days = starts - starts % DAY
    calendar, unit = _calendar(np.unique(days))
    empty = ~np.isin(calendar, days)
    if absent == 0 or not empty.any():
        quiet = empty
    elif items is None:
        quiet = np.zeros_like(empty)
    else:
        quiet = _empty_by_chance(calendar, empty, days, items)
    if quiet.any():
        notice(
            f"Added a row of zeros for {counted(quiet.sum(), unit)} without any line, the first "
            f"{spelt(calendar[quiet][0])[:10]}. If no line means no data, say "
            f"{option('absent', 'missing')}."
        )
    if (closed := empty & ~quiet).any():
        notice(
            f"There is no row for {counted(closed.sum(), unit)} without any line, the first "
            f"{spelt(calendar[closed][0])[:10]}, taken as closed or not recorded. To make them "
            f"0, say {option('absent', 0)}."
        )
    return (calendar[~closed, None] + np.unique(starts % DAY)).ravel()


def _calendar(days: np.ndarray) -> tuple[np.ndarray, str]:
    """Every day, week or month from the first of these days to the last, and which of the three."""
    gaps, dates = np.diff(days), moments(days)
    if not len(gaps):
        return days, "day"
    if dates.is_month_end.all() or (dates.day == dates.day[0]).all():
        months = np.asarray(12 * dates.year + dates.month)
        later = range(0, np.ptp(months) + 1, np.gcd.reduce(np.diff(months)))
        every = pd.DatetimeIndex([dates[0] + pd.DateOffset(months=count) for count in later])
        ends = every + pd.offsets.MonthEnd(0)
        return seconds(ends if dates.is_month_end.all() else every), "month"
    if (gaps % WEEK == 0).all():
        return np.arange(days[0], days[-1] + 1, np.gcd.reduce(gaps.astype(np.int64))), "week"
    if len(gaps) > 1 and gaps.min() >= _SHORTEST_MONTH and gaps.max() < 2 * _SHORTEST_MONTH:
        return days, "month"
    return np.arange(days[0], days[-1] + 1, DAY), "day"


def _empty_by_chance(
    calendar: np.ndarray, empty: np.ndarray, days: np.ndarray, items: np.ndarray
) -> np.ndarray:
    """Which of the calendar's `empty` days are due to slow sales, and not to a closure."""
    run = np.cumsum(~empty)
    run_length = np.bincount(run, empty)[run]
    is_open = ~empty | (np.sum(~empty) * empty.mean() ** run_length > _UNLIKELY)
    is_daily = calendar[1] - calendar[0] == DAY
    weekday = (calendar % WEEK // DAY).astype(int) if is_daily else np.zeros(len(empty), dtype=int)
    ever = np.isin(weekday, weekday[~empty])
    occasions = np.bincount(weekday, is_open)[weekday]
    is_open &= ever | (empty[ever & is_open].mean() ** occasions > _UNLIKELY)
    days_sold = pd.Series(days).groupby(items).nunique().to_numpy()
    expected = np.prod(1 - days_sold / is_open.sum())
    return empty & is_open & (empty[is_open].mean() <= _MOST_OVER_EXPECTED * expected)
