"""SDDP against published optima, the extensive form and dynamic programming."""

import pickle
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import ROOT, run, scengen
from long_models import product, rows, stock, tree
from staged_models import stocking

import scengen_pyomo as sg
from experiments import storage
from experiments.published_multistage import INSTANCES

INDEPENDENT, QUICK = sg.SDDP(process="independent"), sg.SDDP(nodes=6)


def state_sizes(solution):
    return [len(states) for states in solution.policy._states]


def demands(count, periods, seed):
    values = np.random.default_rng(seed).uniform(10, 40, (count, periods))
    return pd.DataFrame(values, columns=[f"demand[{t + 1}]" for t in range(periods)])


@pytest.mark.parametrize("name", sorted(INSTANCES.keys() - {"three stocks", "random-walk price"}))
def test_published_optima(name):
    instance = INSTANCES[name]()
    solution = sg.solve(instance.problem, instance.table, instance.method)
    assert solution.bound == pytest.approx(instance.value, abs=instance.tolerance)
    assert solution.objective == pytest.approx(instance.value, abs=instance.tolerance)
    if name == "air conditioning":
        assert solution.decision == {"make[1]": 200, "overtime[1]": 0, "store[1]": 100}


@pytest.mark.parametrize(
    ("features", "risk", "independent"),
    [
        (("late price", "late bound", "yield", "maximise", "end"), None, False),
        (("early price", "product", "constant", "empty first"), None, True),
        (("lead time", "lagged demand", "budget", "units"), None, True),
        (("cumulative", "closure", "untraced"), None, False),
        (("unnamed", "peak", "late price", "constant"), sg.CVaR(1, 0.75), False),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, tuple) else "",
)
def test_a_given_process_has_the_optimum_of_its_extensive_form(features, risk, independent):
    problem, table = stock(4, features), rows(4, 2, 1) if independent else tree(4, 1)
    paths = product(table, 4) if independent else table
    solution = sg.solve(problem, table, INDEPENDENT if independent else "sddp", risk=risk)
    optimum = pytest.approx(sg.solve(problem, paths, risk=risk).objective, rel=1e-6, abs=0)
    assert (solution.status, solution.policy._KIND) == ("optimal", "cuts")
    assert solution.bound == optimum and solution.objective == optimum
    found = sg.simulate(problem, solution.policy, paths, cvar_level=0.75)
    assert found.mean + (found.cvar if risk else 0) == optimum


@pytest.mark.slow
def test_the_state_is_compressed_and_unnamed_variables_leave_it():
    table = rows(7, 4, 0)
    plain = sg.solve(stock(7), table, INDEPENDENT)
    cumulative = sg.solve(stock(7, ["cumulative"]), table, INDEPENDENT)
    with pytest.warns(sg.Notice, match=r"No stage names 'lost\[1\]'"):
        unnamed = sg.solve(stock(7, ["unnamed"]), table, INDEPENDENT)
    for solution in (cumulative, unnamed):
        assert state_sizes(solution) == [1] * 7
        assert solution.bound == pytest.approx(plain.bound, rel=1e-3)
    path, decided = table.iloc[0].to_dict(), {}
    for _ in range(7):
        decided |= unnamed.policy.decide(path, decided)
    found = sg.simulate(stock(7, ["unnamed"]), unnamed.policy, table[:1], report=["buy"])
    assert decided == pytest.approx(found.report.iloc[0].to_dict())


@pytest.mark.slow
@pytest.mark.parametrize("process", ["autoregressive", "regimes"])
def test_a_fitted_policy_is_near_the_optimal_one_on_unseen_paths(process):
    case = storage.stock_case(process, periods=6)
    known, unseen = case.table(case.chain.draw(200, 0)), case.chain.draw(200, 1)
    solution = sg.solve(case.problem, known, sg.SDDP(nodes=12))
    found = sg.simulate(case.problem, solution.policy, case.table(unseen))
    assert found.mean < 1.02 * case.optimal_costs(unseen).mean()
    assert solution.bound <= solution.objective < 1.02 * solution.bound
    assert "for the fitted process alone" in repr(solution)
    assert (
        "for the fitted process alone" in solution.plot().axes[0].get_legend_handles_labels()[1][1]
    )


