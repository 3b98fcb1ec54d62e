"""Progressive hedging in one process."""

import itertools
import shutil
import signal
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import FARMER, demands, newsvendor, newsvendor_costs, random_problem, random_rows
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from staged_models import stocking, stocking_optimum, uneven_tree

import scengen_pyomo as sg
from models import farmer, knapsack, server_location
from scengen_pyomo.algorithms.bounds import Bounds
from scengen_pyomo.algorithms.hedging.bundles import default_count, make_bundles
from scengen_pyomo.algorithms.reduced_forms import ReducedForms
from scengen_pyomo.algorithms.solution import Settings
from scengen_pyomo.program.stochastic_program import StochasticProgram
from scengen_pyomo.support.clock import Clock

RISK = sg.CVaR(1, 0.7)


def test_the_farmer_reaches_the_published_optimum():
    solution = sg.solve(farmer.problem, sg.read_table(FARMER[1]), "ph")
    assert solution.objective == pytest.approx(-108_390, rel=1e-4)
    assert solution.bound <= -108_390 and solution.gap <= 1e-3 and solution.status == "optimal"
    assert solution.history["bound"].is_monotonic_increasing
    assert solution.plot().axes[0].lines[0].get_ydata()[-1] == solution.objective


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.sampled_from([1, -1]))
def test_the_optimum_lies_between_objective_and_bound(seed, first, second, sign):
    problem = random_problem(seed, first, second, sign)
    scenarios = sg.ScenarioSet(random_rows(3, seed), np.random.default_rng(seed).dirichlet([2] * 3))
    try:
        optimum = sg.solve(problem, scenarios).objective
    except sg.SolveError:
        assume(False)
    solution = sg.solve(problem, scenarios, sg.PH(max_iterations=8))
    assert sign * solution.bound - 1e-4 <= sign * optimum <= sign * solution.objective + 1e-4
    true_value = sg.evaluate(problem, solution.decision, scenarios).mean
    assert solution.objective == pytest.approx(true_value)


@pytest.mark.parametrize("case", [knapsack.instance(1), server_location.instance(2, 4, 8)])
def test_integer_models_come_close_with_no_settings(case):
    problem, data = case.problem(), case.history(8)
    optimum, solution = sg.solve(problem, data).objective, sg.solve(problem, data, "ph")
    assert solution.objective == pytest.approx(optimum, rel=0.01)
    assert solution.bound == pytest.approx(optimum, rel=0.04)


def test_a_decision_that_every_scenario_must_allow():
    data = demands(5)
    solution = sg.solve(newsvendor(hard=True), data, "ph")
    assert solution.objective == pytest.approx(data["demand"].max(), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "status", "iterations"),
    [
        ({"method": sg.PH(rho=0.01, max_iterations=2), "gap": 0}, "iteration limit", 2),
        (
            {"method": sg.PH(rho={"acres": 1}, options={"PHIterLimit": 1}), "gap": 0},
            "iteration limit",
            1,
        ),
        ({"method": "ph", "time_limit": 1e-6}, "time limit", 0),
        ({"method": "ph", "gap": 0.5}, "optimal", 0),
    ],
)
def test_limits(options, status, iterations):
    solution = sg.solve(farmer.problem, sg.read_table(FARMER[1]), **options)
    assert (solution.status, len(solution.history) - 1) == (status, iterations)


@pytest.mark.parametrize("method", ["ef", "ph"])
def test_a_misspelt_solver_option_is_named(method):
    with pytest.warns(sg.Notice, match="no option presolv="):
        solution = sg.solve(
            farmer.problem, sg.read_table(FARMER[1]), method, solver_options={"presolv": "off"}
        )
    assert solution.objective == pytest.approx(-108_390, rel=1e-4)


@pytest.mark.slow
@settings(max_examples=12, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 7), st.booleans(), st.sampled_from([None, RISK]))
def test_any_bundles_keep_the_bound_valid_with_weights_and_risk(seed, count, integer, risk):
    problem, rng = random_problem(seed, integer, False, 1), np.random.default_rng(seed)
    scenarios = sg.ScenarioSet(random_rows(6, seed), rng.dirichlet([1] * 6))
    try:
        optimum = sg.solve(problem, scenarios, risk=risk).objective
    except sg.SolveError:
        assume(False)
    found = sg.solve(problem, scenarios, sg.PH(bundles=count, max_iterations=10), risk=risk)
    assert found.bound - 1e-4 <= optimum <= found.objective + 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("count", [None, 3, 12])
