"""Pivot a long table, with a line for each period and item, into one row a period."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..support.errors import DataError, counted, listing, notice, option
from ..support.runtime import require_memory
from .absences import Absent, all_periods
from .families import member_name, resolved
from .folding import DATE, Folding, is_constant_within, is_regular, joined, placed, taken
from .periods import YEAR
from .quantities import NOT_ADDED, is_named_amount, is_named_rate
from .slots import duration, gaps_between, own_step
from .table import MOST_CELLS, distinct_rows, plain_rows, require_column
from .timeline import find_timeline, holds_dates, holds_times
from .timestamps import DAY, moments, read_stamps, repeated_hours, skipped_hours, spelt

Pivot = Sequence[str | Sequence[str]]
_Kind = Literal["amount", "later amount", "rate", "description"]
_Clocks = Literal["average", "tell", "ignore"]  # What to do about an hour that the clocks repeat.

COUNT = "count"
_MOST_CLOCK_CHANGES = 0.2  # Of the lines. More repeats or gaps have another cause.
_GROWING = 0.3  # The least correlation of two amounts' ups and downs, within items.
_UNLIKELY = 0.05  # Below this chance, lines do not just happen to agree.
_MOST_ZEROS = 0.05  # A table with more lines of 0 does not leave its zeros out.
_FEWEST_DITTOS = 0.25  # Of the lines. Fewer empty cells are taken for mistakes.
_TO_ADD = "If it is an amount, list it first among the pivot's values."


@dataclass(frozen=True)
class _Roles:
    period: list[str]
    keys: list[str]
    values: list[str]


@dataclass(frozen=True, eq=False)
class _Periods:
    """The rows of the result."""

    cells: pd.DataFrame  # The period's columns, with a row for each period.
    of_line: np.ndarray


def is_plain(pivot: Pivot, columns: Any) -> bool:
    """Whether it names just a period, an item and any quantity, so that items name the columns."""
    groups = _groups(pivot, columns)
    single = all(isinstance(part, str) for part in pivot) and all(len(g) == 1 for g in groups)
    return single and len(groups) in (2, 3)


def pivoted(
    frame: pd.DataFrame, pivot: Pivot, absent: Absent = None, *, dated: bool = False
) -> pd.DataFrame:
    """Pivot the frame. A plain pivot keeps its period only if `dated`, and if that holds dates."""
    plain = is_plain(pivot, frame.columns)
    frame, roles = _checked(frame, pivot)
    periods = _periods(frame, roles, absent)
    counts = len(pivot) == 2
    clocks: _Clocks = "ignore" if counts else "tell" if plain and not dated else "average"
    columns, unadded = _wide(frame, roles, periods, absent, plain, clocks)
    if plain and not (dated and holds_times(frame[roles.period[0]])):
        return joined(columns)
    wide = joined([*periods.cells.items(), *columns])
    if unadded:
        wide.attrs[NOT_ADDED] = unadded
    return wide


def pivoted_by_step(
    frame: pd.DataFrame, pivot: Pivot, folding: Folding
) -> tuple[pd.DataFrame, Folding]:
    """Pivot into a row for each step of a `folding` that adds up, and say how to fold the result.

    A row for each of a till's timestamps would not fit in memory, and prices would be added up.
    """
    plain = is_plain(pivot, frame.columns)
    frame, roles = _checked(frame, pivot)
    said: list[str] = []
    timing = replace(folding, time=folding.time or roles.period)
    if len(pivot) == 2 and folding.absent is None:  # Lines that are counted are events.
        timing = replace(timing, absent=0)
    rows = placed(frame, timing, said, series=len(distinct_rows(frame[roles.keys])[0]))
    if said:
        notice(" ".join(said))
    starts = rows.slots.wall(rows.of_row)
    timed = [name for name in rows.line.columns if name not in (*roles.keys, *roles.values)]
    frame = rows.frame.drop(columns=[*roles.period, *timed]).assign(**{DATE: moments(starts)})
    roles = replace(roles, period=[DATE])
    every = np.unique(starts)
    if rows.is_log:
        every = all_periods(starts, _sparse_items(frame, roles), folding.absent)
    periods = _Periods(pd.DataFrame({DATE: moments(every)}), np.searchsorted(every, starts))
    columns, _ = _wide(frame, roles, periods, folding.absent, plain, "ignore")
    rest = Folding(folding.period, DATE, duration(rows.slots.step), how="sum", absent="missing")
    return joined([*periods.cells.items(), *columns]), rest


def _wide(
    frame: pd.DataFrame,
    roles: _Roles,
    periods: _Periods,
    absent: Absent,
    plain: bool,
    clocks: _Clocks,
) -> tuple[list[tuple[Hashable, Any]], list[str]]:
    """The columns of each value and those constant within each period, and the values not added."""
    columns: list[tuple[Hashable, Any]] = []
    unadded = []
    for value in roles.values:
        later = value != roles.values[0]
        keys = _deciding_keys(frame, roles, value) if later else roles.keys
        kind: _Kind = "amount"
        if keys != roles.keys or not _are_numbers(frame[[value]]):
            kind = "description"
        elif later:
            kind = "rate" if _is_rate(frame, roles, value) else "later amount"
        if kind in ("rate", "description"):
            unadded.append(value)
        if keys != roles.keys and _are_numbers(frame[[value]]):
            notice(
                f"Took {value!r} once for each {_named([*roles.period, *keys])}, as those lines "
                f"agree on it, and did not add it up. {_TO_ADD}"
            )
        own = _Roles(roles.period, keys, [value])
        items, cells = _spread(frame, own, periods, kind, absent, clocks)
        names = [
            str(item[0]) if plain else member_name(value, item) if item else value for item in items
        ]
        columns += zip(names, cells, strict=True)
    others = [] if plain else frame.columns.drop([*roles.period, *roles.keys, *roles.values])
    varying = [name for name in others if not is_constant_within(frame[name], periods.of_line)]
    for name in (name for name in others if name not in varying):
        own_cells = frame[name].groupby(periods.of_line).first()
        columns.append((name, taken(own_cells, own_cells.index.get_indexer(periods.cells.index))))
    if varying:
        notice(
            f"Left out {listing(varying)}, for varying within a {_named(roles.period)}. "
            "To keep such a column, list it among the pivot's values."
        )
    return columns, unadded


def pivot_columns(pivot: Pivot, columns: Any) -> list[str]:
    return [name for group in _groups(pivot, columns) for name in group]


def naming_columns(pivot: Pivot, columns: Any) -> list[str]:
    """The columns that are sure to name the periods and the items."""
    return [name for group in _groups(pivot, columns)[:2] for name in group]


def _groups(pivot: Pivot, columns: Any) -> list[list[Any]]:
    """The pivot's parts as lists of columns, spelt as the table spells them."""

    def group(part: str | Sequence[str]) -> list[Any]:
        if not isinstance(part, str):
            return resolved(part, columns)
        whole = resolved([part], columns)
        return whole if whole[0] in columns else resolved(part.split("+"), columns)

    return [] if isinstance(pivot, str) else [group(part) for part in pivot]


