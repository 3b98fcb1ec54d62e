"""A reservoir, a battery and a stock under Markov processes, with exact optima.

All amounts are whole numbers, so an optimal policy keeps to whole levels, and dynamic programming
over the levels and the chain's states finds it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import stats

import scengen_pyomo as sg
from models import reservoir


@dataclass(frozen=True)
class Chain:
    """A Markov chain. `values` is periods by states, and `labels` are regimes that can be seen."""

    start: np.ndarray
    moves: np.ndarray
    values: np.ndarray
    labels: np.ndarray | None = None

    def draw(self, count: int, seed: int) -> np.ndarray:
        """Paths by periods: their states."""
        rng, chances, states = np.random.default_rng(seed), self.start[None], []
        for _ in self.values:
            states.append((chances.cumsum(axis=1)[:, :-1] < rng.random((count, 1))).sum(axis=1))
            chances = self.moves[states[-1]]
        return np.transpose(states)


def _steady(moves: np.ndarray) -> np.ndarray:
    return np.linalg.matrix_power(moves, 500)[0]


def _normal_chain(memory: float, states: int) -> tuple[np.ndarray, np.ndarray]:
    """A standard normal autoregression on a grid (Tauchen, 1986): the grid and the moves."""
    grid = np.linspace(-3, 3, states)
    edges = np.r_[-np.inf, (grid[1:] + grid[:-1]) / 2, np.inf]
    return grid, np.diff(stats.norm.cdf(edges, memory * grid[:, None], np.sqrt(1 - memory**2)))


def autoregressive(means: np.ndarray, spread: float) -> Chain:
    """Lognormal around the means. It is of the kind that the fitted process can match."""
    grid, moves = _normal_chain(0.75, 41)
    return Chain(
        _steady(moves), moves, np.outer(means, np.exp(spread * grid - spread**2 / 2)).round()
    )


def regimes(means: np.ndarray, spread: float, *, visible: bool) -> Chain:
    """Long low and high spells. The optimal policy knows the regime, even if it is not visible."""
    grid, noise = _normal_chain(0.0, 15)
    moves = np.kron([[0.92, 0.08], [0.08, 0.92]], noise)
    factors = np.kron([1 - spread, 1 + spread], np.exp(spread / 2 * grid))
    labels = np.repeat(["low", "high"], len(grid)) if visible else None
    return Chain(_steady(moves), moves, np.outer(means, factors).round(), labels)


def spikes(means: np.ndarray, spread: float) -> Chain:
    """A calm autoregression, with one period in twenty at four times its value."""
    grid, calm = _normal_chain(0.75, 21)
    moves = np.kron([[0.95, 0.05]] * 2, calm)
    factors = np.kron([1, 4], np.exp(spread / 2 * grid)) / 1.15
    return Chain(_steady(moves), moves, np.outer(means, factors).round())


def counts(means: np.ndarray, spread: float) -> Chain:
    """Small counts with memory: each unit stays with chance 0.6, and new ones are Poisson."""
    sizes = np.arange(12)
    new = stats.poisson.pmf(sizes, 0.8)
    moves = np.array(
        [np.convolve(stats.binom.pmf(sizes, n, 0.6), new)[: len(sizes)] for n in sizes]
    )
    moves /= moves.sum(axis=1, keepdims=True)
    return Chain(_steady(moves), moves, np.outer(np.full(len(means), means.mean() // 2), sizes))


PROCESSES: dict[str, Callable[[np.ndarray, float], Chain]] = {
    "autoregressive": autoregressive,
    "regimes": lambda means, spread: regimes(means, spread, visible=True),
    "hidden regimes": lambda means, spread: regimes(means, spread, visible=False),
    "spikes": spikes,
    "counts": counts,
}


@dataclass(frozen=True)
class Case:
    """A store with levels from 0 to `top`.

    Attributes:
        step: A period's cost, from its number, the level before, the value and the level after.
        first: The cost of each level with which the first period may start.
        sign: 1 if the model minimises that cost, and -1 if it maximises its negative.
    """

    problem: sg.Problem
    column: str
    chain: Chain
    top: int
    step: Callable[[int, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    first: np.ndarray
    sign: int = 1

    def table(self, states: np.ndarray) -> pd.DataFrame:
        columns = {}
        for t, (values, own) in enumerate(zip(self.chain.values, states.T, strict=True), 1):
            columns[f"{self.column}[{t}]"] = values[own]
            if self.chain.labels is not None:
                columns[f"regime[{t}]"] = self.chain.labels[own]
        return pd.DataFrame(columns)

    @cached_property
    def _solved(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Each first level's mean cost, and by period the best next level: levels by states."""
        levels, choices = np.arange(self.top + 1), list[np.ndarray]()
        ahead = np.zeros((len(levels), len(self.chain.start)))
        for t in range(len(self.chain.values), 0, -1):
            values = self.chain.values[t - 1][:, None]
            costs = self.step(t, levels[:, None, None], values, levels) + ahead.T
            choices.insert(0, costs.argmin(axis=2))
            ahead = costs.min(axis=2) @ self.chain.moves.T
        return self.first + costs.min(axis=2) @ self.chain.start, choices

    @property
    def optimum(self) -> float:
        """As a cost."""
        return float(self._solved[0].min())

    def optimal_costs(self, states: np.ndarray) -> np.ndarray:
        """What the optimal policy costs on these paths."""
        level = np.full(len(states), self._solved[0].argmin())
        total = self.first[level]
        for t, (choice, own) in enumerate(zip(self._solved[1], states.T, strict=True), 1):
            total = total + self.step(t, level, self.chain.values[t - 1][own], choice[level, own])
            level = choice[level, own]
        return total


