"""The product form of the inverse of a basis of [-W, I]: one eta matrix for each pivot."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support import tolerances as tol
from ...support.kernels import compiled, compiled_lean
from .certificates import Lp

# A variable's state. A stored basis of zeros is none.
AT_LOW, AT_HIGH, BASIC = 1, 2, 3
_MOST_UPDATES = 200  # Eta matrices that may follow those of an inversion.
_MOST_FILL = 400  # Entries a row that there is room for, beyond the matrix's own.
_PIVOT_THRESHOLD = 0.1  # A pivot is at least this share of its column's largest entry.


class Factors(NamedTuple):
    """The eta file. `used` counts its matrices, and those that the last inversion made."""

    starts: np.ndarray
    pivots: np.ndarray
    inverses: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    used: np.ndarray


def empty_factors(m: int, entries: int) -> Factors:
    most, room = m + _MOST_UPDATES, entries + m * (min(m, _MOST_FILL) + 8)
    return Factors(
        np.zeros(most + 1, np.uint32),
        np.empty(most, np.uint32),
        np.empty(most),
        np.empty(room, np.uint32),
        np.empty(room),
        np.zeros(2, np.int64),
    )


@compiled_lean
def ftran(factors: Factors, vector: np.ndarray, first: int) -> None:
    """FTRAN: the inverse times the vector, in place, by the factors from `first` on."""
    starts, pivots, inverses, indices, values, used = factors
    for step in range(first, used[0]):
        value = vector[pivots[step]]
        if value != 0:
            value *= inverses[step]
            vector[pivots[step]] = value
            for entry in range(starts[step], starts[step + 1]):
                vector[indices[entry]] -= values[entry] * value


@compiled_lean
def btran(factors: Factors, vector: np.ndarray) -> None:
    """BTRAN: the vector times the inverse, in place."""
    starts, pivots, inverses, indices, values, used = factors
    for step in range(used[0] - 1, -1, -1):
        value = vector[pivots[step]]
        for entry in range(starts[step], starts[step + 1]):
            value -= values[entry] * vector[indices[entry]]
        vector[pivots[step]] = value * inverses[step]


@compiled_lean
def add_column(lp: Lp, variable: int, times: float, vector: np.ndarray) -> None:
    """Add a multiple of the variable's column of [-W, I] to the vector."""
    matrix, column_starts, rows, places, cost = lp[2:7]
    if variable >= len(cost):
        vector[variable - len(cost)] += times
    else:
        for entry in range(column_starts[variable], column_starts[variable + 1]):
            vector[rows[entry]] -= times * matrix[places[entry]]


@compiled_lean
def is_full(factors: Factors, m: int) -> bool:
    steps = factors.used[0]
    return steps == len(factors.pivots) or factors.starts[steps] + m > len(factors.values)


@compiled_lean
def update(factors: Factors, column: np.ndarray, row: int) -> None:
    """Add the eta matrix that pivots on this row of a column, which has been through `ftran`."""
    starts, pivots, inverses, indices, values, used = factors
    step, pivot = used[0], column[row]
    end, column[row] = starts[step], 0.0
    for i in range(len(column)):
        if abs(column[i]) > tol.DROP_TOLERANCE:
            indices[end], values[end] = i, column[i]
            end += 1
    starts[step + 1], pivots[step], inverses[step] = end, row, 1 / pivot
    used[0] += 1


