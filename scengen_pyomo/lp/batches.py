"""A family's second stage in HiGHS, with the decision moved to the right-hand side.

minimise  cost . y   with  row_low - T x <= W y <= row_high - T x
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..model.standard_form import ScenarioBatch
from .big_m import find_leak, optimise
from .highs import SMALL_MIP_OPTIONS, LinearProgram, load, open_highs, run
from .result import Result
from .simplex.sweep import recourse_rows


@dataclass(frozen=True, eq=False)
class Blocks:
    """Where W and T are in a family's vector, and which parts differ between its members."""

    rows: np.ndarray
    own: sparse.csr_array  # W's pattern, holding places in the vector.
    links: tuple[np.ndarray, np.ndarray, np.ndarray]  # T's rows, columns and places.
    varies: frozenset[str]

    @classmethod
    def of(cls, batch: ScenarioBatch) -> Blocks:
        pattern, k = batch.pattern, batch.pattern.first
        cost, low, high, _, _, entries, _ = pattern.split(np.arange(len(batch.base)))
        shape = (len(pattern.row_starts) - 1, len(pattern.integer))
        rows = np.flatnonzero(recourse_rows(pattern))
        places = sparse.csr_array((entries, pattern.columns, pattern.row_starts), shape)[rows]
        own, links = places[:, k:], places[:, :k].tocoo()
        parts = {"cost": cost[k:], "bounds": np.append(low[k:], high[k:]), "W": own.data}
        parts["T"] = links.data
        varies = frozenset(name for name, at in parts.items() if np.isin(at, batch.varying).any())
        return cls(rows, own, (links.row, links.col, links.data), varies)

    def slopes(self, batch: ScenarioBatch, duals: np.ndarray) -> np.ndarray:
        """Members by variables: how the second stage's cost moves with the decision."""
        rows, columns, places = self.links
        k = batch.pattern.first
        if "T" not in self.varies:
            return -duals @ sparse.csr_array(
                (batch.base[places], (rows, columns)), (len(self.rows), k)
            )
        into = sparse.csr_array(
            (np.ones(len(rows)), (np.arange(len(rows)), columns)), (len(rows), k)
        )
        return -(duals[:, rows] * batch.entries(places)) @ into


class Recourse:
    """One HiGHS, turned to one member after another. Each solve starts from the last basis."""

    def __init__(self, batch: ScenarioBatch, blocks: Blocks, gap: float = 0.0) -> None:
        self._family, self._blocks = batch, blocks
        self._integer = batch.pattern.integer[batch.pattern.first :]
        self.mixed = bool(self._integer.any())
        self._options = SMALL_MIP_OPTIONS | {"mip_rel_gap": max(gap, 1e-9)}
        self.solver, self._loaded = open_highs(self._options), False
        self._rows = np.arange(len(blocks.rows), dtype=np.int32)
        self._columns = np.arange(len(self._integer), dtype=np.int32)

    def turn_to(self, member: int) -> None:
        self._vector = self._family.vector(member)
        self._parts = self._family.pattern.split(self._vector)
        k, varies = self._family.pattern.first, self._blocks.varies
        cost, low, high = (part[k:] for part in self._parts[:3])
        if not self._loaded or "W" in varies:
            basis = self.solver.getBasis()
            load(self.solver, self.program(np.zeros(k)))
            self.start_from(basis)
            self._loaded = True
            return
        if "cost" in varies:
            self.solver.changeColsCost(len(cost), self._columns, cost)
        if "bounds" in varies:
            self.solver.changeColsBounds(len(cost), self._columns, low, high)

    def start_from(self, basis: Any) -> None:
        if basis is not None and basis.valid and not self.mixed:
            self.solver.setBasis(basis)

    def solve(self, decision: np.ndarray, *, point: bool = False) -> Result:
        """The whole cost of the decision in this member, whose first-stage rules it keeps."""
        self.solver.changeRowsBounds(len(self._rows), self._rows, *self._sides(decision))
        found = run(self.solver, self.mixed, point=point or self.mixed)
        if self.mixed and found.point is not None and (found.point[self._integer] % 1).any():
            program = self.program(decision)
            if find_leak(program, found.point) is not None:
                found = optimise(program, self._options)
        paid = float(self._parts[0][: len(decision)] @ decision + self._vector[-1])
        return Result(found.status, found.cost + paid, found.bound + paid, found.point)

    def duals(self, decision: np.ndarray, found: Result) -> np.ndarray:
        """Those of the last solve. With integers, those of the LP that has them fixed."""
        solver = self.solver
        if self.mixed:
            whole, solver = np.flatnonzero(self._integer), open_highs({})
            load(solver, self.program(decision).fixed(whole, found.point[whole].round()))
            run(solver, False)
        return np.array(solver.getSolution().row_dual)

    def shortfall(self, decision: np.ndarray) -> tuple[float, np.ndarray]:
        """The least sum by which the relaxed rows must be broken, and its duals."""
        solver = open_highs({"primal_feasibility_tolerance": 1e-9})
        load(solver, self.program(decision).relaxed().elastic())
        return run(solver, False).cost, np.array(solver.getSolution().row_dual)

    def program(self, decision: np.ndarray) -> LinearProgram:
        own, k = self._blocks.own, len(decision)
        matrix = sparse.csr_array((self._vector[own.data], own.indices, own.indptr), own.shape)
        cost, low, high = (part[k:] for part in self._parts[:3])
        names, rows = self._family.names.constraints, self._blocks.rows
        return LinearProgram(
            cost,
            low,
            high,
            *self._sides(decision),
            matrix,
            0.0,
            self._integer,
            lambda row: repr(names[rows[row]]),
        )

    def _sides(self, decision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, columns, places = self._blocks.links
        used = np.bincount(rows, self._vector[places] * decision[columns], len(self._rows))
        return self._parts[3][self._blocks.rows] - used, self._parts[4][self._blocks.rows] - used


def settle(
    batch: ScenarioBatch,
    blocks: Blocks,
    decisions: np.ndarray,
    costs: np.ndarray,
    gap: float,
    points: np.ndarray,
    duals: np.ndarray,
) -> None:
    """Finish what `sweep` left. With a gap above 0 the costs are lower bounds within that gap."""
    recourse = Recourse(batch, blocks, gap)
    for member in np.flatnonzero(np.isnan(costs).any(axis=1)).tolist():
        recourse.turn_to(member)
        for d in np.flatnonzero(np.isnan(costs[member])):
            found = recourse.solve(decisions[d], point=points.size > 0)
            costs[member, d] = found.bound if gap else found.cost
            if points.size and np.isfinite(found.cost):
                points[member] = found.point[: points.shape[1]]
            if duals.size and np.isfinite(found.cost):
                duals[member] = recourse.duals(decisions[d], found)
