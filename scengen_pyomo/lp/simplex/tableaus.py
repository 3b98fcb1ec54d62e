"""The dual simplex method on dense tableaus, for many tiny LPs at once, in plain numpy.

    minimise  cost . y   with  s = W y,  low <= (y, s) <= high

It spares a small job the wait for the compiled sweep. As there, an answer needs a certificate on
the original data, and what has none is left to HiGHS. Arrays are by member, and then by decision.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...model.standard_form import Parts, Pattern, ScenarioBatch
from ...support import tolerances as tol

# Larger tableaus, or more work, cost more in numpy than loading the compiled sweep does.
_MOST_ENTRIES = 400
_MOST_WORK = 3e8
_PIVOT_OVERHEAD = 250  # What a pivot costs besides its tableau, in entries.
_ENTRIES_AT_A_TIME = 2**20
_PIVOTS_EACH = 3  # For each variable and constraint.
_FAR = 1e5  # An artificial bound, where dual feasibility needs one, over the largest real bound.


class DenseLps(NamedTuple):
    """Members share `matrix` and `cost` among their decisions. Bounds run over y, and then s."""

    matrix: np.ndarray
    cost: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Tableaus(NamedTuple):
    """Bases, each shared by the LPs that have made the same pivots.

    Attributes:
        entries: The basic variables are these times the nonbasic ones.
        reduced: The nonbasic variables' reduced costs.
        may_rise: Whether each nonbasic variable is below its upper bound. Likewise `may_fall`.
    """

    entries: np.ndarray
    reduced: np.ndarray
    basic: np.ndarray
    nonbasic: np.ndarray
    may_rise: np.ndarray
    may_fall: np.ndarray


def suits_tableaus(pattern: Pattern, pairs: int) -> bool:
    """Whether so many pairs of row and decision are a small job. Only the shape decides."""
    m, n = int(pattern.recourse.sum()), len(pattern.integer) - pattern.first
    whole = (len(pattern.row_starts) - 1) * len(pattern.integer)
    work = pairs * (m * (m * n + _PIVOT_OVERHEAD) + whole)
    return 0 < m * n <= _MOST_ENTRIES and work <= _MOST_WORK and not pattern.has_integer_recourse


def solve_tableaus(
    batch: ScenarioBatch, decisions: np.ndarray, points: np.ndarray, duals: np.ndarray
) -> np.ndarray:
    """What `sweep` does, for an LP. A row that is infeasible goes to HiGHS if duals are wanted."""
    pattern, count = batch.pattern, decisions.shape[1]
    height, width = len(pattern.row_starts) - 1, len(pattern.integer)
    costs = np.empty((len(batch.rows), count))
    step = max(1, _ENTRIES_AT_A_TIME // (height * width * max(count, 1)))
    for start in range(0, len(costs) if count else 0, step):
        members = slice(start, start + step)
        parts = pattern.split(batch.members(members).entries(np.arange(len(batch.base))))
        own = decisions if len(decisions) == 1 else decisions[members]
        with np.errstate(all="ignore"):  # Infinite bounds meet zeros, in terms that go unused.
            paid, lps = _second_stages(pattern, parts, own)
            point, multipliers, is_ray = _solve(lps)
            values = _proven_values(lps, point, multipliers, is_ray)
        if duals.shape[1]:
            values[is_ray] = np.nan
            duals[members] = multipliers[:, -1] * np.isfinite(values[:, -1:] + paid[:, -1:])
        costs[members] = np.where(paid < np.inf, paid + values, np.inf)
        shown = min(points.shape[1], point.shape[2])
        points[members, :shown] = np.where(
            np.isfinite(costs[members, -1:]), point[:, -1, :shown], 0
        )
    return costs


def _second_stages(
    pattern: Pattern, parts: Parts, decisions: np.ndarray
) -> tuple[np.ndarray, DenseLps]:
    """The first stage's costs, which are inf where it is infeasible, and the LPs that are left."""
    k, recourse = pattern.first, pattern.recourse
    matrix = np.zeros((len(parts.cost), len(recourse), len(pattern.integer)))
    matrix[:, pattern.rows, pattern.columns] = parts.matrix
    used = decisions @ matrix[:, :, :k].mT
    cost, low, high, row_low, row_high = (part[:, None] for part in parts[:5])
    whole = decisions[..., pattern.integer[:k]]
    feasible = (
        _within(decisions, low[..., :k], high[..., :k], tol.DECISION_TOLERANCE)
        & _within(
            used[..., ~recourse],
            row_low[..., ~recourse],
            row_high[..., ~recourse],
            tol.DECISION_TOLERANCE,
        )
        & (np.abs(whole - whole.round()) <= tol.DECISION_TOLERANCE).all(axis=2)
    )
    paid = np.where(feasible, _dot(cost[..., :k], decisions) + parts.offset, np.inf)

    def bounds(of_variables: np.ndarray, of_rows: np.ndarray) -> np.ndarray:
        shared = np.repeat(of_variables[..., k:], used.shape[1], axis=1)
        return np.concatenate([shared, (of_rows - used)[..., recourse]], axis=2)

    second = matrix[:, recourse, k:]
    return paid, DenseLps(second, cost[..., k:], bounds(low, row_low), bounds(high, row_high))


