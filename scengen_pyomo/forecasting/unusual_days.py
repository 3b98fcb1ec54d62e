"""Notices about a day that the calendar's features cannot forecast."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..data.table import Table
from ..data.timestamps import DAY, WEEK, moments
from ..support.errors import listing, notice, option
from .encoding import holds_numbers
from .history import History

_FEWEST_WEEKS = 4
_FEWEST_YEARS = 2  # In one year, some day has to be the highest.
# A date is compared with the days this near, but not with those next to it, which may share a peak.
_NEAR, _NEXT_TO = 28 * DAY, 3 * DAY
_FEWEST_NEAR_DAYS = 20
_RARELY = 0.05  # The probability with which the scenarios reach the least of those peaks.


def report_unusual_day(history: History, time: float, scenarios: Table) -> None:
    """Tell of a weekday that never occurred, and of a yearly peak that the scenarios miss."""
    dates = history.dates
    if dates is None or not dates.real or dates.step != DAY:
        return
    past, day = moments(dates.times), moments(np.array([time]))[0]
    if np.ptp(dates.times) >= _FEWEST_WEEKS * WEEK and day.day_of_week not in past.day_of_week:
        notice(
            f"{day:%Y-%m-%d} is a {day.day_name()}, and the history has none. It is forecast as "
            "if it were one of the other days, so check the date."
        )
    same_date = np.flatnonzero((past.month == day.month) & (past.day == day.day))
    if len(same_date) < _FEWEST_YEARS:
        return
    apart = np.abs(dates.times - dates.times[same_date, None])
    around = (apart > _NEXT_TO) & (apart <= _NEAR)
    missed = [
        name
        for name in history.uncertain
        if holds_numbers(history.frame[name], history.kinds.get(name))
        and _misses_a_peak(history.frame[name], same_date, around, scenarios)
    ]
    if missed:
        days = [f"{one:%Y-%m-%d}" for one in (*past[same_date], day)]
        notice(
            f"In every past year, {day.day} {day.month_name()} stood out from the weeks around it "
            f"in {listing(missed, 4)}, and the scenarios do not follow that. If it will again, "
            f"name such days, as in {option('holidays', days)}."
        )


def _misses_a_peak(
    cells: pd.Series, same_date: np.ndarray, around: np.ndarray, scenarios: Table
) -> bool:
    """Whether the date was always above, or always below, both its neighbours and the scenarios."""
    values, forecasts = (
        own.to_numpy(dtype=float, na_value=np.nan) for own in (cells, scenarios.frame[cells.name])
    )
    near = around & ~np.isnan(values)
    if near.sum(axis=1).min() < _FEWEST_NEAR_DAYS:
        return False
    for way in (1, -1):
        peaks, others = way * values[same_date], np.where(near, way * values, -np.inf).max(axis=1)
        reaching = scenarios.weights[way * forecasts >= peaks.min()].sum()
        if (peaks > others).all() and reaching < _RARELY:
            return True
    return False
