"""Pivot a long table, with a line for each period and item, into one row a period."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..support.errors import DataError, counted, listing, notice, option
from .families import member_name
from .folding import is_constant_within, joined, taken
from .table import MOST_CELLS, distinct_rows, plain_rows, require_column
from .timeline import find_timeline, holds_times
from .timestamps import DAY, repeated_hours, skipped_hours, spelt

Pivot = Sequence[str | Sequence[str]]
_Kind = Literal["amount", "later amount", "rate", "description"]

_GROWING = 0.3  # The least correlation of two amounts' ups and downs, within items.


@dataclass(frozen=True)
class _Roles:
    period: list[str]
    keys: list[str]
    values: list[str]


def is_plain(pivot: Pivot, columns: Any) -> bool:
    """Whether it names just a period, an item and a quantity, so that items name the columns."""
    return len(pivot) == 3 and all(
        isinstance(part, str) and (part in columns or "+" not in part) for part in pivot
    )


def pivoted(frame: pd.DataFrame, pivot: Pivot, *, dated: bool = False) -> pd.DataFrame:
    """Pivot the frame. A plain pivot keeps its period only if `dated`, and if that holds dates."""
    roles, plain = _roles(frame, pivot), is_plain(pivot, frame.columns)
    _check_cells(frame, roles, plain)
    first, row = distinct_rows(frame[roles.period])
    keep_period = not plain or (dated and holds_times(frame[roles.period[0]]))
    columns = [(name, taken(frame[name], first)) for name in roles.period if keep_period]
    for value in roles.values:
        later = value != roles.values[0]
        keys = _deciding_keys(frame, roles, value) if later else roles.keys
        kind: _Kind = "amount" if keys == roles.keys else "description"
        if later and kind == "amount":
            kind = "rate" if _is_rate(frame, roles, value) else "later amount"
        own = _Roles(roles.period, keys, [value])
        items, cells = _spread(frame, own, kind, plain and not dated)
        names = [
            str(item[0]) if plain else member_name(value, item) if item else value for item in items
        ]
        columns += zip(names, cells, strict=True)
    others = [] if plain else frame.columns.drop([*roles.period, *roles.keys, *roles.values])
    varying = [name for name in others if not is_constant_within(frame[name], row)]
    columns += [(name, frame[name].groupby(row).first()) for name in others if name not in varying]
    if varying:
        notice(
            f"Left out {listing(varying)}, for varying within a {_named(roles.period)}. "
            "To keep such a column, list it among the pivot's values."
        )
    return joined(columns)


def pivot_columns(pivot: Pivot, columns: Any) -> list[str]:
    return [name for group in _groups(pivot, columns) for name in group]


def _groups(pivot: Pivot, columns: Any) -> list[list[str]]:
    return [
        ([part] if part in columns else part.split("+")) if isinstance(part, str) else list(part)
        for part in ([] if isinstance(pivot, str) else pivot)
    ]


def _roles(frame: pd.DataFrame, pivot: Pivot) -> _Roles:
    groups = _groups(pivot, frame.columns)
    names = [name for group in groups for name in group]
    flat = len(names) == len(groups) > 3
    if not (flat or len(groups) == 3) or not all(groups) or len(set(names)) < len(names):
        raise DataError(
            f"pivot takes three columns, as in {option('pivot', ['date', 'item', 'quantity'])}, or "
            f"three groups, as in {option('pivot', ['date', 'store+item', 'sold+price'])}."
        )
    for name in names:
        require_column(name, frame.columns)
    if not flat:
        return _Roles(*groups)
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


def _check_cells(frame: pd.DataFrame, roles: _Roles, plain: bool) -> None:
    whole = [*roles.period, *roles.keys, *(roles.values if plain else ())]
    if not _are_numbers(frame[roles.values]) or frame[whole].isna().any(axis=None):
        raise DataError(
            f"To pivot, {listing(roles.values)} must hold numbers, and {listing(whole)} no empty "
            "cell."
        )


def _deciding_keys(frame: pd.DataFrame, roles: _Roles, value: str) -> list[str]:
    """The fewest keys that settle a value, as the store does for the rain."""
    lines = len(distinct_rows(frame[[*roles.period, *roles.keys]])[0])
    for count in range(len(roles.keys)):
        for keys in combinations(roles.keys, count):
            first, group = distinct_rows(frame[[*roles.period, *keys]])
            if len(first) < lines and is_constant_within(frame[value], group):
                return list(keys)
    return roles.keys


def _is_rate(frame: pd.DataFrame, roles: _Roles, value: str) -> bool:
    """Whether a value is like a price: never zero, steady, and not growing with the first value."""
    pair = frame[[roles.values[0], value]].astype(float)
    item = distinct_rows(frame[roles.keys])[1]
    first, own = np.sign(pair.groupby(item).diff().fillna(0).to_numpy().T)  # Trends don't count.
    grows = first @ own > _GROWING * np.linalg.norm(first) * np.linalg.norm(own)
    cells = pair[value].groupby(distinct_rows(frame[[*roles.period, *roles.keys]])[1])
    differs = (cells.nunique() > 1).sum() > (cells.size() > 1).sum() / 2
    return bool(first.any() and not (grows or differs) and (pair[value] != 0).all())


def _spread(
    frame: pd.DataFrame, roles: _Roles, kind: _Kind, always_add: bool
) -> tuple[list[tuple[Hashable, ...]], list[pd.Series]]:
    """One value's items, and a column for each. Only amounts add up."""
    (value,) = roles.values
    periods, row = distinct_rows(frame[roles.period])
    first, item = distinct_rows(frame[roles.keys])
    if len(periods) * len(first) > MOST_CELLS:
        raise DataError(
            f"Pivoting gives over {MOST_CELLS:,} cells. Check the order of "
            f"{listing([*roles.period, *roles.keys, value])}."
        )
    cell = item * len(periods) + row
    groups = frame[value].groupby(cell)
    adds = kind in ("amount", "later amount")
    merged = groups.sum(min_count=1) if adds else groups.first()
    source = np.full(len(first) * len(periods), -1)
    source[merged.index] = np.arange(len(merged))
    if kind == "rate":
        merged = merged.where(groups.nunique() < 2, groups.mean())
        if len(merged) < max(len(source), len(frame)):
            notice(
                f"Took {value!r} as a rate, such as a price: repeated lines are averaged, and "
                "where there is no line it stays as in the row before."
            )
        lines = pd.DataFrame(np.where(source < 0, np.nan, source).reshape(len(first), -1).T)
        source = lines.ffill().bfill().to_numpy(dtype=int).T
    if adds:
        twice = groups.size() > 1
        change = _clock_change(frame, roles, np.isin(cell, twice.index[twice]))
        if change is not None and not always_add:
            merged = merged.where(~twice, groups.mean())
            notice(f"Averaged {value!r} over the hour that a clock change repeats, at {change}.")
        elif twice.any():
            notice(
                f"Added up {len(frame) - len(merged):,} lines that repeat a {_named(roles.period)} "
                f"and {_named(roles.keys)}.{_fold_instead(change)}"
            )
        if (absent := np.flatnonzero(source < 0)).size:
            change = _skipped_hour(
                frame, roles, periods[absent % len(periods)], first[absent // len(periods)]
            )
            caution = " Those zeros tell that there was no line, so do not give it as known."
            notice(
                f"Took {value!r} as 0 for {counted(len(absent), 'pair')} of "
                f"{_named(roles.period)} and {_named(roles.keys)} with no line."
                + _fold_instead(change)
                + (caution if kind == "later amount" else "")
            )
            source[absent] = len(merged)
            merged = pd.concat([merged, pd.Series([0], dtype=merged.dtype)])
    items = [tuple(keys.values()) for keys in plain_rows(frame[roles.keys].iloc[first])] or [()]
    return items, [taken(merged, rows) for rows in source.reshape(len(first), -1)]


def _named(names: list[str]) -> str:
    return repr("+".join(map(str, names)))


def _fold_instead(change: str | None) -> str:
    cure = "In place of pivoting, fold(series, 'day') (--fold day) allows for them."
    return f" These look like clock changes, as at {change}. {cure}" if change else ""


def _times(frame: pd.DataFrame, roles: _Roles) -> np.ndarray | None:
    """Each line's time, if the period and the keys give one."""
    try:
        line = find_timeline(frame[[*roles.period, *roles.keys]], None)
    except DataError:
        return None
    return line.wall if (line.wall % DAY).any() else None


def _clock_change(frame: pd.DataFrame, roles: _Roles, repeats: np.ndarray) -> str | None:
    wall = _times(frame, roles) if 0 < repeats.mean() < 0.2 else None
    if wall is None or not repeated_hours(wall[repeats]).all():
        return None
    return spelt(wall[repeats].min())


def _skipped_hour(
    frame: pd.DataFrame, roles: _Roles, periods: np.ndarray, items: np.ndarray
) -> str | None:
    """The first absent pair that a clock change explains. Each is given by two of the lines."""
    if len(periods) > 0.2 * len(frame):
        return None
    absent = frame[roles.period].iloc[periods].reset_index(drop=True)
    absent[roles.keys] = frame[roles.keys].iloc[items].reset_index(drop=True)
    wall = _times(pd.concat([absent, frame[list(absent)]], ignore_index=True), roles)
    if wall is None or not (skipped := skipped_hours(wall[: len(absent)])).any():
        return None
    return spelt(wall[: len(absent)][skipped].min())
