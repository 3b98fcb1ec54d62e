"""Slots: the steps into which days, weeks, months and years are divided, numbered through time."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from ..support.errors import DataError, counted, option
from .timeline import Timeline
from .timestamps import DAY, HOUR, MONTH, WEEK, moments, seconds, skipped_hours

PERIODS = {"day": DAY, "week": WEEK, "month": MONTH, "year": 12 * MONTH}
_MOST_DAYS = {"month": 31, "year": 365}
_WEEKS_A_YEAR = 52
_DAYS_TO_LEAP_DAY = 59
_MONDAY = 4 * DAY  # The first of 1970.
_USUAL_STEPS = np.array([60, 300, 600, 900, 1800, HOUR, DAY, *(MONTH * n for n in (1, 3, 6, 12))])
_STEP_WORDS = {"hour": "1h", "hourly": "1h", "day": "1D", "daily": "1D", "half hour": "30min"}
_LONG_UNITS = {
    r"w|weeks?|weekly": WEEK,
    r"mo|months?|monthly": MONTH,
    r"q[se]?|quarters?|quarterly": 3 * MONTH,
    r"y[se]?|years?|yearly": 12 * MONTH,
}


@dataclass(frozen=True)
class Slots:
    """A period's division into steps. Slot `s` is step `s % per_period` of its period.

    Times are seconds since 1970 on the wall clock. A step that is a multiple of `MONTH` stands for
    calendar months. Every year has the same slots, so 29 February and week 53 have none.
    """

    period: str
    step: int

    def __post_init__(self) -> None:
        if self._is_even or self._by_month:
            fits = PERIODS[self.period] % self.step == 0
        else:
            fits = DAY % self.step == 0 or (self.period, self.step) == ("year", WEEK)
        if not fits:
            example = {"month": "1d", "year": "month"}.get(self.period, "1h")
            raise DataError(
                f"A {self.period} does not divide into steps of {duration(self.step)}. Folding "
                "needs a series with a regular step, or one to average or add up over, as in "
                f"{option('step', example)}."
            )

    @property
    def _is_even(self) -> bool:
        return self.period not in _MOST_DAYS

    @property
    def _by_month(self) -> bool:
        return self.step % MONTH == 0

    @property
    def _unit(self) -> str:
        return "M" if self.period == "month" else "Y"

    @property
    def per_period(self) -> int:
        if self._is_even or self._by_month:
            return PERIODS[self.period] // self.step
        return _MOST_DAYS[self.period] * DAY // self.step

    def has_slot(self, wall: np.ndarray) -> np.ndarray:
        """Which times are in a step that every period has."""
        if self.period != "year" or self._by_month:
            return np.ones(len(wall), dtype=bool)
        times = moments(wall)
        if self.step == WEEK:
            return times.isocalendar().week.to_numpy(dtype=int) <= _WEEKS_A_YEAR
        return (times.month != 2) | (times.day != 29)

    def of(self, wall: np.ndarray) -> np.ndarray:
        """The slot of each time."""
        if self._is_even:
            return ((wall - _MONDAY) // self.step).astype(np.int64)
        if self._by_month:
            return _number(wall, "M") // (self.step // MONTH)
        if self.step == WEEK:
            year, week, _ = moments(wall).isocalendar().to_numpy(dtype=np.int64).T
            return (year - 1970) * _WEEKS_A_YEAR + week - 1
        period = _number(wall, self._unit)
        start = _start(period, self._unit)
        within = wall - start - _leap_day(start, wall - start)
        return period * self.per_period + (within // self.step).astype(np.int64)

    def wall(self, slots: np.ndarray) -> np.ndarray:
        """The time at which each slot starts."""
        if self._is_even:
            return slots * self.step + _MONDAY
        if self._by_month:
            return _start(slots * (self.step // MONTH), "M")
        period, step = np.divmod(slots, self.per_period)
        start, within = _start(period, self._unit), step * self.step
        if self.step == WEEK:  # Week 1 is the one with 4 January.
            return start + 3 * DAY - (start + 3 * DAY - _MONDAY) % WEEK + within
        return start + within + _leap_day(start, within)

    def steps_in(self, periods: np.ndarray) -> np.ndarray:
        """How many steps each period has. Only months differ."""
        if self.period != "month" or self._by_month:
            return np.full(len(periods), self.per_period)
        return ((_start(periods + 1, "M") - _start(periods, "M")) // self.step).astype(int)


def _number(wall: np.ndarray, unit: str) -> np.ndarray:
    """The months ("M") or years ("Y") since 1970."""
    return moments(wall).to_numpy().astype(f"datetime64[{unit}]").astype(np.int64)


def _start(numbers: np.ndarray, unit: str) -> np.ndarray:
    return seconds(pd.Index(numbers.astype(f"datetime64[{unit}]").astype("datetime64[s]")))


def _leap_day(start: np.ndarray, within: np.ndarray) -> np.ndarray:
    """A day's seconds where a year from `start` has had 29 February after `within` seconds."""
    return DAY * (moments(start).is_leap_year & (within >= _DAYS_TO_LEAP_DAY * DAY))


