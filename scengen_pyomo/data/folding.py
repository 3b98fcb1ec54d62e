"""Fold a time series into one row a period, with an indexed column for each quantity."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..support.errors import DataError, check_choice, counted, listing, notice, option
from ..support.runtime import require_memory
from .absences import Absent, all_periods, check_absent
from .coverage import cut_ends, lacking_values
from .families import member_name, split_name
from .quantities import is_named_rate, not_added
from .slots import PERIODS, Slots, duration, gaps_between, own_step, skipped_by_clocks, step_length
from .table import MOST_COLUMNS, as_frame
from .timeline import Timeline, counts_steps, find_timeline, holds_times, in_zone
from .timestamps import DAY, HOUR, WEEK, moments, repeated_hours, spelt

DATE = "date"
_MOST_REPEATS = 0.2  # Beyond this share of its times, the table holds several series.
_MOST_SHORT_STEPS = 0.1
_TILL_CLOCK = 60  # A log's times to the minute say nothing of the step that is wanted.


@dataclass(frozen=True)
class Folding:
    """The arguments of `fold`."""

    period: str
    time: Any = None
    step: Any = None
    zone: str | None = None
    how: str = "mean"
    absent: Absent = None

    def __post_init__(self) -> None:
        check_choice("period", self.period, PERIODS)
        check_choice("how", self.how, ("mean", "sum"))
        check_absent(self.absent)

    @property
    def adds(self) -> bool:
        return self.how == "sum"


@dataclass(frozen=True, eq=False)
class Placed:
    """The rows of a table, each placed in a slot."""

    frame: pd.DataFrame
    line: Timeline
    slots: Slots
    start: np.ndarray  # Each row's start on the wall clock, in seconds since 1970.
    of_row: np.ndarray
    is_log: bool  # Each row is an event, such as a sale, so that no row means 0.

    def take(self, rows: np.ndarray) -> Placed:
        offset = None if self.line.offset is None else self.line.offset[rows]
        line = replace(self.line, wall=self.line.wall[rows], offset=offset)
        start, of_row = self.start[rows], self.of_row[rows]
        return replace(self, frame=self.frame[rows], line=line, start=start, of_row=of_row)


def fold_frame(frame: pd.DataFrame, folding: Folding) -> pd.DataFrame:
    """Do the work of `fold`, and tell in one notice of all that was changed."""
    said: list[str] = []
    rows = placed(frame, folding, said)
    values = _quantities(rows, said)
    rates = _rates(values, rows, said) if folding.adds else []
    if rows.is_log:
        values = _added_up(values, rows, rates, folding.absent, said)
    else:
        values = _one_row_a_slot(values, rows, rates, folding.adds, said)
        values = _with_skipped_hours(values, rows, folding.adds, said)
    values = _whole_periods(values, rows.slots, said)
    folded = _side_by_side(values, rows.slots, said)
    summary = (
        f"Folded {counted(len(frame), 'row')}, timed by {listing(rows.line.columns)}, into "
        f"{counted(len(folded), folding.period)} in steps of {duration(rows.slots.step)}."
    )
    notice(" ".join([summary, *said]))
    return folded


def placed(frame: pd.DataFrame, folding: Folding, said: list[str], series: int = 1) -> Placed:
    """Find each row's slot, in a table that holds this many series. Remarks go into `said`."""
    line = in_zone(find_timeline(frame, folding.time), folding.zone)
    said += line.remarks
    if line.marks_ends:
        said.append("Each time was taken as the end of its step.")
    gaps = gaps_between(line.wall)
    own = own_step(gaps)
    is_log = folding.adds and folding.absent != "missing"
    is_log = is_log and (folding.absent == 0 or not _is_series(frame, gaps, series))
    if folding.step is not None:
        size = step_length(folding.step, folding.period)
    else:
        size = DAY if is_log and (own <= _TILL_CLOCK or not is_regular(gaps)) else own
    slots = Slots(folding.period, size)
    if size < own and len(gaps) and not (gaps <= size).any() and not folding.adds:
        raise DataError(
            f"The series has a value every {duration(own)}, so it has none for steps of "
            f"{duration(size)}. Give a longer step, or none."
        )
    start = line.wall - own * line.marks_ends
    # A logger's 00:59:58 belongs to 01:00, but a sale's does not.
    slack = 0 if is_log else min(own, size, HOUR) // 20
    rows = Placed(frame, line, slots, start, slots.of(start + slack), is_log)
    if not (kept := slots.has_slot(start + slack)).all():
        said.append(f"Left out {'week 53' if size == WEEK else '29 February'}.")
        rows = rows.take(kept)
    if rows.frame.empty:
        raise DataError(f"The series covers no whole {folding.period}. Folding needs a longer one.")
    if not folding.adds or own >= size:
        return rows
    if not is_log and is_regular(gaps):
        return _with_full_steps(rows, lacking_values(rows.start + slack, own, slots), said)
    if len(cut := cut_ends(rows.start, rows.of_row, own, slots)):
        said.append(
            f"The lines seem to cover only part of the step at "
            f"{' and '.join(map(spelt, slots.wall(cut)))}. If so, its sums are too low: leave its "
            "lines out."
        )
    return rows


