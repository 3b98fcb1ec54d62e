"""Telling the user what the data has and the scenarios have lost: rare events, and rules."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence

import numpy as np
import pandas as pd

from ..support.errors import listing, notice
from .equations import rules_of
from .table import Table

# Looking at every pair of columns of a very wide table would outlast generating.
_MOST_RULE_COLUMNS, _MOST_EQUATION_COLUMNS = 64, 256
_SCREENED_ROWS = 1_000
_FEWEST_ROWS_FOR_A_RULE = 20
_MOST_EVENT_LABELS = 30
_FAR_OUT = 4.0


def report_losses(table: Table, scenarios: pd.DataFrame) -> None:
    if len(scenarios) == 1:
        return
    numeric = np.array([dtype.kind in "biuf" for dtype in table.frame.dtypes])
    names = table.frame.columns[numeric].tolist()
    data, made = (
        (frame if numeric.all() else frame.loc[:, numeric]).to_numpy(dtype=float, na_value=np.nan).T
        for frame in (table.frame, scenarios)
    )
    events = _lost_labels(table.frame.loc[:, ~numeric], scenarios) + _lost_extremes(
        names, data, made
    )
    if events:
        notice(
            f"Too rare for {len(scenarios)} scenarios, and so in none of them: "
            f"{_some(events)}. If that matters, pin such a row (pin=, --pin), ask for more "
            "scenarios, or use the selection method, which keeps what matters to the model."
        )
    if len(table) < _FEWEST_ROWS_FOR_A_RULE or len(names) > _MOST_EQUATION_COLUMNS:
        return
    rules = [
        f"a fixed sum or linear equation ties {listing(rule.names)}"
        for rule in rules_of(table)
        if rule.broken(scenarios).any()
    ]
    if not rules and 1 < len(names) <= _MOST_RULE_COLUMNS:
        if table.has_missing:
            whole = np.flatnonzero(~np.isnan(data).any(axis=1))
            names, data, made = [names[j] for j in whole], data[whole], made[whole]
        rules = _broken_pairs(names, data, made)
    if rules:
        notice(
            f"Some scenarios break a rule that holds in every row: {_some(rules)}. If the "
            "model relies on it, use the selection or sampling method, which take whole rows."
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


def _lost_extremes(names: list[Hashable], data: np.ndarray, made: np.ndarray) -> list[str]:
    """A column that no longer varies, or whose extreme is far beyond the scenarios' range."""
    low, high = np.fmin.reduce(data, axis=1), np.fmax.reduce(data, axis=1)
    least, most = np.fmin.reduce(made, axis=1), np.fmax.reduce(made, axis=1)
    extremes = np.where(high - most >= least - low, high, low)
    lost = np.maximum(high - most, least - low) > _FAR_OUT * (most - least)
    return [f"{names[j]!r} = {extremes[j]:g}" for j in np.flatnonzero(lost)]


def _broken_pairs(names: list[Hashable], data: np.ndarray, made: np.ndarray) -> list[str]:
    """One column never above another, zero whenever it is, or never non-zero along with it."""
    sample = data[:, :: max(1, data.shape[1] // _SCREENED_ROWS)]
    tests: dict[str, Callable[..., np.ndarray]] = {
        "{!r} is at most {!r}": np.greater,
        "{!r} is 0 whenever {!r} is": lambda a, b: (a != 0) & (b == 0),
        "{!r} and {!r} are never both non-zero": lambda a, b: (a != 0) & (b != 0),
    }
    found: dict[frozenset[int], str] = {}
    for wording, breaks in tests.items():
        few = made[:, :200]
        suspects = breaks(few[:, None], few[None]).any(axis=2)
        suspects &= ~breaks(sample[:, None, :64], sample[None, :, :64]).any(axis=2)
        for a, b in np.argwhere(suspects).tolist():
            # It is a rule only if chance would often have broken it.
            by_chance = breaks(sample[a], np.roll(sample[b], sample.shape[1] // 3)).mean()
            if a != b and by_chance * data.shape[1] >= 8 and not breaks(data[a], data[b]).any():
                found.setdefault(frozenset((a, b)), wording.format(names[a], names[b]))
    return list(found.values())
