"""One decision at a time in all rows: each row's cost, and how it moves with the decision."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...lp.batches import Blocks, Recourse, settle
from ...lp.simplex.sweep import sweep
from ...model.standard_form import ScenarioBatch
from ...program.linear_rows import pair_seconds
from ...support.clock import Clock
from ...support.errors import SolveError
from ...support.parallel import Team
from ...support.runtime import in_threads, require_memory

_TASK_SECONDS = (0.001, 0.02)
_FEWEST_TASKS = 16


@dataclass(frozen=True, eq=False)
class Subgradients:
    """By row of the table, with the second stage's integers relaxed.

    In a row that has a cost, cost(x) >= cost + slope . (x - decision) for every x. In one that
    has a shortfall, x is feasible only if shortfall + slope . (x - decision) <= 0.
    """

    decision: np.ndarray
    costs: np.ndarray
    shortfalls: np.ndarray
    slopes: np.ndarray


@dataclass(frozen=True, eq=False)
class _Piece:
    batch: ScenarioBatch
    blocks: Blocks
    bases: np.ndarray


class CutOracle:
    """The rows in a fixed random order, cut into tasks, each row keeping its last basis.

    The tasks depend on the model alone, so the answers do not depend on the cores or ranks.
    """

    def __init__(self, batches: Sequence[ScenarioBatch], team: Team, clock: Clock) -> None:
        self.batches, self._team, self._clock = batches, team, clock
        self.mixed = any(f.pattern.integer[f.pattern.first :].any() for f in batches)
        count, self._width = sum(len(f.rows) for f in batches), batches[0].pattern.first
        require_memory(
            24 * count * self._width,
            f"A slope for each of {self._width:,} variables in {count:,} rows",
            "Reduce the rows first with generate (-n).",
        )
        self.order = np.random.default_rng(0).permutation(count)
        seconds = pair_seconds(batches[0].relaxed().pattern)
        least, most = (1 + int(task / seconds) for task in _TASK_SECONDS)
        self._step = int(np.clip(count // _FEWEST_TASKS, least, most))
        self._tasks: list[list[_Piece]] = [[] for _ in range(0, count, self._step)]
        task_of = np.argsort(self.order) // self._step
        for batch in batches:
            blocks, tasks = Blocks.of(batch), task_of[batch.rows]
            size = len(blocks.rows) + len(batch.pattern.integer) - self._width
            members = np.argsort(tasks, kind="stable")
            for own in np.split(members, np.flatnonzero(np.diff(tasks[members])) + 1):
                bases = np.zeros((len(own), size), np.uint8)
                self._tasks[tasks[own[0]]].append(_Piece(batch.members(own), blocks, bases))
        team.offer(subgradients=self._own_subgradients, exact=self._own_exact)

    def leading(self, count: int) -> np.ndarray:
        """A random sample of at least this many rows, which is made of whole tasks."""
        return self.order[: -(-count // self._step) * self._step]

    def subgradients(
        self, decision: np.ndarray, count: int, timed: bool = True
    ) -> Subgradients | None:
        """For the leading rows, and 0 in the others. None if the time ran out."""
        parts = self._team.ask("subgradients", decision, -(-count // self._step), timed)
        if any(part is None for part in parts):
            return None
        count = len(self.order)
        found = Subgradients(
            decision, np.zeros(count), np.zeros(count), np.zeros((count, self._width))
        )
        for rows, costs, shortfalls, slopes in (piece for part in parts for piece in part):
            found.costs[rows], found.shortfalls[rows] = costs, shortfalls
            found.slopes[rows] = slopes
        return found

    def exact(
        self, relaxed: Subgradients, hopeful: Callable[[np.ndarray], bool], timed: bool = True
    ) -> np.ndarray | None:
        """Costs with the integers whole, or lower bounds on them once these are not `hopeful`."""
        costs, done = relaxed.costs.copy(), 0
        while self.mixed and done < len(self._tasks) and hopeful(costs):
            end = min(len(self._tasks), done + max(4, done // 2))
            parts = self._team.ask("exact", relaxed.decision, done, end, timed)
            if any(part is None for part in parts):
                return None
            for rows, found in (piece for part in parts for piece in part):
                costs[rows] = found
            done = end
        return costs

    def _own_subgradients(self, decision: np.ndarray, end: int, timed: bool) -> list[Any] | None:
        return self._each(lambda piece: _subgradients(piece, decision), range(end), timed)

    def _own_exact(self, decision: np.ndarray, start: int, end: int, timed: bool) -> Any:
        def work(piece: _Piece) -> tuple[np.ndarray, np.ndarray] | None:
            costs, none = np.empty((len(piece.bases), 1)), np.zeros((1, 0))
            for member in range(len(costs)):  # One search may be long, so the clock is watched.
                if timed and not self._clock.left:
                    return None
                one, bases = piece.batch.members([member]), piece.bases[[member]]
                costs[member] = sweep(one, decision[None], none, none, bases=bases)
                if np.isnan(costs[member, 0]):
                    settle(one, piece.blocks, decision[None], costs[member:][:1], 0, none, none)
            return piece.batch.rows, costs[:, 0]

        return self._each(work, range(start, end), timed)

    def _each(self, work: Callable[[_Piece], Any], tasks: range, timed: bool) -> list[Any] | None:
        def do(task: int) -> list[Any]:
            late = timed and not self._clock.left
            return [None if late else work(piece) for piece in self._tasks[task]]

        found = in_threads(do, [task for task in tasks if self._team.owns(task)])
        pieces = [piece for task in found for piece in task]
        return None if any(piece is None for piece in pieces) else pieces


def _subgradients(piece: _Piece, decision: np.ndarray) -> tuple[np.ndarray, ...]:
    batch, count = piece.batch.relaxed(), len(piece.bases)
    points, duals = np.zeros((count, 1)), np.zeros((count, len(piece.blocks.rows)))
    costs = sweep(batch, decision[None], points, duals, bases=piece.bases)[:, 0]
    unsure = np.flatnonzero(np.isnan(costs)).tolist()
    recourse = Recourse(batch, piece.blocks) if unsure else None
    for member in unsure:
        assert recourse is not None
        recourse.turn_to(member)
        found = recourse.solve(decision)
        costs[member] = found.cost
        if found.cost == -np.inf:
            raise SolveError(
                f"The model is unbounded: so is the second stage of scenario "
                f"{batch.rows[member] + 1}. Check the objective's sense and the variables' bounds."
            )
        if found.cost == np.inf:
            points[member], duals[member] = recourse.shortfall(decision)
        else:
            duals[member] = recourse.duals(decision, found)
    slopes, failing = piece.blocks.slopes(batch, duals), np.isinf(costs)
    slopes[~failing] += batch.entries(np.arange(len(decision)))[~failing]
    return batch.rows, costs, np.where(failing, points[:, 0], 0), slopes
