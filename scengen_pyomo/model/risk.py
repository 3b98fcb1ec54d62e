"""Risk measures, in the form of Rockafellar and Uryasev (2000).

    risk(cost) = min over eta of  E[ m cost + t eta + e max(cost - eta, 0) ]

A `RiskMeasure` states the weights m, t and e. Every use of it follows from them here: its value,
its terms in a Pyomo model and in arrays, and the rows' weights in an L-shaped cut.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from ..support.errors import ScengenError, check_amount, check_fraction
from .first_stage import RISK_PREFIX, THRESHOLD
from .problem import Problem, changed
from .source import RowModel, with_objective
from .standard_form import Names, Pattern, ScenarioBatch

_EXCESS, _ABOVE = f"{RISK_PREFIX}excess", f"{RISK_PREFIX}excess_con"


class RiskWeights(NamedTuple):
    """The weights m, t and e: of the mean, the threshold eta, and the excess over it.

    With m >= 0 and 0 < t < e, the risk is m times the mean, plus t times the mean of the dearest
    t / e of the probability. An infinite e allows no excess, so that t is on the worst case.
    """

    mean: float
    threshold: float
    excess: float

    @property
    def is_worst_case(self) -> bool:
        return self.excess == math.inf

    def finite_for(self, probabilities: np.ndarray) -> RiskWeights:
        """The same risk on these rows: a tail no larger than any row lies within the dearest."""
        if not self.is_worst_case:
            return self
        return self._replace(excess=self.threshold / probabilities[probabilities > 0].min())

    @property
    def excess_cost_and_limit(self) -> tuple[float, float]:
        """For the variable that holds the excess."""
        return (0.0, 0.0) if self.is_worst_case else (self.excess, math.inf)


class RiskMeasure(ABC):
    """What is minimised in place of the expected cost. Derive from this to add one."""

    @abstractmethod
    def _weights(self) -> RiskWeights: ...


@dataclass(frozen=True)
class CVaR(RiskMeasure):
    """A risk measure that adds the conditional value at risk to the mean.

    The objective is `mean_weight` times the mean, plus `weight` times the CVaR.

    Attributes:
        weight: The weight of the CVaR.
        level: The CVaR is the mean of the worst `1 - level` of the outcomes.
        mean_weight: The weight of the mean. With 0 the objective is the CVaR alone.

    Examples:
        With the newsvendor `problem` and its `days`, from the example of `Problem`:

        >>> sg.solve(problem, days, risk=sg.CVaR(weight=1, level=0.8)).decision
        {'order': 50.0}
    """

    weight: float = 1.0
    level: float = 0.95
    mean_weight: float = 1.0

    def __post_init__(self) -> None:
        check_amount("The CVaR weight", self.weight, zero=True)
        check_fraction("The CVaR level", self.level)
        check_amount("mean_weight", self.mean_weight, zero=True)
        if not self.weight and self.mean_weight != 1:
            raise ScengenError(
                "With a CVaR weight of 0 only the mean is left. Leave out mean_weight."
            )

    def _weights(self) -> RiskWeights:
        return RiskWeights(self.mean_weight, self.weight, self.weight / (1 - self.level))


@dataclass(frozen=True)
class WorstCase(RiskMeasure):
    """A risk measure that optimises the worst scenario's objective, whatever its probability.

    Examples:
        With the newsvendor `problem` and its `days`, from the example of `Problem`:

        >>> sg.solve(problem, days, risk=sg.WorstCase()).decision
        {'order': 50.0}
    """

    def _weights(self) -> RiskWeights:
        return RiskWeights(0.0, 1.0, math.inf)


def risk_weights(risk: RiskMeasure | None) -> RiskWeights:
    """None stands for the expectation."""
    return RiskWeights(1.0, 0.0, 0.0) if risk is None else risk._weights()


def checked_risk(risk: Any) -> RiskMeasure | None:
    """The user's argument, or None if it is the plain expectation."""
    if risk is not None and not isinstance(risk, RiskMeasure):
        raise ScengenError(
            f"risk must be as in CVaR(weight=1, level=0.95), or WorstCase(), not {risk!r}."
        )
    return None if risk_weights(risk) == risk_weights(None) else risk


def risk_averse(problem: Problem, risk: RiskMeasure | None) -> Problem:
    """The problem whose expected objective is the risk. Its first stage ends with the threshold."""
    if risk is None:
        return problem
    weights = risk._weights()
    excess_cost, most_excess = weights.excess_cost_and_limit

    def add_terms(built: RowModel) -> None:
        objective, sign = built.objective.expr, built.sign
        eta, excess = pyo.Var(), pyo.Var(bounds=(0, most_excess))
        built.model.add_component(THRESHOLD, eta)
        built.model.add_component(_EXCESS, excess)
        above = pyo.Constraint(expr=excess >= sign * (objective - eta))
        built.model.add_component(_ABOVE, above)
        terms = weights.threshold * eta + sign * excess_cost * excess
        with_objective(built, weights.mean * objective + terms)

    return replace(changed(problem, add_terms), first_stage=(*problem.first_stage, THRESHOLD))


