"""The Lagrangian bound: each scenario solved alone, with multipliers on the first stage.

Any that average to zero over each node's scenarios give a valid bound (Gade et al. 2016).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ...program.recourse import RecourseEvaluator
from ...program.stochastic_program import StochasticProgram
from ...support.parallel import Workers
from .consensus import node_means

_SHRINKS = (1, 1 - 1e-6, 1 - 1e-4, 0.999, 0.99, 0.9, 0.5)


class Relaxation:
    """Keeps the best bound so far, as a cost."""

    def __init__(self, program: StochasticProgram, workers: Workers) -> None:
        self._evaluator, self._mean = (
            RecourseEvaluator(program, workers),
            partial(node_means, program),
        )
        self.first_stage, self._probabilities = program.first_stage, program.probabilities
        self.costs = self._evaluator.first_stage_costs()
        self.bound = -np.inf
        self._multipliers = self._solutions = np.zeros(self.costs.shape)
        self._shrink, self._floored = 0, False

    def offer(self, multipliers: np.ndarray) -> np.ndarray | None:
        """Try these, or the nearest that give a bound. Returns the scenarios' optima."""
        multipliers = self._admissible(multipliers)
        for shrink in range(max(self._shrink - 2, 0), len(_SHRINKS)):
            bound, solutions = self._solve(_SHRINKS[shrink] * multipliers)
            if np.isfinite(bound):
                self._shrink = shrink
                if bound > self.bound:
                    self.bound, self._solutions = bound, solutions
                    self._multipliers = _SHRINKS[shrink] * multipliers
                return solutions
            if not self._floored:
                self._floored = True
                return self.offer(multipliers)
        return None

    def ascend(self, goal: float, rho: np.ndarray, steps: int, done: Callable[[], bool]) -> None:
        """Raise the bound towards `goal` by the volume algorithm (Barahona and Anbil 2000).

        With integers, hedging agrees on a decision long before its multipliers are good.
        """
        average, length, failures = self._solutions, 0.3, 0
        for _ in range(steps if np.isfinite(goal - self.bound) else 0):
            apart = average - self._mean(average)
            slope = self._probabilities @ apart**2 @ rho
            if done() or slope < 1e-18 or length < 1e-4:
                return
            before = self.bound
            solutions = self.offer(
                self._multipliers + length * (goal - before) / slope * rho * apart
            )
            average = average if solutions is None else 0.9 * average + 0.1 * solutions
            failures = 0 if self.bound > before else failures + 1
            if not failures:
                length = min(1.2 * length, 2)
            elif failures % 8 == 0:
                length /= 2

    def _solve(self, multipliers: np.ndarray) -> tuple[float, np.ndarray]:
        bounds, solutions = self._evaluator.lower_bounds(multipliers)
        return float(self._probabilities @ bounds), solutions

    def _admissible(self, multipliers: np.ndarray) -> np.ndarray:
        """Centred multipliers. Once a scenario has been unbounded, none rewards endless buying."""
        if self._floored:
            endless = np.isinf(self.first_stage.high) & (self._mean(self.costs) > 0)
            floors = np.where(endless, -(1 - 1e-9) * self.costs, -np.inf)
            low, high = multipliers.min(axis=0), (multipliers + np.abs(self.costs)).max(axis=0)
            for _ in range(60):  # Bisection for the shift under which the floored mean is 0.
                shift = (low + high) / 2
                above = self._mean(np.maximum(multipliers - shift, floors)) > 0
                low, high = np.where(above, shift, low), np.where(above, high, shift)
            multipliers = np.maximum(multipliers - high, floors)
        return multipliers - self._mean(multipliers)