@pytest.mark.parametrize("risk", [None, RISK])
def test_cutting_off_binary_decisions_proves_the_brute_force_optimum(count, risk):
    sack, weights = knapsack.instance(3, items=8), np.arange(1, 13) / 78
    data, choices = sack.history(12, True), list(itertools.product([0, 1], repeat=8))
    values = sack.closed_form(pd.DataFrame(choices), data)
    best = weights @ values
    if risk:
        shortfalls = np.maximum(values[:, None] - values[None], 0)  # Each row's value as threshold.
        best += (values - np.einsum("r,trd->td", weights, shortfalls) / 0.3).max(axis=0)
    found = sg.solve(sack.problem(), sg.ScenarioSet(data, weights), sg.PH(bundles=count), risk=risk)
    assert found.objective - 1e-6 <= best.max() <= found.bound + 1e-6
    assert found.objective == pytest.approx(best.max(), rel=0.01)
    assert count or found.status == "optimal"


@pytest.mark.parametrize("count", range(1, 10))
def test_bundles_of_a_tree_hold_whole_subtrees_of_one_node(count):
    tree = uneven_tree(3)
    program = StochasticProgram.of(stocking(), tree.values, tree.probabilities)
    bundles = make_bundles(program, count, np.arange(len(tree), dtype=float))
    assert len(bundles) == count and sorted(np.concatenate(bundles.members)) == list(
        range(len(tree))
    )
    shared, below = program.nodes.with_leaves().of_row[bundles.stages - 1 :][:2]
    for rows in bundles.members:
        assert len(set(shared[rows])) == 1 and np.isin(below, below[rows]).sum() == len(rows)
    found = sg.solve(stocking(), tree, sg.PH(bundles=count, max_iterations=4))
    assert found.bound - 1e-6 <= stocking_optimum(tree) <= found.objective + 1e-6


def test_bundles_resemble_the_whole_and_the_default_is_never_one():
    data = demands(200)
    program = StochasticProgram.of(newsvendor(), data)
    bundles = make_bundles(program, 4, data["demand"].to_numpy())
    means = bundles.from_rows(data.to_numpy())
    assert np.abs(means / data["demand"].mean() - 1).max() < 0.02
    for rows, cores in itertools.product([1, 2, 3, 200], [1, 2, 16]):
        assert default_count(program.take(np.arange(rows)), None, cores) == min(rows, 2)
    assert default_count(program.on(pd.concat([data] * 5_000)), None, 8) % 8 == 0


@pytest.mark.parametrize("how", [{"compilation": "off"}, {"solver": "glpk"}, {"options": True}])
def test_mpisppy_solves_bundles_of_pyomo_models_to_the_same_optimum(how):
    if how.get("solver") and not shutil.which("glpsol"):
        pytest.skip("not installed")
    options = {"verbose": False} if how.get("options") else {}
    problem = newsvendor(-1) if options else replace(newsvendor(-1), **how)
    data = demands(6)
    best = -newsvendor_costs(data["demand"], data["demand"]).mean(axis=0).min()
    found = sg.solve(problem, data, sg.PH(bundles=3, options=options), gap=0.01)
    assert found.objective <= best + 1e-6 <= found.bound + 2e-6 and found.gap <= 0.01


def test_a_time_limit_in_the_first_pass_still_gives_a_true_objective():
    sack = knapsack.instance()
    data = sack.history(3_000, True)
    found = sg.solve(sack.problem(), data, sg.PH(bundles=3_000), time_limit=1e-3)
    assert (found.status, found.bound) == ("time limit", np.inf)
    assert found.objective == pytest.approx(
        sack.closed_form(pd.DataFrame([found.decision]), data).mean()
    )


def test_ctrl_c_keeps_the_best_answer():
    calls = itertools.count()

    def closed_form(decisions, rows):
        if next(calls) == 1:
            signal.raise_signal(signal.SIGINT)
        return newsvendor_costs(decisions["stock"], rows["demand"])

    data = demands(40)
    found = sg.solve(replace(newsvendor(), closed_form=closed_form), data, sg.PH(bundles=40), gap=0)
    assert found.status == "interrupted"
    assert found.objective == pytest.approx(
        newsvendor_costs([found.decision["stock"]], data["demand"]).mean()
    )


def test_the_count_of_bundles_is_checked():
    with pytest.raises(sg.ScengenError, match="bundles must be a whole number of at least 1"):
        sg.PH(bundles=0)


def test_the_bounds_that_auto_takes_from_bundles_and_means_are_valid():
    data = demands(40)
    program, clock = StochasticProgram.of(newsvendor(whole=True), data), Clock()
    best = sg.solve(program.problem, data).objective
    sets = ReducedForms(program, Settings(None, 1e-4, clock, {}), Bounds(1e-4, clock))
    by_size = [sets.job_on_bundles(size)(clock).bound for size in (1, 10, 40)]
    assert by_size[0] == pytest.approx(np.ceil(data["demand"]).mean(), rel=0.02)
    assert by_size[0] < by_size[1] <= by_size[2] + 0.3 and by_size[2] <= best + 1e-6
    by_means = [sets.job_on_means(size, data.to_numpy())(clock).bound for size in (1, 12)]
    assert by_means[0] < by_means[1] <= best + 1e-6