def with_risk_terms(batch: ScenarioBatch, risk: RiskMeasure, at: int, sign: int) -> ScenarioBatch:
    """The arrays of `risk_averse`, from those without risk. The threshold becomes variable `at`.

    The new constraint is  cost . z - sign eta - excess <= -offset.
    """
    weights, old, (variables, constraints) = risk._weights(), batch.places, batch.names
    priced = np.flatnonzero((batch.base[old.cost] != 0) | np.isin(old.cost, batch.varying))
    moved = np.arange(len(variables)) + (np.arange(len(variables)) >= at)
    columns = np.concatenate([moved[batch.pattern.columns], moved[priced], [at, len(moved) + 1]])
    pattern = Pattern(
        batch.pattern.first + 1,
        np.append(np.insert(batch.pattern.integer, at, False), False),
        np.append(batch.pattern.row_starts, len(columns)).astype(np.int32),
        columns.astype(np.int32),
    )
    # Each new entry is a constant, or else an old entry times a factor.
    new = pattern.split(np.arange(pattern.length))
    base, source = np.zeros(pattern.length), np.full(pattern.length, -1)
    factor = np.ones(pattern.length)
    for own, theirs in (new.cost, old.cost), (new.low, old.low), (new.high, old.high):
        source[own[moved]] = theirs
    source[new.row_low[:-1]], source[new.row_high] = old.row_low, np.r_[old.row_high, old.offset]
    source[new.matrix[:-2]], source[new.offset] = np.r_[old.matrix, old.cost[priced]], old.offset
    factor[new.cost] = factor[new.offset] = weights.mean
    factor[new.row_high[-1]] = -1
    base[new.cost[at]], base[new.high[at]] = sign * weights.threshold, np.inf
    base[new.cost[-1]], base[new.high[-1]] = weights.excess_cost_and_limit
    base[new.low[at]] = base[new.row_low[-1]] = -np.inf
    base[new.matrix[-2:]] = -sign, -1
    base[source >= 0] = (factor * batch.base[source])[source >= 0]
    varying = np.flatnonzero(np.isin(source, batch.varying))
    table = np.ascontiguousarray(factor[varying] * batch.entries(source[varying]))
    names = Names([*variables[:at], THRESHOLD, *variables[at:], _EXCESS], [*constraints, _ABOVE])
    return ScenarioBatch(pattern, batch.rows, base, varying, table, names)


def risk_values(costs: np.ndarray, weights: np.ndarray, risk: RiskMeasure | None) -> np.ndarray:
    """Each decision's risk, from costs that are rows by decisions."""
    means = weights @ costs
    if risk is None:
        return means
    mean, threshold, excess = risk._weights().finite_for(weights)
    tails = np.array([tail_mean(column, weights, threshold / excess) for column in costs.T])
    return threshold * tails + (mean * means if mean else 0)  # 0 times inf would be NaN.


def value_at_risk(costs: np.ndarray, weights: np.ndarray, risk: RiskMeasure) -> float:
    """The threshold that is best for these costs: the least in their tail."""
    _, threshold, excess = risk._weights().finite_for(weights)
    return float(costs[tail_weights(costs, weights, threshold / excess) > 0].min())


def risk_terms(
    costs: np.ndarray, weights: np.ndarray, risk: RiskMeasure | None, eta: float | None = None
) -> np.ndarray:
    """By row, the terms of one decision whose mean is its risk, or at another `eta` no less."""
    if risk is None or not np.isfinite(costs).all():
        return costs
    mean, threshold, excess = risk._weights().finite_for(weights)
    eta = value_at_risk(costs, weights, risk) if eta is None else eta
    return mean * costs + threshold * eta + excess * np.maximum(costs - eta, 0)


def tail_weights(costs: np.ndarray, weights: np.ndarray, tail: float) -> np.ndarray:
    """How much of each row's weight lies in the dearest `tail` of the probability."""
    order = np.argsort(-costs, kind="stable")
    inside = np.empty(len(costs))
    inside[order] = np.diff(np.minimum(np.cumsum(weights[order]), tail), prepend=0)
    return inside


def tail_mean(costs: np.ndarray, weights: np.ndarray, tail: float) -> float:
    """The mean cost in the dearest `tail` of the probability: CVaR at the level 1 - `tail`."""
    inside = tail_weights(costs, weights, tail)
    return float(costs[inside > 0] @ inside[inside > 0] / inside.sum())
