"""Rank the scenarios in every column, so that their copula is near the data's.

The target is the extension copula on a grid of S levels. A value x covers the interval from F(x-)
to F(x), and its ramp at u is clip((u - F(x-)) / (F(x) - F(x-)), 0, 1). The copula of two columns at
(u, v) is the weighted mean over rows of the product of their ramps (Komora 2024, Theorem 3.1).
Values between the same two levels have the same ramp at every level, so they are merged into one
cell. That leaves fewer than 2S cells in a column, however long it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...data.columns import Column
from ...support.kernels import compiled, compiled_when_busy, compiled_with_caller
from ...support.runtime import require_memory
from ...support.tolerances import ON_GRID_LEVEL, TIED_RANK_COST

DEVIANCES = ("average", "maximum", "squared")
_LARGE_TABLE_BYTES = 2**27
_CACHED_VALUES = 2**21


class CopulaGrid(NamedTuple):
    """Each column's cells. Cell c of column k spans `edges[k, c : c + 2]`, in units of 1/S."""

    of_row: np.ndarray  # columns by rows
    edges: np.ndarray
    counts: np.ndarray


def to_cells(columns: Sequence[Column], size: int) -> CopulaGrid:
    of_row = np.empty((len(columns), len(columns[0].codes)), dtype=np.int32)
    edges = np.full((len(columns), 2 * size + 2), float(size))
    counts = np.empty(len(columns), dtype=np.int64)
    for k, column in enumerate(columns):
        counts[k] = _merge(column.marginal.probabilities, column.codes, size, of_row[k], edges[k])
    return CopulaGrid(of_row, edges, counts)


@compiled_when_busy(lambda probabilities, codes, *_: 4 * len(probabilities) + len(codes))
def _merge(
    probabilities: np.ndarray, codes: np.ndarray, size: int, of_row: np.ndarray, edges: np.ndarray
) -> int:
    cell_of_value = np.empty(len(probabilities), dtype=np.int32)
    mass = 0.0
    for probability in probabilities:
        mass += probability
    scale = size / mass
    total, low, count, open_band = 0.0, 0.0, 0, -1
    for value in range(len(probabilities)):
        total += probabilities[value]
        high = min(total * scale, size)
        if abs(high - np.rint(high)) < ON_GRID_LEVEL:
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


@compiled_with_caller
def ramp(low: float, high: float, level: float) -> float:
    if level >= high:
        return 1.0
    return 0.0 if level <= low else (level - low) / (high - low)


@compiled_with_caller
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


def pairwise_ranks(
    cells: CopulaGrid, weights: np.ndarray, size: int, deviance: str, extension: bool = True
) -> np.ndarray:
    """Ranks from 0 to S - 1, columns by scenarios, in O(n^2 (S^2 + N)).

    This is Algorithm 1 of Komora (2024), after Kaut (2014). Column m's rank j goes to the free
    scenario s with the least sum over k < m of delta_k(rank_k(s), j), the deviance of the sample's
    copula from the target along level j. Level j is built from level j - 1, so no S by S table is
    ever stored.
    """
    levels = np.arange(1, size + 1)
    # Each level falls in one cell of each column, and covers a share of it.
    cell_at = np.stack([np.searchsorted(edges, levels) - 1 for edges in cells.edges])
    low = np.take_along_axis(cells.edges, cell_at, axis=1)
    high = np.take_along_axis(cells.edges, cell_at + 1, axis=1)
    uncovered = (high - levels) / (high - low) * extension
    by_row = np.ascontiguousarray(cells.of_row.T)
    ranks = np.empty((len(cell_at), size), dtype=np.uint32)
    ranks[0] = np.arange(size)
    grid = (cell_at.astype(np.uint32), uncovered)
    for m in range(1, len(ranks)):
        _place(m, cells, by_row, weights * size, grid, DEVIANCES.index(deviance), extension, ranks)
    return ranks


