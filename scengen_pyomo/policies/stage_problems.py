"""One stage's problems, with cuts for the cost of the future, kept warm in HiGHS.

    minimise  cost . x + sum over j of p_j future_j   with  future_j >= intercept + slopes . state

There is a future cost for each of the next stage's nodes, so the probabilities p are only costs,
and one linear program serves all nodes and all real histories.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..lp.big_m import optimise
from ..lp.highs import SMALL_MIP_OPTIONS, LinearProgram, load, open_highs, run
from ..lp.result import Result, Status
from ..model.standard_form import ScenarioBatch
from ..support.tolerances import (
    DECISION_TOLERANCE,
    INTEGRALITY_TOLERANCE,
    SLOPE_TOLERANCE,
    STRICT_FEASIBILITY,
)

_OPTIONS = {"presolve": "off"}
_MIP_OPTIONS = SMALL_MIP_OPTIONS | {"mip_rel_gap": 1e-6, "mip_max_nodes": 5_000}
# Where a feasibility cut cannot be kept, breaking it costs this many times the steepest slope.
_BREACH = 1e3


@dataclass(frozen=True, eq=False)
class StageProblems:
    """A member for each node or history. Its last variables are the outgoing and incoming state."""

    batch: ScenarioBatch
    outgoing: int
    incoming: int


@dataclass(frozen=True, eq=False)
class Cuts:
    """What a stage knows of its future costs. A cut is a row: the future, intercept and slopes.

    Attributes:
        floors: A lower bound on each future cost.
        optimality: future >= intercept + slopes . state
        feasibility: 0 >= intercept + slopes . state, wherever that future has any probability.
    """

    floors: np.ndarray
    optimality: np.ndarray
    feasibility: np.ndarray

    @classmethod
    def none(cls, floors: np.ndarray, states: int) -> Cuts:
        return cls(floors, *np.zeros((2, 0, 2 + states)))

    def with_cuts(self, optimality: np.ndarray, feasibility: np.ndarray) -> Cuts:
        more = np.vstack([self.optimality, optimality]), np.vstack([self.feasibility, feasibility])
        return Cuts(self.floors, *more)

    def at(self, state: np.ndarray) -> np.ndarray:
        """Each future's cost in this state, as far as the cuts know it."""
        cuts, costs = self.optimality, self.floors.copy()
        np.maximum.at(costs, cuts[:, 0].astype(int), cuts[:, 1] + cuts[:, 2:] @ state)
        return costs


class Solved(NamedTuple):
    """A stage's optimum: its cost with the future's, its variables, its state and its futures."""

    cost: float
    values: np.ndarray
    state: np.ndarray
    futures: np.ndarray


class _Changes:
    """The numbers in which a batch's members differ, ready to be handed to HiGHS."""

    def __init__(self, batch: ScenarioBatch) -> None:
        pattern, places = batch.pattern, batch.places
        varies = pattern.split(np.isin(np.arange(len(batch.base)), batch.varying))
        self._calls = []
        for name, parts in (
            ("changeColsCost", ["cost"]),
            ("changeColsBounds", ["low", "high"]),
            ("changeRowsBounds", ["row_low", "row_high"]),
        ):
            at = np.flatnonzero(np.any([getattr(varies, part) for part in parts], axis=0))
            if len(at):
                tables = [batch.entries(getattr(places, part)[at]) for part in parts]
                self._calls.append((name, at.astype(np.int32), np.stack(tables, axis=1)))
        self._cells = np.transpose([pattern.rows, pattern.columns])[varies.matrix].tolist()
        self._coefficients = batch.entries(places.matrix[varies.matrix]).tolist()

    def apply(self, highs: Any, member: int) -> None:
        for name, at, tables in self._calls:
            getattr(highs, name)(len(at), at, *tables[member])
        for cell, value in zip(self._cells, self._coefficients[member], strict=True):
            highs.changeCoeff(*cell, value)


