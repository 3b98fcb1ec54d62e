"""SDDP's rounds: workers make passes with the same cuts, and then share what they have added."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ...generators.lattices.lattice import Lattice, latin_levels
from ...lp.result import Status, closed, relative_gap
from ...policies.stage_problems import Cuts
from ...support.clock import Clock
from ...support.parallel import Workers
from ..bounds import stopped_by
from .passes import NoOptimum, Outcome, Task, first_cuts, is_pooled, pruned, work
from .splitting import Split

# A round has at least so many tasks, so the answer is the same on up to so many cores or ranks.
_FEWEST_TASKS = 4
# A round adds this share to the passes so far, up to so many passes in a task.
_GROWTH, _MOST_PASSES = 0.4, 12
_FEWEST_PASSES = 2  # In a task without integers. Fewer would not pay for its solvers.
_SIMULATED_PATHS, _FEWEST_SIMULATED = 48, 8
# A lattice that is given, and has no more paths than this, is simulated on them all.
_EXACT_PATHS, _EXACT_INTEGER_PATHS = 10_000, 500
# The cost has stopped improving if so many rounds have gained less than this share of it.
_PATIENCE, _STALL = 2, 1e-3
_LONG_PATIENCE, _CLOSE = 10, 0.01
# On a lattice that is given, the search is more thorough for its passes' first so many solves.
_CHEAP_SOLVES, _CHEAP_STALL = 50_000, 1e-4
_FEWEST_ROUNDS, _PASS_LIMIT = 5, 10_000
# A cut must gain this share of a stage's part of the gap.
_LEAST_GAIN = 0.05
_SECONDS_WORTH_PROCESSES = 0.08  # For a round's simulation.
_GRACE_SECONDS = 1.0


@dataclass(frozen=True, eq=False)
class Trained:
    """Cuts, and their policy's first stage and simulated mean cost. `exact` if on all paths."""

    cuts: list[Cuts]
    root: np.ndarray | None
    cost: float
    bound: float
    exact: bool