@pytest.mark.slow
def test_a_hard_constraint_holds_on_unseen_paths_within_the_data():
    # Up to 60 can be made, so the policy must stock up for a last demand of up to 100.
    problem, known, unseen = stocking(4, hard=True), demands(200, 4, 0), demands(100, 4, 1)
    known["demand[4]"] += 60
    unseen = unseen.add([0, 0, 0, 60]).clip(upper=known.max(), axis=1)
    policy = sg.solve(problem, known, QUICK).policy
    assert sg.simulate(problem, policy, unseen).infeasible_rows == 0
    with pytest.raises(sg.SolveError, match="infeasible"):
        sg.solve(problem, 3 * known, QUICK)


def test_an_unbounded_model_is_refused():
    def build(row):
        m = pyo.ConcreteModel()
        m.buy, m.sell = pyo.Var(within=pyo.NonNegativeReals), pyo.Var()
        m.have = pyo.Constraint(expr=m.sell <= m.buy)
        m.cost = pyo.Objective(expr=m.buy - row["price"] * m.sell)
        return m

    with pytest.raises(sg.SolveError, match="unbounded"):
        sg.solve(sg.Problem(build, ["buy"]), pd.DataFrame({"price": [2, 3]}), "sddp")


def test_labels_flags_missing_cells_and_weights():
    rng, times = np.random.default_rng(0), range(1, 4)

    def build(row):
        sky = {"dry": 1.0, "wet": 2.0, None: 1.5}
        demand = {t: row["open"][t] * sky[row["sky"][t]] * (row["demand"][t] or 20) for t in times}
        return stocking().build({"demand": demand})

    table = (
        demands(80, 3, 0)
        .mask(rng.random((80, 3)) < 0.2)
        .assign(day=pd.date_range("2020", periods=80))
    )
    for t in times:
        table[f"open[{t}]"] = rng.random(80) < 0.7
        table[f"sky[{t}]"] = rng.choice(np.array(["dry", "wet", None]), 80)
    stages = [
        replace(stage, sees=[*stage.sees, f"open[{t}]", f"sky[{t}]"])
        for t, stage in enumerate(stocking().later_stages, 1)
    ]
    problem = sg.Problem(build, ["make[1]"], later_stages=stages)
    # Nearly all the weight is on the days that start closed.
    weights = np.where(table["open[1]"], 0.01, 1)
    paths = sg.ScenarioSet(table, weights / weights.sum(), missing="keep")
    solution = sg.solve(problem, paths, QUICK)
    found = sg.simulate(problem, solution.policy, paths, missing="keep")
    assert solution.decision["make[1]"] == 0
    assert found.mean == pytest.approx(solution.objective, rel=0.15)


@pytest.mark.slow
def test_integers_are_whole_and_the_cuts_beat_the_relaxation():
    case = storage.stock_case("counts", periods=3, set_up=30)
    known, unseen = case.table(case.chain.draw(300, 0)), case.chain.draw(20, 1)
    solution = sg.solve(case.problem, known, sg.SDDP(nodes=4))
    found = sg.simulate(case.problem, solution.policy, case.table(unseen), report=["runs"])
    assert found.report.isin([0, 1]).all(axis=None)
    assert found.mean < 1.15 * case.optimal_costs(unseen).mean()

    def relaxed(row):
        model = case.problem.build(row)
        model.runs.domain = pyo.UnitInterval
        return model

    plain = sg.solve(replace(case.problem, build=relaxed), known, sg.SDDP(nodes=4))
    assert plain.bound < solution.bound <= solution.objective


@pytest.mark.slow
def test_a_model_that_cannot_be_split_gets_a_look_ahead_or_its_extensive_form(tmp_path):
    problem, table = replace(stocking(2), compilation="off"), demands(40, 2, 0)
    with pytest.warns(sg.Notice, match="cannot split .* compilation is off.* rolling look-ahead"):
        solution = sg.solve(problem, table, QUICK)
    assert solution.bound == -np.inf and 25 < solution.decision["make[1]"] < 40
    solution.policy.save(tmp_path / "policy.json")
    read, seen = sg.read_policy(tmp_path / "policy.json", problem), {"demand[1]": 12.0}
    assert read.decide(seen, solution.decision) == solution.policy.decide(seen, solution.decision)
    small = product(table[:2], 2)
    with pytest.warns(sg.Notice, match="extensive form was solved"):
        whole = sg.solve(problem, small, "sddp")
    assert whole.objective == pytest.approx(sg.solve(stocking(2), small).objective)


