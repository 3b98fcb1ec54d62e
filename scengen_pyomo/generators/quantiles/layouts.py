"""Bring a quantile forecast to one layout: a line for each uncertain column, a column a level."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...data.families import member_name
from ...data.timeline import holds_dates
from ...data.timestamps import read_stamps
from ...support.errors import DataError, listing, notice
from .levels import PROPHET, Level, read_levels, require_clear

UNNAMED = "y"  # What statsforecast and Prophet call the quantity.
# How such a file is read: levels in the header would pass for data, and one line for a total.
AS_FORECAST: dict[str, Any] = {"header": 1, "totals": "keep"}
_LEVEL_NAMES = {"quantile", "quantiles", "level", "q", "tau", "alpha", "percentile", "probability"}
_POINT_NAMES = ("predictions", "prediction", "forecast", "point forecast", "point", "mean")
_ID_NAMES = {"unique_id", "item_id", "id", "item", "sku", "product", "series", "column", "name"}
_TIME_NAMES = {"ds", "timestamp", "date", "time", "step", "horizon", "hour", "period"}
_SPELLINGS = "0.1, 'P10', 'q10', '10%', 'lo-80' or 'yhat_lower'"
_MOST_LEVELS_UNASKED = 25


def quantile_table(given: Any, family: str | None = None) -> pd.DataFrame:
    """The quantiles, by uncertain column and rising level. A level that a line lacks is NaN."""
    frame = _with_levels_across(_as_frame(given))
    levels = read_levels(frame.columns)
    require_clear(levels)
    owners = _by_owner(frame, levels)
    if set(PROPHET) <= set(levels):
        notice(
            "Took yhat_lower and yhat_upper as the 10% and 90% quantiles, which is Prophet's "
            "default. For another interval_width, rename them to their levels, such as 0.025."
        )
    used = [label for labels in owners.values() for label in labels.values()]
    items, times = _keys(frame.drop(columns=[*levels, *used]))
    if len(owners) > 1 and "unique_id" in frame:
        raise DataError(
            f"The forecast has the quantiles of several models: {listing(owners, 4)}. Keep the "
            "columns of one."
        )
    parts = []
    for owner, labels in owners.items():
        part = pd.DataFrame({level: _numbers(frame[labels[level]]) for level in labels})
        several = len(owners) > 1
        names = _names(items, times, owner if several else family, owner)
        part = part.set_axis(pd.Index(names, dtype=object, tupleize_cols=False))
        has_point = 0.5 in labels and labels[0.5] not in levels
        parts.append(_without_outlying_points(part) if has_point else part)
    table = pd.concat(parts).sort_index(axis=1)
    if table.index.has_duplicates:
        raise DataError(
            f"The forecast has several lines for {table.index[table.index.duplicated()][0]!r}. "
            "Keep one, or add a column that tells them apart, such as the date."
        )
    return table


def holds_levels(frame: pd.DataFrame) -> bool:
    """Whether a table has levels, across or down, as a quantile forecast needs."""
    try:
        _with_levels_across(_as_frame(frame))
    except DataError:
        return False
    return True


def names_levels(frame: pd.DataFrame) -> bool:
    """Whether a column is named as a level, or lists levels as text or as `quantile` does."""
    if any(level not in (0, 0.5, 1) for _, level in read_levels(frame.columns).values()):
        return True
    columns = [
        *frame.items(),
        *((name, frame.index.unique(name)) for name in frame.index.names if name),
    ]
    return any(
        len(read_levels(cells.unique())) == cells.nunique() > 1
        for name, cells in columns
        if str(name).casefold() in _LEVEL_NAMES
        or (cells.dtype.kind == "O" and _spans_median(read_levels(cells.unique())))
    )


def looks_like_quantiles(frame: pd.DataFrame) -> bool:
    """Whether a table has a few columns named as levels, whose cells rise with those."""
    levels = read_levels(frame.select_dtypes("number").columns)
    rising = sorted(levels, key=lambda label: levels[label].level)
    if not 2 <= len(rising) <= _MOST_LEVELS_UNASKED or not _spans_median(levels):
        return False
    return bool((frame[rising].diff(axis=1).iloc[:, 1:] >= 0).all(axis=None))


def _as_frame(given: Any) -> pd.DataFrame:
    if isinstance(given, str | os.PathLike):
        from ...files.reading import read_table

        given = read_table(given, **AS_FORECAST)
    if isinstance(given, pd.Series):
        given = given.to_frame(UNNAMED if given.name is None else given.name)
    elif isinstance(given, Mapping):
        try:
            given = pd.DataFrame(dict(given))
        except ValueError:
            given = None
    if not isinstance(given, pd.DataFrame) or given.empty:
        raise DataError(
            "The quantiles must be a table, with a line for each uncertain column and a column "
            "for each level, or a dict such as {'demand': {0.1: 80, 0.5: 100, 0.9: 130}}."
        )
    if isinstance(given.columns, pd.MultiIndex):
        given = given.set_axis(["_".join(map(str, parts)) for parts in given.columns], axis=1)
    if given.columns.has_duplicates:
        twice = given.columns[given.columns.duplicated()][0]
        raise DataError(f"The forecast has two columns called {twice!r}. Keep one.")
    # An index of plain numbers only counts the lines, as after a filter.
    if given.index.names == [None] and given.index.dtype.kind in "iu":
        return given
    names = [
        f"index {k}" if n is None or n in given else n for k, n in enumerate(given.index.names)
    ]
    return given.rename_axis(names).reset_index()


def _spans_median(levels: dict[Hashable, Level]) -> bool:
    found = {level for _, level in levels.values()}
    return bool(found - {0, 0.5, 1}) and min(found) <= 0.5 <= max(found)


def _with_levels_across(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its levels as columns, if they run down one of its columns."""
    named = [name for name in frame if str(name).casefold() in _LEVEL_NAMES]
    across = read_levels(frame.columns)
    if _spans_median(across) and not named:
        return frame
    words = [name for name in frame if frame[name].dtype.kind not in "iufM"]
    for name in [*named, *words, frame.columns[0]]:
        labels = frame[name].unique()
        levels = read_levels(labels)
        plain = name in named or frame[name].dtype.kind not in "iu"
        if plain and _spans_median(levels) and (name in words or len(levels) == len(labels)):
            return _pivoted(frame, name)
    if _spans_median(across):
        return frame
    raise DataError(
        "The forecast needs quantiles on both sides of the median, or the median and one more, "
        f"with their levels spelt as in {_SPELLINGS}. Its columns are {listing(frame.columns)}."
    )


