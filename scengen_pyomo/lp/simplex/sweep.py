"""Every decision in every row of a batch, each solve starting from the last one's basis."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...model.standard_form import Pattern, ScenarioBatch
from ...support.kernels import compiled, is_compiled, is_worth_the_wait
from ...support.tolerances import DECISION_TOLERANCE, SIZE_ALLOWANCE, STRICT_FEASIBILITY
from .branch_and_bound import measure_reach, search
from .certificates import Lp
from .dual_simplex import Basis, empty_basis, refresh, reprice, restart, solve_lp
from .factors import BASIC, Factors, empty_factors

# Beyond this many constraints, HiGHS's factors beat ours.
_MOST_CONSTRAINTS = 6_000
# A search may cost about as much as one call to HiGHS's MIP solver.
_SEARCH_WORK = 2_000_000
_MOST_NODES = 5_000
# Roughly what HiGHS takes for a row, without integers and with, and for each entry of its matrix.
_HIGHS_SECONDS, _HIGHS_ENTRY_SECONDS = (5e-4, 1e-2), 2e-6


def sweep(
    batch: ScenarioBatch,
    decisions: np.ndarray,
    points: np.ndarray,
    duals: np.ndarray,
    *,
    bases: np.ndarray | None = None,
) -> np.ndarray:
    """Costs, members by decisions: inf if infeasible, and NaN where HiGHS must decide.

    `decisions` is members by decisions by variables, or has one row that all members share.
    Each member's row of `points` gets the leading second-stage values of its last optimum,
    and its row of `duals` those of the second stage's constraints. Either may have no columns.
    If that LP is infeasible, the duals are Farkas's certificate, and the point what it proves.
    A member starts from its row of `bases`, if it has left one there.
    """
    pattern = batch.pattern
    recourse = pattern.recourse
    each = _HIGHS_SECONDS[pattern.has_integer_recourse] + _HIGHS_ENTRY_SECONDS * len(
        pattern.columns
    )
    if not is_worth_the_wait(_sweep, len(batch.rows) * decisions.shape[1] * each):
        return _first_stage_alone(batch, decisions)
    lp, sources = _second_stage(pattern, recourse)
    m, n = len(lp.row_starts) - 1, len(lp.cost)
    nodes = int(np.clip(_SEARCH_WORK // (len(sources) + m + n + 1), 1, _MOST_NODES))
    if m > _MOST_CONSTRAINTS:
        nodes = 0
    return _sweep(
        (pattern, recourse, sources),
        (batch.base.copy(), batch.varying, batch.table),
        (lp, empty_basis(m, n), empty_factors(m if nodes else 0, len(sources))),
        decisions,
        nodes,
        (points, duals, np.zeros((len(batch.rows), 0), np.uint8) if bases is None else bases),
    )


def is_sweep_compiled() -> bool:
    return is_compiled(_sweep)


def _first_stage_alone(batch: ScenarioBatch, decisions: np.ndarray) -> np.ndarray:
    """What `sweep` says without its kernel. It checks the first stage, which HiGHS does not get."""
    pattern, k = batch.pattern, batch.pattern.first
    own = ~pattern.recourse
    entries, shape = own[pattern.rows], (len(own), k)
    places = pattern.rows[entries], pattern.columns[entries]
    costs = np.full((len(batch.rows), decisions.shape[1]), np.nan)
    for member in range(len(costs)):
        parts, x = pattern.split(batch.vector(member)), decisions[member % len(decisions)]
        used = (sparse.coo_array((parts.matrix[entries], places), shape) @ x.T).reshape(-1, len(x))
        values = np.hstack([x, used[own].T])
        low, high = (
            np.r_[parts.low[:k], parts.row_low[own]],
            np.r_[parts.high[:k], parts.row_high[own]],
        )
        slack = DECISION_TOLERANCE * (1 + SIZE_ALLOWANCE * np.abs(values))
        fractional = pattern.integer[:k] & (np.abs(x - x.round()) > DECISION_TOLERANCE)
        if k == len(pattern.integer):  # There is no second stage.
            costs[member] = x @ parts.cost + parts.offset
        outside = (values < low - slack) | (values > high + slack)
        costs[member, outside.any(axis=1) | fractional.any(axis=1)] = np.inf
    return costs


def _second_stage(pattern: Pattern, recourse: np.ndarray) -> tuple[Lp, np.ndarray]:
    """An LP with the second stage's pattern, and where in A each of its entries is."""
    own = pattern.columns >= pattern.first
    m, n = int(recourse.sum()), len(pattern.integer) - pattern.first
    ends = np.append(0, np.cumsum(own))[pattern.row_starts[1:]]
    row_starts, columns = np.append(0, ends[recourse]), pattern.columns[own] - pattern.first
    places = np.argsort(columns, kind="stable")
    lp = Lp(
        row_starts=row_starts.astype(np.uint32),
        columns=columns.astype(np.uint32),
        matrix=np.zeros(len(columns)),
        column_starts=np.append(0, np.bincount(columns, minlength=n).cumsum()).astype(np.uint32),
        rows=np.repeat(np.arange(m, dtype=np.uint32), np.diff(row_starts))[places],
        places=places.astype(np.uint32),
        cost=np.zeros(n),
        low=np.zeros(n + m),
        high=np.zeros(n + m),
        point=np.zeros(n + m),
        reach=np.ones(n + m),
    )
    return lp, np.flatnonzero(own).astype(np.uint32)


