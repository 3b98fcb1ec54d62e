"""A stock over several stages, with switches for each way in which data and stages can meet."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import scengen_pyomo as sg

FEATURES = (
    *("late price", "early price", "late bound", "yield", "lead time", "lagged demand"),
    *("cumulative", "product", "budget", "peak", "end", "unnamed", "maximise", "untraced"),
    *("closure", "units", "empty first", "constant"),
)


def stock(periods, features=()):
    """Buy before demand[t] and price[t] are seen, and then sell."""
    times, has = range(1, periods + 1), set(features).__contains__
    unit = 1e7 if has("units") else 1.0

    def build(row):
        m, price = pyo.ConcreteModel(), row["price"]
        read = float if has("untraced") else lambda cell: cell
        demand = {t: unit * read(row["demand"][t]) for t in times}
        m.buy = pyo.Var(times, bounds=(0, 9 * unit))
        m.left, m.lost = (pyo.Var(times, within=pyo.NonNegativeReals) for _ in range(2))
        m.rules = pyo.Constraint(pyo.Any)
        if has("empty first"):
            m.buy[1].fix(0)
        arrives, wanted, cost = {}, {}, 0
        for t in times:
            source = t - 2 * has("lead time")
            share = 0.7 + 0.1 * price[t] if has("yield") else 1
            arrives[t] = share * m.buy[source] if source > 0 else 0
            wanted[t] = demand[t] + (demand[t - 2] / 2 if has("lagged demand") and t > 2 else 0)
            wanted[t] *= price[t - 1] / 2 if has("product") and t > 1 else 1
            since = range(1, t + 1) if has("cumulative") else [t]
            before = m.left[t - 1] if since[0] > 1 else 0
            flows = sum(arrives[s] + m.lost[s] - wanted[s] for s in since)
            m.rules["balance", t] = m.left[t] == before + flows
            paid = (
                price[t] if has("late price") else price.get(t - 2, 2) if has("early price") else 2
            )
            cost += paid * m.buy[t] + 0.3 * m.left[t] + (5 + t / 7) * m.lost[t]
            if has("late bound"):
                m.buy[t].setub(unit * (3 + price[t]))
            if has("closure") and t > 1 and row["shop"][t - 1] == "closed":
                m.rules["closed", t] = m.buy[t] <= unit
        if has("budget"):
            m.budget = pyo.Constraint(
                expr=sum(price[t] * m.buy[t] for t in times) <= 7 * unit * periods
            )
        if has("peak"):
            m.peak = pyo.Var()
            m.peaks = pyo.Constraint(times, rule=lambda m, t: m.peak >= m.buy[t])
            cost += 0.9 * m.peak
        if has("end"):
            m.end = pyo.Constraint(expr=m.left[periods] >= 2 * unit)
        cost += price[1] * demand[periods] if has("constant") else 0
        sense = pyo.maximize if has("maximise") else pyo.minimize
        m.cost = pyo.Objective(expr=(-cost if has("maximise") else cost) / unit**2, sense=sense)
        return m

    def stage(t):
        own = [] if has("unnamed") else [f"left[{t}]", f"lost[{t}]"]
        return sg.Stage(
            [f"{name}[{t}]" for name in ("demand", "price", "shop")], [*own, f"buy[{t + 1}]"]
        )

    first = [] if has("empty first") else ["buy[1]"]
    return sg.Problem(build, first, later_stages=[stage(t) for t in times[:-1]])


def _cells(t, rng, count):
    return {
        f"demand[{t}]": rng.choice(10, count, replace=count > 10),
        f"price[{t}]": rng.uniform(1, 3, count).round(2),
        f"shop[{t}]": rng.choice(["open", "busy", "closed"], count),
    }


def rows(periods, count, seed):
    """Paths whose stages are independent."""
    rng = np.random.default_rng(seed)
    return pd.concat([pd.DataFrame(_cells(t, rng, count)) for t in range(1, periods + 1)], axis=1)


def tree(periods, seed):
    """Two children a node, each with values and a probability of its own."""
    rng, paths = np.random.default_rng(seed), [{"probability": 1.0}]
    for t in range(1, periods + 1):
        grown = []
        for path in paths:
            children = pd.DataFrame(_cells(t, rng, 2)).to_dict("records")
            for child, share in zip(children, rng.dirichlet([4, 4]), strict=True):
                grown.append(path | child | {"probability": path["probability"] * share})
        paths = grown
    return pd.DataFrame(paths)


def product(table, periods):
    """Every combination of the stages' rows."""
    stages = [table.filter(like=f"[{t}]").to_dict("records") for t in range(1, periods + 1)]
    paths = itertools.product(*stages)
    return pd.DataFrame([{k: v for cells in path for k, v in cells.items()} for path in paths])
