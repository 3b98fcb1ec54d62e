"""The history, checked and in time order, with its covariates and uncertain columns."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.columns import KINDS
from ..data.families import by_column, expanded
from ..data.table import (
    MISSING_CHOICES,
    Kinds,
    Missing,
    as_frame,
    find_column,
    find_holes,
    require_column,
    split_weights,
)
from ..data.timeline import with_index_columns
from ..files.opening import opened
from ..support.errors import DataError, check_choice, counted, listing, notice, option
from .dates import Dates, date_columns, read_dates

FEWEST_ROWS = 20


@dataclass(frozen=True, eq=False)
class History:
    """The rows to learn from. `known` names the covariates, other than the `time` column."""

    frame: pd.DataFrame
    weights: np.ndarray
    time: Hashable | None
    dates: Dates | None
    known: list[Hashable]
    kinds: Kinds
    missing: Missing

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def uncertain(self) -> list[Hashable]:
        settled = {self.time, *self.known}
        return [name for name in self.frame.columns if name not in settled]

    def without_knowing(self, names: Sequence[Hashable]) -> History:
        return replace(self, known=[name for name in self.known if name not in names])

    def take(self, rows: Any) -> History:
        dates = self.dates and self.dates.take(rows)
        return replace(self, frame=self.frame.iloc[rows], weights=self.weights[rows], dates=dates)


def open_history(data: Any, weights: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """The frame, with an index of dates as its first column, and the rows' weights."""
    frame, row_weights = split_weights(as_frame(opened(data)), weights)
    frame = with_index_columns(frame, "date")
    if row_weights is None:
        return frame, np.ones(len(frame))
    kept = row_weights > 0
    return frame[kept].reset_index(drop=True), row_weights[kept] / row_weights.max()


def read_history(
    frame: pd.DataFrame,
    weights: np.ndarray,
    known: Sequence[Hashable],
    time: Hashable | None,
    kinds: Kinds | None,
    missing: Missing,
) -> History:
    check_choice("missing", missing, MISSING_CHOICES)
    names = list(dict.fromkeys(expanded(known, frame.columns)))
    kinds = by_column(kinds or {}, frame.columns)
    if isinstance(time, list | tuple):
        raise DataError(f"time names one column here, not {listing(time)}. Fold the series first.")
    time = None if time is None else find_column(time, frame.columns)
    for name in [*names, *kinds]:
        require_column(name, frame.columns)
    for name, kind in kinds.items():
        if isinstance(kind, str):
            check_choice(f"The kind of column {name!r}", kind, KINDS)
    if time is None:
        time = next(iter(date_columns(frame, [name for name in names if name not in kinds])), None)
    if time is None and (unused := date_columns(frame, frame.columns.difference(list(kinds)))):
        notice(
            f"The dates in {unused[0]!r} are set aside, as they are not among what is known. "
            "Add them to use the calendar, the trend and recent values."
        )
        frame = frame.drop(columns=unused)
    # In the table's order, since the forest's draws go by position.
    names = list(frame.columns[frame.columns.isin([name for name in names if name != time])])
    history = History(frame, weights, time, None, names, kinds, missing)
    if not history.uncertain:
        raise DataError("Every column is known, which leaves nothing uncertain. Give fewer.")
    if time is None:
        return history
    dates, order = read_dates(frame[time])
    return replace(history.take(order), dates=dates)


def unstated(history: History, given: Any) -> list[Hashable]:
    """The covariates that have no value in `given`, unless being missing is a state of theirs."""
    blank = [name for name in history.known if pd.isna(given[name])]
    return [name for name in blank if history.missing != "keep" or not history.frame[name].hasnans]


def settled(history: History) -> History:
    """Apply `missing` to the uncertain columns. Filling waits until the cells are used."""
    frame, checked = history.frame, history.uncertain
    floats = frame.select_dtypes("floating").columns
    find_holes(frame[checked].sort_index(), history.missing)
    if np.isinf(frame[floats].to_numpy(dtype=float, na_value=np.nan)).any():
        frame = frame.replace({name: {np.inf: np.nan, -np.inf: np.nan} for name in floats})
    history = replace(history, frame=frame)
    whole = frame[checked].notna().all(axis=1).to_numpy()
    if history.missing == "drop" and not whole.all():
        notice(f"Dropped {np.sum(~whole):,} of {len(frame):,} rows for their missing cells.")
        return history.take(whole)
    if history.missing == "fill" and not whole.all():
        notice(f"Filled the missing cells of {np.sum(~whole):,} rows from the rows before them.")
    return history


def require_rows(count: int, where: str, cure: str) -> None:
    if count < FEWEST_ROWS:
        raise DataError(
            f"The history is too short: it has {counted(count, 'row')}{where}, and "
            f"learning from it takes at least {FEWEST_ROWS}. {cure}"
        )


def filled(frame: pd.DataFrame) -> pd.DataFrame:
    """Each missing cell takes the last value before it, or else the first after."""
    frame = frame.ffill().bfill()
    if len(empty := frame.columns[frame.iloc[0].isna()]):
        raise DataError(
            f"Column {empty[0]!r} has no value in the history. Leave it out, with "
            f"{option('drop', [empty[0]])}."
        )
    return frame
