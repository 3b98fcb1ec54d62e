"""Public holidays and the days around them, as features of the calendar."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.timestamps import DAY, moments, read_stamps
from ..support.errors import DataError, ScengenError, counted, notice, suggestion
from .dates import Dates

SOURCE = "holidays"  # Their name in `importance`.
_SATURDAY_AND_SUNDAY = (5, 6)
_WEEK = 7  # In days, and so are the next two.
_SHORTEST_MONTH = 28
_LONGEST_PERIOD = 100
_CHRISTMAS_EVE = 24


@dataclass(frozen=True, eq=False)
class Holidays:
    """The holidays' names by day, and the days of the week that are free anyway."""

    source: str  # Such as the country's code.
    names: pd.Series
    weekend: tuple[int, ...] = _SATURDAY_AND_SUNDAY

    def labels(self, times: np.ndarray) -> np.ndarray:
        """A number for the holiday that each time is in, the same every year, or else NaN."""
        codes = pd.Series(pd.factorize(self.names)[0], self.names.index, dtype=float)
        return codes.reindex(moments(times).normalize()).to_numpy()

    def features(self, times: np.ndarray, step: float) -> np.ndarray:
        """A row for each period. One of several days has the sums of their features."""
        days, length = moments(times).normalize(), round(step / DAY)
        if length <= 1:
            return self._of_days(days)
        if length >= _SHORTEST_MONTH:
            days -= pd.to_timedelta(days.day - 1, unit="D")
        # A date may be its period's first day or its last, so the days before it count too.
        sums = [
            sum(self._of_days(days + pd.Timedelta(days=day))[:, :2] for day in offsets)
            for offsets in (range(length), range(-length, 0))
        ]
        return np.hstack(sums)

    def _of_days(self, days: pd.DatetimeIndex) -> np.ndarray:
        """Holiday, one on a weekday, eve, day after, bridge day, week after, and year's end."""

        def holiday(later: int) -> np.ndarray:
            return (days + pd.Timedelta(days=later)).isin(self.names.index)

        def free(later: int) -> np.ndarray:
            return holiday(later) | np.isin((days.day_of_week + later) % _WEEK, self.weekend)

        weekday = ~days.day_of_week.isin(self.weekend)
        flags = [
            holiday(0),
            holiday(0) & weekday,
            holiday(1) & ~holiday(0),
            holiday(-1) & ~holiday(0),
            ~free(0) & free(-1) & free(1),
            holiday(-_WEEK),  # The same weekday's last value misleads then.
            (days.month == 12) & (days.day >= _CHRISTMAS_EVE) | (days.day_of_year == 1),
        ]
        return np.column_stack(flags).astype(float)


def read_holidays(given: Any, dates: Dates | None) -> Holidays | None:
    """The holidays around these dates, from a country's code, a `holidays` object or a list."""
    if given is None:
        return None
    if dates is None or not dates.real:
        raise DataError(
            "Holidays need the periods' dates. Give the date among what is known, or name its "
            "column with time= (--time)."
        )
    if dates.step > _LONGEST_PERIOD * DAY:
        notice("The holidays are not used, as each period is longer than a quarter.")
        return None
    first, last = moments(dates.times[[0, -1]])
    if isinstance(given, str) and not re.search(r"\d{4}", given):
        given = _of_country(given)
    if hasattr(given, "weekend") and hasattr(given, "get_list"):
        # Such an object fills in a year when it is asked about it, so a copy is asked.
        calendar = given.copy()
        for year in range(first.year - 1, last.year + 2):
            calendar.get(datetime.date(year, 1, 1))
        names = pd.Series(list(calendar.values()), pd.to_datetime(list(calendar)), dtype=object)
        code = " ".join(str(getattr(given, part, None) or "") for part in ("country", "subdiv"))
        found = Holidays(code.strip(), names.sort_index(), tuple(calendar.weekend))
    else:
        days = _listed_days(given)
        found = Holidays(counted(len(days), "date"), pd.Series("holiday", days))
    if not ((found.names.index >= first.normalize()) & (found.names.index < last)).any():
        notice("None of the holidays falls within the history, so their effect cannot be learned.")
    return found


def _of_country(code: str) -> Any:
    """The `holidays` package's calendar for a code such as "US" or "DE-BY"."""
    import holidays

    country, _, region = code.strip().upper().replace("_", "-").partition("-")
    try:
        regions = holidays.country_holidays(country).subdivisions
    except NotImplementedError:
        raise ScengenError(
            f"No holidays are known for {code!r}. Give a country's ISO code such as 'US', with a "
            "region as in 'DE-BY', or a list of dates."
        ) from None
    spelt = {name.upper(): name for name in regions}
    if region and region not in spelt:
        cure = suggestion(region, regions) if regions else "Give the country alone."
        raise ScengenError(f"The holidays of {country!r} have no region {region!r}. {cure}")
    return holidays.country_holidays(country, spelt.get(region))


def _listed_days(given: Any) -> pd.DatetimeIndex:
    """The distinct days of a list of dates, or of one date."""
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    several = isinstance(given, Iterable) and not isinstance(given, str | pd.DataFrame)
    cells = pd.Series([str(cell) for cell in (given if several else [given])], name=SOURCE)
    if cells.empty:
        return pd.DatetimeIndex([])
    stamps = read_stamps(cells)
    for place in np.flatnonzero(~np.isfinite(days := stamps.day.copy())):
        days[place] = read_stamps(cells.iloc[[place]]).day[0]  # It may be spelt another way.
        if not np.isfinite(days[place]):
            raise DataError(
                f"The holiday {cells[place][:40]!r} cannot be read as a date. Give dates as "
                "year-month-day, or one country's code such as 'US' or 'DE-BY'."
            )
    for doubt in stamps.doubts:
        notice(doubt)
    return moments(np.unique(days))
