"""Constraints that hold on average, against closed forms and brute force."""

import itertools
import json
import math
from dataclasses import replace

import highspy
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from click.testing import CliRunner
from helpers import demands
from scipy.optimize import brentq

import scengen_pyomo as sg
from experiments import service_levels
from scengen_pyomo.cli.main import main

HUNDRED = pd.DataFrame({"demand": np.arange(1.0, 101)})


def stocking(level, rush=None, sign=1, **settings):
    """Stock costs 1. A shortage is free, and a rush order costs `rush`, where there is one."""

    def build(row):
        m, demand = pyo.ConcreteModel(), row["demand"]
        m.stock, m.short = (pyo.Var(within=pyo.NonNegativeReals) for _ in range(2))
        m.rush = pyo.Var(bounds=(0, None if rush else 0))
        m.cover = pyo.Constraint(expr=m.stock + m.rush + m.short >= demand)
        m.served = pyo.Expression(expr=demand - m.short)
        if "chance" in level:
            m.missed = pyo.Var(within=pyo.Binary)
            flag = 1 - m.missed if level == "chance, turned" else m.missed
            m.only_if = pyo.Constraint(expr=m.short <= 1e6 * flag)
        m.level = pyo.Constraint(
            expr={
                "chance": lambda: m.missed <= 0.05,
                "chance, turned": lambda: m.missed >= 0.95,
                "fill": lambda: m.short <= 0.02 * demand,
                "served": lambda: m.served >= 0.98 * demand,
                "exactly": lambda: m.short == 1,
            }[level]()
        )
        sense = pyo.minimize if sign == 1 else pyo.maximize
        m.cost = pyo.Objective(expr=sign * (m.stock + (rush or 0) * m.rush), sense=sense)
        return m

    return sg.Problem(build, ["stock"], on_average=["level"], **settings)


def stock_for(shortage, data, weights=None):
    def excess(stock):
        return np.average(np.maximum(data["demand"] - stock, 0), weights=weights) - shortage

    return brentq(excess, 0, data["demand"].max())


