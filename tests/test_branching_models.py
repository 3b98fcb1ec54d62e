"""Models that branch on their rows, or have a fixed charge, against the same ones said plainly."""

from itertools import product

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import scengen_pyomo as sg


def two_purchases(need):
    def build(row):
        m = pyo.ConcreteModel()
        m.first, m.more, m.cover, m.short = (pyo.Var(bounds=(0, None)) for _ in range(4))
        m.now = pyo.Constraint(expr=m.first + m.more >= row["demand"])
        m.later = pyo.Constraint(expr=m.cover + m.short >= need(row))
        m.cost = pyo.Objective(expr=m.first + 2 * m.more + m.cover + 9 * m.short)
        return m

    return sg.Problem(build, ["first"], later_stages=[sg.Stage(["demand"], ["more", "cover"])])


def outages(rows, seed):
    rng = np.random.default_rng(seed)
    demand, loss = rng.gamma(9, 2, (2, rows))
    return pd.DataFrame({"demand": demand, "out": rng.random(rows) < 0.25, "loss": loss})


@pytest.mark.parametrize("seed", range(3))
def test_a_column_that_is_read_only_in_some_rows_is_branched_on(seed):
    plain = two_purchases(lambda row: row["loss"] * row["out"])
    branching = two_purchases(lambda row: row["loss"] if row["out"] else 0)
    trees = [
        sg.generate(outages(300, seed), (2, 8), "sampling", problem=p) for p in (plain, branching)
    ]
    pd.testing.assert_frame_equal(*(tree.to_frame() for tree in trees))


@pytest.mark.slow
def test_a_plan_does_not_depend_on_how_a_class_is_numbered():
    def simulated(usual, peak):
        problem = two_purchases(lambda row: 20 * (row["tariff"] == peak))
        days = outages(300, 0)
        dear = days["demand"] + days["loss"] > 36
        days = days[["demand"]].assign(tariff=np.where(dear, peak, usual))
        return sg.simulate(problem, sg.generate(days, (4, 2), problem=problem), days[:40]).mean

    assert simulated(100, 200) == pytest.approx(simulated(0, 1))


def test_selection_sees_a_fixed_charge():
    def build(row):
        m = pyo.ConcreteModel()
        m.stock, m.rush = pyo.Var(bounds=(0, 100)), pyo.Var(within=pyo.Binary)
        m.cover = pyo.Constraint(expr=m.stock + 1000 * m.rush >= row["demand"])
        m.cost = pyo.Objective(expr=m.stock + 40 * m.rush)
        return m

    problem, demand = sg.Problem(build, ["stock"]), np.random.default_rng(0).poisson(20, 200)
    few = sg.generate(pd.DataFrame({"demand": demand}), 6, "selection", problem=problem)
    costs = [stock + 40 * np.mean(demand > stock) for stock in range(60)]
    assert costs[round(sg.solve(problem, few).decision["stock"])] <= 1.01 * min(costs)


def test_amounts_that_recur_in_every_node_are_not_taken_for_classes():
    def simulated(nudge):
        paths = pd.DataFrame(product([10.0, 20.0], [19.0, 31.0, 42.0]), columns=["demand", "loss"])
        paths["loss"] += nudge * paths["demand"]
        tree, days = sg.ScenarioSet(paths, np.full(6, 1 / 6)), outages(20, 0)[["demand", "loss"]]
        problem = two_purchases(lambda row: row["loss"])
        return sg.simulate(problem, tree, days, report=["cover"]).report["cover"].to_numpy()

    # Nudged, no value recurs. Whole amounts are rounded once they are moved.
    assert simulated(0) == pytest.approx(simulated(1e-6), abs=0.5)
