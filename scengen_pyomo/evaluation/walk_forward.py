"""The decisions that a backtest compares, each from a weighted table."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..algorithms.ef import optimum
from ..data.table import Table
from ..forecasting.dates import worded
from ..forecasting.encoding import holds_numbers
from ..forecasting.forecast import with_given
from ..forecasting.forecaster import Forecaster, RollingForecaster
from ..forecasting.history import History
from ..generators.method import Method, Request
from ..model.problem import Problem
from ..model.risk import THRESHOLD, CVaR, risk_averse
from ..program.diagnosis import no_solution
from ..program.recourse import RecourseEvaluator
from ..program.stochastic_program import CompiledProblem
from ..support.errors import ModelError, Notice, ScengenError
from .backtest_result import LEVELS

Decision = dict[str, float] | None  # None where no decision suits all the scenarios.

_SECONDS_FOR_ALL_ROWS = 1.0  # In the rough seconds of `WorkEstimate`.


@dataclass(frozen=True, eq=False)
class Decider:
    problem: Problem
    size: int | None
    method: Method
    risk: CVaR | None
    seed: int

    def on_scenarios(self, table: Table, *, whole_if_quick: bool = False) -> Decision:
        model = CompiledProblem(risk_averse(self.problem, self.risk), table.frame)
        quick = whole_if_quick and model.work.to_optimise(len(table)) <= _SECONDS_FOR_ALL_ROWS
        if self.size is None or self.size >= len(table) or quick:
            return _best(RecourseEvaluator(model, table.frame), table.weights)
        rng = np.random.default_rng(self.seed)
        scenarios = self.method._maker(Request(table, self.size, model=model), rng)(self.size, rng)
        return _best(RecourseEvaluator(model, scenarios.values), scenarios.probabilities)

    def on_mean(self, table: Table) -> Decision:
        """For the row of means, or the most central row if the model needs valid values."""
        central = table.frame.iloc[[_central_row(table)]]
        means = {
            name: [_mean(cells, table)]
            for name, cells in table.frame.items()
            if cells.nunique(dropna=False) > 1
        }
        row = pd.DataFrame({name: cells.array for name, cells in central.items()} | means)
        try:
            decision = _best(RecourseEvaluator.of(self.problem, row), np.ones(1))
        except ModelError:
            decision = None
        return decision or _best(RecourseEvaluator.of(self.problem, central), np.ones(1))

    def valued(self, decisions: list[Decision], row: pd.DataFrame) -> tuple[np.ndarray, int]:
        """Each decision's cost in the row and then the row's own least cost; and the sign."""
        evaluator, costs = (
            RecourseEvaluator.of(self.problem, row),
            np.full(len(decisions) + 1, math.inf),
        )
        decisions = [*decisions, _best(evaluator, np.ones(1))]
        made = [place for place, decision in enumerate(decisions) if decision is not None]
        costs[made] = evaluator.costs(evaluator.first_stage.to_array(filter(None, decisions)))[0]
        costs[-1] = costs.min()  # A search that stops at its limit may miss a rival's decision.
        return costs, evaluator.first_stage.sign


def _best(evaluator: RecourseEvaluator, shares: np.ndarray) -> Decision:
    found = optimum(evaluator, shares)
    if found.cost == -math.inf:
        raise no_solution("unbounded")
    if found.decision is None:
        return None
    decision = evaluator.first_stage.to_dict(found.decision)
    return {name: value for name, value in decision.items() if name != THRESHOLD}


def _is_amount(cells: pd.Series, table: Table) -> bool:
    return holds_numbers(cells, table.kinds.get(cells.name)) and not cells.hasnans


def _mean(cells: pd.Series, table: Table) -> object:
    """For labels, the likeliest."""
    if _is_amount(cells, table):
        return table.weights @ cells.to_numpy(dtype=float)
    codes, labels = pd.factorize(cells, use_na_sentinel=False)
    return labels[np.bincount(codes, table.weights).argmax()]


def _central_row(table: Table) -> int:
    names = [name for name, cells in table.frame.items() if _is_amount(cells, table)]
    values = table.frame[names].to_numpy(dtype=float)
    squares = (values - table.weights @ values) ** 2
    return int((squares / (table.weights @ squares + 1e-300)).sum(axis=1).argmin())


@dataclass(frozen=True, eq=False)
class Period:
    costs: np.ndarray  # By policy.
    sign: int
    decision: Decision
    ranges: np.ndarray
    notices: list[str]


@dataclass(frozen=True, eq=False)
class Walk:
    """The fits are at fixed rows, so that no result depends on how the work is shared."""

    history: History
    labels: pd.Series
    decider: Decider
    first: int
    ahead: int
    refit: int

    @cached_property
    def measured(self) -> list[Any]:
        """The uncertain columns that have a range."""
        frame, kinds = self.history.frame, self.history.kinds
        return [n for n in self.history.uncertain if holds_numbers(frame[n], kinds.get(n))]

    def over(self, rows: np.ndarray) -> list[Period]:
        periods = []
        for row in rows.tolist():
            try:
                periods.append(self._period(row))
            except ScengenError as error:
                raise type(error)(f"In period {worded(self.labels.iloc[row])}: {error}") from error
        return periods

    @cached_property
    def forecaster(self) -> Forecaster:
        return RollingForecaster(
            self.history, self.first, self.ahead, self.refit, self.decider.seed
        )

    def outlook(self, row: int) -> Table:
        return self.forecaster.forecast(row)

    def _period(self, row: int) -> Period:
        history, decider = self.history, self.decider
        with warnings.catch_warnings(record=True, action="always", category=Notice) as raised:
            outlook, came = self.outlook(row), history.frame.iloc[[row]]
            alike = with_given(history.take(slice(row - self.ahead + 1)), came)
            decisions = [
                decider.on_scenarios(outlook),
                decider.on_mean(outlook),
                decider.on_scenarios(alike, whole_if_quick=True),
            ]
            if history.missing != "keep" and came.isna().any(axis=None):
                came = history.frame.iloc[: row + 1].ffill().iloc[[row]]
            costs, sign = decider.valued(decisions, came)
        numbers = (
            frame[self.measured].to_numpy(dtype=float, na_value=np.nan)
            for frame in (outlook.frame, came)
        )
        ranges = ranges_of(next(numbers), outlook.weights, next(numbers)[0])
        return Period(costs, sign, decisions[0], ranges, [str(one.message) for one in raised or ()])


def ranges_of(values: np.ndarray, weights: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """By column: what came, the quantiles, and the weight below what came and equal to it."""
    shares = weights[:, None] * ~np.isnan(values)
    shares = shares / np.maximum(shares.sum(axis=0), 1e-300)
    order = np.argsort(values, axis=0)
    reached = np.cumsum(np.take_along_axis(shares, order, axis=0), axis=0)
    places = (reached >= np.array(LEVELS)[:, None, None] - 1e-12).argmax(axis=1)
    quantiles = np.take_along_axis(values, np.take_along_axis(order, places, axis=0), axis=0)
    below, equal = ((shares * side).sum(axis=0) for side in (values < actual, values == actual))
    return np.column_stack([actual, *quantiles, below, equal])