def _checked(frame: pd.DataFrame, pivot: Pivot) -> tuple[pd.DataFrame, _Roles]:
    """The columns' roles, and the lines, each with a period, its keys and something to add up."""
    roles = _roles(frame, pivot)
    if not roles.values:
        name = COUNT if COUNT not in frame else f"{COUNT} of lines"
        frame, roles = frame.assign(**{name: 1}), replace(roles, values=[name])
    return _with_keys(frame, roles).reset_index(drop=True), roles


def _with_keys(frame: pd.DataFrame, roles: _Roles) -> pd.DataFrame:
    """The lines that have an item, each with its period and its other keys."""
    *outer, item = naming = [*roles.period, *roles.keys]
    if not (empty := frame[naming].isna()).any(axis=None):
        return frame
    frame = frame.copy()
    # Reports name a date or a store only on the first of its lines.
    if dittos := [name for name in outer if empty[name].mean() >= _FEWEST_DITTOS]:
        frame[dittos] = frame[dittos].ffill()
    if empty[item].mean() <= 0.5:
        frame = frame[~empty[item]]
    for name in naming:
        if lines := frame.index[frame[name].isna()].tolist():
            raise DataError(
                f"Line {lines[0]} has no {name!r}, which the pivot needs"
                + (f", nor do {len(lines) - 1:,} more" if len(lines) > 1 else "")
                + f". Fill it in, or leave such lines out with {option('skip', lines[:10])}."
            )
        # The gaps had turned whole numbers into floats.
        if empty[name].any() and pd.api.types.is_float_dtype(frame[name]):
            frame[name] = frame[name].convert_dtypes()
    if dittos:
        notice(f"Took each empty cell of {listing(dittos)} as the one above.")
    if empty[item].any():
        notice(
            f"Left out {counted(empty[item].sum(), 'line')} with no {item!r}, from line "
            f"{empty[item].idxmax()} on."
        )
    return frame


