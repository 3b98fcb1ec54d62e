"""SDDP's passes: forward along a path of the lattice, and backward to add cuts at its states."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...lp.result import Status
from ...policies.stage_problems import Cuts, Solved, StageSolver
from ...support.clock import Clock
from ...support.errors import SolveError
from ...support.tolerances import OBJECTIVE_TOLERANCE
from .splitting import Split

# More nodes than this share one future cost, if their probabilities are the same after all nodes.
_MOST_FUTURES = 30
_STRENGTHENED_NODES = 4


class NoOptimum(SolveError):
    """The model is infeasible or unbounded on the lattice."""

    def __init__(self, status: Status, stage: int | None = None) -> None:
        self.status, self.stage = status, stage
        super().__init__(status, stage)


@dataclass(frozen=True, eq=False)
class Task:
    """One worker's part of a round. Paths are given by their nodes.

    Attributes:
        simulated: The paths on which the policy is simulated, before any cut is added.
        passes: The paths of the passes that follow.
        integer: Whether to decide in whole numbers, and to strengthen the cuts.
        least_gain: A cut that raises a future cost by less is not worth its row.
        clocks: For the simulation, and for the passes.
    """

    split: Split
    cuts: Sequence[Cuts]
    simulated: np.ndarray
    passes: np.ndarray
    integer: bool
    least_gain: float
    clocks: tuple[Clock, Clock]


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a `Task` found.

    Attributes:
        root: The first stage and the lower `bound`, from before the passes.
        costs: An estimate of the policy's mean cost from each simulated path. NaN if time ran out.
        size: The mean size of those paths' own costs.
        cuts: By stage, the new ones. `points` are the states at which they were made.
    """

    root: Solved | None
    bound: float
    costs: np.ndarray
    size: float
    largest_state: float
    cuts: list[Cuts]
    points: list[list[np.ndarray]]
    passes: int
    solves: int  # Those of the passes.
    seconds: float  # Before the passes.


def is_pooled(transitions: np.ndarray) -> bool:
    return transitions.shape[1] > _MOST_FUTURES and not np.ptp(transitions, axis=0).any()


def first_cuts(split: Split) -> list[Cuts]:
    """No cuts yet, but floors: each node's least cost over all the states that could come in."""
    cuts = [Cuts.none(np.zeros(1), 0)]
    for stage in range(len(split.problems) - 1, 0, -1):
        solver = StageSolver(split.problems[stage], cuts[0], split.limit)
        floors = np.array(
            [
                solver.relaxed(node, _weights(split, stage, node), *split.ranges[stage]).cost
                for node in range(split.transitions[stage - 1].shape[1])
            ]
        )
        if not np.isfinite(floors).all():
            raise NoOptimum(
                Status.INFEASIBLE if floors.max() == np.inf else Status.UNBOUNDED, stage
            )
        if is_pooled(split.transitions[stage - 1]):
            floors = split.transitions[stage - 1][:1] @ floors
        cuts.insert(0, Cuts.none(floors, split.problems[stage].incoming))
    return cuts


def _weights(split: Split, stage: int, node: int) -> np.ndarray:
    """The probabilities of a node's future costs."""
    if stage == len(split.transitions) or is_pooled(split.transitions[stage]):
        return np.ones(1)
    return split.transitions[stage][node]


def work(task: Task) -> Outcome:
    """Simulate, and then make the passes. The solvers start afresh, so all workers agree."""
    watch, lane = Clock(), _Lane(task)
    root, bound = lane.solve(0, 0, ()), lane.bound()
    costs = np.full(len(task.simulated), np.nan)
    for index, path in enumerate(task.simulated):
        if task.clocks[0].left or (index == 0 and not len(task.passes)):
            costs[index] = lane.simulate(path)
    simulating = sum(solver.solves for solver in lane.solvers)
    size = float(np.mean(lane.sizes or [0]))
    largest, passes, seconds = lane.largest_state, 0, watch.seconds
    for path in task.passes if np.isfinite(bound) else ():
        if task.clocks[1].left:
            lane.backward(path, lane.forward(path))
            passes += 1
    new = [
        Cuts(
            old.floors,
            now.optimality[len(old.optimality) :],
            now.feasibility[len(old.feasibility) :],
        )
        for old, now in zip(task.cuts, (solver.cuts for solver in lane.solvers), strict=True)
    ]
    solves = sum(solver.solves for solver in lane.solvers) - simulating
    return Outcome(root, bound, costs, size, largest, new, lane.points, passes, solves, seconds)


