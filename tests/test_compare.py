"""`compare` and `solve_to_gap` are fair, free of units, and say what they cannot take."""

import os
import time
from contextlib import redirect_stderr
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import demands, newsvendor, newsvendor_costs

import scengen_pyomo as sg
from scengen_pyomo.data.blocks import resample
from scengen_pyomo.support.runtime import progress

STOCKS = np.arange(5.0, 65, 5)
POOL = [{"stock": stock} for stock in STOCKS]
MEASURES = ["stability", "out_of_sample_gap", "optimality_gap", "tau"]


def priced(unit):
    def build(row):
        model = newsvendor().build(row)
        model.cost.expr = unit * model.cost.expr
        return model

    return sg.Problem(build, ["stock"])


def test_methods_that_can_hold_their_data_exactly_come_out_alike():
    methods = ["sampling", "copula", sg.Selection(pool=[{"stock": 12.0}, {"stock": 33.0}])]
    result = sg.compare(newsvendor(), demands(16), [16], methods=methods, sets=3, pool=POOL)
    figures = result.table[MEASURES].to_numpy()
    assert figures[0, 0] > 0.01 and figures == pytest.approx(figures[[0, 0, 0]], abs=1e-6)


def test_folds_favour_sampling_and_the_default_does_not():
    def errors(**options):
        methods = ["sampling", sg.Copula(refine=False)]
        result = sg.compare(newsvendor(), demands(200), [20], methods=methods, pool=POOL, **options)
        return result.table["out_of_sample_gap"].to_numpy()

    (sampled, made), (_, from_folds) = errors(), errors(folds=True)
    assert made < 0.6 * sampled and made < 0.6 * from_folds


@pytest.mark.parametrize("length", [1, 4])
def test_a_resample_is_unbiased_and_keeps_heavy_rows(length):
    weights, rng = np.array([1e-6] + [1.0] * 18 + [80]), np.random.default_rng(0)
    factors = np.array([resample(weights / weights.sum(), length, rng) for _ in range(2000)])
    assert factors.mean(axis=0) == pytest.approx(1, abs=0.1)
    assert (factors[:, -1] > 0).mean() > 0.99 and (factors[:, 0] > 0).mean() > 0.55


def test_weights_act_as_repeated_rows():
    data, copies = demands(40), np.arange(40) % 4 * 3
    options = {"methods": ["sampling", "copula"], "sets": 2, "pool": POOL}
    result = sg.compare(newsvendor(), data, [5], weights=copies, **options)
    repeated = data["demand"].repeat(copies)
    assert result.optimum == pytest.approx(newsvendor_costs(repeated, repeated).mean(axis=0).min())
    assert result.evpi == pytest.approx(result.optimum - repeated.mean())
    assert result.mean_value == pytest.approx(newsvendor_costs([repeated.mean()], repeated).mean())
    assert result.objective == pytest.approx(
        newsvendor_costs([result.decision["stock"]], repeated).mean()
    )


def test_a_target_gap_follows_the_weights():
    data = pd.DataFrame({"demand": np.random.default_rng(0).uniform(0, 100, 1200)})
    # A density that rises in a straight line has its 75% quantile at 100 * sqrt(0.75).
    found = sg.solve_to_gap(newsvendor(), data, 0.02, "copula", weights=data["demand"])
    assert found.met and found.solution.decision["stock"] == pytest.approx(86.6, abs=5)


@pytest.fixture(scope="module")
def in_units():
    def results(unit):
        methods = ["sampling", sg.Copula(refine=False), sg.Annealing(moves=100, pool=POOL[::2])]
        problem, data = priced(unit), demands(84)  # No part of these has two optima.
        compared = sg.compare(problem, data, [3], methods=methods, sets=2, pool=POOL[1::2])
        return compared, sg.solve_to_gap(problem, data, 0.2, sg.Copula(refine=False))

    return {unit: results(unit) for unit in (1e-7, 1, 1e7)}


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_the_unit_of_money_changes_nothing(in_units, unit):
    (plain, certain), (scaled, found) = in_units[1], in_units[unit]
    for name in ("optimum", "vss", "evpi", "objective"):
        assert getattr(scaled, name) / unit == pytest.approx(getattr(plain, name), rel=1e-5)
    columns = [*MEASURES, "full_error", "full_gap"]
    assert np.allclose(scaled.table[columns], plain.table[columns], atol=1e-5)
    assert (scaled.recommended, scaled.optimum_kind) == (plain.recommended, "exact")
    assert (found.gap, found.gap_bound) == pytest.approx((certain.gap, certain.gap_bound))
    assert certain.gap_bound > 0


def test_the_result_opens_with_the_decision_and_its_cost():
    data = demands(60)
    result = sg.compare(newsvendor(), data, [4], methods=["copula"], sets=2, pool=POOL)
    stock = sg.solve(newsvendor(), result.scenarios(*result.recommended)).decision["stock"]
    cost = newsvendor_costs([stock], data["demand"]).mean()
    title, decision, mean = repr(result).splitlines()[:3]
    assert title == "Recommended decision" and decision.split() == ["stock", f"{stock:.6g}"]
    assert mean.split()[-1] == f"{cost:.6g}"


@pytest.mark.parametrize(("call", "argument"), [(sg.compare, [2]), (sg.solve_to_gap, 0.1)])
def test_refusals(call, argument):
    staged = replace(newsvendor(), later_stages=[sg.Stage(sees=["demand"], decides=["short"])])
    with pytest.raises(sg.ModelError, match=r"later_stages.*simulate"):
        call(staged, demands(20), argument)

    def build(row):
        model = newsvendor().build(row)
        model._mpisppy_probability = row["demand"] / 1000
        return model

    with pytest.raises(sg.ModelError, match="probabilities of their own"):
        call(sg.Problem(build, ["stock"]), demands(20), argument)


@pytest.mark.parametrize("terminal", [True, False])
def test_a_progress_bar_shows_only_on_a_terminal(terminal):
    termios = pytest.importorskip("termios")
    reading, writing = os.openpty() if terminal else os.pipe()
    if terminal:
        termios.tcsetwinsize(writing, (24, 80))
    with open(writing, "w") as stream, redirect_stderr(stream):
        for _ in progress("comparing", range(2)):
            time.sleep(0.9)  # Short work shows no bar anywhere.
        print("done", file=stream, flush=True)
        shown = b""
        while b"done" not in shown:
            shown += os.read(reading, 4096)
    os.close(reading)
    assert (b"comparing" in shown) if terminal else shown == b"done\n"


def test_no_set_is_recommended_that_loses_to_the_mean_value_decision():
    def build(row):  # All but fixed costs, so that every decision is within 1%.
        m = newsvendor().build(row)
        objective = next(m.component_data_objects(pyo.Objective))
        objective.set_value(objective.expr + 1e6)
        return m

    problem = replace(newsvendor(), build=build)
    found = sg.compare(problem, demands(200), [1, 100], methods=["sampling"], sets=6, pool=10)
    one, many = found.table["full_gap"] * found.optimum
    assert one > found.vss > many and found.table["full_gap"].max() < 0.01
    assert found.recommended == ("sampling", 100)
    alone = replace(found, table=found.table.head(1))
    assert "worse than the mean-value decision" in repr(alone)
