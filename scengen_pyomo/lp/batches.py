"""Solving the second stage of many rows: our simplex method first, and HiGHS for what is left.

    minimise  cost . y   with  row_low - T x <= W y <= row_high - T x

`solve_batch` is where a row's cost is computed. Evaluation, reports, cuts, Lagrangian bounds and
subtrees all come through it. An array of decisions is rows by decisions by variables, and has a
single row where all rows share them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..model.standard_form import Pattern, ScenarioBatch
from ..support.clock import Clock
from ..support.parallel import ALONE, is_one_of_many
from ..support.runtime import progress
from ..support.tolerances import EXACT_GAP, SOLVER_FEASIBILITY, STRICT_FEASIBILITY
from .big_m import find_trickle_flow, optimise
from .highs import SMALL_MIP_OPTIONS, LinearProgram, load, open_highs, run
from .result import Result, Status, without_noise
from .scaling import Scaling
from .simplex.sweep import is_sweep_compiled, sweep
from .simplex.tableaus import solve_tableaus, suits_tableaus

# For batches without a first stage: one decision, of no variables.
NO_DECISION = np.empty((1, 1, 0))

_TASK_SECONDS = 0.02
_FEWEST_INTEGER_TASKS = 16


class Optima(NamedTuple):
    """By member of a batch. The points and duals are those of the last decision.

    Attributes:
        costs: For each decision, both stages' cost: inf if infeasible, and -inf if unbounded.
        points: The leading second-stage values.
        duals: For each second-stage constraint. In an infeasible row they are Farkas's
            certificate, and the first of the `points` is the infeasibility that it proves.
    """

    costs: np.ndarray
    points: np.ndarray
    duals: np.ndarray

    @classmethod
    def unsolved(cls, batch: ScenarioBatch, decisions: int, columns: int, duals: bool) -> Optima:
        count, height = len(batch.rows), int(batch.pattern.recourse.sum()) if duals else 0
        costs = np.full((count, decisions), np.nan)
        return cls(costs, np.zeros((count, columns)), np.zeros((count, height)))


def solve_batch(
    batch: ScenarioBatch,
    decisions: np.ndarray,
    *,
    gap: float = 0.0,
    columns: int = 0,
    duals: bool = False,
    bases: np.ndarray | None = None,
    simplex: bool = True,
    tableaus: bool = False,
    clock: Clock | None = None,
) -> Optima:
    """Solve each member for each decision, in one thread and in the batch's own units.

    Args:
        gap: Above 0, the costs are lower bounds within this relative gap.
        columns: How many of the second stage's values to return.
        duals: Whether to return the duals, which takes a second stage without integers.
        bases: By member, a basis to start from, which is replaced by its last.
        simplex: False spares a few members the loading of our compiled simplex method.
        tableaus: Whether numpy stands in for that method, as it may for tiny LPs.
        clock: What is not solved when it runs out gets the cost NaN.
    """
    found = Optima.unsolved(batch, decisions.shape[1], columns, duals)
    if clock and not clock.left:
        return found
    if tableaus:
        found.costs[:] = solve_tableaus(batch, decisions, found.points, found.duals)
    # HiGHS gets the second stage alone, so the sweep must check any first-stage constraints.
    elif simplex or batch.pattern.first > 0 or not batch.pattern.recourse.all():
        found.costs[:] = sweep(batch, decisions, found.points, found.duals, bases=bases)
    if not len(left := np.flatnonzero(np.isnan(found.costs).any(axis=1))):
        return found
    highs = _SecondStage(batch, gap)
    for member in left.tolist():
        highs.turn_to(member)
        for index in np.flatnonzero(np.isnan(found.costs[member])):
            decision = decisions[member % len(decisions), index]
            result = highs.solve(decision, clock, point=columns > 0)
            if result.status == Status.TIME_LIMIT:
                return found
            found.costs[member, index] = result.bound if gap else result.cost
            if columns and np.isfinite(result.cost):
                found.points[member] = result.point[:columns]
            if duals and np.isfinite(result.cost):
                found.duals[member] = highs.solver.getSolution().row_dual
            elif duals and result.cost > 0:
                found.points[member], found.duals[member] = highs.infeasibility(decision)
    return found


def solve_batches(
    batches: Sequence[ScenarioBatch],
    scaling: Scaling,
    decisions: np.ndarray,
    *,
    gap: float = 0.0,
    columns: int | None = 0,
    duals: bool = False,
    simplex: bool = True,
    clock: Clock | None = None,
) -> list[Optima]:
    """`solve_batch` on all cores, scaled, with the answers in the units of `batches`.

    A member takes its row of `decisions`, and with `columns=None` all its values are returned.
    Where the second stage has integers, the duals are those of the LP that has them fixed.
    """
    first, count = batches[0].pattern.first, decisions.shape[1]
    scaled = [scaling.applied(batch) for batch in batches]
    given = decisions / scaling.variable_units(batches[0].names.variables[:first])
    widths = [len(b.pattern.integer) - first if columns is None else columns for b in batches]
    found = [Optima.unsolved(b, count, w, duals) for b, w in zip(batches, widths, strict=True)]
    # The split depends on the model alone, so the last digits do not depend on the machine.
    step = max(1, int(_TASK_SECONDS / (pair_seconds(batches[0].pattern) * max(count, 1))))
    total = sum(len(batch.rows) for batch in batches)
    if batches[0].pattern.has_integer_recourse:  # A search may take far longer than its estimate.
        step = min(step, -(-total // _FEWEST_INTEGER_TASKS))
    pieces = [
        (index, slice(start, start + step))
        for index, batch in enumerate(batches)
        for start in range(0, len(batch.rows), step)
    ]
    # Likewise the choice of method. A job that is repeated pays for loading the compiled one.
    once = simplex and not (is_one_of_many() and is_sweep_compiled())
    small = [once and suits_tableaus(batch.pattern, total * count) for batch in batches]
    per_task = max(1, step * len(pieces) // total)

    solve_piece = partial(solve_batch, gap=gap, duals=duals, simplex=simplex, clock=clock)

    def solve(task: Sequence[tuple[int, slice]]) -> None:
        for index, members in task:
            piece, width = scaled[index].members(members), widths[index]
            own = np.ascontiguousarray(of_rows(given, piece.rows))
            if duals and piece.pattern.has_integer_recourse:
                part = _with_integers_fixed(piece, own, width)
            else:
                part = solve_piece(piece, own, columns=width, tableaus=small[index])
            for whole, values in zip(found[index], part, strict=True):
                whole[members] = values
            bar.update(len(piece.rows))

    with progress("evaluating", total=total) as bar:
        tasks = [pieces[start : start + per_task] for start in range(0, len(pieces), per_task)]
        ALONE.map(solve, tasks, threads=True)
    return [_unscaled(b, scaling, optima) for b, optima in zip(batches, found, strict=True)]


def of_rows(decisions: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """These rows' decisions, from an array that has a row for each or a single one for all."""
    return decisions if len(decisions) == 1 else decisions[rows]


