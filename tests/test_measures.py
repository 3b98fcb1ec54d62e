"""The measures by hand, and `compare` on problems with known answers."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import FARMER, demands, newsvendor, newsvendor_costs

import scengen_pyomo as sg
from models import farmer, server_location
from scengen_pyomo import measures

SMALL = {"sets": 2, "pool": 12}


def test_the_measures_by_hand():
    claims, truth = [[10, 20], [12, 30]], [11, 25]
    assert measures.stability(claims) == pytest.approx((0.2 + 0.5) / 2)
    assert measures.out_of_sample_gap(claims, truth) == pytest.approx((1 / 11 + 0.2) / 2)
    assert measures.optimality_gap([80, 100], 100, sense="maximize") == pytest.approx(0.125)
    assert measures.kendall_tau([[1, 3, 2]], [1, 2, 3]) == pytest.approx(1 / 3)


def test_zero_negative_tied_and_infeasible_objectives():
    assert measures.stability([[-10], [-12]]) == pytest.approx(0.2)
    assert measures.stability([[0], [0]]) == measures.optimality_gap([0], 0) == 0
    assert measures.out_of_sample_gap([[1]], [0]) == measures.optimality_gap([np.inf], 1) == np.inf
    assert measures.kendall_tau([[5, 5]], [3, 3]) == 1
    assert measures.kendall_tau([[5, 5]], [3, 4]) == 0


def test_the_farmer_has_the_published_vss_and_evpi():
    with pytest.warns(sg.Notice, match="overlap"):
        result = sg.compare(farmer.problem, sg.read_table(FARMER[1]), [2, 3], **SMALL)
    figures = (result.optimum, result.mean_value, result.vss, result.evpi)
    assert figures == pytest.approx((-108_390, -107_240, 1_150, 7_015.56), abs=0.01)
    assert result.optimum_kind == "exact"
    assert result.table.query("size == 3")["optimality_gap"].tolist() == pytest.approx([0] * 3)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_compare_against_the_closed_form(sign):
    data, stocks = demands(120).assign(constant=1), np.arange(5.0, 65, 5)
    pool = [{"stock": stock} for stock in stocks]
    result = sg.compare(newsvendor(sign), data, [3, 6], sets=3, pool=pool)
    truth = newsvendor_costs(stocks, data["demand"]).mean(axis=0)
    optimum = newsvendor_costs(data["demand"], data["demand"]).mean(axis=0).min()
    assert result.optimum == pytest.approx(sign * optimum)
    assert result.evpi == pytest.approx(optimum - data["demand"].mean())
    made = result.scenarios("selection", 6)
    claimed = made.probabilities @ newsvendor_costs(stocks, made.values["demand"])
    table = result.table.set_index(["method", "size"])
    assert table["full_error"]["selection", 6] == pytest.approx(np.abs(claimed / truth - 1).mean())
    assert np.isfinite(table).all(axis=None) and result.recommended[0] != "sampling"


def test_a_pool_that_trains_never_scores():
    pool = [{"stock": float(stock)} for stock in range(10, 50, 5)]
    methods = [sg.Selection(pool=pool[:5])]
    with pytest.warns(sg.Notice, match="Left 5 of the pool's 8"):
        result = sg.compare(newsvendor(), demands(40), [2], methods=methods, sets=2, pool=pool)
    assert result.settings["pool"] == "3 decisions"


def test_infeasible_decisions_show_as_such():
    problem = newsvendor(hard=True)
    result = sg.compare(problem, demands(60), [2], methods=["sampling", "selection"], **SMALL)
    sampled, selected = result.table.to_dict("records")
    assert sampled["optimality_gap"] == np.inf and sampled["infeasible"] == 1
    assert selected["full_gap"] == pytest.approx(0) and result.vss == np.inf
    assert result.recommended == ("selection", 2)


@pytest.mark.slow
def test_a_model_with_few_decisions_that_needs_whole_numbers():
    servers = server_location.instance(sites=3, clients=6)
    problem, data = servers.problem(), servers.history(40)
    result = sg.compare(problem, data, [3], sets=2)
    assert result.optimum == pytest.approx(sg.solve(problem, data).objective)
    assert 0 <= result.vss < np.inf and result.optimum_kind == "exact"


def test_one_row():
    result = sg.compare(newsvendor(), pd.DataFrame({"demand": [5]}), [1], **SMALL)
    assert (result.optimum, result.vss, result.evpi) == (5, 0, 0)
    assert result.table["tau"].tolist() == pytest.approx([1] * 3)


@pytest.mark.slow
def test_a_target_gap_is_met_and_true():
    def costs(decisions, rows):
        return newsvendor_costs(decisions["stock"], rows["demand"])

    with warnings.catch_warnings(action="error", category=sg.Notice):
        found = sg.solve_to_gap(replace(newsvendor(), closed_form=costs), demands(2000), 0.02)
    future = demands(200_000, seed=1)["demand"]
    own, best = newsvendor_costs(
        [found.solution.decision["stock"], future.quantile(0.75)], future
    ).T
    assert found.met and len(found.scenarios) <= 8 and found.held_out_rows == 1000
    assert 1 - best.mean() / own.mean() <= found.gap_bound <= 0.02


@pytest.mark.parametrize("rows", [10, 60])
def test_too_little_data_supports_no_claim(rows):
    with pytest.warns(sg.Notice, match="cannot support"):
        assert not sg.solve_to_gap(newsvendor(), demands(rows), 0.0005, "copula").met


@pytest.mark.parametrize("seed", range(3))
def test_no_claim_for_a_decision_that_fails_in_any_row(seed):
    data = pd.DataFrame({"demand": np.where(np.arange(4000) == 500, 12, np.arange(4000) % 10)})
    found = sg.solve_to_gap(newsvendor(hard=True), data, 0.01, "sampling", seed=seed)
    assert found.met == (found.solution.decision["stock"] >= 12)
