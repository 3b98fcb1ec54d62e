"""Joining the batches of rows that were built one by one.

A cell of zero drops its term from the model, so one model may come in hundreds of sparsity
patterns. Those with the same constraints are written in one pattern, which has all their entries.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from .standard_form import Names, Pattern, ScenarioBatch

# A common pattern may have this many times the entries of the largest that it stands for.
_MOST_GROWTH = 2


def merged(batches: Sequence[ScenarioBatch]) -> list[ScenarioBatch]:
    """As few batches as will do. They depend on the rows alone, and not on how those came."""
    alike = [stacked(group) for group in _grouped(batches, shape_of)]
    alike.sort(key=lambda batch: batch.rows[0])
    found = []
    for group in _grouped(alike, lambda batch: frozenset(batch.names.constraints)):
        common = in_one_pattern(group)
        small = common and len(common[0].base) <= _MOST_GROWTH * max(len(b.base) for b in group)
        found += [stacked(common)] if common and small else group
    return found


def shape_of(batch: ScenarioBatch) -> Hashable:
    return batch.pattern.key(), *map(tuple, batch.names)


def stacked(batches: Sequence[ScenarioBatch]) -> ScenarioBatch:
    """The members of batches that have one pattern, in the order of their rows."""
    first = batches[0]
    differs = np.zeros(len(first.base), dtype=bool)
    for batch in batches:
        differs |= batch.base != first.base
        differs[batch.varying] = True
    places, rows = np.flatnonzero(differs), np.concatenate([batch.rows for batch in batches])
    order = np.argsort(rows)
    table = np.vstack([batch.entries(places) for batch in batches])[order]
    base, varies = first.base.copy(), (table != table[0]).any(axis=0)
    base[places] = table[0]
    table = np.ascontiguousarray(table[:, varies])
    return replace(first, rows=rows[order], base=base, varying=places[varies], table=table)


def in_one_pattern(
    batches: Sequence[ScenarioBatch], unused_bound: float = 0.0
) -> list[ScenarioBatch] | None:
    """The batches, written in a pattern that has the variables and the entries of them all.

    A variable that a batch does not use gets `unused_bound` on both sides. None if the batches
    differ in their constraints or their integers, or if names do not tell their parts apart.
    """
    if len(batches) == 1:
        return list(batches)
    constraints = {name: place for place, name in enumerate(batches[0].names.constraints)}
    integer: dict[str, bool] = {}
    for batch in batches:
        names = batch.names
        if constraints.keys() != set(names.constraints):
            return None
        if any(len(set(listed)) < len(listed) for listed in names):
            return None
        for name, is_integer in zip(names.variables, batch.pattern.integer.tolist(), strict=True):
            if integer.setdefault(name, is_integer) != is_integer:
                return None
    variables, width = {name: place for place, name in enumerate(integer)}, len(integer)
    columns = [np.array([variables[name] for name in b.names.variables]) for b in batches]
    rows = [np.array([constraints[name] for name in b.names.constraints], int) for b in batches]
    # An entry of the matrix is known by its place in the dense matrix.
    entries = [
        width * own_rows[batch.pattern.rows] + own_columns[batch.pattern.columns]
        for batch, own_rows, own_columns in zip(batches, rows, columns, strict=True)
    ]
    all_entries = np.unique(np.concatenate(entries))
    pattern = Pattern(
        batches[0].pattern.first,
        np.array(list(integer.values())),
        np.searchsorted(all_entries, width * np.arange(len(constraints) + 1)).astype(np.int32),
        (all_entries % width).astype(np.int32),
    )
    names, found = Names(list(variables), list(constraints)), []
    at = pattern.split(np.arange(pattern.length))
    for batch, row, column, entry in zip(batches, rows, columns, entries, strict=True):
        places = np.concatenate(
            [
                *(at.cost[column], at.low[column], at.high[column]),
                *(at.row_low[row], at.row_high[row]),
                *(at.matrix[np.searchsorted(all_entries, entry)], at.offset),
            ]
        )
        base = np.zeros(pattern.length)
        base[at.low] = base[at.high] = unused_bound
        base[places] = batch.base
        order = np.argsort(places[batch.varying])
        varying, table = places[batch.varying][order], batch.table[:, order]
        found.append(ScenarioBatch(pattern, batch.rows, base, varying, table, names))
    return found


def _grouped(
    batches: Sequence[ScenarioBatch], key: Callable[[ScenarioBatch], Hashable]
) -> list[list[ScenarioBatch]]:
    groups: dict[Hashable, list[ScenarioBatch]] = {}
    for batch in batches:
        groups.setdefault(key(batch), []).append(batch)
    return list(groups.values())
