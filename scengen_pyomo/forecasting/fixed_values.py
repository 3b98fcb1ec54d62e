"""Rules that hang on a flag, a label or the calendar: a closed shop sells nothing."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from .encoding import EncodedHistory

_MOST_LEVELS = 31
# How likely the rows may be to agree by chance. Zero is the value that such rules mostly have.
_CHANCE_OF_ZERO, _CHANCE = 5e-3, 1e-4
_EXPECTED_MEETINGS = 10


@dataclass(frozen=True, eq=False)
class Key:
    """A value for each row. `column` is its place among the cells if it is itself uncertain."""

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
    """Those that are known come first."""
    few = (cells.counts > 1) & (cells.counts <= _MOST_LEVELS)
    keys = [Key(time, places.astype(float), calendar=True) for places in cycles.values()]
    for place in np.flatnonzero(few & ~cells.uncertain).tolist():
        keys.append(Key(cells.names[place], cells.values[:, place]))
    for place in np.flatnonzero(few & cells.uncertain & cells.discrete).tolist():
        keys.append(Key(cells.names[place], cells.values[:, place], place))
    return keys


def find_fixed_values(cells: EncodedHistory, keys: list[Key], learned: int) -> list[FixedValues]:
    """Flags and labels that are both uncertain need none, as they stay together in their rows."""
    pins = []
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
            zero &= elsewhere ** (spells if key.calendar else count) < _CHANCE_OF_ZERO
            zero &= (spells > 1) | (not key.calendar)  # One shut August is no rule.
            sure = zero | ((spells > 2) & (elsewhere ** (spells - 1.0) < _CHANCE))
            if sure.any():
                pins.append(FixedValues(key, level, likely[sure], values[sure]))
    return list(_unless_flagged(pins, cells.values[:learned]))


def _unless_flagged(pins: list[FixedValues], seen: np.ndarray) -> Iterator[FixedValues]:
    """Where a known flag explains the calendar's rule, the flag decides: a Sunday may open."""
    explained = np.isnan(seen)
    for pin in (pin for pin in pins if pin.key.column is None and not pin.key.calendar):
        explained[np.ix_(pin.key.values[: len(seen)] == pin.level, pin.columns)] = True
    for pin in pins:
        inside = np.ix_(pin.key.values[: len(seen)] == pin.level, pin.columns)
        kept = ~(explained[inside].all(axis=0) & pin.key.calendar)
        if kept.any():
            yield FixedValues(pin.key, pin.level, pin.columns[kept], pin.values[kept])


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