def is_regular(gaps: np.ndarray) -> bool:
    """Whether most times are one step apart."""
    step = own_step(gaps)
    return not len(gaps) or ((step >= DAY or DAY % step == 0) and (gaps == step).mean() > 0.5)


def _is_series(frame: pd.DataFrame, gaps: np.ndarray, series: int) -> bool:
    """Whether the times are regular, and have about one row for each series. A log's do not."""
    full = (len(gaps) + 1) * series
    if not is_regular(gaps) or len(frame) < full * (1 - _MOST_REPEATS):
        return False
    most = full * (1 + _MOST_REPEATS)
    return len(frame) <= most or len(frame.drop_duplicates()) <= most


def _with_full_steps(rows: Placed, lacking: pd.DataFrame, said: list[str]) -> Placed:
    """Drop a first or last step that is only partly covered, and tell of others with gaps."""
    inner = lacking["all"].iloc[1:-1]
    # Where many steps lack a few values, as for holidays, the ends may lack as many.
    usual = inner[inner > 0].median() if (inner > 0).mean() > _MOST_SHORT_STEPS else 0
    cut = lacking["beyond"] > usual
    cut &= not cut.all()
    if len(short := lacking.index[(lacking["all"] > 0) & ~cut].to_numpy()):
        said.append(
            f"The sums of {counted(len(short), 'step')} lack some values, the first at "
            f"{spelt(rows.slots.wall(short)[0])}."
        )
    if len(ends := lacking.index[cut].to_numpy()):
        starts = " and ".join(map(spelt, rows.slots.wall(ends)))
        said.append(f"Left out the partly covered step at {starts}.")
    return rows.take(~np.isin(rows.of_row, ends))


def is_constant_within(cells: pd.Series, groups: np.ndarray) -> bool:
    """Whether no group has two different values. Missing cells do not count."""
    codes = pd.factorize(cells)[0]
    known, groups = codes[codes >= 0], groups[codes >= 0]
    one = np.zeros(groups.max(initial=0) + 1, dtype=codes.dtype)
    one[groups] = known
    return bool((one[groups] == known).all())


