"""The Lagrangian bound: each bundle solved alone, with multipliers on the shared variables.

Any multipliers that average to zero over each node's bundles give a valid bound (Gade et al.,
2016). With a binary first stage, the decisions that have been evaluated are also cut off, as in
Ahmed (2013). No decision is then cheaper than both the incumbent and the bound on the others.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...lp.result import relative_gap
from ...program.recourse import RecourseEvaluator
from ...support.parallel import Workers
from ...support.tolerances import OBJECTIVE_TOLERANCE
from .incumbent import Incumbent
from .subproblems import Subproblems

# Multipliers under which a bundle is unbounded are tried again, times each of these in turn.
_SHRINKS = (1, 1 - 1e-6, 1 - 1e-4, 0.999, 0.99, 0.9, 0.5)
_BISECTIONS = 60
_MOST_EXCLUDED = 200
# The volume algorithm: its step as a share of Polyak's, and the weight of the latest solutions.
_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.3, 2.0, 1e-4
_GROWTH, _FAILURES_TO_HALVE = 1.2, 8
_LATEST_WEIGHT = 0.1


class Relaxation:
    """Keeps the best bound so far, as a cost.

    Attributes:
        costs: Bundles by variables: their coefficients in the objective, where those are known.
        gives_bounds: False with a local solver, which proves nothing.
    """

    def __init__(self, subproblems: Subproblems, incumbent: Incumbent, workers: Workers) -> None:
        self._subproblems, self._incumbent = subproblems, incumbent
        self._bundles = bundles = subproblems.bundles
        self._workers, stage = workers, bundles.first_stage
        by_row = RecourseEvaluator(bundles.program, workers).first_stage_costs()
        self.costs = bundles.from_rows(by_row[:, : len(stage.names)])
        self.gives_bounds, self._best = True, -np.inf
        self._multipliers = self._solutions = np.zeros(self.costs.shape)
        self._shrink, self._floored = 0, False
        root = incumbent.first_stage
        binary = (root.integer & (root.low >= 0) & (root.high <= 1)).all()
        self._excludes = binary and bundles.program.batches is not None
        self._excluded = np.empty((0, len(root.names)))

    @property
    def bound(self) -> float:
        return min(self._best, self._incumbent.cost)

    def solve(self, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each bundle's bound and solution."""
        clock = self._incumbent.clock
        self._subproblems.open_gap = relative_gap(self._incumbent.cost, self.bound)
        bounds, solutions = self._subproblems.solve(multipliers, clock, excluded=self._excluded)
        if (bounds == np.inf).any():  # No decision is left.
            self._best = np.inf
        elif (bound := float(self._bundles.probabilities @ bounds)) > self._best:
            self._best, self._solutions, self._multipliers = bound, solutions, multipliers
        if self._excludes and len(self._excluded) < _MOST_EXCLUDED:
            self._exclude(solutions[~np.isnan(solutions).any(axis=1), : self._excluded.shape[1]])
        return bounds, solutions

    def offer(self, multipliers: np.ndarray) -> np.ndarray | None:
        """Try these, or the nearest that give a bound. Returns the bundles' optima."""
        multipliers = self._admissible(multipliers)
        for shrink in range(max(self._shrink - 2, 0), len(_SHRINKS)) if self.gives_bounds else ():
            bounds, solutions = self.solve(_SHRINKS[shrink] * multipliers)
            if bounds.min() > -np.inf:
                self._shrink = shrink
                return None if np.isnan(solutions).any() else solutions
            if not self._workers.from_root(self._incumbent.clock.left):
                break
            if not self._floored:
                self._floored = True
                return self.offer(multipliers)
        return None

    def ascend(self, rho: np.ndarray, steps: int, done: Callable[[], bool]) -> None:
        """Raise the bound towards the incumbent by the volume algorithm (Barahona and Anbil, 2000).

        With integers, hedging agrees on a decision long before its multipliers are good.
        """
        average, length, failures = self._solutions, _FIRST_STEP, 0
        for _ in range(steps if np.isfinite(self._incumbent.cost - self.bound) else 0):
            apart = np.nan_to_num(average - self._bundles.node_means(average))
            slope = self._bundles.probabilities @ apart**2 @ rho
            agreed = slope < OBJECTIVE_TOLERANCE**2
            if done() or length < _SHORTEST_STEP or (agreed and not self._excludes):
                return
            before, step = self.bound, 0 if agreed else (self._incumbent.cost - self.bound) / slope
            if (
                solutions := self.offer(self._multipliers + length * step * rho * apart)
            ) is not None:
                average = average + _LATEST_WEIGHT * (solutions - average)
            failures = 0 if self.bound > before else failures + 1
            if not failures:
                length = min(_GROWTH * length, _LONGEST_STEP)
            elif failures % _FAILURES_TO_HALVE == 0:
                length /= 2

    def _exclude(self, decisions: np.ndarray) -> None:
        """Evaluate the commonest of these, and cut off all that have been evaluated."""
        decisions, counts = np.unique(decisions.round() + 0.0, axis=0, return_counts=True)
        self._incumbent.offer(decisions[np.argsort(-counts, kind="stable")], at_least=2)
        known = [decision for decision in decisions if decision.tobytes() in self._incumbent.tried]
        self._excluded = np.vstack([self._excluded, *known])

    def _admissible(self, multipliers: np.ndarray) -> np.ndarray:
        """Centred multipliers. Once a bundle has been unbounded, none rewards endless buying."""
        means = self._bundles.node_means
        if self._floored:
            endless = np.isinf(self._bundles.first_stage.high) & (means(self.costs) > 0)
            floors = np.where(endless, -(1 - OBJECTIVE_TOLERANCE) * self.costs, -np.inf)
            low, high = multipliers.min(axis=0), (multipliers + np.abs(self.costs)).max(axis=0)
            for _ in range(_BISECTIONS):  # For the shift under which the floored mean is 0.
                shift = (low + high) / 2
                above = means(np.maximum(multipliers - shift, floors)) > 0
                low, high = np.where(above, shift, low), np.where(above, high, shift)
            multipliers = np.maximum(multipliers - high, floors)
        return multipliers - means(multipliers)
