"""Abstract models, one model that is set for each row, blocks, and logic, against closed forms."""

import re
import textwrap
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import newsvendor, newsvendor_costs
from pyomo.contrib.piecewise import PiecewiseLinearFunction
from pyomo.gdp import Disjunct, Disjunction

import scengen_pyomo as sg

DATA = pd.DataFrame({"demand[1]": [10.0, 30, 20, 40], "demand[2]": [8.0, 2, 6, 4], "price": 4.0})
BEST = sum(newsvendor_costs(DATA[c], DATA[c]).mean(axis=0).min() for c in DATA.columns[:2])


def abstract_model(mutable=True, need=lambda m, i: m.demand[i]):
    a = pyo.AbstractModel()
    a.I = pyo.Set(initialize=[1, 2])
    a.cost, a.price = pyo.Param(default=1), pyo.Param(mutable=mutable, default=1)
    a.demand = pyo.Param(a.I, mutable=mutable, within=pyo.NonNegativeReals, default=0)
    a.derived = pyo.Param(a.I, mutable=True, initialize=lambda m, i: pyo.value(m.demand[i]))
    a.x, a.short = pyo.Var(a.I, bounds=(0, 100)), pyo.Var(a.I, bounds=(0, 100))
    a.cover = pyo.Constraint(a.I, rule=lambda m, i: m.x[i] + m.short[i] >= need(m, i))
    a.total = pyo.Objective(rule=lambda m: sum(m.cost * m.x[i] + m.price * m.short[i] for i in m.I))
    return a


def setting(model, more=lambda model, row: None):
    def build(row):
        model.demand.store_values(row["demand"])
        model.price.set_value(row["price"])
        more(model, row)
        return model

    return sg.Problem(build, ["x"])


def assert_best(problem, best=BEST):
    solution = sg.solve(problem, DATA)
    assert solution.objective == pytest.approx(best)
    assert sg.evaluate(problem, solution.decision, DATA).mean == pytest.approx(best)
    return solution.decision


def test_the_lines_that_the_message_gives_work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.dat").write_text("param cost := 1; param demand := 1 99 2 99;")
    with pytest.raises(sg.ModelError) as refusal:
        sg.Problem(abstract_model(), ["x"])
    recipes = re.findall(r"write:\n\n(.*?)\n\n(?=\S)", str(refusal.value), re.DOTALL)
    assert len(recipes) == 2
    for recipe in recipes:
        abstract = abstract_model(False, lambda m, i: m.derived[i])
        names = {"pyo": pyo, "abstract": abstract, "model": abstract_model().create_instance()}
        exec(textwrap.dedent(recipe), names)
        assert_best(sg.Problem(names["build"], ["x"]))


def test_a_kept_model_is_left_as_it_was_and_may_change_between_calls(caplog):
    model = abstract_model().create_instance()
    model.solver = pyo.SolverFactory("appsi_highs")
    model.solver.solve(model)
    problem = setting(model)
    with warnings.catch_warnings(action="error", category=sg.Notice):
        decision = assert_best(problem)
        assert model.total.active and not model.x[1].fixed and not caplog.records
        model.short.setub(0)
        assert sg.evaluate(problem, decision | {"x[1]": 30, "x[2]": 8}, DATA).infeasible_rows == 1


@pytest.mark.parametrize(
    ("need", "more", "name"),
    [
        (lambda m, i: m.derived[i], lambda m, row: None, "demand"),
        (lambda m, i: pyo.value(m.demand[i]), lambda m, row: None, "demand"),
        (lambda m, i: m.demand[i], lambda m, row: setattr(m, "prise", row["demand[1]"]), "prise"),
    ],
)
def test_a_value_that_does_not_reach_a_kept_model_is_named(need, more, name):
    with pytest.warns(sg.Notice, match=f"build sets '{name}' from the row"):
        sg.solve(setting(abstract_model(need=need).create_instance(), more), DATA)


@pytest.mark.parametrize(
    ("more", "name"),
    [
        (lambda m, row: m.cuts.add(m.x[1] <= 99), "'cuts'"),
        (lambda m, row: row["demand[1]"] == 20 and m.x[2].fix(0), r"'x\[2\]'"),
        (lambda m, row: row["demand[1]"] == 20 and m.cover[1].deactivate(), "'cover'"),
        (lambda m, row: m.derived[1].set_value(m.derived[1].value + 1), r"'derived\[1\]'"),
    ],
)
def test_a_change_that_outlasts_its_row_is_refused(more, name):
    model = abstract_model(need=lambda m, i: m.demand[i] + m.derived[i]).create_instance()
    model.cuts = pyo.ConstraintList()
    with pytest.raises(sg.ModelError, match="stays for the next: " + name):
        sg.solve(setting(model, more), DATA)


