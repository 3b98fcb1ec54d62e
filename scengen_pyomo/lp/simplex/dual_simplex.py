"""The revised dual simplex method, with devex pricing and a bound-flipping Harris ratio test.

A call into HiGHS costs far more than the few pivots between one decision or row and the next.
No answer from here is taken on trust: an optimum needs a feasible point and a matching dual bound,
and an infeasibility a Farkas certificate. What cannot be proved is left to HiGHS.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support import tolerances as tol
from ...support.kernels import compiled_lean
from .certificates import Lp, proven_optimum, proven_shortfall
from .factors import (
    AT_HIGH,
    AT_LOW,
    BASIC,
    Factors,
    add_column,
    btran,
    ftran,
    invert,
    is_full,
    update,
)

_FREE = 2  # Beside the directions 1 and -1 in which a nonbasic variable can move, and 0 for none.
_FAR = 1e5  # An artificial bound, where dual feasibility needs one, over the largest real bound.
_REFACTOR_WORK = 6  # An inversion costs about so many passes over the LP.
_TOUCHED_ZERO = 1e-100  # In the pivot row, only an entry that has not been touched is 0.


class Basis(NamedTuple):
    """By variable up to `touched`, and then by row. `stale` counts the work on updated factors."""

    states: np.ndarray
    moves: np.ndarray
    reduced: np.ndarray
    perturbed: np.ndarray  # Reduced costs of a perturbation, which breaks ties against cycling.
    alpha: np.ndarray
    touched: np.ndarray
    basic: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    multipliers: np.ndarray
    column: np.ndarray
    scratch: np.ndarray
    stale: np.ndarray


def empty_basis(m: int, n: int) -> Basis:
    return Basis(
        states=np.zeros(n + m, np.uint8),
        moves=np.zeros(n + m, np.int8),
        reduced=np.zeros(n + m),
        perturbed=np.zeros(n + m),
        alpha=np.zeros(n + m),
        touched=np.zeros(2 * (n + m), np.uint32),
        basic=np.zeros(m, np.uint32),
        values=np.zeros(m),
        weights=np.zeros(m),
        multipliers=np.zeros(m),
        column=np.zeros(m),
        scratch=np.zeros((n, 2)),
        stale=np.zeros(1, np.int64),
    )


@compiled_lean
def restart(lp: Lp, basis: Basis, factors: Factors) -> None:
    """Go back to the slack basis."""
    for v in range(len(basis.states)):
        basis.states[v] = AT_LOW if v < len(lp.cost) else BASIC
    refresh(lp, basis, factors)


@compiled_lean
def refresh(lp: Lp, basis: Basis, factors: Factors) -> None:
    """Factor the basis anew, which also clears any rounding error."""
    invert(lp, factors, basis.states, basis.basic, basis.column)
    basis.stale[0] = 0
    reprice(lp, basis, factors)


@compiled_lean
def reprice(lp: Lp, basis: Basis, factors: Factors) -> None:
    """Compute the reduced costs of the present basis."""
    row_starts, columns, matrix = lp[:3]
    cost, reduced, basic, duals = lp.cost, basis.reduced, basis.basic, basis.column
    m, n = len(basic), len(cost)
    for i in range(m):
        duals[i] = cost[basic[i]] if basic[i] < n else 0.0
    btran(factors, duals)
    for j in range(n):
        reduced[j] = cost[j]
    for i in range(m):
        reduced[n + i] = -duals[i]
        for entry in range(row_starts[i], row_starts[i + 1] if duals[i] else 0):
            reduced[columns[entry]] += duals[i] * matrix[entry]
    for i in range(m):
        reduced[basic[i]] = 0.0


@compiled_lean
def solve_lp(lp: Lp, basis: Basis, factors: Factors) -> float:
    """The optimum, at `lp.point`; inf, with the shortfall in `lp.point[0]`; or NaN if unproven."""
    value = np.nan
    for attempt in range(3):
        if attempt == 1:  # Rounding error builds up over many pivots.
            refresh(lp, basis, factors)
        elif attempt == 2:
            restart(lp, basis, factors)
        value = _iterate(lp, basis, factors)
        if not np.isnan(value):
            break
    return value


@compiled_lean
def _iterate(lp: Lp, basis: Basis, factors: Factors) -> float:
    """Pivot out the most infeasible basic variable until none is left. Returns as `solve_lp`."""
    cost, low, high, point, reach = lp[6:]
    basic, values, weights, multipliers = basis[6:10]
    stale, starts, used = basis.stale, factors.starts, factors.used
    m, n = len(basic), len(cost)
    size, zero = len(lp.matrix) + m + n, 0.0
    for j in range(n):
        zero = max(zero, tol.DUAL_FEASIBILITY * abs(cost[j]))
    far, placed, rounds = False, False, 0
    for _ in range(10 * (m + n) + 4):
        stale[0] += starts[used[0]] - starts[used[1]] + used[0] - used[1]
        if stale[0] > _REFACTOR_WORK * size or is_full(factors, m):
            refresh(lp, basis, factors)
            placed = False
            if is_full(factors, m):
                break
        if not placed:
            far, placed = _make_dual_feasible(lp, basis, factors, zero), True
        row, target, worst = -1, 0.0, 0.0
        for i in range(m):
            value, v = values[i], basic[i]
            nearest = min(max(value, low[v]), high[v])
            excess = abs(value - nearest)
            if excess * excess > worst * weights[i]:  # noqa: SIM102
                if excess * reach[v] > tol.PRIMAL_FEASIBILITY * (
                    1 + tol.SIZE_ALLOWANCE * abs(value)
                ):
                    row, target, worst = i, nearest, excess * excess / weights[i]
        if row >= 0:
            move = 1.0 if target > values[row] else -1.0
            if not _pivot(lp, basis, factors, row, target, zero):
                for i in range(m):
                    multipliers[i] *= move
                point[0] = proven_shortfall(lp, multipliers, basis.scratch)
                return np.inf * point[0]
        elif far and rounds < 2:  # Artificial bounds have cost digits.
            placed, rounds = False, rounds + 1
        else:
            for i in range(m):
                point[basic[i]], multipliers[i] = values[i], basis.reduced[n + i]
            return proven_optimum(lp, multipliers, basis.scratch)
    return np.nan


@compiled_lean
def _make_dual_feasible(lp: Lp, basis: Basis, factors: Factors, zero: float) -> bool:
    """Put each nonbasic variable on its dual feasible bound. True if one had to be artificial."""
    matrix, column_starts, rows, places, cost, low, high, point = lp[2:10]
    states, moves, reduced, perturbed = basis[:4]
    values, weights, n, far = basis.values, basis.weights, len(cost), 0.0
    for i in range(len(values)):
        values[i], weights[i] = 0.0, 1.0
    for v in range(len(states)):
        moves[v] = 0
        if states[v] == BASIC:
            continue
        priced = abs(reduced[v]) > zero
        up = high[v] < np.inf and (states[v] == AT_HIGH or low[v] == -np.inf)
        up = reduced[v] < 0 if priced else up
        value, move = (high[v], -1) if up else (low[v], 1)
        if abs(value) == np.inf:
            for other in range(len(low) if priced and not far else 0):
                for bound in (low[other], high[other]):
                    far = max(far, _FAR * (1 + abs(bound)) if abs(bound) < np.inf else _FAR)
            value, move = (-move * far, move) if priced else (0.0, _FREE)
        states[v], point[v] = AT_HIGH if up else AT_LOW, value
        moves[v], perturbed[v] = move * (low[v] < high[v]), move * (1 + (v * 40503 & 1023) / 1024)
        if v >= n:
            values[v - n] -= value
        elif value:
            for entry in range(column_starts[v], column_starts[v + 1]):
                values[rows[entry]] += value * matrix[places[entry]]
    ftran(factors, values, 0)
    return far > 0


@compiled_lean
def _pivot(lp: Lp, basis: Basis, factors: Factors, row: int, target: float, zero: float) -> bool:
    """Bring a basic variable to its bound. If none can enter, `multipliers` show why."""
    states, moves, reduced, perturbed, alpha, touched, basic, values, weights, _, column = basis[
        :11
    ]
    point, m, leaving = lp.point, len(basic), basic[row]
    length = _pivot_row(lp, basis, factors, row)
    move = 1 if target > values[row] else -1
    entering = _ratio_test(lp, basis, factors, length, target - values[row], zero)
    if entering >= 0:
        factor, shift = reduced[entering] / alpha[entering], perturbed[entering] / alpha[entering]
    for position in range(length):
        v = touched[position]
        if entering >= 0:
            reduced[v] -= factor * alpha[v]
            perturbed[v] -= shift * alpha[v]
        alpha[v] = 0.0
    if entering < 0:
        return False
    reduced[entering], reduced[leaving], perturbed[leaving] = 0.0, factor, shift
    for i in range(m):
        column[i] = 0.0
    add_column(lp, entering, 1.0, column)
    ftran(factors, column, 0)
    step, weight = (values[row] - target) / column[row], weights[row] / column[row] ** 2
    for i in range(m):
        values[i] -= step * column[i]
        weights[i] = max(weights[i], weight * column[i] * column[i])  # Devex.
    values[row], weights[row] = point[entering] + step, max(weight, 1.0)
    update(factors, column, row)
    basic[row], states[entering], moves[entering] = entering, BASIC, 0
    point[leaving], states[leaving] = target, AT_LOW if move > 0 else AT_HIGH
    moves[leaving] = move * (lp.low[leaving] < lp.high[leaving])
    return True


@compiled_lean
def _pivot_row(lp: Lp, basis: Basis, factors: Factors, row: int) -> int:
    """Fill `alpha`, the tableau's row, and list its nonzeros in `touched`. Returns their count."""
    row_starts, columns, matrix = lp[:3]
    states, alpha, touched, duals = basis.states, basis.alpha, basis.touched, basis.multipliers
    n, length = len(lp.cost), 0
    for i in range(len(duals)):
        duals[i] = i == row
    btran(factors, duals)
    for i in range(len(duals)):
        dual = duals[i]
        if abs(dual) > tol.DROP_TOLERANCE:
            alpha[n + i], touched[length] = -dual, n + i
            length += 1
            for entry in range(row_starts[i], row_starts[i + 1]):
                j = columns[entry]
                touched[length] = j
                length += alpha[j] == 0
                total = alpha[j] + dual * matrix[entry]
                alpha[j] = total if total else _TOUCHED_ZERO
    kept = 0
    for position in range(length):
        v = touched[position]
        touched[kept], useful = v, (states[v] != BASIC) & (abs(alpha[v]) > tol.DROP_TOLERANCE)
        kept += useful
        alpha[v] *= useful
    return kept