def _periods(frame: pd.DataFrame, roles: _Roles, absent: Absent) -> _Periods:
    """The periods, in order where they tell the time, with the dates that have no line."""
    first, row = distinct_rows(frame[roles.period])
    cells = frame[roles.period].iloc[first].reset_index(drop=True)
    name, *more = roles.period
    if more or not holds_dates(cells[name]):
        return _in_order(cells, row)
    try:
        stamps = read_stamps(cells[name])
    except DataError:  # Dates that may be in either order still tell the periods apart.
        return _in_order(cells, row)
    if np.isnan(stamps.day).any():
        return _in_order(cells, row)
    if len(np.unique(np.nan_to_num(stamps.clock))) > 1:
        if not is_regular(gaps_between(stamps.wall)):
            notice(
                f"Each time in {name!r} is a period of its own. For each day's totals, fold the "
                f"result by day with {option('how', 'sum')}, as in --fold day --how sum."
            )
        return _in_order(cells, row)
    every = all_periods(stamps.day[row], _sparse_items(frame, roles), absent)
    adds_days = len(every) > len(np.unique(stamps.day))
    if adds_days or (np.diff(stamps.day) < 0).any():
        for doubt in stamps.doubts:
            notice(doubt)
    if adds_days:
        dates = moments(every)
        cells = pd.DataFrame({name: dates if cells[name].dtype.kind == "M" else dates.astype(str)})
    else:
        cells = cells.iloc[np.unique(stamps.day, return_index=True)[1]].reset_index(drop=True)
    return _Periods(cells, np.searchsorted(every, stamps.day)[row])


def _in_order(cells: pd.DataFrame, row: np.ndarray) -> _Periods:
    """The periods by their times or years. Others stay as they first occur."""
    names, numbered = list(cells), _are_numbers(cells)
    try:
        line = find_timeline(cells, None)
    except DataError:
        line = None
    order = np.arange(len(cells))
    if line is not None and set(line.columns) == set(names):
        times = line.wall if line.offset is None else line.wall - line.offset
        if (np.diff(times) < 0).any():
            order = np.argsort(times, kind="stable")
            for remark in line.remarks:
                notice(remark)
    elif numbered and cells[names[0]].astype(str).str.fullmatch(YEAR).all():
        order = cells.sort_values(names).index.to_numpy()
    elif (line is None and holds_dates(cells[names[0]])) or (
        numbered and not pd.MultiIndex.from_frame(cells).is_monotonic_increasing
    ):  # Week 1 may well follow week 52.
        notice(
            f"The order of {_named(names)} in time is not known, so the rows are in the order in "
            "which they first occur. To have them sorted, give dates, as in 2024-03-25."
        )
    return _Periods(cells.iloc[order].reset_index(drop=True), np.argsort(order)[row])


def _sparse_items(frame: pd.DataFrame, roles: _Roles) -> np.ndarray | None:
    """Each line's item, unless the table is not of the kind that leaves out lines of 0."""
    if not _are_numbers(frame[roles.values[:1]]):
        return None
    amounts = frame[roles.values[0]].dropna().astype(float)
    first, item = distinct_rows(frame[roles.keys])
    full = len(frame) == len(first) * len(frame[roles.period].drop_duplicates())
    measured = full and (amounts % 1).any()  # As prices are.
    return None if measured or (amounts == 0).mean() > _MOST_ZEROS else item


def _roles(frame: pd.DataFrame, pivot: Pivot) -> _Roles:
    """What the pivot's columns are for. Without values, lines are to be counted."""
    groups = _groups(pivot, frame.columns)
    names = [name for group in groups for name in group]
    flat = len(names) == len(groups) > 3
    if not (flat or len(groups) in (2, 3)) or not all(groups) or len(set(names)) < len(names):
        raise DataError(
            f"pivot takes three columns, as in {option('pivot', ['date', 'item', 'quantity'])}, or "
            f"three groups, as in {option('pivot', ['date', 'store+item', 'sold+price'])}. "
            "With the first two alone, it counts the lines."
        )
    for name in names:
        require_column(name, frame.columns)
    if not flat:
        return _Roles(groups[0], groups[1], groups[2] if len(groups) == 3 else [])
    # The keys end where they tell all lines apart, or where fractions begin.
    end = next(
        end
        for end in range(2, len(names))
        if end == len(names) - 1
        or (_are_numbers(frame[names[end:]]) and _ends_keys(frame, names[:end], names[end]))
    )
    notice(
        f"Took {listing(names[1:end])} as the pivot's keys, and {listing(names[end:])} as values."
    )
    return _Roles(names[:1], names[1:end], names[end:])


