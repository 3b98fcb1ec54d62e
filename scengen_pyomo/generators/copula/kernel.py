"""Ranks in time linear in the columns: Algorithm 1 with squared deviations.

Squares let the sum over the columns placed so far be kept in two tables:

- K[s, t], the number of levels at or above both rank(s) and rank(t);
- G[row, s], the sum of the row's ramp over the levels at or above rank(s).

Rank j of a new column goes to the free scenario s with the least
K[s, s] / 2 + (sum of K[t, s] over ranked t) - S * (mean over rows of ramp(row, j) * G[row, s]).
"""

from __future__ import annotations

import numpy as np

from ...support.runtime import compiled, require_memory
from .cells import Cells, group_rows, ramp
from .pairwise import pairwise_ranks

_LARGE_TABLE_BYTES = 2**27
_CACHED_VALUES = 2**21


def fast_ranks(cells: Cells, weights: np.ndarray, size: int) -> np.ndarray:
    """Ranks from 0 to S - 1, columns by scenarios, in O(n S (S + N))."""
    columns, rows = cells.of_row.shape
    table_bytes = 4 * size * (rows + 3 * size)
    # With few columns the same ranks come pair by pair, with no table that grows with S * N.
    if columns < 3 or (
        table_bytes > _LARGE_TABLE_BYTES and columns * (rows + size**2) < table_bytes
    ):
        return pairwise_ranks(cells, weights, size, "squared")
    require_memory(table_bytes, f"Ranking {size:,} scenarios", "Ask for fewer scenarios.")
    return _place_columns(cells, weights, size)


@compiled
def _place_columns(cells: Cells, weights: np.ndarray, size: int) -> np.ndarray:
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


@compiled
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


@compiled
def _add_row(sums: np.ndarray, addition: np.ndarray, weight: float, total: np.ndarray) -> None:
    for s in range(len(sums)):
        value = sums[s] + addition[s]
        sums[s] = value
        total[s] += weight * value


@compiled
def _first_least(cost: np.ndarray) -> int:
    best, least = 0, np.inf
    for s in range(len(cost)):
        if cost[s] < least:
            best, least = s, cost[s] - 1e-7
    return best
