"""The subproblems: each row's cost at a decision, and its subgradient there.

`Master.cut` makes the cuts from these.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...lp.batches import Blocks, pair_seconds, solve_batch
from ...model.standard_form import ScenarioBatch
from ...support.clock import Clock
from ...support.errors import SolveError
from ...support.parallel import Team
from ...support.runtime import require_memory

_TASK_SECONDS = (0.001, 0.02)
_FEWEST_TASKS = 16
_FIRST_EXACT_TASKS = 4


@dataclass(frozen=True, eq=False)
class Subgradients:
    """By row of the table, with the second stage's integers relaxed.

    In a row that has a cost, cost(x) >= cost + slope . (x - decision) for every x. In an
    infeasible one, x is feasible only if infeasibility + slope . (x - decision) <= 0.
    """

    decision: np.ndarray
    costs: np.ndarray
    infeasibilities: np.ndarray
    slopes: np.ndarray


@dataclass(frozen=True, eq=False)
class _Piece:
    batch: ScenarioBatch
    blocks: Blocks
    bases: np.ndarray


class CutOracle:
    """The rows in a fixed random order, cut into tasks, each row keeping its last basis.

    The tasks depend on the model alone, so the answers do not depend on the cores or ranks.
    `mixed` says whether the second stage has integers. The search runs on rank 0, which asks the
    `team` of all ranks for each pass.
    """

    def __init__(self, batches: Sequence[ScenarioBatch], team: Team, clock: Clock) -> None:
        self.batches, self._team, self._clock = batches, team, clock
        self.mixed = any(batch.pattern.has_integer_recourse for batch in batches)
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
        team.offer(subgradients=self._subgradients, exact=self._exact)

    def leading(self, count: int) -> np.ndarray:
        """A random sample of at least this many rows, which is made of whole tasks."""
        return self.order[: -(-count // self._step) * self._step]

    def subgradients(
        self, decision: np.ndarray, count: int, timed: bool = True
    ) -> Subgradients | None:
        """For the leading rows, and 0 in the others. None if the time ran out."""
        parts = self._team.ask("subgradients", decision, -(-count // self._step), timed)
        if parts is None:
            return None
        count = len(self.order)
        found = Subgradients(
            decision, np.zeros(count), np.zeros(count), np.zeros((count, self._width))
        )
        for rows, costs, infeasibilities, slopes in parts:
            found.costs[rows], found.infeasibilities[rows] = costs, infeasibilities
            found.slopes[rows] = slopes
        return found

    def exact(
        self, relaxed: Subgradients, hopeful: Callable[[np.ndarray], bool], timed: bool = True
    ) -> np.ndarray | None:
        """Costs with the integers kept, or lower bounds on them once these are not `hopeful`."""
        costs, done = relaxed.costs.copy(), 0
        while self.mixed and done < len(self._tasks) and hopeful(costs):
            end = min(len(self._tasks), done + max(_FIRST_EXACT_TASKS, done // 2))
            if (parts := self._team.ask("exact", relaxed.decision, done, end, timed)) is None:
                return None
            for rows, found in parts:
                costs[rows] = found
            done = end
        return costs

    def _subgradients(self, decision: np.ndarray, end: int, timed: bool) -> list[Any] | None:
        return self._each(lambda piece: _solve_relaxed(piece, decision), 0, end, timed)

    def _exact(self, decision: np.ndarray, start: int, end: int, timed: bool) -> list[Any] | None:
        def work(piece: _Piece) -> tuple[np.ndarray, np.ndarray] | None:
            costs = np.empty(len(piece.bases))
            for member in range(len(costs)):  # One search may be long, so the clock is watched.
                if timed and not self._clock.left:
                    return None
                one, bases = piece.batch.members([member]), piece.bases[[member]]
                costs[member] = solve_batch(one, decision[None, None], bases=bases).costs[0, 0]
            return piece.batch.rows, costs

        return self._each(work, start, end, timed)

    def _each(self, work: Callable[[_Piece], Any], start: int, end: int, timed: bool) -> Any:
        """The answers for these tasks' pieces, or None if the time ran out."""

        def do(task: int) -> list[Any]:
            late, pieces = (
                timed and not self._clock.left,
                self._tasks[task] if task >= start else [],
            )
            return [None if late else work(piece) for piece in pieces]

        # From task 0 on, so that a task always goes to the rank that has its bases.
        found = self._team.workers.map(do, range(end), threads=True)
        answers = [answer for task in found for answer in task]
        return None if any(answer is None for answer in answers) else answers


def _solve_relaxed(piece: _Piece, decision: np.ndarray) -> tuple[np.ndarray, ...]:
    """The piece's rows, and their parts of `Subgradients`."""
    batch = piece.batch.relaxed()
    found = solve_batch(batch, decision[None, None], columns=1, duals=True, bases=piece.bases)
    costs = found.costs[:, 0]
    for row in batch.rows[costs == -np.inf]:
        raise SolveError(
            f"The model is unbounded: so is the second stage of scenario {row + 1}. "
            "Check the objective's sense and the variables' bounds."
        )
    slopes, failing = piece.blocks.slopes(batch, found.duals), np.isinf(costs)
    slopes[~failing] += batch.entries(np.arange(len(decision)))[~failing]
    infeasibilities = np.where(failing, found.points[:, 0], 0)  # See `Optima.duals`.
    return batch.rows, costs, infeasibilities, slopes