def _are_numbers(frame: pd.DataFrame) -> bool:
    return all(dtype.kind in "biuf" for dtype in frame.dtypes)


def _ends_keys(frame: pd.DataFrame, names: list[str], following: str) -> bool:
    return not frame.duplicated(names).any() or bool((frame[following].astype(float) % 1 > 0).any())


def _deciding_keys(frame: pd.DataFrame, roles: _Roles, value: str) -> list[str]:
    """The fewest keys that settle a value, as the store does for the rain."""
    lines = len(distinct_rows(frame[[*roles.period, *roles.keys]])[0])
    # Most lines of a till have a quantity of 1, so two of them often agree by chance.
    shares = frame[value].value_counts(normalize=True)
    agreeing = (shares**2).sum() if is_named_amount(value) else 0
    for count in range(len(roles.keys)):
        for keys in combinations(roles.keys, count):
            first, group = distinct_rows(frame[[*roles.period, *keys]])
            telling = len(first) < lines and agreeing ** (lines - len(first)) < _UNLIKELY
            if telling and is_constant_within(frame[value], group):
                return list(keys)
    return roles.keys


def _is_rate(frame: pd.DataFrame, roles: _Roles, value: str) -> bool:
    """Whether a value is like a price: never zero, steady, and not growing with the first value.

    With a line for each unit, a price and a revenue are the same numbers, so names count too.
    """
    if is_named_amount(value) or not _are_numbers(frame[roles.values[:1]]):
        return False
    pair = frame[[roles.values[0], value]].astype(float)
    item = distinct_rows(frame[roles.keys])[1]
    first, own = np.sign(pair.groupby(item).diff().fillna(0).to_numpy().T)  # Trends don't count.
    grows = first @ own > _GROWING * np.linalg.norm(first) * np.linalg.norm(own)
    if is_named_rate(value):
        return not grows
    if pair[value].median() == 1 and not (pair[value].dropna() % 1).any():  # A count of units.
        return False
    cells = pair[value].groupby(distinct_rows(frame[[*roles.period, *roles.keys]])[1])
    differs = (cells.nunique() > 1).sum() > (cells.size() > 1).sum() / 2
    return bool(first.any() and not (grows or differs) and (pair[value] != 0).all())


