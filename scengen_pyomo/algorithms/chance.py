"""A head start for an extensive form with chance constraints: tighter big Ms, and a solution.

A big M leaves the relaxation nearly empty. But few rows may be missed, so the decision must cover
a quantile of what the rows need, in any direction. That tightens the big M from the data, here in
the extended formulation of Luedtke, Ahmed and Nemhauser (2010). What a row needs is found by an LP,
as in Luedtke (2014), so the big M may act through second-stage variables too.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..lp.batches import NO_DECISION, Blocks, by_row, pair_seconds, solve_batch, solve_batches
from ..lp.big_m import optimise
from ..lp.highs import LinearProgram, load, open_highs, run
from ..lp.result import Status
from ..lp.scaling import Scaling
from ..model.standard_form import ScenarioBatch
from ..program.chance import Chance
from ..program.extensive_form import ExtensiveForm
from ..support.clock import Clock
from ..support.tolerances import SOLVER_FEASIBILITY, STRICT_FEASIBILITY

_TIGHTENING_SECONDS = 2.0  # In the rough seconds of `WorkEstimate`.
_TIGHTENING_ROUNDS, _DIRECTIONS_A_ROUND = 3, 12
_ROUNDS_TO_USE_THE_ALLOWANCE = 40
_DECIMALS = 6


def tightened(
    form: ExtensiveForm, chances: list[Chance], clock: Clock
) -> tuple[LinearProgram, np.ndarray | None]:
    """The form with inequalities that every solution keeps, and its relaxation's optimum.

    Their own variables come last. The first directions are read off the constraints, and later
    ones are those in which the relaxation's decision fails to cover the rows.
    """
    whole, batches = form.program, [batch.relaxed() for batch in form.batches]
    seconds = len(form.columns) * pair_seconds(batches[0].pattern)
    most = max(1, int(_TIGHTENING_SECONDS / seconds / len(chances)))
    covered = [[_covered(batch, chance) for batch in batches] for chance in chances]
    tried: list[set[bytes]] = [set() for _ in chances]
    point = None
    for _ in range(_TIGHTENING_ROUNDS):
        before = whole
        for chance, own, known in zip(chances, covered, tried, strict=True):
            if point is None:
                directions = _directions(batches[0], chance.binary)
            else:
                directions = _failing_directions(own, point[form.columns[0]], clock)
            for direction in directions:
                if len(known) < most and direction.tobytes() not in known:
                    known.add(direction.tobytes())
                    whole = _with_quantile(whole, chance, direction, _needs(own, direction, clock))
        if whole is before and point is not None:
            break
        if (relaxed := optimise(whole.relaxed(), {}, clock).point) is None:
            break
        point = relaxed
    return whole, point


def greedy_start(
    whole: LinearProgram, chances: list[Chance], relaxed: np.ndarray | None, clock: Clock
) -> np.ndarray | None:
    """Values for the chances' binaries, and NaN for the other variables.

    It begins with the rows that the `relaxed` solution misses wholly. It then gives up those whose
    duals promise most, a few at a time (Campi and Garatti, 2011). None if the start is infeasible.
    """
    start, left = np.full(len(whole.cost), np.nan), []
    for chance in chances:
        values = np.nan if relaxed is None else relaxed[chance.columns]
        missed = np.abs(np.full(len(chance.columns), chance.missed) - values) < SOLVER_FEASIBILITY
        start[chance.columns] = np.where(missed, chance.missed, 1 - chance.missed)
        left.append(chance.allowance - chance.sizes[missed].sum())
    columns = np.flatnonzero(~np.isnan(start)).astype(np.int32)
    solver = open_highs({})
    load(solver, whole.relaxed().fixed(columns, start[columns]))
    if run(solver, False, clock, point=False).status != Status.OPTIMAL:
        return None
    while clock.left:
        reduced, before = np.array(solver.getSolution().col_dual), start.copy()
        for index, chance in enumerate(chances):
            gains = (1 - 2 * chance.missed) * reduced[chance.columns] / chance.sizes
            open_rows = (start[chance.columns] != chance.missed) & (chance.sizes <= left[index])
            rows = np.flatnonzero(open_rows & (gains > SOLVER_FEASIBILITY))
            rows = rows[np.argsort(-gains[rows], kind="stable")]
            step = min(chance.allowance / _ROUNDS_TO_USE_THE_ALLOWANCE, left[index])
            rows = rows[: max(1, np.searchsorted(np.cumsum(chance.sizes[rows]), step))]
            start[chance.columns[rows]] = chance.missed
            left[index] -= chance.sizes[rows].sum()
        if np.array_equal(start, before, equal_nan=True):
            break
        solver.changeColsBounds(len(columns), columns, start[columns], start[columns])
        if run(solver, False, clock, point=False).status != Status.OPTIMAL:
            return before
    return start


def _directions(batch: ScenarioBatch, binary: str) -> np.ndarray:
    """How the first stage helps in the constraints that the binary acts on, and their sum first."""
    pattern, k = batch.pattern, batch.pattern.first
    parts = pattern.split(batch.base.copy())
    parts.matrix[:] = batch.entries(batch.places.matrix).mean(axis=0)
    shape = len(parts.row_low), len(parts.cost)
    matrix = sparse.csr_array((parts.matrix, pattern.columns, pattern.row_starts), shape, copy=True)
    later = abs(matrix[:, k:])
    part_of = connected_components(later.T @ later)[1]
    own = later @ (part_of == part_of[batch.names.variables.index(binary) - k]) > 0
    first = matrix[:, :k].toarray()
    helps = np.vstack(
        [first[own & np.isfinite(parts.row_low)], -first[own & np.isfinite(parts.row_high)]]
    )
    helps = np.unique(_normalised(helps), axis=0)
    total = _normalised(helps.sum(axis=0, keepdims=True))
    return np.vstack([total, helps])


def _failing_directions(
    covered: list[ScenarioBatch], decision: np.ndarray, clock: Clock
) -> np.ndarray:
    """The commonest normals of the feasibility cuts, in the rows that the decision cannot cover."""
    normals = [np.empty((0, len(decision)))]
    for batch in covered:
        found = solve_batch(batch, decision[None, None], columns=1, duals=True, clock=clock)
        normals.append(-Blocks.of(batch).slopes(batch, found.duals)[found.costs[:, 0] == np.inf])
    distinct, counts = np.unique(_normalised(np.vstack(normals)), axis=0, return_counts=True)
    return distinct[np.argsort(-counts, kind="stable")[:_DIRECTIONS_A_ROUND]]


def _normalised(directions: np.ndarray) -> np.ndarray:
    """Without those that are 0. Any direction is valid, so near ones are rounded to be equal."""
    directions = directions[directions.any(axis=1)]
    return (directions / np.abs(directions).max(axis=1, keepdims=True)).round(_DECIMALS) + 0.0


def _covered(batch: ScenarioBatch, chance: Chance) -> ScenarioBatch:
    """With no row missed, and no costs."""
    at, z = batch.places, batch.names.variables.index(chance.binary)
    places = np.concatenate([at.cost, at.offset, [at.low[z], at.high[z]]])
    base, kept = batch.base.copy(), ~np.isin(batch.varying, places)
    base[places[:-2]], base[places[-2:]] = 0.0, 1 - chance.missed
    table = np.ascontiguousarray(batch.table[:, kept])
    return replace(batch, base=base, varying=batch.varying[kept], table=table)


def _needs(covered: list[ScenarioBatch], direction: np.ndarray, clock: Clock) -> np.ndarray:
    """By row, the least direction . x that covers it: inf if none does, and -inf if unknown."""
    priced = [
        replace(batch, base=np.append(direction, batch.base[len(direction) :])).without_stages()
        for batch in covered
    ]
    found = solve_batches(priced, Scaling(), NO_DECISION, clock=clock)
    needs = by_row(priced, [part.costs[:, 0] for part in found])
    return np.where(np.isnan(needs), -np.inf, needs)


def _with_quantile(
    whole: LinearProgram, chance: Chance, direction: np.ndarray, needs: np.ndarray
) -> LinearProgram:
    """direction . x must reach the need of the neediest row that is not missed.

    A new variable w_k is 1 only if the k neediest rows are all missed. It then takes the step down
    to the next one's need off the right side.
    """
    order = np.argsort(-needs, kind="stable")
    count = int(np.searchsorted(np.cumsum(chance.sizes[order]), chance.allowance, side="right"))
    if count == len(needs) or not np.isfinite(needs[order[count]]):
        return whole
    rows = order[: count + 1][needs[order[: count + 1]] < np.inf]
    ranked = needs[rows] - STRICT_FEASIBILITY * np.abs(needs[rows])
    steps, width = len(rows) - 1, len(whole.cost)
    first = sparse.csr_array(np.vstack([direction, direction]))
    first.resize((2, width))
    each, sign = sparse.eye_array(steps, format="csr"), 2 * chance.missed - 1
    places = np.arange(steps), chance.columns[rows[:-1]]
    missed = sparse.csr_array((np.full(steps, float(sign)), places), (steps, width))
    new = [
        [first, sparse.csr_array(np.vstack([-np.diff(ranked), np.zeros(steps)]))],
        [missed, -each],
        [None, each[:-1] - each[1:]],
    ]
    sides = np.r_[
        ranked[0], ranked[-1], np.full(steps, chance.missed - 1), np.zeros(max(steps - 1, 0))
    ]
    return replace(
        whole,
        cost=np.append(whole.cost, np.zeros(steps)),
        low=np.append(whole.low, np.zeros(steps)),
        high=np.append(whole.high, np.ones(steps)),
        integer=np.append(whole.integer, np.zeros(steps, dtype=bool)),
        matrix=sparse.block_array([[whole.matrix, None], *new], format="csr"),
        row_low=np.append(whole.row_low, sides),
        row_high=np.append(whole.row_high, np.full(len(sides), np.inf)),
    )
