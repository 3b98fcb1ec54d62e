"""Annealing and selection."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import demands, flights, newsvendor, newsvendor_costs

import scengen_pyomo as sg
from models import knapsack, standby
from scengen_pyomo.algorithms.lshaped.trust_region import relaxed_outcomes
from scengen_pyomo.program.stochastic_program import StochasticProgram
from scengen_pyomo.reduction import selection


def tau(problem, scenarios, data):
    pool = sg.find_pool(problem, data, 200, seed=99)
    claimed = scenarios.probabilities @ sg.outcomes(problem, pool, scenarios.values)
    return sg.measures.kendall_tau(claimed, sg.outcomes(problem, pool, data).mean(axis=0))


@pytest.mark.parametrize("prices", [False, True])
@pytest.mark.parametrize("route", ["problem", "outcomes"])
def test_annealing_ranks_knapsack_decisions(prices, route):
    sack = knapsack.instance()
    problem, data = sack.problem(), sack.history(1000, prices)
    given = {"problem": problem}
    if route == "outcomes":
        pool = sg.ScenarioSet(sack.history(200, seed=5)).values
        given = {"outcomes": lambda rows: sack.closed_form(pool, rows), "sense": "maximize"}
    assert tau(problem, sg.generate(data, 25, "annealing", **given), data) >= 0.95


@pytest.mark.parametrize("sign", [1, -1])
def test_annealing_errs_on_the_pessimistic_side_in_either_sense(sign):
    data, stocks = demands(), np.arange(0, 80, 4)
    made = sg.generate(
        data,
        1,
        sg.Annealing(optimism=100, moves=2000),
        outcomes=lambda rows: sign * newsvendor_costs(stocks, rows["demand"]),
        sense="minimize" if sign == 1 else "maximize",
    )
    tried = np.linspace(0, data["demand"].max(), 2000)
    errors = newsvendor_costs(stocks, tried) - newsvendor_costs(stocks, data["demand"]).mean(axis=0)
    best = tried[np.argmin((errors**2 * np.where(errors < 0, 100, 1)).sum(axis=1))]
    assert made.values["demand"][0] == pytest.approx(best, rel=0.02)


@pytest.mark.slow
def test_selection_takes_real_rows_and_comes_close_to_the_optimum():
    data = flights()
    made = sg.generate(data, 10, "selection", problem=standby.problem, pin=[38])
    assert len(made.values.merge(data.drop_duplicates())) == 10
    assert data.loc[38].tolist() in made.values.to_numpy().tolist()
    decision = sg.solve(standby.problem, made).decision
    optimum = sg.solve(standby.problem, data).objective
    assert sg.evaluate(standby.problem, decision, data).mean <= 1.005 * optimum


@pytest.mark.parametrize("sign", [1, -1])
def test_selection_keeps_the_row_that_rules_decisions_out(sign):
    data, problem = demands(), newsvendor(sign, hard=True)
    made = sg.generate(data, 3, "selection", problem=problem)
    assert sg.solve(problem, made).decision["stock"] == pytest.approx(data["demand"].max())


def test_selection_stays_within_its_budget():
    pairs = []

    def counted(decisions, rows):
        pairs.append(len(decisions) * len(rows))
        return newsvendor_costs(decisions["stock"], rows["demand"])

    problem = replace(newsvendor(), closed_form=counted)
    sg.generate(demands(2000), 4, sg.Selection(max_solves=5000), problem=problem)
    assert 1000 < sum(pairs) <= 5000
    with pytest.raises(sg.ScengenError, match="Allow at least"):
        sg.generate(demands(), 4, sg.Selection(max_solves=5), problem=problem)


def test_selection_from_a_long_table_matches_other_decisions():
    data = demands(100_000)
    made = sg.generate(
        data, 10, "selection", outcomes=lambda r: newsvendor_costs(range(0, 80, 5), r["demand"])
    )
    others = np.arange(2.5, 80, 5)
    claimed = made.probabilities @ newsvendor_costs(others, made.values["demand"])
    assert claimed == pytest.approx(newsvendor_costs(others, data["demand"]).mean(axis=0), 0.02)


def test_a_found_pool_is_varied_and_feasible():
    data, problem = demands(), newsvendor(hard=True)
    stocks = [decision["stock"] for decision in sg.find_pool(problem, data, 20)]
    assert len(set(stocks)) == len(stocks) > 5 and min(stocks) >= data["demand"].max() - 1e-6


def test_outcomes_of_the_wrong_shape_are_refused():
    with pytest.raises(sg.ModelError, match="rows by decisions"):
        sg.generate(demands(), 3, "selection", outcomes=lambda rows: rows["demand"])


def test_a_spent_time_limit_starts_no_solve_and_still_gives_a_set():
    pairs = []

    def counted(decisions, rows):
        pairs.append(len(decisions) * len(rows))
        return newsvendor_costs(decisions["stock"], rows["demand"])

    data, problem = demands(), replace(newsvendor(), closed_form=counted)
    made = sg.generate(data, 4, sg.Selection(time_limit=1e-9), problem=problem)
    assert not pairs and len(made.values.merge(data.drop_duplicates())) == 4
    assert made.probabilities @ made.values["demand"] == pytest.approx(data["demand"].mean(), 0.01)
    sg.generate(data, 4, sg.Selection(time_limit=1e6), problem=problem)
    assert pairs


def test_selection_fits_a_cvar_objective():
    data, problem, risk = demands(), newsvendor(), sg.CVaR(3, 0.95)
    made = sg.generate(data, 5, "selection", problem=problem, risk=risk)
    found = sg.evaluate(problem, sg.solve(problem, made, risk=risk).decision, data, cvar_level=0.95)
    assert found.mean + 3 * found.cvar <= 1.01 * sg.solve(problem, data, risk=risk).objective


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_selection_does_not_depend_on_the_unit_of_money(unit):
    def chosen(unit):
        def outcomes(rows):
            return unit * newsvendor_costs(range(0, 80, 5), rows["demand"])

        return sg.generate(demands(), 5, "selection", outcomes=outcomes).values

    assert chosen(unit).equals(chosen(1))


@pytest.mark.parametrize("risk", [None, sg.CVaR(0.9, 0.5)])
def test_a_model_too_slow_for_feedback_is_fitted_on_the_way_to_its_relaxed_optimum(
    risk, monkeypatch
):
    monkeypatch.setattr(selection, "_SLOWEST_ROUND", 0)
    monkeypatch.setattr(selection, "optimum", None)  # A round of feedback would fail.
    problem, data = standby.problem, flights()
    few = sg.generate(data, 15, "selection", problem=problem, risk=risk)
    best = sg.solve(problem, data, risk=risk)
    assert sg.solve(problem, few, risk=risk).objective == pytest.approx(best.objective, rel=0.05)


def test_relaxed_outcomes_end_at_the_newsvendors_optimum():
    problem, data = newsvendor(), demands(150)
    program, weights = StochasticProgram.of(problem, data), np.full(150, 1 / 150)
    costs = relaxed_outcomes(program, np.zeros(len(program.first_stage.names)))
    best = program.first_stage.sign * sg.solve(problem, data).objective
    assert (weights @ costs).min() == pytest.approx(best, rel=2e-3)
