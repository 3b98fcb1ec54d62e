"""One small LP, and proofs of what is claimed for it, worked out from its original data.

minimise  cost . y   with  s = W y,  low <= (y, s) <= high
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support.runtime import compiled_lean

FEASIBILITY = 1e-9


class Lp(NamedTuple):
    """W is held by rows, with a view by columns. Bounds, `point` and `reach` run over y, then s.

    A slip in a value counts `reach` times: a binary of 1e-10 is not 0 beside a big M.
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
        size += abs(cost[j]) * (1e-3 + abs(point[j]))
    for i in range(len(multipliers)):
        total = 0.0
        for entry in range(row_starts[i], row_starts[i + 1]):
            total += matrix[entry] * point[columns[entry]]
        slack = 10 * FEASIBILITY * (1 + 1e-3 * abs(total))
        if not low[n + i] - slack <= total <= high[n + i] + slack:
            return np.nan
    gap = abs(objective - _dual_bound(lp, multipliers, 1.0, scratch))
    return objective if gap <= min(1e-10 * size, 1e-9 * (1 + abs(objective))) else np.nan


@compiled_lean
def proven_shortfall(lp: Lp, multipliers: np.ndarray, scratch: np.ndarray) -> float:
    """By how much the multipliers' sum of the constraints must be broken. NaN if it need not be."""
    scale = 1.0
    for i in range(len(multipliers)):
        scale += abs(multipliers[i])
    shortfall = _dual_bound(lp, multipliers, 0.0, scratch)
    # A near miss is left to HiGHS, so that its tolerance decides.
    return shortfall if shortfall > 1e-6 * scale else np.nan


@compiled_lean
def _dual_bound(lp: Lp, multipliers: np.ndarray, cost_share: float, scratch: np.ndarray) -> float:
    """The least of share * cost . y + multipliers . (s - W y) within the bounds."""
    row_starts, columns, matrix = lp[:3]
    cost, low, high = lp[6:9]
    n, noise = len(cost), 0.0
    for j in range(n):
        scratch[j, 0] = cost_share * cost[j]  # What is left of the cost, and its terms' sizes.
        scratch[j, 1] = abs(scratch[j, 0])
        noise = max(noise, 1e-13 * scratch[j, 1])
    noise = noise if cost_share else 1e-13
    bound = 0.0
    for i in range(len(multipliers)):
        price = multipliers[i]
        side = low[n + i] if price > 0 else high[n + i]
        if abs(price) <= noise or abs(side) == np.inf:
            multipliers[i] = 0.0
            continue
        bound += price * side
        for entry in range(row_starts[i], row_starts[i + 1]):
            scratch[columns[entry], 0] -= price * matrix[entry]
            scratch[columns[entry], 1] += abs(price * matrix[entry])
    for j in range(n):
        if abs(scratch[j, 0]) > 1e-12 * scratch[j, 1]:
            bound += scratch[j, 0] * (low[j] if scratch[j, 0] > 0 else high[j])
    return bound
