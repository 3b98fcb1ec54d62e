"""HiGHS's answers, checked with their integers rounded, and solved again if they fail."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..support.clock import Clock
from .highs import LinearProgram, load, open_highs, run
from .result import ROUNDING_TOLERANCE, Branch, Leak, Result, without_leaks

_STRICT = {"mip_feasibility_tolerance": 1e-9}
_BIG = 1e3


def optimise(
    program: LinearProgram,
    options: Mapping[str, Any],
    clock: Clock | None = None,
    start: np.ndarray | None = None,
) -> Result:
    """`start` gives values for the leading columns, for a search to begin from."""
    found = _solve(program, options, clock, start)
    if found.leak is None:
        return found
    opened = _opened(program, found.point)
    tight, strict = _tightened(program, opened.cost), {**options, **_STRICT}

    def solve(branches: list[Branch]) -> Result:
        low, high = tight.low.copy(), tight.high.copy()
        for j, least, most in branches:
            low[j], high[j] = max(low[j], least), min(high[j], most)
        return _solve(replace(tight, low=low, high=high), strict, clock, None)

    known = opened if opened.point is not None else None
    again = without_leaks(solve([]), solve, float(options.get("mip_rel_gap", 0)), known)
    if again.cost > opened.cost:
        status = again.status if again.status.endswith("limit") else found.status
        bound = found.bound if again.point is None else max(found.bound, again.bound)
        return replace(opened, status=status, bound=min(bound, opened.cost), work=found.work)
    return replace(again, work=found.work + again.work)


def pivot_seconds(program: LinearProgram) -> float:
    """Roughly what HiGHS takes for each simplex step, with all that it does in between."""
    return (3e-6 if program.integer.any() else 3e-7) * math.sqrt(program.matrix.nnz + 1)


def find_leak(program: LinearProgram, point: np.ndarray) -> Leak | None:
    slip = np.where(program.integer, point.round() - point, 0)
    if not slip.any():
        return None
    before = program.matrix @ point

    def excess(used: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(program.row_low - used, used - program.row_high), 0)

    worse = (excess(before + program.matrix @ slip) - excess(before)) / (1 + 1e-3 * np.abs(before))
    if not len(worse) or worse.max() <= ROUNDING_TOLERANCE:
        return None
    row = int(np.argmax(worse))
    j = int(np.argmax(np.abs(program.matrix[[row]].toarray()[0] * slip)))
    return Leak(j, float(point[j]), program.row_name(row))


def _solve(
    program: LinearProgram,
    options: Mapping[str, Any],
    clock: Clock | None,
    start: np.ndarray | None,
) -> Result:
    solver, mixed = open_highs(options), bool(program.integer.any())
    load(solver, program)
    if mixed and start is not None:
        solver.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
    found = run(solver, mixed, clock)
    if clock is None:  # Otherwise HiGHS may still be winding up.
        pivots = solver.getInfo().simplex_iteration_count
        found = replace(found, work=2e-3 + pivots * pivot_seconds(program))
    if not mixed or found.point is None:
        return found
    return replace(found, leak=find_leak(program, found.point))


def _opened(program: LinearProgram, point: np.ndarray) -> Result:
    """A sound solution near a leaking one: each link that was used is paid for."""
    whole = np.flatnonzero(program.integer)
    big = abs(program.matrix).max(axis=0).toarray().ravel()[whole] > _BIG
    nearest = point[whole].round()
    away = nearest + big * np.sign(point[whole] - nearest)
    tries = (np.clip(away, program.low[whole], program.high[whole]).round(), nearest)
    found = [_solve(program.fixed(whole, values), {}, None, None) for values in tries]
    return min(found, key=lambda result: result.cost)


def _tightened(program: LinearProgram, cutoff: float) -> LinearProgram:
    """Each big M cut to what its row can reach in a solution that costs at most `cutoff`."""
    matrix, sides = program.matrix.copy(), {-1: program.row_low.copy(), 1: program.row_high.copy()}
    binary = program.integer & (program.low >= 0) & (program.high <= 1)
    width = len(program.cost)
    solver, columns = open_highs({}), np.arange(width, dtype=np.int32)
    load(solver, replace(program.relaxed(), offset=0.0))
    if cutoff < np.inf:
        room = cutoff - program.offset
        solver.addRow(-np.inf, room + 1e-6 * (1 + abs(room)), width, columns, program.cost)
    for entry in np.flatnonzero(binary[matrix.indices] & (np.abs(matrix.data) > _BIG)):
        row = int(np.searchsorted(matrix.indptr, entry, side="right")) - 1
        if np.isfinite(sides[-1][row]) == np.isfinite(sides[1][row]):
            continue
        way = 1 if np.isfinite(sides[1][row]) else -1  # Times this, the row is an upper limit.
        rest = way * matrix[[row]].toarray()[0]
        big, limit = rest[matrix.indices[entry]], way * sides[way][row]
        rest[matrix.indices[entry]] = 0
        solver.changeColsCost(width, columns, -rest)
        most = -run(solver, False, point=False).cost
        most += 1e-3 * (1 + abs(most))
        # The row is loose at one value of the binary. It need only be loose enough for `most`.
        spare = min(max(limit - min(big, 0) - most, 0), abs(big)) if np.isfinite(most) else 0
        matrix.data[entry] -= way * np.sign(big) * spare
        sides[way][row] -= way * spare * (big > 0)
    return replace(program, matrix=matrix, row_low=sides[-1], row_high=sides[1])