@compiled
def invert(
    lp: Lp, factors: Factors, states: np.ndarray, basic: np.ndarray, column: np.ndarray
) -> None:
    """Factor the basis that `states` names. A column that depends on the others leaves it.

    Row singletons come first, and column singletons last. Neither causes fill-in.
    """
    row_starts, columns, matrix, column_starts, rows, places, cost = lp[:7]
    m, n = len(basic), len(cost)
    # For open rows and waiting columns, how many entries they have among those. Otherwise -1.
    counts, queue, last = (
        np.empty(n + m, np.int64),
        np.empty(n + m, np.int64),
        np.empty(m, np.int64),
    )
    factors.used[0] = 0
    for v in range(n + m):
        counts[v] = 0 if (states[v] == BASIC) == (v < n) else -1
    for j in range(n):
        for entry in range(column_starts[j], column_starts[j + 1] if counts[j] == 0 else 0):
            if counts[n + rows[entry]] >= 0:
                counts[n + rows[entry]] += 1
                counts[j] += 1
    size = kept = 0
    for v in range(n + m):
        if counts[v] == 1:
            queue[size] = v
            size += 1
    for i in range(m):
        basic[i] = n + i
    while size:
        size -= 1
        v, j, i, value = queue[size], -1, -1, 0.0
        if counts[v] != 1:
            continue
        if v >= n:
            for entry in range(row_starts[v - n], row_starts[v - n + 1]):
                if counts[columns[entry]] >= 0:
                    j, i, value = columns[entry], v - n, matrix[entry]
        else:
            for entry in range(column_starts[v], column_starts[v + 1]):
                if counts[n + rows[entry]] >= 0:
                    j, i, value = v, rows[entry], matrix[places[entry]]
        if abs(value) <= tol.PIVOT_TOLERANCE:
            continue
        counts[j], counts[n + i], basic[i] = -1, -1, j
        if v >= n:
            _append_singleton(lp, factors, j, i)
            start, end = column_starts[j], column_starts[j + 1]
        else:
            last[kept], kept = i, kept + 1
            start, end = row_starts[i], row_starts[i + 1]
        for entry in range(start, end):
            other = n + rows[entry] if v >= n else columns[entry]
            if counts[other] > 0:
                counts[other] -= 1
                if counts[other] == 1:
                    queue[size] = other
                    size += 1
    _eliminate(lp, factors, counts, basic, column)
    for position in range(kept - 1, -1, -1):
        _append_singleton(lp, factors, basic[last[position]], last[position])
    for v in range(n + m):
        states[v] = min(states[v], AT_HIGH) if states[v] != BASIC else AT_LOW
    for i in range(m):
        states[basic[i]] = BASIC
    factors.used[1] = factors.used[0]


@compiled_lean
def _append_singleton(lp: Lp, factors: Factors, j: int, row: int) -> None:
    matrix, column_starts, rows, places = lp[2:6]
    starts, pivots, inverses, indices, values, used = factors
    step = used[0]
    end = starts[step]
    for entry in range(column_starts[j], column_starts[j + 1]):
        if rows[entry] == row:
            inverses[step] = -1 / matrix[places[entry]]
        else:
            indices[end], values[end] = rows[entry], -matrix[places[entry]]
            end += 1
    starts[step + 1], pivots[step] = end, row
    used[0] += 1


@compiled_lean
def _eliminate(
    lp: Lp, factors: Factors, counts: np.ndarray, basic: np.ndarray, column: np.ndarray
) -> None:
    """Gaussian elimination with threshold pivoting on the rest: short columns and rows first."""
    column_starts, rows = lp.column_starts, lp.rows
    m, n, first = len(basic), len(lp.cost), factors.used[0]
    longest = 0
    for j in range(n):
        longest = max(longest, counts[j])
    for length in range(1, longest + 1):
        for j in range(n):
            if counts[j] != length or is_full(factors, m + len(rows)):
                continue
            for i in range(m):
                column[i] = 0.0
            add_column(lp, j, 1.0, column)
            ftran(factors, column, first)
            largest, row = 0.0, -1
            for i in range(m):
                largest = max(largest, abs(column[i]) * (counts[n + i] >= 0))
            for i in range(m if largest > tol.PIVOT_TOLERANCE else 0):
                stable = counts[n + i] >= 0 and abs(column[i]) >= _PIVOT_THRESHOLD * largest
                if stable and (row < 0 or counts[n + i] < counts[n + row]):
                    row = i
            if row >= 0:
                update(factors, column, row)
                counts[n + row], basic[row] = -1, j
            for entry in range(column_starts[j], column_starts[j + 1]):
                counts[n + rows[entry]] -= counts[n + rows[entry]] > 0