def _pivoted(frame: pd.DataFrame, level: Hashable) -> pd.DataFrame:
    """A long table made wide. Each column of numbers that is no key holds quantiles."""
    keys = [name for name in frame if name != level and _is_key(frame[name])]
    values = [name for name in frame if name != level and name not in keys]
    if not values or frame.duplicated([*keys, level]).any():
        raise DataError(
            f"The forecast needs one number for each level in {level!r} and each uncertain "
            "column. Drop the repeated lines, or name the column that tells them apart 'item'."
        )
    if not keys:
        return frame.set_index(level).T.rename_axis("name").reset_index()
    long = frame.set_index([*keys, level])[values].rename_axis(columns="column").stack()
    wide = long.unstack(level).reindex(long.index.droplevel(level).unique())
    return (wide.droplevel("column") if len(values) == 1 else wide).reset_index()


def _by_owner(frame: pd.DataFrame, levels: dict[Hashable, Level]) -> dict[str, dict[float, Any]]:
    """Each model's or quantity's columns by level. A point forecast stands in for a median."""
    owners: dict[str, dict[float, Any]] = {}
    for label, (owner, level) in levels.items():
        if (other := owners.setdefault(owner, {}).setdefault(level, label)) != label:
            raise DataError(f"Both {other!r} and {label!r} are the level {level:g}. Keep one.")
    # A lone column such as `price_max` is no forecast.
    owners = {owner: labels for owner, labels in owners.items() if set(labels) - {0, 0.5, 1}}
    by_name = {str(name).casefold(): name for name in frame.select_dtypes("number")}
    for owner, labels in owners.items():
        choices = [owner.casefold(), *(_POINT_NAMES if len(owners) == 1 else ())]
        if point := [by_name[name] for name in choices if name in by_name]:
            labels.setdefault(0.5, point[0])
    return owners


