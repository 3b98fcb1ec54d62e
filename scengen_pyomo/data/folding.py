"""Fold a time series into one row a day or a week, with an indexed column for each quantity."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from ..support.errors import DataError, check_choice, counted, listing, notice, option
from ..support.runtime import require_memory
from .families import member_name, split_name
from .table import MOST_COLUMNS, as_frame
from .timeline import Timeline, counts_steps, find_timeline, holds_times, in_zone
from .timestamps import DAY, HOUR, moments, repeated_hours, skipped_hours, spelt

DATE = "date"
_MOST_REPEATS = 0.2  # Beyond this share of its times, the table holds several series.
PERIODS = {"day": DAY, "week": 7 * DAY}
_MONDAY = 4 * DAY  # The first of 1970.
_USUAL_STEPS = np.array([60, 300, 600, 900, 1800, HOUR, DAY])
_STEP_WORDS = {"hour": "1h", "hourly": "1h", "day": "1D", "daily": "1D", "half hour": "30min"}


def fold_frame(
    frame: pd.DataFrame, period: str, time: Any = None, step: Any = None, zone: str | None = None
) -> pd.DataFrame:
    """Do the work of `fold`, and tell in one notice of all that was changed."""
    check_choice("period", period, PERIODS)
    line = in_zone(find_timeline(frame, time), zone)
    slots = find_slots(line, period, step)
    said = [*line.remarks]
    if line.marks_ends:
        said.append("Each time was taken as the end of its step.")
    values = _quantities(frame, line, slots, said)
    values = _one_row_a_slot(values, line, slots, said)
    values = _with_skipped_hours(values, line, slots, said)
    values = _whole_periods(values, slots, period, said)
    folded = _side_by_side(values, slots, period, said)
    summary = (
        f"Folded {counted(len(frame), 'row')}, timed by {listing(line.columns)}, into "
        f"{counted(len(folded), period)} in steps of {duration(slots.step)}."
    )
    notice(" ".join([summary, *said]))
    return folded


def is_constant_within(cells: pd.Series, groups: np.ndarray) -> bool:
    """Whether no group has two different values. Missing cells do not count."""
    codes = pd.factorize(cells)[0]
    known, groups = codes[codes >= 0], groups[codes >= 0]
    one = np.zeros(groups.max(initial=0) + 1, dtype=codes.dtype)
    one[groups] = known
    return bool((one[groups] == known).all())


def _quantities(frame: pd.DataFrame, line: Timeline, slots: Slots, said: list[str]) -> pd.DataFrame:
    values = frame.drop(columns=line.columns).reset_index(drop=True)
    periods = pd.factorize(slots.of_row // slots.per_period)[0]
    steps = slots.of_row % slots.per_period
    again = [
        name
        for name, cells in values.items()
        if (counts_steps(name) and slots.per_period > 1 and is_constant_within(cells, steps))
        or (holds_times(cells) and (name == DATE or not is_constant_within(cells, periods)))
    ]
    if again:
        said.append(f"Left out {listing(again)}, for holding times too.")
    if len(again) == values.shape[1]:
        raise DataError("The series has times but no values. It needs a column to fold.")
    return values.drop(columns=again)


def _one_row_a_slot(
    values: pd.DataFrame, line: Timeline, slots: Slots, said: list[str]
) -> pd.DataFrame:
    """One row for each slot, in order. Numbers are averaged, and of labels the first stays."""
    if len(values) > 1 and (np.diff(slots.of_row) < 0).mean() > 0.5:
        said.append("The rows were put in order of time.")
    if pd.Index(slots.of_row).is_unique:
        return values.set_axis(slots.of_row).sort_index()
    rows = _without_copies(values, line, slots, said)
    rows = rows[np.argsort(slots.start[rows], kind="stable")]
    values = values.iloc[rows].set_axis(slots.of_row[rows])
    finer = len(np.unique(slots.start)) > values.index.nunique()
    if finer:
        said.append("Values within one step were averaged.")
    merged = values.groupby(level=0).first()
    for name, cells in values.items():
        if cells.dtype.kind in "iuf":
            groups = cells.groupby(level=0)
            if (differ := groups.min() < groups.max()).any():
                mean = groups.mean().where(differ, merged[name])
                merged[name] = mean if finer else _like(cells, mean)
    return merged


def _without_copies(
    values: pd.DataFrame, line: Timeline, slots: Slots, said: list[str]
) -> np.ndarray:
    """The rows that count, with a word on each kind of repeated time."""
    times = pd.Series(slots.start)
    shared = times[times.duplicated(keep=False)]
    if line.offset is None:
        by_clocks = repeated_hours(shared.to_numpy()) & (shared.map(shared.value_counts()) == 2)
    else:
        by_clocks = pd.Series(line.offset).groupby(times).transform("nunique")[shared.index] > 1
    others = shared[~by_clocks]
    copies = values.loc[others.index].set_index(others.to_numpy()).reset_index(names=[()])
    copies = others.index[copies.duplicated()]
    others = others.drop(copies)
    clashes = others[others.duplicated()].unique()
    if len(clashes) > max(1, _MOST_REPEATS * times.nunique()):
        raise DataError(
            f"{len(clashes):,} times have several rows, the first {spelt(clashes.min())}. If "
            f"another column gives the hour, name it, as in {option('time', ['date', 'hour'])}. "
            "If the table holds several series, give each its column first, as in "
            f"{option('pivot', ['time', 'site', 'load'])}."
        )
    if len(copies):
        said.append(f"Dropped {counted(len(copies), 'row')} that came twice.")
    if len(clashes):
        said.append(
            f"Averaged the differing rows of {counted(len(clashes), 'repeated time')}, the first "
            f"{spelt(clashes.min())}."
        )
    if by_clocks.any():
        said.append(
            "Averaged the hour that a clock change repeats, "
            f"first at {spelt(shared[by_clocks].min())}."
        )
    return times.index.drop(copies).to_numpy()


def _like(cells: pd.Series, made: pd.Series) -> pd.Series:
    """Give `made` the dtype of `cells`, rounded if those are integers."""
    known = cells.dropna()
    return (made.round() if (known % 1 == 0).all() else made).astype(cells.dtype)


def _with_skipped_hours(
    values: pd.DataFrame, line: Timeline, slots: Slots, said: list[str]
) -> pd.DataFrame:
    """Interpolate the hour that the clocks skip in spring."""
    numbers = values.select_dtypes("number").dropna(axis=1, how="all")
    blank = numbers.isna().all(axis=1).to_numpy() & (not numbers.empty)
    skipped = skipped_by_clocks(slots, line, values.index[blank].to_numpy())
    if not len(skipped):
        return values
    values = values.drop(index=skipped, errors="ignore")
    place = values.index.searchsorted(skipped)
    low, high = values.index[place - 1].to_numpy(), values.index[place].to_numpy()
    # Only the period's own values serve, so that no row learns from the next.
    own = skipped // slots.per_period
    before = values.iloc[place - (low // slots.per_period == own)].set_axis(skipped)
    after = values.iloc[place - (high // slots.per_period != own)].set_axis(skipped)
    made = before.copy()
    for name, cells in values.items():
        if cells.dtype.kind in "iuf" and not before[name].equals(after[name]):
            rise = after[name].astype(float) - before[name].astype(float)
            made[name] = _like(cells, before[name] + rise * (skipped - low) / (high - low))
    said.append(
        "Filled the hour that a clock change skips from its neighbours, "
        f"first at {spelt(slots.wall(skipped)[0])}."
    )
    return pd.concat([values, made]).sort_index()


def _whole_periods(
    values: pd.DataFrame, slots: Slots, period: str, said: list[str]
) -> pd.DataFrame:
    """Drop a first period that starts later than the others, and a last that ends earlier."""
    periods, steps = np.divmod(values.index.to_numpy(), slots.per_period)
    ends = pd.Series(steps).groupby(periods).agg(["min", "max"])
    inner = ends.iloc[1:-1]
    first, last = inner.median() if len(inner) else (steps.min(), steps.max())
    late, early = ends["min"].iloc[0] > first, ends["max"].iloc[-1] < last
    parts = np.unique(ends.index[[0, -1]][[late, early]])
    if len(parts) == len(ends):
        raise DataError(f"The series covers no whole {period}. Folding needs a longer one.")
    if len(parts):
        dates = " and ".join(spelt(wall)[:10] for wall in slots.wall(parts * slots.per_period))
        said.append(f"Left out the part {period}{'s' * (len(parts) > 1)} of {dates}.")
    if len(parts) == 2 and steps[0] == 1 and steps[-1] == 0 and slots.step < DAY:
        said.append("If each time is the end of its step, put 'end' in its column's name.")
    return values[~np.isin(periods, parts)]


def _side_by_side(values: pd.DataFrame, slots: Slots, period: str, said: list[str]) -> pd.DataFrame:
    """Turn one row a slot into one row a period."""
    row, periods = pd.factorize(values.index.to_numpy() // slots.per_period)
    place, steps = pd.factorize(values.index.to_numpy() % slots.per_period, sort=True)
    single = [name for name, cells in values.items() if is_constant_within(cells, row)]
    width = (values.shape[1] - len(single)) * len(steps)
    cure = f"Keep fewer columns, or average over longer steps, as in {option('step', '1h')}."
    if width > MOST_COLUMNS:
        raise DataError(f"Folding gives {width:,} columns, over {MOST_COLUMNS:,}. {cure}")
    require_memory(24 * len(periods) * (width + len(steps)), "Folding this series", cure)
    source = np.full((len(steps), len(periods)), -1)
    source[place, row] = np.arange(len(values))
    columns: list[tuple[Hashable, Any]] = [(DATE, moments(slots.wall(periods * slots.per_period)))]
    for name, cells in values.items():
        if name in single:
            columns.append((name, cells.groupby(row).first()))
        else:
            columns += [
                (_at_step(name, step), taken(cells, rows))
                for step, rows in zip(steps.tolist(), source, strict=True)
            ]
    if single and len(steps) > 1:
        said.append(f"Kept one column for {listing(single)}, constant within each {period}.")
    if len(steps) < slots.per_period:
        said.append(f"Only {len(steps):,} of a {period}'s {slots.per_period:,} steps ever occur.")
    if absent := periods[-1] - periods[0] + 1 - len(periods):
        said.append(f"There is no row for {counted(absent, period)} without data.")
    if (gaps := source < 0).any():
        first = slots.wall((periods * slots.per_period + steps[:, None])[gaps]).min()
        said.append(
            f"Gaps of {counted(gaps.sum(), 'step')} in {counted(gaps.any(axis=0).sum(), period)}, "
            f"the first at {spelt(first)}, are missing cells."
        )
    return joined(columns)


def taken(cells: pd.Series, rows: np.ndarray) -> pd.Series:
    """The cells at these positions, and a missing one for -1."""
    if cells.dtype.kind == "b" and (rows < 0).any():
        cells = cells.astype("boolean")
    return pd.Series(cells.array.take(rows, allow_fill=True))


def joined(columns: Sequence[tuple[Hashable, Any]]) -> pd.DataFrame:
    """A table of these columns, refused if two share a name."""
    frame = pd.DataFrame({place: cells for place, (_, cells) in enumerate(columns)})
    return as_frame(frame.set_axis([name for name, _ in columns], axis=1))


def _at_step(name: Hashable, step: int) -> str:
    family, index = split_name(name) or (name, ())
    return member_name(family, (*(index if isinstance(index, tuple) else (index,)), step))


@dataclass(frozen=True, eq=False)
class Slots:
    """Slots are steps of the wall clock, counted from a Monday's midnight."""

    of_row: np.ndarray
    start: np.ndarray  # Each row's start on the wall clock, in seconds since 1970.
    step: int
    per_period: int

    def wall(self, slots: np.ndarray) -> np.ndarray:
        return slots * self.step + _MONDAY