@dataclass(eq=False)
class Training:
    """A run on one lattice. Costs are as scaled, and without the objective's constant.

    Attributes:
        given: Whether the lattice is the table itself, and not a fitted process.
        report: Is told each line that `history` gets.
    """

    split: Split
    lattice: Lattice
    given: bool
    gap: float
    workers: Workers
    rng: np.random.Generator
    report: Callable[[int, float, float], None]
    bound: float = -math.inf
    passes: int = 0
    _solves: int = 0
    _simulation_seconds: float = 0.0
    cuts: list[Cuts] = field(init=False)

    def __post_init__(self) -> None:
        self.cuts = first_cuts(self.split)
        self._points = [np.zeros((0, problems.outgoing)) for problems in self.split.problems]
        self._tasks = max(_FEWEST_TASKS, self.workers.cores)
        # Every other pass favours rare nodes, where the policy would otherwise be left untrained.
        self._flattened = replace(
            self.lattice, transitions=list(map(np.sqrt, self.split.transitions))
        )

    def run(
        self, clock: Clock, *, integer: bool, until: Callable[[], bool] = lambda: False
    ) -> tuple[Trained, Status]:
        """Make rounds until the policy stops improving, and return the best one that they had."""
        paths, weights, exact = self._simulated_paths(integer)
        rounds: list[Trained] = []
        lacking, before = paths[:0], self.passes
        status = self.workers.from_root(
            None if clock.left or not self.passes else stopped_by(clock)
        )
        while True:
            count = min(math.ceil(_GROWTH * (self.passes - before + 1) / self._tasks), _MOST_PASSES)
            count = count if integer else max(count, _FEWEST_PASSES)
            gap = rounds[-1].cost - self.bound if rounds and rounds[-1].cost < math.inf else 0.0
            # The passes leave time for a last simulation. One on all paths is not cut short.
            passing = replace(clock, limit=clock.limit - self._simulation_seconds)
            clocks = passing if not status else Clock() if exact else _with_grace(clock), passing
            passes = self._pass_paths(0 if status else count, lacking)
            outcomes = self._round(paths, passes, integer, gap, clocks)
            if math.isinf(bound := outcomes[0].bound):
                raise NoOptimum(Status.INFEASIBLE if bound > 0 else Status.UNBOUNDED)
            costs = np.concatenate([outcome.costs for outcome in outcomes])
            done, root = ~np.isnan(costs), outcomes[0].root
            lacking = paths[self._underrated(costs - bound, weights, exact)]
            self.bound = max(self.bound, bound)
            if done.all() or status:
                cost = max(float(np.average(costs[done], weights=weights[done])), self.bound)
                rounds.append(Trained(self.cuts, root and root.values, cost, self.bound, exact))
                self.report(self.passes, cost, self.bound)
                if exact and relative_gap(cost, closed(cost, self.bound)) <= self.gap:
                    status = Status.OPTIMAL
            if status:
                break
            self._take_in(outcomes)
            if until() or (done.all() and self._has_stalled(rounds, outcomes, integer)):
                status = Status.CONVERGED
            elif self.passes >= _PASS_LIMIT:
                status = Status.ITERATION_LIMIT
            elif not self.workers.from_root(passing.left):
                status = stopped_by(clock)
        runs_away = max(outcome.largest_state for outcome in outcomes) > self.split.limit / 2
        runs_away &= self.bound < self.split.least_cost
        if runs_away and status in (Status.OPTIMAL, Status.CONVERGED) and not until():
            raise NoOptimum(Status.UNBOUNDED)
        # More cuts make a better linear policy, whatever a few paths say. Not so with integers.
        best = min(rounds[::-1], key=lambda one: one.cost) if integer or exact else rounds[-1]
        return best, status

    def _simulated_paths(self, integer: bool) -> tuple[np.ndarray, np.ndarray, bool]:
        """The same in every round, with their weights, and whether they are all that there are."""
        most = _EXACT_INTEGER_PATHS if integer else _EXACT_PATHS
        if every := self.lattice.all_paths(most if self.given else _SIMULATED_PATHS):
            return *every, True
        pooled = sum(map(is_pooled, self.split.transitions)) > 1
        count = _FEWEST_SIMULATED if pooled else _SIMULATED_PATHS
        levels = latin_levels(count, len(self.split.problems), self.rng)
        return self.lattice.walk(levels), np.ones(count), False

    def _underrated(self, excess: np.ndarray, weights: np.ndarray, exact: bool) -> np.ndarray:
        """The simulated paths that most need a pass: those that got stuck, or that hold the gap.

        Only where all paths are simulated, since passes on a sample would flatter its cost.
        """
        if (excess == np.inf).any() or not exact:
            return np.flatnonzero(excess == np.inf)
        shares = weights * np.nan_to_num(excess).clip(0)
        drawn = np.argsort(-shares / self.rng.exponential(size=len(shares)))
        return drawn[: min(np.count_nonzero(shares), _MOST_PASSES * self._tasks // 2)]

    def _pass_paths(self, each: int, lacking: np.ndarray) -> np.ndarray:
        """Paths for a round's passes. Up to half are some of those that are `lacking` cuts."""
        count, stages = each * self._tasks, len(self.split.problems)
        halves = [
            lattice.walk(latin_levels(count - count // 2, stages, self.rng))
            for lattice in (self.lattice, self._flattened)
        ]
        chosen = lacking[self.rng.permutation(len(lacking))[: count // 2]]
        return np.vstack([chosen, self.rng.permutation(np.vstack(halves))])[:count]

    def _round(
        self,
        paths: np.ndarray,
        passes: np.ndarray,
        integer: bool,
        gap: float,
        clocks: tuple[Clock, Clock],
    ) -> list[Outcome]:
        least_gain = _LEAST_GAIN * gap / len(self.split.problems)
        tasks = [
            Task(
                self.split,
                self.cuts,
                own,
                passes[index :: self._tasks],
                integer,
                least_gain,
                clocks,
            )
            for index, own in enumerate(np.array_split(paths, self._tasks))
        ]
        if not self.passes:  # A policy without any cut would look no further than its own stage.
            tasks[0] = replace(tasks[0], clocks=(clocks[0], Clock()))
        outcomes = self.workers.map(
            work, tasks, slow=self._simulation_seconds > _SECONDS_WORTH_PROCESSES
        )
        self._simulation_seconds = sum(one.seconds for one in outcomes) / self.workers.cores
        return outcomes

    def _take_in(self, outcomes: list[Outcome]) -> None:
        """Add the workers' cuts, and drop those that are nowhere the highest."""
        self.passes += sum(outcome.passes for outcome in outcomes)
        self._solves += sum(outcome.solves for outcome in outcomes)
        merged = []
        for stage, cuts in enumerate(self.cuts):
            for outcome in outcomes:
                new = outcome.cuts[stage]
                cuts = cuts.with_cuts(new.optimality, new.feasibility)
                self._points[stage] = np.vstack([self._points[stage], *outcome.points[stage]])
            kinds = (
                pruned(own, self._points[stage]) for own in (cuts.optimality, cuts.feasibility)
            )
            merged.append(Cuts(cuts.floors, *kinds))
        self.cuts = merged

    def _has_stalled(self, rounds: list[Trained], outcomes: list[Outcome], integer: bool) -> bool:
        """Whether the simulated cost has stopped improving."""
        costs = [one.cost for one in rounds]
        # Gains and losses may cancel to a mean of 0, of which no share would ever be small enough.
        size = max(abs(self.bound), float(np.mean([outcome.size for outcome in outcomes])) / 2)
        cheap = self.given and not integer and self._solves < _CHEAP_SOLVES
        # A gap that is known to be open, or a path that is stuck, is worth more rounds.
        hopeful = not integer and (costs[-1] == math.inf or (cheap and rounds[-1].exact))
        patience = _LONG_PATIENCE if hopeful else _PATIENCE
        if len(rounds) <= patience or (len(rounds) < _FEWEST_ROUNDS and not integer):
            return False
        least = size * max(self.gap, (0 if hopeful else _CHEAP_STALL) if cheap else _STALL)
        gap, best = max(costs[-_PATIENCE:]) - self.bound, min(costs)
        if gap <= least:
            return True
        if best < math.inf and min(costs[:-patience]) - best > least:
            return False
        # A simulated cost may rest for a while, but not with the bound close or at rest too.
        close = not cheap and costs[-1] - self.bound <= _CLOSE * size
        return integer or close or self.bound - rounds[-1 - patience].bound <= least


def _with_grace(clock: Clock) -> Clock:
    """For the last simulation, which may run a little over, and follows a Ctrl-C too."""
    return Clock(_GRACE_SECONDS + clock.left)