def _solve(lps: DenseLps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each LP's last y and multipliers, and whether those are a ray that shows it infeasible.

    All start from the slack basis and pivot in step, and each leaves as it ends. An LP that does
    not end has NaN for its y. `ids` are those still going, and `owner` has each one's tableau.
    """
    (members, m, n), count = lps.matrix.shape, lps.low.shape[1]
    total, width = members * count, n + m
    low, high = (side.reshape(total, width).copy() for side in (lps.low, lps.high))
    at, far = _dual_feasible_start(np.repeat(lps.cost[:, 0], count, axis=0), low, high)
    tableaus, owner = _slack_bases(lps, at[::count], low[::count], high[::count])
    values = (at.reshape(members, count, n) @ lps.matrix.mT).reshape(total, m)
    point, duals = np.full((total, width), np.nan), np.zeros((total, width))
    is_ray, ids = np.zeros(total, dtype=bool), np.arange(total)
    for _ in range(_PIVOTS_EACH * width):
        places = tableaus.basic.take(owner, axis=0) + width * ids[:, None]
        nearest = np.minimum(np.maximum(values, low.take(places)), high.take(places))
        row = np.abs(values - nearest).argmax(axis=1)
        worst = m * np.arange(len(ids)) + row
        target, need = nearest.take(worst), nearest.take(worst) - values.take(worst)
        optimal = np.abs(need) <= tol.PRIMAL_FEASIBILITY * (1 + tol.SIZE_ALLOWANCE * np.abs(target))

        done, last = ids[optimal], Tableaus(*(t.take(owner[optimal], axis=0) for t in tableaus))
        ends, others = at.take(done, axis=0), last.nonbasic + width * done[:, None]
        point.put(places[optimal], np.einsum("pij,pj->pi", last.entries, ends))
        point.put(others, ends)
        duals.put(others, last.reduced)
        if not len(going := np.flatnonzero(~optimal)):
            break

        ids, values, row, target, need, leaving = (
            part.take(going, axis=0)
            for part in (ids, values, row, target, need, places.take(worst))
        )
        pivots = 2 * (m * owner[going] + row) + (need > 0)
        _, firsts, new_owner = np.unique(pivots, return_index=True, return_inverse=True)
        tableaus = Tableaus(*(t.take(owner[going[firsts]], axis=0) for t in tableaus))
        owner, move = new_owner, np.sign(need[firsts])
        pull = move[:, None] * tableaus.entries[np.arange(len(firsts)), row[firsts]]
        column, stuck = _ratio_test(tableaus, pull)
        if (failed := stuck[owner]).any():
            duals[ids[failed, None], tableaus.nonbasic[owner[failed]]] = -pull[owner[failed]]
            duals.put(leaving[failed], move[owner[failed]])
            is_ray[ids[failed]] = True
            ids, values, row, target, need, owner = (
                part[~failed] for part in (ids, values, row, target, need, owner)
            )
        is_fixed = low.take(leaving[firsts]) == high.take(leaving[firsts])
        rates = _exchange(tableaus, pivots[firsts] // 2 % m, column, move * ~is_fixed)[owner]
        worst, entering = m * np.arange(len(ids)) + row, n * ids + column[owner]
        step = need / rates.take(worst)
        values += step[:, None] * rates
        values.put(worst, at.take(entering) + step)
        at.put(entering, target)
    point[np.abs(point) >= far / 2] = np.nan  # It rests on an artificial bound.
    shape = (members, count, -1)
    return point[:, :n].reshape(shape), duals[:, n:].reshape(shape), is_ray.reshape(shape[:2])


def _slack_bases(
    lps: DenseLps, at: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[Tableaus, np.ndarray]:
    """A tableau for each member, or one for all if they are alike, and each LP's tableau."""
    members, m, n = lps.matrix.shape
    basic, nonbasic = (np.tile(part, (members, 1)) for part in (np.arange(n, n + m), np.arange(n)))
    tableaus = Tableaus(
        lps.matrix, lps.cost[:, 0], basic, nonbasic, at < high[:, :n], at > low[:, :n]
    )
    fixed = low == high
    alike = all((part == part[0]).all() for part in (*tableaus, fixed))
    return tableaus, np.repeat(np.arange(members) * (not alike), lps.low.shape[1])


def _dual_feasible_start(
    cost: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each y at its cheapest bound, and the size of the artificial ones put in for infinity."""
    own_low, own_high = low[:, : cost.shape[1]], high[:, : cost.shape[1]]
    falls, rises = (cost > 0) & (own_low == -np.inf), (cost < 0) & (own_high == np.inf)
    far = np.full((len(cost), 1), np.inf)
    if falls.any() or rises.any():
        sizes = np.abs(np.hstack([low, high]))
        far = _FAR * (1 + np.where(sizes < np.inf, sizes, 0).max(axis=1, keepdims=True))
        np.copyto(own_low, -far, where=falls)
        np.copyto(own_high, far, where=rises)
    start = np.where((cost < 0) | (own_low == -np.inf), own_high, own_low)
    return np.where(np.isinf(start), 0.0, start), far


def _ratio_test(tableaus: Tableaus, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Harris's test: the entering columns, and where there is none.

    `pull` is how much each nonbasic variable's rise moves the leaving one towards its bound.
    """
    size, reduced = np.abs(pull), np.abs(tableaus.reduced)
    size *= np.where(pull > 0, tableaus.may_rise, tableaus.may_fall) & (size > tol.PIVOT_TOLERANCE)
    zero = tol.DUAL_FEASIBILITY * reduced.max(axis=1, keepdims=True) + tol.TINY_DIVISOR
    largest = (size / (reduced + zero)).max(axis=1, keepdims=True)
    return (size * (reduced * largest <= size)).argmax(axis=1), largest[:, 0] == 0


def _exchange(
    tableaus: Tableaus, row: np.ndarray, column: np.ndarray, freedom: np.ndarray
) -> np.ndarray:
    """Pivot each tableau in place, and return its entering column as it was.

    `freedom` is 1 where the leaving variable may then rise, -1 where it may fall, and else 0.
    """
    entries, reduced, basic, nonbasic, may_rise, may_fall = tableaus
    each = np.arange(len(row))
    entering, price, line = entries[each, :, column], reduced[each, column], entries[each, row]
    line[each, column] = -1.0
    line /= -entering[each, row, None]  # The entering variable, in terms of the new nonbasic ones.
    entries[each, :, column], reduced[each, column] = 0.0, 0.0
    entries += np.einsum("pi,pj->pij", entering, line)
    reduced += price[:, None] * line
    entries[each, row] = line
    basic[each, row], nonbasic[each, column] = nonbasic[each, column], basic[each, row]
    may_rise[each, column], may_fall[each, column] = freedom > 0, freedom < 0
    return entering


def _proven_values(
    lps: DenseLps, point: np.ndarray, multipliers: np.ndarray, is_ray: np.ndarray
) -> np.ndarray:
    """The tests of `certificates`: an optimum, inf, or NaN. It tidies y and the multipliers."""
    matrix, cost, low, high = lps
    n = cost.shape[2]
    np.clip(point, low[..., :n], high[..., :n], out=point)
    feasible = _within(point @ matrix.mT, low[..., n:], high[..., n:], tol.PROVEN_FEASIBILITY)
    objective, size = _dot(cost, point), _dot(np.abs(cost), tol.SIZE_ALLOWANCE + np.abs(point))
    allowed = np.minimum(tol.DUALITY_GAP * size, tol.OBJECTIVE_TOLERANCE * (1 + np.abs(objective)))

    ray, scale = is_ray[..., None], 1 + np.abs(multipliers).sum(axis=2)
    noise = tol.DROP_TOLERANCE * np.where(ray, 1.0, np.abs(cost).max(axis=2, keepdims=True))
    sides = np.where(multipliers > 0, low[..., n:], high[..., n:])
    unused = (np.abs(multipliers) <= noise) | np.isinf(sides)
    multipliers[unused], sides[unused] = 0.0, 0.0
    cost = cost * ~ray
    reduced, terms = (
        cost - multipliers @ matrix,
        np.abs(cost) + np.abs(multipliers) @ np.abs(matrix),
    )
    cheapest = np.where(reduced > 0, low[..., :n], high[..., :n])
    cheapest[np.abs(reduced) <= tol.DUAL_FEASIBILITY * terms] = 0.0
    bound = _dot(multipliers, sides) + _dot(reduced, cheapest)

    values = np.where(feasible & (np.abs(objective - bound) <= allowed), objective, np.nan)
    values[is_ray & (bound > tol.FARKAS_TOLERANCE * scale)] = np.inf
    values[(low > high).any(axis=2)] = np.nan
    return values


def _within(values: np.ndarray, low: np.ndarray, high: np.ndarray, tolerance: float) -> np.ndarray:
    slack = tolerance * (1 + tol.SIZE_ALLOWANCE * np.abs(values))
    return ((low - slack <= values) & (values <= high + slack)).all(axis=2)


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("...j,...j->...", left, right)
