"""Branching on integers that a solver took for whole, though they open a big-M link."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ..support.errors import SolveError

# How far a constraint may be broken once the integers are rounded.
ROUNDING_TOLERANCE = 1e-6
_MOST_SOLVES = 300

# A variable's index, and bounds for it.
Branch = tuple[int, float, float]


@dataclass(frozen=True, eq=False)
class Leak:
    variable: int
    value: float
    constraint: str


@dataclass(frozen=True, eq=False)
class Result:
    """How a solve ended, in costs. With no `point`, the cost is inf, or -inf if unbounded."""

    status: str
    cost: float = math.inf
    bound: float = -math.inf
    point: Any = None
    leak: Leak | None = None
    work: float = 0.0  # Rough seconds from the solver's own counts, so the same on every run.


def without_leaks(
    first: Result, solve: Callable[[list[Branch]], Result], gap: float, best: Result | None = None
) -> Result:
    """The best solution that holds with its integers rounded. `best` is one that is known."""
    if first.leak is None:
        return first
    best, bound, status = best or Result("infeasible"), math.inf, first.status
    waiting: list[tuple[list[Branch], float]] = [([], first.bound)]
    for count in range(_MOST_SOLVES):
        if not waiting:
            bound = max(min(bound, best.cost), min(first.bound, best.cost))
            if best.point is None and status == "optimal":
                return Result("infeasible", bound=math.inf)
            return replace(best, status=status, bound=bound)
        branches, above = waiting.pop()
        found = solve(branches) if count else first
        below = math.inf if found.status == "infeasible" else max(found.bound, above)
        status = status if found.status in ("optimal", "infeasible") else found.status
        if found.leak is None and found.cost < best.cost:
            best = found
        if found.leak is None or below + max(gap, 1e-9) * abs(below) >= best.cost:
            bound = min(bound, below)
            continue
        j, whole = found.leak.variable, round(found.leak.value)
        sides = [(j, whole, whole), (j, -math.inf, whole - 1), (j, whole + 1, math.inf)]
        if sides[0] in branches:
            break
        waiting += [([*branches, side], below) for side in sides]
    raise SolveError(
        f"The constraint {first.leak.constraint} has so large a coefficient on an integer variable "
        "that the solver's answers break it once they are rounded. Make that big M no larger than "
        "the quantity that it switches off can be."
    )