class StageSolver:
    """Solves one stage's problems, each from the basis of the last.

    A problem that the cuts do not yet bound is solved with its state within `limit` of 0.
    """

    def __init__(self, problems: StageProblems, cuts: Cuts, limit: float) -> None:
        self.cuts, self._batch, self._limit = cuts, problems.batch, limit
        pattern, width = self._batch.pattern, len(self._batch.pattern.integer)
        self._own = width - problems.outgoing - problems.incoming
        # After the problem's variables come the future costs, and a slack for feasibility cuts.
        ends = np.cumsum([self._own, problems.outgoing, problems.incoming, len(cuts.floors)])
        self._out, self._in, self._futures = (
            np.arange(*ends[part : part + 2], dtype=np.int32) for part in range(3)
        )
        self._slack, self.solves = int(ends[-1]), 0
        self.has_integers = bool(pattern.integer.any())
        self._changes = _Changes(self._batch)
        self._member, self._probabilities = 0, np.zeros(len(cuts.floors))
        self._highs, self._state = open_highs(_OPTIONS), np.zeros(0)
        none = Cuts.none(cuts.floors, problems.outgoing)
        self.cuts, self._feasibility_rows = none, np.zeros(0, dtype=np.int32)
        load(self._highs, self._program(0, self._probabilities).relaxed())
        self.add(cuts.optimality, cuts.feasibility)

    def add(self, optimality: np.ndarray, feasibility: np.ndarray) -> None:
        if not len(optimality) + len(feasibility):
            return
        entries, low = self._cut_rows(optimality, feasibility)
        first = self._highs.getNumRow() + len(optimality)
        rows = np.arange(first, first + len(feasibility), dtype=np.int32)
        self._feasibility_rows = np.append(self._feasibility_rows, rows)
        self.cuts, high = self.cuts.with_cuts(optimality, feasibility), np.full(len(low), np.inf)
        self._highs.addRows(len(low), low, high, len(entries[0]), *entries[::-1])

    def relaxed(
        self, member: int, probabilities: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> Result:
        """The linear program's optimum, with the incoming state between `low` and `high`."""
        self._set(member, probabilities)
        self.solves += 1
        if len(self._in) and low is not self._state:
            self._state = low
            self._highs.changeColsBounds(len(self._in), self._in, low, high)
        found = run(self._highs, False, point=False)
        if found.status == Status.UNBOUNDED:
            box = np.full(len(self._out), self._limit)
            self._highs.changeColsBounds(len(box), self._out, -box, box)
            found = run(self._highs, False, point=False)
            self._solution = self._highs.getSolution()
            self._highs.changeColsBounds(len(box), self._out, -np.inf * box, np.inf * box)
        else:
            self._solution = self._highs.getSolution()
        return found

    def slopes(self) -> np.ndarray:
        """How the last `relaxed` optimum changes with the incoming state."""
        start = self._own + len(self._out)
        return np.array(self._solution.col_dual[start : start + len(self._in)])

    def solve(
        self, member: int, probabilities: np.ndarray, state: np.ndarray, *, integer: bool
    ) -> Solved | None:
        """The stage's decision in this incoming state, or None if there is none."""
        found = self.relaxed(member, probabilities, state, state)
        if not np.isfinite(found.cost):
            return None
        point, marks = np.array(self._solution.col_value), self._batch.pattern.integer
        wanted = point[: len(marks)][marks] if integer else point[:0]
        if (np.abs(wanted - wanted.round()) > INTEGRALITY_TOLERANCE).any():
            found = self.mixed(member, probabilities, state, state)
            if (point := found.point) is None:
                return None
        return self._solved(found.cost, point)

    def decide(self, member: int, probabilities: np.ndarray) -> Solved | None:
        """A real history's decision, which keeps its constraints as strictly as evaluation asks.

        Beside future costs of 1e8, a warm start's rounding errors can exceed that tolerance.
        """
        no_state = np.zeros(0)
        solved = self.solve(member, probabilities, no_state, integer=True)
        if solved is None:
            return self._least_breach(member, probabilities)
        if self._violation(member, solved) <= STRICT_FEASIBILITY:
            return solved
        # The stage alone, held to about that state, has no such numbers.
        program = self._program(member, probabilities, optimality=False)
        program.low[self._out] = solved.state - DECISION_TOLERANCE
        program.high[self._out] = solved.state + DECISION_TOLERANCE
        point = optimise(program, _MIP_OPTIONS).point
        again = None if point is None else self._solved(solved.cost, point)
        return min(solved, again or solved, key=partial(self._violation, member))

    def _violation(self, member: int, solved: Solved) -> float:
        """The most by which a decision breaks a bound or a constraint of its stage."""
        pattern, point = self._batch.pattern, np.append(solved.values, solved.state)
        parts = pattern.split(self._batch.vector(member))
        terms = parts.matrix * point[pattern.columns]
        values = np.append(np.bincount(pattern.rows, terms, len(parts.row_low)), point)
        low, high = np.append(parts.row_low, parts.low), np.append(parts.row_high, parts.high)
        return float(np.maximum(low - values, values - high).max(initial=0))

    def _least_breach(self, member: int, probabilities: np.ndarray) -> Solved | None:
        """Where no decision suits a history, the one that breaks the feasibility cuts least."""
        program = self._program(member, probabilities)
        steepest = np.abs(np.append(self.cuts.optimality[:, 2:], program.cost)).max()
        program.cost[self._slack], program.high[self._slack] = _BREACH * (1 + steepest), np.inf
        program.low[self._out], program.high[self._out] = -self._limit, self._limit
        found = optimise(program, _MIP_OPTIONS)
        return None if found.point is None else self._solved(found.cost, found.point)

    def _solved(self, cost: float, point: np.ndarray) -> Solved:
        return Solved(cost, point[: self._own], point[self._out], point[self._futures])

    def mixed(
        self,
        member: int,
        probabilities: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        prices: np.ndarray | float = 0.0,
    ) -> Result:
        """As `relaxed`, in whole numbers, and with the incoming state paid for at `prices`."""
        program = self._program(member, probabilities)
        program.low[self._in], program.high[self._in] = low, high
        program.cost[self._in] += prices
        if (found := optimise(program, _MIP_OPTIONS)).status != Status.UNBOUNDED:
            return found
        program.low[self._out], program.high[self._out] = -self._limit, self._limit
        return optimise(program, _MIP_OPTIONS)

    def infeasibility(
        self, member: int, probabilities: np.ndarray, state: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """By how much the relaxation misses its constraints in this state, and the slopes."""
        program = self._program(member, probabilities, optimality=False).relaxed()
        program.low[self._in] = program.high[self._in] = state
        load(highs := open_highs(_OPTIONS), program.elastic())
        return run(highs, False).cost, np.array(highs.getSolution().col_dual)[self._in]

    def _set(self, member: int, probabilities: np.ndarray) -> None:
        highs = self._highs
        if member != self._member:
            self._member = member
            self._changes.apply(highs, member)
        if probabilities is not self._probabilities:
            self._probabilities = probabilities
            highs.changeColsCost(len(self._futures), self._futures, probabilities)
        if len(at := self._feasibility_rows):
            cuts = self.cuts.feasibility
            low = np.where(probabilities[cuts[:, 0].astype(int)] > 0, cuts[:, 1], -np.inf)
            highs.changeRowsBounds(len(at), at, low, np.full(len(at), np.inf))

    def _program(
        self, member: int, probabilities: np.ndarray, *, optimality: bool = True
    ) -> LinearProgram:
        """A member's problem, with the cuts of those futures that have any probability."""
        pattern, floors = self._batch.pattern, self.cuts.floors
        parts = pattern.split(self._batch.vector(member))
        tight, needed = (
            cuts[probabilities[cuts[:, 0].astype(int)] > 0]
            for cuts in (self.cuts.optimality, self.cuts.feasibility)
        )
        entries, low = self._cut_rows(tight if optimality else tight[:0], needed)
        starts = np.append(pattern.row_starts, pattern.row_starts[-1] + entries[2][1:])
        matrix = np.append(parts.matrix, entries[0]), np.append(pattern.columns, entries[1]), starts
        return LinearProgram(
            np.concatenate([parts.cost, probabilities, [0]]),
            np.concatenate([parts.low, floors, [0]]),
            np.concatenate([parts.high, np.full(len(floors), np.inf), [0]]),
            np.append(parts.row_low, low),
            np.append(parts.row_high, np.full(len(low), np.inf)),
            sparse.csr_array(matrix, (len(starts) - 1, self._slack + 1)),
            0.0,
            np.append(pattern.integer, np.zeros(len(floors) + 1, dtype=bool)),
        )

    def _cut_rows(
        self, optimality: np.ndarray, feasibility: np.ndarray
    ) -> tuple[tuple[np.ndarray, np.ndarray, np.ndarray], np.ndarray]:
        """The cuts as constraints: their coefficients, columns and starts, and lower sides."""
        cuts = np.vstack([optimality, feasibility])
        last = np.append(
            self._futures[optimality[:, 0].astype(int)], [self._slack] * len(feasibility)
        )
        columns = np.column_stack([np.tile(self._out, (len(cuts), 1)), last]).astype(np.int32)
        values = np.column_stack([-cuts[:, 2:], np.ones(len(cuts))])
        kept = np.abs(values) > SLOPE_TOLERANCE
        starts = np.append(0, np.cumsum(kept.sum(axis=1))).astype(np.int32)
        return (values[kept], columns[kept], starts), cuts[:, 1].copy()