def test_a_horizon_too_large_for_the_memory_is_refused_before_any_build():
    names = [f"demand[{t}]" for t in range(50_000)]
    problem = sg.Problem(
        lambda row: 1 / 0, ["x"], later_stages=[sg.Stage([n], ["y"]) for n in names]
    )
    with pytest.raises(sg.ScengenError, match=r"50,001 stages .* GB"):
        sg.solve(problem, pd.DataFrame(np.ones((2, len(names))), columns=names), "sddp")


def test_a_time_limit_that_is_too_short_still_gives_a_policy():
    with pytest.warns(sg.Notice, match="time limit"):
        solution = sg.solve(stocking(), demands(30, 3, 0), QUICK, time_limit=1e-3)
    assert solution.history["iteration"].iloc[-1] > 0
    assert solution.status == "time limit" and solution.bound <= solution.objective
    assert pickle.loads(pickle.dumps(solution)).decision == solution.decision


@pytest.mark.slow
def test_ranks_share_the_passes_and_change_no_digit(tmp_path):
    table = demands(50, 4, 0)
    table.to_pickle(tmp_path / "table.pickle")
    script = f"""
import sys; sys.path.append({str(ROOT / "tests")!r})
import pandas, scengen_pyomo as sg
from staged_models import stocking
found = sg.solve(stocking(4), pandas.read_pickle("table.pickle"), sg.SDDP(nodes=6))
sys.stdout.write(f"{{found.bound!r}} {{found.policy.decide()['make[1]']!r}}\\n")
"""
    done = run("mpiexec", "-n", 2, sys.executable, "-c", script, cwd=tmp_path)
    ours = run(
        sys.executable, "-c", "import os; os.sched_setaffinity(0, [0])" + script, cwd=tmp_path
    )
    assert done.stdout == 2 * ours.stdout != "", done.stderr


def smps_stock(folder, periods):
    """Buy at 1 before a demand of 2, 5 or 9, hold at 0.5, and lose a sale at 4."""
    times = range(1, periods + 1)
    columns = [" B1 COST 1 D1 1", " B1 CAP 1"]
    for t in times:
        columns += [f" S{t} COST 0.5 D{t} -1", *[f" S{t} D{t + 1} 1"] * (t < periods)]
        columns += [f" L{t} COST 4 D{t} 1", *[f" B{t + 1} COST 1 D{t + 1} 1"] * (t < periods)]
    core = ["NAME", "ROWS", " N COST", " L CAP", *(f" E D{t}" for t in times), "COLUMNS", *columns]
    chances = {2: 0.3, 5: 0.45, 9: 0.25}
    files = {
        "cor": [*core, "RHS", " RHS CAP 100"],
        "tim": ["TIME", "PERIODS", " B1 CAP T0", *(f" S{t} D{t} T{t}" for t in times)],
        "sto": ["STOCH", "INDEP DISCRETE"]
        + [f" RHS D{t} {d} T{t} {p}" for t in times for d, p in chances.items()],
    }
    for ending, lines in files.items():
        (folder / f"stock.{ending}").write_text("\n".join([*lines, "ENDATA\n"]))
    return folder / "stock.cor"


@pytest.mark.slow
def test_a_deep_smps_tree_is_refused_and_its_stages_go_to_sddp(tmp_path):
    path = smps_stock(tmp_path, 4)
    optimum = sg.solve(*sg.read_smps(path)).objective
    assert sg.solve(*sg.read_smps(path, tree=False), INDEPENDENT).bound == pytest.approx(optimum)
    path = smps_stock(tmp_path, 10)
    with pytest.raises(sg.DataError, match=r"10 random periods and 59,049 scenarios.*--sddp"):
        sg.read_smps(path)
    done = scengen("solve", path, "--sddp", "--gap", "1%")
    assert "for the independent process alone" in done.stdout, done.stderr
