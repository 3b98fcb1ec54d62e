"""Splitting a table into groups that each get their own scenarios.

Pinned rows, and rows that share a pattern of missing cells, are such groups. A group's
scenarios take the group's probability, so every mean stays as right as it is within the groups.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..data.table import Table, distinct_rows
from ..scenarios import ScenarioSet
from ..support.errors import notice
from ..support.runtime import require_memory
from ..support.tolerances import SAME_PROBABILITY

Maker = Callable[[Table, int], ScenarioSet]
# Gives a frame back the columns that are missing throughout its group.
Completion = Callable[[pd.DataFrame], pd.DataFrame]


def apportion(probabilities: np.ndarray, size: int, least: int = 0) -> np.ndarray:
    """Whole counts of at least `least` that sum to `size`, by largest remainder."""
    quotas = probabilities / probabilities.sum() * size
    counts = np.maximum(np.floor(quotas + SAME_PROBABILITY).astype(np.int64), least)
    while counts.sum() > size:
        counts[np.argmax(np.where(counts > least, counts - quotas, -np.inf))] -= 1
    counts[np.argsort(np.round(counts - quotas, 9), kind="stable")[: size - counts.sum()]] += 1
    return counts


def own_distribution(table: Table, size: int, equal: bool = False) -> ScenarioSet | None:
    """The data itself, if `size` scenarios can hold it exactly. Spare ones repeat rows."""
    head = table.frame.iloc[: 2 * size + 50, :12]
    if len(distinct_rows(head)[0]) > size:  # Nearly always settled here, at no cost.
        return None
    firsts, group = distinct_rows(table.frame)
    if len(firsts) > size:
        return None
    mass = np.bincount(group, table.weights)
    require_memory(
        40 * size * table.frame.shape[1], f"Making {size:,} scenarios", "Ask for fewer scenarios."
    )
    copies = apportion(mass, size, least=1)
    probabilities = np.repeat(mass / copies, copies)
    if equal and not np.allclose(probabilities, 1 / size, rtol=SAME_PROBABILITY, atol=0):
        return None
    return ScenarioSet(
        table.frame.iloc[np.repeat(firsts, copies)],
        None if equal else probabilities,
        missing="keep",
    )


def around_pinned(table: Table, size: int, pinned: np.ndarray, make: Maker) -> ScenarioSet:
    """The pinned rows with their own weights, after scenarios made from the other rows."""
    if not len(pinned):
        return make(table, size)
    if len(pinned) == len(table):
        return own_distribution(table, size) or make(table, size)
    rest = make(table.take(np.setdiff1d(np.arange(len(table)), pinned)), size - len(pinned))
    kept = table.weights[pinned]
    frame = pd.concat([rest.values, table.frame.iloc[pinned]])
    return ScenarioSet(
        frame, np.append(rest.probabilities * (1 - kept.sum()), kept), missing="keep"
    )


def by_missing_pattern(
    table: Table, size: int, make: Callable[[Table, int, Completion], ScenarioSet], equal: bool
) -> ScenarioSet:
    """Scenarios in which cells are missing together just as in the data."""
    if not table.has_missing:
        return make(table, size, lambda frame: frame)
    holes = table.frame.isna().to_numpy()
    firsts, group = distinct_rows(pd.DataFrame(holes))
    patterns = holes[firsts]
    if len(patterns) > size:
        notice(
            f"Cells are missing in {len(patterns):,} patterns, and {size} scenarios can show only "
            "the commonest. Rows with another pattern count towards the nearest of those."
        )
        common = patterns[np.argsort(-np.bincount(group, table.weights), kind="stable")[:size]]
        distances = patterns.astype(float) @ ~common.T + (~patterns).astype(float) @ common.T
        patterns, group = common, np.argmin(distances, axis=1)[group]
    mass = np.bincount(group, table.weights)
    frames, masses = [], []
    for index, count in enumerate(apportion(mass, size, least=1)):
        part = table.take(np.flatnonzero(group == index))
        empty = part.frame.loc[:, patterns[index]]
        blank = empty[empty.isna().all(axis=1)].head(1)

        def complete(frame: pd.DataFrame, blank: pd.DataFrame = blank) -> pd.DataFrame:
            filler = blank.iloc[np.zeros(len(frame), dtype=int)].set_axis(frame.index)
            return pd.concat([frame, filler], axis=1)[table.frame.columns]

        present = part.frame.loc[:, ~patterns[index]].ffill().bfill()
        if present.shape[1]:
            made = make(replace(part, frame=present, has_missing=False), int(count), complete)
            values, probabilities = made.values, made.probabilities
        else:
            values, probabilities = pd.DataFrame(index=range(count)), np.full(count, 1 / count)
        frames.append(complete(values))
        masses.append(mass[index] * probabilities)
    return ScenarioSet(pd.concat(frames), None if equal else np.concatenate(masses), missing="keep")
