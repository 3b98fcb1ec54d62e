"""Small models with known answers, and ways to run commands."""

import os
import subprocess
import sys
from pathlib import Path

import click
import numpy as np
import pandas as pd
import pyomo.environ as pyo

import scengen_pyomo as sg
from scengen_pyomo.cli.flags import data_flags, given_flag, holidays_flag, pin_flag, quantile_flags
from scengen_pyomo.cli.inputs import read_data

ROOT = Path(__file__).parents[1]
MODELS, DATA = ROOT / "models", ROOT / "models" / "data"
FARMER = (MODELS / "farmer.py", DATA / "farmer_yields.csv")
STANDBY = (MODELS / "standby.py", DATA / "cancelled_flights.csv")
BIN = Path(sys.executable).parent


def flights():
    return pd.read_csv(STANDBY[1]).drop(columns="date")


def newsvendor(sign=1, hard=False, whole=False):
    """Stock costs 1 and a shortage 4, so the optimum is the 75% quantile. `hard` allows none."""

    def build(row):
        m = pyo.ConcreteModel()
        m.stock = pyo.Var(within=pyo.NonNegativeIntegers if whole else pyo.NonNegativeReals)
        m.short = pyo.Var(bounds=(0, 0 if hard else None))
        m.cover = pyo.Constraint(expr=m.stock + m.short >= row["demand"])
        sense = pyo.minimize if sign == 1 else pyo.maximize
        m.cost = pyo.Objective(expr=sign * (m.stock + 4 * m.short), sense=sense)
        return m

    return sg.Problem(build, ["stock"])


def newsvendor_costs(stocks, demands):
    stocks = np.asarray(stocks, dtype=float)
    return stocks + 4 * np.maximum(np.asarray(demands, dtype=float)[:, None] - stocks, 0)


def demands(rows=200, seed=0):
    return pd.DataFrame({"demand": np.random.default_rng(seed).gamma(3, 10, rows).round(2)})


def random_problem(seed, integer_first, integer_second, sign):
    """Three columns reach the costs, the matrix and the bounds. Some decisions are infeasible."""
    rng = np.random.default_rng(seed)
    first, second = rng.integers(-3, 4, (2, 3, 3)).tolist()
    costs = rng.integers(-4, 7, (2, 3)).tolist()

    def build(row):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(3), bounds=(0, 3), within=pyo.Integers if integer_first else pyo.Reals)
        domain = pyo.Integers if integer_second else pyo.Reals
        m.y = pyo.Var(range(3), bounds=(0, 2 + row["a"]), within=domain)
        m.slack = pyo.Var(range(3), bounds=(0, 6))
        m.rows = pyo.Constraint(
            range(3),
            rule=lambda m, i: (
                sum(first[i][j] * m.x[j] + second[i][j] * m.y[j] for j in range(3))
                + row["b"] * m.y[i]
                + m.slack[i]
                >= row["a"] - row["c"] + i
            ),
        )
        cost = sum(costs[0][j] * m.x[j] + (costs[1][j] + row["c"]) * m.y[j] for j in range(3))
        m.cost = pyo.Objective(
            expr=sign * (100 + cost + 9 * sum(m.slack.values())),
            sense=pyo.minimize if sign == 1 else pyo.maximize,
        )
        return m

    return sg.Problem(build, ["x"])


def random_rows(count, seed):
    rng = np.random.default_rng(seed)
    columns = rng.integers(0, 5, count), rng.uniform(-1, 1, count), rng.uniform(0, 3, count)
    return pd.DataFrame(dict(zip("abc", columns, strict=True)))


def fresh_solve(problem, decision, row):
    """The model's objective with the decision fixed, by Pyomo alone."""
    model = problem.build(row)
    for name, value in decision.items():
        model.find_component(name).setlb(value)
        model.find_component(name).setub(value)
    objective = next(model.component_data_objects(pyo.Objective))
    solver = pyo.SolverFactory("highs")
    results = solver.solve(model, load_solutions=False, options={"mip_rel_gap": 0})
    if not pyo.check_optimal_termination(results):
        return np.inf if objective.sense == pyo.minimize else -np.inf
    model.solutions.load_from(results)
    return pyo.value(objective)


def run(*command, cwd=None, stdin=None, env=None):
    return subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        input=stdin or "",
        capture_output=True,
        text=True,
        timeout=240,
        env=os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"} | (env or {}),
    )


def scengen(*arguments, **keywords):
    return run(sys.executable, "-m", "scengen_pyomo", *arguments, **keywords)


def table_from_flags(frame, flags, folder, problem=None):
    """The table that a command makes of this frame as a CSV file."""

    @click.command()
    @given_flag
    @holidays_flag
    @quantile_flags
    @pin_flag
    @data_flags
    def command(**flags):
        """Only the flags of a command."""

    frame.to_csv(folder / "data.csv", index=False)
    parsed = command.make_context("command", flags.split()).params
    return read_data(str(folder / "data.csv"), problem, **parsed)[0]


def rented_peak(penalty):
    """Own capacity costs 1, rented capacity 3, and each hour has its own penalised slack."""

    def build(row):
        m = pyo.ConcreteModel()
        m.own, m.rent = pyo.Var(within=pyo.Integers, bounds=(0, 80)), pyo.Var(bounds=(0, 80))
        m.unmet = pyo.Var(list(row), within=pyo.NonNegativeReals)
        m.serve = pyo.Constraint(list(row), rule=lambda m, h: m.own + m.rent + m.unmet[h] >= row[h])
        m.cost = pyo.Objective(expr=m.own + 3 * m.rent + penalty * pyo.quicksum(m.unmet.values()))
        return m

    return sg.Problem(build, ["own"])
