"""The best feasible decision that progressive hedging has come across."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from ...model.risk import RiskMeasure, risk_values
from ...program.recourse import RecourseEvaluator
from ...program.stochastic_program import StochasticProgram
from ...support.parallel import Workers

# What one batch of candidates may take, in the rough seconds of `WorkEstimate`.
_BATCH_SECONDS = 0.25


class Incumbent:
    """The best decision offered so far, evaluated afresh in every scenario."""

    def __init__(
        self, program: StochasticProgram, risk: RiskMeasure | None, workers: Workers
    ) -> None:
        self.evaluator = RecourseEvaluator(program, workers)
        self._probabilities, self._risk = program.probabilities, risk
        self._batch = max(1, int(_BATCH_SECONDS / (program.work.per_pair * len(program))))
        self._seen: set[bytes] = set()
        self.first_stage = program.first_stage.take(slice(program.widths[0]))
        self.costs = np.empty(0)
        self.decision: np.ndarray | None = None
        self.cost = np.inf

    def offer(self, decisions: np.ndarray) -> bool:
        """Evaluate the first few that are new, and say whether one of them is the best yet."""
        stage = self.first_stage
        new: dict[bytes, np.ndarray] = {}
        for decision in stage.rounded(decisions[:, : len(stage.names)]):
            if len(new) < self._batch and decision.tobytes() not in self._seen:
                new[decision.tobytes()] = decision
        if not new:
            return False
        self._seen.update(new)
        block = np.array(list(new.values()))
        by_row = self.evaluator.costs(block)
        costs = risk_values(by_row, self._probabilities, self._risk)
        if costs.min() >= self.cost:
            return False
        self.decision, self.cost = block[np.argmin(costs)], float(costs.min())
        self.costs = by_row[:, np.argmin(costs)]
        return True

    def offer_consensus(self, solutions: np.ndarray) -> None:
        """Try the scenarios' mean, decisions near it, and the scenarios' own."""
        solutions = solutions[:, : len(self.first_stage.names)]
        mean = self._probabilities @ solutions
        integer = self.first_stage.integer
        candidates = [
            mean,
            *(np.where(integer, mean + push, mean) for push in (0.49, -0.49, 0.25, -0.25)),
        ]
        # The mean may near the optimum from the infeasible side, and never get there.
        safe = [solutions.max(axis=0), solutions.min(axis=0)]
        if self.decision is not None:
            candidates += [mean + pull * (self.decision - mean) for pull in (0.5, 0.1, 0.01)]
        nearest = np.argsort(np.abs(solutions - mean).sum(axis=1), kind="stable")[:10]
        ordered = [*candidates, *safe] if self.decision is not None else [mean, *safe, *candidates]
        self.offer(np.vstack([*ordered, solutions[nearest]]))

    def polish(self, passes: int = 20) -> None:
        """Step integer variables by one, singly and in pairs, while that helps."""
        steps = np.eye(len(self.first_stage.names))[self.first_stage.integer][:200]
        for _ in range(passes if self.decision is not None and len(steps) else 0):
            moves = np.vstack([steps, -steps])
            inside = (self.first_stage.low <= self.decision + moves) & (
                self.decision + moves <= self.first_stage.high
            )
            moves = moves[inside.all(axis=1)]
            pairs = [a + b for a, b in combinations(moves[:60], 2)]
            if not self.offer(self.decision + np.vstack([moves, *pairs])):
                return