def _staged(
    build: Callable[..., Any], first: list[str], stages: list[tuple[str, list[str]]], chain: Chain
) -> sg.Problem:
    """A stage sees the regime too, where the table has it."""
    regime = chain.labels is not None
    later = [
        sg.Stage([seen, *[f"regime[{t}]"] * regime], decided)
        for t, (seen, decided) in enumerate(stages, 1)
    ]
    return sg.Problem(build, first, later_stages=later)


def _only(level: int, top: int) -> np.ndarray:
    return np.where(np.arange(top + 1) == level, 0.0, np.inf)


def reservoir_case(process: str) -> Case:
    """models/reservoir.py: 12 stages."""
    chain = PROCESSES[process](34 + 16 * np.sin(2 * np.pi * (np.arange(12) - 1) / 12), 0.45)

    def step(t: int, before: np.ndarray, inflow: np.ndarray, after: np.ndarray) -> np.ndarray:
        out = before + inflow - after
        short, cost = np.maximum(reservoir.LOAD[t] - np.minimum(out, reservoir.TURBINES), 0), 0.0
        for most, price in reservoir.SOURCES.values():
            bought = np.minimum(short, most or np.inf)
            cost, short = cost + price * bought, short - bought
        cost = cost + (t == 12) * reservoir.REFILL * np.maximum(reservoir.START - after, 0)
        return np.where(out >= 0, cost, np.inf)

    stages = [(str(one.sees[0]), list(one.decides)) for one in reservoir.problem.later_stages]
    problem, top = _staged(reservoir.build, [], stages, chain), reservoir.CAPACITY
    return Case(problem, "inflow", chain, top, step, _only(reservoir.START, top))


def battery_case(process: str) -> Case:
    """Buy and sell at each hour's price, for the most profit: 24 stages."""
    hours, top, power, efficiency = range(1, 25), 12, 3, 0.9
    chain = PROCESSES[process](50 - 15 * np.cos(4 * np.pi * (np.arange(24) - 2) / 24), 0.35)

    def build(day: Mapping[str, Any]) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.charge, m.draw = (pyo.Var(hours, bounds=(0, power)) for _ in range(2))
        m.stored = pyo.Var(hours, bounds=(0, top))

        @m.Constraint(hours)
        def store(m: Any, t: int) -> Any:
            return m.stored[t] == (m.stored[t - 1] if t > 1 else 0) + m.charge[t] - m.draw[t]

        sales = (day["price"][t] * (m.draw[t] - m.charge[t] / efficiency) for t in hours)
        m.profit = pyo.Objective(expr=sum(sales), sense=pyo.maximize)
        return m

    def step(t: int, before: np.ndarray, price: np.ndarray, after: np.ndarray) -> np.ndarray:
        bought = np.where(after > before, (after - before) / efficiency, after - before)
        return np.where(np.abs(after - before) <= power, price * bought, np.inf)

    stages = [(f"price[{t}]", [f"charge[{t}]", f"draw[{t}]", f"stored[{t}]"]) for t in hours]
    return Case(_staged(build, [], stages, chain), "price", chain, top, step, _only(0, top), -1)


def stock_case(process: str, periods: int = 52, set_up: float = 0.0) -> Case:
    """Order before each week's demand is seen. With a `set_up` cost, each order needs a binary."""
    weeks, top, most, holding, lost_sale = range(1, periods + 1), 120, 60 if set_up else 26, 0.3, 6
    chain = PROCESSES[process](20 + 6 * np.sin(2 * np.pi * np.arange(periods) / 52), 0.35)

    def build(year: Mapping[str, Any]) -> pyo.ConcreteModel:
        m, demand = pyo.ConcreteModel(), year["demand"]
        m.order = pyo.Var(weeks, bounds=(0, most))
        m.left, m.lost = (pyo.Var(weeks, within=pyo.NonNegativeReals) for _ in range(2))
        there = {t: (m.left[t - 1] if t > 1 else 0) + m.order[t] for t in weeks}
        m.room = pyo.Constraint(weeks, rule=lambda m, t: there[t] <= top)
        m.sell = pyo.Constraint(
            weeks, rule=lambda m, t: m.left[t] - m.lost[t] == there[t] - demand[t]
        )
        cost = sum(m.order[t] + holding * m.left[t] + lost_sale * m.lost[t] for t in weeks)
        if set_up:
            m.runs = pyo.Var(weeks, within=pyo.Binary)
            m.link = pyo.Constraint(weeks, rule=lambda m, t: m.order[t] <= most * m.runs[t])
            cost += set_up * sum(m.runs.values())
        m.cost = pyo.Objective(expr=cost)
        return m

    def ordering(amount: np.ndarray) -> np.ndarray:
        return np.where((amount >= 0) & (amount <= most), amount + set_up * (amount > 0), np.inf)

    def step(t: int, before: np.ndarray, demand: np.ndarray, after: np.ndarray) -> np.ndarray:
        left = np.maximum(before - demand, 0)
        return holding * left + lost_sale * np.maximum(demand - before, 0) + ordering(after - left)

    def orders(t: int) -> list[str]:
        return [f"order[{t}]", *[f"runs[{t}]"] * bool(set_up)]

    stages = [(f"demand[{t}]", [f"left[{t}]", f"lost[{t}]", *orders(t + 1)]) for t in weeks]
    stages[-1] = stages[-1][0], stages[-1][1][:2]
    problem = _staged(build, orders(1), stages, chain)
    return Case(problem, "demand", chain, top, step, ordering(np.arange(top + 1)))


CASES = {"reservoir": reservoir_case, "battery": battery_case, "stock": stock_case}
