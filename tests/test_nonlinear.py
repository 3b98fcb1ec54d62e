"""Nonlinear models, solved by Ipopt where it is installed, against closed forms."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import scengen_pyomo as sg
from scengen_pyomo.lp.pyomo_solver import is_installed
from scengen_pyomo.program.plain_path import pyomo_form
from scengen_pyomo.program.stochastic_program import StochasticProgram

needs_ipopt = pytest.mark.skipif(not is_installed("ipopt"), reason="Ipopt is not installed")

# Half the rows double the stake and half halve it, so Kelly's criterion stakes half.
PAYOUTS = pd.DataFrame({"payout": [2.0, 0.5] * 3, "day": range(6)})
GROWTH = 0.5 * math.log(1.5 * 0.75)
BUDGETS = {
    "linear": lambda m, row: m.share["bet"] + m.share["kept"] == 1,
    "curved": lambda m, row: pyo.exp(m.share["bet"] + m.share["kept"]) == math.e,
    "named": lambda m, row: m.spent == m.one * m.unit,
}


def betting(budget=BUDGETS["linear"], cap=lambda row: 1):
    def build(row):
        m = pyo.ConcreteModel()
        m.share = pyo.Var(["bet", "kept"], bounds=(0, 1), initialize=0.4)
        m.spent = pyo.Expression(expr=sum(m.share.values()))
        m.one, m.unit = pyo.Param(initialize=1, mutable=True), pyo.Var(initialize=1)
        m.unit.fix()
        m.budget = pyo.Constraint(expr=budget(m, row))
        m.cap = pyo.Constraint(expr=m.share["bet"] <= cap(row))
        wealth = row["payout"] * m.share["bet"] + m.share["kept"]
        m.growth = pyo.Objective(expr=pyo.log(wealth), sense=pyo.maximize)
        return m

    return sg.Problem(build, ["share"], solver="ipopt")


def active(problem, rows, name):
    _, blocks = pyomo_form(StochasticProgram.of(problem, rows))
    return sum(block.component(name).active for block in blocks)


@needs_ipopt
@pytest.mark.parametrize("budget", BUDGETS)
def test_an_equality_on_the_first_stage_alone_is_stated_once(budget):
    found = sg.solve(betting(BUDGETS[budget]), PAYOUTS)
    assert found.decision["share[bet]"] == pytest.approx(0.5, abs=1e-4)
    assert found.objective == pytest.approx(GROWTH, abs=1e-7)


def test_constraints_that_differ_by_row_all_stay():
    problem = betting(lambda m, row: m.spent * (1 + 1e-13 * row["day"]) <= 1, lambda r: r["payout"])
    assert active(problem, PAYOUTS, "budget") == 6 and active(problem, PAYOUTS, "cap") == 2


@needs_ipopt
def test_the_tightest_row_binds_the_first_stage():
    found = sg.solve(betting(cap=lambda row: 0.2 if row["day"] == 4 else 0.9), PAYOUTS)
    assert found.objective == pytest.approx(0.5 * math.log(1.2 * 0.9), abs=1e-6)


def two_bets(row):
    m = pyo.ConcreteModel()
    m.first, m.second = (pyo.Var(["bet", "kept"], bounds=(0, 3), initialize=0.4) for _ in range(2))
    m.start = pyo.Constraint(expr=sum(m.first.values()) == 1)
    wealth = row["early"] * m.first["bet"] + m.first["kept"]
    m.middle = pyo.Constraint(expr=sum(m.second.values()) == wealth)
    m.alike = pyo.Constraint(expr=m.second["bet"] <= 2)
    wealth = row["late"] * m.second["bet"] + m.second["kept"]
    m.growth = pyo.Objective(expr=pyo.log(wealth), sense=pyo.maximize)
    return m


TREE = pd.DataFrame({"early": [2.0, 0.5] * 2, "late": [2.0, 2.0, 0.5, 0.5]})
TWO_BETS = sg.Problem(
    two_bets, ["first"], solver="ipopt", later_stages=[sg.Stage(["early"], ["second"])]
)


def test_a_tree_states_a_constraint_once_for_each_node():
    assert [active(TWO_BETS, TREE, name) for name in ("start", "middle", "alike")] == [1, 2, 2]


@needs_ipopt
def test_a_tree_of_two_bets_grows_twice_as_much():
    assert sg.solve(TWO_BETS, TREE).objective == pytest.approx(2 * GROWTH, abs=1e-6)


def smooth_newsvendor(row):
    m = pyo.ConcreteModel()
    m.stock, m.rush = pyo.Var(bounds=(0, 10)), pyo.Var()
    m.cover = pyo.Constraint(expr=m.stock + m.rush == row["demand"])
    m.cost = pyo.Objective(expr=m.stock + pyo.exp(m.rush))
    return m


@needs_ipopt
def test_solving_evaluating_and_duals_agree_with_the_closed_form():
    problem = sg.Problem(smooth_newsvendor, ["stock"], solver="ipopt")
    demand = np.array([1.0, 2.0, 2.5, 4.0])
    days, best = pd.DataFrame({"demand": demand}), math.log(np.exp(demand).mean())
    found = sg.solve(problem, days)
    assert found.decision["stock"] == pytest.approx(best, abs=1e-5)
    assert found.objective == pytest.approx(best + 1, abs=1e-6)
    costs = sg.outcomes(problem, [{"stock": 2}], days)[:, 0]
    assert costs == pytest.approx(2 + np.exp(demand - 2), abs=1e-6)
    duals = sg.evaluate(problem, {"stock": 2}, days, report=["cover"]).report.iloc[:, -1]
    assert duals.to_numpy() == pytest.approx(np.exp(demand - 2), abs=1e-5)


@needs_ipopt
@pytest.mark.parametrize(
    ("extra", "options", "words"),
    [
        (lambda m: pyo.log(m.rush - 50) >= 0, {}, "Ipopt [0-9.]+: Invalid number.*starting point"),
        (lambda m: m.stock >= 0, {"no_such_thing": 1}, "Unknown keyword .no_such_thing"),
        (lambda m: m.stock >= 0, {"mu_strategy": "wishful"}, "OPTION_INVALID.*mu_strategy"),
    ],
)
def test_a_failure_says_what_the_solver_said(extra, options, words):
    def build(row):
        m = smooth_newsvendor(row)
        m.extra = pyo.Constraint(expr=extra(m))
        return m

    problem, days = sg.Problem(build, ["stock"], solver="ipopt"), pd.DataFrame({"demand": [1, 2]})
    with pytest.raises(sg.SolveError, match=words):
        sg.solve(problem, days, solver_options=options)


@needs_ipopt
def test_too_many_equalities_are_named_in_the_solvers_words():
    problem = betting(lambda m, row: pyo.exp(m.spent) == 2 + row["day"] / 10)
    with pytest.raises(sg.SolveError, match=r"(?i)too few degrees of freedom"):
        sg.solve(problem, PAYOUTS)


def test_a_model_may_have_none_in_place_of_its_suffixes():
    def build(row):
        m = pyo.ConcreteModel()
        m.dual = m.rc = None
        m.stock, m.rush = pyo.Var(), pyo.Var()
        m.cover = pyo.Constraint(expr=m.stock + m.rush >= row["demand"])
        m.cost = pyo.Objective(expr=m.stock + m.rush**2)
        return m

    days = pd.DataFrame({"demand": [2.0, 4.0]})
    found = sg.evaluate(sg.Problem(build, ["stock"]), {"stock": 1}, days, report=["cover"])
    assert found.mean == pytest.approx(6) and found.report["cover"].tolist() == pytest.approx(
        [2, 6]
    )
