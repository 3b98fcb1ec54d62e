"""Shortcuts from rows to models, a trace or one kept model, must give each row its own model."""

import numbers
from contextlib import suppress
from functools import singledispatch

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import newsvendor

import scengen_pyomo as sg

RARE = 117


def days():
    """One row, which is at no end of the first columns, has a zero and both flags."""
    rng, day = np.random.default_rng(0), np.arange(200)
    frame = pd.DataFrame(rng.uniform(10, 20, (200, 5)), columns=list("abcde"))
    frame.loc[RARE, "e"] = 0.0
    return frame.assign(snow=(day % 9 == 4) | (day == RARE), strike=(day % 9 == 7) | (day == RARE))


def shortage_costs(need, frame):
    """The costs with no stock, and how often `build` was called for them."""
    calls = []

    def build(row):
        calls.append(1)
        return newsvendor().build({"demand": need(row)})

    return sg.evaluate(sg.Problem(build, ["stock"]), {"stock": 0}, frame).values, len(calls)


def clipped(test):
    return lambda row: row["a"] + (max(x, 0) if test(x := row["e"] - 5) else x)


@singledispatch
def is_float(value):
    return False


is_float.register(float, lambda value: True)


def matches_float(value):
    match value:
        case float():
            return True
    return False


def type_of_pyomos_result(row):
    root = pyo.sqrt(row["e"]) - 1
    return row["a"] + (max(root, 0) if isinstance(root, float) else root)


def or_else(formula, errors=(ArithmeticError, ValueError)):
    def need(row):
        with suppress(*errors):
            return row["a"] + formula(row)
        return row["a"] + 0

    return need


def unused_quotient(row):
    row["d"] / row["e"]
    return 1


def complex_root(row):
    return abs((row["e"] - 5) ** 0.5) ** 0


RARE_TURNS = {
    "isinstance": clipped(lambda x: isinstance(x, numbers.Real)),
    "isscalar": clipped(np.isscalar),
    "hasattr": clipped(lambda x: hasattr(x, "is_integer")),
    "singledispatch": clipped(is_float),
    "match": clipped(matches_float),
    "type of Pyomo's result": type_of_pyomos_result,
    "division": or_else(lambda row: 5 + 10 / (1 + row["d"] / row["e"])),
    "unused division": or_else(unused_quotient),
    "power": or_else(lambda row: 5 + 1 / row["e"] ** -2),
    "overflow": or_else(lambda row: 5 + 1 / 10.0 ** (400 / (1 + row["e"]))),
    "complex": lambda row: row["a"] + complex_root(row),
    "logarithm": or_else(lambda row: 5 + 1 / pyo.log(row["e"])),
    "caught rounding": or_else(lambda row: 7 * (round(row["e"]) == 0), [TypeError]),
    "caught remainder": or_else(lambda row: 7 * (row["e"] % 100 < 1), [TypeError]),
    "caught comparison": or_else(lambda row: 7 * (row["e"] < 1), [Exception]),
    "np.add": lambda row: row["a"] + np.add(row["snow"], row["strike"]),
    "arrays": lambda row: row["a"] + (np.array([row["snow"]]) + np.array([row["strike"]]))[0],
    "np.dot": lambda row: row["a"] + np.dot([row["snow"], row["strike"]], [True, True]),
    "np.bool": lambda row: row["a"] + (row["snow"] * np.True_ + row["strike"]),
    "np.sum": lambda row: row["a"] + np.sum([row["snow"], row["strike"]]),
}


@pytest.mark.parametrize("need", RARE_TURNS.values(), ids=RARE_TURNS)
def test_a_row_that_takes_a_rare_turn_gets_its_own_model(need):
    right = [4 * need(row) for row in days().to_dict("records")]
    assert shortage_costs(need, days())[0] == pytest.approx(right)


ORDINARY = {
    "arithmetic": lambda row: abs(-row["a"]) ** 1.5 / (1 + row["b"]) + 2 ** (row["c"] / 9),
    "long sum": lambda row: sum(row["a"] / k for k in range(1, 1500)),
    "flags": lambda row: row["snow"] + row["strike"] + row["a"] * (1 - row["snow"]),
    "numpy": lambda row: np.array([row["a"], row["snow"], row["strike"]]) @ np.arange(1.0, 4),
    "Pyomo's functions": lambda row: pyo.sqrt(row["a"]) + pyo.quicksum(row[c] for c in "bc"),
    "type of a key": lambda row: sum(row[c] for c in ("a", 1) if isinstance(c, str)),
    "caught lookup": or_else(lambda row: {}["b"], [KeyError]),
    "one odd row": RARE_TURNS["division"],
}


