"""The revised dual simplex method, to solve one LP again a great many times.

A call into HiGHS costs far more than the few pivots that part one decision or row from the next.
No answer from here is taken on trust: an optimum needs a feasible point and a matching dual bound,
and an infeasibility a Farkas certificate. What cannot be proved is left to HiGHS.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support.runtime import compiled_lean
from .certificates import FEASIBILITY, Lp, proven_optimum, proven_shortfall
from .factors import (
    AT_HIGH,
    AT_LOW,
    BASIC,
    DUST,
    Factors,
    add_column,
    append,
    invert,
    is_full,
    solve_backward,
    solve_forward,
)

_SMALLEST_PIVOT = 1e-9
_FREE = 2  # Beside the ways 1 and -1 in which a nonbasic variable can move, and 0 for neither.


class Basis(NamedTuple):
    """By variable up to `touched`, and then by row. `stale` counts the work on updated factors."""

    states: np.ndarray
    ways: np.ndarray
    reduced: np.ndarray
    nudges: np.ndarray  # Second costs, which break the ties among the first.
    line: np.ndarray
    touched: np.ndarray
    basic: np.ndarray
    values: np.ndarray
    norms: np.ndarray
    multipliers: np.ndarray
    column: np.ndarray
    scratch: np.ndarray
    stale: np.ndarray


def empty_basis(m: int, n: int) -> Basis:
    return Basis(
        states=np.zeros(n + m, np.uint8),
        ways=np.zeros(n + m, np.int8),
        reduced=np.zeros(n + m),
        nudges=np.zeros(n + m),
        line=np.zeros(n + m),
        touched=np.zeros(2 * (n + m), np.uint32),
        basic=np.zeros(m, np.uint32),
        values=np.zeros(m),
        norms=np.zeros(m),
        multipliers=np.zeros(m),
        column=np.zeros(m),
        scratch=np.zeros((n, 2)),
        stale=np.zeros(1, np.int64),
    )


@compiled_lean
def restart(lp: Lp, basis: Basis, factors: Factors) -> None:
    """Go back to the basis of all s."""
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
    """Keep the basis under new costs."""
    row_starts, columns, matrix = lp[:3]
    cost, reduced, basic, prices = lp.cost, basis.reduced, basis.basic, basis.column
    m, n = len(basic), len(cost)
    for i in range(m):
        prices[i] = cost[basic[i]] if basic[i] < n else 0.0
    solve_backward(factors, prices)
    for j in range(n):
        reduced[j] = cost[j]
    for i in range(m):
        reduced[n + i] = -prices[i]
        for entry in range(row_starts[i], row_starts[i + 1] if prices[i] else 0):
            reduced[columns[entry]] += prices[i] * matrix[entry]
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
        value = _pivot_to_the_end(lp, basis, factors)
        if not np.isnan(value):
            break
    return value


@compiled_lean
def _pivot_to_the_end(lp: Lp, basis: Basis, factors: Factors) -> float:
    cost, low, high, point, reach = lp[6:]
    basic, values, norms, multipliers = basis[6:10]
    stale, starts, used = basis.stale, factors.starts, factors.used
    m, n = len(basic), len(cost)
    size, zero = len(lp.matrix) + m + n, 0.0
    for j in range(n):
        zero = max(zero, 1e-12 * abs(cost[j]))
    far, placed, rounds = False, False, 0
    for _ in range(10 * (m + n) + 4):
        stale[0] += starts[used[0]] - starts[used[1]] + used[0] - used[1]
        if stale[0] > 6 * size or is_full(factors, m):  # Stale factors have cost as much as new.
            refresh(lp, basis, factors)
            placed = False
            if is_full(factors, m):
                break
        if not placed:
            far, placed = _place(lp, basis, factors, zero), True
        row, target, worst = -1, 0.0, 0.0
        for i in range(m):
            value, v = values[i], basic[i]
            nearest = min(max(value, low[v]), high[v])
            slip = abs(value - nearest)
            if slip * slip > worst * norms[i]:  # noqa: SIM102
                if slip * reach[v] > FEASIBILITY * (1 + 1e-3 * abs(value)):
                    row, target, worst = i, nearest, slip * slip / norms[i]
        if row >= 0:
            way = 1.0 if target > values[row] else -1.0
            if not _step(lp, basis, factors, row, target, zero):
                for i in range(m):
                    multipliers[i] *= way
                point[0] = proven_shortfall(lp, multipliers, basis.scratch)
                return np.inf * point[0]
        elif far and rounds < 2:  # The far-off values have cost digits.
            placed, rounds = False, rounds + 1
        else:
            for i in range(m):
                point[basic[i]], multipliers[i] = values[i], basis.reduced[n + i]
            return proven_optimum(lp, multipliers, basis.scratch)
    return np.nan


@compiled_lean
def _place(lp: Lp, basis: Basis, factors: Factors, zero: float) -> bool:
    """Put each nonbasic on the bound that its reduced cost asks for, or far out if it has none."""
    matrix, column_starts, rows, places, cost, low, high, point = lp[2:10]
    states, ways, reduced, nudges = basis[:4]
    values, norms, n, far = basis.values, basis.norms, len(cost), 0.0
    for i in range(len(values)):
        values[i], norms[i] = 0.0, 1.0
    for v in range(len(states)):
        ways[v] = 0
        if states[v] == BASIC:
            continue
        priced = abs(reduced[v]) > zero
        up = high[v] < np.inf and (states[v] == AT_HIGH or low[v] == -np.inf)
        up = reduced[v] < 0 if priced else up
        value, way = (high[v], -1) if up else (low[v], 1)
        if abs(value) == np.inf:
            for other in range(len(low) if priced and not far else 0):
                for bound in (low[other], high[other]):
                    far = max(far, 1e5 * (1 + abs(bound)) if abs(bound) < np.inf else 1e5)
            value, way = (-way * far, way) if priced else (0.0, _FREE)
        states[v], point[v] = AT_HIGH if up else AT_LOW, value
        ways[v], nudges[v] = way * (low[v] < high[v]), way * (1 + (v * 40503 & 1023) / 1024)
        if v >= n:
            values[v - n] -= value
        elif value:
            for entry in range(column_starts[v], column_starts[v + 1]):
                values[rows[entry]] += value * matrix[places[entry]]
    solve_forward(factors, values, 0)
    return far > 0


@compiled_lean
def _step(lp: Lp, basis: Basis, factors: Factors, row: int, target: float, zero: float) -> bool:
    """Bring a basic variable to its bound. If none can enter, `multipliers` show why."""
    states, ways, reduced, nudges, line, touched, basic, values, norms, _, column = basis[:11]
    point, m, leaving = lp.point, len(basic), basic[row]
    length = _pivot_line(lp, basis, factors, row)
    way = 1 if target > values[row] else -1
    entering = _entering(lp, basis, factors, length, target - values[row], zero)
    if entering >= 0:
        factor, nudge = reduced[entering] / line[entering], nudges[entering] / line[entering]
    for position in range(length):
        v = touched[position]
        if entering >= 0:
            reduced[v] -= factor * line[v]
            nudges[v] -= nudge * line[v]
        line[v] = 0.0
    if entering < 0:
        return False
    reduced[entering], reduced[leaving], nudges[leaving] = 0.0, factor, nudge
    for i in range(m):
        column[i] = 0.0
    add_column(lp, entering, 1.0, column)
    solve_forward(factors, column, 0)
    step, norm = (values[row] - target) / column[row], norms[row] / column[row] ** 2
    for i in range(m):
        values[i] -= step * column[i]
        norms[i] = max(norms[i], norm * column[i] * column[i])  # Devex.
    values[row], norms[row] = point[entering] + step, max(norm, 1.0)
    append(factors, column, row)
    basic[row], states[entering], ways[entering] = entering, BASIC, 0
    point[leaving], states[leaving] = target, AT_LOW if way > 0 else AT_HIGH
    ways[leaving] = way * (lp.low[leaving] < lp.high[leaving])
    return True


@compiled_lean
def _pivot_line(lp: Lp, basis: Basis, factors: Factors, row: int) -> int:
    """How the row's basic variable moves with each nonbasic one that is `touched`."""
    row_starts, columns, matrix = lp[:3]
    states, line, touched, prices = basis.states, basis.line, basis.touched, basis.multipliers
    n, length = len(lp.cost), 0
    for i in range(len(prices)):
        prices[i] = i == row
    solve_backward(factors, prices)
    for i in range(len(prices)):
        price = prices[i]
        if abs(price) > DUST:
            line[n + i], touched[length] = -price, n + i
            length += 1
            for entry in range(row_starts[i], row_starts[i + 1]):
                j = columns[entry]
                touched[length] = j
                length += line[j] == 0
                total = line[j] + price * matrix[entry]
                line[j] = total if total else 1e-100  # Only an untouched entry is 0.
    kept = 0
    for position in range(length):
        v = touched[position]
        touched[kept], useful = v, (states[v] != BASIC) & (abs(line[v]) > DUST)
        kept += useful
        line[v] *= useful
    return kept


