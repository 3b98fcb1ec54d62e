"""The decisions that a backtest compares, each from a weighted table."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..algorithms.ef import optimum
from ..algorithms.portfolio import solve_in_steps
from ..algorithms.sddp.run import solve_sddp
from ..algorithms.solution import SDDP, Settings
from ..algorithms.solve import solve
from ..data.table import Table
from ..forecasting.dates import worded
from ..forecasting.encoding import holds_numbers
from ..forecasting.forecast import with_given
from ..forecasting.forecaster import Forecaster, RollingForecaster
from ..forecasting.history import History
from ..forecasting.holidays import Holidays
from ..generators.method import Method, Request
from ..lp.result import Status
from ..model.risk import RiskMeasure
from ..program.audit import Mismatch, audited
from ..program.diagnosis import no_solution
from ..program.recourse import RecourseEvaluator
from ..program.stochastic_program import StochasticProgram
from ..reduction.generate import generate
from ..reduction.methods import as_method
from ..scenarios import ScenarioSet
from ..support.clock import Clock
from ..support.errors import Notice, ScengenError, SolveError, notice
from ..support.output import caught_warnings
from ..support.parallel import ALONE
from ..support.runtime import progress
from ..support.threads import cached_property
from ..support.tolerances import PROBABILITY_TOLERANCE
from .backtest_result import FORECASTER, LEVELS, POLICIES
from .baselines import mean_value_decision, on_mean_values
from .carrying import Carry, State, with_state
from .own_forecasts import OwnForecast

Decision = dict[str, float] | None  # None where no decision suits all the scenarios.

_SECONDS_FOR_ALL_ROWS, _SECONDS_WORTH_CUTS = 1.5, 0.075  # In the rough seconds of `WorkEstimate`.
_FEW_BINARIES, _GAP = 30, 1e-6
_SDDP_GAP = 0.005  # It runs twice in every period.


@dataclass(frozen=True, eq=False)
class Decider:
    """How a backtest gets from a weighted table to a decision. `program` is on the history."""

    program: StochasticProgram
    size: Any  # A number of scenarios or None, or with later stages also a branching.
    method: Any  # A `Method`, or with later stages also `SDDP`.
    risk: RiskMeasure | None
    seed: int

    def on_scenarios(self, table: Table, *, whole_if_quick: bool = False) -> Decision:
        plain = self.program.traced_on(table.frame, table.weights)
        program = plain.with_risk(self.risk)
        quick = whole_if_quick and program.work.to_optimise(len(table)) <= _SECONDS_FOR_ALL_ROWS
        # Scenarios that keep a level begin with a solve on all rows, so that is never the slower.
        quick |= whole_if_quick and bool(program.averages) and self.method._needs_model
        if self.size is None or self.size >= len(table) or quick:
            return self._by_cuts(plain) or _best(program)
        request = Request(table, self.size, model=program)
        try:
            scenarios = self._made(self.method, request)
        except ScengenError:  # No decision may suit all the rows, while one suits a few scenarios.
            if self.method.name != "auto":
                raise
            scenarios = self._made(as_method("copula"), request)
        return _best(program.on(scenarios.values, scenarios.probabilities))

    def _by_cuts(self, program: StochasticProgram) -> Decision:
        """The optimum by the L-shaped method, where that is much the quicker. Else None."""
        work, stage, clock = program.work, program.first_stage, Clock()
        linear = (
            work.on_arrays
            and not (work.integer_recourse or program.averages)
            and "highs" in program.problem.solver
        )
        binary = stage.integer & (stage.low >= 0) & (stage.high <= 1)
        simple = not stage.integer.any() or (binary.all() and len(binary) <= _FEW_BINARIES)
        if not (linear and simple and work.to_optimise(len(program)) > _SECONDS_WORTH_CUTS):
            return None
        found = None
        with suppress(ScengenError, Mismatch):  # The extensive form then says what is wrong.
            found = solve_in_steps(program, Settings(self.risk, _GAP, clock, {}), False, ALONE)
        if clock.interrupt.is_set():
            raise KeyboardInterrupt
        return found.decision if found and found.status == Status.OPTIMAL else None

    def _made(self, method: Method, request: Request) -> ScenarioSet:
        rng = np.random.default_rng(self.seed)
        return method._maker(request, rng)(request.largest, rng)

    def decide(self, policy: str, table: Table) -> Decision:
        """A policy's decision from its table, in a problem of two stages."""
        if policy == "point forecast":
            return mean_value_decision(self.program, table)
        return self.on_scenarios(table, whole_if_quick=policy not in ("conditional", FORECASTER))

    def plan(self, policy: str, table: Table, came: pd.DataFrame) -> np.ndarray | None:
        """One row of the variables that a policy sets along the row that came, or None."""
        if not self.program.problem.later_stages:
            decision = self.decide(policy, table)
            return None if decision is None else self.program.first_stage.to_array([decision])
        if policy == "point forecast":
            return on_mean_values(lambda path: self._followed(Table(path, np.ones(1)), came), table)
        return self._followed(table, came)

    def _followed(self, table: Table, came: pd.DataFrame) -> np.ndarray | None:
        """The plan of the table's policy: SDDP's, or that of a tree. One row is its own tree."""
        problem, risk = self.program.problem, self.risk if len(table) > 1 else None
        paths, clock = ScenarioSet(table.frame, table.weights, missing="keep"), Clock()
        try:
            if len(table) > 1 and isinstance(self.method, SDDP):
                job = partial(solve_sddp, paths=paths, options=self.method, workers=ALONE)
                solution = audited(
                    partial(job, settings=Settings(risk, _SDDP_GAP, clock, {})), problem
                )
            else:
                options: dict[str, Any] = {"seed": self.seed, "problem": problem, "risk": risk}
                paths = (
                    generate(table, self.size, self.method, **options) if len(table) > 1 else paths
                )
                solution = solve(problem, paths, risk=risk)
        except SolveError as error:
            if str(error).startswith(f"The model is {Status.INFEASIBLE}"):
                return None
            raise
        if clock.interrupt.is_set():
            raise KeyboardInterrupt
        return None if solution.policy is None else solution.policy._follow(came)

    def evaluated(self, decisions: list[Decision], row: pd.DataFrame) -> np.ndarray:
        """Each decision's cost in the row and then the row's own least cost."""
        program = self.program.on(row)
        if program.averages:  # The periods are evaluated together, once all are decided.
            return np.empty(0)
        decisions, stage = [*decisions, _best(program)], program.first_stage
        made = [place for place, decision in enumerate(decisions) if decision is not None]
        costs = np.full(len(decisions), math.inf)
        costs[made] = RecourseEvaluator(program).costs(stage.to_array(filter(None, decisions)))[0]
        costs[-1] = costs.min()  # A search that stops at its limit may miss a rival's decision.
        return costs


