"""Branch and bound over our simplex method, for second stages with few integers to settle."""

from __future__ import annotations

import numpy as np

from ...support import tolerances as tol
from ...support.kernels import compiled_lean
from .certificates import Lp
from .dual_simplex import Basis, solve_lp
from .factors import Factors

_PATIENCE = 60.0  # Nodes without a solution, before the search starts again in another order.
_PATIENCE_GROWTH = 1.3
_SMALL_COEFFICIENT = 100  # A larger one is a big M, which tightens its variable's tolerance.
_LARGEST_INTEGER_COST = 1e5  # Larger costs could carry rounding errors past the tolerance.


@compiled_lean
def measure_reach(lp: Lp, integer: np.ndarray) -> None:
    """Set `lp.reach`, against trickle flow through the integer variables' big Ms."""
    for j in range(len(integer)):
        lp.reach[j] = 1.0
    for entry in range(len(lp.matrix)):
        j = lp.columns[entry]
        if integer[j]:
            lp.reach[j] = max(lp.reach[j], abs(lp.matrix[entry]) / _SMALL_COEFFICIENT)


@compiled_lean
def search(
    lp: Lp, basis: Basis, factors: Factors, integer: np.ndarray, stack: np.ndarray, kept: np.ndarray
) -> float:
    """The optimum, whose leading values go to `kept`. NaN after as many nodes as `stack` has lines.

    A line holds a variable, its bounds before the branch, and the side still to try. The search is
    depth first. Where the optimum is an integer, it stays under a ceiling that rises, since a
    poor first solution would prune next to nothing.
    """
    low, high, point, reach = lp[7:]
    best, depth, proven = np.inf, 0, False
    restarts, patience = 0, _PATIENCE
    root, ceiling, above, integral = np.nan, np.inf, np.inf, False
    for node in range(len(stack) - 1):
        value = solve_lp(lp, basis, factors)
        if np.isnan(value):
            break
        if node == 1:
            integral = _optimum_is_integer(lp, integer)
        least = _rounded_up(value) if integral else value
        root = value if node == 0 else root
        ceiling = _rounded_up(root) if integral and node == 1 else ceiling
        branch, furthest = -1, 0.0
        if least < np.inf and least + tol.DUALITY_GAP * abs(least) < best:
            for j in range(len(integer)):
                fraction = abs(point[j] - np.rint(point[j]))
                if integer[j] and fraction * reach[j] > tol.INTEGRALITY_TOLERANCE:
                    fraction *= 1 + ((j + 1) * restarts * 40503 & 1023) / 128
                    if fraction > furthest:
                        branch, furthest = j, fraction
            if branch < 0:
                best = value
                for j in range(min(len(kept), len(point))):
                    kept[j] = point[j]
            elif least > ceiling:
                branch, above = -1, min(above, least)
        if integral and best <= _rounded_up(root) + tol.INTEGER_OBJECTIVE_TOLERANCE:
            proven = True
            break
        if best == np.inf and node > patience:  # One unlucky early branch can cost any time.
            for line in range(depth - 1, -1, -1):
                _undo(lp, stack, line)
            depth, restarts = 0, restarts + 1
            patience = node + _PATIENCE * _PATIENCE_GROWTH**restarts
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
def _rounded_up(value: float) -> float:
    return np.ceil(value - tol.INTEGER_OBJECTIVE_TOLERANCE)


@compiled_lean
def _undo(lp: Lp, stack: np.ndarray, line: int) -> None:
    j = int(stack[line, 0])
    lp.low[j], lp.high[j] = stack[line, 1], stack[line, 2]


@compiled_lean
def _optimum_is_integer(lp: Lp, integer: np.ndarray) -> bool:
    """True if all costs are integers, and each continuous variable is an integer row's slack."""
    row_starts, columns, matrix, column_starts, rows, places, cost, low, high = lp[:9]
    n, size = len(cost), 0.0
    for j in range(n):
        size = max(size, abs(cost[j]))
        if cost[j] != np.rint(cost[j]):
            return False
        if integer[j]:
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
            if other != j and not (integer[other] and matrix[entry] == np.rint(matrix[entry])):
                return False
    return size <= _LARGEST_INTEGER_COST
