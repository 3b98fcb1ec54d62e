"""Seeded supply models, written in the many ways in which people write them.

Products are stocked first. Then demand is seen, and met from stock, by rush orders or at a penalty.
What is left is sold. With three stages, an early signal allows one top-up in between.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import scengen_pyomo as sg

# Each is present with this probability.
HABITS = {
    "maximises": 0.4,
    "named expressions": 0.5,
    "mutable params": 0.4,
    "cells in params": 0.1,
    "blocks": 0.4,
    "weighted objectives": 0.3,
    "budget on the objective": 0.3,
    "constant": 0.5,
    "mixed units": 0.5,
    "odd money": 0.5,
    "integer stock": 0.35,
    "integer rush": 0.2,
    "set-up cost": 0.25,
    "ranged": 0.4,
    "equality": 0.4,
    "fixed variables": 0.3,
    "uncertain prices": 0.4,
    "uncertain yield": 0.3,
    "scarce rush": 0.4,
    "hard limit": 0.2,
    "zeros": 0.4,
    "negative cells": 0.25,
    "huge cell": 0.25,
    "flags": 0.4,
    "labels": 0.25,
    "changing shape": 0.2,
    "weights": 0.4,
    "CVaR": 0.25,
    "three stages": 0.15,
}
SKIES = {"sun": 1.0, "rain": 1.3, "snow": 0.4}


@dataclass(repr=False)
class Case:
    """A model with its table. Amounts times `units[product]` and `money` are of the order of 1."""

    seed: int

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.habits = {name for name, chance in HABITS.items() if rng.random() < chance}
        has, count = self.has, int(rng.integers(1, 4))
        self.products, self.hours = range(count), range(rng.choice([1, 2, 8]))
        self.sign = -1 if has("maximises") else 1
        self.penalty = 10.0 ** int(rng.integers(3, 10))
        self.money = float(rng.choice([1e-6, 1e-3, 1e3, 1e6])) if has("odd money") else 1.0
        units = rng.choice([1e-3, 1, 1e3, 1e6], (2, count)) ** has("mixed units")
        self.units, self.row_units = units.tolist()
        self.buy = rng.uniform(1, 3, count).round(2).tolist()
        self.profile = rng.uniform(0.6, 1, len(self.hours)).round(2).tolist()
        self.rush_limit = 12 if has("scarce rush") else 90
        self.budget = float(rng.uniform(110, 220)) * count
        self.risk = None
        if has("CVaR"):
            self.risk = sg.CVaR(float(rng.choice([0.5, 2])), float(rng.choice([0.6, 0.9])))
        site = "site[*]." if has("blocks") else ""
        self.first = [f"{site}stock", *(["opened"] if has("set-up cost") else [])]
        self.later = ["top_up"] if has("three stages") else []
        stages = [sg.Stage(["signal"], self.later)] if self.later else []
        self.problem = sg.Problem(self.build, self.first, later_stages=stages)
        # A trace is made from 24 rows on, or from so many of one label.
        rows = int(rng.choice([6, 30, 48], p=[0.45, 0.45, 0.1]))
        self.table, self.unseen = self._rows(rng, rows), self._rows(rng, 6)
        weights = rng.choice([1.0, 3, 0.02], rows) ** has("weights")
        self.probabilities = weights / weights.sum()
        self._guess = rng.uniform(10, 40, count).round(0 if has("integer stock") else 2).tolist()

    def __repr__(self):
        numbers = f"penalty {self.penalty:g}, money {self.money:g}, units {self.units}"
        return f"seed {self.seed}: {len(self.table)} rows, {numbers}, {sorted(self.habits)}"

    def has(self, habit):
        return habit in self.habits

    def _rows(self, rng, count):
        has, signal = self.has, rng.choice([0.7, 1.0, 1.3], count)
        table = pd.DataFrame({"signal": signal})
        for p in self.products:
            demand = (signal * rng.uniform(5, 40, count)).round(1)
            demand[rng.random(count) < 0.2 * has("zeros")] = 0
            demand[rng.random(count) < 0.1 * has("negative cells")] *= -1
            table[f"demand[{p}]"] = demand * self.units[p]
        table["market"] = rng.uniform(0, 15, count).round(1)
        if has("huge cell"):  # For "no limit".
            table.loc[rng.integers(count), "market"] = 10.0 ** rng.integers(8, 14)
        if has("uncertain prices"):
            table["price"] = rng.uniform(-0.5 if has("negative cells") else 0.2, 1.5, count).round(
                2
            )
        if has("uncertain yield"):
            table["yield"] = rng.choice([0.0 if has("zeros") else 0.5, 0.8, 0.9, 1.0], count)
        if has("flags"):
            table["holiday"] = rng.random(count) < 0.2
        if has("labels"):
            table["sky"] = rng.choice(list(SKIES), count, p=[0.86, 0.1, 0.04])
        if has("changing shape"):
            table["strike"] = (rng.random(count) < 0.1).astype(int)
        return table

    def guess(self):
        """A decision that a planner might try. It need not be feasible."""
        model = self.build(self.table.to_dict("records")[0])
        decision = {"opened": 1} if self.has("set-up cost") else {}
        for p, amount in enumerate(self._guess):
            stock = self._variable(model, "stock", p)
            decision[stock.name] = stock.value if stock.fixed else amount * self._unit("stock", p)
        return decision

    def _unit(self, name, product):
        """Integer variables count pieces, and the others are in the product's own unit."""
        return 1.0 if self.has(f"integer {name}") else self.units[product]

    def _variable(self, m, name, product):
        return m.site[product].component(name) if self.has("blocks") else m.component(name)[product]

    def _amounts(self, m, name, most):
        """Declare a variable for each product, and return them in amounts of the order of 1."""
        domain = pyo.Integers if self.has(f"integer {name}") else pyo.Reals
        bounds = {p: (0, most and most * self._unit(name, p)) for p in self.products}
        if self.has("blocks"):
            for p in self.products:
                m.site[p].add_component(name, pyo.Var(within=domain, bounds=bounds[p]))
        else:
            m.add_component(name, pyo.Var(self.products, within=domain, bounds=bounds))
        for p in self.products:
            m.unit_of[self._variable(m, name, p)] = self._unit(name, p)
        return [self._variable(m, name, p) / self._unit(name, p) for p in self.products]

    def _named(self, m, name, expression):
        if not self.has("named expressions"):
            return expression
        m.add_component(name, pyo.Expression(expr=expression))
        return m.component(name)

    def _param(self, m, name, value, habit="mutable params"):
        if not self.has(habit):
            return value
        m.add_component(name, pyo.Param(mutable=True, initialize=value))
        return m.component(name)

    def build(self, row):
        has, products, units = self.has, self.products, self.units
        m = pyo.ConcreteModel()
        m.unit_of = pyo.ComponentMap()  # For the tests' tolerances.
        m.site, m.rules = pyo.Block(products), pyo.ConstraintList()
        stock, rush = self._amounts(m, "stock", 60), self._amounts(m, "rush", self.rush_limit)
        sold = self._amounts(m, "sold", None)
        m.short = pyo.Var(products, self.hours, bounds=(0, None))
        m.top_up = pyo.Var(products, bounds=(0, 15 if self.later else 0))
        market = self._param(m, "market", row["market"], "cells in params")
        factor = SKIES[row["sky"]] if has("labels") else 1
        factor *= 1 + 0.25 * row["holiday"] if has("flags") else 1
        for p in products:
            supply = row.get("yield", 1) * stock[p] + m.top_up[p] + rush[p] - sold[p]
            supply = self._named(m, f"supply{p}", supply)
            for hour, share in enumerate(self.profile):
                m.unit_of[m.short[p, hour]] = units[p]
                need = share * factor * row[f"demand[{p}]"] / units[p]
                met = supply + m.short[p, hour] / units[p]
                m.rules.add(self.row_units[p] * met >= self.row_units[p] * need)
            if has("hard limit"):
                m.rules.add(sum(m.short[p, :]) <= 2 * units[p])
        if has("equality"):
            m.unsold = pyo.Var(bounds=(0, None))
            m.rules.add(sum(sold) + m.unsold == market)
        else:
            m.rules.add(sum(sold) <= market)
        if has("ranged"):
            m.rules.add((8, sum(stock), 42 * len(products)))
            m.rules.add(pyo.inequality(-25, rush[0] - sold[0], 20 + 10 * row["signal"]))
        if has("changing shape") and row["strike"]:
            m.hired = pyo.Var(bounds=(0, 5))
            m.rules.add(sum(rush) <= 6 + m.hired)
        if has("fixed variables"):
            self._variable(m, "sold", 0).fix(0)
            if len(products) > 1:
                self._variable(m, "stock", 1).fix(25 * self._unit("stock", 1))
        markup = self._param(m, "markup", 2.5)
        spent = sum(
            buy
            * (stock[p] + 1.4 * m.top_up[p] + markup * rush[p] - row.get("price", 0.6) * sold[p])
            for p, buy in enumerate(self.buy)
        )
        spent += 2 * m.hired if hasattr(m, "hired") else 0
        if has("set-up cost"):
            m.opened = pyo.Var(within=pyo.Binary)
            m.rules.add(sum(stock) <= 1e4 * m.opened)
            spent += 30 * m.opened
        shortage = sum(m.short[p, hour] / units[p] for p, hour in m.short)
        self._add_objective(m, self._named(m, "spent", self.money * spent), shortage)
        return m

    def _add_objective(self, m, spent, shortage):
        has, sense = self.has, pyo.minimize if self.sign == 1 else pyo.maximize
        penalty = self._param(m, "penalty", self.penalty * self.money)
        constant = 500 * self.money if has("constant") else 0
        if has("weighted objectives"):
            m.spending, m.shortage = pyo.Objective(expr=spent), pyo.Objective(expr=shortage)
            m.spending.deactivate()
            m.shortage.deactivate()
            spent, shortage = m.spending, m.shortage
        m.goal = pyo.Objective(
            expr=self.sign * (spent + penalty * shortage) + constant, sense=sense
        )
        if has("budget on the objective"):
            limited = spent if has("weighted objectives") else self.sign * (m.goal - constant)
            m.rules.add(limited <= self.budget * self.money)