@compiled
def _place(
    m: int,
    cells: CopulaGrid,
    by_row: np.ndarray,
    weights: np.ndarray,
    grid: tuple[np.ndarray, np.ndarray],
    deviance: int,
    extension: bool,
    ranks: np.ndarray,
) -> None:
    size = ranks.shape[1]
    members, starts = group_rows(cells.of_row[m], cells.counts[m])
    edges = cells.edges[m]
    excess = np.zeros((m, size))  # S * (sample copula - target) along the current level
    rise = np.zeros((m, size))  # What the target gains from one level to the next.
    mass = np.zeros((m, cells.counts.max()))
    below = np.empty(mass.shape[1])
    delta, cost, taken = np.empty(size), np.empty(size), np.zeros(size)
    first, best = 0, -1
    for j in range(size):
        while edges[first + 1] <= j:
            first += 1
        # Deep inside one cell the target rises at the same rate as before.
        changed = not (extension and edges[first] <= j - 1 and edges[first + 1] >= j + 1)
        cell = first
        while changed and cell < cells.counts[m] and edges[cell] < j + 1:
            low, high = edges[cell], edges[cell + 1]
            share = ramp(low, high, j + 1.0) - ramp(low, high, float(j))
            if not extension:
                share = 1.0 if low >= j else 0.0
            for row in members[starts[cell] : starts[cell + 1]]:
                for k in range(m):
                    mass[k, by_row[row, k]] += share * weights[row]
            cell += 1
        for s in range(size):
            cost[s] = taken[s]
        for k in range(m):
            if changed:
                _spread(mass[k, : cells.counts[k]], grid[0][k], grid[1][k], below, rise[k])
            line, gain, rank = excess[k], rise[k], ranks[k]
            placed = rank[best] if best >= 0 else size
            for level in range(size):
                line[level] += (1.0 if level >= placed else 0.0) - gain[level]
            deviances(line, deviance, delta)
            for s in range(size):
                cost[s] += delta[rank[s]]
        best = _first_least(cost)
        ranks[m, best] = j
        taken[best] = np.inf


@compiled
def _spread(
    mass: np.ndarray, cell_at: np.ndarray, uncovered: np.ndarray, below: np.ndarray, out: np.ndarray
) -> None:
    """The mass at or below each level, from the mass by cell, which is then cleared."""
    total = 0.0
    for cell in range(len(mass)):
        total += mass[cell]
        below[cell] = total
    for level in range(len(out)):
        cell = cell_at[level]
        out[level] = below[cell] - uncovered[level] * mass[cell]
    mass[:] = 0.0


@compiled
def deviances(excess: np.ndarray, deviance: int, delta: np.ndarray) -> None:
    """delta[i]: the deviance along one level if a point is added at rank i, in O(S).

    The point adds 1 to `excess` from i on. The average is the thesis's recursion (2.5).
    """
    size = len(excess)
    running = 0.0
    if deviance == 0:
        for i in range(size):
            running += abs(excess[i] + 1)
        for i in range(size):
            delta[i] = running
            running += abs(excess[i]) - abs(excess[i] + 1)
    elif deviance == 1:
        for i in range(size - 1, -1, -1):
            running = max(running, abs(excess[i] + 1))
            delta[i] = running
        running = 0.0
        for i in range(size):
            delta[i] = max(delta[i], running)
            running = max(running, abs(excess[i]))
    else:  # Half the sum of squares, less the part that is the same for every i.
        for i in range(size - 1, -1, -1):
            running += excess[i] + 0.5
            delta[i] = running


def fast_ranks(cells: CopulaGrid, weights: np.ndarray, size: int) -> np.ndarray:
    """The ranks of `pairwise_ranks` with squared deviations, in O(n S (S + N)).

    Squares let the sum over the columns placed so far be kept in two tables. K[s, t] is the number
    of levels at or above both rank(s) and rank(t). G[row, s] is the sum of the row's ramp over the
    levels at or above rank(s). Rank j of a new column goes to the free s with the least K[s, s] / 2
    + (sum of K[t, s] over ranked t) - S * (mean of ramp(row, j) * G[row, s]).
    """
    columns, rows = cells.of_row.shape
    table_bytes = 4 * size * (rows + 3 * size)
    # With few columns the same ranks come pair by pair, with no table that grows with S * N.
    if columns < 3 or (
        table_bytes > _LARGE_TABLE_BYTES and columns * (rows + size**2) < table_bytes
    ):
        return pairwise_ranks(cells, weights, size, "squared")
    require_memory(table_bytes, f"Ranking {size:,} scenarios", "Ask for fewer scenarios.")
    return _place_columns(cells, weights, size)