@pytest.mark.parametrize("need", ORDINARY.values(), ids=ORDINARY)
def test_a_few_builds_serve_all_rows_of_an_ordinary_model(need):
    costs, calls = shortage_costs(need, days())
    assert costs == pytest.approx([4 * need(row) for row in days().to_dict("records")])
    assert calls < 100


def test_a_division_by_zero_that_build_does_not_catch_is_reported():
    with pytest.raises(sg.ModelError, match="ZeroDivisionError"):
        shortage_costs(lambda row: 10 / (1 + row["d"] / row["e"]), days())


def shared_part(kind):
    shared = pyo.ConcreteModel()
    shared.param, shared.var = pyo.Param(mutable=True, initialize=1), pyo.Var()
    shared.expression = pyo.Expression(expr=1)
    shared.nested = pyo.Expression(expr=1 * shared.param + 0 * shared.expression)
    shared.var.fix(1)
    return shared, shared.component("param" if kind == "nested" else kind)


SKIES = pd.DataFrame({"sky": ["sun", "rain"] * 30, "demand": np.arange(60.0) + 10})
FACTORS = {"sun": 1, "rain": 3}


@pytest.mark.parametrize("kept", [False, True])
@pytest.mark.parametrize("kind", ["param", "var", "expression", "nested"])
def test_a_part_of_another_model_has_each_rows_own_value(kind, kept):
    shared, setting = shared_part(kind)

    def make(demand):
        m = pyo.ConcreteModel()
        m.demand = pyo.Param(mutable=True, initialize=0)
        m.stock, m.short = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
        m.need = pyo.Expression(expr=shared.component(kind) * (m.demand if kept else demand))
        m.cover = pyo.Constraint(expr=m.stock + m.short >= m.need)
        m.cost = pyo.Objective(expr=m.stock + 4 * m.short)
        return m

    model = make(0)

    def build(row):
        setting.set_value(FACTORS[row["sky"]])
        if not kept:
            return make(row["demand"])
        model.demand.set_value(row["demand"])
        return model

    problem, needs = sg.Problem(build, ["stock"]), SKIES["sky"].map(FACTORS) * SKIES["demand"]
    found = sg.evaluate(problem, {"stock": 5}, SKIES, report=["need"])
    assert found.values == pytest.approx(5 + 4 * (needs - 5))
    assert found.report["need"].tolist() == pytest.approx(needs.tolist())
    creator = sg.ScenarioSet(SKIES.head(2)).creator(problem)
    models = [creator("scen0"), creator("scen1")]
    assert [pyo.value(m.need) for m in models] == needs[:2].tolist()


STRIKES = pd.DataFrame({"demand": [10.5, 20.5, 30.5], "strike": [False, True, False]})
# By the part that a strike changes: the change, and the cost of the strike's row.
CHANGES = {
    "rush": (lambda m, on: m.rush.set_value(9 if on else 3), 9 * 20.5),
    "cover": (lambda m, on: m.cover.set_value(m.x + m.y >= m.demand + 5 * on), 3 * 25.5),
    "cost": (lambda m, on: m.cost.set_value(m.x + m.rush * m.y + 7 * on), 3 * 20.5 + 7),
    "y": (lambda m, on: setattr(m.y, "domain", pyo.Integers if on else pyo.Reals), 3 * 21),
    "site.fee": (lambda m, on: m.site.fee.set_value(2 * on), 3 * 20.5 + 2),
}


def kept_problem(change):
    m = pyo.ConcreteModel()
    m.x, m.y, m.site = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None)), pyo.Block()
    m.demand, m.site.fee = pyo.Param(mutable=True, initialize=0), pyo.Expression(expr=0)
    m.rush = pyo.Expression(expr=3)
    m.cover = pyo.Constraint(expr=m.x + m.y >= m.demand)
    m.cost = pyo.Objective(expr=m.x + m.rush * m.y + m.site.fee)

    def build(row):
        m.demand.set_value(row["demand"])
        change(m, row["strike"])
        return m

    return sg.Problem(build, ["x"])


@pytest.mark.parametrize("name", CHANGES)
def test_a_kept_model_may_change_any_part_if_every_row_sets_it(name):
    change, cost = CHANGES[name]
    found = sg.evaluate(kept_problem(change), {"x": 0}, STRIKES)
    assert found.values == pytest.approx([3 * 10.5, cost, 3 * 30.5])


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_that_outlasts_its_row_is_refused_each_time(name):
    problem = kept_problem(lambda m, on: on and CHANGES[name][0](m, on))
    for _ in range(2):
        with pytest.raises(sg.ModelError, match=f"stays for the next: '{name}'"):
            sg.evaluate(problem, {"x": 0}, STRIKES)
