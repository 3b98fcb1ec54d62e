"""Constraints that hold on average: `auto` beside HiGHS on the plain extensive form, in one run.

python -m experiments.service_levels [--cases ...] [--limit 60]
"""

import argparse
import time
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import scengen_pyomo as sg

from .printing import markdown

ITEMS, PLANTS, BIG_M = range(10), range(4), 10_000
PRICES = np.linspace(1, 3, len(ITEMS)).tolist()


def demands(rows: int) -> pd.DataFrame:
    """Lognormal, with one common factor."""
    rng = np.random.default_rng(0)
    shocks = 0.6 * rng.normal(size=(rows, 1)) + 0.8 * rng.normal(size=(rows, len(ITEMS)))
    return pd.DataFrame(100 * np.exp(0.3 * shocks), columns=[f"demand[{i}]" for i in ITEMS])


def stock(level: str, row: Mapping[str, Any]) -> Any:
    """Each item has its own stock. In "rush", a shortage may also be bought off at a price."""
    m, demand = pyo.ConcreteModel(), row["demand"]
    m.size, m.short = (pyo.Var(ITEMS, within=pyo.NonNegativeReals) for _ in range(2))
    m.rush = pyo.Var(ITEMS, bounds=(0, None if level == "rush" else 0))
    m.cover = pyo.Constraint(
        ITEMS, rule=lambda m, i: m.size[i] + m.rush[i] + m.short[i] >= demand[i]
    )
    m.cost = pyo.Objective(expr=sum(PRICES[i] * (m.size[i] + 4 * m.rush[i]) for i in ITEMS))
    return _with_level(m, level, demand)


def network(level: str, row: Mapping[str, Any]) -> Any:
    """Four plants, each of which can make four of the items, at a cost."""
    m, demand = pyo.ConcreteModel(), row["demand"]
    routes = [(p, (2 * p + p // 2 + step) % len(ITEMS)) for p in PLANTS for step in range(4)]
    m.size, m.short = (pyo.Var(own, within=pyo.NonNegativeReals) for own in (PLANTS, ITEMS))
    m.made = pyo.Var(routes, within=pyo.NonNegativeReals)
    m.room = pyo.Constraint(PLANTS, rule=lambda m, p: sum(m.made[p, :]) <= m.size[p])
    m.cover = pyo.Constraint(ITEMS, rule=lambda m, i: sum(m.made[:, i]) + m.short[i] >= demand[i])
    making = sum(0.1 * PRICES[(3 * p + i) % len(ITEMS)] * m.made[p, i] for p, i in routes)
    m.cost = pyo.Objective(expr=sum(PRICES[p] * m.size[p] for p in PLANTS) + making)
    return _with_level(m, level, demand)


def _with_level(m: Any, level: str, demand: Mapping[int, Any]) -> Any:
    if level == "joint chance":
        m.missed = pyo.Var(within=pyo.Binary)
        m.only_if_missed = pyo.Constraint(ITEMS, rule=lambda m, i: m.short[i] <= BIG_M * m.missed)
        m.level = pyo.Constraint(expr=m.missed <= 0.05)
    elif level == "fill rates":
        m.level = pyo.Constraint(ITEMS, rule=lambda m, i: m.short[i] <= 0.02 * demand[i])
    else:
        m.level = pyo.Constraint(expr=sum(m.short.values()) <= 0.02 * sum(demand.values()))
    return m


CASES: dict[str, tuple[Callable[..., Any], int]] = {
    f"{build.__name__}, {level}": (partial(build, level), 2_000 if "chance" in level else 10_000)
    for build, levels in (
        (stock, ("joint chance", "fill rate", "fill rates", "rush")),
        (network, ("joint chance", "fill rate")),
    )
    for level in levels
}
METHODS: dict[str, dict[str, Any]] = {
    "auto": {"method": "auto"},
    "HiGHS": {"method": "ef"},
    "HiGHS, interior point": {"method": "ef", "solver_options": {"solver": "ipm"}},
}


def outcome(problem: sg.Problem, rows: pd.DataFrame, limit: float, options: dict[str, Any]) -> str:
    started = time.perf_counter()
    try:
        found = sg.solve(problem, rows, time_limit=limit, **options)
    except sg.SolveError:
        return "-"
    seconds = time.perf_counter() - started
    proof = f"{seconds:.1f} s" if found.status == "optimal" else f"gap {100 * found.gap:.2g}%"
    return f"{found.objective:,.1f}, {proof}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--limit", type=float, default=60.0)
    arguments, lines = parser.parse_args(), {}
    warnings.simplefilter("ignore", sg.Notice)
    for case in arguments.cases:
        build, count = CASES[case]
        problem, rows = sg.Problem(build, ["size"], on_average=["level"]), demands(count)
        methods = [name for name in arguments.methods if "chance" not in case or "," not in name]
        lines[case, f"{count:,}"] = {
            name: outcome(problem, rows, arguments.limit, METHODS[name]) for name in methods
        }
    print(markdown(pd.DataFrame.from_dict(lines, orient="index").rename_axis(["case", "rows"])))


if __name__ == "__main__":
    main()