def fresh(row):
    return setting(abstract_model().create_instance()).build(row)


def test_a_model_that_is_kept_for_some_rows_only_is_refused():
    kept = setting(abstract_model().create_instance()).build
    problem = sg.Problem(lambda row: (fresh if row["demand[1]"] in (10, 40) else kept)(row), ["x"])
    with pytest.raises(sg.ModelError, match=r"model\.clone"):
        sg.solve(problem, DATA)


def in_blocks(row):
    """Each plant's own x is decided first, and the x of its backup only later."""
    m = pyo.ConcreteModel()
    m.plant = pyo.Block([("a", 1), ("b].c", 2)])
    for (_, i), plant in m.plant.items():
        plant.plan, plant.backup = pyo.Block(), pyo.Block([0])
        plant.x, plant.backup[0].x = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
        plant.plan.amount = pyo.Var()
        plant.tie = pyo.Constraint(expr=plant.plan.amount == plant.x)
        plant.cover = pyo.Constraint(expr=plant.x + plant.backup[0].x >= row["demand"][i])
    m.cost = pyo.Objective(expr=sum(p.x + 4 * p.backup[0].x for p in m.plant.values()))
    return m


@pytest.mark.parametrize(
    "names",
    [
        ["plant.x"],
        ["plant[*].x"],
        ["plant[:, :].x"],
        ["plant[...].x"],
        ["plant['a', *].x", "plant['b].c',2].x"],
        ["plant[*].plan"],
    ],
)
def test_a_name_covers_its_own_level_of_indexed_blocks(names):
    assert len(assert_best(sg.Problem(in_blocks, names))) == 2


def test_a_name_without_its_blocks_gets_them_suggested():
    with pytest.raises(sg.ModelError, match=r"Did you mean 'plant\[\*\]\.plan\.amount'"):
        sg.solve(sg.Problem(in_blocks, ["amount"]), DATA)


def extended(change, *first):
    def build(row):
        change(m := fresh(row))
        return m

    return sg.Problem(build, ["x", *first])


@pytest.mark.parametrize("first", ["mode[*].indicator_var", "mode.binary_indicator_var"])
def test_a_disjunct_may_be_chosen_first(first):
    def change(m):
        m.mode = Disjunct(
            [1, 2], rule=lambda d, i: setattr(d, "c", pyo.Constraint(expr=m.x[i] <= 0))
        )
        m.one = Disjunction(expr=list(m.mode.values()))

    decision = assert_best(extended(change, first), 40 + 4 * 5)
    assert decision["mode[2].binary_indicator_var"] == 1


def test_boolean_variables_may_be_decided_first_under_logic():
    def change(m):
        m.on = pyo.BooleanVar(m.I)
        m.off = Disjunction(m.I, rule=lambda m, i: [[pyo.land(m.on[i])], [m.x[i] <= 0]])
        m.logic = pyo.LogicalConstraint(m.I, rule={1: m.on[1].implies(~m.on[2]), 2: ~m.on[1]})
        m.logic[2].deactivate()

    decision = assert_best(extended(change, "on"), 40 + 4 * 5)
    assert (decision["on_binary[1]"], decision["on_binary[2]"]) == (1, 0)


def discounted(amount):
    return np.minimum(4 * amount, 15 + amount).item()


def classic(m):
    m.paid = pyo.Var(m.I)
    points = {"pw_pts": [0, 5, 50, 100], "pw_constr_type": "EQ"}
    m.curve = pyo.Piecewise(m.I, m.paid, m.short, f_rule=lambda m, i, s: discounted(s), **points)
    m.total.expr = sum(m.x[i] + m.paid[i] for i in m.I)


def contributed(m):
    m.curve = PiecewiseLinearFunction(points=[0, 5, 100], function=discounted)
    m.total.expr = sum(m.x[i] + m.curve(m.short[i]) for i in m.I)


@pytest.mark.parametrize("change", [classic, contributed])
def test_a_concave_piecewise_cost(change):
    best = sum(
        min(x + np.mean([discounted(max(d - x, 0)) for d in DATA[c]]) for x in range(41))
        for c in DATA.columns[:2]
    )
    assert_best(extended(change), best)


def test_arithmetic_on_a_column_of_text_names_that_column():
    def build(row):
        return newsvendor().build({"demand": row["demand"] + row["notes"]})

    data = pd.DataFrame({"demand": [3, 4], "notes": ["rain", "fair"], "day": ["Mon", "Tue"]})
    with pytest.raises(sg.ModelError, match=r"reads text from 'notes'\. .*--drop notes"):
        sg.solve(replace(newsvendor(), build=build), data)
