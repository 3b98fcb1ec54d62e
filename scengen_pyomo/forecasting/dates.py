"""The history's dates: reading them, their step, and the calendar that follows from them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.timeline import holds_dates, holds_times, require_read
from ..data.timestamps import DAY, HOUR, MONTH, WEEK, Stamps, moments, read_stamps, seconds
from ..support.errors import DataError, notice
from ..support.threads import cached_property

_YEAR = 365.2425 * DAY
_MOST_PHASES = 24


@dataclass(frozen=True, eq=False)
class Dates:
    """Rising times: seconds on the wall clock, or if not `real` the numbers of the periods."""

    times: np.ndarray
    real: bool

    def take(self, rows: Any) -> Dates:
        return Dates(self.times[rows], self.real)

    @cached_property
    def step(self) -> float:
        """The usual time from one row to the next. Gaps do not lengthen it."""
        steps = np.diff(self.times)
        step = float(np.quantile(steps[steps > 0], 0.3, method="lower"))
        return round(step / MONTH) * MONTH if self.real and step >= 28 * DAY else step

    def steps_to(self, time: float) -> int:
        """How many periods `time` is past the last row. Those that never have a row don't count."""
        count = max(1, round((time - self.times[-1]) / self.step))
        if not self.real or self.step > DAY or count > 10_000:
            return count
        between = self.times[-1] + self.step * np.arange(1, count)
        return 1 + int(np.isin(between % WEEK // self.step, self.times % WEEK // self.step).sum())

    def cycles(self, step: float) -> dict[str, np.ndarray]:
        """Each row's place in the cycles that rows of this step show, the shortest first."""
        if not self.real or step >= 0.9 * _YEAR:
            return {}
        stamps = moments(self.times)
        found = {"time of day": self.times % DAY // step} if step < DAY else {}
        if step < WEEK:
            found["weekday"] = stamps.day_of_week.to_numpy()
        return found | {"month": stamps.month.to_numpy()}

    def season(self, step: float) -> np.ndarray | None:
        """Rows with the same number here are alike: the same weekday, say."""
        cycles = self.cycles(step)
        if cycles and WEEK <= step < MONTH:
            return moments(self.times).isocalendar().week.to_numpy(dtype=int)
        return next(iter(cycles.values()), None)

    def short_waves(self, step: float) -> np.ndarray:
        """Features for the cycles that a history soon shows many times."""
        cycles, parts = self.cycles(step), [np.empty((len(self.times), 0))]
        if "time of day" in cycles:
            few = DAY / step <= _MOST_PHASES
            hours = cycles["time of day"][:, None] == np.arange(DAY // step if few else 0)
            daily = _waves(self.times / DAY, 3 if few else 8)
            parts += [hours, daily, daily[:, :6] * (cycles["weekday"] >= 5)[:, None]]
        if "weekday" in cycles:
            parts.append(cycles["weekday"][:, None] == np.arange(7))
        elif cycles and step >= MONTH:
            parts.append(cycles["month"][:, None] == np.arange(1, 13))
        return np.hstack(parts)

    def yearly_waves(self, step: float) -> np.ndarray:
        return _waves(self.times / _YEAR, 3 if self.cycles(step) else 0)

    def places(self, step: float) -> np.ndarray:
        """The calendar as numbers, for trees to split."""
        cycles = self.cycles(step)
        if not cycles:
            return np.empty((len(self.times), 0))
        stamps = moments(self.times)
        days_left = stamps.days_in_month - stamps.day
        return np.column_stack([*cycles.values(), stamps.day, days_left, stamps.day_of_year])


class Moment(NamedTuple):
    """A date that is to be forecast, placed in the history."""

    time: float  # As in `Dates`.
    cell: Any  # As the column of dates would hold it.
    earlier_rows: int


def date_columns(frame: pd.DataFrame, names: Iterable[Hashable]) -> list[Hashable]:
    """Those of `names` that hold dates. Weeks or months that recur come after the days."""
    dated = [name for name in names if holds_dates(frame[name])]
    return sorted(dated, key=lambda name: frame[name].nunique() <= len(frame) / 2)


def read_dates(cells: pd.Series) -> tuple[Dates, np.ndarray]:
    """The dates in order, and the rows in that order."""
    stamps = read_stamps(cells)
    times, real = stamps.wall, True
    if cells.dtype.kind in "iuf" and not (holds_times(cells) and np.isfinite(times).any()):
        times, real = cells.to_numpy(dtype=float, na_value=np.nan), False
    require_read(cells, np.isfinite(times), "a date")
    # With offsets, the hour that the clocks repeat is two different times.
    instants = times - np.nan_to_num(stamps.offset) if real else times
    order = np.argsort(instants, kind="stable")
    if len(again := np.flatnonzero(np.diff(instants[order]) == 0)):
        first, second = order[again[0] : again[0] + 2]
        raise DataError(
            f"The date {worded(cells.iloc[first])} is repeated in column {cells.name!r}, in rows "
            f"{first + 1:,} and {second + 1:,}. Each period needs one row: drop a copy, or make a "
            "long table wide with pivot= (--pivot) and a finer series with fold (--fold)."
        )
    for doubt in stamps.doubts:
        notice(doubt)
    return Dates(times[order], real), order


def place_date(value: Any, cells: pd.Series, dates: Dates) -> Moment:
    """Place one more date among the history's, which are `cells` in order.

    It may be spelt as they are. A time that the clocks show twice is the first of the two, unless
    its offset says otherwise.
    """
    one, stamps = pd.Series([value], name=cells.name), read_stamps(cells)
    cell, instant, unclear = value, np.nan, ""
    if not dates.real:
        cell = pd.to_numeric(one, errors="coerce").iloc[0]
        time = float(cell)
    else:
        try:
            both = pd.concat([cells.astype(str), one.astype(str)], ignore_index=True)
            read = read_stamps(both, stamps.form or "%Y %m %d")
            if not np.isfinite(wall := read.wall[-1]):
                wall = (read := read_stamps(one)).wall[-1]
                for doubt in read.doubts:
                    notice(doubt)
            time = _on_their_clock(wall, read.offset[-1], cells, stamps)
            if len(np.unique(stamps.clock)) > 1:
                instant = wall - read.offset[-1]
        except DataError:
            time, unclear = np.nan, ", or could be more than one"
    if not np.isfinite(time):
        raise DataError(
            f"The given {cells.name!r}, {value!r}, cannot be read as a date{unclear}. Write it "
            f"{'as year-month-day, or ' * dates.real}like the history's {worded(cells.iloc[-1])}."
        )
    ahead = dates.times - stamps.offset - instant
    ahead = ahead if np.isfinite(ahead).all() else dates.times - time
    cell = _as_cell(time, cells, instant) if cells.dtype.kind == "M" else cell
    return Moment(time, cell, int(np.argmax(np.append(ahead, 0) >= 0)))


def times_after(values: pd.Series, cells: pd.Series) -> np.ndarray:
    """The seconds by which each of the dates `values` is later than the last of `cells`.

    They may be spelt as the cells are. Among days, a time of day stands for its whole day.
    """
    own = read_stamps(cells)
    both = pd.concat([cells.astype(str), values.astype(str)], ignore_index=True)
    read = read_stamps(both, own.form or "%Y %m %d")
    if values.dtype.kind == "M" or not np.isfinite(read.day).all():
        read = read_stamps(values)
    last = slice(-len(values), None)
    if len(np.unique(own.clock)) == 1:
        return read.day[last] - own.day[-1]
    return read.wall[last] - own.wall[-1] - np.nan_to_num(read.offset[last] - own.offset[-1])


def _on_their_clock(wall: float, offset: float, cells: pd.Series, stamps: Stamps) -> float:
    """As the history's clock shows it. Among days, a time of day stands for its whole day."""
    zone = getattr(cells.dtype, "tz", None)
    if np.isfinite(wall + offset) and zone is not None:
        instant = moments(np.array([wall - offset])).tz_localize("UTC")
        wall = seconds(instant.tz_convert(zone).tz_localize(None))[0]
    elif np.isfinite(wall + offset + stamps.offset[-1]) and offset not in stamps.offset:
        shift = stamps.offset[-1] - offset
        wall += shift * (abs(shift) > HOUR or offset == 0)  # Else the clocks have just changed.
    clocks = np.unique(np.nan_to_num(stamps.clock))
    return float(wall - wall % DAY + clocks[0] if len(clocks) == 1 else wall)


def _as_cell(time: float, cells: pd.Series, not_before: float) -> Any:
    """A wall-clock time as the column would hold it. `not_before` settles a repeated hour."""
    stamp = moments(np.array([time]))[0]
    if cells.dtype.kind != "M":
        return worded(stamp)
    first, second = (
        stamp.tz_localize(cells.dt.tz, ambiguous=summer, nonexistent="shift_forward")
        for summer in (True, False)
    )
    return second if first.timestamp() < not_before else first


def next_period(cells: pd.Series, dates: Dates) -> Moment:
    """The period after the last row."""
    time = _next_time(dates)
    if not dates.real:
        return Moment(time, int(time) if time % 1 == 0 else time, len(cells))
    last = dates.times[-1] - read_stamps(cells).offset[-1]
    return Moment(time, _as_cell(time, cells, last), len(cells))


def _next_time(dates: Dates) -> float:
    last, step = dates.times[-1], dates.step
    if dates.real and step >= MONTH:
        later = moments(dates.times[-1:]) + pd.DateOffset(months=round(step / MONTH))
        if moments(dates.times).is_month_end.all():
            later += pd.offsets.MonthEnd(0)
        return float(seconds(later)[0])
    if not dates.real or step > DAY:
        return float(last + step)
    coming = last + step * np.arange(1, WEEK // step + 1)
    return float(coming[np.isin(coming % WEEK // step, dates.times % WEEK // step).argmax()])


def worded(cell: Any) -> str:
    return str(cell).removesuffix(" 00:00:00")


def _waves(turns: np.ndarray, count: int) -> np.ndarray:
    angles = 2 * np.pi * (turns % 1)[:, None] * np.arange(1, count + 1)
    return np.stack([np.sin(angles), np.cos(angles)], axis=2).reshape(len(turns), -1)
