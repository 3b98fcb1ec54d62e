"""Algorithm 1 of Komora (2024), after Kaut (2014), on the extension copula.

Column m's rank j goes to the free scenario s with the least sum over k < m of
delta_k(rank_k(s), j), the deviance of the sample's copula from the target along level j.
The target's level j is built from level j - 1, so no S by S table is ever stored.
"""

from __future__ import annotations

import numpy as np

from ...support.runtime import compiled
from .cells import Cells, group_rows, ramp

DEVIANCES = ("average", "maximum", "squared")


def pairwise_ranks(
    cells: Cells, weights: np.ndarray, size: int, deviance: str, extension: bool = True
) -> np.ndarray:
    """Ranks from 0 to S - 1, columns by scenarios, in O(n^2 (S^2 + N))."""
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
    cells: Cells,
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
        best, least = 0, np.inf
        for s in range(size):
            if cost[s] < least:
                best, least = s, cost[s] - 1e-7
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
