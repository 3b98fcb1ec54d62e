"""Trying decisions on all rows: each one gives cuts, and may become the best."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from ...support.tolerances import SOLVER_FEASIBILITY
from ..bounds import Bounds
from .cut_oracle import Subgradients
from .decomposition import Decomposition
from .trust_region import descend, first_trust_region, in_trust_region, last_bound

# The relaxation ends at this gap, after this many passes, or at this share of a time limit.
_RELAXED_GAP, _RELAXED_STEPS, _RELAXED_SHARE = 1e-3, 80, 0.4
_HANDED_ON = 15  # Its last passes, whose cuts the integer master gets.
_POLISHING_STEPS = 15
_SEARCHED_ENTRIES = 200
# A candidate waits for at most this many passes, or this share of the time that is left.
_PATIENT_PASSES, _PATIENT_SHARE = 400, 0.3


def subgradients_at(
    decision: np.ndarray, decomposition: Decomposition, bounds: Bounds
) -> Subgradients | None:
    """At the nearest decision within the variables' domains. None if the time runs out."""
    stage = decomposition.stage
    decision = np.where(stage.integer, decision.round(), decision) + 0.0
    inside = np.clip(decision, stage.low, stage.high)
    return decomposition.oracle.subgradients(inside, len(decomposition.weights), bounds.timed)


class CandidateSearch:
    """Evaluates the decisions that the algorithms propose, and gives their cuts to the masters.

    `best` holds the subgradients at the incumbent, or at the first decision until there is one.
    `master` is solved without integers. `searched` has fewer groups, to be solved with them.

    Integer second stages are slow to evaluate, so relaxed ones sort the decisions first. The best
    by that measure waits as the candidate.
    """

    def __init__(self, decomposition: Decomposition, bounds: Bounds, found: Subgradients) -> None:
        self.decomposition, self.bounds = decomposition, bounds
        self.tried: set[bytes] = set()
        self.relaxed: np.ndarray | None = None
        self.best, self.master = found, decomposition.master(found, decomposition.weights)
        self.searched = decomposition.master(found, decomposition.weights, _SEARCHED_ENTRIES)
        self._sorts_first = decomposition.oracle.mixed and decomposition.converges
        self._candidate: Subgradients | None = None
        self._hope, self._passes, self._left = math.inf, 0, bounds.clock.limit
        self._offer(found)

    def subgradients(self, decision: np.ndarray) -> Subgradients | None:
        return subgradients_at(decision, self.decomposition, self.bounds)

    def take(self, decision: np.ndarray, *, needed: bool = False, now: bool = False) -> bool:
        """Add the decision's cuts. True if any is new. A `needed` decision holds the bound down."""
        found, before = self.subgradients(decision), self.best
        if found is None:
            return False
        learnt = self.searched.cut(found, lasting=True) > 0
        if not needed:
            self.master.cut(found)
        learnt |= self.evaluate(found) if now or (needed and not learnt) else self._offer(found)
        if self.best is not before and not self.bounds.proven:
            self.polish()
        return learnt

    def take_point(self, point: np.ndarray | None, *, needed: bool = False) -> bool:
        """The same, for a master's solution."""
        if point is None:
            return False
        self.searched.threshold = point[self.searched.width]
        return self.take(point[: self.searched.width], needed=needed)

    def _offer(self, found: Subgradients) -> bool:
        if not self._sorts_first:
            return self.evaluate(found)
        cost = self.decomposition.score(found.costs)
        if (
            cost < min(self._hope, self.bounds.cutoff)
            and found.decision.tobytes() not in self.tried
        ):
            self._candidate, self._hope = found, cost
            self.bounds.candidate = found.decision
        self._passes += 1
        return self.overdue and self.evaluate_candidate()

    @property
    def leader(self) -> Subgradients | None:
        """Where to search on: the candidate if its relaxed cost beats the best decision's."""
        if self.bounds.decision is None or self._hope < self.decomposition.score(self.best.costs):
            return self._candidate
        return self.best

    @property
    def overdue(self) -> bool:
        left = self.bounds.clock.left
        late = not left or left < (1 - _PATIENT_SHARE) * self._left
        return self._candidate is not None and (late or self._passes > _PATIENT_PASSES)

    def awaits(self, bound: float) -> bool:
        """Whether nothing above this bound is more promising than the candidate."""
        return self._candidate is not None and bound >= self._hope - SOLVER_FEASIBILITY * (
            1 + abs(self._hope)
        )

    def evaluate_candidate(self) -> bool:
        found, self._candidate, self._hope = self._candidate, None, math.inf
        ruled_out = found is not None and self.evaluate(found)
        self._passes, self._left = 0, self.bounds.clock.left
        return ruled_out

    def evaluate(self, found: Subgradients) -> bool:
        """Evaluate an integer decision exactly. True if a no-good cut has then ruled it out."""
        decomposition, bounds = self.decomposition, self.bounds
        if found.decision.tobytes() in self.tried:
            return False
        costs = decomposition.oracle.exact(
            found, lambda low: decomposition.score(low) < bounds.cost, bounds.timed
        )
        if costs is None:
            return False
        self.tried.add(found.decision.tobytes())
        if decomposition.score(costs) < bounds.cost:
            self.best = found
        bounds.note(found.decision, decomposition.score(costs), costs=costs)
        if decomposition.is_binary:
            self.searched.exclude(found.decision)
        return decomposition.is_binary

    def descent(self) -> Iterator[bool]:
        """The whole method, where nothing is integer."""
        for _ in descend(self.decomposition, self.master, self.best, self.bounds):
            yield True

    def relaxation(self) -> Iterator[bool]:
        """Cuts around the optimum without integers, which also bound the one with them."""
        bounds = self.bounds
        own = Bounds(max(bounds.gap / 2, _RELAXED_GAP), bounds.clock.share(_RELAXED_SHARE))
        latest: deque[Subgradients] = deque(maxlen=_HANDED_ON)
        steps = 0
        for found in descend(self.decomposition, self.master, self.best, own):
            bounds.note(bound=own.bound, costs=None if found is None else found.costs)
            if found is not None:
                latest.append(found)
                steps += 1
            if steps > _RELAXED_STEPS or not own.clock.left:
                break
            yield True
        bounds.note(bound=max(own.bound, last_bound(self.master, bounds)))
        self.master.forget()
        self.relaxed = own.decision
        for found in latest:
            self.searched.cut(found, lasting=True)
        if own.decision is not None and not self.decomposition.stage.integer.any():
            self.take(own.decision, now=True)

    def polish(self) -> None:
        """Move the best decision's continuous variables, with its integers fixed."""
        decomposition, start = self.decomposition, self.best
        region = np.where(
            decomposition.stage.integer, 0, first_trust_region(decomposition, start.decision)
        )
        if decomposition.oracle.mixed or not (region * start.slopes.std(axis=0)).any():
            return
        self.master.cut(start)
        own = Bounds(self.bounds.gap / 4, self.bounds.clock)
        for step, found in enumerate(
            in_trust_region(decomposition, self.master, start, own, region)
        ):
            self.searched.cut(found, lasting=True)
            self.evaluate(found)
            if step == _POLISHING_STEPS:
                break
