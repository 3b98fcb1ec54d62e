"""Following a plan without foresight."""

from dataclasses import replace

import numpy as np
import pytest
from staged_models import financial_planning, paths, stocking, stocking_optimum, uneven_tree

import scengen_pyomo as sg
from experiments.markov_stock import cases
from experiments.trees import exact_cases
from scengen_pyomo.cli.trees import plan_values
from scengen_pyomo.data.table import as_table

DECIDED = ["make", "stock", "lost"]


@pytest.fixture(scope="module")
def tree():
    return sg.generate(paths(300), (4, 3, 3), problem=stocking(curved=True))


@pytest.mark.parametrize(("sign", "whole", "unit"), [(1, False, 1), (-1, True, 1), (1, False, 1e9)])
def test_on_its_own_paths_a_plan_has_the_trees_optimum(sign, whole, unit):
    own = uneven_tree(1)
    scaled = sg.ScenarioSet(own.values * unit, own.probabilities)
    found = sg.simulate(stocking(sign=sign, whole=whole, unit=unit), scaled, scaled)
    assert sign * found.mean / unit == pytest.approx(stocking_optimum(own))


def test_with_random_coefficients_and_with_risk():
    problem, rows = financial_planning()
    assert sg.simulate(problem, rows, rows).mean == pytest.approx(-1.514, abs=5e-4)
    own, risk = uneven_tree(4), sg.CVaR(2, 0.8)
    solution = sg.solve(stocking(), own, risk=risk)
    for decision in (None, solution.decision):
        found = sg.simulate(stocking(), own, own, decision=decision, risk=risk, cvar_level=0.8)
        assert found.mean + 2 * found.cvar == pytest.approx(solution.objective)


@pytest.mark.parametrize("changed", [1, 2, 3])
def test_a_rows_future_changes_none_of_its_earlier_decisions(tree, changed):
    data = paths(60, seed=1)
    other = data.copy()
    other.iloc[:, changed - 1 :] = 2 * paths(60, seed=2).iloc[:, changed - 1 :]
    before, after = (sg.simulate(stocking(), tree, d, report=DECIDED).report for d in (data, other))
    earlier = [f"make[{t}]" for t in range(1, changed + 1)]
    earlier += [f"{name}[{t}]" for name in DECIDED[1:] for t in range(1, changed)]
    assert before[earlier].equals(after[earlier])
    assert not np.allclose(before.drop(columns=earlier), after.drop(columns=earlier))


def test_values_are_those_of_the_reported_decisions_whatever_the_other_rows(tree):
    data = paths(200, seed=3)
    found = sg.simulate(stocking(), tree, data, report=["make"])
    stock, costs = 0, 0
    for make, demand in zip(found.report.T.to_numpy(), data.T.to_numpy(), strict=True):
        left = stock + make - demand
        stock = left.clip(0)
        costs += make + 0.5 * stock + 4 * (stock - left)
    assert found.values == pytest.approx(costs)
    assert found.first_stage_cost == pytest.approx(sg.solve(stocking(), tree).decision["make[1]"])
    # A single row is built without a trace.
    assert sg.simulate(stocking(), tree, data.iloc[[7]]).mean == pytest.approx(found.values[7])


def test_pyomo_follows_the_plan_as_the_arrays_do():
    problem, data = stocking(2), paths(2, seed=4, periods=2)
    small = sg.generate(paths(100, periods=2), (3, 2), problem=stocking(2, curved=True))
    by_arrays, problem = (
        sg.simulate(problem, small, data).values,
        replace(problem, compilation="off"),
    )
    assert sg.simulate(problem, small, data).values == pytest.approx(by_arrays)


def test_a_row_that_the_plan_cannot_meet_is_infeasible_and_explained(tree):
    data = paths(3, seed=5)
    data.iloc[:] = [[30, 30, 30], [70, 30, 30], [30, 30, 90]]
    with pytest.warns(
        sg.Notice, match="In 1 of 3 rows the policy came to a stage with no feasible"
    ):
        found = sg.simulate(stocking(hard=True), tree, data)
    assert np.isinf(found.values).tolist() == [False, True, True]
    assert found.violations.loc[1, "balance[1]"] > 0 and found.violations.loc[2, "balance[3]"] > 0
    assert not found.broken_rules


def test_a_model_that_takes_only_the_values_that_occur():
    def build(row):
        sizes = {t: {10: 10, 30: 30, 50: 50, 70: 70}[size] for t, size in row["demand"].items()}
        return stocking().build({"demand": sizes})

    problem, data = replace(stocking(), build=build), (paths(200) // 15 * 20 + 10).clip(10, 70)
    small = sg.generate(data, (2, 2, 2), problem=stocking(curved=True))
    assert np.isfinite(sg.simulate(problem, small, data.head(8)).mean)


def test_the_commands_values_lie_in_their_order(tree):
    data, solution = paths(300), sg.solve(stocking(), tree)
    values = plan_values(stocking(), tree, solution, as_table(data))
    keys = values.keys()
    assert keys["foresight"] == pytest.approx(data.sum(axis=1).mean())
    assert keys["foresight"] < keys["simulated"] < 0.95 * keys["mean_path"]
    assert keys["tree_value"] == pytest.approx(keys["simulated"], rel=0.05)
    assert len(values.facts()) == 4


def test_data_without_a_seen_column_is_refused(tree):
    with pytest.raises(sg.ModelError, match=r"'demand\[2\]', which the data lacks"):
        sg.simulate(stocking(), tree, paths(5).drop(columns="demand[2]"))


@pytest.mark.slow
def test_the_plan_comes_within_a_percent_of_the_optimum_by_dynamic_programming():
    found = exact_cases(["memory"], {2_000: 1}, 1_000, {}).set_index("method")["excess"]
    assert abs(found["generate"]) < 1 < found["two stages, all decided up front"]
    chain = cases()["regimes"]
    assert chain.optimal_costs(chain.draw(20_000, 0)).mean() == pytest.approx(
        chain.optimum, rel=0.01
    )