def _without_outlying_points(table: pd.DataFrame) -> pd.DataFrame:
    """Blank each point forecast that cannot be the median, so that the given quantiles stay."""
    below, above = table.loc[:, table.columns < 0.5], table.loc[:, table.columns > 0.5]
    outside = (table[0.5] < below.max(axis=1)) | (table[0.5] > above.min(axis=1))
    if outside.any():
        notice(
            f"The point forecast of {listing(table.index[outside], 4)} is not between the "
            "quantiles next to the median, so only the quantiles are used."
        )
        table = table.copy()
        table[0.5] = np.where(outside, np.nan, table[0.5])
    return table


def _is_key(cells: pd.Series) -> bool:
    if cells.dtype.kind in "iuf":
        return str(cells.name).casefold() in _ID_NAMES | _TIME_NAMES
    return pd.api.types.infer_dtype(cells) not in ("floating", "mixed-integer-float", "empty")


def _keys(others: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The columns that say what a line is about, and the steps of those that say when."""
    keys = [name for name in others if _is_key(others[name])]
    if len(others) > 1 and (not keys or others.duplicated(keys).any()):
        keys += list(others.select_dtypes("integer").columns.difference(keys, sort=False)[:1])
    if blank := [name for name in keys if others[name].hasnans]:
        raise DataError(f"A line of the forecast has no {blank[0]!r}. Fill it in, or drop it.")
    times = others[[]].copy()
    for name in keys:
        cells = others[name]
        if cells.dtype.kind in "iu" and str(name).casefold() in _TIME_NAMES - {"ds", "date"}:
            times[name] = cells
        elif str(name).casefold() in _TIME_NAMES or (
            cells.dtype.kind not in "iu" and holds_dates(cells)
        ):
            times[name] = _steps(cells)
    items = others[[name for name in keys if name not in times]]
    # One item still has a name, while one date is no index.
    varying = items.loc[:, items.nunique() > 1]
    return varying if varying.shape[1] else items.iloc[:, :1], times.loc[:, times.nunique() > 1]


def _steps(cells: pd.Series) -> np.ndarray:
    """Each time's place among the distinct ones, from 0."""
    if cells.dtype.kind not in "iufM":
        stamps = read_stamps(cells)
        times = stamps.wall - np.nan_to_num(stamps.offset)
        if not np.isfinite(times).all():
            return pd.factorize(cells)[0]
        cells = pd.Series(times)
    return pd.factorize(cells, sort=True)[0]


def _names(items: pd.DataFrame, times: pd.DataFrame, family: str | None, owner: str) -> list[Any]:
    """Each line's uncertain column: `bun`, or `bun[0]` at several times, or `demand[bun,0]`."""
    if family is None and items.shape[1] == 1:
        heads, keys = items.iloc[:, 0].tolist(), times
    elif len(items) > 1 and not items.shape[1] + times.shape[1]:
        return [line if family is None else member_name(family, line) for line in items.index]
    else:
        head = family or (UNNAMED if owner in ("", "yhat") else owner)
        heads, keys = [head] * len(items), pd.concat([items, times], axis=1)
    if not keys.shape[1]:
        return heads
    indices = keys.itertuples(index=False, name=None)
    return [member_name(head, index) for head, index in zip(heads, indices, strict=True)]


def _numbers(cells: pd.Series) -> np.ndarray:
    numbers = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (wrong := ~np.isfinite(numbers) & cells.notna().to_numpy()).any():
        raise DataError(
            f"The quantiles in {cells.name!r} must be finite numbers, and one is "
            f"{cells[wrong].tolist()[0]!r}. Correct it, or leave the cell empty."
        )
    return numbers