@pytest.mark.parametrize("method", ["ef", "auto"])
@pytest.mark.parametrize("level", ["chance", "chance, turned"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_chance_constraint_gives_the_quantile(method, level, sign):
    found = sg.solve(stocking(level, sign=sign), HUNDRED, method)
    assert found.decision["stock"] == pytest.approx(95)
    assert (found.objective, found.bound) == pytest.approx((sign * 95, sign * 95), rel=1e-4)


@pytest.mark.parametrize("method", ["ef", "auto"])
@pytest.mark.parametrize("level", ["fill", "served"])
def test_a_fill_rate_with_weights(method, level):
    data, weights = demands(700), np.random.default_rng(1).uniform(1, 5, 700)
    found = sg.solve(stocking(level), data.assign(probability=weights / weights.sum()), method)
    allowed = 0.02 * np.average(data["demand"], weights=weights)
    assert found.objective == pytest.approx(stock_for(allowed, data, weights))


@pytest.mark.parametrize("level", ["chance", "fill", "exactly"])
def test_the_plain_path_agrees(level):
    problem, data = stocking(level, rush=9), demands(20)
    plain = replace(problem, compilation="off")
    assert sg.solve(plain, data).objective == pytest.approx(sg.solve(problem, data).objective)
    fast, slow = (sg.evaluate(own, {"stock": 30}, data) for own in (problem, plain))
    assert (slow.mean, slow.averages["level"]) == pytest.approx((fast.mean, fast.averages["level"]))


@pytest.mark.parametrize("build", [service_levels.stock, service_levels.network])
@pytest.mark.parametrize("seed", range(2))
def test_a_joint_level_by_enumeration(build, seed):
    data = service_levels.demands(40)[9 * seed : 9 * seed + 9]
    weights = np.array([0.02, 0.02, 0.03, 0.04, 0.05, 0.06, 0.2, 0.28, 0.3])
    problem = sg.Problem(lambda row: build("joint chance", row), ["size"], on_average="level")

    def missing(rows):
        def fixed(row):
            m = build("joint chance", row)
            m.level.deactivate()
            m.missed.fix(int(row["missed"]))
            return m

        table = data.assign(missed=np.isin(range(9), rows), probability=weights)
        return sg.solve(sg.Problem(fixed, ["size"]), table).objective

    subsets = [list(rows) for k in (1, 2) for rows in itertools.combinations(range(5), k)]
    best = min(missing(rows) for rows in subsets if weights[rows].sum() <= 0.05 + 1e-9)
    found = sg.solve(problem, data.assign(probability=weights), "auto", gap=1e-7)
    assert found.objective == pytest.approx(best) and found.bound <= best * (1 + 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "rows"),
    [("stock, fill rates", 600), ("network, joint chance", 80), ("stock, rush", 600)],
)
def test_the_head_start_changes_no_optimum(case, rows):
    problem = sg.Problem(service_levels.CASES[case][0], ["size"], on_average=["level"])
    data = service_levels.demands(rows)
    found = sg.solve(problem, data, "auto", gap=1e-7)
    assert found.objective == pytest.approx(sg.solve(problem, data).objective)
    assert not sg.evaluate(problem, found.decision, data).unmet


@pytest.mark.parametrize("method", ["ef", "auto"])
def test_with_the_worst_case_as_the_objective(method):
    # One day in twenty is left short. Rush orders are cheaper than stock, and cover the rest.
    found = sg.solve(stocking("chance", rush=0.5), HUNDRED, method, risk=sg.WorstCase())
    assert found.objective == pytest.approx(0.5 * 95, rel=1e-4)


def test_a_written_model_has_the_constraint(tmp_path):
    sg.write_model(stocking("chance"), HUNDRED, tmp_path / "form.lp")
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.readModel(str(tmp_path / "form.lp"))
    solver.run()
    assert solver.getObjectiveValue() == pytest.approx(95)


@pytest.mark.parametrize(("stock", "missed"), [(99, 0.01), (95, 0.05), (90, 0.1)])
def test_evaluate_gives_the_level_that_is_really_reached(stock, missed, recwarn):
    found = sg.evaluate(
        stocking("chance"), {"stock": stock}, HUNDRED.sample(frac=1, random_state=0)
    )
    assert found.averages == {"level": pytest.approx(missed)} and found.mean == pytest.approx(stock)
    low, high = found.average_intervals["level"]
    assert high - low == pytest.approx(4 * math.sqrt(missed * (1 - missed) / 100), rel=0.5)
    assert found.average_limits["level"] == (-math.inf, pytest.approx(0.05))
    assert found.unmet == (("level",) if missed > 0.05 else ())
    assert any("cannot meet 'level'" in str(one.message) for one in recwarn) == (missed > 0.05)


def test_the_order_of_a_constraints_terms_changes_no_level():
    def build(row):
        m = pyo.ConcreteModel()
        m.x, m.short = pyo.Var([0, 1], bounds=(0, 40)), pyo.Var(bounds=(0, None))
        m.covered = pyo.Var(within=pyo.Binary)
        m.cover = pyo.Constraint(expr=m.x[1] + 0.3 * m.x[0] + m.short >= row["demand"])
        m.only_if = pyo.Constraint(expr=m.short <= 100 * (1 - m.covered))
        m.level = pyo.Constraint(expr=m.covered >= 0.5)
        m.cost = pyo.Objective(expr=m.x[0] + m.x[1] + m.short)
        return m

    problem, data = (
        sg.Problem(build, ["x"], on_average="level"),
        pd.DataFrame({"demand": [19, 18, 5, 3]}),
    )
    found = sg.evaluate(problem, {"x[0]": 15, "x[1]": 11.5}, data)
    assert (found.mean, found.averages["level"]) == pytest.approx((26.5 + (3 + 2) / 4, 0.5))


def test_the_allowance_goes_to_the_rows_where_it_saves_most():
    found = sg.evaluate(stocking("chance", rush=3), {"stock": 80}, HUNDRED, report=["missed"])
    assert found.report["missed"].tolist() == [0] * 95 + [1] * 5
    assert found.mean == pytest.approx(80 + 3 * sum(range(16)) / 100)


@pytest.mark.parametrize("seed", range(4))
def test_the_rows_to_miss_under_weights_by_enumeration(seed):
    def build(row):
        m = pyo.ConcreteModel()
        m.stock, m.short = (pyo.Var(within=pyo.NonNegativeReals) for _ in range(2))
        m.rush, m.missed = pyo.Var(bounds=(0, 6)), pyo.Var(within=pyo.Binary)
        m.missed.setub(row["may miss"])
        m.cover = pyo.Constraint(expr=m.stock + m.rush + m.short >= row["demand"])
        m.only_if = pyo.Constraint(expr=m.short <= 1e5 * m.missed)
        m.level = pyo.Constraint(expr=m.missed <= 0.35)
        m.cost = pyo.Objective(expr=m.stock + 3 * m.rush + 4 * m.missed)
        return m

    rng = np.random.default_rng(seed)
    demand, weights = np.r_[17, rng.uniform(9, 16, 8)], rng.dirichlet(np.full(9, 8))
    may_miss = np.r_[1, 0, np.ones(7, dtype=int)]
    covered = np.where(demand > 16, np.inf, 3 * np.maximum(demand - 10, 0))
    least = min(
        weights @ np.where(missed, 4, covered)
        for missed in itertools.product(*(range(most + 1) for most in may_miss))
        if weights @ missed <= 0.35
    )
    problem = sg.Problem(build, ["stock"], on_average="level")
    data = pd.DataFrame({"demand": demand, "may miss": may_miss})
    assert sg.evaluate(problem, {"stock": 10}, data, weights=weights).mean == pytest.approx(
        10 + least
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_bodys_constant_counts_and_the_dual_is_the_price_of_a_shortage(sign):
    names = ["level", "served", "cover", "cost"]
    found = sg.evaluate(stocking("served", 3, sign), {"stock": 60}, HUNDRED, report=names)
    assert found.averages["level"] == pytest.approx(0.98 * 50.5) == found.report["served"].mean()
    assert found.report["level"].tolist() == pytest.approx([sign * 3] * 100)
    assert found.report["cover"].iloc[[0, -1]].tolist() == pytest.approx([0, sign * 3])
    assert found.report["cost"].mean() == pytest.approx(found.mean)


def test_at_the_optimum_the_dual_is_the_price_that_gives_the_same_decision():
    problem = stocking("fill")
    decision = sg.solve(problem, HUNDRED).decision
    price = -sg.evaluate(problem, decision, HUNDRED, report=["level"]).report["level"].iloc[0]
    assert price == pytest.approx(1 / (HUNDRED["demand"] > decision["stock"]).mean())


def test_infeasible_rows_stand_apart_from_the_level():
    def build(row):
        m = stocking("fill").build(row)
        m.most = pyo.Constraint(expr=m.short <= 8)
        return m

    found = sg.evaluate(replace(stocking("fill"), build=build), {"stock": 90}, HUNDRED)
    assert found.infeasible_rows == 2 and found.mean == math.inf
    assert found.averages["level"] == pytest.approx(sum(range(9)) / 98)


@pytest.mark.parametrize("level", ["chance", "fill"])
@pytest.mark.parametrize("whole", [False, True])
def test_ten_scenarios_keep_the_level(level, whole):
    problem, data = stocking(level), demands(400).round(0 if whole else 2)
    found = sg.solve(problem, sg.generate(data, 10, problem=problem))
    assert found.objective == pytest.approx(sg.solve(problem, data, "auto").objective, rel=0.01)
    assert not sg.evaluate(problem, found.decision, data).unmet


def test_and_a_joint_one():
    problem = sg.Problem(
        service_levels.CASES["network, joint chance"][0], ["size"], on_average="level"
    )
    data = service_levels.demands(120)
    found = sg.evaluate(
        problem, sg.solve(problem, sg.generate(data, 10, problem=problem)).decision, data
    )
    assert found.mean == pytest.approx(sg.solve(problem, data, "auto").objective, rel=0.01)
    assert found.averages["level"] < 0.06


@pytest.mark.parametrize("level", ["chance", "fill"])
def test_a_backtest_gives_the_level_on_unseen_days(level):
    days = demands(70).assign(date=pd.date_range("2024-01-01", periods=70))
    found = sg.backtest(stocking(level), days, start=62, refit=8)
    short = np.maximum(days["demand"][62:].to_numpy() - found.decisions["stock"].to_numpy(), 0)
    line = found.averages.loc["level", "conditional"]
    assert line["reached"] == pytest.approx(
        (short > 0).mean() if level == "chance" else short.mean()
    )
    assert line["at most"] == pytest.approx(
        0.05 if level == "chance" else 0.02 * days["demand"][62:].mean()
    )
    assert found.values["conditional"].tolist() == pytest.approx(found.decisions["stock"].tolist())
    assert "level on average" in repr(found)


REFUSED = {
    "ph": lambda problem: sg.solve(problem, HUNDRED, "ph"),
    "lshaped": lambda problem: sg.solve(problem, HUNDRED, "lshaped"),
    "sddp": lambda problem: sg.solve(problem, HUNDRED, "sddp"),
    "creator": lambda problem: sg.ScenarioSet(HUNDRED).creator(problem),
    "outcomes": lambda problem: sg.outcomes(problem, [{"stock": 1}], HUNDRED),
    "pool": lambda problem: sg.find_pool(problem, HUNDRED),
    "compare": lambda problem: sg.compare(problem, HUNDRED),
    "target": lambda problem: sg.solve_to_gap(problem, HUNDRED, 0.01),
    "annealing": lambda problem: sg.generate(HUNDRED, 5, "annealing", problem=problem),
    "policy": lambda problem: sg.simulate(problem, sg.solve(problem, HUNDRED).policy, HUNDRED),
    "carry": lambda problem: sg.backtest(
        problem,
        HUNDRED.assign(t=range(100)),
        time="t",
        carry={"left": "short"},
        initial={"left": 0},
    ),
    "tree": lambda problem: replace(problem, later_stages=[sg.Stage(["demand"], ["rush"])]),
}


@pytest.mark.parametrize("job", REFUSED)
def test_a_job_that_would_drop_the_constraint_refuses(job):
    with pytest.raises(sg.ModelError, match=r"on.average"):
        REFUSED[job](stocking("fill"))


@pytest.mark.parametrize("method", ["ef", "auto"])
@pytest.mark.parametrize(("level", "excess"), [("chance", "0.15"), ("fill", "1.09")])
def test_a_level_out_of_reach_is_named_with_what_it_lacks(method, level, excess):
    def build(row):
        m = stocking(level).build(row)
        m.stock.setub(80)  # A fifth of the days are then missed, and 2.1 units short a day.
        return m

    problem = sg.Problem(build, ["stock"], on_average="level")
    with pytest.raises(sg.SolveError, match=f"infeasible.*nearest misses 'level' by {excess}"):
        sg.solve(problem, HUNDRED, method)


def test_mistakes_are_named():
    with pytest.raises(sg.ModelError, match=r"'levle' is not a constraint.*Did you mean 'level'"):
        sg.solve(replace(stocking("fill"), on_average=["levle"]), HUNDRED)

    def build(row):
        m = stocking("fill").build(row)
        m.each = pyo.Constraint(range(1 + (row["demand"] > 50)), rule=lambda m, i: m.short <= 9)
        return m

    for compilation in "auto", "off":
        problem = sg.Problem(build, ["stock"], on_average=["each"], compilation=compilation)
        with pytest.raises(sg.ModelError, match=r"must be in every row's model.*each\[1\]"):
            sg.solve(problem, HUNDRED[45:55])


def test_the_command_shows_the_level_on_all_rows(tmp_path):
    (tmp_path / "model.py").write_text(
        "from dataclasses import replace\nfrom test_averages import stocking\n"
        "problem = replace(stocking('chance'), on_average=())"
    )
    HUNDRED.assign(demand=HUNDRED["demand"] + 0.5).to_csv(tmp_path / "days.csv", index=False)
    job = ["solve", str(tmp_path / "model.py"), str(tmp_path / "days.csv"), "--on-average", "level"]
    assert "at most 0.05 is met" in CliRunner().invoke(main, [*job, "--auto"]).stdout
    found = json.loads(CliRunner().invoke(main, [*job, "-n", "10", "--json"]).stdout)
    assert found["decision"] == {"stock": pytest.approx(95.5)}
    assert found["averages"]["level"]["mean"] == pytest.approx(0.05)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e7])
def test_a_nonlinear_model_keeps_its_level_in_any_unit(unit):
    def build(row):
        m = pyo.ConcreteModel()
        m.stock, m.short = pyo.Var(bounds=(0, 50)), pyo.Var(bounds=(0, None))
        m.cover = pyo.Constraint(expr=m.stock + m.short >= row["demand"])
        m.level = pyo.Constraint(expr=unit * m.short <= unit * 0.1 * row["demand"])
        m.cost = pyo.Objective(expr=m.stock**2 + 0.01 * m.short**2)
        return m

    # A tenth of 1 + ... + 20 may be short, and that is 1 + ... + 6.
    days = pd.DataFrame({"demand": np.arange(1.0, 21)})
    solution = sg.solve(sg.Problem(build, ["stock"], on_average="level"), days)
    assert solution.decision["stock"] == pytest.approx(14, abs=1e-4)
