"""The worst case and a CVaR alone, against brute force."""

import json

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from click.testing import CliRunner
from helpers import FARMER

import scengen_pyomo as sg
from scengen_pyomo.cli.main import main

DATA = pd.DataFrame({"demand": np.random.default_rng(0).integers(5, 60, 60).astype(float)})
STOCKS = np.arange(61.0)
RISKS = {"worst": sg.WorstCase(), "tail": sg.CVaR(1, 0.9, mean_weight=0)}


def two_sided(sign=1):
    """A unit too many costs 1, and a unit too few 4. The stock is a whole number."""

    def build(row):
        m = pyo.ConcreteModel()
        m.stock, m.loss = pyo.Var(within=pyo.Integers, bounds=(0, 60)), pyo.Var()
        m.over = pyo.Constraint(expr=m.loss >= m.stock - row["demand"])
        m.under = pyo.Constraint(expr=m.loss >= 4 * (row["demand"] - m.stock))
        m.cost = pyo.Objective(
            expr=sign * m.loss, sense=pyo.minimize if sign == 1 else pyo.maximize
        )
        return m

    return sg.Problem(build, ["stock"])


def by_stock(name):
    surplus = STOCKS - DATA["demand"].to_numpy()[:, None]
    ranked = np.sort(np.maximum(surplus, -4 * surplus), axis=0)
    return ranked[-1] if name == "worst" else ranked[-6:].mean(axis=0)


@pytest.mark.parametrize("name", RISKS)
@pytest.mark.parametrize("method", ["ef", "auto", "lshaped", sg.PH(max_iterations=20)])
@pytest.mark.parametrize("sign", [1, -1])
def test_every_method_finds_the_least_risk(name, method, sign):
    found, values = sg.solve(two_sided(sign), DATA, method, risk=RISKS[name]), by_stock(name)
    assert sign * found.objective == pytest.approx(values[int(found.decision["stock"])])
    assert sign * found.bound <= values.min() + 1e-6
    assert sign * found.objective == pytest.approx(
        values.min(), rel=0.02 * isinstance(method, sg.PH) + 1e-6
    )


@pytest.mark.parametrize("method", ["ef", "lshaped"])
def test_the_worst_case_ignores_probabilities(method):
    weights = np.where(DATA["demand"] > 50, 1e-9, 1.0)
    data = DATA.assign(probability=weights / weights.sum())
    found = sg.solve(two_sided(), data, method, risk=sg.WorstCase())
    assert found.objective == pytest.approx(by_stock("worst").min())


@pytest.mark.parametrize("name", RISKS)
def test_scenarios_and_comparisons_go_by_the_risk(name):
    problem, risk, values = two_sided(), RISKS[name], by_stock(name)
    found = sg.solve(problem, sg.generate(DATA, 6, problem=problem, risk=risk), risk=risk)
    assert values[int(found.decision["stock"])] == pytest.approx(values.min(), rel=0.02)
    compared = sg.compare(problem, DATA, [5], methods=["sampling"], sets=2, pool=5, risk=risk)
    assert compared.optimum == pytest.approx(values.min()) and compared.optimum_kind == "exact"
    assert compared.objective == pytest.approx(values[int(compared.decision["stock"])])
    assert compared.evpi == pytest.approx(
        values.min()
    )  # With perfect information there is no loss.


@pytest.mark.slow
def test_a_gap_is_certified_for_a_cvar_and_only_estimated_for_the_worst_case():
    data = pd.concat([DATA] * 5, ignore_index=True).sample(frac=1, random_state=0)
    found, values = sg.solve_to_gap(two_sided(), data, 0.2, risk=RISKS["tail"]), by_stock("tail")
    true_gap = 1 - values.min() / values[int(found.solution.decision["stock"])]
    assert found.met and true_gap <= found.gap_bound
    with pytest.warns(sg.Notice, match="No sample bounds the worst case"):
        found = sg.solve_to_gap(two_sided(), data, 0.2, risk=sg.WorstCase())
    assert found.gap < 0.2 and not found.met


def test_sddp_refuses_the_worst_case_and_a_risk_needs_a_term():
    with pytest.raises(sg.ScengenError, match="cannot know the worst"):
        sg.solve(two_sided(), DATA, "sddp", risk=sg.WorstCase())
    with pytest.raises(sg.ScengenError, match="only the mean is left"):
        sg.CVaR(0, mean_weight=0)


@pytest.mark.parametrize("flags", [["--worst-case"], ["--cvar-weight", "1", "--mean-weight", "0"]])
def test_the_command_gives_the_farmer_the_plan_for_a_bad_year(flags):
    result = CliRunner().invoke(main, ["solve", *map(str, FARMER), "--json", *flags])
    assert json.loads(result.stdout)["objective"] == pytest.approx(-59_950)  # Birge and Louveaux.