class _Lane:
    """A solver for each stage, with the task's cuts and those that its own passes add."""

    def __init__(self, task: Task) -> None:
        self._task, self._split = task, (split := task.split)
        pairs = zip(split.problems, task.cuts, strict=True)
        self.solvers = [StageSolver(problems, cuts, split.limit) for problems, cuts in pairs]
        self._weights = cache(lambda stage, node: _weights(split, stage, node))
        self._pooled = list(map(is_pooled, split.transitions))
        self.points: list[list[np.ndarray]] = [[] for _ in self.solvers]
        self.largest_state, self.sizes = 0.0, list[float]()
        # Simulated paths share their beginnings, and with them these solves.
        self.solve = cache(lambda stage, node, state: self._solve(stage, node, np.array(state)))

    def _solve(self, stage: int, node: int, state: np.ndarray) -> Solved | None:
        weights = self._weights(stage, node)
        return self.solvers[stage].solve(node, weights, state, integer=self._task.integer)

    def bound(self) -> float:
        solve = self.solvers[0].mixed if self._task.integer else self.solvers[0].relaxed
        found = solve(0, self._weights(0, 0), np.zeros(0), np.zeros(0))
        return found.cost if found.status.has_no_optimum else found.bound

    def simulate(self, path: np.ndarray) -> float:
        """The root's cost, plus what each stage on the path costs more than the cuts had promised.

        That has the same mean as the path's own cost, and no spread at all once the cuts are exact.
        """
        total, promised, own, state = 0.0, 0.0, 0.0, ()
        for stage, node in enumerate(path.tolist()):
            if (solved := self.solve(stage, node, state)) is None:
                return np.inf
            cost = solved.cost
            own += cost - self._weights(stage, node) @ solved.futures
            if stage and self._pooled[stage - 1]:  # The promise was for the mean over all nodes.
                shares = self._split.transitions[stage - 1][0]
                others = [self.solve(stage, other, state) for other in range(len(shares))]
                cost = shares @ [np.inf if other is None else other.cost for other in others]
            total, state = total + cost - promised, tuple(solved.state.tolist())
            self.largest_state = max([self.largest_state, *map(abs, state)])
            if stage + 1 < len(path):
                promised = solved.futures[0 if self._pooled[stage] else path[stage + 1]]
        self.sizes.append(abs(own))
        return total

    def forward(self, path: np.ndarray) -> list[np.ndarray]:
        """The state that each stage leaves, up to the last but one or to an infeasible one."""
        states = [np.zeros(0)]
        for stage, node in enumerate(path[:-1].tolist()):
            if (solved := self._solve(stage, node, states[-1])) is None:
                break
            states.append(solved.state)
        return states[1:]

    def backward(self, path: np.ndarray, states: list[np.ndarray]) -> None:
        for stage in range(len(states) - 1, -1, -1):
            if not self._task.clocks[1].left:
                return
            self._cut(
                stage, self._split.transitions[stage][path[stage]], states[stage], path[stage + 1]
            )
            self.points[stage].append(states[stage])

    def _cut(self, stage: int, shares: np.ndarray, state: np.ndarray, taken: int) -> None:
        """Solve the nodes that may follow in this state, and cut off what the stage underrates."""
        solver, following = self.solvers[stage], self.solvers[stage + 1]
        nodes, cuts, needed = np.flatnonzero(shares), [], []
        # Integer solves are slow, so only the path's own node and its neighbours get one.
        strengthened = nodes[np.argsort(np.abs(nodes - taken), kind="stable")[:_STRENGTHENED_NODES]]
        for node in nodes.tolist():
            weights, future = self._weights(stage + 1, node), 0 if self._pooled[stage] else node
            cost = following.relaxed(node, weights, state, state).cost
            if cost == np.inf:
                missed, slopes = following.infeasibility(node, weights, state)
                size = np.abs(slopes).max(initial=0) or 1
                needed.append([future, (missed - slopes @ state) / size, *slopes / size])
                continue
            intercept = cost - (slopes := following.slopes()) @ state
            if self._task.integer and node in strengthened and following.has_integers:
                # The relaxation's slopes, with the intercept of the Lagrangian in whole numbers.
                low, high = self._split.ranges[stage + 1]
                whole = following.mixed(node, weights, low, high, -slopes)
                intercept = max(intercept, whole.bound) if whole.point is not None else intercept
            cuts.append([future, intercept, *slopes])
        found, feasibility = (
            np.reshape(rows, (len(rows), 2 + len(state))) for rows in (cuts, needed)
        )
        if self._pooled[stage]:
            found = found[:0] if needed else shares[None, nodes] @ found
        costs = found[:, 1] + found[:, 2:] @ state
        least = self._task.least_gain + OBJECTIVE_TOLERANCE * (1 + np.abs(costs))
        solver.add(
            found[costs > solver.cuts.at(state)[found[:, 0].astype(int)] + least], feasibility
        )


def pruned(cuts: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The cuts that are their future's highest in at least one of the states visited so far."""
    if not len(cuts):
        return cuts
    kept, futures = [], cuts[:, 0]
    for own in (np.flatnonzero(futures == future) for future in np.unique(futures)):
        kept.append(own[np.unique((cuts[own, 1] + points @ cuts[own, 2:].T).argmax(axis=1))])
    return cuts[np.concatenate(kept)]
