"""Values that a flag, a label or the calendar fixes, as a closed shop sells nothing."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from .encoding import EncodedHistory

_MOST_LEVELS = 31
# How likely the rows may be to agree by chance. Zero is by far the commonest fixed value.
_CHANCE_OF_ZERO = 5e-3
_CHANCE = 1e-4
_EXPECTED_MEETINGS = 10


@dataclass(frozen=True, eq=False)
class Key:
    """A column that may fix others. `column` is its place in the encoding if it is uncertain."""

    name: Hashable
    values: np.ndarray
    column: int | None = None
    calendar: bool = False


@dataclass(frozen=True, eq=False)
class FixedValues:
    """Where the key has this level, these columns always had these values."""

    key: Key
    level: float
    columns: np.ndarray
    values: np.ndarray


def keys_of(cells: EncodedHistory, time: Hashable, cycles: dict[str, np.ndarray]) -> list[Key]:
    """The calendar's cycles and the columns with few values. Known ones come first."""
    few = (cells.counts > 1) & (cells.counts <= _MOST_LEVELS)
    keys = [Key(time, places.astype(float), calendar=True) for places in cycles.values()]
    for place in np.flatnonzero(few & ~cells.uncertain).tolist():
        keys.append(Key(cells.names[place], cells.values[:, place]))
    for place in np.flatnonzero(few & cells.uncertain & cells.discrete).tolist():
        keys.append(Key(cells.names[place], cells.values[:, place], place))
    return keys


def find_fixed_values(cells: EncodedHistory, keys: list[Key], learned: int) -> list[FixedValues]:
    """Find the columns that are constant under a key's level, beyond what chance explains."""
    fixings = []
    for key in keys:
        open_columns = cells.uncertain if key.column is None else cells.amounts
        columns = np.flatnonzero(open_columns & (cells.counts > 1))
        levels = list(_levels(key, learned))
        for level, inside in levels:
            rows = np.flatnonzero(inside)
            likely = columns[~_varies(cells.values[np.ix_(rows[:16], columns)])]
            likely = likely[~_varies(cells.values[np.ix_(rows, likely)])]
            if not len(likely):
                continue
            seen = cells.values[:learned, likely]
            values, count = np.fmax.reduce(seen[inside]), (~np.isnan(seen[inside])).sum(axis=0)
            elsewhere = ((seen[~inside] == values).sum(axis=0) + 0.5) / (np.sum(~inside) + 1)
            # Rows that follow each other may agree through a value that seldom changes.
            spells = np.minimum(1 + np.count_nonzero(np.diff(rows) > 1), count)
            zero = (values == 0) & cells.numeric[likely] & ((count > 2) | (len(levels) == 2))
            # Of many slow sellers one will miss every Tuesday, while a closure empties most.
            tries = 1 if 2 * zero.sum() >= len(columns) else len(columns)
            zero &= elsewhere ** (spells if key.calendar else count) < _CHANCE_OF_ZERO / tries
            zero &= (spells > 1) | (not key.calendar)  # One shut August proves nothing.
            sure = zero | ((spells > 2) & (elsewhere ** (spells - 1.0) < _CHANCE / tries))
            if sure.any():
                fixings.append(FixedValues(key, level, likely[sure], values[sure]))
    return list(_unless_flagged(fixings, cells.values[:learned]))


def _unless_flagged(fixings: list[FixedValues], seen: np.ndarray) -> Iterator[FixedValues]:
    """Drop the calendar's fixed values where a known flag explains them: a Sunday may open."""
    explained = np.isnan(seen)
    for fixing in (
        fixing for fixing in fixings if fixing.key.column is None and not fixing.key.calendar
    ):
        explained[np.ix_(fixing.key.values[: len(seen)] == fixing.level, fixing.columns)] = True
    for fixing in fixings:
        inside = np.ix_(fixing.key.values[: len(seen)] == fixing.level, fixing.columns)
        kept = ~(explained[inside].all(axis=0) & fixing.key.calendar)
        if kept.any():
            yield FixedValues(fixing.key, fixing.level, fixing.columns[kept], fixing.values[kept])


def possible_rows(
    cells: EncodedHistory, keys: list[Key], rows: np.ndarray, period: int
) -> np.ndarray:
    """Which rows have no label or flag that the period's known ones rule out."""
    possible = np.ones(len(rows), dtype=bool)
    for given in (key for key in keys if key.column is None and not key.calendar):
        alike = given.values[rows] == given.values[period]
        for key in (key for key in keys if key.column is not None):
            levels, codes = np.unique(key.values[rows], return_inverse=True)
            met = np.bincount(codes, alike, len(levels))
            expected = np.bincount(codes) * alike.mean()
            left = possible & ~((met == 0) & (expected >= _EXPECTED_MEETINGS))[codes]
            possible = left if left.sum() >= _EXPECTED_MEETINGS else possible
    return possible


def _levels(key: Key, learned: int) -> Iterator[tuple[float, np.ndarray]]:
    seen = key.values[:learned]
    for level in np.unique(seen[~np.isnan(seen)]):
        yield level, seen == level


def _varies(values: np.ndarray) -> np.ndarray:
    return np.fmin.reduce(values) < np.fmax.reduce(values)
