"""Solving on trees."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from staged_models import financial_planning, paths, stocking, stocking_optimum, uneven_tree

import scengen_pyomo as sg
from scengen_pyomo.model.mpisppy.imports import sppy


def plan_costs(solution, tree):
    """Each path's cost, by walking the table of nodes."""
    table, costs = solution.later_decisions, []
    for demands in tree.values.to_numpy():
        node, make, stock, cost = "ROOT", solution.decision["make[1]"], 0, 0
        for t, demand in enumerate(demands, 1):
            left = stock + make - demand
            stock, lost = max(left, 0), max(-left, 0)
            paid, make = make, 0
            if t < len(demands):
                children = table[table.index.str.fullmatch(node + r"_\d+")]
                node = children.index[children[f"demand[{t}]"] == demand].item()
                stock, lost, make = table.loc[node, [f"stock[{t}]", f"lost[{t}]", f"make[{t + 1}]"]]
                assert stock - lost == pytest.approx(left, abs=1e-6)
            cost += paid + 0.5 * stock + 4 * lost
        costs.append(cost)
    return np.array(costs)


@pytest.mark.parametrize(("seed", "sign", "whole"), [(0, 1, False), (1, -1, False), (2, 1, True)])
def test_arrays_and_mpisppy_meet_the_optimum_by_recursion(seed, sign, whole):
    problem, tree = stocking(sign=sign, whole=whole), uneven_tree(seed)
    optimum, solution = stocking_optimum(tree), sg.solve(problem, tree)
    assert sign * solution.objective == pytest.approx(optimum)
    assert tree.probabilities @ plan_costs(solution, tree) == pytest.approx(optimum)
    assert solution.later_decisions.groupby("stage")["probability"].sum().tolist() == pytest.approx(
        [1, 1]
    )
    plain = sg.solve(replace(problem, compilation="off"), tree)
    assert sign * plain.objective == pytest.approx(optimum)
    assert tree.probabilities @ plan_costs(plain, tree) == pytest.approx(optimum)


@pytest.mark.parametrize("method", ["ef", "auto"])
def test_financial_planning_meets_its_published_value(method):
    solution = sg.solve(*financial_planning(), method)
    assert solution.objective == pytest.approx(-1.514, abs=5e-4)
    assert solution.decision["held[1,stocks]"] == pytest.approx(41.5, abs=0.3)


def test_hedging_closes_its_gap_on_a_tree():
    problem, tree = stocking(2), uneven_tree(1, 2)
    solution = sg.solve(problem, tree, "ph", gap=0.01)
    assert solution.status == "optimal"
    assert solution.bound - 1e-6 <= stocking_optimum(tree) <= solution.objective + 1e-6


@pytest.mark.parametrize(("unit", "whole"), [(1, True), (1e8, False)])
def test_hedging_brackets_the_optimum_with_a_whole_plan(unit, whole):
    tree = uneven_tree(3)
    scaled = sg.ScenarioSet(tree.values * unit, tree.probabilities)
    solution = sg.solve(stocking(whole=whole, unit=unit), scaled, sg.PH(max_iterations=3))
    optimum = stocking_optimum(tree)
    assert 0.8 * optimum <= solution.bound / unit <= optimum + 1e-6
    assert optimum - 1e-6 <= solution.objective / unit <= 1.02 * optimum
    assert tree.probabilities @ plan_costs(solution, scaled) == pytest.approx(solution.objective)


@pytest.mark.parametrize("method", ["ef", sg.PH(max_iterations=6)])
def test_cvar_is_that_of_the_paths_whole_costs(method):
    tree, risk = uneven_tree(4), sg.CVaR(2, 0.8)

    def score(solution):
        costs, p = plan_costs(solution, tree), tree.probabilities
        return p @ costs + 2 * min(t + p @ np.maximum(costs - t, 0) / 0.2 for t in costs)

    solution = sg.solve(stocking(), tree, method, risk=risk)
    assert list(solution.decision) == ["make[1]"]
    assert solution.objective == pytest.approx(
        score(solution), rel=1e-6 if method == "ef" else 0.01
    )
    assert score(solution) < score(sg.solve(stocking(), tree))


def test_a_model_that_is_not_linear():
    problem, tree = stocking(curved=True), uneven_tree(0)
    optimum = sg.solve(problem, tree).objective
    assert stocking_optimum(tree) < optimum < stocking_optimum(tree) + 3
    hedged = sg.solve(problem, tree, sg.PH(max_iterations=1))
    assert hedged.bound <= optimum <= hedged.objective + 1e-6


def test_the_creator_serves_mpisppys_own_classes_whatever_the_rows_order():
    tree = uneven_tree(5)
    creator = tree.creator(stocking())
    form = sppy("opt.ef").ExtensiveForm(
        {"solver": "highs"}, tree.names, creator, all_nodenames=creator.all_nodenames
    )
    form.solve_extensive_form()
    assert form.get_objective_value() == pytest.approx(stocking_optimum(tree))


def test_raw_paths_are_called_foresight_and_a_tree_is_not():
    for data in (paths(30), paths(300).round()):
        with pytest.warns(sg.Notice, match="foresight"):
            sg.solve(stocking(), data)
    with pytest.warns(sg.Notice, match="foresight: from stage 2 on, 100%"):
        sg.ScenarioSet(paths(5)).creator(stocking())
    with warnings.catch_warnings(action="error", category=sg.Notice):
        sg.solve(stocking(), uneven_tree(0))
        sg.solve(stocking(), paths(1))


@pytest.mark.parametrize(
    ("sees", "decides", "message"),
    [
        ("demnd[2]", "make[3]", r"'demnd\[2\]', which the data lacks. Did you mean 'demand\[2\]'"),
        ("demand", "make[3]", r"'demand\[1\]' is seen twice"),
        ("demand[2]", "mak[3]", r"'mak\[3\]' is not a variable"),
        ("demand[2]", "make", r"'make\[1\]' is decided twice: in first_stage and"),
        ("demand[2]", "stock", r"'stock\[1\]' is decided twice: in later_stages\[0\] and"),
    ],
)
def test_stages_are_checked_by_name(sees, decides, message):
    stages = [stocking().later_stages[0], sg.Stage([sees], [decides])]
    with pytest.raises(sg.ModelError, match=message):
        sg.solve(replace(stocking(), later_stages=stages), uneven_tree(0))


def test_refusals():
    with pytest.raises(sg.ModelError, match="L-shaped method takes two stages only"):
        sg.solve(stocking(), uneven_tree(0), "lshaped")
    with pytest.raises(sg.SolveError, match=r"infeasible.*balance\["):
        sg.solve(stocking(hard=True), uneven_tree(0).values * 20)
