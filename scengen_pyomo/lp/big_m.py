"""Integer solutions that still hold once they are rounded.

A solver takes a binary y of 1e-7 for 0, and yet x <= 1e8 y then lets 10 units through at no cost.
This is called trickle flow. Where a solution has it, the big Ms are tightened, and we branch on y.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..support.clock import Clock
from ..support.errors import SolveError
from ..support.tolerances import (
    AGREEMENT_TOLERANCE,
    EXACT_GAP,
    ROUNDING_TOLERANCE,
    SIZE_ALLOWANCE,
    STRICT_FEASIBILITY,
)
from .highs import LinearProgram, load, open_highs, run
from .result import INFEASIBLE, Result, Status, TrickleFlow

_STRICT = dict.fromkeys(
    ["mip_feasibility_tolerance", "primal_feasibility_tolerance"], STRICT_FEASIBILITY
)
_BIG = 1e3
_MOST_SOLVES = 300
_SECONDS_A_RUN = 2e-3  # However few its simplex steps.
_SHARE_FOR_A_VERTEX = 0.05  # Of a time limit that has run out.
_TIGHTENING_SHARE = 0.2  # Of a time limit.
_TIGHTENING_SECONDS = 5.0  # In the rough seconds of `Result.work`.

# A variable's index, and bounds for it.
Branch = tuple[int, float, float]


def optimise(
    program: LinearProgram,
    options: Mapping[str, Any],
    clock: Clock | None = None,
    start: np.ndarray | None = None,
) -> Result:
    """Solve by HiGHS. `start` gives leading columns' values to search from, and NaN for none."""
    found = _solve(program, options, clock, start)
    if found.trickle is None:
        return _exactly_feasible(program, found, options, clock)
    opened = _opened(program, found.point, _for_a_vertex(clock))
    gap = float(options.get("mip_rel_gap", 0))
    if opened.point is not None and _is_within(gap, opened.cost, found.bound):
        return replace(
            found,
            cost=opened.cost,
            bound=min(found.bound, opened.cost),
            point=opened.point,
            trickle=None,
        )
    tight = _tightened(program, found.point, opened.cost, clock and clock.share(_TIGHTENING_SHARE))
    strict = {**options, **_STRICT}

    def solve(branches: list[Branch]) -> Result:
        low, high = tight.low.copy(), tight.high.copy()
        for j, least, most in branches:
            low[j], high[j] = max(low[j], least), min(high[j], most)
        if clock and not clock.left:
            return Result(Status.TIME_LIMIT)
        return _solve(replace(tight, low=low, high=high), strict, clock, None)

    known = opened if opened.point is not None else None
    again = without_trickle_flow(solve([]), solve, gap, known)
    if again.cost > opened.cost:
        status = again.status if again.status.is_limit else found.status
        bound = found.bound if again.point is None else max(found.bound, again.bound)
        return replace(opened, status=status, bound=min(bound, opened.cost), work=found.work)
    return replace(again, work=found.work + again.work)


def _is_within(gap: float, cost: float, bound: float) -> bool:
    return bound + max(gap, EXACT_GAP) * abs(bound) >= cost


def _for_a_vertex(clock: Clock | None) -> Clock | None:
    """A solution in hand is worth a moment past the limit, to solve the LP that makes it sound."""
    return clock and Clock(max(clock.left, _SHARE_FOR_A_VERTEX * clock.limit))


def _exactly_feasible(
    program: LinearProgram, found: Result, options: Mapping[str, Any], clock: Clock | None
) -> Result:
    """A solution that gains nothing from the tolerance, which a large penalty would multiply.

    The LP with the integers fixed has a vertex as its solution. If that costs more than the gap
    allows, the search was misled, and is done again with a strict tolerance.
    """
    if found.point is None or not program.integer.any() or program.holds_at(found.point):
        return found
    integers = np.flatnonzero(program.integer)
    fixed = program.fixed(integers, found.point[integers].round())
    vertex = _solve(fixed, _STRICT, _for_a_vertex(clock), None)
    gap = max(float(options.get("mip_rel_gap", 0)), AGREEMENT_TOLERANCE)
    misled = vertex.cost > found.cost + gap * (1 + abs(found.cost))
    if misled and found.status == Status.OPTIMAL and not _STRICT.items() <= options.items():
        again = optimise(program, {**options, **_STRICT}, clock)
        if again.point is not None:
            return replace(again, work=found.work + again.work)
    if vertex.status != Status.OPTIMAL:
        return found
    return replace(found, cost=vertex.cost, bound=min(found.bound, vertex.cost), point=vertex.point)


def without_trickle_flow(
    first: Result, solve: Callable[[list[Branch]], Result], gap: float, best: Result | None = None
) -> Result:
    """The best solution that holds with its integers rounded. `best` is one that is known."""
    if first.trickle is None:
        return first
    best, bound, status = best or INFEASIBLE, math.inf, first.status
    waiting: list[tuple[list[Branch], float]] = [([], first.bound)]
    for count in range(_MOST_SOLVES):
        if not waiting:
            bound = max(min(bound, best.cost), min(first.bound, best.cost))
            if best.point is None and status == Status.OPTIMAL:
                return INFEASIBLE
            return replace(best, status=status, bound=bound)
        branches, above = waiting.pop()
        found = solve(branches) if count else first
        below = math.inf if found.status == Status.INFEASIBLE else max(found.bound, above)
        status = status if found.status in (Status.OPTIMAL, Status.INFEASIBLE) else found.status
        if found.trickle is None and found.cost < best.cost:
            best = found
        if found.trickle is None or _is_within(gap, best.cost, below):
            bound = min(bound, below)
            continue
        j, nearest = found.trickle.variable, round(found.trickle.value)
        sides = [(j, nearest, nearest), (j, -math.inf, nearest - 1), (j, nearest + 1, math.inf)]
        if sides[0] in branches:
            break
        waiting += [([*branches, side], below) for side in sides]
    raise SolveError(
        f"The constraint {first.trickle.constraint} has so large a coefficient on an integer "
        "variable that the solver's answers break it once they are rounded. Make that big M no "
        "larger than the quantity that it switches off can be."
    )


