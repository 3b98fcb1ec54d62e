"""The stochastic knapsack (4.2) of Komora (2024), and its data process (section 4.2.1).

Choose items before it is known which will appear. Those that appear earn their price, and
weight over the capacity costs a penalty. Columns `appears0`, ... are flags; where the table also
has `price0`, ..., prices are uncertain.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import scengen_pyomo as sg


@dataclass(frozen=True)
class Recipe:
    """How to draw an instance: the choices that the thesis leaves open.

    Attributes:
        factors: How many common factors drive the normal variables behind the appearances.
        explained: The share of each variable's variance that the factors explain.
        shifted: All variables load on the first factor with the same sign. Then most items
            appear more often than not, and taking them all overloads the knapsack.
        penalty: The cost of a unit of excess weight, over what a unit earns on average.
        by_formula: Uncertain prices follow the thesis's formula, where its text differs.
    """

    factors: int
    explained: float
    shifted: bool
    penalty: float
    by_formula: bool = False


HARDER = Recipe(factors=3, explained=0.9, shifted=True, penalty=3)
# What `python -m experiments.thesis_recipe` finds: plain sampling fares as in the thesis.
MATCHED = Recipe(factors=6, explained=0.9, shifted=True, penalty=1.5)


@dataclass(frozen=True)
class Knapsack:
    weights: np.ndarray
    prices: np.ndarray
    capacity: float
    penalty: float
    correlation: np.ndarray  # Of the items' normal variables and the one that sets their signs.
    by_formula: bool = False

    def build(self, row: Mapping[str, Any]) -> pyo.ConcreteModel:
        items = range(len(self.weights))
        m = pyo.ConcreteModel()
        m.take = pyo.Var(items, within=pyo.Binary)
        m.excess = pyo.Var(within=pyo.NonNegativeReals)
        packed = [row[f"appears{i}"] * m.take[i] for i in items]
        prices = [row.get(f"price{i}", float(self.prices[i])) for i in items]
        m.fits = pyo.Constraint(
            expr=sum(float(self.weights[i]) * packed[i] for i in items) <= self.capacity + m.excess
        )
        m.value = pyo.Objective(
            expr=sum(prices[i] * packed[i] for i in items) - self.penalty * m.excess,
            sense=pyo.maximize,
        )
        return m

    def closed_form(self, decisions: pd.DataFrame, rows: pd.DataFrame) -> np.ndarray:
        take = decisions.to_numpy().T
        appears = rows[[f"appears{i}" for i in range(len(take))]].to_numpy(dtype=float)
        prices = self.prices
        if "price0" in rows:
            prices = rows[[f"price{i}" for i in range(len(take))]].to_numpy(dtype=float)
        excess = np.maximum((appears * self.weights) @ take - self.capacity, 0)
        return (appears * prices) @ take - self.penalty * excess

    def decisions(self, count: int, rng: np.random.Generator) -> list[dict[str, float]]:
        """Fresh appearance vectors, as the thesis uses for its heuristic solutions."""
        vectors = self._appearances(count, rng).tolist()
        return [{f"take[{i}]": float(x) for i, x in enumerate(vector)} for vector in vectors]

    def problem(self) -> sg.Problem:
        return sg.Problem(
            self.build, ["take"], closed_form=self.closed_form, decisions=self.decisions
        )

    def history(
        self,
        rows: int,
        uncertain_prices: bool = False,
        seed: int = 0,
        by_formula: bool | None = None,
    ) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        appears = self._appearances(rows, rng)
        table = pd.DataFrame(appears).add_prefix("appears")
        if not uncertain_prices:
            return table
        # Prices vary by 20%, with a correlation of 0.3 between any two.
        noise = 0.3**0.5 * rng.normal(size=(rows, 1)) + 0.7**0.5 * rng.normal(size=appears.shape)
        prices = self.prices * (1 + 0.2 * noise)
        # The prices of the absent items are split evenly among those that appeared.
        # So says the thesis's text. Its formula divides by the number that are absent.
        by_formula = self.by_formula if by_formula is None else by_formula
        takers = (1 - appears if by_formula else appears).sum(axis=1)
        bonus = ((1 - appears) * prices).sum(axis=1) / np.maximum(takers, 1)
        return table.join(pd.DataFrame(prices + appears * bonus[:, None]).add_prefix("price"))

    def _appearances(self, count: int, rng: np.random.Generator) -> np.ndarray:
        normal = rng.normal(size=(count, len(self.correlation)))
        positive = normal @ np.linalg.cholesky(self.correlation).T >= 0
        return (positive[:, :-1] == positive[:, -1:]).astype(np.int64)


def instance(seed: int = 0, items: int = 20, recipe: Recipe = HARDER) -> Knapsack:
    """The thesis fixes only 20 items, half their weight as capacity, and strong correlation."""
    rng = np.random.default_rng(seed)
    weights = rng.integers(10, 101, items).astype(float)
    prices = np.round(weights * rng.uniform(0.5, 1.5, items))
    loadings = rng.normal(size=(items + 1, recipe.factors))
    if recipe.shifted:
        loadings[:, 0] = np.abs(loadings[:, 0]) + 0.5
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    unexplained = round(1 - recipe.explained, 12)  # In floating point, 1 - 0.9 is not 0.1.
    correlation = recipe.explained * loadings @ loadings.T + unexplained * np.eye(items + 1)
    capacity, penalty = weights.sum() / 2, recipe.penalty * prices.sum() / weights.sum()
    return Knapsack(
        weights, prices, float(capacity), float(penalty), correlation, recipe.by_formula
    )


problem = instance().problem()

if __name__ == "__main__":
    print(instance().history(1000).to_csv(index=False, lineterminator="\n"), end="")
