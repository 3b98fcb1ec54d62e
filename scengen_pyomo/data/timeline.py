"""Find the columns that give a series its time, and combine them into one time for each row."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..support.errors import DataError, listing, option
from .table import find_column
from .timestamps import (
    DAY,
    HOUR,
    Stamps,
    are_packed_dates,
    change_on,
    read_stamps,
    seconds,
    spelt,
)

_PARTS = {
    "year": "year|yr|yyyy|jahr",
    "month": "month|mo|mon|mnth|monat",
    "quarter": "quarter|qtr|quartal",
    "week": "week|wk|kw|woche|week (no|number|of year)",
    "day": "day|dy|dd|tag|day of month",
    "day of year": "doy|yday|day ?of ?year",
    "hour": r"(.* )?(hour|hr|he|hh|stunde|heure|h?ora|uur)( ?(end|begin|start|of day).*| utc)?",
    "minute": "minutes?|min|mn",
    "period": r"(settlement|trading|delivery)? ?(period|interval|slot|half ?hour)( ?id)?|sp",
}
_TIME_NAME = r"(.* )?(date|datum|time|timestamp|datetime|epoch|unix|ts)( .*)?"
_END_NAME = r"(.* )?(end|ending|ende|he|hourending)( .*)?"
_MARKS = {"week": "w", "month": "", "quarter": "q"}  # As in 2024-w9. The finest is first.
_SAMPLE = 40


@dataclass(frozen=True, eq=False)
class Timeline:
    wall: np.ndarray  # Seconds since 1970 on the wall clock.
    offset: np.ndarray | None  # Seconds ahead of UTC, if every row says.
    columns: list[Hashable]
    marks_ends: bool = False  # Each time is the end of its step, as with hours 1 to 24.
    remarks: tuple[str, ...] = ()


def find_timeline(frame: pd.DataFrame, time: Hashable | Sequence[Hashable] | None) -> Timeline:
    if time is None:
        names = _time_columns(frame)
    else:
        listed = time if isinstance(time, list | tuple) else [time]
        names = [find_column(name, frame.columns) for name in listed]
    for name in names:
        require_read(frame[name], frame[name].notna().to_numpy(), "a time")
    parts = {_part(name): name for name in names}
    dated = _date_parts(parts) or (names[:3] if len(names) > 3 else names[:1])
    stamps = _date(frame, dated)
    rest = [name for name in names if name not in dated]
    line = Timeline(stamps.wall, stamps.offset, names)
    if rest:
        line = _with_clock(replace(line, wall=stamps.day), frame[rest])
    elif (stamps.clock == DAY).any() or _is_end(names[0]):
        line = replace(line, marks_ends=bool(np.nan_to_num(stamps.clock).any()))
    if line.offset is None or np.isnan(line.offset).any():
        in_utc = any(re.search(r"\b(utc|gmt)$", name_words(name)) for name in names)
        line = replace(line, offset=np.zeros(len(frame)) if in_utc else None)
    return replace(line, remarks=(*stamps.doubts, *line.remarks))


def holds_times(cells: pd.Series) -> bool:
    return _holds(cells) is not None


def holds_dates(cells: pd.Series) -> bool:
    """Whether the column holds dates or periods such as months, and not just times of day."""
    return _holds(cells) == "dates"


def with_index_columns(frame: pd.DataFrame, name: str, *, named: bool = False) -> pd.DataFrame:
    """Move the index levels that hold dates into columns, and with `named` any that has a name.

    `name` is for a level that has none. The new index counts the rows.
    """
    index, frame = frame.index, frame.reset_index(drop=True)
    for level, own in reversed(list(enumerate(index.names))):
        cells = pd.Series(index.get_level_values(level), name=own)
        title = name if own is None else own
        dated = holds_dates(cells) and not (title in frame and holds_dates(frame[title]))
        if dated or (named and own is not None and own not in frame):
            title = f"index {title}" if title in frame else title
            frame = pd.concat([cells.rename(title), frame], axis=1)
    return frame


def may_give_time(cells: pd.Series) -> bool:
    """Whether the column could be a part of the time, even before its cells are typed."""
    named = _part(cells.name) or re.fullmatch(_TIME_NAME, name_words(cells.name))
    return bool(named) or holds_times(cells)


def counts_steps(name: Hashable) -> bool:
    return _part(name) in ("hour", "minute", "period")


def name_words(name: Hashable) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return re.sub(r"[\W_]+", " ", spaced).strip().lower()


def _part(name: Hashable) -> str | None:
    return next(
        (part for part, names in _PARTS.items() if re.fullmatch(names, name_words(name))), None
    )


def _date_parts(parts: dict[str | None, Hashable]) -> list[Hashable]:
    for way in (("year", "month", "day"), ("year", "day of year")):
        if parts.keys() >= set(way):
            return [parts[part] for part in way]
    # A part of the year is the whole date only if nothing finer is given.
    coarse = next((part for part in _MARKS if part in parts), None)
    if coarse and "year" in parts and parts.keys() <= {"year", *_MARKS}:
        return [parts["year"], parts[coarse]]
    return []


def _is_end(name: Hashable) -> bool:
    return bool(re.fullmatch(_END_NAME, name_words(name)))


def _holds(cells: pd.Series) -> str | None:
    """What the column holds: "dates" with or without a time of day, "clocks" alone, or None."""
    stride = max(1, cells.count() // _SAMPLE)
    # A stride of whole years would show a single month, and Jan-24, Jan-25 look like days.
    sample = cells.dropna().iloc[:: stride + (stride % 4 == 0)]
    if cells.dtype.kind == "b" or sample.empty:
        return None
    named = re.fullmatch(_TIME_NAME, name_words(cells.name))
    if cells.dtype.kind in "iuf" and not (named or are_packed_dates(sample)):
        return None
    try:
        stamps = read_stamps(sample)
    except DataError:  # The whole column may settle the order of day and month.
        return "dates"
    if np.isfinite(stamps.day).mean() > 0.5:
        return "dates"
    return "clocks" if np.isfinite(stamps.clock).mean() > 0.5 else None


def _time_columns(frame: pd.DataFrame) -> list[Hashable]:
    """Guess the columns that give the time: a date, and perhaps a time of day or an hour."""
    holds = {name: _holds(cells) for name, cells in frame.items()}
    parts = {_part(name): name for name in reversed(frame.columns) if _part(name)}
    dates = [name for name in frame if holds[name] == "dates"]
    if dates:
        # A forecast's time of issue recurs, while the time that it is for does not.
        most = max(frame[name].nunique() for name in dates)
        dates = [name for name in dates if frame[name].nunique() >= 0.9 * most]
        found = [min(dates, key=_is_end)]
        if most > len(frame) / 1.5 and most > 1:
            return found
        clock = read_stamps(frame[found[0]].drop_duplicates()).clock
        if len(np.unique(clock[np.isfinite(clock)])) > 1:
            return found
    elif not (found := _date_parts(parts)):
        raise DataError(
            f"No column of {listing(frame.columns)} holds dates. Name the columns that give the "
            f"time, as in {option('time', ['date', 'hour'])}."
        )
    if clocks := [name for name in frame if holds[name] == "clocks"]:
        return [*found, min(clocks, key=_is_end)]
    if "hour" in parts:
        found = [*found, parts["hour"]]
        several = frame.duplicated(found).mean() > 0.4  # Rows an hour, so at least two.
        finer = parts.get("minute", parts.get("period") if several else None)
        numbered = finer is not None and frame[finer].dtype.kind in "iuf"
        return [*found, finer] if numbered or "minute" in parts else found
    counters = [name for name in frame if _part(name) == "period" or name_words(name) == "time"]
    return [*found, *(name for name in counters[:1] if name not in found)]


def require_read(cells: pd.Series, read: np.ndarray, what: str) -> None:
    if not read.all():
        row = int(np.argmin(read))
        cell = "nothing" if pd.isna(cells.iloc[row]) else repr(str(cells.iloc[row]))
        raise DataError(
            f"Row {row + 1:,} has {cell} in column {cells.name!r}, where {what} should be. "
            f"Correct or drop that row, or name the time's columns with time= (--time)."
        )


def _date(frame: pd.DataFrame, names: list[Hashable]) -> Stamps:
    if len(names) == 1:
        stamps = read_stamps(frame[names[0]])
    else:
        year, *rest = (frame[name].astype(str).str.removesuffix(".0") for name in names)
        mark = _MARKS.get(_part(names[-1]) or "", "")
        rest[-1] = rest[-1].str.replace(r"^(\d)", rf"{mark}\1", regex=True)
        text = year.str.cat(rest, sep="-").rename(names[-1])
        by_number = _part(names[-1]) == "day of year"
        short_year = "%y %m %d" if year.str.len().max() <= 2 else None
        if by_number:
            stamps = read_stamps(pd.to_datetime(text, format="%Y-%j", errors="coerce"))
        else:
            stamps = read_stamps(text.str.replace(r"^(\d)-", r"0\1-", regex=True), short_year)
    require_read(frame[names[-1]], np.isfinite(stamps.day), "a date")
    return stamps


def _with_clock(days: Timeline, frame: pd.DataFrame) -> Timeline:
    cells = frame.iloc[:, 0]
    if frame.shape[1] > 2:
        raise DataError(
            f"The time is a date, then at most an hour and a minute, not {listing(days.columns)}."
        )
    if _holds(cells) == "clocks":
        stamps = read_stamps(cells)
        require_read(cells, np.isfinite(stamps.clock), "a time of day")
        ends = _is_end(cells.name) or stamps.clock.max() >= DAY > 0 < stamps.clock.min()
        # In 00:00-01:00, what looks like an offset is the end of a range.
        offset = stamps.offset if len(np.unique(stamps.offset)) <= 2 else None
        return replace(days, wall=days.wall + stamps.clock, offset=offset, marks_ends=bool(ends))
    count = _counts(cells)
    minutes = _within_hour(frame.iloc[:, 1]) if frame.shape[1] > 1 else np.zeros(len(count))
    if count.max() > 300 and (count % 100 < 60).all():  # As in 0830.
        clock = count // 100 * HOUR + count % 100 * 60
        return replace(days, wall=days.wall + clock, offset=None, marks_ends=clock.max() == DAY)
    highest = pd.Series(count).groupby(days.wall).max().median()
    step = next((DAY // steps for steps in (24, 48, 96, 288) if highest <= steps * 25 / 24), 60)
    from_one = count.min() > 0 and (
        count.max() >= DAY / step or _is_end(cells.name) or _part(cells.name) == "period"
    )
    clock = (count - from_one) * step
    require_read(cells, (clock >= 0) & (clock < DAY + HOUR), "an hour or a step of the day")
    clock, remarks = _renumbered(days.wall, clock, step)
    if from_one:
        remarks = (f"{cells.name!r} counts from 1, so its 1 is step 0.", *remarks)
    ends = bool(minutes.max() == HOUR and minutes.min() > 0)
    return Timeline(days.wall + clock + minutes, None, days.columns, ends, remarks)


def _within_hour(cells: pd.Series) -> np.ndarray:
    """Seconds past the hour, from minutes or from the numbers of the hour's intervals."""
    count = _counts(cells)
    distinct = np.unique(count)
    if _part(cells.name) == "minute" or len(distinct) < 2 or (np.diff(distinct) != 1).any():
        return count * 60
    if len(distinct) in (2, 3, 4, 6, 12):
        return (count - distinct[0]) * (HOUR // len(distinct))
    for per_hour in (2, 4, 12):  # Intervals may also be counted through the day.
        if _part(cells.name) == "period" and abs(len(distinct) - 24 * per_hour) <= per_hour:
            return (count - distinct[0]) % per_hour * (HOUR // per_hour)
    return count * 60


def _counts(cells: pd.Series) -> np.ndarray:
    """The number in each cell. Markets write hours as 2*, 02X, 3B, H01 or 00 - 01."""
    numbers = cells
    if cells.dtype.kind not in "iuf":
        numbers = pd.to_numeric(cells.astype(str).str.extract(r"^\D{0,5}(\d+(?:\.\d+)?)")[0])
    values = numbers.to_numpy(dtype=float, na_value=np.nan)
    require_read(cells, np.isfinite(values), "an hour or a step of the day")
    return values


def _renumbered(
    day: np.ndarray, clock: np.ndarray, step: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Where hours are counted straight through a clock change, 23 or 25, give the wall's."""
    by_day = pd.Series(clock).groupby(day).agg(["max", "nunique"])
    length = by_day["max"] + step
    odd = ((length - DAY).abs() == HOUR) & (by_day["nunique"] * step == length)
    clock, remarks = clock.copy(), []
    for date, seconds_long in length[odd].items():
        forward = seconds_long < DAY
        if forward and (date == day.max() or not (length == DAY).any()):
            continue  # The series just ends early.
        # Half-hourly settlement periods are the British and Irish custom.
        hour = change_on(date, forward=forward, british=step == HOUR // 2)
        if hour is None and forward:
            continue
        hour = 2 * HOUR if hour is None else hour
        clock[(day == date) & (clock >= hour + HOUR * (not forward))] += DAY - seconds_long
        remarks.append(spelt(date + hour))
    said = f"Days counted to 23 or 25 hours have their clock change at {listing(remarks, 2)}."
    return clock, (said,) if remarks else ()


def in_zone(line: Timeline, zone: str | None) -> Timeline:
    """The times on the clocks of `zone`. With none, as written, unless they mix zones."""
    if line.offset is None:
        if zone is not None:
            raise DataError(
                f"The times in {listing(line.columns)} have no offset, so they cannot be moved to "
                f"{zone}. If they are local, give no zone. If they are in UTC, end the column's "
                "name with UTC."
            )
        return line
    utc = line.wall - line.offset
    if zone is not None:
        try:
            local = pd.to_datetime(utc, unit="s", utc=True).tz_convert(zone)
        except (KeyError, ValueError, TypeError, OSError):
            raise DataError(f"There is no time zone {zone!r}. Write it as Europe/Berlin.") from None
        wall = seconds(local.tz_localize(None))
        return replace(line, wall=wall, offset=wall - utc)
    changes = np.count_nonzero(np.diff(line.offset[np.argsort(utc)]))
    if np.ptp(line.offset) <= HOUR and changes <= 2 + np.ptp(utc) / (90 * DAY):
        return line
    usual = pd.Series(line.offset).mode()[0]
    said = f"The times mix zones, and were moved to the commonest, UTC{usual / HOUR:+g}."
    return replace(
        line, wall=utc + usual, offset=np.full(len(utc), usual), remarks=(*line.remarks, said)
    )
