"""The extension copula on a grid of S levels.

A value x covers the interval from F(x-) to F(x), and its ramp at u is
clip((u - F(x-)) / (F(x) - F(x-)), 0, 1). The copula of two columns at (u, v) is the weighted
mean over rows of the product of their ramps (Komora 2024, Theorem 3.1).

Values that lie between the same two levels have the same ramp at every level, so they are
merged into one cell. That leaves fewer than 2S cells in a column, however long it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...data.columns import Column
from ...support.runtime import compiled

_SNAP = 1e-8


class Cells(NamedTuple):
    """Each column's cells. Cell c of column k spans `edges[k, c : c + 2]`, in units of 1/S."""

    of_row: np.ndarray  # columns by rows
    edges: np.ndarray
    counts: np.ndarray


def to_cells(columns: Sequence[Column], size: int) -> Cells:
    of_row = np.empty((len(columns), len(columns[0].codes)), dtype=np.int32)
    edges = np.full((len(columns), 2 * size + 2), float(size))
    counts = np.empty(len(columns), dtype=np.int64)
    for k, column in enumerate(columns):
        counts[k] = _merge(column.margin.probabilities, column.codes, size, of_row[k], edges[k])
    return Cells(of_row, edges, counts)


@compiled
def _merge(
    probabilities: np.ndarray, codes: np.ndarray, size: int, of_row: np.ndarray, edges: np.ndarray
) -> int:
    cell_of_value = np.empty(len(probabilities), dtype=np.int32)
    scale = size / probabilities.sum()
    total, low, count, open_band = 0.0, 0.0, 0, -1
    for value in range(len(probabilities)):
        total += probabilities[value]
        high = min(total * scale, size)
        if abs(high - np.rint(high)) < _SNAP:
            high = np.rint(high)
        band = min(int(low), size - 1)
        if high > low or count == 0:  # A value of negligible weight joins the cell before it.
            inside = high <= band + 1
            if not inside or band != open_band:
                edges[count] = low
                count += 1
            open_band = band if inside else -1
        cell_of_value[value] = count - 1
        low = high
    for row in range(len(codes)):
        of_row[row] = cell_of_value[codes[row]]
    return count


@compiled
def ramp(low: float, high: float, level: float) -> float:
    if level >= high:
        return 1.0
    return 0.0 if level <= low else (level - low) / (high - low)


@compiled
def group_rows(of_row: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows sorted by cell, and where each cell's rows start."""
    starts = np.zeros(count + 2, dtype=np.int64)
    for cell in of_row:
        starts[cell + 2] += 1
    for cell in range(count):
        starts[cell + 2] += starts[cell + 1]
    rows = np.empty(len(of_row), dtype=np.int32)
    for row in range(len(of_row)):
        rows[starts[of_row[row] + 1]] = row
        starts[of_row[row] + 1] += 1
    return rows, starts
