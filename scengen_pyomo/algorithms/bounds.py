"""The incumbent and the bound of a run, and algorithms that take turns to improve them.

An algorithm is a generator that yields after each step: True if it did something, False if it
waits for another algorithm, or the future of a thread that it waits for. Costs are as scaled.
"""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..lp.result import Result, Status, closed, relative_gap
from ..support.clock import Clock
from ..support.display import number, percent
from ..support.tolerances import OBJECTIVE_TOLERANCE

_KEPT_OUTCOMES = 40
Algorithm = Iterator[bool | Future[Result]]


_POLL_SECONDS = 0.05


class OutOfTime(Exception):
    """A method's time ran out before it had evaluated a decision in every row.

    `decision` is the most promising that it had, and `bound` a lower bound. Neither is scaled.
    """

    def __init__(self, decision: np.ndarray | None = None, bound: float = -math.inf) -> None:
        super().__init__(decision, bound)
        self.decision, self.bound = decision, bound


@dataclass(eq=False)
class Bounds:
    """The incumbent and the lower bound, which all algorithms of a run share.

    Attributes:
        factor: Turns a cost into the user's objective, for the progress `bar`.
        costs: The incumbent's cost in each row, where that is known.
        candidate: The most promising decision that is yet to be evaluated in every row.
        patient: Whether to go on past the limit until there is an incumbent, candidate or not.
        solved: Whether a local solver has solved the extensive form, which proves no bound.
        misses: How many decisions proved infeasible in some row.
        cut_short: Whether the last algorithm was stopped, to leave time for an evaluation.
        outcomes: The latest decisions' costs in each row, by which to choose a few rows.
    """

    gap: float
    clock: Clock
    factor: float = 1.0
    bar: Any = None
    decision: np.ndarray | None = None
    cost: float = math.inf
    costs: np.ndarray | None = None
    bound: float = -math.inf
    candidate: np.ndarray | None = None
    patient: bool = False
    solved: bool = False
    misses: int = 0
    cut_short: bool = False
    history: list[dict[str, float]] = field(default_factory=list)
    outcomes: deque[np.ndarray] = field(default_factory=lambda: deque(maxlen=_KEPT_OUTCOMES))

    @property
    def cutoff(self) -> float:
        """A bound of at least this closes the gap."""
        if self.decision is None:
            return math.inf
        return self.cost - max(
            self.gap * abs(self.cost), OBJECTIVE_TOLERANCE * (1 + abs(self.cost))
        )

    @property
    def proven(self) -> bool:
        return self.solved or self.bound >= self.cutoff

    @property
    def timed(self) -> bool:
        """Whether the time limit holds. Once a decision has failed, a candidate is not enough."""
        hopeful = self.candidate is not None and not (self.misses or self.patient)
        return self.decision is not None or hopeful

    @property
    def done(self) -> bool:
        return self.proven or (self.timed and not self.clock.left)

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
            self.decision, self.cost, self.costs = decision, cost, costs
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
        status = (
            Status.OPTIMAL if self.proven else Status.STALLED if stalled else stopped_by(self.clock)
        )
        return Result(status, self.cost, closed(self.cost, self.bound), self.decision)


def stopped_by(clock: Clock) -> Status:
    return Status.INTERRUPTED if clock.interrupt.is_set() else Status.TIME_LIMIT


def take_turns(algorithms: Sequence[Algorithm], bounds: Bounds) -> None:
    """Under a time limit each gets as many seconds. Otherwise as many steps, which repeats."""
    used = dict.fromkeys(algorithms, 0.0)
    waiting: dict[Algorithm, object] = {}
    try:
        while not bounds.done:
            ready = [algorithm for algorithm in used if algorithm not in waiting]
            if not ready:
                if not (futures := [what for what in waiting.values() if isinstance(what, Future)]):
                    break
                wait(futures, _POLL_SECONDS)
                waiting.clear()
                continue
            algorithm, started = min(ready, key=used.__getitem__), time.monotonic()
            step = next(algorithm, None)
            if step is None:
                del used[algorithm]
            elif step is True:
                used[algorithm] += (
                    time.monotonic() - started if bounds.clock.limit < math.inf else 1
                )
                for rested in waiting:  # Waiting earns no turns.
                    used[rested] = max(used[rested], min(used[other] for other in ready))
            else:
                waiting[algorithm] = step
                continue
            waiting.clear()
        for algorithm in () if bounds.proven else used:
            next(algorithm, None)  # Its last word may be a bound.
    finally:
        for algorithm in algorithms:  # A solve in a thread must be stopped.
            getattr(algorithm, "close", lambda: None)()


def after(steps: int, algorithm: Algorithm) -> Algorithm:
    """The algorithm, once it has left this many turns to the others."""
    for _ in range(steps):
        yield True
    yield from algorithm


def chain_of(*algorithms: Iterable[bool | Future[Result]]) -> Algorithm:
    """One after the other. Unlike `itertools.chain`, closing it stops the one that is running."""
    for algorithm in algorithms:
        yield from algorithm


def once(ready: Callable[[], bool], algorithm: Algorithm) -> Algorithm:
    """The algorithm, from when `ready` holds."""
    while not ready():
        yield False
    yield from algorithm
