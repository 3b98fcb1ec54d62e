"""The best feasible decision that progressive hedging has come across."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np

from ...model.risk import risk_values
from ...program.recourse import RecourseEvaluator
from ...program.stochastic_program import StochasticProgram
from ...support.clock import Clock
from ...support.parallel import Workers
from ..solution import Settings

_BATCH_SECONDS = 0.25  # For one batch of candidates, in the rough seconds of `WorkEstimate`.
_NEAREST = 10  # Of the bundles' own decisions, to be tried.
_ROUNDING_SHIFTS = (0.49, -0.49, 0.25, -0.25)
_STEPS_TO_THE_BEST = (0.5, 0.1, 0.01)
_POLISHING_PASSES, _MOST_SINGLES, _MOST_PAIRED = 20, 200, 60


class Incumbent:
    """The best decision offered so far, evaluated afresh in every scenario.

    Attributes:
        costs: Its cost in each row. Until there is one, those of the last decision offered.
        deadline: The time limit. On a tree it leaves time to solve for the decision's plan.
        tried: The decisions that are known to be no better, as bytes.
    """

    def __init__(self, program: StochasticProgram, settings: Settings, workers: Workers) -> None:
        self.evaluator = RecourseEvaluator(program, workers)
        self.first_stage = program.first_stage.take(slice(program.widths[0]))
        self._probabilities, self._settings = program.probabilities, settings
        self._relaxed = _relaxation(program, workers)
        self._batch = max(1, int(_BATCH_SECONDS / (program.work.per_pair * len(program))))
        self.deadline = settings.clock
        self._hurried = False
        self.tried: set[bytes] = set()
        self.decision: np.ndarray | None = None
        self.cost, self.costs = np.inf, np.zeros(len(program))

    def begin(self, decision: np.ndarray) -> bool:
        """Evaluate the first decision. False if the time runs out before that is done."""
        self._hurried = not self._settings.patient
        self.offer(decision[None])
        self._hurried = False
        return bool(self.tried)

    def offer(self, decisions: np.ndarray, at_least: int = 1) -> bool:
        """Evaluate the first few that are new, if there is time. True if one is the best yet."""
        stage, most = self.first_stage, max(self._batch, at_least)
        new: dict[bytes, np.ndarray] = {}
        for decision in stage.rounded(decisions[:, : len(stage.names)]):
            if len(new) < most and decision.tobytes() not in self.tried:
                new[decision.tobytes()] = decision
        before = self.cost
        candidates = np.reshape(list(new.values()), (-1, len(stage.names)))
        if self._relaxed is None:
            self._evaluate(candidates)
            return self.cost < before
        # Integer second stages are slow to solve, and their relaxation often rules a decision out.
        hopes = self._objectives(self._relaxed.costs(candidates, clock=self.clock))
        for index in np.argsort(hopes, kind="stable"):
            if hopes[index] < self.cost:
                self._evaluate(candidates[[index]])
            elif not np.isnan(hopes[index]):
                self.tried.add(candidates[index].tobytes())
        return self.cost < before

    @property
    def clock(self) -> Clock:
        """The time limit holds only while there is a decision to return."""
        return Clock() if self.decision is None and not self._hurried else self.deadline

    def _objectives(self, costs: np.ndarray) -> np.ndarray:
        """NaN for a decision that the clock cut short."""
        objectives = risk_values(
            np.nan_to_num(costs, posinf=np.inf), self._probabilities, self._settings.risk
        )
        return np.where(np.isnan(costs).any(axis=0), np.nan, objectives)

    def _evaluate(self, decisions: np.ndarray) -> None:
        clock, started = self._settings.clock, self._settings.clock.seconds
        by_row = self.evaluator.costs(decisions, clock=self.clock)
        objectives, seconds = self._objectives(by_row), clock.seconds - started
        if self.evaluator.program.problem.later_stages and np.isfinite(objectives).any():
            self.deadline = replace(clock, limit=clock.limit - seconds / len(decisions))
        for decision, costs, cost in zip(decisions, by_row.T, objectives, strict=True):
            if not np.isnan(cost):
                self.tried.add(decision.tobytes())
            if cost < self.cost or self.decision is None:
                self.costs = costs
            if cost < self.cost:
                self.decision, self.cost = decision, float(cost)

    def offer_consensus(self, solutions: np.ndarray, probabilities: np.ndarray) -> None:
        """Try the bundles' mean, their own decisions, and decisions near the mean."""
        solutions = solutions[:, : len(self.first_stage.names)]
        mean = probabilities @ solutions
        nearest = solutions[np.argsort(np.abs(solutions - mean).sum(axis=1), kind="stable")]
        near = [mean + shift * self.first_stage.integer for shift in _ROUNDING_SHIFTS]
        # The mean may near the optimum from the infeasible side, and never get there.
        safe = [solutions.max(axis=0), solutions.min(axis=0)]
        if self.decision is None:
            self.offer(np.vstack([mean, *safe, nearest[:_NEAREST], *near]), at_least=1 + len(safe))
            return
        near += [mean + step * (self.decision - mean) for step in _STEPS_TO_THE_BEST]
        self.offer(np.vstack([mean, nearest[:1], *near, *safe, nearest[1:_NEAREST]]))

    def polish(self) -> None:
        """Step integer variables by one, singly and in pairs, while that helps."""
        stage = self.first_stage
        steps = np.eye(len(stage.names))[stage.integer][:_MOST_SINGLES]
        for _ in range(_POLISHING_PASSES if self.decision is not None and len(steps) else 0):
            moves = np.vstack([steps, -steps])
            inside = (stage.low <= self.decision + moves) & (self.decision + moves <= stage.high)
            moves = moves[inside.all(axis=1)]
            pairs = [one + other for one, other in combinations(moves[:_MOST_PAIRED], 2)]
            if not self.offer(self.decision + np.vstack([moves, *pairs])):
                return


def _relaxation(program: StochasticProgram, workers: Workers) -> RecourseEvaluator | None:
    """With the second stage's integers relaxed, where that makes an evaluation quicker."""
    slow = program.work.integer_recourse and program.closed_form is None
    if not slow or program.problem.later_stages or program.batches is None:
        return None
    relaxed = program.on(program.frame)
    relaxed.batches = [batch.relaxed() for batch in program.batches]
    return RecourseEvaluator(relaxed, workers)
