"""One small LP, and certificates of optimality or infeasibility, checked on its original data.

minimise  cost . y   with  s = W y,  low <= (y, s) <= high
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support import tolerances as tol
from ...support.kernels import compiled_lean


class Lp(NamedTuple):
    """W is held by rows, with a view by columns. Bounds, `point` and `reach` run over y, then s.

    A violation counts `reach` times: a binary of 1e-10 is not 0 beside a big M.
    """

    row_starts: np.ndarray
    columns: np.ndarray
    matrix: np.ndarray
    column_starts: np.ndarray
    rows: np.ndarray
    places: np.ndarray
    cost: np.ndarray
    low: np.ndarray
    high: np.ndarray
    point: np.ndarray
    reach: np.ndarray


@compiled_lean
def proven_optimum(lp: Lp, multipliers: np.ndarray, scratch: np.ndarray) -> float:
    """The cost of `lp.point` if it is feasible and the multipliers bound it. Otherwise NaN."""
    row_starts, columns, matrix = lp[:3]
    cost, low, high, point = lp[6:10]
    n = len(cost)
    objective, size = 0.0, 0.0
    for j in range(n):
        point[j] = min(max(point[j], low[j]), high[j])
        objective += cost[j] * point[j]
        size += abs(cost[j]) * (tol.SIZE_ALLOWANCE + abs(point[j]))
    for i in range(len(multipliers)):
        total = 0.0
        for entry in range(row_starts[i], row_starts[i + 1]):
            total += matrix[entry] * point[columns[entry]]
        slack = tol.PROVEN_FEASIBILITY * (1 + tol.SIZE_ALLOWANCE * abs(total))
        if not low[n + i] - slack <= total <= high[n + i] + slack:
            return np.nan
    gap = abs(objective - _dual_bound(lp, multipliers, 1.0, scratch))
    allowed = min(tol.DUALITY_GAP * size, tol.OBJECTIVE_TOLERANCE * (1 + abs(objective)))
    return objective if gap <= allowed else np.nan


@compiled_lean
def proven_shortfall(lp: Lp, multipliers: np.ndarray, scratch: np.ndarray) -> float:
    """Farkas's lemma: the least violation of the multipliers' sum of constraints. NaN if none."""
    scale = 1.0
    for i in range(len(multipliers)):
        scale += abs(multipliers[i])
    shortfall = _dual_bound(lp, multipliers, 0.0, scratch)
    return shortfall if shortfall > tol.FARKAS_TOLERANCE * scale else np.nan


@compiled_lean
def _dual_bound(lp: Lp, multipliers: np.ndarray, cost_weight: float, scratch: np.ndarray) -> float:
    """The Lagrangian bound: min of cost_weight * cost . y + multipliers . (s - W y)."""
    row_starts, columns, matrix = lp[:3]
    cost, low, high = lp[6:9]
    n, noise = len(cost), 0.0
    for j in range(n):
        scratch[j, 0] = cost_weight * cost[j]  # The reduced cost, and the size of its terms.
        scratch[j, 1] = abs(scratch[j, 0])
        noise = max(noise, tol.DROP_TOLERANCE * scratch[j, 1])
    noise = noise if cost_weight else tol.DROP_TOLERANCE
    bound = 0.0
    for i in range(len(multipliers)):
        dual = multipliers[i]
        side = low[n + i] if dual > 0 else high[n + i]
        if abs(dual) <= noise or abs(side) == np.inf:
            multipliers[i] = 0.0
            continue
        bound += dual * side
        for entry in range(row_starts[i], row_starts[i + 1]):
            scratch[columns[entry], 0] -= dual * matrix[entry]
            scratch[columns[entry], 1] += abs(dual * matrix[entry])
    for j in range(n):
        if abs(scratch[j, 0]) > tol.DUAL_FEASIBILITY * scratch[j, 1]:
            bound += scratch[j, 0] * (low[j] if scratch[j, 0] > 0 else high[j])
    return bound