def _quantities(rows: Placed, said: list[str]) -> pd.DataFrame:
    """The columns that do not just tell the time."""
    slots = rows.slots
    values = rows.frame.drop(columns=rows.line.columns).reset_index(drop=True)
    periods = pd.factorize(rows.of_row // slots.per_period)[0]
    steps = rows.of_row % slots.per_period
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


def _rates(values: pd.DataFrame, rows: Placed, said: list[str]) -> list[Hashable]:
    """The columns to average while the others are added up, with a word on likely prices."""
    if pd.Index(rows.of_row).is_unique and not rows.is_log:
        return []
    if rates := not_added(values):
        said.append(f"Averaged {listing(rates)}, which the pivot did not take as amounts.")
    numbers = values.select_dtypes(["integer", "floating"]).columns.drop(rates)
    if named := [name for name in numbers if is_named_rate(name)]:
        said.append(f"Added up {listing(named)} too. Fold a price with {option('how', 'mean')}.")
    return rates


def _sums(values: pd.DataFrame, rates: list[Hashable]) -> pd.DataFrame:
    """One row for each slot in the index. A sum with a missing cell is missing."""
    numbers = values.select_dtypes(["integer", "floating"])
    sums = numbers.groupby(level=0).sum().mask(numbers.isna().groupby(level=0).any())
    if rates:
        groups = numbers[rates].groupby(level=0)
        sums[rates] = groups.mean().where(groups.min() < groups.max(), groups.first())
    others = values.drop(columns=numbers.columns).groupby(level=0).first()
    return pd.concat([sums, others], axis=1)[values.columns]


def _added_up(
    values: pd.DataFrame, rows: Placed, rates: list[Hashable], absent: Absent, said: list[str]
) -> pd.DataFrame:
    """A log's total for each slot, with 0 where it has no line."""
    sums, slots = _sums(values.set_axis(rows.of_row), rates), rows.slots
    numbers = sums.select_dtypes(["integer", "floating"]).drop(columns=rates)
    slot, item = np.nonzero(numbers.fillna(1).to_numpy(dtype=float))
    starts = slots.wall(sums.index.to_numpy())
    # A slot whose lines add up to nothing counts as an item of its own.
    idle = np.setdiff1d(np.arange(len(sums)), slot)
    every = all_periods(starts[np.r_[slot, idle]], np.r_[item, np.full(len(idle), -1)], absent)
    index = np.unique(slots.of(every[slots.has_slot(every)]))
    said.append("Lines within one step were added up, and a step without any is 0.")
    others = sums.drop(columns=numbers.columns).reindex(index, method="nearest")
    if rates:  # As in the pivot, a price stays until the next line.
        others[rates] = sums[rates].reindex(index, method="ffill").fillna(others[rates])
    return pd.concat([numbers.reindex(index, fill_value=0), others], axis=1)[values.columns]


def _one_row_a_slot(
    values: pd.DataFrame, rows: Placed, rates: list[Hashable], adds: bool, said: list[str]
) -> pd.DataFrame:
    """One row for each slot, in order. Numbers are averaged or added. Of labels the first stays."""
    if len(values) > 1 and (np.diff(rows.of_row) < 0).mean() > 0.5:
        said.append("The rows were put in order of time.")
    if pd.Index(rows.of_row).is_unique:
        return values.set_axis(rows.of_row).sort_index()
    kept = _without_copies(values, rows, "Added up" if adds else "Averaged", said)
    kept = kept[np.argsort(rows.start[kept], kind="stable")]
    values = values.iloc[kept].set_axis(rows.of_row[kept])
    finer = len(np.unique(rows.start)) > values.index.nunique()
    if finer and adds:
        said.append("Values within one step were added up.")
    elif finer:
        said.append(f"Values within one step were averaged. {option('how', 'sum')} adds them up.")
    if adds:
        return _sums(values, rates)
    merged = values.groupby(level=0).first()
    for name, cells in values.items():
        if cells.dtype.kind in "iuf":
            groups = cells.groupby(level=0)
            if (differ := groups.min() < groups.max()).any():
                mean = groups.mean().where(differ, merged[name])
                merged[name] = mean if finer else _like(cells, mean)
    return merged


def _without_copies(values: pd.DataFrame, rows: Placed, merged: str, said: list[str]) -> np.ndarray:
    """The rows that count, with a word on each kind of repeated time and how it is `merged`."""
    times, line = pd.Series(rows.start), rows.line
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
            f"{option('pivot', ['time', 'site', 'load'])}. If its lines are sales or the like, add "
            f"them up with {option('how', 'sum')}."
        )
    if len(copies):
        said.append(f"Dropped {counted(len(copies), 'row')} that came twice.")
    if len(clashes):
        said.append(
            f"{merged} the differing rows of {counted(len(clashes), 'repeated time')}, the first "
            f"{spelt(clashes.min())}."
        )
    if by_clocks.any():
        said.append(
            f"{merged} the hour that a clock change repeats, "
            f"first at {spelt(shared[by_clocks].min())}."
        )
    return times.index.drop(copies).to_numpy()


def _like(cells: pd.Series, made: pd.Series) -> pd.Series:
    """Give `made` the dtype of `cells`, rounded if those are integers."""
    known = cells.dropna()
    return (made.round() if (known % 1 == 0).all() else made).astype(cells.dtype)


def _with_skipped_hours(
    values: pd.DataFrame, rows: Placed, adds: bool, said: list[str]
) -> pd.DataFrame:
    """Interpolate the hour that the clocks skip in spring. As a sum, it is 0."""
    slots = rows.slots
    numbers = values.select_dtypes("number").dropna(axis=1, how="all")
    blank = numbers.isna().all(axis=1).to_numpy() & (not numbers.empty)
    skipped = skipped_by_clocks(slots, rows.of_row, rows.line, values.index[blank].to_numpy())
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
        if cells.dtype.kind in "iuf" and adds:
            made[name] = pd.Series(0, made.index, cells.dtype)
        elif cells.dtype.kind in "iuf" and not before[name].equals(after[name]):
            rise = after[name].astype(float) - before[name].astype(float)
            made[name] = _like(cells, before[name] + rise * (skipped - low) / (high - low))
    said.append(
        f"Filled the hour that a clock change skips {'with 0' if adds else 'from its neighbours'}, "
        f"first at {spelt(slots.wall(skipped)[0])}."
    )
    return pd.concat([values, made]).sort_index()


def _whole_periods(values: pd.DataFrame, slots: Slots, said: list[str]) -> pd.DataFrame:
    """Drop a first period that starts later than the others, and a last that ends earlier."""
    periods, steps = np.divmod(values.index.to_numpy(), slots.per_period)
    ends = pd.Series(steps).groupby(periods).agg(["min", "max"])
    ends["max"] -= slots.steps_in(ends.index.to_numpy())  # From the end, as months differ.
    inner, period = ends.iloc[1:-1], slots.period
    first, last = inner.median() if len(inner) else (steps.min(), ends["max"].max())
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


def _side_by_side(values: pd.DataFrame, slots: Slots, said: list[str]) -> pd.DataFrame:
    """Turn one row a slot into one row a period."""
    period = slots.period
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
    if (lacking := steps[:, None] >= slots.steps_in(periods)).any():
        said.append("The days that a shorter month lacks are missing cells.")
    if (gaps := (source < 0) & ~lacking).any():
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
