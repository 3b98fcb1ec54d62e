"""Check whatever a caller passes as data, and turn it into rows with probabilities."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from ..support.errors import DataError, check_choice, listing, notice, option, suggestion
from ..support.tolerances import PROBABILITY_SUM
from .families import by_column, families, resolved

PROBABILITY = "probability"
MOST_CELLS = 200_000_000
MOST_COLUMNS = 20_000
_MOSTLY = 0.5  # Of a column's cells.
MISSING_CHOICES = ("error", "drop", "fill", "keep")

Missing = Literal["error", "drop", "fill", "keep"]
Kinds = Mapping[Any, str | Sequence[Any]]


@dataclass(frozen=True, eq=False)
class Table:
    """Rows, their positive weights that sum to 1, and the caller's overrides of column kinds.

    `identities` are the `Identities` that a forecast has restored in these rows, so that
    scenarios made from them keep the same ones.
    """

    frame: pd.DataFrame
    weights: np.ndarray
    kinds: Kinds = field(default_factory=dict)
    has_missing: bool = False
    identities: Any = None

    def __len__(self) -> int:
        return len(self.frame)

    def take(self, rows: np.ndarray) -> Self:
        weights = self.weights[rows]
        return replace(self, frame=self.frame.iloc[rows], weights=weights / weights.sum())


def as_table(
    data: Any, weights: Any = None, kinds: Kinds | None = None, missing: Missing = "error"
) -> Table:
    """Check the data and settle its weights and missing cells. Rows of weight zero go."""
    if isinstance(data, Table):
        return data
    check_choice("missing", missing, MISSING_CHOICES)
    frame, row_weights = split_weights(as_frame(data), weights)
    if row_weights is None:
        row_weights = np.ones(len(frame))
    elif not row_weights.all():
        frame, row_weights = frame[row_weights > 0], row_weights[row_weights > 0]
    kinds = by_column(kinds or {}, frame.columns)
    for name in kinds:
        require_column(name, frame.columns)
    frame, holes = find_holes(frame, missing)
    if holes is not None and missing == "drop":
        whole = ~holes.any(axis=1)
        if not whole.any():
            raise DataError("Every row has a missing cell, so dropping them leaves no rows.")
        notice(f"Dropped {np.sum(~whole):,} of {len(frame):,} rows for their missing cells.")
        frame, row_weights = frame[whole], row_weights[whole]
    elif holes is not None and missing == "fill":
        frame = _filled(frame, holes)
    row_weights = row_weights / row_weights.max()  # Huge weights must not overflow their sum.
    kept_holes = holes is not None and missing == "keep"
    identities = getattr(data, "_identities", None)
    return Table(frame, row_weights / row_weights.sum(), kinds, kept_holes, identities)


def as_frame(data: Any) -> pd.DataFrame:
    """A DataFrame with at least one row and one column, and no name used twice."""
    if isinstance(data, pd.DataFrame):
        frame = data
    elif hasattr(data, "to_frame"):  # A Series or a ScenarioSet.
        frame = data.to_frame()
    else:
        try:
            frame = pd.DataFrame(data)
        except (ValueError, TypeError) as error:
            raise DataError(
                "The data must be a DataFrame, a 2-D array or a file's path. "
                f"This {type(data).__name__} cannot be made into a table: {error}"
            ) from None
    if 0 in frame.shape:
        lacking = "columns" if len(frame) else "rows"
        raise DataError(f"The data has no {lacking}. It needs at least one row of values.")
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise DataError(f"More than one column is named {listing(repeated)}. Rename or drop one.")
    return frame


def require_column(name: Hashable, columns: Any) -> None:
    if name not in columns:
        members = families(columns)
        if name in members:
            example = next(iter(members[name].values()))
            raise DataError(f"{name!r} is a family of columns. Name one, such as {example!r}.")
        known = [*members, *columns]
        raise DataError(f"The data has no column {name!r}. {suggestion(name, known)}")


def find_column(name: Hashable, columns: Any) -> Any:
    """The column that `name` means, whatever its case, spaces and accents."""
    (column,) = resolved([name], columns)
    require_column(column, columns)
    return column


def probability_column(columns: Any) -> Hashable | None:
    return next((c for c in columns if isinstance(c, str) and c.lower() == PROBABILITY), None)


def split_weights(frame: pd.DataFrame, weights: Any) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Take the weights from the argument, or else from a `probability` column."""
    column = probability_column(frame.columns.tolist())
    if isinstance(weights, str):
        weights = find_column(weights, frame.columns)
    if column is not None and weights is not None and not _names(weights, column):
        raise DataError(
            f"The data has a {column!r} column and weights were given too. "
            "Drop or rename that column, or give no weights."
        )
    if isinstance(weights, str):
        column = weights
    if column is None:
        return frame, None if weights is None else checked_weights(weights, frame.index, "weights")
    values = checked_weights(frame[column], frame.index, f"column {column!r}")
    if weights is None and abs(values.sum() - 1) > PROBABILITY_SUM:
        notice(
            f"Column {column!r} sums to {values.sum():g} and is read as relative row weights. "
            "Rename it if it is an uncertain quantity."
        )
    return as_frame(frame.drop(columns=[column])), values


def _names(weights: Any, column: Hashable) -> bool:
    return isinstance(weights, str) and weights == column


