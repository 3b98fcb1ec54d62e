"""The covariates that the caller gives for the coming period, checked against the history."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..data.families import families, member_name, resolved
from ..data.names import matching
from ..data.table import find_column, require_column
from ..support.display import number
from ..support.errors import DataError, listing, notice, suggestion
from .encoding import holds_numbers
from .features import PowerTransform, principal_scores
from .history import History

_FLAGS = {"true": True, "yes": True, "false": False, "no": False}
_BEYOND = 0.02  # Of the range seen.
_FAR_BEYOND = 0.25  # Of the range seen.
_MOST_COMPARED_ROWS = 20_000


def by_column(given: Any, columns: pd.Index) -> dict[Hashable, Any]:
    """One value a column, with each family's list or dict spread over its members."""
    if isinstance(given, pd.DataFrame):
        if len(given) != 1:
            raise DataError(f"What is given must be one row, not {len(given):,}. Fold a series.")
        given = {name: cells.iloc[0] for name, cells in without_extras(given, columns).items()}
    if not isinstance(given, Mapping | pd.Series):
        raise DataError(
            "What is given must map columns to values, as in {'date': '2024-05-01'}, "
            f"and not be a {type(given).__name__}."
        )
    groups: dict[Any, dict[Any, Hashable]] = families(columns)
    values = {}
    for name, (_, value) in zip(resolved(given.keys(), columns), given.items(), strict=True):
        if name not in groups:
            require_column(name, [*columns, *groups])
            if np.ndim(value) or isinstance(value, Mapping):
                raise DataError(f"{name!r} is one column, so give it one value, not several.")
            values[name] = value
            continue
        members = groups[name]
        if isinstance(value, pd.Series) and value.index.isin(list(members)).all():
            value = value.to_dict()
        if isinstance(value, Mapping):
            for index, cell in value.items():
                values[find_column(members.get(index, member_name(name, index)), columns)] = cell
            continue
        cells = [value] * len(members) if np.ndim(value) == 0 else list(value)
        if len(cells) != len(members) or any(np.ndim(cell) for cell in cells):
            first, *_, last = [*members.values()] * 2
            raise DataError(
                f"{name!r} is given {len(cells)} values, but it has {len(members)} columns, "
                f"{first} to {last}. Give a value for each, with None where there is none."
            )
        values |= dict(zip(members.values(), cells, strict=True))
    return values


def without_extras(given: pd.DataFrame, columns: pd.Index) -> pd.DataFrame:
    """The columns of a given table that the history has too. It must have one of them."""
    known = [*columns, *families(columns)]
    meant = pd.Index(resolved(given.columns, columns))
    if meant.has_duplicates:
        raise DataError(f"{meant[meant.duplicated()][0]!r} is given twice. Keep one column.")
    extra = ~meant.isin(known)
    if extra.any() and not extra.all():
        notice(
            f"Left out the given {listing(meant[extra], 4)}, which the history lacks. "
            + suggestion(meant[extra][0], known)
        )
        return given.loc[:, ~extra]
    return given


def typed(value: Any, cells: pd.Series, kind: Any) -> Any:
    """The value as its column would hold it. Text is read, and a label must have occurred."""
    if pd.isna(value):
        return None
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if holds_numbers(cells, kind):
        read = _FLAGS.get(value.strip().lower(), value) if isinstance(value, str) else value
        try:
            amount = float(read)
        except (TypeError, ValueError):
            amount = np.nan
        if not np.isfinite(amount) or (cells.dtype.kind == "b" and amount not in (0, 1)):
            wanted = "true or false" if cells.dtype.kind == "b" else "a finite number"
            raise DataError(f"The given {cells.name!r} must be {wanted}, not {value!r}.")
        integer = cells.dtype.kind in "iu" and amount.is_integer()
        return bool(amount) if cells.dtype.kind == "b" else int(amount) if integer else amount
    labels = cells.dropna().unique().tolist()
    meant = matching(str(value), map(str, labels))
    for label in labels:
        if label == value or str(label) == meant:
            return label
    raise DataError(
        f"The given {cells.name!r} is {value!r}, a label that the history has never seen. "
        f"{suggestion(value, labels)} Give the most similar one, or leave it out."
    )


def as_column(value: Any, cells: pd.Series) -> pd.Series:
    """A column of this one value, with the dtype of `cells` if that can hold it exactly."""
    alone = pd.Series([np.nan if value is None else value])
    try:
        alike = pd.Series([value], dtype=cells.dtype)
    except (TypeError, ValueError, OverflowError):
        return alone
    exact = alike.isna().iloc[0] if value is None else alike.tolist() == [value]
    return alike if exact else alone


def report_novelty(history: History, given: Mapping[Hashable, Any]) -> None:
    """Tell of numbers outside the range seen, or in a combination far from every row."""
    names = [
        name
        for name in history.known
        if given[name] is not None and holds_numbers(history.frame[name], history.kinds.get(name))
    ]
    if not names:
        return
    seen = history.frame[names].to_numpy(dtype=float, na_value=np.nan)
    point = np.array([given[name] for name in names], dtype=float)
    low, high = np.fmin.reduce(seen), np.fmax.reduce(seen)
    outside = np.maximum(low - point, point - high) > _BEYOND * (high - low)
    for members in families(names).values():
        # One of many members is often a little past its own ends, but not past the family's.
        at = [names.index(name) for name in members.values()]
        apart = np.maximum(low - point, point - high)[at] > _FAR_BEYOND * (high - low)[at]
        ends = np.fmin.reduce(low[at]), np.fmax.reduce(high[at])
        outside[at] &= apart | (np.abs(point[at] - np.mean(ends)) > (0.5 + _BEYOND) * np.ptp(ends))
    found = [
        f"{names[k]!r} is {number(point[k])}, outside {number(low[k])} to {number(high[k])}"
        for k in np.flatnonzero(outside)
    ]
    if found:
        more = f"; and {len(found) - 3} more" if len(found) > 3 else ""
        found = ["; ".join(found[:3]) + more]
    elif len(names) > 1 and _is_remote(seen[-_MOST_COMPARED_ROWS:], point):
        found = [f"no row has such a combination of {listing(names, 4)}"]
    if found:
        notice(
            f"The given values are unlike any in the history: {found[0]}. The scenarios "
            "extrapolate, so check the values and their units."
        )


def _is_remote(seen: np.ndarray, point: np.ndarray) -> bool:
    """Whether the point's squared Mahalanobis distance is over twice that of any row."""
    rows = np.nan_to_num(PowerTransform.of(seen, 1).to(np.vstack([seen, point])))
    rows = principal_scores(rows, len(seen), max(2, len(seen) // 10))
    covariance = rows[:-1].T @ rows[:-1] / len(seen) + 1e-3 * np.eye(rows.shape[1])
    distances = (rows * np.linalg.solve(covariance, rows.T).T).sum(axis=1)
    return bool(distances[-1] > 2 * distances[:-1].max())