def skipped_by_clocks(
    slots: Slots, of_row: np.ndarray, line: Timeline, blank: np.ndarray
) -> np.ndarray:
    """The slots that have no row, or a `blank` one, because the clocks went forward."""
    present, first = np.unique(of_row, return_index=True)
    filled = ~np.isin(present, blank)
    present, first = present[filled], first[filled]
    before = np.flatnonzero((np.diff(present) - 1) * slots.step == HOUR)
    if line.offset is not None:
        before = before[np.diff(line.offset[first])[before] == HOUR]
    elif len(before):
        before = before[skipped_hours(slots.wall(present[before] + 1))]
    return (present[before, None] + 1 + np.arange(HOUR // slots.step)).ravel()


def duration(length: int) -> str:
    units = {"month": MONTH, "week": WEEK, "day": DAY, "hour": HOUR, "minute": 60, "second": 1}
    unit = next(unit for unit, size in units.items() if length % size == 0)
    return counted(length // units[unit], unit)


def gaps_between(wall: np.ndarray) -> np.ndarray:
    """The gaps between the distinct times. One that is close to a usual step counts as that."""
    gaps = np.diff(np.unique(wall))
    usual = _USUAL_STEPS[np.abs(np.log(gaps[:, None] / _USUAL_STEPS)).argmin(axis=1)]
    return np.where(np.abs(gaps / usual - 1) < 0.1, usual, gaps)


def own_step(gaps: np.ndarray) -> int:
    """The series' step: the commonest gap, or the coarser one if it turns finer partway."""
    if not len(gaps):
        return DAY
    sizes, counts = np.unique(gaps, return_counts=True)
    commonest = sizes[np.argmax(counts)]
    for size in sizes[(sizes > commonest) & (sizes <= HOUR) & np.isin(sizes, _USUAL_STEPS)][::-1]:
        breaks = np.flatnonzero(np.r_[True, gaps != size, True])
        if (np.diff(breaks).max() - 1) * size >= DAY - size:
            return int(size)
    return int(commonest)


def step_length(step: Any, period: str) -> int:
    """The seconds of a step that the user names."""
    length = 0.0
    if isinstance(step, str):
        # As in pandas, 1M is a month, but not where a month could never fit.
        text = re.sub(r"(?<![A-Za-z])M[SE]?$", "mo", step) if period in _MOST_DAYS else step
        text = text.strip().lower()
        for words, unit in _LONG_UNITS.items():
            if match := re.fullmatch(rf"([1-9]\d?)? ?(?:{words})", text):
                return int(match[1] or 1) * unit
        text = _STEP_WORDS.get(text, re.sub(r"(?<![a-z])d$", "D", text))
        text = text if text[:1].isdigit() else f"1{text}"
        try:
            length = pd.Timedelta(text).total_seconds()
        except ValueError:
            length = 0
    elif isinstance(step, timedelta | np.timedelta64 | pd.offsets.Tick):
        length = pd.Timedelta(step).total_seconds()
    if not length >= 1 or length % 1:
        raise DataError(
            f"step must be a length of time, such as '30min', '1h' or 'month', not {step!r}."
        )
    return int(length)