def pivot_seconds(program: LinearProgram) -> float:
    """Roughly what HiGHS takes for each simplex step, with all that it does in between."""
    return (3e-6 if program.integer.any() else 3e-7) * math.sqrt(program.matrix.nnz + 1)


def find_trickle_flow(program: LinearProgram, point: np.ndarray) -> TrickleFlow | None:
    """The worst case of a constraint that rounding the point's integers would break."""
    slip = np.where(program.integer, point.round() - point, 0)
    if not slip.any():
        return None
    before = program.matrix @ point

    def excess(used: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(program.row_low - used, used - program.row_high), 0)

    worse = (excess(before + program.matrix @ slip) - excess(before)) / (
        1 + SIZE_ALLOWANCE * np.abs(before)
    )
    if not len(worse) or worse.max() <= ROUNDING_TOLERANCE:
        return None
    row = int(np.argmax(worse))
    j = int(np.argmax(np.abs(program.matrix[[row]].toarray()[0] * slip)))
    return TrickleFlow(j, float(point[j]), program.row_name(row))


def _solve(
    program: LinearProgram,
    options: Mapping[str, Any],
    clock: Clock | None,
    start: np.ndarray | None,
) -> Result:
    solver, mixed = open_highs(options), bool(program.integer.any())
    load(solver, program)
    if mixed and start is not None:
        known = np.flatnonzero(~np.isnan(start)).astype(np.int32)
        solver.setSolution(len(known), known, start[known])
    found = run(solver, mixed, clock)
    if clock is None:  # Otherwise HiGHS may still be winding up.
        found = replace(found, work=_work(solver, program))
    if not mixed or found.point is None:
        return found
    return replace(found, trickle=find_trickle_flow(program, found.point))


def _work(solver: Any, program: LinearProgram) -> float:
    """The rough seconds of the solver's last run."""
    return _SECONDS_A_RUN + solver.getInfo().simplex_iteration_count * pivot_seconds(program)


def _opened(program: LinearProgram, point: np.ndarray, clock: Clock | None) -> Result:
    """A sound solution near one with trickle flow: each link that was used is paid for."""
    integers = np.flatnonzero(program.integer)
    big = abs(program.matrix).max(axis=0).toarray().ravel()[integers] > _BIG
    nearest = point[integers].round()
    away = nearest + big * np.sign(point[integers] - nearest)
    tries = (np.clip(away, program.low[integers], program.high[integers]).round(), nearest)
    found = [_solve(program.fixed(integers, values), {}, clock, None) for values in tries]
    return min(found, key=lambda result: result.cost)


def _tightened(
    program: LinearProgram, point: np.ndarray, cutoff: float, clock: Clock | None
) -> LinearProgram:
    """Big Ms cut to what their rows can reach in a solution that costs at most `cutoff`.

    Each takes an LP, so in a large program there is time only for those that let most through at
    `point`.
    """
    matrix, sides = program.matrix.copy(), {-1: program.row_low.copy(), 1: program.row_high.copy()}
    binary = program.binary
    width = len(program.cost)
    solver, columns = open_highs({}), np.arange(width, dtype=np.int32)
    relaxed = replace(program.relaxed(), offset=0.0)
    load(solver, relaxed)
    if cutoff < np.inf:
        room = cutoff - program.offset
        solver.addRow(
            -np.inf, room + ROUNDING_TOLERANCE * (1 + abs(room)), width, columns, program.cost
        )
    entries = np.flatnonzero(binary[matrix.indices] & (np.abs(matrix.data) > _BIG))
    let_through = np.abs(matrix.data * (point - point.round())[matrix.indices])[entries]
    work = 0.0
    for entry in entries[np.argsort(-let_through, kind="stable")]:
        row = int(np.searchsorted(matrix.indptr, entry, side="right")) - 1
        if np.isfinite(sides[-1][row]) == np.isfinite(sides[1][row]):
            continue
        way = 1 if np.isfinite(sides[1][row]) else -1  # Times this, the row is an upper limit.
        rest = way * matrix[[row]].toarray()[0]
        big, limit = rest[matrix.indices[entry]], way * sides[way][row]
        rest[matrix.indices[entry]] = 0
        solver.changeColsCost(width, columns, -rest)
        reached = run(solver, False, clock, point=False)
        if reached.status.is_limit:
            break
        most = -reached.cost
        most += SIZE_ALLOWANCE * (1 + abs(most))
        # The row is loose at one value of the binary. It need only be loose enough for `most`.
        spare = min(max(limit - min(big, 0) - most, 0), abs(big)) if np.isfinite(most) else 0
        matrix.data[entry] -= way * np.sign(big) * spare
        sides[way][row] -= way * spare * (big > 0)
        work += _work(solver, relaxed)
        if work > _TIGHTENING_SECONDS or (clock and not clock.left):
            break
    return replace(program, matrix=matrix, row_low=sides[-1], row_high=sides[1])
