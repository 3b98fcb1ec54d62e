"""Branch and bound over our simplex method, for second stages with few integers to settle."""

from __future__ import annotations

import numpy as np

from ...support.runtime import compiled_lean
from .certificates import Lp
from .dual_simplex import Basis, solve_lp
from .factors import Factors

_PATIENCE = 60.0  # Nodes without a solution, before the search starts again in another order.


@compiled_lean
def measure_reach(lp: Lp, whole: np.ndarray) -> None:
    for j in range(len(whole)):
        lp.reach[j] = 1.0
    for entry in range(len(lp.matrix)):
        j = lp.columns[entry]
        if whole[j]:
            lp.reach[j] = max(lp.reach[j], abs(lp.matrix[entry]) / 100)


@compiled_lean
def search(
    lp: Lp, basis: Basis, factors: Factors, whole: np.ndarray, stack: np.ndarray, kept: np.ndarray
) -> float:
    """The optimum, whose leading values go to `kept`. NaN after as many nodes as `stack` has lines.

    A line holds a variable, its bounds before the branch, and the side still to try. The search is
    depth first. Where the optimum is a whole number, it stays under a ceiling that rises, since a
    poor first solution would prune next to nothing.
    """
    low, high, point, reach = lp[7:]
    best, depth, proven = np.inf, 0, False
    restarts, patience = 0, _PATIENCE
    root, ceiling, above, stepped = np.nan, np.inf, np.inf, False
    for node in range(len(stack) - 1):
        value = solve_lp(lp, basis, factors)
        if np.isnan(value):
            break
        if node == 1:
            stepped = _optimum_is_whole(lp, whole)
        least = np.ceil(value - 1e-6) if stepped else value
        root = value if node == 0 else root
        ceiling = np.ceil(root - 1e-6) if stepped and node == 1 else ceiling
        branch, furthest = -1, 0.0
        if least < np.inf and least + 1e-10 * abs(least) < best:
            for j in range(len(whole)):
                slip = abs(point[j] - np.rint(point[j]))
                if whole[j] and slip * reach[j] > 1e-9:
                    slip *= 1 + ((j + 1) * restarts * 40503 & 1023) / 128
                    if slip > furthest:
                        branch, furthest = j, slip
            if branch < 0:
                best = value
                for j in range(min(len(kept), len(point))):
                    kept[j] = point[j]
            elif least > ceiling:
                branch, above = -1, min(above, least)
        if stepped and best <= np.ceil(root - 1e-6) + 1e-6:
            proven = True
            break
        if best == np.inf and node > patience:  # One unlucky early branch can cost any time.
            for line in range(depth - 1, -1, -1):
                _undo(lp, stack, line)
            depth, restarts = 0, restarts + 1
            patience = node + _PATIENCE * 1.3**restarts
            continue
        if branch >= 0:
            at = point[branch]
            stack[depth, 0], stack[depth, 1], stack[depth, 2] = branch, low[branch], high[branch]
            if at < np.rint(at):
                low[branch], stack[depth, 3] = np.rint(at), -1
            else:
                high[branch], stack[depth, 3] = np.rint(at), 1
            depth += 1
            continue
        while depth and stack[depth - 1, 3] == 0:
            depth -= 1
            _undo(lp, stack, depth)
        if depth == 0:
            if above >= best:
                proven = True
                break
            ceiling, above = max(above, root + 3 * (ceiling - root)), np.inf
            continue
        j = int(stack[depth - 1, 0])
        if stack[depth - 1, 3] < 0:
            low[j], high[j] = stack[depth - 1, 1], low[j] - 1
        else:
            low[j], high[j] = high[j] + 1, stack[depth - 1, 2]
        stack[depth - 1, 3] = 0
    for line in range(depth - 1, -1, -1):
        _undo(lp, stack, line)
    return best if proven else np.nan


@compiled_lean
def _undo(lp: Lp, stack: np.ndarray, line: int) -> None:
    j = int(stack[line, 0])
    lp.low[j], lp.high[j] = stack[line, 1], stack[line, 2]


@compiled_lean
def _optimum_is_whole(lp: Lp, whole: np.ndarray) -> bool:
    """So it is if all costs are whole, and each continuous variable is the slack of a whole row."""
    row_starts, columns, matrix, column_starts, rows, places, cost, low, high = lp[:9]
    n, size = len(cost), 0.0
    for j in range(n):
        size = max(size, abs(cost[j]))
        if cost[j] != np.rint(cost[j]):
            return False
        if whole[j]:
            continue
        first = column_starts[j]
        if column_starts[j + 1] != first + 1 or abs(matrix[places[first]]) != 1:
            return False
        i = rows[first]
        for bound in (low[j], high[j], low[n + i], high[n + i]):
            if bound != np.rint(bound):
                return False
        for entry in range(row_starts[i], row_starts[i + 1]):
            other = columns[entry]
            if other != j and not (whole[other] and matrix[entry] == np.rint(matrix[entry])):
                return False
    return size <= 1e5  # Larger costs could carry rounding errors past the tolerance.