def checked_weights(weights: Any, index: pd.Index, what: str) -> np.ndarray:
    """Valid row weights. They go by position, unless a Series has just the rows' labels."""
    rows = len(index)
    labelled = isinstance(weights, pd.Series) and len(weights) == rows and index.is_unique
    if labelled and index.isin(weights.index).all():
        weights = weights.reindex(index)
    try:
        values = np.array(weights, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"The {what} must hold one number for each row.") from None
    if values.shape != (rows,):
        raise DataError(f"The {what} must hold {rows} numbers, one a row, not {values.shape}.")
    bad = np.flatnonzero(~np.isfinite(values) | (values < 0))
    if len(bad):
        raise DataError(
            f"The {what} must be finite and not negative, but row {bad[0] + 1} has "
            f"{values[bad[0]]:g}. Correct or drop that row."
        )
    if not values.any():
        raise DataError(f"The {what} cannot be zero in every row.")
    return values


def find_holes(frame: pd.DataFrame, missing: Missing) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Mark missing and infinite cells, or refuse them. Infinite ones come back as missing."""
    dtypes = set(frame.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        floats = frame.select_dtypes("floating") if len(dtypes) > 1 else frame
        if np.isfinite(floats.to_numpy()).all():
            return frame, None
    infinite = np.zeros(frame.shape, dtype=bool)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "fO":
            infinite[:, position] = frame.iloc[:, position].isin([np.inf, -np.inf])
    holes = frame.isna().to_numpy() | infinite
    if not holes.any():
        return frame, None
    refused = holes if missing == "error" else infinite & (missing == "keep")
    if missing == "error" and len(empty := frame.columns[holes.all(axis=0)]) and len(frame) > 1:
        raise DataError(
            f"Column {empty[0]!r} has only missing cells, as when a spreadsheet's formulas have no "
            f"saved values. Leave it out, with {option('drop', [empty[0]])} when reading the table."
        )
    if refused.any():
        places = [
            f"{count:,} in column {name!r}"
            for name, count in zip(frame.columns, refused.sum(axis=0), strict=True)
            if count
        ]
        more = f", and more in {len(places) - 5} other columns" if len(places) > 5 else ""
        what = "missing or infinite" if infinite.any() else "missing"
        keep = "" if infinite.any() else f" {option('missing', 'keep')} keeps them as a state."
        sparse = frame.columns[refused.mean(axis=0) > _MOSTLY].tolist()[:5]
        leave_out = (
            f"A mostly empty column, such as one of notes, is best left out, with "
            f"{option('drop', sparse)} when reading the table. "
        )
        raise DataError(
            f"The data has {what} cells: {', '.join(places[:5])}{more}. "
            f"The first is in row {np.argmax(refused.any(axis=1)) + 1:,}. "
            f"{leave_out if sparse else ''}"
            f"{option('missing', 'drop')} drops their rows, and {option('missing', 'fill')} "
            f"fills them in from the other rows.{keep}"
        )
    return (frame.mask(infinite) if infinite.any() else frame), holes


def _filled(frame: pd.DataFrame, holes: np.ndarray) -> pd.DataFrame:
    frame = frame.copy()
    for name in frame.columns[holes.any(axis=0)]:
        known = frame[name].dropna()
        if known.empty:
            raise DataError(f"Column {name!r} has no value to fill its cells with. Drop it.")
        if known.dtype.kind in "iuf":  # The lower median is a value that occurs.
            value = known.sort_values().iloc[(len(known) - 1) // 2]
        else:
            value = known.value_counts().index[0]
        frame[name] = frame[name].fillna(value)
    notice(f"Filled {holes.sum():,} missing cells with their column's median or commonest label.")
    return frame


def distinct_rows(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The position where each distinct row first occurs, and each row's index into those."""
    key = np.zeros(len(frame), dtype=np.int64)
    count = 1
    for _, column in frame.items():
        if count == len(frame):
            break
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        key, seen = pd.factorize(key * len(levels) + codes)
        count = len(seen)
    return np.unique(key, return_index=True)[1], key


def plain_rows(frame: pd.DataFrame) -> list[dict[Any, Any]]:
    """Each row as a dict of plain Python values, with None for a missing cell."""
    columns = []
    for _, column in frame.items():
        values = column.tolist()
        if column.dtype.kind == "O" or column.hasnans:
            values = [_plain(value) for value in values]
        columns.append(values)
    names = frame.columns.tolist()
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


def _plain(value: Any) -> Any:
    if pd.isna(value) is True:
        return None
    return value.item() if isinstance(value, np.generic) else value


def telling_rows(frame: pd.DataFrame, most: int) -> np.ndarray:
    """A few rows that differ as much as rows can: each column's ends, then an even spread."""
    rows = [0, len(frame) - 1]
    for _, column in frame.iloc[:, : 4 * most].items():
        codes = column.to_numpy() if column.dtype.kind in "biuf" else pd.factorize(column)[0]
        if codes.dtype.kind in "biuf":
            rows += [int(np.argmin(codes)), int(np.argmax(codes))]
    ends = pd.unique(np.array(rows))[: max(2, most * 3 // 4)]
    spread = np.linspace(0, len(frame) - 1, most - len(ends) + 2).astype(int)
    return pd.unique(np.concatenate([ends, spread]))