def _spread(
    frame: pd.DataFrame,
    roles: _Roles,
    periods: _Periods,
    kind: _Kind,
    absent: Absent,
    clocks: _Clocks,
) -> tuple[list[tuple[Hashable, ...]], list[pd.Series]]:
    """One value's items, and a column for each. Only amounts add up."""
    (value,), count = roles.values, len(periods.cells)
    first, item = distinct_rows(frame[roles.keys])
    cure = (
        f"Check the order of {listing([*roles.period, *roles.keys, value])}. For the totals of a "
        "log with times of day, add --fold day --how sum."
    )
    if count * len(first) > MOST_CELLS:
        raise DataError(f"Pivoting gives over {MOST_CELLS:,} cells. {cure}")
    require_memory(24 * count * len(first), "Pivoting this table", cure)
    cell = item * count + periods.of_line
    groups = frame[value].groupby(cell)
    if kind == "description":
        if not _are_numbers(frame[[value]]) and not is_constant_within(frame[value], cell):
            raise DataError(
                f"To pivot, {value!r} must hold numbers, or one label for each "
                f"{_named(roles.period)} and {_named(roles.keys)}."
            )
        merged = groups.first()
    elif kind == "rate":
        merged = groups.first().where(groups.nunique() < 2, groups.mean())
    else:
        merged = _added_up(frame, roles, cell, clocks)
    source = np.full((len(first), count), -1, dtype=np.int32)
    source.ravel()[merged.index] = np.arange(len(merged))
    lacking = source.size - len(merged)
    pairs = f"{counted(lacking, 'pair')} of {_named(roles.period)} and {_named(roles.keys)}"
    if kind == "rate" and (lacking or len(merged) < len(frame)):
        carried = ", and where there is no line it stays as in the row before"
        notice(
            f"Took {value!r} as a rate, such as a price: repeated lines are averaged"
            f"{'' if absent == 'missing' else carried}. {_TO_ADD}"
        )
    if kind == "later amount" and len(merged) < len(frame) and not is_named_amount(value):
        why = "It grows with the first value."
        why = why if is_named_rate(value) else "If it is a price, call it 'unit price'."
        notice(f"Took {value!r} as an amount, and added it up. {why}")
    fills = lacking and absent != "missing"
    if fills and kind == "rate":
        lines = pd.DataFrame(np.where(source < 0, np.nan, source).T)
        source = lines.ffill().bfill().to_numpy(dtype=np.int32).T
    elif fills and kind != "description":
        change = None
        if clocks != "ignore" and lacking <= _MOST_CLOCK_CHANGES * len(frame):
            lacking_item, lacking_period = np.nonzero(source < 0)
            change = _skipped_hour(
                frame, roles, periods.cells.iloc[lacking_period], first[lacking_item]
            )
        caution = " Those zeros tell that there was no line, so do not give it as known."
        notice(
            f"Took {value!r} as 0 for {pairs} with no line. If it is unknown there, as a price "
            f"would be, say {option('absent', 'missing')}."
            + _fold_instead(change)
            + (caution if kind == "later amount" else "")
        )
        source[source < 0] = len(merged)
        merged = pd.concat([merged, pd.Series([0], dtype=merged.dtype)])
    items = [tuple(keys.values()) for keys in plain_rows(frame[roles.keys].iloc[first])] or [()]
    return items, [taken(merged, rows) for rows in source]


def _added_up(frame: pd.DataFrame, roles: _Roles, cell: np.ndarray, clocks: _Clocks) -> pd.Series:
    """The total of the lines in each cell of the result."""
    (value,) = roles.values
    groups = frame[value].groupby(cell)
    merged, sizes = groups.sum(min_count=1), groups.size()
    twice = sizes > 1
    if not twice.any():
        return merged
    if blank := int((sizes - groups.count())[merged.notna()].sum()):
        notice(f"The sums leave out {counted(blank, 'line')} whose {value!r} is empty.")
    repeats = np.isin(cell, twice.index[twice])
    change = None if clocks == "ignore" else _clock_change(frame, roles, repeats)
    if change is not None and clocks == "average":
        notice(f"Averaged {value!r} over the hour that a clock change repeats, at {change}.")
        return merged.where(~twice, groups.mean())
    notice(
        f"Added up {len(frame) - len(merged):,} lines that repeat a {_named(roles.period)} "
        f"and {_named(roles.keys)}.{_fold_instead(change)}"
    )
    return merged


def _named(names: list[str]) -> str:
    return repr("+".join(map(str, names)))


def _fold_instead(change: str | None) -> str:
    cure = "In place of pivoting, fold(series, 'day') (--fold day) allows for them."
    return f" These look like clock changes, as at {change}. {cure}" if change else ""


def _times(frame: pd.DataFrame, roles: _Roles) -> np.ndarray | None:
    """The start of each line's step, if the period and the keys give one."""
    try:
        line = find_timeline(frame[[*roles.period, *roles.keys]], None)
    except DataError:
        return None
    if not (line.wall % DAY).any():
        return None
    return line.wall - own_step(gaps_between(line.wall)) if line.marks_ends else line.wall


def _clock_change(frame: pd.DataFrame, roles: _Roles, repeats: np.ndarray) -> str | None:
    wall = _times(frame, roles) if 0 < repeats.mean() < _MOST_CLOCK_CHANGES else None
    if wall is None or not repeated_hours(wall[repeats]).all():
        return None
    return spelt(wall[repeats].min())


def _skipped_hour(
    frame: pd.DataFrame, roles: _Roles, periods: pd.DataFrame, items: np.ndarray
) -> str | None:
    """The first absent pair that a clock change explains. Each item is given by a line."""
    absent = periods.reset_index(drop=True)
    absent[roles.keys] = frame[roles.keys].iloc[items].reset_index(drop=True)
    wall = _times(pd.concat([absent, frame[list(absent)]], ignore_index=True), roles)
    if wall is None or not (skipped := skipped_hours(wall[: len(absent)])).any():
        return None
    return spelt(wall[: len(absent)][skipped].min())
