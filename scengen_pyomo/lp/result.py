"""How a solve ended."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from ..support.tolerances import OBJECTIVE_TOLERANCE, ZERO_TOLERANCE


class Status(StrEnum):
    """Why a solve stopped. It compares equal to its text, and prints as that."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    INFEASIBLE_OR_UNBOUNDED = "infeasible or unbounded"
    TIME_LIMIT = "time limit"
    ITERATION_LIMIT = "iteration limit"
    OBJECTIVE_LIMIT = "objective limit"
    INTERRUPTED = "interrupted"
    CONVERGED = "converged"
    STALLED = "stalled"

    def __repr__(self) -> str:
        return repr(self.value)

    @property
    def is_limit(self) -> bool:
        return self in (Status.TIME_LIMIT, Status.ITERATION_LIMIT, Status.OBJECTIVE_LIMIT)

    @property
    def has_no_optimum(self) -> bool:
        return self in (Status.INFEASIBLE, Status.UNBOUNDED)


@dataclass(frozen=True, eq=False)
class TrickleFlow:
    """An integer variable that is integral only within tolerance, and so opens a big-M link."""

    variable: int
    value: float
    constraint: str


@dataclass(frozen=True, eq=False)
class Result:
    """The best point, its cost and a lower bound. With no point the cost is inf, or -inf."""

    status: Status
    cost: float = math.inf
    bound: float = -math.inf
    point: Any = None
    trickle: TrickleFlow | None = None
    work: float = 0.0  # Rough seconds from the solver's own counts, so the same on every run.


INFEASIBLE = Result(Status.INFEASIBLE, bound=math.inf)
UNBOUNDED = Result(Status.UNBOUNDED, -math.inf)


def relative_gap(objective: float, bound: float) -> float:
    """|objective - bound| / |objective|."""
    distance = abs(objective - bound)
    if not math.isfinite(distance):
        return math.inf
    if distance <= OBJECTIVE_TOLERANCE * abs(objective):
        return 0.0
    return distance / abs(objective) if objective else math.inf


def closed(cost: float, bound: float) -> float:
    """The bound, or the cost itself where only rounding parts the two. Both are as scaled."""
    near = math.isfinite(cost) and cost - bound <= OBJECTIVE_TOLERANCE * (1 + abs(cost))
    return cost if near else bound


def without_noise(values: Any) -> Any:
    """Scaled values with rounding errors set to 0, so that `unmet > 0` counts real shortages."""
    return np.where(np.abs(values) < ZERO_TOLERANCE, 0.0, values)