@compiled_lean
def _ratio_test(
    lp: Lp, basis: Basis, factors: Factors, length: int, need: float, zero: float
) -> int:
    """The ratio test: the entering variable, or -1. Boxed ones before it flip their bounds."""
    states, moves, reduced, perturbed, alpha, touched, _, values, _, _, column = basis[:11]
    low, high, point = lp[7:10]
    sign, need, first = np.sign(need), abs(need), len(states)
    end, flipped = first, False
    for position in range(length):
        v = touched[position]
        pull = abs(alpha[v]) if moves[v] == _FREE else moves[v] * sign * alpha[v]
        touched[end] = v
        end += pull > tol.PIVOT_TOLERANCE
    while end > first:
        ratio, best, least = np.inf, first, np.inf
        for position in range(first, end):
            v = touched[position]
            ratio = min(ratio, (abs(reduced[v]) + zero) / abs(alpha[v]))
        for position in range(first, end):
            v = touched[position]
            if abs(reduced[v]) <= ratio * abs(alpha[v]):
                second = (1e-3 + max(perturbed[v] * moves[v], 0) * (moves[v] != _FREE)) / abs(
                    alpha[v]
                )
                if second < least:
                    best, least = position, second
        v = touched[best]
        span = high[v] - low[v]
        if (
            end == first + 1
            or abs(reduced[v]) <= zero
            or not span * abs(alpha[v]) < need * (1 - tol.FLIP_TOLERANCE)
        ):
            if flipped:
                ftran(factors, column, 0)
                for i in range(len(values)):
                    values[i] -= column[i]
            perturbed[v] *= perturbed[v] * moves[v] > 0
            return v
        for i in range(0 if flipped else len(column)):
            column[i] = 0.0
        add_column(lp, v, moves[v] * span, column)
        need, flipped, end = need - span * abs(alpha[v]), True, end - 1
        point[v], states[v] = (high[v], AT_HIGH) if moves[v] > 0 else (low[v], AT_LOW)
        moves[v], touched[best] = -moves[v], touched[end]
    return -1
