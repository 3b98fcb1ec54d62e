"""Columns that are not uncertain quantities: dates, row numbers and identifiers."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from ..data.families import families, resolved
from ..data.table import probability_column
from ..data.timestamps import are_packed_dates
from ..support.errors import listing, notice
from ..support.tolerances import PROBABILITY_SUM
from .layout import UNNAMED
from .patterns import is_clock, is_moment

_ID_NAME = re.compile(
    r"(.*[\W_])?(id|uuid|key)|id[\W_].*|index|idx|row(.?(no|nr|num|number))?|no\.|nr\.?|#", re.I
)
_TIME_NAME = re.compile(
    r"(.*[\W_])?(date|datum|day|time|timestamp|datetime|epoch|week|month|year)", re.I
)
_FEWEST_COUNTED_ROWS = 8
_FEWEST_UNIQUE_LABELS = 20


def bookkeeping_columns(frame: pd.DataFrame) -> dict[Hashable, str]:
    """The dates, row numbers and identifiers, each with its role. A scenario file has none."""
    shares = probability_column(frame.columns.tolist())
    numeric = shares is not None and frame[shares].dtype.kind in "if"
    if numeric and abs(frame[shares].sum() - 1) < PROBABILITY_SUM:
        return {}
    # A member of a family is a quantity, whatever its values look like.
    indexed = [family.values() for family in families(frame.columns).values() if len(family) > 1]
    members = set().union(*indexed)
    roles = {
        name: None if name in members and cells.notna().any() else _role(str(name), cells.dropna())
        for name, cells in frame.items()
        if name != shares
    }
    found = {name: role for name, role in roles.items() if role}
    if all(role != "dates" for role in found.values()) and len(found) == len(roles):
        return {}  # With nothing else in the table, these must be the data.
    return found


def named_counters(frame: pd.DataFrame) -> dict[Hashable, str]:
    """The row numbers and identifiers that their names give away."""
    named = [name for name in frame if _ID_NAME.fullmatch(str(name)) or _is_unnamed(str(name))]
    roles = {name: _role(str(name), frame[name].dropna()) for name in named}
    return {name: role for name, role in roles.items() if role and role != "dates"}


def without_counters(series: pd.DataFrame, time: object) -> pd.DataFrame:
    """A series without its `named_counters`, unless they give its time."""
    timing = resolved(time if isinstance(time, list | tuple) else [time], series.columns)
    counters = [name for name in named_counters(series) if name not in timing]
    if counters:
        notice(f"Left out {listing(counters)}, for only telling the rows apart.")
    return series.drop(columns=counters)


def without(frame: pd.DataFrame, roles: dict[Hashable, str]) -> pd.DataFrame:
    if roles:
        listed = ", ".join(f"{name!r} ({role})" for name, role in roles.items())
        notice(f"Set aside {listed}. To keep such a column, list it in columns= (--columns).")
    return frame.drop(columns=list(roles))


def _role(name: str, cells: pd.Series) -> str | None:
    if cells.empty:
        return "empty"
    if cells.dtype.kind == "M":
        return "dates"
    if cells.dtype.kind in "iuf":
        return _number_role(name, cells)
    labels = [str(label) for label in cells.unique()[:500]]
    if np.mean([is_moment(label) for label in labels]) >= 0.9:
        # A few times of day that recur, such as shifts, are labels.
        times = all(map(is_clock, labels))
        return None if times and not cells.is_unique else "dates"
    named = _ID_NAME.fullmatch(name) or _is_unnamed(name)
    if cells.is_unique and len(cells) >= (3 if named else _FEWEST_UNIQUE_LABELS):
        return "identifiers"
    return None


def _is_unnamed(name: str) -> bool:
    return name.startswith((UNNAMED, "Unnamed: "))


def _number_role(name: str, cells: pd.Series) -> str | None:
    """The role of a numeric column. Unique values need a telling name too, or to count rows."""
    values = cells.to_numpy(dtype=float)
    if len(values) < 2:
        return None
    whole, steps = bool((values % 1 == 0).all()), np.diff(values)
    named = bool(_ID_NAME.fullmatch(name)) or _is_unnamed(name)
    counts = (steps == 1).all() and values[0] in (0, 1)
    if counts and (named or len(values) >= _FEWEST_COUNTED_ROWS):
        return "row numbers"
    telling = len(values) >= _FEWEST_COUNTED_ROWS or _TIME_NAME.fullmatch(name) or _is_unnamed(name)
    if telling and are_packed_dates(cells):
        return "dates"
    if whole and named and cells.is_unique and (name.lower() != "index" or (steps > 0).all()):
        return "an unnamed index" if _is_unnamed(name) else "identifiers"
    in_order = (steps > 0).all() or (steps < 0).all()
    # Years, spreadsheet serial days and Unix times.
    timelike = in_order and len(values) > 2 and (values.min() >= 1900 or (steps == 1).all())
    return "dates" if timelike and _TIME_NAME.fullmatch(name) else None
