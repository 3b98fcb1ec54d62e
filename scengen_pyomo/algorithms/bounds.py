"""The best decision and the best bound so far, in the solver's units."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..lp.result import Result
from ..program.solution import closed, relative_gap
from ..support.clock import Clock
from ..support.display import number, percent

_KEPT_OUTCOMES = 40


@dataclass(eq=False)
class Bounds:
    """`factor` turns a cost into the user's objective, for the progress `bar`.

    `outcomes` are the latest decisions' costs in every row, by which to choose a few rows.
    `misses` counts the decisions that proved infeasible in some row.
    """

    gap: float
    clock: Clock
    factor: float = 1.0
    bar: Any = None
    decision: np.ndarray | None = None
    cost: float = math.inf
    bound: float = -math.inf
    misses: int = 0
    cut_short: bool = False  # The last route was stopped, to leave time for valuing its decision.
    history: list[dict[str, float]] = field(default_factory=list)
    outcomes: deque[np.ndarray] = field(default_factory=lambda: deque(maxlen=_KEPT_OUTCOMES))

    @property
    def cutoff(self) -> float:
        """A bound of at least this closes the gap."""
        if self.decision is None:
            return math.inf
        return self.cost - max(self.gap * abs(self.cost), 1e-9 * (1 + abs(self.cost)))

    @property
    def proven(self) -> bool:
        return self.bound >= self.cutoff

    @property
    def done(self) -> bool:
        return self.proven or (self.decision is not None and not self.clock.left)

    def note(
        self,
        decision: np.ndarray | None = None,
        cost: float = math.inf,
        bound: float = -math.inf,
        costs: np.ndarray | None = None,
    ) -> None:
        """`cost` is the decision's on all rows, `bound` holds for all, and `costs` is by row."""
        before = self.cost, self.bound
        if decision is not None and cost < self.cost:
            self.decision, self.cost = decision, cost
        self.misses += decision is not None and cost == math.inf
        if costs is not None:
            self.outcomes.append(costs)
        self.bound = min(max(self.bound, bound), self.cost)
        if decision is None and before == (self.cost, self.bound):
            return
        gap = relative_gap(self.cost, closed(self.cost, self.bound))
        step = {"objective": self.cost, "bound": self.bound, "gap": gap}
        self.history.append({"iteration": len(self.history), **step, "seconds": self.clock.seconds})
        if self.bar is not None:
            best, limit = (number(self.factor * value) for value in (self.cost, self.bound))
            self.bar.set_postfix_str(f"best {best}, bound {limit}, gap {percent(gap)}", False)
            self.bar.update()

    def result(self) -> Result:
        stalled = self.clock.left and not self.cut_short
        status = "optimal" if self.proven else "stalled" if stalled else self.clock.reason
        return Result(status, self.cost, self.bound, self.decision)