def by_row(batches: Sequence[ScenarioBatch], parts: Sequence[np.ndarray]) -> np.ndarray:
    """One array in the order of the table's rows, from one for each batch."""
    whole = np.empty((sum(map(len, parts)), *parts[0].shape[1:]))
    for batch, part in zip(batches, parts, strict=True):
        whole[batch.rows] = part
    return whole


def pair_seconds(pattern: Pattern) -> float:
    """A rough time to evaluate one decision in one row, fitted to timings of the example models."""
    dense = int(pattern.recourse.sum()) * (len(pattern.integer) - pattern.first)
    seconds = 1e-6 + 1e-8 * len(pattern.columns) + min(2e-9 * dense, 1e-7 * len(pattern.columns))
    # A search grows with both the cost of a node and the number of variables to branch on.
    return seconds * (1 + int(pattern.integer[pattern.first :].sum()) / 6)


def _unscaled(batch: ScenarioBatch, scaling: Scaling, found: Optima) -> Optima:
    pattern, names = batch.pattern, batch.names
    own = slice(pattern.first, pattern.first + found.points.shape[1])
    points = np.where(pattern.integer[own], found.points.round(), without_noise(found.points))
    duals = without_noise(found.duals) * scaling.objective
    if duals.size:
        duals /= scaling.constraint_units(names.constraints)[pattern.recourse]
    units = scaling.variable_units(names.variables[own])
    return Optima(found.costs * scaling.objective, points * units, duals)


def _with_integers_fixed(batch: ScenarioBatch, decisions: np.ndarray, columns: int) -> Optima:
    """The optima, with the duals of the LPs that are left once the integers are fixed at them."""
    first, integer = batch.pattern.first, batch.pattern.integer
    found = solve_batch(batch, decisions, columns=len(integer) - first)
    places, fixed = batch.places, first + np.flatnonzero(integer[first:])
    bounds = np.append(places.low[fixed], places.high[fixed])
    left = batch.relaxed().with_entries(bounds, np.tile(found.points[:, fixed - first].round(), 2))
    linear = solve_batch(left, decisions, duals=True)
    duals = np.where(np.isfinite(linear.costs), linear.duals, np.nan)
    return Optima(found.costs, found.points[:, :columns], duals)


@dataclass(frozen=True, eq=False)
class Blocks:
    """Where W and T are in a batch's vector, and which parts differ between its members."""

    rows: np.ndarray
    recourse: sparse.csr_array  # W's pattern, holding places in the vector.
    technology: sparse.coo_array  # Likewise T's.
    varies: frozenset[str]

    @classmethod
    def of(cls, batch: ScenarioBatch) -> Blocks:
        pattern, k, places = batch.pattern, batch.pattern.first, batch.places
        shape = (len(pattern.row_starts) - 1, len(pattern.integer))
        rows = np.flatnonzero(pattern.recourse)
        matrix = sparse.csr_array((places.matrix, pattern.columns, pattern.row_starts), shape)[rows]
        recourse, technology = matrix[:, k:], matrix[:, :k].tocoo()
        parts = {"cost": places.cost[k:], "bounds": np.append(places.low[k:], places.high[k:])}
        parts |= {"W": recourse.data, "T": technology.data}
        varies = frozenset(name for name, at in parts.items() if np.isin(at, batch.varying).any())
        return cls(rows, recourse, technology, varies)

    def slopes(self, batch: ScenarioBatch, duals: np.ndarray) -> np.ndarray:
        """Members by variables: the subgradient -duals . T of the second stage's cost."""
        rows, columns, places = self.technology.row, self.technology.col, self.technology.data
        if "T" not in self.varies:
            shape = self.technology.shape
            return -duals @ sparse.csr_array((batch.base[places], (rows, columns)), shape)
        entries, shape = np.arange(len(rows)), (len(rows), batch.pattern.first)
        into = sparse.csr_array((np.ones(len(rows)), (entries, columns)), shape)
        return -(duals[:, rows] * batch.entries(places)) @ into