@compiled
def _sweep(
    shape: tuple[Pattern, np.ndarray, np.ndarray],
    numbers: tuple[np.ndarray, np.ndarray, np.ndarray],
    solver: tuple[Lp, Basis, Factors],
    decisions: np.ndarray,
    nodes: int,
    kept: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> np.ndarray:
    (k, integer, row_starts, columns), recourse, sources = shape
    (vector, varying, table), (lp, basis, factors), (points, duals, bases) = numbers, solver, kept
    width, height = len(integer), len(recourse)
    low, high = vector[width : 2 * width], vector[2 * width : 3 * width]
    row_low, row_high = vector[3 * width :], vector[3 * width + height :]
    matrix = vector[3 * width + 2 * height :]
    n = width - k
    is_integer = integer[k:]
    mixed = is_integer.any()
    stack = np.empty((nodes + 1 if mixed else 0, 4))
    costs = np.empty((len(table), decisions.shape[1]))
    for member in range(len(table)):
        for position in range(len(varying)):
            vector[varying[position]] = table[member, position]
        new_matrix, new_costs, empty = member == 0, False, False
        for entry in range(len(sources)):
            new_matrix |= lp.matrix[entry] != matrix[sources[entry]]
            lp.matrix[entry] = matrix[sources[entry]]
        for j in range(n):
            new_costs |= lp.cost[j] != vector[k + j]
            lp.cost[j] = vector[k + j]
            lp.low[j] = np.ceil(low[k + j] - STRICT_FEASIBILITY) if is_integer[j] else low[k + j]
            lp.high[j] = (
                np.floor(high[k + j] + STRICT_FEASIBILITY) if is_integer[j] else high[k + j]
            )
            empty |= lp.low[j] > lp.high[j]
        for i in range(height):
            empty |= row_low[i] > row_high[i]
        if mixed and new_matrix:
            measure_reach(lp, is_integer)
        for v in range(bases.shape[1]):
            if bases[member, v]:
                new_matrix |= (basis.states[v] == BASIC) != (bases[member, v] == BASIC)
                basis.states[v] = bases[member, v]
        if nodes and new_matrix and len(basis.states) and basis.states[0]:
            refresh(lp, basis, factors)
        elif nodes and new_matrix:
            restart(lp, basis, factors)
        elif nodes and new_costs:
            reprice(lp, basis, factors)
        own = decisions[member % len(decisions)]
        for d in range(len(own)):
            cost, feasible = vector[-1], True
            for j in range(k):
                x = own[d, j]
                cost += vector[j] * x
                feasible &= _within(x, low[j], high[j])
                feasible &= not integer[j] or abs(x - np.rint(x)) <= DECISION_TOLERANCE
            slot = n
            for i in range(height):
                used = 0.0
                for entry in range(row_starts[i], row_starts[i + 1]):
                    if columns[entry] < k:
                        used += matrix[entry] * own[d, columns[entry]]
                if recourse[i]:
                    lp.low[slot], lp.high[slot] = row_low[i] - used, row_high[i] - used
                    slot += 1
                else:
                    feasible &= _within(used, row_low[i], row_high[i])
            best = np.nan if feasible else np.inf
            if feasible and nodes and not empty:
                if mixed:
                    best = search(lp, basis, factors, is_integer, stack, points[member])
                else:
                    best = solve_lp(lp, basis, factors)
                    for j in range(min(points.shape[1], len(lp.point))):
                        points[member, j] = lp.point[j]
                    for i in range(duals.shape[1]):
                        duals[member, i] = basis.multipliers[i]
            costs[member, d] = cost + best
        for v in range(bases.shape[1]):
            bases[member, v] = basis.states[v]
    return costs


@compiled
def _within(value: float, low: float, high: float) -> bool:
    slack = DECISION_TOLERANCE * (1 + SIZE_ALLOWANCE * abs(value))
    return low - slack <= value <= high + slack
