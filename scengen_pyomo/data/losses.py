"""Tell the user what the data has and the scenarios have lost: rare events, and identities."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from ..support.errors import IdentityNotice, RareEventNotice, listing, notice
from .equations import LinearSystem, as_numbers, equations_of
from .identities import VIOLATIONS, find_pairs
from .table import Table

# Looking at every pair of columns of a very wide table would outlast generating.
_MOST_PAIRED_COLUMNS = 64
_MOST_EQUATION_COLUMNS = 256
_MOST_CHECKED_SCENARIOS = 200
_FEWEST_ROWS_FOR_AN_IDENTITY = 20
_MOST_EVENT_LABELS = 30
_FEW_VALUES = 8  # A column with no more values is taken to record events, and not an amount.
_FAR_OUT = 4.0  # In ranges of the usual values.
_EVENT_CURE = (
    "If that matters, pin such a row (pin=, --pin), ask for more scenarios, or use the selection "
    "method, which keeps what matters to the model."
)
_IDENTITY_CURE = (
    "If the model relies on it, use the selection or sampling method, which take whole rows."
)


def report_losses(
    table: Table,
    scenarios: pd.DataFrame,
    averaged: Collection[Hashable] = (),
    event_cure: str = _EVENT_CURE,
    identity_cure: str = _IDENTITY_CURE,
) -> None:
    """Give a notice for each kind of loss. No spread was asked for in the `averaged` columns."""
    if len(scenarios) == 1:
        return
    numeric = np.array([dtype.kind in "biuf" for dtype in table.frame.dtypes])
    names = table.frame.columns[numeric].tolist()
    data, made = (
        as_numbers(frame if numeric.all() else frame.loc[:, numeric])
        for frame in (table.frame, scenarios)
    )
    events = _lost_labels(table.frame.loc[:, ~numeric], scenarios)
    events += _lost_extremes(names, data, made, averaged)
    if events:
        notice(
            f"Too rare for {len(scenarios)} scenarios, and so in none of them: {_some(events)}. "
            + event_cure,
            RareEventNotice,
        )
    if len(table) < _FEWEST_ROWS_FOR_AN_IDENTITY or len(names) > _MOST_EQUATION_COLUMNS:
        return
    broken = _broken_equations(table, scenarios)
    if not broken and 1 < len(names) <= _MOST_PAIRED_COLUMNS:
        broken = _broken_pairs(names, data, made[:_MOST_CHECKED_SCENARIOS])
    if broken:
        notice(
            f"Some scenarios break an identity that holds in every row: {_some(broken)}. "
            + identity_cure,
            IdentityNotice,
        )


def _some(findings: Sequence[str]) -> str:
    return "; ".join(findings[:3]) + (f"; and {len(findings) - 3} more" if findings[3:] else "")


def _lost_labels(labels: pd.DataFrame, scenarios: pd.DataFrame) -> list[str]:
    found = []
    for name, column in labels.items():
        if pd.api.types.infer_dtype(column) in ("decimal", "floating", "mixed-integer-float"):
            continue
        seen = column.dropna().unique()
        lost = [
            label
            for label in seen[: _MOST_EVENT_LABELS + 1]
            if not (scenarios[name] == label).any()
        ]
        if lost and len(seen) <= _MOST_EVENT_LABELS:
            found.append(f"{name!r} = {listing(lost, 3)}")
    return found


def _lost_extremes(
    names: list[Hashable], data: np.ndarray, made: np.ndarray, averaged: Collection[Hashable]
) -> list[str]:
    """The extremes that lie far beyond the scenarios' range.

    A few scenarios may lie close together by design. So an amount's extreme must also be far out
    for the data, by the range of its middle 80%.
    """
    low, high = np.fmin.reduce(data), np.fmax.reduce(data)
    least, most = np.fmin.reduce(made), np.fmax.reduce(made)
    extremes = np.where(high - most >= least - low, high, low)
    beyond, found = np.maximum(high - most, least - low), []
    for j in np.flatnonzero(beyond > _FAR_OUT * (most - least)):
        cells = data[~np.isnan(data[:, j]), j]
        if len(pd.unique(cells)) <= _FEW_VALUES or (
            names[j] not in averaged
            and beyond[j] > _FAR_OUT * np.ptp(np.quantile(cells, [0.1, 0.9]))
        ):
            found.append(f"{names[j]!r} = {extremes[j]:g}")
    return found


def _broken_equations(table: Table, scenarios: pd.DataFrame) -> list[str]:
    return [
        f"a fixed sum or linear equation ties {listing(equation.names)}"
        for equation in equations_of(table)
        if LinearSystem.of([equation], equation.names)
        .violated(as_numbers(scenarios[list(equation.names)]), clearly=True)
        .any()
    ]


def _broken_pairs(names: list[Hashable], data: np.ndarray, made: np.ndarray) -> list[str]:
    found: dict[frozenset[int], str] = {}
    for relation, violates in VIOLATIONS.items():
        suspects = np.asarray(violates(made[:, :, None], made[:, None, :]).any(axis=0))
        for a, b in find_pairs(relation, data, suspects).tolist():
            found.setdefault(frozenset((a, b)), relation.format(names[a], names[b]))
    return list(found.values())
