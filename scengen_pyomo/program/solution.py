"""What `solve` takes and returns."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..lp.result import Result
from ..model.risk import THRESHOLD
from ..support.display import Summary, decision_facts, number, percent
from ..support.errors import ScengenError, check_amount, check_count
from .stochastic_program import CompiledProblem


@dataclass(frozen=True, kw_only=True)
class PH:
    """Options of progressive hedging.

    Attributes:
        rho: One number, or a number for each variable's name. It is then held fixed. By default
            it comes from the model's costs and the scenarios' spread, and adapts.
        max_iterations: The iteration limit.
        options: Passed on to mpi-sppy's PH, over our own settings.
    """

    rho: float | Mapping[str, float] | None = None
    max_iterations: int = 200
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_count("max_iterations", self.max_iterations, least=0)
        if self.rho is not None:
            for value in self.rho.values() if isinstance(self.rho, Mapping) else [self.rho]:
                check_amount("rho", value)


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Summary):
    """A feasible decision, and how good it is on the scenarios, in the model's own sense.

    Attributes:
        objective: The decision's expected objective, plus the CVaR term if there is one.
        bound: No decision does better than this. Infinite if the solver proves nothing.
        decision: The first-stage values by their Pyomo names.
        status: Why the solve stopped: "optimal" (within the gap asked for), "time limit",
            "iteration limit", "interrupted", or for an iterative method "converged" or "stalled".
        history: For an iterative method, a row for each iteration.
        later_decisions: With `later_stages`, a row for each of their nodes: its stage and
            probability, what is seen there, and what is decided there.
    """

    objective: float
    bound: float
    decision: dict[str, float]
    status: str
    history: pd.DataFrame | None = None
    later_decisions: pd.DataFrame | None = None

    @property
    def gap(self) -> float:
        """|objective - bound| / |objective|."""
        return relative_gap(self.objective, self.bound)

    def plot(self) -> Any:
        """The convergence of an iterative method, as a matplotlib Figure."""
        from ..plots import convergence

        if self.history is None:
            raise ScengenError("The extensive form has no history to plot. The other methods have.")
        return convergence(self.history)

    def _facts(self) -> dict[str, str]:
        facts = {
            "status": self.status,
            "objective": number(self.objective),
            "bound": f"{number(self.bound)} (gap {percent(self.gap)})",
        }
        facts |= decision_facts(self.decision, "decision ")
        if self.later_decisions is not None:
            facts["later decisions"] = f"at {len(self.later_decisions):,} nodes"
        return facts


def relative_gap(objective: float, bound: float) -> float:
    distance = abs(objective - bound)
    if not math.isfinite(distance):
        return math.inf
    if distance <= 1e-9 * abs(objective):
        return 0.0
    return distance / abs(objective) if objective else math.inf


def closed(cost: float, bound: float) -> float:
    """A bound in the solver's units, made the cost itself where only rounding parts the two."""
    return cost if math.isfinite(cost) and cost - bound <= 1e-9 * (1 + abs(cost)) else bound


def in_users_units(
    model: CompiledProblem, found: Result, history: Sequence[Mapping[str, float]] = ()
) -> Solution:
    factor, decision = model.first_stage.sign * model.unit, model.first_stage.rounded(found.point)
    named = model.first_stage.to_dict(decision)
    named.pop(THRESHOLD, None)
    steps = pd.DataFrame(history) if history else None
    if steps is not None:
        steps[["objective", "bound"]] *= factor
    bound = closed(found.cost, found.bound)
    return Solution(factor * found.cost + 0.0, factor * bound + 0.0, named, found.status, steps)
