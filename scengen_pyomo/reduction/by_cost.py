"""The `auto` method: `selection` or `copula`, whichever's decision costs less on the rows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from ..algorithms.ef import optimum
from ..generators.method import Method, Request, SetMaker
from ..scenarios import ScenarioSet
from ..support.errors import ScengenError
from .averages import maker_for_averages
from .methods import as_method
from .selection import Selection, select_with_feedback
from .training import Limits, Trained, fits_budget, train

# Another method is tried only if some known decision beats selection's by this share of its cost.
_CLOSE_ENOUGH = 1e-3


@dataclass(frozen=True, kw_only=True)
class ByCost(Method):
    """The default where the model is at hand.

    Attributes:
        effort: The share of `selection`'s usual budgets. Below 1, rows that are too slow to build
            within that share get `copula`.
        time_limit: As in `Selection`.
    """

    name: ClassVar[str] = "auto"
    _needs_model: ClassVar[bool] = True
    effort: float = 1.0
    time_limit: float | None = None

    def _maker(self, request: Request, rng: np.random.Generator) -> SetMaker:
        if request.costs is not None:  # With no model to solve, there is no decision to compare.
            return partial(_named, "selection", Selection()._maker(request, rng))
        by_copula = partial(_by_copula, request)
        if request.model.averages and request.largest <= len(request.table):
            return maker_for_averages(request, rng, self.effort)
        limits = Limits(
            max(1, round(self.effort**0.5 * Selection.rounds)), None, self.time_limit, self.effort
        )
        if request.largest > len(request.table) or not fits_budget(request, limits):
            return by_copula
        return partial(_cheapest, train(request, None, limits, rng), by_copula)


def _cheapest(
    trained: Trained, by_copula: SetMaker, size: int, rng: np.random.Generator
) -> ScenarioSet:
    selected, cost, best = select_with_feedback(trained, size, rng)
    selected._method = "selection"
    if math.isnan(cost) or cost <= best + _CLOSE_ENOUGH * abs(best) < math.inf:
        return selected
    evaluator = trained.pool.evaluator
    if not trained.budget.spend(size + len(evaluator.program)):
        return selected
    try:
        made = by_copula(size, rng)
        program = evaluator.program.on(made.values, made.probabilities)
        decision = optimum(program, quick=True).decision
    except ScengenError:  # The model may refuse rows that never occurred.
        return selected
    if decision is None:
        return selected
    return (
        made if trained.table.weights @ evaluator.costs(decision[None])[:, 0] < cost else selected
    )


def _by_copula(request: Request, size: int, rng: np.random.Generator) -> ScenarioSet:
    return _named("copula", as_method("copula")._maker(request, rng), size, rng)


def _named(name: str, make: SetMaker, size: int, rng: np.random.Generator) -> ScenarioSet:
    scenarios = make(size, rng)
    scenarios._method = name
    return scenarios