@compiled_when_busy(
    lambda cells, _, size: len(cells.of_row) * size * (len(cells.of_row.T) + 4 * size)
)
def _place_columns(cells: CopulaGrid, weights: np.ndarray, size: int) -> np.ndarray:
    columns, rows = cells.of_row.shape
    ranks = np.empty((columns, size), dtype=np.int32)
    for s in range(size):
        ranks[0, s] = s
    shared_levels = np.zeros((size, size), dtype=np.int32)  # K
    own_levels = np.zeros(size)  # K's diagonal
    ramp_sums = np.zeros((rows, size), dtype=np.float32)  # G
    additions = np.empty((cells.counts.max(), size), dtype=np.float32)
    # Rows are read cell by cell, or in order if G outgrows the cache and all cells' sums do not.
    in_order = rows * size > _CACHED_VALUES > 2 * size * size
    cell_sums, cost = np.empty((len(additions) if in_order else 1, size)), np.empty(size)
    cell_sum = cell_sums[0]
    for m in range(1, columns):
        # The column placed last is added to K and G in the same pass that reads them.
        last, last_cells = ranks[m - 1], cells.of_row[m - 1]
        _tabulate(cells.edges[m - 1], cells.counts[m - 1], last, additions)
        for s in range(size):
            own_levels[s] += size - last[s]
            cost[s] = own_levels[s] / 2
        own_cells, edges = cells.of_row[m], cells.edges[m]
        members, starts = group_rows(own_cells[: 0 if in_order else rows], cells.counts[m])
        if in_order:
            cell_sums[: cells.counts[m]] = 0.0
            for row in range(rows):
                total = cell_sums[own_cells[row]]
                _add_row(ramp_sums[row], additions[last_cells[row]], weights[row], total)
        cell, summed = 0, -1
        for j in range(size):
            while cell < cells.counts[m] and edges[cell] < j + 1:
                if in_order:
                    cell_sum = cell_sums[cell]
                elif summed != cell:
                    cell_sum[:] = 0.0
                    for row in members[starts[cell] : starts[cell + 1]]:
                        _add_row(ramp_sums[row], additions[last_cells[row]], weights[row], cell_sum)
                    summed = cell
                low, high = edges[cell], edges[cell + 1]
                rise = size * (ramp(low, high, j + 1.0) - ramp(low, high, float(j)))
                for s in range(size):
                    cost[s] -= rise * cell_sum[s]
                if high > j + 1:
                    break
                cell += 1
            best = _first_least(cost)
            ranks[m, best] = j
            shared, rank = shared_levels[best], last[best]
            for s in range(size):
                shared[s] += size - max(rank, last[s])
                cost[s] += shared[s]
            cost[best] = np.inf
    return ranks


@compiled_with_caller
def _tabulate(edges: np.ndarray, count: int, ranks: np.ndarray, out: np.ndarray) -> None:
    """out[c, s]: the sum of cell c's ramp over the levels at or above rank(s), in closed form."""
    size = len(ranks)
    for cell in range(count):
        low, high = edges[cell], edges[cell + 1]
        first, full = int(low) + 1, int(np.ceil(high))  # The ramp is between 0 and 1 in between.
        slope = 1 / (high - low) if full > first else 0.0
        target = out[cell]
        for s in range(size):
            level = ranks[s] + 1
            start = min(max(level, first), full)
            rising = (full - start) * ((start + full - 1) / 2 - low) * slope
            target[s] = rising + size + 1 - max(level, full)


@compiled_with_caller
def _add_row(sums: np.ndarray, addition: np.ndarray, weight: float, total: np.ndarray) -> None:
    for s in range(len(sums)):
        value = sums[s] + addition[s]
        sums[s] = value
        total[s] += weight * value


@compiled_with_caller
def _first_least(cost: np.ndarray) -> int:
    best, least = 0, np.inf
    for s in range(len(cost)):
        if cost[s] < least:
            best, least = s, cost[s] - TIED_RANK_COST
    return best