@compiled_lean
def _entering(lp: Lp, basis: Basis, factors: Factors, length: int, need: float, zero: float) -> int:
    """The first variable whose reduced cost would change sign, past those that can change sides."""
    states, ways, reduced, nudges, line, touched, _, values, _, _, column = basis[:11]
    low, high, point = lp[7:10]
    sign, need, first = np.sign(need), abs(need), len(states)
    end, flipped = first, False
    for position in range(length):
        v = touched[position]
        pull = abs(line[v]) if ways[v] == _FREE else ways[v] * sign * line[v]
        touched[end] = v
        end += pull > _SMALLEST_PIVOT
    while end > first:
        ratio, best, least = np.inf, first, np.inf
        for position in range(first, end):
            v = touched[position]
            ratio = min(ratio, (abs(reduced[v]) + zero) / abs(line[v]))
        for position in range(first, end):
            v = touched[position]
            if abs(reduced[v]) <= ratio * abs(line[v]):
                second = (1e-3 + max(nudges[v] * ways[v], 0) * (ways[v] != _FREE)) / abs(line[v])
                if second < least:
                    best, least = position, second
        v = touched[best]
        span = high[v] - low[v]
        if (
            end == first + 1
            or abs(reduced[v]) <= zero
            or not span * abs(line[v]) < need * (1 - 1e-9)
        ):
            if flipped:
                solve_forward(factors, column, 0)
                for i in range(len(values)):
                    values[i] -= column[i]
            nudges[v] *= nudges[v] * ways[v] > 0
            return v
        for i in range(0 if flipped else len(column)):
            column[i] = 0.0
        add_column(lp, v, ways[v] * span, column)
        need, flipped, end = need - span * abs(line[v]), True, end - 1
        point[v], states[v] = (high[v], AT_HIGH) if ways[v] > 0 else (low[v], AT_LOW)
        ways[v], touched[best] = -ways[v], touched[end]
    return -1