class _SecondStage:
    """One HiGHS, turned to one member after another. Each solve starts from the last basis."""

    def __init__(self, batch: ScenarioBatch, gap: float) -> None:
        self._batch, self._blocks = batch, Blocks.of(batch)
        self._integer = batch.pattern.integer[batch.pattern.first :]
        self._mixed = batch.pattern.has_integer_recourse
        self._options = SMALL_MIP_OPTIONS | {"mip_rel_gap": max(gap, EXACT_GAP)}
        self.solver, self._loaded = open_highs(self._options), False
        self._rows = np.arange(len(self._blocks.rows), dtype=np.int32)
        self._columns = np.arange(len(self._integer), dtype=np.int32)

    def turn_to(self, member: int) -> None:
        self._vector = self._batch.vector(member)
        self._parts = parts = self._batch.pattern.split(self._vector)
        k, varies, width = self._batch.pattern.first, self._blocks.varies, len(self._columns)
        if not self._loaded or "W" in varies:
            basis = self.solver.getBasis()
            load(self.solver, self._program(np.zeros(k)))
            if basis.valid and not self._mixed:
                self.solver.setBasis(basis)
            self._loaded = True
            return
        if "cost" in varies:
            self.solver.changeColsCost(width, self._columns, parts.cost[k:])
        if "bounds" in varies:
            self.solver.changeColsBounds(width, self._columns, parts.low[k:], parts.high[k:])

    def solve(self, decision: np.ndarray, clock: Clock | None, *, point: bool) -> Result:
        """Both stages' cost, for a decision that keeps the first stage's constraints."""
        self.solver.changeRowsBounds(len(self._rows), self._rows, *self._sides(decision))
        if clock and clock.limit < np.inf:  # HiGHS counts an LP's time from its first solve.
            self.solver.setOptionValue(
                "time_limit", clock.left + (0 if self._mixed else self.solver.getRunTime())
            )
        found = run(self.solver, self._mixed, point=point or self._mixed)
        if self._mixed and found.point is not None and (found.point[self._integer] % 1).any():
            program = self._program(decision)
            if find_trickle_flow(program, found.point) is not None:
                found = optimise(program, self._options, clock)
        elif not self._mixed and found.status == Status.OPTIMAL and self._leans_on_tolerance():
            found = self._strictly()
        paid = float(self._parts.cost[: len(decision)] @ decision + self._parts.offset[0])
        return replace(found, cost=found.cost + paid, bound=found.bound + paid)

    def _leans_on_tolerance(self) -> bool:
        """A large penalty would multiply what the tolerance hides."""
        return self.solver.getInfoValue("max_primal_infeasibility")[1] > STRICT_FEASIBILITY

    def _strictly(self) -> Result:
        """Solved again with a strict tolerance, unless only the usual one makes it feasible."""
        for tolerance in (STRICT_FEASIBILITY, SOLVER_FEASIBILITY):
            self.solver.setOptionValue("primal_feasibility_tolerance", tolerance)
            if (found := run(self.solver, self._mixed)).cost < np.inf:
                break
        self.solver.setOptionValue("primal_feasibility_tolerance", SOLVER_FEASIBILITY)
        return found

    def infeasibility(self, decision: np.ndarray) -> tuple[float, np.ndarray]:
        """Phase one: the least sum by which the constraints must be broken, and its duals."""
        solver = open_highs({"primal_feasibility_tolerance": STRICT_FEASIBILITY})
        load(solver, self._program(decision).relaxed().elastic())
        return run(solver, False).cost, np.array(solver.getSolution().row_dual)

    def _program(self, decision: np.ndarray) -> LinearProgram:
        own, k, parts = self._blocks.recourse, len(decision), self._parts
        names, rows = self._batch.names.constraints, self._blocks.rows
        return LinearProgram(
            *(parts.cost[k:], parts.low[k:], parts.high[k:], *self._sides(decision)),
            matrix=sparse.csr_array((self._vector[own.data], own.indices, own.indptr), own.shape),
            offset=0.0,
            integer=self._integer,
            row_name=lambda row: repr(names[rows[row]]),
        )

    def _sides(self, decision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        links, rows = self._blocks.technology, self._blocks.rows
        used = np.bincount(links.row, self._vector[links.data] * decision[links.col], len(rows))
        return self._parts.row_low[rows] - used, self._parts.row_high[rows] - used
