"""Every decision in every row, against fresh solves and closed forms."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import (
    demands,
    fresh_solve,
    newsvendor,
    newsvendor_costs,
    random_problem,
    random_rows,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

import scengen_pyomo as sg
from scengen_pyomo.data.blocks import margin_of_error

STOCKS = [{"stock": stock} for stock in (0.0, 25.0, 60.0)]


@pytest.mark.slow
@settings(max_examples=16)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1, -1]), st.sampled_from([5, 60]))
def test_outcomes_equal_fresh_solves(seed, integer, sign, count):
    problem, rows = random_problem(seed, False, integer, sign), random_rows(count, seed)
    points = np.random.default_rng(seed).uniform(0, 3, (6, 3))
    decisions = [{f"x[{j}]": x for j, x in enumerate(point)} for point in points.tolist()]
    found = sg.outcomes(problem, decisions, rows)
    for i, d in itertools.product((0, count // 2, count - 1), range(6)):
        expected = fresh_solve(problem, decisions[d], rows.to_dict("records")[i])
        assert found[i, d] == pytest.approx(expected, rel=1e-6)


def test_a_model_whose_shape_and_branches_depend_on_the_row():
    def build(row):
        m = newsvendor().build({"demand": min(row["demand"], 50) if row["capped"] else 10})
        if row["demand"] > 70:  # True in very few rows.
            m.fine = pyo.Var(range(int(row["demand"]) - 69), bounds=(1, 2))
            m.cost.expr += sum(m.fine.values())
        return m

    problem, data = sg.Problem(build, ["stock"]), demands().assign(capped=np.arange(200) % 3 > 0)
    needed = np.where(data["capped"], data["demand"].clip(upper=50), 10)
    fines = np.where(data["demand"] > 70, data["demand"].astype(int) - 69, 0)
    expected = newsvendor_costs([0, 25, 60], needed) + fines[:, None]
    assert sg.outcomes(problem, STOCKS, data) == pytest.approx(expected)


def test_a_large_row_model_goes_to_highs():
    def build(row):
        m = pyo.ConcreteModel()
        m.stock = pyo.Var(bounds=(0, 99))
        m.short = pyo.Var(range(700), within=pyo.NonNegativeReals)
        m.cover = pyo.Constraint(
            range(700), rule=lambda m, i: m.stock + m.short[i] >= row["demand"]
        )
        m.cost = pyo.Objective(expr=m.stock + 4 / 700 * sum(m.short.values()))
        return m

    found = sg.outcomes(sg.Problem(build, ["stock"]), STOCKS, demands(3))
    assert found == pytest.approx(newsvendor_costs([0, 25, 60], demands(3)["demand"]))


def test_a_quadratic_model_goes_through_its_solver():
    def build(row):
        m = pyo.ConcreteModel()
        m.stock = pyo.Var(bounds=(0, 50))
        m.short = pyo.Var(within=pyo.NonNegativeReals)
        m.cover = pyo.Constraint(expr=m.stock + m.short >= row["demand"])
        m.cost = pyo.Objective(expr=m.stock + m.short**2)
        return m

    data = demands(4)
    found = sg.outcomes(sg.Problem(build, ["stock"]), STOCKS, data)
    expected = [0, 25] + np.maximum(data.to_numpy() - [0, 25], 0) ** 2
    assert found[:, :2] == pytest.approx(expected, rel=1e-5) and np.isinf(found[:, 2]).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_infeasible_rows_are_counted_and_never_dropped(sign):
    data = pd.DataFrame({"demand": [10, 30, 10, 40]})
    evaluation = sg.evaluate(newsvendor(sign, hard=True), {"stock": 25}, data)
    assert (sign * evaluation.values).tolist() == [25, np.inf, 25, np.inf]
    assert (evaluation.infeasible_rows, evaluation.infeasible_share) == (2, 0.5)
    assert evaluation.mean == sign * np.inf


def test_a_wrong_closed_form_is_an_error():
    problem = replace(
        newsvendor(), closed_form=lambda x, rows: newsvendor_costs(x["stock"], rows["demand"] + 1)
    )
    with pytest.raises(sg.ModelError, match="closed form gives"):
        sg.outcomes(problem, STOCKS, demands())


def test_a_decision_must_name_the_first_stage():
    with pytest.raises(sg.ModelError, match="Did you mean 'stock'"):
        sg.evaluate(newsvendor(), {"stok": 1}, demands())


def test_the_summary_of_a_decision():
    data = demands(400)
    costs = newsvendor_costs([30], data["demand"])[:, 0]
    evaluation = sg.evaluate(newsvendor(), {"stock": 30}, data)
    assert evaluation.mean == pytest.approx(costs.mean())
    assert evaluation.cvar == pytest.approx(np.sort(costs)[-20:].mean())
    assert evaluation.quantiles[0.95] == pytest.approx(np.sort(costs)[379])
    assert np.ptp(evaluation.interval) == pytest.approx(2 * 1.96 * stats.sem(costs), rel=0.25)


@pytest.mark.parametrize("memory", [0, 0.8])
def test_intervals_cover_the_mean_of_dependent_rows(memory):
    series = signal.lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(500, 700)))
    weights = np.full(700, 1 / 700)
    covered = [abs(row.mean()) <= margin_of_error(row, weights, 0.975) for row in series]
    assert 0.91 <= np.mean(covered) <= 0.98


def test_a_branch_on_a_type_is_followed():
    def build(row):
        special = isinstance(row["demand"], int) and row["demand"] == 17
        return newsvendor().build({"demand": 60 if special else row["demand"]})

    found = sg.outcomes(sg.Problem(build, ["stock"]), STOCKS, pd.DataFrame({"demand": range(100)}))
    assert found[16:19, 0].tolist() == [64, 240, 72]


def test_a_plain_model_is_built_for_few_of_its_rows():
    rows = []
    problem = sg.Problem(lambda row: (rows.append(row), newsvendor().build(row))[1], ["stock"])
    found = sg.outcomes(problem, STOCKS, demands(500))
    assert found == pytest.approx(newsvendor_costs([0, 25, 60], demands(500)["demand"]))
    assert len(rows) < 20


def test_a_series_of_weights_goes_by_its_labels():
    data, weights = pd.DataFrame({"demand": [1, 2, 30]}), pd.Series([0.8, 0.1, 0.1], [2, 1, 0])
    assert sg.evaluate(newsvendor(), {"stock": 0}, data, weights=weights).mean == pytest.approx(
        97.2
    )


def test_a_fraction_for_an_integer_is_named():
    with pytest.warns(sg.Notice, match="integrality, of 'stock'"):
        assert (
            sg.evaluate(newsvendor(whole=True), {"stock": 3.5}, demands()).infeasible_share > 0.99
        )