def find_slots(line: Timeline, period: str, step: Any) -> Slots:
    distinct = np.unique(line.wall)
    own = _own_step(distinct) if len(distinct) > 1 else DAY
    size = own if step is None else _seconds(step)
    if PERIODS[period] % size:
        raise DataError(
            f"A {period} does not divide into steps of {duration(size)}. Folding needs a series "
            f"with a regular step, or one to average over, as in {option('step', '1h')}."
        )
    if size < own and not (np.diff(distinct) <= size).any() and len(distinct) > 1:
        raise DataError(
            f"The series has a value every {duration(own)}, so it has none for steps of "
            f"{duration(size)}. Give a longer step, or none."
        )
    start = line.wall - own * line.marks_ends
    # A logger's 00:59:58 belongs to 01:00.
    slack = min(own, size, HOUR) // 20
    of_row = ((start + slack - _MONDAY) // size).astype(np.int64)
    return Slots(of_row, start, size, PERIODS[period] // size)


def skipped_by_clocks(slots: Slots, line: Timeline, blank: np.ndarray) -> np.ndarray:
    """The slots that have no row, or a `blank` one, because the clocks went forward."""
    present, first = np.unique(slots.of_row, return_index=True)
    filled = ~np.isin(present, blank)
    present, first = present[filled], first[filled]
    before = np.flatnonzero((np.diff(present) - 1) * slots.step == HOUR)
    if line.offset is not None:
        before = before[np.diff(line.offset[first])[before] == HOUR]
    elif len(before):
        before = before[skipped_hours(slots.wall(present[before] + 1))]
    return (present[before, None] + 1 + np.arange(HOUR // slots.step)).ravel()


def duration(length: int) -> str:
    units = ((DAY, "day"), (HOUR, "hour"), (60, "minute"), (1, "second"))
    size, unit = next((size, unit) for size, unit in units if length % size == 0)
    return counted(length // size, unit)


def _own_step(distinct: np.ndarray) -> int:
    """The series' step: the commonest gap, or the coarser one if it turns finer partway."""
    gaps = np.diff(distinct)
    usual = _USUAL_STEPS[np.abs(np.log(gaps[:, None] / _USUAL_STEPS)).argmin(axis=1)]
    gaps = np.where(np.abs(gaps / usual - 1) < 0.1, usual, gaps)
    sizes, counts = np.unique(gaps, return_counts=True)
    commonest = sizes[np.argmax(counts)]
    for size in sizes[(sizes > commonest) & (sizes <= HOUR) & np.isin(sizes, _USUAL_STEPS)][::-1]:
        breaks = np.flatnonzero(np.r_[True, gaps != size, True])
        if (np.diff(breaks).max() - 1) * size >= DAY - size:
            return int(size)
    return int(commonest)


def _seconds(step: Any) -> int:
    length = 0.0
    if isinstance(step, str):
        text = step.strip().lower()
        text = _STEP_WORDS.get(text, re.sub(r"(?<![a-z])d$", "D", text))
        text = text if text[:1].isdigit() else f"1{text}"
        try:
            length = pd.Timedelta(text).total_seconds()
        except ValueError:
            length = 0
    elif isinstance(step, timedelta | np.timedelta64 | pd.offsets.Tick):
        length = pd.Timedelta(step).total_seconds()
    if not length >= 1 or length % 1:
        raise DataError(f"step must be a length of time, such as '1h' or '30min', not {step!r}.")
    return int(length)