def _best(program: StochasticProgram) -> Decision:
    found = optimum(program)
    if found.cost == -math.inf:
        raise no_solution(Status.UNBOUNDED)
    return None if found.decision is None else program.first_stage.to_dict(found.decision)


@dataclass(frozen=True, eq=False)
class Period:
    costs: np.ndarray  # By policy.
    decision: Decision
    ranges: np.ndarray
    notices: list[str]
    openings: list[State]  # By policy.
    came: pd.DataFrame
    decisions: list[Decision]  # By policy, where they are made alike and foresight is left out.
    seconds: float  # Spent on building rows.


@dataclass(frozen=True, eq=False)
class Walk:
    """The fits are at fixed rows, so that no result depends on how the work is shared."""

    history: History
    labels: pd.Series
    decider: Decider
    first: int
    ahead: int
    refit: int
    carry: Carry = field(default_factory=lambda: Carry({}, {}))
    holidays: Holidays | None = None
    own: dict[int, OwnForecast] | None = None  # By row, from the user's forecaster.

    @property
    def policies(self) -> list[str]:
        return [name for name in POLICIES if self.own or name != FORECASTER]

    @cached_property
    def measured(self) -> list[Any]:
        """The uncertain columns that have a range."""
        frame, kinds = self.history.frame, self.history.kinds
        return [n for n in self.history.uncertain if holds_numbers(frame[n], kinds.get(n))]

    def over(self, rows: np.ndarray) -> list[Period]:
        """Consecutive periods. If anything is carried, they must be all that there are."""
        periods, states = [], [dict(self.carry.initial) for _ in self.policies]
        for row in progress("backtesting", rows.tolist()):
            try:
                periods.append(self._period(row, states))
            except ScengenError as error:
                raise type(error)(f"In period {worded(self.labels.iloc[row])}: {error}") from error
        return periods

    @cached_property
    def forecaster(self) -> Forecaster:
        return RollingForecaster(
            self.history, self.first, self.ahead, self.refit, self.decider.seed, self.holidays
        )

    def outlook(self, row: int) -> Table:
        return self.forecaster.forecast(row)

    def _period(self, row: int, states: list[State]) -> Period:
        """Decide one period. Each policy's state moves on to what it leaves."""
        history, decider, openings = self.history, self.decider, list(map(dict, states))
        decisions: list[Decision] = []
        built = decider.program.compiler().rows
        before = built.seconds
        own = [self.own[row]] if self.own else []
        with caught_warnings(record=True, action="always", category=Notice) as raised:
            outlook, came = self.outlook(row), history.frame.iloc[[row]]
            alike = with_given(history.take(slice(row - self.ahead + 1)), came)
            if history.missing != "keep" and came.isna().any(axis=None):
                came = history.frame.iloc[: row + 1].ffill().iloc[[row]]
            tables = [outlook, outlook, alike, *(one.table for one in own)]  # But for foresight's.
            if self.carry.sources or decider.program.problem.later_stages:
                decision, costs = self._one_by_one([*tables, Table(came, np.ones(1))], came, states)
            else:
                decisions = list(map(decider.decide, self.policies[:-1], tables))
                decision, costs = decisions[0], decider.evaluated(decisions, came)
        numbers = (
            frame[self.measured].to_numpy(dtype=float, na_value=np.nan)
            for frame in (outlook.frame, came)
        )
        ranges = ranges_of(next(numbers), outlook.weights, next(numbers)[0])
        notices = [str(one.message) for one in raised or ()]
        notices += [text for one in own for text in one.notices]
        return Period(
            costs, decision, ranges, notices, openings, came, decisions, built.seconds - before
        )

    def _one_by_one(
        self, tables: list[Table], came: pd.DataFrame, states: list[State]
    ) -> tuple[Decision, np.ndarray]:
        """The conditional decisions, and each policy's cost from its own table and state."""
        program, plans, costs = self.decider.program, [], []
        for policy, table, state in zip(self.policies, tables, states, strict=True):
            own, table = (
                with_state(came, state),
                replace(table, frame=with_state(table.frame, state)),
            )
            plans.append(self.decider.plan(policy, table, own))
            cost, closing = self.carry.outcome(program.on(own), plans[-1])
            if state and not closing:
                notice(f"The policy {policy!r} is infeasible, so it keeps the state that it had.")
            costs.append(cost)
            state.update(closing)
        decision = None if plans[0] is None else program.first_stage.to_dict(plans[0][0])
        return decision, np.array(costs)


def ranges_of(values: np.ndarray, weights: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """By column: what came, the quantiles, and the weight below what came and equal to it."""
    probabilities = weights[:, None] * ~np.isnan(values)
    probabilities = probabilities / np.maximum(probabilities.sum(axis=0), np.finfo(float).tiny)
    order = np.argsort(values, axis=0)
    reached = np.cumsum(np.take_along_axis(probabilities, order, axis=0), axis=0)
    places = (reached >= np.array(LEVELS)[:, None, None] - PROBABILITY_TOLERANCE).argmax(axis=1)
    quantiles = np.take_along_axis(values, np.take_along_axis(order, places, axis=0), axis=0)
    below, equal = (
        (probabilities * side).sum(axis=0) for side in (values < actual, values == actual)
    )
    return np.column_stack([actual, *quantiles, below, equal])
